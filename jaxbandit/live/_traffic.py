"""Traffic that was not asked for: a row of successes and a count, for an arm with no open request.

A site may show a headline that `ask` left out, or go a day without an `ask`. Most bounds hold
whatever decided how often each arm was shown, so such rows are recorded as a round of their own.
The danger is to count the same traffic twice, when a file is told again as it was or with edits.
"""

from __future__ import annotations

import itertools

from jaxbandit.exceptions import AnswerWarning, warn
from jaxbandit.live._matching import AnswerMatcher
from jaxbandit.live.answers import Answer
from jaxbandit.live.ledger import LabLedger
from jaxbandit.log.ledger import NO_SEAT, RequestState

_FEWEST_SUCCESSES = 20  # With fewer, two rounds often agree by chance.


def sort_out(matcher: AnswerMatcher, given: list[Answer]) -> tuple[list[Answer], dict[int, int]]:
    """The answers, with tickets if they were all told before; and the arm of each new row.

    Raises:
        ValueError: If there are new rows, and recording them would break the claim.
    """
    ledger = matcher.ledger
    arms = {
        row: found[0]
        for row, answer in enumerate(given)
        if answer.count and answer.ticket is None and answer.label is not None
        if len(found := matcher.arms_called(answer.label)) == 1
    }
    unasked = {
        row: arm for row, arm in arms.items() if ledger.latest.get(arm) not in ledger.pending
    }
    if not unasked:
        _warn_of_old_report(ledger, {arm: given[row] for row, arm in arms.items()})
    if not unasked or not _takes_traffic(ledger):
        return given, {}
    rows = {row: (arm, given[row].reward, given[row].count) for row, arm in unasked.items()}
    if len(unasked) == len(arms) and (tickets := _told_together(ledger, set(rows.values()))):
        return [
            x._replace(ticket=tickets[rows[i]]) if i in rows else x for i, x in enumerate(given)
        ], {}

    # Rows for arms that have been answered since the last `ask` are either a further day or an
    # edited file. They are a further day only if most differ, and no row answers that `ask`.
    since = max((x.tickets.start for x in ledger.layouts if x.was_asked), default=None)
    since = since or next(
        (x.tickets.start for x in ledger.layouts if x.as_counts), ledger.issued + 1
    )
    recent = {row for row, arm in unasked.items() if ledger.latest.get(arm, 0) >= since}
    same = sum(_answer_of(ledger, ledger.latest[unasked[row]]) == rows[row] for row in recent)
    if len(unasked) < len(arms) or len(recent) < 2 or 2 * same >= len(recent):
        unasked = {row: arm for row, arm in unasked.items() if row not in recent}
    if unasked and (reason := _why_not(ledger, set(unasked.values()))):
        raise ValueError(
            f"{given[min(unasked)].where}: this was never asked for, and cannot count, as "
            f"{reason}. Leave out the rows that `ask` did not list, and ask before each round"
        )
    return given, unasked


def _warn_of_old_report(ledger: LabLedger, answers: dict[int, Answer]) -> None:
    """Warn if the answers to open requests, given by arm, repeat an earlier round's exactly."""
    rows = {(arm, answer.reward, answer.count) for arm, answer in answers.items()}
    successes = sum(answer.reward or 0 for answer in answers.values())
    if len(rows) > 1 and successes >= _FEWEST_SUCCESSES and _told_together(ledger, rows):
        warn(
            f"{next(iter(answers.values())).where}: these counts are exactly the same as an "
            "earlier round's, and count again as a new round. If this is an old report, give the "
            "right one to correct",
            AnswerWarning,
        )


def _takes_traffic(ledger: LabLedger) -> bool:
    """Whether a row of counts stands for independent events here, and not for a well."""
    return not any(
        (ledger.round(number)["state"] != RequestState.CANCELLED).any()
        for number, layout in enumerate(ledger.layouts)
        if layout.was_asked and not layout.as_counts
    )


def _answer_of(ledger: LabLedger, ticket: int) -> tuple:
    return ledger.rows[ticket][["arm", "reward", "count"]].item()


def _told_together(ledger: LabLedger, rows: set[tuple]) -> dict[tuple, int]:
    """The ticket of each (arm, successes, count), if one earlier `tell` recorded them all."""
    for start, stop in itertools.pairwise([0, *ledger.tell_ends]):
        tickets = {_answer_of(ledger, ticket): ticket for ticket in ledger.answered[start:stop]}
        if rows <= tickets.keys():
            return tickets
    return {}


def _why_not(ledger: LabLedger, arms: set[int]) -> str | None:
    design = ledger.design
    if design.traits.has_brackets or design.resolved.algorithm.withhold is None:
        return f"{design.algorithm} takes only measurements that it asked for"
    if design.reference and len({ledger.seats[arm] == NO_SEAT for arm in arms}) < 2:
        return "each round needs traffic of its own for both the reference and another arm"
    return design.why_no_counts()
