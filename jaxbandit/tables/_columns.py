"""Which layout a table has, and which columns play which part in it."""

import collections
import re
from collections.abc import Collection, Iterable
from typing import Any, NoReturn

from jaxbandit.tables import _labels
from jaxbandit.tables.cells import Cells, NoiseDoubt
from jaxbandit.tables.names import (
    CONTEST_RATINGS,
    COUNTS,
    FAILURES,
    LABELS,
    MEANS,
    RATES,
    REWARDS,
    SIGMAS,
    SUCCESSES,
    VALUES,
    bare,
    key,
)

Columns = dict[str, list[int]]
"""The columns of each part: "label", "mean", "count", ..."""

LAYOUTS = {
    "mean": "means",
    "successes": "successes",
    "ratings": "ratings",
    "replicates": "replicates",
    "reward": "observations",
}
"""The part that defines each layout."""

_NAMES = {
    "mean": MEANS,
    "successes": SUCCESSES.all,
    "failures": FAILURES,
    "count": COUNTS.all,
    "sigma": SIGMAS,
    "reward": REWARDS.all,
}
_STARS = re.compile(r"(\d+)stars?|stars?(\d+)")
_REPLICATE_WITHIN = re.compile(r"(replicate|rep|repeat|run)\.?\d+")
_REPLICATE = re.compile(rf"{_REPLICATE_WITHIN.pattern}|r\.?\d+")
_SERIAL = re.compile(rf"{_REPLICATE_WITHIN.pattern}|^r?\d+|(?<=\d)[a-z]$|\d++(?![a-z]$)(?=\D*$)")
"""What differs within a series: a replicate's number, the A of T18A, or else the last number."""
_SETTING_NAMES = ("rate", "probability", "proportion", "mu")
_METRIC = re.compile(r"(.*(accuracy|score|loss|reward|auc)|error|(val|test)?acc|f1|rl|rouge.*)")
_STANDARD_ERROR = re.compile(r"(?<![a-z])(sem?|(std|standard)[ _]?err(or)?)(?![a-z])")

OBVIOUS_NAMES = (
    *LABELS,
    *VALUES.all,
    *CONTEST_RATINGS,
    *(name for part in _NAMES.values() for name in part),
    *(f"{stem}{i}" for stem in ("rep", "replicate") for i in (1, 2)),
)


def assign(cells: Cells, given: Columns, excluded: Collection[str]) -> tuple[str, Columns]:
    """Complete the columns that the caller named. Return the layout and its columns."""
    columns = dict(given)
    if "label" not in given and (label := _labels.guess(cells, _unclaimed(cells, given))):
        columns["label"] = label
    if not columns.keys() & LAYOUTS:
        columns |= _infer(cells, columns, excluded)
    layout = next(layout for part, layout in LAYOUTS.items() if part in columns)
    if layout == "observations" and "label" not in given:
        columns.pop("label", None)
        columns = {"label": _labels.of_observations(cells, _unclaimed(cells, columns))} | columns
    if layout == "successes" and not columns.keys() & {"count", "failures"}:
        part = "count" if _obvious(cells, "count", columns) else "failures"
        columns[part] = _obvious(cells, part, columns)
        if not columns[part]:
            cells.refuse(f"successes need count or failures; the columns are {cells.titles()}")
    check_used_once(cells, columns)
    return layout, columns


def check_used_once(cells: Cells, columns: Columns) -> None:
    used = collections.Counter(column for part in columns.values() for column in part)
    if repeated := [column for column in used if used[column] > 1]:
        cells.refuse(f"column {cells.titles(repeated[:1])} is used twice")


def beside_means(cells: Cells, part: str, columns: Columns) -> Columns:
    """The "count" or "sigma" of a table of means. Nobody asked for it, so it refuses nothing."""
    found = _free(cells, columns, cells.find(_NAMES[part]))
    mean = columns["mean"][0]
    if part == "sigma" and not found and "count" in columns and mean not in cells.find(RATES):
        errors = {i: error_of(cells.header[i]) for i in _free(cells, columns)}
        found = [i for i in errors if errors[i] in ("", "ofthemean", cells.names[mean])]
    try:
        if len(found := [i for i in found if cells.is_numeric(i)]) > 1:
            cells.ask_which(part, found)
        for i in found:
            values = cells.numbers(i, allow_missing=True, whole=part == "count")
            cells.require(i, values > 0 if part == "count" else ~(values < 0), f"is no {part}")
    except ValueError as error:
        reason = str(error).removeprefix(f"{cells.name}: ")
        kind = NoiseDoubt if part == "sigma" else str
        cells.warnings.append(kind(f"no {part} was read, as {reason}"))
        return {}
    return {part: found} if found else {}


