"""What the results of all goals share."""

from __future__ import annotations

import abc
import os
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxbandit import _checks, _text
from jaxbandit._console import for_stdout
from jaxbandit._goals import GOALS
from jaxbandit._objective import Objective
from jaxbandit.results import _storage, intervals
from jaxbandit.results._metrics import (
    METRICS,
    Curve,
    Metric,
    MetricRange,
    Query,
    Trials,
    explanations,
    whole_numbers,
)
from jaxbandit.results.intervals import Estimate
from jaxbandit.results.records import Events, Record, Setup, objective_in

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


_VALUES_AT_ONCE = 2**20


class Result(Trials):
    """The trials of one algorithm on one set of arms. Each goal has its subclass.

    Arrays are NumPy, with trials on the first axis and arms in the order that they were given.

    Attributes:
        goal: "good_arm" (a `GoodArmResult`), "discovery" (`DiscoveryResult`) or "top_k"
            (`TopKResult`).
        metrics: The names that `estimate`, `plot` and `Sweep.best` take.
        setup: What was run.
        record: The raw arrays from which the metrics are computed.
    """

    goal: ClassVar[str]
    metrics: ClassVar[tuple[str, ...]]
    setup: Setup
    record: Record
    _metrics_by_name: ClassVar[dict[str, Metric]] = METRICS
    _summary_argument: ClassVar[str | None]  # which of "epsilon" and "k" picks a summary's times

    @property
    def algorithm(self) -> str:
        """The algorithm's name, such as "good_arm.ucb"."""
        return self.setup.algorithm

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords that build the algorithm again."""
        return dict(self.setup.settings)

    @property
    def guarantee(self) -> str:
        """What is proven for these settings."""
        return self.setup.guarantee

    @property
    def trials(self) -> int:
        """The number of trials."""
        return len(self.record.stopped_at)

    @property
    def pulls(self) -> int:
        """The horizon of each trial."""
        return self.setup.pulls

    @property
    def seed(self) -> int:
        """The seed that the simulation was given."""
        return self.setup.seed

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C left fewer trials or pulls than were asked for."""
        return self.setup.interrupted

    @property
    def means(self) -> NDArray[np.floating] | None:
        """[n] true means, or None if they are unknown.

        Under a prior they are [trials, n], and are kept only with `keep_counts=True`.
        """
        return self.setup.means if self.record.drawn is None else self.record.drawn.means

    @property
    def labels(self) -> NDArray[np.object_]:
        """[n] text labels. Unlabelled arms are called by their number."""
        return self._labels_of(np.arange(self.setup.n))

    @property
    @abc.abstractmethod
    def times(self) -> NDArray[np.int64]:
        """[T] the pulls at which curves are drawn, ending at the horizon."""

    @property
    def stopped(self) -> NDArray[np.bool_]:
        """[trials] whether the algorithm stopped by its own rule."""
        return self.record.stopped_at > 0

    @property
    def stopping_time(self) -> NDArray[np.int64]:
        """[trials] the pull at which it stopped; the horizon where `stopped` is false."""
        return np.where(self.stopped, self.record.stopped_at, self.pulls).astype(np.int64)

    def pull_counts(self) -> NDArray[np.int64]:
        """[trials, n] each arm's pulls, up to the horizon or a stop. It needs `keep_counts`."""
        return self._counts("pull_counts").astype(np.int64)

    def cumulative_regret(self, t: ArrayLike | None = None) -> NDArray[np.float64]:
        """[trials] the gap between the best mean and the pulled arm's, summed over `t` pulls.

        It needs `keep_counts`. `t` is a recorded time (see `at` in `simulate`), by default the
        horizon. A list gives [trials, len(list)]. A trial that has stopped adds no more.
        """
        counts, best = self._counts("cumulative_regret"), self._best("cumulative_regret")
        gaps = np.abs(self._truth("cumulative_regret") - best[:, None])
        total, wanted = np.einsum("tn,tn->t", counts, gaps, dtype=np.float64), self._times(t)
        curve = self.record.regret
        if curve is None or not self._has_regret_curve:
            if (wanted != self.pulls).any():
                raise ValueError(
                    "an earlier release kept cumulative_regret only at the horizon: run it again"
                )
            return np.multiply.outer(total, np.ones(wanted.shape))
        values = curve.values[:, self._columns(curve.times, wanted)]
        return np.where(wanted == self.pulls, total.reshape(-1, *[1] * wanted.ndim), values)

    def estimate(
        self,
        metric: str | None = None,
        *,
        t: ArrayLike | None = None,
        epsilon: ArrayLike | None = None,
        k: ArrayLike | None = None,
        statistic: str | None = None,
    ) -> Estimate:
        """One of `metrics` over the trials, as (value, low, high) with a 95% interval.

        Times are medians, unless `statistic` is "mean"; all else is a mean. A median that rests on
        censored trials is inf, as is a mean time if any trial is censored, and `low` is then a
        lower bound on it. Give the metric's own argument as one number or as a list. `t` defaults
        to the horizon.
        """
        query = self._query(metric, statistic, t=t, epsilon=epsilon, k=k)
        parts = [self._estimate(part) for part in self._in_parts(query)]
        return parts[0] if len(parts) == 1 else Estimate(*np.concatenate(parts, axis=1))

    def summary(self, *, epsilon: ArrayLike | None = None, k: ArrayLike | None = None) -> str:
        """What was run and what came of it, as text.

        `epsilon` (for a good arm) or `k` (for discoveries) picks the times that are reported.
        """
        return self._report(epsilon, k).text()

    def to_dict(
        self, *, epsilon: ArrayLike | None = None, k: ArrayLike | None = None
    ) -> dict[str, Any]:
        """The summary as strict JSON values, with None for whatever is not finite."""
        return self._as_dict(self._headline(epsilon, k))

    def to_frame(
        self, by: str = "trial", *, epsilon: ArrayLike | None = None, k: ArrayLike | None = None
    ) -> pd.DataFrame:
        """A row for each "trial", each "time" (curves with bands) or each "metric" (summary)."""
        return self._frame(by, self._headline(epsilon, k))

    def plot(self, kind: str | None = None, ax: Axes | None = None) -> Axes:
        """Draw the metric `kind` against pulls, ε or k, with its 95% band.

        The kind "pulls" draws each arm's pulls against its mean, and needs `keep_counts`.
        """
        from jaxbandit.results import _plots, style

        if kind == "pulls":
            points, ax = self._pulls_by_mean(), style.axes(ax)
            return _plots.finish(ax, _plots.pulls(ax, {self.algorithm: points}), self._subject())
        metric = self._query(kind or self._curve_names()[0]).metric
        curve, ax = self._curve(self.algorithm, metric), style.axes(ax)
        return _plots.finish(
            ax, _plots.curves(ax, [curve], metric, self._ranks_arms), self._subject()
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write to exactly `path`, wholly or not at all. `jaxbandit.load` reads it back.

        An experiment, a checkpoint or a plate with answers is never replaced.
        """
        _storage.write(path, None, [(self.setup, self.record)])

    def __repr__(self) -> str:
        subject = f"{self.algorithm} on {self._arms()}, {self._size()}"
        return for_stdout(f"<{type(self).__name__}: {subject}>")

    def _repr_html_(self) -> str:
        return self._report(None, None).html()

    @abc.abstractmethod
    def _own_sample(self, name: str, at: Any) -> NDArray[Any]:
        """`_sample` for the metrics of this goal."""

    @abc.abstractmethod
    def _own_headline(self, goals: ArrayLike | None) -> list[Query]:
        """What a summary reports, the main metric first. `goals` are values of ε or k."""

    @abc.abstractmethod
    def _findings(self) -> list[str]:
        """The sentences that open a summary: what came of the trials."""

    def _goal_grid(self) -> NDArray[Any]:
        """The values of ε or k along which times are plotted, for a goal that has such times."""
        raise NotImplementedError

    @abc.abstractmethod
    def _curve_names(self) -> tuple[str, ...]:
        """The metrics that can be followed over time, the main one first."""

    @abc.abstractmethod
    def _own_scale(self, metric: Metric) -> MetricRange:
        """`_range` for the metrics of this goal."""

    def _range(self, metric: Metric) -> MetricRange:
        if metric.name != "cumulative_regret":
            return self._own_scale(metric)
        widest = self._widest_gap(metric.name)
        return MetricRange((0, widest * self.pulls), step=widest)

    def _maximises(self, metric: Metric) -> bool:
        """Whether more of a metric is better."""
        return metric.maximise

    def _sample(self, query: Query) -> NDArray[np.float64]:
        if query.metric.name == "cumulative_regret":
            return self.cumulative_regret(query.at)
        if query.metric.name == "stopping_time":
            return np.where(self.stopped, self.stopping_time, np.inf)
        if query.metric.name == "stopped":
            stops = self._sample(Query.of("stopping_time"))
            return np.less_equal.outer(stops, self._times(query.at)).astype(np.float64)
        return self._own_sample(query.metric.name, query.at).astype(np.float64)

    def _seen(self, query: Query) -> NDArray[np.float64]:
        return np.minimum(self._sample(query), self.pulls)

    def _in_parts(self, query: Query) -> list[Query]:
        """A few of the query's points at a time, or a million trials would take gigabytes."""
        points = len(query.at) if np.ndim(query.at) == 1 else 1
        parts = min(points, -(-points * self.trials // _VALUES_AT_ONCE))
        if parts <= 1:
            return [query]
        return [query._replace(at=part) for part in np.array_split(query.at, parts)]

    def _curve(self, name: str, metric: Metric) -> Curve:
        if metric.argument is None:
            raise ValueError(f"{metric.name} is one number for each trial, so it has no curve")
        grid = self.times if metric.argument == "t" else self._goal_grid()
        if metric.name == "cumulative_regret" and self.record.regret is not None:
            grid = self.record.regret.times
        points = map(self._point, self._in_parts(Query(metric, grid)))
        *estimate, at_least = map(np.concatenate, zip(*points, strict=True))
        return Curve(name, grid, Estimate(*estimate), at_least, self.pulls)

    def _censored(self, query: Query) -> int:
        return int(np.isinf(self._sample(query)).sum())

    def _query(self, name: str | None, statistic: str | None = None, **given: Any) -> Query:
        if name is None:
            name = self._own_headline(None)[0].metric.name
        metric = self._metrics_by_name[_checks.choice("metric", name, self.metrics)]
        metric = metric.summarised_by(statistic)
        for argument, value in given.items():
            if value is not None and argument != metric.argument:
                takes = metric.argument or "no argument"
                raise ValueError(f"{argument} does not apply to {name}, which takes {takes}")
        return Query(metric, given.get(metric.argument or ""))

    def _headline(self, epsilon: ArrayLike | None, k: ArrayLike | None) -> list[Query]:
        given = {"epsilon": epsilon, "k": k}
        for name, value in given.items():
            if value is not None and name != self._summary_argument:
                raise ValueError(f"{name} does not apply to the results of {self.algorithm}")
        return self._own_headline(given.get(self._summary_argument or ""))

    def _times(self, t: ArrayLike | None) -> NDArray[np.int64]:
        return whole_numbers("t", self.pulls if t is None else t, 0, self.pulls)

    @staticmethod
    def _columns(times: NDArray[np.integer], wanted: NDArray[np.int64]) -> NDArray[np.intp]:
        """Where each `wanted` time is among those that were recorded."""
        column = np.searchsorted(times, wanted)
        if (missing := wanted[times[column] != wanted]).size:
            raise ValueError(
                f"t={missing[0]:,} was not recorded (the nearest of `times` is "
                f"{times[np.abs(times - missing[0]).argmin()]:,}): run with at=[{missing[0]}]"
            )
        return column

    @property
    def _has_regret_curve(self) -> bool:
        """Whether every trial has it. One that an earlier release ran has only its total."""
        return (
            self.record.regret is not None and not np.isnan(self.record.regret.values[:, -1]).any()
        )

    @property
    def _knows_truth(self) -> bool:
        return self.setup.means is not None or self.record.drawn is not None

    def _truth(self, wanted: str) -> NDArray[np.floating]:
        """[n] or [trials, n] all the true means."""
        if self.means is not None:
            return self.means
        if self._knows_truth:
            raise ValueError(f"{wanted} needs all of each trial's means: run with keep_counts=True")
        raise ValueError(f"{wanted} needs the true means: give means= when making the arms")

    def _extremes(self, wanted: str) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
        """[trials] the lowest true mean, and the highest."""
        if (drawn := self.record.drawn) is not None:
            return drawn.lowest, drawn.highest
        means = self._truth(wanted)
        return np.full(self.trials, means.min()), np.full(self.trials, means.max())

    def _best(self, wanted: str) -> NDArray[np.floating]:
        lowest, highest = self._extremes(wanted)
        return lowest if self._objective.seeks_low else highest

    def _widest_gap(self, wanted: str) -> float:
        return float(np.ptp(np.array(self._extremes(wanted), np.float64), axis=0).max())

    def _event_means(self, events: Events, wanted: str) -> NDArray[np.floating]:
        """[events] the true mean of the arm of each of the record's events."""
        drawn = self.record.drawn
        return self._truth(wanted)[events.arm] if drawn is None else drawn.event_mean

    def _counts(self, wanted: str) -> NDArray[np.int32]:
        if self.record.counts is None:
            raise ValueError(f"{wanted} needs the pulls of each arm: run with keep_counts=True")
        return self.record.counts

    def _pulls_by_mean(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """[n] the mean and the pulls of the lowest arm, the next, and so on, over the trials."""
        counts, means = self._counts("a plot of pulls"), self._truth("a plot of pulls")
        means = np.atleast_2d(means)
        order = np.argsort(means, axis=1, kind="stable")
        x, y = (np.take_along_axis(both, order, 1).mean(0, np.float64) for both in (means, counts))
        return x, y

    def _labels_of(self, arms: NDArray[np.integer]) -> NDArray[np.object_]:
        labels = self.setup.labels
        return arms.astype(str).astype(object) if labels is None else labels[arms]

    def _most_often(self, chosen: NDArray[np.integer], most: int) -> list[dict[str, Any]]:
        """Up to `most` of the arms that the trials have `chosen`, with how many chose each."""
        arms, counts = np.unique(chosen, return_counts=True)
        top = np.argsort(-counts, kind="stable")[:most]
        return [
            {"arm": int(arms[i]), "label": label, "trials": int(counts[i])}
            for i, label in zip(top, self._labels_of(arms[top]), strict=True)
        ]

    @property
    def _objective(self) -> Objective:
        return objective_in(self.setup)

    @property
    def _ranks_arms(self) -> bool:
        """Whether the goal compares arms with each other, and not with a threshold."""
        return not GOALS[self.goal].tests_arms

    @property
    def _task(self) -> tuple[Any, ...]:
        """What was asked for. Only results that were set the same task can be ranked."""
        return self.pulls, self._arms(), self._objective.threshold

    @property
    def _minimizes(self) -> bool:
        return self._ranks_arms and self._objective.seeks_low

    def _arms(self) -> str:
        direction = ", lowest is best" if self._minimizes else ""
        return f"{self.setup.arms_name} ({_text.count(self.setup.n, 'arm')}{direction})"

    def _subject(self) -> list[str]:
        """The parts of a plot's title."""
        return [self._arms(), _text.count(self.trials, "trial")]

    def _size(self) -> str:
        size = f"{_text.count(self.trials, 'trial')} of {_text.count(self.pulls, 'pull')}"
        size += f" in plates of {self.setup.plate:,}" if self.setup.plate else ""
        return f"{size}, seed {self.seed}" + (", interrupted" if self.interrupted else "")

    def _cell(self, query: Query) -> str:
        if not query.metric.is_time:
            return _text.estimate(self._estimate(query))
        found, seen = intervals.median(self._sample(query)), intervals.median(self._seen(query))
        text = _text.time(found, seen, self.pulls)
        return f"{text} ({censored:,} censored)" if (censored := self._censored(query)) else text

    def _value(self, metric: str) -> str:
        """A metric's estimate at the horizon, without its interval."""
        return _text.number(self._estimate(Query.of(metric)).value)

    def _report(self, epsilon: ArrayLike | None, k: ArrayLike | None) -> _text.Report:
        queries = self._headline(epsilon, k)
        rows = [[query.title, self._cell(query)] for query in queries]
        settings = ", ".join(f"{name}={value!r}" for name, value in self.settings.items())
        return _text.Report(
            heading=[
                *self._findings(),
                f"Algorithm: {self.algorithm}({settings})",
                f"Simulated: {self._arms()}, {self._size()}",
            ],
            rows=[["metric", "estimate [95% interval]"], *rows],
            notes=[f"Guarantee: {self.guarantee}", "", *explanations(queries)],
        )

    def _rows(self, queries: list[Query]) -> list[dict[str, Any]]:
        return [
            {
                "metric": query.metric.name,
                **({} if query.at is None else {str(query.metric.argument): query.at}),
                **self._estimate(query)._asdict(),
                "censored": self._censored(query),
                "at_least": float(self._point(query)[3]) if query.metric.is_time else np.nan,
            }
            for query in queries
        ]

    def _as_dict(self, queries: list[Query]) -> dict[str, Any]:
        names = ("goal", "algorithm", "settings", "guarantee", "trials", "pulls", "seed")
        facts = {name: getattr(self, name) for name in names}
        facts["arms"] = {"name": self.setup.arms_name, "n": self.setup.n}
        facts |= {"interrupted": self.interrupted, "version": self.setup.version}
        facts |= {"plate": self.setup.plate} if self.setup.plate else {}
        return _text.strict_json(facts | {"metrics": self._rows(queries)})

    def _trial_columns(self) -> dict[str, NDArray[Any]]:
        """Columns of `to_frame` that are not metrics."""
        return {}

    def _frame(self, by: str, queries: list[Query]) -> pd.DataFrame:
        import pandas as pd

        if _checks.choice("by", by, ("trial", "time", "metric")) == "metric":
            frame = pd.DataFrame(self._rows(queries))
            last = ["value", "low", "high", "censored", "at_least"]
            return frame[[*frame.columns.drop(last), *last]]
        if by == "time":
            regret = ["cumulative_regret"] if self._has_regret_curve else []
            names = *self._curve_names(), *regret
            curves = [self._curve(name, self._metrics_by_name[name]) for name in names]
            parts = [{"metric": c.name, "t": c.x, **c.estimate._asdict()} for c in curves]
            return pd.concat(map(pd.DataFrame, parts), ignore_index=True)
        columns: dict[str, Any] = {"trial": np.arange(self.trials), **self._trial_columns()}
        for query in queries:
            sample = self._sample(query)
            if query.metric.is_time and query.at is not None:
                columns[query.column] = self._seen(query).astype(np.int64)
                columns[f"censored_{query.at:.10g}"] = np.isinf(sample)
            else:
                columns.setdefault(query.column, sample)
        return pd.DataFrame(
            columns | {"stopped": self.stopped, "stopping_time": self.stopping_time}
        )


def largest_magnitude(result: Result) -> np.floating:
    """Of the true means, in their own precision: the scale of their rounding errors."""
    return np.abs(result._extremes("a plan")).max()
