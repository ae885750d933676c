"""Compiled calls on the state of one trial, cheap enough to make for every single pull.

A call pays for each array that goes in or out, however small, so small ones travel as one.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbandit._core import kernel
from jaxbandit._jax import on_the_cpu
from jaxbandit.protocol import TRIAL_AXIS

CHUNK = 1024
"""Pulls a call: fixed, so that each function compiles once. Larger arrays travel on their own."""
_WORD = np.dtype(np.int32)
_LOOPS = ("observe", "observe_plate", "choose", "observe_and_choose")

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


def _packed(tree: Any, library: Any, after: PackedTree | None = None) -> PackedTree:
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
    return size <= CHUNK and (dtype.itemsize == 4 or dtype.kind == "b")


def _cast(values: Any, dtype: np.dtype) -> Any:
    """The same bits, or the same truth."""
    if values.dtype == dtype:
        return values
    if values.dtype.itemsize != dtype.itemsize:
        return values.astype(dtype)
    is_host = isinstance(values, np.ndarray)
    return values.view(dtype) if is_host else lax.bitcast_convert_type(values, dtype)


class PackedCalls:
    """Runs the methods of `code`, always on the CPU: one trial cannot repay an accelerator.

    Each takes (state, known, ...) and returns the next state, or None, and a result.

    Attributes:
        first: The state that `code.start` gives.
    """

    def __init__(self, code: Any, known: Any, keys: np.ndarray) -> None:
        self._code, self._known, self._packed_known = code, known, _packed(known, np)
        self._programs: dict[str, tuple[Any, PackSpec, PackSpec]] = {}
        self._form = PackSpec.of(None)
        self.first, _ = self("start", _packed(None, np), keys)
        self._form = self._programs["start"][2]

    def __call__(self, name: str, state: PackedTree, *arguments: Any) -> tuple[PackedTree, Any]:
        """The `arguments` and the result are NumPy's."""
        with self._code.style.scope(), on_the_cpu():
            if name not in self._programs:
                given = PackSpec.of((self._known, *arguments))
                self._programs[name] = _compiled(self._code, name, self._form, given)
            program, form, _ = self._programs[name]
            state, result = program(state, _packed(arguments, np, self._packed_known))
        return state, form.unpacked(list(map(np.asarray, result))) if result else None

    def unpacked_state(self, state: PackedTree) -> Any:
        return self._form.unpacked(list(map(np.asarray, state)))


@functools.lru_cache(maxsize=64)
def _compiled(
    code: Any, name: str, state: PackSpec, given: PackSpec
) -> tuple[Any, PackSpec, PackSpec]:
    """A method of `code`, compiled for packed trees; and the specs of its result and next state."""
    method, is_kernel = getattr(code, name), code.style.one_kernel and name in _LOOPS
    forms: list[PackSpec] = []

    def run(before: PackedTree, arguments: PackedTree) -> list[PackedTree | None]:
        outputs = method(state.unpacked(before), *given.unpacked(arguments))
        outputs = jax.tree.map(jnp.asarray, outputs)
        forms.extend(map(PackSpec.of, outputs))
        return [None if tree is None else _packed(tree, jnp) for tree in outputs]

    def whole(*parcels: PackedTree) -> Any:
        if code.style.one_kernel:
            return kernel.as_one_kernel(run, *parcels) if is_kernel else run(*parcels)
        # A batch of one, for the axis that `repeat_while` needs.
        batch = jax.vmap(lambda: run(*parcels), axis_name=TRIAL_AXIS, axis_size=1)()
        return jax.tree.map(lambda leaf: leaf[0], batch)

    lowered = jax.jit(whole).lower(_blank(state), _blank(given))
    if is_kernel:
        return kernel.compiled_kernel(lowered), forms[1], forms[0]
    return lowered.compile(kernel.ONCE if code.style.one_kernel else None), forms[1], forms[0]


def _blank(form: PackSpec) -> PackedTree:
    parcel = _packed([np.zeros(shape, dtype) for shape, dtype in form.leaves], np)
    return [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in parcel]
