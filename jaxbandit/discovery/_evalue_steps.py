"""The steps of `evalue_search`: pull the most promising arm, and accept by e-BH.

e-BH is Benjamini-Hochberg for e-values. With K arms accepted, the next needs an e-value of
n / (δ(K + 1)), which is called the *bar* here.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbandit._core.arrays import either
from jaxbandit._core.capabilities import SLOT_TAGS, Capabilities, Plates, Work
from jaxbandit._core.plates import Demand, Wells
from jaxbandit._core.steps import Steps
from jaxbandit._core.table import Table
from jaxbandit._goals import DISCOVERY
from jaxbandit.discovery import _evalues
from jaxbandit.discovery._evalues import (
    ArmEvidence,
    Evalue,
    FiniteItems,
    GradedScores,
    KnownNoise,
    PlateEvidence,
)
from jaxbandit.protocol import NO_ARM, Context, Discoveries, Pull

_LIKELY = 4.0  # a log score at which a plate counts on an arm to lower the bar
_HOPELESS = -30.0  # a log score below which a plate tells no arms apart
_PRIOR_PULLS = 3.0  # at an effect of one scale, toward which an arm's is shrunk


class EvalueArm(NamedTuple):
    evidence: ArmEvidence
    log_evalue: Any = np.float32(0)  # [] of the better side, less the log of the number of sides
    accepted_at: Any = np.int32(0)  # [] or 0
    score: Any = None  # [] where evidence steers, unless the e-value is the score
    below: Any = None  # [] int32, which side is the better, if there are two
    signal: Any = None  # the `Signal` of its rewards, where a learnt prior steers
    log_wealth: Any = None  # [] with which a pilot started it. `log_evalue` includes this

    @property
    def arm(self) -> Array:
        return self.evidence.seen.arm

    @property
    def is_open(self) -> Array:
        """Whether it is neither accepted nor ruled out."""
        return (self.accepted_at == 0) & (self.log_evalue > -jnp.inf)


class _TwoSidedDiscoveries(NamedTuple):
    """`Discoveries`, where both sides are sought."""

    accepted_at: Array
    stopped: Array
    log_evalue: Array
    below: Array  # [n] bool, the side of each arm's evidence


class EvalueState(NamedTuple):
    arms: Table  # of candidates, ranked until they are accepted
    accepted: Array  # [] int32
    bar: Array  # [] the log e-value that the next acceptance needs
    common: Any  # see `Evalue`
    prior: Any = None  # the `EffectPrior`, where it steers; and then also
    next_fit: Any = None  # [] int32, the pull at which to fit it again
    reach: Any = None  # [] int32, the first slot from which on no arm has a signal


class Outlook(NamedTuple):
    """What a plate expects of each arm. Each field is [slots]."""

    score: Array  # a log that starts at 0, and that a pull moves by about ±effect²/2
    excess: Array  # past the threshold on the better side, in scales
    count: Array  # type: ignore[assignment]  # float32, the rewards that gave the excess


@dataclasses.dataclass(frozen=True)
class EvalueSearch(Steps):
    """Steered by evidence: it pulls the arm whose e-value would be largest under known noise."""

    evalue: Evalue
    steps_up: bool  # with each acceptance: e-BH, and not Bonferroni
    insurance: ClassVar[float] = 0.0  # the most by which a plate aims past the bar, as a log

    goal = DISCOVERY

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            pending=Work(self.has_pending_work, self.do_pending_step),
            plates=Plates(self.withhold, self.demand, self.weigh_plate),
            tags=SLOT_TAGS,
        )

    def select(self, context: Context, state: EvalueState) -> Pull:
        return state.arms.pull(state.arms.best("evalue" if self.evalue.is_the_score else "score"))

    def absorb(self, context: Context, state: EvalueState, pull: Pull, reward: Any) -> EvalueState:
        before = state.arms[pull.tag]
        common, evidence = self._evalue(context).add(context, state.common, before.evidence, reward)
        frozen = before.accepted_at > 0  # as for a late answer
        after = self._judged(context, common, evidence)
        if not self.evalue.is_the_score:
            excess = self._evalue(context).excess(context, common, evidence.seen)
            count = evidence.seen.count.astype(jnp.float32)
            after = after._replace(score=_evalues.log_mixture(excess, count))
        after = either(frozen, before, after)
        scores = {"evalue": after.log_evalue, "score": after.score}
        scores = {name: jnp.where(frozen, -jnp.inf, scores[name]) for name in state.arms.names}
        return state._replace(arms=state.arms.set(pull.tag, after, **scores), common=common)

    def has_pending_work(self, context: Context, state: EvalueState) -> Array:
        return state.arms.best("evalue").score >= state.bar

    def do_pending_step(self, context: Context, state: EvalueState) -> EvalueState:
        """Accept the leader. That lowers the bar, which others may then clear."""
        slot, accepted = state.arms.best("evalue").slot, state.accepted + 1
        record = state.arms[slot]._replace(accepted_at=context.pulls)
        arms = state.arms.set(slot, record, evalue=-jnp.inf, score=-jnp.inf)
        return state._replace(arms=arms, accepted=accepted, bar=self._bar(context, accepted))

    def report(self, context: Context, state: EvalueState) -> Discoveries | _TwoSidedDiscoveries:
        arms, is_over = state.arms.all(), state.accepted == context.n
        accepted_at, log_evalue = (
            state.arms.by_arm(context.n, x) for x in (arms.accepted_at, arms.log_evalue)
        )
        if isinstance(self._evalue(context), FiniteItems):
            is_over = state.arms.best("evalue").score == -jnp.inf
        if arms.below is None:
            return Discoveries(accepted_at, is_over, log_evalue)
        return _TwoSidedDiscoveries(
            accepted_at, is_over, log_evalue, state.arms.by_arm(context.n, arms.below) > 0
        )

    def init(self, context: Context, key: Array) -> EvalueState:
        if self.evalue.is_the_score:
            return self._unpulled(context, key, {})
        return self._unpulled(context, key, {"score": 0}, score=np.float32(0))

    def withhold(self, context: Context, state: EvalueState, pull: Pull) -> EvalueState:
        return state._replace(arms=state.arms.without(pull.tag))

    def demand(self, context: Context, state: EvalueState, size: Array, rounds: Array) -> Demand:
        """An arm wants the wells that would take its e-value up to the bar, or down to the level.

        The first is what it needs if its effect is real, and the second is when to give up if it is
        not. Its effect is estimated with a prior of a few pulls. An arm that stands far above the
        level also wants some wells as insurance, before weaker arms get any.
        """
        arms = state.arms.all()
        seen, is_open = arms.evidence.seen, arms.is_open
        score, excess, count = self._outlook(context, state, arms)
        effect = (excess + _PRIOR_PULLS) / (count + _PRIOR_PULLS)
        effect = jnp.clip(effect, 1 / jnp.sqrt(count + 25), 4)
        likely = (is_open & (score > _LIKELY)).sum(dtype=jnp.int32)
        rise = jnp.maximum(self._bar(context, state.accepted + likely) - arms.log_evalue, 1)

        # The fewer rounds are left, the more an arm gets at once. The last is for finishing.
        growth = self._evalue(context).growth(effect)
        enough = rise / growth * (1 + 0.7 / rounds)
        left = context.items - seen.count if context.items else jnp.inf
        per_fall = (0.75 + 1 / jnp.maximum(rounds - 1, 1e-3)) * 2 / effect**2
        too_late = (rounds <= 1) & (count == 0) & (context.pulls > 0)
        score = jnp.clip(jnp.where(too_late, _HOPELESS, score), _HOPELESS, -_HOPELESS)

        def wells(level: Array) -> Array:
            to_be_sure = jnp.clip(score - level, 0, self.insurance) / (growth * rounds)
            most = jnp.clip(jnp.ceil(enough + to_be_sure), 0, left)
            return jnp.clip(jnp.ceil((score - level) * per_fall), 0, most)

        levels = jnp.float32(2 * _HOPELESS), jnp.float32(-_HOPELESS)
        return Demand(jnp.where(is_open, arms.arm, NO_ARM), wells, *levels)

    def weigh_plate(
        self, state: EvalueState, wells: Wells, controls: Wells, margin: float, sign: float
    ) -> PlateEvidence:
        from jaxbandit.discovery._reference import weigh  # which loads SciPy

        return weigh(wells, controls, state.common, margin, sign, self.evalue.signs)

    def _evalue(self, context: Context) -> Evalue:
        """The kind of e-value: a sharper one for scores in a known range on items that run out."""
        runs_out = context.items and context.bounded and isinstance(self.evalue, KnownNoise)
        is_linear = isinstance(self.evalue, GradedScores)
        return FiniteItems(self.evalue.signs, is_linear) if runs_out else self.evalue

    def _unpulled(
        self, context: Context, key: Array, scores: dict[str, Any], /, **fields: Any
    ) -> EvalueState:
        """The first state, given the `scores` and the `fields` of a record that steering adds."""
        evalue, none = self._evalue(context), jnp.int32(0)
        fresh, below = -math.log(len(evalue.signs)), none if len(evalue.signs) > 1 else None

        def record(arm: Array) -> EvalueArm:
            return EvalueArm(evalue.unpulled(arm), np.float32(fresh), below=below, **fields)

        arms = Table.shuffled(context, key, context.n, record, evalue=fresh, **scores)
        return EvalueState(arms, none, self._bar(context, none), evalue.start(context))

    def _outlook(self, context: Context, state: EvalueState, arms: EvalueArm) -> Outlook:
        seen = arms.evidence.seen
        return Outlook(
            arms.log_evalue if arms.score is None else arms.score,
            self._evalue(context).excess(context, state.common, seen),
            seen.count.astype(jnp.float32),
        )

    def _judged(self, context: Context, common: Any, evidence: ArmEvidence) -> EvalueArm:
        """An arm's record, with the e-value that its evidence gives."""
        best, *other = self._evalue(context).log_evalues(context, common, evidence)
        if not other:
            return EvalueArm(evidence, best)
        # Each side of each arm is a hypothesis, so there are 2n.
        below = (other[0] > best).astype(jnp.int32)
        return EvalueArm(evidence, jnp.maximum(best, *other) - math.log(2), below=below)

    def _bar(self, context: Context, accepted: Array) -> Array:
        bonferroni = math.log(context.n) - jnp.log(context.params["delta"])
        return bonferroni - self.steps_up * jnp.log((accepted + 1).astype(jnp.float32))
