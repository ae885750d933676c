"""Scores in a wide table (a row or column for each arm) or a long one (a row for each score)."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxbandit._checks import Floats
from jaxbandit.arms import MAX_SCORES
from jaxbandit.tables import _kinds, _labels, _rows
from jaxbandit.tables._columns import Columns, check_used_once
from jaxbandit.tables.cells import Cells
from jaxbandit.tables.names import (
    CANDIDATES,
    ITEMS,
    LABELS,
    OTHER_ITEMS,
    PROPERTY_WORDS,
    SCORES,
    SUMMARIES,
    plain_spaces,
    words,
)
from jaxbandit.tables.reading import columns_called
from jaxbandit.tables.suggestions import Doubt, Options, Rivals

EXPECTED_NAMES = (*LABELS, *CANDIDATES, *ITEMS, *SCORES)

_CANDIDATE_NAME = _kinds.named(CANDIDATES)
_ITEM_NAME = _kinds.named(ITEMS + OTHER_ITEMS)
_SUMMARY_NAME = re.compile(rf"({'|'.join(SUMMARIES)}|avg|rank)(score|accuracy)?|accuracy")
_MOST_LISTED = 30  # columns in a remedy


class Scores(NamedTuple):
    """The scores that a table holds. A pair of an arm and an item may be missing or repeated."""

    labels: NDArray[np.object_] | None  # [arms], or None if the table names no arms
    items: NDArray[np.object_]  # [items] names
    values: Floats  # [arms, items] of a wide table, or [rows] of a long one; NaN if missing
    pairs: NDArray[np.intp] | None = None  # [rows] of a long table: arm × len(items) + item

    def rows(self) -> pd.DataFrame:
        """The label, item and score of each score that is not missing."""
        values = self.values.ravel()
        known = np.flatnonzero(~np.isnan(values))
        arm, item = np.divmod(known if self.pairs is None else self.pairs[known], len(self.items))
        labels = arm.astype(str) if self.labels is None else self.labels[arm]
        return pd.DataFrame({"label": labels, "item": self.items[item], "score": values[known]})


def find_scores(
    cells: Cells,
    names: dict[str, list[str]],
    arm_per: str | None,
    unwanted: list[str],
    allow_missing: bool,
) -> tuple[Scores, Columns]:
    """The scores, and the columns that they were read from. `names` are those the caller gave."""
    columns = {
        part: [*map(cells.joined, listed)]
        if part in ("label", "item")
        else columns_called(cells, part, listed)
        for part, listed in names.items()
    }
    check_used_once(cells, columns)
    says_wide = arm_per in ("row", "column") or "replicates" in columns
    says_long = arm_per == "label" or "reward" in columns
    if says_wide and says_long:
        cells.refuse(
            "these options conflict: reward is for a long table (one row for each score), as is "
            "arm_per 'label'; replicates and any other arm_per are for a wide one (a matrix)"
        )
    if says_long or (not says_wide and _is_long(cells, columns)):
        return _long(cells, columns, arm_per == "label", unwanted, allow_missing), columns
    return _wide(cells, columns, arm_per, unwanted, allow_missing), columns


def full_matrix(cells: Cells, scores: Scores, columns: Columns, allow_missing: bool) -> Floats:
    """[arms, items] scores, of the items that every arm has. Repeats of a pair are averaged."""
    labels, items, matrix, pairs = scores
    if pairs is not None:
        assert labels is not None
        if (size := len(labels) * len(items)) > MAX_SCORES:
            shape = f"{len(labels):,} arms by {len(items):,} items"
            cells.refuse(f"{shape} is over the limit of {MAX_SCORES:,} scores")
        known = ~np.isnan(matrix)
        sums, counts = (np.bincount(pairs[known], x, size) for x in (matrix[known], None))
        with np.errstate(invalid="ignore"):  # A pair without a score is 0 / 0, which is missing.
            matrix = (sums / counts).reshape(len(labels), -1)
    if not (missing := np.isnan(matrix)).any():
        return matrix
    arm, item = np.argwhere(missing)[0]
    first = f"{f'arm {arm}' if labels is None else repr(labels[arm])} on {items[item]!r}"
    problem, kept = f"{missing.sum():,} score(s) are missing, first {first}", ~missing.any(axis=0)
    if not kept.any():
        source = f" in {cells.titles(columns['label'])}" if "label" in columns else ""
        cells.ask(
            f"{problem}, and no item has a score from every arm{source}", *_rival_labels(cells)
        )
    if not allow_missing:
        cells.ask(problem, {"allow_missing": True})
    cells.warnings.append(f"{problem}, so {(~kept).sum():,} of {kept.size:,} items were left out")
    return matrix[:, kept]


def _rival_labels(cells: Cells) -> list[Options]:
    """Remedies for the other columns that could be the label, as the warnings so far name them."""
    doubts = [doubt for doubt in cells.warnings if isinstance(doubt, Rivals)]
    return [remedy for doubt in doubts for remedy in doubt.remedies if "label" in remedy]


def _is_long(cells: Cells, columns: Columns) -> bool:
    """Whether a row holds one score, beside the names of its arm and its item."""
    keys, every = _keys(cells), range(len(cells.header))
    scores = [i for i in every if i not in keys and _kinds.may_be_score(cells, i)]
    if len(scores) < 2 <= len(keys) or {"label", "item"} <= columns.keys():
        return True
    has_series = _has_series(cells, scores)
    if has_series and any(_labels.tells_rows_apart(cells, i) for i in keys):
        return False
    names_both = all(any(test(cells, i) for i in keys) for test in (_names_arms, _names_items))
    if names_both and not has_series and set(cells.find(SCORES)) & set(scores):
        return True
    keys = [*columns.get("label", ()), *columns.get("item", ())] or keys
    keys = [column for column in keys if cells.samples[column]]
    return bool(keys) and all(cells.repeats(column, 0.75) for column in keys[:2])


def _has_series(cells: Cells, columns: list[int]) -> bool:
    """Whether two of the columns have names that differ only in a number, as q1 and q2 do."""
    return len({re.sub(r"\d+", "#", cells.names[i]) for i in columns}) < len(columns)


def _keys(cells: Cells) -> list[int]:
    """The columns that may name arms or items: by their names, then text, then identifiers."""
    every = range(len(cells.header))
    found = [i for i in every if _names_arms(cells, i) or _names_items(cells, i)]
    found += cells.find(LABELS) + [i for i in every if _kinds.is_text(cells, i)]
    found += [i for i in every if _kinds.is_identifier(cells, i)]
    scores = [i for i in cells.find(SCORES) if _kinds.is_measured(cells, i)]
    if scores and len(set(found)) < 2 and not _has_series(cells, list(every)):
        # Beside a column called "score", whole numbers that repeat stand for arms and items.
        numbered = [i for i in range(min(scores)) if _kinds.is_whole(cells, i)]
        found += [i for i in numbered if cells.repeats(i) and not cells.is_yes_or_no(i)]
    return list(dict.fromkeys(found))


def _names_items(cells: Cells, column: int) -> bool:
    return bool(_ITEM_NAME.fullmatch(cells.names[column]))


def _names_arms(cells: Cells, column: int) -> bool:
    name = cells.names[column]
    is_usual = _kinds.has_arm_name(cells, column) and not _ITEM_NAME.match(name)
    return is_usual or bool(_CANDIDATE_NAME.fullmatch(name))


def _long(
    cells: Cells, columns: Columns, pools: bool, unwanted: list[str], allow_missing: bool
) -> Scores:
    """`pools` says that all the rows of an arm and an item are repeats of one measurement."""
    label, item, reward = _long_columns(cells, columns)
    if unwanted:
        _rows.exclude(cells, [label], set(map(plain_spaces, unwanted)))
    if not len(cells):
        cells.refuse("every row is excluded")
    for column in (label, item):
        cells.require(
            column, ~cells.are_empty(column), "is empty: each row needs an arm and an item"
        )
    (arm, labels), (place, items) = _rows.name_arms(cells, label, True), cells.groups(item)
    pairs = arm * len(items) + place
    if not pools:
        _check_repeats(cells, columns, pairs)
    values = cells.numbers(reward, allow_missing=allow_missing)
    return Scores(labels, items, values, pairs)


def _long_columns(cells: Cells, columns: Columns) -> tuple[int, int, int]:
    """Complete `columns`, and return those of the label, the item and the score."""
    every, keys, given = range(len(cells.header)), _keys(cells), set(columns)

    def free(among: Any) -> list[int]:
        taken = {column for part in columns.values() for column in part}
        return [i for i in among if i not in taken]

    def choose(part: str, *choices: list[int]) -> int:
        """The one free column in the first of the `choices` that has any."""
        found = columns.get(part) or next(filter(None, map(free, choices)), [])
        if not found:
            cells.ask_of_columns(
                "a long table needs columns of labels, items and rewards, but none was found for "
                + part,
                *({part: cells.address(i)} for i in free(every)),
            )
        columns[part] = cells.ask_which(part, found) if found[1:] else found
        return found[0]

    items = [i for i in every if _names_items(cells, i)]
    filled = [i for i in every if not _kinds.is_remark(cells, i) and cells.samples[i]]
    others = [i for i in keys if i in filled and i not in items]
    others = [i for i in others if not _kinds.is_bookkeeping(cells, i)]
    label = choose("label", [i for i in keys if i not in items and _names_arms(cells, i)], others)
    measured = [i for i in every if i not in keys and _kinds.may_be_score(cells, i)]
    named = cells.find(SCORES)
    reward = choose("reward", [i for i in named if i in measured], measured, named)
    item = choose("item", items, [i for i in filled if cells.repeats(i)], keys)
    if "label" not in given:  # A rival tells the rows of an item apart as well as the label does.
        item_codes = cells.coded(item)[0]
        texts = [i for i in free(others) if _kinds.is_text(cells, i) and cells.repeats(i)]
        pairs = {i: _count_groups(cells, i, item_codes) for i in texts and [label, *texts]}
        cells.name_rivals("label", label, [i for i in texts if pairs[i] >= pairs[label]])
    if "reward" not in given:
        cells.name_rivals("reward", reward, _kinds.rival_scores(cells, reward, free(measured)))
    return label, item, reward


def _count_groups(cells: Cells, column: int, codes: NDArray[np.intp]) -> int:
    """How many different combinations there are of a column's text and these [rows] codes."""
    return len(pd.unique(codes + len(codes) * cells.coded(column)[0]))


