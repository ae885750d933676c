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
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxbandit import _checks
from jaxbandit._claims import Claim
from jaxbandit._files import replacing
from jaxbandit.arms import Arms
from jaxbandit.live import _plates, answers, export
from jaxbandit.live._log import Log
from jaxbandit.live._matching import AnswerMatcher
from jaxbandit.live._records import Receipt, Request
from jaxbandit.live.design import DesignOptions
from jaxbandit.live.ledger import Entry, Ledger, RequestState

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
    ) -> Session:
        """Start in a new file, or in memory if `path` is None."""
        from jaxbandit.live._start import first_entries

        entries = first_entries(algorithm, arms, options)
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
            return self._issue(ledger, plate)

    def ask_excluding(self, count: int, busy: Iterable[int]) -> list[Request]:
        """Requests for workers. Only `busy` arms are held back, and only while there are others."""
        with self.transaction() as ledger:
            return self._issue(ledger, _plates.next_calls(self._replay(ledger), count, busy))

    def pending(self) -> list[Request]:
        with self.transaction(write=False) as ledger:
            return list(map(ledger.request, ledger.pending))

    # Answering.

    def record(self, given: list[answers.Answer], *, correcting: bool = False) -> Receipt:
        """Match a user's answers with their requests, check them, and record those that are new."""
        with self.transaction() as ledger:
            entry, receipt = self._matcher(ledger).new_answers(given, correcting)
            if receipt.recorded:
                self._log.append(entry)
        return receipt

    def record_checked(self, rewards: dict[int, float]) -> None:
        """Record rewards by pending ticket, with no checks. They count in the order given."""
        with self.transaction():
            self._log.append({"kind": "tell", "ticket": [*rewards], "reward": [*rewards.values()]})

    def note_call(self, ticket: int, outcome: str | float) -> None:
        """Record a call that leaves its request pending: its error, or a reward that must wait."""
        with self.transaction():
            self._log.append({"kind": "call", "ticket": ticket, "outcome": outcome})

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
        """Never ask for an arm again, nor recommend it."""
        with self.transaction() as ledger:
            if self._replay(ledger).algorithm.withhold is None:
                raise ValueError(f"{ledger.design.algorithm} cannot go on without an arm")
            if _checks.integer("arm", arm, 0, len(ledger.labels) - 1) not in ledger.retired:
                self._log.append({"kind": "retire", "arm": int(arm)})

    # Reading.

    def has_stopped(self) -> bool:
        with self.transaction(write=False) as ledger:
            return bool(self._replay(ledger).trial().report().stopped)

    @contextlib.contextmanager
    def findings(self, claim: Claim | None = None) -> Iterator[Findings]:
        """What has been found under a `claim`, by default the design's. It verifies the log."""
        from jaxbandit.live.findings import Findings

        with self.transaction(write=False, verify=True) as ledger:
            yield Findings(self._replay(ledger), claim or ledger.design.claim())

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

    def _still_pending(self, ledger: Ledger, requests: Iterable[Any]) -> list[int]:
        tickets = set()
        for named in map(answers.identify, requests):
            tickets.add(ticket := self._matcher(ledger).ticket_of(named))
            if ledger.rows["state"][ticket] == RequestState.ANSWERED:
                raise ValueError(f"{named.where} has been answered, so it cannot be cancelled")
        return sorted(tickets & ledger.pending.keys())
