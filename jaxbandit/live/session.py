"""An open experiment: what `Experiment` and the command do to its log."""

from __future__ import annotations

import collections
import dataclasses
import datetime
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from jaxbandit import _checks
from jaxbandit._claims import Claim
from jaxbandit._overwrite import replacing
from jaxbandit.exceptions import AnswerWarning, GuaranteeWarning, warn
from jaxbandit.live import _claim, _controls, _plates, _reports, _wells, answers, export
from jaxbandit.live._matching import AnswerMatcher, Receipt
from jaxbandit.live.ledger import LabEntry, LabLedger
from jaxbandit.log.claims import claim_of
from jaxbandit.log.client import Client
from jaxbandit.log.design import Design
from jaxbandit.log.ledger import Entry, EntryKind, RequestState
from jaxbandit.log.records import Request, Status
from jaxbandit.log.session import Session

LAB = Client(LabLedger, _claim.with_assumptions, _claim.cautions)


_GROWTH = 1 + 1 / 64  # of the answers between two checks, which keeps a long experiment linear


class _LastCheck(NamedTuple):
    """What the answers were last found to say."""

    revision: int
    answers: int
    contradictions: list[str]


class LabSession(Session[LabLedger]):
    _last_matcher: AnswerMatcher | None = None
    _last_check: _LastCheck | None = None
    _new_failures: tuple[str, ...] = ()  # warnings of plates that the last answers showed to fail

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
            # A row of counts that has not come must not keep its arm out of this round.
            if as_counts and (late := [x for x in ledger.pending if x in ledger.asked_counts]):
                self.append(LabEntry.LAPSE, ticket=late)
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

    # Answering.

    def record(
        self,
        given: list[answers.Answer],
        *,
        plate: int | None = None,
        round: int | str | None = None,
        totals: bool | None = None,
        correcting: bool = False,
    ) -> Receipt:
        """Match a user's answers with their requests, check them, and record those that are new."""
        plate = None if plate is None else _checks.integer("plate", plate)
        totals = None if totals is None else _checks.flag("totals", totals)
        named = _round_named(plate, round)
        with self.transaction() as ledger:
            matcher = self._matcher(ledger)
            if _reports.is_report(matcher, given):
                if plate is not None:
                    first = ledger.layout_of_plate(plate).tickets[0]
                    named = ledger.numbers[ledger.rows["round"][first]]
                recorder = _reports.ReportRecorder(self, matcher, correcting)
                return recorder.record(given, named, totals)
            if named is not None or totals:
                raise ValueError("round and totals are for a report of counts, with no wells")
            given, plates = _wells.with_tickets(matcher, given, plate, correcting)
            entry, receipt = matcher.new_answers(given, correcting)
            is_first_count = ledger.measured == len(ledger.answered)
            if receipt.recorded:
                self._append_to_plates(ledger, entry)
            receipt.notes = _notes(ledger, entry, plates, is_first_count)
            if correcting and receipt.empty and not receipt.recorded:
                receipt.notes += (
                    "An empty answer changes nothing. To take a plate out, use void.",
                )
        return receipt

    def void(self, plate: int | None, round: int | str | None) -> int:
        """Take a plate or a round out of the findings, and give how many answers it had."""
        named = _round_named(plate, round)
        with self.transaction() as ledger:
            if plate is not None:
                name = f"plate {_checks.integer('plate', plate)}"
                tickets = [*ledger.layout_of_plate(plate).tickets_on(plate)]
            elif named is not None:
                name = ledger.round_name(number := ledger.number_of(named))
                tickets = ledger.tickets_of(number)
            else:
                raise ValueError("say what to void: give a plate or a round")
            if self.design.digest is not None:
                raise ValueError(f"{self.path} holds a search, which has no plates to void")
            states = ledger.rows["state"][tickets].tolist()
            answered = states.count(RequestState.ANSWERED)
            if answered and self.design.traits.needs_own_pull_order:
                raise ValueError(
                    f"{self.design.algorithm} has acted on these answers and cannot go back, so "
                    "they cannot be voided"
                )
            closed = RequestState.VOIDED, RequestState.CANCELLED
            if tickets := [
                x for x, state in zip(tickets, states, strict=True) if state not in closed
            ]:
                self.append(LabEntry.VOID, ticket=tickets, name=name)
        return answered

    def cancel(self, requests: Iterable[Request | int | str]) -> None:
        """Give up on requests. Their arms, and their items, may be asked for again."""
        with self.transaction() as ledger:
            if tickets := self._still_pending(ledger, requests):
                self._append_to_plates(ledger, {"kind": EntryKind.CANCEL, "ticket": tickets})
        self._warn_of_failed_plates()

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

    def status(self) -> Status:
        """The findings, with a Python warning for each of their warnings."""
        with self.findings() as findings, self.transaction(write=False) as ledger:
            status = dataclasses.replace(findings.status(), z_primes=_controls.z_primes(ledger))
        for doubt in status.warnings:
            warn(doubt, GuaranteeWarning if doubt in findings.claim.warnings else AnswerWarning)
        return status

    def warn_of_faults(self) -> None:
        """Warn of open plates, of plates that were just seen to fail, and of failed assumptions.

        Checking takes as long as there are answers, so a long experiment that is told a few at a
        time is checked only as often as they grow by a fixed share.
        """
        with self.transaction(write=False) as ledger:
            notes, last = _claim.open_plates(ledger), self._last_check
            told = len(ledger.answered)
            if not last or last.revision != ledger.revision or told > _GROWTH * last.answers:
                contradictions = []
                if _claim.may_be_contradicted(ledger):
                    with self.findings() as findings:
                        contradictions = findings.claim.warnings
                last = self._last_check = _LastCheck(ledger.revision, told, contradictions)
        self._warn_of_failed_plates()
        for note in notes:
            warn(note, AnswerWarning)
        for contradiction in last.contradictions:
            warn(contradiction, GuaranteeWarning)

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

    def _append_to_plates(self, ledger: LabLedger, entry: Entry) -> None:
        """Log a change to some wells, and note any plate that is then seen to have failed."""
        rounds = collections.Counter(ledger.rows["round"][entry["ticket"]].tolist())
        may_close = any(wells >= ledger.open_in[number] for number, wells in rounds.items())
        is_telling = may_close and bool(ledger.design.reference)
        known = _controls.failed_plates(ledger) if is_telling else {}
        self.log.append(entry)
        failed = _controls.failed_plates(ledger) if is_telling else {}
        self._new_failures = tuple(failed[plate] for plate in failed if plate not in known)

    def _warn_of_failed_plates(self) -> None:
        failures, self._new_failures = self._new_failures, ()
        for failure in failures:
            warn(failure, AnswerWarning)

    def _still_pending(self, ledger: LabLedger, requests: Iterable[Any]) -> list[int]:
        tickets = set()
        for named in map(answers.identify, requests):
            tickets.add(ticket := self._matcher(ledger).ticket_of(named))
            if ledger.rows["state"][ticket] == RequestState.ANSWERED:
                raise ValueError(
                    f"{named.where} has been answered, so it cannot be cancelled; use void to "
                    "take out its plate"
                )
        return sorted(tickets & ledger.pending.keys())


