"""Trials whose answers come back a plate at a time.

A plate's pulls are all chosen before its first. The usual loop then takes them in order, and the
trial's report counts only when the plate is closed.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbandit._core import plates
from jaxbandit._core.arrays import window
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.records import Records
from jaxbandit._core.steps import steps_of
from jaxbandit.engine import _loops, _world
from jaxbandit.engine._kernel import as_one_kernel
from jaxbandit.protocol import NO_ARM, Context, Pull

if TYPE_CHECKING:
    from jaxbandit.engine._program import Lane, Program, Shared, Trial


class Plate(NamedTuple):
    pulls: Records  # [size]
    first: Array  # [] the pulls that were made before it
    end: Array  # [] and by the time that it closes
    recommended: Array  # [] when it was filled, for a good arm

    @classmethod
    def empty(cls, context: Context, size: int) -> Plate:
        zero = jnp.int32(0)
        return cls(Records.of(layout_of(context), size, Pull(zero, zero)), zero, zero, zero)

    def shown(self, report: Any, made: Array) -> Any:
        """A report as it is known after some pulls: as it was, until this plate is closed."""
        report = report._replace(stopped=report.stopped & (made == self.end))
        if not hasattr(report, "arm"):
            return report
        return report._replace(arm=jnp.where(made == self.end, report.arm, self.recommended))

    def closing(self, pull: Array, made: Array) -> Array:
        """The end of the plate that holds a `pull`; 0 for pull 0, or if that plate is open."""
        end = pull + jnp.minimum(-pull % self.pulls.size, self.end - pull)
        return jnp.where(end <= made, end, 0)


def advance(
    program: Program,
    run: Callable[..., Trial],
    trials: Trial,
    lanes: Lane,
    shared: Shared,
    begin: Array,
    end: Array,
) -> Trial:
    """`run(trials, lanes, shared, begin, end)` for each plate, or part of one, in turn."""
    size: Any = program.plate

    def next_plate(number: Array, trials: Trial) -> Trial:
        first = number * size
        fill = functools.partial(_filled, program, lanes=lanes, first=first, last=shared.pulls)
        trials = lax.fori_loop(0, jnp.int32(first >= begin), lambda _, x: fill(x), trials)
        span = jnp.maximum(first, begin), first + jnp.minimum(size, end - first)
        return run(trials, lanes, shared, *span)

    return lax.fori_loop(begin // size, (end - 1) // size + 1, next_plate, trials)


def _filled(program: Program, trials: Trial, *, lanes: Lane, first: Array, last: Any) -> Trial:
    """The trials with their next plate, in a run of `last` pulls."""
    steps: Any = steps_of(program.algorithm)
    size: Any = program.plate
    room, rounds = jnp.minimum(size, last - first), (last - first - 1) // size + 1

    def fill(trial: Trial, lane: Lane) -> Trial:
        assert trial.plate is not None
        context = program.context(lane, first)
        if hasattr(steps, "demand"):
            demand = steps.demand(context, trial.state, room, rounds.astype(jnp.float32))
            pulls, wells = plates.allotted(demand, room)
        else:
            pulls, wells = _going_round(program, context, trial.state, lane, room)
        laid_out = trial.plate.pulls.replaced(plates.laid_out(pulls, wells, size))
        held = getattr(program.algorithm.report(context, trial.state), "arm", 0)
        return trial._replace(plate=Plate(laid_out, first, first + room, jnp.int32(held)))

    if program.style.one_kernel:
        return _loops.in_turn(fill, trials, lanes)
    return _loops.over_trials(fill)(trials, lanes)


def _going_round(
    program: Program, context: Context, state: Any, lane: Lane, room: Array
) -> tuple[Pull, Array]:
    """Distinct arms, and the wells that each gets if the plate is filled with them."""
    most = min(program.plate or 0, program.n)
    block, offset = jnp.divmod(context.pulls, _world.BLOCK)
    blocks = block + jnp.arange(most // _world.BLOCK + 2, dtype=jnp.int32)
    coins = _world.coins_of_blocks(lane.keys, blocks)

    def choose(state: Any, context: Context, coins: Array, room: Array) -> tuple[Any, Array, Pull]:
        none = jnp.full(most, NO_ARM, jnp.int32)
        return plates.distinct(program.algorithm, context, state, coins, Pull(none, none), room)

    inputs = state, context, window(coins, offset, most), jnp.minimum(room, most)
    _, made, pulls = as_one_kernel(choose, *inputs) if program.style.one_kernel else choose(*inputs)
    return pulls, plates.stretched(jnp.arange(most, dtype=jnp.int32) < made, room)
