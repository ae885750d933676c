"""Algorithm 2 for FWER-FWPD: Benjamini-Hochberg makes a shortlist, which a second test confirms.

    for each round t, in the bracket R_t:
        I_t = the arm outside the shortlist S with     select
              the highest UCB at δ / ξ; pull it
        add s(p̂) to S, as the FDR algorithm accepts    do_pending_step, _on_passing
        J_t = the unaccepted arm of S with the         select, when `second_pull`
              highest UCB at δ_r / ν; pull it
        accept the arms of S that pass at δ_r / χ      do_pending_step, _chi_scales

Both tests run after each pull. ξ and ν grow with the shortlist, whose size is rounded up to a power
of two so that `refresh` seldom has to rescore all arms.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit._core.arrays import either, pick, take
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.table import Table
from jaxbandit.discovery import _turns
from jaxbandit.discovery._acceptance import rank, squares
from jaxbandit.discovery._screen import WAITING, Screen, ScreenedArm, ScreenState
from jaxbandit.protocol import Context, Pull

_LISTED = np.int32(-1)  # a candidate's status


class Shortlist(NamedTuple):
    sizes: Array  # [R] |S ∩ A_r|
    scored_for: Array  # [R] those sizes, rounded up, at which the upper bounds were taken
    testing: Array  # [] bool, whether the last pull's tests are still under way
    second_pull: Array  # [] bool, whether its round goes on to J_t


@dataclasses.dataclass(frozen=True)
class ShortlistScreen(Screen):
    def select(self, context: Context, state: ScreenState) -> Pull:
        """The arm I_t from outside the shortlist, or J_t from the same bracket's shortlist."""
        again = _turns.Turn(state.test.bracket, jnp.bool_(False), jnp.bool_(True))
        turn = either(state.shortlist.second_pull, again, self._turn(context, state))
        outside = state.arms.best("priority", within=turn.bracket)
        inside = state.arms.best("listed_priority", within=turn.bracket)
        turn = turn._replace(confirming=turn.confirming | (outside.score == -jnp.inf))
        return self._request(state, turn, jnp.where(turn.confirming, inside.slot, outside.slot))

    def absorb(
        self, context: Context, state: ScreenState, pull: Pull, reward: Array
    ) -> ScreenState:
        state = self._learn(context, state, pull, reward)
        return _under_test(state, pull, least_count=2)

    def has_pending_work(self, context: Context, state: ScreenState) -> Array:
        return state.shortlist.testing

    def do_pending_step(self, context: Context, state: ScreenState) -> ScreenState:
        """Shortlist one arm if any is due; or else accept one; or else end the pull's tests."""
        when, listing = layout_of(context).when, super().has_pending_work(context, state)
        state = when(listing, lambda x: Screen.do_pending_step(self, context, x), state)
        front = state.arms.best("listed_evidence", within=state.test.bracket)
        accepting = ~listing & (
            rank(-front.score, take(self._chi_scales(context, state), state.test.bracket)) <= 1
        )
        state = when(accepting, lambda x: self._accept(context, x, front.slot), state)
        return when(~listing & ~accepting, _end_of_pull, state)

    def _on_passing(self, context: Context, state: ScreenState, slot: Array) -> ScreenState:
        """Put the arm in a slot on the shortlist."""
        holders = state.arms.holders(state.arms.everywhere(state.arms.arm_in(slot), slot))
        state = self._with_status(context, state, slot, _LISTED)
        return state._replace(
            shortlist=state.shortlist._replace(sizes=state.shortlist.sizes + holders)
        )

    def _scores(
        self, context: Context, state: ScreenState, arm: ScreenedArm, bracket: Array
    ) -> dict[str, Array]:
        """Upper bounds are at δ / ξ outside the shortlist, and at δ_r / ν on it."""
        delta, r2 = context.params["delta"], squares(state.arms.plan)
        own, size = delta / r2, state.shortlist.scored_for.astype(jnp.float32)
        xi = jnp.maximum(2 * size, 5 / (3 * (1 - 4 * own)) * -jnp.log(own) * r2)
        scores = {}
        for prefix, status, scale in (
            ("", WAITING, xi / delta),
            ("listed_", _LISTED, jnp.maximum(size, 1) / own),
        ):
            level, eligible = pick(jnp.log(scale), bracket), arm.status == status
            scores[f"{prefix}priority"] = self.sampling.priority(
                context, self.bound, level, arm.seen, eligible
            )
            scores[f"{prefix}evidence"] = jnp.where(eligible, -arm.pvalue, -jnp.inf)
        return scores

    def _chi_scales(self, context: Context, state: ScreenState) -> Array:
        """[R] χ / δ_r: an arm is accepted once its p-value times this is at most 1."""
        plan, delta = state.arms.plan, context.params["delta"]
        level, sizes = self.acceptance.level(plan, delta), jnp.asarray(plan.sizes, jnp.float32)
        slack = 4 * (1 + 4 * level) / 3 * jnp.log(5 * jnp.log2(sizes / level) / level)
        chi = sizes - (1 - 2 * level * (1 + 4 * level)) * state.shortlist.sizes + slack
        return chi * squares(plan) / delta

    def _has_arms(self, arms: Table) -> Array:
        return arms.brackets_with_arms("evidence") | arms.brackets_with_arms("listed_evidence")

    def is_stale(self, context: Context, state: ScreenState) -> Array:
        return _outgrown(state) | super().is_stale(context, state)

    def refresh(self, context: Context, state: ScreenState) -> ScreenState:
        """Score all arms afresh when a shortlist passes a power of two."""

        def rescore(state: ScreenState) -> ScreenState:
            state = state._replace(
                shortlist=state.shortlist._replace(scored_for=_rounded_up(state))
            )
            brackets = state.arms.plan.bracket_of(
                jnp.arange(state.arms.plan.slots, dtype=jnp.int32)
            )
            scores = self._scores(context, state, state.arms.all(), brackets)
            return state._replace(arms=state.arms.rescored(**scores))

        repeat = layout_of(context).repeat
        state = repeat(_outgrown, rescore, state)
        if state.arms.plan.count == 1:
            return state
        return repeat(
            lambda x: jnp.asarray(Screen.is_stale(self, context, x)),
            lambda x: Screen.refresh(self, context, x),
            state,
        )

    def init(self, context: Context, key: Array, **more_scores: float) -> ScreenState:
        state = super().init(context, key, listed_priority=-np.inf, listed_evidence=-np.inf)
        empty, no = jnp.zeros(state.arms.plan.count, jnp.int32), jnp.bool_(False)
        return state._replace(shortlist=Shortlist(empty, empty, no, no))

    def withhold(self, context: Context, state: ScreenState, pull: Pull) -> ScreenState:
        bracket = _turns.unpack(state.arms.plan, pull.tag)[0].bracket
        state = self._without(state._replace(test=state.test._replace(bracket=bracket)), pull)
        return _end_of_pull(_under_test(state, pull, least_count=1))


