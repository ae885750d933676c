"""Which layout a table has, and which columns play which part in it."""

import collections
import re
from collections.abc import Collection, Iterable
from typing import NoReturn

from jaxbandit.tables import _kinds, _labels
from jaxbandit.tables.cells import Cells, NoiseDoubt
from jaxbandit.tables.names import (
    AMOUNT_WORDS,
    CONTEST_RATINGS,
    COUNTS,
    FAILURES,
    FREQUENCIES,
    LABELS,
    MEANS,
    METRIC,
    RATES,
    REWARDS,
    SETTINGS,
    SIGMAS,
    SUCCESSES,
    TRAFFIC,
    VALUES,
    bare,
    key,
    subject_of_error,
    words,
)
from jaxbandit.tables.suggestions import Doubt, Options, Unclear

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
_ABOUT_A_MEASUREMENT = {*_NAMES["count"], *_NAMES["sigma"], "se", "sem"}  # as in "rep1 sd"
_SERIAL = re.compile(rf"{_REPLICATE_WITHIN.pattern}|^r?\d+|(?<=\d)[a-z]$|\d++(?![a-z]$)(?=\D*$)")
"""What differs within a series: a replicate's number, the A of T18A, or else the last number."""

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
    if "label" not in given and (label := _labels.of_summaries(cells, _unclaimed(cells, given))):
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
            totals = [i for i in _free(cells, columns) if _kinds.may_be_score(cells, i)]
            remedies = ({"count": cells.address(i)} for i in totals)
            cells.ask_of_columns("successes need count or failures", *remedies)
    if layout == "observations" and "count" not in given:
        _doubt_frequencies(cells, columns, "reward" in given)
    check_used_once(cells, columns)
    if "label" in columns and "label" not in given:
        (chosen,), free = columns["label"], _unclaimed(cells, columns)
        others = _labels.rivals(cells, chosen, free, layout == "observations")
        cells.name_rivals("label", chosen, others)
    if not given.keys() & LAYOUTS and not cells.find(CONTEST_RATINGS[1:]):
        _name_rival_scores(cells, columns)
    return layout, columns


def _doubt_frequencies(cells: Cells, columns: Columns, is_reward_given: bool) -> None:
    """Ask, or warn, if a column may say how many measurements each row stands for."""
    (reward,), title = columns["reward"], cells.address(columns["reward"][0])
    is_binary = cells.is_yes_or_no(reward)
    for i in _free(cells, columns, cells.find(FREQUENCIES + TRAFFIC * is_binary)):
        if set(cells.samples[i]) - {"1"} and _kinds.is_count(cells, i):
            problem = f"each row may stand for as many measurements as {cells.titles([i])} says"
            weighted = {"reward": title, "count": cells.address(i)}
            if is_reward_given:
                cells.warnings.append(Doubt(f"{problem}, but was read as one", weighted))
                return
            counted = [{"successes": title, "count": cells.address(i)}] * (not is_binary)
            cells.ask_of_columns(problem, weighted, *counted, {"reward": title})


def _name_rival_scores(cells: Cells, columns: Columns) -> None:
    """Warn of the unused columns that could hold the scores, in place of those inferred."""
    (part,) = columns.keys() & LAYOUTS
    chosen = columns[part]
    rivals = _kinds.rival_scores(cells, chosen[0], _free(cells, columns))
    remedies: list[Options] = []
    for i in rivals:
        title, is_named = cells.address(i), _kinds.has_score_name(cells, i)
        if part in ("mean", "reward"):
            remedies.append({part: title})
        elif part == "successes" and _kinds.is_whole(cells, i):
            remedies.append({"successes": title})
        elif part == "replicates" and _is_like_replicate(cells.header[i]):
            remedies.append({"replicates": [*map(cells.address, chosen), title]})
        elif is_named:
            remedies.append({"mean": title})
    cells.offer_readings(part, chosen, remedies)


def check_used_once(cells: Cells, columns: Columns) -> None:
    used = collections.Counter(column for part in columns.values() for column in part)
    if repeated := [column for column in used if used[column] > 1]:
        cells.refuse(f"column {cells.titles(repeated[:1])} is used twice")


