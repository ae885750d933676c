"""Taking up a job from the progress that a checkpoint holds."""

from __future__ import annotations

import jax
import numpy as np
from numpy.typing import NDArray

from jaxbandit.engine._batch import Batch, Pending
from jaxbandit.engine._checkpoint import Progress
from jaxbandit.engine._job import Job
from jaxbandit.engine._placement import Placement


def unfinished(wanted: NDArray[np.bool_], progress: Progress) -> NDArray[np.bool_]:
    """The `wanted` [cells, trials], less those that have finished."""
    for rows in progress.finished:
        asked = rows["trial"] < wanted.shape[1]
        wanted[rows["cell"][asked], rows["trial"][asked]] = False
    return wanted


def take_paused(
    placement: Placement, progress: Progress, wanted: NDArray[np.bool_]
) -> list[Pending]:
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
        joined.append(Pending(cell, trial, pulls, placement.compiled.layout, state))
    return joined


def replays(job: Job, placement: Placement, progress: Progress) -> bool:
    """Whether a group's first finished trial, if it has one, comes out as it was stored."""
    for rows in progress.finished:
        for i in np.flatnonzero(np.isin(rows["cell"], placement.group.cells))[:1]:
            batch = Batch(placement, Pending(rows["cell"][i : i + 1], rows["trial"][i : i + 1]))
            batch.advance(job.pulls)
            again, end = batch.rows(job.pulls), rows["events"][: i + 1].sum()
            events = slice(end - rows["events"][i], end)
            return all(
                np.array_equal(again[x], rows[x][events]) for x in ("event_arm", "event_time")
            )
    return True
