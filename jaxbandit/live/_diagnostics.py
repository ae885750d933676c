"""Signs in the answers that an assumption is wrong, or that some answers cannot be used yet.

An arm is measured again because its first values were high, so those values are no fair sample of
the noise. The tests allow for that.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from jaxbandit._claims import Claim, Topic
from jaxbandit.live.ledger import NO_SEAT, Ledger, RequestState, TicketRows

_SKIPPED = (0, 1, 3, 7)  # first answers of each arm, left out of one test of σ each
_LEVEL = 10.0  # ln(1/p), with room for several tests and many looks
_SETTLED = 3  # answers of an arm, after which the next hardly decide whether it goes on
_SELECTION_SKEW = 0.05  # the most that this still adds to the mean tilt of triples
_ERRORS = 3.5  # standard errors by which a mean tilt must exceed that
_FEWEST_TRIPLES = 20
_FEWEST_FOR_TWO_VALUES = 10  # among fewer answers, any coarse scale may show only two


def checked(claim: Claim, ledger: Ledger) -> Claim:
    """The claim, with each of its assumptions that the answers contradict marked so."""
    noise, rows = ledger.design.resolved.noise, ledger.answers()
    rows = rows[rows["count"] == 1]
    rows = rows[np.argsort(rows["arm"], kind="stable")]
    rests_on_sigma = claim.rests_on(Topic.NOISE) and noise.states_sigma
    if rests_on_sigma and (ratio := excess_noise(rows, np.asarray(noise.sigma))):
        return claim.contradicted(
            Topic.NOISE,
            f"repeated measurements vary about {ratio:.2g} times as much as the stated sigma, so "
            "the guarantee does not hold. An experiment that is started without sigma needs none.",
        )
    if not claim.rests_on(Topic.SYMMETRY):
        return claim
    if len(rows) >= _FEWEST_FOR_TWO_VALUES and len(np.unique(rows["reward"])) == 2:
        return claim.contradicted(
            Topic.SYMMETRY,
            "answers of two values are not symmetric, as the guarantee needs: start again with "
            "their range (reward_range, or --range)",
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
    last = last[(places[last] >= _SETTLED + 2) | (rows["plate"][last - 2] == rows["plate"][last])]
    low, middle, high = np.sort(rows["reward"][last - np.arange(3)[:, None]], axis=0)
    tilts = ((high - middle) - (middle - low))[high > low] / (high - low)[high > low]
    if len(tilts) < _FEWEST_TRIPLES:
        return None
    doubt = _SELECTION_SKEW + _ERRORS * math.sqrt((tilts**2).sum()) / len(tilts)
    return float(tilts.mean()) if abs(tilts.mean()) > doubt else None


def _places(rows: TicketRows) -> NDArray[np.intp]:
    """[rows] how many answers of its arm come before each."""
    return np.arange(len(rows)) - np.searchsorted(rows["arm"], rows["arm"])


def uncounted_plates(ledger: Ledger) -> list[str]:
    """A note for each plate whose answers cannot yet be compared with the reference."""
    if not ledger.design.reference:
        return []
    closed, notes = set(ledger.closed), []
    for number in range(len(ledger.plates)):
        plate = ledger.plate(number)
        seats = ledger.seats[plate["arm"][plate["state"] == RequestState.ANSWERED]]
        if len(seats) and number not in closed:
            waiting = (plate["state"] == RequestState.PENDING).sum()
            notes.append(
                f"plate {number + 1} does not count until its {waiting:,} pending request(s) are "
                "answered or cancelled."
            )
        elif len(seats) and NO_SEAT not in seats:
            notes.append(
                f"plate {number + 1} does not count, as it has no answer of the reference."
            )
    return notes
