"""When two algorithms may share a compiled program."""

from __future__ import annotations

import dataclasses
import functools
import types
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from jaxbandit._core.steps import Steps, steps_of
from jaxbandit.protocol import Algorithm

_MAX_DEPTH = 16


def identify(algorithm: Algorithm) -> Hashable:
    """A key that is equal only for the same code, closed over the same values.

    It looks through a user's functions to what they hold. The name is not trusted.
    """

    def key(value: Any, depth: int) -> Hashable:
        if value is None or isinstance(value, str | int | float | np.generic):
            return type(value), value
        if isinstance(value, np.ndarray):
            return value.dtype.str, value.shape, value.tobytes()
        if isinstance(value, type | types.CodeType | Steps):
            return value
        if depth < _MAX_DEPTH and (parts := _parts(value)) is not None:
            return type(value), *(key(part, depth + 1) for part in parts)
        return id(value)

    functions = algorithm.init, algorithm.select, algorithm.observe, algorithm.report
    return steps_of(algorithm) or (algorithm.goal, key(functions, 0))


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
    if dataclasses.is_dataclass(value):
        return [vars(value)] if hasattr(value, "__dict__") else None
    return None
