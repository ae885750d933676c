"""Where calls are made: in this thread, on an executor, or on an event loop."""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextvars
import functools
import inspect
import os
import queue
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

from jaxbandit import _checks
from jaxbandit.live import Request

MAX_WORKERS = 10_000
_WAKE_SECONDS = 0.1  # how soon a wait notices Ctrl-C


class CallOutcome(NamedTuple):
    request: Request
    value: Any = None
    error: BaseException | None = None


class CallersLoop(NamedTuple):
    """`workers`, for a search that is awaited on a caller's loop."""

    workers: Any
    loop: asyncio.AbstractEventLoop
    cancelled: threading.Event


class Workers:
    """Whatever awaitable a call returns is awaited, so a lambda around a coroutine works too.

    Attributes:
        size: The most calls at once.
        running: How many have been started, and not yet handed back by `finished`.
    """

    def __init__(self, evaluate: Callable[..., Any], workers: Any, in_flight: int | None) -> None:
        self.host = workers if isinstance(workers, CallersLoop) else None
        workers = self.host.workers if self.host else workers
        self._evaluate, self.running = evaluate, 0
        self._futures: dict[int, Future[Any]] = {}  # by ticket
        self._done: queue.SimpleQueue[CallOutcome] = queue.SimpleQueue()
        self._submit: Callable[..., Future[Any]] | None = None
        self._own: concurrent.futures.Executor | None = None
        is_async = any(map(inspect.iscoroutinefunction, (evaluate, type(evaluate).__call__)))
        if hasattr(workers, "submit"):
            if is_async:
                raise ValueError("workers must be a number for an async function, not an executor")
            self._submit, size = _submitter(workers)
            self.size = _checks.integer(
                "in_flight", size if in_flight is None else in_flight, maximum=MAX_WORKERS
            )
            return
        if in_flight is not None:
            raise ValueError("in_flight is for an executor: otherwise workers is that number")
        self.size = _checks.integer("workers", workers, maximum=MAX_WORKERS)
        if self.size > 1 and not is_async:
            threads = self._own = concurrent.futures.ThreadPoolExecutor(self.size, "search")
            self._submit = functools.partial(_in_this_context, threads)

    def start(self, request: Request, arguments: tuple[Any, ...]) -> None:
        self.running += 1
        try:
            if self._submit is None:
                self._done.put(CallOutcome(request, self._evaluate(*arguments)))
            else:
                self._watch(request, self._submit(self._evaluate, *arguments))
        except BaseException as error:
            self._done.put(CallOutcome(request, error=error))

    def finished(self) -> list[CallOutcome]:
        """The calls that have ended, after a short wait for the first."""
        outcomes: list[CallOutcome] = []
        while True:
            try:
                outcome = self._done.get(block=not outcomes, timeout=_WAKE_SECONDS)
            except queue.Empty:
                self.running -= len(outcomes)
                return outcomes
            self._futures.pop(outcome.request.ticket, None)
            if isinstance(outcome.value, CallOutcome):
                outcomes.append(outcome.value)
            elif inspect.isawaitable(outcome.value):
                loop = self.host.loop if self.host else _own_loop(os.getpid())
                awaited = self._awaited(outcome.request, outcome.value)
                self._watch(outcome.request, asyncio.run_coroutine_threadsafe(awaited, loop))
            else:
                outcomes.append(outcome)

    def close(self) -> None:
        """Give up what is still running. An executor of the user's stays open."""
        for future in self._futures.values():
            future.cancel()
        if self._own:
            self._own.shutdown(wait=False)

    def _watch(self, request: Request, future: Future[Any]) -> None:
        def report(future: Future[Any]) -> None:
            try:
                self._done.put(CallOutcome(request, future.result()))
            except BaseException as error:
                self._done.put(CallOutcome(request, error=error))

        self._futures[request.ticket] = future
        future.add_done_callback(report)

    async def _awaited(self, request: Request, call: Awaitable[Any]) -> CallOutcome:
        try:
            return CallOutcome(request, await call)
        except asyncio.CancelledError:
            raise
        except BaseException as error:  # SystemExit would end the loop itself.
            if not self.host and isinstance(error, RuntimeError) and "different" in str(error):
                error.add_note("If a client is bound to your loop, use `await jb.search_async`.")
            return CallOutcome(request, error=error)


def _in_this_context(threads: Any, *call: Any) -> Future[Any]:
    return threads.submit(contextvars.copy_context().run, *call)


def _submitter(executor: Any) -> tuple[Callable[..., Future[Any]], int]:
    """How to submit a call, and how many the executor seems to run at once."""
    if type(executor).__module__.startswith("distributed."):
        executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
        # Dask would otherwise take two calls with equal arguments for one.
        threads = sum(executor._client.nthreads().values())
        return functools.partial(executor.submit, pure=False), max(threads, 1)
    return executor.submit, getattr(executor, "_max_workers", None) or os.cpu_count() or 1


@functools.cache
def _own_loop(process: int) -> asyncio.AbstractEventLoop:
    """One for all the searches of a process, as a client stays bound to the first that it meets."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="search-loop", daemon=True).start()
    return loop
