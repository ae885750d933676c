"""Random permutations whose beginnings can be evaluated alone, without sorting.

This is the swap-or-not shuffle of Hoang, Morris and Rogaway (2012). A bracket of 64 among a million
arms costs 64 evaluations, and a longer prefix extends a shorter one.
"""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit._core import threefry
from jaxbandit._core.threefry import Key

_ROUNDS = 48


def shuffled(key: Key, n: int, lengths: Sequence[int]) -> list[Array]:
    """The first `lengths` entries of some permutations of n. `key` is [lengths], or [] for one."""

    def one_round(prefixes: list[Array], drawn: tuple[Array, Array]) -> tuple[list[Array], None]:
        return list(map(functools.partial(_swap_or_not, n), prefixes, *drawn)), None

    start = [jnp.arange(length, dtype=jnp.int32) for length in lengths]
    return lax.scan(one_round, start, drawn_rounds((jnp.ravel(key[0]), jnp.ravel(key[1])), n))[0]


def drawn_rounds(key: Key, n: int) -> tuple[Array, Array]:
    """[_ROUNDS, ...] the pivots and the salts of a shuffle of n, for each [...] key."""
    new_axes = (1,) * jnp.ndim(key[0])
    halves, rounds = np.arange(2).reshape(2, *new_axes), np.arange(_ROUNDS).reshape(-1, *new_axes)
    pivot_key, salt_key = zip(*threefry.split(key, halves, 2), strict=True)
    high_key, low_key = zip(*threefry.split(pivot_key, halves, 2), strict=True)
    first, second = (jnp.stack(x)[:, None] for x in zip(high_key, low_key, salt_key, strict=True))
    high, low, salts = threefry.bits((first, second), rounds, _ROUNDS)
    return threefry.below(n, high, low), salts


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
