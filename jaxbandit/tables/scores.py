"""Recorded scores of candidates on items: as arms to replay, or as plain rows."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxbandit import _checks
from jaxbandit.arms import Arms, recorded
from jaxbandit.exceptions import TableWarning, warn
from jaxbandit.tables.suggestions import Options, with_tried_remedies

if TYPE_CHECKING:
    import pandas as pd

    from jaxbandit.tables._matrix import Scores
    from jaxbandit.tables.cells import Cells
    from jaxbandit.tables.opening import TableSource
    from jaxbandit.tables.reading import LoadedArms

__all__ = ["replay"]

_PARTS = "label", "item", "reward", "replicates"
_FORM = "sheet", "header_row", "skip_rows", "encoding", "delimiter", "decimal"
TABLE_OPTIONS = (*_PARTS, "arm_per", "exclude", "allow_missing", "blank_is_zero", *_FORM)


def replay(
    scores: ArrayLike | str | os.PathLike[str],
    *,
    shared: bool | None = None,
    replace: bool = False,
    reward_range: tuple[float, float] | None = None,
    sigma: ArrayLike | None = None,
    labels: Iterable[Any] | None = None,
    name: str | None = None,
    **table: Any,
) -> Arms:
    """Arms that replay recorded scores, such as those of some models on a benchmark's questions.

    An arm's true mean is that of its row. Each trial shuffles the items, and an arm's k-th pull
    gives its score on its k-th item. Once it has had them all, a pull gives its exact mean.

    Args:
        scores: An [arms, items] array, or a table in a file or a DataFrame. A wide table has a
            row or a column for each arm, and a long one has a row for each score. Also a log, or
            a folder of logs, of promptfoo, inspect_ai or lm-evaluation-harness;
            or scikit-learn's `cv_results_`.
        shared: Whether all arms meet the items in one order, as they do by default. Discovery
            with control of the false discovery rate gives each arm its own in any case.
        replace: Draw an item afresh at each pull instead, so that rewards are independent.
        reward_range: By default (0, 1) if that holds all the scores, or else their extremes.
        sigma: The sub-Gaussian scale. By default, half the width of the range.
        labels: Of the arms.
        name: What summaries and plots call these arms.
        **table: How to read a table, where its names are not obvious. `label`, `item` and `reward`
            are the columns of a long one, and `label="model+prompt"` joins two. Its repeats of an
            arm on an item are averaged; `arm_per="label"` says that all such rows are repeats. For
            a wide one, `replicates` lists the columns of scores, and `arm_per` is "row" or
            "column". `allow_missing` leaves out each item that any arm lacks. `exclude`, `sheet`,
            `header_row`, `skip_rows`, `blank_is_zero`, `encoding`, `delimiter` and `decimal` are as
            in `read_arms`.

    >>> replay([[1, 0, 1, 1], [0, 0, 1, 0]])
    <Arms 'Replayed scores': 2 replay of 4 items, means from 0.25 to 0.75>
    """
    _check_options("replay", table)
    model: Any = {"shared": shared, "replace": replace, "reward_range": reward_range}
    if isinstance(scores, str | os.PathLike | dict) or hasattr(scores, "columns"):
        read = read_scores(scores, sigma=sigma, labels=labels, name=name, **model, **table)
        for message in read.warnings:
            warn(f"{read.account['name']}: {message}", TableWarning)
        return read.arms
    if table:
        raise ValueError(f"{min(table)} is for a table, but scores is an array")
    return recorded(scores, sigma=sigma, labels=labels, name=name or "Replayed scores", **model)


def read_scores(
    source: Any, *, labels: Iterable[Any] | None = None, name: str | None = None, **options: Any
) -> LoadedArms:
    """`replay` for a table, with the account of the reading in place of its warnings."""
    from jaxbandit.tables._matrix import full_matrix
    from jaxbandit.tables.reading import LoadedArms, account_of

    table = {option: options.pop(option) for option in TABLE_OPTIONS if option in options}
    opened, labels = _opened(source, table), None if labels is None else list(labels)

    def read(table: Options) -> LoadedArms:
        cells, scores, columns = _find(opened, table)
        matrix = full_matrix(cells, scores, columns, table.get("allow_missing", False))
        called = scores.labels if labels is None else labels
        arms = recorded(matrix, labels=called, name=name or cells.name, **options)
        layout = "wide" if scores.pairs is None else "long"
        return LoadedArms(arms, account_of(cells, columns, layout=layout, items=matrix.shape[1]))

    return with_tried_remedies(read, table, lambda x: x.warnings, LoadedArms.is_like)


def read_score_rows(source: Any, *, workaround: str = "", **options: Any) -> pd.DataFrame:
    """Every score in a table or log, as rows with the columns "label", "item" and "score".

    Labels and items are text, as the table has them; where it has none, they are positions from
    "0". A pair may be absent or have several rows. A missing score has no row, unless
    `allow_missing=False` refuses it. The source and `options` are those of `replay`, and
    `workaround` is as in `with_tried_remedies`. For an evaluation log, a fourth column, "content",
    holds each item's own fields as a dict.

    >>> import pandas as pd
    >>> read_score_rows(pd.DataFrame({"model": ["a", "b"], "q1": [1, 0], "q2": [0.5, None]}))
      label item  score
    0     a   q1    1.0
    1     a   q2    0.5
    2     b   q1    0.0
    """
    _check_options("read_score_rows", options)
    opened = _opened(source, options)
    cells, scores, columns = with_tried_remedies(
        lambda table: _find(opened, table),
        {"allow_missing": True} | options,
        lambda found: found[0].warnings,
        lambda a, b: np.array_equal(a[1].rows(), b[1].rows()),
        workaround,
    )
    for message in cells.warnings:
        warn(f"{cells.name}: {message}", TableWarning)
    rows = scores.rows()
    if scores.pairs is not None:
        known = np.flatnonzero(~np.isnan(scores.values))
        for part in "label", "item":  # Two prompts may differ only in a space at the end.
            rows[part] = np.array(cells.untrimmed(columns[part][0]), object)[known]
        if cells.item_contents:
            rows["content"] = [cells.item_contents[x - 1] for x in cells.row_numbers[known]]
    return rows


def _check_options(function: str, options: Options) -> None:
    if unknown := options.keys() - set(TABLE_OPTIONS):
        raise TypeError(f"{function}() got an unexpected keyword argument {min(unknown)!r}")


def _opened(source: Any, options: Options) -> TableSource:
    from jaxbandit.tables._matrix import EXPECTED_NAMES
    from jaxbandit.tables.opening import TableSource
    from jaxbandit.tables.reading import named_columns

    given = [name for listed in named_columns(options, _PARTS).values() for name in listed]
    return TableSource(source, [*EXPECTED_NAMES, *given])


def _find(source: TableSource, options: Options) -> tuple[Cells, Scores, dict[str, list[int]]]:
    """The table under these options, its scores, and the columns that they were read from."""
    from jaxbandit.tables._matrix import find_scores
    from jaxbandit.tables.reading import as_list, check_rows, named_columns, with_format_columns

    if (arm_per := options.get("arm_per")) is not None:
        _checks.choice("arm_per", arm_per, ("row", "column", "label"))
    allow_missing = _checks.flag("allow_missing", options.get("allow_missing", False))
    form = {name: options.get(name) for name in _FORM}
    cells = source.cells(**form)
    if len(cells) and form["header_row"] is None and _starts_with_item_numbers(cells):
        cells = source.cells(**form | {"header_row": int(cells.row_numbers[0])})
    cells.blank_is_zero = _checks.flag("blank_is_zero", options.get("blank_is_zero", False))
    check_rows(cells, form["header_row"], arm_per)
    names = named_columns(options, _PARTS)
    if cells.item_contents and not (arm_per or names.keys() & {"label", "item"}):
        arm_per = None if "replicates" in names else "label"  # A log says which rows are repeats.
    if not names and {"label", "item", "score"} <= {*cells.header} and not arm_per:
        names = {"label": ["label"], "item": ["item"], "reward": ["score"]}
    names = with_format_columns(cells, names, _PARTS)
    unwanted = as_list(options.get("exclude"))
    return cells, *find_scores(cells, names, arm_per, unwanted, allow_missing)


def _starts_with_item_numbers(cells: Cells) -> bool:
    """Whether a table with no header in words has one such as ",0,1,2", as pandas writes."""
    if cells.format not in ("text", "xlsx") or cells.header_row is not None:
        return False
    first = [sample[0] for sample in cells.samples[1:] if sample]
    counts_up = any(first == [str(i + start) for i in range(len(first))] for start in (0, 1))
    return counts_up and (len(first) > 2 or bool(cells.are_empty(0)[0]))
