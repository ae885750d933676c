"""Checks on a user's functions, which JAX runs once, to trace them, and never again."""

from __future__ import annotations

import inspect
import random
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxbandit.engine._identity import parts_of, traced_digest

_ORDINARY_PYTHON = "To measure arms with ordinary Python, use jb.Experiment's ask and tell."
_RETRACES = 24  # of a function that ignores its key, as a rare event may take several to show
_MAX_DEPTH = 6
Traced = TypeVar("Traced")


def sample_of(function: Callable[[Any, Any], Any]) -> float:
    """One reward of arm 0, once it is known that JAX can stand in for the `function`."""
    arguments = jax.random.key(0), np.int32(0)
    advice = f"Draw from its key, with jax.random. {_ORDINARY_PYTHON}"
    try:
        traced = steadily(lambda: trace_of(function, *arguments), function, "function", advice)
    except TypeError as error:  # which all of JAX's complaints about a traced value are
        reason = str(error).splitlines()[0]
        raise ValueError(
            f"function cannot be traced by JAX ({reason}). {_ORDINARY_PYTHON}"
        ) from error
    sample = np.asarray(traced.lower().compile()(*arguments))
    if sample.shape != () or not np.isfinite(sample):
        raise ValueError(f"function must return one finite number, got {sample.tolist()!r}")
    return float(sample)


def trace_of(function: Callable[..., Any], *arguments: Any) -> Any:
    """A fresh trace. Unused arguments stay, or its text would not tell which the others are."""
    return jax.jit(lambda *inputs: function(*inputs), keep_unused=True).trace(*arguments)


def steadily(trace: Callable[[], Traced], function: Any, name: str, advice: str) -> Traced:
    """`trace()` of a `function`, unless that would come out otherwise another time."""
    traced: Any = refusing_frozen_draws(trace, [function], name, advice)
    jaxpr, first = traced.jaxpr.jaxpr, traced_digest(traced)
    keys = [x for x in jaxpr.invars if jax.dtypes.issubdtype(x.aval.dtype, jax.dtypes.prng_key)]
    used = {id(value) for step in jaxpr.eqns for value in step.invars}
    ignores_key = any(id(key) not in used for key in keys)
    if any(traced_digest(trace()) != first for _ in range(_RETRACES if ignores_key else 1)):
        raise ValueError(f"{name} changes from call to call, and JAX would freeze one. {advice}")
    return traced


def refusing_frozen_draws(
    trace: Callable[[], Traced], functions: Sequence[Any], name: str, advice: str
) -> Traced:
    """`trace()`, unless it moves a random generator on each time, and not to one seeded place."""
    generators = [random, np.random, *_generators_in(list(functions), 0, set())]
    before, traced = _states(generators), trace()
    if (after := _states(generators)) != before:
        trace()
        if _states(generators) != after:
            raise ValueError(
                f"{name} uses Python's or NumPy's random numbers, of which JAX would freeze one "
                f"draw. {advice}"
            )
    return traced


def _generators_in(value: Any, depth: int, seen: set[int]) -> Iterator[Any]:
    if isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
        yield value
    elif depth < _MAX_DEPTH and id(value) not in seen:
        seen.add(id(value))
        held = (parts_of(value) or [])[:1000]
        if inspect.isfunction(value):
            held += [value.__globals__.get(name) for name in value.__code__.co_names]
        elif not held and not inspect.ismodule(value) and not inspect.isclass(value):
            held = [getattr(value, "__self__", None), *getattr(value, "__dict__", {}).values()]
        for part in held:
            yield from _generators_in(part, depth + 1, seen)


def _states(generators: Sequence[Any]) -> list[str]:
    def state(generator: Any) -> Any:
        if isinstance(generator, np.random.Generator):
            return generator.bit_generator.state
        if isinstance(generator, random.SystemRandom):
            return None
        return generator.getstate() if hasattr(generator, "getstate") else generator.get_state()

    return [repr(state(generator)) for generator in generators]
