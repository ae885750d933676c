"""The search for one algorithm's budget, with answers one at a time or a plate at a time."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxbandit.planning._question import Question
from jaxbandit.results import _text
from jaxbandit.results.intervals import Estimate

_FIRST_HORIZON = 4_000
_GROWTH = 6
_PLATE_GROWTH = 3
_PLATE_TOLERANCE = 20
"""The fewest plates are sought to within one, or one part in this many."""


class OneAtATime:
    """A short run is the start of a long one, so one that is long enough answers everything."""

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
    """An algorithm is told how many plates it has, so each number of them takes its own run."""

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
