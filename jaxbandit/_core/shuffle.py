"""Random permutations whose beginnings can be evaluated alone, without sorting.

This is the swap-or-not shuffle of Hoang, Morris and Rogaway (2012). A bracket of 64 among a million
arms costs 64 evaluations, and a longer prefix extends a shorter one.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROUNDS = 48


def shuffled(keys: Array, n: int, lengths: Sequence[int]) -> list[Array]:
    """For each of the `keys`, the beginning of the permutation of n that it picks."""

    def one_round(prefixes: list[Array], drawn: tuple[Array, Array]) -> tuple[list[Array], None]:
        return list(map(functools.partial(_swap_or_not, n), prefixes, *drawn)), None

    start = [jnp.arange(length, dtype=jnp.int32) for length in lengths]
    rounds = jax.vmap(lambda key: drawn_rounds(key, n), out_axes=1)(keys.reshape(-1))
    return lax.scan(one_round, start, rounds)[0]


def drawn_rounds(key: Array, n: int) -> tuple[Array, Array]:
    """[_ROUNDS] the pivots and the salts of a shuffle of n.

    The pivots are those of `jax.random.randint`. Spelt out, they stay so whatever becomes of it,
    and the generator, which is slow to compile, appears twice in the program and not five times.
    """

    def halves(key: Array, _: None) -> tuple[Array, Array]:
        first, second = jax.random.split(key)
        return first, second

    first, seconds = lax.scan(halves, key, length=2)
    keys = jnp.concatenate([first[None], seconds])
    high, salts, low = jax.vmap(lambda key: jax.random.bits(key, (_ROUNDS,), jnp.uint32))(keys)
    span, weight = np.uint32(n), np.uint32((2**16 % n) ** 2 % 2**32 % n)
    pivots = lax.rem(lax.rem(high, span) * weight + lax.rem(low, span), span)
    return pivots.astype(jnp.int32), salts


def shuffled_entry(
    rounds: tuple[Array, Array], n: int, which: Array, place: Array, unroll: bool
) -> Array:
    """One entry of permutation number `which`, in a family that the `rounds` pick."""

    def one_round(here: Array, drawn: tuple[Array, Array]) -> tuple[Array, None]:
        return _swap_or_not(n, here, drawn[0], _mixed(which, drawn[1])), None

    return lax.scan(one_round, place, rounds, unroll=unroll)[0]


def _swap_or_not(n: int, here: Array, pivot: Array, salt: Array) -> Array:
    """One round: pair each place with `pivot` - place (mod n), and swap them on a hashed coin."""
    partner = jnp.where(pivot >= here, pivot - here, pivot - here + n)
    return jnp.where(_mixed(jnp.maximum(here, partner), salt) >> 31 == 1, partner, here)


def _mixed(number: Array, salt: Array) -> Array:
    """A quick hash of a number, whose top bit serves as the coin."""
    mixed = (number.astype(jnp.uint32) ^ salt) * jnp.uint32(0x85EBCA6B)
    return (mixed ^ (mixed >> 15)) * jnp.uint32(0xC2B2AE35)
