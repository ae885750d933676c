"""Starting from a pilot's measurements, as evidence or else as a guide to the arms."""

from __future__ import annotations

import collections
import dataclasses
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxbandit import _checks
from jaxbandit._checks import Floats
from jaxbandit._core.steps import steps_of
from jaxbandit.arms import Arms
from jaxbandit.exceptions import TableWarning, warn
from jaxbandit.log.design import MAX_COUNT, Design, seeded_stream
from jaxbandit.log.ledger import Entry, EntryKind
from jaxbandit.log.replay import first_pulls
from jaxbandit.tables.names import plain_spaces
from jaxbandit.tables.reading import LoadedArms, read_table

_WITHOUT_OPTIONS = (
    "pilot takes no options. If need be, give it a DataFrame with only the columns 'label' and "
    "'reward', or 'label', 'successes' and 'count'"
)
_LARGEST_EFFECT = 4.0  # in scales. A larger one is cut to this, as it may be a typing error
_SUREST = 5.0  # standard errors. A surer result counts as fewer measurements, as it may be wrong
_MANY_ARMS = 20  # from which the spread of their means can stand for the noise
_MEDIAN_DEVIATION = 0.6745  # of a standard normal


class Pilot(NamedTuple):
    labels: list[str]
    owners: NDArray[np.intp]  # [rows] places in `labels`
    totals: NDArray[np.float64]  # [rows]
    counts: NDArray[np.float64]  # [rows]
    why_not_evidence: str | None = None  # why it cannot be evidence


def read(source: Any) -> Pilot:
    if isinstance(source, str | os.PathLike) or hasattr(source, "columns"):
        source = read_table(source, workaround=_WITHOUT_OPTIONS)
        for doubt in source.warnings_apart_from_noise:
            warn(f"{source.arms.name}: {doubt}", TableWarning)
    if isinstance(source, LoadedArms):
        pilot = _of_arms(source.arms)
        if source.measurements is not None:
            owners, values = source.measurements()
            pilot = Pilot(pilot.labels, owners, values, np.ones(len(values)))
        is_cut = source.account["excluded_rows"]
        return (
            pilot._replace(why_not_evidence="some of its rows were excluded") if is_cut else pilot
        )
    if isinstance(source, Arms) and source.means is not None:
        return _of_arms(source)
    if not isinstance(source, Mapping) or not source:
        raise ValueError("pilot must be a file, a table, Arms, or a dict of labels' measurements")
    rows = [_checks.array(f"pilot[{key!r}]", np.atleast_1d(x)) for key, x in source.items()]
    owners = np.repeat(np.arange(len(rows)), list(map(len, rows)))
    return Pilot(list(map(str, source)), owners, np.concatenate(rows), np.ones(len(owners)))


def _of_arms(arms: Arms) -> Pilot:
    counts = np.ones(arms.n) if arms.counts is None else arms.counts
    totals, why_not_evidence = np.asarray(arms.means) * counts, None
    is_whole = np.allclose([totals, counts], np.round([totals, counts]), rtol=0, atol=1e-6)
    if arms.kind == "bernoulli" and arms.counts is not None and is_whole:
        totals = np.round(totals)
    else:
        why_not_evidence = "only its means were given, and not its single measurements"
    return Pilot(list(arms.labels), np.arange(arms.n), totals, counts, why_not_evidence)


