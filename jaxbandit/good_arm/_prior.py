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

from jaxbandit._core.layouts.dense import trials_last
from jaxbandit.protocol import Context

STRENGTHS = np.exp2(np.arange(-3, 13)).astype(np.float32)
"""The K candidates. The largest is a floor on the spread, which keeps fresh arms worth a pull."""

_USUAL_STRENGTH = 16.0  # before any evidence, the means spread over a quarter of σ,
_LOG_STRENGTH_SD = 1.5  # give or take this much in ln k
_LEVEL_PER_LOG_PULL = 0.75
_HEADROOM = 1.5  # a fresh arm's quantile reaches the leader's mean at the level divided by this
_EDGE = 1e-5  # how near a mean may be taken to be to an end of the range


class ConjugatePrior(NamedTuple):
    """A normal prior on the means or, for rewards in a range, a beta prior."""

    center: Array  # []
    strength: Array  # [] in pulls
    sigma: Array  # [] of the noisiest arm


class ForecastErrors(NamedTuple):
    """The squared errors of each candidate strength's forecasts, as a quadratic in the centre.

    Moving the centre by d gives a candidate the error: error - 2·d·slope + d²·curvature. All is in
    units of `_scale_unit`, so that float32 holds the squares at any scale.
    """

    terms: Array  # [3 · K] those three; errors are up to a constant, kept small for float32's sake
    tried: Array  # [] how many arms have been pulled
    first_mean: Array  # [] of their first rewards
    first_squares: Array  # [] the sum of squared deviations from it


def start(context: Context) -> tuple[ConjugatePrior, ForecastErrors]:
    """The prior before any reward, with no errors recorded."""
    zero, zeros = jnp.float32(0), jnp.zeros(3 * len(STRENGTHS), jnp.float32)
    center = (context.low + context.high) / 2 if context.bounded else zero
    sigma = context.sigma_of(context.sigma.argmax())  # a CPU kernel has no long `max`
    prior = ConjugatePrior(center, jnp.float32(_USUAL_STRENGTH), sigma)
    return prior, ForecastErrors(zeros, zero, zero, zero)


def precision(context: Context, prior: ConjugatePrior, arm: Array) -> Array:
    """What one pull of `arm` counts for, where a pull of the noisiest arm counts 1."""
    return (prior.sigma / context.sigma_of(arm)) ** 2 if context.sigma.ndim else jnp.float32(1)


def posterior_mean(prior: ConjugatePrior, count: Array, mean: Array) -> Array:
    return prior.center + (mean - prior.center) * (count / (count + prior.strength))


def upper_quantile(
    context: Context, prior: ConjugatePrior, count: Array, mean: Array, level: Array
) -> Array:
    """A score that orders arms by the value that their mean exceeds with probability near e^-level.

    For rewards in a range it is that value's log odds, which keeps its digits near the ends.
    """
    expected, reach = posterior_mean(prior, count, mean), level / (count + prior.strength)
    if not context.bounded:
        return expected + prior.sigma * jnp.sqrt(2 * reach)
    return upper_log_odds(_as_rate(context, expected), reach * _variance_ratio(context, prior))


def widened_to_cover(
    context: Context, prior: ConjugatePrior, best: Array, level: Array
) -> ConjugatePrior:
    """Weaken the prior, if need be, until a fresh arm's `upper_quantile` at `level` reaches `best`.

    Under a heavy tail a few outliers would otherwise outrank every fresh arm for ever.
    """
    divergence = divergence_to(context, prior, prior.center, best)
    narrow = prior.strength * divergence > level
    return prior._replace(strength=jnp.where(narrow, level / divergence, prior.strength))


def divergence_to(context: Context, prior: ConjugatePrior, mean: Array, higher: Array) -> Array:
    """The Kullback-Leibler divergence between rewards with this `mean` and a `higher` one."""
    higher = jnp.maximum(higher, mean)
    if not context.bounded:
        return ((higher - mean) / prior.sigma) ** 2 / 2
    p, q = _as_rate(context, mean), _as_rate(context, higher)
    return (p * jnp.log(p / q) + (1 - p) * jnp.log((1 - p) / (1 - q))) / _variance_ratio(
        context, prior
    )


def upper_log_odds(rate: Array, divergence: Array) -> Array:
    """The log odds of the q above `rate` for which kl(rate, q) = `divergence`.

    It starts from a closed-form bound on the rise in log odds,
    and takes one step of Halley's method.
    """
    miss = 1 - rate
    over_rate, far = divergence / rate, divergence / miss
    near = jnp.sqrt(2 * (over_rate + far)) + over_rate
    rise = jnp.log1p(near) + far
    half = jnp.tanh(far / 2)  # e^-far is (1 - half) / (1 + half), and this is cheaper than expm1
    drop = -miss * (near + half * (2 + near)) / ((1 + half) * (1 + near))  # miss · (e^-rise - 1)
    excess = miss * rise + jnp.log1p(drop) - divergence
    bend = jnp.maximum(rate * drop**2 - excess * (miss + drop) / 2, 1e-37)
    return jnp.log(rate / miss) + rise + excess * drop * (1 + drop) / bend


