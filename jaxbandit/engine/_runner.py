"""The host loop: it advances batches a chunk at a time, with progress and Ctrl-C in between."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxbandit import _checks
from jaxbandit._console import deferred_interrupt, interrupt_has_result, is_watched
from jaxbandit._core.randomness import BLOCK
from jaxbandit._jax import is_out_of_memory
from jaxbandit.engine import _devices, _hosts, _limits, _memory
from jaxbandit.engine._batch import Batch, PendingTrials
from jaxbandit.engine._checkpoint import Checkpoint, Progress
from jaxbandit.engine._job import Group, Job
from jaxbandit.engine._placement import Placement, check, place
from jaxbandit.engine._queue import Queue
from jaxbandit.engine._rows import Rows, by_cell, taken

CHUNK_SECONDS = 0.25
ACCELERATOR_CHUNK_SECONDS = 1.0
"""Longer, because a chunk takes one more block there if some trial has fallen behind."""
SLOW_BLOCK_SECONDS = 4.0
"""An accelerator's block cannot be cut short. If one takes longer than this, its batch is split."""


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
    with interrupt_has_result():
        with _hosts.Lockstep() as hosts:
            share = _Share(job, _checked(options), hosts)
            interrupted = share.run()
            partial = by_cell([batch.rows(batch.pulls) for batch in share.running], job.trials)
        cells = {cell: (share.running[0].pulls, rows) for cell, rows in partial.items()}
        finished = by_cell(_hosts.gather(share.finished), job.trials)
    return cells | {cell: (job.pulls, rows) for cell, rows in finished.items()}, interrupted


