"""What the lab adds to a ledger: plates and their wells, and reports and their dates."""

from __future__ import annotations

import bisect
import enum
from typing import Any

import numpy as np

from jaxbandit.live.layout import RoundLayout
from jaxbandit.log.design import Design
from jaxbandit.log.ledger import Ledger, RequestState, TicketRows
from jaxbandit.log.records import Request


class LabEntry(enum.StrEnum):
    DATE = "date"
    LAPSE = "lapse"
    TOTALS = "totals"
    VOID = "void"


class LabLedger(Ledger):
    """A ledger whose rounds lie on plates, or are answered by reports of counts.

    Attributes:
        layouts: Of each round, which may take several physical plates.
        numbers: By which users know each round, from 1; 0 for a pilot. Traffic that was not asked
            for shares the number of any round that was in the same report.
        dates: The number of the round of each date that a report has had.
        asked_counts: By ticket, the count that a row of counts was asked for with.
        holds_totals: Whether reports hold running totals; None if nobody has said.
        voided: What was taken out of the findings, such as "plate 3".
    """

    kinds = Ledger.kinds | frozenset(LabEntry)

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self.layouts: list[RoundLayout] = []
        self.numbers: list[int] = []
        self.last_number = 0
        self.dates: dict[str, int] = {}
        self.asked_counts: dict[int, int] = {}
        self.holds_totals: bool | None = None
        self.voided: list[str] = []

    def as_evidence(self, rows: TicketRows) -> TicketRows:
        """The rows as they count. A well is one measurement, so its count becomes a fraction."""
        if self.measured == len(self.answered):
            return rows
        rounds, owners = np.unique(rows["round"], return_inverse=True)
        is_well = np.array([self.layouts[x].plate_size > 0 for x in rounds], bool)[owners]
        rows = rows.copy()
        rows["reward"][is_well] /= rows["count"][is_well]
        rows["count"][is_well] = 1
        return rows

    def layout_of(self, ticket: int) -> RoundLayout:
        return self.layouts[self.rows["round"][ticket]]

    def layout_of_plate(self, plate: int) -> RoundLayout:
        """The layout that holds the physical plate of this number."""
        place = bisect.bisect(self.layouts, plate, key=lambda layout: layout.plates.stop)
        if plate < 1 or place == len(self.layouts):
            raise ValueError(f"there is no plate {plate}: {self._plates_used} have been asked for")
        return self.layouts[place]

    @property
    def _plates_used(self) -> int:
        return self.layouts[-1].plates.stop - 1 if self.layouts else 0

    def request(self, ticket: int) -> Request:
        request = super().request(ticket)
        request.plate, request.well = self.layout_of(ticket).locate(ticket)
        return request

    def number_of(self, named: int | str) -> int:
        """The number of the round that is named by that number or by its date."""
        if isinstance(named, str) and named in self.dates:
            return self.dates[named]
        if isinstance(named, int) and 0 < named <= self.last_number:
            return named
        known = f"the last is {self.round_name(self.last_number)}" if self.last_number else ""
        raise ValueError(
            f"there is no round {named!r}: {known or 'nothing has been asked or told'}"
        )

    def round_name(self, number: int) -> str:
        """Such as "round 2 (2024-05-06)"."""
        date = next((date for date, own in self.dates.items() if own == number), None)
        return f"round {number} ({date})" if date else f"round {number}"

    def tickets_of(self, number: int) -> list[int]:
        """Those of the round that users know by this number."""
        parts = zip(self.numbers, self.rounds, strict=True)
        return [ticket for own, tickets in parts if own == number for ticket in tickets]

    # The entries.

    def on_ask(self, *args: Any, plate_size: int = 0, part_of: int = 0, **fields: Any) -> None:
        super().on_ask(*args, **fields)
        as_counts, was_asked = "count" in fields, not (fields.get("pilot") or fields.get("unasked"))
        self.layouts.append(
            RoundLayout(self.rounds[-1], self._plates_used + 1, plate_size, as_counts, was_asked)
        )
        if as_counts and was_asked:
            self.asked_counts.update(zip(self.rounds[-1], fields["count"], strict=True))
        self.numbers.append(0 if fields.get("pilot") else part_of or self.last_number + 1)
        self.last_number = max(self.last_number, self.numbers[-1])

    def on_tell(self, ticket: list[int], reward: list[float], count: list[int] | int = 1) -> None:
        """An answer may also be to a request that has lapsed. Its round then keeps its turn."""
        if not (late := [one for one in ticket if one not in self.pending]):
            super().on_tell(ticket, reward, count)
            return
        closed = dict.fromkeys(self.closed)
        self.reopen(late)
        super().on_tell(ticket, reward, count)
        self.closed = [*closed | dict.fromkeys(self.closed)]

    def on_date(self, round: int, date: str) -> None:
        self.dates[date] = round

    def on_totals(self, are_running: bool) -> None:
        self.holds_totals = are_running
        self.revision += 1  # The claim may change.

    def on_lapse(self, ticket: list[int]) -> None:
        """Stop waiting for rows of counts. One with an answer has been restated as no traffic."""
        for one in ticket:
            if one not in self.pending:
                self.earlier.setdefault(one, []).append(self.rows[one][["reward", "count"]].item())
        self._take_out(ticket, RequestState.LAPSED, RequestState.LAPSED)

    def on_void(self, ticket: list[int], name: str) -> None:
        if RequestState.ANSWERED in self.rows["state"][ticket].tolist():
            self.voided.append(name)
        self._take_out(ticket, RequestState.VOIDED, RequestState.CANCELLED)

    def _take_out(
        self, tickets: list[int], if_answered: RequestState, otherwise: RequestState
    ) -> None:
        """Give requests a new state, in which they neither count nor are awaited."""
        self.close([one for one in tickets if one in self.pending], otherwise)
        chosen = np.array(tickets)
        answered = chosen[self.rows["state"][chosen] == RequestState.ANSWERED]
        self.rows["state"][chosen] = otherwise
        self.rows["state"][answered] = if_answered
        if len(answered):
            gone = set(answered.tolist())
            self.answered = [one for one in self.answered if one not in gone]
            for number in np.unique(self.rows["round"][answered]).tolist():
                is_given_up = number in self.closed and not self.has_answers(number)
                if is_given_up and self.layouts[number].was_asked:
                    self.rounds_used -= 1
            self.recount()
