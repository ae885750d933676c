"""The host loop: it advances batches a chunk at a time, with progress and Ctrl-C in between."""

from __future__ import annotations

import collections
import os
from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from jaxbandit import _checks
from jaxbandit._console import deferred_interrupt, is_watched
from jaxbandit._core.randomness import BLOCK
from jaxbandit._jax import is_out_of_memory
from jaxbandit.engine import _checkpoint, _devices, _hosts, _limits, _memory
from jaxbandit.engine._batch import Batch, PendingTrials
from jaxbandit.engine._checkpoint import Checkpoint, Progress
from jaxbandit.engine._job import Job
from jaxbandit.engine._placement import Placement, place
from jaxbandit.engine._rows import Rows, by_cell

CHUNK_SECONDS = 0.25
Queue = list[tuple[Placement, PendingTrials]]


class RunOptions(NamedTuple):
    """How to run, as `simulate` takes it. None of it changes a result."""

    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | None = None
    batch_size: int | None = None
    chunk_size: int | None = None
    devices: str | int | Sequence[Any] | None = None
    memory: float | str | None = None


def run(job: Job, options: RunOptions) -> tuple[dict[int, tuple[int, Rows]], bool]:
    """The pulls made and the rows of each cell that has any, and whether Ctrl-C was pressed."""
    with _hosts.Lockstep() as hosts:
        done, running, interrupted = _run_share(job, _checked(options), hosts)
        partial = by_cell([batch.rows(batch.pulls) for batch in running], job.trials)
    cells = {cell: (running[0].pulls, rows) for cell, rows in partial.items()}
    finished = by_cell(_hosts.gather(done), job.trials)
    return cells | {cell: (job.pulls, rows) for cell, rows in finished.items()}, interrupted


def _run_share(
    job: Job, options: RunOptions, hosts: _hosts.Lockstep
) -> tuple[list[Rows], list[Batch], bool]:
    """This process's finished trials, its running batches, and whether Ctrl-C was pressed."""
    _memory.check_records(job)
    checkpoint = None if options.checkpoint is None else Checkpoint(options.checkpoint, job)
    progress = checkpoint.read() if checkpoint else Progress([], [])
    queue = _queued(job, progress, options, checkpoint)
    running: list[Batch] = []
    if checkpoint:
        checkpoint.create()
    left = sum(len(pending.cell) * (job.pulls - pending.pulls) for _, pending in queue)
    chunks: dict[Any, int] = collections.defaultdict(lambda: options.chunk_size or BLOCK)

    def save() -> None:
        if checkpoint and left:
            paused = [pending for _, pending in queue] + [batch.pause() for batch in running]
            checkpoint.write(
                Progress(progress.finished, progress.paused + [x for x in paused if x.pulls])
            )

    with (
        deferred_interrupt() as interrupt,
        ThreadPoolExecutor(_limits.usable_cores(), "jaxbandit") as threads,
        _progress_bar(left, options.progress) as bar,
    ):
        while True:
            # Hosts agree at every chunk, so that none is left waiting for one that has stopped.
            try:
                unfinished, interrupted = hosts.anywhere(bool(running or queue), interrupt.is_set())
            except _hosts.OtherHostError:
                save()
                raise
            if interrupted or not unfinished:
                break
            if not (running := running or _next_batches(queue)):
                continue
            placement, begin = running[0].placement, running[0].pulls
            end, size = min(begin + chunks[placement.group], job.pulls), sum(map(len, running))
            try:
                seconds = advance(running, end, threads)
                if end == job.pulls or all(batch.stopped for batch in running):
                    progress.finished.extend([*threads.map(lambda x: x.rows(job.pulls), running)])
                    running, end = [], job.pulls
                elif options.chunk_size is None:
                    chunks[placement.group] = _next_chunk(end - begin, seconds)
            except Exception as error:
                if not (is_out_of_memory(error) or isinstance(error, MemoryError)):
                    raise
                if placement.per_device == 1:
                    platform = placement.devices[0].platform
                    raise _memory.exhausted(platform, progress.finished, error) from None
                queue += [(placement, PendingTrials(batch.cell, batch.trial)) for batch in running]
                running, end = [], 0
                queue = _halved(queue, placement)
            bar.update(size * (end - begin))
            if checkpoint and checkpoint.due:
                save()
        save()

    return progress.finished, running, interrupted


def advance(batches: list[Batch], end: int, threads: Executor) -> float:
    """Take batches to pull `end`, each on a thread. Gives the seconds that the pulls took."""
    return max(threads.map(lambda batch: batch.advance(end), batches))


def _checked(options: RunOptions) -> RunOptions:
    for name in ("batch_size", "chunk_size"):
        if (size := getattr(options, name)) is not None:
            checked: Any = {name: _checks.integer(name, size)}
            options = options._replace(**checked)
    if options.progress is not None:
        return options._replace(progress=_checks.flag("progress", options.progress))
    return options if is_watched() else options._replace(progress=False)


def _queued(
    job: Job, progress: Progress, options: RunOptions, checkpoint: Checkpoint | None
) -> Queue:
    """This process's trials that are still to run, each with its compiled program."""
    wanted, queue = _checkpoint.unfinished(_hosts.share(len(job.cells), job.trials), progress), []
    devices = _devices.for_each_group(options.devices, job)
    for group, own in zip(job.groups, devices, strict=True):
        lanes = int(wanted[group.cells].sum())
        if not lanes and progress.same_code:
            continue
        placement = place(job, group, max(lanes, 1), own, options.batch_size, options.memory)
        if (
            checkpoint
            and not progress.same_code
            and not _checkpoint.replays(job, placement, progress)
        ):
            raise checkpoint.refusal("code")
        resumed = _checkpoint.take_paused(placement, progress, wanted)
        trial, member = np.nonzero(wanted[group.cells].T)
        fresh = PendingTrials(group.cells[member], trial.astype(np.int32))
        queue += [(placement, pending) for pending in (*resumed, fresh) if len(pending.cell)]
    return queue


def _next_batches(queue: Queue) -> list[Batch]:
    """A batch for each thread. Early trials go first, so a sweep cut short has some of each."""
    if not queue:
        return []
    first = min(range(len(queue)), key=lambda i: (not queue[i][1].pulls, queue[i][1].trial[0]))
    placement, pending = queue.pop(first)
    size = placement.even_share(len(pending.cell))
    taken = min(size * placement.threads, len(pending.cell))
    if taken < len(pending.cell):
        queue.insert(first, (placement, pending.take(slice(taken, None))))
    return [Batch(placement, pending.take(slice(i, i + size))) for i in range(0, taken, size)]


def _halved(queue: Queue, placement: Placement) -> Queue:
    """The queue, with half the batch size for a placement that ran out of memory."""
    smaller = placement.resized(placement.per_device // 2)
    return [(smaller if own is placement else own, pending) for own, pending in queue]


def _next_chunk(chunk: int, seconds: float) -> int:
    """The pulls that should take `CHUNK_SECONDS`, in whole blocks, growing at most fourfold."""
    aim = max(1, int(chunk * CHUNK_SECONDS / max(seconds, CHUNK_SECONDS / 4)))
    return aim - aim % BLOCK or aim


def _progress_bar(pulls: int, wanted: bool | None) -> Any:
    """A bar that nobody asked for appears only after a second, as a plan makes many short runs."""
    from tqdm import tqdm  # as text in notebooks too, where a widget would need ipywidgets

    hidden, delay = wanted is False or not pulls, 0.0 if wanted else 1.0
    return tqdm(total=pulls, unit=" pulls", unit_scale=True, disable=hidden, delay=delay)
