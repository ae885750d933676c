"""The picture of one trial: its brackets opening, taking turns and being pruned."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxbandit.results import _fitting, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 240  # of the pulls, on a logarithmic scale; early ones are a single pull wide


class BracketHistory(NamedTuple):
    """What the R brackets of a trial did. An algorithm without any has one, of all arms.

    Attributes:
        turn: [pulls] the bracket, from 0, that asked for each pull; -1 if none did.
        sizes: [R] the arms in each.
        opened_at: [R] the first pull, from 1, at which each was open; 0 if it never was.
        pruned_at: [R] the first pull at which each had been pruned; 0 if it never was.
    """

    turn: NDArray[np.int32]
    sizes: NDArray[np.int32]
    opened_at: NDArray[np.int32]
    pruned_at: NDArray[np.int32]


class AnswerCurves(NamedTuple):
    """What is drawn below the brackets: how the answer changed."""

    label: str
    curves: dict[str, NDArray[Any]]  # [pulls] each, by their names in the legend
    target: tuple[str, float] | None = None  # a level to compare them with


def draw(brackets: BracketHistory, progress: AnswerCurves, title: str, axes: Any = None) -> Any:
    """Draw on two axes, by default those of a new figure, and give them."""
    if axes is None:
        import matplotlib.pyplot as plt

        width, height = _fitting.figure_size()
        rows = min(int(np.count_nonzero(brackets.opened_at)), 8)
        shape = {"figsize": (width, 1.1 * height), "height_ratios": (rows + 1, 6)}
        _, axes = plt.subplots(2, sharex=True, layout="constrained", **shape)  # type: ignore[call-overload]
    if np.shape(axes) != (2,):
        raise ValueError("axes must be two of Matplotlib's Axes: for the brackets and the answer")
    above, below = axes
    _draw_brackets(above, brackets, title)
    pulls = len(brackets.turn)
    for number, (name, values) in enumerate(progress.curves.items()):
        changes = np.unique([0, *(np.flatnonzero(values[1:] != values[:-1]) + 1), pulls - 1])
        below.step(changes + 1, values[changes], where="post", label=name, **style.line(number))
    if progress.target:
        name, level = progress.target
        below.axhline(level, color="0.4", linestyle=":", linewidth=1, label=name)
    style.finish(below, "Pulls", progress.label)
    for ax in axes:
        ax.set(xscale="log", xlim=(1, pulls + 1))
    style.plain_log_ticks(below.xaxis)
    return axes


def _draw_brackets(ax: Axes, brackets: BracketHistory, title: str) -> None:
    """A row for each bracket that opened. The height of its bar is its share of the pulls."""
    pulls, colour = len(brackets.turn), style.line(0)["color"]
    edges = _bin_edges(brackets)
    rows = np.flatnonzero(brackets.opened_at)
    for row in rows.tolist():
        opened, pruned = brackets.opened_at[row], brackets.pruned_at[row]
        shares = np.add.reduceat(brackets.turn == row, edges[:-1] - 1) / np.diff(edges)
        names = ("open", "its share of the pulls") if row == 1 else (None, None)
        span = opened, pruned or pulls + 1
        ax.fill_between(span, row - 0.4, row + 0.4, color=colour, alpha=0.2, lw=0, label=names[0])
        bars = row - 0.4 + 0.8 * shares
        ax.stairs(bars, edges, baseline=row - 0.4, fill=True, color=colour, lw=0, label=names[1])
    if len(gone := np.flatnonzero(brackets.pruned_at)):
        ax.plot(brackets.pruned_at[gone], gone, "X", color=style.line(1)["color"], label="pruned")
    ax.set_yticks(rows, [f"{size:,}" for size in brackets.sizes[rows]])
    style.finish(ax, "", "Arms in the bracket" if len(rows) > 2 else "Arms", title)
    ax.grid(False)


def _bin_edges(brackets: BracketHistory) -> NDArray[np.int64]:
    """Pulls, from 1, that begin the bins.

    A bin is one pull for as long as single turns can be told apart. After that it holds whole laps
    of the brackets, or chance would give some a turn more than others and so draw stripes.
    """
    pulls, turn = len(brackets.turn), brackets.turn
    wanted = np.unique(np.geomspace(1, pulls + 1, _BINS).round().astype(np.int64))
    laps = np.r_[1, np.flatnonzero(np.diff(turn) < 0) + 2, pulls + 1]
    lap_starts = laps[np.searchsorted(laps, wanted)]
    is_single = np.diff(wanted, append=pulls + 3) == 1
    is_far = lap_starts > 1.05 * wanted  # as where one bracket has all the pulls
    events = np.r_[brackets.opened_at, brackets.pruned_at]
    edges = np.where(is_single | is_far, wanted, lap_starts)
    return np.unique(np.r_[1, edges, events[events > 0], pulls + 1])
