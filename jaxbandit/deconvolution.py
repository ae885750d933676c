"""Estimate the distribution of true means from one noisy observation of each arm."""

from __future__ import annotations

import abc
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxbandit import _checks, _jax
from jaxbandit._checks import Floats
from jaxbandit.arms import MAX_ARMS

_FINEST_BIN = 1 / 64
"""In noise standard deviations for a mean, and in nats for the noise itself."""
_KNOT_LEVELS = (0, 0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 1)
"""A default grid has as many points between each two of these quantiles of the observations."""


@dataclasses.dataclass(frozen=True)
class Observations(abc.ABC):
    """Rows that each stand for one or more arms.

    Attributes:
        means: [rows] observed averages or success rates.
        noise: [rows] the model's noise parameter.
        shares: [rows] share of all the arms that each row stands for.
    """

    means: Floats
    noise: Floats
    shares: Floats

    @abc.abstractmethod
    def log_likelihood(self, grid: Floats) -> Floats:
        """[rows, points] log density of each row, were its true mean each grid point."""

    @abc.abstractmethod
    def stabilised(self) -> tuple[Floats, Floats]:
        """[rows] means on an axis along which noise is constant, and [rows] its deviation there."""

    def unstabilised(self, positions: Floats) -> Floats:
        """The means at these positions on the stabilised axis."""
        return positions

    def default_grid(self, points: int) -> Floats:
        """Span the observations, without letting a few wild, noisy ones thin the grid out."""
        positions, deviations = self.stabilised()
        trust = self.shares / deviations
        knots = np.unique(
            np.quantile(positions, _KNOT_LEVELS, weights=trust, method="inverted_cdf")
        )
        spaced = np.interp(np.linspace(0, len(knots) - 1, points), np.arange(len(knots)), knots)
        return np.unique(self.unstabilised(spaced))

    def distinct(self) -> Self:
        """Merge equal rows, which changes no likelihood."""
        rows, groups = np.unique(self.means + 1j * self.noise, return_inverse=True)
        return type(self)(rows.real, rows.imag, _totals(groups, self.shares))

    def pooled(self, rows: int) -> Self:
        """Replace near-equal rows by their centroid, widening the bins until `rows` suffice."""
        if len(self.means) <= rows:
            return self
        groups = near_equal_groups(*self.stabilised(), most=rows, finest=_FINEST_BIN)
        shares = _totals(groups, self.shares)
        means, noise = (_totals(groups, self.shares * x) / shares for x in (self.means, self.noise))
        return type(self)(means, noise, shares)

    def blocks(self, rows: int) -> Iterator[Self]:
        for start in range(0, len(self.means), rows):
            block = slice(start, start + rows)
            yield type(self)(self.means[block], self.noise[block], self.shares[block])


def near_equal_groups(
    positions: Floats, deviations: Floats, *others: Floats, most: int, finest: float
) -> NDArray[np.intp]:
    """[rows] the group of each, in bins that are widened until there are at most `most` groups.

    Bins start `finest` wide: in its own `deviations` for a position, and in nats for the deviation
    and for any `others`, which are positive too.
    """
    width, least = finest, deviations.min()
    while True:
        bands = np.floor(np.log(deviations / least) / width)
        cells = np.floor((positions - positions.min()) / (width * least * np.exp(bands * width)))
        bins, groups = np.unique(bands + 1j * cells, return_inverse=True)
        for other in others:
            bands = np.floor(np.log(other / other.min()) / width)
            bins, groups = np.unique(groups + 1j * bands, return_inverse=True)
        if len(bins) <= most:
            return groups
        width *= max(1.25, (len(bins) / most) ** (1 / (2 + len(others))))


def _totals(groups: NDArray[np.intp], values: Floats) -> Floats:
    return np.asarray(np.bincount(groups, values), dtype=np.float64)


class Averages(Observations):
    """Normal noise; `noise` is its standard deviation."""

    def log_likelihood(self, grid: Floats) -> Floats:
        table = self.means[:, None] - grid
        table /= self.noise[:, None]
        table *= -0.5 * table
        table -= np.log(np.sqrt(2 * np.pi) * self.noise)[:, None]
        return table

    def stabilised(self) -> tuple[Floats, Floats]:
        return self.means, self.noise


class Successes(Observations):
    """Binomial noise; `noise` is the number of attempts."""

    def log_likelihood(self, grid: Floats) -> Floats:
        from scipy.special import gammaln

        successes = self.means * self.noise
        failures = np.maximum(self.noise - successes, 0)
        table = np.zeros((len(successes), len(grid)))
        for outcomes, chances in (successes, grid), (failures, 1 - grid):
            table += np.outer(outcomes, np.log(np.where(chances > 0, chances, 1)))
            table[np.ix_(outcomes > 0, chances == 0)] = -np.inf
        table += (gammaln(self.noise + 1) - gammaln(successes + 1) - gammaln(failures + 1))[:, None]
        return table

    def stabilised(self) -> tuple[Floats, Floats]:
        return np.arcsin(np.sqrt(self.means)), 0.5 / np.sqrt(self.noise)

    def unstabilised(self, positions: Floats) -> Floats:
        return np.sin(positions) ** 2


