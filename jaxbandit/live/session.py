"""A running experiment: the one class behind both `Experiment` and `search`.

    log  ->  ledger  ->  replay  ->  findings
    entries  requests    the algorithm's state
    on disk  and answers

Only the log is stored. Every change is an entry appended to it, and all the rest is worked out
from the entries, so several processes may share a file.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxbandit import _checks, _text
from jaxbandit._claims import Claim
from jaxbandit._files import replacing
from jaxbandit.arms import Arms
from jaxbandit.live import _diagnostics, _plates, _traffic, _wells, answers, export
from jaxbandit.live._log import Log
from jaxbandit.live._matching import AnswerMatcher
from jaxbandit.live._records import Receipt, Request
from jaxbandit.live._worst_case import doubtful_tickets
from jaxbandit.live.design import MAX_COUNT, Design, DesignOptions
from jaxbandit.live.ledger import NO_SEAT, Entry, Ledger, RequestState

if TYPE_CHECKING:  # These load JAX, which recording an answer does without.
    from jaxbandit.live._replay import Replay
    from jaxbandit.live.findings import Findings
    from jaxbandit.protocol import Algorithm


class Session:
    """Each method is one transaction: it changes everything or nothing, and waits for the disk.

    Attributes:
        design: What was fixed at the start.
    """

    def __init__(self, log: Log) -> None:
        self._log = log
        self._last_replay: Replay | None = None
        with log.transaction() as ledger:
            self.design = ledger.design
            self._last_matcher = AnswerMatcher(ledger)

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Session:
        return cls(Log(Path(path).expanduser().resolve()))

    @classmethod
    def create(
        cls,
        path: str | os.PathLike[str] | None,
        algorithm: Algorithm,
        arms: Arms | Iterable[Any],
        options: DesignOptions,
        revise: Callable[[Design], Design] | None = None,
    ) -> Session:
        """Start in a new file, or in memory if `path` is None. `revise` may add to the design."""
        from jaxbandit.live._start import first_entries

        entries = first_entries(algorithm, arms, options, revise)
        return cls(Log.create(None if path is None else Path(path).expanduser(), entries))

    @property
    def path(self) -> Path | None:
        return self._log.path

    def transaction(
        self, *, write: bool = True, verify: bool = False
    ) -> contextlib.AbstractContextManager[Ledger]:
        """Make the calls within it one change, with one wait for the disk."""
        return self._log.transaction(write=write, verify=verify)

    # Asking.

    def ask(
        self,
        count: int,
        *,
        repeats: bool = False,
        as_counts: bool = False,
        controls: int | None = None,
    ) -> list[Request]:
        """A plate, as `Experiment.ask` describes it."""
        with self.transaction() as ledger:
            replay = self._replay(ledger)
            plate = _plates.next_plate(
                replay, count, repeats=repeats, as_counts=as_counts, controls=controls
            )
            return self._issue(ledger, _plates.placed_at_random(plate, ledger))

    def ask_excluding(self, count: int, busy: Iterable[int]) -> list[Request]:
        """Requests for workers. Only `busy` arms are held back, and only while there are others.

        A claim counts failed calls at their worst. So discoveries are sought as if they had scored
        so, and a search that has stopped on a winner goes on until it would have stopped then too.
        """
        with self.transaction() as ledger:
            replay, busy = self._replay(ledger), list(busy)
            is_discovery = self.design.goal == "discovery"
            first = replay.at_worst([*ledger.failures]) if is_discovery else replay
            entry = _plates.next_calls(first, count, busy)
            may_go_on = self.design.objective.epsilon is not None and not ledger.retired
            if not entry["arm"] and may_go_on and ledger.calls:
                entry = _plates.next_calls(replay.at_worst(doubtful_tickets(ledger)), count, busy)
            return self._issue(ledger, entry)

    def ask_again(self, request: Request, count: int) -> list[Request]:
        """Requests for up to `count` more items of the same arm."""
        with self.transaction() as ledger:
            return self._issue(ledger, _plates.next_items(ledger, request.ticket, count))

    def pending(self, plates: Iterable[int] = ()) -> list[Request]:
        """The requests that await an answer, on these plates if any are given."""
        with self.transaction(write=False) as ledger:
            plates = sorted({_checks.integer("plate", plate) for plate in plates})
            tickets = [
                x for plate in plates for x in ledger.layout_of_plate(plate).tickets_on(plate)
            ]
            wanted = tickets if plates else ledger.pending
            return [ledger.request(ticket) for ticket in wanted if ticket in ledger.pending]

    def open_plates(self) -> list[str]:
        """A note for each plate that has answers, and does not count until it has the rest."""
        with self.transaction(write=False) as ledger:
            return _diagnostics.open_plates(ledger)

    # Answering.

    def record(
        self, given: list[answers.Answer], *, plate: int | None = None, correcting: bool = False
    ) -> Receipt:
        """Match a user's answers with their requests, check them, and record those that are new."""
        plate = None if plate is None else _checks.integer("plate", plate)
        with self.transaction() as ledger:
            matcher = self._matcher(ledger)
            given, plates = _wells.with_tickets(matcher, given, plate, correcting)
            given, unasked = (given, {}) if correcting else _traffic.sort_out(matcher, given)
            if unasked:
                self._log.append(self._round_of(ledger, given, unasked))
            entry, receipt = matcher.new_answers(given, correcting)
            if receipt.recorded:
                self._log.append(entry)
            receipt.notes = _notes(ledger, entry, plates, len(unasked))
        return receipt

    def record_checked(self, rewards: dict[int, float]) -> None:
        """Record rewards by pending ticket, with no checks. They count in the order given."""
        with self.transaction():
            self._log.append({"kind": "tell", "ticket": [*rewards], "reward": [*rewards.values()]})

    def note_call(self, ticket: int, outcome: str | float) -> None:
        """Record a call that leaves its request pending: its error, or a reward that must wait."""
        with self.transaction():
            self._log.append({"kind": "call", "ticket": ticket, "outcome": outcome})

    def note_recheck(self, ticket: int, outcome: str | float) -> None:
        """Record a call that scored an answered pair again. It is no evidence about the arm."""
        with self.transaction():
            self._log.append({"kind": "recheck", "ticket": ticket, "outcome": outcome})

    def note_reused(self, rows: list[tuple[int, int | None, float]], left_out_arms: bool) -> None:
        """Keep earlier (arm, item, reward) rows, and count those that come next in their orders.

        The others wait for `take_reused`, as all do for an algorithm that takes only what it asks.
        """
        columns = zip(("arm", "item", "reward"), map(list, zip(*rows, strict=True)), strict=True)
        with self.transaction() as ledger:
            self._log.append({"kind": "reuse", **dict(columns), "left_out_arms": left_out_arms})
            if self.design.traits.needs_own_pull_order or self.design.traits.has_brackets:
                return
            if requests := self._issue(ledger, _plates.reusable_next(self._replay(ledger))):
                self._log.append({"kind": "take", "ticket": [x.ticket for x in requests]})
                self.record_checked({x.ticket: float(ledger.calls[x.ticket][0]) for x in requests})

    def take_reused(self, request: Request) -> float | None:
        """A reused reward for a request's pair, if one is left. It then waits as a call's does."""
        with self.transaction() as ledger:
            if not (rewards := ledger.unused.get((request.arm, request.item))):
                return None
            reward = rewards[0]
            self._log.append({"kind": "take", "ticket": [request.ticket]})
            return reward

    def reopen(self) -> None:
        """Make the requests that failed pending again, and bring back retired arms."""
        with self.transaction() as ledger:
            if tickets := [ticket for ticket in ledger.failures if ticket not in ledger.pending]:
                self._log.append({"kind": "reopen", "ticket": tickets})

    def cancel(self, requests: Iterable[Request | int | str]) -> None:
        """Give up on requests. Their arms, and their items, may be asked for again."""
        with self.transaction() as ledger:
            if tickets := self._still_pending(ledger, requests):
                self._log.append({"kind": "cancel", "ticket": tickets})

    def fail(self, request: Request | int, message: str) -> None:
        """Record that a request has no answer. Its arm is not given that item again."""
        with self.transaction() as ledger:
            for ticket in self._still_pending(ledger, [request]):
                self._log.append({"kind": "fail", "ticket": ticket, "message": message})

    # Changing the arms.

    def add(self, labels: list[str]) -> None:
        with self.transaction() as ledger:
            if known := [label for label in labels if self._matcher(ledger).arms_called(label)]:
                raise ValueError(f"there is already an arm called {known[0]!r}")
            if len(labels) > (room := ledger.design.capacity - len(ledger.seated)):
                raise ValueError(
                    f"there is room for {room:,} more arms, not {len(labels):,}: the error control "
                    f"allows for a capacity of {ledger.design.capacity:,}, set at the start"
                )
            self._log.append({"kind": "add", "label": labels})

    def retire(self, arm: int) -> None:
        """Take an arm out of the running, as a search does when a candidate's calls keep failing.

        `arm` is the arm's number. It gets no new requests and is not recommended, unless `reopen`
        brings it back. Its answers so far stay in the log. Retiring it twice changes nothing.

        Raises:
            ValueError: If the algorithm has no way to pass over an arm.
        """
        with self.transaction() as ledger:
            if self._replay(ledger).algorithm.withhold is None:
                raise ValueError(f"{ledger.design.algorithm} cannot go on without an arm")
            if _checks.integer("arm", arm, 0, len(ledger.labels) - 1) not in ledger.retired:
                self._log.append({"kind": "retire", "arm": int(arm)})

    # Reading.

    def has_stopped(self) -> bool:
        with self.transaction(write=False) as ledger:
            return bool(self._replay(ledger).trial().report().stopped)

    def claim(self) -> Claim:
        """What an experiment claims, before its answers are checked against that."""
        with self.transaction(write=False) as ledger:
            return _diagnostics.with_round_assumptions(ledger.design.claim(), ledger)

    @contextlib.contextmanager
    def findings(self, claim: Claim | None = None) -> Iterator[Findings]:
        """What has been found under a `claim`, by default the session's. It verifies the log."""
        from jaxbandit.live.findings import Findings

        with self.transaction(write=False, verify=True) as ledger:
            yield Findings(self._replay(ledger), claim or self.claim())

    def export(self, path: str | os.PathLike[str]) -> None:
        if Path(path).expanduser().resolve() == self.path:
            raise ValueError(f"{path} is the experiment itself: export to another file")
        with self.transaction(write=False, verify=True) as ledger:
            text = export.every_request(ledger)
            with replacing(path, is_told=self._matcher(ledger).is_told) as file:
                file.write(text.encode("utf-8-sig"))

    def _replay(self, ledger: Ledger) -> Replay:
        if self._last_replay is None or self._last_replay.ledger is not ledger:
            from jaxbandit.live._replay import Replay

            self._last_replay = Replay(ledger)
        return self._last_replay

    def _matcher(self, ledger: Ledger) -> AnswerMatcher:
        if (self._last_matcher.ledger, self._last_matcher.arms) != (ledger, len(ledger.labels)):
            self._last_matcher = AnswerMatcher(ledger)
        return self._last_matcher

    def _issue(self, ledger: Ledger, plate: Entry) -> list[Request]:
        if not plate["arm"]:
            return []
        self._log.append(plate)
        return list(map(ledger.request, ledger.plates[-1]))

    def _round_of(
        self, ledger: Ledger, given: list[answers.Answer], unasked: dict[int, int]
    ) -> Entry:
        """The entry that makes requests for traffic that came without any, by row and arm."""
        rows = {arm: row for row, arm in unasked.items()}
        pull_of = self._replay(ledger).pull_of
        tags = [0 if ledger.seats[arm] == NO_SEAT else pull_of(arm)[1] for arm in rows]
        counts = [min(given[row].count or 1, MAX_COUNT) for row in rows.values()]
        return {"kind": "ask", "arm": [*rows], "tag": tags, "count": counts, "unasked": True}

    def _still_pending(self, ledger: Ledger, requests: Iterable[Any]) -> list[int]:
        tickets = set()
        for named in map(answers.identify, requests):
            tickets.add(ticket := self._matcher(ledger).ticket_of(named))
            if ledger.rows["state"][ticket] == RequestState.ANSWERED:
                raise ValueError(f"{named.where} has been answered, so it cannot be cancelled")
        return sorted(tickets & ledger.pending.keys())


def _notes(ledger: Ledger, told: Entry, plates: list[int], unasked: int) -> tuple[str, ...]:
    """How answers were understood, where the user might expect otherwise."""
    notes = []
    if plates:
        notes.append(f"The wells are those of plate {' and '.join(map(str, plates))}.")
    if unasked:
        notes.append(f"Recorded {_text.count(unasked, 'row')} of traffic that was not asked for.")
    if "count" in told and any(ledger.layout_of(ticket).plate_size for ticket in told["ticket"]):
        notes.append(
            "Each row counts as one well, whatever its count. For independent events, such as "
            "views of a page, ask with --as-counts (as_counts=True)."
        )
    return tuple(notes)
