"""What goes on the next plate."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxbandit import _checks
from jaxbandit.live.layout import plate_size_for
from jaxbandit.log.choosing import Allotment, allotments, ask_entry, next_round
from jaxbandit.log.design import MAX_COUNT, seeded_stream
from jaxbandit.log.ledger import NO_SEAT, Entry, Ledger

if TYPE_CHECKING:
    from jaxbandit.log.replay import Replay

_MAX_WELLS = 10**6  # of a plate with repeats, each a request of its own
_WELLS_PER_CONTROL = 12  # 32 of 384
_LEAST_CONTROLS = 4


def next_plate(
    replay: Replay,
    count: int,
    *,
    repeats: bool = False,
    as_counts: bool = False,
    controls: int | None = None,
) -> Entry:
    """The entry that asks for it. It has no arms if none can be measured now."""
    ledger, design = replay.ledger, replay.design
    _check(replay, count, repeats, as_counts)
    controls = control_wells(count, controls, bool(design.reference))
    if ledger.items:
        return next_round(replay, count, repeats=repeats)
    shares = allotments(replay, count - controls, repeats=repeats)
    if shares and controls:
        references = np.flatnonzero(ledger.seats == NO_SEAT)
        wells = np.bincount(np.arange(controls) % len(references)).tolist()
        shares += [Allotment(int(arm), 0, x) for arm, x in zip(references, wells, strict=False)]
    if as_counts:
        return ask_entry(shares) | {"count": [share.pulls for share in shares]}
    return ask_entry([share for share in shares for _ in range(share.pulls)])


def placed_at_random(entry: Entry, ledger: Ledger) -> Entry:
    """The entry with its requests shuffled, which is then the order of their wells.

    A gradient or an edge effect then falls on all arms and controls alike. Rows of counts have no
    wells, and items have to keep their order.
    """
    if "count" in entry or ledger.items:
        return entry
    size = len(entry["arm"])
    order = (
        seeded_stream(ledger.design.seed, "wells", len(ledger.rounds)).permutation(size).tolist()
    )
    shuffled = {field: [entry[field][i] for i in order] for field in ("arm", "tag")}
    return entry | shuffled | {"plate_size": plate_size_for(size)}


def _check(replay: Replay, count: int, repeats: bool, as_counts: bool) -> None:
    if as_counts and (reason := replay.design.why_no_counts()):
        raise ValueError(f"as_counts cannot be used here: {reason}")
    if repeats and count > (most := MAX_COUNT if as_counts else _MAX_WELLS):
        raise ValueError(f"count must be at most {most:,} with repeats, got {count:,}")


def control_wells(count: int, wanted: int | None, has_reference: bool) -> int:
    """How many of a plate's wells go to the reference."""
    if not has_reference:
        if wanted is not None:
            raise ValueError("controls is only for an experiment that was started with a reference")
        return 0
    if not 2 <= count <= MAX_COUNT:
        raise ValueError(f"count must be from 2 to {MAX_COUNT:,}, as it includes the reference")
    if wanted is None:
        return min(max(count // _WELLS_PER_CONTROL, _LEAST_CONTROLS), count // 2)
    return _checks.integer("controls", wanted, maximum=count - 1)
