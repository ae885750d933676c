"""The best cell of a sweep, judged on paired trials."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxbandit import _text
from jaxbandit._console import for_stdout
from jaxbandit.results import intervals
from jaxbandit.results._metrics import Average, Metric, MetricRange, Query, Trials, side_by_side
from jaxbandit.results._result import Result
from jaxbandit.results.intervals import Estimate

_NAMED_TIES = 3
_UNLISTED = ("result", "_advice")


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Best:
    """What `Sweep.best` found.

    Attributes:
        coords: The winning cell's value on each axis.
        result: That cell; after averaging over an axis, the `Sweep` along it.
        metric: What was compared, in words.
        estimate: The winner's value. Being the best of several, it errs on the good side. A time
            is inf if every cell's is censored: the trials then show no winner.
        runner_up: The coordinates of the second best, or None if there is one cell.
        lead: By how much the winner beats it in the same trial: the mean of the differences, or
            for median times their median. The interval allows for comparing with every other cell.
            Censored times count against the winner, so they make the lead a lower bound.
        ties: The other cells over which the winner's lead may be zero, best first.
    """

    coords: dict[str, Any]
    result: Any
    metric: str
    estimate: Estimate
    runner_up: dict[str, Any] | None
    lead: Estimate | None
    ties: list[dict[str, Any]]
    _advice: tuple[str, ...] = ()  # sentences that end its text

    def to_dict(self) -> dict[str, Any]:
        """All but `result`, as strict JSON values."""
        facts = {name: value for name, value in vars(self).items() if name not in _UNLISTED}
        facts |= {"estimate": self.estimate._asdict(), "lead": self.lead and self.lead._asdict()}
        return _text.strict_json(facts)

    def __repr__(self) -> str:
        return for_stdout(" ".join([self._sentence(), *self._advice]))

    def _sentence(self) -> str:
        if math.isinf(self.estimate.value):
            return (
                f"No best by {self.metric}: in every cell, too many trials ended before that was "
                "known. Run for more pulls."
            )
        text = f"Best by {self.metric}: {_text.coordinates(self.coords)}"
        if self.runner_up is None or self.lead is None:
            return f"{text}."
        is_bound = math.isfinite(self.lead.low) and math.isinf(self.lead.high)
        lead = ("at least " if is_bound else "") + _text.estimate(self.lead)
        text += f", ahead of {_text.coordinates(self.runner_up)} by {lead}."
        if not self.ties:
            return text
        tied = _text.count(len(self.ties), "other")
        if len(self.ties) <= _NAMED_TIES:
            tied = " or ".join(map(_text.coordinates, self.ties))
        return f"{text} These trials cannot tell it from {tied}."


def more_is_better(results: list[Result], metric: Metric) -> bool:
    if len({result._maximises(metric) for result in results}) > 1:
        raise ValueError(f"{metric.name} cannot rank cells that minimise against others: use sel")
    return results[0]._maximises(metric)


def rank(cells: list[tuple[dict[str, Any], Any]], query: Query, maximise: bool) -> Best:
    """Each of the `cells` has a result, or a sweep whose results are to be averaged."""
    metric, sign = query.metric, -1 if maximise else 1
    results = [x if isinstance(x, Result) else Average(x.results) for _, x in cells]
    samples = side_by_side([result._sample(query) for result in results])
    scores = sign * metric.statistic(samples).value
    if np.isnan(scores).all():
        raise ValueError(f"{metric.name} is not defined in any cell")
    losses = sign * samples
    if metric.is_time:
        losses = side_by_side([result._seen(query) for result in results])
    censored = np.isinf(samples)
    winner, *others = np.lexsort((losses.mean(axis=0), censored.sum(axis=0), scores))

    lead, ties = None, []
    if others:
        level = 1 - 0.05 / len(others)
        differences = losses[:, others] - losses[:, [winner]]
        if metric.is_time:
            least = np.where(censored[:, [winner]], -np.inf, differences)
            most = np.where(censored[:, others], np.inf, differences)
            leads = _time_leads(differences, least, most, metric, level)
        else:
            leads = _mean_leads(differences, results, metric, level)
        lead = Estimate(*(float(part[0]) for part in leads))
        ties = [cells[i][0] for i, low in zip(others, leads.low, strict=True) if low <= 0]
    coords, result = cells[winner]
    return Best(
        coords=coords,
        result=result,
        metric=query.title,
        estimate=results[winner]._estimate(query),
        runner_up=cells[others[0]][0] if others else None,
        lead=lead,
        ties=ties,
    )


def _time_leads(
    seen: NDArray[np.float64],
    least: NDArray[np.float64],
    most: NDArray[np.float64],
    metric: Metric,
    level: float,
) -> Estimate:
    """From [trials, others] differences of times: as they were seen, and their possible range."""
    if metric.statistic is intervals.median:
        leads = intervals.median(least, level=level)
        return leads._replace(high=intervals.median(most, level=level).high)
    value, low, high = intervals.mean(seen, level=level, step=0)
    has_no_floor, has_no_ceiling = np.isinf(least).any(axis=0), np.isinf(most).any(axis=0)
    value, low = (np.where(has_no_floor, -np.inf, part) for part in (value, low))
    return Estimate(value, low, np.where(has_no_ceiling, np.inf, high))


def _mean_leads(
    differences: NDArray[np.float64], results: Sequence[Trials], metric: Metric, level: float
) -> Estimate:
    """The mean of [trials, others] differences, which may have either sign."""
    is_rate = metric.statistic is intervals.rate
    scales = [MetricRange((0, 1)) if is_rate else result._range(metric) for result in results]
    span = max(np.ptp(scale.within) for scale in scales)
    return intervals.mean(differences, level=level, within=(-span, span), step=scales[0].step)
