"""What counts as a failed call, and when to retry it, to give up, or to stop the whole search.

A request that fails waits until some other call succeeds. So a typo or an outage uses up no retries
and rules nothing out. `_pacing.py` decides how long everything waits.
"""

from __future__ import annotations

import collections
import math
import reprlib
from collections.abc import Mapping, Sequence, Set
from typing import Any

from jaxbandit.live import Request
from jaxbandit.live.design import Design

LARGEST_SCORE = 1e150  # stands for infinity, and float64 still holds its square
PATIENCE = 16  # new requests that fail in a row, before `evaluate` is taken to be broken
_CHANCE = 1e-6  # and such a streak must be this unlikely, at the rate of failure so far
_BURST_CHANCE = 1e-4  # a streak this unlikely is put down to the service
_PROBES = 3  # further items, in case the fault lies with the first
_EARLY_RETRY_STREAK = 3  # new requests that fail between two early retries
_MISSES = 4  # requests given up in a row, which drop a candidate that has no score,
_MISSED_CALLS = 12  # provided that they took this many calls
_SCORED_FAILURE_FACTOR = 3  # a candidate with a score may fail this many times as often
_ROUNDING = 1e-6  # of the range, by which float32 may overshoot it


def scores_of(value: Any, batch: int | None, design: Design) -> list[float | ValueError]:
    """`score_of` for what a call returned: one value or, for a `batch`, one for each item."""
    if batch is None:
        return [score_of(value, design)]
    try:
        is_ordered = not isinstance(value, str | bytes | Mapping | Set)
        values = [None] * batch if value is None else list(value) if is_ordered else []
    except TypeError:
        values = []
    if len(values) != batch:
        raise ValueError(
            f"evaluate must return a list with a score for each of its {batch:,} items, got "
            f"{reprlib.repr(value)}"
        )
    return [score_of(x, design) for x in values]


def score_of(value: Any, design: Design, source: str = "evaluate returned") -> float | ValueError:
    """A score, or why the call counts as failed. What can only be a mistake is raised.

    With no range, an infinite score on the losing side is the worst of scores, and not a failure.
    """
    if math.prod(getattr(value, "shape", [0])) == 1 and hasattr(value, "item"):
        value = value.item()
    try:
        score = math.nan if value is None else float(value)
    except OverflowError:
        score = math.inf if value > 0 else -math.inf
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"{source} {reprlib.repr(value)}, which is not one number") from None
    if math.isnan(score) or (score == design.objective.sign * math.inf and not design.reward_range):
        return ValueError(f"{source} {value}")
    low, high = design.reward_range or (-LARGEST_SCORE, LARGEST_SCORE)
    slack = _ROUNDING * (high - low)
    if design.reward_range and not low - slack <= score <= high + slack:
        raise ValueError(f"{source} {score:g}, outside reward_range ({low:g}, {high:g})")
    return float(min(max(score, low), high))


class Failures:
    """The failures of one run.

    Attributes:
        waiting: Requests whose last call failed.
        streak: A request of each call that has failed at its first try since one last succeeded.
    """

    def __init__(self, retries: int, items: int) -> None:
        self._retries, self._items = retries, items
        self.waiting: list[Request] = []
        self.streak: list[Request] = []
        self._calls: collections.Counter[int] = collections.Counter()  # failed, by ticket
        self._misses: collections.Counter[int] = collections.Counter()  # in a row, by arm
        self._succeeded = self._failed = self._probes = 0

    @property
    def has_succeeded(self) -> bool:
        return self._succeeded > 0

    @property
    def retries_due(self) -> int:
        return sum(not self._is_spent(request) for request in self.waiting)

    def note_failures(self, requests: list[Request]) -> int:
        """Take the failed requests of one call, and give the number of that try."""
        self.waiting += requests
        self._calls.update(request.ticket for request in requests)
        return max((self._calls[request.ticket] for request in requests), default=1)

    def is_last_try(self, request: Request) -> bool:
        return self._calls[request.ticket] == self._retries > 0

    def note_success(self, arm: int) -> None:
        if self.are_a_burst():  # Its early retries met an outage, so they do not count.
            self._calls[self.streak[0].ticket] = 1
        self._succeeded, self._failed = self._succeeded + 1, self._failed + len(self.streak)
        self.streak, self._probes = [], 0
        del self._misses[arm]

    def evaluate_seems_broken(self) -> bool:
        """Whether so many calls have failed in a row that no more should be started."""
        rate = self._failed / (self._failed + self._succeeded + 1)
        return len(self.streak) >= PATIENCE and rate ** len(self.streak) < _CHANCE

    def are_general(self) -> bool:
        """Whether the streak is too wide, or too long, to blame on one candidate or one item."""
        arms, items = {x.arm for x in self.streak}, {x.item for x in self.streak}
        is_one_item = bool(self._items) and len(items) == 1
        return not is_one_item and (len(arms) > 1 or len(self.streak) >= PATIENCE)

    def are_a_burst(self) -> bool:
        """Whether the streak is general, and too long for failures that come at random."""
        rate = (self._failed + 1) / (self._failed + self._succeeded + 2)
        return self.are_general() and rate ** len(self.streak) < _BURST_CHANCE

    def seem_an_outage(self) -> bool:
        """Whether a function that has worked is now failing for a cause of its own."""
        is_long = self.are_a_burst() and len(self.streak) >= PATIENCE // 2
        return self.has_succeeded and (is_long or self.evaluate_seems_broken())

    def second_chance(self) -> list[Request]:
        """The latest failure, if it has a retry left. It then waits no longer."""
        is_due = self.waiting and not self._probes and not self._is_spent(self.waiting[-1])
        return [self.waiting.pop()] if is_due else []

    def early_retry(self) -> list[Request]:
        """Now and then in a streak, its first request, in case only first tries are failing."""
        first = self.streak[0] if self.streak else None
        if first is None or first not in self.waiting or self._is_spent(first):
            return []
        if len(self.streak) < _EARLY_RETRY_STREAK * self._calls[first.ticket]:
            return []
        self.waiting.remove(first)
        return [first]

    def may_probe(self) -> bool:
        """Whether to try one more item, as all candidates meet the same one first."""
        self._probes += 1
        items = {request.item for request in self.streak}
        return len(items) < min(_PROBES + 1, self._items) and self._probes <= _PROBES

    def release(self) -> tuple[list[Request], list[Request]]:
        """The waiting requests that are to be retried, and those that are given up."""
        waiting, self.waiting = self.waiting, []
        spent = [*filter(self._is_spent, waiting)]
        self._misses.update(request.arm for request in spent)
        return [x for x in waiting if not self._is_spent(x)], spent

    def arms_to_drop(
        self, given_up: Sequence[Request], scores: collections.Counter[int]
    ) -> list[int]:
        """The arms of these requests that failed too often in a row. `scores` counts by arm."""
        limit = max(_MISSES, math.ceil(_MISSED_CALLS / (self._retries + 1)))
        arms = sorted({request.arm for request in given_up})
        return [
            x
            for x in arms
            if self._misses[x] >= limit * (_SCORED_FAILURE_FACTOR if scores[x] else 1)
        ]

    def _is_spent(self, request: Request) -> bool:
        """Whether a request has used all its retries."""
        return self._calls[request.ticket] > self._retries
