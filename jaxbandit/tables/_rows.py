"""Which rows count, and which arm each belongs to."""

import contextlib
import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxbandit._checks import Floats
from jaxbandit.tables import _kinds, _labels
from jaxbandit.tables._columns import Columns
from jaxbandit.tables.cells import Cells, Coded
from jaxbandit.tables.names import CONTEST_RATINGS, PEOPLE, SUMMARIES, bare, plain_spaces, words
from jaxbandit.tables.parsing import FAILED, are_truths, is_missing, is_number
from jaxbandit.tables.suggestions import Doubt

_COUNTS = ("successes", "failures", "ratings", "count")
_FINISHED = {"complete", "completed", "finished", "done", "terminated", "ok"}
_PERSON_NAME = _kinds.named(PEOPLE, "id")
_TOTAL = re.compile(r"(grand |sub-?)?totals?( ?[:–-].*)?", re.IGNORECASE)
_ROWS_AT_EACH_END = 200  # that are searched for a cell that calls its row a total


def numbers(cells: Cells, columns: Columns, *parts: str, allow_missing: bool) -> list[Floats]:
    """The [rows] numbers in each column of these parts."""
    used = [(i, part in _COUNTS) for part in parts for i in columns.get(part, [])]
    return [cells.numbers(i, allow_missing=allow_missing, whole=whole) for i, whole in used]


def exclude(cells: Cells, label: list[int] | None, unwanted: set[str]) -> None:
    """Drop the rows whose labels are `unwanted`."""
    if label is None:
        cells.refuse("exclude needs a column of labels")
    codes, names = cells.groups(label[0])
    plain = pd.Index(map(plain_spaces, names))
    if absent := unwanted.difference(plain):
        cells.refuse(f"exclude names {min(absent)!r}, which is not in column {cells.titles(label)}")
    cells.keep(~plain.isin(unwanted)[codes])


def leave_out_headings(cells: Cells) -> None:
    """Drop a row of units or of times below the header, or a rule of dashes as Markdown has."""
    while len(cells) > 2:
        first, *others = cells.row_texts(slice(3))
        numeric = [i for i in range(len(first)) if all(is_number(row[i]) for row in others)]
        units = [first[i] for i in numeric if first[i]]
        is_value = any(is_number(x) or are_truths([x]) for x in units) or all(
            map(is_missing, units)
        )
        names = [i for i in range(len(first)) if i not in numeric and all(row[i] for row in others)]
        is_nameless = bool(names) and bare(first[names[0]]) in ("", "unit", "units")
        says_time = any(words(first[i])[0] == "time" for i in names)
        is_rule = bool(units) and all(re.fullmatch(r"(:?-{3,}:?)?", text) for text in first)
        if not (is_rule or (is_nameless and units and (says_time or not is_value))):
            return
        if not is_rule:
            problem = f"row {cells.row_numbers[0]} seems to go on with the header, and was left out"
            cells.warnings.append(Doubt(problem, {"arm_per": "row"}))
        cells.skip(np.arange(len(cells)) == 0)


def leave_out_missing(cells: Cells, columns: Columns, allow_missing: bool) -> None:
    """Drop the rows that measure nothing. Without `allow_missing`, they are refused later."""
    for i in cells.find(["state", "status"]):
        codes, states = cells.coded(i)
        if [i] not in columns.values() and _FINISHED & {state.lower() for state in states}:
            failed = np.array([bool(FAILED.fullmatch(state)) for state in states])[codes]
            fate, remedy = (
                ("left out", None) if allow_missing else ("read", {"allow_missing": True})
            )
            cells.warn_of(failed, i, f"failed run(s) were {fate}", remedy=remedy)
            cells.keep(~(failed & allow_missing))
    if allow_missing:
        parts = [part for part in columns if part not in ("label", "sigma")]
        missing = np.isnan(numbers(cells, columns, *parts, allow_missing=True))
        gone = np.asarray(missing.all(axis=0) if "replicates" in parts else missing.any(axis=0))
        if counts := numbers(cells, columns, *_COUNTS, allow_missing=True):
            gone |= sum(counts) == 0
        is_blank = any(cells.are_empty(i).any() for i in columns.get("successes", ()))
        remedy = {"blank_is_zero": True} if is_blank and not cells.blank_is_zero else None
        what = "row(s) with missing values were left out"
        cells.warn_of(gone, columns[parts[0]][0], what, remedy=remedy)
        cells.keep(~gone)
    if "reward" in columns:
        nameless = cells.are_empty(label := columns["label"][0])
        cells.warn_of(nameless, label, "row(s) with no label were left out")
        cells.keep(~nameless)


