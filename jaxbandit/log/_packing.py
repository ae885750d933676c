"""Compiled calls on the state of one trial, cheap enough to make for every single pull.

A call pays for each array that goes in or out, however small, so small ones travel as one.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbandit._core import kernel
from jaxbandit._core.packing import MOST_PACKED, PackedTree, PackSpec, packed
from jaxbandit._jax import on_the_cpu

CHUNK = MOST_PACKED
"""Pulls a call: fixed, so that each function compiles once. Larger arrays travel on their own."""
_LOOPS = ("observe", "observe_plate", "choose", "observe_and_choose")


class PackedCalls:
    """Runs the methods of `code`, always on the CPU: one trial cannot repay an accelerator.

    Each takes (state, known, ...) and returns the next state, or None, and a result.

    Attributes:
        first: The state that `code.start` gives for the `arguments`.
    """

    def __init__(self, code: Any, known: Any, *arguments: Any) -> None:
        self._code, self._known, self._packed_known = code, known, packed(known, np)
        self._programs: dict[str, tuple[Any, PackSpec, PackSpec]] = {}
        self._form = PackSpec.of(None)
        self.first, _ = self("start", packed(None, np), *arguments)
        self._form = self._programs["start"][2]

    def __call__(self, name: str, state: PackedTree, *arguments: Any) -> tuple[PackedTree, Any]:
        """The `arguments` and the result are NumPy's."""
        with self._code.style.scope(), on_the_cpu():
            if name not in self._programs:
                given = PackSpec.of((self._known, *arguments))
                self._programs[name] = _compiled(self._code, name, self._form, given)
            program, form, _ = self._programs[name]
            state, result = program(state, packed(arguments, np, self._packed_known))
        return state, form.unpacked(list(map(np.asarray, result))) if result else None

    def unpacked_state(self, state: PackedTree) -> Any:
        return self._form.unpacked(list(map(np.asarray, state)))


@functools.lru_cache(maxsize=64)
def _compiled(
    code: Any, name: str, state: PackSpec, given: PackSpec
) -> tuple[Any, PackSpec, PackSpec]:
    """A method of `code`, compiled for packed trees; and the specs of its result and next state."""
    method, has_kernels = getattr(code, name), code.style == kernel.ONE_KERNEL
    is_kernel = has_kernels and name in _LOOPS
    forms: list[PackSpec] = []

    def run(before: PackedTree, arguments: PackedTree) -> list[PackedTree | None]:
        outputs = method(state.unpacked(before), *given.unpacked(arguments))
        outputs = jax.tree.map(jnp.asarray, outputs)
        forms.extend(map(PackSpec.of, outputs))
        return [None if tree is None else packed(tree, jnp) for tree in outputs]

    def whole(*parcels: PackedTree) -> Any:
        return kernel.as_one_kernel(run, *parcels) if is_kernel else run(*parcels)

    lowered = jax.jit(whole).lower(_blank(state), _blank(given))
    if is_kernel:
        return kernel.compiled_kernel(lowered), forms[1], forms[0]
    return lowered.compile(kernel.ONCE if has_kernels else None), forms[1], forms[0]


def _blank(form: PackSpec) -> PackedTree:
    parcel = packed([np.zeros(shape, dtype) for shape, dtype in form.leaves], np)
    return [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in parcel]
