"""What a search adds to a ledger: calls that failed, rechecks and reused scores."""

from __future__ import annotations

import enum
from typing import Any, NamedTuple

import numpy as np

from jaxbandit.log.design import Design
from jaxbandit.log.ledger import Ledger, RequestState

_UNEVEN = 1e-3  # the chance of finding any arm's failures too many, if they fall at random


class SearchEntry(enum.StrEnum):
    RUN = "run"
    CALL = "call"
    FAIL = "fail"
    RETIRE = "retire"
    REOPEN = "reopen"
    RECHECK = "recheck"
    REUSE = "reuse"
    TAKE = "take"


class Terms(NamedTuple):
    """What a run of `search` was told, and a later run of the same search may change.

    The defaults state nothing, and stand for the runs that format 3 and earlier did not record.
    """

    budget: int = 0
    noisy: bool | None = None
    symmetric: bool = False  # whether the user chose an algorithm for symmetric noise


class SearchLedger(Ledger):
    """A ledger whose requests are answered by calls.

    Attributes:
        terms: Of the last run.
        failures: The message of each ticket that was given up, until it has an answer.
        calls: The outcomes of a ticket's calls that did not close it: messages, and perhaps last a
            reward that waits for its turn to count.
        reopened: The tickets that one run gave up, and a later run asked for again.
        rechecks: The (ticket, score or error) of each call that scored an answered pair again.
        unused: By (arm, item), the reused scores that have yet to answer a request.
        free: The tickets that a reused score answered.
        reuse_left_out_arms: Whether those scores came with others of arms that are not here.
        is_graded: Whether any score has been other than a pass or a fail: the ends of the range,
            or with no range, 0 and 1.
    """

    kinds = Ledger.kinds | frozenset(SearchEntry)

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self.terms = Terms()
        self.failures: dict[int, str] = {}
        self.calls: dict[int, list[str | float]] = {}
        self.reopened: set[int] = set()
        self.rechecks: list[tuple[int, str | float]] = []
        self.unused: dict[tuple[int, int | None], list[float]] = {}
        self.free: set[int] = set()
        self.reuse_left_out_arms = self.is_graded = False

    @property
    def calls_made(self) -> int:
        """The calls whose outcome is recorded, as an answer or in `calls`."""
        paid = len(self.answered) + len(self.rechecks) - len(self.free)
        return paid + sum(
            isinstance(outcome, str) or ticket in self.pending  # or else that score was answered
            for ticket, outcomes in self.calls.items()
            for outcome in outcomes
        )

    def unanswered_failures(self) -> list[int]:
        """The tickets whose last call failed, and that have no answer."""
        return [
            ticket
            for ticket, outcomes in self.calls.items()
            if isinstance(outcomes[-1], str) and self.rows["state"][ticket] != RequestState.ANSWERED
        ]

    def mended(self) -> list[int]:
        """The tickets that have an answer, though their first call failed."""
        return [
            ticket
            for ticket, outcomes in self.calls.items()
            if isinstance(outcomes[0], str) and self.rows["state"][ticket] == RequestState.ANSWERED
        ]

    def doubtful_tickets(self) -> list[int]:
        """The requests that count at their worst case.

        A call may fail because of what it would have scored, as when a model times out on hard
        items. So a request with no score counts against any claim: at the worst end of the range
        for the winner or a discovery, and at the best end for a rival.
        """
        return sorted([*self.unanswered_failures(), *self._unevenly_mended()])

    def failure_of(self, ticket: int) -> str | None:
        return self.failures.get(ticket)

    # The entries.

    def on_run(self, **terms: Any) -> None:
        self.terms = Terms(**terms)

    def on_tell(self, ticket: list[int], reward: list[float], count: list[int] | int = 1) -> None:
        super().on_tell(ticket, reward, count)
        if self.failures and [x for x in ticket if self.failures.pop(x, None) is not None]:
            self.answered.sort()  # A reopened request counts in its first place.
            self.revision += 1
        if not self.is_graded:
            self.is_graded = not {*reward} <= {*(self.design.reward_range or (0, 1))}

    def on_fail(self, ticket: int, message: str) -> None:
        self.failures[ticket] = message
        self.close([ticket], RequestState.FAILED)

    def on_call(self, ticket: int, outcome: str | float) -> None:
        self.calls.setdefault(ticket, []).append(outcome)

    def on_recheck(self, ticket: int, outcome: str | float) -> None:
        self.rechecks.append((ticket, outcome))

    def on_reuse(
        self, arm: list[int], item: list[int | None], reward: list[float], left_out_arms: bool
    ) -> None:
        for *pair, score in zip(arm, item, reward, strict=True):
            self.unused.setdefault(tuple(pair), []).append(score)  # type: ignore[arg-type]
        self.reuse_left_out_arms |= left_out_arms

    def on_take(self, ticket: list[int]) -> None:
        for request in map(self.request, ticket):
            scores = self.unused[request.arm, request.item]
            self.on_call(request.ticket, scores.pop(0))
            if not scores:
                del self.unused[request.arm, request.item]
        self.free.update(ticket)

    def on_reopen(self, ticket: list[int]) -> None:
        """Make failed requests pending again, and take back every retirement."""
        self.reopen(ticket)
        self.reopened.update(ticket)
        self.retired.clear()

    def on_retire(self, arm: int) -> None:
        self.retired.add(arm)
        if not self.design.tests_arms:  # Its scores no longer count.
            self.revision += 1

    def _unevenly_mended(self) -> list[int]:
        """Requests that a retry answered, of the arms that needed retries far more than the others.

        Where scores are random, a retry is a second draw and not the score that was lost. That does
        no harm if a service refuses calls at random, but then no arm would stand out.
        """
        tickets = np.array([x for x in self.mended() if x not in self.reopened], int)
        if self.design.finite_items or not len(tickets):
            return []
        from scipy.stats import hypergeom

        arms = self.rows["arm"][tickets]
        mended, answered = (
            np.bincount(x, minlength=len(self.labels)) for x in (arms, self.answers()["arm"])
        )
        chances = hypergeom.sf(mended[arms] - 1, answered.sum(), len(tickets), answered[arms])
        return tickets[chances < _UNEVEN / np.count_nonzero(answered)].tolist()
