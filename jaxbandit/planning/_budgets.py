"""What a plan is asked, and the search for the budget at which one algorithm meets it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxbandit import _text
from jaxbandit._objective import exceeds
from jaxbandit.results import intervals, largest_magnitude, positive_counts
from jaxbandit.results.intervals import Estimate


class Question(NamedTuple):
    """A goal (`k` discoveries, or an arm within `epsilon`), a `budget`, or both."""

    k: int | None
    epsilon: float | None
    minimize: bool
    budget: int | None  # whole plates, if there are plates
    probability: float
    max_pulls: int
    plate: int | None

    @property
    def has_goal(self) -> bool:
        return self.k is not None or self.epsilon is not None

    @property
    def goal(self) -> str:
        if self.k is None:
            best = "lowest mean" if self.minimize else "best"
            return f"an arm within {self.epsilon:g} of the {best}"
        return f"{self.k:,} true {'discovery' if self.k == 1 else 'discoveries'}"

    def possible(self, result: Any) -> float:
        """The share of the trials whose truth allows the goal at all."""
        return 1.0 if self.k is None else float(np.mean(positive_counts(result) >= self.k))

    def out_of_reach(self, result: Any) -> bool:
        return self.possible(result) < self.probability

    def chance(self, result: Any, t: Any = None) -> Estimate:
        """The probability that the goal holds after `t` pulls; by default, after all of them."""
        if self.k is not None:
            return intervals.rate(result.true_discoveries(t) >= self.k)
        assert self.epsilon is not None
        scale = largest_magnitude(result)
        return intervals.rate(exceeds(self.epsilon, result.simple_regret(t), scale))

    def times(self, result: Any) -> np.ndarray:
        """The pulls at which the chance of the goal can change."""
        if self.k is None:
            return result.times
        return np.union1d(result.time_to_discover(self.k), [1, result.pulls])

    def pulls_seen(self, result: Any) -> Estimate:
        """From where on the chance, and each end of its interval, stays high enough; or inf."""
        times = np.append(self.times(result), math.inf)
        chance = self.chance(result, self.times(result))

        def settles(curve: Any) -> float:
            return float(times[np.flatnonzero(curve < self.probability).max(initial=-1) + 1])

        return Estimate(settles(chance.value), settles(chance.high), settles(chance.low))


_FIRST_HORIZON = 4_000
_GROWTH = 6
_PLATE_GROWTH = 3
_PLATE_TOLERANCE = 20
"""The fewest plates are sought to within one, or one part in this many."""


class OneAtATime:
    """Finds the budget when answers come one at a time.

    A short run is the start of a long one, so it lengthens the run until that answers everything.
    """

    def __init__(self, question: Question, run: Callable[[int], Any]) -> None:
        self._question, most = question, question.max_pulls
        self.result = run(max(question.budget or 0, min(_FIRST_HORIZON, most) * question.has_goal))
        while question.has_goal and self.result.pulls < most and not self._is_long_enough():
            self.result = run(min(self.result.pulls * _GROWTH, most))
        self.budget_run = self.result

    def _is_long_enough(self) -> bool:
        # Where a few truths are very hard, no horizon bounds the interval.
        value, _, high = self.needed()
        settled = math.isfinite(high) or value * _GROWTH <= self.result.pulls
        return settled or self._question.out_of_reach(self.result)

    def needed(self) -> Estimate:
        """The pulls for the goal, or inf where they are censored; `low` is then a lower bound."""
        question, result = self._question, self.result
        value, low, high = question.pulls_seen(result)
        # A recommendation can turn bad again, so it has to hold for the second half of the run.
        is_final = question.k is not None or result.stopped.all()
        limit = result.pulls if is_final else result.pulls / 2
        value, high = (end if end <= limit else math.inf for end in (value, high))
        return Estimate(value, min(low, result.pulls) if question.possible(result) else low, high)

    def at_least(self) -> float:
        return min(self._question.pulls_seen(self.result).value, self.result.pulls)

    def text(self) -> str:
        seen, needed = self._question.pulls_seen(self.result), self.needed()
        limit = f"the search limit of {self.result.pulls:,}"
        if math.isinf(seen.value):
            return f"not reached within {limit}, {_last_chance(self._question, self.result)}"
        if math.isinf(needed.value):
            return f"≥{seen.value:,.0f}: too near {limit} to show that it lasts"
        high = f"{needed.high:,.0f}"
        if math.isinf(needed.high):
            high = _text.lower_bound(seen.high, self.result.pulls)
        return f"{needed.value:,.0f} [{needed.low:,.0f}, {high}]"

    def chances(self) -> tuple[np.ndarray, Estimate]:
        """Budgets, and the chance of the goal with each."""
        times = np.union1d(self.result.times, self._question.times(self.result))
        return times, self._question.chance(self.result, times)


class ByThePlate:
    """Finds the budget when answers come a plate at a time.

    An algorithm is told how many plates it has, so each number of plates takes a run of its own.
    """

    def __init__(self, question: Question, run: Callable[[int], Any]) -> None:
        assert question.plate is not None
        self._question, self._plate, self._run = question, question.plate, run
        self._runs: dict[int, Any] = {}  # by their plates
        budgeted = (question.budget or 0) // self._plate
        self.result = self._of(self._fewest(budgeted) if question.has_goal else budgeted)
        self.budget_run = self._of(budgeted) if budgeted else None

    def _of(self, plates: int) -> Any:
        if plates not in self._runs:
            self._runs[plates] = self._run(plates * self._plate)
        return self._runs[plates]

    def _suffice(self, plates: int) -> bool:
        return bool(self._question.chance(self._of(plates)).value >= self._question.probability)

    def _fewest(self, first: int) -> int:
        """The fewest plates that were seen to suffice; or else the most that were tried."""
        question, most = self._question, self._question.max_pulls // self._plate
        too_few, plates = 0, first or min(_PLATE_GROWTH, most)
        while not self._suffice(plates):
            if plates >= most or question.out_of_reach(self._of(plates)):
                return plates
            too_few, plates = plates, min(plates * _PLATE_GROWTH, most)
        stride = 0.5
        while plates - too_few > max(1, plates // _PLATE_TOLERANCE):
            # Try the plate at which the best run so far met the goal, but ever further from the
            # numbers that were tried, so that poor guesses end in a bisection.
            guess = math.ceil(question.pulls_seen(self._of(plates)).value / self._plate)
            step = math.ceil(stride) * max(1, guess // _PLATE_TOLERANCE)
            step, stride = min(step, (plates - too_few) // 2), 2 * stride
            guess = min(max(guess, too_few + step), plates - step)
            too_few, plates = (too_few, guess) if self._suffice(guess) else (guess, plates)
        return plates

    def needed(self) -> Estimate:
        """The pulls for the goal, or inf. Its interval rests on the runs that were made."""
        (pulls, chance), wanted = self.chances(), self._question.probability
        value = pulls[chance.value >= wanted].min(initial=math.inf)
        low = pulls[(chance.high < wanted) & (pulls < value)].max(initial=0) + self._plate
        high = pulls[chance.low >= wanted].min(initial=math.inf)
        low = low if self._question.possible(self.result) else math.inf
        return Estimate(float(value), float(low), float(high))

    def at_least(self) -> float:
        return float(self.result.pulls)

    def text(self) -> str:
        plates = _text.count(self.result.pulls // self._plate, "plate")
        if math.isinf(self.needed().value):
            limit = f"the search limit of {plates}"
            return f"not reached within {limit}, {_last_chance(self._question, self.result)}"
        chance = _text.estimate(self._question.chance(self.result))
        return f"{self.result.pulls:,} in {plates}, with chance {chance}"

    def chances(self) -> tuple[np.ndarray, Estimate]:
        """The budgets that were run, and the chance of the goal with each."""
        runs = [self._runs[plates] for plates in sorted(self._runs)]
        chances = np.transpose([self._question.chance(run) for run in runs])
        return np.array([run.pulls for run in runs], float), Estimate(*chances)


def _last_chance(question: Question, result: Any) -> str:
    return f"where its chance is {question.chance(result).value:.2f}"
