"""`paired` and `certify`: pull the leader or its most promising challenger.

A model, from `_paired_models`, gives each arm an estimated mean and an optimistic index. `certify`
also keeps anytime bounds, which rest on no model, and stops by them alone.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbandit import _checks
from jaxbandit._claims import Claim, Promise
from jaxbandit._core.arrays import either
from jaxbandit._core.capabilities import (
    SLOT_TAGS,
    Capabilities,
    Plates,
    Work,
)
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.steps import FOREVER, Steps, unless_past_items
from jaxbandit._core.table import Table
from jaxbandit._core.tally import Tally
from jaxbandit._goals import GOOD_ARM
from jaxbandit._text import chance
from jaxbandit._traits import Traits
from jaxbandit.confidence import population
from jaxbandit.confidence.betting import Bets
from jaxbandit.good_arm._paired_models import ItemEffects, LearntPrior, PairedArm
from jaxbandit.good_arm._settings import bound_claim, bound_holds, checked_params, declared, good
from jaxbandit.protocol import NO_ARM, Algorithm, Context, Pull, Recommendation

_UPPER_SHARE = 0.8  # of δ: every rival pays for its upper bound, and one arm for its lower
_LEADER_PERIOD = 12  # `certify` pulls the leader at least once in this many pulls


class Certificate(NamedTuple):
    """The arm that `certify` would stop with: the one with the highest lower bound so far."""

    lower: Array  # [] the highest lower bound that any arm has had
    slot: Array  # [] of that arm


class PairedState(NamedTuple):
    arms: Table  # of `PairedArm`s; unpulled arms tie, so slots are in the order of first pulls
    model: ItemEffects | LearntPrior
    refit_at: Array  # [] the pull after which the model is next fitted
    since_leader: Array  # [] pulls since the leader's last
    complete: Array  # [] how many arms have had every item
    stopped: Array  # [] bool
    certificate: Certificate | None


@dataclasses.dataclass(frozen=True)
class _Paired(Steps):
    certifies: bool
    uses_variance: bool = False  # in its bounds, which needs a range

    goal = GOOD_ARM

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            refresh=Work(self.is_stale, self.refresh), plates=Plates(self.withhold), tags=SLOT_TAGS
        )

    def select(self, context: Context, state: PairedState) -> Pull:
        """Pull the leader, unless it has had more pulls than the rival with the highest index."""
        leading = state.arms.best("mean").slot
        index, challenger = state.arms.best("index", without=leading)
        leader, rival, contested = state.arms[leading], state.arms[challenger], index > -jnp.inf
        due = ~contested | (leader.seen.count <= rival.seen.count)
        if self.certifies:
            due |= state.since_leader >= _LEADER_PERIOD - 1
        leads = due & _has_more(context, leader)
        arm, slot = either(leads, (leader.arm, leading), (rival.arm, challenger))
        offered = (leads | contested) & ~state.stopped
        return Pull(jnp.where(offered, arm, NO_ARM), jnp.where(offered, slot, leading))

    def absorb(
        self, context: Context, state: PairedState, pull: Pull, reward: Array
    ) -> PairedState:
        is_real = unless_past_items(context, (pull.arm != NO_ARM) & ~state.stopped)
        return layout_of(context).when(
            is_real, lambda state: self._absorbed(context, state, pull.tag, reward), state
        )

    def _absorbed(
        self, context: Context, state: PairedState, slot: Array, reward: Array
    ) -> PairedState:
        """Add a reward to the arm, its bounds and the model, and decide whether to stop."""
        before, certificate = state.arms[slot], state.certificate
        reach = 0 if context.item is None else jnp.maximum(before.reach, context.item + 1)
        arm = before._replace(seen=before.seen.add(reward), reach=jnp.int32(reach))
        if self.uses_variance:
            earlier, count = before.seen.samples(context), before.seen.count
            arm = arm._replace(bets=before.bets.add(earlier, count, reward, context.items))
        if certificate is not None:
            arm = arm._replace(upper=jnp.minimum(before.upper, self._upper(context, arm)))
            lower = self._lower(context, arm)
            certificate = either(lower > certificate.lower, Certificate(lower, slot), certificate)
        state = state._replace(
            model=state.model.learn(context, before, reward), certificate=certificate
        )
        arms = state.arms.set(slot, arm, **_scores(context, state, arm))
        since_leader = jnp.where(slot == arms.best("mean").slot, 0, state.since_leader + 1)
        complete = state.complete + (arm.seen.count == context.items)
        stopped = complete == context.n
        if certificate is not None:
            stopped = arms.best("upper", without=certificate.slot).score <= _elimination_level(
                context, state
            )
        return state._replace(
            arms=arms, since_leader=since_leader, complete=complete, stopped=stopped
        )

    def is_stale(self, context: Context, state: PairedState) -> Array:
        return (context.pulls >= state.refit_at) & ~state.stopped

    def refresh(self, context: Context, state: PairedState) -> PairedState:
        pulls_until_refit = jnp.minimum(
            state.model.pulls_until_refit(context.pulls), FOREVER - context.pulls
        )
        state = state._replace(
            model=state.model.refit(context, state.arms), refit_at=context.pulls + pulls_until_refit
        )
        every = state.arms.all()
        scores = _scores(context, state, every)
        # Vector lanes round differently, and unpulled arms must tie exactly.
        fresh = _scores(context, state, self._unpulled(context, every.arm[0]))["index"]
        scores["index"] = jnp.where(every.seen.pulled, scores["index"], fresh)
        return state._replace(arms=state.arms.rescored(**scores))

    def report(self, context: Context, state: PairedState) -> Recommendation:
        slot, certificate = state.arms.best("mean").slot, state.certificate
        if certificate is not None:
            slot = jnp.where(state.stopped, certificate.slot, slot)
        arm = state.arms[slot]
        lower = self._lower(context, arm)
        mean = state.model.overall + state.model.scores(context, arm)[0]
        if certificate is not None:
            lower = jnp.where(slot == certificate.slot, certificate.lower, lower)
        mean = jnp.where(arm.seen.count == context.items, arm.seen.mean, mean)
        mean = jnp.where(arm.seen.pulled, jnp.clip(mean, lower, context.high), jnp.nan)
        lower = jnp.where(arm.seen.pulled, lower, -jnp.inf)
        return Recommendation(state.arms.arm_in(slot), mean, lower, state.stopped)

    def init(self, context: Context, key: Array) -> PairedState:
        zero, certificate = jnp.int32(0), None
        scores: dict[str, Any] = {"index": 0.0, "mean": -jnp.inf}
        if self.certifies:
            scores["upper"] = context.high
            certificate = Certificate(jnp.float32(-jnp.inf), zero)
        arms = Table.shuffled(
            context, key, context.n, lambda arm: self._unpulled(context, arm), **scores
        )
        model = (ItemEffects if context.shared_items else LearntPrior).start(context)
        return PairedState(arms, model, jnp.int32(1), zero, zero, jnp.bool_(False), certificate)

    def withhold(self, context: Context, state: PairedState, pull: Pull) -> PairedState:
        """A leader that is withheld still leads, so that no other arm is pulled as if it did."""
        arm = state.arms[pull.tag]._replace(reach=jnp.int32(FOREVER))
        return state._replace(arms=state.arms.set(pull.tag, arm, **_scores(context, state, arm)))

    def _unpulled(self, context: Context, arm: Array) -> PairedArm:
        upper = context.high if self.certifies else None
        return PairedArm(Tally(arm), upper=upper, bets=Bets() if self.uses_variance else None)

    def _upper(self, context: Context, arm: PairedArm) -> Array:
        """An arm's upper bound. Only the best arm's has to hold, so it pays for no union."""
        level = -jnp.log(context.params["delta"]) - math.log(_UPPER_SHARE)
        if self.uses_variance:
            return arm.bets.upper(arm.seen.samples(context), level, context.items)
        return population.upper(
            arm.seen.samples(context),
            level,
            context.items,
            context.bounded,
            layout_of(context).once,
        )

    def _lower(self, context: Context, arm: PairedArm) -> Array:
        """An arm's lower bound, which pays for a union over all n arms."""
        share = (1 - _UPPER_SHARE if self.certifies else 1) / context.n
        level = -jnp.log(context.params["delta"]) - math.log(share)
        if self.uses_variance:
            return arm.bets.lower(arm.seen.samples(context), level, context.items)
        return population.lower(
            arm.seen.samples(context),
            level,
            context.items,
            context.bounded,
            layout_of(context).once,
        )


