"""A pytree with its small arrays joined into one, for where each array has a cost of its own.

A call from Python pays for every array that goes in or out, and a GPU for every one that it writes.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

MOST_PACKED = 1024
"""Arrays with more entries than this stay apart."""
_WORD = np.dtype(np.int32)

PackedTree = list[Any]  # the large arrays of a tree, and last the int32 words of the small ones


class PackSpec(NamedTuple):
    """The structure, shapes and dtypes that are needed to unpack a tree."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]  # shapes and types

    @classmethod
    def of(cls, tree: Any) -> PackSpec:
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))

    def unpacked(self, parcel: PackedTree) -> Any:
        large, words, leaves, start = iter(parcel), parcel[-1], [], 0
        for shape, dtype in self.leaves:
            if _is_small(size := math.prod(shape), dtype):
                leaves.append(_cast(words[start : start + size], dtype).reshape(shape)[()])
                start += size
            else:
                leaves.append(next(large))
        return self.structure.unflatten(leaves)


def packed(tree: Any, library: Any, after: PackedTree | None = None) -> PackedTree:
    """The leaves of a tree, after any that are packed already. `library` is NumPy or jax.numpy."""
    *large, words = after or [np.zeros(0, np.int32)]
    small = [words]
    for leaf in jax.tree.leaves(tree):
        if _is_small(leaf.size, leaf.dtype):
            small.append(_cast(leaf.ravel(), _WORD))
        else:
            large.append(leaf)
    return [*large, library.concatenate(small)]


def _is_small(size: int, dtype: np.dtype) -> bool:
    return size <= MOST_PACKED and (dtype.itemsize == 4 or dtype.kind == "b")


def _cast(values: Any, dtype: np.dtype) -> Any:
    """The same bits, or the same truth."""
    if values.dtype == dtype:
        return values
    if values.dtype.itemsize != dtype.itemsize:
        return values.astype(dtype)
    is_host = isinstance(values, np.ndarray)
    return values.view(dtype) if is_host else lax.bitcast_convert_type(values, dtype)
