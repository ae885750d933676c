"""The compiled program: three pure functions that take a batch of trials through their steps."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbandit._core.kernel import Loop, as_one_kernel
from jaxbandit.engine import _blocks, _loops
from jaxbandit.engine._step import Lane, Shared, Step, Trial, TrialOutcome

_LOOPS: dict[Loop, Callable[[Step, Trial, Lane, Shared, Array, Array], Trial]] = {
    Loop.IN_STEP: _loops.in_step,
    Loop.IN_TURN: _loops.in_turn,
    Loop.IN_TILES: _loops.in_tiles,
    Loop.IN_BLOCKS: _blocks.in_blocks,
}


@dataclasses.dataclass(frozen=True, eq=False)
class Program(Step):
    """The three functions that are compiled for a group."""

    def start(self, lanes: Lane, shared: Shared) -> Trial:
        """Trials before their first pull."""
        initial = self._initial_traced_once
        together = jax.vmap(initial, (0, None))
        if self.style.loop not in (Loop.IN_TURN, Loop.IN_TILES):
            return together(lanes, shared)
        shapes = jax.eval_shape(initial, jax.tree.map(lambda x: x[0], lanes), shared)
        blank = jax.tree.map(lambda x: jnp.zeros((len(lanes.real), *x.shape), x.dtype), shapes)
        if self.style.loop is Loop.IN_TILES:
            return _loops.each_tile(lambda _, *inputs: together(*inputs), blank, lanes, shared)
        each = functools.partial(_loops.each_trial, lambda _, *inputs: initial(*inputs))
        return as_one_kernel(each, blank, lanes, shared)

    def advance(
        self, trials: Trial, lanes: Lane, shared: Shared, begin: Array, end: Array
    ) -> Trial:
        """Take trials that have made `begin` pulls to `end`. Donate `trials`."""
        loop, size = _LOOPS[self.style.loop], self.plate
        if size is None:
            return loop(self, trials, lanes, shared, begin, end)

        def next_plate(number: Array, trials: Trial) -> Trial:
            """Fill the plate unless it was begun before `begin`, and work through it."""
            first = number * size
            fill = functools.partial(self._with_next_plate, lanes, first, shared.pulls)
            trials = lax.fori_loop(0, jnp.int32(first >= begin), lambda _, x: fill(x), trials)
            span = jnp.maximum(first, begin), first + jnp.minimum(size, end - first)
            return loop(self, trials, lanes, shared, *span)

        return lax.fori_loop(begin // size, (end - 1) // size + 1, next_plate, trials)

    def finish(self, trials: Trial, lanes: Lane) -> TrialOutcome:
        return jax.vmap(self.outcome)(trials, lanes)

    def _with_next_plate(
        self, lanes: Lane, first: Array, last: Array | None, trials: Trial
    ) -> Trial:
        """The trials with the plate that begins after `first` pulls, in a run of `last`."""

        def fill(trial: Trial, lane: Lane) -> Trial:
            state, context = trial.state, self.context(lane, first)
            assert state.plate is not None and last is not None
            plate = state.plate.refilled(self.algorithm, context, state.algorithm, lane.keys, last)
            return trial.with_state(plate=plate)

        if self.style.loop is Loop.IN_TURN:
            return _loops.each_trial(fill, trials, lanes)
        return jax.vmap(fill)(trials, lanes)

    @functools.cached_property
    def _initial_traced_once(self) -> Callable[[Lane, Shared], Trial]:
        return jax.jit(self.initial, inline=True)
