"""The trials that are running now: one batch to a thread, all at the same pull."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
from concurrent.futures import Executor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbandit._version import __version__
from jaxbandit.engine import devices
from jaxbandit.engine.job import Group
from jaxbandit.engine.ledger import Flight, Rows, harvest
from jaxbandit.protocol import NO_ARM


def layout(group: Group) -> str:
    """Names the form of a group's state. Another release may read the same arrays otherwise."""
    leaves = [(leaf.shape, str(leaf.dtype)) for leaf in jax.tree.leaves(group.shapes)]
    return hashlib.sha256(repr((__version__, group.program.fan_out, leaves)).encode()).hexdigest()


@dataclasses.dataclass(eq=False)
class Station:
    """A group on its hardware."""

    group: Group
    placement: devices.Placement
    chunk: int  # pulls between two returns to Python

    @functools.cached_property
    def program(self) -> devices.Compiled:
        return devices.compiled(self.group, self.placement)


class Wave:
    def __init__(self, station: Station, flight: Flight, threads: Executor) -> None:
        group, placement = station.group, station.placement
        program, shared = station.program, placement.replicate((group.tables, group.times))
        self.size, self.pulls = len(flight.cell), flight.pulls
        self._threads = threads
        self._batches = [
            _Batch(station, program, shared, flight.take(slice(first, first + placement.batch)))
            for first in range(0, self.size, placement.batch)
        ]
        list(threads.map(_Batch.start, self._batches))

    @property
    def stopped(self) -> bool:
        return all(batch.stopped for batch in self._batches)

    def advance(self, end: int) -> None:
        list(self._threads.map(lambda batch: batch.advance(end), self._batches))
        self.pulls = end

    def rows(self, until: int) -> list[Rows]:
        return list(self._threads.map(lambda batch: batch.rows(until), self._batches))

    def flights(self) -> list[Flight]:
        return [batch.snapshot() for batch in self._batches if batch.pulls]


class _Batch:
    def __init__(
        self, station: Station, program: devices.Compiled, shared: Any, flight: Flight
    ) -> None:
        self.group, self.placement, self.program = station.group, station.placement, program
        self.tables, self.times = shared
        self.flight, self.pulls, self.stopped = flight._replace(state=()), flight.pulls, False
        # A short batch repeats its last trial, so that all have one shape.
        padded = flight.take(np.minimum(np.arange(self.placement.batch), len(flight.cell) - 1))
        self.lanes = self.placement.split(self.group.lanes(padded.cell, padded.trial))
        self.trials: Any = None
        if flight.pulls:
            shapes, structure = jax.tree.flatten(self.group.shapes)
            leaves = map(_restored, padded.state, shapes)
            self.trials = self.placement.split(jax.tree.unflatten(structure, leaves))

    def start(self) -> None:
        if self.trials is None:
            self.trials = jax.block_until_ready(self.program.start(self.lanes, self.times))

    def advance(self, end: int) -> None:
        if self.stopped:
            return
        span = np.int32(self.pulls), np.int32(end)
        self.trials = self.program.advance(self.trials, self.lanes, self.tables, self.times, *span)
        # Copies: a NumPy view of a buffer would keep it from being donated.
        stopped_at, bad_arm = np.array(self.trials.stopped_at), np.array(self.trials.bad_arm)
        self.pulls, self.stopped = end, bool(stopped_at.all())
        if bad_arm.max() != NO_ARM:
            raise ValueError(
                f"function gave arm {bad_arm.max()} a reward that is not finite, "
                "or is outside reward_range"
            )

    def rows(self, until: int) -> Rows:
        report = self.program.report(self.trials, self.lanes, np.int32(self.pulls))
        trials, report = jax.device_get((self.trials._replace(state=None), report))
        return harvest(self.flight, trials, report, self.group.times, self.pulls, until)

    def snapshot(self) -> Flight:
        leaves = (_plain(leaf)[: len(self.flight.cell)] for leaf in jax.tree.leaves(self.trials))
        state = tuple(leaf.copy() for leaf in leaves)
        return self.flight._replace(pulls=self.pulls, layout=layout(self.group), state=state)


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(leaf: jax.Array) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def _restored(stored: np.ndarray, like: Any) -> Any:
    if _is_key(like):
        impl = jax.random.key_impl(jnp.zeros((), like.dtype))
        return jax.random.wrap_key_data(jnp.asarray(stored), impl=impl)
    return stored.view(like.dtype)  # NumPy's files keep the bits of a bfloat16, but not its name
