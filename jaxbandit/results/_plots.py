"""The plots of results and sweeps. Each computes all it needs before it opens a figure."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from numpy.typing import NDArray

from jaxbandit.results import _text, style
from jaxbandit.results._metrics import Metric, Query
from jaxbandit.results.intervals import Estimate

if TYPE_CHECKING:
    from jaxbandit.results._result import Result
    from jaxbandit.results._sweep import Sweep

_ARGUMENTS = {"t": "pulls", "epsilon": "ε", "k": "k"}
_MOST_NUMBERED_CELLS = 150
_THOUSANDS = "{x:,.10g}"


def curves(results: dict[str, Result], metric: Metric, ax: Axes | None) -> Axes:
    """Each named result's metric against its argument."""
    if metric.argument is None:
        raise ValueError(f"{metric.name} is one number for each trial, so it has no curve")
    grids = [r.times if metric.argument == "t" else r._goal_grid() for r in results.values()]
    estimates = [
        result._estimate(Query(metric, grid))
        for result, grid in zip(results.values(), grids, strict=True)
    ]
    ax = style.axes(ax)
    for (name, result), grid, estimate in zip(results.items(), grids, estimates, strict=True):
        horizon = result.pulls if metric.is_time else None
        style.band(ax, grid, estimate, label=name, horizon=horizon)
    if metric.argument == "t" and all(result.goal == "good_arm" for result in results.values()):
        ax.set_xscale("log")
    elif metric.argument != "epsilon":
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter(_THOUSANDS)
    _scale_values(ax, metric, estimates)
    title = _title(results.values(), "95% bands")
    return style.finish(ax, _ARGUMENTS[metric.argument], metric.title, title)


def line(sweep: Sweep, query: Query, x: str, ax: Axes | None) -> Axes:
    """The metric against the axis `x`, with a line for each setting of the other axes."""
    names, table = _table(sweep, query, x)
    values = sweep.axes[x]
    numeric = all(type(value) in (int, float) for value in values)
    places = np.array(values if numeric else range(len(values)), dtype=np.float64)
    order = np.argsort(places)
    horizon = min(result.pulls for result in sweep.results) if query.metric.is_time else None
    estimates = [Estimate(*row[order].T) for row in table]
    ax = style.axes(ax)
    for i, (name, estimate) in enumerate(zip(names, estimates, strict=True)):
        shift = 0 if numeric else 0.5 * ((i + 0.5) / len(names) - 0.5)
        label = _text.coordinates(name)
        style.band(
            ax, places[order] + shift, estimate, label=label, horizon=horizon, points=not numeric
        )
    if not numeric:
        _name_columns(ax, values)
        ax.set_xlim(-0.5, len(values) - 0.5)
    elif places.min() > 0 and places.max() >= 20 * places.min():
        ax.set_xscale("log")
    _scale_values(ax, query.metric, estimates)
    return style.finish(ax, x, query.title, _title(sweep.results, "95% intervals"))


def heatmap(sweep: Sweep, query: Query, x: str, ax: Axes | None) -> Axes:
    """The metric over `x` and one other axis. Brighter is better."""
    if len(sweep._varying) != 2 or x not in sweep._varying:
        varying = ", ".join(sweep._varying) or "none"
        raise ValueError(f"a heat map needs x and one other axis to vary (now: {varying}): use sel")
    (y,) = (name for name in sweep._varying if name != x)
    values = _table(sweep, query, x)[1][..., 0]
    shown = values[np.isfinite(values)]
    wide = shown.size > 0 and shown.min() > 0 and shown.max() > 30 * shown.min()
    ax = style.axes(ax)
    image = ax.imshow(
        np.ma.masked_invalid(values),
        cmap="viridis" if query.metric.maximise else "viridis_r",
        norm=colors.LogNorm() if wide else None,
        origin="lower",
        aspect="auto",
    )
    if shown.size:
        ax.figure.colorbar(image, ax=ax, label=query.title)
    numbered = values.size <= _MOST_NUMBERED_CELLS
    for (row, column), value in np.ndenumerate(values):
        colour = "black"
        if np.isfinite(value):
            text = _text.number(value) if numbered else ""
            colour = "black" if image.to_rgba(np.array([value]))[0][1] > 0.6 else "white"
        else:
            text = "n/a" if np.isnan(value) else "censored" if numbered else "△"
        size = "small" if values.shape[1] <= 6 else "xx-small"
        ax.text(column, row, text, ha="center", va="center", color=colour, fontsize=size)
    _name_columns(ax, sweep.axes[x])
    ax.set_yticks(range(len(values)), _tick_labels(sweep.axes[y]))
    style.finish(ax, x, y, _title(sweep.results, "brighter is better"))
    ax.grid(False)
    return ax


def _table(sweep: Sweep, query: Query, x: str) -> tuple[list[dict[str, Any]], NDArray[np.float64]]:
    """The coordinates of each row, and [rows, values of x, 3] estimates."""
    along = list(sweep.axes).index(x)
    cells = np.arange(len(sweep)).reshape(sweep.shape)
    rows = np.moveaxis(cells, along, -1).reshape(-1, sweep.shape[along])
    coords = [coords for coords, _ in sweep]
    names = [{name: coords[row[0]][name] for name in sweep._varying if name != x} for row in rows]
    return names, np.array([result._estimate(query) for result in sweep.results])[rows]


def _scale_values(ax: Axes, metric: Metric, estimates: list[Estimate]) -> None:
    if metric.is_time:
        ax.set_yscale("symlog", linthresh=1, linscale=0.3, subs=range(2, 10))  # a time can be 0
        ax.autoscale_view()
        ax.set_ylim(bottom=max(ax.get_ylim()[0], -0.1))
    elif max(np.abs(estimate.value).max() for estimate in estimates) >= 1000:
        ax.yaxis.set_major_formatter(_THOUSANDS)


def _tick_labels(values: list[Any]) -> list[str]:
    return [style.plain(f"{v:.3g}" if isinstance(v, float) else str(v), 30) for v in values]


def _name_columns(ax: Axes, values: list[Any]) -> None:
    labels = _tick_labels(values)
    crowded = len(labels) * max(map(len, labels)) > 55
    slant: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(len(labels)), labels, **(slant if crowded else {}))


def _title(results: Iterable[Result], note: str) -> str:
    """What all the results have in common."""
    facts = [(result._arms(), _text.count(result.trials, "trial")) for result in results]
    common = [texts[0] for texts in zip(*facts, strict=True) if len(set(texts)) == 1]
    return ", ".join([*common, note])
