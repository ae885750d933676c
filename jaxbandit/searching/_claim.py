"""What a search assumes of its calls and scores, and whether its log bears that out."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Sequence

from jaxbandit import _text
from jaxbandit._claims import Claim, Standing, Topic
from jaxbandit.searching import _ranks, _rechecks
from jaxbandit.searching.ledger import SearchLedger

_NO_BOUND = "No sigma or range was stated, so it claims no bound, and the winner may be luck."
_REUSED = (
    "It assumes that evaluate would still give the reused scores, and that no score or candidate "
    "was picked or written to suit them."
)
_SUSPECT_REPEATS = 30  # If one repeat in five differs, so many all agree with a chance of 0.1%.


def with_assumptions(claim: Claim, ledger: SearchLedger, _: Sequence[int]) -> Claim:
    """A search's part of `claim_of`."""
    design = ledger.design
    if design.claims_nothing and _ranks.steers_by_ranks(ledger):
        claim = dataclasses.replace(claim, statement=_NO_BOUND)
    if ledger.terms.symmetric:
        claim = claim.with_standing(Topic.SYMMETRY, Standing.STATED)
    if not ledger.earlier:  # The loop sees to it that every score counts, unless one is corrected.
        claim = claim.with_standing(Topic.FAIR_ANSWERS, Standing.ENSURED)
    if ledger.free or ledger.unused:
        is_biased = ledger.reuse_left_out_arms and not design.finite_items
        standing = Standing.UNSTATED if is_biased else Standing.STATED
        claim = claim.assuming(Topic.REUSE, standing, _REUSED)
    return _with_failures(_rechecks.checked(claim, ledger), ledger)


def cautions(_: Claim, ledger: SearchLedger) -> list[str]:
    """A warning if scores that were said to be random never differ."""
    if not ledger.terms.noisy:
        return []
    scores = collections.defaultdict(set)  # by pair
    for ticket, score in zip(ledger.answered, ledger.answers()["reward"].tolist(), strict=True):
        request = ledger.request(ticket)
        scores[request.arm, request.item].add(score)
    repeats = len(ledger.answered) - len(scores)
    if repeats < _SUSPECT_REPEATS or any(len(x) > 1 for x in scores.values()):
        return []
    return [
        f"noisy=True, but none of {repeats:,} repeated calls gave another score, so a cache of "
        "responses may be on. The result is then about the cached responses, and the winner's may "
        "be luck: turn the cache off, and search again. If scores are fixed, pass noisy=False."
    ]


def _with_failures(claim: Claim, ledger: SearchLedger) -> Claim:
    """The claim, saying how failed calls were counted."""
    if (doubtful := ledger.doubtful_tickets()) and ledger.design.reward_range:
        counted = "Failed calls count at their worst case."
        claim = dataclasses.replace(claim, statement=f"{claim.statement} {counted}")
    if not (mended := len({*ledger.mended()}.difference(doubtful))):
        return claim
    text = f"Retries mended {_text.count(mended, 'failed request')}."
    if not ledger.design.finite_items:
        text += " It assumes that they would have scored as their retries did."
    return claim.assuming(Topic.FAILED_CALLS, Standing.CHECKED, text)
