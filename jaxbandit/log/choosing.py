"""Which arms to ask for next."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from jaxbandit.log.ledger import NO_SEAT, Entry, EntryKind

if TYPE_CHECKING:
    from jaxbandit.log.replay import Replay


class Allotment(NamedTuple):
    arm: int
    tag: int
    pulls: int


def next_round(replay: Replay, count: int, *, repeats: bool = False) -> Entry:
    """The entry that asks for up to `count` pulls. It has no arms if none can be measured now."""
    shares = allotments(replay, count, repeats=repeats)
    if replay.ledger.items:
        return with_items(replay, shares, min(count, _room(replay)), unavailable_pulls(replay))
    return ask_entry([share for share in shares for _ in range(share.pulls)])


def allotments(replay: Replay, count: int, *, repeats: bool) -> list[Allotment]:
    """Up to `count` pulls of arms that await no answer. Without `repeats`, one for each arm."""
    ledger, design = replay.ledger, replay.design
    is_many = min(count, design.capacity) + len(ledger.pending) > 1
    if replay.algorithm.withhold is None and (is_many or repeats):
        raise ValueError(f"{replay.algorithm.name} takes one measurement at a time")
    size, trial = min(count, _room(replay)), replay.trial()
    busy = [pull for pull in ledger.pending.values() if pull[0] != NO_SEAT]
    withheld = [*dict(busy + unavailable_pulls(replay)).items()]
    if repeats:
        left = design.rounds - ledger.rounds_used if design.rounds else 0
        allotted = trial.allot(withheld, size, left if left > 0 else None)
        return [Allotment(ledger.seated[seat], tag, pulls) for seat, tag, pulls in allotted]
    chosen = trial.choose(withheld, min(size, design.capacity))
    return [Allotment(ledger.seated[seat], tag, 1) for seat, tag in chosen]


def ask_entry(shares: list[Allotment]) -> Entry:
    """The entry that makes one request for each share."""
    return {"kind": EntryKind.ASK, "arm": [x.arm for x in shares], "tag": [x.tag for x in shares]}


def unavailable_pulls(replay: Replay) -> list[tuple[int, int]]:
    """The (seat, tag) of the arms that are retired, out of items, or yet to be added."""
    ledger = replay.ledger
    arms = ledger.retired | (ledger.items.spent if ledger.items else set())
    unavailable = [replay.pull_of(arm) for arm in sorted(arms)]
    if len(ledger.seated) < replay.design.capacity:
        unavailable += [pull for pull in replay.first_tags.items() if pull[0] not in ledger.seated]
    return unavailable


def with_items(
    replay: Replay, shares: list[Allotment], size: int, unavailable: list[tuple[int, int]]
) -> Entry:
    """The entry that gives each pull an item. If arms are too few, it goes round them again."""
    ledger, items = replay.ledger, replay.ledger.items
    assert items is not None
    free: dict[int, Iterator[int]] = {}
    asked: list[Allotment] = []
    places: list[int] = []
    while True:
        for share in shares:
            if share.arm not in free:
                free[share.arm] = items.free(share.arm)
            taken = [*itertools.islice(free[share.arm], share.pulls)]
            asked += [share] * len(taken)
            places += taken
            if not taken:
                unavailable.append((int(ledger.seats[share.arm]), share.tag))
        if len(asked) == size or replay.design.traits.needs_own_pull_order:
            break
        if not (chosen := replay.trial().choose(unavailable, size - len(asked))):
            break
        shares = [Allotment(ledger.seated[seat], tag, 1) for seat, tag in chosen]
    return ask_entry(asked) | {"place": places}


def _room(replay: Replay) -> int:
    """How many more measurements may be asked for."""
    ledger, limit = replay.ledger, replay.design.max_observations
    if (room := limit - ledger.measured - ledger.awaited) <= 0:
        raise ValueError(f"this experiment has reached its max_observations of {limit:,}")
    return room
