"""What has been done so far, on the host: sparse rows for finished trials, state for the rest."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxbandit.engine.job import Indices
from jaxbandit.engine.step import Trial

Rows = dict[str, NDArray[Any]]
"""Trials' outcomes in the working frame. Fields are [trials, ...], but for those named "event_*",
which are [events]: each trial's `events` entries in turn."""


class Flight(NamedTuple):
    """Trials of one group that have all made `pulls` pulls."""

    cell: Indices  # [trials]
    trial: Indices  # [trials]
    pulls: int = 0
    layout: str = ""  # says how to read `state`
    state: tuple[NDArray[Any], ...] = ()  # [trials, ...] each leaf of a `Trial`; none at pull 0

    def take(self, which: Any) -> Flight:
        state = tuple(leaf[which] for leaf in self.state)
        return self._replace(cell=self.cell[which], trial=self.trial[which], state=state)


@dataclasses.dataclass
class Ledger:
    finished: list[Rows] = dataclasses.field(default_factory=list)
    suspended: list[Flight] = dataclasses.field(default_factory=list)


def harvest(
    flight: Flight, trials: Trial, report: Any, times: Indices, made: int, until: int
) -> Rows:
    """The rows at pull `until` of trials that made `made` pulls, and have stopped if that is less.

    `trials` and `report` hold NumPy arrays, of which those past the flight's are padding.
    """
    real = slice(len(flight.cell))
    rows: Rows = {"cell": flight.cell, "trial": flight.trial}
    rows["stopped_at"] = np.array(trials.stopped_at[real])
    if trials.last_recommended is None or trials.recommended is None:
        when = np.asarray(report.accepted_at[real])
    else:
        when, recommended = np.array(trials.last_recommended[real]), trials.recommended[real]
        final = np.clip(report.arm[real], 0, when.shape[1] - 1).astype(np.int32)
        when[np.arange(len(final)), final] = until
        columns = slice(np.searchsorted(times, until) + 1)
        rows["recommended"] = np.where(times > made, final[:, None], recommended)[:, columns]
        rows["mean"] = np.array(report.mean[real], np.float64)
        rows["lower_bound"] = np.array(report.lower_bound[real], np.float64)
    lane, arm = np.nonzero(when)
    rows["events"] = np.bincount(lane, minlength=len(when))
    rows["event_arm"], rows["event_time"] = arm.astype(np.int32), when[lane, arm].astype(np.int32)
    if getattr(report, "log_evalue", None) is not None:
        rows["event_log_evalue"] = report.log_evalue[lane, arm].astype(np.float64)
    return rows


def merged(pieces: Iterable[Rows]) -> list[Rows]:
    """Join the pieces that have the same fields."""
    alike: dict[frozenset[str], list[Rows]] = {}
    for piece in pieces:
        alike.setdefault(frozenset(piece), []).append(piece)
    return [
        {name: np.concatenate([piece[name] for piece in same]) for name in same[0]}
        for same in alike.values()
    ]


def by_cell(pieces: Iterable[Rows], trials: int) -> dict[int, Rows]:
    """Each cell's trials 0, 1, 2, ..., up to `trials` or to the first that is missing."""
    found = {}
    for rows in merged(pieces):
        order = np.lexsort((rows["trial"], rows["cell"]))
        cells, firsts = np.unique(rows["cell"][order], return_index=True)
        ends = np.cumsum(rows["events"])
        for cell, own in zip(cells, np.split(order, firsts[1:]), strict=True):
            own = own[rows["trial"][own] == np.arange(len(own))][:trials]
            counts = rows["events"][own]
            events = np.repeat(ends[own] - np.cumsum(counts), counts) + np.arange(counts.sum())
            if len(own):
                found[int(cell)] = {
                    name: values[events if name.startswith("event_") else own]
                    for name, values in rows.items()
                }
    return found
