"""A real experiment, kept in one file."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from jaxbandit import _checks
from jaxbandit.arms import Arms
from jaxbandit.live._matching import Receipt
from jaxbandit.live.answers import read_answers
from jaxbandit.live.session import LabSession
from jaxbandit.log.design import DesignOptions, texts
from jaxbandit.log.records import Request, Status

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from jaxbandit.protocol import Algorithm


class Experiment:
    """Opens the experiment at `path`; `create` makes a new one. Processes may share a file."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._session = LabSession.open(path)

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
        positive: str | Iterable[Any] | None = None,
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
            reference: The labels of controls, which `ask` puts on each plate. The threshold then
                applies to an arm's mean minus theirs, so with `below` it is usually negative.
            positive: The labels of positive controls, which go on each plate too. They count for
                nothing, but give the plate's Z′ and show whether it failed.
            pilot: Earlier measurements: a file, a DataFrame, `Arms`, or a dict of each label's
                values. They count as evidence if that is valid, and otherwise decide which arms
                are tried first and, in a screen, need less evidence. The guarantee says which.
            capacity: The most arms that there will be, if `add` is to bring more.
            rounds: How many plates are planned, for `ask` to pace its repeats by.
            max_observations: `ask` stops there. By default 10⁹, or 10⁷ with brackets.
        """
        options = DesignOptions(
            sigma=sigma,
            reward_range=reward_range,
            reference=reference,
            positive=positive,
            pilot=pilot,
            capacity=capacity,
            rounds=rounds,
            seed=seed,
            max_observations=max_observations,
        )
        experiment = cls.__new__(cls)
        experiment._session = LabSession.create(path, algorithm, arms, options)
        return experiment

    def ask(
        self,
        count: int = 1,
        *,
        repeats: bool = False,
        as_counts: bool = False,
        controls: int | None = None,
    ) -> list[Request]:
        """A plate of up to `count` measurements, of arms that await no answer.

        The requests are placed at random, and come in the order of their wells: A1, A2 and so on.
        It warns of any earlier plate that does not count yet, and of any failed assumption.

        Args:
            repeats: Give promising arms several wells. Otherwise each has at most one.
            as_counts: Make one request for each arm, with a `count` of independent events such as
                views, and no well. It implies `repeats`, and takes successes and a count. Earlier
                rows that have not come are no longer awaited, and still count if they come late.
            controls: How many of the wells go to the reference: by default a twelfth, or 4.
        """
        requests = self._session.ask(
            _checks.integer("count", count),
            repeats=_checks.flag("repeats", repeats) or as_counts,
            as_counts=_checks.flag("as_counts", as_counts),
            controls=controls,
        )
        self._session.warn_of_faults()
        return requests

    def tell(
        self,
        answers: Any,
        *,
        reward: str | None = None,
        successes: str | None = None,
        count: str | None = None,
        label: str | None = None,
        date: str | None = None,
        plate: int | None = None,
        round: int | str | None = None,
        totals: bool | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        grid_number: int | None = None,
    ) -> Receipt:
        """Record answers: all of them, on disk by the time this returns, or none if one is bad.

        `answers` is a dict or pairs from a request, ticket or label to its reward, or to a tuple
        (successes, count). Or it is a file or DataFrame with the columns "ticket", "well" or
        "label", and "reward" or "successes" and "count"; or a plate reader's grid. Beside a single
        reward, a label stands for its arm's latest request. Rows of counts go to the round of
        their date. `reward` to `date` name columns. Those from `sheet` on are as in `read_arms`.

        It warns of a plate that is left open or seems to have failed, and if the answers speak
        against what the guarantee assumes.

        Args:
            plate: Whose wells they are, where that is unclear.
            round: Which round a report of counts is of, by its number or by a date.
            totals: Whether this experiment's reports, the earlier ones too, hold running totals.
                Their differences are then recorded. The experiment remembers this.
        """
        columns = {"reward": reward, "successes": successes, "count": count, "label": label}
        columns["date"] = date
        form = {
            "sheet": sheet,
            "decimal": decimal,
            "encoding": encoding,
            "grid_number": grid_number,
        }
        given = read_answers(answers, usual=self._session.design.columns, **columns, **form)
        receipt = self._session.record(given, plate=plate, round=round, totals=totals)
        self._session.warn_of_faults()
        return receipt

    def correct(self, answers: Any, **table_options: Any) -> Receipt:
        """Change answers that were told wrongly, and work the results out again.

        It takes what `tell` does, and passes over answers that are unchanged. The log keeps both
        values, and `export` shows them.
        """
        whose = {name: table_options.pop(name, None) for name in ("plate", "round", "totals")}
        given = read_answers(answers, usual=self._session.design.columns, **table_options)
        receipt = self._session.record(given, **whose, correcting=True)
        self._session.warn_of_faults()
        return receipt

    def void(self, plate: int | None = None, *, round: int | str | None = None) -> None:
        """Take a plate that failed out of the findings, or a round by its number or date.

        The log keeps its answers, but this cannot be undone. Decide by the controls or by a known
        fault: voiding because of what the arms read would bias the findings.
        """
        self._session.void(plate, round)

    def pending(self, *plates: int) -> list[Request]:
        """The requests that await an answer: all of them, or those on some plates."""
        return self._session.pending(plates)

    def cancel(self, requests: Iterable[Request | int | str]) -> None:
        """Give up on requests, named as in `tell`. Their arms can then be asked for again."""
        self._session.cancel(
            [requests] if isinstance(requests, Request | int | str) else list(requests)
        )

    def add(self, arms: str | Iterable[Any]) -> None:
        """Add arms by their labels, up to the `capacity` that the experiment was created with."""
        self._session.add(texts(arms.labels if isinstance(arms, Arms) else arms))

    def status(self) -> Status:
        """The recommendation or the discoveries, given all the answers so far.

        It warns if they speak against what the guarantee assumes.
        """
        return self._session.status()

    def table(self) -> pd.DataFrame:
        """Each arm's label, count, mean, interval and verdict, with the findings first.

        `attrs["intervals"]` says what the intervals cover. They are NaN where none is valid.
        """
        with self._session.findings() as findings:
            return findings.table()

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each measured arm's mean against its count, with the findings picked out."""
        from jaxbandit.log import plots

        return plots.plot(self._session.design, self.table(), ax)

    def plot_plate(self, plate: int | None = None, ax: Axes | None = None) -> Axes:
        """Draw a plate's readings as a heat map, to show edge effects. By default the last told."""
        from jaxbandit.live.heat_map import heat_map

        with self._session.transaction(write=False) as ledger:
            return heat_map(ledger, plate, ax)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write every request, with its reward if it has one, as CSV that `tell` reads back.

        A file that holds answers not yet told is never replaced.
        """
        self._session.export(path)

    def __repr__(self) -> str:
        name = repr(self._session.path.name) if self._session.path else "in memory"
        with self._session.transaction(write=False) as ledger:
            return f"<Experiment {name}: {ledger.design.algorithm}, {len(ledger.seated):,} arms>"
