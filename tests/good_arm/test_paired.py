"""`paired` and `certify`, and their bounds for items that run out."""

import jax
import numpy as np
import pytest
from scipy import optimize, special

import jaxbandit as jb
from experiments import certificates
from jaxbandit.confidence import Samples, population
from tests.reference import paired as reference
from tests.reference.betting import lowest_mean
from tests.support.engine import trace_as_on

N, ITEMS = 9, 60
rng = np.random.default_rng(0)
SCORES = special.expit(
    np.linspace(-2, 2, N)[:, None] + rng.normal(size=ITEMS) + rng.normal(size=(N, ITEMS))
)
upper, lower = (jax.jit(x, static_argnums=(2, 3)) for x in (population.upper, population.lower))


def samples(count, mean, sigma=0.5):
    return Samples(np.int32(count), *map(np.float32, (mean, sigma, 0, 1)))


@pytest.mark.parametrize("platform", ["cpu", "tpu"])
@pytest.mark.shipped(platform=["cpu"])
def test_paired_follows_the_reference_until_no_item_is_left(platform):
    arms = jb.replay(SCORES, reward_range=(0, 1))
    trace = trace_as_on(platform, jb.good_arm.paired(), arms, pulls=600)
    assert reference.check(trace, N, ITEMS, 0.5) == trace.stopped_at == SCORES.size
    assert trace.report.mean == pytest.approx(SCORES.mean(axis=1).max())


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.shipped(platform=["cpu"])
def test_certify_follows_the_reference_until_it_stops(platform):
    def bounds(scores):
        seen, levels = samples(len(scores), scores.mean()), np.log([N / 0.01, 1 / 0.04])
        plain = np.float32(levels - np.log(0.75))
        return (
            max(lower(seen, plain[0], ITEMS, True), lowest_mean(scores, levels[0], ITEMS)),
            min(upper(seen, plain[1], ITEMS, True), 1 - lowest_mean(1 - scores, levels[1], ITEMS)),
        )

    arms = jb.replay(SCORES, reward_range=(0, 1))
    trace = trace_as_on(platform, jb.good_arm.certify(0.05), arms, pulls=600)
    assert reference.check(trace, N, ITEMS, 0.5, 0.05, bounds) == trace.stopped_at
    assert 100 < trace.stopped_at < SCORES.size * 0.7


def log_choose(n, k):
    return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)


@pytest.mark.parametrize("items", [0, 12, 500, 100_000])
def test_the_bound_for_a_range_is_just_beyond_where_the_martingale_reaches_its_level(items):
    def exact(count, mean, level):
        def excess(q):
            total, rest = count * mean, count * (1 - mean)
            chance = log_choose(count, total) + special.xlogy(total, q) + rest * np.log1p(-q)
            if items:
                ways = log_choose(items * q, total) + log_choose(items * (1 - q), rest)
                chance = ways - log_choose(items, count)
            return -np.log(count + 1) - chance - level

        most = 1 - count * (1 - mean) / items if items else 1 - 1e-12
        return most if mean >= most or excess(most) <= 0 else optimize.brentq(excess, mean, most)

    counts = np.unique(np.geomspace(1, (items or 10**6) - 1, 12).astype(int))
    cases = np.meshgrid(counts, [1e-9, 0.003, 0.3, 0.5, 0.79, 0.99], [0.9, 3.2, 14.0])
    counts, means, levels = (x.ravel() for x in cases)
    expected = np.array([exact(*case) for case in zip(counts, means, levels, strict=True)])
    found = np.asarray(upper(samples(counts, means), np.float32(levels), items, True))
    assert (found >= expected - 1e-7).all()
    assert np.median((found - means) / (expected - means)) < 1.02


def test_the_bound_from_sigma_holds_and_is_not_far_from_failing():
    scores, counts = np.repeat([0.45, 0.55], 100), np.arange(1, 201)
    orders = np.random.default_rng(0).permuted(np.tile(scores, (2_000, 1)), axis=1)
    seen = samples(counts, orders.cumsum(axis=1) / counts, sigma=0.05)
    found = np.asarray(upper(seen, np.log(np.float32(5)), 200, False))
    assert 0.08 < (found < 0.5 - 1e-7).any(axis=1).mean() <= 0.2
    assert found[:, -1] == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize("arms", certificates.near_ties()[:3:2], ids=lambda arms: arms.name)
def test_certificates_hold_among_near_ties(arms):
    algorithm = jb.good_arm.certify(certificates.EPSILON, delta=0.5)
    result = jb.simulate(algorithm, arms, pulls=30_000, trials=300)
    too_high = result.lower_bound > np.asarray(arms.means)[result.recommendation()]
    assert result.stopped.all() and 0 < too_high.mean() <= 0.1
    assert (result.simple_regret() > certificates.EPSILON).mean() <= 0.5
    assert "Nothing is proven" not in result.guarantee

    # A stop says that the best mean is within ε of the lower bound. That is false far more often
    # than the choice is wrong, so it shows an algorithm that stops at too wide a gap.
    def false_stops(result):
        return (result.lower_bound + certificates.EPSILON < max(arms.means)).mean()

    lax = jb.good_arm.certify(1.5 * certificates.EPSILON, delta=0.5)
    assert (
        false_stops(result) <= 0.5 < false_stops(jb.simulate(lax, arms, pulls=30_000, trials=300))
    )
