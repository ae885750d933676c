"""Reports that hold running totals. The log keeps each round's own traffic, their differences."""

from __future__ import annotations

import collections
import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxbandit.live.answers import is_sortable
from jaxbandit.live.ledger import LabLedger
from jaxbandit.log.ledger import RequestState

_GROWTH = 1.5  # of the last report's views over the first's
_FEWEST_RISES = 4
_LEVEL = 10.0  # ln(1/p) that successes at a steady rate would rise so often
_RISES_PER_FALL = 10  # A restated report may fall.


class Traffic(NamedTuple):
    successes: float
    views: int

    def less(self, other: Traffic) -> Traffic:
        return Traffic(self.successes - other.successes, self.views - other.views)

    @property
    def is_possible(self) -> bool:
        return 0 <= self.successes <= self.views


def histories(ledger: LabLedger) -> dict[int, dict[int, Traffic]]:
    """By arm, and then by ticket in the order of the rounds, every row of counts that was told."""
    found: dict[int, dict[int, Traffic]] = collections.defaultdict(dict)
    rounds = [i for i, layout in enumerate(ledger.layouts) if layout.as_counts]
    for number in sorted(rounds, key=_order_in_time(ledger).__getitem__):
        rows = ledger.round(number)[["arm", "state", "reward", "count"]].tolist()
        for ticket, (arm, state, *told) in zip(ledger.rounds[number], rows, strict=True):
            if state in (RequestState.ANSWERED, RequestState.VOIDED):
                found[arm][ticket] = Traffic(*told)
    return found


def summed(history: dict[int, Traffic]) -> dict[int, Traffic]:
    """An arm's total after each of its tickets."""
    sums = (itertools.accumulate(column) for column in zip(*history.values(), strict=True))
    return dict(zip(history, map(Traffic, *sums), strict=True)) if history else {}


def differences(ledger: LabLedger) -> dict[int, Traffic]:
    """By ticket, each round's own traffic if the rows so far were running totals.

    It is empty if they cannot have been: they were then each round's own traffic already.
    """
    own = {}
    for history in histories(ledger).values():
        last = Traffic(0, 0)
        for ticket in sorted(history, key=lambda x: history[x].views):  # They may have come late.
            own[ticket], last = history[ticket].less(last), history[ticket]
    return own if all(x.is_possible for x in own.values()) else {}


def seem_running(ledger: LabLedger) -> bool:
    """Whether nobody has said what the reports hold, and their counts grow as totals do."""
    if ledger.holds_totals is not None:
        return False
    series = [history for history in histories(ledger).values() if len(history) > 1]
    steps = [b.less(a) for history in series for a, b in itertools.pairwise(history.values())]
    rises = sum(step.is_possible and step.views > 0 for step in steps)
    if _RISES_PER_FALL * sum(not step.is_possible for step in steps) > rises or not rises:
        return False
    # Views that were asked for tell at once: either the rows or their differences are near them.
    pairs = [pair for history in series for pair in itertools.pairwise(history.items())]
    misses = [
        (abs(now.views - asked), abs(now.views - before.views - asked))
        for (_, before), (ticket, now) in pairs
        if (asked := ledger.asked_counts.get(ticket))
    ]
    as_own, as_totals = np.sum(misses, axis=0) if misses else (0, 0)
    if 3 * min(as_own, as_totals) < max(as_own, as_totals):
        return bool(as_totals < as_own)
    first, last = (sum([*x.values()][end].views for x in series) for end in (0, -1))
    is_growing = last >= _GROWTH * first and rises >= _FEWEST_RISES and max(map(len, series)) > 2
    orders = sum(math.lgamma(len({x.successes for x in one.values()}) + 1) for one in series)
    return is_growing or (orders > _LEVEL and max(map(len, series)) > 3)


def _order_in_time(ledger: LabLedger) -> list[tuple[str, int]]:
    """A key for each round. Dates give the order if all are like 2024-05-06, and numbers if not."""
    dates = {number: date for date, number in ledger.dates.items()}
    by_date = all(map(is_sortable, dates.values()))
    return [(dates.get(number, "~") if by_date else "", number) for number in ledger.numbers]
