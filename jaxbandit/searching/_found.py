"""The result of a search, and how far it can be trusted."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxbandit import _text
from jaxbandit._claims import Claim
from jaxbandit.live import plots
from jaxbandit.live.findings import Findings
from jaxbandit.live.ledger import Ledger
from jaxbandit.live.session import Session
from jaxbandit.searching._candidates import LabelledValues

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LISTED = 10
_VERDICTS = {"recommended": "best", "retired": "dropped", "not measured": "no score"}


class Found:
    """What `search` found. It prints as a summary.

    Attributes:
        best: The winner, which is one of the candidates; None if there is no score. With a
            threshold it is the first of `discoveries`, if there is one.
        label: Its label.
        mean: Of its scores. Having been picked for them, it tends to flatter.
        interval: Its true mean's (lowest, highest), which allows for that; None if none is valid.
        certified: Whether it is proven to be the best, or within `epsilon` of it. With a threshold,
            whether there are discoveries, and their error rate is proven.
        discoveries: The candidates beyond the threshold, or None if there is no threshold.
        calls: How many were made, with those that failed.
        failures: A row for each failed request: its candidate, item, calls and last error.
        guarantee: What is proven, and what that assumes.
        interrupted: Whether Ctrl-C or an error ended the search.
    """

    best: Any
    label: str | None
    mean: float | None
    interval: tuple[float, float] | None
    certified: bool
    discoveries: list[Any] | None
    calls: int
    failures: pd.DataFrame
    guarantee: str
    interrupted: bool

    def __init__(
        self, session: Session, claim: Claim, candidates: LabelledValues, *, interrupted: bool
    ) -> None:
        self._design, self.interrupted = session.design, interrupted
        with session.findings(claim) as findings, session.transaction(write=False) as ledger:
            self._status, frame = findings.status(), findings.table()
            self.calls, self.failures = ledger.calls_made, _failures(ledger)
            self._frame = self._ranked(frame.sort_index(), findings, candidates)
            self.certified, self._verdict = findings.certification()
        status, self._meaning = self._status, frame.attrs["intervals"]

        picked = self._frame[self._frame["verdict"].isin(["best", "discovery"])]
        self.discoveries = None if status.discoveries is None else list(picked["candidate"])
        self.best = self.label = self.mean = self.interval = None
        if len(picked):
            top = picked.iloc[0]
            self.best, self.label = candidates.values[picked.index[0]], top["label"]
            self.mean, ends = float(top["mean"]), (float(top["lower"]), float(top["upper"]))
            self.interval = ends if all(map(math.isfinite, ends)) else None
        self.guarantee, self._warnings = status.guarantee, [*status.warnings, *self._losses()]

    def table(self) -> pd.DataFrame:
        """Each candidate's count of scores, mean, interval and verdict, by its position.

        The findings come first. The others are ranked by their mean less two standard errors, so
        that one lucky score does not rank high. `attrs["intervals"]` says what the intervals cover.
        """
        frame = self._frame.copy()
        frame.attrs["intervals"] = self._meaning
        return frame

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each candidate's mean against its number of scores, with the findings picked out."""
        verdicts = self._frame["verdict"].replace({"best": "recommended"})
        ax = plots.plot(self._design, self._frame.assign(verdict=verdicts), ax)
        ax.set_title(self._cost(), fontsize="medium")
        ax.set(xlabel="scores of the candidate", ylabel="mean score")
        return ax

    def summary(self) -> str:
        return self._report().text()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._report().html()

    def _ranked(
        self, frame: pd.DataFrame, findings: Findings, candidates: LabelledValues
    ) -> pd.DataFrame:
        """`frame` is the experiment's table, in the order of the candidates."""
        frame = frame[["count", "mean", "lower", "upper", "verdict"]].replace(_VERDICTS)
        frame.insert(0, "label", candidates.labels())
        failed = self.failures["candidate"].to_numpy(int)
        frame.insert(2, "failed", np.bincount(failed, minlength=len(frame)))
        frame["candidate"] = np.fromiter(candidates.values, object, len(frame))
        is_discovery, sign = frame["verdict"] == "discovery", self._design.objective.sign
        merit = np.where(is_discovery, sign * frame["mean"], findings.cautious_scores())
        order = ["best", "discovery", "undecided", "no score", "dropped"]
        ranks = pd.Categorical(frame["verdict"], order).codes
        return frame.iloc[np.lexsort([-merit, ranks])].rename_axis("position")

    def _losses(self) -> list[str]:
        if not len(self.failures):
            return []
        dropped = int((self._frame["verdict"] == "dropped").sum())
        ending = f", with {_text.count(dropped, 'candidate')} dropped" if dropped else ""
        errors = self.failures["error"]
        return [
            f"{_text.count(len(errors), 'request')} failed and got no score{ending}. `failures` "
            f"lists them; the commonest error is {_text.shorten(errors.mode()[0], 200)}"
        ]

    def _cost(self) -> str:
        n, items, made = len(self._frame), len(self._design.items), _text.count(self.calls, "call")
        if items:
            return f"{made}; every candidate on every item takes {n * items:,}"
        most = int(self._frame["count"].max())
        return f"{made}; trying every candidate {_text.count(most, 'time')} takes {n * most:,}"

    def _heading(self) -> str:
        if self.discoveries is not None:
            side, threshold = self._design.objective.side, self._design.objective.threshold
            found = f"{len(self.discoveries):,} of {len(self._frame):,} candidates"
            return f"Found {found} {side} {threshold:g}."
        if self.label is None:
            return "No candidate has a score yet."
        mean, span = self._figures(self._frame.iloc[0])
        return f"Best: {_text.shorten(self.label, 200)}, with a mean of {mean} {span}".strip() + "."

    def _figures(self, row: pd.Series) -> tuple[str, str]:
        """A mean and its interval, with enough digits to tell the candidates apart."""
        means = self._frame["mean"]
        ratio = means.abs().max() / (means.std() or math.inf)
        digits = 3 + (int(math.log10(ratio)) if ratio > 1 else 0)
        mean, low, high = (_text.number(row[x], digits) for x in ("mean", "lower", "upper"))
        return mean, f"[{low}, {high}]" if row["lower"] < row["upper"] else ""

    def _report(self) -> _text.Report:
        rows = [["position", "candidate", "scores", "mean", "interval", "failed", "verdict"]]
        for position, row in self._frame.head(_LISTED).iterrows():
            named = [str(position), _text.shorten(row["label"], 40), f"{row['count']:,}"]
            failed = f"{row['failed']:,}" if row["failed"] else ""
            rows.append([*named, *self._figures(row), failed, row["verdict"]])
        columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
        rows = [list(row) for row in zip(*columns, strict=True)]
        cost = f"{'Interrupted after ' if self.interrupted else ''}{self._cost()}."
        notes = [f"Warning: {doubt}" for doubt in self._warnings]
        notes += [f"{self._status.algorithm}: {self.guarantee}", self._meaning]
        return _text.Report([*filter(None, [self._heading(), self._verdict, cost])], rows, notes)


def _failures(ledger: Ledger) -> pd.DataFrame:
    rows = []
    for ticket in ledger.unanswered_failures():
        request, errors = ledger.request(ticket), ledger.calls[ticket]
        rows.append((request.arm, request.label, request.item, len(errors), errors[-1]))
    return pd.DataFrame(rows, columns=["candidate", "label", "item", "calls", "error"])
