"""An algorithm's state as a function of the log of observations."""

from __future__ import annotations

import sqlite3
from typing import Any

import jax

from jaxbandit import discovery, good_arm
from jaxbandit._version import __version__
from jaxbandit.live import _database
from jaxbandit.live._trial import Pulls, Trial
from jaxbandit.protocol import Algorithm

_SNAPSHOT_EVERY = 20_000
_SOFTWARE = f"jaxbandit {__version__}, jax {jax.__version__}"


def rebuilt(name: str, settings: dict[str, Any]) -> Algorithm:
    family, _, factory = name.partition(".")
    module = {"good_arm": good_arm, "discovery": discovery}.get(family)
    if module is None or factory not in module.__all__:
        raise ValueError(f"algorithm must be one of jaxbandit's own, to be stored; got {name!r}")
    return getattr(module, factory)(**settings)


class Replay:
    """Keeps a `Trial` level with a log."""

    def __init__(self, setup: dict[str, Any], n: int) -> None:
        self.algorithm = rebuilt(setup["algorithm"], setup["settings"])
        self._setup, self._n, self._saved = setup, n, 0
        self.trial = self._started(0.0)

    def catch_up(self, database: sqlite3.Connection) -> None:
        total = _database.observed(database)
        if total and not self.trial.done:
            first = _database.one(database, "SELECT reward FROM observations WHERE number = 1")
            self.trial = self._started(first)
        if total - self.trial.done >= _SNAPSHOT_EVERY:
            query = "SELECT observations, state FROM snapshot WHERE software = ?"
            done, state = database.execute(query, [_SOFTWARE]).fetchone() or (0, b"")
            if self.trial.done < done <= total and self.trial.restore(done, state):
                self._saved = done
        log = database.execute(
            "SELECT arm, tag, reward FROM observations JOIN requests USING (ticket) "
            "WHERE number > ? ORDER BY number",
            [self.trial.done],
        )
        while rows := log.fetchmany(2**16):
            self.trial.observe([row[:2] for row in rows], [row[2] for row in rows])

    def choose(self, database: sqlite3.Connection, pending: Pulls, count: int) -> Pulls:
        self.catch_up(database)
        return self.trial.choose(pending, count)

    def save_if_due(self, database: sqlite3.Connection) -> None:
        """Cache the state, so that a long log opens quickly."""
        if self.trial.done - self._saved >= _SNAPSHOT_EVERY:
            snapshot = _SOFTWARE, self.trial.done, self.trial.saved()
            database.execute("DELETE FROM snapshot")
            database.execute("INSERT INTO snapshot VALUES (?, ?, ?)", snapshot)
            self._saved = self.trial.done

    def _started(self, first_reward: float) -> Trial:
        stated = {x: self._setup[x] for x in ("sigma", "reward_range", "seed", "max_observations")}
        return Trial(self.algorithm, self._n, typical=first_reward, **stated)
