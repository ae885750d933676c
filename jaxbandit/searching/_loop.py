"""The loop of a search: ask the experiment, call the function, and record what comes back."""

from __future__ import annotations

import collections
import concurrent.futures
import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxbandit._claims import Topic
from jaxbandit._text import count, shorten
from jaxbandit.log.records import Request
from jaxbandit.searching import _rechecks
from jaxbandit.searching._call_order import CallOrder
from jaxbandit.searching._candidates import LabelledValues
from jaxbandit.searching._failures import Failures, error_text, scores_of
from jaxbandit.searching._pacing import Pacer
from jaxbandit.searching._workers import WAKE_SECONDS, Call, CallOutcome, Workers
from jaxbandit.searching.session import SearchSession

_NAMED_CALLS = 8  # in the error of an executor that broke
_NOTICED_PAUSE = 0.5  # seconds: from this pause on, the user is told of an outage
_NOTICED_WAIT = 5.0  # seconds: likewise, for a wait that a service asks for
_FREE_SCORES_PER_TURN = 256  # reused between two looks at Ctrl-C


class Limits(NamedTuple):
    """The arguments of `search` that govern its calls."""

    budget: int
    retries: int
    batch: int | None
    outage: float
    stop: Callable[[], Any] | None = None


class SearchLoop:
    """Each turn records the calls that have ended, and starts as many as the pacer allows.

    Attributes:
        made: The calls that count against the budget. In a batch, each item counts as one.
        error: What stopped the search, if anything: KeyboardInterrupt too.
        stopped: Whether the user's `stop` ended it.
    """

    def __init__(
        self,
        session: SearchSession,
        workers: Workers,
        candidates: LabelledValues,
        items: LabelledValues | None,
        limits: Limits,
    ) -> None:
        self._session, self._workers, self._limits = session, workers, limits
        self._candidates, self._items = candidates, items
        self._budget = min(limits.budget, session.design.max_observations)
        self._pacer = Pacer(limits.outage)
        self.error: BaseException | None = None
        self._last_failure: tuple[Call, BaseException] | None = None
        self._failed, self._is_outage_noticed, self.stopped = 0, False, False
        self._ready: collections.deque[Request] = collections.deque()  # asked for, and not begun
        self._to_recheck: list[Request] = []
        self._lost: list[Call] = []  # under way when their executor broke
        self._has_rechecked = False  # in this run
        self._free_scores = 0  # that were reused in this turn
        with session.transaction() as self._ledger:
            self.made = self._ledger.calls_made
            scores = collections.Counter(self._ledger.answers()["arm"].tolist())
            paid = max(len(self._ledger.answered) - len(self._ledger.free), 0)
            self._failures = Failures(limits.retries, len(session.design.items), paid)
            self._order = CallOrder(session, scores)
            self._resume()
            self._expected_position = self._position()
            # Calls that are kept out of `_budget` until it is known whether rechecks need them.
            self._reserve = _rechecks.RECHECKS if _rechecks.are_due(self._ledger) else 0
            self._budget -= self._reserve

    def run(self, interrupt: threading.Event, bar: Any) -> None:
        """Go on until nothing is left to ask. After an error, calls under way are still kept."""
        outcomes: list[CallOutcome] = []
        host = self._workers.host
        while True:
            if interrupt.is_set() and self.error is None:
                self.error = KeyboardInterrupt()
                if not bar.disable and (left := self._workers.running):
                    waiting = f"waiting for {count(left, 'call')} (Ctrl-C again to leave)"
                    bar.set_description(waiting)
            self._consult_stop()
            calls, may_start_more = self._turn(outcomes)
            for call in calls:
                self._workers.start(call, self._arguments(call), bool(self._limits.batch))
            self._show(bar, outcomes)
            if not (may_start_more or self._workers.running) or (host and host.abandoned.is_set()):
                break
            outcomes = self._wait(interrupt, may_start_more)
        with self._session.transaction() as self._ledger:  # Later scores need wait no longer.
            self._give_up([*self._failures.waiting, *filter(self._has_failed, self._ready)])
        if self.error is None and not (self._order.scores or self.stopped):
            self._blame_evaluate()
        if self._lost:
            self._name_lost_calls()

    def _consult_stop(self) -> bool:
        """Ask the user's `stop`, while budget is left. Gives whether that ended the search."""
        is_spent = self.made >= self._budget + self._reserve
        if self._limits.stop is None or self.stopped or self.error is not None or is_spent:
            return False
        try:
            self.stopped = bool(self._limits.stop())
        except Exception as error:  # The calls under way are paid for, so they are still kept.
            self._stop(error, "That was raised by stop.")
        return self.stopped or self.error is not None

    def _wait(self, interrupt: threading.Event, may_start_more: bool) -> list[CallOutcome]:
        """Wait for a call to end, for Ctrl-C or, if more calls may start, for a pause to end."""
        host, pacer = self._workers.host, self._pacer
        is_held = may_start_more and self._workers.free > 0
        while True:
            wait = min(pacer.seconds_to_wait, WAKE_SECONDS) if is_held else WAKE_SECONDS
            outcomes = self._workers.finished(wait, self._limits.outage)
            is_stopping = interrupt.is_set() and self.error is None
            is_stopping |= is_held and not outcomes and self._consult_stop()
            is_due = is_held and not pacer.seconds_to_wait
            if outcomes or is_stopping or is_due or (host and host.abandoned.is_set()):
                return outcomes

    def _resume(self) -> None:
        """Ask again for what an earlier run left open or gave up, and for candidates it dropped."""
        if self.made < self._budget:
            self._session.reopen()
        pending = sorted(self._session.pending(), key=lambda request: request.ticket)
        is_over, scored = bool(pending) and self._session.has_stopped(), []
        for request in pending:
            last = self._ledger.calls.get(request.ticket, [""])[-1]
            is_wanted = not is_over or self._has_failed(request)
            if not isinstance(last, str):  # Its score was only waiting for its turn.
                self._order.expect(request)
                scored.append((request, last))
            elif is_wanted and self.made + len(self._ready) < self._budget:
                self._order.expect(request)
                self._ready.append(request)
        for request, score in scored:
            self._order.add(request, score, is_logged=True)

    def _turn(self, outcomes: list[CallOutcome]) -> tuple[list[Call], bool]:
        """The calls to start, and whether more may follow before any ends. One transaction."""
        with self._session.transaction() as self._ledger:
            if self._position() != self._expected_position:
                raise RuntimeError("another search has taken over this path, so this one stops")
            for outcome in outcomes:
                self._record(outcome)
            self._free_scores = 0
            calls = self._next() if self.error is None and not self.stopped else []
            self._expected_position = self._position()
        if calls:
            self._pacer.note_start()
        return calls or [], calls != [] or self._free_scores >= _FREE_SCORES_PER_TURN

    # Recording.

    def _record(self, outcome: CallOutcome) -> None:
        """Log one call's scores or its error."""
        call, value, error, refusal = outcome
        results: list[Any] = [error] * len(call.requests)
        if error is None:
            try:
                size = len(call.requests) if self._limits.batch else None
                results = scores_of(value, size, self._session.design)
            except ValueError as mistake:
                self._stop(mistake, f"That was for {self._pair(call)}.")
                results = [mistake] * len(call.requests)
        elif isinstance(error, concurrent.futures.BrokenExecutor):
            self._lost.append(call)
            self._stop(error)
            return
        elif not isinstance(error, Exception):
            self._stop(error)
            return

        failed = []
        for request, result in zip(call.requests, results, strict=True):
            is_score = isinstance(result, float)
            if call.is_recheck:
                self._session.note_recheck(
                    request.ticket, result if is_score else error_text(result)
                )
            elif is_score:
                self._order.add(request, result)
            else:
                self._session.note_call(request.ticket, error_text(result))
                failed.append(request)
        attempt = self._failures.note_failures(failed)
        self._failed += len(failed)
        if any(isinstance(result, float) for result in results):
            self._note_success(call)
            return
        if failed and attempt == 1:
            self._failures.streak.append(failed[0])
        self._last_failure = call, results[0]
        self._failures.may_be_sound |= refusal is not None
        if self._failures.may_be_sound:  # A function that has never worked is to fail at once.
            self._pacer.note_failure(call.started, attempt, refusal, self._failures.are_general())

    def _note_success(self, call: Call) -> None:
        self._pacer.note_success(self._failures.are_a_burst())
        self._failures.note_success(call.requests[0].arm)
        self._is_outage_noticed = False
        if self._failures.waiting and self.error is None:
            self._release(may_drop=True)

    def _release(self, may_drop: bool) -> None:
        """Retry the failed requests that may be, give up the others, and drop hopeless arms."""
        again, given_up = self._failures.release()
        for arm in self._failures.arms_to_drop(given_up, self._order.scores) if may_drop else ():
            self._session.retire(arm)
        for request in again:
            (given_up if request.arm in self._ledger.retired else self._ready).append(request)
        self._give_up(given_up)

    def _give_up(self, requests: list[Request]) -> None:
        for request in requests:
            self._order.give_up(request, str(self._ledger.calls[request.ticket][-1]))

    # Choosing.

    def _next(self) -> list[Call] | None:
        """The calls to start now; or None if there may be some after a pause."""
        failures, pacer = self._failures, self._pacer
        is_outage = failures.seem_an_outage() or (pacer.is_told_to_wait and pacer.rounds > 1)
        if is_outage and pacer.seconds_failing > self._limits.outage:
            if not self._workers.running:
                self._blame_evaluate()
            return []
        if not (room := pacer.room(self._workers.free)):
            return None
        if not failures.may_be_sound and failures.evaluate_seems_broken():
            return [] if self._workers.running else self._probe()
        if failures.may_be_sound:
            self._ready.extend(failures.early_retry())
        calls = self._fill(room)
        while not (calls or self._workers.running or self._free_scores >= _FREE_SCORES_PER_TURN):
            # There is nothing else to ask, so no success to wait for.
            if not (failures.waiting and self.made < self._budget):
                was_reserved = self._release_reserve()
                if not (self._plan_rechecks() or was_reserved):
                    return []
                calls = self._fill(room)
                continue
            if not (self._order.scores or failures.may_be_sound):
                return self._probe()
            self._release(may_drop=False)
            if self._ready and pacer.rounds:
                pacer.note_last_resort()
                return None
            calls = self._fill(room)
        return calls

    def _plan_rechecks(self) -> bool:
        """Choose pairs to score again, if the result would then be certified within the budget."""
        if self._has_rechecked or not (self._ledger.answered and _rechecks.are_due(self._ledger)):
            return False
        if (left := self._budget - self.made) < _rechecks.still_needed(self._ledger):
            return False
        with self._session.findings() as findings:
            if not findings.certification(supposing=Topic.FIXED_SCORES).certified:
                return False
            found = findings.winners + findings.discovered
            tickets = _rechecks.tickets_to_recheck(self._ledger, found)
        self._to_recheck, self._has_rechecked = [*map(self._ledger.request, tickets[:left])], True
        return bool(tickets)

    def _release_reserve(self) -> bool:
        """Give the rechecks' calls back to the budget, and say whether any were still held."""
        reserve, self._reserve = self._reserve, 0
        self._budget += reserve
        return reserve > 0

    def _probe(self) -> list[Call]:
        """One call that may show `evaluate` to work after all; or else the search stops."""
        probe = []
        if self.made >= self._budget:
            self._release_reserve()
        if self.made < self._budget:
            probe = [self._paid(Call([x])) for x in self._failures.second_chance()]
            if not probe and self._failures.may_probe():
                probe = self._new_calls(1, set(), 1)
        if not probe:
            self._blame_evaluate()
        return probe

    def _fill(self, room: int) -> list[Call]:
        """Fill `room` with rechecks, retries, and then new requests."""
        calls: list[Call] = []
        if self._to_recheck and _rechecks.show_randomness(self._ledger):
            self._to_recheck = []
        while self._to_recheck and len(calls) < room:
            calls.append(self._paid(Call([self._to_recheck.pop(0)], is_recheck=True)))
        while self._ready and len(calls) < room and self.made < self._budget:
            calls.append(self._paid(Call(self._next_ready())))
        busy = {request.arm for request in self._failures.waiting}
        return calls + self._new_calls(room - len(calls), busy, self._limits.batch or 1)

    def _next_ready(self) -> list[Request]:
        """A batch to retry. A last try goes alone, so that one bad item costs no others."""
        requests, most = [self._ready.popleft()], self._limits.batch or 1
        while self._ready and len(requests) < min(most, self._budget - self.made):
            pair = requests[0], self._ready[0]
            if pair[0].arm != pair[1].arm or any(map(self._failures.is_last_try, pair)):
                break
            requests.append(self._ready.popleft())
        return requests

    def _new_calls(self, room: int, busy: set[int], batch: int) -> list[Call]:
        """Calls for new requests: several for a leader, and one for a newcomer."""
        calls: list[Call] = []
        size, kept_back = 1, len(self._ready) + self._failures.retries_due
        while len(calls) < room and self._free_scores < _FREE_SCORES_PER_TURN:
            if (left := self._budget - self.made - kept_back) <= 0:
                break
            avoided = busy | self._order.full_arms()
            if not (asked := self._session.ask_excluding(min(size, left), sorted(avoided))):
                break
            if batch > 1:
                asked += self._session.ask_again(asked[0], min(batch, left) - 1)
            unpaid = [request for request in asked if self._must_be_paid_for(request)]
            groups = [unpaid] if batch > 1 else [[request] for request in unpaid]
            calls += [self._paid(Call(group)) for group in groups if group]
            if asked[0].arm in avoided and batch == 1:  # All are, so they share the room left.
                size = room - len(calls)
        return calls

    def _must_be_paid_for(self, request: Request) -> bool:
        """Put a new request in its arm's order, and answer it with an earlier score if one fits."""
        self._order.expect(request)
        if (score := self._session.take_reused(request)) is None:
            return True
        self._order.add(request, score, is_logged=True)
        self._free_scores += 1
        return False

    def _paid(self, call: Call) -> Call:
        self.made += len(call.requests)
        return call

    # Telling the user.

    def _show(self, bar: Any, outcomes: list[CallOutcome]) -> None:
        if self._failed:
            bar.set_postfix_str(f"{self._failed:,} failed", refresh=False)
        bar.update(sum(len(outcome.call.requests) for outcome in outcomes))
        pacer = self._pacer
        is_outage = pacer.rounds > 1 and pacer.pause >= _NOTICED_PAUSE
        is_outage |= pacer.is_told_to_wait and pacer.seconds_to_wait >= _NOTICED_WAIT
        if is_outage and self._last_failure and not self._is_outage_noticed and sys.stderr:
            self._is_outage_noticed = True
            error = shorten(error_text(self._last_failure[1]), 200)
            bar.write(
                f"Calls are failing with {error}. The search keeps trying for up to "
                f"{self._limits.outage:g} s (outage=); Ctrl-C stops it.",
                file=sys.stderr,
            )

    def _blame_evaluate(self) -> None:
        """Stop the search with the error of the last call that failed."""
        if self._last_failure:
            call, error = self._last_failure
            self._stop(error, f"The search stopped, as call after call failed: {self._pair(call)}.")
            if type(error) is RuntimeError and self._workers.uses_own_loop:  # as asyncio raises
                error.add_note("If a client is bound to your loop, use `await jb.search_async`.")

    def _name_lost_calls(self) -> None:
        """An executor does not say which call broke it, so name all that could have."""
        assert self.error is not None
        named = "; ".join(map(self._pair, self._lost[:_NAMED_CALLS]))
        more = len(self._lost) - _NAMED_CALLS
        self.error.add_note(
            f"The calls under way were for {named}{f'; and {more:,} more' if more > 0 else ''}. "
            "This error's `result` holds what was found so far."
        )

    def _stop(self, error: BaseException, note: str = "") -> None:
        if self.error is None:
            self.error = error
            if note:
                error.add_note(f"{note} This error's `result` holds what was found so far.")

    def _arguments(self, call: Call) -> tuple[Any, ...]:
        candidate = self._candidates.values[call.requests[0].arm]
        if self._items is None:
            return (candidate,)
        items = [self._items.values[request.item or 0] for request in call.requests]
        return candidate, items if self._limits.batch else items[0]

    def _pair(self, call: Call) -> str:
        request, *others = call.requests
        candidate = self._candidates.describe(request.arm)
        if self._items is None or request.item is None:
            return candidate
        more = f", in a batch with {len(others):,} more" if others else ""
        return f"{candidate} and {self._items.describe(request.item)}{more}"

    def _has_failed(self, request: Request) -> bool:
        return request.ticket in self._ledger.calls

    def _position(self) -> tuple[int, int]:
        """What changes if another process writes to the same file."""
        return self._ledger.issued, len(self._ledger.pending)
