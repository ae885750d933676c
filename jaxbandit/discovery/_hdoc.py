"""HDoC (Kano et al. 2019): sample by UCB, and accept or discard by a wider bound."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbandit import _checks
from jaxbandit._claims import Claim, Promise
from jaxbandit._core.capabilities import (
    SLOT_TAGS,
    Capabilities,
    Plates,
    Work,
)
from jaxbandit._core.steps import Steps
from jaxbandit._core.table import Table
from jaxbandit._core.tally import Tally
from jaxbandit._goals import DISCOVERY
from jaxbandit._traits import Traits
from jaxbandit.protocol import Algorithm, Context, Discoveries, Pull

_OPEN, _DISCARDED = np.int32(0), np.int32(-1)


class _HdocArm(NamedTuple):
    seen: Tally
    verdict: Any = _OPEN  # [] or _DISCARDED, or the pull of acceptance

    @property
    def arm(self) -> Array:
        return self.seen.arm


class _HdocState(NamedTuple):
    arms: Table  # of candidates, ranked by the sampling index while they are open
    epoch: Array  # [] int32; the index takes t to be 2**epoch


@dataclasses.dataclass(frozen=True)
class _Hdoc(Steps):
    goal = DISCOVERY

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            refresh=Work(self.is_stale, self.refresh), plates=Plates(self.withhold), tags=SLOT_TAGS
        )

    def select(self, context: Context, state: _HdocState) -> Pull:
        return state.arms.pull(state.arms.best("index"))

    def absorb(self, context: Context, state: _HdocState, pull: Pull, reward: Array) -> _HdocState:
        seen, earlier = state.arms[pull.tag]
        seen = seen.add(reward)
        level = math.log(4 * context.n) - jnp.log(context.params["delta"])
        width = _radius(context, seen, level + 2 * jnp.log(seen.count.astype(jnp.float32)))
        gap = seen.mean - context.params["threshold"]
        verdict = jnp.where(
            gap >= width, context.pulls + 1, jnp.where(gap < -width, _DISCARDED, _OPEN)
        )
        arm = _HdocArm(seen, jnp.where(earlier == _OPEN, verdict, earlier))
        return state._replace(
            arms=state.arms.set(pull.tag, arm, index=_index(context, arm, state.epoch))
        )

    def is_stale(self, context: Context, state: _HdocState) -> Array:
        return context.pulls >> state.epoch > 0

    def refresh(self, context: Context, state: _HdocState) -> _HdocState:
        indices = _index(context, state.arms.all(), state.epoch + 1)
        return _HdocState(state.arms.rescored(index=indices), state.epoch + 1)

    def report(self, context: Context, state: _HdocState) -> Discoveries:
        accepted_at = state.arms.by_arm(context.n, jnp.maximum(state.arms.all().verdict, 0))
        return Discoveries(accepted_at, state.arms.best("index").score == -jnp.inf)

    def init(self, context: Context, key: Array) -> _HdocState:
        arms = Table.shuffled(
            context, key, context.n, lambda arm: _HdocArm(Tally(arm)), index=jnp.inf
        )
        return _HdocState(
            arms, jnp.int32(context.n.bit_length())
        )  # until then, some arm is unpulled

    def withhold(self, context: Context, state: _HdocState, pull: Pull) -> _HdocState:
        return state._replace(arms=state.arms.without(pull.tag))


def _radius(context: Context, seen: Tally, level: Array) -> Array:
    return context.sigma_of(seen.arm) * jnp.sqrt(2 * level / seen.count.astype(jnp.float32))


def _index(context: Context, arm: _HdocArm, epoch: Array) -> Array:
    index = arm.seen.mean + _radius(context, arm.seen, epoch.astype(jnp.float32) * math.log(2))
    return jnp.where(arm.verdict == _OPEN, index, -jnp.inf)


def hdoc(threshold: float, *, delta: float = 0.05, below: bool = False) -> Algorithm:
    """Kano et al.'s HDoC, which stops once it has accepted or discarded every arm.

    It pulls every arm once, then the open one with the largest mean + σ·sqrt(2 ln t / N), where
    the number of the pull t is rounded up to a power of two. An arm is accepted or discarded once
    its mean is σ·sqrt(2 ln(4nN²/δ) / N) above or below the threshold.

    Args:
        threshold: Arms are sought whose means exceed it.
        delta: The error level δ.
        below: Seek means below the threshold instead.
    """
    delta = _checks.probability("delta", delta)
    statement = f"The probability of ever making a false discovery is at most {delta:g}."
    return _Hdoc().algorithm(
        "discovery.hdoc",
        Traits(claim=Claim(Promise.FWER, delta, statement)),
        params={"threshold": _checks.number("threshold", threshold), "delta": delta},
        options={"below": _checks.flag("below", below)},
    )
