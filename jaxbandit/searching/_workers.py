"""Where calls are made: in this thread, in other threads, on an executor, or on an event loop."""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextvars
import dataclasses
import functools
import inspect
import os
import queue
import threading
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

from jaxbandit import _checks
from jaxbandit._calls import (
    RaisedInChild,
    Refusal,
    call_in_child,
    call_on_batch,
    refusal_in,
    timeout_error,
)
from jaxbandit.log.records import Request

MAX_WORKERS = 10_000
WAKE_SECONDS = 0.1  # how soon a wait notices Ctrl-C
_BEGIN_SECONDS = 0.02  # how soon a wait notices that a call with a timeout has begun
_BLOCKED_SECONDS = 0.5  # for which an event loop may start nothing, before it is taken as blocked
_ALARM_SECONDS = 1.0  # past a timeout, for a worker process to report that itself


@dataclasses.dataclass(eq=False)
class Call:
    """One call of `evaluate`, for one candidate: a request, or a batch of them."""

    requests: list[Request]
    is_recheck: bool = False  # of a request that already has its score
    started: float = 0.0


class CallOutcome(NamedTuple):
    call: Call
    value: Any = None
    error: BaseException | None = None
    refusal: Refusal | None = None  # if that is what the error reports


class CallersLoop(NamedTuple):
    """`workers`, for a search that is awaited on a caller's loop."""

    workers: Any
    loop: asyncio.AbstractEventLoop
    cancelled: threading.Event  # start no more calls
    abandoned: threading.Event  # and wait no longer for those under way


@dataclasses.dataclass
class _CallProgress:
    """How far a call has come."""

    job: tuple[Any, ...]  # the function and its arguments
    future: Future[Any] | None = None
    begun: float | None = None  # when its clock started; None while it waits for a worker
    # What the function returned to be awaited, until an event loop takes it. Popping a list is
    # atomic, so only one loop can.
    awaitable: list[Awaitable[Any]] | None = None