def of_arms(cells: Cells, given: Columns, excluded: Collection[str]) -> Columns:
    """The columns of a table that has one for each arm."""
    if given.keys() - {"replicates"}:
        cells.refuse("with arm_per 'column', only replicates may name columns: those of the arms")
    unwanted = [cells.column(name) for name in excluded]
    found = [i for i in given.get("replicates") or _arm_columns(cells) if i not in unwanted]
    if not found or not all(cells.samples[i] for i in found):
        cells.refuse(f"each arm needs a column with numbers; the columns are {cells.titles()}")
    return {"replicates": found}


def _arm_columns(cells: Cells) -> list[int]:
    measured = _measured(cells, _free(cells, {"id": cells.find(["id"])}))
    return [i for i in measured if not _labels.is_bookkeeping(cells, i)]


def error_of(title: str) -> str | None:
    """The "acc" of "acc_stderr", or None if the title is not that of a standard error."""
    rest, found = _STANDARD_ERROR.subn("", title.lower().replace(".", ""))
    return bare(rest) if found else None


def stars(title: str) -> int | None:
    """The 4 of "4 stars"."""
    match = _STARS.fullmatch(bare(title))
    return int(match[1] or match[2]) if match else None


def _infer(cells: Cells, given: Columns, excluded: Collection[str]) -> Columns:
    contest = cells.find(CONTEST_RATINGS)
    if [cells.names[i] for i in contest] == list(map(bare, CONTEST_RATINGS)):
        return {"successes": contest[:2]} | ({} if "count" in given else {"failures": contest[2:]})
    totals = _measured(cells, cells.find(_NAMES["count"] + _NAMES["failures"]))
    if (totals or given.keys() & {"count", "failures"}) and _obvious(cells, "successes", given):
        return {"successes": _obvious(cells, "successes", given)}
    if len(ratings := _matching(cells, given, _STARS)) > 1:
        return {"ratings": ratings}
    unnamed = _free(cells, given | {"named": cells.find(OBVIOUS_NAMES)})
    others = [i for i in unnamed if cells.is_numeric(i) and error_of(cells.header[i]) is None]
    others = [i for i in others if not _labels.is_bookkeeping(cells, i)] or others
    vague = _measured(cells, _free(cells, given, cells.find(VALUES.all)))
    metrics = [i for i in _matching(cells, given, _METRIC) if cells.is_numeric(i)]
    metrics = list(dict.fromkeys(vague + metrics))
    if len(replicates := _matching(cells, given, _REPLICATE)) > 1:
        _check_replicates(cells, replicates, metrics)
        return {"replicates": replicates}
    for part in ("mean", "reward"):
        if _measured(cells, found := _obvious(cells, part, given)):
            if cells.names[found[0]] in _SETTING_NAMES and metrics:
                cells.ask_which("mean", metrics + found)
            if cells.names[found[0]] in _SETTING_NAMES and others:
                advice = f"give mean if it is a setting and the result is {cells.titles(others)}"
                cells.warnings.append(f"{cells.titles(found)} was read as the mean; {advice}")
            return {part: found}
    if found := _obvious(cells, "successes", given):
        return {"reward" if cells.is_yes_or_no(found[0]) else "successes": found}
    verdicts = [i for i in _measured(cells, _free(cells, given)) if not cells.is_numeric(i)]
    named = _free(cells, given, cells.find([*_NAMES["mean"], "reward", *VALUES.all]))
    found, label = vague or others or verdicts or named, given.get("label", [])
    if len(found) == 1 and found[0] in verdicts and label:
        return {"reward": found}
    # A very long table is no log if hardly any label repeats, and a sample shows that.
    repeats = bool(label) and (len(cells) < 10**5 or cells.repeats(label[0]))
    repeats = repeats and bool(cells.repeated(label[0]) - {"", *excluded})
    if len(found) != 1 or repeats or (label and _is_doubtful(cells, label[0], found[0])):
        _ask_for_layout(cells, label, list(dict.fromkeys(found + verdicts * repeats)), repeats)
    return {"mean": found}


