"""A picture of a plate's readings."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxbandit.live._controls import z_primes
from jaxbandit.live.layout import SHAPES
from jaxbandit.live.ledger import LabLedger
from jaxbandit.log.ledger import NO_SEAT, RequestState
from jaxbandit.results import style
from jaxbandit.tables.grids import ROW_LETTERS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def heat_map(ledger: LabLedger, plate: int | None, ax: Axes | None) -> Axes:
    """A plate's readings where they lie, with a mark on each control. By default the last told.

    All the plates of an experiment share one scale, so that one that failed looks so.
    """
    if plate is None:
        told = (ledger.request(ticket) for ticket in reversed(ledger.answered))
        if (plate := next((request.plate for request in told if request.well), None)) is None:
            raise ValueError("there is no plate to draw: no well has an answer yet")
    layout = ledger.layout_of_plate(plate)
    wells = ledger.rows[layout.tickets_on(plate)]
    is_answered = np.isin(wells["state"], [RequestState.ANSWERED, RequestState.VOIDED])
    if not (layout.plate_size and is_answered.any()):
        raise ValueError(f"plate {plate} cannot be drawn: it has no well with an answer")
    readings = np.full(SHAPES[layout.plate_size], np.nan)
    readings.flat[: len(wells)] = np.where(is_answered, wells["reward"] / wells["count"], np.nan)
    rows, columns = readings.shape

    ax = style.axes(ax)
    tickets = np.array(ledger.answered, int)
    has_wells = np.array([x.plate_size > 0 for x in ledger.layouts])[ledger.rows["round"][tickets]]
    every = ledger.as_evidence(ledger.rows[tickets[has_wells]])["reward"]
    every = every if len(every) else readings
    low, high = np.nanpercentile(every, [2, 98])  # so that a few hits do not hide a pattern
    if low == high:
        low, high = np.nanmin(every), np.nanmax(every)
    image = ax.imshow(readings, cmap="viridis", vmin=low, vmax=high)
    ax.figure.colorbar(image, ax=ax, label="reading", extend="both", shrink=0.8)
    is_reference = ledger.is_reference[wells["arm"]]
    is_positive = (ledger.seats[wells["arm"]] == NO_SEAT) & ~is_reference
    size, keys = (150 / columns) ** 2, []
    for chosen, marker, key in (
        (is_reference, "o", "dots mark the reference"),
        (is_positive, "^", "triangles the positive controls"),
    ):
        if len(places := np.flatnonzero(chosen)):
            y, x = divmod(places, columns)
            ax.scatter(x, y, size, "white", marker=marker, edgecolors="black", lw=0.6)
            keys.append(key)
    step = 1 + columns // 48
    ax.set_xticks(range(0, columns, step), map(str, range(1, columns + 1, step)), size="x-small")
    ax.set_yticks(range(0, rows, step), ROW_LETTERS[:rows:step], size="x-small")
    ax.tick_params(length=0, labeltop=True, labelbottom=False)
    name = f"Plate {plate}{', voided' if RequestState.VOIDED in wells['state'] else ''}"
    title = f"{name}: {is_answered.sum():,} readings"
    if (z_prime := z_primes(ledger).get(plate)) is not None:
        title += f", Z' = {z_prime:.2f}"
    if keys:
        title += (";\n" if keys[1:] else "; ") + ", and ".join(keys)
    ax.set_title(title, fontsize="medium")
    return ax
