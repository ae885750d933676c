"""A real experiment, kept in one file."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from jaxbandit import _checks
from jaxbandit._files import replacing
from jaxbandit.arms import Arms
from jaxbandit.live import _answers, _export, _plates
from jaxbandit.live._ledger import Entry, Ledger, State
from jaxbandit.live._log import Log
from jaxbandit.live._matching import Matcher
from jaxbandit.live._records import Receipt, Request, Status
from jaxbandit.live._setup import Setup, texts
from jaxbandit.live._status import Findings

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from jaxbandit.live._replay import Replay
    from jaxbandit.protocol import Algorithm


class Experiment:
    """Opens the experiment at `path`; `create` makes a new one. Processes may share a file."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._follow(Log(Path(path).expanduser().resolve()))

    @classmethod
    def create(
        cls,
        path: str | os.PathLike[str],
        algorithm: Algorithm,
        arms: Arms | Iterable[Any],
        *,
        sigma: ArrayLike | None = None,
        reward_range: tuple[float, float] | None = None,
        reference: str | Iterable[Any] | None = None,
        pilot: Any = None,
        capacity: int | None = None,
        rounds: int | None = None,
        seed: int = 0,
        max_observations: float | None = None,
    ) -> Experiment:
        """Start an experiment in a new file.

        With no `sigma`, `reward_range` or `reference`, `evalue_search` assumes symmetric noise,
        and a search for a good arm claims no bound.

        Args:
            algorithm: From `good_arm` or `discovery`.
            arms: Labels, or `Arms` for their labels, range and scale. A scale that was estimated
                from a table backs no guarantee, and serves only algorithms that cannot do without.
            sigma: The sub-Gaussian scale of a measurement, if it is known: one, or one an arm.
            reward_range: The lowest and highest possible reward.
            reference: The labels of controls, which `ask` puts on each plate. The threshold is
                then a margin over them.
            pilot: Earlier measurements: a file, a DataFrame, `Arms`, or a dict of each label's
                values. They count as evidence if that is valid, and otherwise decide which arms
                are tried first. The guarantee says which.
            capacity: The most arms that there will be, if `add` is to bring more.
            rounds: How many plates are planned, for `ask` to pace its repeats by.
            max_observations: `ask` stops there. By default 10⁹, or 10⁷ with brackets.
        """
        options = dict(locals())
        return options.pop("cls")._create(**options)

    def ask(
        self,
        count: int = 1,
        *,
        repeats: bool = False,
        as_counts: bool = False,
        controls: int | None = None,
    ) -> list[Request]:
        """A plate of up to `count` measurements, of arms that await no answer.

        Args:
            repeats: Give promising arms several wells. Otherwise each has at most one.
            as_counts: With `repeats`, make one request for each arm, with a `count`. It is for
                rewards of 0 and 1, and is answered with successes and a count.
            controls: How many of the wells go to the reference: by default a twelfth, or 4.
        """
        count = _checks.integer("count", count)
        flags = _checks.flag("repeats", repeats), _checks.flag("as_counts", as_counts)
        with self._log.transaction(write=True) as ledger:
            plate = _plates.next_plate(self._replay(ledger), count, *flags, controls)
            return self._issue(ledger, plate)

    def tell(
        self,
        answers: Any,
        *,
        reward: str | None = None,
        successes: str | None = None,
        count: str | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> Receipt:
        """Record answers: all of them, on disk by the time this returns, or none if one is bad.

        `answers` is a dict or pairs from a request, ticket or label to its reward, or to a tuple
        (successes, count). Or it is a file or DataFrame with the columns "ticket" or "label", and
        "reward" or "successes" and "count". A label stands for its arm's latest request. The
        options name other columns, and are as in `read_arms`.
        """
        columns = {"reward": reward, "successes": successes, "count": count}
        form = {"sheet": sheet, "decimal": decimal, "encoding": encoding}
        return self._record(_answers.read(answers, **columns, **form), correcting=False)

    def correct(self, answers: Any, **table_options: str | None) -> Receipt:
        """Change answers that were told wrongly, and work the results out again.

        It takes what `tell` does, and passes over answers that are unchanged. The log keeps both
        values, and `export` shows them.
        """
        return self._record(_answers.read(answers, **table_options), correcting=True)

    def pending(self) -> list[Request]:
        """The requests that await an answer."""
        with self._log.transaction() as ledger:
            return list(map(ledger.request, ledger.pending))

    def cancel(self, requests: Iterable[Request | int | str]) -> None:
        """Give up on requests, named as in `tell`. Their arms can then be asked for again."""
        several = [requests] if isinstance(requests, Request | int | str) else list(requests)
        with self._log.transaction(write=True) as ledger:
            if tickets := self._still_pending(ledger, several):
                self._log.append({"kind": "cancel", "ticket": tickets})

    def add(self, arms: str | Iterable[Any]) -> None:
        """Add arms by their labels, up to the `capacity` that the experiment was created with."""
        labels = texts(arms.labels if isinstance(arms, Arms) else arms)
        with self._log.transaction(write=True) as ledger:
            if known := [label for label in labels if self._matcher(ledger).arms_called(label)]:
                raise ValueError(f"there is already an arm called {known[0]!r}")
            if len(labels) > (room := ledger.setup.capacity - len(ledger.seated)):
                raise ValueError(
                    f"there is room for {room:,} more arms, not {len(labels):,}: the error control "
                    f"allows for a capacity of {ledger.setup.capacity:,}, set at the start"
                )
            self._log.append({"kind": "add", "label": labels})

    def status(self) -> Status:
        """The recommendation or the discoveries, given all the answers so far.

        It warns if they speak against what the guarantee assumes.
        """
        with self._log.transaction(verify=True) as ledger:
            status = Findings(self._replay(ledger)).status()
        for doubt in status.warnings:
            warnings.warn(doubt, stacklevel=2)
        return status

    def table(self) -> pd.DataFrame:
        """Each arm's label, count, mean, interval and verdict, with the findings first.

        `attrs["intervals"]` says what the intervals cover. They are NaN where none is valid.
        """
        from jaxbandit.live import _table

        with self._log.transaction(verify=True) as ledger:
            return _table.table(ledger, Findings(self._replay(ledger)))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each measured arm's mean against its count, with the findings picked out."""
        from jaxbandit.live import _table

        return _table.plot(self._setup, self.table(), ax)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write every request, with its reward if it has one, as CSV that `tell` reads back.

        A file that holds answers not yet told is never replaced.
        """
        if Path(path).expanduser().resolve() == self._log.path:
            raise ValueError(f"{path} is the experiment itself: export to another file")
        with self._log.transaction(verify=True) as ledger:
            text = _export.every_request(ledger)
            with replacing(path, is_told=self._matcher(ledger).is_told) as file:
                file.write(text.encode("utf-8-sig"))

    def __repr__(self) -> str:
        name = repr(self._log.path.name) if self._log.path else "in memory"
        with self._log.transaction() as ledger:
            return f"<Experiment {name}: {ledger.setup.algorithm}, {len(ledger.seated):,} arms>"

    @classmethod
    def _create(cls, path: Any, algorithm: Algorithm, arms: Any, **options: Any) -> Experiment:
        """`create`, which also takes `items` and a `digest`, and None for a log in memory."""
        from jaxbandit.live._start import first_entries

        entries = first_entries(algorithm, arms, **options)
        experiment = cls.__new__(cls)
        experiment._follow(Log.create(path and Path(path).expanduser(), entries))
        return experiment

    def _together(self) -> contextlib.AbstractContextManager[Ledger]:
        """Make the calls within it one change, with one wait for the disk."""
        return self._log.transaction(write=True)

    def _ask_besides(self, count: int, busy: Iterable[int]) -> list[Request]:
        """`ask` for workers: only `busy` arms are held back, and only while there are others."""
        with self._log.transaction(write=True) as ledger:
            return self._issue(ledger, _plates.next_calls(self._replay(ledger), count, busy))

    def _answer(self, rewards: dict[int, float]) -> None:
        """`tell` for pending tickets and checked rewards, which count in the order given."""
        with self._log.transaction(write=True):
            self._log.append({"kind": "tell", "ticket": [*rewards], "reward": [*rewards.values()]})

    def _note_call(self, ticket: int, outcome: str | float) -> None:
        """Record a call that leaves its request pending: its error, or a reward that must wait."""
        with self._log.transaction(write=True):
            self._log.append({"kind": "call", "ticket": ticket, "outcome": outcome})

    def _has_stopped(self) -> bool:
        with self._log.transaction() as ledger:
            return bool(self._replay(ledger).trial().report().stopped)

    def _fail(self, request: Request | int, message: str) -> None:
        """Record that a request has no answer. Its arm is not given that item again."""
        with self._log.transaction(write=True) as ledger:
            for ticket in self._still_pending(ledger, [request]):
                self._log.append({"kind": "fail", "ticket": ticket, "message": message})

    def _retire(self, arm: int) -> None:
        """Never ask for an arm again, nor recommend it. A certificate then covers the others."""
        with self._log.transaction(write=True) as ledger:
            if self._replay(ledger).algorithm.withhold is None:
                raise ValueError(f"{ledger.setup.algorithm} cannot go on without an arm")
            if _checks.integer("arm", arm, 0, len(ledger.labels) - 1) not in ledger.retired:
                self._log.append({"kind": "retire", "arm": int(arm)})

    def _follow(self, log: Log) -> None:
        self._log = log
        self._last_replay: Replay | None = None
        with log.transaction() as ledger:
            self._setup: Setup = ledger.setup
            self._last_matcher = Matcher(ledger)

    def _replay(self, ledger: Ledger) -> Replay:
        if self._last_replay is None or self._last_replay.ledger is not ledger:
            from jaxbandit.live._replay import Replay  # `tell` does without JAX.

            self._last_replay = Replay(ledger)
        return self._last_replay

    def _matcher(self, ledger: Ledger) -> Matcher:
        if (self._last_matcher.ledger, self._last_matcher.arms) != (ledger, len(ledger.labels)):
            self._last_matcher = Matcher(ledger)
        return self._last_matcher

    def _issue(self, ledger: Ledger, plate: Entry) -> list[Request]:
        if not plate["arm"]:
            return []
        self._log.append(plate)
        return list(map(ledger.request, ledger.plates[-1]))

    def _record(self, answers: list[_answers.Answer], correcting: bool) -> Receipt:
        with self._log.transaction(write=True) as ledger:
            entry, receipt = self._matcher(ledger).new_answers(answers, correcting)
            if receipt.recorded:
                self._log.append(entry)
        return receipt

    def _still_pending(self, ledger: Ledger, requests: Iterable[Any]) -> list[int]:
        tickets = set()
        for named in map(_answers.identify, requests):
            tickets.add(ticket := self._matcher(ledger).ticket_of(named))
            if ledger.rows["state"][ticket] == State.ANSWERED:
                raise ValueError(f"{named.where} has been answered, so it cannot be cancelled")
        return sorted(tickets & ledger.pending.keys())
