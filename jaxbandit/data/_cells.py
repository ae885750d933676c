"""Any table as named columns of text, with errors that give the row and the column.

Rows are numbered as a spreadsheet shows them. Nothing here imports JAX.
"""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from jaxbandit import _checks
from jaxbandit.data import _delimited, _numbers, _typed
from jaxbandit.data._header import SAMPLE_ROWS, Row, bare, filled, find_header, has_number, key

LABEL_NAMES = (
    "label", "arm", "name", "caption", "target name", "gene", "compound", "variant", "option",
    "item", "treatment", "title", "arm id", "target id", "id",
)  # fmt: skip
"""Obvious names for the column of labels, the best first."""

_TRUTH = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"\x1f\x8b": "a gzip archive",
    b"PAR1\x15": "a Parquet file",
}


@dataclasses.dataclass(kw_only=True)
class Cells:
    """The rows below the header, without the blank ones. A column is known by its position.

    Attributes:
        name: The file's name, which starts every message.
        header: [columns] names. One that is missing is "column 1", "column 2", ...
        rows: [rows, columns] text.
        row_numbers: [rows] where each row is in the file, from 1.
        format: "text", "xlsx", "npy" or "DataFrame".
        header_row: The header's row number, or None if the source has no such row.
        decimal: The decimal mark that the caller gave, if any.
        marks: The decimal marks met by `numbers` so far.
    """

    name: str
    format: str
    header: list[str] = dataclasses.field(default_factory=list)
    rows: list[Row] = dataclasses.field(default_factory=list)
    row_numbers: list[int] = dataclasses.field(default_factory=list)
    header_row: int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    marks: set[str] = dataclasses.field(default_factory=set)
    warnings: list[str] = dataclasses.field(default_factory=list)

    def __len__(self) -> int:
        return len(self.rows)

    def column(self, name: str) -> int:
        """The column of this name, whatever its case and spaces. "column 3" is the third."""
        spellings = (
            [title == str(name) for title in self.header],
            [key(title) == key(str(name)) for title in self.header],
            [bare(title) == key(str(name)) for title in self.header],
            [f"column{i + 1}" == key(str(name)) for i in range(len(self.header))],
        )
        matches = next(filter(any, spellings), None)
        if matches is None:
            self.refuse(f"there is no column {name!r}; the columns are {self.titles()}")
        if sum(matches) > 1:
            first, second, *_ = np.flatnonzero(matches) + 1
            self.refuse(
                f"columns {first} and {second} are both called {name!r}: "
                f"rename one, or ask for 'column {first}'"
            )
        return matches.index(True)

    def find(self, names: Iterable[str]) -> list[int]:
        """The columns that have any of these names, in the order of the names."""
        titles = [bare(title) for title in self.header]
        return [i for name in map(key, names) for i, title in enumerate(titles) if title == name]

    def titles(self, columns: Iterable[int] | None = None) -> str:
        names = self.header if columns is None else [self.header[i] for i in columns]
        return ", ".join(map(_quote, names[:30])) + (", ..." if len(names) > 30 else "")

    def texts(self, column: int, *, allow_empty: bool = False) -> list[str]:
        """[rows] cells as typed, less the spaces around them."""
        texts = [row[column].strip() for row in self.rows]
        if not allow_empty and "" in texts:
            self.fail(texts.index(""), column, "the cell is empty")
        return texts

    def sample(self, column: int) -> list[str]:
        """The first cells of a column that are not empty."""
        return [text for row in self.rows[:SAMPLE_ROWS] if (text := row[column].strip())]

    def numbers(
        self, column: int, *, allow_empty: bool = False, whole: bool = False
    ) -> NDArray[np.float64]:
        """[rows] finite numbers, and NaN for an empty cell. `whole` asks for counts."""
        texts = self.texts(column, allow_empty=allow_empty)
        empty = np.array([not text for text in texts], dtype=bool)
        if not texts:
            return np.empty(0)
        texts = [(_numbers.plain(text) or text) if text else "0" for text in texts]
        if all(text.lower() in _TRUTH or text == "0" for text in texts):
            texts = [_TRUTH.get(text.lower(), text) for text in texts]
        values = _numbers.parse(texts, self._mark(column, texts, whole))
        self.require(column, np.isfinite(values), "is too large")
        if (percent := np.array(["%" in text for text in texts])).any():
            self.require(column, percent | (values == 0), "has no % sign, unlike other cells")
        if whole:
            counts = (values >= 0) & (values % 1 == 0) & ~percent
            self.require(column, counts, "is not a count (0, 1, 2, ...)")
        return np.where(empty, np.nan, values)

    def keep(self, wanted: Sequence[bool]) -> None:
        self.rows = list(itertools.compress(self.rows, wanted))
        self.row_numbers = list(itertools.compress(self.row_numbers, wanted))

    def require(self, column: int, holds: NDArray[np.bool_], problem: str) -> None:
        """Fail at the first row where `holds` is false, quoting its cell before the problem."""
        if not holds.all():
            self._reject(int(holds.argmin()), column, problem)

    def where(self, index: int, column: int) -> str:
        return f"row {self.row_numbers[index]:,}, column {self.titles([column])}"

    def fail(self, index: int, column: int, problem: str) -> NoReturn:
        self.refuse(f"{self.where(index, column)}: {problem}")

    def refuse(self, problem: str) -> NoReturn:
        raise ValueError(f"{self.name}: {problem}")

    def _reject(self, index: int, column: int, problem: str) -> NoReturn:
        self.fail(index, column, f"{_quote(self.rows[index][column].strip())} {problem}")

    def _mark(self, column: int, texts: list[str], whole: bool) -> str:
        """The decimal mark under which the whole column is numbers."""
        distinct = list(dict.fromkeys(texts))
        allowed = (self.decimal,) if self.decimal else _numbers.MARKS
        misfits = {mark: _numbers.first_misfit(distinct, mark) for mark in allowed}
        fitting = [mark for mark, misfit in misfits.items() if misfit is None]
        if not fitting:
            mark = max(misfits, key=lambda mark: misfits[mark] or 0)
            text = distinct[misfits[mark] or 0]
            detail = f" with the decimal mark {mark!r}" if _numbers.is_number(text) else ""
            self._reject(texts.index(text), column, f"is not a number{detail}")
        marked = next((text for text in distinct if "." in text or "," in text), None)
        if marked is None:
            return fitting[0]
        chosen = fitting[0] if len(fitting) == 1 else self._settle(distinct, marked, whole)
        if chosen is None:
            problem = "may hold a decimal mark or a thousands separator: give decimal as '.' or ','"
            self._reject(texts.index(marked), column, problem)
        self.marks.add(chosen)
        return chosen

    def _settle(self, texts: list[str], marked: str, whole: bool) -> str | None:
        """Decide on a column whose marks are all like that of 1,234 or 1.234."""
        seen, other = (".", ",") if "." in marked else (",", ".")
        if seen == "." and self.format != "text":
            return "."
        fits = [_numbers.fitting_marks(self.sample(i)) for i in range(len(self.header))]
        if len(shown := {marks[0] for marks in fits if len(marks) == 1}) == 1:
            return shown.pop()
        if (
            whole
            and (_numbers.parse(texts, seen) % 1).any()
            and (seen, self.delimiter) != (".", ",")
        ):
            return other
        if whole and seen == self.delimiter:
            return other
        customary = "," if self.delimiter == ";" else "."
        return seen if seen == customary else None


