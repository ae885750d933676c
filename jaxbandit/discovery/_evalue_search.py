"""`evalue_search`: pull the arm with the most evidence, and accept by e-BH.

e-BH is Benjamini-Hochberg for e-values. With K arms accepted, the next needs an e-value of
n / (δ(K + 1)), which is called the *bar* here.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbandit import _checks
from jaxbandit._claims import Claim, Promise, Standing, Topic
from jaxbandit._core.arrays import either
from jaxbandit._core.capabilities import (
    SLOT_TAGS,
    Capabilities,
    Plates,
    Work,
)
from jaxbandit._core.plates import Demand, Wells
from jaxbandit._core.steps import Steps
from jaxbandit._core.table import Table
from jaxbandit._goals import DISCOVERY
from jaxbandit._traits import NoiseModel, Traits
from jaxbandit.discovery import _evalues
from jaxbandit.discovery._evalues import (
    AgainstReference,
    ArmEvidence,
    Evalue,
    FiniteItems,
    GradedScores,
    KnownNoise,
    PlateEvidence,
    SymmetricNoise,
)
from jaxbandit.protocol import NO_ARM, Algorithm, Context, Discoveries, Pull

_LIKELY = 4.0  # a log score at which a plate counts on an arm to lower the bar
_HOPELESS = -30.0  # a log score below which a plate tells no arms apart
_PRIOR_PULLS = 3.0  # at an effect of one scale, toward which an arm's is shrunk
_ASSUMPTIONS = {
    "auto": (Topic.NOISE, "It assumes that σ, and the range if there is one, are right."),
    "normal": (
        Topic.NOISE,
        "It assumes that the noise is sub-Gaussian, with a scale of at most σ.",
    ),
    "bernoulli": (Topic.RANGE, "It assumes that rewards lie in their range."),
    "symmetric": (
        Topic.SYMMETRY,
        "It assumes that an arm that is no hit has symmetric noise.",
    ),
    "reference": (
        Topic.EXCHANGEABILITY,
        "It assumes that on each plate, the wells of an arm that is no hit are interchangeable with"
        " the reference's wells shifted by the threshold, or tend to {fall_short}.",
    ),
}
_SCALE_FREE = {"symmetric": NoiseModel.SYMMETRIC, "reference": NoiseModel.REFERENCE}


class _EvalueArm(NamedTuple):
    evidence: ArmEvidence
    log_evalue: Any = np.float32(0)  # [] of the better side, less the log of the number of sides
    accepted_at: Any = np.int32(0)  # [] or 0
    score: Any = None  # [] unless the e-value is the score
    below: Any = None  # [] int32, which side is the better, if there are two

    @property
    def arm(self) -> Array:
        return self.evidence.seen.arm


class _TwoSidedDiscoveries(NamedTuple):
    """`Discoveries`, where both sides are sought."""

    accepted_at: Array
    stopped: Array
    log_evalue: Array
    below: Array  # [n] bool, the side of each arm's evidence


class _EvalueState(NamedTuple):
    arms: Table  # of candidates, ranked until they are accepted
    accepted: Array  # [] int32
    bar: Array  # [] the log e-value that the next acceptance needs
    common: Any  # see `Evalue`


@dataclasses.dataclass(frozen=True)
class _EvalueSearch(Steps):
    evalue: Evalue
    steps_up: bool  # with each acceptance: e-BH, and not Bonferroni

    goal = DISCOVERY

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            pending=Work(self.has_pending_work, self.do_pending_step),
            plates=Plates(self.withhold, self.demand, self.weigh_plate),
            tags=SLOT_TAGS,
        )

    def select(self, context: Context, state: _EvalueState) -> Pull:
        return state.arms.pull(state.arms.best("evalue" if self.evalue.is_the_score else "score"))

    def absorb(
        self, context: Context, state: _EvalueState, pull: Pull, reward: Any
    ) -> _EvalueState:
        before = state.arms[pull.tag]
        common, evidence = self._evalue(context).add(context, state.common, before.evidence, reward)
        frozen = before.accepted_at > 0  # as for a late answer
        after = either(frozen, before, self._scored(context, common, evidence))
        scores = {"evalue": after.log_evalue, "score": after.score}
        scores = {name: jnp.where(frozen, -jnp.inf, scores[name]) for name in state.arms.names}
        return state._replace(arms=state.arms.set(pull.tag, after, **scores), common=common)

    def has_pending_work(self, context: Context, state: _EvalueState) -> Array:
        return state.arms.best("evalue").score >= state.bar

    def do_pending_step(self, context: Context, state: _EvalueState) -> _EvalueState:
        """Accept the leader. That lowers the bar, which others may then clear."""
        slot, accepted = state.arms.best("evalue").slot, state.accepted + 1
        record = state.arms[slot]._replace(accepted_at=context.pulls)
        arms = state.arms.set(slot, record, evalue=-jnp.inf, score=-jnp.inf)
        return _EvalueState(arms, accepted, self._bar(context, accepted), state.common)

    def report(self, context: Context, state: _EvalueState) -> Discoveries | _TwoSidedDiscoveries:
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

    def init(self, context: Context, key: Array) -> _EvalueState:
        common, none = self._evalue(context).start(context), jnp.int32(0)
        fresh = -math.log(len(self.evalue.signs))
        scores = {"evalue": fresh} if self.evalue.is_the_score else {"evalue": fresh, "score": 0}

        def unpulled(arm: Array) -> _EvalueArm:
            return _EvalueArm(
                self._evalue(context).unpulled(arm),
                np.float32(fresh),
                score=None if self.evalue.is_the_score else np.float32(0),
                below=none if len(self.evalue.signs) > 1 else None,
            )

        arms = Table.shuffled(context, key, context.n, unpulled, **scores)
        return _EvalueState(arms, none, self._bar(context, none), common)

    def withhold(self, context: Context, state: _EvalueState, pull: Pull) -> _EvalueState:
        return state._replace(arms=state.arms.without(pull.tag))

    def demand(self, context: Context, state: _EvalueState, size: Array, rounds: Array) -> Demand:
        """An arm wants the wells that would take its e-value up to the bar, or down to the level.

        The first is what it needs if its effect is real, and the second is when to give up if it is
        not. Its effect is estimated with a prior of a few pulls.
        """
        arms = state.arms.all()
        seen, is_open = arms.evidence.seen, (arms.accepted_at == 0) & (arms.log_evalue > -jnp.inf)
        excess = self._evalue(context).excess(context, state.common, seen)
        effect = (excess + _PRIOR_PULLS) / (seen.count.astype(jnp.float32) + _PRIOR_PULLS)
        effect = jnp.clip(effect, 1 / jnp.sqrt(seen.count.astype(jnp.float32) + 25), 4)
        score = arms.log_evalue if arms.score is None else arms.score
        likely = (is_open & (score > _LIKELY)).sum(dtype=jnp.int32)
        rise = jnp.maximum(self._bar(context, state.accepted + likely) - arms.log_evalue, 1)

        # The fewer rounds are left, the more an arm gets at once. The last is for finishing.
        enough = jnp.ceil(rise / self._evalue(context).growth(effect) * (1 + 0.7 / rounds))
        if context.items:
            enough = jnp.clip(enough, 0, context.items - seen.count)
        per_fall = (0.75 + 1 / jnp.maximum(rounds - 1, 1e-3)) * 2 / effect**2
        too_late = (rounds <= 1) & ~seen.pulled & (context.pulls > 0)
        score = jnp.clip(jnp.where(too_late, _HOPELESS, score), _HOPELESS, -_HOPELESS)
        return Demand(
            jnp.where(is_open, arms.arm, NO_ARM),
            lambda level: jnp.clip(jnp.ceil((score - level) * per_fall), 0, enough),
            jnp.float32(2 * _HOPELESS),
            jnp.float32(-_HOPELESS),
        )

    def weigh_plate(
        self, state: _EvalueState, wells: Wells, controls: Wells, margin: float, sign: float
    ) -> PlateEvidence:
        from jaxbandit.discovery._reference import weigh  # which loads SciPy

        return weigh(wells, controls, state.common, margin, sign, self.evalue.signs)

    def _evalue(self, context: Context) -> Evalue:
        """The kind of e-value: a sharper one for scores in a known range on items that run out."""
        runs_out = context.items and context.bounded and isinstance(self.evalue, KnownNoise)
        is_linear = isinstance(self.evalue, GradedScores)
        return FiniteItems(self.evalue.signs, is_linear) if runs_out else self.evalue

    def _scored(self, context: Context, common: Any, evidence: ArmEvidence) -> _EvalueArm:
        """An arm's record, with the e-value and the score that its evidence gives."""
        best, *other = self._evalue(context).log_evalues(context, common, evidence)
        judged = _EvalueArm(evidence, best)
        if other:  # each side of each arm is a hypothesis, so there are 2n
            judged = judged._replace(
                log_evalue=jnp.maximum(best, *other) - math.log(2),
                below=(other[0] > best).astype(jnp.int32),
            )
        if self.evalue.is_the_score:
            return judged
        excess = self._evalue(context).excess(context, common, evidence.seen)
        count = evidence.seen.count.astype(jnp.float32)
        return judged._replace(score=_evalues.log_mixture(excess, count))

    def _bar(self, context: Context, accepted: Array) -> Array:
        bonferroni = math.log(context.n) - jnp.log(context.params["delta"])
        return bonferroni - self.steps_up * jnp.log((accepted + 1).astype(jnp.float32))


