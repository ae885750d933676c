"""Anytime bounds that narrow sooner when scores lie close together in their range.

They are the empirical Bernstein bounds of Waudby-Smith and Ramdas, with or without replacement.
They share their error level with `population`'s bounds, which are the better ones for scores at the
ends of the range. An arm leaves the whole level to those until its first score strictly inside the
range, and only then starts to bet. docs/reference/good-arms.md has the proof.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbandit._checks import Floats
from jaxbandit.confidence import Samples, population

STAKES: Floats = np.array([0.9, 0.7, 0.45, 0.25, 0.12, 0.05])  # of the most that could be lost
BETTING_SHARE = 0.25  # of the wealth, once betting starts
LEAST_ROOM = 0.1  # of the range: a stake is at most 10 times the wealth for each unit of range
_COSTS = -np.log1p(-STAKES) - STAKES  # Fan's ψ
_MOST_BETS = 2**16  # beyond which plain float32 sums would drift; a gambler may stop at any time
_ROUNDING = 2.0**-16  # of the range, which covers the error of a running mean of so many bets


class Wagers(NamedTuple):
    """Sums over the bets that an arm's mean is above a value, with the range scaled to [0, 1].

    If the mean is m, the log wealth of a stake f is at least f·weight·(center - m) - ψ(f)·squares.
    """

    weight: Any = np.float32(0)  # [...]
    center: Any = np.float32(0)  # [...] a weighted mean of unbiased estimates of the arm's mean
    squares: Any = np.float32(0)  # [...] of the errors of forecasts, in units of their room

    def add(self, score: Array, forecast: Array, count: Array, items: int) -> Wagers:
        """Bet on a `score`, after `count` scores whose mean is `forecast`."""
        room = jnp.maximum(forecast, LEAST_ROOM)  # by which the score can fall short of it
        left = jnp.maximum(items - count, 1) / items if items else 1.0
        estimate = forecast + left * (score - forecast)  # as if all items left had this score
        weight = self.weight + 1 / (room * left)
        center = self.center + (estimate - self.center) / (room * left * weight)
        return Wagers(weight, center, self.squares + ((score - forecast) / room) ** 2)

    def lowest_mean(self, level: Array) -> Array:
        """Below this, the wealth of some stake is above exp(`level`)."""
        slacks = (
            (level + float(cost) * self.squares) / float(stake)
            for stake, cost in zip(STAKES, _COSTS, strict=True)
        )
        slack = functools.reduce(jnp.minimum, slacks) / jnp.maximum(self.weight, 1e-20)
        return self.center - slack - _ROUNDING


class Bets(NamedTuple):
    """An arm's bets on both sides of its mean."""

    began: Any = np.int32(0)  # [...] its count at its first score inside the range, or 0
    above: Wagers = Wagers()
    below: Wagers = Wagers()  # on the mirrored scores

    def add(self, before: Samples, count: Array, reward: Array, items: int) -> Bets:
        """Take a reward that follows `count` others, which `before` sums up."""
        span = before.high - before.low
        score, forecast = (jnp.clip((x - before.low) / span, 0, 1) for x in (reward, before.mean))
        is_betting = (self.began > 0) & (count - self.began < _MOST_BETS)
        seen = count.astype(jnp.float32)
        added = (
            self.above.add(score, forecast, seen, items),
            self.below.add(1 - score, 1 - forecast, seen, items),
        )
        above, below = (
            Wagers(*(jnp.where(is_betting, x, y) for x, y in zip(new, old, strict=True)))
            for new, old in zip(added, (self.above, self.below), strict=True)
        )
        is_inside = (before.low < reward) & (reward < before.high)
        begins = (self.began == 0) & is_inside & ~population.relies_on_sigma(before)
        return Bets(jnp.where(begins, count + 1, self.began), above, below)

    def lower(self, samples: Samples, level: Array, items: int) -> Array:
        """It is ever above the mean with probability at most exp(-`level`)."""
        plain, betting = self._levels(level)
        bound = samples.low + (samples.high - samples.low) * self.above.lowest_mean(betting)
        return jnp.maximum(population.lower(samples, plain, items, True), bound)

    def upper(self, samples: Samples, level: Array, items: int) -> Array:
        plain, betting = self._levels(level)
        bound = samples.high - (samples.high - samples.low) * self.below.lowest_mean(betting)
        return jnp.minimum(population.upper(samples, plain, items, True), bound)

    def _levels(self, level: Array) -> tuple[Array, Array]:
        """The levels of `population`'s bound and of each stake.

        After N scores the wealth behind `population`'s bound is at least 1 / (N + 1), whatever the
        mean. The stakes start with equal parts of a share of that.
        """
        plain = jnp.where(self.began > 0, level - math.log(1 - BETTING_SHARE), level)
        capital = math.log(BETTING_SHARE / len(STAKES)) - jnp.log1p(self.began.astype(jnp.float32))
        return plain, level - capital
