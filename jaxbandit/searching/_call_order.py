"""Giving scores to the algorithm in the order in which they were asked for."""

from __future__ import annotations

import collections

from jaxbandit.log.records import Request
from jaxbandit.searching.session import SearchSession

_SCORES_PER_CALL = 4  # An arm may await one more score for each so many that it has.


class CallOrder:
    """An arm's scores count in the order of its requests, and not that in which they come back.

    Otherwise its bounds would be wrong wherever good answers come sooner than bad ones. A request
    that is to be retried keeps its place.

    Attributes:
        scores: How many each arm has, with those that wait for their turn.
    """

    def __init__(self, session: SearchSession, scores: collections.Counter[int]) -> None:
        self._session, self.scores = session, scores
        # By arm, and then by ticket in order: the score, or None until it comes.
        self._lines: dict[int, dict[int, float | None]] = {}

    def expect(self, request: Request) -> None:
        self._lines.setdefault(request.arm, {})[request.ticket] = None

    def add(self, request: Request, score: float, is_logged: bool = False) -> None:
        """Take a score. If it must wait for an earlier request, it is logged meanwhile."""
        line = self._lines[request.arm]
        if not is_logged and next(iter(line)) != request.ticket:
            self._session.note_call(request.ticket, score)
        line[request.ticket] = score
        self.scores[request.arm] += 1
        self._count(request.arm)

    def give_up(self, request: Request, message: str) -> None:
        """Record that a request has no score, so that it holds up no others."""
        self._session.fail(request, message)
        del self._lines[request.arm][request.ticket]
        self._count(request.arm)

    def full_arms(self) -> set[int]:
        """The arms that await as many scores as the number that they have allows."""
        lines = self._lines.items()
        return {arm for arm, line in lines if len(line) > self.scores[arm] // _SCORES_PER_CALL}

    def _count(self, arm: int) -> None:
        """Tell the algorithm those of an arm's scores that no earlier request is holding up."""
        line, due = self._lines[arm], {}
        for ticket, score in line.items():
            if score is None:
                break
            due[ticket] = score
        if due:
            self._session.record_checked(due)
        for ticket in due:
            del line[ticket]
        if not line:
            del self._lines[arm]