class Workers:
    """Whatever awaitable a call returns is awaited, so a lambda around a coroutine works too.

    A call's timeout runs from when a worker takes it up. Otherwise sound candidates would time out
    while they wait behind one that hangs.
    """

    def __init__(
        self,
        evaluate: Callable[..., Any],
        workers: Any,
        in_flight: int | None,
        timeout: float | None,
    ) -> None:
        self.host = workers if isinstance(workers, CallersLoop) else None
        workers = self.host.workers if self.host else workers
        self._evaluate, self._timeout = evaluate, timeout
        self._running: dict[Call, _CallProgress] = {}  # in the order of their starts
        self._stuck: dict[Call, Future[Any]] = {}  # timed out, but holding an executor's worker
        self._stalled_since: float | None = None  # since when no call under way has had a worker
        self._done: queue.SimpleQueue[CallOutcome] = queue.SimpleQueue()
        self._executor: _Executor | None = None
        self._threads: _Threads | None = None
        self._loop = self.host.loop if self.host else None
        is_async = any(
            inspect.iscoroutinefunction(x) or inspect.isasyncgenfunction(x)
            for x in (evaluate, type(evaluate).__call__)
        )
        if hasattr(workers, "submit"):
            if is_async:
                raise ValueError("workers must be a number for an async function, not an executor")
            self._executor = _Executor.of(workers, timeout)
            size = (self._executor.size or os.cpu_count() or 1) if in_flight is None else in_flight
            self._size = _checks.integer("in_flight", size, maximum=MAX_WORKERS)
            return
        if in_flight is not None:
            raise ValueError("in_flight is for an executor: otherwise workers is that number")
        self._size = _checks.integer("workers", workers, maximum=MAX_WORKERS)
        if not is_async and (self._size > 1 or timeout or self.host):
            self._threads = _Threads()

    @property
    def running(self) -> int:
        """How many calls have been started, and not yet handed back by `finished`."""
        return len(self._running)

    @property
    def free(self) -> int:
        return max(self._size - self._count_stuck(), 1) - self.running

    @property
    def uses_own_loop(self) -> bool:
        return self._loop is not None and not self.host

    def start(self, call: Call, arguments: tuple[Any, ...], is_batch: bool) -> None:
        call.started, job = time.monotonic(), (self._evaluate, *arguments)
        self._submit(call, (call_on_batch, *job) if is_batch else job)

    def finished(self, wait: float, outage: float) -> list[CallOutcome]:
        """The calls that have ended or timed out, after up to `wait` seconds for the first.

        An executor counts as broken once all its workers have hung for `outage` seconds.
        """
        outcomes: list[CallOutcome] = []
        if self._timeout and self._running:
            self._start_clocks()
            wait = max(min(wait, *map(self._seconds_left, self._running.values())), 0)
        while True:
            try:
                outcome = self._done.get(block=not outcomes, timeout=wait)
            except queue.Empty:
                return outcomes + self._timed_out() + self._relieve_stall(outage)
            if outcome.call not in self._running:  # It has timed out, or has been handed back.
                continue
            if inspect.isawaitable(outcome.value):
                self._await(outcome.call, outcome.value)
            else:
                del self._running[outcome.call]
                outcomes.append(_unwrapped(outcome))

    def close(self) -> None:
        """Give up what is still running. An executor of the user's stays open."""
        while self._running:
            if future := self._running.popitem()[1].future:
                future.cancel()
        if self._threads:
            self._threads.close()

    # Starting.

    def _submit(self, call: Call, job: tuple[Any, ...]) -> None:
        may_queue = self._executor and self._timeout
        self._running[call] = _CallProgress(job, begun=None if may_queue else time.monotonic())
        try:
            if pool := self._executor or self._threads:
                self._watch(call, pool.submit(*job))
            else:
                self._done.put(CallOutcome(call, job[0](*job[1:])))
        except BaseException as error:
            self._done.put(CallOutcome(call, error=error))

    def _await(self, call: Call, awaitable: Awaitable[Any]) -> None:
        progress = self._running[call] = _CallProgress((), awaitable=(untaken := [awaitable]))

        async def awaited() -> Any:
            try:
                answer = untaken.pop()
            except IndexError:  # It has moved to another loop.
                return None
            progress.begun = time.monotonic()
            try:
                outcome = CallOutcome(call, await answer)
            except asyncio.CancelledError:
                raise
            except BaseException as error:  # SystemExit would end the loop itself.
                outcome = CallOutcome(call, error=error)
            # The future reports only on the loop's next turn, which another call may block.
            self._done.put(CallOutcome(call, outcome))
            return outcome

        self._loop = self._loop or _own_loop(os.getpid())
        self._watch(call, asyncio.run_coroutine_threadsafe(awaited(), self._loop))

    def _watch(self, call: Call, future: Future[Any]) -> None:
        def report(future: Future[Any]) -> None:
            if self._running.get(call) is not progress:  # It has timed out, or has been moved.
                return
            try:
                self._done.put(CallOutcome(call, future.result()))
            except BaseException as error:
                self._done.put(CallOutcome(call, error=error))

        (progress := self._running[call]).future = future
        future.add_done_callback(report)

    # Calls that hang.

    def _start_clocks(self) -> None:
        """Note which calls an executor has begun. It takes them in order, as workers come free."""
        if self._executor is None:
            return
        idle = (self._executor.size or self._size) - self._count_stuck()
        for progress in self._running.values():
            if progress.awaitable is not None or not progress.future or progress.future.done():
                continue
            is_taken = progress.future.running() or not self._executor.marks_running
            if progress.begun is None and idle > 0 and is_taken:
                progress.begun = time.monotonic() + self._executor.grace
            idle -= 1

    def _count_stuck(self) -> int:
        self._stuck = {call: future for call, future in self._stuck.items() if not future.done()}
        return len(self._stuck)

    def _seconds_left(self, progress: _CallProgress) -> float:
        """Until a call times out or, if it has not begun, until it is time to look again."""
        if progress.begun is None or self._timeout is None:
            return _BEGIN_SECONDS
        return progress.begun + self._timeout - time.monotonic()

    def _timed_out(self) -> list[CallOutcome]:
        running = self._running.items() if self._timeout else ()
        late = [call for call, progress in running if self._seconds_left(progress) <= 0]
        for call in late:
            future = self._running.pop(call).future
            if future and not future.cancel() and self._executor:
                self._stuck[call] = future
        return [CallOutcome(call, error=timeout_error(self._timeout)) for call in late]

    def _relieve_stall(self, outage: float) -> list[CallOutcome]:
        """If hung calls keep all others from beginning, move those to new workers or give up."""
        if not self._running or any(x.begun is not None for x in self._running.values()):
            self._stalled_since = None
            return []
        self._stalled_since = self._stalled_since or time.monotonic()
        seconds = time.monotonic() - self._stalled_since
        if self.uses_own_loop and seconds > _BLOCKED_SECONDS:
            self._leave_blocked_loop()
        if not self._executor or self._count_stuck() < (self._executor.size or self._size):
            return []
        if self._executor.has_plain_threads:
            self._leave_executor()
        elif seconds > max(outage, _BLOCKED_SECONDS):
            self.close()
            error = concurrent.futures.BrokenExecutor(
                "every worker of the executor is held by a call that has timed out and does not "
                "end. With a number as workers, a thread that hangs is replaced"
            )
            return [CallOutcome(call, error=error) for call in self._stuck]
        return []

    def _leave_blocked_loop(self) -> None:
        """An `async` function that blocks holds up its loop, so later calls get a fresh one."""
        for call, progress in list(self._running.items()):
            try:
                awaitable = (progress.awaitable or []).pop()
            except IndexError:  # The loop has taken it after all.
                continue
            if self._stalled_since is not None:
                _own_loop.cache_clear()
                self._loop = self._stalled_since = None
            self._await(call, awaitable)

    def _leave_executor(self) -> None:
        """Go on in threads of our own, which are replaced when they hang."""
        self._executor, self._threads, self._stuck = None, _Threads(), {}
        for call, progress in list(self._running.items()):
            self._running[call] = _CallProgress(
                progress.job
            )  # so that its cancelling is no outcome
            if progress.future and progress.future.cancel():
                self._submit(call, progress.job)
            elif progress.future:  # A thread has come free for it after all.
                self._running[call].begun = time.monotonic()
                self._watch(call, progress.future)


