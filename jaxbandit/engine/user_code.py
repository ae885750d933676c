"""A user's index, prior or reward function: tracing it, checking it, and where it may run.

JAX runs such a function once, to trace it, and never again. So one that draws from NumPy's
generator, or reads a clock, would silently give the same value at every pull.
"""

from __future__ import annotations

import dataclasses
import functools
import inspect
import math
import random
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxbandit._core import threefry
from jaxbandit._core.brackets import KEYWORDS
from jaxbandit._core.capabilities import Index
from jaxbandit._core.index import ArmStatistics
from jaxbandit.confidence import Samples
from jaxbandit.engine._identity import parts_of, traced_digest
from jaxbandit.exceptions import SetupWarning, warn
from jaxbandit.protocol import Algorithm, traits_of

_MOST_VALUES = 32  # XLA hands larger operations to a library, which a kernel cannot call
_LOOKUPS = {"dynamic_slice", "gather", "jit", "pjit", "slice"}  # may read a table of any size
_IN_A_KERNEL = _LOOKUPS | {
    "abs", "add", "and", "argmax", "argmin", "atan", "bitcast_convert_type", "broadcast_in_dim",
    "ceil", "clamp", "concatenate", "cond", "convert_element_type", "copy", "cos",
    "custom_jvp_call", "div", "eq", "erf", "erf_inv", "erfc", "exp", "exp2", "expm1",
    "floor", "ge", "gt", "integer_pow", "iota", "is_finite", "le", "log", "log1p",
    "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow", "reduce_max",
    "reduce_min", "reduce_sum", "rem", "reshape", "round", "rsqrt", "scan", "select_n",
    "shift_left", "shift_right_arithmetic", "sign", "sin", "sqrt", "square", "squeeze",
    "stop_gradient", "sub", "tanh", "while", "xor",
}  # fmt: skip


@dataclasses.dataclass(frozen=True)
class TracedFunction:
    """A traced function of one result. Two are equal if they compute the same thing."""

    digest: str
    token: Hashable  # unique if it calls back into Python, which a digest cannot see
    jaxpr: Any = dataclasses.field(compare=False)

    @classmethod
    def of(cls, traced: jax.stages.Traced) -> TracedFunction:
        calls_back = any(
            word in step.primitive.name
            for step in _operations(traced.jaxpr)
            for word in ("callback", "debug")
        )
        return cls(traced_digest(traced), object() if calls_back else None, traced.jaxpr)

    def __call__(self, *arguments: Any) -> Any:
        return jaxpr_as_fun(self.jaxpr)(*jax.tree.leaves(arguments))[0]

    def reads(self, argument: int) -> bool:
        """Whether the result may depend on this one of the flattened arguments."""
        return _reads(self.jaxpr, argument)

    @property
    def fits_a_kernel(self) -> bool:
        """Whether all its operations may run inside the single CPU kernel."""
        return all(map(_fits_a_kernel, _operations(self.jaxpr)))


def check_index(index: Index, algorithm: Algorithm) -> None:
    if not callable(index):
        raise ValueError(f"index must be a function of (arm, params), got {index!r}")
    warn_of_unread_params(_trace_index(index, algorithm.params, None).jaxpr, algorithm, None)


def warn_of_unread_params(jaxpr: Any, algorithm: Algorithm, n: int | None) -> None:
    """A keyword that a factory does not know becomes a parameter, so a typo would pass unseen."""
    names = sorted({*algorithm.params, *(["center"] if n is None else [])})  # as JAX flattens them
    places = {name: place - len(names) for place, name in enumerate(names)}
    if unread := [x for x in traits_of(algorithm).users_params if not _reads(jaxpr, places[x])]:
        hint = "Check its spelling, or leave it out"
        if unread[0] in KEYWORDS:
            hint = f"To set that of the brackets, pass brackets={{{unread[0]!r}: ...}}"
        listed = " or ".join(f"params[{name!r}]" for name in unread)
        message = f"the function of {algorithm.name} never reads {listed}, which so has no effect"
        warn(f"{message}. {hint}", SetupWarning)


def _reads(closed: Any, argument: int) -> bool:
    """Whether the result of a jaxpr may depend on this one of its flattened arguments."""
    jaxpr = closed.jaxpr
    used = [*jaxpr.outvars, *(x for step in jaxpr.eqns for x in step.invars)]
    return any(x is jaxpr.invars[argument] for x in used)


def traced_index(index: Index, params: Iterable[str], n: int | None = None) -> TracedFunction:
    """An index of one arm or, given `n`, a policy's function of that many."""
    name, advice = ("index", "A randomised rule can be written with jb.policy.")
    if n is not None:
        name, advice = "score", "Draw from arms.key, with jax.random."
    trace = functools.partial(_trace_index, index, params, n)
    return TracedFunction.of(
        trace_checking_determinism(trace, index, name, advice, needs_key=False)
    )


def traced_prior(prior: Callable[[Any], Any], n: int) -> TracedFunction:
    traced = trace_checking_determinism(
        lambda: trace_of(prior, jax.random.key(0, impl="threefry2x32")),
        prior,
        "prior",
        "Draw from its key, with jax.random.",
    )
    if (shapes := [x.shape for x in traced.jaxpr.out_avals]) != [(n,)]:
        raise ValueError(f"prior gave {n:,} means at first, but now gives the shape {shapes}")
    return TracedFunction.of(traced)


