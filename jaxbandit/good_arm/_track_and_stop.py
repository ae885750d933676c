"""Track-and-Stop with D-tracking (Garivier and Kaufmann, 2016).

docs/reference/good-arms.md has the rule and the proofs of its thresholds.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbandit import _checks, _shares
from jaxbandit._claims import Claim, Promise
from jaxbandit._core.arrays import either
from jaxbandit._core.capabilities import SLOT_TAGS, Capabilities
from jaxbandit._core.layouts.dense import trials_last
from jaxbandit._core.steps import Steps
from jaxbandit._core.table import Table
from jaxbandit._core.tally import Tally
from jaxbandit._goals import GOOD_ARM
from jaxbandit._traits import Traits
from jaxbandit.good_arm._settings import declared
from jaxbandit.protocol import NO_ARM, Algorithm, Context, Pull, Recommendation

_NEWTON_STEPS = 3  # unrolled, since an accelerator's step may hold no loop
_TIE = 1 / 64  # of a pull. Shortfalls are rounded to it, so that rounding errors break no tie.


class TrackedArm(NamedTuple):
    seen: Tally
    variance: Array  # [...] σ², in units of arm 0's

    @property
    def arm(self) -> Array:
        return self.seen.arm


class TrackingState(NamedTuple):
    arms: Table  # of `TrackedArm`s, in the order of their first pulls
    next_slot: Array  # []
    stopped: Array  # [] bool


@dataclasses.dataclass(frozen=True)
class _TrackAndStop(Steps):
    """Rewards with a known range are treated as Bernoulli, and any others as Gaussian."""

    is_proven: bool

    goal = GOOD_ARM

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(tags=SLOT_TAGS, scores_all_arms=True)

    def init(self, context: Context, key: Array) -> TrackingState:
        def unpulled(arm: Array) -> TrackedArm:
            return TrackedArm(Tally(arm), (context.sigma_of(arm) / _unit(context)) ** 2)

        arms = Table.shuffled(context, key, context.n, unpulled, mean=-jnp.inf)
        return TrackingState(arms, jnp.int32(0), jnp.bool_(False))

    def select(self, context: Context, state: TrackingState) -> Pull:
        arm = state.arms.arm_in(state.next_slot)
        return Pull(jnp.where(state.stopped, NO_ARM, arm), state.next_slot)

    def absorb(
        self, context: Context, state: TrackingState, pull: Pull, reward: Array
    ) -> TrackingState:
        """Add a reward, then pass over all arms to test the leader and choose the next pull."""
        before = state.arms[pull.tag]
        seen = either(state.stopped, before.seen, before.seen.add(reward))
        arms = state.arms.set(pull.tag, before._replace(seen=seen), mean=seen.mean)
        if context.n == 1:
            return TrackingState(arms, state.next_slot, jnp.bool_(True))
        tallies, variance = arms.all()
        count, mean = tallies.count.astype(jnp.float32), tallies.mean
        mean = (mean - context.low if context.bounded else mean) / _unit(context)
        decide = functools.partial(_decide, context.bounded, self.is_proven)
        slot, stops = trials_last(decide)(count, mean, variance, -jnp.log(context.params["delta"]))
        return TrackingState(arms, slot, state.stopped | stops)

    def report(self, context: Context, state: TrackingState) -> Recommendation:
        mean, slot = state.arms.best("mean")
        mean = jnp.where(mean > -jnp.inf, mean, jnp.nan)
        return Recommendation(state.arms.arm_in(slot), mean, jnp.float32(-jnp.inf), state.stopped)


def _unit(context: Context) -> Array:
    return context.high - context.low if context.bounded else context.sigma_of(jnp.int32(0))


def _decide(
    is_bernoulli: bool, is_proven: bool, count: Array, mean: Array, variance: Array, level: Array
) -> tuple[Array, Array]:
    """[trials] the slot to pull next, and whether to stop.

    `count`, `mean` and `variance` are [n, trials], and `level` [trials] is ln(1/δ).
    """
    n, pulls, fewest = len(count), count.sum(0), count.min(0)
    slots = lax.broadcasted_iota(jnp.int32, (n, 1), 0)
    is_leader = slots == lax.argmax(mean, 0, jnp.int32)

    def of_leader(values: Array) -> Array:
        return jnp.where(is_leader, values, 0).sum(0)

    def variances_at(ratio: Array) -> tuple[Array, Array]:
        if is_bernoulli:
            return _shares.bernoulli_variances(of_leader(mean), mean, ratio)
        return of_leader(variance), variance

    gap, samples = of_leader(mean) - mean, jnp.maximum(count, 1)
    leaders, rivals = variances_at(samples / of_leader(samples))
    evidence = gap**2 / (2 * (leaders / of_leader(samples) + rivals / samples))
    if not is_proven:
        threshold = level + jnp.log1p(jnp.log(pulls))
    elif is_bernoulli:
        threshold = level + math.log(2 * (n - 1)) + jnp.log(pulls)
    else:
        threshold = level + math.log(n - 1) + jnp.log1p(pulls / 2)
        threshold *= 1 + 1 / jnp.minimum(samples, of_leader(samples))
    stops = (fewest > 0) & (is_leader | (evidence > threshold)).all(0)

    # 1/gap², in units of the closest rival's. Rivals that tie with the leader leave others none.
    gap = jnp.where(is_leader, jnp.inf, jnp.maximum(gap, 1e-30))
    hardness = (gap.min(0) / gap) ** 2
    ratio = _shares.optimal_ratios(hardness * leaders, hardness * rivals, _NEWTON_STEPS)
    if is_bernoulli:  # The variances were those at the ratios so far. Solve again with better ones.
        leaders, rivals = variances_at(ratio)
        ratio = _shares.optimal_ratios(hardness * leaders, hardness * rivals, _NEWTON_STEPS)
    due = jnp.where(is_leader, 1, ratio) * (pulls / (1 + ratio.sum(0)))
    is_starved = fewest < jnp.maximum(jnp.sqrt(pulls) - n / 2, 1)
    shortfall = jnp.where(is_starved, -count, jnp.floor((due - count) / _TIE + 0.5))
    return lax.argmax(shortfall, 0, jnp.int32), stops


def track_and_stop(
    *, delta: float = 0.05, stopping: str = "proven", minimize: bool = False
) -> Algorithm:
    """Follow the shares that would be optimal if the arms' means were as seen, until one is best.

    It is for Bernoulli arms, and for Gaussian arms with known σ. It pulls an arm with fewer than
    √t - n/2 pulls if there is one, and otherwise the arm furthest behind its share in
    `complexity.t_star`. It stops once the log-likelihood ratio of the leader against every rival
    passes a threshold. It should not be expected to stop if two arms tie for best.

    Each pull scans all arms, so it costs O(n). A live experiment takes one measurement at a time.

    Args:
        delta: The error probability δ.
        stopping: "proven" is ln(2t(n - 1)/δ) after t pulls of Bernoulli arms. For Gaussian arms it
            is (1 + 1/N)·ln((1 + t/2)(n - 1)/δ), where N is the lesser of the two arms' pulls.
            "customary" is ln((1 + ln t)/δ), which published tables use, and which has no proof.
        minimize: Seek the lowest mean instead.

    >>> track_and_stop(delta=0.1, stopping="customary")
    good_arm.track_and_stop(delta=0.1, stopping='customary')
    """
    delta = _checks.probability("delta", delta)
    is_proven = _checks.choice("stopping", stopping, ("proven", "customary")) == "proven"
    error = "that it stops with an arm that is not the best"
    claim = Claim(Promise.GOOD_ARM, delta, f"The probability {error} is at most {delta:.4g}.")
    if not is_proven:
        claim = Claim.nothing(
            "The customary stopping threshold, ln((1 + ln t)/δ), is unproven: the chance "
            f"{error} may exceed {delta:g}."
        )
    return declared(
        "track_and_stop",
        _TrackAndStop(is_proven),
        Traits(claim=claim, is_parametric=True),
        {"delta": delta},
        {"stopping": stopping},
        minimize=minimize,
    )
