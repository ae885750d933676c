"""The one way to open a table: unpack the source, tell its format from its content, and read it."""

import contextlib
import functools
import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from jaxbandit import _checks
from jaxbandit.tables import _delimited, _typed, parsing
from jaxbandit.tables.cells import Cells
from jaxbandit.tables.names import key

_ZIP = b"PK\x03\x04"
_HIDDEN_OR_FOLDER = re.compile(r"(^|/)\.[^./]|/$")
_JSON = re.compile(rb'\s*(\[\s*)?\{\s*"(?:[^"\\\n]|\\.)*"\s*:')


def read_cells(
    source: Any, *, expected: Iterable[str] = (), header_row: int | None = None, **form: Any
) -> Cells:
    """Read a path or a DataFrame. `expected` column names help to tell the header from a title.

    `form` may hold the `sheet`, `encoding`, `delimiter` and `decimal`.
    """
    is_path = isinstance(source, str | os.PathLike)
    cells = Cells(name=Path(source).name if is_path else "DataFrame", **form)
    if cells.decimal is not None:
        _checks.choice("decimal", cells.decimal, parsing.MARKS)
    if header_row is not None:
        header_row = _checks.integer("header_row", header_row, minimum=0)
    if (given := cells.delimiter) is not None:
        cells.delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(str(given), given)
        if not isinstance(given, str) or not re.fullmatch(r'[^"\r\n]', cells.delimiter):
            raise ValueError(f"delimiter must be one character, 'tab' or 'space', got {given!r}")
    try:
        if is_path:
            _read(cells, _unpacked(Path(source).expanduser()), set(map(key, expected)), header_row)
        else:
            cells.format = "DataFrame"
            _typed.read_frame(cells, source)
    except ValueError as error:
        cells.refuse(str(error))
    if cells.sheet is not None and cells.format != "xlsx":
        cells.refuse("sheet was given, but this is not an xlsx workbook")
    if not cells.header:
        cells.refuse("the table is empty")
    if cells.format in ("text", "xlsx"):
        cells.drop_blank_rows()
    return cells


def read_text(path: str | os.PathLike[str], encoding: str | None) -> str:
    return _delimited.as_utf8(_unpacked(Path(path).expanduser()), encoding, [])[0].decode()


def every_table(path: Path, expected: Iterable[str]) -> Iterator[Cells | bytes]:
    """Each table in a file: every member of an archive, and every sheet of a workbook.

    It is for judging what a file holds, so formulas count as cells, and what cannot be read as a
    table is given as its bytes.

    Raises:
        ValueError: If the file is a damaged archive, or is too large.
    """
    keys = set(map(key, expected))
    for name, content in _members(path).items():
        data = content()
        for sheet in _typed.sheet_names(data) if data.startswith(_ZIP) else [None]:
            cells = Cells(name=name, sheet=sheet, shows_formulas=True)
            try:
                _read(cells, data, keys, None)
            except ValueError:
                yield data
            else:
                yield cells


def _read(cells: Cells, data: bytes, expected: Collection[str], header_row: int | None) -> None:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old or encrypted workbook: save the table as CSV or xlsx")
    if data.startswith(_ZIP):
        cells.format = "xlsx"
        return _typed.read_sheet(cells, data, expected, header_row)
    if data.startswith(b"\x93NUMPY"):
        cells.format, frame = "npy", _typed.npy_frame(data)
    elif data.startswith(b"PAR1\x15"):
        cells.format, frame = "parquet", _typed.parquet_frame(data)
    else:
        data, cells.encoding = _delimited.as_utf8(data, cells.encoding, cells.warnings)
        is_named = re.search(r"\.(nd)?jsonl?(\.gz|\.zip)?$", cells.name.lower()) and data.strip()
        if cells.delimiter or not (is_named or _JSON.match(data)):
            return _delimited.read(cells, data, expected, header_row)
        cells.format, frame = "json", _typed.json_frame(data.decode(), expected)
    return _typed.read_frame(cells, frame)


def _unpacked(path: Path) -> bytes:
    """The file's content, or that of the one file that it packs."""
    members = _members(path)
    if len(members) != 1:
        raise ValueError(f"this archive holds {list(members)[:10]}: unpack the file to read")
    return next(iter(members.values()))()


def _members(path: Path) -> dict[str, Callable[[], bytes]]:
    """A reader for each file in a zip archive, by name; or else for the file itself, unzipped."""

    def whole(opener: Callable[[], IO[bytes] | gzip.GzipFile]) -> bytes:
        parts: list[bytes] = []
        with opener() as file:
            while part := file.read(step):  # Pipes and archives do not tell their size.
                parts.append(part)
                _typed.check_size(size=sum(map(len, parts)))
        return b"".join(parts)

    def member(name: str | None) -> bytes:
        with _refusing_damage():
            content = data if name is None else whole(lambda: archive.open(name))
            if content.startswith(_ZIP):  # A workbook is an archive too.
                parts = zipfile.ZipFile(io.BytesIO(content)).infolist()
                _typed.check_size(size=sum(part.file_size for part in parts))
        return content

    step = min(path.stat().st_size, _typed.MAX_BYTES) + 2**20
    data = whole(lambda: path.open("rb"))
    with _refusing_damage():
        if data.startswith(b"\x1f\x8b"):
            data = whole(lambda: gzip.GzipFile(fileobj=io.BytesIO(data)))
        if data.startswith(_ZIP):
            archive = zipfile.ZipFile(io.BytesIO(data))
            if "[Content_Types].xml" not in archive.namelist():
                names = [n for n in archive.namelist() if not _HIDDEN_OR_FOLDER.search(n)]
                return {name: functools.partial(member, name) for name in names}
    return {path.name: functools.partial(member, None)}


@contextlib.contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
        raise ValueError(
            "this archive or workbook is damaged or encrypted: save it again"
        ) from None
