"""A job's progress on disk.

The file is one NumPy archive, replaced whole. docs/reference/formats.md has the format.
"""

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

from jaxbandit import _files, _overwrite
from jaxbandit._core.steps import steps_of
from jaxbandit._version import __version__
from jaxbandit.engine import _fingerprint
from jaxbandit.engine._batch import PendingTrials
from jaxbandit.engine._fingerprint import CellPrint
from jaxbandit.engine._identity import digest
from jaxbandit.engine._job import Indices, Job, with_former_settings
from jaxbandit.engine._rows import Rows, merged, taken
from jaxbandit.exceptions import SetupWarning, warn
from jaxbandit.protocol import goal_of, traits_of

FORMAT = "jaxbandit checkpoint"
VERSION = 2
INTERVAL = 5.0
"""The least seconds between writes."""

_WORK_PER_WRITE = 20  # a slow disk is written to less often, to cost about a twentieth of the run


class Progress(NamedTuple):
    finished: list[Rows]
    paused: list[PendingTrials]


def as_begun(job: Job, path: str | os.PathLike[str]) -> Job:
    """The job, with its algorithms as they were in the release that began the checkpoint."""
    path = _own_file(path)
    try:
        with path.open("rb") as file:
            header = json.loads(np.load(file, allow_pickle=False)["header"].tobytes())
        is_former = header["version"] == 1 or header["former_settings"]
    except Exception:  # There is no file yet, or `Checkpoint.read` will say what is wrong with it.
        return job
    begun = with_former_settings(job) if is_former else job
    if begun.has_former_settings:
        kept = {
            x for cell in begun.cells for x in traits_of(cell.algorithm).former_settings.items()
        }
        named = ", ".join(f"{name}={value!r}" for name, value in sorted(kept))
        warn(
            f"checkpoint {path} was begun by an earlier release, so it goes on with {named}. Give "
            "that setting to say so, or start a new checkpoint for today's default",
            SetupWarning,
        )
    return begun


def _own_file(path: str | os.PathLike[str]) -> Path:
    """Each process of a run has a file of its own."""
    if not isinstance(path, str | os.PathLike) or not Path(path).name:
        raise ValueError(f"checkpoint must be the path of a file, got {path!r}")
    path = Path(path).expanduser()
    if jax.process_count() == 1:
        return path
    return path.with_name(f"{path.name}.{jax.process_index() + 1}-of-{jax.process_count()}")


class Checkpoint:
    """The file of one process.

    Attributes:
        unchecked: After `read`, the cells with a user's code that another release stored. Their
            digests cannot show that the code is the same.
        is_outdated: After `read`, whether the file has an earlier format.
    """

    def __init__(self, path: str | os.PathLike[str], job: Job) -> None:
        self.path = _own_file(path)
        self.unchecked: list[int] = []
        self.is_outdated = False
        self._target = self.path.resolve()  # a link stays a link
        self._job, self._run = job, _fingerprint.of_run(job)
        self._cells = _fingerprint.of_cells(job)  # `read` appends those that only the file has
        self._set_aside = Progress([], [])  # their trials, which are written back untouched
        self._next_write = time.monotonic() + INTERVAL
        self._failing = False

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next_write

    def read(self) -> Progress:
        """What the file holds of the job's cells, if there is a file. Never changes the file."""
        if not self.path.exists():
            return Progress([], [])
        header, progress = self._parsed()
        self.is_outdated = header["version"] < VERSION
        for part, value in self._run.items():
            if (stored := header["job"].get(part)) != value:
                raise self.refusal(
                    f"{part} ({stored}, not {value})" if isinstance(value, int) else part
                )
        if header["version"] == 1:
            header["cells"] = self._cells_of_version_1(header["job"])
            progress = progress._replace(finished=_with_new_fields(self._job, progress.finished))
        own, self._set_aside = _split(progress, self._numbers(header["cells"]), self._job)
        return own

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
        others = self._set_aside
        whole = Progress(progress.finished + others.finished, progress.paused + others.paused)
        with _overwrite.replacing(self._target, checkpoint=True) as file:
            np.savez(file, **_members(self._run, self._cells, whole, self._job.has_former_settings))

    def _parsed(self) -> tuple[dict[str, Any], Progress]:
        if not self.path.is_file():
            raise OSError(f"checkpoint {self.path} is not a file")
        if (kind := _files.own_kind(self.path)) in (_files.RESULT, _files.EXPERIMENT):
            opener = "jb.load" if kind == _files.RESULT else "jb.Experiment"
            raise ValueError(
                f"checkpoint {self.path} is {kind}, which {opener} opens, and is not a jaxbandit "
                "checkpoint: give the checkpoint a name of its own"
            )
        with self.path.open("rb") as file:
            try:
                header, progress = _parse(file)
            except MemoryError:
                raise
            except Exception as error:  # a damaged archive fails in too many ways to list
                raise ValueError(
                    f"checkpoint {self.path} is damaged, or is not a jaxbandit checkpoint: "
                    "choose another name, or delete the file to start again"
                ) from error
        if header["version"] not in range(1, VERSION + 1):
            raise ValueError(
                f"checkpoint {self.path} has format version {header['version']}: "
                "upgrade jaxbandit to continue it"
            )
        return header, progress

    def _cells_of_version_1(self, stored: dict[str, Any]) -> list[CellPrint]:
        """That version has no digests of single cells, so it must hold just the job's."""
        for part, value in _fingerprint.of_all_cells(self._job, self._cells).items():
            if stored.get(part) != value:
                raise self.refusal(
                    f"{part}. An earlier release wrote it, so to add cells to its sweep, first "
                    "repeat the call that made it"
                )
        had_code = stored.get("code") != digest([])
        if had_code != any(cell.code for cell in self._cells):
            raise self.refusal("code")
        return [cell._replace(code=cell.code and "unknown", release="") for cell in self._cells]

    def _numbers(self, stored: list[CellPrint]) -> Indices:
        """[stored] each stored cell's number in the job. The others are numbered after those."""
        matches = _fingerprint.matched(stored, self._cells)
        if not matches:
            raise self.refusal(_fingerprint.first_difference(stored, self._cells))
        self.unchecked = [
            number for i, number in matches.items() if stored[i].code != self._cells[number].code
        ]
        for i, cell in enumerate(stored):
            if i not in matches:
                matches[i] = len(self._cells)
                self._cells.append(cell)
        return np.array([matches[i] for i in range(len(stored))], np.int32)


