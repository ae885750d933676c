"""Whether a file holds a plate's answers, for the guard that keeps it from being overwritten.

The file is opened as `tell` would open it. If that fails or leaves a doubt, and the file has a
plate's column names, it is kept. Wrongly keeping a file only costs the user another file name.
"""

from __future__ import annotations

import contextlib
import gzip
import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxbandit._files import ARCHIVE_ERRORS, SQLITE_START
from jaxbandit.tables.grids import WELLS, find_grids, well_position
from jaxbandit.tables.names import ANSWERS, SUCCESSES, bare, key

if TYPE_CHECKING:
    from jaxbandit.tables.cells import Cells

IsTold = Callable[[int, str | None, float], bool]
"""Whether an experiment has this ticket, for this label if there is one, with this reward."""

_ANSWER_NAMES = {*map(key, ANSWERS.all + SUCCESSES.all)}
_WELL_NAMES = {*map(key, WELLS)}
_PLATE_NAMES = {"ticket", "label", *_WELL_NAMES, *_ANSWER_NAMES}
_OWN_NAMES = {
    "ticket", "label", "reward", "count", "plate", "item", "earlier", "message", "successes",
    "date",
}  # fmt: skip
"""The columns that `ask` and `export` write. A number in any other was typed by the user."""

_HEAD_BYTES = 2**20  # enough to hold the header, and any titles above it
_HEAD_LINES = 100
_MAX_GRID_BYTES = 2**24  # A larger file is not searched for the grid of a single plate.
_NO_TABLES = b"\x89PNG", b"%PDF", b"<?xml", SQLITE_START
_MAX_NESTING = 4  # of archives within archives
_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+(e[-+]?\d+)?", re.IGNORECASE)
_JSON = re.compile(rb'(\xef\xbb\xbf)?[\s[]*\{\s*"')
_JSON_KEY = re.compile(r'"([^"]{1,100})"\s*:')
_PLATE_MAP = re.compile(rb"(\xef\xbb\xbf)?(Plate \d+,1,2,[\d,]*\n([A-Z]{1,2},.*\n)+\n?)+")
_ZIP, _GZIP, _PARQUET = b"PK\x03\x04", b"\x1f\x8b", b"PAR1"


def reason_to_keep(path: Path, is_told: IsTold | None) -> str | None:
    """Why the file must not be replaced, in words that follow its name; or None if it may be."""
    with path.open("rb") as file:
        if file.peek().startswith(_NO_TABLES):
            return None
        for member, name in _unpacked(file, path.name, _MAX_NESTING):
            if reason := _judge(member, name, is_told):
                return reason
    if path.stat().st_size <= _MAX_GRID_BYTES and _holds_a_grid_of_readings(path):
        return "is a plate with answers in a grid, which is never replaced: choose another name"
    return None


def _holds_a_grid_of_readings(path: Path) -> bool:
    """Whether it is a plate reader's export. A map of a plate is a grid too, but of labels."""
    return any(
        _NUMBER.fullmatch(text)
        for grid in find_grids(path)
        for column in range(len(grid.cells.header))
        for text in grid.cells.texts(column)
    )


def _unpacked(file: Any, name: str, nesting: int) -> Iterator[tuple[Any, str]]:
    """The file, or each file that it packs, with its name. Damaged members are passed over."""
    with contextlib.suppress(*ARCHIVE_ERRORS):
        mark = file.read(len(_ZIP))
        file.seek(0)
        if nesting and mark.startswith(_GZIP):
            yield from _unpacked(gzip.GzipFile(fileobj=file, mode="rb"), name, nesting - 1)
        elif mark != _ZIP or "xl/workbook.xml" in (archive := zipfile.ZipFile(file)).namelist():
            file.seek(0)
            yield file, name
        elif nesting:
            for member in archive.namelist():
                with contextlib.suppress(*ARCHIVE_ERRORS):
                    yield from _unpacked(archive.open(member), member, nesting - 1)


