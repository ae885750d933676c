import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxbandit.results import intervals


@pytest.mark.parametrize("trials", [2, 7, 100])
def test_mean_is_students_interval(trials):
    values = np.random.default_rng(0).normal(size=trials)
    assert_allclose(intervals.mean(values)[1:], stats.ttest_1samp(values, 0).confidence_interval())


@pytest.mark.parametrize(("hits", "trials"), [(0, 1), (1, 1), (1, 2), (0, 50), (3, 50), (50, 50)])
def test_rate_of_outcomes_is_clopper_pearson(hits, trials):
    expected = stats.binomtest(hits, trials).proportion_ci()
    assert_allclose(intervals.rate(np.arange(trials) < hits)[1:], expected)


@pytest.mark.parametrize("trials", [6, 7, 30, 101])
def test_median_uses_the_exact_order_statistics(trials):
    values = np.random.default_rng(0).exponential(size=trials)
    found = intervals.median(values)
    assert found.value == np.median(values)
    assert found[1:] == tuple(stats.quantile_test(values).confidence_interval())


def test_too_few_trials_bound_nothing():
    assert intervals.mean([2.0]) == (2, -np.inf, np.inf)
    assert intervals.median([1, 2, 3, 4, 5]) == (3, -np.inf, np.inf)


def test_median_covers_under_censoring():
    times = np.random.default_rng(0).exponential(size=(40, 4000))
    found = intervals.median(np.where(times < 0.8, times, np.inf))
    low = np.minimum(found.low, 0.8)
    assert 0.95 <= np.mean((low <= np.log(2)) & (np.log(2) <= found.high)) < 0.99


@pytest.mark.parametrize(("discoveries", "share"), [(5, 0.005), (50, 0.02), (400, 0.8)])
def test_rate_covers_a_mean_of_proportions_and_beats_coin_flips(discoveries, share):
    proportions = np.random.default_rng(0).binomial(discoveries, share, (100, 4000)) / discoveries
    found = intervals.rate(proportions)
    assert np.mean((found.low <= share) & (share <= found.high)) > 0.94
    assert np.median(found.high - found.low) < 0.025  # coin flips give 0.036 at the least


@pytest.mark.parametrize("hits", [0, 1, 4, 96, 100])
def test_a_mean_of_rare_outcomes_holds_the_exact_interval(hits):
    exact = stats.binomtest(hits, 100).proportion_ci()
    found = intervals.mean(np.arange(100) < hits, within=(0, 1))
    assert (found.high - exact.high if hits < 50 else found.low - exact.low) == pytest.approx(0)
    assert found.low <= exact.low + 1e-12 and exact.high - 1e-12 <= found.high


@pytest.mark.parametrize(("trials", "chance"), [(100, 0.02), (100, 0.05), (20, 0.1), (300, 0.02)])
@pytest.mark.parametrize(
    ("statistic", "within", "size"),
    [
        (intervals.mean, None, stats.bernoulli(1)),
        (intervals.mean, None, stats.geom(0.6)),
        (intervals.mean, (0, 0.4), stats.uniform(0, 0.4)),
        (intervals.mean, (-0.4, 0.4), stats.uniform(-0.1, 0.4)),
        (intervals.rate, None, stats.beta(0.7, 5)),
    ],
    ids=["outcomes", "counts", "regrets", "differences", "proportions"],
)
def test_rare_events_are_covered(statistic, within, size, trials, chance):
    rng = np.random.default_rng(0)
    happened = rng.random((trials, 2000)) < chance
    values = np.zeros(happened.shape)
    values[happened] = size.rvs(happened.sum(), random_state=rng)
    found = statistic(values, **({"within": within} if within else {}))
    truth, (least, most) = chance * size.mean(), within or (0, np.inf)
    assert np.mean((found.low <= truth) & (truth <= found.high)) >= 0.93
    assert ((least <= found.low) & (found.low < found.high) & (found.high <= most)).all()
