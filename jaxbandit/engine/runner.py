"""The host loop. Progress, checkpoints and Ctrl-C live between its compiled chunks."""

from __future__ import annotations

import contextlib
import dataclasses
import signal
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbandit.engine import hosts, memory, world
from jaxbandit.engine.checkpoint import Checkpoint
from jaxbandit.engine.job import Job
from jaxbandit.engine.ledger import Flight, Ledger, Rows, by_cell
from jaxbandit.engine.wave import Station, Wave, layout

CHUNK_SECONDS = 0.25


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """How to run. None of it changes a result."""

    checkpoint: Checkpoint | None
    progress: bool
    batch_size: int | None
    chunk_size: int | None
    devices: tuple[Any, ...]
    memory: int


class Outcome(NamedTuple):
    cells: dict[int, tuple[int, Rows]]  # pulls made and rows, for each cell that has any
    interrupted: bool


def run(job: Job, options: Options) -> Outcome:
    memory.check_records(job)
    checkpoint = options.checkpoint
    ledger = checkpoint.read() if checkpoint else Ledger()
    queue = _schedule(job, ledger, options)
    if checkpoint:
        checkpoint.create()
    left = sum(len(flight.cell) * (job.pulls - flight.pulls) for _, flight in queue)
    wave: Wave | None = None

    def save() -> None:
        if checkpoint:
            waiting = ledger.suspended + [flight for _, flight in queue if flight.pulls]
            checkpoint.write(Ledger(ledger.finished, waiting + (wave.flights() if wave else [])))

    workers = max((station.placement.threads for station, _ in queue), default=1)
    with (
        _deferred_interrupt() as interrupt,
        ThreadPoolExecutor(workers, "jaxbandit") as threads,
        _progress_bar(left, options.progress) as bar,
    ):
        while (wave or queue) and not interrupt.is_set():
            if wave is None:
                station, flight = queue.pop()
                wave = Wave(station, flight, threads)
                del flight  # a resumed flight holds a second copy of the state
            begin, started = wave.pulls, time.perf_counter()
            wave.advance(min(begin + station.chunk, job.pulls))
            if options.chunk_size is None and wave.pulls < job.pulls:
                station.chunk = _next_chunk(station.chunk, time.perf_counter() - started)
            done = wave.stopped or wave.pulls == job.pulls
            bar.update(wave.size * ((job.pulls if done else wave.pulls) - begin))
            if done:
                ledger.finished += wave.rows(job.pulls)
                wave = None
            if checkpoint and checkpoint.due:
                save()
        if left:
            save()
        unfinished = bool(wave or queue)
        partial = by_cell(wave.rows(wave.pulls), job.trials) if wave else {}

    cells = {cell: (wave.pulls, rows) for cell, rows in partial.items()} if wave else {}
    finished = ledger.finished if unfinished else hosts.gather(ledger.finished)
    cells |= {cell: (job.pulls, rows) for cell, rows in by_cell(finished, job.trials).items()}
    return Outcome(cells, interrupt.is_set())


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


def _schedule(job: Job, ledger: Ledger, options: Options) -> list[tuple[Station, Flight]]:
    """This process's waves, the next one last. Takes those it resumes out of the ledger.

    Early trials of all cells go first, so that an interrupted sweep has some of each.
    """
    wanted = hosts.share(len(job.cells), job.trials)
    for rows in ledger.finished:
        asked = rows["trial"] < job.trials
        wanted[rows["cell"][asked], rows["trial"][asked]] = False

    queue = []
    for group in job.groups:
        if not (lanes := int(wanted[group.cells].sum())):
            continue
        placement = memory.place(group, lanes, options.devices, options.memory, options.batch_size)
        station = Station(group, placement, options.chunk_size or world.BLOCK)
        flights, others = [], []
        for stored in ledger.suspended:
            own = np.isin(stored.cell, group.cells) & (stored.trial < job.trials)
            if own.any() and stored.layout == layout(group):
                flights.append(stored.take(own))
                wanted[stored.cell[own], stored.trial[own]] = False
            if not own.all():
                others.append(stored.take(~own))
        ledger.suspended = others
        trial, member = np.nonzero(wanted[group.cells].T)
        flights = [*_joined(flights), Flight(group.cells[member], trial.astype(np.int32))]
        queue += [
            (station, flight.take(slice(first, first + placement.wave)))
            for flight in flights
            for first in range(0, len(flight.cell), placement.wave)
        ]
    return sorted(queue, key=lambda item: (not item[1].pulls, item[1].trial[0]))[::-1]


def _joined(flights: list[Flight]) -> Iterator[Flight]:
    """Join the flights that are at the same pull, so that they fill a wave again."""
    for pulls in sorted({flight.pulls for flight in flights}):
        same = [(f.cell, f.trial, f.state) for f in flights if f.pulls == pulls]
        cell, trial, state = jax.tree.map(lambda *parts: np.concatenate(parts), *same)
        yield Flight(cell, trial, pulls, flights[0].layout, state)


def _next_chunk(chunk: int, seconds: float) -> int:
    aim = max(1, int(chunk * CHUNK_SECONDS / max(seconds, CHUNK_SECONDS / 4)))
    return aim - aim % world.BLOCK or aim


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Note a first Ctrl-C, for the loop to act on when its state is whole. A second one raises."""
    interrupt = threading.Event()
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield interrupt
        return

    def note(*_: Any) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        interrupt.set()

    signal.signal(signal.SIGINT, note)
    try:
        yield interrupt
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _progress_bar(pulls: int, shown: bool) -> Any:
    from tqdm import tqdm  # as text in notebooks too, where a widget would need ipywidgets

    return tqdm(total=pulls, unit=" pulls", unit_scale=True, disable=not (shown and pulls))
