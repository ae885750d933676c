"""Successive Rejects, stopped at k survivors. The phases are those of `good_arm`'s."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbandit import _checks
from jaxbandit._claims import Claim, Promise
from jaxbandit._core.capabilities import Capabilities, Plates, Work
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.steps import FOREVER, Steps, unless_past_items
from jaxbandit._goals import TOP_K
from jaxbandit._traits import Traits
from jaxbandit.good_arm import SuccessiveRejects
from jaxbandit.protocol import NO_ARM, Algorithm, Context, Pull, Selection
from jaxbandit.top_k._selected import SELECTED_TAGS, Selected, declared


class SurvivorsState(NamedTuple):
    phases: Any  # the state of `SuccessiveRejects`
    selected: Selected  # by mean, among the survivors


@dataclasses.dataclass(frozen=True)
class _Survivors(Steps):
    """`phases` chooses every pull and rejection. This selects the best k survivors meanwhile."""

    phases: SuccessiveRejects

    goal = TOP_K

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            pending=Work(self.has_pending_work, self.do_pending_step),
            plates=Plates(self.withhold),
            tags=SELECTED_TAGS,
        )

    def init(self, context: Context, key: Array) -> SurvivorsState:
        phases = self.phases.init(context, key)
        size = phases.arms.plan.slots
        return SurvivorsState(phases, Selected.start(context, key, size, self.phases.keep))

    def select(self, context: Context, state: SurvivorsState) -> Pull:
        return self.phases.select(context, state.phases)

    def absorb(
        self, context: Context, state: SurvivorsState, pull: Pull, reward: Array
    ) -> SurvivorsState:
        def absorbed(state: SurvivorsState) -> SurvivorsState:
            phases = self.phases.absorb(context, state.phases, pull, reward)
            mean = phases.arms[pull.tag].mean
            return SurvivorsState(phases, state.selected.rated(pull.tag, mean))

        # A plate with repeats may go on with an arm that one of its earlier wells had rejected.
        has_no_merit = state.selected.table[pull.tag].merit == -jnp.inf
        is_real = (pull.arm != NO_ARM) & ~(has_no_merit & state.phases.arms[pull.tag].pulled)
        is_real = unless_past_items(context, is_real)
        return layout_of(context).when(is_real, absorbed, state)

    def has_pending_work(self, context: Context, state: SurvivorsState) -> Array:
        return self.phases.has_pending_work(context, state.phases)

    def do_pending_step(self, context: Context, state: SurvivorsState) -> SurvivorsState:
        """Reject a survivor. In a tie it may be a selected one, whose place another then takes."""
        selected = state.selected.rated(self.phases.last(state.phases), jnp.float32(-jnp.inf))
        return SurvivorsState(self.phases.do_pending_step(context, state.phases), selected)

    def report(self, context: Context, state: SurvivorsState) -> Selection:
        return Selection(state.selected.arms.all(), state.phases.survivors == self.phases.keep)

    def withhold(self, context: Context, state: SurvivorsState, pull: Pull) -> SurvivorsState:
        return state._replace(phases=self.phases.withhold(context, state.phases, pull))


def successive_rejects(k: int, budget: float, *, minimize: bool = False) -> Algorithm:
    """Spend a fixed budget in n - k phases, each of which rejects the arm with the lowest mean.

    While s arms survive, each is brought to ⌈(budget - n) / (L·(s - k + 1))⌉ pulls, where
    L = k/2 + 1/2 + 1/3 + ... + 1/(n - k + 1). It selects the k survivors with the best means, and
    stops when only they are left. Survivors have equal counts, so on shared items they are compared
    on the same items. With k = 1 it makes the pulls of `good_arm.successive_rejects`.

    Args:
        k: How many arms to select, from 1 to n - 1.
        budget: The most pulls that it makes, which must exceed k. With no more than n, it tries
            that many arms once. Each k and budget compiles a program of its own.
        minimize: Seek the lowest means instead.

    >>> successive_rejects(5, 1e4)
    top_k.successive_rejects(k=5, budget=10000)
    """
    k = _checks.integer("k", k)
    budget = _checks.integer("budget", budget, k + 1, FOREVER)
    traits = Traits(
        claim=_error_bound(4),
        item_claim=_error_bound(8),  # On one item, two arms' scores may move in opposite ways.
        shared_draw_claim=_error_bound(8),
        needs_own_pull_order=True,
        most_pulls=budget,
    )
    steps, options = _Survivors(SuccessiveRejects(budget, keep=k)), {"k": k, "budget": budget}
    return declared("successive_rejects", steps, traits, {}, options, minimize)


def _error_bound(factor: int) -> Claim:
    """The chance of an error depends on the unknown gaps, so this certifies no result."""
    return Claim(
        Promise.OTHER,
        None,
        "If the budget exceeds n, rewards are σ-sub-Gaussian and the k-th best arm beats the next, "
        "it stops without one of the best k with probability at most k(n - k)(n - k + 1)/2 · "
        f"exp(-(budget - n) / ({factor}σ²·L·H)), where L ≤ ln(n) + k/2 and H is the largest "
        "(i - k + 1) / gap² of an i-th best arm, for i > k and its gap to the k-th best.",
    )
