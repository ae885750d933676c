"""Where the requests of one `ask` lie on physical plates."""

from __future__ import annotations

from typing import NamedTuple

from jaxbandit.tables.grids import well_name

SHAPES = {6: (2, 3), 12: (3, 4), 24: (4, 6), 48: (6, 8), 96: (8, 12), 384: (16, 24), 1536: (32, 48)}
"""The rows and columns of the standard plates, by their number of wells."""


def plate_size_for(requests: int) -> int:
    """The smallest standard plate that holds them, or else the largest, of which they take several.

    >>> plate_size_for(96), plate_size_for(97), plate_size_for(5_000)
    (96, 384, 1536)
    """
    return next((size for size in SHAPES if size >= requests), max(SHAPES))


class RoundLayout(NamedTuple):
    """One round of requests. They fill its plates row by row, in the order of their tickets.

    Attributes:
        first_plate: The number of its first plate. An experiment's plates count from 1.
        plate_size: The wells of each plate. It is 0 if the requests have no wells: rows of counts,
            a search's calls, a pilot, and whatever was asked for before format 3.
        as_counts: Whether each request stands for many independent events.
        was_asked: False for a pilot, and for traffic that was told without being asked for.
    """

    tickets: range
    first_plate: int
    plate_size: int
    as_counts: bool
    was_asked: bool

    @property
    def plates(self) -> range:
        """Their numbers. A round that was asked for without wells counts as one plate."""
        size = self.plate_size or len(self.tickets) or 1
        count = -(-len(self.tickets) // size) if self.was_asked else 0
        return range(self.first_plate, self.first_plate + count)

    def tickets_on(self, plate: int) -> range:
        size = self.plate_size or len(self.tickets)
        return self.tickets[(plate - self.first_plate) * size :][:size]

    def locate(self, ticket: int) -> tuple[int | None, str | None]:
        """A request's plate and well, each None if it has none."""
        if not self.plate_size:
            return self.first_plate if self.was_asked else None, None
        plate, position = divmod(ticket - self.tickets.start, self.plate_size)
        return self.first_plate + plate, well_name(*divmod(position, SHAPES[self.plate_size][1]))

    def ticket_at(self, plate: int, row: int, column: int) -> int | None:
        """The request in a well, or None if that well is unused or is not on the plate."""
        columns, tickets = SHAPES[self.plate_size][1], self.tickets_on(plate)
        position = row * columns + column
        return tickets[position] if column < columns and position < len(tickets) else None
