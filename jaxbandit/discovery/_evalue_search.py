"""The factory of `evalue_search`, and what it claims with each e-value."""

from __future__ import annotations

import dataclasses

from jaxbandit import _checks
from jaxbandit._claims import Claim, Promise, Standing, Topic
from jaxbandit._traits import NoiseModel, Traits
from jaxbandit.discovery._evalue_steps import EvalueSearch
from jaxbandit.discovery._evalues import (
    AgainstReference,
    GradedScores,
    KnownNoise,
    SymmetricNoise,
)
from jaxbandit.discovery._learning import LearningSearch
from jaxbandit.protocol import Algorithm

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
_STEERING = {"learnt": LearningSearch, "evidence": EvalueSearch}


def evalue_search(
    threshold: float,
    *,
    delta: float = 0.05,
    control: str = "fdr",
    evalue: str = "auto",
    below: bool = False,
    two_sided: bool = False,
    steering: str = "learnt",
) -> Algorithm:
    """Pull the arm that is expected to add evidence fastest, and accept those that have enough.

    An arm's evidence is its e-value, which starts at 1. With K arms accepted, the next needs
    e ≥ n / (δ(K + 1)). Its e-value is then frozen, and reported.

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
        steering: Whom to pull, which changes no guarantee. "learnt" fits the distribution of the
            arms' effects as it goes. "evidence" pulls the arm with the most evidence, which is
            quicker to compute and finds a few percent fewer hits.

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
    options["steering"] = _checks.choice("steering", steering, _STEERING)
    steps = _STEERING[steering](kind, steps_up=control == "fdr")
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
    former = {"steering": "evidence"}
    if evalue in _SCALE_FREE:
        return Traits(claim=claim, noise=_SCALE_FREE[evalue], former_settings=former)
    on_items = "This is of the mean over all items, and needs scores in a known range."
    variants = {model: {"evalue": name} for name, model in _SCALE_FREE.items()}
    return Traits(
        claim=claim,
        item_claim=promised.assuming(Topic.RANGE, Standing.STATED, on_items),
        variants=variants if evalue == "auto" else {},
        former_settings=former,
    )
