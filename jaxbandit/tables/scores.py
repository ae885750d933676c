"""Arms from a recorded matrix of scores."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from jaxbandit import _checks
from jaxbandit.arms import Arms, recorded

if TYPE_CHECKING:
    from jaxbandit.tables.reading import LoadedArms

__all__ = ["replay"]

_PARTS = "label", "item", "reward", "replicates"
_FORM = "sheet", "header_row", "encoding", "delimiter", "decimal"
TABLE_OPTIONS = (*_PARTS, "arm_per", "exclude", "allow_missing", *_FORM)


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
            row or a column for each arm, and a long one has a row for each score.
        shared: Whether all arms meet the items in one order, as they do by default. Discovery
            with control of the false discovery rate gives each arm its own in any case.
        replace: Draw an item afresh at each pull instead, so that rewards are independent.
        reward_range: By default (0, 1) if that holds all the scores, or else their extremes.
        sigma: The sub-Gaussian scale. By default, half the width of the range.
        labels: Of the arms.
        name: What summaries and plots call these arms.
        **table: How to read a table, where its names are not obvious. `label`, `item` and `reward`
            are the columns of a long one. For a wide one, `replicates` lists the columns of scores,
            and `arm_per` is "row" or "column". `allow_missing` leaves out each item that any arm
            lacks. `exclude`, `sheet`, `header_row`, `encoding`, `delimiter` and `decimal` are as in
            `read_arms`.

    >>> replay([[1, 0, 1, 1], [0, 0, 1, 0]])
    <Arms 'Replayed scores': 2 replay of 4 items, means from 0.25 to 0.75>
    """
    if unknown := table.keys() - set(TABLE_OPTIONS):
        raise TypeError(f"replay() got an unexpected keyword argument {min(unknown)!r}")
    model: Any = {"shared": shared, "replace": replace, "reward_range": reward_range}
    if isinstance(scores, str | os.PathLike) or hasattr(scores, "columns"):
        read = read_scores(scores, sigma=sigma, labels=labels, name=name, **model, **table)
        for message in read.warnings:
            warnings.warn(f"{read.account['name']}: {message}", stacklevel=2)
        return read.arms
    if table:
        raise ValueError(f"{min(table)} is for a table, but scores is an array")
    return recorded(scores, sigma=sigma, labels=labels, name=name or "Replayed scores", **model)


def read_scores(
    source: Any,
    *,
    arm_per: str | None = None,
    exclude: str | Sequence[str] | None = None,
    allow_missing: bool = False,
    labels: Iterable[Any] | None = None,
    name: str | None = None,
    **options: Any,
) -> LoadedArms:
    """`replay` for a table, with the account of the reading in place of its warnings."""
    from jaxbandit.tables._matrix import read_matrix
    from jaxbandit.tables.reading import LoadedArms, _check_names, _listed, account_of

    names = {part: found for part in _PARTS if (found := _listed(options.pop(part, None)))}
    _check_names(names)
    if arm_per is not None:
        _checks.choice("arm_per", arm_per, ("row", "column"))
    form = {option: options.pop(option) for option in _FORM if option in options}
    (scores, found_labels), cells, columns = read_matrix(
        source, names, arm_per, _listed(exclude), _checks.flag("allow_missing", allow_missing), form
    )
    labels = found_labels if labels is None else labels
    arms = recorded(scores, labels=labels, name=name or cells.name, **options)
    layout = "long" if "reward" in columns else "wide"
    return LoadedArms(arms, account_of(cells, columns, layout=layout, items=scores.shape[1]))
