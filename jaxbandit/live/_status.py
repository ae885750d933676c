"""An algorithm's report, in the terms of an experiment."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbandit.live import _doubts
from jaxbandit.live._records import Status

if TYPE_CHECKING:
    from jaxbandit.live._replay import Replay


class Findings:
    """The report by arm, where the algorithm gives it by seat.

    Attributes:
        discovered: Arms, in the order of acceptance.
        log_evalues: [arms], NaN for a reference; or None if the algorithm keeps none.
        below: [arms] whether each one's evidence is for a low mean.
        recommended: An arm, or None.
    """

    def __init__(self, replay: Replay) -> None:
        self._replay, ledger, settings = replay, replay.ledger, replay.setup.settings
        trial = replay.trial()
        self._report, self._frame = trial.report(), trial.frame
        report, seats = self._report, ledger.seats
        self.discovered: list[int] = []
        self.log_evalues, self.recommended = None, None
        self.below = np.full(len(seats), bool(settings.get("below") or settings.get("minimize")))
        if replay.setup.goal == "discovery":
            order = np.argsort(report.accepted_at, kind="stable")
            accepted = order[report.accepted_at[order] > 0]
            self.discovered = [ledger.seated[seat] for seat in accepted.tolist()]
            if report.log_evalue is not None:
                self.log_evalues = np.where(seats < 0, np.nan, report.log_evalue[seats])
            if settings.get("two_sided"):
                self.below = report.below[seats]
        elif ledger.answered and (arm := ledger.seated.get(int(report.arm))) not in ledger.retired:
            self.recommended = arm

    def status(self) -> Status:
        ledger, setup = self._replay.ledger, self._replay.setup
        return Status(
            algorithm=repr(self._replay.algorithm),
            guarantee=setup.guarantee(),
            observations=ledger.measured,
            pending=len(ledger.pending),
            stopped=bool(self._report.stopped),
            warnings=_doubts.about(ledger),
            **(self._discoveries() if setup.goal == "discovery" else self._recommendation()),
        )

    def _discoveries(self) -> dict[str, Any]:
        arms, labels = self.discovered, self._replay.ledger.labels
        found: dict[str, Any] = {"discoveries": [labels[arm] for arm in arms]}
        if self.log_evalues is not None:
            found["log_evalues"] = self.log_evalues[arms].tolist()
        if self._replay.setup.settings.get("two_sided"):
            found["sides"] = np.where(self.below[arms], "below", "above").tolist()
        return found

    def _recommendation(self) -> dict[str, Any]:
        if self.recommended is None:
            return {}
        bound = -math.inf if self._replay.setup.claims_nothing else self._report.lower_bound
        mean, bound = self._frame.outward([self._report.mean, bound]).tolist()
        minimizes = self._frame.sign < 0  # The bound is then on the negated mean.
        return {
            "recommendation": self._replay.ledger.labels[self.recommended],
            "mean": mean,
            "lower_bound": -math.inf if minimizes else bound,
            "upper_bound": bound if minimizes else math.inf,
        }
