"""A batch: trials of one program that run together."""

from __future__ import annotations

import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxbandit.engine._job import Indices
from jaxbandit.engine._placement import Placement
from jaxbandit.engine._recorders import Fault, Faults
from jaxbandit.engine._rows import Rows, rows_of
from jaxbandit.engine._step import Trial, TrialOutcome


class PendingTrials(NamedTuple):
    """Trials of one group, on the host, that have all come to the same pull."""

    cell: Indices  # [trials]
    trial: Indices  # [trials]
    pulls: int = 0
    layout: str = ""  # says how to read `state`
    state: tuple[NDArray[Any], ...] = ()  # [trials, ...] each leaf of a `Trial`; none at pull 0

    def take(self, which: Any) -> PendingTrials:
        state = tuple(leaf[which] for leaf in self.state)
        return self._replace(cell=self.cell[which], trial=self.trial[which], state=state)

    def where(self, mask: NDArray[np.bool_]) -> PendingTrials:
        """`take`, without a copy of the state if the [trials] mask keeps all of them."""
        return self if mask.all() else self.take(mask)

    def restarted(self) -> PendingTrials:
        return PendingTrials(self.cell, self.trial)


class Batch:
    """Trials that run together. They reach a device at first use, on the batch's own thread."""

    def __init__(self, placement: Placement, pending: PendingTrials) -> None:
        self.placement, self.stopped = placement, False
        self.cell, self.trial, self.pulls, _, self._stored = pending
        self._compiled, self._trials = placement.compiled, None

    def __len__(self) -> int:
        return len(self.cell)

    def advance(self, end: int) -> float:
        """Run up to pull `end`, unless all trials have stopped. Gives the seconds that took."""
        with self._compiled.scope():
            trials, began = self._on_device(), time.perf_counter()
            if not self.stopped:
                span = np.int32(self.pulls), np.int32(end)
                trials = self._compiled.advance(trials, self._lanes, self._shared, *span)
        # Copies: a NumPy view of a buffer would keep it from being donated.
        stopped_at = np.array(trials.state.stopped_at)[self._real]
        self._trials, self.pulls, self.stopped = trials, end, bool(stopped_at.all())
        if faults := trials.recording.find(Faults):
            fault, arm = (np.array(x)[self._real] for x in (faults.fault, faults.arm))
            if fault[worst := fault.argmax()] != Fault.NONE:
                group = self.placement.group
                raise ValueError(Fault(fault[worst]).message(arm[worst], group.algorithm, group.n))
        return time.perf_counter() - began

    def outcome(self) -> TrialOutcome:
        with self._compiled.scope():
            return self._compiled.finish(self._on_device(), self._lanes)

    def rows(self, until: int) -> Rows:
        return rows_of(self.placement.group, self.cell, self.trial, self.outcome(), until)

    def copy(self) -> Trial:
        """The trials, on the host."""
        with self._compiled.scope():
            return jax.tree.map(lambda leaf: _plain(leaf)[self._real].copy(), self._on_device())

    def pause(self) -> PendingTrials:
        """The trials as a checkpoint stores them.

        This makes one copy on the host, or on a CPU none. So drop it before the batch advances.
        """
        with self._compiled.scope():
            state = tuple(_plain(leaf)[self._real] for leaf in jax.tree.leaves(self._on_device()))
        return PendingTrials(self.cell, self.trial, self.pulls, self._compiled.layout, state)

    @property
    def _real(self) -> slice:
        return slice(len(self))

    def _on_device(self) -> Any:
        if self._trials is not None:
            return self._trials
        compiled, group, size = self._compiled, self.placement.group, self.placement.batch
        self._lanes = jax.device_put(group.lanes(self.cell, self.trial, size), compiled.split)
        self._shared = self.placement.shared
        if self.pulls:
            shapes, structure = jax.tree.flatten(compiled.shapes)
            places = np.minimum(np.arange(size), len(self) - 1)
            leaves = [  # one at a time, so that the host never holds a whole padded copy
                jax.device_put(_restored(leaf[places], like), compiled.split).block_until_ready()
                for leaf, like in zip(self._stored, shapes, strict=True)
            ]
            trials, self._stored = jax.tree.unflatten(structure, leaves), ()
        else:
            trials = compiled.start(self._lanes, self._shared)
        self._trials = jax.block_until_ready(trials)
        return trials


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(leaf: jax.Array) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def _restored(stored: np.ndarray, like: Any) -> Any:
    if _is_key(like):
        impl = jax.random.key_impl(jnp.zeros((), like.dtype))
        return jax.random.wrap_key_data(jnp.asarray(stored), impl=impl)
    return stored.view(like.dtype)  # NumPy's files keep the bits of a bfloat16, but not its name