def _check_repeats(cells: Cells, columns: Columns, pairs: NDArray[np.intp]) -> None:
    """Refuse, or warn, unless the rows that share an arm and an item are repeats of one another.

    They are if a column such as "epoch" numbers them. They are not if they differ in a column of
    text, such as the prompt or the way in which an answer was extracted.
    """
    ordered = np.sort(pairs)
    if (ordered[1:] > ordered[:-1]).all():
        return
    pair, distinct = pd.factorize(pairs)

    used = [column for part in columns.values() for column in part]
    unused = [i for i in range(len(cells.header)) if i not in used]
    differing = [i for i in unused if _count_groups(cells, i, pair) > len(distinct)]
    numbering = [i for i in differing if _kinds.numbers_repeats(cells, i)]
    settings = [
        i
        for i in differing
        if not (_kinds.is_circumstance(cells, i) or _kinds.is_remark(cells, i))
        and not _kinds.has_score_name(cells, i)
        and (cells.repeats(i, 0.5) or not (numbering or _kinds.is_identifier(cells, i)))
    ]
    label, item = (cells.address(columns[part][0]) for part in ("label", "item"))
    item_codes = cells.coded(columns["item"][0])[0]
    labels = [i for i in settings if _count_groups(cells, i, item_codes) == len(pairs)]
    remedies: list[Options] = [{"label": cells.address(i)} for i in labels]
    remedies += [{"label": f"{label}+{cells.address(i)}"} for i in settings]
    remedies += [{"item": f"{item}+{cells.address(i)}"} for i in settings]
    remedies = [*remedies[:7], {"arm_per": "label"}]
    second = int(pd.Series(pair).duplicated().to_numpy().argmax())
    first = int((pair == pair[second]).argmax())
    arm, on = (cells.texts(columns[part][0])[second] for part in ("label", "item"))
    rows = f"rows {cells.row_numbers[first]:,} and {cells.row_numbers[second]:,}"
    problem = f"{rows} both score {arm!r} on {on!r} (columns {label!r} and {item!r})"
    if texts := [i for i in settings if _kinds.is_text(cells, i)]:
        cells.ask(f"{problem}, and such rows differ in {cells.titles(texts)}", *remedies)
    if settings or not numbering:
        cells.warnings.append(Doubt(f"{problem}, and such rows were read as repeats", *remedies))


