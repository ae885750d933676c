"""Opening a source: unpacking it, and telling its format from its content."""

import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from jaxbandit import _checks
from jaxbandit.data import _delimited, _numbers, _typed
from jaxbandit.data._cells import Cells
from jaxbandit.data._header import key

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
        _checks.choice("decimal", cells.decimal, _numbers.MARKS)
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


def _read(cells: Cells, data: bytes, expected: Collection[str], header_row: int | None) -> None:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old or encrypted workbook: save the table as CSV or xlsx")
    if data.startswith(b"PK\x03\x04"):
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
    """The file's content, or that of the one file that it packs, within the limit on size."""

    def whole(opened: Any) -> bytes:
        parts: list[bytes] = []
        with opened as file:
            while part := file.read(step):  # Pipes and archives do not tell their size.
                parts.append(part)
                _typed.check_size(size=sum(map(len, parts)))
        return b"".join(parts)

    step = min(path.stat().st_size, _typed.MAX_BYTES) + 2**20
    data = whole(path.open("rb"))
    try:
        if data.startswith(b"\x1f\x8b"):
            data = whole(gzip.open(io.BytesIO(data)))  # noqa: SIM115
        if data.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            if "[Content_Types].xml" not in archive.namelist():
                names = [n for n in archive.namelist() if not re.search(r"(^|/)\.[^./]|/$", n)]
                if len(names) != 1:
                    raise ValueError(f"this archive holds {names[:10]}: unpack the file to read")
                data = whole(archive.open(names[0]))
        if data.startswith(b"PK\x03\x04"):  # A workbook is an archive too.
            parts = zipfile.ZipFile(io.BytesIO(data)).infolist()
            _typed.check_size(size=sum(part.file_size for part in parts))
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
        raise ValueError(
            "this archive or workbook is damaged or encrypted: save it again"
        ) from None
    return data
