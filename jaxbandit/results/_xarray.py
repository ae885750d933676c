"""A sweep as an xarray dataset."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxbandit import _checks
from jaxbandit.results._metrics import Query
from jaxbandit.results._result import Result

if TYPE_CHECKING:
    import xarray as xr

_ENDS = {"value": "", "low": "_low", "high": "_high"}  # and the endings of their variables


def dataset(
    axes: dict[str, list[Any]], results: list[Result], by: str, queries: list[Query]
) -> xr.Dataset:
    """Cells that lack a trial or a time, as after Ctrl-C, have NaN there."""
    inner = {"trial": ["trial"], "time": ["t"], "metric": []}
    within = inner[_checks.choice("by", by, inner)]
    try:
        import xarray as xr
    except ImportError as error:
        raise ImportError("to_xarray needs the package xarray: pip install xarray") from error

    table = pd.concat({i: _table(result, by, queries) for i, result in enumerate(results)})
    steps = table.index.unique(1).sort_values()
    table = table.reindex(pd.MultiIndex.from_product([range(len(results)), steps]))
    names = [f"{name}_setting" if name in {*table, *within} else name for name in axes]
    shape = [*map(len, axes.values()), *([len(steps)] if within else [])]
    coords = {name: _coordinate(x) for name, x in zip(names, axes.values(), strict=True)}
    coords |= {name: steps.to_numpy() for name in within}
    variables = {name: ([*coords], x.to_numpy().reshape(shape)) for name, x in table.items()}
    return xr.Dataset(variables, coords)


def _table(result: Result, by: str, queries: list[Query]) -> pd.DataFrame:
    """A column for each variable, and a row for each trial or time; or else a single row."""
    frame = result._frame(by, queries)
    if by == "trial":
        return frame.set_index("trial")
    if by == "metric":
        frame = frame.assign(metric=[query.column for query in queries], t=0)
    return pd.DataFrame(
        {
            f"{metric}{ending}": rows.drop_duplicates("t").set_index("t")[part]
            for metric, rows in frame.groupby("metric", sort=False)
            for part, ending in _ENDS.items()
        }
    )


def _coordinate(values: list[Any]) -> Any:
    """NumPy would turn a mix of numbers and text into text."""
    is_mixed = len({isinstance(value, str) for value in values}) > 1
    return np.array(values, object if is_mixed else None)