def _wide(
    cells: Cells, columns: Columns, arm_per: str | None, unwanted: list[str], allow_missing: bool
) -> Scores:
    if arm_per == ("column" if "label" in columns else "row" if "item" in columns else ""):
        cells.refuse("label is for a table with arm_per 'row', and item for arm_per 'column'")
    numbering = [0] * (_kinds.is_bookkeeping(cells, 0) and cells.format != "npy")
    keys = [i for i in _keys(cells) + numbering if i not in columns.get("replicates", ())]
    given = columns.get("label") or columns.get("item")
    keys.sort(key=lambda i: cells.repeats(i, 0.75))
    is_guessed = arm_per is None and not columns
    key = given or keys[:1]  # the column that names the rows, if there is one
    if arm_per is None and "label" not in columns:
        name = "".join(cells.names[i] for i in key)
        if name == "item" and "item" not in columns:
            cells.ask("the items may be the arms", {"arm_per": "column"}, {"arm_per": "row"})
        arm_per = "column" if "item" in columns or _ITEM_NAME.fullmatch(name) else "row"
    by_column = arm_per == "column"
    columns |= {"item" if by_column else "label": key} if key else {}
    if key and not (given or by_column):
        others = [i for i in keys[1:] if _kinds.is_text(cells, i) and cells.varies(i)]
        cells.name_rivals("label", key[0], others)

    chosen = columns.get("replicates") or _score_columns(cells, key, keys)
    if by_column:
        left_out = {cells.column(name) for name in unwanted}
        chosen = [i for i in chosen if i not in left_out]
    elif unwanted:
        _rows.exclude(cells, key or None, set(map(plain_spaces, unwanted)))
    if key and len(cells):
        _drop_summary_rows(cells, key[0])
    if len(chosen) < 2 or not len(cells):
        cells.ask_of_columns(
            "a replay needs rows with two or more columns of scores, or else columns of labels, "
            "items and rewards"
        )

    values = np.array([cells.numbers(i, allow_missing=allow_missing) for i in chosen])
    if "replicates" not in columns:
        _doubt_odd_columns(cells, chosen, values, by_column)
    if is_guessed and not by_column:
        _check_rows_are_arms(cells, key, chosen)
    if is_guessed:
        _doubt_rows_as_arms(cells, key, chosen)
    columns["replicates"], titles = chosen, np.array(cells.header, object)[chosen]
    if by_column:
        cells.check_legible(titles)
        positions = np.arange(len(cells)).astype(str).astype(object)
        return Scores(titles, cells.texts(key[0]) if key else positions, values)
    return Scores(_rows.name_arms(cells, key[0], False)[1] if key else None, titles, values.T)


