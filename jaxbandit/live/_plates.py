"""What goes on the next plate."""

from __future__ import annotations

import collections
import itertools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxbandit import _checks
from jaxbandit.live.design import MAX_COUNT, seeded_stream
from jaxbandit.live.layout import plate_size_for
from jaxbandit.live.ledger import NO_SEAT, Entry, Ledger

if TYPE_CHECKING:
    from jaxbandit.live._replay import Replay

_MAX_WELLS = 10**6  # of a plate with repeats, each a request of its own
_WELLS_PER_CONTROL = 12  # 32 of 384
_LEAST_CONTROLS = 4


class _Allotment(NamedTuple):
    arm: int
    tag: int
    wells: int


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
    if (room := design.max_observations - ledger.measured - ledger.awaited) <= 0:
        limit = design.max_observations
        raise ValueError(f"this experiment has reached its max_observations of {limit:,}")
    controls = _controls(count, controls, bool(design.reference))
    size, trial, unavailable = min(count - controls, room), replay.trial(), _unavailable(replay)
    busy = [pull for pull in ledger.pending.values() if pull[0] != NO_SEAT]
    withheld = [*dict(busy + unavailable).items()]

    if repeats:
        left = design.rounds - ledger.rounds if design.rounds else 0
        allotted = trial.allot(withheld, size, left if left > 0 else None)
        shares = [_Allotment(ledger.seated[seat], tag, wells) for seat, tag, wells in allotted]
    else:
        chosen = trial.choose(withheld, min(size, design.capacity))
        shares = [_Allotment(ledger.seated[seat], tag, 1) for seat, tag in chosen]
    if ledger.items:
        return _with_items(replay, shares, size, unavailable)
    if shares and controls:
        references = np.flatnonzero(ledger.seats == NO_SEAT)
        wells = np.bincount(np.arange(controls) % len(references)).tolist()
        shares += [_Allotment(int(arm), 0, x) for arm, x in zip(references, wells, strict=False)]
    if as_counts:
        return _entry(shares) | {"count": [share.wells for share in shares]}
    return _entry([share for share in shares for _ in range(share.wells)])


def placed_at_random(entry: Entry, ledger: Ledger) -> Entry:
    """The entry with its requests shuffled, which is then the order of their wells.

    A gradient or an edge effect then falls on all arms and controls alike. Rows of counts have no
    wells, and items have to keep their order.
    """
    if "count" in entry or ledger.items:
        return entry
    size = len(entry["arm"])
    order = (
        seeded_stream(ledger.design.seed, "wells", len(ledger.plates)).permutation(size).tolist()
    )
    shuffled = {field: [entry[field][i] for i in order] for field in ("arm", "tag")}
    return entry | shuffled | {"plate_size": plate_size_for(size)}


def next_calls(replay: Replay, count: int, busy: Iterable[int]) -> Entry:
    """The entry that asks for a search's next calls.

    Unlike on a plate, an arm may await several answers. An arm that is `busy` gets only the
    requests that no other arm can take.
    """
    ledger = replay.ledger
    if replay.algorithm.withhold is None and ledger.pending:
        return _entry([])
    if replay.algorithm.withhold is None or replay.design.traits.needs_own_pull_order:
        return next_plate(replay, count)
    trial, unavailable = replay.trial(), _unavailable(replay)
    withheld = [*dict([*map(replay.pull_of, busy), *unavailable]).items()]
    chosen = trial.choose(withheld, count)
    while not ledger.items and len(chosen) < count:
        if not (more := trial.choose(unavailable, count - len(chosen))):
            break
        chosen += more
    shares = [_Allotment(ledger.seated[seat], tag, 1) for seat, tag in chosen]
    return _with_items(replay, shares, count, unavailable) if ledger.items else _entry(shares)


def next_items(ledger: Ledger, ticket: int, count: int) -> Entry:
    """The entry that asks for the next items of a ticket's arm, to fill a search's batch."""
    assert ledger.items is not None
    arm, tag = ledger.rows[ticket][["arm", "tag"]].item()
    places = [*itertools.islice(ledger.items.free(arm), count)]
    return _entry([_Allotment(arm, tag, 1)] * len(places)) | {"place": places}


def reusable_next(replay: Replay) -> Entry:
    """The entry that asks for each arm's next items, for as long as reused scores answer them.

    It goes round the arms an item at a time. Arms that await an answer are left out.
    """
    ledger, items = replay.ledger, replay.ledger.items
    left = collections.Counter({pair: len(scores) for pair, scores in ledger.unused.items()})
    awaited = ledger.rows["arm"][list(ledger.pending)].tolist()
    found = []
    for arm in {arm for arm, _ in left}.difference(awaited, ledger.retired):
        for place in items.free(arm) if items else itertools.count():
            if not left[pair := (arm, items.at(arm, place) if items else None)]:
                break
            left[pair] -= 1
            found.append((place, arm))
    found.sort()
    entry = _entry([_Allotment(arm, replay.pull_of(arm)[1], 1) for _, arm in found])
    return entry | {"place": [place for place, _ in found]} if items else entry


def _entry(shares: list[_Allotment]) -> Entry:
    return {"kind": "ask", "arm": [x.arm for x in shares], "tag": [x.tag for x in shares]}


def _check(replay: Replay, count: int, repeats: bool, as_counts: bool) -> None:
    is_many = min(count, replay.design.capacity) + len(replay.ledger.pending) > 1
    if replay.algorithm.withhold is None and (is_many or repeats):
        raise ValueError(f"{replay.algorithm.name} takes one measurement at a time")
    if as_counts and (reason := replay.design.why_no_counts()):
        raise ValueError(f"as_counts cannot be used here: {reason}")
    if repeats and count > (most := MAX_COUNT if as_counts else _MAX_WELLS):
        raise ValueError(f"count must be at most {most:,} with repeats, got {count:,}")


def _controls(count: int, wanted: int | None, has_reference: bool) -> int:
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


def _unavailable(replay: Replay) -> list[tuple[int, int]]:
    """The (seat, tag) of the arms that are retired, out of items, or yet to be added."""
    ledger = replay.ledger
    arms = ledger.retired | (ledger.items.spent if ledger.items else set())
    unavailable = [replay.pull_of(arm) for arm in sorted(arms)]
    if len(ledger.seated) < replay.design.capacity:
        unavailable += [pull for pull in replay.first_tags.items() if pull[0] not in ledger.seated]
    return unavailable


def _with_items(
    replay: Replay, shares: list[_Allotment], size: int, unavailable: list[tuple[int, int]]
) -> Entry:
    """Give each well an item. If arms are too few, go round them again with their next items."""
    ledger, items = replay.ledger, replay.ledger.items
    assert items is not None
    free: dict[int, Iterator[int]] = {}
    wells: list[_Allotment] = []
    places: list[int] = []
    while True:
        for share in shares:
            if share.arm not in free:
                free[share.arm] = items.free(share.arm)
            taken = [*itertools.islice(free[share.arm], share.wells)]
            wells += [share] * len(taken)
            places += taken
            if not taken:
                unavailable.append((int(ledger.seats[share.arm]), share.tag))
        if len(wells) == size or replay.design.traits.needs_own_pull_order:
            break
        if not (chosen := replay.trial().choose(unavailable, size - len(wells))):
            break
        shares = [_Allotment(ledger.seated[seat], tag, 1) for seat, tag in chosen]
    return _entry(wells) | {"place": places}