def _unwrapped(outcome: CallOutcome) -> CallOutcome:
    """An outcome as the function had it, whichever kind of worker carried it back."""
    if type(outcome.value) is CallOutcome:
        outcome = outcome.value
    if type(raised := outcome.value) is RaisedInChild:
        if raised.traceback:
            raised.error.__cause__ = RuntimeError(f"in a worker process:\n{raised.traceback}")
        return CallOutcome(outcome.call, error=raised.error, refusal=raised.refusal)
    return outcome._replace(refusal=refusal_in(outcome.error))


class _Threads:
    """As many daemon threads as there are calls at once.

    Python cannot stop a thread. `ThreadPoolExecutor` would lose a worker to each call that hangs,
    and would keep the process alive for it.
    """

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._idle, self._started = threading.Semaphore(0), 0

    def submit(self, *call: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_running_or_notify_cancel()
        if not self._idle.acquire(blocking=False):
            threading.Thread(target=self._work, name="search", daemon=True).start()
            self._started += 1
        self._jobs.put((future, functools.partial(contextvars.copy_context().run, *call)))
        return future

    def close(self) -> None:
        for _ in range(self._started):
            self._jobs.put(None)

    def _work(self) -> None:
        for future, job in iter(self._jobs.get, None):
            try:
                report = functools.partial(future.set_result, job())
            except BaseException as error:
                report = functools.partial(future.set_exception, error)
            self._idle.release()
            report()


class _Executor(NamedTuple):
    """A user's executor, and what is known of its ways."""

    submit: Callable[..., Future[Any]]
    size: int | None  # how many calls it runs at once, if it tells
    marks_running: bool = False  # whether a future says that a worker may have taken it
    has_plain_threads: bool = False  # with no initializer, so that any thread would do as well
    grace: float = 0.0  # seconds past a timeout, in which the worker itself ends the call

    @classmethod
    def of(cls, executor: Any, timeout: float | None) -> _Executor:
        if type(executor).__module__.startswith("distributed."):
            executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
            # Dask would otherwise take two calls with equal arguments for one.
            threads = sum(executor._client.nthreads().values())
            return cls(functools.partial(executor.submit, pure=False), threads or 1)
        size = getattr(executor, "_max_workers", None)
        if isinstance(executor, concurrent.futures.ThreadPoolExecutor):
            is_plain = getattr(executor, "_initializer", True) is None
            return cls(executor.submit, size, marks_running=True, has_plain_threads=is_plain)
        # By name, as the pool of loky and joblib is no subclass of Python's.
        if "ProcessPoolExecutor" not in [kind.__name__ for kind in type(executor).__mro__]:
            return cls(executor.submit, size)
        # Start the processes now: a fork is unsafe once JAX has started its threads, and the time
        # that a spawn takes is no part of a call's timeout.
        first_calls = [executor.submit(call_in_child, None, int) for _ in range(size or 1)]
        concurrent.futures.wait(first_calls, 10)
        submit = functools.partial(executor.submit, call_in_child, timeout)
        return cls(submit, size, marks_running=True, grace=_ALARM_SECONDS)


@functools.cache
def _own_loop(process: int) -> asyncio.AbstractEventLoop:
    """One for all the searches of a process, as a client stays bound to the first that it meets.

    It is replaced only if a call blocks it.
    """
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="search-loop", daemon=True).start()
    return loop
