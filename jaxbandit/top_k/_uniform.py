"""Equal shares for all arms: the baseline for the best k."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbandit import _checks
from jaxbandit._claims import Claim
from jaxbandit._core.capabilities import Capabilities, Plates
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.steps import Steps, unless_past_items
from jaxbandit._core.table import Table
from jaxbandit._core.tally import Tally
from jaxbandit._goals import TOP_K
from jaxbandit._traits import Traits
from jaxbandit.protocol import NO_ARM, Algorithm, Context, Pull, Selection
from jaxbandit.top_k._selected import SELECTED_TAGS, Selected, declared


class EqualSharesState(NamedTuple):
    arms: Table  # of tallies; an arm that has had every item is out of the running
    selected: Selected  # by mean


@dataclasses.dataclass(frozen=True)
class _EqualShares(Steps):
    k: int

    goal = TOP_K

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(plates=Plates(self.withhold), tags=SELECTED_TAGS)

    def init(self, context: Context, key: Array) -> EqualSharesState:
        unpulled = Tally(jnp.int32(0)).least_pulled_score
        arms = Table.shuffled(context, key, context.n, Tally, least_pulled=unpulled)
        return EqualSharesState(arms, Selected.start(context, key, context.n, self.k))

    def select(self, context: Context, state: EqualSharesState) -> Pull:
        return state.arms.pull(state.arms.best("least_pulled"))

    def absorb(
        self, context: Context, state: EqualSharesState, pull: Pull, reward: Array
    ) -> EqualSharesState:
        def absorbed(state: EqualSharesState) -> EqualSharesState:
            seen = state.arms[pull.tag].add(reward)
            due = jnp.where(seen.count == context.items, -jnp.inf, seen.least_pulled_score)
            arms = state.arms.set(pull.tag, seen, least_pulled=due)
            return EqualSharesState(arms, state.selected.rated(pull.tag, seen.mean))

        is_real = unless_past_items(context, pull.arm != NO_ARM)
        return layout_of(context).when(is_real, absorbed, state)

    def report(self, context: Context, state: EqualSharesState) -> Selection:
        is_over = state.arms.best("least_pulled").score == -jnp.inf
        return Selection(state.selected.arms.all(), is_over)

    def withhold(self, context: Context, state: EqualSharesState, pull: Pull) -> EqualSharesState:
        return state._replace(arms=state.arms.without(pull.tag))


def uniform(k: int, *, delta: float = 0.05, minimize: bool = False) -> Algorithm:
    """Pull the arms in turn, in a random order, and select the k with the best means.

    Where items run out, it stops once every arm has had them all.

    Args:
        k: How many arms to select, from 1 to n - 1. Each k compiles a program of its own.
        delta: The error level of the intervals that a search or an experiment reports. It affects
            neither the pulls nor the selection.
        minimize: Seek the lowest means instead.

    >>> uniform(5)
    top_k.uniform(delta=0.05, k=5)
    """
    k, params = _checks.integer("k", k), {"delta": _checks.probability("delta", delta)}
    claim = Claim.nothing("The rule that chooses the pulls proves nothing about its selection.")
    traits = Traits(claim=claim, item_claim=claim)
    return declared("uniform", _EqualShares(k), traits, params, {"k": k}, minimize)
