"""Loops that take a batch of trials from pull `begin` to `end`. That of accelerators is `_blocks`.

Read `in_step` first: it is `vmap` of the step, in a loop. The others make the same pulls, arranged
to suit a device.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit._core.arrays import either, put, take, window
from jaxbandit._core.capabilities import Work
from jaxbandit._core.kernel import as_one_kernel
from jaxbandit._core.randomness import BLOCK
from jaxbandit._core.records import masked
from jaxbandit.engine._step import Lane, Shared, Step, Trial

TILE = 512
"""Dense trials that a CPU takes together: enough to share the cost of each launch."""


def in_step(
    program: Step,
    trials: Trial,
    lanes: Lane,
    shared: Shared,
    begin: Array,
    end: Array,
    over: Callable[..., Callable[..., Any]] = jax.vmap,
) -> Trial:
    """The plain loop, in which all trials pull together.

    `over` maps a function over the trials. Random numbers are drawn a block of pulls at a time.
    """

    def step(trial: Trial, lane: Lane, noise: Array, coins: Array, first: Array, i: Array) -> Trial:
        trial = trial.with_state(pulls=first + i)  # which tells the compiler that all are alike
        return program.step(trial, lane, shared, take(noise, i), take(coins, i))

    def run_block(block: Array, trials: Trial) -> Trial:
        first = block * BLOCK
        drawn = over(lambda lane: program.drawn(program.block_keys(lane, block)))(lanes)
        start, stop = jnp.maximum(begin - first, 0), jnp.minimum(end - first, BLOCK)
        each = over(step, (0, 0, 0, 0, None, None))
        with jax.named_scope("each_pull"):
            return lax.fori_loop(start, stop, lambda i, x: each(x, lanes, *drawn, first, i), trials)

    return lax.fori_loop(begin // BLOCK, (end - 1) // BLOCK + 1, run_block, trials)


def in_turn(
    program: Step, trials: Trial, lanes: Lane, shared: Shared, begin: Array, end: Array
) -> Trial:
    """`in_step` for one trial after another, as one CPU kernel. A stopped trial is skipped."""

    def alone(trial: Trial, lane: Lane, shared: Shared, begin: Array, end: Array) -> Trial:
        until = jnp.where(trial.state.stopped_at == 0, end, 0)
        done = in_step(program, trial, lane, shared, begin, until, over=lambda one, *_: one)
        return done.with_state(plate=trial.state.plate)  # which shows `each_trial` it is unchanged

    return as_one_kernel(functools.partial(each_trial, alone), trials, lanes, shared, begin, end)


def in_tiles(
    program: Step, trials: Trial, lanes: Lane, shared: Shared, begin: Array, end: Array
) -> Trial:
    """The dense layout on a CPU: a tile of trials at a time, along the vector lanes."""
    return each_tile(functools.partial(_one_tile, program), trials, lanes, shared, begin, end)


def _one_tile(
    program: Step, trials: Trial, lanes: Lane, shared: Shared, begin: Array, end: Array
) -> Trial:
    """All trials are at the same pull. It ends early once every one of them has stopped.

    Deferred work is looped over outside the `vmap`, whose loops would turn the state's axes round
    at every pull. A refresh is done outside the loop over pulls too, for the same reason.
    """
    axes, capabilities = trials_last_axes(trials, shares_clock=True), program.steps.capabilities
    pending, refresh = capabilities.pending, capabilities.refresh

    def over(function: Callable[..., Any], trials: Trial, *more: Any, out: Any = axes) -> Any:
        return jax.vmap(function, (axes, 0, *[0] * len(more)), out)(trials, lanes, *more)

    def any_needs(work: Work | None, trials: Trial) -> Array:
        return over(functools.partial(needs, program, work), trials, out=0).any()

    def drained(work: Work, trials: Trial) -> Trial:
        do = functools.partial(worked, program, work)
        return lax.while_loop(
            functools.partial(any_needs, work),
            lambda x: over(do, lax.optimization_barrier(x)),
            trials,
        )

    def record_unless_stale(trial: Trial, lane: Lane, coin: Array) -> Trial:
        record = functools.partial(program.record, lane=lane, coin=coin)
        return (
            masked(~needs(program, refresh, trial, lane), record, trial)
            if refresh
            else record(trial)
        )

    def step(trials: Trial, noise: Array, coins: Array) -> Trial:
        absorb, next_time = program.steps.absorb, take(shared.times, trials.recording.column)

        def pull(trial: Trial, lane: Lane, noise: Array, coin: Array) -> Trial:
            return program.pull(absorb, trial, lane, shared, noise, coin, next_time)

        trials = over(pull, trials, noise, coins)
        return over(record_unless_stale, drained(pending, trials) if pending else trials, coins)

    def run_block(trials: Trial) -> Trial:
        """Up to the end of the block, or until some trial needs a refresh."""
        block, start = jnp.divmod(trials.state.pulls, BLOCK)
        stop = trials.state.pulls + jnp.minimum(end - trials.state.pulls, BLOCK - start)
        keys = jax.vmap(program.block_keys, (0, None))(lanes, block)
        draw = functools.partial(jax.vmap(program.drawn, (0, None)), keys)

        def goes_on(carried: tuple[Trial, Any]) -> Array:
            is_early = carried[0].state.pulls < stop
            return is_early & ~any_needs(refresh, carried[0]) if refresh else is_early

        # A pull's numbers are drawn in the step before, or XLA would draw them again for each slot.
        def one(carried: tuple[Trial, Any]) -> tuple[Trial, Any]:
            trials = step(carried[0], *carried[1])
            return trials, draw(trials.state.pulls - block * BLOCK)

        with jax.named_scope("each_pull"):
            trials = lax.while_loop(goes_on, one, (trials, draw(start)))[0]
        return over(program.record, drained(refresh, trials)) if refresh else trials

    def run(trials: Trial) -> Trial:
        return lax.while_loop(lambda x: is_due(program, x, lanes, end).any(), run_block, trials)

    return with_trials_last(run, trials, shared, begin, shares_clock=True)


def is_due(program: Step, trials: Trial, lanes: Lane, end: Array) -> Array:
    """[B] whether each trial has more pulls to make before `end`."""
    goes_on = any(kind.needs_every_pull for kind in program.recorders)
    return (trials.state.pulls < end) & lanes.real & ((trials.state.stopped_at == 0) | goes_on)


def needs(program: Step, work: Work | None, trial: Trial, lane: Lane) -> Array:
    """Whether a trial's algorithm has some `work` to do."""
    context = program.context(lane, trial.state.pulls)
    return jnp.asarray(work is not None and work.is_needed(context, trial.state.algorithm))


