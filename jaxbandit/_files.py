"""Writing a file whole or not at all, and never over work that cannot be made again."""

import codecs
import contextlib
import csv
import glob
import io
import itertools
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_CHECKPOINT = "a checkpoint"
_HEAD_BYTES = 2**16  # enough to hold whatever marks a file's kind


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], *, checkpoint: bool = False) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` once it is whole and on disk.

    It refuses what `check_replaceable` does.
    """
    check_replaceable(path, checkpoint=checkpoint)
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


def check_replaceable(path: str | os.PathLike[str], *, checkpoint: bool = False) -> None:
    """Raise an OSError if `path` is an experiment, a checkpoint, a plate with answers, or no file.

    They are known by their content, whatever their name. Only the writer of a checkpoint, having
    read it, may replace it: it passes `checkpoint=True`.
    """
    target = Path(path).expanduser()
    if not target.exists():
        return
    if not target.is_file():
        raise OSError(f"{path} cannot be written: it is a folder, a pipe or a device")
    with target.open("rb") as file:
        kind = _protected_kind(file)
    if kind and not (checkpoint and kind == _CHECKPOINT):
        raise FileExistsError(f"{path} is {kind}, which is never replaced: choose another name")


def clear_leftovers(target: Path) -> None:
    """Remove the half-written files of processes that were killed while `replacing` this one."""
    for leftover in target.parent.glob(f".{glob.escape(target.name)}.????????.partial"):
        with contextlib.suppress(OSError):
            leftover.unlink()


def _protected_kind(file: BinaryIO) -> str | None:
    head = file.read(_HEAD_BYTES)
    file.seek(0)
    if head.startswith(b"SQLite format 3\0"):
        return "an experiment" if head[68:72] == b"JXBD" else None  # SQLite's application id
    if head.startswith(b"PK\x03\x04"):
        # A damaged archive is judged by its first bytes, where a checkpoint has its header.
        damage = EOFError, KeyError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error
        with contextlib.suppress(*damage), zipfile.ZipFile(file).open("header.npy") as member:
            head = member.read(_HEAD_BYTES)
        return _CHECKPOINT if b'"format": "jaxbandit checkpoint"' in head else None
    wide = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    with io.TextIOWrapper(file, "utf-16" if wide else "utf-8-sig", errors="replace") as lines:
        return "a plate with answers" if _holds_answers(lines) else None


def _holds_answers(lines: Iterator[str]) -> bool:
    """Whether a table has a reward that, unlike those in an export, is not marked as answered."""
    for line in itertools.islice(lines, 20):  # a title may have been typed above the header
        for delimiter in ",;\t|":
            names = [name.strip('" \n').lower() for name in line[:_HEAD_BYTES].split(delimiter)]
            if "reward" in names and {"ticket", "label"} & {*names}:
                rows = csv.DictReader(lines, names, restval="", delimiter=delimiter)
                try:
                    return any(
                        row["reward"].strip() and row.get("status") != "answered" for row in rows
                    )
                except csv.Error:  # what cannot be read may hold answers
                    return True
    return False
