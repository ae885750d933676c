"""Optimism under a prior that is learnt from the pulls themselves."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbandit import confidence
from jaxbandit._core.arrays import either
from jaxbandit._core.capabilities import (
    SLOT_TAGS,
    Capabilities,
    Plates,
    Sizing,
    Work,
)
from jaxbandit._core.plates import Demand
from jaxbandit._core.steps import ALWAYS_ALLOCATED_ARMS, FOREVER, Steps, rounded
from jaxbandit._core.table import NO_SLOT, Table
from jaxbandit._core.tally import Tally
from jaxbandit._goals import GOOD_ARM
from jaxbandit._traits import Traits
from jaxbandit.good_arm import _prior
from jaxbandit.good_arm._settings import bound_claim, checked_params, declared
from jaxbandit.protocol import NO_ARM, Algorithm, Context, Pull, Recommendation

_LEADER_PERIOD = 8  # the leader is pulled at least once in this many pulls
_CHUNK = 1.5  # an arm on a plate gets at least this many prior strengths / (rounds left)² wells,
_LEAST_ARMS = 16  # unless that would leave room for fewer arms than this


class BayesState(NamedTuple):
    arms: Table  # of tallies; unpulled arms tie, so slots are in the order of first pulls
    prior: _prior.ConjugatePrior
    evidence: _prior.ForecastErrors
    level: Array  # [] of the posterior quantiles
    fits: Array  # [] fits of the prior so far: one at each pull that is a power of two
    last: Array  # [] the slot just pulled, or NO_SLOT after a fit


@dataclasses.dataclass(frozen=True)
class _EmpiricalBayes(Steps):
    bound: confidence.Bound

    goal = GOOD_ARM

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            refresh=Work(self.is_stale, self.refresh),
            plates=Plates(self.withhold, self.demand),
            tags=SLOT_TAGS,
            sizing=Sizing(_horizon, lambda n, horizon: n),
        )

    def select(self, context: Context, state: BayesState) -> Pull:
        """Pull the arm with the highest posterior quantile, its "index".

        The leader by posterior mean is pulled every so often in any case, but never twice running.
        """
        leader = state.arms.best("mean")
        led = state.last == leader.slot
        challenger = state.arms.best("index", without=jnp.where(led, leader.slot, NO_SLOT))
        due = (state.last != NO_SLOT) & (context.pulls % _LEADER_PERIOD == 0)
        follows = jnp.where(led, context.n == 1, due)
        return state.arms.pull(either(follows, leader, challenger))

    def absorb(self, context: Context, state: BayesState, pull: Pull, reward: Array) -> BayesState:
        before = state.arms[pull.tag]
        count = _weighted_count(context, state, before)
        weight = _prior.precision(context, state.prior, before.arm)
        evidence = _prior.score_forecasts(
            context, state.evidence, state.prior, count, before.mean, reward, weight
        )
        seen = before.add(reward)
        arms = state.arms.set(pull.tag, seen, **_scores(context, state, seen))
        return state._replace(arms=arms, evidence=evidence, last=pull.tag)

    def is_stale(self, context: Context, state: BayesState) -> Array:
        return state.fits < 32 - lax.clz(context.pulls)

    def refresh(self, context: Context, state: BayesState) -> BayesState:
        """Fit the prior again, raise the level and score every arm afresh."""
        leader = state.arms[state.arms.best("mean").slot]
        count = _weighted_count(context, state, leader)
        prior, evidence, level = _prior.refit(
            context, state.prior, state.evidence, count, leader.mean
        )
        state = BayesState(state.arms, prior, evidence, level, state.fits + 1, jnp.int32(NO_SLOT))

        seen = state.arms.all()
        scores = _scores(context, state, seen)
        # Vector lanes round differently, and unpulled arms must tie exactly.
        fresh = _scores(context, state, Tally(leader.arm))["index"]
        scores["index"] = jnp.where(seen.pulled, scores["index"], fresh)
        return state._replace(arms=state.arms.rescored(**scores))

    def report(self, context: Context, state: BayesState) -> Recommendation:
        slot = state.arms.best("mean").slot
        seen, place = state.arms[slot], slot.astype(jnp.float32) + 1
        share = (1 / (place * (place + 1)) + 1 / context.n) / 2  # of δ; the shares sum to under 1
        level = -jnp.log(context.params["delta"]) - jnp.log(share)
        lower = jnp.where(seen.pulled, self.bound.lower(seen.samples(context), level), -jnp.inf)
        mean = jnp.where(
            seen.pulled, jnp.maximum(_scores(context, state, seen)["mean"], lower), jnp.nan
        )
        return Recommendation(state.arms.arm_in(slot), mean, lower, jnp.bool_(False))

    def init(self, context: Context, key: Array) -> BayesState:
        size = min(context.n, context.horizon)
        arms = Table.shuffled(context, key, size, Tally, index=0, mean=-jnp.inf)
        return BayesState(
            arms, *_prior.start(context), jnp.float32(1), jnp.int32(0), jnp.int32(NO_SLOT)
        )

    def withhold(self, context: Context, state: BayesState, pull: Pull) -> BayesState:
        return state._replace(arms=state.arms.without(pull.tag), last=jnp.int32(NO_SLOT))

    def demand(self, context: Context, state: BayesState, size: Array, rounds: Array) -> Demand:
        """An arm asks for the pulls that would bring its index down to the level, if its mean held.

        The fewer rounds are left, the more it gets at once, and the last starts no fresh arm.
        """
        seen, prior, room = state.arms.all(), state.prior, size.astype(jnp.float32)
        count = _weighted_count(context, state, seen)
        weight = _prior.precision(context, prior, seen.arm)
        mean = _prior.posterior_mean(prior, count, seen.mean)
        most = jnp.ceil(room / min(context.n, 2))
        least = jnp.ceil(
            jnp.minimum(_CHUNK * prior.strength / (weight * rounds**2), room / _LEAST_ARMS)
        )
        too_late = (rounds <= 1) & ~seen.pulled & (context.pulls > 0)

        def wells(level: Array) -> Array:
            divergence = jnp.maximum(_prior.divergence_to(context, prior, mean, level), 1e-12)
            needed = (state.level / divergence - count - prior.strength) / weight
            return jnp.where(needed > 0, jnp.minimum(jnp.maximum(jnp.ceil(needed), least), most), 0)

        reach = mean.max() + 2 * prior.sigma * jnp.sqrt(state.level / prior.strength)
        return Demand(
            jnp.where(too_late, NO_ARM, seen.arm),
            wells,
            mean.min(),
            jnp.minimum(reach, context.high),
        )


def _horizon(n: int, pulls: int, params: Mapping[str, float]) -> int:
    """A short run among very many arms has slots only for as many as it can pull."""
    return FOREVER if n <= max(ALWAYS_ALLOCATED_ARMS, rounded(pulls)) else rounded(pulls)


def _weighted_count(context: Context, state: BayesState, seen: Tally) -> Array:
    """An arm's pulls, each counted by its precision relative to the noisiest arm."""
    return _prior.precision(context, state.prior, seen.arm) * seen.count.astype(jnp.float32)


