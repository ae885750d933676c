"""`search` and `search_async`."""

from __future__ import annotations

import asyncio
import contextlib
import dataclasses
import functools
import inspect
import math
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any

from jaxbandit import _checks
from jaxbandit._catalog import default_algorithm
from jaxbandit._console import deferred_interrupt, in_notebook, is_watched
from jaxbandit._traits import NoiseModel
from jaxbandit.exceptions import JaxbanditWarning, SetupWarning, warn
from jaxbandit.log.design import Design, DesignOptions
from jaxbandit.protocol import Algorithm, goal_of, objective_of, traits_of
from jaxbandit.searching import _ranks
from jaxbandit.searching._candidates import grid_warning, labelled
from jaxbandit.searching._found import Found
from jaxbandit.searching._loop import Limits, SearchLoop
from jaxbandit.searching._resuming import Contents, session_for
from jaxbandit.searching._reuse import Reuse, read_reuse, with_order
from jaxbandit.searching._workers import CallersLoop, Workers
from jaxbandit.searching.ledger import Terms

_INTERRUPTED = "interrupted: the result holds only what was done"
_GRACE_SECONDS = 1.0  # for which a cancelled search waits for the calls under way


def search(
    evaluate: Callable[..., Any],
    candidates: Iterable[Any],
    *,
    budget: float,
    stop: Callable[[], Any] | None = None,
    items: Iterable[Any] | None = None,
    reward_range: tuple[float, float] | None = None,
    sigma: float | None = None,
    noisy: bool | None = None,
    minimize: bool = False,
    top: int | None = None,
    epsilon: float | None = None,
    threshold: float | None = None,
    delta: float | None = None,
    algorithm: Algorithm | None = None,
    workers: int | Executor = 1,
    in_flight: int | None = None,
    batch: int | None = None,
    timeout: float | None = None,
    retries: int = 2,
    outage: float = 300.0,
    reuse: Any = None,
    path: str | os.PathLike[str] | None = None,
    labels: Iterable[Any] | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Found:
    """Find the candidate with the best mean score, spending most calls on those that may be it.

    Ctrl-C waits for the calls under way, and a second one does not. In a notebook it then returns
    what is done, with a warning. Elsewhere it raises `KeyboardInterrupt`, whose `result` is what is
    done. An error that stops the search has that `result` too.

    Args:
        evaluate: `evaluate(candidate)`, or `evaluate(candidate, item)`, gives anything that `float`
            takes. It may be `async`. A call fails if it raises, or returns None or NaN.
        candidates: Any objects. A dict gives its values, named by its keys, and a table its rows.
        budget: The most calls, with retries and those of earlier runs at `path`. In a batch, each
            item counts as a call. It is never passed.
        stop: A function of no arguments, for a limit on money or time. Once it returns True no
            call is started, and the search returns when those under way have ended.
        items: Test cases, in the same forms.
        reward_range: The lowest and highest possible score. Bounds need it, or `sigma`.
        sigma: The sub-Gaussian scale of a candidate's scores, if it is known.
        noisy: True if a pair may score differently each time. Items are then drawn with
            replacement, and claims are about expected scores. False if it never does. By default
            up to 20 pairs are scored again before a certificate, which any change withholds.
        minimize: Seek low scores.
        top: Seek the best so many, from 1 to one less than all, in place of the single best.
        epsilon: Stop once a candidate is proven to be within this of the best; with `top`, once
            each that is selected is proven to be among the best, or within this of their last.
        threshold: Seek all candidates whose means are beyond it, with FDR control.
        delta: The error level of all that is claimed; 0.05 by default.
        algorithm: One from `good_arm`, `top_k` or `discovery`, in place of the last five settings.
        workers: How many calls run at once, in threads or as coroutines; or an executor.
        in_flight: How many calls an executor is given at once. By default its own size, if it tells
            that, and otherwise the number of cores.
        batch: Call `evaluate(candidate, items)` with a list of up to so many, for a score of each.
        timeout: Seconds after which a call counts as failed.
        retries: How many more times a call that fails is made.
        outage: Seconds for which to keep trying when a function that has worked keeps failing.
        reuse: Earlier scores, which cost no call: a `Found`, the `path` of a search, or a table
            with the columns label, item and score.
        path: A file that keeps every answer. The same call goes on from it, with any `budget`.
        labels: Names for the candidates.
        seed: Of the order of the candidates and the items.
        progress: Whether to show a bar. By default, on a terminal or in a notebook.
    """
    from tqdm import tqdm

    _check_signature(evaluate, items is not None)
    if stop is not None and not callable(stop):
        raise ValueError(f"stop must be a function, such as lambda: spent > 50, got {stop!r}")
    limits = Limits(
        budget=_checks.integer("budget", budget),
        retries=_checks.integer("retries", retries, 0),
        batch=None if batch is None else _checks.integer("batch", batch),
        outage=outage if outage in (0, math.inf) else _checks.positive("outage", outage),
        stop=stop,
    )
    timeout = None if timeout is None else _checks.positive("timeout", timeout)
    noisy = None if noisy is None else _checks.flag("noisy", noisy)
    is_default = algorithm is None
    shown = is_watched() if progress is None else _checks.flag("progress", progress)
    minimize = _checks.flag("minimize", minimize)
    top = None if top is None else _checks.integer("top", top)
    if algorithm is None:
        algorithm = default_algorithm(
            threshold=threshold,
            top=top,
            epsilon=epsilon,
            minimize=minimize,
            delta=delta,
            on_items=items is not None,
        )
    else:
        stated = {"top": top, "epsilon": epsilon, "threshold": threshold, "delta": delta}
        _check_alone(algorithm, minimize, **stated)
    if limits.batch:
        _check_batch(algorithm, items is not None)
    arms = labelled("candidate", candidates, labels)
    objective_of(algorithm).check_arms(len(arms.values), "k" if top is None else "top")
    cases = None if items is None else labelled("item", items)
    contents, doubts = Contents(arms, cases), grid_warning(candidates, labels)
    earlier = None if reuse is None else read_reuse(reuse, contents)
    account = earlier.account if earlier else ""
    if earlier and earlier.is_doubtful:
        doubts, account = [*doubts, account], ""
    for doubt in doubts:  # before any call is paid for
        warn(doubt, SetupWarning)

    with contextlib.closing(Workers(evaluate, workers, in_flight, timeout)) as pool:
        options = DesignOptions(sigma=sigma, reward_range=reward_range, seed=seed)
        revise = functools.partial(
            _completed, is_noisy=bool(noisy), is_default=is_default, reuse=earlier
        )
        session = session_for(path, algorithm, contents, options, revise)
        is_symmetric = traits_of(algorithm).noise is NoiseModel.SYMMETRIC
        session.begin_run(Terms(limits.budget, noisy, is_symmetric))
        if earlier:
            earlier.record(session)
        pairs = len(arms.values) * session.design.finite_items
        calls = SearchLoop(session, pool, arms, cases, limits)
        most = min(limits.budget, pairs or limits.budget)
        try:
            with (
                deferred_interrupt() as interrupt,
                tqdm(total=most, initial=calls.made, unit=" calls", disable=not shown) as bar,
            ):
                calls.run(pool.host.cancelled if pool.host else interrupt, bar)
        except KeyboardInterrupt as second:
            calls.error = second

    with deferred_interrupt():  # It is about to return anyway, with all that was paid for.
        is_cut_short = calls.error is not None
        found = Found(session, contents, doubts, interrupted=is_cut_short, stopped=calls.stopped)
        found._reuse_account = account
    if isinstance(calls.error, KeyboardInterrupt) and (pool.host or in_notebook()):
        warn(_INTERRUPTED, JaxbanditWarning)
    elif calls.error is not None:
        vars(calls.error)["result"] = found
        raise calls.error
    for doubt, category in found._warnings:
        warn(doubt, category)
    return found


async def search_async(
    evaluate: Callable[..., Any], candidates: Iterable[Any], **options: Any
) -> Found:
    """`search`, with an `async` function run on the caller's loop, which goes on meanwhile.

    It is for clients that are bound to that loop. Cancelling it gives the calls under way a second
    to end, and then gives them up.
    """
    events = threading.Event(), threading.Event()
    host = CallersLoop(options.get("workers", 1), asyncio.get_running_loop(), *events)
    options["workers"] = host
    task = asyncio.ensure_future(asyncio.to_thread(search, evaluate, candidates, **options))
    try:
        return await asyncio.shield(task)
    except asyncio.CancelledError as cancelled:
        host.cancelled.set()
        try:
            await asyncio.wait([task], timeout=_GRACE_SECONDS)
        finally:
            host.abandoned.set()
        found = await task
        if in_notebook():
            return found
        vars(cancelled)["result"] = found
        raise


def _completed(design: Design, is_noisy: bool, is_default: bool, reuse: Reuse | None) -> Design:
    """A new search's design, with what only a search decides."""
    design = dataclasses.replace(design, noisy=is_noisy and bool(design.items))
    design = _ranks.allowed_in(design) if is_default else design
    return with_order(design, reuse) if reuse else design


def _check_batch(algorithm: Algorithm, has_items: bool) -> None:
    if not has_items:
        raise ValueError("batch needs items: it is how many of them evaluate is given at once")
    if traits_of(algorithm).needs_own_pull_order:
        raise ValueError(f"batch cannot be used with {algorithm.name}, which sets its own counts")


def _check_alone(algorithm: Algorithm, minimize: bool, **settings: float | None) -> None:
    if not isinstance(algorithm, Algorithm):
        raise ValueError(f"algorithm must be one such as good_arm.paired(), got {algorithm!r}")
    if algorithm.withhold is None:
        raise ValueError(f"{algorithm.name} cannot search, as it cannot go on past a failed call")
    objective = objective_of(algorithm)
    for name, value in settings.items():
        if value is not None and value != getattr(objective, "k" if name == "top" else name):
            raise ValueError(f"{name} differs from the algorithm's: give it to the algorithm alone")
    if minimize and not objective.seeks_low:
        keyword = goal_of(algorithm).low_setting
        raise ValueError(f"to minimize with an algorithm, give that algorithm {keyword}=True")


def _check_signature(evaluate: Any, has_items: bool) -> None:
    if not callable(evaluate):
        raise ValueError(f"evaluate must be a function, got {type(evaluate).__name__}")
    try:
        signature = inspect.signature(evaluate, follow_wrapped=False)
    except (TypeError, ValueError):  # as for some that are built in
        return
    try:
        signature.bind(*[None] * (1 + has_items))
    except TypeError:
        wanted = "(candidate, item) with" if has_items else "(candidate) without"
        raise ValueError(f"evaluate must take {wanted} items, but takes {signature}") from None
