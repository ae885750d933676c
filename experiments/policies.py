"""The textbook algorithms as policies, as docs/your-own.md gives them."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import rel_entr

Params = Mapping[str, Array]


def ucb1(arms: Any, params: Params) -> Array:
    return arms.mean + 2 * arms.sigma * jnp.sqrt(2 * jnp.log(arms.pulls) / arms.count)


def kl_ucb(arms: Any, params: Params) -> Array:
    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        p, q = arms.mean, (low + high) / 2
        fits = arms.count * (rel_entr(p, q) + rel_entr(1 - p, 1 - q)) <= jnp.log(arms.pulls)
        return jnp.where(fits, q, low), jnp.where(fits, high, q)

    return jax.lax.fori_loop(0, 16, halve, (arms.mean, jnp.ones_like(arms.mean)))[0]


def thompson(arms: Any, params: Params) -> Array:
    precision = 1 + arms.count / arms.sigma**2
    mean = arms.count * arms.mean / arms.sigma**2 / precision
    return mean + jax.random.normal(arms.key, mean.shape) / jnp.sqrt(precision)


def apt(arms: Any, params: Params) -> Array:
    return -jnp.sqrt(arms.count) * jnp.abs(arms.mean - params["level"])
