"""Drawing curves that are already computed. Nothing here knows of results or sweeps."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from numpy.typing import NDArray

from jaxbandit import _text
from jaxbandit.results import style
from jaxbandit.results._metrics import Curve, Metric, Query
from jaxbandit.results.intervals import Estimate

Axis = tuple[str, list[Any]]  # of a sweep: its name and values
_ARGUMENTS = {"t": "pulls", "epsilon": "ε", "k": "k"}
_MOST_NUMBERED_CELLS = 150
_ROW_INCHES, _MARGIN_INCHES, _MOST_INCHES = 0.17, 1.4, 20  # of a heat map
_MOST_COLUMN_NAMES = 25
_THOUSANDS = "{x:,.10g}"


def curves(
    drawn: list[Curve], metric: Metric, goal: str, subject: list[str], ax: Axes | None
) -> Axes:
    """A metric against its argument. `subject` holds the parts of the title."""
    ax = style.axes(ax)
    for curve in drawn:
        _band(ax, curve, metric)
    if metric.argument == "t" and goal == "good_arm" and metric.name != "cumulative_regret":
        ax.set_xscale("log")
    elif metric.argument != "epsilon":
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter(_THOUSANDS)
    _scale_values(ax, metric, drawn)
    title = ", ".join([*subject, "95% bands"])
    return style.finish(ax, _ARGUMENTS[str(metric.argument)], metric.title, title)


def line(rows: list[Curve], query: Query, x: Axis, subject: list[str], ax: Axes | None) -> Axes:
    """A line for each row of a sweep, along its axis `x`."""
    name, values = x
    numeric = all(type(value) in (int, float) for value in values)
    places = np.array(values if numeric else range(len(values)), dtype=np.float64)
    order = np.argsort(places)
    ax = style.axes(ax)
    for i, row in enumerate(rows):
        shift = 0 if numeric else 0.5 * ((i + 0.5) / len(rows) - 0.5)
        estimate = Estimate(*(part[order] for part in row.estimate))
        curve = Curve(row.name, places[order] + shift, estimate, row.at_least[order], row.horizon)
        _band(ax, curve, query.metric, points=not numeric)
    if not numeric:
        _name_columns(ax, values)
        ax.set_xlim(-0.5, len(values) - 0.5)
    elif places.min() > 0 and places.max() >= 20 * places.min():
        ax.set_xscale("log")
        if places.max() < 1000 * places.min():  # where Matplotlib's own labels may collide
            ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            ax.xaxis.set_major_formatter(_THOUSANDS)
            ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    _scale_values(ax, query.metric, rows)
    return style.finish(ax, name, query.title, ", ".join([*subject, "95% intervals"]))


def pulls(
    points: dict[str, tuple[NDArray[Any], NDArray[Any]]], subject: list[str], ax: Axes | None
) -> Axes:
    """For each name, the arms' [n] pulls against their [n] means."""
    ax = style.axes(ax)
    for name, (means, counts) in points.items():
        colour, marker = style.line(len(ax.lines))["color"], "osDvP"[len(ax.lines) % 5]
        size = 5 if len(means) <= 50 else 2.5
        ax.plot(means, counts, marker, color=colour, ms=size, label=style._in_legend(name))
    ax.set_yscale("symlog", linthresh=1, linscale=0.3, subs=range(2, 10))  # a count can be 0
    ax.set_ylim(bottom=max(ax.get_ylim()[0], -0.1))
    style.plain_log_ticks(ax.yaxis)
    return style.finish(ax, "true mean", "mean pulls of an arm", ", ".join(subject))


def heatmap(
    rows: list[Curve],
    query: Query,
    x: Axis,
    y: Axis,
    maximise: bool,
    subject: list[str],
    ax: Axes | None,
) -> Axes:
    """A row of cells for each value of `y`. Brighter is better."""
    values = np.array([row.estimate.value for row in rows])
    shown = values[np.isfinite(values)]
    wide = shown.size > 0 and shown.min() > 0 and shown.max() > 30 * shown.min()
    ax, rows_per_name = _room_for(len(rows), ax)
    image = ax.imshow(
        np.ma.masked_invalid(values),
        cmap="viridis" if maximise else "viridis_r",
        norm=colors.LogNorm() if wide else None,
        origin="lower",
        aspect="auto",
    )
    if shown.size:
        ax.figure.colorbar(image, ax=ax, label=query.title)
    numbered = rows_per_name == 1 and (values.size <= _MOST_NUMBERED_CELLS or values.shape[1] <= 10)
    for (row, column), value in np.ndenumerate(values):
        colour = "black"
        if np.isfinite(value):
            text = _text.number(value) if numbered else ""
            colour = "black" if image.to_rgba(np.array([value]))[0][1] > 0.6 else "white"
        elif np.isnan(value):
            text = "n/a"
        else:
            text = _text.lower_bound(rows[row].at_least.item(column), rows[row].horizon)
            text = text if numbered else "△"
        size = "small" if values.shape[1] <= 6 else "xx-small"
        ax.text(column, row, text, ha="center", va="center", color=colour, fontsize=size)
    _name_columns(ax, x[1])
    ax.set_yticks(range(0, len(values), rows_per_name), _tick_labels(y[1])[::rows_per_name])
    style.finish(ax, x[0], y[0], ", ".join([*subject, "brighter is better"]))
    ax.grid(False)
    return ax


def _room_for(rows: int, given: Axes | None) -> tuple[Axes, int]:
    """Axes, tall enough if they are new; and the rows that one line of text takes there."""
    ax = style.axes(given)
    figure: Any = ax.figure
    if given is None:
        needed = min(rows * _ROW_INCHES + _MARGIN_INCHES, _MOST_INCHES)
        figure.set_figheight(max(figure.get_figheight(), needed))
    inches = (
        figure.get_figheight() - _MARGIN_INCHES if given is None else ax.bbox.height / figure.dpi
    )
    return ax, max(1, math.ceil(0.99 * rows * _ROW_INCHES / inches))


def _band(ax: Axes, curve: Curve, metric: Metric, points: bool = False) -> None:
    name, x, estimate, at_least, horizon = curve
    limit = horizon if metric.is_time else None
    style.band(ax, x, estimate, label=name, horizon=limit, at_least=at_least, points=points)


def _scale_values(ax: Axes, metric: Metric, drawn: list[Curve]) -> None:
    if metric.is_time:
        ax.set_yscale("symlog", linthresh=1, linscale=0.3, subs=range(2, 10))  # a time can be 0
        ax.autoscale_view()
        ax.set_ylim(bottom=max(ax.get_ylim()[0], -0.1))
        style.plain_log_ticks(ax.yaxis)
    elif max(np.abs(curve.estimate.value).max() for curve in drawn) >= 1000:
        ax.yaxis.set_major_formatter(_THOUSANDS)


def _tick_labels(values: list[Any]) -> list[str]:
    return [style.plain(f"{v:.3g}" if isinstance(v, float) else str(v), 30) for v in values]


def _name_columns(ax: Axes, values: list[Any]) -> None:
    labels = _tick_labels(values)
    crowded = len(labels) * max(map(len, labels)) > 55
    slant: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    every = math.ceil(len(labels) / _MOST_COLUMN_NAMES)
    ax.set_xticks(range(0, len(labels), every), labels[::every], **(slant if crowded else {}))
