"""Where calls are made: in this thread, in other threads, on an executor, or on an event loop."""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextvars
import dataclasses
import functools
import inspect
import math
import os
import queue
import threading
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

from jaxbandit import _checks
from jaxbandit._console import call_in_child
from jaxbandit.live import Request

MAX_WORKERS = 10_000
WAKE_SECONDS = 0.1  # how soon a wait notices Ctrl-C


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


class CallersLoop(NamedTuple):
    """`workers`, for a search that is awaited on a caller's loop."""

    workers: Any
    loop: asyncio.AbstractEventLoop
    cancelled: threading.Event  # start no more calls
    abandoned: threading.Event  # and wait no longer for those under way


class Workers:
    """Whatever awaitable a call returns is awaited, so a lambda around a coroutine works too."""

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
        self._running: dict[Call, Future[Any] | None] = {}  # in the order of their starts
        self._stuck: list[Future[Any]] = []  # timed out, but still holding an executor's worker
        self._done: queue.SimpleQueue[CallOutcome] = queue.SimpleQueue()
        self._submit: Callable[..., Future[Any]] | None = None
        self._threads: _Threads | None = None
        is_async = any(map(inspect.iscoroutinefunction, (evaluate, type(evaluate).__call__)))
        if hasattr(workers, "submit"):
            if is_async:
                raise ValueError("workers must be a number for an async function, not an executor")
            self._submit, size = _submitter(workers, timeout)
            self._size = _checks.integer(
                "in_flight", size if in_flight is None else in_flight, maximum=MAX_WORKERS
            )
            return
        if in_flight is not None:
            raise ValueError("in_flight is for an executor: otherwise workers is that number")
        self._size = _checks.integer("workers", workers, maximum=MAX_WORKERS)
        if not is_async and (self._size > 1 or timeout or self.host):
            self._threads = _Threads()
            self._submit = self._threads.submit

    @property
    def running(self) -> int:
        """How many calls have been started, and not yet handed back by `finished`."""
        return len(self._running)

    @property
    def free(self) -> int:
        self._stuck = [future for future in self._stuck if not future.done()]
        return max(self._size - len(self._stuck), 1) - self.running

    def start(self, call: Call, arguments: tuple[Any, ...]) -> None:
        call.started, self._running[call] = time.monotonic(), None
        try:
            if self._submit is None:
                self._done.put(CallOutcome(call, self._evaluate(*arguments)))
            else:
                self._watch(call, self._submit(self._evaluate, *arguments))
        except BaseException as error:
            self._done.put(CallOutcome(call, error=error))

    def finished(self, wait: float) -> list[CallOutcome]:
        """The calls that have ended or timed out, after up to `wait` seconds for the first."""
        outcomes: list[CallOutcome] = []
        if self._timeout and self._running:
            wait = min(wait, max(self._seconds_left(next(iter(self._running))), 0))
        while True:
            try:
                outcome = self._done.get(block=not outcomes, timeout=wait)
            except queue.Empty:
                return outcomes + self._timed_out()
            if outcome.call not in self._running:  # It has timed out.
                continue
            if inspect.isawaitable(outcome.value):
                loop = self.host.loop if self.host else _own_loop(os.getpid())
                awaited = self._awaited(outcome.call, outcome.value)
                self._watch(outcome.call, asyncio.run_coroutine_threadsafe(awaited, loop))
            else:
                del self._running[outcome.call]
                outcomes.append(outcome.value if type(outcome.value) is CallOutcome else outcome)

    def close(self) -> None:
        """Give up what is still running. An executor of the user's stays open."""
        for future in filter(None, self._running.values()):
            future.cancel()
        if self._threads:
            self._threads.close()

    def _seconds_left(self, call: Call) -> float:
        return call.started + (self._timeout or math.inf) - time.monotonic()

    def _timed_out(self) -> list[CallOutcome]:
        late = [x for x in self._running if self._seconds_left(x) <= 0] if self._timeout else []
        for call in late:
            future = self._running.pop(call)
            if future and not future.cancel() and not self._threads:
                self._stuck.append(future)
        message = f"evaluate gave no answer within the timeout of {self._timeout} s"
        return [CallOutcome(call, error=TimeoutError(message)) for call in late]

    def _watch(self, call: Call, future: Future[Any]) -> None:
        def report(future: Future[Any]) -> None:
            try:
                self._done.put(CallOutcome(call, future.result()))
            except BaseException as error:
                self._done.put(CallOutcome(call, error=error))

        self._running[call] = future
        future.add_done_callback(report)

    async def _awaited(self, call: Call, answer: Awaitable[Any]) -> CallOutcome:
        try:
            return CallOutcome(call, await answer)
        except asyncio.CancelledError:
            raise
        except BaseException as error:  # SystemExit would end the loop itself.
            if not self.host and isinstance(error, RuntimeError) and "different" in str(error):
                error.add_note("If a client is bound to your loop, use `await jb.search_async`.")
            return CallOutcome(call, error=error)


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


def _submitter(executor: Any, timeout: float | None) -> tuple[Callable[..., Future[Any]], int]:
    """How to submit a call, and how many the executor seems to run at once."""
    if type(executor).__module__.startswith("distributed."):
        executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
        # Dask would otherwise take two calls with equal arguments for one.
        threads = sum(executor._client.nthreads().values())
        return functools.partial(executor.submit, pure=False), max(threads, 1)
    size = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
    if not isinstance(executor, concurrent.futures.ProcessPoolExecutor):
        return executor.submit, size
    # Start the processes now: a fork is unsafe once JAX has started its threads, and the time that
    # a spawn takes is no part of a call's timeout.
    concurrent.futures.wait([executor.submit(call_in_child, None, int) for _ in range(size)], 10)
    submit: Any = executor.submit
    return functools.partial(submit, call_in_child, timeout), size


@functools.cache
def _own_loop(process: int) -> asyncio.AbstractEventLoop:
    """One for all the searches of a process, as a client stays bound to the first that it meets."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="search-loop", daemon=True).start()
    return loop