def beside_means(cells: Cells, part: str, columns: Columns) -> Columns:
    """The column of counts or of sigmas beside a column of means, if there is one.

    The caller did not ask for this column, so a fault in it is a warning and not an error.
    """
    found = _free(cells, columns, cells.find(_NAMES[part]))
    mean = columns["mean"][0]
    if part == "sigma" and not found and "count" in columns and mean not in cells.find(RATES):
        errors = {i: subject_of_error(cells.header[i]) for i in _free(cells, columns)}
        found = [i for i in errors if errors[i] in ("", "ofthemean", cells.names[mean])]
    try:
        if len(found := [i for i in found if cells.is_numeric(i)]) > 1:
            cells.ask_which(part, found)
        for i in found:
            values = cells.numbers(i, allow_missing=True, whole=part == "count")
            cells.require(i, values > 0 if part == "count" else ~(values < 0), f"is no {part}")
    except Unclear as refusal:
        kind = NoiseDoubt if part == "sigma" else Doubt
        cells.warnings.append(kind(f"no {part} was read, as {refusal.problem}", *refusal.remedies))
        return {}
    return {part: found} if found else {}


def of_arms(cells: Cells, given: Columns, excluded: Collection[str]) -> Columns:
    """The columns of a table that has one for each arm."""
    if given.keys() - {"replicates"}:
        cells.refuse("with arm_per 'column', only replicates may name columns: those of the arms")
    unwanted = [cells.column(name) for name in excluded]
    found = [i for i in given.get("replicates") or _arm_columns(cells) if i not in unwanted]
    if not found or not all(cells.samples[i] for i in found):
        cells.ask_of_columns("each arm needs a column with numbers")
    unread = [i for i in _measured(cells, _free(cells, {"arms": found + unwanted})) if i > 0]
    if unread and not given:
        cells.warnings.append(f"no arm was read from {cells.titles(unread)}")
    return {"replicates": found}


def _arm_columns(cells: Cells) -> list[int]:
    return [i for i in range(len(cells.header)) if _kinds.may_be_score(cells, i)]


def stars(title: str) -> int | None:
    """The 4 of "4 stars"."""
    match = _STARS.fullmatch(bare(title))
    return int(match[1] or match[2]) if match else None


def _infer(cells: Cells, given: Columns, excluded: Collection[str]) -> Columns:
    """The columns of scores, by the part that they play. The surest names are tried first."""
    contest = cells.find(CONTEST_RATINGS)
    if [cells.names[i] for i in contest] == list(map(bare, CONTEST_RATINGS)):
        return {"successes": contest[:2]} | ({} if "count" in given else {"failures": contest[2:]})
    totals = _measured(cells, cells.find(_NAMES["count"] + _NAMES["failures"]))
    if (totals or given.keys() & {"count", "failures"}) and _obvious(cells, "successes", given):
        return {"successes": _obvious(cells, "successes", given)}
    if len(ratings := _matching(cells, given, _STARS)) > 1:
        return {"ratings": ratings}
    vague = _measured(cells, _free(cells, given, cells.find(VALUES.all)))
    metrics = [i for i in _matching(cells, given, METRIC) if _kinds.may_be_score(cells, i)]
    metrics = list(dict.fromkeys(vague + metrics))
    if len(replicates := _replicate_columns(cells, given)) > 1:
        _check_replicates(cells, replicates, metrics)
        return {"replicates": replicates}
    for part in ("mean", "reward"):
        if _measured(cells, found := _obvious(cells, part, given)):
            if cells.names[found[0]] in SETTINGS and metrics:
                cells.ask_which("mean", metrics + found)
            return {part: found}
    if found := _measured(cells, _free(cells, given, cells.find(SUCCESSES.all))):
        # With no count beside them, these columns can only hold what each row observed.
        binary = [i for i in found if cells.is_yes_or_no(i)]
        if found == binary[:1]:
            return {"reward": found}
        others = [i for i in _free(cells, given) if _kinds.may_be_score(cells, i)]
        remedies: list[Options] = [
            {"reward": cells.address(i)} for i in dict.fromkeys(binary + found)
        ]
        remedies += [
            {"successes": cells.address(found[0]), "count": cells.address(i)}
            for i in others
            if i not in found
        ]
        cells.ask_of_columns(
            f"there is no column of counts beside {cells.titles(found)}", *remedies
        )
    unnamed = _free(cells, given | {"named": cells.find(OBVIOUS_NAMES)})
    others = [i for i in unnamed if cells.is_numeric(i) and _kinds.may_be_score(cells, i)]
    others = [i for i in others if subject_of_error(cells.header[i]) is None]
    verdicts = [i for i in _free(cells, given) if _kinds.may_be_score(cells, i)]
    verdicts = [i for i in verdicts if not cells.is_numeric(i)]
    named = _free(cells, given, cells.find([*_NAMES["mean"], "reward", *VALUES.all]))
    found, label = vague or others or verdicts or named, given.get("label", [])
    if lists := [i for i in _free(cells, given) if cells.holds_lists(i)] * (not metrics):
        remedies = [{"replicates": [cells.address(i)]} for i in lists]
        remedies += [{"mean": cells.address(i)} for i in found]
        cells.ask_of_columns("name the columns to read", *remedies)
    if len(found) == 1 and found[0] in verdicts and label:
        return {"reward": found}
    # A very long table is no log if hardly any label repeats, and a sample shows that.
    repeats = bool(label) and (len(cells) < 10**5 or cells.repeats(label[0]))
    repeats = repeats and bool(cells.repeated(label[0]) - {"", *excluded})
    if len(found) != 1 or repeats or (label and _may_be_no_mean(cells, label[0], found[0])):
        _ask_for_layout(cells, label, list(dict.fromkeys(found + verdicts * repeats)), repeats)
    _check_no_total(cells, found[0], _free(cells, given, totals) or given.get("count", []))
    return {"mean": found}


