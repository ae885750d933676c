"""`search` and `search_async`."""

from __future__ import annotations

import asyncio
import contextlib
import inspect
import os
import threading
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any

from jaxbandit import _checks
from jaxbandit._catalog import default_algorithm
from jaxbandit._claims import Claim, Standing, Topic
from jaxbandit._console import deferred_interrupt, in_notebook, is_watched
from jaxbandit._traits import NoiseModel
from jaxbandit.live.design import DesignOptions
from jaxbandit.live.session import Session
from jaxbandit.protocol import Algorithm, objective_of, traits_of
from jaxbandit.searching._candidates import labelled
from jaxbandit.searching._found import Found
from jaxbandit.searching._loop import SearchLoop
from jaxbandit.searching._resuming import session_for
from jaxbandit.searching._workers import CallersLoop, Workers

_INTERRUPTED = "interrupted: the result holds only what was done"


def search(
    evaluate: Callable[..., Any],
    candidates: Iterable[Any],
    *,
    budget: float,
    items: Iterable[Any] | None = None,
    reward_range: tuple[float, float] | None = None,
    sigma: float | None = None,
    minimize: bool = False,
    epsilon: float | None = None,
    threshold: float | None = None,
    delta: float | None = None,
    algorithm: Algorithm | None = None,
    workers: int | Executor = 1,
    in_flight: int | None = None,
    retries: int = 2,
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
        evaluate: `evaluate(candidate)`, or `evaluate(candidate, item)`, gives a number or a bool.
            It may be `async`. A call fails if it raises or returns NaN, and is then never scored.
        candidates: Any objects. A dict gives its values, named by its keys, and a table its rows.
        budget: The most calls, with retries and those of earlier runs at `path`.
        items: Test cases, in the same forms. No candidate is scored twice on one.
        reward_range: The lowest and highest possible score. Bounds need it, or `sigma`.
        sigma: The sub-Gaussian scale of a candidate's scores, if it is known.
        minimize: Seek low scores.
        epsilon: Stop once a candidate is proven to be within this of the best.
        threshold: Seek all candidates whose means are beyond it, with FDR control.
        delta: The error level of all that is claimed; 0.05 by default.
        algorithm: One from `good_arm` or `discovery`, in place of the last four settings.
        workers: How many calls run at once, in threads or as coroutines; or an executor.
        in_flight: How many calls an executor is given at once. By default its own size, if it tells
            that, and otherwise the number of cores.
        retries: How many more times a call that fails is made.
        path: A file that keeps every answer. The same call goes on from it, with any `budget`.
        labels: Names for the candidates.
        seed: Of the order of the candidates and the items.
        progress: Whether to show a bar. By default, on a terminal or in a notebook.
    """
    from tqdm import tqdm

    _check_signature(evaluate, items is not None)
    budget, retries = _checks.integer("budget", budget), _checks.integer("retries", retries, 0)
    shown = is_watched() if progress is None else _checks.flag("progress", progress)
    minimize = _checks.flag("minimize", minimize)
    if algorithm is None:
        algorithm = default_algorithm(
            threshold=threshold,
            epsilon=epsilon,
            minimize=minimize,
            delta=delta,
            on_items=items is not None,
        )
    else:
        _check_alone(algorithm, minimize, epsilon=epsilon, threshold=threshold, delta=delta)
    arms = labelled("candidate", candidates, labels)
    cases = None if items is None else labelled("item", items)

    with contextlib.closing(Workers(evaluate, workers, in_flight)) as pool:
        options = DesignOptions(sigma=sigma, reward_range=reward_range, seed=seed)
        session = session_for(path, algorithm, arms, cases, options)
        calls = SearchLoop(session, pool, arms, cases, budget=budget, retries=retries)
        most = min(budget, len(arms.values) * len(cases.values)) if cases else budget
        try:
            with (
                deferred_interrupt() as interrupt,
                tqdm(total=most, initial=calls.made, unit=" calls", disable=not shown) as bar,
            ):
                calls.run(pool.host.cancelled if pool.host else interrupt, bar)
        except KeyboardInterrupt as second:
            calls.error = second

    with deferred_interrupt():  # It is about to return anyway, with all that was paid for.
        found = Found(
            session, _claim(session, algorithm), arms, interrupted=calls.error is not None
        )
    if isinstance(calls.error, KeyboardInterrupt) and (pool.host or in_notebook()):
        warnings.warn(_INTERRUPTED, stacklevel=2)
    elif calls.error is not None:
        vars(calls.error)["result"] = found
        raise calls.error
    for doubt in found._warnings:
        warnings.warn(doubt, stacklevel=2)
    return found


async def search_async(
    evaluate: Callable[..., Any], candidates: Iterable[Any], **options: Any
) -> Found:
    """`search`, with an `async` function run on the caller's loop, which goes on meanwhile.

    It is for clients that are bound to that loop. Cancelling it acts as Ctrl-C does in `search`.
    """
    host = CallersLoop(options.get("workers", 1), asyncio.get_running_loop(), threading.Event())
    options["workers"] = host
    task = asyncio.ensure_future(asyncio.to_thread(search, evaluate, candidates, **options))
    try:
        return await asyncio.shield(task)
    except asyncio.CancelledError as cancelled:
        host.cancelled.set()
        found = await task
        if in_notebook():
            return found
        vars(cancelled)["result"] = found
        raise


def _claim(session: Session, requested: Algorithm) -> Claim:
    """The design's claim. The loop, and not the user, sees to it that every score counts."""
    chose_symmetry = traits_of(requested).noise is NoiseModel.SYMMETRIC
    claim = session.design.claim(chose_symmetry=chose_symmetry)
    return claim.with_standing(Topic.FAIR_ANSWERS, Standing.ENSURED)


def _check_alone(algorithm: Algorithm, minimize: bool, **settings: float | None) -> None:
    if not isinstance(algorithm, Algorithm):
        raise ValueError(f"algorithm must be one such as good_arm.paired(), got {algorithm!r}")
    if algorithm.withhold is None:
        raise ValueError(f"{algorithm.name} cannot search, as it cannot go on past a failed call")
    objective = objective_of(algorithm)
    for name, value in settings.items():
        if value is not None and value != getattr(objective, name):
            raise ValueError(f"with an algorithm, {name} is a setting of that algorithm")
    if minimize and not objective.seeks_low:
        keyword = "minimize" if algorithm.goal == "good_arm" else "below"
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
