"""A job's progress on disk, how a job is recognised, and how it is taken up again.

The file is one NumPy archive, replaced whole. docs/reference/formats.md has the format.
"""

from __future__ import annotations

import functools
import json
import os
import time
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxbandit import _files
from jaxbandit._core.kernel import Style
from jaxbandit._core.steps import index_of, steps_of
from jaxbandit._version import __version__
from jaxbandit.arms import Arms
from jaxbandit.engine._batch import Batch, PendingTrials
from jaxbandit.engine._identity import digest, traced_digest
from jaxbandit.engine._job import Group, Job
from jaxbandit.engine._placement import Placement
from jaxbandit.engine._rows import Rows, merged
from jaxbandit.engine.priors import PriorDraws
from jaxbandit.engine.user_code import TracedFunction

FORMAT = "jaxbandit checkpoint"
VERSION = 1
INTERVAL = 5.0
"""The least seconds between writes."""

_WORK_PER_WRITE = 20  # a slow disk is written to less often, to cost about a twentieth of the run


class Progress(NamedTuple):
    finished: list[Rows]
    paused: list[PendingTrials]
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
        self._fingerprint, self._job = fingerprint(job), job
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
        if header["version"] != VERSION:
            raise ValueError(
                f"checkpoint {self.path} has format version {header['version']}: "
                "upgrade jaxbandit to continue it"
            )
        for part, value in self._fingerprint.items():
            if (stored := header["job"].get(part)) == value:
                continue
            if part == "code" and header.get("jaxbandit") != __version__:  # it is traced with ours
                progress = progress._replace(same_code=False)
                continue
            raise self.refusal(
                f"{part} ({stored}, not {value})" if isinstance(value, int) else part
            )
        return progress._replace(finished=_with_new_fields(self._job, progress.finished))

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
            np.savez(file, **_members(self._fingerprint, progress))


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
        progress.paused.append(
            PendingTrials(cell, trial, paused["pulls"], paused["layout"], (*state,))
        )
    return header, progress


def fingerprint(job: Job) -> dict[str, Any]:
    """All that decides a job's trials, so that a checkpoint never continues another job.

    The keys are what a refusal calls each part.
    Labels, names and the number of trials are left out.
    """
    arms_digest = functools.cache(_arms_digest)
    settings = (json.dumps(c.algorithm.settings, sort_keys=True, default=str) for c in job.cells)
    indices = [index_of(cell.algorithm) for cell in job.cells]
    index_digests = [index.digest for index in indices if isinstance(index, TracedFunction)]
    counted = ["kept"] * job.keep_counts  # also with the times, for releases that keep no counts
    plated = [job.plate] * bool(job.plate)  # likewise
    return {
        "algorithm": digest(cell.algorithm.name for cell in job.cells),
        "settings": digest(settings),
        "arms": digest(arms_digest(cell.arms, cell.prior) for cell in job.cells),
        "pulls": job.pulls,
        "keep_counts": counted or None,
        "plate": job.plate,
        "at": digest([job.times, *counted, *plated]),
        "seed": job.seed,
        "code": digest([*map(_algorithm_code, users_groups(job)), *index_digests]),
    }


def users_groups(job: Job) -> list[Group]:
    """Those whose algorithm is not one of the package's."""
    return [group for group in job.groups if not steps_of(group.algorithm)]


def _arms_digest(arms: Arms, prior: PriorDraws | None) -> str:
    data: list[Any] = [arms.kind, arms.n, arms.sigma, arms.reward_range]
    if arms.function is not None:
        data.append(_code(arms.function, jax.random.key(0), np.int32(0)))
    if prior is not None:
        data.append(prior.traced.digest)
        if not getattr(jax.config, "jax_threefry_partitionable", True):
            data.append("legacy")  # The same prior draws other means under that setting.
    if arms.scores is not None:
        return digest([*data, arms.scores, arms.shared, arms.replace])
    # Means that come from a matrix product may differ in the last bit between machines.
    data += [arms.means] if arms.probabilities is None else [arms.probabilities, arms.values]
    return digest(data)


def _algorithm_code(group: Group) -> str:
    program = group.program(Style("in_step", 2))

    def run(lanes: Any, shared: Any, span: Any) -> Any:
        return program.finish(
            program.advance(program.start(lanes, shared), lanes, shared, *span), lanes
        )

    lane = jax.tree.map(lambda x: x[:1], group.each_cell)
    return _code(run, lane, group.shared, np.zeros(2, np.int32))


def _code(function: Any, *arguments: Any) -> str:
    return traced_digest(jax.jit(lambda *inputs: function(*inputs)).trace(*arguments))


def _with_new_fields(job: Job, finished: list[Rows]) -> list[Rows]:
    """Finished rows with the fields that this release adds, which an earlier one did not store.

    A regret curve that is not known is NaN. Without it, they could not be joined with new rows.
    """

    def completed(rows: Rows) -> Rows:
        size, cell = len(rows["cell"]), job.cells[rows["cell"][0]]
        added: Rows = {}
        if "counts" in rows and (cell.prior or cell.arms.means is not None):
            added["regret"] = np.full((size, len(job.times)), np.nan, np.float32)
        if cell.algorithm.goal == "discovery" and not steps_of(cell.algorithm):
            added["retracted"] = np.zeros(size, bool)
        return added | rows

    return [*map(completed, finished)]


def unfinished(wanted: NDArray[np.bool_], progress: Progress) -> NDArray[np.bool_]:
    """The `wanted` [cells, trials], less those that have finished."""
    for rows in progress.finished:
        asked = rows["trial"] < wanted.shape[1]
        wanted[rows["cell"][asked], rows["trial"][asked]] = False
    return wanted


def take_paused(
    placement: Placement, progress: Progress, wanted: NDArray[np.bool_]
) -> list[PendingTrials]:
    """Take a group's paused trials out of `progress` and of `wanted`, joined by their pull.

    Those whose state has another layout stay wanted, and so start again.
    """
    usable, others = [], []
    for paused in progress.paused:
        own = np.isin(paused.cell, placement.group.cells) & (paused.trial < wanted.shape[1])
        if own.any() and paused.layout == placement.compiled.layout:
            usable.append(paused.take(own))
            wanted[paused.cell[own], paused.trial[own]] = False
        if not own.all():
            others.append(paused.take(~own))
    progress.paused[:] = others
    joined = []
    for pulls in sorted({paused.pulls for paused in usable}):
        same = [(x.cell, x.trial, x.state) for x in usable if x.pulls == pulls]
        cell, trial, state = jax.tree.map(lambda *parts: np.concatenate(parts), *same)
        joined.append(PendingTrials(cell, trial, pulls, placement.compiled.layout, state))
    return joined


def replays(job: Job, placement: Placement, progress: Progress) -> bool:
    """Whether running a group's first finished trial again gives what was stored.

    This is how a user's code is recognised under another release, which traces it differently.
    """
    for rows in progress.finished:
        for i in np.flatnonzero(np.isin(rows["cell"], placement.group.cells))[:1]:
            batch = Batch(
                placement, PendingTrials(rows["cell"][i : i + 1], rows["trial"][i : i + 1])
            )
            batch.advance(job.pulls)
            again, end = batch.rows(job.pulls), rows["events"][: i + 1].sum()
            events = slice(end - rows["events"][i], end)
            return all(
                np.array_equal(again[x], rows[x][events]) for x in ("event_arm", "event_time")
            )
    return True
