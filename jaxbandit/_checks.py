"""Argument checks. Each raises a one-line ValueError that names the argument."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]


NOT_TRACEABLE = (
    "jaxbandit cannot run under jit, vmap or grad: it compiles and batches its own trials. To vary "
    "a setting use jb.sweep, to give each trial its own means use jb.from_prior, and for a loop "
    "of your own pass traced numbers to the init of a jb.stepper"
)


def number(name: str, value: Any) -> float:
    _refuse_tracers(value)
    if isinstance(value, np.ndarray) or hasattr(value, "__jax_array__") or hasattr(value, "aval"):
        value = value.item() if value.ndim == 0 else value.tolist()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if (checked := number(name, value)) <= 0:
        raise ValueError(f"{name} must be positive, got {checked:g}")
    return checked


def not_negative(name: str, value: Any) -> float:
    if (checked := number(name, value)) < 0:
        raise ValueError(f"{name} must not be negative, got {checked:g}")
    return checked


def probability(name: str, value: Any, *, closed: bool = False) -> float:
    checked = number(name, value)
    if not (0 <= checked <= 1 if closed else 0 < checked < 1):
        raise ValueError(f"{name} must be in {'[0, 1]' if closed else '(0, 1)'}, got {checked:g}")
    return checked


def integer(name: str, value: Any, minimum: int = 1, maximum: int | None = None) -> int:
    """Accept whole numbers of any type, so that `1e6` works as a count."""
    checked = number(name, value)
    if not checked.is_integer():
        raise ValueError(f"{name} must be a whole number, got {checked:g}")
    whole = int(value)
    if whole < minimum:
        raise ValueError(f"{name} must be at least {minimum:,}, got {whole:,}")
    if maximum is not None and whole > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, got {whole:,}")
    return whole


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
    return value


def array(name: str, values: ArrayLike, ndim: int = 1) -> NDArray[np.float64]:
    """Return a read-only float64 copy that is finite and not empty."""
    _refuse_tracers(values)
    try:
        checked = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        if "Tracer" in type(error).__name__:  # in a list
            raise ValueError(NOT_TRACEABLE) from None
        raise ValueError(f"{name} must be an array of numbers") from None
    if checked.size == 0:
        raise ValueError(f"{name} is empty: it needs at least one value")
    if checked.ndim != ndim:
        raise ValueError(f"{name} must have {ndim} dimension(s), got shape {checked.shape}")
    every(name, checked, np.isfinite(checked), "finite")
    checked.flags.writeable = False
    return checked


def every(name: str, values: NDArray[Any], holds: NDArray[np.bool_], requirement: str) -> None:
    """Name the first entry of `values` at which `holds` is false."""
    if not holds.all():
        first = tuple(int(i) for i in np.argwhere(~holds)[0])
        where = ", ".join(map(str, first))
        raise ValueError(f"{name} must be {requirement}, but {name}[{where}] is {values[first]:g}")


def _refuse_tracers(value: Any) -> None:
    """Under `grad`, a traced number would be read as a constant, whose gradient is 0."""
    if hasattr(value, "aval") and any(kind.__name__ == "Tracer" for kind in type(value).__mro__):
        raise ValueError(NOT_TRACEABLE)
