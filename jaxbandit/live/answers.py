"""Answers, from Python or from a table."""

from __future__ import annotations

import numbers
import os
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxbandit import _checks
from jaxbandit.live._records import Request
from jaxbandit.tables.names import ANSWERS, COUNTS, LABELS, SUCCESSES
from jaxbandit.tables.parsing import are_truths, is_number

if TYPE_CHECKING:
    from jaxbandit.tables.cells import Cells


class Answer(NamedTuple):
    where: str  # for messages
    ticket: int | None
    label: str | None
    reward: float | None  # None for an empty cell
    count: int | None = None  # type: ignore[assignment]  # if `reward` is a number of successes


class AnswerSheet(NamedTuple):
    """The answers in a table, and the columns that they were read from."""

    name: str
    columns: dict[str, list[str]]
    answers: list[Answer]


def read_answers(source: Any, **table_options: Any) -> list[Answer]:
    """Answers from any of the forms that `Experiment.tell` takes."""
    if isinstance(source, AnswerSheet):
        return source.answers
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
        raise ValueError(f"a request is named by itself, its ticket or its label, got {key!r}")
    return Answer(f"ticket {key}", _checks.integer("ticket", key, maximum=2**62), None, None)


def read_plate(
    source: Any,
    reward: str | None = None,
    successes: str | None = None,
    count: str | None = None,
    **form: Any,
) -> AnswerSheet:
    """The answers in a table. `form` is as in `read_cells`."""
    from jaxbandit.tables.opening import read_cells  # Answers from Python do without pandas.

    named = {"reward": reward, "successes": successes, "count": count}
    obvious = ["ticket", *LABELS, *ANSWERS.all, *SUCCESSES.all, *COUNTS.all]
    cells = read_cells(source, expected=[*obvious, *filter(None, named.values())], **form)
    if cells.warnings:
        cells.refuse(f"{cells.warnings[0]}; mend that, so that no wrong answer is recorded")
    keys = {"ticket": cells.find(["ticket"])[:1], "label": cells.find(LABELS)[:1]}
    given = {part: cells.column(name) for part, name in named.items() if name is not None}
    used = {part: found[0] for part, found in keys.items() if found}
    if not used or not (values := _value_columns(cells, given)):
        cells.refuse(
            "it needs the columns 'reward' (or 'successes' and 'count') and 'ticket' or 'label', "
            f"but has {cells.titles()}"
        )
    used |= values
    titles = {part: [cells.header[column]] for part, column in used.items()}
    return AnswerSheet(cells.name, titles, _answers(cells, used))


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
            _doubt_counts(cells, found["count"], found["reward"][0], given)
        found["count"] = []
    for part, columns in found.items():
        if len(columns) > 1:
            cells.ask_which(part, columns)
    return {part: columns[0] for part, columns in found.items() if columns}


def _doubt_counts(cells: Cells, columns: list[int], rewards: int, given: dict[str, int]) -> None:
    """Refuse, or warn, if a column of counts beside the rewards would be ignored."""
    for column in columns:
        if not set(cells.coded(column)[1]) <= {"", "1", "1.0"}:
            problem = (
                f"each reward is one measurement, so {cells.titles([column])} would be ignored"
            )
            title = cells.address(rewards)
            if "reward" not in given or "count" in given:
                cells.ask(problem, {"successes": title}, {"reward": title})
            warnings.warn(f"{cells.name}: {problem.replace('would be', 'was')}", stacklevel=7)


def _reward_columns(cells: Cells, names: tuple[str, ...]) -> list[int]:
    """The columns that may hold the rewards. An empty one yields to one that is filled in."""
    own = [i for i, title in enumerate(cells.header) if "reward" in title.lower()]
    named = own if cells.find(["reward"]) else cells.find(names)
    filled, obvious = [i for i in named if _is_filled(cells, i)], cells.find(names)
    return filled if set(filled) & set(obvious) else obvious[:1] + filled


def _is_filled(cells: Cells, column: int) -> bool:
    return any(is_number(text) or are_truths([text]) for text in cells.coded(column)[1])


def _answers(cells: Cells, keys: dict[str, int]) -> list[Answer]:
    nothing = [None] * len(cells)
    tickets, labels = nothing, cells.texts(keys["label"]).tolist() if "label" in keys else nothing
    if "ticket" in keys:
        given = cells.numbers(keys["ticket"], allow_missing=True, whole=True)
        cells.require(keys["ticket"], ~np.isnan(given), "is no ticket: fill it in, or drop the row")
        tickets = given.clip(max=2**62).astype(int).tolist()
    else:
        cells.require(keys["label"], ~cells.are_empty(keys["label"]), "names no arm: fill it in")
    rewards, counts = _values(cells, keys)
    return [
        Answer(f"{cells.name}, row {row}", ticket, label or None, reward, count)
        for row, ticket, label, reward, count in zip(
            cells.row_numbers, tickets, labels, rewards, counts, strict=True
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
        cells.require(keys["count"], ~counted | (counts >= 0), "is no count: fill it in")
        cells.require(keys["successes"], ~(successes > counts), "is above its count")
    counted &= counts > 0
    return (
        [None if np.isnan(x) else x for x in np.where(counted, successes, rewards).tolist()],
        [int(x) or None for x in np.where(counted, counts, 0).tolist()],
    )
