"""What the control wells say of each plate: its Z′, and whether it has failed.

No arm's reading is looked at, since a plate that was voided for those would bias the findings.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxbandit._checks import Floats
from jaxbandit.live.ledger import LabLedger
from jaxbandit.log.ledger import NO_SEAT

_FAR = 3.0  # standard deviations of the wells within a plate
_SURE = 5.0  # standard errors of a plate's level, and standard deviations of the plates' levels
_FEWEST_WELLS = 3  # of a kind of control on a plate, for its spread
_NO_WINDOW = -2.0  # the Z′ at which the controls' means are only their two deviations apart
_LOST = 0.6  # of the first plate's level, below which a second has lost its signal
_MEDIAN_ERROR = 1.25  # the standard error of a normal sample's median over that of its mean
_NORMAL_MAD = 1.4826  # a normal's standard deviation over its median absolute deviation


class PlateControls(NamedTuple):
    reference: Floats  # [wells] readings
    positive: Floats  # [wells] readings

    @property
    def z_prime(self) -> float | None:
        """Zhang, Chung and Oldenburg's 1 - 3 (σ₊ + σ₋) / |μ₊ - μ₋|, if there are wells enough."""
        if min(len(self.reference), len(self.positive)) < _FEWEST_WELLS:
            return None
        window = abs(self.positive.mean() - self.reference.mean())
        spread = self.positive.std(ddof=1) + self.reference.std(ddof=1)
        return float(1 - 3 * spread / window) if window else -np.inf


def by_plate(ledger: LabLedger) -> dict[int, PlateControls]:
    """The readings of the controls on each plate that has some which count."""
    if not ledger.design.reference:
        return {}
    tickets = np.array(ledger.answered, int)
    tickets = tickets[ledger.seats[ledger.rows["arm"][tickets]] == NO_SEAT]
    readings: dict[int, tuple[list[float], list[float]]] = {}
    for ticket, row in zip(tickets.tolist(), ledger.rows[tickets], strict=True):
        plate, well = ledger.layout_of(ticket).locate(ticket)
        if plate and well:
            reference, positive = readings.setdefault(plate, ([], []))
            kind = reference if ledger.is_reference[row["arm"]] else positive
            kind.append(row["reward"] / row["count"])
    return {plate: PlateControls(*map(np.array, readings[plate])) for plate in sorted(readings)}


def z_primes(ledger: LabLedger) -> dict[int, float]:
    plates = by_plate(ledger) if ledger.design.positive else {}
    return {plate: z for plate, x in plates.items() if (z := x.z_prime) is not None}


def failed_plates(ledger: LabLedger) -> dict[int, str]:
    """A warning for each plate that counts, and whose controls suggest that it failed."""
    counted = {plate for number in ledger.closed for plate in ledger.layouts[number].plates}
    plates = {plate: controls for plate, controls in by_plate(ledger).items() if plate in counted}
    signs = _odd_references({x: one.reference for x, one in plates.items()})
    for plate, controls in plates.items():
        if (z := controls.z_prime) is not None and z < _NO_WINDOW:
            signs[plate] = f"its positive controls read much as its reference does (Z' = {z:.2g})"
    return {
        plate: f"plate {plate} may have failed: {signs[plate]}. If it did, take it out with "
        f"`jaxbandit live void FILE --plate {plate}`, or in Python experiment.void({plate}). "
        "Decide by the controls, and never by what the arms read."
        for plate in sorted(signs)
    }


def _odd_references(plates: dict[int, Floats]) -> dict[int, str]:
    """How the reference of a plate stands out from the others', for each plate where it does."""
    plates = {plate: wells for plate, wells in plates.items() if len(wells) >= _FEWEST_WELLS}
    varied = [wells for wells in plates.values() if np.ptp(wells)]
    if len(plates) < 2 or not varied:
        return {}
    levels = {plate: float(np.median(wells)) for plate, wells in plates.items()}
    noise = float(np.median([wells.std(ddof=1) for wells in varied]))
    is_fine_scale = all(len(np.unique(wells)) >= 0.75 * len(wells) for wells in varied)
    usual = float(np.median([*levels.values()]))
    between = _NORMAL_MAD * float(np.median([abs(x - usual) for x in levels.values()]))
    signs = {}
    for plate, wells in plates.items():
        reach = noise * max(_FAR, _SURE * _MEDIAN_ERROR / np.sqrt(len(wells)))
        reads = f"its reference reads {levels[plate]:.3g}"
        if is_fine_scale and not np.ptp(wells):
            signs[plate] = f"{reads} in every well"
        elif len(plates) > 2 and abs(levels[plate] - usual) > max(reach, _SURE * between):
            signs[plate] = f"{reads}, where other plates' read about {usual:.3g}"
    if len(plates) == 2 and not signs:  # Neither is usual yet, so only a lost signal is a sign.
        (first, before), (second, now) = levels.items()
        wells_each = min(map(len, plates.values()))
        reach = noise * max(_FAR, _SURE * _MEDIAN_ERROR * np.sqrt(2 / wells_each))
        if 0 <= now < min(before - reach, _LOST * before):
            signs[second] = (
                f"its reference reads {now:.3g}, where plate {first}'s reads {before:.3g}"
            )
    return signs
