"""Which bracket pulls next: opening, taking turns, the cheapest bracket, and pruning."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbandit._core import brackets
from jaxbandit._core.brackets import Layout


class Schedule(NamedTuple):
    round: Array  # [] from 1
    opened: Array  # [] how many brackets
    previous: Array  # [] the last bracket to take its turn, or -1
    held_for: Array  # [] the bracket that is owed the second pull of its round, or -1
    pruned: Array  # [R] bool


class Turn(NamedTuple):
    bracket: Array  # []
    in_cycle: Array  # [] bool, whether it moves the round robin on


def start(plan: Layout) -> Schedule:
    nobody = jnp.int32(-1)
    return Schedule(jnp.int32(1), jnp.int32(1), nobody, nobody, jnp.zeros(plan.count, bool))


def choose(plan: Layout, schedule: Schedule, has_arms: Array, costs: Array, greedy: Array) -> Turn:
    """The next turn, among brackets that `has_arms` [R]; if `greedy`, that of the least `costs`."""
    usable = has_arms & ~schedule.pruned
    first = jnp.where(usable, plan.ranks, plan.count).min()  # it opens early if need be
    usable &= (plan.ranks < schedule.opened) | (plan.ranks == first)
    costs = jnp.where(usable, costs, jnp.inf)
    cheapest = jnp.where(costs == costs.min(), plan.ranks, plan.count).min()
    greedy &= costs.min() < jnp.inf
    bracket = jnp.where(greedy, cheapest, brackets.next_in_turn(plan, usable, schedule.previous))
    held = schedule.held_for >= 0
    return Turn(jnp.where(held, schedule.held_for, bracket), ~greedy & ~held)


def advance(plan: Layout, schedule: Schedule, turn: Turn, hold: Array) -> Schedule:
    """The schedule after a pull. With `hold`, the round goes on to a second pull."""
    round_ = schedule.round + ~hold
    opened = jnp.maximum(schedule.opened, brackets.opened_by(plan, round_))
    return schedule._replace(
        round=round_,
        opened=jnp.maximum(opened, turn.bracket + 1),
        previous=jnp.where(turn.in_cycle, turn.bracket, schedule.previous),
        held_for=jnp.where(hold, turn.bracket, -1),
    )


def prune(plan: Layout, schedule: Schedule, points: Array) -> Schedule:
    """Drop for good each bracket with fewer `points` [R] than a larger one."""
    outdone = brackets.outdone(plan, points, schedule.opened > plan.ranks)
    return schedule._replace(pruned=schedule.pruned | outdone)


def pack(turn: Turn, position: Array, confirming: Array) -> Array:
    """A pull's tag: its turn, the arm's position (below 2²⁴), and whether it is shortlisted."""
    return position << 7 | confirming.astype(jnp.int32) << 6 | turn.bracket << 1 | turn.in_cycle


def unpack(tag: Array) -> tuple[Turn, Array, Array]:
    return Turn((tag >> 1) & 31, (tag & 1) == 1), tag >> 7, (tag & 64) != 0
