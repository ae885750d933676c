"""The grids that plate readers export, and the names of wells.

A grid is a row of consecutive column numbers, and below it rows that start with a letter. Any text
may lie above it, below it and beside it:

    Read at 450 nm
        1     2     3
    A   0.11  0.52  0.93
    B   0.14  0.55  0.96
"""

from __future__ import annotations

import csv
import io
import itertools
import os
import re
import string
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:  # Naming a well does without pandas.
    from jaxbandit._checks import Floats
    from jaxbandit.tables.cells import Cells

ROW_LETTERS = (*string.ascii_uppercase, *(f"A{letter}" for letter in "ABCDEF"))
"""Of the largest standard plate, which has 32 rows of 48 wells."""

WELLS = ("well", "well id", "well position", "well name")
"""What a table's column of wells may be called."""

_MOST_COLUMNS = 48
_ROW_OF = {letters: row for row, letters in enumerate(ROW_LETTERS)}
_WELL = re.compile(r"([A-Z]{1,2})[ :_-]?0*([1-9][0-9]?)")
_COLUMN_NUMBER = re.compile(r"([0-9]{1,2})([.,]0+)?")  # A sheet may format it as it does readings.
_DELIMITERS = "\t;,| "
_TITLE_ROWS = 3  # above a grid. Further up, a reader's own settings call every plate "Plate 1".
_MOST_ROWS = 5_000  # that are searched for a grid

Rows = Sequence[Sequence[str]]


def well_name(row: int, column: int) -> str:
    """The name of the well in a row and column, both from 0.

    >>> well_name(0, 0), well_name(31, 47)
    ('A1', 'AF48')
    """
    return f"{ROW_LETTERS[row]}{column + 1}"


def well_position(name: str) -> tuple[int, int] | None:
    """The row and column of a well, both from 0, or None if this names no well.

    >>> well_position("b03"), well_position("gene7")
    ((1, 2), None)
    """
    match = _WELL.fullmatch(name.strip().upper())
    return (_ROW_OF[match[1]], int(match[2]) - 1) if match and match[1] in _ROW_OF else None


class Grid(NamedTuple):
    """One grid of a file.

    Attributes:
        cells: Its rows, without their letters, under the column numbers.
        wells: [wells] their names, row by row.
        corner: The cell above the letters. Readers leave it empty, or put a mark such as "<>".
        overflows: Whether its rows go on with readings that have no column number.
        titles: The text of each of the few lines above it, nearest first.
    """

    cells: Cells
    wells: list[str]
    corner: str
    overflows: bool
    titles: list[str]

    def readings(self) -> Floats:
        """[wells] numbers, and NaN for a blank. Any other text is refused by row and column."""
        import numpy as np

        if self.overflows:
            self.cells.refuse(
                f"the grid in row {self.cells.header_row} has more readings than column numbers: "
                "number every column, and put quotes around numbers with a decimal comma"
            )
        columns = range(len(self.cells.header))
        return np.column_stack([self.cells.numbers(i, allow_missing=True) for i in columns]).ravel()


def read_grid(source: Any, grid_number: int | None = None, **form: Any) -> Grid | None:
    """The grid in a file or DataFrame, or None if it has none.

    `grid_number` picks one, from 1. Without it, several are refused, unless all but one are empty.
    """
    from jaxbandit import _checks

    grids = dict(enumerate(find_grids(source, **form), 1))
    if grid_number is not None:
        if _checks.integer("grid_number", grid_number) not in grids:
            raise ValueError(f"grid_number is {grid_number}, but there are {len(grids)} grid(s)")
        return grids[grid_number]
    grids = {number: x for number, x in grids.items() if any(x.cells.samples)} or grids
    if len(grids) > 1:
        found = [x.cells for x in grids.values()]
        if len({cells.sheet for cells in found}) == len(found):
            found[0].ask("several sheets hold a grid", *({"sheet": x.sheet} for x in found))
        rows = ", ".join(f"{x.header_row}{f' of {x.sheet!r}' * bool(x.sheet)}" for x in found)
        problem = f"it has {len(grids)} grids, in rows {rows}"
        found[0].ask(problem, *({"grid_number": number} for number in grids))
    return next(iter(grids.values()), None)