def _drop_summary_rows(cells: Cells, key: int) -> None:
    """Drop a row called "Total" or the like, which would otherwise be the best arm."""
    names = map(plain_spaces, cells.groups(key)[1])
    if found := {x for x in names if _SUMMARY_NAME.fullmatch(re.sub(r"\W", "", x.lower()))}:
        _rows.exclude(cells, [key], found)
        cells.warnings.append(f"no scores were read from the row {min(found)!r}")


def _score_columns(cells: Cells, key: list[int], keys: list[int]) -> list[int]:
    """The columns of a wide table that hold scores. A warning names any that is passed over.

    `key` is the column that names the rows, if there is one, and `keys` are all that could.
    """
    rest = [i for i in range(len(cells.header)) if i not in key + keys]
    rest = [i for i in rest if cells.header[i] != f"column {i + 1}" or not cells.are_empty(i).all()]
    unfit = {
        i
        for i in rest
        if _SUMMARY_NAME.fullmatch(cells.names[i]) or _kinds.is_circumstance(cells, i)
    }
    if unread := sorted(unfit.union(keys).difference(key)):
        cells.warnings.append(f"no scores were read from {cells.titles(unread)}")
    return [i for i in rest if i not in unfit]


def _check_rows_are_arms(cells: Cells, key: list[int], chosen: list[int]) -> None:
    """Ask if the rows have no names but numbers, while the columns have names unlike items'."""
    has_names = key and (_names_arms(cells, key[0]) or not _kinds.is_bookkeeping(cells, key[0]))
    stems = {re.sub(r"\d", "", cells.names[i]) for i in chosen}
    are_items = all(x in ("", "column", "replicate") or _ITEM_NAME.fullmatch(x) for x in stems)
    may_be_long = _as_long(cells, key, chosen) and not cells.is_yes_or_no(chosen[0])
    if not (has_names or are_items or may_be_long):  # The last gets a warning of its own.
        problem = "the rows have no names, so the arms may be the columns"
        cells.ask_of_columns(problem, {"arm_per": "column"}, {"arm_per": "row"})