def _round_named(plate: int | None, round: object) -> int | str | None:
    """A round's number or date, as the user gave it."""
    if round is None:
        return None
    if plate is not None:
        raise ValueError("give a plate or a round, and not both")
    if isinstance(round, str | datetime.date):
        if not (date := answers.plain_date(str(round))):
            raise ValueError("round must be a number or a date, and not empty")
        return date
    return _checks.integer("round", round)


def _notes(
    ledger: LabLedger, told: Entry, plates: list[int], is_first_count: bool
) -> tuple[str, ...]:
    """How answers to wells were understood, where the user might expect otherwise."""
    notes = []
    if plates:
        notes.append(f"The wells are those of plate {' and '.join(map(str, plates))}.")
    notes += [
        f"Plate {plate} was voided, so its answers do not count."
        for plate in plates
        if RequestState.VOIDED
        in ledger.rows["state"][ledger.layout_of_plate(plate).tickets_on(plate)].tolist()
    ]
    if ledger.design.positive:
        touched = {ledger.request(ticket).plate for ticket in told["ticket"]}
        z_primes = _controls.z_primes(ledger).items()
        notes += [
            f"Plate {plate} has a Z' of {z:.2f}." for plate, z in z_primes if plate in touched
        ]
    is_of_wells = "count" in told and any(ledger.layout_of(x).plate_size for x in told["ticket"])
    if is_of_wells and is_first_count:
        notes.append(
            "Each row counts as one well, whatever its count. For independent events, such as "
            "views of a page, ask with --as-counts (as_counts=True)."
        )
    return tuple(notes)