def worked(
    program: Step, work: Work, trial: Trial, lane: Lane, is_ready: Array | bool = True
) -> Trial:
    """The trial after one step of `work`, if it needs that and `is_ready` for it."""
    do = functools.partial(work.do, program.context(lane, trial.state.pulls))
    wanted = needs(program, work, trial, lane) & is_ready
    return trial.with_state(algorithm=masked(wanted, do, trial.state.algorithm))


def with_trials_last(
    run: Callable[[Trial], Trial], trials: Trial, shared: Shared, begin: Array, shares_clock: bool
) -> Trial:
    """`run` on a dense batch whose trials are the last axis of every array, and not the first.

    If it `shares_clock`, all trials have one count of pulls and one column. Recording at a time
    then writes a single row.
    """
    moved = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), trials)
    if not shares_clock:
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), run(moved))
    done = run(_with_clock(moved, begin, (shared.times < begin).sum(dtype=jnp.int32)))
    # A trial that was left behind when it stopped has no record of the times since.
    done = _with_clock(done, *either(trials.state.pulls == begin, _clock(done), _clock(trials)))
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), done)


def trials_last_axes(trials: Trial, shares_clock: bool) -> Any:
    """The axes by which `vmap` maps over the batch that `with_trials_last` gives."""
    return _with_clock(jax.tree.map(lambda _: -1, trials), None, None) if shares_clock else -1


def _clock(trials: Trial) -> tuple[Array, Array]:
    return trials.state.pulls, trials.recording.column


def _with_clock(trials: Trial, pulls: Any, column: Any) -> Trial:
    return Trial(trials.state._replace(pulls=pulls), trials.recording._replace(column=column))


def each_trial(work: Callable[..., Trial], trials: Trial, lanes: Lane, *shared: Any) -> Trial:
    """`work` on one real trial after another, so that its state stays in the cache."""

    def one(i: Array, trials: Trial) -> Trial:
        def put_back(batch: Array, old: Array, new: Array) -> Array:
            return batch if new is old else put(batch, i, new)  # or XLA copies the whole batch

        trial, lane = jax.tree.map(lambda batch: take(batch, i), (trials, lanes))
        return jax.tree.map(put_back, trials, trial, work(trial, lane, *shared))

    return lax.fori_loop(np.int32(0), lanes.real.sum(dtype=jnp.int32), one, trials)


def each_tile(work: Callable[..., Trial], trials: Trial, lanes: Lane, *shared: Any) -> Trial:
    """`work` on a `TILE` of trials at a time, so that their state stays in a CPU's cache.

    Tiles that only pad the batch are skipped.
    """
    if len(lanes.real) <= TILE or len(lanes.real) % TILE:
        return work(trials, lanes, *shared)

    def one(tile: Array, trials: Trial) -> Trial:
        def put_back(batch: Array, new: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(batch, new, tile * TILE, 0)

        some = jax.tree.map(lambda batch: window(batch, tile * TILE, TILE), (trials, lanes))
        return jax.tree.map(put_back, trials, work(*some, *shared))

    return lax.fori_loop(np.int32(0), lanes.real[::TILE].sum(dtype=jnp.int32), one, trials)