def _has_more(context: Context, arm: PairedArm) -> Array:
    """Whether an arm has items left."""
    return jnp.maximum(arm.reach, arm.seen.count) < (context.items or FOREVER)


def _elimination_level(context: Context, state: PairedState) -> Array:
    """A rival whose upper bound is at most this cannot be ε better. The level never falls."""
    assert state.certificate is not None
    return state.certificate.lower + context.params["epsilon"]


def _scores(context: Context, state: PairedState, arm: PairedArm) -> dict[str, Array]:
    (mean, index), wanted = state.model.scores(context, arm), _has_more(context, arm)
    if state.certificate is not None:
        wanted &= arm.upper > _elimination_level(context, state)
    return {
        "index": jnp.where(wanted, index, -jnp.inf),
        "mean": jnp.where(arm.seen.pulled, mean, -jnp.inf),
        "upper": arm.upper,
    }


def paired(*, delta: float = 0.05, exploration: float = 1.0, minimize: bool = False) -> Algorithm:
    """Search among arms that are scored on the same items, and learn how hard each item is.

    It fits score = arm + item + noise, and recommends the arm with the best estimated mean over all
    the items. It pulls the rival that could most plausibly be better, and keeps the leader a step
    ahead of that rival. It is told no budget, learns the noise, and stops when no item is left.
    Without shared items, its model is that of `empirical_bayes`.

    Args:
        delta: The error probability of the reported lower bound. It does not affect the pulls.
        exploration: Multiplies the posterior standard deviations that a rival is credited with.
        minimize: Seek the lowest mean instead. Lower bounds then become upper bounds.

    >>> paired()
    good_arm.paired(delta=0.05, exploration=1.0)
    """
    params = checked_params(delta, exploration)
    claim = bound_claim(params["delta"], minimize)
    traits = Traits(claim=claim, item_claim=claim)
    return declared("paired", _Paired(certifies=False), traits, params, {}, minimize=minimize)


