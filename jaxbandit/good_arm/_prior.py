"""A conjugate prior on the arms' means, learnt from how well it predicts each next reward.

Under a normal or a beta prior, an arm with N pulls and empirical mean m is expected to give
(N·m + k·μ) / (N + k), where μ is the prior's centre and k its strength. Each candidate k sums the
squared errors of that forecast. A forecast is made before its reward is seen, so the true (μ, k)
has the least expected error however the arms were chosen, and the noise need not be known.

Counts are weighted by precision: a pull of the noisiest arm counts 1.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit.protocol import Context

STRENGTHS = np.exp2(np.arange(-3, 13)).astype(np.float32)
"""The K candidates. The largest is a floor on the spread, which keeps fresh arms worth a pull."""

_USUAL_STRENGTH = 16.0  # before any evidence, the means spread over a quarter of σ,
_DOUBT = 1.5  # give or take this much in ln k
_EDGE = 1e-5  # how near a mean may be taken to be to an end of the range


class Prior(NamedTuple):
    center: Array  # []
    strength: Array  # [] in pulls
    sigma: Array  # [] of the noisiest arm


class Evidence(NamedTuple):
    """Moving the centre by d gives a candidate the error: error - 2·d·slope + d²·curvature.

    It is all in the prior's `_unit`, so that float32 holds its squares at any scale.
    """

    error: Array  # [K] up to a common constant, which is kept small for the sake of float32
    slope: Array  # [K]
    curvature: Array  # [K]
    tried: Array  # [] how many arms have been pulled
    first_mean: Array  # [] of their first rewards
    first_squares: Array  # [] the sum of squared deviations from it


def start(context: Context) -> tuple[Prior, Evidence]:
    zero, zeros = jnp.float32(0), jnp.zeros(len(STRENGTHS), jnp.float32)
    center = (context.low + context.high) / 2 if context.bounded else zero
    sigma = context.sigma_of(context.sigma.argmax())  # a CPU kernel has no long `max`
    prior = Prior(center, jnp.float32(_USUAL_STRENGTH), sigma)
    return prior, Evidence(zeros, zeros, zeros, zero, zero, zero)


def precision(context: Context, prior: Prior, arm: Array) -> Array:
    """What one pull of `arm` counts."""
    return (prior.sigma / context.sigma_of(arm)) ** 2


def posterior_mean(prior: Prior, count: Array, mean: Array) -> Array:
    return prior.center + (mean - prior.center) * (count / (count + prior.strength))


def optimism(context: Context, prior: Prior, count: Array, mean: Array, level: Array) -> Array:
    """Ranks arms by the value that their mean exceeds with posterior probability near e^-level."""
    expected, reach = posterior_mean(prior, count, mean), level / (count + prior.strength)
    if not context.bounded:
        return expected + prior.sigma * jnp.sqrt(2 * reach)
    return upper_log_odds(_as_rate(context, expected), reach * _quieter(context, prior))


def covering(context: Context, prior: Prior, best: Array, level: Array) -> Prior:
    """Weaken the prior, if need be, until a fresh arm's `optimism` at `level` reaches `best`.

    Under a heavy tail a few outliers would otherwise outrank every fresh arm for ever.
    """
    best = jnp.maximum(best, prior.center)
    divergence = ((best - prior.center) / prior.sigma) ** 2 / 2
    if context.bounded:
        p, q = _as_rate(context, prior.center), _as_rate(context, best)
        kl = p * jnp.log(p / q) + (1 - p) * jnp.log((1 - p) / (1 - q))
        divergence = kl / _quieter(context, prior)
    narrow = prior.strength * divergence > level
    return prior._replace(strength=jnp.where(narrow, level / divergence, prior.strength))


def upper_log_odds(rate: Array, divergence: Array) -> Array:
    """The log odds of the q above `rate` with kl(rate, q) = `divergence`, by a step of Halley's."""
    miss = 1 - rate
    rise = (
        jnp.log1p(jnp.sqrt(2 * divergence / (rate * miss)) + divergence / rate) + divergence / miss
    )
    drop = miss * jnp.expm1(-rise)
    excess = miss * rise + jnp.log1p(drop) - divergence
    slope = jnp.maximum(-rate * drop, 1e-30) / (1 + drop)
    bend = (miss + drop) / jnp.maximum(-drop * (1 + drop), 1e-30)  # curvature over slope
    rise -= excess / (slope - excess * bend / 2)
    return jnp.log(rate / miss) + rise


def weigh(
    evidence: Evidence, prior: Prior, count: Array, mean: Array, reward: Array, weight: Array
) -> Evidence:
    """Score the forecasts of one `reward`, from its arm's `count` and `mean` before it."""
    prior_share = STRENGTHS / (count + STRENGTHS)
    per_unit = 1 / _unit(prior)
    miss = (reward - mean + prior_share * (mean - prior.center)) * per_unit
    common, reward = (reward - posterior_mean(prior, count, mean)) * per_unit, reward * per_unit

    tried = evidence.tried + (count == 0)
    deviation = jnp.where(count == 0, reward - evidence.first_mean, 0)
    first_mean = evidence.first_mean + deviation / tried
    return Evidence(
        evidence.error + weight * (miss - common) * (miss + common),
        evidence.slope + weight * miss * prior_share,
        evidence.curvature + weight * prior_share**2,
        tried,
        first_mean,
        evidence.first_squares + deviation * (reward - first_mean),
    )


def refit(context: Context, prior: Prior, evidence: Evidence) -> tuple[Prior, Evidence]:
    """Average the candidates by their posterior weight, and restate the evidence at the result."""
    noise = ceiling = (prior.sigma / _unit(prior)) ** 2
    if context.bounded:
        rate = _as_rate(context, prior.center)
        noise *= 4 * rate * (1 - rate)
    shifts = evidence.slope / evidence.curvature
    errors = evidence.error - shifts * evidence.slope
    surprise = jnp.log(STRENGTHS * noise / (_USUAL_STRENGTH * ceiling)) / _DOUBT
    weights = jax.nn.softmax(-((errors - errors.min()) / noise + surprise**2) / 2)
    strength = jnp.exp((weights * np.log(STRENGTHS)).sum())

    # Forecasts cannot tell a spread of 10σ from one of 1000σ. First rewards can.
    spread = evidence.first_squares / evidence.tried - 2 * ceiling
    strength = jnp.where(spread * strength > noise, noise / spread, strength)

    center = prior.center + (weights * shifts).sum() * _unit(prior)
    if context.bounded:  # a run of equal rewards does not show that no other can come
        margin = (context.high - context.low) / (context.pulls.astype(jnp.float32) + 1)
        center = jnp.clip(center, context.low + margin, context.high - margin)
    moved = (center - prior.center) / _unit(prior)
    error = evidence.error + moved * (moved * evidence.curvature - 2 * evidence.slope)
    slope = evidence.slope - moved * evidence.curvature
    evidence = evidence._replace(error=error - error.min(), slope=slope)
    return Prior(center, strength, prior.sigma), evidence


def _unit(prior: Prior) -> Array:
    """σ rounded down to a power of two, by which it is exact to divide."""
    exponent = lax.bitcast_convert_type(prior.sigma, jnp.int32) & 0x7F800000
    return lax.bitcast_convert_type(exponent, jnp.float32)


def _quieter(context: Context, prior: Prior) -> Array:
    """The noise's variance over that of a fair coin between the ends of the range."""
    return (2 * prior.sigma / (context.high - context.low)) ** 2


def _as_rate(context: Context, mean: Array) -> Array:
    return jnp.clip((mean - context.low) / (context.high - context.low), _EDGE, 1 - _EDGE)
