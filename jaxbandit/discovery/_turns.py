"""Whose turn it is to pull, and how a pull's tag remembers that."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbandit._core.brackets import Plan
from jaxbandit._core.schedule import Schedule


class Turn(NamedTuple):
    bracket: Array  # []
    in_cycle: Array  # [] bool, whether it moves the round robin on
    confirming: Array  # [] bool, whether it pulls from the shortlist of FWER-FWPD


def choose(plan: Plan, schedule: Schedule, has_arms: Array, costs: Array, greedy: Array) -> Turn:
    """The next turn among the set that `has_arms`; if `greedy`, that of the least `costs` [R]."""
    usable = schedule.usable(has_arms)
    costs = jnp.where((usable >> plan.ranks) & 1 == 1, costs, jnp.inf)
    cheapest = jnp.where(costs == costs.min(), plan.ranks, plan.count).min()
    greedy &= costs.min() < jnp.inf
    return Turn(jnp.where(greedy, cheapest, schedule.next_turn(usable)), ~greedy, jnp.bool_(False))


def taken(schedule: Schedule, turn: Turn) -> Schedule:
    last = jnp.where(turn.in_cycle, turn.bracket, schedule.bracket)
    return schedule.reaching(turn.bracket)._replace(bracket=last)


def pack(plan: Plan, turn: Turn, slot: Array) -> Array:
    """A pull's tag: its turn, and the arm's position in the bracket. Experiments store it."""
    position = slot - plan.segment(turn.bracket).first
    return (
        position << 7 | turn.confirming.astype(jnp.int32) << 6 | turn.bracket << 1 | turn.in_cycle
    )


def unpack(plan: Plan, tag: Array) -> tuple[Turn, Array]:
    bracket = (tag >> 1) & 31 if plan.count > 1 else jnp.int32(0)
    return Turn(bracket, (tag & 1) == 1, (tag & 64) != 0), (tag >> 7) + plan.segment(bracket).first
