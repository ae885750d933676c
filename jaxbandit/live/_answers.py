"""Answers, from Python or from a table."""

from __future__ import annotations

import numbers
import os
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxbandit import _checks
from jaxbandit._files import REWARD_NAMES
from jaxbandit.data._header import LABEL_NAMES
from jaxbandit.data._numbers import are_truths, is_number
from jaxbandit.live._records import Request

if TYPE_CHECKING:
    from jaxbandit.data._cells import Cells


class Answer(NamedTuple):
    where: str  # for messages
    ticket: int | None
    label: str | None
    reward: float | None  # None for an empty cell


class Plate(NamedTuple):
    """The answers in a table, and the columns that they were read from."""

    name: str
    columns: dict[str, list[str]]
    answers: list[Answer]


def read(source: Any, **table_options: Any) -> list[Answer]:
    if isinstance(source, Plate):
        return source.answers
    if isinstance(source, str | os.PathLike) or hasattr(source, "columns"):
        return read_plate(source, **table_options).answers
    answers = []
    try:
        pairs = [
            (key, reward)
            for key, reward in (source.items() if hasattr(source, "items") else source)
        ]
    except (TypeError, ValueError):
        raise ValueError(
            "answers must be a file, a table, a dict or (request, reward) pairs"
        ) from None
    for key, reward in pairs:
        named = identify(key)
        value = int(reward) if isinstance(reward, bool | np.bool_) else reward
        answers.append(named._replace(reward=_checks.number(f"the reward of {named.where}", value)))
    return answers


def identify(key: Any) -> Answer:
    """An answer, as yet without a reward, to a `Request`, a ticket or a label."""
    if isinstance(key, Request):
        return Answer(f"ticket {key.ticket}", key.ticket, key.label, None)
    if isinstance(key, str):
        return Answer(f"label {key!r}", None, key, None)
    if not isinstance(key, numbers.Integral):
        raise ValueError(f"a request is named by itself, its ticket or its label, got {key!r}")
    return Answer(f"ticket {key}", _checks.integer("ticket", key, maximum=2**62), None, None)


def read_plate(source: Any, reward: str | None = None, **form: Any) -> Plate:
    from jaxbandit.data._formats import read_cells  # Answers from Python do without pandas.

    expected = ["ticket", *LABEL_NAMES, *REWARD_NAMES, reward or "reward"]
    if (cells := read_cells(source, expected=expected, **form)).warnings:
        cells.refuse(f"{cells.warnings[0]}; mend that, as answers cannot be taken back")
    rewards = _reward_columns(cells) if reward is None else [cells.column(reward)]
    if len(rewards) > 1:
        cells.ask_which("reward", rewards)
    found = {"ticket": cells.find(["ticket"]), "label": cells.find(LABEL_NAMES), "reward": rewards}
    used = {part: columns[0] for part, columns in found.items() if columns}
    if not rewards or len(used) < 2:
        cells.refuse(
            f"it needs the columns 'reward' and 'ticket' or 'label', but has {cells.titles()}"
        )
    titles = {part: [cells.header[column]] for part, column in used.items()}
    return Plate(cells.name, titles, _answers(cells, used))


def _reward_columns(cells: Cells) -> list[int]:
    """Those called after the plate's own column, or else by a like name. Empty ones yield."""
    own = [i for i, title in enumerate(cells.header) if "reward" in title.lower()]
    named = own if cells.find(["reward"]) else cells.find(REWARD_NAMES)
    filled, obvious = [i for i in named if _is_filled(cells, i)], cells.find(REWARD_NAMES)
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
    rewards = cells.numbers(keys["reward"], allow_missing=True).tolist()
    return [
        Answer(f"{cells.name}, row {row}", ticket, label or None, None if np.isnan(x) else x)
        for row, ticket, label, x in zip(cells.row_numbers, tickets, labels, rewards, strict=True)
    ]
