"""Every arm's count, mean, interval and verdict, as a table and as a plot."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxbandit.live import _intervals
from jaxbandit.live._ledger import NO_SEAT, Ledger
from jaxbandit.live._setup import Setup
from jaxbandit.live._status import Findings
from jaxbandit.results import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VERDICTS = "recommended", "discovery", "undecided", "not measured", "retired", "reference"
_NAMED = 8  # arms in a plot


def table(ledger: Ledger, findings: Findings) -> pd.DataFrame:
    counts, means = _means(ledger)
    lower, upper, meaning = _intervals.of(ledger, counts, means, len(findings.discovered))
    verdicts = np.where(counts > 0, "undecided", "not measured").astype(object)
    verdicts[list(ledger.retired)] = "retired"
    verdicts[ledger.seats == NO_SEAT] = "reference"
    verdicts[findings.discovered] = "discovery"
    if findings.recommended is not None:
        verdicts[findings.recommended] = "recommended"
    columns = {"label": ledger.labels, "count": counts, "mean": means}
    frame = pd.DataFrame(columns | {"lower": lower, "upper": upper, "verdict": verdicts})
    if two_sided := ledger.setup.settings.get("two_sided"):
        sides = pd.Series(np.where(findings.below, "below", "above"))
        frame["side"] = sides.where(verdicts == "discovery")
    if findings.log_evalues is not None:
        frame["log_evalue"] = findings.log_evalues
    ranks = pd.Categorical(verdicts, _VERDICTS).codes
    seeks_low = findings.below.all() and not two_sided
    frame = frame.iloc[np.lexsort([means if seeks_low else -means, ranks])]
    frame.attrs["intervals"] = meaning
    return frame.rename_axis("arm")


def _means(ledger: Ledger) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """[arms] each. With a reference they are relative to it, on the plates that have counted."""
    rows = ledger.answers()
    totals = rows["reward"]
    if ledger.setup.reference:
        controls = rows[ledger.seats[rows["arm"]] == NO_SEAT]
        sums, sizes = (
            np.bincount(controls["plate"], controls[field], len(ledger.plates))
            for field in ("reward", "count")
        )
        rows = rows[np.isin(rows["plate"], ledger.closed) & (sizes[rows["plate"]] > 0)]
        totals = rows["reward"] - rows["count"] * sums[rows["plate"]] / sizes[rows["plate"]]
    sums, counts = (
        np.bincount(rows["arm"], x, len(ledger.labels)) for x in (totals, rows["count"])
    )
    return counts.astype(np.int64), sums / np.where(counts > 0, counts, np.nan)


def plot(setup: Setup, frame: pd.DataFrame, ax: Axes | None) -> Axes:
    """Each measured arm's mean against its count. The findings have their intervals and names."""
    ax, arms_in_all, frame = style.axes(ax), len(frame), frame[frame["count"] > 0]
    spread = np.random.default_rng(0).uniform(0.93, 1.07, len(frame))  # so that points stand apart
    frame = frame.assign(x=frame["count"] * spread)
    colours = {"undecided": "0.65", "reference": style.COLOURS[0]}
    colours |= dict.fromkeys(("discovery", "recommended"), style.COLOURS[1])
    for verdict, colour in colours.items():
        if len(arms := frame[frame["verdict"] == verdict]):
            name = verdict if verdict == "recommended" else f"{verdict} ({len(arms):,})"
            size = 8 if verdict == "undecided" else 22
            ax.scatter(arms["x"], arms["mean"], size, colour, label=name, linewidths=0)
    found = frame[frame["verdict"].isin(["discovery", "recommended"])]
    bounded = found.dropna(subset=["lower", "upper"])
    ax.vlines(bounded["x"], bounded["lower"], bounded["upper"], style.COLOURS[1], alpha=0.3, lw=1)
    if (threshold := setup.settings.get("threshold")) is not None:
        is_mirrored = setup.reference and setup.settings.get("two_sided")
        for level in {threshold, -threshold if is_mirrored else threshold}:
            ax.axhline(level, color="0.2", linestyle="--", linewidth=0.8)
    ax.set_xscale("log")
    ax.xaxis.set_major_formatter("{x:,g}")
    _name(ax, found)
    meaning = "mean less the reference on the same plate" if setup.reference else "mean"
    title = f"{len(frame):,} of {arms_in_all:,} arms, in {frame['count'].sum():,} measurements"
    legend = style.finish(ax, "measurements of the arm", meaning, title).get_legend()
    if legend and setup.goal == "good_arm":  # Left to itself, it may cover the winner's interval.
        legend.set_loc("upper right" if setup.settings.get("minimize") else "lower right")
    return ax


def _name(ax: Axes, found: pd.DataFrame) -> None:
    """Label the first few arms, passing over any that would cover another's label."""
    taken: list[tuple[float, float]] = []
    ax.autoscale_view()
    for label, x, y in found[["label", "x", "mean"]].itertuples(index=False):
        u, v = ax.transAxes.inverted().transform(ax.transData.transform((x, y)))
        if len(taken) < _NAMED and all(abs(u - a) > 0.15 or abs(v - b) > 0.04 for a, b in taken):
            taken.append((u, v))
            side = math.copysign(4, 0.8 - u)
            ax.annotate(
                style.plain(label, 20),
                (x, y),
                (side, 2),
                textcoords="offset points",
                horizontalalignment="left" if side > 0 else "right",
                fontsize="x-small",
            )
