"""Finished trials, as sparse rows on the host."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxbandit.engine._answers import Rows as Rows
from jaxbandit.engine._answers import answers_of
from jaxbandit.engine._job import Group, Indices
from jaxbandit.engine._step import TrialOutcome
from jaxbandit.protocol import Algorithm


def rows_of(
    group: Group, cell: Indices, trial: Indices, on_device: TrialOutcome, until: int
) -> Rows:
    """A batch's real trials as rows, at pull `until`. A stopped trial keeps its last report."""
    outcome: Any = jax.tree.map(lambda x: np.asarray(x)[: len(cell)], on_device)
    times = group.shared.times[: np.searchsorted(group.shared.times, until) + 1]
    rows: Rows = {"cell": cell, "trial": trial, "stopped_at": outcome.stopped_at.copy()}
    if "counts" in outcome.kept:
        rows["counts"] = outcome.kept["counts"].copy()
    if "regret" in outcome.kept:  # It never falls, and a trial that stopped wrote no more of it.
        rows["regret"] = np.maximum.accumulate(outcome.kept["regret"][:, : len(times)], axis=1)
    rows |= answers_of(group.algorithm).rows(group.algorithm, outcome, times, until)
    draws = [(own, member.algorithm, means) for own, member, means in group.draws(cell, trial)]
    return rows | drawn_rows(rows, draws) if draws else rows


def drawn_rows(rows: Rows, draws: list[tuple[Any, Algorithm, NDArray[Any]]]) -> Rows:
    """What results keep of these trials' own true means: see `records.Drawn`.

    Each of `draws` has some positions among the rows, their algorithm, and their [trials, n] means.
    """
    example = draws[0][2]
    means = np.empty((len(rows["events"]), example.shape[1]), example.dtype)
    targets: Rows = {"positives": np.zeros(len(means), np.int32)}
    for own, algorithm, drawn in draws:
        means[own] = drawn
        for name, values in answers_of(algorithm).targets(algorithm, drawn).items():
            if name not in targets:
                targets[name] = np.zeros((len(means), *values.shape[1:]), values.dtype)
            targets[name][own] = values
    lane = np.repeat(np.arange(len(means)), rows["events"])
    return {
        "lowest": means.min(axis=1),
        "average": means.mean(axis=1, dtype=np.float64),
        "highest": means.max(axis=1),
        **targets,
        "event_mean": means[lane, rows["event_arm"]],
        **({"means": means} if "counts" in rows else {}),
    }


def merged(pieces: Iterable[Rows]) -> list[Rows]:
    """Join the pieces that have the same fields, of the same types and widths."""
    alike: dict[frozenset[Any], list[Rows]] = {}
    for piece in pieces:
        form = frozenset((name, x.dtype.str, x.shape[1:]) for name, x in piece.items())
        alike.setdefault(form, []).append(piece)
    return [
        {name: np.concatenate([piece[name] for piece in same]) for name in same[0]}
        for same in alike.values()
    ]


def taken(rows: Rows, which: NDArray[np.intp], ends: NDArray[np.intp] | None = None) -> Rows:
    """The trials at the positions `which`, with their events.

    `ends` is the cumulative sum of `rows["events"]`, for a caller that takes many parts.
    """
    ends = np.cumsum(rows["events"]) if ends is None else ends
    counts = rows["events"][which]
    events = np.repeat(ends[which] - np.cumsum(counts), counts) + np.arange(counts.sum())
    return {name: x[events if name.startswith("event_") else which] for name, x in rows.items()}


def by_cell(pieces: Iterable[Rows], trials: int) -> dict[int, Rows]:
    """Each cell's trials 0, 1, 2, ..., up to `trials` or to the first that is missing."""
    found = {}
    for rows in merged(pieces):
        order = np.lexsort((rows["trial"], rows["cell"]))
        cells, firsts = np.unique(rows["cell"][order], return_index=True)
        ends = np.cumsum(rows["events"])
        for cell, own in zip(cells, np.split(order, firsts[1:]), strict=True):
            own = own[np.diff(rows["trial"][own], prepend=-1) > 0]  # two hosts may hold a trial
            own = own[rows["trial"][own] == np.arange(len(own))][:trials]
            if len(own):
                found[int(cell)] = taken(rows, own, ends)
    return found
