"""Scoring some pairs again, so that a random `evaluate` gets no certificate by luck."""

from __future__ import annotations

import numpy as np

from jaxbandit._claims import Claim, Standing, Topic
from jaxbandit._text import shorten
from jaxbandit.log.design import seeded_stream
from jaxbandit.searching.ledger import SearchLedger

RECHECKS = 20
_OF_THE_WINNER = 5  # pairs; the rest go round the other candidates
_ROUNDING = 1e-6  # relative, as when a GPU sums in another order
_FIXED = "It assumes that a pair always gets the same score"
_UNCHECKED = f"{_FIXED}, which nobody has stated or checked."
_WIDER = " The intervals allow for it differing, so noisy=False would narrow them."


def checked(claim: Claim, ledger: SearchLedger) -> Claim:
    """The claim, with what the user said and the rechecks showed of whether scores are fixed."""
    design = ledger.design
    if not design.finite_items:
        return claim
    if changed := _changed(ledger):
        request, (first, second) = ledger.request(changed[0]), changed[1:]
        item = design.items[request.item or 0]
        name = "" if item == str(request.item) else f" ({shorten(item, 40)!r})"
        return claim.contradicted(
            Topic.FIXED_SCORES,
            f"candidate {request.arm} ({shorten(request.label, 40)!r}) scored {first:.7g} on item "
            f"{request.item}{name}, and {second:.7g} when that pair was scored again, so the "
            "result may be luck. If evaluate is random, search again with noisy=True, and pass "
            "this result as reuse= to keep its scores.",
        )
    if ledger.terms.noisy is False:
        return claim.assuming(Topic.FIXED_SCORES, Standing.STATED, f"{_FIXED}.")
    if not _are_enough(ledger):
        has_intervals = design.sigma is not None or design.reward_range is not None
        text = _UNCHECKED + _WIDER if has_intervals else _UNCHECKED
        return claim.assuming(Topic.FIXED_SCORES, Standing.UNSTATED, text)
    text = (
        f"{_FIXED}, as did the {len(_repeats(ledger))} that were scored again. That can miss rare "
        "changes: if there may be any, pass noisy=True."
    )
    return claim.assuming(Topic.FIXED_SCORES, Standing.CHECKED, text)


def are_due(ledger: SearchLedger) -> bool:
    """Whether a certificate would need rechecks, or more of them."""
    is_unstated = bool(ledger.design.finite_items) and ledger.terms.noisy is None
    return is_unstated and not (_are_enough(ledger) or _changed(ledger))


def still_needed(ledger: SearchLedger) -> int:
    """The fewest calls with which the rechecks could be complete."""
    return max(min(RECHECKS, len(ledger.answered)) - len(ledger.rechecks), 1)


def show_randomness(ledger: SearchLedger) -> bool:
    return bool(_changed(ledger))


def tickets_to_recheck(ledger: SearchLedger, winners: list[int]) -> list[int]:
    """Answered requests: a few of each winner's, and then one of each of the most scored rivals'.

    Of a candidate's scores it takes those furthest from the others' on the same item, since a
    surprising score is the likeliest to be luck.
    """
    tickets, rows = np.array(ledger.answered), ledger.answers()
    items = np.array([ledger.request(ticket).item for ticket in ledger.answered])
    typical = np.bincount(items, rows["reward"])[items] / np.bincount(items)[items]
    coins = seeded_stream(ledger.design.seed, "rechecks", len(ledger.rechecks)).random(len(rows))
    order = np.lexsort([coins, -np.abs(rows["reward"] - typical), rows["arm"]])
    order = order[~np.isin(tickets[order], [ticket for ticket, _ in _repeats(ledger)])]
    arms = rows["arm"][order]
    turn = np.arange(len(arms)) - np.searchsorted(arms, arms)  # among its candidate's pairs
    is_winner = np.isin(arms, winners)
    laps = np.where(is_winner, turn // _OF_THE_WINNER, turn)
    ranking = np.lexsort([-np.bincount(arms)[arms], turn, ~is_winner, laps])
    return tickets[order[ranking]][: RECHECKS - len(_repeats(ledger))].tolist()


def _repeats(ledger: SearchLedger) -> list[tuple[int, float]]:
    return [(ticket, score) for ticket, score in ledger.rechecks if not isinstance(score, str)]


def _are_enough(ledger: SearchLedger) -> bool:
    """Whether all the rechecks have been made, and at least half of them gave a score."""
    wanted = min(RECHECKS, len(ledger.answered))
    return len(ledger.rechecks) >= wanted and 2 * len(_repeats(ledger)) >= wanted > 0


def _changed(ledger: SearchLedger) -> tuple[int, float, float] | None:
    """The first ticket whose pair scored differently, and its two scores."""
    spread = ledger.extremes[1] - ledger.extremes[0]
    for ticket, second in _repeats(ledger):
        first = float(ledger.rows["reward"][ticket])
        if abs(second - first) > _ROUNDING * min(abs(first), spread):
            return ticket, first, second
    return None
