"""Which plot a sweep gets, and the numbers that go into each of its panels."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes

from jaxbandit import _checks, _text
from jaxbandit.results import _fitting, _heatmap, _panels, _plots, style
from jaxbandit.results._metrics import Curve, Query
from jaxbandit.results._ranking import more_is_better, rank
from jaxbandit.results.intervals import Estimate

Sweep: TypeAlias = Any  # `_sweep.Sweep`, which imports this module
Drawing = Callable[[Axes], _plots.Labels]

MOST_CURVES = 8
_MOST_PANELS = 24
_MOST_COLUMNS = 20  # of a heat map, whose rows can be more
_PANEL_EMS = 10, 10.5  # the least width and height of a panel of lines, in heights of the font


def plot(
    sweep: Sweep,
    kind: str | None,
    ax: Any,
    metric: str | None,
    x: str | None,
    col: str | None,
    at: dict[str, Any],
    statistic: str | None,
) -> Any:
    """`Sweep.plot`. All is worked out before a figure is made, so an error leaves none open."""
    if kind in sweep._lead.metrics and metric is None:
        kind, metric = "curves", kind
    if x is not None:
        _checks.choice("x", x, sweep.axes)
    if col is not None and _checks.choice("col", col, sweep.axes) == x:
        raise ValueError(f"x and col must be different axes, but both are {x!r}")
    for_one_point = x is not None or any(value is not None for value in at.values())
    kind = _kind(sweep, kind, col, for_one_point)
    apart = col or (_axis_for_panels(sweep, x, ax) if kind == "line" else None)
    parts, names = _divided(sweep, apart)
    if apart:
        _panels.check(ax, len(parts), apart)

    if kind == "heatmap":
        query = sweep._query(metric, statistic, **at)
        axes = _heat_maps(sweep, parts, names, query, x, ax)
    else:
        if kind == "line":
            query, across = sweep._query(metric, statistic, **at), x or _last_axis(parts[0], apart)
            drawings = [_lines(part, query, across) for part in parts]
        elif kind == "pulls":
            drawings = [_pulls(part, _cell_names(part, bool(apart))) for part in parts]
        else:
            query = sweep._lead._query(metric or sweep._lead._curve_names()[0], statistic)
            drawings = [_curves(part, _cell_names(part, bool(apart)), query) for part in parts]
        axes = _drawn(drawings, names, sweep._subject(), ax)
    return np.array(axes, object) if col else axes[0]


def _kind(sweep: Sweep, kind: str | None, col: str | None, for_one_point: bool) -> str:
    within = [len(sweep.axes[name]) for name in sweep._varying if name != col]
    if kind is None and len(within) == 2:
        return "heatmap"
    if kind is None:
        return "line" if for_one_point or np.prod(within) > MOST_CURVES else "curves"
    if (
        _checks.choice("kind", kind, ("curves", "line", "heatmap", "pulls")) == "curves"
        and for_one_point
    ):
        raise ValueError("x, t, epsilon and k apply to kind='line' and kind='heatmap'")
    return kind


def _axis_for_panels(sweep: Sweep, x: str | None, ax: Any) -> str | None:
    """The axis that divides a plot of too many lines, if the plot has its figure to itself."""
    if len(sweep._varying) < 3 or not (ax is None or _fitting.is_alone(ax)):
        return None
    if len(sweep) // len(sweep.axes[x or sweep._varying[-1]]) <= MOST_CURVES:
        return None
    candidates = [name for name in sweep._varying if name != x]
    return next((n for n in reversed(candidates) if len(sweep.axes[n]) <= _MOST_PANELS), None)


def _divided(sweep: Sweep, axis: str | None) -> tuple[list[Sweep], list[str] | None]:
    """The sweep of each panel, and the panels' names; or else just the sweep."""
    if axis is None:
        return [sweep], None
    if len(values := sweep.axes[axis]) > _MOST_PANELS:
        raise ValueError(
            f"col can have {_MOST_PANELS} values, but {axis!r} has {len(values)}: use sel"
        )
    names = [_text.coordinates({axis: value}) for value in values]
    if axis == "arms" and not all(isinstance(value, str) for value in values):
        names = [f"arms={name}" for name in names]
    return [sweep.sel(**{axis: [value]}) for value in values], names


def _last_axis(part: Sweep, apart: str | None) -> str:
    return (part._varying or [name for name in part.axes if name != apart] or [*part.axes])[-1]


