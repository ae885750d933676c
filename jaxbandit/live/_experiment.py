"""A real experiment, kept in one file."""

from __future__ import annotations

import collections
import contextlib
import functools
import json
import math
import os
import sqlite3
import threading
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxbandit import _checks
from jaxbandit._files import replacing
from jaxbandit._version import __version__
from jaxbandit.arms import Arms, unknown_arms
from jaxbandit.data._header import plain_spaces
from jaxbandit.live import _answers, _database, _spreadsheets
from jaxbandit.live._answers import Answer
from jaxbandit.live._records import Receipt, Request, Status

if TYPE_CHECKING:
    from jaxbandit.live._replay import Replay
    from jaxbandit.protocol import Algorithm

_CONDITIONS = (
    " This takes the noise scale or range to be right, and answers not to be delayed or cancelled "
    "because of their values. Claims about speed hold only for one measurement at a time."
)


class Experiment:
    """Opens the experiment at `path`; `create` makes a new one. Processes may share a file."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path, self._lock = Path(path).expanduser().resolve(), threading.Lock()
        with _database.transaction(self._path) as database:
            self._setup = json.loads(_database.one(database, "SELECT json FROM setup"))
            self._labels = [x for (x,) in database.execute("SELECT label FROM arms ORDER BY arm")]

    @classmethod
    def create(
        cls,
        path: str | os.PathLike[str],
        algorithm: Algorithm,
        arms: Arms | Iterable[Any],
        *,
        sigma: ArrayLike | None = None,
        reward_range: tuple[float, float] | None = None,
        seed: int = 0,
        max_observations: float = 1e7,
    ) -> Experiment:
        """Start an experiment in a new file.

        Args:
            algorithm: From `good_arm` or `discovery`.
            arms: Labels, or `Arms` of which only the labels, scale and range are used.
            sigma: The sub-Gaussian scale of a measurement: one, or one an arm.
            reward_range: The lowest and highest possible reward. Labels need it or `sigma`.
            max_observations: Sizes the algorithm's state; `ask` stops there.
        """
        from jaxbandit.live._replay import rebuilt

        if isinstance(arms, str | os.PathLike):
            raise ValueError("arms must be labels or Arms, such as read_arms(path)")
        if isinstance(arms, Arms) and sigma is None and reward_range is None:
            sigma, reward_range = arms.sigma, arms.reward_range
        labels = arms.labels if isinstance(arms, Arms) else arms
        checked = unknown_arms(None, sigma, reward_range, None, labels, "Live arms")
        rebuilt(getattr(algorithm, "name", repr(algorithm)), getattr(algorithm, "settings", {}))
        if algorithm.needs_range and checked.reward_range is None:
            raise ValueError(f"reward_range is needed by the bound of {algorithm.name}")
        setup = {
            "algorithm": algorithm.name,
            "settings": algorithm.settings,
            "sigma": checked.sigma.tolist(),
            "reward_range": checked.reward_range,
            "seed": _checks.integer("seed", seed, 0, 2**32 - 1),
            "max_observations": _checks.integer(
                "max_observations", max_observations, maximum=10**9
            ),
            "version": __version__,
        }
        _database.create(Path(path).expanduser(), setup, checked.labels)
        return cls(path)

    def ask(self, count: int = 1) -> list[Request]:
        """Up to `count` distinct arms that await no answer: fewer if no more are left to pull."""
        count = min(_checks.integer("count", count), len(self._labels))
        replay = self._replay
        with self._lock, _database.transaction(self._path, write=True) as database:
            waiting = [(arm, tag) for _, arm, tag in _database.pending(database)]
            if replay.algorithm.withhold is None and count + len(waiting) > 1:
                raise ValueError(f"{replay.algorithm.name} takes one measurement at a time")
            limit = self._setup["max_observations"]
            if (room := limit - _database.observed(database) - len(waiting)) <= 0:
                raise ValueError(f"this experiment has reached its max_observations of {limit:,}")
            plate, insert = [], "INSERT INTO requests (arm, tag, status) VALUES (?, ?, 'pending')"
            for arm, tag in replay.choose(database, waiting, min(count, room)):
                ticket = database.execute(insert, [arm, tag]).lastrowid
                plate.append(Request(ticket or 0, self._labels[arm], arm))
            replay.save_if_due(database)
        return plate

    def tell(
        self,
        answers: Any,
        *,
        reward: str | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> Receipt:
        """Record answers: all of them, on disk by the time this returns, or none if one is bad.

        `answers` is a dict or pairs from a request, ticket or label to its reward; or a file or
        DataFrame with the columns "reward" and "ticket" or "label". A label stands for its arm's
        latest request. `reward` names the column of rewards; it and the other options are as in
        `read_arms`.
        """
        given = _answers.read(
            answers, reward=reward, sheet=sheet, decimal=decimal, encoding=encoding
        )
        with _database.transaction(self._path, write=True) as database:
            restored = [self._with_label_restored(database, answer) for answer in given]
            outcomes = collections.Counter(self._record(database, answer) for answer in restored)
            if changed := [(a, b) for a, b in zip(given, restored, strict=True) if a != b]:
                (shown, meant), *_ = changed
                warnings.warn(
                    f"{shown.where}: a spreadsheet seems to have made {shown.label!r} of "
                    f"{meant.label!r}; the tickets decided in {len(changed):,} such row(s)",
                    stacklevel=2,
                )
        return Receipt(*(outcomes[field] for field in Receipt._fields))

    def pending(self) -> list[Request]:
        """The requests that await an answer."""
        with _database.transaction(self._path) as database:
            return [Request(t, self._labels[arm], arm) for t, arm, _ in _database.pending(database)]

    def cancel(self, requests: Iterable[Request | int | str]) -> None:
        """Give up on requests, named as in `tell`. Their arms can then be asked for again."""
        several = [requests] if isinstance(requests, Request | int | str) else requests
        with _database.transaction(self._path, write=True) as database:
            for named in map(_answers.identify, several):
                ticket, status = self._find(database, named)
                if status == "answered":
                    raise ValueError(f"{named.where} has been answered, so it cannot be cancelled")
                database.execute(
                    "UPDATE requests SET status = 'cancelled' WHERE ticket = ?", [ticket]
                )

    def status(self) -> Status:
        """The recommendation or the discoveries, given all the answers so far."""
        replay = self._replay
        with self._lock:
            with _database.transaction(self._path) as database:
                replay.catch_up(database)
                observed, waiting = _database.observed(database), len(_database.pending(database))
            report = replay.trial.report()
            with (
                contextlib.suppress(OSError),
                _database.transaction(self._path, write=True) as cache,
            ):
                replay.save_if_due(cache)  # a file that cannot be written still has a status
        found: dict[str, Any] = {}
        if replay.algorithm.goal == "discovery":
            order = np.argsort(report.accepted_at, kind="stable")
            accepted = order[report.accepted_at[order] > 0]
            found["discoveries"] = [self._labels[arm] for arm in accepted]
            if report.log_evalue is not None:
                found["log_evalues"] = report.log_evalue[accepted].tolist()
        elif observed:
            mean, bound = replay.trial.frame.outward([report.mean, report.lower_bound]).tolist()
            found = {"recommendation": self._labels[report.arm], "mean": mean}
            minimizes = replay.trial.frame.sign < 0  # The bound is then on the negated mean.
            bounds = (-math.inf, bound) if minimizes else (bound, math.inf)
            found["lower_bound"], found["upper_bound"] = bounds
        return Status(
            algorithm=repr(replay.algorithm),
            guarantee=replay.algorithm.guarantee + _CONDITIONS,
            observations=observed,
            pending=waiting,
            stopped=bool(report.stopped),
            **found,
        )

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write every request, with its reward if it has one, as CSV that `tell` reads back.

        A file that holds answers not yet told is never replaced.
        """
        if Path(path).expanduser().resolve() == self._path:
            raise ValueError(f"{path} is the experiment itself: export to another file")
        query = (
            "SELECT ticket, label, reward, status FROM requests JOIN arms USING (arm) "
            "LEFT JOIN observations USING (ticket) ORDER BY number IS NULL, number, ticket"
        )
        with _database.transaction(self._path) as database:
            text = _spreadsheets.as_csv(
                ["ticket", "label", "reward", "status"], database.execute(query)
            )
            with replacing(path, is_told=functools.partial(self._is_told, database)) as file:
                file.write(text.encode("utf-8-sig"))

    def __repr__(self) -> str:
        name, algorithm = self._path.name, self._setup["algorithm"]
        return f"<Experiment {name!r}: {algorithm}, {len(self._labels):,} arms>"

    @functools.cached_property
    def _replay(self) -> Replay:
        from jaxbandit.live._replay import Replay  # `tell` does without JAX

        return Replay(self._setup, len(self._labels))

    @functools.cached_property
    def _arms_by_label(self) -> dict[str, list[int]]:
        arms = collections.defaultdict(list)
        for arm, label in enumerate(self._labels):
            for spelling in {label.strip(), _spreadsheets.escaped(label).strip()}:
                arms[spelling].append(arm)
        return {plain_spaces(spelling): arms[spelling] for spelling in arms} | arms

    def _arms_called(self, label: str) -> list[int] | None:
        """Those of this very label, or else of one that differs only in the kind of space."""
        arms = self._arms_by_label
        return arms.get(label.strip()) or arms.get(plain_spaces(label))

    def _is_told(
        self, database: sqlite3.Connection, ticket: int, label: str | None, reward: float
    ) -> bool:
        with contextlib.suppress(ValueError, OverflowError):  # The request is not one of ours.
            named = self._with_label_restored(database, Answer("", ticket, label or None, reward))
            return _is_same(_told(database, self._find(database, named)[0]), reward)
        return False

    def _with_label_restored(self, database: sqlite3.Connection, answer: Answer) -> Answer:
        """With its ticket's label, if its own is what a spreadsheet makes of that."""
        if answer.ticket is None or answer.label is None:
            return answer
        arm = _database.one(database, "SELECT arm FROM requests WHERE ticket = ?", answer.ticket)
        if arm is None or arm in (self._arms_called(answer.label) or ()):
            return answer
        is_converted = _spreadsheets.may_become(self._labels[arm], answer.label)
        return answer._replace(label=self._labels[arm]) if is_converted else answer

    def _record(self, database: sqlite3.Connection, answer: Answer) -> str:
        """Log one answer, and say which field of the receipt counts it."""
        (ticket, status), where, reward = self._find(database, answer), answer.where, answer.reward
        if reward is None:
            return "empty"
        low, high = self._setup["reward_range"] or (-1e18, 1e18)  # float32 must hold its square
        if not low <= reward <= high:
            raise ValueError(f"{where}: the reward {reward:g} is outside [{low:g}, {high:g}]")
        if status == "cancelled":
            raise ValueError(f"{where}: this request was cancelled")
        if status == "answered":
            if not _is_same(told := _told(database, ticket), reward):
                raise ValueError(f"{where}: the answer was {told!r} before, and is now {reward!r}")
            return "repeated"
        database.execute(
            "INSERT INTO observations (ticket, reward) VALUES (?, ?)", [ticket, reward]
        )
        database.execute("UPDATE requests SET status = 'answered' WHERE ticket = ?", [ticket])
        return "recorded"

    def _find(self, database: sqlite3.Connection, named: Answer) -> tuple[int, str]:
        """The ticket and status of the request that is meant."""
        arms = None if named.label is None else self._arms_called(named.label)
        if named.label is not None and arms is None:
            raise ValueError(f"{named.where}: no arm is called {named.label!r}")
        if named.ticket is not None:
            column, key = "ticket", named.ticket
        elif arms is not None and len(arms) == 1:
            column, key = "arm", arms[0]
        else:
            raise ValueError(
                f"{named.where}: several arms are called {named.label!r}; give the ticket"
            )
        query = f"SELECT ticket, status, arm FROM requests WHERE {column} = ? ORDER BY ticket DESC"
        if (row := database.execute(query, [key]).fetchone()) is None:
            raise ValueError(f"{named.where}: this was never asked for")
        if arms is not None and row[2] not in arms:
            asked = self._labels[row[2]]
            raise ValueError(
                f"{named.where}: ticket {row[0]} is for {asked!r}, not {named.label!r}"
            )
        return row[0], row[1]


def _told(database: sqlite3.Connection, ticket: int) -> float | None:
    return _database.one(database, "SELECT reward FROM observations WHERE ticket = ?", ticket)


def _is_same(told: float | None, reward: float | None) -> bool:
    """Whether two rewards agree to the digits that spreadsheets keep."""
    return told is not None and reward is not None and math.isclose(told, reward, rel_tol=1e-12)
