"""Sources whose cells have types: DataFrames, .npy, Parquet, JSON and xlsx."""

import collections
import io
import itertools
import json
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxbandit.tables._header import (
    SAMPLE_ROWS,
    count_notes,
    filled,
    has_number,
    known_names,
    locate_header,
)
from jaxbandit.tables.cells import Cells
from jaxbandit.tables.names import key
from jaxbandit.tables.parsing import as_text
from jaxbandit.tables.suggestions import Doubt

MAX_ROWS = 20_000_000
MAX_CELLS = 100_000_000
MAX_BYTES = 512 * 2**20


def check_size(*, rows: int = 0, cells: int = 0, size: int = 0) -> None:
    limits = (rows, MAX_ROWS, "rows"), (cells, MAX_CELLS, "cells"), (size, MAX_BYTES, "bytes")
    for amount, limit, unit in limits:
        if amount > limit:
            raise ValueError(f"the table is too large: the limit is {limit:,} {unit}")


def padded_frame(rows: Sequence[Sequence[Any]]) -> pd.DataFrame:
    """Rows of any lengths as a frame, in which the short ones end with None."""
    check_size(cells=len(rows) * max(map(len, rows), default=0))
    return pd.DataFrame(dict(enumerate(itertools.zip_longest(*rows))), dtype=object)


def read_frame(cells: Cells, frame: Any) -> None:
    """An index that is named, or is text, is a column."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("mean" if frame.name is None else frame.name)
    if isinstance(frame, dict) and "params" in frame:  # scikit-learn's `cv_results_`
        frame = pd.DataFrame(frame)
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(f"source must be a path or a DataFrame, got {type(frame).__name__}")
    check_size(rows=len(frame), cells=frame.size)
    if frame.index.name is not None or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    cells.fill(list(map(str, frame.columns)), frame)


def npy_frame(data: bytes) -> pd.DataFrame:
    """[n] means, [n, replicates], or named fields."""
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception:  # NumPy's header parser lets many kinds through.
        raise ValueError("this .npy file is damaged, or holds Python objects") from None
    if array.ndim not in (1, 2) or (array.dtype.names and array.ndim != 1):
        raise ValueError(f"the array must have 1 or 2 dimensions, got shape {array.shape}")
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    if fields := array.dtype.names:
        return pd.DataFrame({f: list(array[f]) if array[f].ndim > 1 else array[f] for f in fields})
    frame = pd.DataFrame(array, copy=False)
    return frame.rename(columns=lambda i: f"replicate {i + 1}" if frame.shape[1] > 1 else "mean")


def parquet_frame(data: bytes) -> pd.DataFrame:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise ValueError("Parquet needs pyarrow: pip install pyarrow") from None
    try:
        about = (file := parquet.ParquetFile(io.BytesIO(data))).metadata
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        check_size(rows=about.num_rows, cells=about.num_rows * about.num_columns, size=size)
        return file.read().to_pandas()
    except (pyarrow.ArrowException, OSError):
        raise ValueError("this Parquet file is damaged: write it again") from None


def json_values(text: str) -> list[Any]:
    """The one value of a JSON file, or those of JSON Lines."""
    values, end, decoder, opening = [], 0, json.JSONDecoder(), re.compile(r"\S")
    try:
        while start := opening.search(text, end):
            value, end = decoder.raw_decode(text, start.start())
            values.append(value)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"this is not valid JSON: {error}") from None
    return values


def json_frame(values: list[Any], expected: Collection[str], warnings: list[str]) -> pd.DataFrame:
    """Records, in a list or one to a line; or an object of columns, or of rows by label."""
    table = values[0] if len(values) == 1 else values
    if isinstance(table, dict) and all(isinstance(table.get(x), list) for x in ("columns", "data")):
        return pd.DataFrame(table["data"], table.get("index"), table["columns"], dtype=object)
    table = _records_within(table, expected, warnings) or table
    if not table or not isinstance(table, dict | list):
        raise ValueError("the table is empty")
    if isinstance(table, list):
        records = [x if isinstance(x, dict) else {"value": x} for x in table]
        is_nested = any(isinstance(x, dict) for record in records for x in record.values())
        if not is_nested:
            return pd.DataFrame(records, dtype=object)
        return pd.DataFrame(_flat_records(records, expected))
    frame = pd.DataFrame({name: pd.Series(x, dtype=object) for name, x in table.items()})
    if not any(isinstance(x, dict | list) for x in table.values()):
        is_record = known_names(list(table), expected) > 1
        return frame if is_record else frame.T.set_axis(["value"], axis=1)
    if list(map(str, frame.index)) == list(map(str, range(len(frame)))):
        return frame.reset_index(drop=True)
    in_rows, in_columns = (known_names(list(map(str, axis)), expected) for axis in frame.axes)
    are_lists = [all(isinstance(x, list) for x in row) for row in frame[:SAMPLE_ROWS].to_numpy()]
    has_field_of_lists = any(are_lists) and not in_columns  # as in {"run 1": {"losses": [...]}}
    return frame.T if in_rows > in_columns or has_field_of_lists else frame


def rare_fields(records: Sequence[Collection[str]]) -> set[str]:
    """The fields that hardly any record has, if they are so many that they must be data, as ids.

    A column for each would take memory in proportion to the square of the records.
    """
    uses = collections.Counter(name for record in records for name in record)
    rare = {name for name, count in uses.items() if 100 * count <= len(records)}
    return rare if len(rare) > SAMPLE_ROWS else set()


def _flat_records(records: list[dict[str, Any]], expected: Collection[str]) -> list[Any]:
    """Records in which "a.b" is field b of field a, without their `rare_fields`."""

    def flat(record: dict[str, Any], path: str = "") -> Iterator[tuple[str, Any]]:
        for name, value in sorted(record.items(), key=lambda field: isinstance(field[1], dict)):
            if isinstance(value, dict):
                yield from flat(value, f"{path}{name}.")
            else:
                yield f"{path}{name}", value

    records = [dict(flat(record)) for record in records]
    rare = {name for name in rare_fields(records) if key(name) not in expected}
    return [{name: x for name, x in record.items() if name not in rare} for record in records]


def _records_within(value: Any, expected: Collection[str], warnings: list[str]) -> Any:
    """The outermost list of records, or object of like records, or None.

    Of several lists side by side, it is the one whose fields have the most expected names.
    """

    def holds_records(x: Any) -> bool:
        records = list(x.values()) if isinstance(x, dict) and len(x) > 1 else x
        if not (records and isinstance(records, list) and all(type(r) is dict for r in records)):
            return False
        return records is x or bool(set(records[0]).intersection(*records))

    def fit(path: str) -> tuple[int, int]:
        fields = pd.json_normalize(lists[path][:1]).columns
        return known_names([str(x).rpartition(".")[2] for x in fields], expected), len(lists[path])

    level = {"": value}
    while level and not (found := {path: x for path, x in level.items() if holds_records(x)}):
        objects = {path: x for path, x in level.items() if isinstance(x, dict)}
        level = {f"{path}.{name}": y for path, x in objects.items() for name, y in x.items()}
    if len(lists := {path[1:]: x for path, x in found.items() if isinstance(x, list)}) > 1:
        best = max(lists, key=fit)
        others = ", ".join([repr(path) for path in lists if path != best][:8])
        warnings.append(f"the records in {best!r} were read, and not those in {others}")
        return lists[best]
    return next(iter((lists or found).values())) if len(lists or found) == 1 else None


def sheet_names(data: bytes) -> list[str | None]:
    """The names of a workbook's sheets; or just None, for `read_sheet` to report the damage."""
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):
            return [
                page.title for page in openpyxl.load_workbook(io.BytesIO(data), True).worksheets
            ]
    except Exception:  # openpyxl has no error type of its own for damaged parts.
        return [None]


