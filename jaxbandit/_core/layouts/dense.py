"""The layout for few arms and many trials, in which masks stand in for gathers.

Each field of a record is an array of its own, [slots, trials] once the step is vmapped. A read is a
masked sum over the slots and a write is a select, so each costs O(slots). But they use only plain
arithmetic along the trials, which fills a CPU's vector lanes, a GPU's warps and a TPU's lanes.
There are no trees: the leader is found by a pass over the scores. It needs no x64.

For a GPU the slots are also kept apart, each an array [trials] of its own. A step is then purely
elementwise, and XLA keeps a trial's state in registers through several pulls.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit._core.arrays import either, key_of, pick, put, score_of, take, window
from jaxbandit._core.layouts.base import Leader, Ranking, Segment
from jaxbandit._core.layouts.in_step import InStep
from jaxbandit._core.records import Records
from jaxbandit._jax import materialized

Field = Any  # [size] int32; or if the slots are apart, a tuple of [] int32
Fields = tuple[Field, ...]
Bounds = tuple[Any, ...]  # a first slot, the slot after the last, and a slot to leave out
CPU_RUN = 16
"""The `fan_out` for a CPU."""
_MOST_RUNS = 32  # more would take long to compile
_MOST_PAIRS = 2**15  # that `inverse` compares to avoid a scatter, which takes linear memory
_LOWEST = np.int32(-(2**31))  # a key below that of any score
_MINUS_INFINITY = np.int32(-0x7F800000)  # as a key


@dataclasses.dataclass(frozen=True)
class Dense(InStep):
    """`data` is a tuple of [size] words for each field.

    A pass over the slots takes them in runs of `fan_out`. A CPU's compiler vectorises along the
    trials only if it can unroll the run, which it does up to 16 slots. A `fan_out` of 1 keeps
    the slots apart, unless they are too many to compile one by one.
    """

    counters_a_row = 8

    def store(self, columns: list[Array]) -> Fields:
        if self.fan_out == 1 and len(columns[0]) <= _MOST_RUNS:
            return tuple(tuple(column) for column in columns)
        return tuple(columns)

    def columns(self, data: Fields, fields: int, size: int) -> list[Array]:
        return [jnp.stack(field, dtype=jnp.int32) if _is_apart(field) else field for field in data]

    def narrowed(self, data: Fields, field: int) -> Fields:
        """Each kernel of a fused step reads every slot's arm, so that is a tenth of its bytes."""
        if not _is_apart(data[field]):
            return data
        return *data[:field], tuple(map(jnp.int8, data[field])), *data[field + 1 :]

    def window(self, data: Fields, fields: int, start: Array, size: int) -> list[Array]:
        return [window(field, start, size) for field in self.columns(data, fields, size)]

    def inverse(self, values: Array, size: int) -> Array:
        if len(values) * size > _MOST_PAIRS:
            return super().inverse(values, size)
        places = np.arange(len(values), dtype=np.int32)
        return jnp.where(values == np.arange(size, dtype=np.int32)[:, None], places, -1).max(1)

    def argmin(self, data: Fields, fields: int, size: int, of: Callable[..., Array]) -> Array:
        if _is_apart(data[0]):
            records = ([*map(jnp.int32, words)] for words in zip(*data, strict=True))
            each = (of(np.int32(slot), words) for slot, words in enumerate(records))
            return self.leader(tuple(key_of(-value) for value in each))[1]
        values = of(np.arange(size, dtype=np.int32), list(data))
        return self.leader(key_of(-values))[1]

    def read(self, data: Fields, fields: int, index: Array) -> Fields:
        index, runs = jnp.asarray(index), self._runs(len(data[0]))
        if _is_apart(data[0]):
            return _read_apart(data, index)
        parts = [_read(tuple(field[run] for field in data), index - run.start) for run in runs]
        return tuple(functools.reduce(jnp.add, words) for words in zip(*parts, strict=True))

    def settled(self, data: Fields, record: Any) -> Any:
        """With the slots apart, a barrier would end the kernel that holds them in registers."""
        return record if _is_apart(data[0]) else super().settled(data, record)

    def once(self, values: Any) -> Any:
        return _materialized(values) if self.fan_out == CPU_RUN else values

    def leader(self, keys: Field, bounds: Bounds | None = None) -> tuple[Array, Array]:
        """The highest of some [slots] `keys` within `bounds`, and the lowest slot that has it."""
        if _is_apart(keys):
            return _leader_apart(keys, bounds)
        leaders = []
        for run in self._runs(len(keys)):
            key, slot = _leader(
                keys[run], bounds and tuple(jnp.int32(x - run.start) for x in bounds)
            )
            leaders.append((key, slot + run.start))
        return functools.reduce(
            lambda best, later: either(later[0] > best[0], later, best), leaders
        )

    def _runs(self, size: int) -> list[slice]:
        length = self.fan_out if size <= _MOST_RUNS * self.fan_out else size
        return [slice(start, start + length) for start in range(0, size, length)]

    def rows(self, data: Fields, fields: int, chosen: range, row: Array, width: int) -> Array:
        data = tuple(self.columns(data, fields, len(data[0])))
        here = np.arange(len(data[0]) // width, dtype=np.int32)[:, None] == row[..., None, None]
        rows = (jnp.where(here, data[i].reshape(-1, width), 0) for i in chosen)
        return jnp.stack([x.sum(-2, dtype=jnp.int32) for x in rows], -1)

    def write(self, data: Fields, index: Array, words: Fields, wanted: Array | None) -> Fields:
        old = tuple(x for x, y in zip(data, words, strict=True) if y is not None)
        new = tuple(y for y in words if y is not None)
        written = iter((_write_apart if _is_apart(old[0]) else _write)(old, index, new, wanted))
        return tuple(x if y is None else next(written) for x, y in zip(data, words, strict=True))

    def add(self, data: Fields, index: Array, amount: Array, wanted: Array | None) -> Fields:
        amount = amount if wanted is None else amount * wanted
        if _is_apart(counters := data[0]):
            parts = (jnp.where(index == slot, amount, 0) for slot in range(len(counters)))
            return (
                tuple(x + y.sum(dtype=jnp.int32) for x, y in zip(counters, parts, strict=True)),
            )
        return (_add(counters, index, amount),)

    def gathered(self, words: Sequence[Array], skipped: int | None = None) -> Fields:
        return tuple(None if i == skipped else word for i, word in enumerate(words))

    def ranking(
        self,
        slots: int,
        bits: int,
        scores: Sequence[Any],
        filled: Callable[[Array], Array],
        segments: Segment | None = None,
    ) -> Ranking:
        is_filled = filled(jnp.arange(slots, dtype=jnp.int32))
        keys = [key_of(jnp.where(is_filled, score, -jnp.inf)) for score in scores]
        return DenseRanking(Records.of(self, slots, keys))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseRanking(Ranking):
    keys: Records  # [slots] the `key_of` each score

    def set(self, slot: Array, scores: Sequence[Array], bits: Any) -> DenseRanking:
        return DenseRanking(self.keys.set(slot, [*map(key_of, scores)]))

    def replaced(self, scores: Sequence[Array]) -> DenseRanking:
        return DenseRanking(self.keys.replaced([*map(key_of, scores)]))

    def best(self, which: int, within: Segment, without: Array | None = None) -> Leader:
        if np.ndim(within.first) or np.ndim(within.bits):
            segments = zip(*np.broadcast_arrays(*within), strict=True)
            leaders = [self.best(which, Segment(*one)) for one in segments]
            return Leader(*map(jnp.stack, zip(*leaders, strict=True)))
        bounds: Bounds | None
        keys, first = self.keys.data[which], within.first
        if isinstance(within.bits, Array) or isinstance(first, Array):
            bounds = first, first + (1 << within.bits), -1 if without is None else without
            offset = 0
        else:  # The segment is known while tracing, so it can be cut out.
            keys, offset = keys[first : first + (1 << within.bits)], first
            bounds = None if without is None else (0, len(keys), without - first)
        key, slot = cast(Dense, self.keys.layout).leader(keys, bounds)
        return Leader(score_of(jnp.maximum(key, _MINUS_INFINITY)), slot + offset)


def trials_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function for one trial, from one whose arrays all have the trials as their last axis.

    That axis has size 1 in an argument that all trials share. Left to itself, `vmap` would move
    the trials to the first axis at every broadcast. Here it moves them there and back, and XLA
    cancels the two.
    """

    @jax.custom_batching.custom_vmap
    def single(*arguments: Any) -> Any:
        results = function(*jax.tree.map(lambda x: x[..., None], arguments))
        return jax.tree.map(lambda x: x[..., 0], results)

    @single.def_vmap
    def batch(trials: int, is_batched: Any, *arguments: Any) -> tuple[Any, Any]:
        def inward(x: Array, batched: bool) -> Array:
            return jnp.moveaxis(x, 0, -1) if batched else x[..., None]

        def outward(x: Array) -> Array:
            return jnp.moveaxis(jnp.broadcast_to(x, (*x.shape[:-1], trials)), -1, 0)

        results = function(*jax.tree.map(inward, arguments, tuple(is_batched)))
        return jax.tree.map(outward, results), jax.tree.map(lambda _: True, results)

    return jax.jit(single)  # which is traced once for each shape


def _slots(size: int, index: Array) -> Array:
    """[size, 1, ...] the slots' numbers, to compare with an `index`."""
    return lax.broadcasted_iota(jnp.int32, (size, *[1] * index.ndim), 0)


@trials_last
def _materialized(values: Any) -> Any:
    return jax.tree.map(materialized, values)


@trials_last
def _read(data: Fields, index: Array) -> Fields:
    if len(data[0]) == 1:
        return tuple(jnp.where(index == 0, field[0], 0) for field in data)
    here = _slots(len(data[0]), index) == index
    spread = (jnp.expand_dims(field, range(1, index.ndim)) for field in data)
    return tuple(jnp.where(here, field, 0).sum(0, dtype=jnp.int32) for field in spread)


@trials_last
def _write(data: Fields, index: Array, words: Fields, wanted: Array | None) -> Fields:
    is_one_row = index.shape == (1,) and all(
        field.shape[1:] == new.shape for field, new in zip(data, words, strict=True)
    )
    if is_one_row:  # All trials write to the same slot, so the others need no pass.
        if wanted is not None:
            words = either(wanted, words, tuple(take(field, index[0]) for field in data))
        return tuple(put(field, index[0], new) for field, new in zip(data, words, strict=True))
    if wanted is not None:
        index = jnp.where(wanted, index, -1)
    for place in np.ndindex(index.shape[:-1]):
        here = _slots(len(data[0]), index[place]) == index[place]
        data = tuple(jnp.where(here, new[place], x) for x, new in zip(data, words, strict=True))
    return data


@trials_last
def _add(counters: Array, index: Array, amount: Array) -> Array:
    amounts = jnp.where(_slots(len(counters), index) == index, amount, 0)
    return counters + amounts.sum(range(1, index.ndim), dtype=jnp.int32)


@trials_last
def _leader(keys: Array, bounds: Bounds | None) -> tuple[Array, Array]:
    """The highest key within `bounds`, and its slot."""
    if bounds is not None:
        slots = _slots(len(keys), keys[0])
        keys = jnp.where(
            (slots >= bounds[0]) & (slots < bounds[1]) & (slots != bounds[2]), keys, _LOWEST
        )
    return keys.max(0), lax.argmax(keys, 0, jnp.int32)


def _is_apart(field: Field) -> bool:
    return isinstance(field, tuple)


# The same three passes with the slots apart. They are jitted so that each is traced once.


@jax.jit
def _read_apart(data: Fields, index: Array) -> Fields:
    return tuple(jnp.broadcast_to(jnp.int32(pick(field, index)), index.shape) for field in data)


@jax.jit
def _write_apart(data: Fields, index: Array, words: Fields, wanted: Array | None) -> Fields:
    if wanted is not None:
        index = jnp.where(wanted, index, -1)
    for place in np.ndindex(index.shape):
        is_here = [index[place] == slot for slot in range(len(data[0]))]
        data = tuple(
            tuple(
                lax.select(here, new[place].astype(old.dtype), old)
                for here, old in zip(is_here, field, strict=True)
            )
            for field, new in zip(data, words, strict=True)
        )
    return data


@jax.jit
def _leader_apart(keys: Field, bounds: Bounds | None) -> tuple[Array, Array]:
    if bounds is not None:
        first, end, without = bounds
        inside = ((first <= slot) & (slot < end) & (slot != without) for slot in range(len(keys)))
        keys = [jnp.where(x, key, _LOWEST) for x, key in zip(inside, keys, strict=True)]
    best = keys[0], jnp.int32(0)
    for slot, key in enumerate(keys[1:], 1):
        best = either(key > best[0], (key, jnp.int32(slot)), best)
    return best
