"""One look for every plot: colours that colour-blind readers can tell apart, each with its dash.

Nothing here changes Matplotlib's settings, and all text is drawn as it is, never as mathtext.
"""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxbandit import _text
from jaxbandit.results.intervals import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

__all__ = ["COLOURS", "axes", "band", "finish", "line", "plain"]

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#888888")
"""Okabe and Ito's palette, with grey in place of its yellow."""

_DASHES = ("-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)))
_CENSORED = "censored: at least this"


def axes(ax: Axes | None = None) -> Axes:
    """`ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(7, 4.4), layout="constrained")[1]


def line(index: int) -> dict[str, Any]:
    """Keywords of `Axes.plot` for the curve with this number. The first 40 all differ."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def plain(text: str, width: int = 60) -> str:
    """`text` cut to `width` letters and escaped, so that Matplotlib draws it as it is."""
    return _text.shorten(text, width).replace("$", r"\$")


def _in_legend(text: str) -> str:
    name = plain(text)
    return f" {name}" if name.startswith("_") else name  # or the legend would leave it out


def band(
    ax: Axes,
    x: ArrayLike,
    estimate: Estimate,
    *,
    label: str = "",
    index: int | None = None,
    horizon: float | None = None,
    at_least: ArrayLike | None = None,
    points: bool = False,
) -> None:
    """Draw a curve with its interval.

    Args:
        index: Picks the colour and dash; by default the next that `ax` has not used.
        horizon: For times. The band ends there, and infinite values are marked as censored.
        at_least: [points] lower bounds at which to mark them; by default the band's low end.
        points: Draw separate points with error bars, for an `x` that has no order.
    """
    if index is None:
        index = sum(drawn.get_gid() == "estimate" for drawn in ax.lines)
    style = line(index)
    colour = style["color"]
    x = np.asarray(x)
    value, low, high = (np.asarray(part, dtype=np.float64) for part in estimate)
    censored = np.isposinf(value)
    if horizon is not None:
        low, high = np.minimum(low, horizon), np.minimum(high, horizon)
    bounded = np.isfinite(low) & np.isfinite(high)
    if points or len(x) == 1:
        style |= {"linestyle": "none", "marker": "osDvP"[index % 5]}
        ax.vlines(x[bounded], low[bounded], high[bounded], color=colour)
    else:
        style |= {"marker": "o", "markersize": 4} if len(x) <= 16 else {}
        ax.fill_between(x, low, high, where=bounded.tolist(), color=colour, alpha=0.18, linewidth=0)
    ax.plot(x, np.where(censored, np.nan, value), label=_in_legend(label), gid="estimate", **style)
    if horizon is not None and censored.any():
        height = np.clip(low if at_least is None else np.asarray(at_least), 0, horizon)[censored]
        size = 5 + 3 * (sum(drawn.get_gid() == "censored" for drawn in ax.lines) % 4)  # they nest
        ax.plot(x[censored], height, "^", color=colour, fillstyle="none", ms=size, gid="censored")


def plain_log_ticks(axis: Axis) -> None:
    """Give a logarithmic axis of counts plain numbers, however narrow its range. Call it last."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    if high < 8 * max(low, 1):  # It may hold no power of ten at all.
        axis.set_major_locator(
            ticker.MaxNLocator(6, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
        )
        axis.set_minor_locator(ticker.NullLocator())
    elif high < 300 * max(low, 1):
        steps = np.outer(10.0 ** np.arange(10), [1, 2, 5]).ravel()
        axis.set_major_locator(ticker.FixedLocator([0] * bool(low <= 0) + steps.tolist()))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def finish(ax: Axes, xlabel: str, ylabel: str, title: str = "") -> Axes:
    """Label the axes, and add a light grid and a legend that explains any censored points."""
    from matplotlib.lines import Line2D

    ax.set_xlabel(plain(xlabel))
    ax.set_ylabel(plain(ylabel))
    ax.set_title("\n".join(plain(part, 80) for part in textwrap.wrap(title, 75)), fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
    handles = ax.get_legend_handles_labels()[0]
    if any(drawn.get_gid() == "censored" for drawn in ax.lines):
        mark: dict[str, Any] = {"marker": "^", "fillstyle": "none", "linestyle": "none"}
        handles.append(Line2D([], [], color="0.3", label=_CENSORED, **mark))
    if len(handles) > 8:
        columns = 1 + len(handles) // 25
        ax.legend(
            handles=handles,
            fontsize="x-small",
            ncols=columns,
            loc="upper left",
            bbox_to_anchor=(1, 1),
        )
    elif handles:
        ax.legend(handles=handles, fontsize="small", handlelength=3, edgecolor="none")
    return ax
