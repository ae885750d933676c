"""Which bracket's turn it is: opening brackets, going round them, and pruning.

A set of brackets is an int32, with bit r for bracket r.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbandit._core.arrays import as_bits, bits_below, lowest_bit
from jaxbandit._core.brackets import BracketPlan


class Schedule(NamedTuple):
    round: Array  # [] the paper's t
    opened: Array  # [] how many brackets
    bracket: Array  # [] the last to be given its turn
    pruned: Array  # [] a set
    opens: tuple[Array, ...] | None  # [R - 1] `BracketPlan.opening_rounds`, if a pace is traced

    @classmethod
    def start(cls, plan: BracketPlan, pace: Array | None, bracket: int = 0) -> Schedule:
        """Before the first round. `bracket` is the one that counts as having had the last turn."""
        opens = None if pace is None else plan.opening_rounds(pace)
        before = cls(jnp.int32(0), jnp.int32(1), jnp.int32(bracket), jnp.int32(0), opens)
        return before.next_round(plan)

    def next_round(self, plan: BracketPlan) -> Schedule:
        """Count a round, and open the brackets that are due in the next."""
        opens, round = plan.opening_rounds() if self.opens is None else self.opens, self.round + 1
        if not opens:
            return self._replace(round=round)
        due = sum((round >= x).astype(jnp.int32) for x in opens)
        return self._replace(round=round, opened=jnp.maximum(self.opened, 1 + due))

    def reaching(self, bracket: Array) -> Schedule:
        """Open all brackets up to this one, early if need be, as when the open ones run out."""
        return self._replace(opened=jnp.maximum(self.opened, bracket + 1))

    def usable(self, has_arms: Array | int = -1) -> Array:
        """The open brackets that have arms and are not pruned, or else the first closed one."""
        alive = has_arms & ~self.pruned
        return (alive & bits_below(self.opened)) | (alive & -alive)

    def next_turn(self, usable: Array) -> Array:
        """The first `usable` bracket after the last one, going round; 0 if there is none."""
        later = usable & ~bits_below(self.bracket + 1)
        return jnp.maximum(lowest_bit(jnp.where(later != 0, later, usable)), 0)


def outperformed(plan: BracketPlan, merit: Array) -> Array:
    """The set of brackets whose `merit` [R] is beaten by a larger bracket: the rule for pruning."""
    larger = jnp.asarray(plan.sizes[None, :] > plan.sizes[:, None])
    return as_bits((larger & (merit[None, :] > merit[:, None])).any(axis=1))
