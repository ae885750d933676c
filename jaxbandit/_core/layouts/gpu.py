"""The layout for a GPU, where launches cost most. It needs x64."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbandit._core.layouts.in_step import InStep, Node

_LAST_SLOT = 2**31 - 1


@dataclasses.dataclass(frozen=True)
class Gpu(InStep):
    """A node is one int64, its key above the complement of its slot. So a contest is a plain `max`,
    which XLA merges into its neighbours' kernels."""

    remembers_leaders = True

    def node(self, key: Array, slot: Array) -> Node:
        return ((key.astype(jnp.int64) << 32) | (_LAST_SLOT - slot).astype(jnp.int64),)

    def key_and_slot(self, node: Node) -> Node:
        return (node[0] >> 32).astype(jnp.int32), _LAST_SLOT - node[0].astype(jnp.int32)

    def higher(self, a: Node, b: Node) -> Node:
        return (jnp.maximum(a[0], b[0]),)

    def highest(self, nodes: Node, valid: Array | bool, axes: Sequence[int]) -> Node:
        return (jnp.where(valid, nodes[0], np.int64(-(2**63))).max(tuple(axes)),)

    def winners(self, rows: Node) -> Node:
        return self.highest(rows, True, [1])

    def stack(self, arrays: Sequence[Array], axis: int) -> Array:
        """`jnp.stack`, in a form that XLA merges into its neighbours' kernels."""
        stacked = jnp.expand_dims(arrays[0], axis)
        shape = [len(arrays) if own == axis % stacked.ndim else 1 for own in range(stacked.ndim)]
        for i, array in enumerate(arrays[1:], 1):
            stacked = jnp.where(
                np.arange(len(arrays)).reshape(shape) == i, jnp.expand_dims(array, axis), stacked
            )
        return stacked
