"""Which bracket's turn it is: opening, going round, and pruning. Sets of brackets are bits."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbandit._core.arrays import as_bits, bits_below, lowest_bit, take
from jaxbandit._core.brackets import Plan


class Schedule(NamedTuple):
    round: Array  # [] the paper's t
    opened: Array  # [] how many brackets
    bracket: Array  # [] the last to be given its turn
    pruned: Array  # [] a set

    @classmethod
    def start(cls, bracket: int = 0) -> Schedule:
        return cls(jnp.int32(1), jnp.int32(1), jnp.int32(bracket), jnp.int32(0))

    def next_round(self, plan: Plan) -> Schedule:
        """Count a round, and open the bracket that is due in the next."""
        if plan.count == 1:
            return self._replace(round=self.round + 1)
        due = self.round + 1 >= take(plan.opens, self.opened)
        return self._replace(round=self.round + 1, opened=self.opened + due)

    def reaching(self, bracket: Array) -> Schedule:
        """Open a bracket before its time, as happens when those before it have no arm to offer."""
        return self._replace(opened=jnp.maximum(self.opened, bracket + 1))

    def usable(self, has_arms: Array | int = -1) -> Array:
        """The open brackets that have arms and are not pruned, or else the first closed one."""
        alive = has_arms & ~self.pruned
        return (alive & bits_below(self.opened)) | (alive & -alive)

    def next_turn(self, usable: Array) -> Array:
        """The first `usable` bracket after the last one, going round; 0 if there is none."""
        later = usable & ~bits_below(self.bracket + 1)
        return jnp.maximum(lowest_bit(jnp.where(later != 0, later, usable)), 0)


def outdone(plan: Plan, merit: Array) -> Array:
    """The set of brackets with less `merit` [R] than a larger one: the rule for pruning."""
    larger = jnp.asarray(plan.sizes[None, :] > plan.sizes[:, None])
    return as_bits((larger & (merit[None, :] > merit[:, None])).any(axis=1))
