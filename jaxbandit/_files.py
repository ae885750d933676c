"""Writing a file whole or not at all, and never over work that cannot be made again."""

import codecs
import contextlib
import csv
import glob
import gzip
import io
import os
import re
import shutil
import uuid
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, BinaryIO

REWARD_NAMES = ("reward", "value", "result", "measurement")
"""What a plate may call its column of answers."""
SUCCESS_NAMES = ("successes", "clicks", "conversions")
COUNT_NAMES = ("count", "counts", "trials", "attempts", "views", "impressions", "visitors")
"""What it may call the two columns that stand for many rewards of 0 and 1."""

IsTold = Callable[[int, str | None, float], bool]
"""Whether an experiment has this ticket, for this label if there is one, with this reward."""

_ANSWER_NAMES = (*REWARD_NAMES, *SUCCESS_NAMES)
_OWN_NAMES = ("ticket", "label", "reward", "count", "plate", "item", "earlier", "message")
_CHECKPOINT = "a checkpoint"
_HEAD_BYTES = 2**16  # enough to hold whatever marks a file's kind
_TOP_ROWS = 100  # a title may have been typed above the header
_DAMAGE = EOFError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error
_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+(e[-+]?\d+)?", re.IGNORECASE)


@contextlib.contextmanager
def replacing(
    path: str | os.PathLike[str], *, checkpoint: bool = False, is_told: IsTold | None = None
) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` once it is whole and on disk.

    It refuses what `check_replaceable` does.
    """
    check_replaceable(path, checkpoint=checkpoint, is_told=is_told)
    target = Path(path).expanduser().resolve()
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with scratch.open("xb") as file:
            if target.exists():
                shutil.copymode(target, scratch)
            yield file
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def check_replaceable(
    path: str | os.PathLike[str], *, checkpoint: bool = False, is_told: IsTold | None = None
) -> None:
    """Raise an OSError if `path` is an experiment, a checkpoint, a plate with answers, or no file.

    They are known by their content, whatever their name. Only the writer of a checkpoint, having
    read it, may replace it: it passes `checkpoint=True`. Only an experiment knows which answers
    it has, and so may go: it passes `is_told`.
    """
    target = Path(path).expanduser()
    if not target.exists():
        return
    if not target.is_file():
        raise OSError(f"{path} cannot be written: it is a folder, a pipe or a device")
    with target.open("rb") as file:
        kind = _protected_kind(file, is_told)
    if kind and not (checkpoint and kind == _CHECKPOINT):
        raise FileExistsError(f"{path} is {kind}, which is never replaced: choose another name")


def clear_leftovers(target: Path) -> None:
    """Remove the half-written files of processes that were killed while `replacing` this one."""
    for leftover in target.parent.glob(f".{glob.escape(target.name)}.????????.partial"):
        with contextlib.suppress(OSError):
            leftover.unlink()


def _protected_kind(file: IO[bytes], is_told: IsTold | None) -> str | None:
    head = file.read(_HEAD_BYTES)
    if head.startswith(b"SQLite format 3\0"):
        return "an experiment" if head[68:72] == b"JXBD" else None  # SQLite's application id
    if head.startswith(b"PK\x03\x04"):
        # A damaged archive is judged by its first bytes, where a checkpoint has its header.
        with contextlib.suppress(KeyError, *_DAMAGE), zipfile.ZipFile(file).open("header.npy") as f:
            head = f.read(_HEAD_BYTES)
        if b'"format": "jaxbandit checkpoint"' in head:
            return _CHECKPOINT
    try:
        is_plate = _holds_answers(file, is_told)
    except csv.Error:  # It has a plate's header, and what cannot be read may hold answers.
        is_plate = True
    except _DAMAGE:
        is_plate = False
    return "a plate with answers" if is_plate else None


def _holds_answers(file: Any, is_told: IsTold | None) -> bool:
    """In any form that `tell` reads, but for an array."""
    file.seek(0)
    head = file.read(_HEAD_BYTES)
    file.seek(0)
    if head.startswith(b"\x1f\x8b"):
        return _holds_answers(gzip.GzipFile(fileobj=file), is_told)
    if head.startswith(b"PK\x03\x04"):
        names = (archive := zipfile.ZipFile(file)).namelist()
        if "xl/workbook.xml" in names:
            return any(_has_untold(rows, is_told) for rows in _sheets(file))
        tables = [name for name in names if not name.endswith(".npy")]
        return any(_holds_answers(archive.open(name), is_told) for name in tables)
    if re.match(rb'PAR1|(\xef\xbb\xbf)?[\s[]*\{\s*"', head):  # Parquet, JSON: names decide.
        return bool(re.search("|".join(["ticket", *_ANSWER_NAMES]).encode(), file.read().lower()))
    wide = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    with io.TextIOWrapper(file, "utf-16" if wide else "utf-8-sig", errors="replace") as lines:
        top = lines.read(_HEAD_BYTES).split("\n")[:_TOP_ROWS]
        for delimiter in ",;\t| ":
            found = max(_plate_names(line.split(delimiter)) for line in top)
            lines.seek(0)
            is_table = found > (delimiter == " ")  # Prose may hold one such word.
            if is_table and _has_untold(csv.reader(lines, delimiter=delimiter), is_told):
                return True
    return False


def _sheets(file: IO[bytes]) -> list[Iterable[Sequence[Any]]]:
    """With their formulas, which are work too. A damaged workbook has none."""
    import openpyxl

    damage = KeyError, SyntaxError, TypeError, ValueError
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(*damage):
        return [page.values for page in openpyxl.load_workbook(file).worksheets]
    return []


def _name(title: str) -> str:
    return re.sub(r"\(.*\)|\[.*\]|\W", "", title.lower())


def _plate_names(row: Sequence[str]) -> int:
    """How many of a plate's column names the row holds."""
    return len({"ticket", "label", *_ANSWER_NAMES} & {*map(_name, row)}) if row[1:] else 0


def _has_untold(rows: Iterable[Sequence[Any]], is_told: IsTold | None) -> bool:
    """Whether a row holds a reward, or any number beside a ticket, not known to be told."""
    names: list[str] = []
    for number, row in enumerate(rows):
        texts = ["" if cell is None else str(cell).strip() for cell in row]
        if number < _TOP_ROWS and _plate_names(texts) > _plate_names(names):  # More than a title.
            names = list(map(_name, texts))
            continue
        cells = dict(zip(names, texts, strict=False))
        ticket, is_exported = cells.get("ticket", ""), cells.get("status") == "answered"
        for name, text in zip(names, texts, strict=False):
            is_number = bool(_NUMBER.fullmatch(text))
            is_reward = ("reward" in name or name in _ANSWER_NAMES) and not is_exported
            is_other = ticket and is_number and name not in (*_OWN_NAMES, "successes")
            if (is_reward and text) or is_other:
                if not (is_told and is_number and ticket.isdecimal() and len(row) <= len(names)):
                    return True
                if not is_told(int(ticket), cells.get("label"), float(text.replace(",", "."))):
                    return True
    return False
