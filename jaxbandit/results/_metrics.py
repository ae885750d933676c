"""The quantities that results can estimate, tabulate, plot and rank by."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxbandit import _checks
from jaxbandit.results import intervals
from jaxbandit.results.intervals import Estimate


def mean_time(values: NDArray[np.float64], *, level: float = 0.95) -> Estimate:
    """The mean of times. It is inf if any is, since a censored time may be of any length."""
    censored = np.isinf(values)
    known = intervals.mean(np.where(censored, 0, values), level=level, within=(0, np.inf), step=0)
    parts = (np.where(censored.any(axis=0), np.inf, part) for part in known)
    return Estimate(*(part if part.ndim else float(part) for part in parts))


@dataclasses.dataclass(frozen=True)
class Metric:
    name: str
    title: str
    statistic: Callable[..., intervals.Estimate]
    argument: str | None  # "t", "epsilon" or "k": what it is a function of
    maximise: bool = False
    explanation: str | None = None  # in place of that in `EXPLANATIONS`

    @property
    def is_time(self) -> bool:
        """Whether it is a number of pulls, which the horizon can censor."""
        return self.statistic in (intervals.median, mean_time)

    def summarised_by(self, statistic: str | None) -> Metric:
        """The metric with "mean" or "median" as its statistic. Only a time has the choice."""
        if statistic is None:
            return self
        choices = ("median", "mean") if self.is_time else ("mean",)
        if _checks.choice(f"statistic of {self.name}", statistic, choices) == choices[0]:
            return self
        title = self.title.replace("median", "mean")
        return dataclasses.replace(self, title=title, statistic=mean_time)


METRICS = {
    metric.name: metric
    for metric in (
        Metric("simple_regret", "mean simple regret", intervals.mean, "t"),
        Metric("time_to_good", "median pulls to an ε-good arm", intervals.median, "epsilon"),
        Metric("picked_best", "chance of picking the best arm", intervals.rate, "t", True),
        Metric("cumulative_regret", "mean cumulative regret", intervals.mean, "t"),
        Metric("estimated_mean", "estimated mean", intervals.mean, None, True),
        Metric("settled", "share settled on their final arm", intervals.rate, "t", True),
        Metric("stopped", "share stopped", intervals.rate, "t", True),
        Metric("stopping_time", "median pulls to stop", intervals.median, None),
        Metric("true_discoveries", "mean true discoveries", intervals.mean, "t", True),
        Metric("false_discoveries", "mean false discoveries", intervals.mean, "t"),
        Metric("discoveries", "mean discoveries", intervals.mean, "t", True),
        Metric("fdr", "FDR", intervals.rate, "t"),
        Metric("fwer", "FWER", intervals.rate, "t"),
        Metric("tpr", "TPR", intervals.rate, "t", True),
        Metric("time_to_discover", "median pulls to k true discoveries", intervals.median, "k"),
    )
}
EXPLANATIONS = {
    "simple_regret": "Simple regret is the gap between the best mean and the recommended arm's.",
    "time_to_good": "An arm is x-good if its gap to the best mean is less than x. The pulls to "
    "such an arm count up to the last worse recommendation, so they can only grow in a longer run. "
    "A trial is censored (its count is not final) if it recommended a worse arm in the second half "
    "of its run and did not stop on a good one. ≥ or > marks a lower bound.",
    "cumulative_regret": "Cumulative regret is the sum, over all pulls, of the gap between the "
    "best mean and the pulled arm's.",
    "stopping_time": "For the pulls to stop, a trial is censored if it ran out of pulls first.",
    "fdr": "FDR (false discovery rate) is the mean share of a trial's discoveries that are false.",
    "fwer": "FWER (family-wise error rate) is the share of trials with any false discovery.",
    "tpr": "TPR (true positive rate) is the mean share of the arms truly beyond the threshold that "
    "a trial found.",
    "time_to_discover": "A trial is censored if it ended before it had that many true discoveries. "
    "≥ or > marks a lower bound.",
}


class Query(NamedTuple):
    """A metric at a value of its argument, or at an array of them."""

    metric: Metric
    at: Any = None  # for "t", None is the horizon

    @classmethod
    def of(cls, name: str, at: Any = None) -> Query:
        return cls(METRICS[name], at)

    @property
    def title(self) -> str:
        title, argument = self.metric.title, self.metric.argument
        if self.at is None:
            return title
        if argument == "epsilon":
            return title.replace("an ε-good", f"a {self.at:g}-good" if self.at else "the best")
        if argument == "k":
            noun = "discovery" if self.at == 1 else "discoveries"
            return title.replace("k true discoveries", f"{self.at:,.0f} true {noun}")
        return f"{title} after {self.at:,.0f} pulls"

    @property
    def column(self) -> str:
        return self.metric.name if self.at is None else f"{self.metric.name}_{self.at:.10g}"


class MetricRange(NamedTuple):
    """What one trial's value of a metric can be: the arguments of `intervals.mean`."""

    within: tuple[float, float]
    step: float | None = None


