"""The result of a search, and how far it can be trusted."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxbandit import _text
from jaxbandit.exceptions import AnswerWarning, GuaranteeWarning
from jaxbandit.log import plots
from jaxbandit.log.findings import Findings
from jaxbandit.log.records import order_sentence
from jaxbandit.searching import _differences
from jaxbandit.searching._candidates import LabelledValues
from jaxbandit.searching._failures import LARGEST_SCORE
from jaxbandit.searching._resuming import Contents
from jaxbandit.searching.ledger import SearchLedger
from jaxbandit.searching.session import SearchSession

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LISTED = 10
_SCORE_COLUMNS = ["candidate", "item", "score", "reused"]
_INFINITIES = {LARGEST_SCORE: math.inf, -LARGEST_SCORE: -math.inf}
_NAMED_RIVALS = 3  # in a plot
_LABEL_WIDTH = 40
_VERDICTS = {
    "recommended": "best",
    "retired": "dropped",
    "not measured": "no score",
    "beaten": "ruled out",
}


class Found:
    """What `search` found. It prints as a summary.

    Attributes:
        best: The winner, which is one of the candidates; None if there is no score. With a
            threshold it is the first of `discoveries`, if there is one, and with `top` the
            first of those.
        label: Its label.
        mean: The mean of the winner's scores. It tends to flatter the winner, which was picked
            for those scores.
        interval: The (lowest, highest) that the winner's true mean may be, allowing for how the
            winner was picked; None if no interval is valid.
        certified: Whether the result is proven, at the error level that `guarantee` states.
            Without a threshold, True means that `best` is the best candidate, or is within
            `epsilon` of the best. With a threshold, True means that there is at least one
            discovery, and that the error rate of `discoveries` is controlled. False does not mean
            that the result is wrong: the evidence is too weak, or an assumption is in doubt, and
            the summary says which. With `top`, it is about the set and not about its order, so
            not about `best`. With `items`, the proof covers those items and not new ones.
        discoveries: The candidates beyond the threshold, or None if there is no threshold.
        top: The best candidates, as many as were asked for or have a score, with the best mean
            first; None without `top`. The summary says whether that order is known.
        calls: How many were made, with those that failed and the rechecks, and without reused
            scores. In a batch, each item counts as one.
        failures: A row for each failed request: its candidate, item, calls and last error. The
            candidate and the item are given by their positions, counted from 0.
        guarantee: What is proven, and what that assumes.
        interrupted: Whether Ctrl-C or an error ended the search.
        stopped: Whether the function given as `stop` ended it.
    """

    best: Any
    label: str | None
    mean: float | None
    interval: tuple[float, float] | None
    certified: bool
    discoveries: list[Any] | None
    top: list[Any] | None
    calls: int
    failures: pd.DataFrame
    guarantee: str
    interrupted: bool
    stopped: bool
    _reuse_account = ""  # how many of the scores in `reuse` were matched

    def __init__(
        self,
        session: SearchSession,
        contents: Contents,
        doubts: list[str],
        *,
        interrupted: bool,
        stopped: bool,
    ) -> None:
        self._design, self.interrupted, self.stopped = session.design, interrupted, stopped
        self._contents, self._doubts, candidates = contents, doubts, contents.candidates
        with session.findings() as findings, session.transaction(write=False) as ledger:
            self._status, frame = findings.status(), findings.table()
            self.calls, self.failures = ledger.calls_made, _failures(ledger)
            self._score_rows, self._reused = score_rows(ledger), len(ledger.free)
            self._rechecks, self._is_shortlist = len(ledger.rechecks), ledger.reuse_left_out_arms
            self._unused = sum(map(len, ledger.unused.values()))
            self.certified, self._verdict = findings.certification()
            self._frame = self._ranked(frame.sort_index(), findings, candidates)
        status, self._meaning = self._status, frame.attrs["intervals"]

        picked = self._frame[self._frame["verdict"].isin(["best", "selected", "discovery"])]
        self.discoveries = None if status.discoveries is None else list(picked["candidate"])
        self.top = None if status.top is None else list(picked["candidate"])
        self.best = self.label = self.mean = self.interval = None
        if len(picked):
            top = picked.iloc[0]
            self.best, self.label = candidates.values[picked.index[0]], top["label"]
            self.mean, ends = float(top["mean"]), (float(top["lower"]), float(top["upper"]))
            self.interval = ends if all(map(math.isfinite, ends)) else None
        if contents.items and self.discoveries is None and len(picked):
            scores = pd.DataFrame(self._score_rows, columns=_SCORE_COLUMNS)
            delta = self._design.objective.delta
            self._frame = self._frame.join(
                _differences.paired_differences(scores, picked.index[0], delta)
            )
        self.guarantee = status.guarantee
        self._warnings: list[tuple[str, type[Warning]]] = [
            *((doubt, GuaranteeWarning) for doubt in status.warnings),
            *((loss, AnswerWarning) for loss in self._losses()),
        ]

    def table(self) -> pd.DataFrame:
        """Each candidate's count of scores, mean, interval and verdict, by its position.

        The findings come first. The others are ranked by their mean less two standard errors, so
        that one lucky score does not rank high. `attrs["intervals"]` says what the intervals cover.

        Means may cover different items. So with items and a winner, `difference` is a rival's mean
        less the winner's on the `shared` items that both had. `difference_lower` and
        `difference_upper` are an approximate interval for it on new items of the same kind.
        """
        frame = self._frame.copy()
        frame.attrs["intervals"] = self._meaning
        return frame

    def scores(self) -> pd.DataFrame:
        """A row for each score: its candidate's `label`, its `item`'s label and the `score`.

        `position` is the candidate's, and `reused` says that the score came from `reuse`. Reused
        scores that the search never needed are here too, so that the table can be reused in turn.
        """
        frame = pd.DataFrame(self._score_rows, columns=_SCORE_COLUMNS)
        labels, items = self._contents.candidates.full_labels(), self._contents.items
        frame["label"] = [labels[arm] for arm in frame["candidate"]]
        if items:
            is_numbered = not items.names and all(type(x) is int for x in items.values)
            names: list[Any] = items.values if is_numbered else items.full_labels()
            frame["item"] = [names[item] for item in frame["item"]]
        frame["score"] = frame["score"].replace(_INFINITIES)
        frame = frame.rename(columns={"candidate": "position"})
        return frame[["label", "item", "score", "position", "reused"]]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each candidate's mean against its number of scores, with the findings picked out."""
        verdicts = self._frame["verdict"].replace({"best": "recommended"})
        frame = self._frame.assign(verdict=verdicts)[~np.isinf(self._frame["mean"])]
        leading = list(frame["label"].head(_LISTED))
        frame["label"] = [*_short_labels(leading, 20), *frame["label"].iloc[_LISTED:]]
        ax = plots.plot(self._design, frame, ax, rivals=_NAMED_RIVALS)
        ax.set_title(self._cost().replace("; ", ";\n"), fontsize="medium")
        ax.set(xlabel="times the candidate was scored", ylabel="mean score")
        return ax

    def summary(self) -> str:
        """What was found, what it cost and what is proven, as text."""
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
        is_beaten = findings.ruled_out() & (frame["verdict"] == "undecided")
        frame.loc[is_beaten, "verdict"] = "ruled out"
        for arm, _, score, _ in self._score_rows:
            if score in _INFINITIES and frame.loc[arm, "count"]:
                frame.loc[arm, "mean"] = _INFINITIES[score]
        frame.insert(0, "label", candidates.labels())
        failed = self.failures["candidate"].to_numpy(int)
        frame.insert(2, "failed", np.bincount(failed, minlength=len(frame)))
        frame["candidate"] = np.fromiter(candidates.values, object, len(frame))
        is_found = frame["verdict"].isin(["selected", "discovery"])
        sign = self._design.objective.sign
        merit = np.where(is_found, sign * frame["mean"], findings.cautious_scores())
        order = ["best", "selected", "discovery", "undecided", "ruled out", "no score", "dropped"]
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
        made += f" ({self._rechecks} to score pairs again)" if self._rechecks else ""
        made += f" and {_text.count(self._reused, 'reused score')}" if self._reused else ""
        if items:
            return f"{made}; scoring every candidate on every item would take {n * items:,}"
        most = int(self._frame["count"].max())
        often = _text.count(most, "time")
        return f"{made}; scoring every candidate {often} would take {n * most:,}"

    def _heading(self) -> str:
        if self.discoveries is not None:
            side, threshold = self._design.objective.side, self._design.objective.threshold
            found = f"{len(self.discoveries):,} of {len(self._frame):,} candidates"
            return f"Found {found} {side} {threshold:g}."
        if self.label is None:
            return "No candidate has a score yet."
        if self.top:
            named = _short_labels(
                list(self._frame["label"][: len(self.top)][:_LISTED]), _LABEL_WIDTH
            )
            more = ", ..." if len(self.top) > _LISTED else "."
            return f"Top {len(self.top):,}: {', '.join(named)}{more}"
        mean, span = self._figures(self._frame.iloc[0])
        return f"Best: {_text.shorten(self.label, 200)}, with a mean of {mean} {span}".strip() + "."

    def _figures(self, row: pd.Series) -> tuple[str, str]:
        """A mean and its interval, with enough digits to tell the candidates apart."""
        means = self._frame["mean"].head(_LISTED)
        means = means[np.isfinite(means)]
        ratio = means.abs().max() / (means.std() or math.inf)
        digits = 3 + (int(math.log10(ratio)) if ratio > 1 else 0)
        mean, low, high = (_number(row[x], digits) for x in ("mean", "lower", "upper"))
        return mean, f"[{low}, {high}]" if row["lower"] < row["upper"] else ""

    def _scope(self) -> str:
        """What a certificate is about."""
        if not (self.certified and self._design.items):
            return ""
        mean = "expected score" if self._design.noisy else "mean score"
        items = _text.count(len(self._design.items), "item")
        return f"The certificate is about the {mean} on these {items}, and not about new ones."

    def _untried(self) -> str:
        untried = int(((self._frame["count"] == 0) & (self._frame["failed"] == 0)).sum())
        if not untried or self.label is None:
            return ""
        return f"Never tried: {untried:,} of the {len(self._frame):,} candidates."

    def _report(self) -> _text.Report:
        header = ["position", "candidate", "scores", "mean", "interval", "minus the best"]
        rows, listed = [[*header, "failed", "verdict"]], self._frame.head(_LISTED)
        labels = _short_labels(list(listed["label"]), _LABEL_WIDTH)
        for label, (position, row) in zip(labels, listed.iterrows(), strict=True):
            named = [str(position), label, f"{row['count']:,}"]
            failed = f"{row['failed']:,}" if row["failed"] else ""
            rows.append([*named, *self._figures(row), _difference(row), failed, row["verdict"]])
        columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
        rows = [list(row) for row in zip(*columns, strict=True)]
        lead = "Stopped by `stop` after" if self.stopped else "It took"
        cost = f"{'Interrupted after' if self.interrupted else lead} {self._cost()}."
        notes = [f"Warning: {doubt}" for doubt in [*self._doubts, *dict(self._warnings)]]
        notes += filter(None, [self._reuse_account])
        if self._unused:
            notes.append(
                f"Not in the means yet: {_text.count(self._unused, 'old score')}. Each counts only "
                "when its item comes up in its candidate's order."
            )
        if header[-1] in rows[0]:
            confidence = 100 * (1 - self._design.objective.delta)
            notes.append(
                f'Means may cover different items, so compare by "{header[-1]}": the difference on '
                f"the items that both had, with an approximate {confidence:.4g}% interval for new "
                "items of the same kind."
            )
        notes += [
            f"Algorithm: {self._status.algorithm}",
            f"Guarantee: {self.guarantee}",
            self._meaning,
        ]
        verdict = [self._verdict, self._scope(), order_sentence(self._status)]
        heading = [self._heading(), *verdict, cost, self._untried()]
        return _text.Report([*filter(None, heading)], rows, notes)


