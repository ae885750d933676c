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

    def over(function: Callable[..., Any], running: Running, out: Any = axes) -> Any:
        return jax.vmap(function, (axes, 0), out)(running, lanes)

    def recorded(trial: Trial, lane: Lane) -> Running:
        """A report is noted only once no work is left, as on a CPU."""
        busy = needs(pending, trial, lane) | needs(refresh, trial, lane)
        return Running(masked(~busy, lambda x: program.record(x, lane), trial), busy)

    def step(next_time: Array | None, running: Running, lane: Lane, numbers: Any) -> Running:
        trial, busy = running
        is_ready, noise, coin = numbers.of(program, trial.state.pulls, end)

        def pull(trial: Trial) -> Trial:
            return program.pull(program.steps.absorb, trial, lane, shared, noise, coin, next_time)

        if busy is None:
            return Running(masked(is_ready, lambda x: program.record(pull(x), lane), trial), None)
        trial = masked(is_ready & ~busy, pull, trial)
        return recorded(_loops.worked(program, pending, trial, lane) if pending else trial, lane)

    def run_block(running: Running) -> Running:
        kind: Any = (
            _DrawnAhead if not style.is_dense else _TwoKeys if pending or refresh else _OneKey
        )
        clock = None if style.shares_clock else 0
        own = kind(clock, 0)  # the axes of the trials
        prepare = functools.partial(kind.prepared, program, end)
        numbers = jax.vmap(prepare, (clock, 0), own)(running.trial.state.pulls, lanes)

        def step_all(running: Running) -> Running:
            column = running.trial.recording.column
            next_time = take(shared.times, column) if style.shares_clock else None
            each = jax.vmap(functools.partial(step, next_time), (axes, 0, own), axes)
            return each(running, lanes, numbers)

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


# A trial's random numbers for a block, in three forms. Each is `prepared` before the block, and its
# `of` says at each step whether the trial may pull, with that pull's noise and coin.


class _DrawnAhead(NamedTuple):
    """For trees. A trial that has fallen behind is midway through a block, so two are drawn."""

    first: Array  # [] the pulls before the first of them
    drawn: Any  # [2 · BLOCK] their noise, and their coins

    @classmethod
    def prepared(cls, program: Step, end: Array, pulls: Array, lane: Lane) -> _DrawnAhead:
        keys = program.block_keys(lane, pulls // BLOCK + np.arange(2, dtype=np.int32)[:, None])
        return cls(pulls // BLOCK * BLOCK, [x.reshape(-1) for x in program.drawn(keys)])

    def of(self, program: Step, pulls: Array, end: Array) -> tuple[Array, ...]:
        return pulls < end, *(take(numbers, pulls - self.first) for numbers in self.drawn)


class _TwoKeys(NamedTuple):
    """For the dense layout, which works each number out when it is due, and so gathers none."""

    first: Array  # [] the pulls before the first block
    keys: Any  # of both blocks

    @classmethod
    def prepared(cls, program: Step, end: Array, pulls: Array, lane: Lane) -> _TwoKeys:
        block = pulls // BLOCK
        return cls(block * BLOCK, [program.block_keys(lane, block + i) for i in (0, 1)])

    def of(self, program: Step, pulls: Array, end: Array) -> tuple[Array, ...]:
        keys = either(pulls - self.first < BLOCK, *self.keys)
        return pulls < end, *program.drawn(keys, pulls & (BLOCK - 1))


class _OneKey(NamedTuple):
    """For dense trials that never fall behind: a block of steps ends with its block of numbers."""

    until: Array  # [] the pulls by then, or by the end of the run if that is sooner
    keys: Any

    @classmethod
    def prepared(cls, program: Step, end: Array, pulls: Array, lane: Lane) -> _OneKey:
        block, offset = jnp.divmod(pulls, BLOCK)
        until = pulls + jnp.minimum(BLOCK - offset, end - pulls)
        return cls(until, program.block_keys(lane, block))

    def of(self, program: Step, pulls: Array, end: Array) -> tuple[Array, ...]:
        return pulls < self.until, *program.drawn(self.keys, pulls & (BLOCK - 1))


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
