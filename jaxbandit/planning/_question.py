"""What a plan is asked, and how a simulation is judged against it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from jaxbandit.results import intervals
from jaxbandit.results._metrics import exceeds
from jaxbandit.results.intervals import Estimate


class Question(NamedTuple):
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
        return 1.0 if self.k is None else float(np.mean(result._positive_counts >= self.k))

    def out_of_reach(self, result: Any) -> bool:
        return self.possible(result) < self.probability

    def chance(self, result: Any, t: Any = None) -> Estimate:
        """The probability that the goal holds after `t` pulls; by default, after all of them."""
        if self.k is not None:
            return intervals.rate(result.true_discoveries(t) >= self.k)
        assert self.epsilon is not None
        scale = np.abs(result._extremes("a plan")).max()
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
