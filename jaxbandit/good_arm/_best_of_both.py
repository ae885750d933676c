"""Algorithm 3: recommend at all times, and stop with a certificate."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbandit._core.arrays import either
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.steps import Steps
from jaxbandit.good_arm import _lucb, _search
from jaxbandit.good_arm._lucb import frozen
from jaxbandit.protocol import NO_ARM, Context, Pull, Recommendation


class State(NamedTuple):
    search: _search.State
    lucb: _lucb.State
    lucb_turn: Array  # [] bool
    final: Recommendation  # of no meaning until its `stopped` is true


@dataclasses.dataclass(frozen=True)
class BestOfBoth(Steps):
    """A pull's tag is twice that of the half that asked for it, plus one for LUCB.

    It cannot `withhold`: the halves keep their own slots, so neither could mask the other's pull.
    """

    search: _search.Search
    lucb: _lucb.StoppingLucb

    def select(self, context: Context, state: State) -> Pull:
        """Algorithm 1 and LUCB(ε) take turns."""
        ours, theirs = (
            self.search.select(context, state.search),
            self.lucb.select(context, state.lucb),
        )
        arm = jnp.where(state.lucb_turn, theirs.arm, ours.arm)
        tag = jnp.where(state.lucb_turn, 2 * theirs.tag + 1, 2 * ours.tag)
        return Pull(jnp.where(state.final.stopped, NO_ARM, arm), tag)

    def absorb(self, context: Context, state: State, pull: Pull, reward: Array) -> State:
        when, for_lucb = layout_of(context).when, pull.tag % 2 == 1
        search, lucb = state.search, state.lucb
        if self.search.indexed:  # samples are shared
            search = _overhear(self.search, context, search, pull, reward, for_lucb)
            told = _overhear(self.lucb.search, context, lucb.search, pull, reward, ~for_lucb)
            lucb = lucb._replace(search=told)
        ours, theirs = (
            Pull(pull.arm, jnp.where(own, pull.tag // 2, 0)) for own in (~for_lucb, for_lucb)
        )
        search = when(~for_lucb, lambda x: self.search.absorb(context, x, ours, reward), search)
        lucb = when(for_lucb, lambda x: self.lucb.absorb(context, x, theirs, reward), lucb)

        # Once LUCB stops, the output is whichever of the two arms has the higher lower bound.
        anytime, certified = self.search.report(context, search), lucb.certificate
        choice = either(anytime.lower_bound >= certified.lower_bound, anytime, certified)
        return State(
            search, lucb, ~for_lucb, frozen(state.final, choice._replace(stopped=certified.stopped))
        )

    def report(self, context: Context, state: State) -> Recommendation:
        """O_t until then."""
        return frozen(state.final, self.search.report(context, state.search))

    def init(self, context: Context, key: Array) -> State:
        search_key, lucb_key = jax.random.split(key)
        lucb = self.lucb.init(context, lucb_key)
        return State(
            self.search.init(context, search_key), lucb, jnp.bool_(False), lucb.certificate
        )

    def stale(self, context: Context, state: State) -> Array | bool:
        return self.lucb.stale(context, state.lucb)

    def refresh(self, context: Context, state: State) -> State:
        return state._replace(lucb=self.lucb.refresh(context, state.lucb))

    def horizon(self, n: int, pulls: int) -> int:
        return self.search.horizon(n, pulls)


def _overhear(
    search: _search.Search,
    context: Context,
    state: _search.State,
    pull: Pull,
    reward: Array,
    wanted: Array,
) -> _search.State:
    """If `wanted`, add a reward that the other half asked for, wherever the arm lies."""
    place = state.arms.find(jnp.maximum(pull.arm, 0))

    def learn(state: _search.State) -> _search.State:
        return search.learn(context, state, place, state.arms[place.slot].add(reward))

    return layout_of(context).when(wanted & (place.slot >= 0).any(), learn, state)