__all__ = ["Deconvolution", "deconvolve"]

MAX_GRID_POINTS = 2048
DEFAULT_GRID_POINTS = 161
_TABLE_CELLS = 2**22
"""The most (observation, grid point) likelihoods held at once: 32 MiB."""
_WEIGHT_FLOOR = 1e-100
"""Keeps the logarithm of a vanishing weight, and its gradient, finite."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Deconvolution:
    """An estimated distribution of true means.

    Attributes:
        grid: [points] increasing means.
        weights: [points] share of the arms at each.
        negative_log_likelihood: Its average over all the observations, without the entropy term.
        optimality_gap: A proven bound on how far the objective, on the pooled observations, is
            above its minimum.
        converged: Whether that gap is within the tolerance.
        iterations: The L-BFGS steps taken.
    """

    grid: NDArray[np.float64] = dataclasses.field(repr=False)
    weights: NDArray[np.float64] = dataclasses.field(repr=False)
    negative_log_likelihood: float
    optimality_gap: float
    converged: bool
    iterations: int

    def quantiles(self, n: int) -> NDArray[np.float64]:
        """[n] increasing grid points at levels (i + 1/2) / n: the means of n typical arms."""
        n = _checks.integer("n", n, maximum=MAX_ARMS)
        return self.grid[np.searchsorted(np.cumsum(self.weights)[:-1], (np.arange(n) + 0.5) / n)]


def deconvolve(
    observed: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    counts: ArrayLike | None = None,
    grid: ArrayLike | None = None,
    smoothing: float = 1e-4,
    tolerance: float = 1e-8,
    max_iterations: int = 10_000,
) -> Deconvolution:
    """Estimate how the true means are distributed, by maximum likelihood on a grid.

    Minimises  -mean_i ln Σ_g w_g p(observed_i | g) + smoothing · Σ_g w_g ln w_g  over the weights
    w, in float64 whatever JAX's setting. Give `sigma` or `counts`. Past 2²² / len(grid) distinct
    observations, near-equal ones are pooled for the fit, which bounds its time and memory.

    Args:
        observed: [n] averages with normal noise, or with `counts`, numbers of successes.
        sigma: [] or [n] standard deviation of each average (not of a single measurement).
        counts: [] or [n] attempts behind each number of successes.
        grid: Increasing candidate means. The default spans the data, densest where most lie.
        smoothing: The weight λ of the entropy term. 0 gives the plain, spiky, maximum likelihood.
        tolerance: Stop once the objective is provably within this of its minimum.
        max_iterations: Give up after this many steps, with a warning and `converged=False`.

    >>> fit = deconvolve([0.1, -0.2, 0.0, 3.1], sigma=0.3, grid=[0, 1, 2, 3])
    >>> fit.converged, fit.quantiles(4).tolist()
    (True, [0.0, 0.0, 0.0, 3.0])
    """
    data = _checked_observations(observed, sigma, counts)
    points = data.default_grid(DEFAULT_GRID_POINTS) if grid is None else _checked_grid(grid, data)
    if (smoothing := _checks.number("smoothing", smoothing)) < 0:
        raise ValueError(f"smoothing must be at least 0, got {smoothing:g}")
    tolerance = _checks.positive("tolerance", tolerance)
    max_iterations = _checks.integer("max_iterations", max_iterations, maximum=10**9)

    rows = _TABLE_CELLS // len(points)
    distinct = data.distinct()
    pooled = distinct.pooled(rows)
    likelihood, _ = _scaled_likelihood(pooled, points)
    with _jax.with_x64(), _jax.on_the_cpu():
        fitted = _minimise(likelihood, pooled.shares, smoothing, tolerance, max_iterations)
        weights, gap, iterations = (np.array(part) for part in fitted)
    if not (converged := bool(gap <= tolerance)):
        warnings.warn(
            f"deconvolve stopped after {int(iterations):,} iterations, up to {gap:.2g} above the "
            "minimum: raise max_iterations or tolerance",
            RuntimeWarning,
            stacklevel=2,
        )
    loss = 0.0
    for block in distinct.blocks(rows):
        scaled, log_scale = _scaled_likelihood(block, points)
        loss -= block.shares @ (np.log(scaled @ weights) + log_scale)
    points.flags.writeable = weights.flags.writeable = False
    return Deconvolution(
        grid=points,
        weights=weights,
        negative_log_likelihood=float(loss),
        optimality_gap=max(float(gap), 0.0),
        converged=converged,
        iterations=int(iterations),
    )


def _checked_observations(
    observed: ArrayLike, sigma: ArrayLike | None, counts: ArrayLike | None
) -> Observations:
    values = _checks.array("observed", observed)
    shares = np.full(len(values), 1 / len(values))
    if sigma is not None and counts is None:
        return Averages(values, _for_each_arm("sigma", sigma, len(values)), shares)
    if counts is None or sigma is not None:
        raise ValueError("give either sigma (for averages) or counts (for numbers of successes)")
    attempts = _for_each_arm("counts", counts, len(values))
    for name, given in {"observed": values, "counts": attempts}.items():
        whole = np.isclose(given, given.round(), rtol=1e-12, atol=1e-6)
        _checks.every(name, given, whole, "whole numbers (successes out of counts)")
    values, attempts = values.round(), attempts.round()
    _checks.every("counts", attempts, attempts >= 1, "at least 1")
    _checks.every("observed", values, (values >= 0) & (values <= attempts), "from 0 to counts")
    return Successes(values / attempts, attempts, shares)


def _for_each_arm(name: str, values: ArrayLike, n: int) -> Floats:
    if np.ndim(values) == 0:
        return np.full(n, _checks.positive(name, values))
    checked = _checks.array(name, values)
    if len(checked) != n:
        raise ValueError(f"{name} has {len(checked):,} entries for {n:,} observations")
    _checks.every(name, checked, checked > 0, "positive")
    return checked


def _checked_grid(grid: ArrayLike, data: Observations) -> Floats:
    points = _checks.array("grid", grid)
    if len(points) > MAX_GRID_POINTS:
        raise ValueError(f"grid must have at most {MAX_GRID_POINTS:,} points, got {len(points):,}")
    _checks.every("grid", points, np.diff(points, prepend=-np.inf) > 0, "increasing")
    if isinstance(data, Successes):
        _checks.every("grid", points, (points >= 0) & (points <= 1), "in [0, 1]")
    return points


def _scaled_likelihood(data: Observations, grid: Floats) -> tuple[Floats, Floats]:
    """[rows, points] likelihoods over their row's largest, and [rows] that largest's logarithm."""
    table = data.log_likelihood(grid)
    log_scale = table.max(axis=1)
    if not np.isfinite(log_scale).all():
        impossible = data.means[~np.isfinite(log_scale)][0]
        raise ValueError(f"grid has no point that could give the observed mean {impossible:g}")
    table -= log_scale[:, None]
    return np.exp(table, out=table), log_scale


@jax.jit
def _minimise(
    likelihood: jax.Array,
    shares: jax.Array,
    smoothing: float,
    tolerance: float,
    max_iterations: int,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the [points] weights, their optimality gap and the number of steps.

    L-BFGS works on the square roots of the weights. Under a softmax, a weight that has become
    small has no gradient left, and the search stalls short of the minimum.
    """
    import optax

    def weights_of(roots: jax.Array) -> jax.Array:
        return roots**2 / (roots @ roots) + _WEIGHT_FLOOR

    def objective(roots: jax.Array) -> jax.Array:
        weights = weights_of(roots)
        return smoothing * weights @ jnp.log(weights) - shares @ jnp.log(likelihood @ weights)

    def optimality_gap(roots: jax.Array) -> jax.Array:
        # The likelihood term is convex, so its tangent lies below it. The tangent plus the entropy
        # term has a closed-form minimum over all distributions, which bounds the true one.
        weights = weights_of(roots)
        slopes = (shares / (likelihood @ weights)) @ likelihood
        steepest = slopes.max()
        spread = jax.nn.logsumexp((slopes - steepest) / jnp.maximum(smoothing, _WEIGHT_FLOOR))
        return steepest - 1 + smoothing * (spread + weights @ jnp.log(weights))

    optimiser = optax.lbfgs(memory_size=50)
    value_and_grad = optax.value_and_grad_from_state(objective)

    def step(carry: tuple) -> tuple:
        roots, state, _, steps = carry
        value, grad = value_and_grad(roots, state=state)
        updates, state = optimiser.update(
            grad, state, roots, value=value, grad=grad, value_fn=objective
        )
        roots = optax.apply_updates(roots, updates)
        return roots, state, optimality_gap(roots), steps + 1

    start = jnp.full(likelihood.shape[1], likelihood.shape[1] ** -0.5, likelihood.dtype)
    roots, _, gap, steps = jax.lax.while_loop(
        lambda carry: (carry[2] > tolerance) & (carry[3] < max_iterations),
        step,
        (start, optimiser.init(start), optimality_gap(start), jnp.array(0)),
    )
    return weights_of(roots), gap, steps
