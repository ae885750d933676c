"""What goes on the next plate."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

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
_LEAST_POSITIVES = 3  # for a standard deviation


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
    positives = 0 if as_counts else _positives(count, controls, len(design.positive))
    shares = allotments(replay, count - controls - positives, repeats=repeats)
    if shares:
        shares += _shared(controls, ledger.is_reference)
        shares += _shared(positives, (ledger.seats == NO_SEAT) & ~ledger.is_reference)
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


def _positives(count: int, controls: int, labels: int) -> int:
    """How many wells go to the positive controls: about half as many as to the reference."""
    if not labels:
        return 0
    wells = max(controls // 2, _LEAST_POSITIVES, labels)
    if controls + wells >= count:
        raise ValueError(
            f"count must be more than {controls + wells:,}, as it includes {controls:,} wells of "
            f"the reference and {wells:,} of positive controls"
        )
    return wells


def _shared(wells: int, is_chosen: NDArray[np.bool_]) -> list[Allotment]:
    """Wells that go round some controls in turn. `is_chosen` is [arms]."""
    arms = np.flatnonzero(is_chosen).tolist()[:wells]
    return [Allotment(arm, 0, len(range(i, wells, len(arms)))) for i, arm in enumerate(arms)]
