"""From sources whose cells have types (xlsx, .npy, DataFrame) to rows of text."""

import datetime
import io
import itertools
import re
import warnings as python_warnings
import zipfile
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from jaxbandit.data._header import SAMPLE_ROWS, Row, filled, has_number, key, known_names

MAX_ROWS = 5_000_000
MAX_CELLS = 50_000_000
MAX_BYTES = 512 * 2**20


def check_size(*, rows: int = 0, cells: int = 0, size: int = 0) -> None:
    limits = (rows, MAX_ROWS, "rows"), (cells, MAX_CELLS, "cells"), (size, MAX_BYTES, "bytes")
    for amount, limit, unit in limits:
        if amount > limit:
            raise ValueError(f"the table is too large: the limit is {limit:,} {unit}")


def _text(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        return "" if value != value else str(value).removesuffix(".0").replace(".", decimal)
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace")
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value)


def _rows(names: list[str], columns: list[list[Any]], decimal: str) -> list[Row]:
    texts = [[_text(value, decimal) for value in column] for column in columns]
    return [names, *zip(*texts, strict=True)]


def frame_rows(frame: Any, decimal: str) -> list[Row]:
    """The header and rows of a DataFrame. An index that is named, or is text, is a column."""
    import pandas as pd

    if isinstance(frame, pd.Series):
        frame = frame.to_frame("mean" if frame.name is None else frame.name)
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(f"source must be a path or a DataFrame, got {type(frame).__name__}")
    check_size(rows=len(frame), cells=frame.size)
    if frame.index.name is not None or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    columns = [column.astype(object).where(column.notna(), None) for _, column in frame.items()]
    return _rows(list(map(str, frame.columns)), [column.tolist() for column in columns], decimal)


def array_rows(data: bytes, decimal: str, warnings: list[str]) -> list[Row]:
    """The header and rows of a .npy file: [n] means, [n, replicates], or named fields."""
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception:  # NumPy's header parser lets many kinds through.
        raise ValueError("this .npy file is damaged, or holds Python objects") from None
    if array.ndim not in (1, 2) or (array.dtype.names and array.ndim != 1):
        raise ValueError(f"the array must have 1 or 2 dimensions, got shape {array.shape}")
    check_size(rows=len(array), cells=array.size)
    if fields := array.dtype.names:
        return _rows(list(fields), [array[field].tolist() for field in fields], decimal)
    if array.ndim == 1 or array.shape[1] == 1:
        return _rows(["mean"], [array.ravel().tolist()], decimal)
    warnings.append(f"the array's {len(array):,} rows were read as arms")
    return _rows([f"replicate {i + 1}" for i in range(array.shape[1])], array.T.tolist(), decimal)


def sheet_rows(
    data: bytes, sheet: str | None, expected: Collection[str], decimal: str, warnings: list[str]
) -> tuple[list[Row], str]:
    """The rows of one sheet of a workbook, and its title."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, python_warnings.catch_warnings():
            check_size(size=sum(member.file_size for member in archive.infolist()))
            python_warnings.simplefilter("ignore")  # They concern styles and extensions.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            page = _choose_sheet(book.worksheets, sheet, expected, warnings)
            return list(_page_rows(page, decimal)), page.title
    except ValueError as error:
        raise ValueError(str(error).partition("\n")[0]) from None
    except Exception:  # openpyxl has no error type of its own for damaged parts.
        raise ValueError("this is a damaged xlsx workbook, or another kind of zip file") from None


def _choose_sheet(
    pages: list[Any], sheet: str | None, expected: Collection[str], warnings: list[str]
) -> Any:
    if sheet is not None:
        for page in pages:
            if key(page.title) == key(str(sheet)):
                return page
        titles = ", ".join(repr(page.title) for page in pages)
        raise ValueError(f"there is no sheet {sheet!r}; the sheets are {titles}")
    scores = {}
    for page in pages:
        rows = list(itertools.islice(_page_rows(page, "."), SAMPLE_ROWS))
        if any(map(filled, rows)):
            named = any(known_names(row, expected) for row in rows)
            scores[page] = (page.sheet_state == "visible", any(map(has_number, rows)), named)
    chosen = max(scores, key=lambda page: scores[page], default=pages[0])
    if others := [repr(page.title) for page in scores if page is not chosen]:
        warnings.append(f"sheet {chosen.title!r} was read, and not {', '.join(others)}: give sheet")
    return chosen


def _page_rows(page: Any, decimal: str) -> Iterator[Row]:
    page.reset_dimensions()  # Some writers declare too small a sheet, which would hide rows.
    cells = 0
    for number, row in enumerate(page.iter_rows(), 1):
        cells += len(row)
        check_size(rows=number, cells=cells)
        yield tuple(_shown(cell, decimal) for cell in row)


def _shown(cell: Any, decimal: str) -> str:
    """The text of a cell, with the leading zeros of a format such as 000."""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return _text(cell.value, decimal)
