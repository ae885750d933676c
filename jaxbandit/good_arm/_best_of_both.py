"""Algorithm 3: recommend at all times, and stop with a certificate."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbandit._core import threefry
from jaxbandit._core.arrays import either
from jaxbandit._core.capabilities import (
    BracketAccess,
    Capabilities,
    Sizing,
    Tags,
    Work,
)
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.steps import Steps
from jaxbandit._goals import GOOD_ARM
from jaxbandit.good_arm import _bracketed, _lucb
from jaxbandit.good_arm._lucb import final_or_current
from jaxbandit.protocol import NO_ARM, Context, Pull, Recommendation


class BestOfBothState(NamedTuple):
    search: _bracketed.SearchState
    lucb: _lucb.LucbState
    lucb_turn: Array  # [] bool
    final: Recommendation  # of no meaning until its `stopped` is true


@dataclasses.dataclass(frozen=True)
class BestOfBoth(Steps):
    """Algorithm 1 and LUCB(ε) take turns, each with a state of its own.

    A pull's tag is twice the tag of the half that asked for it, plus one if that was LUCB. It
    cannot `withhold`: the halves keep their own slots, so neither could mask the other's pull.
    """

    search: _bracketed.BracketedSearch
    lucb: _lucb.StoppingLucb

    goal = GOOD_ARM

    @property
    def capabilities(self) -> Capabilities:
        brackets, rescores = self.search.brackets, self.lucb.capabilities.refresh is not None
        return Capabilities(
            refresh=Work(self.is_stale, self.refresh) if rescores else None,
            tags=Tags(self.arm_of),
            sizing=Sizing(brackets.horizon, lambda n, horizon: brackets.slots(n, horizon) + n),
            brackets=BracketAccess(
                plan=brackets.plan,
                schedule=lambda state: state.search.schedule,
                members=lambda context, state: state.search.arms.members(),
                bracket_of=lambda state, pull: jnp.where(
                    pull.tag % 2 == 1, -1, state.search.schedule.bracket
                ),
            ),
        )

    def select(self, context: Context, state: BestOfBothState) -> Pull:
        """Algorithm 1 and LUCB(ε) take turns."""
        search_pull = self.search.select(context, state.search)
        lucb_pull = self.lucb.select(context, state.lucb)
        arm = jnp.where(state.lucb_turn, lucb_pull.arm, search_pull.arm)
        tag = jnp.where(state.lucb_turn, 2 * lucb_pull.tag + 1, 2 * search_pull.tag)
        return Pull(jnp.where(state.final.stopped, NO_ARM, arm), tag)

    def arm_of(self, state: BestOfBothState, tag: Array) -> Array:
        of_lucb, of_search = (x.arms.arm_in(tag // 2) for x in (state.lucb.search, state.search))
        return jnp.where(tag % 2 == 1, of_lucb, of_search)

    def absorb(
        self, context: Context, state: BestOfBothState, pull: Pull, reward: Array
    ) -> BestOfBothState:
        when, for_lucb = layout_of(context).when, pull.tag % 2 == 1
        search, lucb = state.search, state.lucb
        if self.search.indexed:  # samples are shared
            search = _share_sample(self.search, context, search, pull, reward, for_lucb)
            told = _share_sample(self.lucb.search, context, lucb.search, pull, reward, ~for_lucb)
            lucb = lucb._replace(search=told)
        search_pull, lucb_pull = (
            Pull(pull.arm, jnp.where(own, pull.tag // 2, 0)) for own in (~for_lucb, for_lucb)
        )
        search = when(
            ~for_lucb, lambda x: self.search.absorb(context, x, search_pull, reward), search
        )
        lucb = when(for_lucb, lambda x: self.lucb.absorb(context, x, lucb_pull, reward), lucb)

        # Once LUCB stops, the output is whichever of the two arms has the higher lower bound.
        anytime, certified = self.search.report(context, search), lucb.certificate
        choice = either(anytime.lower_bound >= certified.lower_bound, anytime, certified)
        return BestOfBothState(
            search,
            lucb,
            ~for_lucb,
            final_or_current(state.final, choice._replace(stopped=certified.stopped)),
        )

    def report(self, context: Context, state: BestOfBothState) -> Recommendation:
        """Recommend Algorithm 1's arm until LUCB stops."""
        return final_or_current(state.final, self.search.report(context, state.search))

    def init(self, context: Context, key: Array) -> BestOfBothState:
        search_key, lucb_key = threefry.to_jax(
            threefry.split(threefry.from_jax(key), np.arange(2), 2)
        )
        lucb = self.lucb.init(context, lucb_key)
        return BestOfBothState(
            self.search.init(context, search_key), lucb, jnp.bool_(False), lucb.certificate
        )

    def is_stale(self, context: Context, state: BestOfBothState) -> Array:
        return self.lucb.is_stale(context, state.lucb)

    def refresh(self, context: Context, state: BestOfBothState) -> BestOfBothState:
        return state._replace(lucb=self.lucb.refresh(context, state.lucb))


def _share_sample(
    search: _bracketed.BracketedSearch,
    context: Context,
    state: _bracketed.SearchState,
    pull: Pull,
    reward: Array,
    wanted: Array,
) -> _bracketed.SearchState:
    """If `wanted`, add a reward that the other half asked for, wherever the arm lies."""
    place = state.arms.find(jnp.maximum(pull.arm, 0))

    def learn(state: _bracketed.SearchState) -> _bracketed.SearchState:
        return search.learn(context, state, place, state.arms[place.slot].add(reward))

    return layout_of(context).when(wanted & (place.slot >= 0).any(), learn, state)
