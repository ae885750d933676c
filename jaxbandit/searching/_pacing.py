"""When the next call may start. All workers share one `Pacer`, so they slow down together.

It answers failures in two ways. It *pauses* after each, for longer the more there have been in a
row, which waits out an outage. And if the service seems to be refusing calls for their number, it
*limits their rate*, as TCP does: a refusal lowers the limit, and successes raise it. A
service that says how long to wait is taken at its word.
"""

from __future__ import annotations

import collections
import math
import random
import time

from jaxbandit._calls import Refusal

_FIRST_PAUSE, _LONGEST_PAUSE = 0.02, 30.0  # seconds
_LONGEST_LOCAL_PAUSE = 0.25  # seconds, while the fault may lie with one candidate or one item
_LONGEST_RETRY_PAUSE = 5.0  # seconds
_LAST_RESORT_PAUSE = 0.5  # seconds before retries that no success has come before
_ROUND_GROWTH, _RETRY_GROWTH = 1.5, 4.0  # of a pause
_SLOWDOWN = 0.8  # of the rate, at a refusal
_SPEEDUP = 0.0005  # of the rate at each success, times the successes since the last refusal
_DEEPEST_CUT = 2.5  # the rate stays above the highest that has worked, divided by this
_NO_LIMIT = 1e4  # calls a second


class Pacer:
    """The pauses and the rate limit of one run.

    Attributes:
        rounds: Pauses since the last success. Calls that fail together make one round.
        pause: The length of the last one, in seconds.
        is_told_to_wait: Whether the last call to end was refused with a `Retry-After`.
    """

    def __init__(self, outage: float) -> None:
        """No pause reaches past the moment when calls have failed for `outage` seconds."""
        self._outage = outage
        self.rounds, self.pause = 0, 0.0
        self._began = self._next_start = self._last_round = self._told_until = self.now()
        self._failing_since: float | None = None
        self._rate, self._best_rate = math.inf, 0.0  # calls a second
        self._rate_that_worked = 0.0  # just before the latest failures
        self._successes: collections.deque[float] = collections.deque(maxlen=int(_NO_LIMIT))
        self._in_a_row = 0  # successes
        self.is_told_to_wait = False
        self._jitter = random.Random()  # unseeded, so that two searches do not retry in step

    now = staticmethod(time.monotonic)

    @property
    def seconds_to_wait(self) -> float:
        return max(max(self._next_start, self._told_until) - self.now(), 0.0)

    @property
    def seconds_failing(self) -> float:
        """How long no call has succeeded, since one failed."""
        return 0.0 if self._failing_since is None else self.now() - self._failing_since

    def room(self, free: int) -> int:
        """How many calls may start now, given the workers that are `free`."""
        if self.seconds_to_wait:
            return 0
        return min(free, 1) if self.rounds > 1 or self._rate < math.inf else free

    def note_start(self) -> None:
        self._hold(max(1 / self._rate, self.pause if self.rounds > 1 else 0.0))

    def note_success(self, ends_a_burst: bool) -> None:
        """`ends_a_burst` says that more calls had failed in a row than chance explains."""
        if ends_a_burst:  # The service is back, so it was refusing calls or was down.
            if self._rate <= self._best_rate / _DEEPEST_CUT:
                self._best_rate /= 2
            self._slow_down()
        if self.rounds > 1:
            self._next_start = self.now() + 1 / self._rate
        self.rounds, self._failing_since, self.is_told_to_wait = 0, None, False
        self._successes.append(self.now())
        self._in_a_row += 1
        self._rate *= 1 + _SPEEDUP * min(self._in_a_row, 100)
        if self._rate > _NO_LIMIT:
            self._rate = math.inf

    def note_failure(
        self, started: float, attempt: int, refusal: Refusal | None, is_general: bool
    ) -> None:
        """Pause after a request's `attempt`-th call failed.

        `is_general` says that the failures are of several candidates and items.
        """
        if self._failing_since is None:
            self._failing_since, self._in_a_row = self.now(), 0
            self._rate_that_worked = self._recent_rate()
            is_measured = self.now() - self._began >= 1
            if self._rate < math.inf or (is_measured and refusal):
                self._slow_down()
        if started >= self._last_round or not self.rounds:
            self.rounds, self._last_round = self.rounds + 1, self.now()
            longest = _LONGEST_PAUSE if is_general else _LONGEST_LOCAL_PAUSE
            self.pause = min(_FIRST_PAUSE * _ROUND_GROWTH ** min(self.rounds - 1, 50), longest)
        for_retry = min(_FIRST_PAUSE * _RETRY_GROWTH ** min(attempt - 1, 9), _LONGEST_RETRY_PAUSE)
        self._hold(max(self.pause, for_retry) * self._jitter.uniform(0.75, 1.25))
        self.is_told_to_wait = bool(refusal and refusal.retry_after)
        if refusal and refusal.retry_after:  # Unlike a pause, a late success does not cut it short.
            seconds = min(refusal.retry_after, max(self._outage - self.seconds_failing, 0))
            self._told_until = max(self._told_until, self.now() + seconds)

    def note_last_resort(self) -> None:
        """Pause before retries that are made only because nothing else is left to ask."""
        if self.rounds:
            self._hold(_LAST_RESORT_PAUSE * self._jitter.uniform(0.75, 1.25))
            self.rounds = 1

    def _hold(self, seconds: float) -> None:
        if self._failing_since is not None and self.seconds_failing < self._outage:
            seconds = min(seconds, self._outage - self.seconds_failing)
        self._next_start = max(self._next_start, self.now() + seconds)

    def _slow_down(self) -> None:
        """The floor keeps failures that have another cause from halting the search."""
        if self._rate_that_worked:
            self._best_rate = max(self._best_rate, self._rate_that_worked)
            lowered = _SLOWDOWN * min(self._rate, self._rate_that_worked)
            self._rate = max(lowered, self._best_rate / _DEEPEST_CUT)

    def _recent_rate(self) -> float:
        """Successes a second: over the last second or, if that is longer, the last ten."""
        now, times = self.now(), self._successes
        if not times:
            return 0.0
        window = max(now - times[-min(10, len(times))], 1.0)
        while now - times[0] > window:
            times.popleft()
        return len(times) / window
