"""Sampling rules for discoveries. Each gives an arm a priority, and the highest is pulled."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxbandit._core.index import Index, priority
from jaxbandit._core.tally import Tally
from jaxbandit.confidence import Bound
from jaxbandit.protocol import Context


@dataclasses.dataclass(frozen=True)
class Ucb:
    """The eligible arm with the highest upper bound. Unpulled arms go first."""

    def priority(
        self, context: Context, bound: Bound, level: Array, seen: Tally, eligible: Array
    ) -> Array:
        upper = jnp.where(seen.pulled, bound.upper(seen.samples(context), level), jnp.inf)
        return jnp.where(eligible, upper, -jnp.inf)


@dataclasses.dataclass(frozen=True)
class ByIndex(Ucb):
    """The eligible arm with the highest value of a user's index."""

    index: Index

    def priority(
        self, context: Context, bound: Bound, level: Array, seen: Tally, eligible: Array
    ) -> Array:
        return jnp.where(eligible, priority(self.index, context, seen), -jnp.inf)


class Elimination(Ucb):
    """The eligible arms in turn."""

    def priority(
        self, context: Context, bound: Bound, level: Array, seen: Tally, eligible: Array
    ) -> Array:
        return jnp.where(eligible, seen.neglect, -jnp.inf)


class Uniform(Ucb):
    """All arms in turn, accepted ones too."""

    def priority(
        self, context: Context, bound: Bound, level: Array, seen: Tally, eligible: Array
    ) -> Array:
        return seen.neglect
