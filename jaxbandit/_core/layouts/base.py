"""What every layout offers: storage for records, rankings, and ways to skip needless work.

A layout is how per-arm state is arranged for one kind of device. Algorithms use it through `Table`
and `Records`, so they are written once for all devices.
"""

from __future__ import annotations

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit._core.arrays import take, window

State = TypeVar("State")
Data = Any  # all the records' words, in an array or arrays of the layout's choosing


class Leader(NamedTuple):
    """The slot with the highest score, and that score."""

    score: Array  # [...] float32
    slot: Array  # [...] int32


class Segment(NamedTuple):
    """An aligned run of slots: the 2**bits from `first`, which is a multiple of that number."""

    first: Any  # [...] int32
    bits: Any  # [...] int32


@dataclasses.dataclass(frozen=True)
class Tree:
    """The shape of a tournament tree. Level 0 has a leaf for each slot.

    Each node above holds the best of a row of `width` nodes below it. All levels lie one after
    another in a single array, each padded to whole rows.
    """

    slots: int
    row_bits: int
    levels: int

    @property
    def width(self) -> int:
        return 1 << self.row_bits

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """[levels + 1] where each level begins, and where the last one ends."""
        rows = [-(-self.slots // self.width ** (level + 1)) for level in range(self.levels)]
        return np.cumsum([0, *rows], dtype=np.int32) * np.int32(self.width)

    @property
    def size(self) -> int:
        return int(self.starts[-1])

    def node(self, level: Any, slot: Any) -> Array:
        """The position in the array of the node of this `level` that lies above `slot`."""
        start = take(self.starts, level) if isinstance(level, Array) else self.starts[level]
        return start + (slot >> (level * self.row_bits))

    def first_slots(self) -> Array:
        """[size] the lowest slot under each node."""
        nodes = slots = jnp.arange(self.size, dtype=jnp.int32)
        for level, start in enumerate(self.starts[1:-1], 1):
            slots = jnp.where(nodes >= start, (nodes - start) << (level * self.row_bits), slots)
        return jnp.minimum(slots, self.slots)


class Ranking(abc.ABC):
    """Several scores for each slot, with the leader of any segment at hand in O(log slots).

    Ties go to the lowest slot, and a slot that is out of the running scores -inf.
    """

    @abc.abstractmethod
    def set(self, slot: Array, scores: Sequence[Array], bits: Any) -> Self:
        """Give one `slot` its new scores.

        `bits` is the log of the largest segment in which the slot will be ranked. Nodes above that
        size need not be updated.
        """

    @abc.abstractmethod
    def replaced(self, scores: Sequence[Array]) -> Self:
        """Score all [slots] afresh."""

    @abc.abstractmethod
    def best(self, which: int, within: Segment, without: Array | None = None) -> Leader:
        """The leader of a segment by score number `which`, leaving out the slot `without`."""

    def leaders(self, which: int, segments: Segment) -> Leader:
        """[R] the leader of every bracket. `segments` are those that the ranking was built with."""
        return self.best(which, segments)

    def leader(self, which: int, number: Array | int, segment: Segment) -> Leader:
        """The leader of bracket `number`, whose slots are `segment`.

        A ranking that keeps each bracket's leader at hand uses the number,
        and any other ranking uses the segment.
        """
        return self.best(which, segment)


@dataclasses.dataclass(frozen=True)
class Layout(abc.ABC):
    """How records and rankings are stored, and how work is skipped, on one kind of device.

    A record is a few int32 *words*, one for each field. `data` is the array of all the records, by
    default [size, fields].
    """

    fan_out: int
    counters_a_row: ClassVar[int] = 32  # how many counters of a histogram are summed at once

    @property
    @abc.abstractmethod
    def stride(self) -> int:
        """How many records to handle at once in a pass over many."""

    def least_of_all(self, value: Array) -> Array:
        """The least `value` among the trials that are running together."""
        return value

    def once(self, values: State) -> State:
        """`values` that are used in several places, where XLA must not work them out at each."""
        return values

    def stack(self, arrays: Sequence[Array], axis: int) -> Array:
        return jnp.stack(arrays, axis)

    def gathered(self, words: Sequence[Array], skipped: int | None = None) -> Any:
        """The [...] words of each field, in the form that `write` takes: [..., fields].

        A layout that writes each field on its own may leave out the one numbered `skipped`.
        """
        return self.stack(words, -1)

    def inverse(self, values: Array, size: int) -> Array:
        """[size] where each number stands in `values`, or -1."""
        return (
            jnp.full(size, -1, jnp.int32).at[values].set(jnp.arange(len(values), dtype=jnp.int32))
        )

    def store(self, columns: list[Array]) -> Data:
        """`data` for the [size] words of each field."""
        return jnp.stack(columns, axis=1)

    def narrowed(self, data: Data, field: int) -> Data:
        """`data`, which may keep one `field` in a byte, as its values are from -1 to 127."""
        return data

    def columns(self, data: Data, fields: int, size: int) -> list[Array]:
        """The [size] words of each field: the inverse of `store`."""
        return [data[:, field] for field in range(fields)]

    def argmin(self, data: Data, fields: int, size: int, of: Callable[..., Array]) -> Array:
        """The first index with the least `of(index, words)`, in a pass over all records."""
        values = of(lax.iota(jnp.int32, size), self.columns(data, fields, size))
        return lax.argmin(values, 0, jnp.int32)

    def window(self, data: Data, fields: int, start: Array, size: int) -> list[Array]:
        """`columns`, for the `size` records from `start`."""
        return self.columns(window(data, start, size), fields, size)

    def read(self, data: Data, fields: int, index: Array) -> Any:
        """[fields, ...] the words of the records at an [...] `index`."""
        return jnp.moveaxis(take(data, index), -1, 0)

    def settled(self, data: Data, record: State) -> State:
        """A `record` that was just read from `data`.

        Without a barrier, XLA may read it again after later writes, from a copy of all the records.
        """
        return lax.optimization_barrier(record)

    def rows(self, data: Data, fields: int, chosen: range, row: Array, width: int) -> Array:
        """[..., width, chosen] some fields of the records `row`·`width` onward."""

        def one(row: Any) -> Array:
            start = row, np.int32(0), np.int32(chosen.start)
            rows = data.reshape(-1, width, fields)
            return lax.dynamic_slice(
                rows, start, (1, width, len(chosen)), allow_negative_indices=False
            )[0]

        return jnp.vectorize(one, signature="()->(w,f)")(row)

    @abc.abstractmethod
    def write(self, data: Data, index: Array, words: Any, wanted: Array | None) -> Data:
        """`data` with `words` at `index`, except where `wanted` is false."""

    @abc.abstractmethod
    def add(self, data: Data, index: Array, amount: Array, wanted: Array | None) -> Data:
        """`data` with `amount` added to one-word records. An index may repeat."""

    @abc.abstractmethod
    def ranking(
        self,
        slots: int,
        bits: int,
        scores: Sequence[Any],
        filled: Callable[[Array], Array],
        segments: Segment | None = None,
    ) -> Ranking:
        """A ranking for segments of up to 2**bits, in which all `filled` slots score alike.

        A segment that has a filled slot must begin with one.
        """

    @abc.abstractmethod
    def when(self, wanted: Array, work: Callable[[State], State], state: State) -> State:
        """`work(state)` if it is `wanted`, and otherwise `state`."""

    @abc.abstractmethod
    def each(self, wanted: Array, work: Callable[..., State], state: State, *entries: Any) -> State:
        """`work(state, *entry)` for each `wanted` [R] bracket, with its column of `entries`.

        A CPU loops over the wanted brackets. Other layouts call `work` once, with the whole
        [..., R] entries and unwanted writes masked. So `work` must take either form, and may change
        only `Records`.
        """

    @abc.abstractmethod
    def repeat(
        self, needed: Callable[[State], Array], work: Callable[[State], State], state: State
    ) -> State:
        """Do `work` for as long as it is `needed`."""
