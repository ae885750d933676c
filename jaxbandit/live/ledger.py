"""What the lab adds to a ledger: where each request lies on a plate."""

from __future__ import annotations

import bisect
from typing import Any

import numpy as np

from jaxbandit.live.layout import RoundLayout
from jaxbandit.log.design import Design
from jaxbandit.log.ledger import Ledger, TicketRows
from jaxbandit.log.records import Request


class LabLedger(Ledger):
    """A ledger whose rounds lie on plates.

    Attributes:
        layouts: Of each round, which may take several physical plates.
        tell_ends: How many tickets were answered after each `tell`.
    """

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self.layouts: list[RoundLayout] = []
        self.tell_ends: list[int] = []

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

    def on_ask(self, *args: Any, plate_size: int = 0, **fields: Any) -> None:
        super().on_ask(*args, **fields)
        as_counts, was_asked = "count" in fields, not (fields.get("pilot") or fields.get("unasked"))
        self.layouts.append(
            RoundLayout(self.rounds[-1], self._plates_used + 1, plate_size, as_counts, was_asked)
        )

    def on_tell(self, ticket: list[int], reward: list[float], count: list[int] | int = 1) -> None:
        super().on_tell(ticket, reward, count)
        self.tell_ends.append(len(self.answered))
