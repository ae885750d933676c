"""The loops over pulls: for trials in step, for one at a time, and in an accelerator's blocks."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit._core.arrays import put, take
from jaxbandit._core.records import is_records, masked
from jaxbandit._core.steps import Steps
from jaxbandit.engine import _world
from jaxbandit.engine._world import BLOCK
from jaxbandit.protocol import TRIAL_AXIS

if TYPE_CHECKING:
    from jaxbandit.engine._program import Lane, Program, Shared, Trial

over_trials = functools.partial(jax.vmap, axis_name=TRIAL_AXIS)


def in_step(
    program: Program,
    over: Any,
    trials: Trial,
    lanes: Lane,
    shared: Shared,
    begin: Array,
    end: Array,
) -> Trial:
    """The plain loop, in which a step does all its own work. `over` maps it over the trials."""

    def step(trial: Trial, lane: Lane, noise: Array, coins: Array, first: Array, i: Array) -> Trial:
        trial, coin = trial._replace(pulls=first + i), take(coins, i)
        trial = program.pull(program.algorithm.observe, trial, lane, shared, take(noise, i), coin)
        return program.record(trial, lane, coin)

    def run_block(block: Array, trials: Trial) -> Trial:
        first, drawn = block * BLOCK, over(lambda key: program.drawn(key, block))(keys)
        start, stop = jnp.maximum(begin - first, 0), jnp.minimum(end - first, BLOCK)
        each = over(step, (0, 0, 0, 0, None, None))
        with jax.named_scope("each_pull"):
            return lax.fori_loop(start, stop, lambda i, x: each(x, lanes, *drawn, first, i), trials)

    keys = over(_world.streams)(lanes.keys)
    return lax.fori_loop(begin // BLOCK, (end - 1) // BLOCK + 1, run_block, trials)


def alone(
    program: Program, trial: Trial, lane: Lane, shared: Shared, begin: Array, end: Array
) -> Trial:
    until = jnp.where(trial.stopped_at == 0, end, 0)
    done = in_step(program, lambda function, *_: function, trial, lane, shared, begin, until)
    return done._replace(plate=trial.plate)  # which shows `in_turn` that it is unchanged


def in_fixed_blocks(
    program: Program, steps: Steps, trials: Trial, lanes: Lane, shared: Shared, end: Array
) -> Trial:
    """The loop for accelerators, which wait for the host at every branch and open-ended loop.

    A block is a fixed number of masked steps. A trial that owes work does a unit of it in each,
    and so may fall behind the others. One that is stale sits out the rest of the block.
    """

    def asks(question: Callable[..., Any], trial: Trial, lane: Lane) -> Array:
        return jnp.asarray(question(program.context(lane, trial.pulls), trial.state))

    def does(work: Callable[..., Any], wanted: Array, trial: Trial, lane: Lane) -> Trial:
        state = masked(
            wanted, functools.partial(work, program.context(lane, trial.pulls)), trial.state
        )
        return trial._replace(state=state)

    def recorded(trial: Trial, lane: Lane) -> Trial:
        busy = asks(steps.owes, trial, lane) | asks(steps.stale, trial, lane)
        return masked(~busy, lambda x: program.record(x, lane), trial._replace(busy=busy))

    def step(trial: Trial, lane: Lane, noise: Array, coins: Array, first: Array) -> Trial:
        drawn = (take(numbers, trial.pulls - first) for numbers in (noise, coins))
        ready = (trial.pulls < end) & ~trial.busy
        trial = masked(ready, lambda x: program.pull(steps.absorb, x, lane, shared, *drawn), trial)
        return recorded(does(steps.settle, asks(steps.owes, trial, lane), trial, lane), lane)

    def draw(trial: Trial, lane: Lane) -> tuple[Array, ...]:
        keys, block = _world.streams(lane.keys), trial.pulls // BLOCK
        both = jax.vmap(program.drawn, (None, 0))(keys, block + np.arange(2, dtype=np.int32))
        return *(numbers.reshape(-1) for numbers in both), block * BLOCK

    def run_block(trials: Trial) -> Trial:
        drawn = over_trials(draw)(trials, lanes)
        with jax.named_scope("each_pull"):
            return _repeated(BLOCK, lambda x: over_trials(step)(x, lanes, *drawn), trials)

    def waits(trial: Trial, lane: Lane) -> Array:
        return asks(steps.stale, trial, lane) & ~asks(steps.owes, trial, lane)

    def refresh(trial: Trial, lane: Lane) -> Trial:
        return recorded(does(steps.refresh, waits(trial, lane), trial, lane), lane)

    def under_way(trials: Trial) -> Array:
        return ((trials.pulls < end) | trials.busy).any()

    def run_until_stale(trials: Trial) -> Trial:
        trials = lax.while_loop(
            lambda x: under_way(x) & ~over_trials(waits)(x, lanes).any(), run_block, trials
        )
        return over_trials(refresh)(trials, lanes)

    return lax.while_loop(under_way, run_until_stale, trials)


def in_turn(work: Callable[..., Trial], trials: Trial, lanes: Lane, *shared: Any) -> Trial:
    """`work` on one real trial after another, so that its state stays in the cache."""

    def one(i: Array, trials: Trial) -> Trial:
        def put_back(batch: Array, old: Array, new: Array) -> Array:
            return batch if new is old else put(batch, i, new)  # or XLA copies the whole batch

        trial, lane = jax.tree.map(lambda batch: take(batch, i), (trials, lanes))
        return jax.tree.map(put_back, trials, trial, work(trial, lane, *shared))

    return lax.fori_loop(np.int32(0), lanes.real.sum(dtype=jnp.int32), one, trials)


def _repeated(times: int, step: Callable[[Trial], Trial], trials: Trial) -> Trial:
    """Loop with all small arrays packed into one, which then takes one kernel to write."""
    structure: Any
    nodes, structure = jax.tree.flatten(trials, is_records)
    small = {i: x for i, x in enumerate(nodes) if not is_records(x)}
    ends = np.cumsum([x[0].size for x in small.values()])

    def pack(trials: Trial) -> tuple[Array, list[Any]]:
        nodes = structure.flatten_up_to(trials)
        words = [_as(nodes[i], jnp.int32).reshape(len(x), -1) for i, x in small.items()]
        return jnp.concatenate(words, axis=1), [
            None if i in small else x for i, x in enumerate(nodes)
        ]

    def unpack(packed: tuple[Array, list[Any]]) -> Trial:
        words, nodes = packed[0], list(packed[1])
        for (i, like), end in zip(small.items(), ends, strict=True):
            nodes[i] = _as(words[:, end - like[0].size : end], like.dtype).reshape(like.shape)
        return structure.unflatten(nodes)

    return unpack(
        lax.fori_loop(
            np.int32(0), np.int32(times), lambda _, x: pack(step(unpack(x))), pack(trials)
        )
    )


def _as(array: Array, dtype: Any) -> Array:
    return (
        array.astype(dtype)
        if bool in (array.dtype, dtype)
        else lax.bitcast_convert_type(array, dtype)
    )