def _trace_index(index: Index, params: Iterable[str], n: int | None) -> jax.stages.Traced:
    shape = () if n is None else (n,)
    number, each = (cast(jax.Array, jax.ShapeDtypeStruct(x, np.float32)) for x in ((), shape))
    seen: Samples | ArmStatistics
    if n is None:
        name, factory, argument, wanted = "index", "index_policy", "arm", "one real number"
        seen, params = Samples(*[number] * 5), ["center", *params]
    else:
        name, factory, argument, wanted = "score", "policy", "arms", "a real number for each arm"
        key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
        seen = ArmStatistics(each, each, each, each, low=number, high=number, pulls=number, key=key)
    try:
        traced = trace_of(index, seen, dict.fromkeys(params, number))
    except KeyError as error:
        raise ValueError(f"{name} reads params[{error}]: give it to {factory}") from error
    except (TypeError, AttributeError, IndexError) as error:
        fields = ", ".join(f"{argument}.{field}" for field in seen._fields)
        raise ValueError(
            f"{name} cannot be traced by JAX ({str(error).splitlines()[0]}): write it with "
            f"jax.numpy, as a function of ({argument}, params) that reads only {fields}"
        ) from error
    result = traced.out_info
    if getattr(result, "shape", None) != shape or result.dtype.kind == "c":
        raise ValueError(f"{name} must return {wanted}, got {result}")
    return traced


def _operations(node: Any) -> Iterator[Any]:
    """The equations of a jaxpr, and those within them."""
    if isinstance(node, tuple | list):
        for part in node:
            yield from _operations(part)
    for step in getattr(node, "eqns", ()):
        yield step
        yield from _operations(list(step.params.values()))


def _fits_a_kernel(step: Any) -> bool:
    name = step.primitive.name
    values = [x.aval for x in (*step.outvars, *(() if name in _LOOKUPS else step.invars))]
    return name in _IN_A_KERNEL and all(
        math.prod(x.shape) <= _MOST_VALUES
        and x.dtype.name in ("bool", "int32", "uint32", "int64", "float32", "float64")
        for x in values
    )


_ORDINARY_PYTHON = "To score candidates with ordinary Python, use jb.search or jb.Experiment."
_RETRACES = 24  # of a function that ignores its key, as a rare event may take several to show
_GENERATOR_SEARCH_DEPTH = 6
Traceable = TypeVar("Traceable")


def sample_of(function: Callable[[Any, Any], Any]) -> float:
    """One reward of arm 0, once it is known that JAX can stand in for the `function`."""
    arguments = threefry.to_jax((np.uint32(0), np.uint32(0))), np.int32(0)
    advice = f"Draw from its key, with jax.random. {_ORDINARY_PYTHON}"
    try:
        traced = trace_checking_determinism(
            lambda: trace_of(function, *arguments), function, "function", advice
        )
    except TypeError as error:  # which all of JAX's complaints about a traced value are
        reason = str(error).splitlines()[0]
        raise ValueError(
            f"function cannot be traced by JAX ({reason}). {_ORDINARY_PYTHON}"
        ) from error
    sample = np.asarray(traced.lower().compile()(*arguments))
    if sample.shape != () or not np.isfinite(sample):
        raise ValueError(f"function must return one finite number, got {sample.tolist()!r}")
    return float(sample)


def trace_of(function: Callable[..., Any], *arguments: Any) -> jax.stages.Traced:
    """A fresh trace. Unused arguments stay, or its text would not tell which the others are."""
    return jax.jit(lambda *inputs: function(*inputs), keep_unused=True).trace(*arguments)


def trace_checking_determinism(
    trace: Callable[[], Traceable], function: Any, name: str, advice: str, needs_key: bool = True
) -> Traceable:
    """Call `trace()` to trace `function`, and raise if tracing it again gives another program.

    A function that `needs_key` to be random, and yet ignores it, is traced many more times.
    """
    traced: Any = trace_refusing_host_randomness(trace, [function], name, advice)
    jaxpr, first = traced.jaxpr.jaxpr, traced_digest(traced)
    keys = [x for x in jaxpr.invars if jax.dtypes.issubdtype(x.aval.dtype, jax.dtypes.prng_key)]
    used = {id(value) for step in jaxpr.eqns for value in step.invars}
    ignores_key = needs_key and any(id(key) not in used for key in keys)
    if any(traced_digest(trace()) != first for _ in range(_RETRACES if ignores_key else 1)):
        raise ValueError(f"{name} changes from call to call, and JAX would freeze one. {advice}")
    return traced


def trace_refusing_host_randomness(
    trace: Callable[[], Traceable], functions: Sequence[Any], name: str, advice: str
) -> Traceable:
    """Call `trace()`, and raise if that consumes Python's or NumPy's random numbers.

    A function that seeds a generator and then draws is allowed: it leaves the generator in the same
    state each time.
    """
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
    """The random generators that a value holds, or that a function can reach by name."""
    if isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
        yield value
    elif depth < _GENERATOR_SEARCH_DEPTH and id(value) not in seen:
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
