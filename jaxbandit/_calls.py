"""The part of a search that runs beside the user's function, in whichever process that is.

A worker process has to import this module, so it lies outside `searching/` and loads no JAX.
"""

from __future__ import annotations

import collections
import contextlib
import email.utils
import inspect
import itertools
import math
import re
import signal
import time
import traceback
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from multiprocessing.reduction import ForkingPickler
from typing import Any, NamedTuple

_OVERLOAD_STATUSES = (429, 503, 529)
_OVERLOAD_TYPE = re.compile(
    "RateLimit|TooManyRequests|Overloaded|Throttl|ResourceExhausted|ServiceUnavailable"
)
_STATUS_FIELDS = "status_code", "status", "http_status", "code"
_ALARM_REPEAT = 0.1  # seconds between alarms, for code that swallows the first


# Batches.


class BatchAnswer(NamedTuple):
    """What a function returned for a batch, and the order in which it left its list of items."""

    value: Any
    places: list[int] | None  # of each item left, in the list as given; None if they are others


def call_on_batch(evaluate: Callable[..., Any], candidate: Any, items: list[Any]) -> Any:
    """A `BatchAnswer`, or an awaitable of one if the function is `async`.

    A generator is run here, so that its errors and its time count as the call's.
    """
    given, most = list(items), len(items) + 1  # One score too many shows a mistake.

    def answer(value: Any) -> BatchAnswer:
        value = list(itertools.islice(value, most)) if isinstance(value, Iterator) else value
        return BatchAnswer(value, _places(given, items))

    async def awaited(pending: Awaitable[Any] | AsyncIterator[Any]) -> BatchAnswer:
        if not isinstance(pending, AsyncIterator):
            return answer(await pending)
        scores = []
        async for score in pending:
            scores.append(score)
            if len(scores) == most:
                break
        return answer(scores)

    value = evaluate(candidate, given)
    is_pending = inspect.isawaitable(value) or isinstance(value, AsyncIterator)
    return awaited(value) if is_pending else answer(value)


def _places(left: list[Any], items: list[Any]) -> list[int] | None:
    """Where each of the objects `left` is in `items`, or None unless they are the same objects."""
    if len(items) == 1:
        return [0]
    if sorted(map(id, left)) != sorted(map(id, items)):
        return None
    places: dict[int, collections.deque[int]] = collections.defaultdict(collections.deque)
    for place, item in enumerate(items):
        places[id(item)].append(place)
    return [places[id(item)].popleft() for item in left]


# Errors.


class Refusal(NamedTuple):
    """A service's answer that it has too much to do."""

    retry_after: float  # the seconds that it asked to wait, or 0


def refusal_in(error: BaseException | None) -> Refusal | None:
    """The refusal that an error or one of its causes reports, by its status code or its type.

    The clients of OpenAI and Anthropic, httpx, requests, aiohttp and urllib each keep the status
    and the headers on the error or on its `response`. Google's and Amazon's name their types.
    """
    for _ in range(10):  # Causes can go round in a circle.
        if error is None:
            break
        holders = error, _attribute(error, "response")
        fields = (_attribute(holder, name) for holder in holders for name in _STATUS_FIELDS)
        status = next((x for x in fields if isinstance(x, int)), None)
        if status in _OVERLOAD_STATUSES or any(
            _OVERLOAD_TYPE.search(x.__name__) for x in type(error).__mro__
        ):
            return Refusal(max(map(_retry_after, holders)))
        error = error.__cause__
    return None


def _attribute(holder: Any, name: str) -> Any:
    try:
        return getattr(holder, name)
    except Exception:  # A client's property may raise anything.
        return None


def _retry_after(holder: Any) -> float:
    """The seconds of a `Retry-After` header, which may also hold a date; or else 0."""
    told = {"retry-after": _attribute(holder, "retry_after")}
    with contextlib.suppress(AttributeError, TypeError):
        told |= {name.lower(): value for name, value in _attribute(holder, "headers").items()}
    readings: list[Callable[[], float]] = [
        lambda: float(told["retry-after-ms"]) / 1000,
        lambda: float(told["retry-after"]),
        lambda: email.utils.parsedate_to_datetime(told["retry-after"]).timestamp() - time.time(),
    ]
    for read in readings:
        with contextlib.suppress(KeyError, TypeError, ValueError, AttributeError):
            if 0 <= (seconds := read()) < math.inf:
                return seconds
    return 0.0


def timeout_error(seconds: float | None) -> TimeoutError:
    return TimeoutError(f"evaluate gave no answer within the timeout of {seconds} s")


# Worker processes.


class RaisedInChild(NamedTuple):
    """An error in a worker process, in a form that the pool is sure to carry back."""

    error: Any  # arrives as an exception
    refusal: Refusal | None
    traceback: str


class _TimeIsUp(BaseException):
    """Not an `Exception`, so that a function's own `except Exception` does not swallow it."""


def call_in_child(timeout: float | None, function: Callable[..., Any], *arguments: Any) -> Any:
    """Make a call in a worker process, and return its value or a `RaisedInChild`.

    A terminal's Ctrl-C reaches that process too. The call outlasts a first one, as the search waits
    for it, and ends at a second or at its timeout. The process is left ignoring Ctrl-C, since one
    idle worker's death breaks the pool.
    """
    is_running, is_late = True, False

    def time_out(*_: object) -> None:
        nonlocal is_late
        if is_running:
            is_late = True
            raise _TimeIsUp

    has_alarm = timeout is not None and hasattr(signal, "setitimer")  # Windows has none.
    signal.signal(
        signal.SIGINT, lambda *_: signal.signal(signal.SIGINT, signal.default_int_handler)
    )
    try:
        try:
            if has_alarm:
                signal.signal(signal.SIGALRM, time_out)
                signal.setitimer(signal.ITIMER_REAL, timeout or 0, _ALARM_REPEAT)
            value = function(*arguments)
        finally:
            is_running = False
    except (Exception, _TimeIsUp) as error:
        is_running = False
        raised = timeout_error(timeout) if is_late else error
        return RaisedInChild(_portable(raised), refusal_in(raised), traceback.format_exc())
    finally:
        if has_alarm:
            signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    # What a function returns after it has caught the alarm is a fallback, and no score.
    return RaisedInChild(timeout_error(timeout), None, "") if is_late else value


def _portable(error: BaseException) -> Any:
    """The error, or the nearest thing to it that survives the way to the parent process.

    A pool rebuilds an exception by calling its class on its `args`. That fails for a class with
    other required arguments, as most HTTP clients' errors have, and the failure breaks the pool.
    """
    lines = traceback.format_exception_only(error)
    for form in error, _WithoutConstructor(error):
        with contextlib.suppress(Exception):
            if traceback.format_exception_only(_carried(form)) == lines:
                return form
    return RuntimeError("".join(lines).strip())


def _carried(thing: Any) -> Any:
    """A thing as a pool would deliver it to another process."""
    return ForkingPickler.loads(ForkingPickler.dumps(thing))


class _WithoutConstructor:
    """Arrives as an exception of the same class, with those of its attributes that can travel."""

    def __init__(self, error: BaseException) -> None:
        self._error = error

    def __reduce__(self) -> tuple[Any, ...]:
        attributes = {}
        for name, value in vars(self._error).items():
            with contextlib.suppress(Exception):
                attributes[name] = _carried(value)
        return _rebuilt, (type(self._error), self._error.args, attributes)


def _rebuilt(kind: type[BaseException], args: Any, attributes: dict[str, Any]) -> BaseException:
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(attributes)
    return error