def _under_test(state: ScreenState, pull: Pull, least_count: int) -> ScreenState:
    """Begin a pull's tests, and note whether its round goes on to J_t.

    It does unless this was a pull from the shortlist, or the arm has had under `least_count` pulls.
    """
    turn, slot = _turns.unpack(state.arms.plan, pull.tag)
    goes_on = ~turn.confirming & (state.arms[slot].seen.count >= least_count)
    return state._replace(
        shortlist=state.shortlist._replace(testing=jnp.bool_(True), second_pull=goes_on)
    )


def _end_of_pull(state: ScreenState) -> ScreenState:
    """End the tests, and the round too unless J_t is due and the shortlist has an arm for it."""
    eligible = state.arms.best("listed_priority", within=state.test.bracket).score > -jnp.inf
    goes_on = state.shortlist.second_pull & eligible
    return state._replace(
        schedule=either(goes_on, state.schedule, state.schedule.next_round(state.arms.plan)),
        shortlist=state.shortlist._replace(testing=jnp.bool_(False), second_pull=goes_on),
    )


def _rounded_up(state: ScreenState) -> Array:
    """[R] the least power of two that is at least each shortlist's size, or 0 for 0."""
    sizes = state.shortlist.sizes
    return jnp.where(sizes > 0, 1 << (32 - lax.clz(jnp.maximum(sizes, 1) - 1)), 0)


def _outgrown(state: ScreenState) -> Array:
    """Whether a shortlist has passed the size for which the upper bounds were taken."""
    return (state.shortlist.scored_for != _rounded_up(state)).any()
