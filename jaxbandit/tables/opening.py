"""The one way to open a table: unpack the source, tell its format from its content, and read it."""

import contextlib
import functools
import gzip
import io
import os
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path, PurePath
from typing import IO, Any

from jaxbandit import _checks
from jaxbandit.tables import _delimited, _logs, _typed, parsing
from jaxbandit.tables.cells import Cells
from jaxbandit.tables.names import key
from jaxbandit.tables.suggestions import Unclear

_ZIP = b"PK\x03\x04"
_HIDDEN_OR_FOLDER = re.compile(r"(^|/)\.[^./]|/$")
_JSON = re.compile(rb'\s*(\[\s*)?\{\s*"(?:[^"\\\n]|\\.)*"\s*:')
_JSON_NAME = re.compile(r"\.(nd)?jsonl?(\.gz|\.zip)?$", re.I)
_INSPECT_HEADERS = ("header.json", "_journal/start.json")  # of a finished and a running `.eval`
_ZSTANDARD = 93  # the zip format's number for this compression

FORM_OPTIONS = ("sheet", "header_row", "skip_rows", "encoding", "delimiter", "decimal")
"""The options that say how a file is split into cells."""

Members = dict[str, Callable[[], bytes]]
"""For each file in an archive or folder, by name, a function that gives its content."""


def read_cells(source: Any, *, expected: Iterable[str] = (), **form: Any) -> Cells:
    """Read a path or a DataFrame. `expected` column names help to tell the header from a title.

    `form` may hold any of `FORM_OPTIONS`.
    """
    return TableSource(source, expected).cells(**form)


class TableSource:
    """A path or a DataFrame that may be read in several ways, but is fetched and parsed once."""

    def __init__(self, source: Any, expected: Iterable[str] = ()) -> None:
        self._source, self._expected = source, set(map(key, expected))
        self.path = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
        self._parsed: dict[str, Cells] = {}

    def cells(self, **form: Any) -> Cells:
        """The table, for the caller to change as it likes. `form` is as in `read_cells`."""
        form = {name: value for name, value in form.items() if value is not None}
        if (way := repr(sorted(form.items()))) not in self._parsed:
            self._parsed[way] = self._parse(**form)
        return self._parsed[way].copy()

    @functools.cached_property
    def _files(self) -> Members:  # A pipe can be read only once.
        assert self.path is not None
        return _members(self.path)

    def _parse(self, header_row: int | None = None, skip_rows: Any = (), **form: Any) -> Cells:
        if form.pop("grid_number", None) is not None:
            raise ValueError(
                "grid_number picks a plate's grid, which has no columns or rows to name"
            )
        cells = Cells(name=self.path.absolute().name if self.path else "DataFrame", **form)
        if cells.decimal is not None:
            _checks.choice("decimal", cells.decimal, parsing.MARKS)
        if header_row is not None:
            header_row = _checks.integer("header_row", header_row, minimum=0)
        if (given := cells.delimiter) is not None:
            cells.delimiter = parsing.NAMED_DELIMITERS.get(str(given), given)
            if not isinstance(given, str) or not re.fullmatch(r'[^"\r\n]', cells.delimiter):
                problem = "delimiter must be one character, 'tab' or 'space'"
                raise ValueError(f"{problem}, got {given!r}")
        try:
            if self.path is None:
                cells.format = "DataFrame"
                _typed.read_frame(cells, self._source)
            elif len(self._files) == 1 and not self.path.is_dir():
                (content,) = self._files.values()
                read_content(
                    cells, content(), self._expected, header_row, self.path.absolute().parent
                )
            else:
                _read_logs(cells, self._files, self.path.absolute())
        except Unclear as refusal:
            cells.ask(refusal.problem, *refusal.remedies)
        except ValueError as error:
            cells.refuse(str(error))
        if cells.sheet is not None and cells.format != "xlsx":
            cells.refuse("sheet was given, but this is not an xlsx workbook")
        if not cells.header:
            cells.refuse("the table is empty")
        if cells.format in ("text", "xlsx"):
            cells.drop_blank_rows()
        _skip_rows(cells, skip_rows if isinstance(skip_rows, Iterable) else [skip_rows])
        cells.readings = cells.readings or _logs.cross_validation_readings(cells)
        return cells


def _skip_rows(cells: Cells, rows: Iterable[Any]) -> None:
    if numbers := {_checks.integer("skip_rows", row) for row in rows}:
        if absent := numbers.difference(cells.row_numbers):
            cells.refuse(f"skip_rows names row {min(absent):,}, which is no row of data")
        cells.skip(cells.row_numbers.isin(numbers))


def read_text(path: str | os.PathLike[str], encoding: str | None) -> str:
    return _delimited.as_utf8(_unpacked(Path(path).expanduser()), encoding, [])[0].decode()


def read_content(
    cells: Cells,
    data: bytes,
    expected: Collection[str],
    header_row: int | None = None,
    folder: PurePath | None = None,
) -> None:
    """Fill `cells` from the content of one file, whose first bytes tell its format.

    `expected` holds the keys of likely column names. Some logs name their model only by `folder`.
    """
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
        data = _delimited.unfenced(data, cells.warnings)
        is_named = _JSON_NAME.search(cells.name) and data.strip()
        if cells.delimiter or not (is_named or _JSON.match(data)):
            return _delimited.read(cells, data, expected, header_row)
        values = _typed.json_values(data.decode())
        if rows := _logs.rows_of(values, PurePath(folder or "", cells.name)):
            return _logs.fill(cells, rows)
        cells.format, frame = "json", _typed.json_frame(values, expected, cells.warnings)
    return _typed.read_frame(cells, frame)


