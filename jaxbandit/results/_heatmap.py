"""Heat maps of a metric over two axes of a sweep, in one panel or several."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib import colors, transforms
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from numpy.typing import NDArray

from jaxbandit import _text
from jaxbandit.results import _fitting, _panels, _plots, style
from jaxbandit.results._metrics import Curve, Query

_ROW_EMS = 1.22  # the least height of a row that is named, in heights of the font
_LEAST_POINTS = 5  # of the numbers in the cells, which are left out if they would be smaller
_MARKS = {"best": ("*", 9), "ties": ("o", 4.5)}  # the marker, and its size in points
_LUMINANCE = np.array([0.299, 0.587, 0.114, 0])  # of red, green, blue and alpha


class HeatMap(NamedTuple):
    """What one panel shows."""

    rows: list[Curve]
    best: NDArray[np.bool_]  # [rows, columns]
    ties: NDArray[np.bool_]  # [rows, columns] the cells that the trials cannot tell from the best


def plot(
    grids: list[HeatMap],
    names: list[str] | None,
    x: _plots.Axis,
    y: _plots.Axis,
    query: Query,
    maximise: bool,
    subject: list[str],
    given: Any,
) -> list[Axes]:
    """One heat map; or with `names`, a panel for each. A new figure is tall enough for its rows."""
    em = _fitting.em()
    rows = len(y[1]) * _ROW_EMS * em
    if names is None:
        axes = [style.axes(given)]
    else:
        widest = max(map(_fitting.width_of, _plots.tick_labels(y[1])))
        least = max(len(x[1]) * 2.6, 10) * em, 1.6 * rows + 4 * em
        panels = _panels.Panels(given, len(grids), least, beside=widest + 8 * em)
        axes = panels.axes
    figure: Any = axes[0].figure
    if names is None and given is None:
        needed = min(rows + _panels.MARGIN_EMS * em, _panels.MOST_INCHES)
        figure.set_figheight(max(figure.get_figheight(), needed))

    colours = _colouring(grids, maximise)
    best = "best on its arms" if "arms" in (x[0], y[0]) else "best"
    images = [_draw(ax, grid, y, best, **colours) for ax, grid in zip(axes, grids, strict=True)]
    bar = figure.colorbar(images[0], ax=axes if names else axes[0], aspect=20 * len(axes) ** 0.5)
    bar.ax.set_visible(any(np.isfinite(x.estimate.value).any() for g in grids for x in g.rows))
    labels = _plots.Labels(x[0], y[0], "brighter is better")
    if names is None:
        style._label(axes[0], labels.x, labels.y, ", ".join([*subject, labels.note]))
    else:
        panels.finish(labels, names, subject)

    _lay_out(axes[0])
    _fitting.set_wrapped(bar.ax.yaxis.label, query.title, bar.ax.bbox.height / figure.dpi + 2 * em)
    for ax in axes:
        ax.grid(False)
        _name_cells(ax, x, y)
    if names is None and (marks := style._legend_entries(axes)):
        _fitting.add_legend_below(axes[0], marks)
    _lay_out(axes[0])
    for ax, grid in zip(axes, grids, strict=True):
        _write_values(ax, grid)
    return axes


def _lay_out(ax: Axes) -> None:
    """Give the axes their final size now, and not only when the figure is drawn."""
    figure: Any = ax.figure.figure  # which is the whole of a subfigure
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    _fitting.make_room(ax)


def _colouring(grids: list[HeatMap], maximise: bool) -> dict[str, Any]:
    """Keywords of `imshow` by which brighter is better.

    The scale spans the cells' intervals, so that differences within the noise look small.
    """
    values, lows, highs = np.concatenate([row.estimate for x in grids for row in x.rows], axis=1)
    shown = np.isfinite(values)
    is_wide = shown.any() and 0 < 30 * values[shown].min() < values[shown].max()
    ends = np.concatenate([values[shown], lows[shown], highs[shown]])
    ends = ends[np.isfinite(ends) & (ends >= values[shown].min() / 2 if is_wide else True)]
    norm = (colors.LogNorm if is_wide else colors.Normalize)(
        *((ends.min(), ends.max()) if len(ends) else (0, 1))
    )
    scale = matplotlib.colormaps.get_cmap(matplotlib.rcParams["image.cmap"])
    brightens = _LUMINANCE @ scale(1.0) >= _LUMINANCE @ scale(0.0)
    return {"cmap": scale if brightens == maximise else scale.reversed(), "norm": norm}


def _draw(ax: Axes, grid: HeatMap, y: _plots.Axis, best: str, **colours: Any) -> AxesImage:
    """The cells and their marks. Their text follows once the layout is known."""
    values = np.array([row.estimate.value for row in grid.rows])
    image = ax.imshow(np.ma.masked_invalid(values), origin="lower", aspect="auto", **colours)
    ax.set_yticks(range(len(values)), _plots.tick_labels(y[1]))
    ax.set_xticks([])
    ax.minorticks_off()
    look: dict[str, Any] = {"color": "white", "mec": "black", "mew": 0.5, "ls": "none"}
    for gid, cells, label in (("best", grid.best, best), ("ties", grid.ties, "ties with it")):
        row, column = np.nonzero(cells)
        if len(row):
            marker, size = _MARKS[gid]
            ax.plot(column, row, marker, ms=size, gid=gid, label=label, **look)
    ax.set(xlim=(-0.5, values.shape[1] - 0.5), ylim=(-0.5, len(values) - 0.5))
    return image


def _name_cells(ax: Axes, x: _plots.Axis, y: _plots.Axis) -> None:
    """Name as many columns and rows as the laid-out axes have room for."""
    width, height = np.divide(ax.bbox.size, ax.figure.dpi)
    _plots.name_columns(ax, x[1], width)
    row = _ROW_EMS * _fitting.em(_fitting.chosen("ytick.labelsize", None))
    every = math.ceil(0.99 * len(y[1]) * row / height)
    ax.set_yticks(range(0, len(y[1]), every), _plots.tick_labels(y[1])[::every])


def _write_values(ax: Axes, grid: HeatMap) -> None:
    """Write each cell's value in it if there is room, and in any case mark those that have none."""
    image = ax.images[-1]
    values = np.array([row.estimate.value for row in grid.rows])
    texts = np.array([_texts(row) for row in grid.rows])
    width, height = np.divide(ax.bbox.size, ax.figure.dpi) / values.shape[::-1]
    widest = _fitting.width_of(max(texts.flat, key=len), 72)  # for each inch of the font's height
    points = 72 * min(_fitting.em("small"), 0.86 * width / widest, 0.8 * height)
    _place_marks(ax, 72 * width, 72 * height, points if points >= _LEAST_POINTS else 0)
    for (row, column), value in np.ndenumerate(values):
        text, colour = texts.item(row, column), matplotlib.rcParams["text.color"]
        if np.isfinite(value):
            colour = "black" if _LUMINANCE @ image.to_rgba(np.array([value]))[0] > 0.5 else "white"
        if points < _LEAST_POINTS:
            if not np.isinf(value):
                continue
            text = "△"
        size = max(points, _LEAST_POINTS)
        ax.text(column, row, text, ha="center", va="center_baseline", color=colour, fontsize=size)


def _place_marks(ax: Axes, width: float, height: float, font: float) -> None:
    """Shrink the marks to their cells, and move them above any numbers. All sizes are in points."""
    free = min(width, (height - 0.75 * font) / 2 if font else height, _MARKS["best"][1] + 3)
    right, up = ((free - width) / 144, (height - free) / 144) if font else (0, 0)  # in inches
    cornered = ax.transData + transforms.ScaledTranslation(right, up, ax.figure.dpi_scale_trans)
    for marks in ax.lines:
        if marks.get_gid() in _MARKS:
            scale = np.clip(free / _MARKS["best"][1], 0.5, 1)
            marks.set(transform=cornered, markersize=scale * marks.get_markersize())


def _texts(row: Curve) -> list[str]:
    return [
        _text.lower_bound(least, row.horizon) if np.isinf(value) else _text.number(value)
        for value, least in zip(row.estimate.value, row.at_least, strict=True)
    ]
