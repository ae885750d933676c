"""What a search's failed calls could have hidden.

A call may fail because of what it would have scored, as when a model times out on hard items. So a
request with no score counts against any claim: at the worst end of the range for the winner or a
discovery, and at the best end for a rival.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from jaxbandit._checks import Floats
from jaxbandit.live.ledger import Ledger, RequestState

_UNEVEN = 1e-3  # the chance of finding any arm's failures too many, if they fall at random


def doubtful_tickets(ledger: Ledger) -> list[int]:
    """The requests that count at their worst case."""
    return sorted([*ledger.unanswered_failures(), *unevenly_mended(ledger)])


def unevenly_mended(ledger: Ledger) -> list[int]:
    """Requests that a retry answered, of the arms that needed retries far more than the others.

    Where scores are random, a retry is a second draw and not the score that was lost. That does no
    harm if a service refuses calls at random, but then no arm would stand out.
    """
    tickets = np.array([x for x in ledger.mended() if x not in ledger.reopened], int)
    if ledger.design.finite_items or not len(tickets):
        return []
    from scipy.stats import hypergeom

    arms = ledger.rows["arm"][tickets]
    mended, answered = (
        np.bincount(x, minlength=len(ledger.labels)) for x in (arms, ledger.answers()["arm"])
    )
    chances = hypergeom.sf(mended[arms] - 1, answered.sum(), len(tickets), answered[arms])
    return tickets[chances < _UNEVEN / np.count_nonzero(answered)].tolist()


def extreme_means(ledger: Ledger, tickets: list[int]) -> tuple[NDArray[np.int64], Floats, Floats]:
    """[arms] counts with those `tickets`, and the means if they all scored lowest, or highest."""
    assert ledger.design.reward_range is not None
    n, answers, doubted = len(ledger.labels), ledger.answers(), ledger.rows[tickets]
    replaced = doubted[doubted["state"] == RequestState.ANSWERED]
    sure, totals = (
        np.bincount(answers["arm"], answers[x], n) - np.bincount(replaced["arm"], replaced[x], n)
        for x in ("count", "reward")
    )
    unsure = np.bincount(doubted["arm"], minlength=n)
    counts = sure.astype(np.int64) + unsure
    low, high = (
        (totals + unsure * end) / np.where(counts > 0, counts, np.nan)
        for end in ledger.design.reward_range
    )
    return counts, low, high
