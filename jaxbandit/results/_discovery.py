"""Results of the search for arms beyond a threshold."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxbandit import _checks
from jaxbandit.results._metrics import Metric, MetricRange, Query, whole_numbers
from jaxbandit.results._result import Result
from jaxbandit.results.records import DiscoveryRecord, Setup

if TYPE_CHECKING:
    import pandas as pd

_TRIAL_SHIFT = 32  # a key is trial << 32 | time, so sorted keys go by trial and then by time
_JUDGING = "telling true discoveries from false ones"


class DiscoveryResult(Result):
    """Which arms a `jaxbandit.discovery` algorithm accepted, in each trial and when.

    `t` is any number of pulls up to the horizon, which is its default. Given a list for `t` or `k`,
    a method's result gains a last axis of that length.
    """

    goal = "discovery"
    metrics = (
        "true_discoveries",
        "false_discoveries",
        "discoveries",
        "fdr",
        "fwer",
        "tpr",
        "time_to_discover",
        "stopped",
        "stopping_time",
        "cumulative_regret",
    )
    record: DiscoveryRecord
    _summary_argument = "k"

    def __init__(self, setup: Setup, record: DiscoveryRecord) -> None:
        self.setup = setup
        self.record = record

    @property
    def times(self) -> NDArray[np.int64]:
        """[T] the evenly spaced pulls at which curves are drawn, ending at the horizon."""
        return np.unique(np.linspace(0, self.pulls, 201).round().astype(np.int64))

    @property
    def positives(self) -> NDArray[np.bool_]:
        """[n] whether each arm's mean is beyond the threshold. One at the threshold is not.

        Under a prior it is [trials, n], and needs `keep_counts`.
        """
        return self._objective.is_beyond(
            self._truth("positives" if self._knows_truth else _JUDGING)
        )

    def discoveries(self, t: ArrayLike | None = None) -> NDArray[np.int64]:
        """[trials] the number of arms accepted within `t` pulls."""
        return self._count(self._keys, t)

    def true_discoveries(self, t: ArrayLike | None = None) -> NDArray[np.int64]:
        """[trials] the number of `positives` accepted within `t` pulls, on their own side."""
        return self._count(self._true_keys, t)

    def false_discoveries(self, t: ArrayLike | None = None) -> NDArray[np.int64]:
        """[trials] the number of other arms accepted within `t` pulls."""
        return self.discoveries(t) - self.true_discoveries(t)

    def fdr(self, t: ArrayLike | None = None) -> Any:
        """The mean share of a trial's discoveries that are false; no discoveries count as 0."""
        return self._own_sample("fdr", t).mean(axis=0)

    def fwer(self, t: ArrayLike | None = None) -> Any:
        """The share of trials with at least one false discovery."""
        return self._own_sample("fwer", t).mean(axis=0)

    def tpr(self, t: ArrayLike | None = None) -> Any:
        """The mean share of `positives` that are accepted; NaN if there are none.

        Under a prior, a trial that has none counts as 0.
        """
        return self._own_sample("tpr", t).mean(axis=0)

    def time_to_discover(self, k: ArrayLike) -> NDArray[np.int64]:
        """[trials] the pull of the k-th true discovery; the horizon where it is `censored`."""
        return np.minimum(self._own_sample("time_to_discover", k), self.pulls).astype(np.int64)

    def censored(self, k: ArrayLike) -> NDArray[np.bool_]:
        """[trials] whether a trial had fewer than k true discoveries at the horizon."""
        return np.isinf(self._own_sample("time_to_discover", k))

    def accepted(self, trial: int = 0, t: int | None = None) -> pd.DataFrame:
        """The arms that one trial accepted within `t` pulls, earliest first.

        The columns are label, arm and time; then evalue and log_evalue at acceptance, if the
        algorithm keeps them; below, if it is two-sided; then mean and positive, if the means are
        known. An arm that was accepted on the wrong side is not positive.
        """
        import pandas as pd

        trial = _checks.integer("trial", trial, 0, self.trials - 1)
        until = self.pulls if t is None else _checks.integer("t", t, 0, self.pulls)
        events = self.record.accepted
        rows = np.flatnonzero((events.trial == trial) & (events.time <= until))
        rows = rows[np.argsort(events.time[rows], kind="stable")]
        arms = events.arm[rows]
        columns = {"label": self._labels_of(arms), "arm": arms, "time": events.time[rows]}
        if (log_evalue := self.record.log_evalue) is not None:
            with np.errstate(over="ignore"):
                columns |= {"evalue": np.exp(log_evalue[rows]), "log_evalue": log_evalue[rows]}
        if self.record.below is not None:
            columns["below"] = self.record.below[rows]
        if self._knows_truth:
            means = self._event_means(events, _JUDGING)[rows]
            columns |= {"mean": means, "positive": self._is_true[rows]}
        return pd.DataFrame(columns)

    @functools.cached_property
    def _keys(self) -> NDArray[np.int64]:
        return self._sorted_keys(slice(None))

    @functools.cached_property
    def _true_keys(self) -> NDArray[np.int64]:
        return self._sorted_keys(self._is_true)

    @functools.cached_property
    def _is_true(self) -> NDArray[np.bool_]:
        """[events] whether the arm is beyond the threshold, on the side that was claimed."""
        means, below = self._event_means(self.record.accepted, _JUDGING), self.record.below
        is_beyond = self._objective.is_beyond(means)
        if below is None:
            return is_beyond
        return is_beyond & (below == (means < (self._objective.threshold or 0.0)))

    @property
    def _positive_counts(self) -> NDArray[np.integer]:
        """[trials] how many arms are beyond the threshold."""
        drawn = self.record.drawn
        return np.full(self.trials, self.positives.sum()) if drawn is None else drawn.positives

    def _sorted_keys(self, which: slice | NDArray[np.bool_]) -> NDArray[np.int64]:
        trial, _, time = self.record.accepted
        return np.sort(trial[which].astype(np.int64) << _TRIAL_SHIFT | time[which])

    def _origins(self, points: NDArray[np.int64]) -> NDArray[np.int64]:
        """Each trial's key for time 0, shaped to broadcast against `points`."""
        origins = np.arange(self.trials, dtype=np.int64) << _TRIAL_SHIFT
        return origins[:, None] if points.ndim else origins

    def _count(self, keys: NDArray[np.int64], t: ArrayLike | None) -> NDArray[np.int64]:
        times = self._times(t)
        origins = self._origins(times)
        return np.searchsorted(keys, origins + times, "right") - np.searchsorted(keys, origins)

    def _own_sample(self, name: str, at: Any) -> NDArray[Any]:
        if name == "time_to_discover":
            ranks = whole_numbers("k", at, 1)
            origins = self._origins(ranks)
            keys = np.append(self._true_keys, np.iinfo(np.int64).max)
            times = keys.take(np.searchsorted(keys, origins) + ranks - 1, mode="clip") - origins
            return np.where(times <= self.pulls, times, np.inf)  # or it is a later trial's
        if name == "fdr":
            return self.false_discoveries(at) / np.maximum(self.discoveries(at), 1)
        if name == "fwer":
            return self.false_discoveries(at) > 0
        if name == "tpr":
            counts = self._positive_counts
            shares = (self.true_discoveries(at).T / np.maximum(counts, 1)).T
            return shares if counts.any() else shares * np.nan
        return getattr(self, name)(at)

    def _own_scale(self, metric: Metric) -> MetricRange:
        most = self.setup.n
        if metric.name == "true_discoveries":
            most = self._positive_counts.max()
        elif metric.name != "discoveries" and self.record.below is None:
            most -= self._positive_counts.min()
        return MetricRange((0, most), step=1)

    def _own_headline(self, goals: ArrayLike | None) -> list[Query]:
        if not self._knows_truth and goals is None:
            return [Query.of("discoveries")]
        if goals is None:
            ranks = [k for k in (1, 10, 100) if k <= np.median(self._positive_counts)]
        else:
            ranks = whole_numbers("k", goals, 1).ravel().tolist()
        counts = ("true_discoveries", "false_discoveries", "fdr", "fwer", "tpr")
        return [*map(Query.of, counts), *(Query.of("time_to_discover", k) for k in ranks)]

    @property
    def _task(self) -> tuple[Any, ...]:
        return *super()._task, self._objective.side

    def _goal_grid(self) -> NDArray[np.int64]:
        most = max(self._positive_counts.max(), 1)
        return np.unique(np.linspace(1, most, 40).round().astype(np.int64))

    def _curve_names(self) -> tuple[str, ...]:
        return self.metrics[:6] if self._knows_truth else ("discoveries",)

    def _findings(self) -> list[str]:
        if not self._knows_truth:
            return [f"On average, a trial made {self._value('discoveries')} discoveries."]
        true, false = self._value("true_discoveries"), self._value("false_discoveries")
        side, threshold = self._objective.side, self._objective.threshold
        counts, n = self._positive_counts, self.setup.n
        share = (
            f"{counts.mean():,.1f} of {n:,} on average"
            if np.ptp(counts)
            else f"{counts[0]:,} of {n:,}"
        )
        return [
            f"On average, a trial made {true} true and {false} false discoveries.",
            f"Arms truly {side} {threshold:g}: {share}.",
        ]

    def _trial_columns(self) -> dict[str, NDArray[Any]]:
        names = ("discoveries", "true_discoveries", "false_discoveries")
        return {name: getattr(self, name)() for name in names if name in self._curve_names()}


def positive_counts(result: DiscoveryResult) -> NDArray[np.integer]:
    """How many arms are truly beyond the threshold: in each trial, if their means differ."""
    return result._positive_counts
