"""When two algorithms may share a compiled program."""

from __future__ import annotations

import dataclasses
import functools
import types
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxbandit.protocol import Algorithm

_MAX_DEPTH = 16


class Identity(NamedTuple):
    key: Hashable  # equal only for the same code, closed over the same values
    built_in: bool  # whether all of that code is ours, so that it cannot change between calls


def identify(algorithm: Algorithm) -> Identity:
    """Look through an algorithm's functions to what they hold. Its name is not trusted."""
    built_in = True

    def key(value: Any, depth: int) -> Hashable:
        nonlocal built_in
        if value is None or isinstance(value, str | int | float | np.generic):
            return type(value), value
        if isinstance(value, np.ndarray):
            return value.dtype.str, value.shape, value.tobytes()
        if isinstance(value, type | types.FunctionType):
            built_in &= _is_ours(value)
        if isinstance(value, type | types.CodeType):
            return value
        if depth < _MAX_DEPTH and (parts := _parts(value)) is not None:
            built_in &= _is_ours(type(value))
            return type(value), *(key(part, depth + 1) for part in parts)
        built_in = False
        return id(value)

    functions = algorithm.init, algorithm.select, algorithm.observe, algorithm.report
    return Identity((algorithm.goal, key(functions, 0)), built_in)


def _is_ours(definition: Any) -> bool:
    package = str(definition.__module__).partition(".")[0]
    return package in ("jaxbandit", "jax", "optax", "builtins", "functools")


def _parts(value: Any) -> list[Any] | None:
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, Mapping):
        return [part for item in value.items() for part in item]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.FunctionType):
        try:
            held = [cell.cell_contents for cell in value.__closure__ or ()]
        except ValueError:  # a variable that was never assigned
            return None
        defaults = value.__defaults__, value.__kwdefaults__
        return [value.__code__, id(value.__globals__), *defaults, *held]
    if dataclasses.is_dataclass(value) or type(value).__module__.startswith("jaxbandit."):
        return [vars(value)] if hasattr(value, "__dict__") else None
    return None
