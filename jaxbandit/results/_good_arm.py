"""Results of the search for one good arm."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxbandit import _text
from jaxbandit._objective import exceeds
from jaxbandit.results._metrics import Metric, MetricRange, Query, numbers
from jaxbandit.results._result import Result
from jaxbandit.results.records import GoodArmRecord, Setup


class GoodArmResult(Result):
    """What a `jaxbandit.good_arm` algorithm recommended, in each trial and over time.

    Given a list for `t` or `epsilon`, a method returns [trials, len(list)] in place of [trials].
    The best mean is the highest, or the lowest if the algorithm has `minimize=True`.
    """

    goal = "good_arm"
    metrics = (
        "simple_regret",
        "time_to_good",
        "estimated_mean",
        "settled",
        "stopped",
        "stopping_time",
        "picked_best",
        "cumulative_regret",
    )
    record: GoodArmRecord
    _summary_argument = "epsilon"

    def __init__(self, setup: Setup, record: GoodArmRecord) -> None:
        self.setup = setup
        self.record = record

    @property
    def times(self) -> NDArray[np.int64]:
        """[T] the pulls at which recommendations were recorded, ending at the horizon."""
        return self.record.times.astype(np.int64)

    @property
    def estimated_mean(self) -> NDArray[np.float64]:
        """[trials] the algorithm's estimate of the mean of its final recommendation."""
        return self.record.mean.copy()

    @property
    def lower_bound(self) -> NDArray[np.float64]:
        """[trials] its lower confidence bound on that mean; -inf if it gives none or minimises."""
        return np.where(self._minimizes, -np.inf, self.record.lower_bound)

    @property
    def upper_bound(self) -> NDArray[np.float64]:
        """[trials] its upper confidence bound on that mean; inf if it gives none or maximises."""
        return np.where(self._minimizes, self.record.lower_bound, np.inf)

    def recommendation(self, t: ArrayLike | None = None) -> NDArray[np.int64]:
        """[trials] the arm recommended after `t` pulls: one of `times`, by default the last."""
        return self.record.recommended[:, self._columns(self.times, self._times(t))].astype(
            np.int64
        )

    def recommended_label(self, t: ArrayLike | None = None) -> NDArray[np.object_]:
        """[trials] the label of `recommendation(t)`."""
        return self._labels_of(self.recommendation(t))

    def simple_regret(self, t: ArrayLike | None = None) -> NDArray[np.float64]:
        """[trials] the gap between the best mean and that of `recommendation(t)`."""
        return self._gaps_at("simple_regret", t)

    def picked_best(self, t: ArrayLike | None = None) -> NDArray[np.bool_]:
        """[trials] whether `recommendation(t)` has the best mean."""
        return self._gaps_at("picked_best", t) == 0

    def time_to_good(self, epsilon: ArrayLike) -> NDArray[np.int64]:
        """[trials] the last pull after which the recommendation was not ε-good, exactly.

        An arm is ε-good if its gap to the best mean is less than ε, so a gap of just ε is not good.
        The best arm always is, and ε = 0 asks for it. A trial that was good throughout gives 0.
        A longer run can only make this time greater, and is likely to where it is `censored`.
        """
        gap, scale = self._gaps("time_to_good")
        epsilons = numbers("epsilon", epsilon)
        if epsilons.min() < 0:
            raise ValueError(f"epsilon must not be negative, got {epsilons.min():g}")
        trial, _, time = self.record.last_recommended
        # An arm that is bad at some ε is bad at every smaller one. So each event is filed under
        # the number of the ε at which its arm is bad, and a running maximum does the rest.
        ordered = np.sort(epsilons, axis=None)
        bad_at = np.searchsorted(ordered, gap, side="right")
        beyond = np.append(ordered, np.inf)
        while (more := ~exceeds(beyond[bad_at], gap, scale)).any():
            bad_at += more  # The next ε exceeds the gap only by rounding.
        last = np.zeros((len(ordered) + 1, self.trials), time.dtype)
        np.maximum.at(last.ravel(), np.where(gap > 0, bad_at, 0) * self.trials + trial, time)
        for row in reversed(range(1, len(ordered))):
            np.maximum(last[row], last[row + 1], out=last[row])
        return last[1 + np.searchsorted(ordered, epsilons)].T.astype(np.int64)

    def censored(self, epsilon: ArrayLike) -> NDArray[np.bool_]:
        """[trials] whether the recommendation was ever not ε-good in the second half of the run.

        One that has held for less time than it took to find may well change again. A trial that
        stopped on a good arm cannot change, so it is not censored.
        """
        return self._is_censored(self.time_to_good(epsilon))

    def _is_censored(self, last_wrong: NDArray[Any]) -> NDArray[np.bool_]:
        tolerated = np.where(self.stopped, self.pulls - 1, self.pulls // 2)
        return np.greater(last_wrong.T, tolerated).T

    def _gaps(self, wanted: str) -> tuple[NDArray[np.float64], NDArray[np.floating]]:
        """[events] each recommended arm's gap to the best mean, and the size of the two means."""
        events = self.record.last_recommended
        means, best = self._event_means(events, wanted), self._best(wanted)[events.trial]
        return np.abs(best.astype(np.float64) - means), np.maximum(np.abs(best), np.abs(means))

    def _gaps_at(self, wanted: str, t: ArrayLike | None) -> NDArray[np.float64]:
        """[trials] the gap of `recommendation(t)`."""
        arms, n = self.recommendation(t), self.setup.n
        if self.record.drawn is None:
            return np.abs(self._truth(wanted) - self._best(wanted)[0])[arms]
        trial, arm, _ = self.record.last_recommended
        keys = (arms.T + n * np.arange(self.trials, dtype=np.int64)).T
        return self._gaps(wanted)[0][np.searchsorted(n * trial.astype(np.int64) + arm, keys)]

    def _typical_gaps(self) -> NDArray[np.float64]:
        """[n] each arm's gap; or under a prior, [trials] the average gap."""
        drawn, best = self.record.drawn, self._best("time_to_good")
        return np.abs(
            self._truth("time_to_good") - best[0] if drawn is None else drawn.average - best
        )

    def _own_scale(self, metric: Metric) -> MetricRange:
        if metric.name == "simple_regret":
            return MetricRange((0, self._widest_gap(metric.name)))
        return MetricRange((-np.inf, np.inf), step=0)

    def _maximises(self, metric: Metric) -> bool:
        return not self._minimizes if metric.name == "estimated_mean" else metric.maximise

    def _seen(self, query: Query) -> NDArray[np.float64]:
        if query.metric.name == "time_to_good":
            return self.time_to_good(query.at).astype(np.float64)
        return super()._seen(query)

    def _sample_and_seen(self, query: Query) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        if query.metric.name != "time_to_good":
            return super()._sample_and_seen(query)
        seen = self._seen(query)
        return np.where(self._is_censored(seen), np.inf, seen), seen

    def _own_sample(self, name: str, at: Any) -> NDArray[Any]:
        if name == "time_to_good":
            return self._sample_and_seen(Query.of(name, at))[0]
        if name == "settled":
            trial, arm, time = self.record.last_recommended
            other = arm != self.recommendation()[trial]
            last_change = np.zeros(self.trials, time.dtype)
            np.maximum.at(last_change, trial[other], time[other])
            return np.less.outer(last_change, self._times(at))
        return self.estimated_mean if name == "estimated_mean" else getattr(self, name)(at)

    def _own_headline(self, goals: ArrayLike | None) -> list[Query]:
        may_stop = self._objective.epsilon is not None or self.stopped.any()
        stops = [Query.of("stopped"), Query.of("stopping_time")] if may_stop else []
        if not self._knows_truth and goals is None:
            return [Query.of("estimated_mean"), *stops]
        epsilons = self._round_epsilons() if goals is None else numbers("epsilon", goals).flat
        times = [Query.of("time_to_good", float(epsilon)) for epsilon in epsilons]
        counted = [] if self.record.counts is None else [Query.of("cumulative_regret")]
        return [Query.of("simple_regret"), *times, Query.of("picked_best"), *counted, *stops]

    def _round_epsilons(self) -> list[float]:
        """The algorithm's own ε, or else two round numbers below the regret of a random arm."""
        if (own := self._objective.epsilon) is not None:
            return [own]
        if (regret := self._typical_gaps().mean()) == 0:
            return []
        power = int(np.floor(np.log10(regret)))
        rounds = [float(f"{digit}e{p}") for p in (power, power - 1) for digit in (5, 2, 1)]
        return [epsilon for epsilon in rounds if epsilon < 0.75 * regret][:2]

    def _goal_grid(self) -> NDArray[np.float64]:
        gaps = self._typical_gaps()
        widest = np.quantile(gaps, 0.75) or gaps.max() or 1.0
        return np.linspace(0, widest, 31)[1:]

    def _favourites(self) -> list[dict[str, Any]]:
        """The five arms that the most trials ended on."""
        return self._most_often(self.recommendation(), 5)

    def _findings(self) -> list[str]:
        said = []
        if self._knows_truth:
            gap = self._value("simple_regret")
            said.append(f"On average, the recommended arm's mean is {gap} away from the best mean.")
        if self.record.drawn is not None:  # Each trial has its own means, so no arm is a favourite.
            return said
        first = self._favourites()[0]
        name = f"arm {first['arm']}"
        if self.setup.labels is not None:
            name = f'"{_text.shorten(first["label"], 100)}" ({name})'
        often = f"{first['trials']:,} of {_text.count(self.trials, 'trial')}"
        return [*said, f"Recommended most often: {name}, in {often}."]

    def _as_dict(self, queries: list[Query]) -> dict[str, Any]:
        return super()._as_dict(queries) | {"recommended": self._favourites()}

    def _trial_columns(self) -> dict[str, NDArray[Any]]:
        return {
            "recommendation": self.recommendation(),
            "label": self.recommended_label(),
            "estimated_mean": self.estimated_mean,
            "lower_bound": self.lower_bound,
            "upper_bound": self.upper_bound,
        }

    def _curve_names(self) -> tuple[str, ...]:
        judged = ("simple_regret", "picked_best") if self._knows_truth else ()
        return *judged, "settled", "stopped"
