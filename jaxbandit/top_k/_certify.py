"""LUCB for the best k (Kalyanakrishnan et al., 2012), with the bounds of `good_arm.certify`.

select the k arms with the highest lower bounds
take the weakest of them, whose lower bound is lowest
take its rival, whose upper bound is the highest of the others
stop if that upper bound is at most that lower bound plus ε
otherwise pull the one that has had fewer pulls

LUCB pulls both. That stops about as soon, but lavishes pulls on the first arms to be selected,
whose lower bounds then keep better arms out for long.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbandit import _checks
from jaxbandit._claims import Claim, Promise
from jaxbandit._core.arrays import either
from jaxbandit._core.capabilities import Capabilities, Plates
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.records import Records
from jaxbandit._core.steps import FOREVER, Steps, unless_past_items
from jaxbandit._core.tally import Tally
from jaxbandit._goals import TOP_K
from jaxbandit._text import chance
from jaxbandit._traits import Traits
from jaxbandit.confidence import population
from jaxbandit.confidence.betting import Bets
from jaxbandit.protocol import NO_ARM, Algorithm, Context, Pull, Selection
from jaxbandit.top_k._selected import SELECTED_TAGS, UNSELECTED, Entrant, Selected, declared

_UPPER_SHARE = 0.8  # of δ, for the upper bounds of the k best arms; the rest is for n lower bounds
_PERIOD = 12  # a selected arm gets at least one in this many pulls


class Scored(NamedTuple):
    """All that an arm's bounds rest on."""

    seen: Tally
    bets: Any = None  # its `Bets`, if the bounds use the variance


class BoundsState(NamedTuple):
    arms: Records  # [n] `Scored`, by slot
    selected: Selected  # merit is the highest lower bound so far, and hope the lowest upper bound
    waited: Array  # [] int32, the pulls since a selected arm's last
    stopped: Array  # [] bool


@dataclasses.dataclass(frozen=True)
class _CertifiedTop(Steps):
    k: int
    uses_variance: bool = False  # in its bounds, which needs a range

    goal = TOP_K

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(plates=Plates(self.withhold), tags=SELECTED_TAGS)

    def init(self, context: Context, key: Array) -> BoundsState:
        selected = Selected.start(context, key, context.n, self.k, hope=context.high)
        unpulled = Scored(Tally(selected.table.all().arm), Bets() if self.uses_variance else None)
        arms = Records.of(layout_of(context), context.n, unpulled)
        return BoundsState(arms, selected, jnp.int32(0), jnp.bool_(False))

    def select(self, context: Context, state: BoundsState) -> Pull:
        """The weakest selected arm if it is due, unless it has no item left or is withheld."""
        table = state.selected.table
        weakest, rival = table.best("weakest"), table.best("hope")
        own, rivals = (state.arms[x.slot].seen.count for x in (weakest, rival))
        is_due = (own <= rivals) | (state.waited >= _PERIOD - 1) | (rival.score == -jnp.inf)
        is_offered = (weakest.score > -jnp.inf) & (own < (context.items or FOREVER))
        arm, slot = table.pull(either(is_due & is_offered, weakest, rival))
        return Pull(jnp.where(state.stopped, NO_ARM, arm), slot)

    def absorb(
        self, context: Context, state: BoundsState, pull: Pull, reward: Array
    ) -> BoundsState:
        is_real = unless_past_items(context, (pull.arm != NO_ARM) & ~state.stopped)
        return layout_of(context).when(
            is_real, lambda state: self._absorbed(context, state, pull.tag, reward), state
        )

    def _absorbed(
        self, context: Context, state: BoundsState, slot: Array, reward: Array
    ) -> BoundsState:
        """Add a reward to the arm and its bounds, and decide whether to stop."""
        seen, bets = jax.lax.optimization_barrier(state.arms[slot])
        if self.uses_variance:
            bets = bets.add(seen.samples(context), seen.count, reward, context.items)
        arm, before = Scored(seen.add(reward), bets), state.selected.table[slot]
        lower, upper = self._bounds(context, arm)
        # With every item, an arm's lower bound is its mean. If that does not get it selected, it
        # can beat no selected arm. Ruling it out spares a tie from the rounding of its bounds.
        upper = jnp.where(arm.seen.count == context.items, -jnp.inf, upper)
        selected = state.selected.rated(
            slot, jnp.maximum(before.merit, lower), jnp.minimum(before.hope, upper)
        )
        lowest, highest = -selected.table.best("weakest").score, selected.table.best("hope").score
        stopped = highest <= lowest + context.params["epsilon"]
        return BoundsState(state.arms.set(slot, arm), selected, _waited(state, before), stopped)

    def report(self, context: Context, state: BoundsState) -> Selection:
        return Selection(state.selected.arms.all(), state.stopped)

    def withhold(self, context: Context, state: BoundsState, pull: Pull) -> BoundsState:
        table = state.selected.table
        selected = state.selected._replace(table=table.without(pull.tag))
        return state._replace(selected=selected, waited=_waited(state, table[pull.tag]))

    def _bounds(self, context: Context, arm: Scored) -> tuple[Array, Array]:
        """Any of the n arms' lower bounds may matter, but only the upper bounds of the best k."""
        samples, items = arm.seen.samples(context), context.items
        level = -jnp.log(context.params["delta"])
        below = level + math.log(context.n / (1 - _UPPER_SHARE))
        above = level + math.log(self.k / _UPPER_SHARE)
        if self.uses_variance:
            return arm.bets.lower(samples, below, items), arm.bets.upper(samples, above, items)
        return (
            population.lower(samples, below, items, context.bounded, layout_of(context).once),
            population.upper(samples, above, items, context.bounded, layout_of(context).once),
        )


def _waited(state: BoundsState, pulled: Entrant) -> Array:
    return jnp.where(pulled.place == UNSELECTED, state.waited + 1, 0)


def certify(k: int, epsilon: float, *, delta: float = 0.05, minimize: bool = False) -> Algorithm:
    """Stop once each of k arms is proven to be within ε of the k-th best mean, or above it.

    It selects the k arms with the highest lower bounds. It pulls the weakest of them or the rival
    with the highest upper bound, until that rival cannot be more than ε better. The bounds narrow
    to a point as an arm's items run out, and sooner if its scores lie close together.

    Args:
        k: How many arms to select, from 1 to n - 1. Each k compiles a program of its own.
        epsilon: With 0 it seeks the very best k. If the k-th best ties with the next, it then stops
            only where their items run out.
        delta: The error probability.
        minimize: Seek the lowest means instead.

    >>> certify(5, 0.02)
    top_k.certify(epsilon=0.02, delta=0.05, k=5)
    """
    k, epsilon = _checks.integer("k", k), _checks.not_negative("epsilon", epsilon)
    delta = _checks.probability("delta", delta)
    good = f"among the best {k:,}"
    claim = Claim(
        Promise.GOOD_SELECTION,
        delta,
        f"With probability at least {chance(delta)}, if it stops, each arm that it has selected is "
        f"{f'{good} or within {epsilon:g} of the last of them' if epsilon else good}. Nothing is "
        "proven about their order.",
    )
    graded = _CertifiedTop(k, uses_variance=True)
    traits = Traits(claim=claim, item_claim=claim, for_graded_rewards=graded)
    params = {"epsilon": epsilon, "delta": delta}
    return declared("certify", _CertifiedTop(k), traits, params, {"k": k}, minimize)
