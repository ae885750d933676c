"""Where a table begins and ends: the row of its header, and any notes below it."""

import re
import statistics
from collections.abc import Collection, Sequence

from jaxbandit.tables.names import bare, key
from jaxbandit.tables.parsing import is_missing, is_number

Row = Sequence[str]

SAMPLE_ROWS = 100
"""How many rows are searched for the header, and show what a column holds."""


_PROSE = re.compile(r"[#*†]|(notes?|source)\b|.*:(\s|$)|(\S+\s+){4}", re.I)
"""Matches the start of a note: a mark, "Source", a colon, or five words."""


def filled(row: Row) -> int:
    """How many of the row's cells are not blank."""
    return sum(bool(cell.strip()) for cell in row)


def has_number(row: Row) -> bool:
    return any(map(is_number, row))


def known_names(row: Row, expected: Collection[str]) -> int:
    """How many different cells of the row are among the expected keys."""
    return len({key(cell) for cell in row if key(cell) in expected or bare(cell) in expected})


def find_header(rows: Sequence[Row], expected: Collection[str]) -> int:
    """The number of the header's row, from 1, or 0 if the table starts with data.

    The header is the row with the most expected names or, failing that, the first that is about
    as wide as the table. Titles and notes above it are neither.
    """
    sample = {i: row for i, row in enumerate(rows[:SAMPLE_ROWS], 1) if filled(row)}
    if not sample:
        return 0
    widths = [filled(row) for row in sample.values() if has_number(row)]  # Notes have no number.
    usual = statistics.median_low(widths if len(widths) > 1 else map(filled, sample.values()))
    known = {i: known_names(row, expected) for i, row in sample.items()}
    scores = {i: known[i] - has_number(row) for i, row in sample.items()}
    enough = usual - (usual > 2)  # An index column often has no name.
    first_wide = next(i for i, row in sample.items() if filled(row) >= enough)
    scores[first_wide] = known[first_wide]  # Here numbers may be names, as in "item,1,2,3".
    best = max(sample, key=lambda i: scores[i])
    if scores[best] > 0:
        return best
    return 0 if has_number(sample[first_wide]) else first_wide


def count_notes(first: Row, last: Sequence[Row], warnings: list[str]) -> int:
    """How many of a table's `last` rows are notes below it, given its `first` row of data.

    Notes have no number in any column that starts with one. The first note must also read as
    prose, or follow a blank row and have text in such a column. So a last arm whose value is
    missing or mistyped is not taken for a note.
    """
    numeric = [i for i, cell in enumerate(first) if is_number(cell)]
    are_filled = [bool(filled(row)) for row in last]
    starts = [i for i in range(1, len(last)) if are_filled[i] and not are_filled[i - 1]]
    count = 0
    for height, row in enumerate(reversed(last if numeric else []), 1):
        values = [row[i].strip() for i in numeric if i < len(row) and row[i].strip()]
        if any(is_number(value) or is_missing(value) for value in values):
            break
        text = next((cell.strip() for cell in row if cell.strip()), "")
        is_apart = bool(values) and len(last) - height in starts
        if (
            is_apart
            or _PROSE.match(text)
            or (values == [text] and " " in text and filled(row) == 1)
        ):
            count, note = height, text
    if count:
        warnings.append(f"the notes below the table were not read, from {note[:40]!r} on")
    return count


def locate_header(
    rows: Sequence[Row], expected: Collection[str], given: int | None, warnings: list[str]
) -> int:
    """As `find_header`, unless the row is given. Warns if data seems to lie above it."""
    header = find_header(rows, expected) if given is None else given
    if header > len(rows):
        raise ValueError(f"header_row is {header:,}, but there are {len(rows):,} rows")
    for number, row in enumerate(rows[: max(header - 1, 0)], 1):
        if filled(row) >= filled(rows[header - 1]) and has_number(row):
            warnings.append(f"row {number} is above the header in row {header}: not read")
    return header