def _drawn(
    drawings: list[Drawing], names: list[str] | None, subject: list[str], ax: Any
) -> list[Axes]:
    if names is None:
        ax = style.axes(ax)
        return [_plots.finish(ax, drawings[0](ax), subject)]
    least: Any = tuple(ems * _fitting.em() for ems in _PANEL_EMS)
    panels = _panels.Panels(ax, len(drawings), least, beside=3 * _fitting.em())
    labels = [draw(own) for draw, own in zip(drawings, panels.axes, strict=True)]
    panels.share_scale()
    panels.finish(labels[0], names, subject)
    return panels.axes


def _cell_names(part: Sweep, is_panel: bool) -> list[str]:
    """For the legend. A panel's only cell needs none, as the panel's title names it."""
    return [""] if is_panel and len(part) == 1 else part._names()


def _pulls(part: Sweep, names: list[str]) -> Drawing:
    points = [result._pulls_by_mean() for result in part.results]
    return functools.partial(_plots.pulls, points=dict(zip(names, points, strict=True)))


def _curves(part: Sweep, names: list[str], query: Query) -> Drawing:
    named = zip(names, part.results, strict=True)
    drawn = [result._curve(name, query.metric) for name, result in named]
    log_pulls = part._lead._ranks_arms
    return functools.partial(_plots.curves, drawn=drawn, metric=query.metric, log_pulls=log_pulls)


def _lines(part: Sweep, query: Query, across: str) -> Drawing:
    rows = _rows_along(part, across, query)
    return functools.partial(_plots.line, rows=rows, query=query, x=(across, part.axes[across]))


def _cells_along(part: Sweep, axis: str) -> Any:
    """[rows, values of `axis`] the numbers of the cells."""
    along = list(part.axes).index(axis)
    cells = np.moveaxis(np.arange(len(part)).reshape(part.shape), along, -1)
    return cells.reshape(-1, part.shape[along])


def _rows_along(part: Sweep, axis: str, query: Query) -> list[Curve]:
    """A curve along `axis` for each setting of the other axes."""
    coords, rows = [coords for coords, _ in part], []
    for row in _cells_along(part, axis):
        others = {name: coords[row[0]][name] for name in part._varying if name != axis}
        results = [part.results[cell] for cell in row]
        *estimate, at_least = np.transpose([result._point(query) for result in results])
        horizon, places = max(result.pulls for result in results), np.arange(len(row))
        rows.append(
            Curve(_text.coordinates(others), places, Estimate(*estimate), at_least, horizon)
        )
    return rows


def _heat_maps(
    sweep: Sweep, parts: list[Sweep], names: list[str] | None, query: Query, x: str | None, ax: Any
) -> list[Axes]:
    varying = parts[0]._varying
    if len(varying) != 2 or x not in (None, *varying):
        now = ", ".join(varying) or "none"
        remedy = "use sel, or col for a third" if names is None else "use sel"
        raise ValueError(f"a heat map needs x and one other axis to vary (now: {now}): {remedy}")
    across = x or varying[-1]
    if x is None and len(sweep.axes[across]) > _MOST_COLUMNS:
        across = min(reversed(varying), key=lambda name: len(sweep.axes[name]))
    (up,) = (name for name in varying if name != across)
    maximise = more_is_better(sweep.results, query.metric)
    grids = [_grid(part, across, query, maximise) for part in parts]
    x_axis, y_axis = (across, sweep.axes[across]), (up, sweep.axes[up])
    return _heatmap.plot(grids, names, x_axis, y_axis, query, maximise, sweep._subject(), ax)


def _grid(part: Sweep, across: str, query: Query, maximise: bool) -> _heatmap.HeatMap:
    """A heat map's numbers. Cells are ranked only against those with the same arms."""
    rows, cells = _rows_along(part, across, query), _cells_along(part, across)
    is_known = np.zeros(len(part), bool)
    is_known[cells] = np.isfinite([row.estimate.value for row in rows])
    best, ties = np.zeros((2, len(part)), bool)
    for rivals in _cells_along(part, "arms").T if "arms" in part.axes else [cells.ravel()]:
        if is_known[rivals].any():
            found = rank([({"cell": i}, part.results[i]) for i in np.sort(rivals)], query, maximise)
            best[found.coords["cell"]] = True
            ties[[tie["cell"] for tie in found.ties]] = True
    return _heatmap.HeatMap(rows, best[cells], ties[cells])