def read_sheet(
    cells: Cells, data: bytes, expected: Collection[str], header_row: int | None
) -> None:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # They concern styles and extensions.
            book = openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=not cells.shows_formulas
            )
            page = _choose_sheet(cells, book.worksheets, expected)
            rows, cells.sheet = list(_page_rows(page)), page.title
    except ValueError as error:
        raise ValueError(str(error).partition("\n")[0]) from None
    except Exception:  # openpyxl has no error type of its own for damaged parts.
        raise ValueError("this xlsx workbook is damaged: save it again") from None
    while rows and not rows[-1]:
        rows.pop()
    frame = padded_frame(rows)
    top = [list(map(as_text, row)) for row in frame[: header_row or SAMPLE_ROWS].to_numpy()]
    header = locate_header(top, expected, header_row, cells.warnings)
    cells.header_row = header or None
    if first := next(filter(filled, top[header:]), None):
        last = [list(map(as_text, row)) for row in frame[header + 1 :][-SAMPLE_ROWS:].to_numpy()]
        frame = frame[: len(frame) - count_notes(first, last, cells.warnings)]
    cells.fill(top[header - 1] if header else [""] * frame.shape[1], frame[header:])


def _choose_sheet(cells: Cells, pages: list[Any], expected: Collection[str]) -> Any:
    if cells.sheet is not None:
        for page in pages:
            if key(page.title) == key(str(cells.sheet)):
                return page
        titles = ", ".join(repr(page.title) for page in pages)
        raise ValueError(f"there is no sheet {cells.sheet!r}; the sheets are {titles}")
    scores = {}
    for page in pages:
        rows = [list(map(as_text, row)) for row in itertools.islice(_page_rows(page), SAMPLE_ROWS)]
        if any(map(filled, rows)):
            named = any(known_names(row, expected) for row in rows)
            scores[page] = (page.sheet_state == "visible", any(map(has_number, rows)), named)
    best = max(scores, key=lambda page: scores[page], default=pages[0])
    if others := [page.title for page in scores if page is not best]:
        problem = f"sheet {best.title!r} was read, and not {', '.join(map(repr, others))}"
        cells.warnings.append(
            Doubt(problem, *({"sheet": title} for title in [best.title, *others[:4]]))
        )
    return best


def _page_rows(page: Any) -> Iterator[list[Any]]:
    page.reset_dimensions()  # Some writers declare too small a sheet, which would hide rows.
    cells = 0
    for number, row in enumerate(page.iter_rows(), 1):
        check_size(rows=number, cells=(cells := cells + len(row)))
        values = list(map(_shown, row))
        while values and values[-1] is None:  # A cell that only has a format may lie far out.
            values.pop()
        yield values


def _shown(cell: Any) -> Any:
    """The value of a cell, with the leading zeros of a format such as 000."""
    is_padded = type(cell.value) is int and re.fullmatch("00+", cell.number_format or "")
    return str(cell.value).zfill(len(cell.number_format)) if is_padded else cell.value
