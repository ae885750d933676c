"""The quantities that results can estimate, tabulate, plot and rank by."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxbandit import _checks
from jaxbandit.results import intervals


@dataclasses.dataclass(frozen=True)
class Metric:
    name: str
    title: str
    statistic: Callable[..., intervals.Estimate]
    argument: str | None  # "t", "epsilon" or "k": what it is a function of
    maximise: bool = False
    caveat: str = ""  # printed under any table that has it

    @property
    def is_time(self) -> bool:
        """Whether it is a number of pulls, which the horizon can censor."""
        return self.statistic is intervals.median


_CAN_ONLY_GROW = (
    "The pulls to a good arm can only grow in a longer run. A trial that was wrong in the second "
    "half of its run is censored, and ≥ or > marks a lower bound."
)
METRICS = {
    metric.name: metric
    for metric in (
        Metric("simple_regret", "mean simple regret", intervals.mean, "t"),
        Metric(
            "time_to_good",
            "median pulls to an ε-good arm",
            intervals.median,
            "epsilon",
            caveat=_CAN_ONLY_GROW,
        ),
        Metric("picked_best", "chance of picking the best arm", intervals.rate, "t", True),
        Metric("cumulative_regret", "mean cumulative regret", intervals.mean, None),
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
            return title.replace("an ε", f"a {self.at:g}")
        if argument == "k":
            noun = "discovery" if self.at == 1 else "discoveries"
            return title.replace("k true discoveries", f"{self.at:,.0f} true {noun}")
        return f"{title} after {self.at:,.0f} pulls"

    @property
    def column(self) -> str:
        return self.metric.name if self.at is None else f"{self.metric.name}_{self.at:.10g}"


class Scale(NamedTuple):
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


def caveats(queries: list[Query]) -> list[str]:
    return sorted({query.metric.caveat for query in queries} - {""})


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


def exceeds(first: ArrayLike, second: ArrayLike, scale: ArrayLike) -> NDArray[np.bool_]:
    """Whether `first` > `second` by more than the rounding of numbers as large as `scale`."""
    single = np.asarray(scale).dtype == np.float32  # as a prior's means usually are
    rounding = np.finfo(np.float32).eps if single else 4 * np.finfo(np.float64).eps
    return np.subtract(first, second) > rounding * np.abs(scale)


def beyond(means: NDArray[np.floating], settings: Mapping[str, Any]) -> NDArray[np.bool_]:
    """Whether each mean is past the threshold of a discovery algorithm. One at it is not."""
    threshold = np.asarray(settings["threshold"], np.promote_types(means.dtype, np.float32))
    under, over = exceeds(threshold, means, threshold), exceeds(means, threshold, threshold)
    return under | over if settings.get("two_sided") else under if settings.get("below") else over
