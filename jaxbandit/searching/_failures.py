"""What counts as a failed call, and when to retry it, to give up, or to stop the whole search.

A request that fails waits until some other call succeeds. So a typo or an outage uses up no retries
and rules nothing out, and a service that asks for a pause gets fewer calls.
"""

from __future__ import annotations

import collections
import decimal
import math
import numbers
import reprlib
from collections.abc import Sequence
from typing import Any

from jaxbandit.live import Request
from jaxbandit.live.design import Design

PATIENCE = 16  # new requests that fail in a row, before `evaluate` is taken to be broken
_CHANCE = 1e-6  # and such a streak must be this unlikely, at the rate of failure so far
_PROBES = 3  # further items, in case the fault lies with the first
_MISSES = 4  # requests given up in a row, which drop a candidate that has no score,
_MISSED_CALLS = 12  # provided that they took this many calls
_SCORED_FAILURE_FACTOR = 3  # a candidate with a score may fail this many times as often
_ROUNDING = 1e-6  # of the range, by which float32 may overshoot it


def score_of(value: Any, design: Design) -> float:
    """NaN for a call that failed. What can only be a mistake in `evaluate` is an error."""
    if math.prod(getattr(value, "shape", [0])) == 1 and hasattr(value, "item"):
        value = value.item()
    if not isinstance(value, numbers.Real | decimal.Decimal):
        raise ValueError(f"evaluate must return one number, got {reprlib.repr(value)}")
    score, (low, high) = float(value), design.reward_limits
    if math.isnan(score) or (math.isinf(score) and not design.reward_range):
        return math.nan
    slack = _ROUNDING * (high - low)
    if not low - slack <= score <= high + slack:
        span = "reward_range" if design.reward_range else "what a search can hold,"
        raise ValueError(f"evaluate returned {score:g}, outside {span} ({low:g}, {high:g})")
    return float(min(max(score, low), high))


class Failures:
    """The failures of one run.

    Attributes:
        waiting: Requests whose last call failed.
        streak: The requests that have failed for the first time since a call last succeeded.
    """

    def __init__(self, retries: int, items: int) -> None:
        self._retries, self._items = retries, items
        self.waiting: list[Request] = []
        self.streak: list[Request] = []
        self._calls: collections.Counter[int] = collections.Counter()  # failed, by ticket
        self._misses: collections.Counter[int] = collections.Counter()  # in a row, by arm
        self._succeeded = self._failed = self._probes = 0

    def note_failure(self, request: Request, is_first: bool) -> None:
        self.waiting.append(request)
        self._calls[request.ticket] += 1
        if is_first:
            self.streak.append(request)

    def note_success(self, arm: int) -> None:
        self._succeeded, self._failed = self._succeeded + 1, self._failed + len(self.streak)
        self.streak, self._probes = [], 0
        del self._misses[arm]

    def evaluate_seems_broken(self) -> bool:
        """Whether so many calls have failed in a row that no more should be started."""
        rate = self._failed / (self._failed + self._succeeded + 1)
        return len(self.streak) >= PATIENCE and rate ** len(self.streak) < _CHANCE

    def second_chance(self) -> list[Request]:
        """The latest failure, if it has a retry left. It then waits no longer."""
        is_due = self.waiting and not self._probes and not self._is_spent(self.waiting[-1])
        return [self.waiting.pop()] if is_due else []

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
