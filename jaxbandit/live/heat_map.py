"""A picture of a plate's readings."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxbandit.live.layout import SHAPES
from jaxbandit.live.ledger import LabLedger
from jaxbandit.log.ledger import NO_SEAT, RequestState
from jaxbandit.results import style
from jaxbandit.tables.grids import ROW_LETTERS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def heat_map(ledger: LabLedger, plate: int | None, ax: Axes | None) -> Axes:
    """A plate's readings where they lie, with a dot on each control. By default the last told."""
    if plate is None:
        told = (ledger.request(ticket) for ticket in reversed(ledger.answered))
        if (plate := next((request.plate for request in told if request.well), None)) is None:
            raise ValueError("there is no plate to draw: no well has an answer yet")
    layout = ledger.layout_of_plate(plate)
    wells = ledger.rows[layout.tickets_on(plate)]
    is_answered = wells["state"] == RequestState.ANSWERED
    if not (layout.plate_size and is_answered.any()):
        raise ValueError(f"plate {plate} cannot be drawn: it has no well with an answer")
    readings = np.full(SHAPES[layout.plate_size], np.nan)
    readings.flat[: len(wells)] = np.where(is_answered, wells["reward"] / wells["count"], np.nan)
    rows, columns = readings.shape

    ax = style.axes(ax)
    low, high = np.nanpercentile(readings, [2, 98])  # so that a few hits do not hide a pattern
    if low == high:
        low, high = np.nanmin(readings), np.nanmax(readings)
    image = ax.imshow(readings, cmap="viridis", vmin=low, vmax=high)
    ax.figure.colorbar(image, ax=ax, label="reading", extend="both", shrink=0.8)
    (controls,) = np.nonzero(ledger.seats[wells["arm"]] == NO_SEAT)
    size = (150 / columns) ** 2
    ax.scatter(controls % columns, controls // columns, size, "white", edgecolors="black", lw=0.6)
    step = 1 + columns // 48
    ax.set_xticks(range(0, columns, step), map(str, range(1, columns + 1, step)), size="x-small")
    ax.set_yticks(range(0, rows, step), ROW_LETTERS[:rows:step], size="x-small")
    ax.tick_params(length=0, labeltop=True, labelbottom=False)
    key = "; dots mark the reference" if len(controls) else ""
    ax.set_title(f"Plate {plate}: {is_answered.sum():,} readings{key}", fontsize="medium")
    return ax
