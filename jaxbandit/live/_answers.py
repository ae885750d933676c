"""Answers in, from Python or from a file, and CSV out."""

from __future__ import annotations

import csv
import io
import numbers
import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbandit import _checks
from jaxbandit.data._cells import LABEL_NAMES, read_cells
from jaxbandit.live._records import Request

_REWARD_NAMES = ("reward", "value", "result", "measurement")


class Answer(NamedTuple):
    where: str  # for messages
    ticket: int | None
    label: str | None
    reward: float | None  # None for an empty cell


def read(source: Any, **file_options: Any) -> list[Answer]:
    if isinstance(source, str | os.PathLike) or hasattr(source, "columns"):
        return _from_table(source, **file_options)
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


def _from_table(source: Any, **options: Any) -> list[Answer]:
    cells = read_cells(source, expected=["ticket", *LABEL_NAMES, *_REWARD_NAMES], **options)
    ticket, label, reward = map(cells.find, (["ticket"], LABEL_NAMES, _REWARD_NAMES))
    if not reward or not (ticket or label):
        cells.refuse(
            f"it needs the columns 'reward' and 'ticket' or 'label', but has {cells.titles()}"
        )
    if cells.warnings:
        cells.refuse(f"{cells.warnings[0]}; mend that, as answers cannot be taken back")
    nothing = [None] * len(cells)
    tickets = cells.numbers(ticket[0], whole=True).clip(max=2**62).astype(int) if ticket else None
    labels = cells.texts(label[0], allow_empty=bool(ticket)) if label else nothing
    rewards = cells.numbers(reward[0], allow_empty=True).tolist()
    rows = zip(
        cells.row_numbers,
        nothing if tickets is None else tickets.tolist(),
        labels,
        rewards,
        strict=True,
    )
    return [
        Answer(f"{cells.name}, row {row}", number, text or None, None if np.isnan(value) else value)
        for row, number, text, value in rows
    ]


def spreadsheet_safe(label: str) -> str:
    """With an apostrophe before whatever a spreadsheet could take for a formula."""
    return f"'{label}" if label.lstrip().startswith(("=", "+", "-", "@", "'")) else label


def as_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    writer = csv.writer(text := io.StringIO(), quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(
        [spreadsheet_safe(x) if isinstance(x, str) else x for x in row] for row in rows
    )
    return text.getvalue()