def _check_no_total(cells: Cells, mean: int, counts: list[int]) -> None:
    """Refuse to guess that a column such as "Revenue", beside "Visitors", holds means."""
    name = set(words(cells.header[mean]))
    is_amount = name & set(AMOUNT_WORDS) or set(counts) & set(cells.find(TRAFFIC))
    if counts and is_amount and not name & {"per", "mean", "average", "avg", "rate"}:
        title, count = cells.address(mean), cells.address(counts[0])
        cells.ask_of_columns(
            f"{title!r} may be a total over {count!r}. Only totals of 0/1 outcomes can be read, as "
            "others do not show the noise: list single measurements, or divide the totals by the "
            "counts. If it holds successes or means, say so",
            {"successes": title, "count": count},
            {"mean": title},
        )


def _may_be_no_mean(cells: Cells, label: int, mean: int) -> bool:
    """Whether a label and a mean may rather be a log's row number and outcome, or two arms."""
    if len(cells.header) > 2:
        return _kinds.is_bookkeeping(cells, label) and cells.is_yes_or_no(mean)
    is_pair = cells.names[mean] in ("control", "baseline", f"{cells.names[label][:-1]}b")
    return is_pair and cells.is_numeric(label)


def _ask_for_layout(cells: Cells, label: list[int], found: list[int], repeats: bool) -> NoReturn:
    """Refuse, with a remedy for each way to read the columns that were `found` to hold numbers."""
    problem = "name the columns to read"
    if not found:  # A time or a rank may be the score, but only if the user says so.
        numbers = _measured(cells, _free(cells, {"label": label}))
        titles = [cells.address(i) for i in numbers if not _kinds.is_identifier(cells, i)]
        if numbers:
            problem = f"an identifier, a seed, a rank or a time is no score, so {problem}"
        cells.ask_of_columns(
            problem, *({"reward" if repeats else "mean": title} for title in titles)
        )
    _check_one_group(cells, found if len(found) <= 48 else [])
    has_names = any(not cells.is_numeric(i) and not _kinds.is_batch(cells, i) for i in label)
    names, part = list(map(cells.address, found)), "reward" if repeats else "mean"
    rates = _as_rates(cells, found)
    rows = _as_ratings(cells, found) + rates + [{part: name} for name in names[: 6 - len(rates)]]
    rows += [{"replicates": names}] * (len(names) <= 12)
    if len(found) == 1:
        cause = f"labels repeat in {cells.titles(label)}, so " if repeats else ""
        problem = f"{cause}a row may be an observation or an arm"
        rows = [{"reward": names[0]}, {"mean": names[0]}]
    wide = [{"arm_per": "column"}] * (len(_arm_columns(cells)) > 1)
    cells.ask_of_columns(problem, *(rows + wide if has_names else wide + rows))


def _as_rates(cells: Cells, columns: list[int]) -> list[Options]:
    """Remedies that take the largest of some columns of counts as what the others are out of."""
    counts = [i for i in columns if _kinds.is_count(cells, i) and not cells.is_yes_or_no(i)]
    if len(counts) < 2 or len({_SERIAL.sub("", cells.names[i]) for i in counts}) < len(counts):
        return []
    sums = {i: sum(int(re.sub(r"\D", "", x)) for x in cells.samples[i]) for i in counts}
    total, *others = map(cells.address, sorted(counts, key=lambda i: -sums[i]))
    return [{"successes": name, "count": total} for name in others[:3]]