def assign(
    cells: Cells, unfiltered: Cells, columns: Columns, arm_per: str | None
) -> tuple[NDArray[np.intp] | None, NDArray[np.object_] | None]:
    """[rows] arms, or None if each column is one; and [arms] labels."""
    if arm_per == "column":
        return None, np.array(cells.header, object)[columns["replicates"]]
    has_counts = bool(columns.keys() & _COUNTS)
    lacks_weights = "sigma" in columns or ("mean" in columns and not has_counts)
    can_pool = "label" in columns and not lacks_weights
    if arm_per == "label" and not can_pool:
        cells.refuse(
            "arm_per 'label' needs labels. To pool rows of means, it also needs a column of "
            "counts, and cannot use a column of sigmas"
        )
    is_summary = has_counts and "reward" not in columns
    are_batches = can_pool and is_summary and not arm_per and _are_batches(cells, columns)
    pooled = arm_per == "label" if arm_per else "reward" in columns or are_batches
    if "reward" not in columns and arm_per != "row":
        _leave_out_totals(cells, unfiltered, columns, pooled)
    if "label" not in columns:  # Arms keep their numbers when rows before them are left out.
        arm = np.arange(len(cells))
        if len(cells) == len(unfiltered):
            return arm, None
        return arm, unfiltered.row_numbers.get_indexer(cells.row_numbers).astype(str).astype(object)
    label = columns["label"][0]
    if pooled and "reward" in columns and not has_counts:
        _doubt_repeated_people(cells, label)
    if not (pooled or arm_per) and cells.repeats(label, 0.5):
        title = cells.titles([label])
        problem = (
            f"most labels in column {title} repeat, and each row was read as an arm of its own"
        )
        cells.warnings.append(Doubt(problem, {"arm_per": "label"}, {"arm_per": "row"}))
    return name_arms(cells, label, pooled)


def _doubt_repeated_people(cells: Cells, label: int) -> None:
    """Warn if a visitor has several rows in one arm, as in a log of events."""
    for i, name in enumerate(cells.names):
        if i != label and _PERSON_NAME.fullmatch(name) and not cells.is_yes_or_no(i):
            what = (
                "row(s) repeat someone within an arm, and overstate the evidence by counting as "
                "independent measurements (keep one row for each)"
            )
            cells.warn_of(cells.duplicated(i, within=label), i, what)


def name_arms(cells: Cells, column: int, pooled: bool) -> Coded:
    """[rows] arms and [arms] labels, with a warning for labels that suggest a mistake."""
    arm, names = cells.groups(column) if pooled else (np.arange(len(cells)), cells.texts(column))
    cells.check_legible(names)
    for row in {0, len(cells) - 1}:
        label = names[arm[row]]
        if (bare(label) in SUMMARIES or label == "--") and (names == label)[arm].sum() == 1:
            problem = (
                f"{cells.where(row, column)}: {label!r} was read as an arm, but may sum up others"
            )
            cells.warnings.append(Doubt(problem, {"exclude": [label]}))
    if cells.format == "xlsx":
        dates = np.array([bool(re.fullmatch(r"\d{4}-\d\d-\d\d", name)) for name in names])
        what = "label(s) are dates, as a spreadsheet makes of names such as SEPT2"
        cells.warn_of(dates[arm] & ~dates.all(), column, what)
    spellings: dict[str, str] = {}
    for name in names if pooled else ():
        if (first := spellings.setdefault(name.casefold(), name)) != name:
            cells.warnings.append(f"{first!r} and {name!r} were read as different arms")
            break
    if not (nameless := (names == "")[arm] if pooled else cells.are_empty(column)).any():
        return arm, names
    rows = {"skip_rows": cells.row_numbers[nameless].tolist()} if nameless.sum() < 4 else None
    cells.warn_of(nameless, column, "arm(s) have no label and are called by their row", remedy=rows)
    labels = names[arm]
    labels[nameless] = [f"row {number}" for number in cells.row_numbers[nameless]]
    return pd.factorize(labels) if pooled else (arm, labels)


