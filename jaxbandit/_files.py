"""Writing a file whole or not at all, and never over work that cannot be made again."""

from __future__ import annotations

import contextlib
import glob
import os
import re
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from jaxbandit.tables.names import ANSWERS, SUCCESSES, key

if TYPE_CHECKING:
    from jaxbandit.tables.cells import Cells

IsTold = Callable[[int, str | None, float], bool]
"""Whether an experiment has this ticket, for this label if there is one, with this reward."""

APPLICATION_ID = b"JXBD"
"""Marks an SQLite file as an experiment."""

_APPLICATION_ID_AT = slice(68, 72)  # in SQLite's header
_ANSWER_NAMES = {*map(key, ANSWERS.all + SUCCESSES.all)}
_PLATE_NAMES = {"ticket", "label", *_ANSWER_NAMES}
_OWN_NAMES = (
    "ticket",
    "label",
    "reward",
    "count",
    "plate",
    "item",
    "earlier",
    "message",
    "successes",
)
_CHECKPOINT = "a checkpoint"
_HEAD_BYTES = 2**16  # enough to hold whatever marks a file's kind
_DAMAGE = EOFError, KeyError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error
_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+(e[-+]?\d+)?", re.IGNORECASE)
_PICTURES = b"\x89PNG", b"%PDF", b"<?xml"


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
    kind = _protected_kind(target, is_told)
    if kind and not (checkpoint and kind == _CHECKPOINT):
        raise FileExistsError(f"{path} is {kind}, which is never replaced: choose another name")


def clear_leftovers(target: Path) -> None:
    """Remove the half-written files of processes that were killed while `replacing` this one."""
    for leftover in target.parent.glob(f".{glob.escape(target.name)}.????????.partial"):
        with contextlib.suppress(OSError):
            leftover.unlink()


def _protected_kind(path: Path, is_told: IsTold | None) -> str | None:
    """What the file is, in words, if it must be kept."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if head.startswith(b"SQLite format 3\0"):
        return "an experiment" if head[_APPLICATION_ID_AT] == APPLICATION_ID else None
    is_own_archive = False
    if head.startswith(b"PK\x03\x04"):
        # A damaged archive is judged by its first bytes, where a checkpoint has its header.
        with contextlib.suppress(*_DAMAGE), zipfile.ZipFile(path) as archive:
            head, is_own_archive = archive.open("header.npy").read(_HEAD_BYTES), True
        if b'"format": "jaxbandit checkpoint"' in head:
            return _CHECKPOINT
    if not head or is_own_archive or head.startswith(_PICTURES):  # with no need to load pandas
        return None
    return "a plate with answers" if _holds_answers(path, is_told) else None


def _holds_answers(path: Path, is_told: IsTold | None) -> bool:
    """Whether any table in the file, opened as `tell` would open it, has an untold answer."""
    from jaxbandit.tables.opening import every_table

    with contextlib.suppress(ValueError):  # A damaged archive holds nothing that can be told.
        for table in every_table(path, _PLATE_NAMES):
            if isinstance(table, bytes):  # What cannot be read may hold answers, if it has tickets.
                if b"ticket" in table[:_HEAD_BYTES].replace(b"\0", b"").lower():
                    return True
            elif table.format != "npy" and _has_untold(table, is_told):
                return True
    return False


def _has_untold(cells: Cells, is_told: IsTold | None) -> bool:
    """Whether a row holds a reward, or any number beside a ticket, that is not known to be told."""
    names = cells.names
    if len(names) < 2 or not _PLATE_NAMES.intersection(names):
        return False
    for texts in zip(*map(cells.texts, range(len(names))), strict=True):
        row = dict(zip(names, texts, strict=True))
        ticket, is_exported = row.get("ticket", ""), row.get("status") == "answered"
        for name, text in zip(names, texts, strict=True):
            is_number = bool(_NUMBER.fullmatch(text))
            is_reward = ("reward" in name or name in _ANSWER_NAMES) and not is_exported
            if (is_reward and text) or (ticket and is_number and name not in _OWN_NAMES):
                if not (is_told and is_number and ticket.isdecimal()):
                    return True
                if not is_told(int(ticket), row.get("label"), float(text.replace(",", "."))):
                    return True
    return False
