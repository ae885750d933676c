"""Arrays that a step reads and writes an entry at a time, stored as the device likes them."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbandit._core.arrays import either

if TYPE_CHECKING:
    from jaxbandit._core.layouts.base import Layout

State = TypeVar("State")
STATIC = {"static": True}  # marks a field of a pytree as known while tracing


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Records:
    """`size` records, each a pytree of int32 and float32 scalars. An index may be an array."""

    data: Any  # int32, in the layout's form
    writable: Array | None  # bool, inside `masked`: where it is false, writes do nothing
    layout: Layout = dataclasses.field(metadata=STATIC)
    size: int = dataclasses.field(metadata=STATIC)
    structure: Any = dataclasses.field(metadata=STATIC)
    dtypes: tuple[Any, ...] = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, layout: Layout, size: int, fields: Any, small: Array | None = None) -> Records:
        """Records from a pytree of [size] arrays, or of scalars that all records begin with.

        `small` is one of those fields, whose values will always fit in a byte.
        """
        leaves, structure = jax.tree.flatten(fields)
        data = layout.store([jnp.broadcast_to(word, size) for word in _words(leaves)])
        if (place := _place_of(small, leaves)) is not None:
            data = layout.narrowed(data, place)
        return cls(data, None, layout, size, structure, tuple(leaf.dtype for leaf in leaves))

    def __getitem__(self, index: Array) -> Any:
        return self._fields(self.layout.read(self.data, len(self.dtypes), index))

    def before_writing(self, index: Array) -> Any:
        """The records at an index, where writes will follow."""
        return self.layout.settled(self.data, self[index])

    def words(self, index: Array) -> Array:
        """[fields, ...] the raw words of records."""
        return jnp.asarray(self.layout.read(self.data, len(self.dtypes), index))

    def all(self) -> Any:
        """[size] each field."""
        return self._fields(self.layout.columns(self.data, len(self.dtypes), self.size))

    def argmin(self, of: Callable[[Array, Any], Array]) -> Array:
        """The first index with the least `of(index, record)`. It costs O(size)."""
        return self.layout.argmin(
            self.data, len(self.dtypes), self.size, lambda i, x: of(i, self._fields(x))
        )

    def window(self, start: Array, size: int) -> Any:
        """[size] each field, from a `start` that all trials of a batch share."""
        return self._fields(self.layout.window(self.data, len(self.dtypes), start, size))

    def rows(self, fields: range, row: Array, width: int) -> Array:
        """[..., width, fields] the raw words of aligned runs of records."""
        return self.layout.rows(self.data, len(self.dtypes), fields, row, width)

    def set(self, index: Array, record: Any, unchanged: Array | None = None) -> Records:
        """Write records at distinct indices.

        `unchanged` is a field of `record` that is stored there already, and so may be skipped.
        """
        fields = jax.tree.leaves(record)
        words = [jnp.broadcast_to(word, index.shape) for word in _words(fields)]
        return self.set_words(index, self.layout.gathered(words, _place_of(unchanged, fields)))

    def set_words(self, index: Array, words: Any) -> Records:
        """Write raw words, in the form of `Layout.gathered`."""
        return self._with(self.layout.write(self.data, index, words, self.writable))

    def add(self, index: Array, amount: Array) -> Records:
        """Add to records that are single counters. Indices may repeat."""
        return self._with(self.layout.add(self.data, index, amount, self.writable))

    def replaced(self, fields: Any) -> Records:
        """Write all records. It costs O(size)."""
        data = Records.of(self.layout, self.size, fields).data
        data = jax.tree.map(lambda new, old: new.astype(old.dtype), data, self.data)  # if `small`
        return self._with(data if self.writable is None else either(self.writable, data, self.data))

    def _with(self, data: Any) -> Records:
        return dataclasses.replace(self, data=data)

    def _fields(self, words: Any) -> Any:
        return self.structure.unflatten(map(lax.bitcast_convert_type, words, self.dtypes))


def _place_of(field: Array | None, fields: list[Array]) -> int | None:
    return next((place for place, one in enumerate(fields) if one is field), None)


def _words(leaves: list[Array]) -> list[Array]:
    return [lax.bitcast_convert_type(leaf, f"int{8 * leaf.dtype.itemsize}") for leaf in leaves]


def guarded(wanted: Array, work: Callable[[State], State], state: State) -> State:
    """`work(state)`, with each write to `Records` dropped unless it is `wanted`.

    The other arrays of the state change in any case. `masked` puts them back too.
    """

    def guard(old: Any) -> Any:
        if not is_records(old):
            return old
        return dataclasses.replace(
            old, writable=wanted if old.writable is None else wanted & old.writable
        )

    def release(new: Any, old: Any) -> Any:
        return dataclasses.replace(new, writable=old.writable) if is_records(old) else new

    done = work(jax.tree.map(guard, state, is_leaf=is_records))
    return jax.tree.map(release, done, state, is_leaf=is_records)


def masked(wanted: Array, work: Callable[[State], State], state: State) -> State:
    """`work(state)` if it is `wanted`, or else `state`, with no branch and no copy of records."""

    def merge(new: Any, old: Any) -> Any:
        return new if new is old or is_records(new) else jnp.where(wanted, new, old)

    return jax.tree.map(merge, guarded(wanted, work, state), state, is_leaf=is_records)


def is_records(node: Any) -> bool:
    return isinstance(node, Records)
