"""What a log claims. `claim_of` gives all of it, so no two readers of a file can disagree.

An arm is measured again because its first values were high, so those values are no fair sample of
the noise. The tests of the noise allow for that.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from jaxbandit._claims import Claim, Standing, Topic
from jaxbandit.log.design import Design
from jaxbandit.log.ledger import AnyLedger, Ledger, TicketRows

_FAIR_ANSWERS = "Never delay, cancel or correct an answer because of its value."
_SKIPPED = (0, 1, 3, 7)  # first answers of each arm, left out of one test of σ each
_LEVEL = 10.0  # ln(1/p), with room for several tests and many looks
_SETTLED = 3  # answers of an arm, after which the next hardly decide whether it goes on
_SELECTION_SKEW = 0.05  # the most that this still adds to the mean tilt of triples
_ERRORS = 3.5  # standard errors by which a mean tilt must exceed that
_FEWEST_TRIPLES = 20
_FEWEST_FOR_TWO_VALUES = 10  # among fewer answers, any coarse scale may show only two
_FEWEST_WITH_A_DISCOVERY = 3  # a claim is then at stake, so two values are doubted sooner


def claim_of(
    ledger: AnyLedger,
    with_assumptions: Callable[[Claim, AnyLedger, Sequence[int]], Claim],
    discovered: Sequence[int] = (),
) -> Claim:
    """The design's claim, with each assumption that it rests on checked against the answers.

    Args:
        with_assumptions: The client's part. It adds what only the client's entries show.
        discovered: The arms that are found so far, which need not behave as null arms do.
    """
    claim = checked_noise(claim_in_advance(ledger.design), ledger, discovered)
    return with_assumptions(claim, ledger, discovered)


def claim_in_advance(design: Design) -> Claim:
    """The part of the claim that is known before anything is asked."""
    # A design does not say whether the symmetric e-value was chosen, or was given for want of σ.
    claim = design.resolved.claim.with_standing(Topic.SYMMETRY, Standing.UNSTATED)
    if design.pilot:
        claim = claim.assuming(Topic.PILOT, Standing.STATED, design.pilot)
    if design.claims_nothing:
        return claim
    return claim.assuming(Topic.FAIR_ANSWERS, Standing.STATED, _FAIR_ANSWERS)


def checked_noise(claim: Claim, ledger: Ledger, discovered: Sequence[int]) -> Claim:
    """The claim, with what the answers show against a σ or against symmetry."""
    sigma, rows = ledger.design.sigma, ledger.as_evidence(ledger.answers())
    rows = rows[rows["count"] == 1]
    rows = rows[np.argsort(rows["arm"], kind="stable")]
    rests_on_sigma = claim.rests_on(Topic.NOISE) and sigma is not None
    if rests_on_sigma and (ratio := excess_noise(rows, np.asarray(sigma, float))):
        return claim.contradicted(
            Topic.NOISE,
            f"repeated measurements vary about {ratio:.2g} times as much as the stated sigma, so "
            f"the guarantee does not hold. Start again with a sigma that is {1.25 * ratio:.2g} "
            "times as large, or with the range of the rewards in its place.",
        )
    if not claim.rests_on(Topic.SYMMETRY):
        return claim
    fewest = _FEWEST_WITH_A_DISCOVERY if len(discovered) else _FEWEST_FOR_TWO_VALUES
    if len(rows) >= fewest and len(np.unique(rows["reward"])) == 2:
        return claim.contradicted(
            Topic.SYMMETRY,
            "answers of two values are not symmetric unless both are equally likely, and the "
            "guarantee needs symmetry. Start again with their range (reward_range, or --range).",
        )
    if tilt := skew(rows):
        return claim.contradicted(
            Topic.SYMMETRY,
            f"the noise looks skewed to the {'right' if tilt > 0 else 'left'}, and the guarantee "
            "needs it symmetric. Use a scale on which it is, such as logarithms, or start an "
            "experiment with a reference or a range.",
        )
    return claim


def excess_noise(rows: TicketRows, sigma: NDArray[np.float64]) -> float | None:
    """The noise over σ, if it is surely above 1. The rows are sorted by arm, and then by time.

    However they were chosen, N answers' squared distances from their true means are at most a χ²
    with N degrees of freedom, and those from their arms' averages are less still.
    """
    places = _places(rows)
    for skipped in _SKIPPED:
        kept = rows[places >= skipped]
        _, arms, counts = np.unique(kept["arm"], return_inverse=True, return_counts=True)
        residuals = kept["reward"] - (np.bincount(arms, kept["reward"]) / counts)[arms]
        squares = float(((residuals / (sigma[kept["arm"]] if sigma.ndim else sigma)) ** 2).sum())
        ratio = squares / max(len(kept), 1)
        if ratio > 1 and len(kept) / 2 * (ratio - 1 - math.log(ratio)) > _LEVEL:
            return math.sqrt(squares / (len(kept) - len(counts)))
    return None


def skew(rows: TicketRows) -> float | None:
    """The mean tilt of triples of one arm's answers, if it is surely not 0.

    A triple's tilt is its upper gap less its lower one, over their sum. That has mean 0 under any
    symmetric noise, provided that the first two did not decide whether there was a third.
    """
    places = _places(rows)
    (last,) = np.nonzero(places % 3 == 2)
    last = last[(places[last] >= _SETTLED + 2) | (rows["round"][last - 2] == rows["round"][last])]
    low, middle, high = np.sort(rows["reward"][last - np.arange(3)[:, None]], axis=0)
    tilts = ((high - middle) - (middle - low))[high > low] / (high - low)[high > low]
    if len(tilts) < _FEWEST_TRIPLES:
        return None
    doubt = _SELECTION_SKEW + _ERRORS * math.sqrt((tilts**2).sum()) / len(tilts)
    return float(tilts.mean()) if abs(tilts.mean()) > doubt else None


def _places(rows: TicketRows) -> NDArray[np.intp]:
    """[rows] how many answers of its arm come before each."""
    return np.arange(len(rows)) - np.searchsorted(rows["arm"], rows["arm"])