def with_pilot(pilot: Pilot, design: Design, labels: list[str]) -> tuple[Design, list[Entry]]:
    """The design that says how a pilot is used, and the entries that record its measurements.

    A pilot counts as evidence if that is valid. Otherwise there are no entries. The pilot then
    gives the algorithm a head start or, if it takes none, the order in which it tries the arms.
    """
    if design.resolved.algorithm.withhold is None:
        raise ValueError(f"pilot cannot be used with {design.algorithm}")
    candidates = [label for label in labels if label not in design.controls]
    arms = _places(pilot.labels, candidates)[pilot.owners]
    if (arms < 0).all():
        raise ValueError(f"pilot has none of these arms: its first label is {pilot.labels[0]!r}")
    first = dict(first_pulls(design))
    if why_not_evidence := _why_not_evidence(pilot, arms, design, set(first)):
        is_control = np.isin(pilot.labels, list(design.reference))[pilot.owners]
        if (steps := steps_of(design.resolved.algorithm)) and steps.capabilities.head_start:
            return _with_head_start(pilot, arms, is_control, design, why_not_evidence), []
        ranking = np.argsort(-_z_scores(pilot, arms, is_control, design), kind="stable")
        ranking = np.append(ranking[ranking < len(candidates)], ranking[ranking >= len(candidates)])
        seats = np.zeros(design.capacity, int)
        seats[ranking] = [*first, *(seat for seat in range(design.capacity) if seat not in first)]
        note = f"The pilot only decides which arms are tried first, as {why_not_evidence}."
        return dataclasses.replace(design, seats=seats.tolist(), pilot=note), []

    low, high = design.reward_limits
    if not (fits := (low <= (means := pilot.totals / pilot.counts)) & (means <= high)).all():
        raise ValueError(f"pilot holds {means[~fits][0]:g}, which is outside [{low:g}, {high:g}]")
    order = seeded_stream(design.seed, "pilot").permutation(len(arms))  # It may be sorted by value.
    arm, count = arms[order].tolist(), pilot.counts[order].round().astype(int).tolist()
    tickets, rewards = list(range(1, len(arm) + 1)), pilot.totals[order].tolist()
    note = (
        f"The pilot's {sum(count):,} measurements count as evidence, so it must list every arm "
        "that it measured, and not just the promising ones. Nor may an arm have been measured "
        "more or less often because of its values."
    )
    return dataclasses.replace(design, pilot=note), [
        {"kind": EntryKind.ASK, "arm": arm, "tag": [first[one] for one in arm], "pilot": True},
        {"kind": EntryKind.TELL, "ticket": tickets, "reward": rewards, "count": count},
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


def _why_not_evidence(
    pilot: Pilot, arms: NDArray[np.intp], design: Design, known: set[int]
) -> str | None:
    """Why counting the pilot would break the guarantee, or None if it would not."""
    if design.reference:
        return "it is not known which of its measurements shared a plate with the reference"
    if left_out := len(np.unique(pilot.owners[arms < 0])):
        return f"{left_out:,} of its arms are left out, and the others may be here by luck"
    if (
        design.traits.needs_own_pull_order
        or design.traits.has_brackets
        or not known.issuperset(arms.tolist())
    ):
        return f"{design.algorithm} takes only measurements that it asked for"
    if design.items:
        return "its items are not known"
    if pilot.counts.max() > MAX_COUNT or pilot.counts.sum() > design.max_observations:
        return "it holds more measurements than an experiment can"
    return pilot.why_not_evidence or (design.why_no_counts() if pilot.counts.max() > 1 else None)


def _with_head_start(
    pilot: Pilot, arms: NDArray[np.intp], is_control: NDArray[np.bool_], design: Design, why: str
) -> Design:
    """The design, with each arm's pilot in units of the noise. No guarantee rests on any of it."""
    objective, is_arm = design.objective, arms >= 0
    threshold, signs = objective.threshold or 0.0, [objective.sign, -1][: 1 + objective.two_sided]
    totals, counts = (
        np.bincount(arms[is_arm], x[is_arm], design.capacity) for x in (pilot.totals, pilot.counts)
    )
    means = totals / np.where(counts > 0, counts, 1)
    scale = _scale(pilot) if design.sigma is None else np.asarray(design.sigma)
    if design.reference:
        means -= _level_of_controls(pilot, is_control, float(scale))
    # Against a reference on two sides, the threshold is a margin that each side has to pass.
    is_margin = design.reference and objective.two_sided
    passed = [
        sign * means - threshold if is_margin else sign * (means - threshold) for sign in signs
    ]
    effects = np.clip(np.array(passed) / scale, -_LARGEST_EFFECT, _LARGEST_EFFECT)
    counts = np.minimum(counts, _SUREST**2 / np.maximum(effects.max(axis=0) ** 2, 1e-12))
    note = (
        f"The pilot is no evidence, as {why}. It decides which arms are tried first and which need "
        "less evidence, so never enter its measurements as answers."
    )
    excess = (effects * counts).round(4).tolist()
    return dataclasses.replace(
        design, pilot=note, pilot_excess=excess, pilot_counts=counts.round(4).tolist()
    )


def _by_label(pilot: Pilot) -> tuple[Floats, Floats]:
    """[labels] the mean of each one's measurements, and their number."""
    totals, counts = (np.bincount(pilot.owners, x) for x in (pilot.totals, pilot.counts))
    return totals / np.where(counts > 0, counts, 1), counts.astype(float)


def _scale(pilot: Pilot) -> float:
    """About the standard deviation of one measurement.

    Replicates overstate it if they come from plates with different offsets, and the spread of the
    arms' means does if many arms are hits. So it is the lesser of what those two show.
    """
    means, counts = _by_label(pilot)
    freedom = np.bincount(pilot.owners) - 1
    misses = pilot.totals - pilot.counts * means[pilot.owners]
    squares = np.bincount(pilot.owners, misses**2 / np.maximum(pilot.counts, 1))[freedom > 0]
    freedom = freedom[freedom > 0]
    # Dividing by the median of a χ² makes the median of these the variance of normal noise.
    within = _typical(np.sqrt(squares / (freedom * (1 - 2 / (9 * freedom)) ** 3)))
    means, counts = means[counts > 0], counts[counts > 0]
    between = _typical(np.abs(means - np.median(means)) * np.sqrt(counts)) / _MEDIAN_DEVIATION
    if within and between and len(means) >= _MANY_ARMS:
        return min(within, between)
    return within or between or 1.0


def _typical(sizes: Floats) -> float:
    """The median or, if most are 0, the root mean square; 0 if there are none."""
    return float(np.median(sizes) or np.sqrt(np.mean(sizes**2))) if len(sizes) else 0.0


def _level_of_controls(pilot: Pilot, is_control: NDArray[np.bool_], scale: float) -> float:
    """What the reference read in the pilot. A few control wells are noisier than the median arm.

    So it is that arm's mean, but no further than two standard errors from the controls' own.
    """
    means, counts = _by_label(pilot)
    usual = float(np.median(means[counts > 0]))
    if not (wells := pilot.counts[is_control].sum()):
        return usual
    own, reach = pilot.totals[is_control].sum() / wells, 2 * scale / np.sqrt(wells)
    return float(np.clip(usual, own - reach, own + reach))


def _z_scores(
    pilot: Pilot, arms: NDArray[np.intp], is_control: NDArray[np.bool_], design: Design
) -> NDArray[np.float64]:
    """[capacity] how far each arm is beyond the threshold, or the rest, in standard errors."""
    objective = design.objective
    level = objective.threshold
    if level is None or design.reference:  # The threshold is then no reward to compare with.
        level = float(np.median((pilot.totals / pilot.counts)[is_control | ~is_control.any()]))
    totals, counts = (
        np.bincount(arms[arms >= 0], x[arms >= 0], design.capacity)
        for x in (pilot.totals, pilot.counts)
    )
    excess = totals - level * counts
    excess = np.abs(excess) if objective.two_sided else objective.sign * excess
    return excess / np.sqrt(np.where(counts > 0, counts, 1))