def _split(progress: Progress, numbers: Indices, job: Job) -> tuple[Progress, Progress]:
    """Stored trials, with their cells renumbered: those of the job's cells, and the others."""
    own, others = Progress([], []), Progress([], [])
    for rows in progress.finished:
        cell = numbers[rows["cell"]]
        for part, which in ((own, cell < len(job.cells)), (others, cell >= len(job.cells))):
            if which.any():
                part.finished.append(taken(rows | {"cell": cell}, np.flatnonzero(which)))
    for paused in progress.paused:
        cell = numbers[paused.cell]
        for part, which in ((own, cell < len(job.cells)), (others, cell >= len(job.cells))):
            if which.any():
                part.paused.append(paused._replace(cell=cell).where(which))
    return own, others


def _members(
    run: dict[str, Any], cells: list[CellPrint], progress: Progress, is_former: bool
) -> dict[str, Any]:
    finished = merged(progress.finished)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "jaxbandit": __version__,
        "job": run,
        "former_settings": is_former,
        "cells": [cell._asdict() for cell in cells],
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
    if header["version"] not in range(1, VERSION + 1):
        return header, progress
    header["job"] = dict(header["job"])
    if header["version"] > 1:
        header["cells"] = [CellPrint(**cell) for cell in header["cells"]]
    for i, names in enumerate(header["finished"]):
        progress.finished.append({name: members[f"finished/{i}/{name}"] for name in names})
    for i, paused in enumerate(header["running"]):
        names = "cell", "trial", *range(paused["leaves"])
        cell, trial, *state = (members[f"running/{i}/{name}"] for name in names)
        progress.paused.append(
            PendingTrials(cell, trial, paused["pulls"], paused["layout"], (*state,))
        )
    return header, progress


def _with_new_fields(job: Job, finished: list[Rows]) -> list[Rows]:
    """Finished rows with the fields that release 1.1 did not store.

    A regret curve that is not known is NaN. Without it, they could not be joined with new rows.
    """

    def completed(rows: Rows) -> Rows:
        size, cell = len(rows["cell"]), job.cells[rows["cell"][0]]
        added: Rows = {}
        if "counts" in rows and (cell.prior or cell.arms.means is not None):
            added["regret"] = np.full((size, len(job.times)), np.nan, np.float32)
        if goal_of(cell.algorithm).tests_arms and not steps_of(cell.algorithm):
            added["retracted"] = np.zeros(size, bool)
        return added | rows

    return [*map(completed, finished)]