def read_cells(
    source: Any,
    *,
    expected: Iterable[str] = (),
    header_row: int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Cells:
    """Read a path or a DataFrame. `expected` column names help to tell the header from a title.

    `header_row` is the header's row number, or 0 if there is none.
    """
    if decimal is not None:
        _checks.choice("decimal", decimal, _numbers.MARKS)
    if header_row is not None:
        header_row = _checks.integer("header_row", header_row, minimum=0)
    if delimiter is not None:
        delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
        if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
            raise ValueError(f"delimiter must be one character or 'tab', got {delimiter!r}")
    keys = {key(str(name)) for name in expected}
    is_path = isinstance(source, str | os.PathLike)
    cells = Cells(
        name=Path(source).name if is_path else "DataFrame", format="text", decimal=decimal
    )

    def header_of(rows: list[Row]) -> int:
        """The number of the header among these rows, or 0."""
        if header_row is None:
            return 0 if (found := find_header(rows, keys)) is None else found + 1
        if header_row > len(rows):
            raise ValueError(f"header_row is {header_row:,}, but there are {len(rows):,} rows")
        return header_row

    with _naming(cells.name):
        data = _read_bytes(Path(source).expanduser()) if is_path else b""
        if not is_path:
            cells.format, rows = "DataFrame", _typed.frame_rows(source, decimal or ".")
        elif data.startswith(b"\x93NUMPY"):
            cells.format, rows = "npy", _typed.array_rows(data, decimal or ".", cells.warnings)
        elif data.startswith(b"PK\x03\x04"):
            rows, cells.sheet = _typed.sheet_rows(data, sheet, keys, decimal or ".", cells.warnings)
            cells.format, header = "xlsx", header_of(rows)
        else:
            text, cells.encoding = _delimited.decode(data, encoding, cells.warnings)
            _typed.check_size(rows=text.count("\n") - 1)
            delimiter = delimiter or _delimited.find_delimiter(text, keys)
            _typed.check_size(cells=text.count(delimiter))
            cells.delimiter = None if delimiter == _delimited.NO_DELIMITER else delimiter
            top = _delimited.first_rows(text, delimiter, header_row or SAMPLE_ROWS)
            header = header_of(top)
            width = len(top[header - 1]) if header else None
            rows = _delimited.split(text, delimiter, width, cells.warnings)
        if sheet is not None and cells.format != "xlsx":
            raise ValueError("sheet was given, but this is not an xlsx workbook")
        if cells.format in ("DataFrame", "npy"):
            cells.header, cells.rows = [name.strip() for name in rows[0]], rows[1:]
            cells.row_numbers = list(range(1, len(rows)))
        else:
            _fill(cells, rows, header)
    return cells


def read_labels(source: Any, *, label: str | None = None, **options: Any) -> list[str]:
    """The labels in a table's column of labels, or in a plain list with one to a line."""
    cells = read_cells(source, expected=LABEL_NAMES if label is None else [label], **options)
    if named := cells.find(LABEL_NAMES) if label is None else [cells.column(label)]:
        return cells.texts(named[0])
    if len(cells.header) > 1:
        cells.refuse(f"name the column of labels; the columns are {cells.titles()}")
    return read_cells(source, **{"header_row": 0} | options).texts(0)


def _fill(cells: Cells, rows: list[Row], header: int) -> None:
    """Split rows into the header, which is row number `header`, and the body."""
    cells.header_row = header or None
    cells.rows, cells.row_numbers = rows[header:], list(range(header + 1, len(rows) + 1))
    cells.keep([bool("".join(row).strip()) for row in cells.rows])
    names = [name.strip() for name in rows[header - 1]] if header else []
    width = max(len(names), max(map(len, cells.rows), default=0))
    if not width:
        raise ValueError("the table is empty")
    _typed.check_size(cells=width * len(cells))
    cells.rows = [row if len(row) == width else _pad(row, width) for row in cells.rows]
    cells.header = [name or f"column {i}" for i, name in enumerate(_pad(names, width), 1)]
    for number, row in enumerate(rows[: max(header - 1, 0)], 1):
        if filled(row) >= filled(names) and has_number(row):
            cells.warnings.append(f"row {number} is above the header in row {header}: not read")


def _pad(row: Row, width: int) -> Row:
    return (*row, *[""] * (width - len(row)))


def _read_bytes(path: Path) -> bytes:
    _typed.check_size(size=path.stat().st_size)
    with path.open("rb") as file:
        data = file.read(_typed.MAX_BYTES + 1)  # A pipe does not tell its size.
    _typed.check_size(size=len(data))
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise ValueError(f"this is {kind}: save the table as CSV or xlsx")
    return data


@contextlib.contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _quote(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:37] + "...")
