"""Random permutations that can be evaluated at any position, without sorting.

This is the swap-or-not shuffle of Hoang, Morris and Rogaway (2012). A bracket of 64 among a million
arms costs 64 evaluations, and a longer prefix extends a shorter one.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

_ROUNDS = 48


def shuffled(key: Array, n: int, positions: Array) -> Array:
    """The arms at `positions` of the permutation of n that `key` picks."""
    pivot_key, salt_key = jax.random.split(key)
    pivots = jax.random.randint(pivot_key, (_ROUNDS,), 0, n, jnp.int32)
    salts = jax.random.bits(salt_key, (_ROUNDS,), jnp.uint32)

    def swap_or_not(here: Array, draw: tuple[Array, Array]) -> tuple[Array, None]:
        pivot, salt = draw
        partner = jnp.where(pivot >= here, pivot - here, pivot - here + n)
        mixed = (jnp.maximum(here, partner).astype(jnp.uint32) ^ salt) * jnp.uint32(0x85EBCA6B)
        mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(0xC2B2AE35)
        return jnp.where(mixed >> 31 == 1, partner, here), None

    start = jnp.minimum(positions, n - 1).astype(jnp.int32)
    return lax.scan(swap_or_not, start, (pivots, salts))[0]


def permutation(key: Array, n: int) -> Array:
    """[n] the arm in each slot."""
    return shuffled(key, n, jnp.arange(n))
