"""Answers, from Python or from a table."""

from __future__ import annotations

import numbers
import os
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxbandit import _checks
from jaxbandit.exceptions import TableWarning, warn
from jaxbandit.log.records import Request
from jaxbandit.tables.grids import WELLS, Grid, read_grid, well_position
from jaxbandit.tables.names import ANSWERS, COUNTS, LABELS, SUCCESSES, bare
from jaxbandit.tables.parsing import are_truths, is_number
from jaxbandit.tables.suggestions import Doubt, with_tried_remedies

if TYPE_CHECKING:
    from jaxbandit.tables.cells import Cells

_DATES = "date", "report date", "period", "week starting", "week ending"
_PARTS_OF_DATES = "month", "week", "day"  # which together name a round, if there is no date
_PLATE_NAME = re.compile(r"plate[\s_:#-]*0*([1-9]\d{0,5})(?!\d)", re.IGNORECASE)


class Answer(NamedTuple):
    where: str  # for messages
    ticket: int | None
    label: str | None
    reward: float | None  # None for an empty cell
    count: int | None = None  # type: ignore[assignment]  # if `reward` counts successes; 0 for no views
    well: str | None = None
    plate: int | None = None
    is_from_grid: bool = False
    date: str | None = None  # of a row of counts, as `plain_date` spells it
    hinted_plate: int | None = None  # that a grid's title, sheet or file is named after


class AnswerSheet(NamedTuple):
    """The answers in a table, and the columns that they were read from."""

    name: str
    columns: dict[str, list[str]]
    answers: list[Answer]


def read_answers(source: Any, **table_options: Any) -> list[Answer]:
    """Answers from any of the forms that `Experiment.tell` takes."""
    if isinstance(source, str | os.PathLike) or hasattr(source, "columns"):
        return read_plate(source, **table_options).answers
    try:
        pairs = [
            (key, reward)
            for key, reward in (source.items() if hasattr(source, "items") else source)
        ]
    except (TypeError, ValueError):
        raise ValueError(
            "answers must be a file, a table, a dict or (request, reward) pairs"
        ) from None
    return [_with_reward(identify(key), reward) for key, reward in pairs]


def _with_reward(named: Answer, reward: Any) -> Answer:
    if isinstance(reward, tuple) and len(reward) == 2:
        count = _checks.integer(f"the count of {named.where}", reward[1], minimum=0)
        successes = _checks.integer(f"the successes of {named.where}", reward[0], 0, count)
        return named._replace(reward=float(successes) if count else None, count=count)
    value = int(reward) if isinstance(reward, bool | np.bool_) else reward
    return named._replace(reward=_checks.number(f"the reward of {named.where}", value))


def identify(key: Any) -> Answer:
    """An answer, as yet without a reward, to a `Request`, a ticket or a label."""
    if isinstance(key, Request):
        return Answer(f"ticket {key.ticket}", key.ticket, key.label, None)
    if isinstance(key, str):
        return Answer(f"label {key!r}", None, key, None)
    if not isinstance(key, numbers.Integral):
        raise ValueError(f"a request must be given as a Request, a ticket or a label, got {key!r}")
    return Answer(f"ticket {key}", _checks.integer("ticket", key, maximum=2**62), None, None)


def read_plate(
    source: Any,
    reward: str | None = None,
    successes: str | None = None,
    count: str | None = None,
    label: str | None = None,
    date: str | None = None,
    usual: Mapping[str, str] | None = None,
    **form: Any,
) -> AnswerSheet:
    """The answers in a table or a plate reader's grid.

    Args:
        usual: The titles of the columns that the experiment was started from, by their part. They
            are read where the table has them and no other is named.
        form: As in `read_cells`.
    """
    named = {"reward": reward, "successes": successes, "count": count, "label": label, "date": date}
    return with_tried_remedies(lambda options: _read_plate(source, usual, **options), named | form)