def _read_logs(cells: Cells, files: Members, path: Path) -> None:
    """Fill `cells` from a folder or archive of evaluation logs, which often hold a model each."""

    def parsed(content: Callable[[], bytes]) -> list[Any]:
        return _typed.json_values(_delimited.as_utf8(content(), cells.encoding, [])[0].decode())

    @functools.cache
    def summary(folder: PurePath, ending: str) -> Any:
        names = (x for x in files if x.endswith(ending) and PurePath(x).parent == folder)
        values = (parsed(files[name])[0] for name in names)
        return next((value for value in values if isinstance(value, dict)), None)

    def rows_in(files: Members, path: Path) -> Iterator[_logs.LogRow]:
        if header := next((name for name in _INSPECT_HEADERS if name in files), None):
            if "summaries.json" in files:  # It has every score, without the long transcripts.
                samples = parsed(files["summaries.json"])[0]
            else:
                samples = [parsed(files[x])[0] for x in files if x.startswith("samples/")]
            yield from _logs.rows_of([parsed(files[header])[0] | {"samples": samples}], path)
            return
        for name, content in files.items():
            try:
                if name.endswith(".eval"):
                    yield from rows_in(_archived(content()), path / name)
                elif _JSON_NAME.search(name):
                    beside = functools.partial(summary, PurePath(name).parent)
                    yield from _logs.rows_of(parsed(content), path / name, beside)
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None

    if rows := list(rows_in(files, path)):
        return _logs.fill(cells, rows)
    if path.is_dir():
        raise ValueError("this folder holds no evaluation logs: name the file to read")
    raise ValueError(f"this archive holds {list(files)[:10]}: unpack the file to read")


def _unpacked(path: Path) -> bytes:
    """The file's content, or that of the one file that it packs."""
    members = _members(path)
    if len(members) != 1:
        raise ValueError(f"this archive holds {list(members)[:10]}: unpack the file to read")
    return next(iter(members.values()))()


def _members(path: Path) -> Members:
    """The files in a folder or a zip archive; or else the file itself, without any gzip."""
    if path.is_dir():
        names = sorted(x.relative_to(path).as_posix() for x in path.rglob("*") if x.is_file())
        names = [name for name in names if not _HIDDEN_OR_FOLDER.search(name)]
        return {name: functools.partial(_content, path / name) for name in names}
    data = _content(path)
    if data.startswith(_ZIP) and "[Content_Types].xml" not in (members := _archived(data)):
        return members
    return {path.name: lambda: _checked_workbook(data)}


def _content(path: Path) -> bytes:
    step = min(path.stat().st_size, _typed.MAX_BYTES) + 2**20
    data = _whole(path.open("rb"), step)
    if not data.startswith(b"\x1f\x8b"):
        return data
    with _refusing_damage():
        return _whole(gzip.GzipFile(fileobj=io.BytesIO(data)))


def _archived(data: bytes) -> Members:
    """The files in a zip archive."""

    def content(member: zipfile.ZipInfo) -> bytes:
        is_foreign = member.compress_type == _ZSTANDARD and not hasattr(zipfile, "ZIP_ZSTANDARD")
        with _refusing_damage():
            file = _open_zstandard(data, member) if is_foreign else archive.open(member)
            return _checked_workbook(_whole(file))

    with _refusing_damage():
        archive = zipfile.ZipFile(io.BytesIO(data))
    shown = [x for x in archive.infolist() if not _HIDDEN_OR_FOLDER.search(x.filename)]
    return {member.filename: functools.partial(content, member) for member in shown}


def _open_zstandard(archive: bytes, member: zipfile.ZipInfo) -> IO[bytes]:
    """Open a member as inspect_ai compresses them, which `zipfile` cannot before Python 3.14."""
    try:
        import pyarrow
    except ImportError:
        raise ValueError("Zstandard needs pyarrow: pip install pyarrow") from None
    # The data follow a header of 30 bytes, which ends with the lengths of two more fields.
    lengths = struct.unpack_from("<HH", archive, member.header_offset + 26)
    start = member.header_offset + 30 + sum(lengths)
    packed = pyarrow.BufferReader(archive[start : start + member.compress_size])
    return pyarrow.CompressedInputStream(packed, "zstd")


def _whole(file: IO[bytes] | gzip.GzipFile, step: int = 2**22) -> bytes:
    """Read and close a file. Its size is checked in steps, as pipes and archives do not tell it."""
    parts: list[bytes] = []
    with file:
        while part := file.read(step):
            parts.append(part)
            _typed.check_size(size=sum(map(len, parts)))
    return b"".join(parts)


def _checked_workbook(data: bytes) -> bytes:
    """The same bytes, unless they are a workbook whose parts are too large once unpacked."""
    if data.startswith(_ZIP):
        with _refusing_damage():
            parts = zipfile.ZipFile(io.BytesIO(data)).infolist()
        _typed.check_size(size=sum(part.file_size for part in parts))
    return data


@contextlib.contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, struct.error):
        raise ValueError(
            "this archive or workbook is damaged or encrypted: save it again"
        ) from None
