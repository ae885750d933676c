"""The loop of a search: ask the experiment, call the function, and record what comes back."""

from __future__ import annotations

import collections
import concurrent.futures
import math
import threading
import traceback
from typing import Any

from jaxbandit._text import count, shorten
from jaxbandit.live import Request
from jaxbandit.live.session import Session
from jaxbandit.searching._candidates import LabelledValues
from jaxbandit.searching._failures import Failures, score_of
from jaxbandit.searching._workers import CallOutcome, Workers

_SCORES_PER_CALL = 4  # An arm may await one more call for each so many scores that it has.
_MESSAGE_WIDTH = 500


class SearchLoop:
    """An arm's scores count in the order in which its calls began, not that in which they end.

    Otherwise its bounds would be wrong wherever good answers come back sooner than bad ones.

    Attributes:
        made: The calls that count against the budget.
        error: What stopped the search, if anything: KeyboardInterrupt too.
    """

    def __init__(
        self,
        session: Session,
        workers: Workers,
        candidates: LabelledValues,
        items: LabelledValues | None,
        budget: int,
        retries: int,
    ) -> None:
        self._session, self._workers = session, workers
        self._candidates, self._items = candidates, items
        self._budget = min(budget, session.design.max_observations)
        self._failures = Failures(retries, len(session.design.items))
        self.error: BaseException | None = None
        self._last_failure: tuple[Request, BaseException] | None = None
        self._failed = 0
        # By arm, and then by ticket in the order of the calls: the score, or None until it comes.
        self._call_order: dict[int, dict[int, float | None]] = {}
        self._ready: collections.deque[Request] = collections.deque()  # asked for, and not begun
        with session.transaction() as self._ledger:
            self.made = self._ledger.calls_made
            self._scores = collections.Counter(self._ledger.answers()["arm"].tolist())
            self._resume(session.pending())
            self._expected_position = self._position()

    def run(self, interrupt: threading.Event, bar: Any) -> None:
        """Go on until nothing is left to ask. After an error, calls under way are still kept."""
        outcomes: list[CallOutcome] = []
        while True:
            if interrupt.is_set() and self.error is None:
                self.error = KeyboardInterrupt()
                if not bar.disable and (left := self._workers.running - len(outcomes)) > 0:
                    bar.set_description(
                        f"waiting for {count(left, 'call')} (Ctrl-C again to leave)"
                    )
            for request in self._step(outcomes):
                self._workers.start(request, self._arguments(request))
            if not self._workers.running:
                break
            while not (outcomes := self._workers.finished()):
                if interrupt.is_set() and self.error is None:
                    break
            if self._failed:
                bar.set_postfix_str(f"{self._failed:,} failed", refresh=False)
            bar.update(len(outcomes))
        if self.error is None and not self._scores:
            self._blame_evaluate()

    def _resume(self, pending: list[Request]) -> None:
        """Ask again for what an earlier run left open, unless its score was only waiting for its
        turn.
        """
        is_over = bool(pending) and self._session.has_stopped()
        for request in pending:
            last = self._ledger.calls.get(request.ticket, [""])[-1]
            if not isinstance(last, str):
                self._call_order.setdefault(request.arm, {})[request.ticket] = last
            elif not is_over and self.made + len(self._ready) < self._budget:
                self._call_order.setdefault(request.arm, {})[request.ticket] = None
                self._ready.append(request)
        for arm in list(self._call_order):
            self._count_scores(arm)

    def _step(self, outcomes: list[CallOutcome]) -> list[Request]:
        """Record outcomes and choose the next calls, with one wait for the disk."""
        with self._session.transaction() as self._ledger:
            if self._position() != self._expected_position:
                raise RuntimeError("another search has taken over this path, so this one stops")
            for outcome in outcomes:
                self._record(outcome)
            requests = [] if self.error is not None else self._next()
            self._expected_position = self._position()
        self.made += len(requests)
        return requests

    def _record(self, outcome: CallOutcome) -> None:
        """Log one call's score or error."""
        request, value, error = outcome
        line = self._call_order[request.arm]
        if error is None:
            try:
                score = score_of(value, self._session.design)
            except ValueError as mistake:
                self._stop(error := mistake, f"That was for {self._pair(request)}.")
            else:
                error = ValueError(f"evaluate returned {value}") if math.isnan(score) else None
        if error is None:
            if next(iter(line)) != request.ticket:
                self._session.note_call(request.ticket, score)
            line[request.ticket] = score
            self._scores[request.arm] += 1
            self._failures.note_success(request.arm)
        else:
            del line[request.ticket]
            self._record_failure(request, error)
        self._count_scores(request.arm)
        if error is None and self._failures.waiting and self.error is None:
            self._release(may_drop=True)

    def _record_failure(self, request: Request, error: BaseException) -> None:
        if not isinstance(error, Exception) or isinstance(error, concurrent.futures.BrokenExecutor):
            self._stop(error)
            return
        self._failures.note_failure(request, is_first=request.ticket not in self._ledger.calls)
        self._last_failure, self._failed = (request, error), self._failed + 1
        message = "".join(traceback.format_exception_only(error)).strip()
        self._session.note_call(request.ticket, shorten(message, _MESSAGE_WIDTH))

    def _count_scores(self, arm: int) -> None:
        """Tell the algorithm those of an arm's scores that no earlier call of it is holding up."""
        line, due = self._call_order[arm], {}
        for ticket, score in line.items():
            if score is None:
                break
            due[ticket] = score
        if due:
            self._session.record_checked(due)
        for ticket in due:
            del line[ticket]
        if not line:
            del self._call_order[arm]

    def _release(self, may_drop: bool) -> None:
        """Retry the failed requests that have retries left, give up the others, and drop hopeless
        arms.
        """
        again, given_up = self._failures.release()
        for arm in self._failures.arms_to_drop(given_up, self._scores) if may_drop else ():
            self._session.retire(arm)
        for request in again:
            (given_up if request.arm in self._ledger.retired else self._ready).append(request)
        for request in given_up:
            self._session.fail(request, str(self._ledger.calls[request.ticket][-1]))

    def _next(self) -> list[Request]:
        """The requests to start now."""
        room = min(self._workers.size - self._workers.running, self._budget - self.made)
        if room <= 0:
            return []
        if self._failures.evaluate_seems_broken():
            return [] if self._workers.running else self._probe()
        requests = self._fill(room)
        while not (requests or self._workers.running) and self._failures.waiting:
            # There is nothing else to ask, so no success to wait for.
            if self._session.has_stopped():
                break
            if not self._scores:
                return self._probe()
            self._release(may_drop=False)
            requests = self._fill(room)
        return requests

    def _probe(self) -> list[Request]:
        """One call that may show `evaluate` to work after all; or else the search stops."""
        self._register(probe := self._failures.second_chance())
        if not probe and self._failures.may_probe():
            probe = self._ask(1, set())
        if not probe:
            self._blame_evaluate()
        return probe

    def _fill(self, room: int) -> list[Request]:
        """Fill `room` with retries, then new requests: several for a leader, one for a newcomer."""
        requests = [self._ready.popleft() for _ in range(min(room, len(self._ready)))]
        self._register(requests)
        busy = {request.arm for request in self._failures.waiting}
        busy.update(filter(self._is_full, self._call_order))
        size = 1
        while len(requests) < room and (asked := self._ask(size, busy)):
            requests += asked
            if asked[0].arm in busy:  # All are, so they share what room is left.
                size = room - len(requests)
            elif self._is_full(asked[0].arm):
                busy.add(asked[0].arm)
        return requests

    def _ask(self, size: int, busy: set[int]) -> list[Request]:
        requests = self._session.ask_excluding(size, sorted(busy))
        self._register(requests)
        return requests

    def _register(self, requests: list[Request]) -> None:
        """Put requests at the end of their arms' order of calls."""
        for request in requests:
            self._call_order.setdefault(request.arm, {})[request.ticket] = None

    def _is_full(self, arm: int) -> bool:
        """Whether an arm awaits as many calls as its number of scores allows."""
        return len(self._call_order[arm]) > self._scores[arm] // _SCORES_PER_CALL

    def _blame_evaluate(self) -> None:
        """Stop the search with the error of the last call that failed."""
        if self._last_failure:
            request, error = self._last_failure
            self._stop(
                error, f"The search stopped, as call after call failed: {self._pair(request)}."
            )

    def _stop(self, error: BaseException, note: str = "") -> None:
        if self.error is None:
            self.error = error
            if note:
                error.add_note(f"{note} What was done is this error's `result`.")

    def _arguments(self, request: Request) -> tuple[Any, ...]:
        candidate = self._candidates.values[request.arm]
        if self._items is None or request.item is None:
            return (candidate,)
        return candidate, self._items.values[request.item]

    def _pair(self, request: Request) -> str:
        candidate = self._candidates.describe(request.arm)
        if self._items is None or request.item is None:
            return candidate
        return f"{candidate} and {self._items.describe(request.item)}"

    def _position(self) -> tuple[int, int]:
        """What changes if another process writes to the same file."""
        return self._ledger.issued, len(self._ledger.pending)