class _Share:
    """This process's share of a job. Each of its trials is queued, `running` or `finished`."""

    def __init__(self, job: Job, options: RunOptions, hosts: _hosts.Lockstep) -> None:
        """Take up the checkpoint, and refuse what can be seen to fail before any trial is run."""
        _memory.check_records(job)
        self._job, self._options, self._hosts = job, options, hosts
        devices = _devices.for_each_group(options.devices, job)
        self._devices = dict(zip(job.groups, devices, strict=True))
        _memory.budget(options.memory, devices[0][0])  # which checks that argument
        self._placements: dict[Group, Placement] = {}
        self._chunks = dict.fromkeys(job.groups, options.chunk_size or BLOCK)
        self._checkpoint = None
        if options.checkpoint is not None:
            self._checkpoint = Checkpoint(options.checkpoint, job)
        self.running: list[Batch] = []
        self.finished, paused = self._checkpoint.read() if self._checkpoint else ([], [])

        # A sweep that has grown is shared out anew, so another process may hold a trial of ours.
        is_done = hosts.union(_finished_mask(job, self.finished))
        self._queue = Queue(job.groups, _hosts.share(*is_done.shape) & ~is_done, paused)
        for group in self._queue.groups[1:]:
            check(job, group, self._devices[group], options.memory)
        self._has_changed = False  # since the checkpoint was read
        if self._checkpoint:
            self._check_stored_code(self._checkpoint)
            self._checkpoint.create()
            self._has_changed = self._checkpoint.is_outdated

    def run(self) -> bool:
        """Run until every process has finished, or until Ctrl-C. Gives whether that was pressed."""
        with (
            deferred_interrupt() as interrupt,
            ThreadPoolExecutor(_limits.usable_cores(), "jaxbandit") as threads,
            _progress_bar(self._queue.pulls_left(self._job.pulls), self._options.progress) as bar,
        ):
            while True:
                try:
                    # Hosts agree at every chunk, so that none waits for one that has stopped.
                    has_work = bool(self.running or self._queue)
                    unfinished, interrupted = self._hosts.anywhere(has_work, interrupt.is_set())
                    if interrupted or not unfinished:
                        break
                    if self._queue and not self.running:
                        self._start_batches(bar, interrupt)
                except Exception:  # Between chunks, every trial is whole.
                    self._save()
                    raise
                if self.running:
                    bar.update(self._run_chunk(threads))
                if self._checkpoint and self._checkpoint.due:
                    self._save()
            self._save()
        return interrupted

    def _start_batches(self, bar: Any, interrupt: threading.Event) -> None:
        """Start the next trials in the queue, or else compile their program."""
        group = self._queue.next_group
        if group in self._placements:
            if lost := self._queue.restart_unreadable(self._placements[group]):
                bar.total += lost
            else:
                self.running = self._queue.take(self._placements[group])
            return
        in_all = len({*self._placements, *self._queue.groups})
        which = f" {len(self._placements) + 1} of {in_all}" if in_all > 1 else ""
        try:
            with _saying(bar, f"compiling{which}"):
                self._place(group)
        except KeyboardInterrupt:  # No trial is under way, so even a second Ctrl-C loses nothing.
            interrupt.set()

    def _place(self, group: Group) -> Placement:
        trials, devices = max(self._queue.trials_of(group), 1), self._devices[group]
        limits = self._options.batch_size, self._options.memory, self._checkpoint is not None
        self._placements[group] = place(self._job, group, trials, devices, *limits)
        return self._placements[group]

    def _run_chunk(self, threads: Executor) -> int:
        """Advance the running batches by a chunk. Gives the pulls that this counts for."""
        placement, begin = self.running[0].placement, self.running[0].pulls
        group, trials, horizon = placement.group, sum(map(len, self.running)), self._job.pulls
        end = begin + self._chunks[group]
        if self._options.chunk_size is None and self._chunks[group] >= BLOCK:
            end -= end % BLOCK  # or, after a start within a block, each chunk would span one more
        end, self._has_changed = min(end, horizon), True
        try:
            seconds = advance(self.running, end, threads)
            if end == horizon or all(batch.stopped for batch in self.running):
                self.finished.extend([*threads.map(lambda x: x.rows(horizon), self.running)])
                self.running, end = [], horizon
        except Exception as error:
            if not (is_out_of_memory(error) or isinstance(error, MemoryError)):
                raise
            if placement.per_device == 1:
                platform = placement.devices[0].platform
                raise _memory.exhausted(platform, self.finished, error) from None
            again = [PendingTrials(batch.cell, batch.trial) for batch in self.running]
            self._requeue(again, placement, placement.per_device // 2)
            return -trials * begin
        if self.running and self._options.chunk_size is None:
            self._chunks[group] = _next_chunk(end - begin, seconds, placement.runs_whole_blocks)
            smaller = _quicker_batch(placement, seconds * BLOCK / max(end - begin, BLOCK))
            if smaller and self._options.batch_size is None:
                self._requeue([batch.pause() for batch in self.running], placement, smaller)
        return trials * (end - begin)

    def _requeue(self, trials: list[PendingTrials], placement: Placement, per_device: int) -> None:
        """Put the running trials back in the queue, to go on in smaller batches."""
        self._queue.add(placement.group, trials)
        self.running = []
        self._placements[placement.group] = placement.resized(per_device)

    def _save(self) -> None:
        if self._checkpoint and self._has_changed:
            running = [batch.pause() for batch in self.running if batch.pulls]
            paused = [*self._queue.unwanted, *self._queue.paused, *running]
            self._checkpoint.write(Progress(self.finished, paused))

    def _check_stored_code(self, checkpoint: Checkpoint) -> None:
        """Recognise a user's code that another release stored, by running one trial again."""
        for group in self._job.groups:
            cells = np.intersect1d(group.cells, checkpoint.unchecked)
            if (stored := _first_trial(self.finished, cells)) is None:
                continue
            batch = Batch(self._place(group), PendingTrials(stored["cell"], stored["trial"]))
            batch.advance(self._job.pulls)
            again = batch.rows(self._job.pulls)
            if not all(np.array_equal(again[x], stored[x]) for x in ("event_arm", "event_time")):
                raise checkpoint.refusal("code")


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


def _finished_mask(job: Job, finished: list[Rows]) -> NDArray[np.bool_]:
    """[cells, trials] which of the job's trials are among these rows."""
    mask = np.zeros((len(job.cells), job.trials), bool)
    for rows in finished:
        asked = rows["trial"] < job.trials
        mask[rows["cell"][asked], rows["trial"][asked]] = True
    return mask


def _first_trial(finished: list[Rows], cells: NDArray[Any]) -> Rows | None:
    for rows in finished:
        if len(own := np.flatnonzero(np.isin(rows["cell"], cells))):
            return taken(rows, own[:1])
    return None


def _next_chunk(chunk: int, seconds: float, whole_blocks: bool) -> int:
    """The pulls that should take the time of a chunk, growing at most fourfold.

    They are less than a block only for a loop that can stop within one.
    """
    wanted = ACCELERATOR_CHUNK_SECONDS if whole_blocks else CHUNK_SECONDS
    aim = max(1, int(chunk * wanted / max(seconds, wanted / 4)))
    if aim >= BLOCK:
        return aim - aim % BLOCK
    return BLOCK if whole_blocks else aim


def _quicker_batch(placement: Placement, block_seconds: float) -> int | None:
    """If a block is too slow, the trials to a device with which it should take about a second.

    Below some size an accelerator's step gets no quicker, so a batch is never split further.
    """
    fewest = _devices.FEWEST_FOR_ACCELERATOR
    is_slow = placement.runs_whole_blocks and block_seconds > SLOW_BLOCK_SECONDS
    if not is_slow or placement.per_device < 2 * fewest:
        return None
    return max(int(placement.per_device / block_seconds), fewest)


def _progress_bar(pulls: int, wanted: bool | None) -> Any:
    """A bar that nobody asked for appears only after a second, as a plan makes many short runs."""
    from tqdm import tqdm  # as text in notebooks too, where a widget would need ipywidgets

    hidden, delay = wanted is False or not pulls, 0.0 if wanted else 1.0
    return tqdm(
        total=pulls, unit=" pulls", unit_scale=True, disable=hidden, delay=delay, miniters=0
    )


@contextlib.contextmanager
def _saying(bar: Any, text: str) -> Iterator[None]:
    """Show `text` before the bar. A thread keeps the bar drawn, as this one is busy meanwhile."""
    if bar.disable:
        yield
        return
    done = threading.Event()

    def keep_drawn() -> None:
        while not done.wait(0.5):
            bar.update(0)

    bar.set_description_str(text, refresh=not bar.delay)
    drawing = threading.Thread(target=keep_drawn, daemon=True)
    drawing.start()
    try:
        yield
    finally:
        done.set()
        drawing.join()
        bar.set_description_str("", refresh=False)