class Curve(NamedTuple):
    """A metric along its argument, or along an axis of a sweep: all that a plot needs."""

    name: str
    x: NDArray[Any]  # [points]
    estimate: intervals.Estimate  # of [points] arrays
    at_least: NDArray[np.float64]  # [points] the value, or a lower bound where that is censored
    horizon: int


def explanations(queries: list[Query]) -> list[str]:
    """What the terms in a table of these metrics mean, in the order of the table."""
    texts = (x.metric.explanation or EXPLANATIONS.get(x.metric.name) for x in queries)
    return [text for text in dict.fromkeys(texts) if text]


def numbers(name: str, values: ArrayLike) -> NDArray[np.float64]:
    """One finite number as a [] array, or a list of them."""
    if np.ndim(values) == 0:
        return np.asarray(_checks.number(name, values))
    return _checks.array(name, values)


def whole_numbers(
    name: str, values: ArrayLike, minimum: int, maximum: int = 2**31 - 1
) -> NDArray[np.int64]:
    checked = numbers(name, values)
    whole = [_checks.integer(name, value, minimum, maximum) for value in checked.flat]
    return np.array(whole, dtype=np.int64).reshape(checked.shape)


class Trials(abc.ABC):
    """Independent trials, each with a value of every metric."""

    @abc.abstractmethod
    def _sample(self, query: Query) -> NDArray[np.float64]:
        """[trials] or [trials, points] values of a metric, with inf for a censored time."""

    @abc.abstractmethod
    def _seen(self, query: Query) -> NDArray[np.float64]:
        """`_sample` for a time, with the least that it can be where it is censored."""

    def _sample_and_seen(self, query: Query) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """For a subclass that finds both at the cost of one."""
        return self._sample(query), self._seen(query)

    @abc.abstractmethod
    def _range(self, metric: Metric) -> MetricRange:
        """For the metrics that are plain means."""

    def _estimate(self, query: Query) -> Estimate:
        return Estimate(*self._point(query)[:3])

    def _point(self, query: Query) -> tuple[Any, ...]:
        """The estimate's three parts, and `Curve.at_least`.

        Censoring can only have made the times that were seen too low, so they give lower bounds.
        """
        metric = query.metric
        if metric.is_time:
            (value, _, high), seen = map(metric.statistic, self._sample_and_seen(query))
            low = np.maximum(seen.low, 0)
            return value, low if low.ndim else float(low), high, seen.value
        limits = self._range(metric)._asdict() if metric.statistic is intervals.mean else {}
        estimate = metric.statistic(self._sample(query), **limits)
        return *estimate, estimate.value


class Average(Trials):
    """Trial i is the mean of the i-th trials of some results, which share random numbers."""

    def __init__(self, parts: list[Trials]) -> None:
        self._parts = parts

    def _sample(self, query: Query) -> NDArray[np.float64]:
        return side_by_side([part._sample(query) for part in self._parts]).mean(axis=1)

    def _seen(self, query: Query) -> NDArray[np.float64]:
        return side_by_side([part._seen(query) for part in self._parts]).mean(axis=1)

    def _range(self, metric: Metric) -> MetricRange:
        scales = [part._range(metric) for part in self._parts]
        low, high = np.mean([scale.within for scale in scales], axis=0)
        return MetricRange((low, high), scales[0].step)


def side_by_side(samples: list[NDArray[np.float64]]) -> NDArray[np.float64]:
    """[trials, samples] the trials that all of them have."""
    paired = min(map(len, samples))
    return np.stack([sample[:paired] for sample in samples], axis=1)