def certify(
    epsilon: float, *, delta: float = 0.05, exploration: float = 1.0, minimize: bool = False
) -> Algorithm:
    """Search as `paired` does, and stop once an arm is proven to be within ε of the best.

    That is when no other arm's upper bound is more than ε above its lower bound. Upper bounds pay
    for no union over the arms, and both kinds narrow to a point as an arm's items run out. A rival
    whose upper bound is low enough is pulled no more. Scores that lie close together in their range
    narrow the bounds sooner.

    Args:
        epsilon: An arm is good if it is within this of the best. With 0 it seeks the very best,
            and if two arms tie for that, it never stops, even when their items run out.
        delta: The error probability.
        exploration: As in `paired`. It changes the order of the pulls, and not what is proven.
        minimize: Seek the lowest mean instead. Lower bounds then become upper bounds.

    >>> certify(0.05).guarantee[:84]
    'With probability at least 0.95, any arm that it stops with is 0.05-good, and the rep'
    """
    params = {
        "epsilon": _checks.not_negative("epsilon", epsilon),
        **checked_params(delta, exploration),
    }
    claim = Claim(
        Promise.GOOD_ARM,
        params["delta"],
        f"With probability at least {chance(params['delta'])}, any arm that it stops with is "
        f"{good(params['epsilon'])}, and {bound_holds(minimize)}.",
    )
    graded = _Paired(certifies=True, uses_variance=True)
    traits = Traits(claim=claim, item_claim=claim, for_graded_rewards=graded)
    return declared("certify", _Paired(certifies=True), traits, params, {}, minimize=minimize)