def _read_plate(source: Any, usual: Mapping[str, str] | None, **form: Any) -> AnswerSheet:
    from jaxbandit.tables.opening import read_cells  # Answers from Python do without pandas.

    named = {part: form.pop(part) for part in ("reward", "successes", "count", "label", "date")}
    if not any(named.values()) and (grid := read_grid(source, **form)) and _is_readings(grid):
        return _grid_answers(grid)
    obvious = ["ticket", *WELLS, *LABELS, *ANSWERS.all, *SUCCESSES.all, *COUNTS.all]
    expected = [*obvious, *filter(None, named.values()), *(usual or {}).values()]
    cells = read_cells(source, expected=expected, **form)
    _refuse_doubts(cells)
    given = {part: cells.column(name) for part, name in named.items() if name is not None}
    given = _usual_columns(cells, usual or {}, given) | given
    dates = [given.pop("date")] if "date" in given else _date_columns(cells)
    keys = {
        "ticket": cells.find(["ticket"]),
        "label": [given.pop("label")] if "label" in given else cells.find(LABELS),
        "well": cells.find(WELLS),
    }
    if keys["well"] and not keys["ticket"]:
        keys["plate"] = [i for i in cells.find(["plate"]) if cells.is_numeric(i)]
    used = {part: found[0] for part, found in keys.items() if found}
    if not used or not (values := _value_columns(cells, given)):
        cells.refuse(
            "it needs the columns 'reward' (or 'successes' and 'count') and 'ticket', 'well' or "
            f"'label', but has {cells.titles()}. Options of those names, such as --reward and "
            "--label, choose other columns. A grid needs column numbers and row letters"
        )
    used |= values
    titles = {part: [cells.header[column]] for part, column in used.items()}
    answers = _answers(cells, used)
    dates = [column for column in dates if column not in used.values()]
    if dates and "successes" in used and not any(answer.well for answer in answers):
        titles["date"] = [cells.header[column] for column in dates]
        answers = _with_dates(cells, dates, answers)
    elif named["date"] is not None:
        cells.refuse("date is for a report of successes and counts, with no wells")
    return AnswerSheet(cells.name, titles, answers)


def plain_date(text: str) -> str:
    """A date or period in one spelling, whether it comes from text or from a workbook.

    >>> plain_date("2024/5/6 00:00:00"), plain_date(" Week  3"), plain_date("06/05")
    ('2024-05-06', 'week 3', '6/5')
    """
    text = re.sub(
        r"([ t]00:00(:00)?|(?<=^\d)\.0|(?<=^\d\d)\.0)$", "", " ".join(text.lower().split())
    )
    if parts := re.fullmatch(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)", text):
        return "-".join(part.zfill(2) for part in parts.groups())
    return re.sub(r"\b0+(?=\d)", "", text)


def is_sortable(date: str) -> bool:
    """Whether a `plain_date` is like 2024-05-06, so that its text gives its place in time."""
    return bool(re.fullmatch(r"\d{4}-\d\d-\d\d", date))


def _date_columns(cells: Cells) -> list[int]:
    return cells.find(_DATES)[:1] or cells.find(_PARTS_OF_DATES)


def _with_dates(cells: Cells, columns: list[int], answers: list[Answer]) -> list[Answer]:
    parts = zip(*(map(plain_date, cells.texts(column)) for column in columns), strict=True)
    dates = [" ".join(filter(None, row)) for row in parts]
    if any(dates):
        is_clear = [
            bool(date or x.ticket or not x.count) for date, x in zip(dates, answers, strict=True)
        ]
        cells.require(columns[0], np.array(is_clear), "is no date, as other rows have: fill it in")
    return [answer._replace(date=date or None) for answer, date in zip(answers, dates, strict=True)]


def _is_readings(grid: Grid) -> bool:
    """Whether it is no table of labels such as A and B, with columns that happen to be numbered."""
    return bare(grid.corner) not in map(bare, LABELS)