def _as_ratings(cells: Cells, columns: list[int]) -> list[Options]:
    """A remedy for columns that are headed 1, 2, 3 and so on, a row that may be taken for data."""
    has_header = cells.header_row is not None or cells.format not in ("text", "xlsx")
    titles = [cells.header[i] if has_header else "".join(cells.samples[i][:1]) for i in columns]
    if len(titles) < 3 or titles != [str(i + 1) for i in range(len(titles))]:
        return []
    header: Options = {} if has_header else {"header_row": int(cells.row_numbers[0])}
    return [header | {"ratings": titles}]


def _replicate_columns(cells: Cells, taken: Columns) -> list[int]:
    """The columns called "rep1", "rep2" and so on. pandas names repeats "rep", "rep.1", "rep.2".

    A series that starts at 2 has its first in a column with no number.
    """
    numbered = _matching(cells, taken, _REPLICATE)
    names = {cells.names[i] for i in numbered}

    def is_first(name: str) -> bool:
        return f"{name}.1" in names or (f"{name}2" in names and f"{name}1" not in names)

    return [i for i in _free(cells, taken) if i in numbered or is_first(cells.names[i])]


def _is_like_replicate(title: str) -> bool:
    """Whether a column is called "rep", "rep 3 (redone)" or the like."""
    first, *rest = words(title)
    return bool(_REPLICATE_WITHIN.fullmatch(f"{first}1")) and _ABOUT_A_MEASUREMENT.isdisjoint(rest)


def _check_one_group(cells: Cells, columns: list[int]) -> None:
    """Refuse numbered columns that form several series, as wt_1, wt_2, ko_1 and ko_2 do."""
    groups, titles = collections.defaultdict(list), [key(title) for title in cells.header]
    for i in columns:
        stem = _SERIAL.sub("", titles[i], count=1)
        groups[stem, titles[:i].count(titles[i])].append(cells.address(i))
    if len(series := [{"replicates": group} for group in groups.values() if group[1:]]) > 1:
        cells.ask_of_columns(f"there are {len(series)} groups of replicates", *series)


def _check_replicates(cells: Cells, columns: list[int], metrics: list[int]) -> None:
    """Refuse columns that are named like replicates, but may measure different things."""
    stems = [_REPLICATE_WITHIN.subn("", name) for name in cells.names]
    alike = [
        i for i, (stem, found) in enumerate(stems) if found and stem not in _ABOUT_A_MEASUREMENT
    ]
    _check_one_group(cells, sorted({*columns, *_measured(cells, alike)}))
    numbers = [int(re.sub(r"\D", "", cells.names[i]) or 0) for i in columns]
    are_just_r = all(cells.names[i][1:2].isdigit() for i in columns)  # "R1" may be ROUGE-1.
    is_rouge = [cells.header[i] for i in columns] == ["R-1", "R-2"]
    is_odd = is_rouge or max(numbers) - min(numbers) > len(numbers)
    if len(set(numbers)) < len(numbers) or (are_just_r and (metrics or is_odd)):
        means = [{"mean": cells.address(i)} for i in metrics + columns]
        problem = f"{cells.titles(columns)} may be replicates, or different measures"
        cells.ask_of_columns(problem, *means[:6], {"replicates": list(map(cells.address, columns))})


def _obvious(cells: Cells, part: str, taken: Columns) -> list[int]:
    """The free column that has a usual name for this part, in a list. Several are refused."""
    found = _free(cells, taken, cells.find(_NAMES[part]))
    found = _measured(cells, found) or found[:1]
    return cells.ask_which(part, found) if len(found) > 1 else found


def _measured(cells: Cells, columns: list[int]) -> list[int]:
    return [i for i in columns if _kinds.is_measured(cells, i)]


def _matching(cells: Cells, taken: Columns, pattern: re.Pattern[str]) -> list[int]:
    return [i for i in _free(cells, taken) if pattern.fullmatch(cells.names[i])]


def _unclaimed(cells: Cells, taken: Columns) -> list[int]:
    """The free columns whose names do not stand for data."""
    data = cells.find(name for name in OBVIOUS_NAMES if name not in LABELS)
    data += _matching(cells, taken, _STARS) + _replicate_columns(cells, taken)
    return _free(cells, taken | {"data": data})


def _free(cells: Cells, taken: Columns, among: Iterable[int] | None = None) -> list[int]:
    """The columns that play no part yet."""
    used = {i for part in taken.values() for i in part}
    return [i for i in (range(len(cells.header)) if among is None else among) if i not in used]
