"""The result of a search, and how far it can be trusted."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxbandit.live import Experiment, _table
from jaxbandit.live._ledger import Ledger, State
from jaxbandit.live._setup import _CONDITIONS
from jaxbandit.live._status import Findings
from jaxbandit.results import _text
from jaxbandit.searching._calls import calls_made
from jaxbandit.searching._things import Things

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LISTED = 10
_FEW = 3  # scores, under which any kind takes two values
_VERDICTS = {"recommended": "best", "retired": "dropped", "not measured": "no score"}
_IF_FAILURES_ARE_BLIND = (
    "Failed calls are left out, so this holds only if they would have scored as the others did. "
    "Timeouts on hard items, say, flatter a candidate. Nothing is claimed of one that was dropped."
)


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

    def __init__(self, experiment: Experiment, candidates: Things, *, interrupted: bool) -> None:
        self._setup, self.interrupted = experiment._setup, interrupted
        with experiment._together() as ledger:
            findings = Findings(experiment._replay(ledger))
            status, frame = findings.status(), _table.table(ledger, findings)
            self.calls, self.failures = calls_made(ledger), _failures(ledger)
            self._seeks_low = bool(findings.below.all())
            self._frame = self._ranked(frame.sort_index(), ledger, candidates)
            self._doubts = status.warnings or _two_values(ledger)
        self._status, self._meaning = status, frame.attrs["intervals"]

        picked = self._frame[self._frame["verdict"].isin(["best", "discovery"])]
        self.discoveries = None if status.discoveries is None else list(picked["candidate"])
        self.best = self.label = self.mean = self.interval = None
        if len(picked):
            top = picked.iloc[0]
            self.best, self.label = candidates.values[picked.index[0]], top["label"]
            self.mean, ends = float(top["mean"]), (float(top["lower"]), float(top["upper"]))
            self.interval = ends if all(map(math.isfinite, ends)) else None
        self.certified, self._verdict = self._judged()
        claim = status.guarantee.removesuffix(_CONDITIONS).strip()
        self.guarantee = f"{claim} {_IF_FAILURES_ARE_BLIND}" if len(self.failures) else claim
        self._warnings = [*self._doubts, *self._losses()]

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
        ax = _table.plot(self._setup, self._frame.assign(verdict=verdicts), ax)
        ax.set_title(self._cost(), fontsize="medium")
        ax.set(xlabel="scores of the candidate", ylabel="mean score")
        return ax

    def summary(self) -> str:
        return self._report().text()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._report().html()

    def _ranked(self, frame: pd.DataFrame, ledger: Ledger, candidates: Things) -> pd.DataFrame:
        """`frame` is the experiment's table, in the order of the candidates."""
        setup, sign = self._setup, -1 if self._seeks_low else 1
        frame = frame[["count", "mean", "lower", "upper", "verdict"]].replace(_VERDICTS)
        frame.insert(0, "label", candidates.labels())
        failed = self.failures["candidate"].to_numpy(int)
        frame.insert(2, "failed", np.bincount(failed, minlength=len(frame)))
        frame["candidate"] = np.fromiter(candidates.values, object, len(frame))
        is_open = frame["verdict"] == "undecided"
        is_exact = frame["count"] == (len(setup.items) or -1)
        if setup.goal == "discovery" and not setup.settings.get("two_sided"):
            excess = sign * (frame["mean"] - setup.settings["threshold"])
            is_beyond = excess > 1e-12 * frame["mean"].abs()  # more than a sum's rounding
            frame.loc[is_open & is_exact & is_beyond, "verdict"] = "discovery"

        spread = ledger.answers()["reward"].std() if ledger.answered else 0.0
        merit = sign * frame["mean"] - 2 * spread / np.sqrt(frame["count"])
        if setup.goal == "good_arm" and is_open.any() and "best" not in {*frame["verdict"]}:
            frame.loc[merit[is_open].idxmax(), "verdict"] = "best"
        merit = merit.mask(frame["verdict"] == "discovery", sign * frame["mean"])
        order = ["best", "discovery", "undecided", "no score", "dropped"]
        ranks = pd.Categorical(frame["verdict"], order).codes
        return frame.iloc[np.lexsort([-merit, ranks])].rename_axis("position")

    def _judged(self) -> tuple[bool, str]:
        """Whether the findings are certified, and a sentence that says so."""
        setup, epsilon = self._setup, self._setup.settings.get("epsilon") or 0.0
        delta = setup.settings.get("delta", 0.05)
        if self.label is None:
            return False, ""
        if self._doubts:
            return False, "Not certified: the scores speak against what the guarantee assumes."
        proviso = ", if the failed calls were like the others" if len(self.failures) else ""
        if self.discoveries is not None:
            is_symmetric = setup.evalue == "symmetric"
            if setup.evalue and (not setup.items or (setup.reward_range and not is_symmetric)):
                noise = ", if the noise is symmetric" if is_symmetric else ""
                return True, f"Certified at an error level of {delta:g}{noise}{proviso}."
            return False, "Not certified: see what the guarantee below covers."

        rivals = self._frame.iloc[1:][self._frame["verdict"].iloc[1:] != "dropped"]
        sign, winner = -1 if self._seeks_low else 1, self._frame.iloc[0]
        is_exact = (rivals["count"] == winner["count"]).all() and winner["count"] == len(
            setup.items
        )
        if is_exact and not (sign * (rivals["mean"] - winner["mean"]) > 0).any():
            whom = "every other candidate" if len(self.failures) else "every candidate"
            return True, f"Certified: {whom} was scored on all the items, and none did better."
        sure = f"with probability at least {1 - delta:g}{proviso}"
        if setup.algorithm == "good_arm.certify" and self._status.stopped:
            return True, f"Certified: it is within {epsilon:g} of the best, {sure}."
        if self.interval is None:
            remedy = "; a reward_range would give bounds" if setup.learns_scale else ""
            return False, f"Not certified, so it may be luck{remedy}."
        unknown = (setup.reward_range or (-math.inf, math.inf))[sign > 0]
        hopes = sign * rivals["upper" if sign > 0 else "lower"].fillna(unknown)
        gaps = hopes.to_numpy(float) - sign * self.interval[sign < 0]
        if not (left := int((gaps > epsilon).sum())):
            claim = f"within {epsilon:g} of the best" if epsilon else "the best"
            return True, f"Certified: it is {claim}, {sure}."
        unsettled = f"{left:,} of {_text.count(len(rivals), 'rival')}"
        return False, f"Not certified, so it may be luck: it has yet to rule out {unsettled}."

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
        n, items, made = len(self._frame), len(self._setup.items), _text.count(self.calls, "call")
        if items:
            return f"{made}; every candidate on every item takes {n * items:,}"
        most = int(self._frame["count"].max())
        return f"{made}; trying every candidate {_text.count(most, 'time')} takes {n * most:,}"

    def _heading(self) -> str:
        if self.discoveries is not None:
            side = "below" if self._seeks_low else "above"
            side = "away from" if self._setup.settings.get("two_sided") else side
            threshold = self._setup.settings["threshold"]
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


def _two_values(ledger: Ledger) -> list[str]:
    """Scores such as right and wrong are symmetric only at a rate of a half."""
    if ledger.setup.evalue != "symmetric" or len(ledger.answered) < _FEW:
        return []
    if len(np.unique(ledger.answers()["reward"])) != 2:
        return []
    return ["scores of two values are not symmetric, as the guarantee needs: give a reward_range"]


def _failures(ledger: Ledger) -> pd.DataFrame:
    rows = []
    for ticket, outcomes in ledger.calls.items():
        if isinstance(outcomes[-1], str) and ledger.rows["state"][ticket] != State.ANSWERED:
            request = ledger.request(ticket)
            rows.append((request.arm, request.label, request.item, len(outcomes), outcomes[-1]))
    return pd.DataFrame(rows, columns=["candidate", "label", "item", "calls", "error"])
