"""The top-two algorithm EB-TC_ε (Jourdan, Degenne and Kaufmann, 2023)."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbandit import _checks
from jaxbandit._claims import Claim
from jaxbandit._core.arrays import either
from jaxbandit._core.capabilities import (
    SLOT_TAGS,
    Capabilities,
)
from jaxbandit._core.steps import Steps
from jaxbandit._core.table import Table
from jaxbandit._core.tally import Tally
from jaxbandit._goals import GOOD_ARM
from jaxbandit._traits import Traits
from jaxbandit.good_arm._settings import declared, good
from jaxbandit.protocol import NO_ARM, Algorithm, Context, Pull, Recommendation


class Contender(NamedTuple):
    seen: Tally
    mean: Any = np.float32(0)  # [...] kept, to spare the scan a division
    variance: Any = np.float32(1)  # [...] of that mean, in units of arm 0's σ²

    @property
    def arm(self) -> Array:
        return self.seen.arm


class TopTwoState(NamedTuple):
    arms: Table  # of contenders, in the order of their first pulls
    challenger: Array  # [] a slot
    share: Array  # [] the chance that the leader has the next pull
    stopped: Array  # [] bool


@dataclasses.dataclass(frozen=True)
class _TopTwo(Steps):
    goal = GOOD_ARM

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(tags=SLOT_TAGS)

    def select(self, context: Context, state: TopTwoState) -> Pull:
        """Each arm once; then the leader or its challenger, as a coin decides."""
        slot = jnp.where(context.coin < state.share, state.arms.best("mean").slot, state.challenger)
        slot = jnp.where(context.pulls < context.n, context.pulls, slot)
        return Pull(jnp.where(state.stopped, NO_ARM, state.arms.arm_in(slot)), slot)

    def absorb(
        self, context: Context, state: TopTwoState, pull: Pull, reward: Array
    ) -> TopTwoState:
        """Add a reward, then scan all arms for the challenger: the one with the least z-score."""
        before, unit = state.arms[pull.tag].seen, context.sigma_of(jnp.int32(0))
        seen = either(state.stopped, before, before.add(reward))
        variance = (context.sigma_of(seen.arm) / unit) ** 2 / seen.count.astype(jnp.float32)
        arms = state.arms.set(pull.tag, Contender(seen, seen.mean, variance), mean=seen.mean)
        leading = arms.best("mean").slot
        leader = arms[leading]

        def z_score(slot: Array, rival: Contender) -> Array:
            lead = (leader.mean - rival.mean + context.params["epsilon"]) / unit
            z = lead / jnp.sqrt(leader.variance + rival.variance)
            return jnp.where(slot == leading, jnp.inf, z)

        challenger = arms.records.argmin(z_score)
        rival, pulls = arms[challenger], context.pulls + 1
        level = jnp.log1p(jnp.log(pulls.astype(jnp.float32))) - jnp.log(context.params["delta"])
        stops = (pulls >= context.n) & (z_score(challenger, rival) > jnp.sqrt(2 * level))
        share = leader.variance / (leader.variance + rival.variance)
        return TopTwoState(arms, challenger, share, state.stopped | stops)

    def report(self, context: Context, state: TopTwoState) -> Recommendation:
        mean, slot = state.arms.best("mean")
        mean = jnp.where(mean > -jnp.inf, mean, jnp.nan)
        return Recommendation(state.arms.arm_in(slot), mean, jnp.float32(-jnp.inf), state.stopped)

    def init(self, context: Context, key: Array) -> TopTwoState:
        arms = Table.shuffled(context, key, context.n, lambda x: Contender(Tally(x)), mean=-jnp.inf)
        return TopTwoState(arms, jnp.int32(0), jnp.float32(0), jnp.bool_(False))


def top_two(epsilon: float, *, delta: float = 0.05, minimize: bool = False) -> Algorithm:
    """Pull the arm with the best mean or its closest challenger, until no rival is close.

    The challenger C of the leader B has the least Z = (m_B - m_C + ε) / sqrt(σ_B²/N_B + σ_C²/N_C).
    A coin gives the leader its share of that variance: N_C / (N_B + N_C) of the pulls, if the arms
    have one σ. It stops after t pulls once that Z exceeds sqrt(2 ln((1 + ln t) / δ)).

    Each pull scans all arms, so it costs O(n). A live experiment takes one measurement at a time.

    Args:
        epsilon: An arm is good if it is within this of the best. With 0 it seeks the very best
            arm, and should not be expected to stop if two arms tie for that.
        delta: The error probability that the stopping threshold aims at, without proof.
        minimize: Seek the lowest mean instead.

    >>> top_two(0.1, delta=0.01)
    good_arm.top_two(epsilon=0.1, delta=0.01)
    """
    params = {
        "epsilon": _checks.not_negative("epsilon", epsilon),
        "delta": _checks.probability("delta", delta),
    }
    claim = Claim.nothing(
        "Its usual stopping threshold, ln((1 + ln t)/δ), is unproven: the chance that it stops "
        f"with an arm that is not {good(params['epsilon'])} may exceed {params['delta']:g}."
    )
    return declared("top_two", _TopTwo(), Traits(claim=claim), params, {}, minimize=minimize)
