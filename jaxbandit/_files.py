"""Writing a file whole or not at all, and knowing the package's own files by their content."""

from __future__ import annotations

import contextlib
import glob
import os
import shutil
import sys
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

ARCHIVE_ERRORS = EOFError, KeyError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error
SQLITE_START = b"SQLite format 3\0"
APPLICATION_ID = b"JXBD"
"""Marks an SQLite file as an experiment."""

EXPERIMENT, CHECKPOINT, RESULT = "an experiment", "a checkpoint", "a result file"

_APPLICATION_ID_AT = slice(68, 72)  # in SQLite's header
_FORMAT_MARKS = {b'"format": "jaxbandit checkpoint"': CHECKPOINT, b'"jaxbandit.results"': RESULT}
_HEAD_BYTES = 2**12  # enough to hold whatever marks a file's kind


@contextlib.contextmanager
def written_whole(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path`, whatever that is, once it is whole and on disk."""
    target = Path(path).expanduser().resolve()
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with scratch.open("xb") as file:
            if target.exists():
                shutil.copymode(target, scratch)
            yield file
            file.flush()
            _sync(file.fileno())
        scratch.replace(target)
        _sync_folder(target.parent)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def clear_leftovers(target: Path) -> None:
    """Remove the half-written files of processes that were killed while writing this one."""
    for leftover in target.parent.glob(f".{glob.escape(target.name)}.????????.partial"):
        with contextlib.suppress(OSError):
            leftover.unlink()


def own_kind(path: Path) -> str | None:
    """`EXPERIMENT`, `CHECKPOINT` or `RESULT`, by the file's content; or None for any other file."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if head.startswith(SQLITE_START):
        return EXPERIMENT if head[_APPLICATION_ID_AT] == APPLICATION_ID else None
    if not head.startswith(b"PK\x03\x04"):
        return None
    # A damaged archive is judged by its first bytes, where a checkpoint has its header.
    with contextlib.suppress(*ARCHIVE_ERRORS), zipfile.ZipFile(path) as archive:
        head = archive.open("header.npy").read(_HEAD_BYTES)
    return next((kind for mark, kind in _FORMAT_MARKS.items() if mark in head), None)


def _sync(descriptor: int) -> None:
    """Wait until a file is on the disk. On macOS, `fsync` leaves it in the drive's cache."""
    os.fsync(descriptor)
    if sys.platform == "darwin":
        import fcntl

        with contextlib.suppress(OSError):  # Network shares and some drives cannot do it.
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


def _sync_folder(folder: Path) -> None:
    """Make a rename survive a power cut, where a folder can be synced: on Windows it cannot."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _sync(descriptor)
        finally:
            os.close(descriptor)
