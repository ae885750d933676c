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
from jaxbandit._core.capabilities import (
    Capabilities,
    Plates,
    Tags,
    Work,
)
from jaxbandit._core.steps import Steps
from jaxbandit._goals import GOOD_ARM
from jaxbandit.good_arm import _bracketed
from jaxbandit.good_arm._bracketed import Lucb
from jaxbandit.protocol import NO_ARM, Context, Pull, Recommendation


def _hoeffding(samples: confidence.Samples, level: Array) -> Array:
    return samples.sigma * jnp.sqrt(2 * level / samples.count.astype(jnp.float32))


# Not an anytime bound: its level pays for a union over all counts and rounds.
_BETA = confidence.BOUNDS["lil"]._replace(
    upper=lambda samples, level: samples.mean + _hoeffding(samples, level),
    lower=lambda samples, level: samples.mean - _hoeffding(samples, level),
)


class LucbState(NamedTuple):
    search: _bracketed.SearchState
    epoch: Array  # [] β is held at its value in round 2**epoch
    certificate: Recommendation  # of no meaning until its `stopped` is true


@dataclasses.dataclass(frozen=True)
class StoppingLucb(Steps):
    """LUCB, which stops once no rival's upper bound is ε above the leader's lower bound.

    Its default width β grows with the round t, which would change every arm's bound at every pull.
    So t is rounded up to a power of two, an *epoch*, and all arms are rescored only when that
    changes. Rounding up only widens the bounds.
    """

    search: _bracketed.BracketedSearch

    goal = GOOD_ARM

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            refresh=Work(self.is_stale, self.refresh) if self.search.bound is _BETA else None,
            plates=Plates(self.withhold),
            tags=Tags(lambda state, tag: state.search.arms.arm_in(tag)),
        )

    @classmethod
    def of(
        cls, bound: str | None, recommend_by: str = "mean", shared: bool = False
    ) -> StoppingLucb:
        """With its own β, or with a named anytime bound."""
        chosen = _BETA if bound is None else confidence.BOUNDS[bound]
        return cls(_bracketed.BracketedSearch(Brackets(), Lucb(), chosen, recommend_by, shared))

    def select(self, context: Context, state: LucbState) -> Pull:
        arm, tag = self.search.select(context, state.search)
        return Pull(jnp.where(state.certificate.stopped, NO_ARM, arm), tag)

    def absorb(self, context: Context, state: LucbState, pull: Pull, reward: Array) -> LucbState:
        search = self.search.absorb(context, state.search, pull, reward)
        leader = self.search.assess(context, search, pull.tag)
        gap = search.arms.best("upper", without=pull.tag).score - leader.lower_bound
        stops = ~state.search.challenging & (gap < context.params["epsilon"])
        return LucbState(
            search, state.epoch, final_or_current(state.certificate, leader._replace(stopped=stops))
        )

    def report(self, context: Context, state: LucbState) -> Recommendation:
        return final_or_current(state.certificate, self.search.report(context, state.search))

    def is_stale(self, context: Context, state: LucbState) -> Array:
        return state.epoch < _epoch(state)

    def refresh(self, context: Context, state: LucbState) -> LucbState:
        search = self._at_epoch(context, state.search, _epoch(state))
        scores = self.search.scores(context, search, search.arms.all(), jnp.int32(0))
        return LucbState(
            search._replace(arms=search.arms.rescored(**scores)), _epoch(state), state.certificate
        )

    def init(self, context: Context, key: Array) -> LucbState:
        search = self._at_epoch(context, self.search.init(context, key), jnp.int32(0))
        nothing = jnp.int32(NO_ARM), jnp.float32(jnp.nan), jnp.float32(-jnp.inf), jnp.bool_(False)
        return LucbState(search, jnp.int32(0), Recommendation(*nothing))

    def withhold(self, context: Context, state: LucbState, pull: Pull) -> LucbState:
        return state._replace(search=self.search.withhold(context, state.search, pull))

    def _at_epoch(
        self, context: Context, search: _bracketed.SearchState, epoch: Array
    ) -> _bracketed.SearchState:
        """The state with the bounds' level set to ln(n/δ), plus β's own terms for t = 2**epoch."""
        level = math.log(context.n) - jnp.log(context.params["delta"])
        if self.search.bound is _BETA:
            # An arm that is told of Algorithm 1's pulls too has up to three counts a round.
            factor = 1.25 * (3 if self.search.indexed else 1)
            level += math.log(factor) + 4 * math.log(2) * epoch.astype(jnp.float32)
        return search._replace(upper_level=level, lower_levels=level[None])


def _epoch(state: LucbState) -> Array:
    """The log of the round, rounded up."""
    return 32 - lax.clz(state.search.schedule.round - 1)


def final_or_current(final: Recommendation, current: Recommendation) -> Recommendation:
    """`final` if that has stopped, and otherwise `current`."""
    return either(final.stopped, final, current)
