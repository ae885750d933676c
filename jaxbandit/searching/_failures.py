"""What counts as a failed call, and when to retry it, to give up, or to stop the whole search.

A request that fails waits until some other call succeeds. So a typo or an outage uses up no retries
and rules nothing out. `_pacing.py` decides how long everything waits.
"""

from __future__ import annotations

import collections
import math
import re
import reprlib
import traceback
from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np

from jaxbandit._text import shorten
from jaxbandit.log.design import Design
from jaxbandit.log.records import Request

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
_MESSAGE_WIDTH = 500
_SECRETS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (  # Each keeps its first group.
        r"""(\?)[\w.%$\[\]-]+=[^\s'"<>)]*""",  # a query string
        r"(://)[^\s/@]+(?=@)",  # a user and password in an address
        r"(\bBearer )[\w.~+/=-]+",
        r"""(Authorization\W{1,5}(?:Basic|Token) )[^\s'"]+""",
        r"""((?:(?:api|access)[ _-]?key|token|secret|password)['"]? ?[:=] ?['"]?)[\w.~+/=-]{8,}""",
        r"(\bkey=)[\w.~+/=-]{8,}",
        r"\b(sk-|gsk_|hf_|xai-|gh[pous]_|AIza|eyJ)[\w.*-]{16,}",  # keys that their start betrays
    )
]


def error_text(error: BaseException) -> str:
    """An error as it is stored and shown: short, and without what looks like a credential."""
    text = "".join(traceback.format_exception_only(error)).strip()[: 4 * _MESSAGE_WIDTH]
    for secret in _SECRETS:
        text = secret.sub(r"\1…", text)
    return shorten(text, _MESSAGE_WIDTH)


def scores_of(answer: Any, batch: int | None, design: Design) -> list[float | ValueError]:
    """`score_of` for what a call returned: one value or, for a `batch`, one for each item.

    A batch comes as a `BatchAnswer`. Its scores follow the list of items as the function left it.
    """
    if batch is None:
        return [score_of(answer, design)]
    value, places = answer
    if len(values := _listed(value, batch)) != batch:
        raise ValueError(
            f"evaluate must return a list with a score for each of its {batch:,} items, got "
            f"{reprlib.repr(value)}"
        )
    if places is None:
        raise ValueError(
            "evaluate removed or replaced items in its list, so its scores cannot be matched with "
            "them: work on a copy, `list(items)`, and return the scores in the order given"
        )
    return [score_of(values[index], design) for index in np.argsort(places)]


def _listed(value: Any, batch: int) -> list[Any]:
    """The values in a list, or in the one row or column of a table. None fails the whole batch."""
    if value is None or value is np.ma.masked:
        return [None] * batch
    if isinstance(value, str | bytes | Mapping | Set):
        return []
    if len(shape := getattr(value, "shape", ())) == 2:
        table = value.to_numpy() if hasattr(value, "to_numpy") else value
        return [table[cell] for cell in np.ndindex(*shape)] if 1 in shape else []
    try:
        return list(value)
    except TypeError:
        return []


def score_of(value: Any, design: Design, source: str = "evaluate returned") -> float | ValueError:
    """A score, or why the call counts as failed. What can only be a mistake is raised.

    With no range, an infinite score on the losing side is the worst of scores, and not a failure.
    """
    if math.prod(getattr(value, "shape", [0])) == 1 and not np.ma.is_masked(value):
        value = value.to_numpy() if hasattr(value, "columns") else value
        value = value.item() if hasattr(value, "item") else value
    is_masked = np.ma.is_masked(value) and value.size == 1
    is_missing = value is None or is_masked or type(value).__name__ == "NAType"  # of pandas
    try:
        score = math.nan if is_missing else float(value)
    except OverflowError:
        score = math.inf if value > 0 else -math.inf
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"{source} {reprlib.repr(value)}, which is not one number") from None
    if math.isnan(score) or (score == design.objective.sign * math.inf and not design.reward_range):
        return ValueError(f"{source} {value}")
    low, high = design.reward_range or (-LARGEST_SCORE, LARGEST_SCORE)
    slack = _ROUNDING * (high - low)
    if design.reward_range and not low - slack <= score <= high + slack:
        raise ValueError(f"{source} {score:.9g}, outside reward_range ({low:g}, {high:g})")
    return float(min(max(score, low), high))


class Failures:
    """The failures of one run.

    Attributes:
        waiting: Requests whose last call failed.
        streak: A request of each call that has failed at its first try since one last succeeded.
        may_be_sound: Whether `evaluate` is worth waiting for. It is once a call has succeeded, in
            this run or an earlier one, or has reached a service that was too busy for it.
    """

    def __init__(self, retries: int, items: int, earlier_successes: int) -> None:
        self._retries, self._items = retries, items
        self.waiting: list[Request] = []
        self.streak: list[Request] = []
        self._calls: collections.Counter[int] = collections.Counter()  # failed, by ticket
        self._misses: collections.Counter[int] = collections.Counter()  # in a row, by arm
        self._succeeded, self._failed, self._probes = earlier_successes, 0, 0
        self.may_be_sound = earlier_successes > 0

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
        self.streak, self._probes, self.may_be_sound = [], 0, True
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
        return self.may_be_sound and (is_long or self.evaluate_seems_broken())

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
