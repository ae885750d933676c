"""An open log. The lab and search each add their own methods in a subclass.

Only the log is stored. Every change is an entry appended to it, and all the rest is worked out
from the entries, so several processes may share a file.
"""

from __future__ import annotations

import abc
import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Self

from jaxbandit.arms import Arms
from jaxbandit.log._store import Log
from jaxbandit.log.client import Client
from jaxbandit.log.design import Design, DesignOptions
from jaxbandit.log.ledger import AnyLedger, Entry
from jaxbandit.log.records import Request

if TYPE_CHECKING:  # These load JAX, which recording an answer does without.
    from jaxbandit.log.findings import Findings
    from jaxbandit.log.replay import Replay
    from jaxbandit.protocol import Algorithm


class Session(abc.ABC, Generic[AnyLedger]):
    """Each method is one transaction: it changes everything or nothing, and waits for the disk.

    Attributes:
        design: What was fixed at the start.
    """

    def __init__(self, log: Log[AnyLedger]) -> None:
        self.log = log
        self._last_replay: Replay | None = None
        with log.transaction() as ledger:
            self.design = ledger.design
        self.client = self.client_for(self.design)

    @classmethod
    @abc.abstractmethod
    def client_for(cls, design: Design) -> Client[AnyLedger]:
        """The client whose log begins with this design."""

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Self:
        return cls(Log(Path(path).expanduser().resolve(), cls._new_ledger))

    @classmethod
    def create(
        cls,
        path: str | os.PathLike[str] | None,
        algorithm: Algorithm,
        arms: Arms | Iterable[Any],
        options: DesignOptions,
        revise: Callable[[Design], Design] | None = None,
    ) -> Self:
        """Start in a new file, or in memory if `path` is None. `revise` may add to the design."""
        from jaxbandit.log.start import first_entries

        entries = first_entries(algorithm, arms, options, revise)
        file = None if path is None else Path(path).expanduser()
        return cls(Log.create(file, entries, cls._new_ledger))

    @property
    def path(self) -> Path | None:
        return self.log.path

    def transaction(
        self, *, write: bool = True, verify: bool = False
    ) -> contextlib.AbstractContextManager[AnyLedger]:
        """Make the calls within it one change, with one wait for the disk."""
        return self.log.transaction(write=write, verify=verify)

    def append(self, kind: str, **fields: Any) -> None:
        with self.transaction():
            self.log.append({"kind": kind, **fields})

    def issue(self, ask: Entry) -> list[Request]:
        """Log an entry that asks for a round, unless it has no arms, and give its requests."""
        if not ask["arm"]:
            return []
        with self.transaction() as ledger:
            self.log.append(ask)
            return list(map(ledger.request, ledger.rounds[-1]))

    def replay(self, ledger: AnyLedger) -> Replay:
        """That of the rule in force. It is kept, so that it has only new answers to take."""
        from jaxbandit.log.replay import AlgorithmReplay

        rule = self.client.rule(ledger) if self.client.rule else AlgorithmReplay
        last = self._last_replay
        if last is None or last.ledger is not ledger or type(last) is not rule:
            last = self._last_replay = rule(ledger)
        return last

    @contextlib.contextmanager
    def findings(self) -> Iterator[Findings]:
        """What has been found, and what is claimed of it. It verifies the whole log."""
        from jaxbandit.log.findings import Findings

        with self.transaction(write=False, verify=True) as ledger:
            yield Findings(self.replay(ledger), self.client)

    @classmethod
    def _new_ledger(cls, design: Design) -> AnyLedger:
        return cls.client_for(design).ledger(design)
