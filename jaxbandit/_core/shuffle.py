"""Random permutations whose beginnings can be evaluated alone, without sorting.

This is the swap-or-not shuffle of Hoang, Morris and Rogaway (2012). A bracket of 64 among a million
arms costs 64 evaluations, and a longer prefix extends a shorter one.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

_ROUNDS = 48


def shuffled(keys: Array, n: int, lengths: Sequence[int]) -> list[Array]:
    """For each of the `keys`, the beginning of the permutation of n that it picks."""

    def draw(key: Array) -> tuple[Array, Array]:
        pivot_key, salt_key = jax.random.split(key)
        pivots = jax.random.randint(pivot_key, (_ROUNDS,), 0, n, jnp.int32)
        return pivots, jax.random.bits(salt_key, (_ROUNDS,), jnp.uint32)

    def swap_or_not(here: Array, pivot: Array, salt: Array) -> Array:
        partner = jnp.where(pivot >= here, pivot - here, pivot - here + n)
        mixed = (jnp.maximum(here, partner).astype(jnp.uint32) ^ salt) * jnp.uint32(0x85EBCA6B)
        mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(0xC2B2AE35)
        return jnp.where(mixed >> 31 == 1, partner, here)

    def one_round(prefixes: list[Array], drawn: tuple[Array, Array]) -> tuple[list[Array], None]:
        return list(map(swap_or_not, prefixes, *drawn)), None

    start = [jnp.arange(length, dtype=jnp.int32) for length in lengths]
    return lax.scan(one_round, start, jax.vmap(draw, out_axes=1)(keys.reshape(-1)))[0]