def _scores(context: Context, state: BayesState, seen: Tally) -> dict[str, Array]:
    count = _weighted_count(context, state, seen)
    index = _prior.upper_quantile(context, state.prior, count, seen.mean, state.level)
    mean = _prior.posterior_mean(state.prior, count, seen.mean)
    return {"index": index, "mean": jnp.where(seen.pulled, mean, -jnp.inf)}


def empirical_bayes(
    *,
    delta: float = 0.05,
    bound: str | None = None,
    exploration: float = 1.0,
    minimize: bool = False,
) -> Algorithm:
    """Learn how the arms' means are spread, and pull the arm that could plausibly be best.

    The learnt prior puts fresh arms and pulled ones on one scale. The arm with the highest
    posterior quantile is pulled, and the one with the best posterior mean is recommended. It is
    told neither the prior nor the horizon.

    Args:
        delta: The error probability of the reported lower bound. It does not affect the pulls.
        bound: A name in `confidence.BOUNDS`, for that lower bound.
        exploration: Multiplies the number of posterior standard deviations in the quantile.
        minimize: Seek the lowest mean instead. Lower bounds then become upper bounds.

    >>> empirical_bayes(exploration=1.5).settings["exploration"]
    1.5
    """
    params = checked_params(delta, exploration)
    bound = confidence.resolve(bound, params["delta"])
    steps = _EmpiricalBayes(confidence.BOUNDS[bound])
    traits = Traits(claim=bound_claim(params["delta"], minimize))
    return declared("empirical_bayes", steps, traits, params, {"bound": bound}, minimize=minimize)
