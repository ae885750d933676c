"""An open experiment: what `Experiment` and the command do to its log."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxbandit import _checks, _text
from jaxbandit._claims import Claim
from jaxbandit._overwrite import replacing
from jaxbandit.live import _claim, _plates, _traffic, _wells, answers, export
from jaxbandit.live._matching import AnswerMatcher, Receipt
from jaxbandit.live.ledger import LabLedger
from jaxbandit.log.claims import claim_of
from jaxbandit.log.client import Client
from jaxbandit.log.design import MAX_COUNT, Design
from jaxbandit.log.ledger import NO_SEAT, Entry, EntryKind, RequestState
from jaxbandit.log.records import Request
from jaxbandit.log.session import Session

LAB = Client(LabLedger, _claim.with_assumptions, _claim.cautions)


class LabSession(Session[LabLedger]):
    _last_matcher: AnswerMatcher | None = None

    @classmethod
    def client_for(cls, design: Design) -> Client[LabLedger]:
        """The lab; or for the file of a search, that search, whose claim it then is."""
        if design.digest is None:
            return LAB
        from jaxbandit.searching.ledger import SearchLedger
        from jaxbandit.searching.session import SEARCH

        class SearchInTheLab(SearchLedger, LabLedger):
            """A search's ledger that also has what the lab's methods need."""

        client: Client[Any] = dataclasses.replace(SEARCH, ledger=SearchInTheLab)
        return client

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
            replay = self.replay(ledger)
            plate = _plates.next_plate(
                replay, count, repeats=repeats, as_counts=as_counts, controls=controls
            )
            return self.issue(_plates.placed_at_random(plate, ledger))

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
            return _claim.open_plates(ledger)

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
                self.log.append(self._round_of(ledger, given, unasked))
            entry, receipt = matcher.new_answers(given, correcting)
            if receipt.recorded:
                self.log.append(entry)
            receipt.notes = _notes(ledger, entry, plates, len(unasked))
        return receipt

    def cancel(self, requests: Iterable[Request | int | str]) -> None:
        """Give up on requests. Their arms, and their items, may be asked for again."""
        with self.transaction() as ledger:
            if tickets := self._still_pending(ledger, requests):
                self.append(EntryKind.CANCEL, ticket=tickets)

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
            self.append(EntryKind.ADD, label=labels)

    # Reading.

    def claim(self) -> Claim:
        """What a new experiment claims. Unlike `findings`, it compiles nothing."""
        with self.transaction(write=False) as ledger:
            return claim_of(ledger, self.client.with_assumptions)

    def export(self, path: str | os.PathLike[str]) -> None:
        if Path(path).expanduser().resolve() == self.path:
            raise ValueError(f"{path} is the experiment itself: export to another file")
        with self.transaction(write=False, verify=True) as ledger:
            content = export.every_request(ledger).content(path)
            with replacing(path, is_told=self._matcher(ledger).is_told) as file:
                file.write(content)

    def _matcher(self, ledger: LabLedger) -> AnswerMatcher:
        last = self._last_matcher
        if last is None or (last.ledger, last.arms) != (ledger, len(ledger.labels)):
            last = self._last_matcher = AnswerMatcher(ledger)
        return last

    def _round_of(
        self, ledger: LabLedger, given: list[answers.Answer], unasked: dict[int, int]
    ) -> Entry:
        """The entry that makes requests for traffic that came without any, by row and arm."""
        rows = {arm: row for row, arm in unasked.items()}
        pull_of = self.replay(ledger).pull_of
        tags = [0 if ledger.seats[arm] == NO_SEAT else pull_of(arm)[1] for arm in rows]
        counts = [min(given[row].count or 1, MAX_COUNT) for row in rows.values()]
        return {
            "kind": EntryKind.ASK,
            "arm": [*rows],
            "tag": tags,
            "count": counts,
            "unasked": True,
        }

    def _still_pending(self, ledger: LabLedger, requests: Iterable[Any]) -> list[int]:
        tickets = set()
        for named in map(answers.identify, requests):
            tickets.add(ticket := self._matcher(ledger).ticket_of(named))
            if ledger.rows["state"][ticket] == RequestState.ANSWERED:
                raise ValueError(f"{named.where} has been answered, so it cannot be cancelled")
        return sorted(tickets & ledger.pending.keys())


def _notes(ledger: LabLedger, told: Entry, plates: list[int], unasked: int) -> tuple[str, ...]:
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