def _grid_answers(grid: Grid) -> AnswerSheet:
    name, readings = grid.cells.name, grid.readings().tolist()
    titles = [grid.corner, *grid.titles, grid.cells.sheet or "", name]
    hinted = next((int(found[1]) for x in titles if (found := _PLATE_NAME.search(x))), None)
    corner = _PLATE_NAME.fullmatch(grid.corner)
    of_plate = Answer("", None, None, None, is_from_grid=True, hinted_plate=hinted)._replace(
        plate=int(corner[1]) if corner else None
    )
    answers = [
        of_plate._replace(
            where=f"{name}, well {well}", reward=None if np.isnan(x) else x, well=well
        )
        for well, x in zip(grid.wells, readings, strict=True)
    ]
    return AnswerSheet(name, {"a grid": [f"{grid.wells[0]} to {grid.wells[-1]}"]}, answers)


def _refuse_doubts(cells: Cells) -> None:
    """Refuse a table that may have been misread.

    A guessed code page is no such doubt: it changes no digit, and a garbled label matches no arm.
    """
    from jaxbandit.tables.cells import GuessedEncoding

    if doubts := [doubt for doubt in cells.warnings if not isinstance(doubt, GuessedEncoding)]:
        if isinstance(doubts[0], Doubt) and doubts[0].remedies:
            cells.ask(doubts[0].problem, *doubts[0].remedies)
        cells.refuse(f"{doubts[0]}; fix that, so that no wrong answer is recorded")


def _usual_columns(cells: Cells, usual: Mapping[str, str], given: dict[str, int]) -> dict[str, int]:
    """The table's columns of the `usual` titles. They yield to answers under `ask`'s own titles."""
    found = {part: cells.find([bare(title)]) for part, title in usual.items()}
    columns = {part: one[0] for part, one in found.items() if len(one) == 1}
    values = [columns[part] for part in ("reward", "successes") if part in columns]
    own = [i for i in cells.find(["reward", "successes"]) if i not in values]
    is_overruled = given.keys() & {"reward", "successes"} or any(_is_filled(cells, i) for i in own)
    if is_overruled or not any(_is_filled(cells, i) for i in values):
        columns = {part: i for part, i in columns.items() if part == "label"}
    return {part: i for part, i in columns.items() if i not in given.values()}


def _value_columns(cells: Cells, given: dict[str, int]) -> dict[str, int]:
    """The columns of rewards, of successes and counts, or of all three. No count is passed over."""
    is_sure = bool(given.keys() - {"count"} or cells.find(ANSWERS.sure + SUCCESSES.sure))
    rewards, successes = (x.sure if is_sure else x.likely for x in (ANSWERS, SUCCESSES))
    found = {
        "reward": [] if "successes" in given else _reward_columns(cells, rewards),
        "successes": [] if "reward" in given else cells.find(successes),
        "count": cells.find(COUNTS.sure),
    }
    if (found["successes"] or "successes" in given) and not found["count"]:
        has_rewards = any(_is_filled(cells, i) for i in found["reward"])
        found["count"] = [] if has_rewards else cells.find(COUNTS.likely)
    found = {part: [i for i in found[part] if i not in given.values()] for part in found}
    found |= {part: [column] for part, column in given.items()}
    if found["successes"] and not found["count"]:
        if "successes" in given or not any(_is_filled(cells, i) for i in found["reward"]):
            cells.refuse(f"{cells.titles(found['successes'])} needs a column 'count' beside it")
        found["successes"] = []
    if not found["successes"]:
        if found["reward"]:
            _doubt_counts(cells, found["count"], found["reward"][0], given, is_sure)
        found["count"] = []
    for part, columns in found.items():
        if len(columns) > 1:
            cells.ask_which(part, columns)
    return {part: columns[0] for part, columns in found.items() if columns}