def score_forecasts(
    context: Context,
    evidence: ForecastErrors,
    prior: ConjugatePrior,
    count: Array,
    mean: Array,
    reward: Array,
    weight: Array,
) -> ForecastErrors:
    """Score the forecasts of one `reward`, from its arm's `count` and `mean` before it."""
    per_unit = 1 / _scale_unit(prior)
    common = (reward - posterior_mean(prior, count, mean)) * per_unit
    add = _with_forecasts_dense if context.layout == "dense" else _with_forecasts
    terms = add(evidence.terms, count, reward - mean, mean - prior.center, common, per_unit, weight)

    reward = reward * per_unit
    tried = evidence.tried + (count == 0)
    deviation = jnp.where(count == 0, reward - evidence.first_mean, 0)
    first_mean = evidence.first_mean + deviation / tried
    return ForecastErrors(
        terms,
        tried,
        first_mean,
        evidence.first_squares + deviation * (reward - first_mean),
    )


def _with_forecasts(
    terms: Array,
    count: Array,
    surprise: Array,
    lead: Array,
    common: Array,
    per_unit: Array,
    weight: Array,
) -> Array:
    """[3 · K, ...] the `terms` with one more reward. The other arguments are [...].

    `surprise` is the reward less its arm's mean, `lead` that mean less the prior's centre, and
    `common` the miss of the prior that is in use.
    """
    shape = -1, *[1] * count.ndim
    strengths = np.tile(STRENGTHS, 3).reshape(shape)
    part = np.repeat(np.arange(3, dtype=np.int32), len(STRENGTHS)).reshape(shape)
    prior_share = strengths / (count + strengths)
    miss = (surprise + prior_share * lead) * per_unit
    first = jnp.where(part == 0, miss - common, jnp.where(part == 1, miss, prior_share))
    second = jnp.where(part == 0, miss + common, prior_share)  # one long array is vectorised
    return terms + weight * first * second


_with_forecasts_dense = trials_last(_with_forecasts)  # or XLA transposes the terms at every pull


def refit(
    context: Context,
    prior: ConjugatePrior,
    evidence: ForecastErrors,
    leader_count: Array,
    leader_mean: Array,
) -> tuple[ConjugatePrior, ForecastErrors, Array]:
    """The prior fitted afresh, its forecast errors, and the level for `upper_quantile`.

    The level grows with the log of the pulls, so that no arm is left alone for ever. The leader's
    weighted count and mean say how far a fresh arm's quantile must reach.
    """
    prior, evidence = _fitted(context, prior, evidence)
    growth = _LEVEL_PER_LOG_PULL * jnp.log(context.pulls.astype(jnp.float32) + 2)
    best = posterior_mean(prior, leader_count, leader_mean)
    prior = widened_to_cover(context, prior, best, growth / _HEADROOM)
    return prior, evidence, context.params["exploration"] ** 2 * growth


def _fitted(
    context: Context, prior: ConjugatePrior, evidence: ForecastErrors
) -> tuple[ConjugatePrior, ForecastErrors]:
    """Average the candidate strengths by posterior weight; move the errors to the new centre."""
    noise = ceiling = (prior.sigma / _scale_unit(prior)) ** 2
    if context.bounded:
        rate = _as_rate(context, prior.center)
        noise *= 4 * rate * (1 - rate)
    error, slope, curvature = jnp.split(evidence.terms, 3)
    shifts = slope / curvature
    errors = error - shifts * slope
    surprise = jnp.log(STRENGTHS * noise / (_USUAL_STRENGTH * ceiling)) / _LOG_STRENGTH_SD
    weights = jax.nn.softmax(-((errors - errors.min()) / noise + surprise**2) / 2)
    strength = jnp.exp((weights * np.log(STRENGTHS)).sum())

    # Forecasts cannot tell a spread of 10σ from one of 1000σ. First rewards can.
    spread = evidence.first_squares / evidence.tried - 2 * ceiling
    strength = jnp.where(spread * strength > noise, noise / spread, strength)

    center = prior.center + (weights * shifts).sum() * _scale_unit(prior)
    if context.bounded:  # a run of equal rewards does not show that no other can come
        margin = (context.high - context.low) / (context.pulls.astype(jnp.float32) + 1)
        center = jnp.clip(center, context.low + margin, context.high - margin)
    moved = (center - prior.center) / _scale_unit(prior)
    error = error + moved * (moved * curvature - 2 * slope)
    terms = jnp.concatenate([error - error.min(), slope - moved * curvature, curvature])
    return ConjugatePrior(center, strength, prior.sigma), evidence._replace(terms=terms)


def _scale_unit(prior: ConjugatePrior) -> Array:
    """σ rounded down to a power of two, by which it is exact to divide."""
    exponent = lax.bitcast_convert_type(prior.sigma, jnp.int32) & 0x7F800000
    return lax.bitcast_convert_type(exponent, jnp.float32)


def _variance_ratio(context: Context, prior: ConjugatePrior) -> Array:
    """The noise's variance over that of a fair coin between the ends of the range."""
    return (2 * prior.sigma / (context.high - context.low)) ** 2


def _as_rate(context: Context, mean: Array) -> Array:
    """A mean as a share of the way up the range."""
    return jnp.clip((mean - context.low) * (1 / (context.high - context.low)), _EDGE, 1 - _EDGE)