def _is_doubtful(cells: Cells, label: int, mean: int) -> bool:
    """Whether these may rather be a log's row number and outcome, or two arms side by side."""
    if len(cells.header) > 2:
        return _labels.is_bookkeeping(cells, label) and cells.is_yes_or_no(mean)
    is_pair = cells.names[mean] in ("control", "baseline", f"{cells.names[label][:-1]}b")
    return is_pair and cells.is_numeric(label)


def _ask_for_layout(cells: Cells, label: list[int], found: list[int], repeats: bool) -> NoReturn:
    problem = f"name the columns to read; the columns are {cells.titles()}"
    if not found:
        cells.refuse(problem)
    _check_one_group(cells, found if len(found) <= 48 else [])
    has_names = any(not cells.is_numeric(i) and not _labels.is_batch(cells, i) for i in label)
    names, part = list(map(cells.address, found)), "reward" if repeats else "mean"
    rows: list[dict[str, Any]] = [{part: name} for name in names[:6]]
    rows += [{"replicates": names}] * (len(names) <= 12)
    if len(found) == 1:
        problem = f"{'labels repeat, so ' * repeats}a row may be an observation or an arm"
        rows = [{"reward": names[0]}, {"mean": names[0]}]
    wide = [{"arm_per": "column"}] * (len(_arm_columns(cells)) > 1)
    cells.ask(problem, *(rows + wide if has_names else wide + rows))


def _check_one_group(cells: Cells, columns: list[int]) -> None:
    """Refuse numbered columns that form several series, such as those of two conditions."""
    groups, titles = collections.defaultdict(list), [key(title) for title in cells.header]
    for i in columns:
        stem = _SERIAL.sub("", titles[i], count=1)
        groups[stem, titles[:i].count(titles[i])].append(cells.address(i))
    if len(series := [{"replicates": group} for group in groups.values() if group[1:]]) > 1:
        cells.ask(f"there are {len(series)} groups of replicates", *series)


def _check_replicates(cells: Cells, columns: list[int], metrics: list[int]) -> None:
    """Refuse columns that are named like replicates, but may measure different things."""
    stems = [_REPLICATE_WITHIN.subn("", name) for name in cells.names]
    about = {*_NAMES["count"], *_NAMES["sigma"], "se", "sem"}  # "rep1 sd" is no other condition.
    alike = [i for i, (stem, found) in enumerate(stems) if found and stem not in about]
    _check_one_group(cells, sorted({*columns, *_measured(cells, alike)}))
    numbers = [int(re.sub(r"\D", "", cells.names[i])) for i in columns]
    is_terse = all(cells.names[i][1].isdigit() for i in columns)  # As in ROUGE-1, or recall at 10.
    is_rouge = [cells.header[i] for i in columns] == ["R-1", "R-2"]
    is_odd = is_rouge or max(numbers) - min(numbers) > len(numbers)
    if len(set(numbers)) < len(numbers) or (is_terse and (metrics or is_odd)):
        means = [{"mean": cells.address(i)} for i in metrics + columns]
        problem = f"{cells.titles(columns)} may be replicates, or different measures"
        cells.ask(problem, *means[:6], {"replicates": list(map(cells.address, columns))})


def _obvious(cells: Cells, part: str, taken: Columns) -> list[int]:
    found = _free(cells, taken, cells.find(_NAMES[part]))
    found = _measured(cells, found) or found[:1]
    return cells.ask_which(part, found) if len(found) > 1 else found


def _measured(cells: Cells, columns: list[int]) -> list[int]:
    return [i for i in columns if cells.is_numeric(i) or cells.is_yes_or_no(i)]


def _matching(cells: Cells, taken: Columns, pattern: re.Pattern[str]) -> list[int]:
    return [i for i in _free(cells, taken) if pattern.fullmatch(cells.names[i])]


def _unclaimed(cells: Cells, taken: Columns) -> list[int]:
    """The free columns whose names do not stand for data."""
    data = cells.find(name for name in OBVIOUS_NAMES if name not in LABELS)
    data += _matching(cells, taken, _STARS) + _matching(cells, taken, _REPLICATE)
    return _free(cells, taken | {"data": data})


def _free(cells: Cells, taken: Columns, among: Iterable[int] | None = None) -> list[int]:
    used = {i for part in taken.values() for i in part}
    return [i for i in (range(len(cells.header)) if among is None else among) if i not in used]
