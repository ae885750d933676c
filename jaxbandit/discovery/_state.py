"""The state of a `Screen`, and where it keeps an arm."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbandit._core import brackets
from jaxbandit._core.brackets import Layout, Members
from jaxbandit._core.rows import take
from jaxbandit._core.tournament import Tree
from jaxbandit.discovery import _costs, _schedule, _step_up

PRIORITY, EVIDENCE = 0, 1  # channels of the first stage; the second stage's follow them
WAITING, SHORTLISTED = 0, -1  # an arm's status in stage 0 and in stage 1


class Verdicts(NamedTuple):
    """What changes when an arm passes a test."""

    status: Array  # [n] WAITING, SHORTLISTED or the pull at which it was accepted
    tree: Tree
    shortlisted: Array  # [R] |S ∩ A_r|, under FWER-FWPD
    points: Array  # [R] accepted arms that the bracket pulled most, when pruning


class State(NamedTuple):
    members: Members
    tallies: Array  # [rows, 3]: a row for each arm if brackets hold copies of it, else each slot
    pvalues: Array  # [rows, 2] before and after the row's last reward
    ranks: _step_up.Ranks
    scales: Array  # [R] |A_r| over the level of the first test
    ranked_for: Array  # [R] the |S ∩ A_r|, rounded up, that the upper bounds were taken for
    pulled_by: Array | None  # [n · R] each bracket's pulls of each arm, when pruning
    verdicts: Verdicts
    schedule: _schedule.Schedule
    costs: _costs.Costs


def first_slot(plan: Layout, bracket: Array) -> Array:
    return jnp.int32(0) if plan.nested else take(plan.starts, bracket)


def slots_of(state: State, arm: Array, slot: Array) -> Array:
    """All slots of the arm in `slot`: that one [] if brackets are nested, else [R] with -1s."""
    return slot if state.members.slots is None else take(state.members.slots, arm)


def holders(plan: Layout, slot: Array) -> Array:
    """[R] the brackets that see one `slot` [], or a `slot` [R] in each."""
    if slot.ndim:
        return slot >= 0
    return slot < plan.sizes if plan.nested else plan.ranks == brackets.segment_of(plan, slot)


def rescored(state: State, slot: Array, scores: Array) -> State:
    tree = brackets.rescore(state.verdicts.tree, slot, scores)
    return state._replace(verdicts=state.verdicts._replace(tree=tree))