def _as_long(cells: Cells, key: list[int], chosen: list[int]) -> list[Options]:
    """Remedies for a table that may be a long one whose names are all numbers."""
    if _has_series(cells, chosen) or not cells.repeats((key + chosen)[0], 0.75):
        return []
    first, second, *_ = map(cells.address, key + chosen)
    return [
        {"label": label, "item": item, "reward": cells.address(chosen[-1])}
        for label, item in ((first, second), (second, first))
    ]


def _doubt_rows_as_arms(cells: Cells, key: list[int], chosen: list[int]) -> None:
    """Warn if a table that was taken for wide may be a long one whose names are all numbers."""
    if remedies := _as_long(cells, key, chosen):
        names = cells.titles((key + chosen)[:2])
        problem = f"each row was read as scores side by side, but {names} may name arms and items"
        cells.warnings.append(Rivals(problem, *remedies, *[{"arm_per": "column"}] * (not key)))


def _doubt_odd_columns(cells: Cells, chosen: list[int], values: Floats, by_column: bool) -> None:
    """Warn of columns that are unlike the rest, such as a model's size or cost beside its scores.

    A column is odd if it has a name such as "cost", or if it lacks what most columns have: a place
    in a numbered series such as q1, q2 and q3, values in [0, 1], or no values but 0, ½ and 1.
    `values` are the [chosen, rows] scores.
    """
    in_range = ~((values < 0) | (values > 1)).any(axis=1)
    usual = in_range if 2 * in_range.sum() >= len(chosen) else np.ones(len(chosen), bool)
    are_grades = ((values == 0) | (values == 0.5) | (values == 1) | np.isnan(values)).all(axis=1)
    if 3 * are_grades.sum() >= 2 * len(chosen):
        usual = usual & are_grades
    usual = usual & np.array([words(cells.header[i])[-1] not in PROPERTY_WORDS for i in chosen])
    if not by_column and _has_series(cells, chosen):  # Arms, unlike items, have all sorts of names.
        usual = usual & np.array([any(map(str.isdigit, cells.names[i])) for i in chosen])
    if usual.all() or usual.sum() < 2:
        return
    odd, rest = np.array(chosen)[~usual], [cells.address(i) for i in np.array(chosen)[usual]]
    problem = f"{cells.titles(odd)} gave scores too, though unlike the other columns"
    if len(rest) > _MOST_LISTED:
        cells.warnings.append(f"{problem}; if it holds none, take it out of the table")
    else:
        cells.warnings.append(Rivals(problem, {"replicates": rest}))