def find_grids(
    source: Any,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> list[Grid]:
    """Every grid in a file or DataFrame. The options are those of `read_cells`.

    A file that cannot be decoded has none: `read_cells` says what is wrong with it.
    """
    from jaxbandit import _checks
    from jaxbandit.tables import opening, parsing
    from jaxbandit.tables.names import key

    if decimal is not None:
        _checks.choice("decimal", decimal, parsing.MARKS)
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "itertuples") or len(source) > len(ROW_LETTERS):
            return []
        rows = [["", *source.columns], *source.itertuples()]
        texts = [[parsing.as_text(cell, decimal) for cell in row] for row in rows]
        return list(_grids(texts, name="DataFrame", format="DataFrame", decimal=decimal))

    path = Path(source).expanduser()
    known: dict[str, Any] = {"name": path.name, "decimal": decimal}
    try:
        content = opening._unpacked(path)
        if content.startswith(b"PK\x03\x04"):
            return [
                grid
                for title, rows in _sheets(content, decimal).items()
                if sheet is None or key(title) == key(str(sheet))
                for grid in _grids(rows, format="xlsx", sheet=title, **known)
            ]
        lines = opening.read_text(path, encoding).split("\n", _MOST_ROWS)[:_MOST_ROWS]
    except ValueError:
        return []
    delimiter = parsing.NAMED_DELIMITERS.get(delimiter or "", delimiter)
    for mark in _DELIMITERS:
        if delimiter in (None, mark):
            rows = [_split(line, mark) for line in lines]
            if grids := list(_grids(rows, delimiter=mark, **known)):
                return grids
    return []


def _split(line: str, delimiter: str) -> list[str]:
    """One line's cells. A line is split alone, so that a stray quote swallows no other."""
    if delimiter == " ":
        return line.split()
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter), [])]
    except csv.Error:
        return []


def _sheets(content: bytes, decimal: str | None) -> dict[str, Rows]:
    """The first rows of each sheet of a workbook, as text."""
    import openpyxl

    from jaxbandit.tables.parsing import as_text

    sheets: dict[str, Rows] = {}
    try:
        with warnings.catch_warnings(action="ignore"):  # They concern styles and extensions.
            for page in openpyxl.load_workbook(io.BytesIO(content), True, data_only=True):
                page.reset_dimensions()  # Some writers declare too small a sheet.
                rows = itertools.islice(page.iter_rows(values_only=True), _MOST_ROWS)
                sheets[page.title] = [[as_text(cell, decimal) for cell in row] for row in rows]
    except Exception:  # openpyxl has no error type of its own for damaged parts.
        return {}
    return sheets


def _grids(rows: Rows, **form: Any) -> Iterator[Grid]:
    """The grids among rows of text. `form` holds the fields of their `Cells`."""
    import pandas as pd

    from jaxbandit.tables.cells import Cells
    from jaxbandit.tables.parsing import is_number

    for top, header in enumerate(rows):
        for start, numbers in _column_numbers(header):
            first = max(start, 1)  # A header that is aligned by spaces has no corner cell.
            stop = first + len(numbers)
            body = _lettered_rows(rows, top + 1, first - 1)
            if len(body) < 2:
                continue
            lines = [[*rows[i], *[""] * stop][first:stop] for i in range(top + 1, max(body) + 1)]
            cells = Cells(header_row=top + 1, **form)
            cells.fill(list(map(str, numbers)), pd.DataFrame(lines, dtype=object), lines)
            cells.keep(cells.row_numbers.isin([i + 1 for i in body]))
            wells = [well_name(row, number - 1) for row in body.values() for number in numbers]
            # Some readers end every row with the same number, such as the wavelength.
            beyond = {tuple(itertools.takewhile(is_number, rows[i][stop:])) for i in body}
            overflows = len(beyond) > 1 and not any(header[start + len(numbers) :][:1])
            titles = [" ".join(row) for row in reversed(rows[max(top - _TITLE_ROWS, 0) : top])]
            yield Grid(cells, wells, header[start - 1] if start else "", overflows, titles)


def _column_numbers(row: Sequence[str]) -> Iterator[tuple[int, range]]:
    """Each run of consecutive column numbers in a row, after the position of its first cell."""
    numbered = [
        (position, int(match[1]))
        for position, text in enumerate(row)
        if (match := _COLUMN_NUMBER.fullmatch(text)) and 0 < int(match[1]) <= _MOST_COLUMNS
    ]
    # Along a run, the position and the number both rise in step with the place in this list.
    runs = itertools.groupby(enumerate(numbered), lambda x: (x[1][0] - x[0], x[1][1] - x[0]))
    for _, run in runs:
        (_, (start, number)), *others = run
        if others:
            yield start, range(number, number + 1 + len(others))


def _lettered_rows(rows: Rows, first: int, column: int) -> dict[int, int]:
    """The plate's row for each line from `first` on, while `column` holds ever later letters."""
    found: dict[int, int] = {}
    for line in range(first, len(rows)):
        if not any(cells := rows[line]):
            continue
        row = _ROW_OF.get(cells[column].upper(), -1) if column < len(cells) else -1
        if row <= max(found.values(), default=-1):
            break
        found[line] = row
    return found