def score_rows(ledger: SearchLedger) -> list[tuple[int, int | None, float, bool]]:
    """The (candidate, item, score, whether it was reused) of every score that a search holds."""
    scores = dict(zip(ledger.answered, ledger.answers()["reward"].tolist(), strict=True))
    waiting = {ticket: ledger.calls.get(ticket, [""])[-1] for ticket in ledger.pending}
    scores |= {ticket: score for ticket, score in waiting.items() if not isinstance(score, str)}
    requests = map(ledger.request, scores)
    rows = [(x.arm, x.item, scores[x.ticket], x.ticket in ledger.free) for x in requests]
    return rows + [(*pair, x, True) for pair, unused in ledger.unused.items() for x in unused]


def _number(value: float, digits: int) -> str:
    return f"{value:.{digits}g}" if abs(value) >= 1e15 else _text.number(value, digits)


def _difference(row: pd.Series) -> str:
    if math.isnan(row.get("difference", math.nan)) or math.isinf(row["mean"]):
        return ""
    gap, low, high = (_number(row[x], 2) for x in _differences.COLUMNS[1:])
    return f"{gap} [{low}, {high}]" if math.isfinite(row["difference_lower"]) else gap


def _short_labels(labels: list[str], width: int) -> list[str]:
    """Cut labels to a width. Those that would then look alike show where they first differ.

    If they differ in several places, the width grows until they can be told apart.
    """
    short = [_text.shorten(label, width) for label in labels]
    for index, label in enumerate(labels):
        alike = [x for x in labels if x != label and x[: width - 1] == label[: width - 1]]
        if alike and len(label) > width:
            shared = max(
                next((i for i, x in enumerate(other) if x != label[i : i + 1]), len(other))
                for other in alike
            )
            start = max(shared - width // 4, width // 4)
            short[index] = _text.shorten(f"{label[: width // 4]}…{label[start:]}", width)
    is_clear = len({*short}) == len({*labels}) or width >= max(map(len, labels))
    return short if is_clear else _short_labels(labels, width + _LABEL_WIDTH // 4)


def _failures(ledger: SearchLedger) -> pd.DataFrame:
    rows = []
    for ticket in ledger.unanswered_failures():
        request, errors = ledger.request(ticket), ledger.calls[ticket]
        rows.append((request.arm, request.label, request.item, len(errors), errors[-1]))
    return pd.DataFrame(rows, columns=["candidate", "label", "item", "calls", "error"])
