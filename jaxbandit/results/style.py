"""One look for every plot: colours that colour-blind readers can tell apart, each with its dash.

Where you have changed Matplotlib's settings, as with a style sheet, yours are used: for the
colours, the figure's size, the fonts, the grid and the frame. Nothing here changes them, and all
text is drawn as it is, never as mathtext.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxbandit import _text
from jaxbandit.results import _fitting
from jaxbandit.results.intervals import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

__all__ = ["COLOURS", "axes", "band", "finish", "line", "plain"]

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#888888")
"""Okabe and Ito's palette, with grey in place of its yellow."""

_DASHES = ("-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)))
_CENSORED = "censored: at least this"
_LOOK = (  # A user who has changed any of these also decides on the grid and the frame.
    *("axes.prop_cycle", "axes.facecolor", "axes.linewidth", "axes.grid", "grid.color"),
    *("axes.spines.top", "axes.spines.right", "xtick.top", "ytick.right"),
)


def axes(ax: Axes | None = None) -> Axes:
    """`ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=_fitting.figure_size(), layout="constrained")[1]


def line(index: int) -> dict[str, Any]:
    """Keywords of `Axes.plot` for the curve with this number. The first 40 all differ.

    Your own `axes.prop_cycle` is followed as it is, and dashes are added only once it repeats.
    """
    cycle = _fitting.chosen("axes.prop_cycle", None)
    if cycle is None:
        return {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}
    turn, place = divmod(index, len(cycle))
    usual = {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[turn % len(_DASHES)]}
    return usual | list(cycle)[place]


def plain(text: str, width: int = 60) -> str:
    """`text` cut to `width` letters and escaped, so that Matplotlib draws it as it is."""
    return _fitting.escaped(_text.shorten(text, width))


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
        style = {"marker": "osDvP"[index % 5], **style, "linestyle": "none"}
        style.pop("dashes", None)
        ax.vlines(x[bounded], low[bounded], high[bounded], color=colour)
    else:
        if len(x) <= 16:
            style = {"marker": "o", "markersize": _fitting.chosen("lines.markersize", 4), **style}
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
    """Label the axes, and add a light grid and a legend that explains any censored points.

    Text is wrapped to the size of the axes, and a legend that is too large for them goes outside.
    """
    _label(ax, xlabel, ylabel, title)
    _fitting.add_legend(ax, _legend_entries([ax]))
    _fitting.make_room(ax)
    return ax


def _label(ax: Axes, xlabel: str, ylabel: str, title: str) -> None:
    width, height = _fitting.room(ax)
    _fitting.set_wrapped(ax.set_xlabel(""), xlabel, width)
    _fitting.set_wrapped(ax.set_ylabel(""), ylabel, height)
    size = _fitting.chosen("axes.titlesize", "medium")
    if _fitting.is_alone(ax):  # Matplotlib wraps it at the figure's edges, whatever size that gets.
        ax.set_title(plain(title, 200), fontsize=size, wrap=True)
    else:
        _fitting.set_wrapped(ax.set_title("", fontsize=size), title, width)
    if not any(map(_fitting.is_customised, _LOOK)):
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="0.92")
        ax.set_axisbelow(True)


def _legend_entries(panels: Iterable[Axes]) -> list[Any]:
    """What is labelled in some axes, with each label once, and a key to censored points."""
    from matplotlib.lines import Line2D

    entries: list[Any] = []
    is_censored = False
    for ax in panels:
        known = {entry.get_label() for entry in entries}
        entries += [x for x in ax.get_legend_handles_labels()[0] if x.get_label() not in known]
        is_censored |= any(drawn.get_gid() == "censored" for drawn in ax.lines)
    mark: dict[str, Any] = {"marker": "^", "fillstyle": "none", "linestyle": "none"}
    return (
        [*entries, Line2D([], [], color="0.5", label=_CENSORED, **mark)] if is_censored else entries
    )