def _are_batches(cells: Cells, columns: Columns) -> bool:
    """Whether the rows of a label count several days or batches. A contest's captions never do."""
    (label,), every = columns["label"], range(len(cells.header))
    if cells.find(CONTEST_RATINGS[1:]):
        return False
    for i in every:
        if _kinds.is_batch(cells, i) and (cells.repeats(label) or cells.repeated(label)):
            codes, names = cells.groups(label)
            if len(pd.unique(codes + len(names) * cells.coded(i)[0])) > len(names):
                return True
    if "mean" in columns or not cells.repeats(label, 0.5) or len(cells.groups(label)[1]) < 2:
        return False
    if repeat := not any(_labels.tells_rows_apart(cells, i) for i in every):
        cells.warnings.append(Doubt("rows were pooled by label", {"arm_per": "row"}))
    return repeat


def leave_out_named_totals(cells: Cells, label: int) -> None:
    """Drop the rows that say they are totals, which need not add up: a report may be filtered.

    Such a row has a label like "Total: Account", or no label and "Total" in another cell.
    """
    places, gone = np.arange(len(cells)), np.zeros(len(cells), bool)
    places = places[(places < _ROWS_AT_EACH_END) | (places >= len(cells) - _ROWS_AT_EACH_END)]
    for place, (name,) in zip(places, cells.row_texts(places, [label]), strict=True):
        texts = cells.row_texts([place])[0] if is_missing(name) else [name] * (":" in name)
        gone[place] = any(map(_TOTAL.fullmatch, texts))
    if not gone.all():
        cells.warn_of(gone, label, "total(s) were left out", remedy={"arm_per": "row"})
        cells.keep(~gone)


def _leave_out_totals(cells: Cells, unfiltered: Cells, columns: Columns, pooled: bool) -> None:
    """Drop a row that sums the others, whether or not it counts those already left out."""
    for rows in (unfiltered, cells) if len(unfiltered) > len(cells) else (cells,):
        with contextlib.suppress(ValueError):  # Rows that were left out may hold anything.
            if len(totals := rows.row_numbers[_are_totals(rows, columns, pooled)]):
                gone, place = cells.row_numbers.isin(totals), next(iter(columns.values()))[0]
                what = "total(s) of the other rows were left out"
                cells.warn_of(gone, place, what, remedy={"arm_per": "row"})
                cells.keep(~gone)
                break


def _are_totals(cells: Cells, columns: Columns, pooled: bool) -> NDArray[np.bool_]:
    """[rows] whether each is a total or a subtotal of other rows.

    The arm with the largest numbers is a total if, in every column, they are the sum of those of
    the other arms. If that sum is too large, arms with "total" in their names are subtotals.
    """
    parts = _COUNTS if (has_counts := columns.keys() & _COUNTS) else ("mean", "replicates")
    values = numbers(cells, columns, *parts, allow_missing=True)
    if not (pooled or _may_hold_total(values[0])):
        return np.zeros(len(cells), bool)
    arm = cells.groups(columns["label"][0])[0] if pooled else np.arange(len(cells))
    sums = np.array([np.bincount(arm, np.nan_to_num(column)) for column in values]).T
    top = sums[row := sums.sum(axis=1).argmax()]
    is_top, is_named = (sums == top).all(axis=1), np.zeros(len(sums), bool)
    if "label" in columns:
        codes, names = cells.groups(columns["label"][0])
        is_named[arm] = np.array(["total" in name.lower() for name in names])[codes]
    has_subtotals = not np.allclose(sums[~is_top].sum(axis=0), top, 1e-12, 0)
    rest = sums[~(gone := is_top | (is_named & has_subtotals))]
    is_sum = rest.any(axis=1).sum() > 1 and np.allclose(rest.sum(axis=0), top, 1e-12, 0)
    if is_sum and not is_named[row] and not has_counts:  # Here sums come by chance: ask for more.
        is_sum = len(rest) > 2 and len(top) > 1 and top.min() > 1
    elif is_sum and not is_named[row] and "mean" in columns:
        means = np.nan_to_num(cells.numbers(columns["mean"][0], allow_missing=True))
        sizes = np.nan_to_num(values[0])
        own, others = (np.average(means, weights=sizes * x[arm]) for x in (is_top, ~gone))
        is_sum = is_top.sum() == 1 and abs(own - others) < 0.03 * np.ptp(means)
    return gone[arm] & is_sum


def _may_hold_total(column: Floats) -> bool:
    """A quick test for a row of totals, which is half of the column's sum.

    Beside subtotals or a second total, it is a third or a quarter of that sum.
    """
    low, high = sorted([(whole := column.sum(where=~np.isnan(column))) / 5, whole])
    near = column[(column >= low) & (column <= high)]
    return bool(np.isclose(near[:, None] * [2, 3, 4], whole, 1e-9, 0).any())
