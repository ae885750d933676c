"""The confidence levels of Algorithms 1 and 2, for all R brackets at once.

A *scale* is one over a level: a p-value passes when its product with the scale is at most 1.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from jaxbandit._core.brackets import Layout


def _squares(plan: Layout) -> Array:
    return jnp.asarray((plan.ranks + 1.0) ** 2, jnp.float32)


def step_up_level(plan: Layout, delta: Array, deflated: bool) -> Array:
    """[R] δ_r = δ / r², or if `deflated` δ'_r = δ_r / (6.4 ln(36 / δ_r))."""
    own = delta / _squares(plan)
    return own / (6.4 * jnp.log(36 / own)) if deflated else own


def sampling_levels(plan: Layout, delta: Array, shortlisted: Array) -> Array:
    """[R, 2] ln(ξ / δ) and ln(ν / δ_r) of FWER-FWPD, given |S ∩ A_r| from `rounded_up`."""
    own, size = delta / _squares(plan), shortlisted.astype(jnp.float32)
    xi = jnp.maximum(2 * size, 5 / (3 * (1 - 4 * own)) * -jnp.log(own) * _squares(plan))
    return jnp.log(jnp.stack([xi / delta, jnp.maximum(size, 1) / own], axis=1))


def rounded_up(count: Array) -> Array:
    """The least power of two that is at least `count`, or 0 for 0."""
    return jnp.where(count > 0, 1 << (32 - lax.clz(jnp.maximum(count, 1) - 1)), 0)


def confirming_scale(plan: Layout, delta: Array, deflated: bool, shortlisted: Array) -> Array:
    """[R] χ / δ_r of FWER-FWPD, given |S ∩ A_r|."""
    level, sizes = step_up_level(plan, delta, deflated), jnp.asarray(plan.sizes, jnp.float32)
    slack = 4 * (1 + 4 * level) / 3 * jnp.log(5 * jnp.log2(sizes / level) / level)
    chi = sizes - (1 - 2 * level * (1 + 4 * level)) * shortlisted + slack
    return chi * _squares(plan) / delta
