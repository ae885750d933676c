"""Starting from a pilot's measurements, as evidence or only to say which arms to try first."""

from __future__ import annotations

import collections
import dataclasses
import os
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxbandit import _checks
from jaxbandit.arms import Arms
from jaxbandit.data._header import plain_spaces
from jaxbandit.data.tables import Table, read_table
from jaxbandit.live import _replay
from jaxbandit.live._ledger import Entry
from jaxbandit.live._matching import MAX_COUNT, limits
from jaxbandit.live._setup import Setup, shuffler


class Pilot(NamedTuple):
    labels: list[str]
    owners: NDArray[np.intp]  # [rows] places in `labels`
    totals: NDArray[np.float64]  # [rows]
    counts: NDArray[np.float64]  # [rows]
    flaw: str | None = None  # why it cannot be evidence


def read(source: Any) -> Pilot:
    if isinstance(source, str | os.PathLike) or hasattr(source, "columns"):
        source = read_table(source)
        for doubt in doubts(source):
            warnings.warn(f"{source.arms.name}: {doubt}", stacklevel=5)
    if isinstance(source, Table):
        pilot = _of_arms(source.arms)
        if source.measurements is not None:
            owners, values = source.measurements()
            pilot = Pilot(pilot.labels, owners, values, np.ones(len(values)))
        is_cut = source.account["excluded_rows"]
        return pilot._replace(flaw="some of its rows were excluded") if is_cut else pilot
    if isinstance(source, Arms) and source.means is not None:
        return _of_arms(source)
    if not isinstance(source, Mapping) or not source:
        raise ValueError("pilot must be a file, a table, Arms, or a dict of labels' measurements")
    rows = [_checks.array(f"pilot[{key!r}]", np.atleast_1d(x)) for key, x in source.items()]
    owners = np.repeat(np.arange(len(rows)), list(map(len, rows)))
    return Pilot(list(map(str, source)), owners, np.concatenate(rows), np.ones(len(owners)))


def doubts(table: Table) -> list[str]:
    """Those that matter to an experiment, which takes no σ from a table."""
    return [doubt for doubt in table.warnings if "sigma" not in doubt]


def _of_arms(arms: Arms) -> Pilot:
    counts = np.ones(arms.n) if arms.counts is None else arms.counts
    totals, flaw = np.asarray(arms.means) * counts, None
    is_whole = np.allclose([totals, counts], np.round([totals, counts]), rtol=0, atol=1e-6)
    if arms.kind == "bernoulli" and arms.counts is not None and is_whole:
        totals = np.round(totals)
    else:
        flaw = "only its means were given, and not its single measurements"
    return Pilot(list(arms.labels), np.arange(arms.n), totals, counts, flaw)


def taken_in(pilot: Pilot, setup: Setup, labels: list[str]) -> tuple[Setup, list[Entry]]:
    """The setup that says how the pilot is used, and the entries of its evidence."""
    if setup.built().withhold is None:
        raise ValueError(f"pilot cannot be used with {setup.algorithm}")
    candidates = [label for label in labels if label not in setup.reference]
    arms = _places(pilot.labels, candidates)[pilot.owners]
    if (arms < 0).all():
        raise ValueError(f"pilot has none of these arms: its first label is {pilot.labels[0]!r}")
    first = dict(_replay.first_pulls(setup))
    if flaw := _flaw(pilot, arms, setup, set(first)):
        is_control = np.isin(pilot.labels, list(setup.reference))[pilot.owners]
        ranking = np.argsort(-_promise(pilot, arms, is_control, setup), kind="stable")
        ranking = np.append(ranking[ranking < len(candidates)], ranking[ranking >= len(candidates)])
        seats = np.zeros(setup.capacity, int)
        seats[ranking] = [*first, *(seat for seat in range(setup.capacity) if seat not in first)]
        note = f"The pilot only decides which arms are tried first, as {flaw}."
        return dataclasses.replace(setup, seats=seats.tolist(), pilot=note), []

    low, high = limits(setup)
    if not (fits := (low <= (means := pilot.totals / pilot.counts)) & (means <= high)).all():
        raise ValueError(f"pilot holds {means[~fits][0]:g}, which is outside [{low:g}, {high:g}]")
    order = shuffler(setup.seed, "pilot").permutation(len(arms))  # It may be sorted by value.
    arm, count = arms[order].tolist(), pilot.counts[order].round().astype(int).tolist()
    tickets, rewards = list(range(1, len(arm) + 1)), pilot.totals[order].tolist()
    note = (
        f"The pilot's {sum(count):,} measurements count as evidence, so it must list every arm "
        "that it measured, and not just the promising ones."
    )
    return dataclasses.replace(setup, pilot=note), [
        {"kind": "ask", "arm": arm, "tag": [first[one] for one in arm], "pilot": True},
        {"kind": "tell", "ticket": tickets, "reward": rewards, "count": count},
    ]


def _places(wanted: list[str], labels: list[str]) -> NDArray[np.intp]:
    """[wanted] places in `labels`, or -1."""
    places = collections.defaultdict(list)
    for place, label in enumerate(labels):
        places[plain_spaces(label)].append(place)
    found = [places.get(plain_spaces(label), [-1]) for label in wanted]
    if wanted == labels:
        return np.arange(len(labels))
    if twice := next((label for label, x in zip(wanted, found, strict=True) if x[1:]), None):
        raise ValueError(f"pilot has {twice!r}, which is the label of several arms")
    return np.array([one for (one,) in found])


def _flaw(pilot: Pilot, arms: NDArray[np.intp], setup: Setup, known: set[int]) -> str | None:
    if setup.reference:
        return "it is not known which of its measurements shared a plate with the reference"
    if left_out := len(np.unique(pilot.owners[arms < 0])):
        return f"{left_out:,} of its arms are left out, and the others may be here by luck"
    if setup.is_scripted or setup.has_brackets or not known.issuperset(arms.tolist()):
        return f"{setup.algorithm} takes only measurements that it asked for"
    if setup.items:
        return "its items are not known"
    if pilot.counts.max() > MAX_COUNT or pilot.counts.sum() > setup.max_observations:
        return "it holds more measurements than an experiment can"
    return pilot.flaw or (setup.why_no_counts() if pilot.counts.max() > 1 else None)


def _promise(
    pilot: Pilot, arms: NDArray[np.intp], is_control: NDArray[np.bool_], setup: Setup
) -> NDArray[np.float64]:
    """[capacity] how far each arm is beyond the threshold, or the rest, in standard errors."""
    settings, level = setup.settings, setup.settings.get("threshold")
    if level is None or setup.reference:  # The threshold is then no reward to compare with.
        level = float(np.median((pilot.totals / pilot.counts)[is_control | ~is_control.any()]))
    totals, counts = (
        np.bincount(arms[arms >= 0], x[arms >= 0], setup.capacity)
        for x in (pilot.totals, pilot.counts)
    )
    excess = totals - level * counts
    if settings.get("two_sided"):
        excess = np.abs(excess)
    elif settings.get("below") or settings.get("minimize"):
        excess = -excess
    return excess / np.sqrt(np.where(counts > 0, counts, 1))
