"""Results of the search for the best k arms."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxbandit import _text
from jaxbandit._objective import exceeds
from jaxbandit.results._metrics import METRICS, Metric, MetricRange, Query
from jaxbandit.results._result import Result
from jaxbandit.results.records import Setup, TopKRecord

_MOST_NAMED = 10  # arms, in a summary
_FOR_A_SELECTION = {  # Two metrics of one good arm, which keep their names.
    "simple_regret": dataclasses.replace(
        METRICS["simple_regret"],
        explanation="Simple regret is the average of the best k means, less that of the selected.",
    ),
    "picked_best": dataclasses.replace(
        METRICS["picked_best"], title="chance of picking exactly the best k"
    ),
}


class TopKResult(Result):
    """Which k arms a `jaxbandit.top_k` algorithm selected, in each trial and over time.

    `t` is one of `times`, by default the last. Given a list for it, a method's result gains a
    second axis of that length. The best means are the lowest if the algorithm has `minimize=True`.
    """

    goal = "top_k"
    metrics = ("simple_regret", "picked_best", "stopped", "stopping_time", "cumulative_regret")
    record: TopKRecord
    _metrics_by_name = METRICS | _FOR_A_SELECTION
    _summary_argument = None

    def __init__(self, setup: Setup, record: TopKRecord) -> None:
        self.setup = setup
        self.record = record

    @property
    def k(self) -> int:
        """How many arms are selected."""
        return int(self.record.selected.shape[2])

    @property
    def times(self) -> NDArray[np.int64]:
        """[T] the pulls at which selections were recorded, ending at the horizon."""
        return self.record.times.astype(np.int64)

    def selection(self, t: ArrayLike | None = None) -> NDArray[np.int64]:
        """[trials, k] the arms selected after `t` pulls, in order of number and not of merit."""
        return self.record.selected[:, self._columns(self.times, self._times(t))].astype(np.int64)

    def selected_labels(self, t: ArrayLike | None = None) -> NDArray[np.object_]:
        """[trials, k] the labels of `selection(t)`."""
        return self._labels_of(self.selection(t))

    def simple_regret(self, t: ArrayLike | None = None) -> NDArray[np.float64]:
        """[trials] the average of the best k means, less that of `selection(t)`."""
        best, selected = self._ranked_means("simple_regret", t)
        return np.subtract(best, selected, dtype=np.float64).mean(axis=-1)

    def picked_best(self, t: ArrayLike | None = None) -> NDArray[np.bool_]:
        """[trials] whether `selection(t)` has the best k means. Of arms that tie, any will do."""
        return self.simple_regret(t) == 0

    def shortfall(self, t: ArrayLike | None = None) -> NDArray[np.float64]:
        """[trials] the gap between the k-th best mean and the worst in `selection(t)`.

        A selection is ε-good, as `top_k.certify` promises, if this is at most ε.
        """
        best, selected = self._ranked_means("shortfall", t)
        return np.subtract(best[..., 0], selected[..., 0], dtype=np.float64)

    def _ranked_means(self, wanted: str, t: ArrayLike | None) -> tuple[NDArray[Any], NDArray[Any]]:
        """[trials, ..., k] the best k means, and the selected ones: signed, from the worst up."""
        arms, sign, n = self.selection(t), self._objective.sign, self.setup.n
        if self.record.best_means is None:
            means = sign * self._truth(wanted)
            return np.sort(means)[-self.k :], np.sort(means[arms])
        events = self.record.last_selected
        keys = (arms.T + n * np.arange(self.trials, dtype=np.int64)).T
        own = np.searchsorted(n * events.trial.astype(np.int64) + events.arm, keys)
        best = np.sort(sign * self.record.best_means).reshape(-1, *[1] * (arms.ndim - 2), self.k)
        return best, np.sort(sign * self._event_means(events, wanted)[own])

    def _own_scale(self, metric: Metric) -> MetricRange:
        return MetricRange((0, self._widest_gap(metric.name)))

    def _own_sample(self, name: str, at: Any) -> NDArray[Any]:
        return np.asarray(getattr(self, name)(at))

    def _own_headline(self, goals: ArrayLike | None) -> list[Query]:
        names = ["simple_regret", "picked_best"] if self._knows_truth else []
        if self._knows_truth and self.record.counts is not None:
            names.append("cumulative_regret")
        if not names or self._objective.epsilon is not None or self.stopped.any():
            names += ["stopped", "stopping_time"]
        return [Query(self._metrics_by_name[name]) for name in names]

    def _curve_names(self) -> tuple[str, ...]:
        return *(("simple_regret", "picked_best") if self._knows_truth else ()), "stopped"

    def _favourites(self) -> list[dict[str, Any]]:
        """The k arms that the most trials ended with."""
        return self._most_often(self.selection(), self.k)

    def _findings(self) -> list[str]:
        said, k, epsilon = [], self.k, self._objective.epsilon
        if self._knows_truth:
            gap = self._value("simple_regret")
            said.append(f"On average, the {k:,} selected are {gap} away from the best {k:,}.")
        if self._knows_truth and epsilon is not None and self.stopped.any():
            scale = np.abs(self._extremes("shortfall")).max(axis=0)
            wrong = (self.stopped & exceeds(self.shortfall(), epsilon, scale)).sum()
            stops = _text.count(self.stopped.sum(), "trial")
            said.append(f"Of the {stops} that stopped, {wrong:,} did so with a wrong certificate.")
        if self.record.drawn is None:  # Under a prior, no arm is a favourite.
            shown = self._favourites()[:_MOST_NAMED]
            names = ", ".join(f"{_text.shorten(x['label'], 40)} ({x['trials']:,})" for x in shown)
            more = ", ..." if k > _MOST_NAMED else "."
            said.append(f"Selected most often, in so many of the trials: {names}{more}")
        return [*said, "The order within a selection is not known."]

    @property
    def _task(self) -> tuple[Any, ...]:
        return *super()._task, self.k

    def _subject(self) -> list[str]:
        return [f"best {self.k:,}", *super()._subject()]

    def _as_dict(self, queries: list[Query]) -> dict[str, Any]:
        return super()._as_dict(queries) | {"selected": self._favourites()}

    def _trial_columns(self) -> dict[str, NDArray[Any]]:
        return {f"selected_{i}": arms for i, arms in enumerate(self.selection().T)}
