"""A job's progress on disk: one NumPy archive, replaced whole. docs/scaling.md has the format."""

from __future__ import annotations

import json
import os
import time
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbandit import _files
from jaxbandit._version import __version__
from jaxbandit.engine._batch import Pending
from jaxbandit.engine._fingerprint import fingerprint
from jaxbandit.engine._job import Job
from jaxbandit.engine._rows import Rows, merged

FORMAT = "jaxbandit checkpoint"
VERSION = 1
INTERVAL = 5.0
"""The least seconds between writes."""

_WORK_PER_WRITE = 20  # a slow disk is written to less often, to cost about a twentieth of the run


class Progress(NamedTuple):
    finished: list[Rows]
    paused: list[Pending]
    same_code: bool = True  # or else a user's code could not be compared with what was stored


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], job: Job) -> None:
        if not isinstance(path, str | os.PathLike) or not Path(path).name:
            raise ValueError(f"checkpoint must be the path of a file, got {path!r}")
        self.path = Path(path).expanduser()
        if jax.process_count() > 1:
            part = f"{jax.process_index() + 1}-of-{jax.process_count()}"
            self.path = self.path.with_name(f"{self.path.name}.{part}")
        self._target = self.path.resolve()  # a link stays a link
        self._job = fingerprint(job)
        self._next_write = time.monotonic() + INTERVAL
        self._failing = False

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next_write

    def read(self) -> Progress:
        """What the file holds, or nothing if there is no file yet. Never changes the file."""
        if not self.path.exists():
            return Progress([], [])
        if not self.path.is_file():
            raise OSError(f"checkpoint {self.path} is not a file")
        with self.path.open("rb") as file:
            try:
                header, progress = _parse(file)
            except MemoryError:
                raise
            except Exception as error:  # a damaged archive fails in too many ways to list
                raise ValueError(
                    f"checkpoint {self.path} is damaged, or is not a jaxbandit checkpoint"
                ) from error
        if header["version"] != VERSION:
            raise ValueError(
                f"checkpoint {self.path} has format version {header['version']}: "
                "upgrade jaxbandit to continue it"
            )
        for part, value in self._job.items():
            if (stored := header["job"].get(part)) == value:
                continue
            if part == "code" and header.get("jaxbandit") != __version__:  # it is traced with ours
                return progress._replace(same_code=False)
            raise self.refusal(
                f"{part} ({stored}, not {value})" if isinstance(value, int) else part
            )
        return progress

    def refusal(self, part: str) -> ValueError:
        return ValueError(f"checkpoint {self.path} belongs to another run: it differs in {part}")

    def create(self) -> None:
        """Find out before any work that the file can be written, and clear a kill's leftovers."""
        _files.clear_leftovers(self._target)
        if not self.path.exists():
            try:
                self._target.parent.mkdir(parents=True, exist_ok=True)
                self._replace(Progress([], []))
            except OSError as error:
                raise OSError(self._cannot_write(error)) from error

    def write(self, progress: Progress) -> None:
        """A failure keeps the last file, and is no reason to throw away the work in memory."""
        started = time.monotonic()
        try:
            self._replace(progress)
            self._failing = False
        except OSError as error:
            if not self._failing:
                message = f"{self._cannot_write(error)}; it keeps its earlier progress"
                warnings.warn(message, RuntimeWarning, stacklevel=1)
            self._failing = True
        now = time.monotonic()
        self._next_write = now + max(INTERVAL, _WORK_PER_WRITE * (now - started))

    def _cannot_write(self, error: OSError) -> str:
        return f"checkpoint {self.path} cannot be written: {error.strerror or error}"

    def _replace(self, progress: Progress) -> None:
        with _files.replacing(self._target, checkpoint=True) as file:
            np.savez(file, **_members(self._job, progress))


def _members(job: dict[str, Any], progress: Progress) -> dict[str, Any]:
    finished = merged(progress.finished)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "jaxbandit": __version__,
        "job": job,
        "finished": [list(rows) for rows in finished],
        "running": [
            {"pulls": paused.pulls, "layout": paused.layout, "leaves": len(paused.state)}
            for paused in progress.paused
        ],
    }
    members: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    for i, rows in enumerate(finished):
        members |= {f"finished/{i}/{name}": values for name, values in rows.items()}
    for i, paused in enumerate(progress.paused):
        members |= {f"running/{i}/cell": paused.cell, f"running/{i}/trial": paused.trial}
        members |= {f"running/{i}/{leaf}": values for leaf, values in enumerate(paused.state)}
    return members


def _parse(file: Any) -> tuple[dict[str, Any], Progress]:
    if zipfile.ZipFile(file).testzip() is not None:
        raise ValueError("a checksum is wrong")
    file.seek(0)
    members, progress = np.load(file, allow_pickle=False), Progress([], [])
    header = json.loads(members["header"].tobytes())
    if header["format"] != FORMAT:
        raise ValueError("it has another format")
    if header["version"] != VERSION:
        return header, progress
    header["job"] = dict(header["job"])
    for i, names in enumerate(header["finished"]):
        progress.finished.append({name: members[f"finished/{i}/{name}"] for name in names})
    for i, paused in enumerate(header["running"]):
        names = "cell", "trial", *range(paused["leaves"])
        cell, trial, *state = (members[f"running/{i}/{name}"] for name in names)
        progress.paused.append(Pending(cell, trial, paused["pulls"], paused["layout"], (*state,)))
    return header, progress
