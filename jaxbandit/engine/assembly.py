"""From trials' rows to a result, for a job's cells and for a plan's trials alike."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxbandit._core.frame import Frame
from jaxbandit._objective import undeclared
from jaxbandit._version import __version__
from jaxbandit.arms import Arms, given_labels
from jaxbandit.engine import _devices, _runner
from jaxbandit.engine._answers import answers_of
from jaxbandit.engine._answers import event_rows as event_rows
from jaxbandit.engine._job import Job, build
from jaxbandit.engine._rows import Rows as Rows
from jaxbandit.engine._rows import drawn_rows, merged
from jaxbandit.protocol import Algorithm, objective_settings_of
from jaxbandit.results import Result
from jaxbandit.results.records import Drawn, RegretCurve, Setup

_MOST_CELLS = _devices.FEWEST_DENSE_TRIALS - 1  # so that they have the layout of a single trial
_MOST_ARMS = 2**20  # in all the cells of a job, each of which holds its own table of rewards


def result_of_cell(job: Job, cell: int, pulls: int, rows: Rows) -> Result:
    """The result of a cell whose trials have made this many `pulls`."""
    algorithm, frame = job.cells[cell].algorithm, job.cells[cell].frame
    times = np.append(job.times[job.times < pulls], np.int32(pulls))
    return _result(algorithm, _setup(job, cell, pulls, len(rows["trial"])), rows, times, frame)


def with_truth(row: Rows, means: Any, algorithm: Algorithm) -> Rows:
    """One trial's row, with what a result keeps of its own [n] true `means`."""
    return row | drawn_rows(row, [([0], algorithm, means[None])])


def result_of_trials(
    algorithm: Algorithm, setup: Setup, trials: list[Rows], times: NDArray[np.int32], frame: Frame
) -> Result:
    """One result, as under a prior, from each trial's row `with_truth`."""
    (rows,) = merged(trials)
    rows["trial"] = np.arange(len(trials), dtype=np.int32)
    return _result(algorithm, dataclasses.replace(setup, means=None), rows, times, frame)


def simulate_each(
    algorithm: Algorithm,
    arms_of: Callable[[int], Arms],
    seeds: Sequence[int],
    progress: bool | None,
    **options: Any,
) -> Result:
    """One result, whose trial i is `simulate(algorithm, arms_of(i), trials=1, seed=seeds[i])`.

    The trials are run as the cells of a few jobs. The `options` are those of a job, whose own seed
    is only noted in the result. All the arms are of one kind and number, with known means.
    """
    most = min(_MOST_CELLS, max(_MOST_ARMS // arms_of(0).n, 1))
    size = math.ceil(len(seeds) / math.ceil(len(seeds) / most))
    rows: list[Rows] = []
    centers: list[float] = []
    while len(rows) < len(seeds):
        # Jobs of one size share a program, so the last repeats a few trials of the one before.
        first = min(len(rows), len(seeds) - size)
        job = build([(algorithm, arms_of(first + cell)) for cell in range(size)], **options)
        job = job.with_seeds(seeds[first : first + size])
        done, interrupted = _runner.run(job, _runner.RunOptions(progress=progress))
        if interrupted:
            raise KeyboardInterrupt
        rows[first:] = [
            with_truth(done[i][1], x.arms.means, algorithm) for i, x in enumerate(job.cells)
        ]
        centers[first:] = [cell.frame.center for cell in job.cells]
    each_center: Any = np.array(centers)  # [trials], to shift each trial's estimate back
    frame = Frame(job.cells[0].frame.sign, each_center)
    return result_of_trials(algorithm, _setup(job, 0, job.pulls, 1), rows, job.times, frame)


def _result(
    algorithm: Algorithm, setup: Setup, rows: Rows, times: NDArray[np.int32], frame: Frame
) -> Result:
    drawn = Drawn._make(map(rows.get, Drawn._fields)) if "event_mean" in rows else None
    regret = RegretCurve(times, rows["regret"]) if "regret" in rows else None
    common = {"stopped_at": rows["stopped_at"], "counts": rows.get("counts")}
    return answers_of(algorithm).result(
        setup, rows, times, frame, drawn=drawn, regret=regret, **common
    )


def _setup(job: Job, cell: int, pulls: int, trials: int) -> Setup:
    algorithm, arms, _, _, claim = job.cells[cell]
    return Setup(
        algorithm=algorithm.name,
        settings=algorithm.settings,
        guarantee=claim.text,
        arms_name=arms.name,
        n=arms.n,
        means=arms.means,
        labels=given_labels(arms),
        pulls=pulls,
        seed=job.seed,
        version=__version__,
        interrupted=pulls < job.pulls or trials < job.trials,
        plate=job.plate,
        pairing=job.pairing,
        own_settings=undeclared(algorithm.settings, objective_settings_of(algorithm)),
    )
