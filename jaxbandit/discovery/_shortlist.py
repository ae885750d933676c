"""Algorithm 2 for FWER-FWPD.

Benjamini-Hochberg puts an arm on a shortlist (the paper's S), and a second test accepts it. A round
is a pull outside the shortlist and then one on it.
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
from jaxbandit.discovery._screen import WAITING, Candidate, Screen, State
from jaxbandit.protocol import Context, Pull

_LISTED = np.int32(-1)  # a candidate's status


class Shortlist(NamedTuple):
    sizes: Array  # [R] |S ∩ A_r|
    scored_for: Array  # [R] those sizes, rounded up, at which the upper bounds were taken
    testing: Array  # [] bool, whether the last pull's tests are still under way
    second_pull: Array  # [] bool, whether its round goes on to J_t


@dataclasses.dataclass(frozen=True)
class ShortlistScreen(Screen):
    def select(self, context: Context, state: State) -> Pull:
        """I_t from outside the shortlist, and then J_t from the same bracket's shortlist."""
        again = _turns.Turn(state.test.bracket, jnp.bool_(False), jnp.bool_(True))
        turn = either(state.shortlist.second_pull, again, self._turn(context, state))
        outside = state.arms.best("priority", within=turn.bracket)
        inside = state.arms.best("listed_priority", within=turn.bracket)
        turn = turn._replace(confirming=turn.confirming | (outside.score == -jnp.inf))
        return self._request(state, turn, jnp.where(turn.confirming, inside.slot, outside.slot))

    def absorb(self, context: Context, state: State, pull: Pull, reward: Array) -> State:
        state = self._learn(context, state, pull, reward)
        return _under_test(state, pull, least_count=2)

    def owes(self, context: Context, state: State) -> Array:
        return state.shortlist.testing

    def settle(self, context: Context, state: State) -> State:
        """Add s(p̂) to the shortlist, then accept what passes at δ_r / χ, and then move on."""
        when, listing = layout_of(context).when, super().owes(context, state)
        state = when(listing, lambda x: Screen.settle(self, context, x), state)
        front = state.arms.best("listed_evidence", within=state.test.bracket)
        accepting = ~listing & (
            rank(-front.score, take(self._chi_scales(context, state), state.test.bracket)) <= 1
        )
        state = when(accepting, lambda x: self._accept(context, x, front.slot), state)
        return when(~listing & ~accepting, _end_of_pull, state)

    def _on_passing(self, context: Context, state: State, slot: Array) -> State:
        holders = state.arms.holders(state.arms.everywhere(state.arms.arm_in(slot), slot))
        state = self._with_status(context, state, slot, _LISTED)
        return state._replace(
            shortlist=state.shortlist._replace(sizes=state.shortlist.sizes + holders)
        )

    def _scores(
        self, context: Context, state: State, arm: Candidate, bracket: Array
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

    def _chi_scales(self, context: Context, state: State) -> Array:
        """[R] χ / δ_r."""
        plan, delta = state.arms.plan, context.params["delta"]
        level, sizes = self.acceptance.level(plan, delta), jnp.asarray(plan.sizes, jnp.float32)
        slack = 4 * (1 + 4 * level) / 3 * jnp.log(5 * jnp.log2(sizes / level) / level)
        chi = sizes - (1 - 2 * level * (1 + 4 * level)) * state.shortlist.sizes + slack
        return chi * squares(plan) / delta

    def _has_arms(self, arms: Table) -> Array:
        return arms.running("evidence") | arms.running("listed_evidence")

    def stale(self, context: Context, state: State) -> Array:
        return _outgrown(state) | super().stale(context, state)

    def refresh(self, context: Context, state: State) -> State:
        """Score all arms afresh when a shortlist passes a power of two."""

        def rescore(state: State) -> State:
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
            lambda x: jnp.asarray(Screen.stale(self, context, x)),
            lambda x: Screen.refresh(self, context, x),
            state,
        )

    def init(self, context: Context, key: Array, **more_scores: float) -> State:
        state = super().init(context, key, listed_priority=-np.inf, listed_evidence=-np.inf)
        empty, no = jnp.zeros(state.arms.plan.count, jnp.int32), jnp.bool_(False)
        return state._replace(shortlist=Shortlist(empty, empty, no, no))

    def withhold(self, context: Context, state: State, pull: Pull) -> State:
        bracket = _turns.unpack(state.arms.plan, pull.tag)[0].bracket
        state = self._without(state._replace(test=state.test._replace(bracket=bracket)), pull)
        return _end_of_pull(_under_test(state, pull, least_count=1))


def _under_test(state: State, pull: Pull, least_count: int) -> State:
    """An arm's first pull, like one of the shortlist, ends its round."""
    turn, slot = _turns.unpack(state.arms.plan, pull.tag)
    goes_on = ~turn.confirming & (state.arms[slot].seen.count >= least_count)
    return state._replace(
        shortlist=state.shortlist._replace(testing=jnp.bool_(True), second_pull=goes_on)
    )


def _end_of_pull(state: State) -> State:
    eligible = state.arms.best("listed_priority", within=state.test.bracket).score > -jnp.inf
    goes_on = state.shortlist.second_pull & eligible
    return state._replace(
        schedule=either(goes_on, state.schedule, state.schedule.next_round(state.arms.plan)),
        shortlist=state.shortlist._replace(testing=jnp.bool_(False), second_pull=goes_on),
    )


def _rounded_up(state: State) -> Array:
    """[R] the least power of two that is at least each shortlist's size, or 0 for 0."""
    sizes = state.shortlist.sizes
    return jnp.where(sizes > 0, 1 << (32 - lax.clz(jnp.maximum(sizes, 1) - 1)), 0)


def _outgrown(state: State) -> Array:
    return (state.shortlist.scored_for != _rounded_up(state)).any()
