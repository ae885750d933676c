"""LUCB(ε): one bracket, with the rule that stops it."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbandit import confidence
from jaxbandit._core.arrays import either
from jaxbandit._core.brackets import Brackets
from jaxbandit._core.steps import Steps
from jaxbandit.good_arm import _search
from jaxbandit.good_arm._sampling import Lucb
from jaxbandit.protocol import NO_ARM, Context, Pull, Recommendation


def _hoeffding(samples: confidence.Samples, level: Array) -> Array:
    return samples.sigma * jnp.sqrt(2 * level / samples.count.astype(jnp.float32))


# Not an anytime bound: its level pays for a union over all counts and rounds.
_BETA = confidence.BOUNDS["lil"]._replace(
    upper=lambda samples, level: samples.mean + _hoeffding(samples, level),
    lower=lambda samples, level: samples.mean - _hoeffding(samples, level),
)


class State(NamedTuple):
    search: _search.State
    epoch: Array  # [] β is held at its value in round 2**epoch
    certificate: Recommendation  # of no meaning until its `stopped` is true


@dataclasses.dataclass(frozen=True)
class StoppingLucb(Steps):
    search: _search.Search

    @classmethod
    def of(
        cls, bound: str | None, recommend_by: str = "mean", shared: bool = False
    ) -> StoppingLucb:
        """With its own β, or with a named anytime bound."""
        chosen = _BETA if bound is None else confidence.BOUNDS[bound]
        return cls(_search.Search(Brackets(), Lucb(), chosen, recommend_by, shared))

    def select(self, context: Context, state: State) -> Pull:
        arm, tag = self.search.select(context, state.search)
        return Pull(jnp.where(state.certificate.stopped, NO_ARM, arm), tag)

    def absorb(self, context: Context, state: State, pull: Pull, reward: Array) -> State:
        search = self.search.absorb(context, state.search, pull, reward)
        leader = self.search.assess(context, search, pull.tag)
        gap = search.arms.best("upper", without=pull.tag).score - leader.lower_bound
        stops = ~state.search.challenging & (gap < context.params["epsilon"])
        return State(search, state.epoch, frozen(state.certificate, leader._replace(stopped=stops)))

    def report(self, context: Context, state: State) -> Recommendation:
        return frozen(state.certificate, self.search.report(context, state.search))

    def stale(self, context: Context, state: State) -> Array | bool:
        return self.search.bound is _BETA and state.epoch < _epoch(state)

    def refresh(self, context: Context, state: State) -> State:
        search = self._at_epoch(context, state.search, _epoch(state))
        scores = self.search.scores(context, search, search.arms.all(), jnp.int32(0))
        return State(
            search._replace(arms=search.arms.rescored(**scores)), _epoch(state), state.certificate
        )

    def init(self, context: Context, key: Array) -> State:
        search = self._at_epoch(context, self.search.init(context, key), jnp.int32(0))
        nothing = jnp.int32(NO_ARM), jnp.float32(jnp.nan), jnp.float32(-jnp.inf), jnp.bool_(False)
        return State(search, jnp.int32(0), Recommendation(*nothing))

    def withhold(self, context: Context, state: State, pull: Pull) -> State:
        return state._replace(search=self.search.withhold(context, state.search, pull))

    def _at_epoch(self, context: Context, search: _search.State, epoch: Array) -> _search.State:
        level = math.log(context.n) - jnp.log(context.params["delta"])
        if self.search.bound is _BETA:
            # An arm that is told of Algorithm 1's pulls too has up to three counts a round.
            factor = 1.25 * (3 if self.search.indexed else 1)
            level += math.log(factor) + 4 * math.log(2) * epoch.astype(jnp.float32)
        return search._replace(upper_level=level, lower_levels=level[None])


def _epoch(state: State) -> Array:
    return 32 - lax.clz(state.search.schedule.round - 1)


def frozen(final: Recommendation, current: Recommendation) -> Recommendation:
    """`final` if that has stopped, and otherwise `current`."""
    return either(final.stopped, final, current)
