"""LUCB's (ε, δ) stopping rule."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbandit import confidence
from jaxbandit._core.brackets import ONE_BRACKET
from jaxbandit.good_arm import _search
from jaxbandit.good_arm._search import PRIORITY, Search
from jaxbandit.protocol import NO_ARM, Context, Pull, Recommendation, repeat_while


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
class Certifier:
    search: Search

    @property
    def bound(self) -> confidence.Bound:
        return self.search.bound

    def init(self, context: Context, key: Array) -> State:
        search = self.search.init(context, key, self._level(context, jnp.int32(0)))
        state = State(search, jnp.int32(0), self.search.report(context, search))
        return self._at_epoch(context, state, state.epoch)

    def select(self, context: Context, state: State) -> Pull:
        arm, tag = self.search.select(context, state.search)
        return Pull(jnp.where(state.certificate.stopped, NO_ARM, arm), tag)

    def observe(
        self, context: Context, state: State, pull: Pull, reward: Array, real: Array | bool = True
    ) -> State:
        search, rival = self.search.absorb(context, state.search, pull, reward, real)
        leader = self.search.assess(context, search, pull.tag, search.explore_level)
        gap = rival.score[PRIORITY] - leader.lower_bound
        stops = real & ~state.search.challenging & (gap < context.params["epsilon"])
        certificate = frozen(state.certificate, leader._replace(stopped=stops))
        state = State(search, state.epoch, certificate)
        if self.bound is not _BETA:
            return state

        def due(state: State) -> Array:
            return 32 - lax.clz(state.search.round - 1)

        return repeat_while(
            lambda state: state.epoch < due(state),
            lambda state: self._at_epoch(context, state, due(state)),
            state,
        )

    def withhold(self, context: Context, state: State, pull: Pull) -> State:
        return state._replace(search=self.search.withhold(context, state.search, pull))

    def report(self, context: Context, state: State) -> Recommendation:
        return frozen(state.certificate, self.search.report(context, state.search))

    def _level(self, context: Context, epoch: Array) -> Array:
        level = math.log(context.n) - jnp.log(context.params["delta"])
        if self.bound is _BETA:
            level += math.log(1.25) + 4 * math.log(2) * epoch.astype(jnp.float32)
        return level

    def _at_epoch(self, context: Context, state: State, epoch: Array) -> State:
        level = self._level(context, epoch)
        search = state.search._replace(explore_level=level, lower_levels=level[None])
        return state._replace(search=self.search.rerank(context, search), epoch=epoch)


def certifier(bound: str | None, delta: float, recommend: str = "mean") -> Certifier:
    """LUCB with its own β, or with a named anytime bound."""
    chosen = _BETA if bound is None else confidence.BOUNDS[confidence.resolve(bound, delta)]
    return Certifier(Search(ONE_BRACKET, chosen, "lucb", recommend))


def frozen(final: Recommendation, current: Recommendation) -> Recommendation:
    """`final` if that has stopped, and otherwise `current`."""
    return jax.tree.map(lambda a, b: jnp.where(final.stopped, a, b), final, current)
