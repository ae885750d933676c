"""Results on a grid with labelled axes."""

from __future__ import annotations

import dataclasses
import itertools
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxbandit import _checks, _text
from jaxbandit._console import for_stdout
from jaxbandit.results import _storage
from jaxbandit.results._discovery import DiscoveryResult
from jaxbandit.results._good_arm import GoodArmResult
from jaxbandit.results._metrics import Query, explanations, numbers
from jaxbandit.results._ranking import Best, more_is_better, rank
from jaxbandit.results._result import Result
from jaxbandit.results._top_k import TopKResult
from jaxbandit.results.records import RECORDS

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.axes import Axes

_MOST_GUARANTEES = 8  # cells up to which a summary lists each one's


class Sweep:
    """A `Result` for each cell of a grid. Iterating gives (coordinates, result) pairs.

    Attributes:
        axes: The values along each named axis.
        results: The cells, with the last axis varying fastest.
    """

    def __init__(self, axes: Mapping[str, Iterable[Any]], results: Iterable[Result]) -> None:
        self.axes = {name: [_scalar(name, value) for value in axes[name]] for name in axes}
        self.results = list(results)
        if not self.results or len(self.results) != math.prod(self.shape):
            raise ValueError(f"results has {len(self):,} cells for axes of shape {self.shape}")
        if len(goals := sorted({result.goal for result in self.results})) > 1:
            raise ValueError(
                f"results must all be of one goal, but these mix {' and '.join(goals)}"
            )

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of values along each of `axes`."""
        return tuple(map(len, self.axes.values()))

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C cut any cell short."""
        return any(result.interrupted for result in self.results)

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[tuple[dict[str, Any], Result]]:
        for values, result in zip(
            itertools.product(*self.axes.values()), self.results, strict=True
        ):
            yield dict(zip(self.axes, values, strict=True)), result

    def sel(self, /, **coords: Any) -> Any:
        """The `Result` at these coordinates, or a smaller `Sweep` if there is more to choose.

        One value drops its axis, and a list keeps it. An axis with one value need not be named.
        """
        for name in coords:
            _checks.choice("axis", name, self.axes)
        axes, positions, is_one_cell = {}, [], True
        for name, values in self.axes.items():
            wanted = coords.get(name, values)
            keeps = np.ndim(wanted) > 0
            found = [_position(name, values, value) for value in (wanted if keeps else [wanted])]
            positions.append(found)
            if keeps:
                axes[name] = [values[i] for i in found]
                is_one_cell &= name not in coords and len(values) == 1
        cells = np.arange(len(self)).reshape(self.shape)[np.ix_(*positions)]
        results = [self.results[cell] for cell in cells.flat]
        return results[0] if is_one_cell else Sweep(axes, results)

    def best(
        self,
        metric: str | None = None,
        *,
        t: int | None = None,
        epsilon: float | None = None,
        k: int | None = None,
        over: str | None = None,
        statistic: str | None = None,
    ) -> Best:
        """The cell that does best on `metric`, and the cells that the trials cannot tell from it.

        The default metric is simple regret, or true discoveries, at the horizon. `over` names an
        axis, such as "arms", along which each trial's values are averaged first. `statistic` is
        as in `Result.estimate`.
        """
        best = self._best(self._query(metric, statistic, t=t, epsilon=epsilon, k=k), over)
        return dataclasses.replace(best, _advice=tuple(self._advice(best, over)))

    def summary(self, *, epsilon: ArrayLike | None = None, k: ArrayLike | None = None) -> str:
        """A table that compares the cells. `epsilon` or `k` picks the times that it reports."""
        return self._report(epsilon, k).text()

    def to_dict(
        self, *, epsilon: ArrayLike | None = None, k: ArrayLike | None = None
    ) -> dict[str, Any]:
        """The summary as strict JSON values: "axes", "cells" and "best"."""
        queries = self._headline(epsilon, k)
        cells = [{"coords": coords, **result._as_dict(queries)} for coords, result in self]
        best = self._verdict()
        facts = {"axes": self.axes, "cells": cells, "best": best and best.to_dict()}
        return _text.strict_json(facts)

    def to_frame(
        self, by: str = "trial", *, epsilon: ArrayLike | None = None, k: ArrayLike | None = None
    ) -> pd.DataFrame:
        """Every cell's `Result.to_frame`, stacked, after a column for each axis."""
        import pandas as pd

        queries = self._headline(epsilon, k)
        parts = [result._frame(by, queries) for result in self.results]
        frame = pd.concat(parts, ignore_index=True)
        coords = pd.DataFrame([coords for coords, _ in self])
        coords = coords.loc[coords.index.repeat(list(map(len, parts)))].reset_index(drop=True)
        coords.columns = [f"{name}_setting" if name in frame else name for name in coords]
        return pd.concat([coords, frame], axis=1)

    def to_xarray(
        self, by: str = "trial", *, epsilon: ArrayLike | None = None, k: ArrayLike | None = None
    ) -> xr.Dataset:
        """`to_frame` as a dataset with a dimension for each axis. It needs the package xarray.

        By "trial" it also has the dimension "trial", and by "time" the dimension "t". By "time"
        and by "metric", the ends of each interval are in the variables "..._low" and "..._high".
        """
        from jaxbandit.results._xarray import dataset

        return dataset(self.axes, self.results, by, self._headline(epsilon, k))

    def plot(
        self,
        kind: str | None = None,
        ax: Axes | Sequence[Axes] | None = None,
        *,
        metric: str | None = None,
        x: str | None = None,
        col: str | None = None,
        t: int | None = None,
        epsilon: float | None = None,
        k: int | None = None,
        statistic: str | None = None,
    ) -> Any:
        """Draw `metric` for every cell. It returns the Axes; with `col`, an array of them.

        Args:
            kind: "curves" overlays each cell's `Result.plot`, and a metric's name does so for that
                metric. "line" draws the metric at one `t`, `epsilon` or `k` against the axis `x`.
                "heatmap" draws it over two axes, and marks the best cell and those that tie with
                it. By default two axes give a heat map, and a few cells give curves. "pulls"
                overlays each cell's pulls against the arms' means.
            ax: Where to draw. With `col`, one for each panel, or a figure's only one to divide.
            x: The axis that runs across; by default the last with several values, unless it is
                too long for the columns of a heat map.
            col: An axis for whose values to draw a panel each, all on one scale. Without it, a
                plot of over eight lines still gets panels, and returns the first.
            statistic: "mean" for the mean of a time, in place of its median.
        """
        from jaxbandit.results import _sweep_plots

        at = {"t": t, "epsilon": epsilon, "k": k}
        return _sweep_plots.plot(self, kind, ax, metric, x, col, at, statistic)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every cell to one file, as `Result.save` does."""
        _storage.write(path, self.axes, [(result.setup, result.record) for result in self.results])

    def __repr__(self) -> str:
        axes = " × ".join(f"{name} ({len(values)})" for name, values in self.axes.items())
        return for_stdout(f"<Sweep: {axes}, {self.results[0]._size()}>")

    def _repr_html_(self) -> str:
        return self._report(None, None).html()

    @property
    def _varying(self) -> list[str]:
        return [name for name, values in self.axes.items() if len(values) > 1]

    @property
    def _lead(self) -> Result:
        """The cell that picks the metrics: one that lacks something, or else one that stopped."""
        return min(
            self.results,
            key=lambda x: (x._knows_truth, x.record.counts is not None, not x.stopped.any()),
        )

    def _names(self) -> list[str]:
        shown = self._varying or list(self.axes)
        return [_text.coordinates({name: coords[name] for name in shown}) for coords, _ in self]

    def _subject(self) -> list[str]:
        """The parts of a title that all the cells share."""
        parts = zip(*(result._subject() for result in self.results), strict=True)
        return [texts[0] for texts in parts if len(set(texts)) == 1]

    def _best(self, query: Query, over: str | None = None) -> Best:
        maximise = more_is_better(self.results, query.metric)
        if over is None:
            return rank(list(self), query, maximise)
        along = {_checks.choice("over", over, self.axes): self.axes[over]}
        if not (others := {name: x for name, x in self.axes.items() if name != over}):
            raise ValueError(f"over={over!r} leaves no axis to choose along")
        points = [dict(zip(others, x, strict=True)) for x in itertools.product(*others.values())]
        best = rank([(point, self.sel(**point, **along)) for point in points], query, maximise)
        return dataclasses.replace(best, metric=f"{best.metric}, averaged over {over}")

    def _advice(self, best: Best, over: str | None) -> Iterator[str]:
        """What to do about a winner that may mean little."""
        is_undecided = best.ties and math.isfinite(best.estimate.value)
        if is_undecided and any(result.setup.pairing != "arm" for result in self.results):
            yield 'Try more trials, or pairing="arm" (--pairing arm) for less noise between cells.'
        if "arms" in self._varying and over != "arms":
            remedy = "sel(arms=...) takes one"
            if over is None and len(self.axes) > 1:
                remedy = f'best(over="arms") averages over the instances, and {remedy}'
            yield f"The cells have different arms, so these may just be the easiest: {remedy}."

    def _query(self, metric: str | None, statistic: str | None, **at: Any) -> Query:
        query = self._lead._query(metric, statistic, **at)
        if query.at is not None and numbers(str(query.metric.argument), query.at).ndim:
            raise ValueError(f"{query.metric.argument} must be one number, got {query.at!r}")
        horizons = {result.pulls for result in self.results}
        if query.metric.argument == "t" and query.at is None and len(horizons) > 1:
            return query._replace(at=min(horizons))
        return query

    def _headline(self, epsilon: ArrayLike | None, k: ArrayLike | None) -> list[Query]:
        return self._lead._headline(epsilon, k)

    def _verdict(self) -> Best | None:
        """The best cell, where cells were set the same task with the same budget."""
        tasks = {result._task for result in self.results}
        if (
            len(self) == 1
            or len(tasks) > 1
            or "arms" in self._varying
            or not self._lead._knows_truth
        ):
            return None
        return self.best()

    def _report(self, epsilon: ArrayLike | None, k: ArrayLike | None) -> _text.Report:
        queries = self._headline(epsilon, k)
        header = [query.title for query in queries]
        cells = [[result._cell(query) for query in queries] for result in self.results]
        shared = []
        for title, describe in (
            ("algorithm", lambda result: result.algorithm),
            ("arms", Result._arms),
            ("size", Result._size),
        ):
            texts = [describe(result) for result in self.results]
            if len(set(texts)) == 1:
                shared.append(texts[0])
            elif title not in self.axes:
                header.append(title)
                cells = [[*row, text] for row, text in zip(cells, texts, strict=True)]

        names = self._names()
        side_by_side = len(self) <= 4
        if side_by_side:
            rows = [["", *names], *map(list, zip(header, *cells, strict=True))]
        else:
            rows = [[*self.axes, *header]]
            for (coords, _), row in zip(self, cells, strict=True):
                rows.append([*map(_text.setting, coords.values()), *row])
        heading = [str(best)] if (best := self._verdict()) else []
        if shared:
            heading.append(f"Simulated: {', '.join(shared)}")
        legend = ["Square brackets hold 95% intervals.", *explanations(queries)]
        notes = [*self._guarantees(), "", *legend]
        return _text.Report(heading, rows, notes, 1 if side_by_side else len(self.axes))

    def _guarantees(self) -> list[str]:
        """Each different guarantee once, with the cells that have it."""
        holders: dict[str, list[str]] = {}
        for name, result in zip(self._names(), self.results, strict=True):
            holders.setdefault(result.guarantee, []).append(name)
        if len(holders) == 1:
            return [f"Guarantee: {self.results[0].guarantee}"]
        if len(self) > _MOST_GUARANTEES:
            return ["The guarantees differ from row to row: see the `guarantee` of each result."]
        return [f"Guarantee of {' and '.join(names)}: {text}" for text, names in holders.items()]


def _scalar(axis: str, value: Any) -> Any:
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    if not isinstance(value, str | int | float | None):
        raise ValueError(f"values of axis {axis!r} must be numbers, text or None, got {value!r}")
    return value


def _position(axis: str, values: list[Any], wanted: Any) -> int:
    """Where `wanted` is on an axis; failing that, a float that differs only by rounding."""
    wanted = _scalar(axis, wanted)
    if wanted in values:
        return values.index(wanted)
    for i, value in enumerate(values):
        both_floats = isinstance(value, float) and isinstance(wanted, float)
        if both_floats and math.isclose(value, wanted, rel_tol=2e-7):
            return i
    raise ValueError(f"{axis} must be one of {', '.join(map(repr, values))}; got {wanted!r}")


def load(path: str | os.PathLike[str]) -> Any:
    """Read the `Result` or the `Sweep` that `save` wrote to `path`.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is damaged, is not a result file, or is in a newer format.
    """
    axes, cells = _storage.read(path)
    kinds: dict[type, Any] = {
        RECORDS[kind.goal]: kind for kind in (GoodArmResult, DiscoveryResult, TopKResult)
    }
    results = [kinds[type(record)](setup, record) for setup, record in cells]
    return results[0] if axes is None else Sweep(axes, results)
