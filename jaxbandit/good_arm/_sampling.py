"""Sampling rules: which of a bracket's arms to pull."""

from __future__ import annotations

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxbandit._core.arrays import either
from jaxbandit._core.index import Index, priority
from jaxbandit._core.layouts.base import Leader
from jaxbandit._core.table import NO_SLOT, Table
from jaxbandit._core.tally import Tally
from jaxbandit.protocol import Context


@dataclasses.dataclass(frozen=True)
class Ucb:
    """The arm with the highest upper bound. An unpulled arm's is infinite."""

    ranks_by: ClassVar[tuple[str, ...]] = ("upper",)
    challenges: ClassVar[bool] = False  # whether a round goes on to a second pull

    def choose(self, arms: Table, bracket: Array, challenging: Array, first: Array) -> Leader:
        return arms.best(self.ranks_by[0], within=bracket)

    def scores(self, context: Context, seen: Tally) -> dict[str, Array]:
        """Those that it ranks by, if `Search` does not have them already."""
        return {}


@dataclasses.dataclass(frozen=True)
class ByIndex(Ucb):
    """The arm with the highest value of a user's index."""

    index: Index
    ranks_by = ("priority",)

    def scores(self, context: Context, seen: Tally) -> dict[str, Array]:
        return {"priority": priority(self.index, context, seen)}


class Uniform(Ucb):
    """The arm with the fewest pulls."""

    ranks_by = ("neglect",)


class Lucb(Ucb):
    """The arm with the best mean, then its challenger: the other with the highest upper bound."""

    ranks_by = ("upper", "mean")
    challenges = True

    def choose(self, arms: Table, bracket: Array, challenging: Array, first: Array) -> Leader:
        hopeful = arms.best("upper", within=bracket, without=jnp.where(challenging, first, NO_SLOT))
        explores = challenging | (hopeful.score == jnp.inf)  # unpulled arms go first
        leader = arms.best("mean", within=bracket)
        return either(explores, hopeful, leader)
