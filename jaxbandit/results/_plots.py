"""Drawing curves that are already computed. Nothing here knows of results or sweeps."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from numpy.typing import NDArray

from jaxbandit.results import _fitting, style
from jaxbandit.results._metrics import Curve, Metric, Query
from jaxbandit.results.intervals import Estimate

Axis = tuple[str, list[Any]]  # of a sweep: its name and values
_ARGUMENTS = {"t": "pulls", "epsilon": "ε", "k": "k"}
_THOUSANDS = "{x:,.10g}"


class Labels(NamedTuple):
    """What a function here says of the axes that it has drawn on."""

    x: str
    y: str
    note: str  # ends the title
    ticks: Callable[[Axes], None] | None = None  # sets those that depend on the axes' final limits


def finish(ax: Axes, labels: Labels, subject: list[str]) -> Axes:
    """Label a plot that has one panel. `subject` holds the parts of the title."""
    if labels.ticks:
        labels.ticks(ax)
    return style.finish(ax, labels.x, labels.y, ", ".join(filter(None, [*subject, labels.note])))


def curves(ax: Axes, drawn: list[Curve], metric: Metric, log_pulls: bool) -> Labels:
    """A metric against its argument. With `log_pulls`, pulls are on a logarithmic scale."""
    for curve in drawn:
        _band(ax, curve, metric)
    if metric.argument == "t" and log_pulls and metric.name != "cumulative_regret":
        ax.set_xscale("log")
    elif metric.argument != "epsilon":
        bins = min(6, _fitting.labels_across(ax, f"{ax.dataLim.x1:,.0f}  ") - 1)
        ax.xaxis.set_major_locator(
            ticker.MaxNLocator(max(bins, 2), integer=True, steps=[1, 2, 5, 10])
        )
        ax.xaxis.set_major_formatter(_THOUSANDS)
    ticks = _scale_values(ax, metric, drawn)
    return Labels(_ARGUMENTS[str(metric.argument)], metric.title, "95% bands", ticks)


def line(ax: Axes, rows: list[Curve], query: Query, x: Axis) -> Labels:
    """A line for each row of a sweep, along its axis `x`."""
    name, values = x
    numeric = all(type(value) in (int, float) for value in values)
    places = np.array(values if numeric else range(len(values)), dtype=np.float64)
    order = np.argsort(places, kind="stable")
    for i, row in enumerate(rows):
        shift = 0 if numeric else 0.5 * ((i + 0.5) / len(rows) - 0.5)
        estimate = Estimate(*(part[order] for part in row.estimate))
        curve = Curve(row.name, places[order] + shift, estimate, row.at_least[order], row.horizon)
        _band(ax, curve, query.metric, points=not numeric)
    if not numeric:
        name_columns(ax, values)
        ax.set_xlim(-0.5, len(values) - 0.5)
    elif places.min() > 0 and places.max() >= 20 * places.min():
        ax.set_xscale("log")
        if places.max() < 1000 * places.min():  # where Matplotlib's own labels may collide
            widest = max((_THOUSANDS.format(x=x) for x in places), key=len)[:6]
            has_room = _fitting.labels_across(ax, widest) >= 3.3 * np.ptp(np.log10(places))
            ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if has_room else (1,)))
            ax.xaxis.set_major_formatter(_THOUSANDS)
            ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    return Labels(name, query.title, "95% intervals", _scale_values(ax, query.metric, rows))


def pulls(ax: Axes, points: dict[str, tuple[NDArray[Any], NDArray[Any]]]) -> Labels:
    """For each name, the arms' [n] pulls against their [n] means."""
    for name, (means, counts) in points.items():
        colour, marker = style.line(len(ax.lines))["color"], "osDvP"[len(ax.lines) % 5]
        size = 5 if len(means) <= 50 else 2.5
        ax.plot(means, counts, marker, color=colour, ms=size, label=style._in_legend(name))
    return Labels("true mean", "mean pulls of an arm", "", _scale_counts(ax))


def tick_labels(values: Sequence[Any]) -> list[str]:
    return [style.plain(f"{v:.3g}" if isinstance(v, float) else str(v), 30) for v in values]


def name_columns(ax: Axes, values: list[Any], inches: float | None = None) -> None:
    """Name the places 0, 1, 2, ... across: turned if need be, and only as many as fit."""
    labels = tick_labels(values)
    size = _fitting.chosen("xtick.labelsize", None)
    each, em = (inches or _fitting.room(ax)[0]) / len(labels), _fitting.em(size)
    widths = np.array([_fitting.width_of(label, size) for label in labels])
    turned: dict[str, Any] = {"rotation": 0, "ha": "center"}
    if max(widths[1:] + widths[:-1], default=0) / 2 + 0.4 * em > each:
        slanted = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
        turned = slanted if each > 1.9 * em else {"rotation": 90}
    every = math.ceil(1.15 * em / each)
    ax.set_xticks(range(0, len(labels), every), labels[::every], **turned)


def _band(ax: Axes, curve: Curve, metric: Metric, points: bool = False) -> None:
    name, x, estimate, at_least, horizon = curve
    limit = horizon if metric.is_time else None
    style.band(ax, x, estimate, label=name, horizon=limit, at_least=at_least, points=points)


def _scale_values(ax: Axes, metric: Metric, drawn: list[Curve]) -> Callable[[Axes], None] | None:
    if metric.is_time:
        return _scale_counts(ax)
    if max(np.abs(curve.estimate.value).max() for curve in drawn) >= 1000:
        ax.yaxis.set_major_formatter(_THOUSANDS)
    return None


def _scale_counts(ax: Axes) -> Callable[[Axes], None]:
    """Make the vertical scale logarithmic, but for the step from 0 to 1. Gives `Labels.ticks`."""
    ax.set_yscale("symlog", linthresh=1, linscale=0.3, subs=range(2, 10))
    ax.autoscale_view()
    ax.set_ylim(bottom=max(ax.get_ylim()[0], -0.1))
    return lambda ax: style.plain_log_ticks(ax.yaxis)