def _doubt_counts(
    cells: Cells, counts: list[int], rewards: int, given: dict[str, int], is_sure: bool
) -> None:
    """Refuse a column of counts beside the rewards, as the rewards may be numbers of successes.

    It only warns if the user chose the rewards' column, or if that column `is_sure` by its name and
    the counts have a vague name such as "n".
    """
    vague = [
        i for i in cells.find(COUNTS.likely) if i not in given.values() and _is_filled(cells, i)
    ]
    for column in counts + vague:
        if not set(cells.coded(column)[1]) <= {"", "1", "1.0"}:
            cause = f"each reward is one measurement, so {cells.titles([column])}"
            title = cells.address(rewards)
            may_be_meant = "reward" not in given or "count" in given
            if may_be_meant and (column in counts or not is_sure):
                cells.ask(f"{cause} would be ignored", {"successes": title}, {"reward": title})
            warn(f"{cells.name}: {cause} was ignored", TableWarning)


def _reward_columns(cells: Cells, names: tuple[str, ...]) -> list[int]:
    """The columns that may hold the rewards. An empty one yields to one that is filled in."""
    own = [i for i, title in enumerate(cells.header) if "reward" in title.lower()]
    named = own if cells.find(["reward"]) else cells.find(names)
    filled, obvious = [i for i in named if _is_filled(cells, i)], cells.find(names)
    return filled if set(filled) & set(obvious) else obvious[:1] + filled


def _is_filled(cells: Cells, column: int) -> bool:
    return any(is_number(text) or are_truths([text]) for text in cells.coded(column)[1])


def _answers(cells: Cells, keys: dict[str, int]) -> list[Answer]:
    tickets = plates = nothing = [None] * len(cells)
    labels, wells = (
        cells.texts(keys[x]).tolist() if x in keys else nothing for x in ("label", "well")
    )
    if "plate" in keys:
        given = cells.numbers(keys["plate"], allow_missing=True, whole=True)
        cells.require(keys["plate"], given > 0, "is not a plate's number: those start at 1")
        plates = given.clip(max=2**62).astype(int).tolist()
    if "ticket" in keys:
        given = cells.numbers(keys["ticket"], allow_missing=True, whole=True)
        problem = "is not a ticket: fill it in, or delete the row"
        cells.require(keys["ticket"], ~np.isnan(given), problem)
        tickets = given.clip(max=2**62).astype(int).tolist()
    elif "well" not in keys:
        cells.require(keys["label"], ~cells.are_empty(keys["label"]), "names no arm: fill it in")
    else:
        is_well = np.array([well_position(well or "") is not None for well in wells], bool)
        if "label" in keys and not is_well.any():  # They are wells by some other numbering.
            return _answers(cells, {x: i for x, i in keys.items() if x not in ("well", "plate")})
        cells.require(keys["well"], is_well, "is not a well, such as 'A1'")
    rewards, counts = _values(cells, keys)
    return [
        Answer(
            f"{cells.name}, row {row}", ticket, label or None, reward, count, well or None, plate
        )
        for row, ticket, label, reward, count, well, plate in zip(
            cells.row_numbers, tickets, labels, rewards, counts, wells, plates, strict=True
        )
    ]


def _values(cells: Cells, keys: dict[str, int]) -> tuple[list[Any], list[Any]]:
    """[rows] rewards or successes, and [rows] counts. Each is None where there is none."""
    rewards, successes, counts = (
        cells.numbers(keys[part], allow_missing=True, whole=part != "reward")
        if part in keys
        else np.full(len(cells), np.nan)
        for part in ("reward", "successes", "count")
    )
    single, counted = ~np.isnan(rewards), ~np.isnan(successes)
    if "successes" in keys:
        cells.require(keys["successes"], ~(single & counted), "is beside a reward: give only one")
        cells.require(keys["count"], ~(single & (counts > 1)), "is beside a single reward")
        cells.require(keys["count"], ~counted | (counts >= 0), "is not a count: fill it in")
        cells.require(keys["successes"], ~(successes > counts), "is above its count")
    counted &= counts > 0
    is_idle = (counts == 0) & ~single
    return (
        [None if np.isnan(x) else x for x in np.where(counted, successes, rewards).tolist()],
        [int(x) if x >= 0 else None for x in np.where(counted | is_idle, counts, -1).tolist()],
    )
