"""A table as a matrix of scores: wide, with a row or column for each arm, or long."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxbandit._checks import Floats
from jaxbandit.arms import MAX_SCORES
from jaxbandit.tables import _labels, _rows
from jaxbandit.tables._columns import Columns, check_used_once
from jaxbandit.tables.cells import Cells
from jaxbandit.tables.names import CANDIDATES, ITEMS, LABELS, SCORES, plain_spaces
from jaxbandit.tables.opening import read_cells

_ARM, _ITEM = (
    re.compile(rf"({'|'.join(names)})(id|name|index|no|number)?")
    for names in (CANDIDATES, (*ITEMS, "testcase", "sample", "seed", "q"))
)
_SUMMARY = re.compile(rf"({'|'.join(_rows.SUMMARY_LABELS)}|avg|rank)(score|accuracy)?|accuracy")

Matrix = tuple[Floats, NDArray[np.object_] | None]  # [arms, items] scores, and [arms] labels


def read_matrix(
    source: Any,
    names: dict[str, list[str]],
    arm_per: str | None,
    unwanted: list[str],
    allow_missing: bool,
    form: dict[str, Any],
) -> tuple[Matrix, Cells, Columns]:
    """`names` are the columns that the caller gave for each part."""
    cells = _cells(source, [name for part in names.values() for name in part], form)
    columns = {part: [cells.column(name) for name in listed] for part, listed in names.items()}
    check_used_once(cells, columns)
    says_wide = arm_per is not None or "replicates" in columns
    if says_wide and "reward" in columns:
        cells.refuse("reward is for a long table, and replicates and arm_per for a wide one")
    if "reward" in columns or not (says_wide or _is_wide(cells, columns)):
        matrix, items = _long(cells, columns, unwanted, allow_missing)
    else:
        matrix, items = _wide(cells, columns, arm_per, unwanted, allow_missing)
    return _complete(cells, matrix, items, allow_missing), cells, columns


def _cells(source: Any, given: list[str], form: dict[str, Any]) -> Cells:
    expected = [*LABELS, *CANDIDATES, *ITEMS, *SCORES, *given]
    cells = read_cells(source, expected=expected, **form)
    if not len(cells):
        cells.refuse("the table has a header but no rows")
    if cells.format in ("text", "xlsx") and cells.header_row is form.get("header_row") is None:
        row, first = cells.row_numbers[0], [x[0] for x in cells.samples[1:] if x]
        numbered = ([str(i + start) for i in range(len(first))] for start in (0, 1))
        if first in numbered and (len(first) > 2 or cells.are_empty(0)[0]):
            return _cells(source, given, {**form, "header_row": row})
        advice = "give header_row (0 for none)"
        cells.warnings.append(f"no header was found, so row {row} was read as data; {advice}")
    return cells


def _is_wide(cells: Cells, columns: Columns) -> bool:
    """In a long table both the arms and the items repeat, unless there is only one of either."""
    keys = [*columns.get("label", ()), *columns.get("item", ())] or _keys(cells)
    keys = [column for column in keys if cells.samples[column]]
    return not keys or not all(cells.repeats(column, 0.75) for column in keys[:2])


def _keys(cells: Cells) -> list[int]:
    """The columns that may name arms or items, the likeliest first."""
    every = range(len(cells.header))
    named = [i for i in every if _is_arm(cells, i) or _ITEM.fullmatch(cells.names[i])]
    others = cells.find(LABELS) + [i for i in every if _is_text(cells, i)]
    return list(dict.fromkeys(named + others))


def _long(
    cells: Cells, columns: Columns, unwanted: list[str], allow_missing: bool
) -> tuple[Matrix, Any]:
    def choose_column(part: str, *choices: list[int]) -> int:
        """The one free column in the first of the `choices` that has any."""
        taken = {column for given in columns.values() for column in given}
        free = ([i for i in choice if i not in taken] for choice in choices)
        found = columns.get(part) or next(filter(None, free), [])
        if not found:
            cells.refuse(
                f"a long table needs columns of labels, items and rewards, but none was found for "
                f"{part}; the columns are {cells.titles()}"
            )
        columns[part] = cells.ask_which(part, found) if found[1:] else found
        return found[0]

    every, keys = range(len(cells.header)), _keys(cells)
    items = [i for i in every if _ITEM.fullmatch(cells.names[i])]
    arms = [i for i in keys if i not in items]
    label = choose_column("label", [i for i in arms if _is_arm(cells, i)], arms)
    measured = [i for i in every if cells.samples[i] and not _is_text(cells, i) and i not in keys]
    measured = [i for i in measured if not _labels.is_bookkeeping(cells, i)]
    named = [i for i in cells.find(SCORES) if i in measured]
    reward = choose_column("reward", named, measured, cells.find(SCORES))
    item = choose_column("item", items, [i for i in every if cells.repeats(i)])

    if unwanted:
        _rows.exclude(cells, [label], set(map(plain_spaces, unwanted)))
    if not len(cells):
        cells.refuse("every row is excluded")
    for column in (label, item):
        cells.require(column, ~cells.are_empty(column), "names nothing: each row needs both names")
    (arm, labels), (place, titles) = _rows.name_arms(cells, label, True), cells.groups(item)
    if len(labels) * len(titles) > MAX_SCORES:
        cells.refuse(f"{len(labels):,} arms by {len(titles):,} items is over {MAX_SCORES:,} scores")
    cell = arm * len(titles) + place
    if (repeated := np.flatnonzero(np.bincount(cell)[cell] > 1)).size:
        first, second = cells.row_numbers[cell == cell[row := repeated[0]]][:2]
        cells.refuse(
            f"rows {first:,} and {second:,} both score {labels[arm[row]]!r} on "
            f"{titles[place[row]]!r}: keep one, or their mean"
        )
    scores = np.full((len(labels), len(titles)), np.nan)
    scores[arm, place] = cells.numbers(reward, allow_missing=allow_missing)
    return (scores, labels), titles


def _wide(
    cells: Cells, columns: Columns, arm_per: str | None, unwanted: list[str], allow_missing: bool
) -> tuple[Matrix, Any]:
    if arm_per == ("column" if "label" in columns else "row" if "item" in columns else ""):
        cells.refuse("label is for a table with arm_per 'row', and item for arm_per 'column'")
    numbering = [0] * (_labels.is_bookkeeping(cells, 0) and cells.format != "npy")
    free = [i for i in _keys(cells) + numbering if i not in columns.get("replicates", ())]
    key = columns.get("label") or columns.get("item") or free[:1]
    if arm_per is None and "label" not in columns:
        name = "".join(cells.names[i] for i in key)
        if name == "item" and "item" not in columns:
            cells.ask("the items may be the arms", {"arm_per": "column"}, {"arm_per": "row"})
        arm_per = "column" if "item" in columns or _ITEM.fullmatch(name) else "row"
    by_column = arm_per == "column"
    columns |= {"item" if by_column else "label": key} if key else {}
    chosen = columns.get("replicates") or _score_columns(cells, {*key, *numbering, *free})
    if by_column:
        left_out = {cells.column(name) for name in unwanted}
        chosen = [i for i in chosen if i not in left_out]
    elif unwanted:
        _rows.exclude(cells, key or None, set(map(plain_spaces, unwanted)))
    if key and len(cells):
        _drop_summaries(cells, key[0])
    if len(chosen) < 2 or not len(cells):
        cells.refuse(
            "a replay needs rows with two or more columns of scores, or else columns of labels, "
            f"items and rewards; the columns are {cells.titles()}"
        )

    scores = np.array([cells.numbers(i, allow_missing=allow_missing) for i in chosen])
    beyond = ((scores < 0) | (scores > 1)).any(axis=1)
    if "replicates" not in columns and 0 < beyond.sum() <= len(chosen) // 4:
        odd = cells.titles(np.array(chosen)[beyond])
        cells.warnings.append(
            f"only {odd} go(es) beyond [0, 1]; if that is no score, give replicates"
        )
    columns["replicates"], titles = chosen, np.array(cells.header, object)[chosen]
    if by_column:
        return (scores, titles), [f"row {number}" for number in cells.row_numbers]
    return (scores.T, _rows.name_arms(cells, key[0], False)[1] if key else None), titles


def _drop_summaries(cells: Cells, key: int) -> None:
    """A row of totals would otherwise be the best arm."""
    names = map(plain_spaces, cells.groups(key)[1])
    if found := {name for name in names if _SUMMARY.fullmatch(re.sub(r"\W", "", name.lower()))}:
        _rows.exclude(cells, [key], found)
        cells.warnings.append(f"no scores were read from the row {min(found)!r}")


def _score_columns(cells: Cells, keys: set[int]) -> list[int]:
    rest = [i for i in range(len(cells.header)) if i not in keys]
    rest = [i for i in rest if cells.header[i] != f"column {i + 1}" or not cells.are_empty(i).all()]
    summaries = [i for i in rest if _SUMMARY.fullmatch(cells.names[i])]
    if (skipped := sorted({*summaries, *keys}))[1:] or summaries:
        cells.warnings.append(f"no scores were read from {cells.titles(skipped)}")
    return [i for i in rest if i not in summaries]


def _complete(cells: Cells, matrix: Matrix, items: Any, allow_missing: bool) -> Matrix:
    """Keep the items that every arm has. No score is ever made up."""
    scores, labels = matrix
    if not (missing := np.isnan(scores)).any():
        return matrix
    arm, item = np.argwhere(missing)[0]
    first = f"{f'arm {arm}' if labels is None else repr(labels[arm])} on {items[item]!r}"
    problem, kept = f"{missing.sum():,} score(s) are missing, first {first}", ~missing.any(axis=0)
    if not kept.any():
        cells.refuse(f"{problem}, and no item has a score from every arm: exclude some arms")
    if not allow_missing:
        cells.ask(problem, {"allow_missing": True})
    cells.warnings.append(f"{problem}, so {(~kept).sum():,} of {kept.size:,} items were left out")
    return scores[:, kept], labels


def _is_text(cells: Cells, column: int) -> bool:
    is_score = cells.is_numeric(column) or cells.is_yes_or_no(column)
    return bool(cells.samples[column]) and not is_score


def _is_arm(cells: Cells, column: int) -> bool:
    name = cells.names[column]
    return bool(_ARM.fullmatch(name)) or (
        _labels.is_likely(cells, column) and not _ITEM.match(name)
    )
