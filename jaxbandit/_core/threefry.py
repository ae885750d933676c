"""Threefry-2x32 (Salmon, Moraes, Dror and Shaw, 2011), written out.

It gives the very numbers of `jax.random` under JAX's default settings. We keep our own for three
reasons. Stored experiments must replay alike whatever JAX's flags and version. On a CPU, XLA leaves
JAX's rounds in a loop, which is several times slower. And here any one number of a stream can be
had without the others.

Every function works elementwise, on NumPy's arrays as well as JAX's.
"""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Key = tuple[Any, Any]
"""Two uint32 arrays that broadcast together."""

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_ONE = np.uint32(0x3F800000)  # the bits of 1.0
_ABOVE_MINUS_ONE = np.nextafter(np.float32(-1), np.float32(0))
_is_legacy = contextvars.ContextVar("is_legacy", default=False)


@contextlib.contextmanager
def legacy(wanted: bool = True) -> Iterator[None]:
    """Within it, `bits` and `split` give JAX's numbers under `jax_threefry_partitionable=False`.

    It is for experiments that an earlier release began under that setting.
    """
    token = _is_legacy.set(wanted)
    try:
        yield
    finally:
        _is_legacy.reset(token)


def from_jax(key: Array) -> Key:
    words = jax.random.key_data(key)
    return words[..., 0], words[..., 1]


def to_jax(key: Key) -> Array:
    return jax.random.wrap_key_data(jnp.stack(key, axis=-1), impl="threefry2x32")


def fold_in(key: Key, number: Any) -> Key:
    return _hashed(key, np.uint32(0), _unsigned(number))


def fold_in_pair(key: Key, first: Any, second: Any) -> Key:
    """A key for two numbers, at the cost of one. It is never one that `fold_in` gives."""
    return _hashed(key, _unsigned(first) + np.uint32(1), _unsigned(second))


def split(key: Key, index: Any, count: int) -> Key:
    """Key number `index` of the `count` that `key` is split into."""
    if _is_legacy.get():
        return bits(key, 2 * index, 2 * count), bits(key, 2 * index + 1, 2 * count)
    return fold_in(key, index)


def bits(key: Key, index: Any, count: int) -> Any:
    """Word number `index` of `count` random uint32. Only `legacy` reads `count`, which is even."""
    if not _is_legacy.get():
        first, second = fold_in(key, index)
        return first ^ second
    index, half = _unsigned(index), np.uint32(count // 2)
    first, second = _hashed(key, index % half, index % half + half)
    return first * (index < half) + second * (index >= half)


def uniform(words: Array) -> Array:
    """float32 on [0, 1), from random `words`."""
    return lax.bitcast_convert_type((words >> np.uint32(9)) | _ONE, jnp.float32) - 1


def normal(words: Array) -> Array:
    """Standard normal float32, from random `words`."""
    within = jnp.maximum(uniform(words) * 2 + _ABOVE_MINUS_ONE, _ABOVE_MINUS_ONE)
    return np.float32(np.sqrt(2)) * lax.erf_inv(within)


def below(n: int, high: Array, low: Array) -> Array:
    """int32 from 0 to n - 1, from two random words each, as `jax.random.randint` makes them."""
    span, weight = np.uint32(n), np.uint32((2**16 % n) ** 2 % 2**32 % n)
    return lax.rem(lax.rem(high, span) * weight + lax.rem(low, span), span).astype(jnp.int32)


def _unsigned(number: Any) -> Any:
    return number.astype(np.uint32) if hasattr(number, "astype") else np.uint32(number)


def _hashed(key: Key, first: Any, second: Any) -> Key:
    if any(isinstance(word, jax.Array) for word in (*key, first, second)):
        return _traced_rounds(key, first, second)
    with np.errstate(over="ignore"):
        return _rounds(key, first, second)


def _rounds(key: Key, a: Any, b: Any) -> Key:
    """The block cipher: 20 rounds on the counter (a, b), with the key added after every four."""
    keys = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    a, b = a + keys[0], b + keys[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = ((b << np.uint32(rotation)) | (b >> np.uint32(32 - rotation))) ^ a
        a, b = a + keys[group % 3], b + keys[(group + 1) % 3] + np.uint32(group)
    return a, b


_traced_rounds = jax.jit(_rounds)  # traced once for each shape, and not at each use
