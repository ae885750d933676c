"""A picture of the findings."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxbandit.log.design import Design
from jaxbandit.results import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMED = 8  # arms in a plot
_FINDINGS = "discovery", "recommended", "selected"


def plot(design: Design, frame: pd.DataFrame, ax: Axes | None, rivals: int = 0) -> Axes:
    """Each measured arm's mean against its count. The findings have their intervals and names.

    The first few undecided arms, as many as `rivals`, are named too.
    """
    ax, arms_in_all, frame = style.axes(ax), len(frame), frame[frame["count"] > 0]
    spread = np.random.default_rng(0).uniform(0.93, 1.07, len(frame))  # so that points stand apart
    frame = frame.assign(x=frame["count"] * spread)
    frame["verdict"] = frame["verdict"].replace(dict.fromkeys(("ruled out", "beaten"), "undecided"))
    colours = {"undecided": "0.65", "reference": style.COLOURS[0]}
    colours["positive control"] = style.COLOURS[2]
    colours |= dict.fromkeys(_FINDINGS, style.COLOURS[1])
    for verdict, colour in colours.items():
        if len(arms := frame[frame["verdict"] == verdict]):
            group = "others" if verdict == "undecided" else verdict
            name = group if verdict == "recommended" else f"{group} ({len(arms):,})"
            size = 8 if verdict == "undecided" else 22
            ax.scatter(arms["x"], arms["mean"], size, colour, label=name, linewidths=0)
    found = frame[frame["verdict"].isin(_FINDINGS)]
    bounded = found.dropna(subset=["lower", "upper"])
    ax.vlines(bounded["x"], bounded["lower"], bounded["upper"], style.COLOURS[1], alpha=0.3, lw=1)
    if (threshold := design.objective.threshold) is not None:
        is_mirrored = design.reference and design.objective.two_sided
        for level in {threshold, -threshold if is_mirrored else threshold}:
            ax.axhline(level, color="0.2", linestyle="--", linewidth=0.8)
    ax.set_xscale("log")
    style.plain_log_ticks(ax.xaxis)
    _name(ax, pd.concat([found, frame[frame["verdict"] == "undecided"].head(rivals)]))
    meaning = "mean less the reference on the same plate" if design.reference else "mean"
    title = f"{len(frame):,} of {arms_in_all:,} arms, in {frame['count'].sum():,} measurements"
    legend = style.finish(ax, "measurements of the arm", meaning, title).get_legend()
    if legend and not design.tests_arms:  # Left to itself, it may cover a winner's interval.
        legend.set_loc("upper right" if design.objective.seeks_low else "lower right")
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
