"""The loop for accelerators, which wait for the host at every branch and open-ended loop.

A *block* is always 256 masked steps. In each step a trial makes a pull unless it is *busy* with
work that an earlier pull left, and does one step of any pending work. So a trial may fall behind
the others, and keeps its own count of pulls. One that needs a refresh sits out the rest of its
block, and is refreshed before the next.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit._core.arrays import either, take
from jaxbandit._core.packing import PackSpec, packed
from jaxbandit._core.randomness import BLOCK
from jaxbandit._core.records import is_records, masked
from jaxbandit.engine import _loops
from jaxbandit.engine._recorders import HeldWrite, Timeline
from jaxbandit.engine._step import Lane, Shared, Step, Trial


class Running(NamedTuple):
    trial: Trial
    busy: Array | None  # [] bool; None if the algorithm never leaves any work


class RandomNumbers(NamedTuple):
    """Those of one trial, for the steps of a block."""

    first: Array  # [] the pulls before the first of them
    until: Array  # [] the pulls by which they are used up, or the run has ended
    blocks: list[Any]  # the keys of one block or two; or else all their noise, and all their coins


def in_blocks(
    program: Step, trials: Trial, lanes: Lane, shared: Shared, begin: Array, end: Array
) -> Trial:
    """Take trials from pull `begin` to `end`, in whole blocks."""
    style, capabilities = program.style, program.steps.capabilities
    pending, refresh = capabilities.pending, capabilities.refresh
    needs = functools.partial(_loops.needs, program)
    axes: Any = 0  # for `vmap`
    if style.is_dense:
        axes = Running._make([_loops.trials_last_axes(trials, style.shares_clock), 0])

    def over(function: Callable[..., Any], running: Running, *more: Any, out: Any = axes) -> Any:
        return jax.vmap(function, (axes, 0, *[0] * len(more)), out)(running, lanes, *more)

    def recorded(trial: Trial, lane: Lane) -> Running:
        """A report is noted only once no work is left, as on a CPU."""
        busy = needs(pending, trial, lane) | needs(refresh, trial, lane)
        return Running(masked(~busy, lambda x: program.record(x, lane), trial), busy)

    def random_numbers(running: Running, lane: Lane) -> RandomNumbers:
        """A trial that has fallen behind is part of the way through a block, so it needs two."""
        block, count = running.trial.state.pulls // BLOCK, 1 if running.busy is None else 2
        ahead, first = np.arange(count, dtype=np.int32), block * BLOCK
        until = first + jnp.minimum(end - first, count * BLOCK)
        if style.is_dense:  # It keeps their keys, and works each number out when it is due.
            return RandomNumbers(first, until, [program.block_keys(lane, block + i) for i in ahead])
        keys = program.block_keys(lane, block + ahead[:, None])
        return RandomNumbers(first, until, [x.reshape(-1) for x in program.drawn(keys)])

    def step(
        next_time: Array | None, running: Running, lane: Lane, drawn: RandomNumbers
    ) -> Running:
        (trial, busy), pulls = running, running.trial.state.pulls
        offset, is_ready = pulls & (BLOCK - 1), pulls < drawn.until
        if not style.is_dense:
            place = offset if busy is None else pulls - drawn.first
            noise, coin = (take(numbers, place) for numbers in drawn.blocks)
        elif busy is None:
            noise, coin = program.drawn(drawn.blocks[0], offset)
        else:
            noise, coin = program.drawn(either(pulls - drawn.first < BLOCK, *drawn.blocks), offset)

        def pull(trial: Trial) -> Trial:
            return program.pull(program.steps.absorb, trial, lane, shared, noise, coin, next_time)

        if busy is None:
            return Running(masked(is_ready, lambda x: program.record(pull(x), lane), trial), None)
        trial = masked(is_ready & ~busy, pull, trial)
        return recorded(_loops.worked(program, pending, trial, lane) if pending else trial, lane)

    def run_block(running: Running) -> Running:
        drawn = over(random_numbers, running, out=0)

        def step_all(running: Running) -> Running:
            column = running.trial.recording.column
            next_time = take(shared.times, column) if style.shares_clock else None
            return over(functools.partial(step, next_time), running, drawn)

        if style.fused_pulls:
            return _fused_block(step_all, running, style.fused_pulls)
        return (_plain_block if style.is_dense else _packed_block)(step_all, running)

    def under_way(running: Running) -> Array:
        is_due = _loops.is_due(program, running.trial, lanes, end)
        return (is_due if running.busy is None else is_due | running.busy).any()

    def awaits_refresh(running: Running, lane: Lane) -> Array:
        return needs(refresh, running.trial, lane) & ~needs(pending, running.trial, lane)

    def refreshed(running: Running, lane: Lane) -> Running:
        assert refresh is not None
        is_ready = ~needs(pending, running.trial, lane)
        return recorded(_loops.worked(program, refresh, running.trial, lane, is_ready), lane)

    def run_until_refresh(running: Running) -> Running:
        running = lax.while_loop(
            lambda x: under_way(x) & ~over(awaits_refresh, x, out=0).any(), run_block, running
        )
        return over(refreshed, running)

    def run(trials: Trial) -> Trial:
        idle = Running(trials, jnp.zeros_like(lanes.real) if pending or refresh else None)
        return lax.while_loop(under_way, run_until_refresh if refresh else run_block, idle).trial

    if not style.is_dense:
        return run(trials)
    return _loops.with_trials_last(run, trials, shared, begin, style.shares_clock)


def _plain_block(step: Callable[[Any], Any], carried: Any) -> Any:
    with jax.named_scope("each_pull"):
        return lax.fori_loop(np.int32(0), np.int32(BLOCK), lambda _, x: step(x), carried)


def _packed_block(step: Callable[[Running], Running], running: Running) -> Running:
    """A block with all the small arrays packed into one, which a single kernel then writes."""
    structure: Any
    nodes, structure = jax.tree.flatten(running, is_records)
    form = PackSpec.of([None if is_records(x) else x[0] for x in nodes])

    def pack(running: Running) -> tuple[Any, list[Any]]:
        nodes = structure.flatten_up_to(running)
        small = [None if is_records(x) else x for x in nodes]
        return jax.vmap(lambda x: packed(x, jnp))(small), [
            x if is_records(x) else None for x in nodes
        ]

    def unpack(both: tuple[Any, list[Any]]) -> Running:
        pairs = zip(jax.vmap(form.unpacked)(both[0]), both[1], strict=True)
        return Running(*structure.unflatten(small if x is None else x for small, x in pairs))

    return unpack(_plain_block(lambda x: pack(step(unpack(x))), pack(running)))


def _fused_block(step: Callable[[Running], Running], running: Running, together: int) -> Running:
    """A block whose steps are elementwise along the trials, so that XLA merges several of them.

    A `Timeline` would spoil that, as writing one of its T entries rewrites them all. So each gives
    way to a stand-in, whose writes are collected and then made once, after the block.

    A turn of the loop is two lots of steps, with a barrier between them. The first lot reads the
    loop's arrays and the second writes them. With one lot, XLA (of jax 0.10.2) would first copy
    the arrays that several kernels read, each in a kernel of its own.
    """
    structure: Any
    nodes, structure = jax.tree.flatten(running, lambda x: isinstance(x, Timeline))
    timelines = {i: x for i, x in enumerate(nodes) if isinstance(x, Timeline)}

    def with_nodes(nodes: list[Any], others: dict[int, Any]) -> Running:
        return Running(*structure.unflatten(others.get(i, x) for i, x in enumerate(nodes)))

    def one(running: Running, _: None) -> tuple[Running, dict[int, HeldWrite]]:
        nodes = structure.flatten_up_to(running := step(running))
        return running, {i: nodes[i] for i in timelines}

    def several(running: Running, _: None) -> tuple[Running, dict[int, HeldWrite]]:
        running, writes = lax.scan(one, running, length=together, unroll=True)
        return lax.optimization_barrier(running), writes

    held = {i: jax.vmap(Timeline.held_back, -1, -1)(x) for i, x in timelines.items()}
    with jax.named_scope("each_pull"):
        start = with_nodes(nodes, held)
        running, writes = lax.scan(several, start, length=BLOCK // together, unroll=2)
    writes = jax.tree.map(lambda x: x.reshape(BLOCK, *x.shape[2:]), writes)
    written = {i: jax.vmap(Timeline.caught_up, -1, -1)(x, writes[i]) for i, x in timelines.items()}
    return with_nodes(structure.flatten_up_to(running), written)
