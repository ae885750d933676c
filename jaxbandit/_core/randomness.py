"""A trial's random numbers, which depend only on the seed, the trial's number and the pull."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxbandit._core.kernel import ONCE
from jaxbandit._jax import on_the_cpu

BLOCK = 256
"""Pulls whose random numbers are drawn together. Changing it changes every result."""

_KEYS_PER_CALL = 256


class Streams(NamedTuple):
    """The keys of one trial. They depend on the seed and the trial's index alone."""

    init: Array
    rewards: Array
    coins: Array


def streams(words: Array) -> Streams:
    """A trial's keys, from its row of `key_words`."""
    return Streams(*(jax.random.wrap_key_data(row, impl="threefry2x32") for row in words))


def key_words(seed: int, trials: NDArray[np.int32]) -> NDArray[np.uint32]:
    """[trials, 3, 2] the raw words of each trial's `Streams`.

    One small shared program derives them, since each use of the generator is slow to compile.
    """
    rows = np.resize(trials, (-(-len(trials) // _KEYS_PER_CALL), _KEYS_PER_CALL))
    return np.concatenate([_key_derivation()(np.uint32(seed), row) for row in rows])[: len(trials)]


@functools.cache
def _key_derivation() -> jax.stages.Compiled:
    def derive(seed: Array, trial: Array) -> Array:
        root = jax.random.wrap_key_data(jnp.stack([seed * 0, seed]), impl="threefry2x32")
        return jax.random.key_data(jax.random.split(jax.random.fold_in(root, trial), 3))

    with on_the_cpu():
        blank = np.uint32(0), np.zeros(_KEYS_PER_CALL, np.int32)
        return jax.jit(jax.vmap(derive, (None, 0))).lower(*blank).compile(ONCE)


def coins(key: Array, block: Array) -> Array:
    """[BLOCK] uniform numbers, for pulls block · BLOCK onward."""
    return jax.random.uniform(jax.random.fold_in(key, block), (BLOCK,), jnp.float32)


def coins_of_blocks(words: Array, blocks: Array) -> Array:
    """[blocks · BLOCK] the coins of the trial that has this row of `key_words`."""
    return jax.vmap(coins, (None, 0))(streams(words).coins, blocks).ravel()
