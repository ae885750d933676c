"""An experiment on made-up answers, for what the simulator lacks: a reference, or a pilot.

It runs the code of a real experiment, but keeps no log and checks no answer.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxbandit._checks import Floats
from jaxbandit.arms import Arms
from jaxbandit.live import _plates
from jaxbandit.live.ledger import LabLedger
from jaxbandit.log.design import Design, DesignOptions
from jaxbandit.log.ledger import NO_SEAT, Entry
from jaxbandit.log.replay import AlgorithmReplay
from jaxbandit.log.start import first_entries
from jaxbandit.protocol import Algorithm


class Outcome(NamedTuple):
    """What a rehearsal found, by arm. The fields of the other goal are None."""

    stopped_after: int  # plates, or 0 if it did not stop
    accepted_after: NDArray[np.intp] | None = None  # [arms] plates, or 0 if it was not accepted
    below: NDArray[np.bool_] | None = None  # [arms] the side of the evidence, if there are two
    recommended: NDArray[np.intp] | None = None  # [plates] the arm after each


class Rehearsal:
    """An experiment as it stands when it is created, to be run any number of times.

    Attributes:
        labels: Those of `arms`, then any of the reference that are not among them.
        is_control: [labels] whether each is of the reference.
    """

    def __init__(self, algorithm: Algorithm, arms: Arms, options: DesignOptions) -> None:
        self._entries: list[Entry] = first_entries(algorithm, arms, options)
        self.design = Design.of(self._entries[0])
        ledger = self._ledger()
        self.labels, self.is_control = ledger.labels, ledger.seats == NO_SEAT

    def controls_on(self, plate: int) -> int:
        """How many wells of such a plate go to the reference."""
        return _plates.control_wells(plate, None, bool(self.design.reference))

    def run(self, plate: int, measure: Callable[[NDArray[np.int32]], Floats]) -> Outcome:
        """Ask for the design's rounds of `plate` wells. `measure` answers for [wells] arms."""
        ledger, reports = self._ledger(), []
        replay = AlgorithmReplay(ledger)
        for _ in range(self.design.rounds or 0):
            if (asked := _plates.next_plate(replay, plate, repeats=True))["arm"]:
                ledger.apply(asked)
                rewards = measure(ledger.round(-1)["arm"]).tolist()
                ledger.on_tell([*ledger.rounds[-1]], rewards)
            reports.append(replay.trial().report())
        stopped = int(_first_plate([report.stopped for report in reports]))
        if not self.design.tests_arms:
            chosen = [ledger.seated[int(report.arm)] for report in reports]
            return Outcome(stopped, recommended=np.array(chosen))
        seats, below = ledger.seats, getattr(reports[-1], "below", None)
        accepted = _first_plate([report.accepted_at > 0 for report in reports])[seats]
        accepted[self.is_control] = 0
        return Outcome(stopped, accepted, None if below is None else below[seats])

    def _ledger(self) -> LabLedger:
        ledger = LabLedger(self.design)
        for entry in self._entries:
            ledger.apply(entry)
        return ledger


def _first_plate(holds: list[NDArray[np.bool_]]) -> NDArray[np.intp]:
    """The first plate, from 1, after which each thing `holds` [plates, ...]; or 0."""
    return (np.argmax(holds, axis=0) + 1) * np.any(holds, axis=0)
