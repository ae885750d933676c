"""The best cell of a sweep, judged on paired trials."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from jaxbandit.results import _text, intervals
from jaxbandit.results._metrics import Query
from jaxbandit.results._result import Result
from jaxbandit.results.intervals import Estimate


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Best:
    """What `Sweep.best` found.

    Attributes:
        coords: The winning cell's value on each axis.
        result: That cell.
        metric: What was compared, in words.
        estimate: The winner's value. Being the best of several, it errs on the good side.
        runner_up: The coordinates of the second best, or None if there is one cell.
        lead: By how much the winner beats it in the same trial: the mean of the differences, or
            for times their median. The interval allows for a comparison with every other cell.
        ties: The other cells over which the winner's lead may be zero, best first.
    """

    coords: dict[str, Any]
    result: Result
    metric: str
    estimate: Estimate
    runner_up: dict[str, Any] | None
    lead: Estimate | None
    ties: list[dict[str, Any]]

    def to_dict(self) -> dict[str, Any]:
        """All but `result`, as strict JSON values."""
        facts = {name: value for name, value in vars(self).items() if name != "result"}
        facts |= {"estimate": self.estimate._asdict(), "lead": self.lead and self.lead._asdict()}
        return _text.strict_json(facts)

    def __repr__(self) -> str:
        text = f"Best {self.metric}: {_text.coordinates(self.coords)}"
        if self.runner_up is None or self.lead is None:
            return f"{text}."
        text += f", ahead of {_text.coordinates(self.runner_up)} by {_text.estimate(self.lead)}."
        if self.ties:
            return (
                f"{text} These trials cannot tell it from {_text.count(len(self.ties), 'other')}."
            )
        return text


def rank(cells: list[tuple[dict[str, Any], Result]], query: Query) -> Best:
    metric = query.metric
    paired = min(result.trials for _, result in cells)
    samples = np.stack([result._sample(query)[:paired] for _, result in cells], axis=1)
    sign = -1 if metric.maximise else 1
    scores = sign * metric.statistic(samples).value
    if np.isnan(scores).all():
        raise ValueError(f"{metric.name} is not defined in any cell")
    # Cut off at a common horizon, a difference of times keeps its sign or becomes zero.
    horizon = min(result.pulls for _, result in cells)
    losses = np.minimum(samples, horizon + 1) if metric.is_time else sign * samples
    winner, *others = np.lexsort((losses.mean(axis=0), scores))

    lead, ties = None, []
    if others:
        statistic = intervals.median if metric.is_time else intervals.mean
        leads = statistic(losses[:, others] - losses[:, [winner]], level=1 - 0.05 / len(others))
        lead = Estimate(*(float(part[0]) for part in leads))
        ties = [cells[i][0] for i, low in zip(others, leads.low, strict=True) if low <= 0]
    coords, result = cells[winner]
    return Best(
        coords=coords,
        result=result,
        metric=query.title,
        estimate=result._estimate(query),
        runner_up=cells[others[0]][0] if others else None,
        lead=lead,
        ties=ties,
    )
