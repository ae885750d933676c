"""When two pieces of code are the same: by what they hold, or by what they compute."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import json
import types
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxbandit._core.steps import Steps, steps_of
from jaxbandit.protocol import Algorithm

_MAX_DEPTH = 16


def identify(algorithm: Algorithm) -> Hashable:
    """A key that is equal only for the same code, closed over the same values.

    It looks through a user's functions to what they hold. The name is not trusted.
    """

    def key(value: Any, depth: int) -> Any:
        if value is None or isinstance(value, str | int | float | np.generic):
            return type(value), value
        if isinstance(value, np.ndarray):
            return value.dtype.str, value.shape, value.tobytes()
        if isinstance(value, type | types.CodeType | Steps):
            return value
        if depth < _MAX_DEPTH and (parts := parts_of(value)) is not None:
            return type(value), *(key(part, depth + 1) for part in parts)
        return id(value)

    functions = algorithm.init, algorithm.select, algorithm.observe, algorithm.report
    return steps_of(algorithm) or (algorithm.goal, key((*functions, algorithm.withhold), 0))


def parts_of(value: Any) -> list[Any] | None:
    """What a container, function or dataclass holds; None for anything else."""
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


def traced_digest(traced: Any) -> str:
    """A digest of a traced computation, with the arrays that it closes over."""
    return digest([traced.lower().as_text(), *_constants(traced.jaxpr)])


def _constants(node: Any) -> Iterator[str]:
    """Digests of the arrays anywhere in a jaxpr. Newer JAX leaves them out of the lowered text."""
    if isinstance(node, jax.Array) and jax.dtypes.issubdtype(node.dtype, jax.dtypes.prng_key):
        node = jax.random.key_data(node)
    if hasattr(node, "dtype") and hasattr(node, "__array__") and not isinstance(node, type):
        yield hashlib.sha256(np.asarray(node).tobytes()).hexdigest()
    elif isinstance(node, Literal):
        yield from _constants(node.val)
    elif isinstance(node, tuple | list):
        for part in node:
            yield from _constants(part)
    elif hasattr(node, "eqns"):
        steps = [(eqn.invars, list(eqn.params.values())) for eqn in node.eqns]
        yield from _constants([getattr(node, "consts", ()), steps])


def digest(parts: Iterable[Any]) -> str:
    whole = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        data = part.astype("<f8").tobytes() if is_array else json.dumps(part).encode()
        whole.update(hashlib.sha256(data).digest())
    return whole.hexdigest()
