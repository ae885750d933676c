"""Which pairs a search asks for next."""

from __future__ import annotations

import collections
import itertools
from collections.abc import Iterable

from jaxbandit.log.choosing import Allotment, ask_entry, next_round, unavailable_pulls, with_items
from jaxbandit.log.ledger import Entry
from jaxbandit.log.replay import Replay
from jaxbandit.searching.ledger import SearchLedger


def next_calls(replay: Replay, count: int, busy: Iterable[int]) -> Entry:
    """The entry that asks for a search's next calls.

    Unlike on a plate, an arm may await several answers. An arm that is `busy` gets only the
    requests that no other arm can take.
    """
    ledger = replay.ledger
    if replay.algorithm.withhold is None and ledger.pending:
        return ask_entry([])
    if replay.algorithm.withhold is None or replay.design.traits.needs_own_pull_order:
        return next_round(replay, count)
    trial, unavailable = replay.trial(), unavailable_pulls(replay)
    withheld = [*dict([*map(replay.pull_of, busy), *unavailable]).items()]
    chosen = trial.choose(withheld, count)
    while not ledger.items and len(chosen) < count:
        if not (more := trial.choose(unavailable, count - len(chosen))):
            break
        chosen += more
    shares = [Allotment(ledger.seated[seat], tag, 1) for seat, tag in chosen]
    return with_items(replay, shares, count, unavailable) if ledger.items else ask_entry(shares)


def next_items(ledger: SearchLedger, ticket: int, count: int) -> Entry:
    """The entry that asks for the next items of a ticket's arm, to fill a search's batch."""
    assert ledger.items is not None
    arm, tag = ledger.rows[ticket][["arm", "tag"]].item()
    places = [*itertools.islice(ledger.items.free(arm), count)]
    return ask_entry([Allotment(arm, tag, 1)] * len(places)) | {"place": places}


def reusable_next(replay: Replay, ledger: SearchLedger) -> Entry:
    """The entry that asks for each arm's next items, for as long as reused scores answer them.

    It goes round the arms an item at a time. Arms that await an answer are left out.
    """
    items = ledger.items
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
    entry = ask_entry([Allotment(arm, replay.pull_of(arm)[1], 1) for _, arm in found])
    return entry | {"place": [place for place, _ in found]} if items else entry
