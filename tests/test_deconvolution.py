import jax
import jax.experimental
import numpy as np
import pytest
from scipy import optimize, special, stats

from jaxbandit import deconvolution
from jaxbandit.deconvolution import deconvolve

GRID = np.linspace(-2, 4, 13)


@pytest.fixture(scope="module")
def sample():
    """Averages of arms that are 80% at 0 and 20% at 2, and the noise of each."""
    rng = np.random.default_rng(0)
    sigma = rng.uniform(0.3, 1.5, 3000)
    return rng.normal(2.0 * (np.arange(3000) < 600), sigma), sigma


def objective(weights, likelihood, smoothing):
    return -np.log(likelihood @ weights).mean() - smoothing * special.entr(weights).sum()


def likelihood_of(sample):
    observed, sigma = sample
    return stats.norm.pdf(observed[:, None], GRID, sigma[:, None])


def independent_minimum(likelihood, smoothing):
    points = likelihood.shape[1]
    return optimize.minimize(
        objective,
        np.full(points, 1 / points),
        (likelihood, smoothing),
        method="SLSQP",
        bounds=[(1e-12, 1)] * points,
        constraints={"type": "eq", "fun": lambda weights: weights.sum() - 1},
        options={"ftol": 1e-13, "maxiter": 500},
    ).fun


@pytest.mark.parametrize("smoothing", [0, 1e-4, 0.1])
def test_the_fit_reaches_the_minimum_that_another_solver_finds(sample, smoothing):
    fit = deconvolve(sample[0], sigma=sample[1], grid=GRID, smoothing=smoothing)
    likelihood = likelihood_of(sample)
    assert fit.converged
    assert fit.weights.sum() == pytest.approx(1)
    assert fit.negative_log_likelihood == pytest.approx(objective(fit.weights, likelihood, 0))
    reached = objective(fit.weights, likelihood, smoothing)
    assert reached == pytest.approx(independent_minimum(likelihood, smoothing), abs=1e-7)


@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_an_early_stop_is_reported_with_a_gap_that_bounds_the_error(sample, smoothing):
    with pytest.warns(RuntimeWarning, match="stopped after 3 iterations"):
        fit = deconvolve(
            sample[0], sigma=sample[1], grid=GRID, smoothing=smoothing, max_iterations=3
        )
    likelihood = likelihood_of(sample)
    error = objective(fit.weights, likelihood, smoothing)
    error -= independent_minimum(likelihood, smoothing)
    assert (fit.converged, fit.iterations) == (False, 3)
    assert 1e-6 < error <= fit.optimality_gap


def test_two_spikes_are_recovered_from_under_the_noise(sample):
    means = deconvolve(sample[0], sigma=sample[1], grid=GRID).quantiles(1000)
    assert (np.diff(means) >= 0).all()
    assert (means == 0).mean() == pytest.approx(0.8, abs=0.05)
    assert (means == 2).mean() == pytest.approx(0.2, abs=0.05)


def test_x64_changes_nothing_and_is_left_alone(sample):
    fits = []
    for enabled in False, True:
        with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(enabled):
            fits.append(deconvolve(sample[0], sigma=sample[1], grid=GRID))
            assert jax.config.jax_enable_x64 == enabled
    np.testing.assert_array_equal(fits[0].weights, fits[1].weights)


def test_pooling_barely_moves_the_fit(sample, monkeypatch):
    exact = deconvolve(sample[0], sigma=sample[1], grid=GRID)
    monkeypatch.setattr(deconvolution, "_TABLE_CELLS", 500 * len(GRID))
    pooled = deconvolve(sample[0], sigma=sample[1], grid=GRID)
    assert 0 < np.abs(pooled.weights - exact.weights).max() < 0.02
    on_every_observation = objective(pooled.weights, likelihood_of(sample), 0)
    assert pooled.negative_log_likelihood == pytest.approx(on_every_observation)
    assert on_every_observation == pytest.approx(exact.negative_log_likelihood, abs=1e-4)


def test_rare_clicks_are_resolved_despite_arms_seen_once():
    rng = np.random.default_rng(1)
    rates = rng.beta(8, 792, 20_000)
    counts = rng.integers(1, 2000, len(rates))
    clicks = rng.binomial(counts, rates)
    clicks[0] = counts[0] = 1
    fit = deconvolve(clicks, counts=counts)
    means = fit.quantiles(len(rates))
    assert fit.converged
    assert (fit.grid[0], fit.grid[-1]) == (0, 1)
    assert (clicks / counts).std() > 2 * rates.std()
    assert (means.mean(), means.std()) == pytest.approx((rates.mean(), rates.std()), rel=0.03)
    assert stats.wasserstein_distance(means, rates) < 0.2 * rates.std()
    likelihood = stats.binom.pmf(clicks[:, None], counts[:, None], fit.grid)
    assert fit.negative_log_likelihood == pytest.approx(objective(fit.weights, likelihood, 0))


@pytest.mark.parametrize(
    ("observed", "noise", "mean"),
    [([1.5], {"sigma": 1}, 1.5), ([0, 0], {"counts": [5, 9]}, 0), ([5, 9], {"counts": [5, 9]}, 1)],
)
def test_equal_observations_give_one_point(observed, noise, mean):
    fit = deconvolve(observed, **noise)
    assert fit.converged
    assert fit.quantiles(3).tolist() == [mean] * 3


def test_observations_far_off_the_grid_go_to_its_ends():
    fit = deconvolve([-500, 0, 0, 500], sigma=0.1, grid=[-1, 0, 1], smoothing=0)
    np.testing.assert_allclose(fit.weights, [0.25, 0.5, 0.25], atol=1e-6)


@pytest.mark.parametrize(
    ("observed", "options", "message"),
    [
        ([], {"sigma": 1}, "observed is empty"),
        ([np.nan], {"sigma": 1}, "observed must be finite"),
        ([1], {}, "either sigma"),
        ([1], {"sigma": 1, "counts": 2}, "either sigma"),
        ([1, 2], {"sigma": [1, 0]}, "sigma must be positive"),
        ([1, 2], {"sigma": [1, 1, 1]}, "sigma has 3 entries for 2"),
        ([0.25], {"counts": 4}, "observed must be whole numbers"),
        ([5], {"counts": 4}, "observed must be from 0 to counts"),
        ([1], {"counts": 4, "grid": [0, 2]}, r"grid must be in \[0, 1\]"),
        ([1], {"counts": 4, "grid": [0, 1]}, "no point that could give the observed mean 0.25"),
        ([1], {"sigma": 1, "grid": [1, 0]}, "grid must be increasing"),
        ([1], {"sigma": 1, "grid": np.arange(5000)}, "grid must have at most"),
        ([1], {"sigma": 1, "smoothing": -1}, "smoothing must be at least 0"),
    ],
)
def test_bad_arguments_are_named(observed, options, message):
    with pytest.raises(ValueError, match=message):
        deconvolve(observed, **options)