def evalue_search(
    threshold: float,
    *,
    delta: float = 0.05,
    control: str = "fdr",
    evalue: str = "auto",
    below: bool = False,
    two_sided: bool = False,
) -> Algorithm:
    """Pull the unaccepted arm with the most evidence against the threshold.

    An arm starts at e = 1, so the search leaves one that disappoints for a fresh one. With K arms
    accepted, the next needs e ≥ n / (δ(K + 1)). Its e-value is then frozen, and reported.

    Args:
        threshold: Arms are sought whose means exceed it. Against a reference, it is an arm's mean
            less the reference's that must.
        delta: The error level δ.
        control: "fdr", or "fwer", which keeps the bar at n / δ.
        evalue: "normal" relies on σ alone. "bernoulli" relies on the rewards' range alone, and is
            far stronger for rare events. "auto" relies on σ and, if it is known, on the range.
            "symmetric" needs neither, but noise that is not skewed. "reference" needs only wells
            of a reference on each plate of a live experiment.
        below: Seek means below the threshold instead.
        two_sided: Seek means on both sides of the threshold; against a reference, those that
            differ from it by more than the threshold. A wrong side counts as an error.

    >>> print(evalue_search(0.0, evalue="bernoulli").guarantee.replace(". ", ".\\n"))
    At any stopping time the false discovery rate is at most 0.05.
    It assumes that rewards lie in their range.
    """
    delta, threshold = _checks.probability("delta", delta), _checks.number("threshold", threshold)
    control = _checks.choice("control", control, ("fdr", "fwer"))
    evalue = _checks.choice("evalue", evalue, _ASSUMPTIONS)
    options = {"control": control, "evalue": evalue, "below": _checks.flag("below", below)}
    signs: tuple[int, ...] = (1,)
    if _checks.flag("two_sided", two_sided):
        options["two_sided"], signs = True, (1, -1)
        if below:
            raise ValueError("two_sided seeks both sides, so it does not go with below")
        if evalue == "reference" and threshold < 0:
            raise ValueError("threshold is a margin on both sides, so it must not be negative")
    known = KnownNoise(
        signs, relies_on_sigma=evalue != "bernoulli", relies_on_range=evalue != "normal"
    )
    kind = {"symmetric": SymmetricNoise(signs), "reference": AgainstReference(signs)}.get(
        evalue, known
    )
    fall_short = "be less extreme" if two_sided else "read higher" if below else "read lower"
    steps = _EvalueSearch(kind, steps_up=control == "fdr")
    traits = _traits(control, evalue, delta, fall_short)
    if kind is known and known.relies_on_range:
        graded = dataclasses.replace(steps, evalue=GradedScores(**vars(known)))
        traits = dataclasses.replace(traits, for_graded_rewards=graded)
    return steps.algorithm(
        "discovery.evalue_search",
        traits,
        params={"threshold": threshold, "delta": delta},
        options=options,
        needs_range=evalue == "bernoulli",
    )


def _traits(control: str, evalue: str, delta: float, fall_short: str) -> Traits:
    """`fall_short` says in words how an arm's wells would miss the side that is sought."""
    promise, error = {
        "fdr": (Promise.FDR, "At any stopping time the false discovery rate"),
        "fwer": (Promise.FWER, "The probability of ever making a false discovery"),
    }[control]
    promised = Claim(promise, delta, f"{error} is at most {delta:g}.")
    topic, assumption = _ASSUMPTIONS[evalue]
    claim = promised.assuming(topic, Standing.STATED, assumption.format(fall_short=fall_short))
    if evalue in _SCALE_FREE:
        return Traits(claim=claim, noise=_SCALE_FREE[evalue])
    on_items = "This is of the mean over all items, and needs scores in a known range."
    variants = {model: {"evalue": name} for name, model in _SCALE_FREE.items()}
    return Traits(
        claim=claim,
        item_claim=promised.assuming(Topic.RANGE, Standing.STATED, on_items),
        variants=variants if evalue == "auto" else {},
    )
