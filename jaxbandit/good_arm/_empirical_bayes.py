"""Optimism under a prior that is learnt from the pulls themselves."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbandit import confidence
from jaxbandit._core import tally, tournament
from jaxbandit._core.rows import take
from jaxbandit._core.scores import samples_of
from jaxbandit._core.shuffle import shuffled
from jaxbandit.good_arm import _prior
from jaxbandit.good_arm._search import as_algorithm, checked_params, only_the_bound
from jaxbandit.protocol import NO_ARM, Algorithm, Context, Pull, Recommendation, repeat_while

INDEX, MEAN = 0, 1  # channels of the tournament
_LEVEL_PER_LOG_PULL = 0.75
_LEADER_PERIOD = 8
_HEADROOM = 1.5  # a fresh arm's index reaches the leader's mean at the level over this


class State(NamedTuple):
    arms: Array  # [slots] in random order; unpulled arms tie, so it is the order of first pulls
    tallies: Array  # [slots, 3]
    tree: tournament.Tree
    prior: _prior.Prior
    evidence: _prior.Evidence
    level: Array  # [] of the indices
    fits: Array  # [] so far: one at each pull that is a power of two
    leader: Array  # [] the slot of the pulled arm with the best posterior mean
    slot: Array  # [] to pull next, or -1


@dataclasses.dataclass(frozen=True)
class _EmpiricalBayes:
    bound: confidence.Bound

    def init(self, context: Context, key: Array) -> State:
        slots = min(context.n, context.horizon)
        zero = jnp.int32(0)
        return State(
            shuffled(key, context.n, jnp.arange(slots)),
            tally.empty(slots),
            tournament.build(jnp.tile(jnp.float32([0, -jnp.inf]), (slots, 1)), context.fan_out),
            *_prior.start(context),
            level=jnp.float32(1),
            fits=zero,
            leader=zero,
            slot=zero,
        )

    def select(self, context: Context, state: State) -> Pull:
        slot = jnp.maximum(state.slot, 0)
        return Pull(jnp.where(state.slot < 0, NO_ARM, take(state.arms, slot)), slot)

    def observe(self, context: Context, state: State, pull: Pull, reward: Array) -> State:
        tallies = tally.add(state.tallies, pull.tag, reward)
        seen = tally.read(tallies, pull.tag)
        earlier = (seen.count - 1).astype(jnp.float32)  # reading the old table would copy it
        earlier_mean = seen.mean + (seen.mean - reward) / jnp.maximum(earlier, 1)
        weight = _prior.precision(context, state.prior, pull.arm)
        evidence = _prior.weigh(
            state.evidence, state.prior, weight * earlier, earlier_mean, reward, weight
        )

        scores = _scores(context, state, pull.arm, seen)
        tree = tournament.update(state.tree, pull.tag, scores)
        best, others = tournament.winner(tree), tournament.rival(tree, pull.tag)
        leader = best.slot[MEAN]
        challenged = (pull.tag == leader) & (others.score[INDEX] > -jnp.inf)
        slot = jnp.where((context.pulls + 1) % _LEADER_PERIOD == 0, leader, best.slot[INDEX])
        slot = jnp.where(challenged, others.slot[INDEX], slot)
        state = state._replace(
            tallies=tallies, tree=tree, evidence=evidence, leader=leader, slot=slot
        )

        due = 32 - lax.clz(context.pulls + 1)  # the same in every trial of a batch
        return repeat_while(
            lambda state: state.fits < due,
            lambda state: _refit(context, state)._replace(fits=due),
            state,
        )

    def withhold(self, context: Context, state: State, pull: Pull) -> State:
        tree = tournament.update(state.tree, pull.tag, jnp.full(2, -jnp.inf))
        best = tournament.winner(tree)
        slot = jnp.where(best.score[INDEX] > -jnp.inf, best.slot[INDEX], -1)
        return state._replace(tree=tree, slot=slot)

    def report(self, context: Context, state: State) -> Recommendation:
        arm, seen = take(state.arms, state.leader), tally.read(state.tallies, state.leader)
        place = state.leader.astype(jnp.float32) + 1
        share = (1 / (place * (place + 1)) + 1 / context.n) / 2  # of δ; the shares sum to under 1
        samples = samples_of(context, arm, seen)
        lower = self.bound.lower(samples, -jnp.log(context.params["delta"]) - jnp.log(share))
        count = _weighted_count(context, state, arm, seen)
        mean = jnp.maximum(_prior.posterior_mean(state.prior, count, seen.mean), lower)
        pulled = seen.count > 0
        mean, lower = jnp.where(pulled, mean, jnp.nan), jnp.where(pulled, lower, -jnp.inf)
        return Recommendation(arm, mean, lower, jnp.bool_(False))


def _weighted_count(context: Context, state: State, arm: Array, seen: tally.Tally) -> Array:
    return _prior.precision(context, state.prior, arm) * seen.count.astype(jnp.float32)


def _scores(context: Context, state: State, arm: Array, seen: tally.Tally) -> Array:
    """[..., 2] the channels of arms."""
    count = _weighted_count(context, state, arm, seen)
    index = _prior.optimism(context, state.prior, count, seen.mean, state.level)
    mean = _prior.posterior_mean(state.prior, count, seen.mean)
    return jnp.stack([index, jnp.where(seen.count > 0, mean, -jnp.inf)], axis=-1)


def _refit(context: Context, state: State) -> State:
    """Fit the prior again, raise the level and score every slot afresh. It costs O(slots)."""
    prior, evidence = _prior.refit(context, state.prior, state.evidence)
    growth = _LEVEL_PER_LOG_PULL * jnp.log(context.pulls.astype(jnp.float32) + 3)
    level = context.params["exploration"] ** 2 * growth
    leader = tally.read(state.tallies, state.leader)
    count = _weighted_count(context, state, take(state.arms, state.leader), leader)
    best = _prior.posterior_mean(prior, count, leader.mean)
    prior = _prior.covering(context, prior, best, growth / _HEADROOM)
    state = state._replace(prior=prior, evidence=evidence, level=level)
    seen = tally.unpack(state.tallies)
    scores = _scores(context, state, state.arms, seen)
    # Vector lanes round differently, and unpulled arms must tie exactly.
    fresh = _scores(context, state, state.arms[0], tally.Tally(jnp.int32(0), prior.center))
    tree = tournament.build(jnp.where(seen.count[:, None] > 0, scores, fresh), context.fan_out)
    best = tournament.winner(tree).slot
    return state._replace(tree=tree, leader=best[MEAN], slot=best[INDEX])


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

    >>> empirical_bayes(exploration=1.5).settings["exploration"]
    1.5
    """
    params = checked_params(delta, exploration)
    bound = confidence.resolve(bound, params["delta"])
    return as_algorithm(
        "empirical_bayes",
        _EmpiricalBayes(confidence.BOUNDS[bound]),
        minimize,
        params=params,
        options={"bound": bound},
        guarantee=only_the_bound(params["delta"]),
    )
