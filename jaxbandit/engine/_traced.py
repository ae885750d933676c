"""A user's function as a jaxpr, which tells what it computes and where it may run."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxbandit._core.index import Index
from jaxbandit.confidence import Samples
from jaxbandit.engine import _users_code
from jaxbandit.engine._identity import traced_digest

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
class Traced:
    """Stands in for a function of one result, with the types that it had when it was traced."""

    digest: str
    token: Hashable  # unique if it calls back into Python, which a digest cannot see
    jaxpr: Any = dataclasses.field(compare=False)

    @classmethod
    def of(cls, traced: Any) -> Traced:
        calls_back = any(
            word in step.primitive.name
            for step in _operations(traced.jaxpr)
            for word in ("callback", "debug")
        )
        return cls(traced_digest(traced), object() if calls_back else None, traced.jaxpr)

    def __call__(self, *arguments: Any) -> Any:
        return jaxpr_as_fun(self.jaxpr)(*jax.tree.leaves(arguments))[0]

    @property
    def fits_a_kernel(self) -> bool:
        return all(map(_fits_a_kernel, _operations(self.jaxpr)))


def check_index(index: Index, params: Iterable[str]) -> None:
    if not callable(index):
        raise ValueError(f"index must be a function of (arm, params), got {index!r}")
    _trace_index(index, params)


def traced_index(index: Index, params: Iterable[str]) -> Traced:
    advice = "A randomised algorithm can be written on jb.ArmTable."
    return Traced.of(
        _users_code.steadily(lambda: _trace_index(index, params), index, "index", advice)
    )


def traced_prior(prior: Callable[[Any], Any], n: int) -> Traced:
    traced = _users_code.steadily(
        lambda: _users_code.trace_of(prior, jax.random.key(0, impl="threefry2x32")),
        prior,
        "prior",
        "Draw from its key, with jax.random.",
    )
    if (shapes := [x.shape for x in traced.jaxpr.out_avals]) != [(n,)]:
        raise ValueError(f"prior gave {n:,} means at first, but now gives the shape {shapes}")
    return Traced.of(traced)


def _trace_index(index: Index, params: Iterable[str]) -> Any:
    number: Any = jax.ShapeDtypeStruct((), np.float32)
    try:
        traced = _users_code.trace_of(index, Samples(*[number] * 5), dict.fromkeys(params, number))
    except KeyError as error:
        raise ValueError(f"index reads params[{error}]: give it to index_policy") from error
    except (TypeError, AttributeError, IndexError) as error:
        raise ValueError(
            f"index cannot be traced by JAX ({str(error).splitlines()[0]}): write it with "
            "jax.numpy, as a function of (arm, params) that reads arm.count, arm.mean and arm.sigma"
        ) from error
    result = traced.out_info
    if getattr(result, "shape", None) != () or result.dtype.kind == "c":
        raise ValueError(f"index must return one real number, got {result}")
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