def _judge(file: Any, name: str, is_told: IsTold | None) -> str | None:
    head, problem = _read(file, _HEAD_BYTES)
    is_binary_table = head.startswith((_ZIP, _PARQUET))  # whose column names only its reader sees
    if _PLATE_MAP.fullmatch(head):  # Its labels may look like titles, but it is only a grid.
        return None
    if not (is_binary_table or _JSON.match(head) or _mentions_answers(head)):
        return None  # An unrelated file is not read whole.
    from jaxbandit.tables import _typed
    from jaxbandit.tables.cells import DecodingDoubt

    rest, problem = (b"", problem) if problem else _read(file, _typed.MAX_BYTES)
    data, has_plate_columns = head + rest, False
    try:
        if problem:
            raise ValueError(problem)
        for cells in _tables_in(data, name):
            names = list(map(_letters, cells.names))
            if len(names) < 2 or not _has_answer_column(names):
                continue
            has_plate_columns = True
            if cell := _first_untold(cells, names, is_told):
                return (
                    "is a plate with answers, which is never replaced: choose another name "
                    f"(the first answer is in {cell})"
                )
            if doubts := [x for x in cells.warnings if not isinstance(x, DecodingDoubt)]:
                raise ValueError(doubts[0])
        if has_plate_columns or is_binary_table:
            return None
        problem = "its columns cannot be told apart"
    except (ValueError, zipfile.BadZipFile) as error:
        problem = str(error)
    if not (has_plate_columns or is_binary_table or _has_plate_header(data)):
        return None
    return (
        "may be a plate with answers, and cannot be checked: choose another name, or delete the "
        f"file. If it were told, the trouble would be that {problem}"
    )


def _tables_in(data: bytes, name: str) -> Iterator[Cells]:
    """A file's table, or each sheet of a workbook. A formula counts as a filled cell."""
    from jaxbandit.tables import _typed, opening
    from jaxbandit.tables.cells import Cells

    is_workbook = data.startswith(_ZIP)
    parts = zipfile.ZipFile(io.BytesIO(data)).infolist() if is_workbook else []
    _typed.check_size(size=max(len(data), sum(part.file_size for part in parts)))
    for sheet in _typed.sheet_names(data) if is_workbook else [None]:
        cells = Cells(name=name, sheet=sheet, shows_formulas=True)
        opening.read_content(cells, data, _PLATE_NAMES)
        yield cells


def _read(file: io.BufferedIOBase, size: int) -> tuple[bytes, str | None]:
    """About `size` more bytes, or those before any damage; and then what the damage is."""
    data = bytearray()
    try:
        while len(data) <= size and (part := file.read1(2**16)):
            data += part
    except ARCHIVE_ERRORS:
        return bytes(data), "it is damaged or cut short"
    return bytes(data), None


def _rough_text(data: bytes) -> str:
    """Text whose ASCII letters are right in UTF-8, UTF-16, UTF-32 and any code page."""
    return data.replace(b"\0", b"").decode(errors="ignore")


def _mentions_answers(head: bytes) -> bool:
    text = key(_rough_text(head))
    return not head.startswith(b"\x93NUMPY") and any(
        x in text for x in ("ticket", "well", *_ANSWER_NAMES)
    )


def _has_plate_header(data: bytes) -> bool:
    """Whether a line names a plate's columns, judged without knowing the encoding or delimiter."""
    if _JSON.match(data):  # Its names may come anywhere.
        return _has_answer_column(map(_letters, set(_JSON_KEY.findall(_rough_text(data)))))
    for line in _rough_text(data[:_HEAD_BYTES]).splitlines()[:_HEAD_LINES]:
        cells = {*map(_letters, re.split(r"[,;\t|]", line))}
        if len(cells) > 1 and cells & _PLATE_NAMES and _has_answer_column(cells):
            return True
        if len(_PLATE_NAMES.intersection(map(_letters, line.split()))) > 1:  # Prose may hold one.
            return True
    return False


def _letters(name: str) -> str:
    """A column's name without its unit or punctuation: "Reward* (AU)" is "reward"."""
    return re.sub(r"\W", "", bare(name))


def _has_answer_column(names: Iterable[str]) -> bool:
    """Beside a ticket or a well, a column of any name may hold the answers."""
    return any(name in ("ticket", *_WELL_NAMES) or _is_answer(name) for name in names)


def _is_answer(name: str) -> bool:
    return "reward" in name or name in _ANSWER_NAMES


def _first_untold(cells: Cells, names: list[str], is_told: IsTold | None) -> str | None:
    """Where the first reward is, or a number or formula beside a ticket or well, if untold."""
    for i, texts in enumerate(zip(*map(cells.texts, range(len(names))), strict=True)):
        row = dict(zip(names, texts, strict=True))
        ticket, is_exported = row.get("ticket", ""), row.get("status") in ("answered", "voided")
        is_request = ticket or any(well_position(row.get(name, "")) for name in _WELL_NAMES)
        for column, (name, text) in enumerate(zip(names, texts, strict=True)):
            is_number = bool(_NUMBER.fullmatch(text))
            is_reward = text and _is_answer(name) and not is_exported
            is_reading = (
                is_request and name not in _OWN_NAMES and (is_number or text.startswith("="))
            )
            if not (is_reward or is_reading):
                continue
            if not (is_told and is_number and ticket.isdecimal()):
                return cells.where(i, column)
            if not is_told(int(ticket), row.get("label"), float(text.replace(",", "."))):
                return cells.where(i, column)
    return None
