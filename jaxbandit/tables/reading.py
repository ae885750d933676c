"""Arms from a table of pilot data."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxbandit import _checks
from jaxbandit._checks import Floats
from jaxbandit.arms import Arms, renamed
from jaxbandit.exceptions import TableWarning, warn
from jaxbandit.tables import _columns, _rows, grids
from jaxbandit.tables._layouts import Reading
from jaxbandit.tables.cells import AssumedSigma, Cells, NoiseDoubt
from jaxbandit.tables.names import plain_spaces
from jaxbandit.tables.opening import TableSource
from jaxbandit.tables.suggestions import Doubt, Options, with_tried_remedies

__all__ = ["read_arms"]

_LARGEST_GRID_FILE = 2**20  # bytes; larger files are not searched for a plate's grid
_PARTS = ("label", "count", "failures", *_columns.LAYOUTS)
_OPTIONS_OF_LAYOUT = {
    "means": ("count", "sigma", "sigma as a column", "kind 'bernoulli'", "kind 'gaussian'"),
    "successes": ("count", "failures", "kind 'bernoulli'"),
    "ratings": ("values", "kind 'categorical'"),
    "replicates": ("sigma", "kind 'bernoulli'", "kind 'gaussian'"),
    "observations": ("count", "sigma", "kind 'bernoulli'", "kind 'gaussian'"),
}


@dataclasses.dataclass(frozen=True)
class LoadedArms:
    """Arms, and an account of how they were read that holds only what JSON can."""

    arms: Arms
    account: dict[str, Any]
    measurements: Callable[[], tuple[NDArray[np.intp], Floats]] | None = None
    """Gives the arm and the value of each single measurement, if the table has those."""

    @property
    def warnings(self) -> list[str]:
        return self.account["warnings"]

    @property
    def warnings_apart_from_noise(self) -> list[str]:
        """The warnings that matter to an experiment, which takes no σ from a table."""
        return [doubt for doubt in self.warnings if not isinstance(doubt, NoiseDoubt)]

    @property
    def assumes_sigma(self) -> bool:
        return any(isinstance(doubt, AssumedSigma) for doubt in self.warnings)

    def is_like(self, other: LoadedArms) -> bool:
        """Whether two readings give the same arms, but for the rounding of a column of means."""
        ours, theirs = np.asarray(self.arms.means), np.asarray(other.arms.means)
        if len(ours) != len(theirs) or np.abs(ours - theirs).max() > 0.01 * np.ptp(ours):
            return False
        return np.array_equal(self.arms.labels, other.arms.labels)


def read_arms(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    label: str | None = None,
    mean: str | None = None,
    successes: str | Sequence[str] | None = None,
    failures: str | Sequence[str] | None = None,
    count: str | None = None,
    ratings: Sequence[str] | None = None,
    values: ArrayLike | None = None,
    replicates: Sequence[str] | None = None,
    reward: str | None = None,
    sigma: float | str | None = None,
    kind: str | None = None,
    exclude: str | Iterable[str] | None = None,
    allow_missing: bool = False,
    arm_per: str | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int | Iterable[int] | None = None,
    blank_is_zero: bool = False,
    grid_number: int | None = None,
) -> Arms:
    """Read arms from a text, xlsx, JSON, Parquet or .npy file, packed or not, or a DataFrame.

    Columns with obvious names are found unasked, and names match whatever their case and spaces.
    Otherwise give one of `mean`, `successes`, `ratings`, `replicates` and `reward`. If another
    column could be the label or the score, a warning names it. A bad cell, or a choice that would
    rest on nothing, raises a ValueError. Each option that a message suggests has been tried on the
    table. The limits are 20,000,000 rows, 100,000,000 cells and 512 MiB.

    Args:
        source: The path or the DataFrame. Evaluation logs are read as in `replay`.
        label: The column of labels.
        mean: The column of means, one row to an arm.
        successes: The column of successes, or several to add up. Needs `count` or `failures`.
        failures: The column of failures, or several to add up.
        count: The column that says how many measurements are behind each row. Beside `reward`, it
            says how often that reward was seen.
        ratings: The columns that count how often each rating was given.
        values: The reward of each rating: by default the number in its name, or else 1, 2, 3, ...
        replicates: The columns of repeated measurements, or one whose cells are lists of them.
        reward: The column of measurements, one row to a measurement. Rows are grouped by label.
        sigma: The standard deviation of one measurement or, beside `mean`, a column of them or
            of standard errors. By default it is estimated from replicates and observations.
        kind: "bernoulli", "gaussian" or "categorical", where the table leaves it open.
        exclude: Labels whose rows are left out, such as those of controls.
        allow_missing: Skip missing values and failed runs, with a warning.
        arm_per: "row" keeps each row an arm, "label" pools the rows of a label, and "column" reads
            each column as an arm's measurements.
        sheet: The name of the sheet in a workbook.
        header_row: The header's row number, from 1, or 0 if there is no header.
        encoding: The encoding of a text file.
        delimiter: The character between cells, "tab" or "space".
        decimal: The decimal mark, "." or ",".
        skip_rows: The numbers of rows to leave out, as messages give them.
        blank_is_zero: Read an empty cell as 0, where an export leaves out its zeros.
        grid_number: Which of a plate reader's grids to read, from 1.

    >>> import pandas as pd
    >>> read_arms(pd.DataFrame({"name": ["a", "b"], "clicks": [3, 9], "views": [30, 45]}))
    <Arms 'DataFrame': 2 bernoulli, means from 0.1 to 0.2>
    """
    table = read_table(
        source,
        label=label,
        mean=mean,
        successes=successes,
        failures=failures,
        count=count,
        ratings=ratings,
        values=values,
        replicates=replicates,
        reward=reward,
        sigma=sigma,
        kind=kind,
        exclude=as_list(exclude),
        allow_missing=allow_missing,
        arm_per=arm_per,
        sheet=sheet,
        header_row=header_row,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        skip_rows=list(skip_rows) if isinstance(skip_rows, Iterable) else skip_rows,
        blank_is_zero=blank_is_zero,
        grid_number=grid_number,
    )
    for message in table.warnings:
        warn(f"{table.arms.name}: {message}", TableWarning)
    return table.arms


def read_table(source: Any, *, workaround: str = "", **options: Any) -> LoadedArms:
    """`read_arms`, with the account of the reading in place of its warnings.

    `workaround` is as in `with_tried_remedies`.
    """
    given = [name for listed in named_columns(options, _PARTS).values() for name in listed]
    given += [options["sigma"]] if isinstance(options.get("sigma"), str) else []
    opened = TableSource(source, [*_columns.OBVIOUS_NAMES, *given])
    return with_tried_remedies(
        lambda options: _read(opened, **options),
        options,
        lambda x: x.warnings,
        LoadedArms.is_like,
        workaround,
    )


def _read(
    source: TableSource,
    *,
    values: ArrayLike | None = None,
    sigma: float | str | None = None,
    kind: str | None = None,
    exclude: str | Iterable[str] | None = None,
    allow_missing: bool = False,
    blank_is_zero: bool = False,
    arm_per: str | None = None,
    **options: Any,
) -> LoadedArms:
    """One reading of a table. The remedies in its messages have not been tried yet."""
    names = named_columns(options, _PARTS)
    if isinstance(sigma, str):
        names["sigma"], sigma = [sigma], None
    elif sigma is not None:
        sigma = _checks.positive("sigma", sigma)
    _checks.flag("allow_missing", allow_missing)
    if kind is not None:
        _checks.choice("kind", kind, ("bernoulli", "gaussian", "categorical"))
    if arm_per is not None:
        _checks.choice("arm_per", arm_per, ("row", "label", "column"))
    if kind == "bernoulli" and (sigma or "sigma" in names):
        raise ValueError("sigma does not apply to kind 'bernoulli'")

    form = {name: value for name, value in options.items() if name not in _PARTS}
    cells = (None if names or arm_per else _wells(source, form)) or source.cells(**form)
    cells.blank_is_zero = _checks.flag("blank_is_zero", blank_is_zero)
    check_rows(cells, options.get("header_row"), arm_per)
    if arm_per != "column":
        names = with_format_columns(cells, names, _PARTS)
    given = {part: columns_called(cells, part, listed) for part, listed in names.items()}
    unwanted = set(map(plain_spaces, as_list(exclude)))
    if arm_per == "column":
        layout, columns = "replicates", _columns.of_arms(cells, given, unwanted)
    else:
        layout, columns = _columns.assign(cells, given, unwanted)
    asked = {
        "count": "count" in names,
        "failures": "failures" in names,
        "sigma as a column": "sigma" in names,
        "sigma": sigma is not None,
        "values": values is not None,
        f"kind {kind!r}": kind is not None,
    }
    for option, is_given in asked.items():
        if is_given and option not in _OPTIONS_OF_LAYOUT[layout]:
            cells.refuse(f"{option} does not apply to a table of {layout}")

    unfiltered = cells.copy()
    if unwanted and arm_per != "column":
        _rows.exclude(cells, columns.get("label"), unwanted)
    excluded = len(unfiltered) - len(cells)
    if "label" in columns and arm_per != "row":
        _rows.leave_out_named_totals(cells, columns["label"][0])
    _rows.leave_out_missing(cells, columns, allow_missing)
    if not len(cells):
        cells.refuse("every row is excluded, or lacks a value or a label")
    for part in ("count",) if sigma or kind == "bernoulli" else ("count", "sigma"):
        if layout == "means" and part not in columns:
            columns |= _columns.beside_means(cells, part, columns)
    if (
        cells.format == "npy"
        and cells.header[-1] == f"replicate {len(cells.header)}"
        and not arm_per
    ):
        cells.warnings.append(f"the array's {len(cells):,} rows were read as arms")
    arm, labels = _rows.assign(cells, unfiltered, columns, arm_per)
    reading = Reading(cells, columns, arm, kind, sigma, values, allow_missing)
    arms, noise = getattr(reading, layout)()
    cells.check_legible(labels if arm is None and labels is not None else ())
    arms = renamed(arms, cells.name, labels)
    pooled = arm_per != "column" and arms.n < len(cells)
    account = account_of(
        cells, columns, excluded_rows=excluded, layout=layout, pooled=pooled, noise=noise
    )
    single = layout in ("replicates", "observations")
    return LoadedArms(arms, account, reading.measurements if single else None)


def account_of(cells: Cells, columns: _columns.Columns, **findings: Any) -> dict[str, Any]:
    """How a table was read, as `jaxbandit describe` shows it."""
    return {
        "name": cells.name,
        "format": cells.format,
        "sheet": cells.sheet,
        "encoding": cells.encoding,
        "delimiter": cells.delimiter,
        "decimal": " and ".join(sorted(cells.marks)) or cells.decimal,
        "header_row": cells.header_row,
        "rows": len(cells),
        "columns": {part: [cells.header[i] for i in used] for part, used in columns.items()},
        **findings,
        "warnings": cells.warnings,
    }


def _wells(source: TableSource, form: Options) -> Cells | None:
    """The grid of a plate reader as a table with a row for each well, or None if there is none."""
    path = source.path
    is_picked = form.get("grid_number") is not None
    is_table = any(form.get(name) is not None for name in ("header_row", "skip_rows"))
    if is_table or not (path and path.is_file()):
        return None
    if path.stat().st_size > _LARGEST_GRID_FILE and not is_picked:
        return None
    grid = grids.read_grid(path, **{name: x for name, x in form.items() if x is not None})
    if grid is None or (any(map(str.isalpha, grid.corner)) and not is_picked):
        return None  # A corner such as "model" would make A and B its names.
    readings, cells = grid.readings(), grid.cells.copy()
    cells.fill(["well", "mean"], pd.DataFrame({"well": grid.wells, "mean": readings}))
    cells.keep(~np.isnan(readings))
    if not is_picked:
        problem = f"row {cells.header_row} heads a plate's grid, so each filled well is an arm"
        cells.warnings.append(Doubt(problem, {"header_row": cells.header_row, "arm_per": "column"}))
    return cells


def check_rows(cells: Cells, header_row: int | None, arm_per: str | None) -> None:
    """Refuse a table with no rows, and warn if its header seems to have fewer or more than one."""
    if not len(cells):
        cells.refuse("the table has a header but no rows")
    if cells.format not in ("text", "xlsx"):
        return
    if cells.header_row is None and header_row is None:
        row = int(cells.row_numbers[0])
        problem = f"no header was found, so row {row} was read as data"
        cells.warnings.append(Doubt(problem, {"header_row": 0}, {"header_row": row}))
    elif cells.header_row and arm_per != "row":
        _rows.leave_out_headings(cells)


def columns_called(cells: Cells, part: str, names: list[str]) -> list[int]:
    if part == "replicates":
        return [column for name in names for column in cells.spread(name)]
    return list(map(cells.column, names))


def with_format_columns(
    cells: Cells, names: dict[str, list[str]], parts: Sequence[str]
) -> dict[str, list[str]]:
    """The columns that the caller named, and for the other `parts` those that the format names."""
    if not cells.readings:
        return names
    scores = [{x: y for x, y in way.items() if x in _columns.LAYOUTS} for way in cells.readings]
    if has_scores := bool(names.keys() & _columns.LAYOUTS):
        parts = [part for part in parts if part not in _columns.LAYOUTS]
    if len(scores) > 1 and not has_scores:
        cells.ask(f"it holds scores of {len(scores)} kinds", *scores)
    return named_columns(cells.readings[0], parts) | names


def as_list(names: Any) -> list[str]:
    """None, one name or several, as a list."""
    if names is None:
        return []
    several = isinstance(names, Iterable) and not isinstance(names, str)
    return [str(name) for name in names] if several else [str(names)]


def named_columns(options: Options, parts: Sequence[str]) -> dict[str, list[str]]:
    """The names of the columns that `options` give for each of these parts."""
    names = {part: found for part in parts if (found := as_list(options.get(part)))}
    if len(layouts := [part for part in _columns.LAYOUTS if part in names]) > 1:
        raise ValueError(f"give only one of {' and '.join(layouts)}")
    if "count" in names and "failures" in names:
        raise ValueError("give only one of count and failures")
    for part in ("label", "item", "mean", "count", "reward"):
        if len(names.get(part, ())) > 1:
            raise ValueError(f"{part} must be one column, got {names[part]}")
    if len(names.get("ratings", ())) == 1:
        raise ValueError(f"ratings must list at least two columns, got {names['ratings']}")
    return names
