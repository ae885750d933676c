import math
import tracemalloc

import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit import complexity

DELTA = 0.02
RNG = np.random.default_rng(0)
INSTANCES = {
    "distinct": RNG.uniform(-1, 1, 40),
    "tied": RNG.integers(-4, 5, 60) / 4,
    "wide": RNG.normal(0, 5, 30),
    "two arms": np.array([0.0, 1.0]),
}
on_instances = pytest.mark.parametrize("means", INSTANCES.values(), ids=INSTANCES)


def log(x):
    return max(math.log(x), 1)


def ranked(means, threshold=0.0):
    """mu[0] is the threshold and mu[1] >= ... >= mu[n], as the paper numbers them."""
    return [threshold, *sorted(means, reverse=True)], len(means)


def plain_h_best(mu, n, m, j):
    top = sum((mu[i] - mu[m + 1]) ** -2 for i in range(1, j + 1))
    top += sum(max(mu[j] - mu[i], mu[i] - mu[m + 1]) ** -2 for i in range(j + 1, m + 1))
    bottom = sum((mu[j] - mu[i]) ** -2 for i in range(m + 1, n + 1))
    return (top * log(n / (j * DELTA)) + bottom * log(1 / DELTA)) / j


def plain_h_fdr(mu, n, m, j, k):
    top = sum((mu[max(i, j)] - mu[0]) ** -2 for i in range(1, m + 1))
    bottom = sum((mu[j] - mu[i]) ** -2 for i in range(m + 1, n + 1))
    return k / j * (top * log(n * k / (j * DELTA)) + bottom * log(1 / DELTA))


def plain_h_fdr_tilde(mu, n, m, j, k):
    return n / j * k * (mu[j] - mu[0]) ** -2 * log(1 / DELTA)


def plain_h_fwer(mu, n, m, j, k):
    total = 0
    for i in range(1, m + 1):
        hardness = (mu[max(i, j)] - mu[0]) ** -2
        total += hardness * log(n * k / (j * DELTA) * log(hardness))
    for i in range(m + 1, n + 1):
        hardness = (mu[j] - mu[i]) ** -2
        total += hardness * log(log(hardness) / DELTA)
    return k / j * total


def assert_minimises(bound, plain, n, k):
    j = min(plain, key=plain.get)
    assert bound.js.tolist() == list(plain)
    np.testing.assert_allclose(bound.values, list(plain.values()), rtol=1e-10)
    assert bound.bracket_sizes.tolist() == [math.ceil(n * k / rank) for rank in plain]
    assert (bound.j, bound.bracket_size) == (j, math.ceil(n * k / j))
    assert bound.value == pytest.approx(plain[j])
    assert bound.order_only


@on_instances
@pytest.mark.parametrize("epsilon", [0.25, 0.9])
def test_h_best_matches_the_formula_at_every_j(means, epsilon):
    mu, n = ranked(means)
    m = sum(x > mu[1] - epsilon for x in mu[1:])
    plain = {j: plain_h_best(mu, n, m, j) for j in range(1, m + 1)}
    assert_minimises(complexity.h_best(means, epsilon, delta=DELTA), plain, n, 1)


@on_instances
@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize(
    ("function", "formula"),
    [
        (complexity.h_fdr, plain_h_fdr),
        (complexity.h_fdr_tilde, plain_h_fdr_tilde),
        (complexity.h_fwer, plain_h_fwer),
    ],
)
def test_discovery_bounds_match_the_formulas_at_every_j(means, k, function, formula):
    mu, n = ranked(means, 0.25)
    m = int((means > 0.25).sum())
    k = min(k, m)
    plain = {j: formula(mu, n, m, j, k) for j in range(k, m + 1)}
    assert_minimises(function(means, 0.25, k=k, delta=DELTA), plain, n, k)
    assert_minimises(function(-means, -0.25, k=k, delta=DELTA, below=True), plain, n, k)


@on_instances
def test_v_k_matches_the_formula(means):
    n, m = len(means), int((means > 0).sum())
    k, hardness = min(4, m), means[means > 0].min() ** -2
    size = n / m * k
    loglog, rest = log(log(size / DELTA)), log(hardness) * log(size) / DELTA
    plain = (size - k) * hardness * log(max(k, loglog) * rest)
    plain += k * hardness * log(max(size - (1 - 2 * DELTA * (1 + 4 * DELTA)) * k, loglog) * rest)
    bound = complexity.v_k(means, 0, k=k, delta=DELTA)
    assert bound.value == pytest.approx(plain)
    assert (bound.j, bound.bracket_size, bound.order_only) == (None, math.ceil(size), True)


@on_instances
@pytest.mark.parametrize("epsilon", [0.25, 0.9])
def test_lower_bounds_match_the_formulas(means, epsilon):
    mu, n = ranked(means)
    m = sum(x > mu[1] - epsilon for x in mu[1:])
    for k in 1, m:
        rest = sum((mu[1] - mu[i]) ** -2 for i in range(m + 1, n + 1))
        plain = (-((mu[1] - mu[m + 1]) ** -2) + k / m * rest) / 64
        assert complexity.h_low(means, epsilon, k=k).value == pytest.approx(max(plain, 0))
        by_threshold = complexity.h_low(means, threshold=mu[1] - epsilon, k=k)
        assert by_threshold.value == pytest.approx(max(plain, 0))

    confidence = math.log(1 / (2.4 * DELTA))
    plain = sum((mu[i] - mu[m + 1]) ** -2 for i in range(1, m + 1))
    plain += sum((mu[m] - mu[i]) ** -2 for i in range(m + 1, n + 1))
    bound = complexity.pac_all(means, epsilon, delta=DELTA)
    assert (bound.value, bound.bracket_size) == (pytest.approx(2 * confidence * plain), n)

    m = sum(x >= mu[1] - epsilon for x in mu[1:])
    plain = (m - 1) * epsilon**-2 + sum((mu[1] - mu[i]) ** -2 for i in range(m + 1, n + 1))
    bound = complexity.pac_one(means, epsilon, delta=DELTA)
    assert bound.value == pytest.approx(confidence * plain / 2)


def test_a_change_of_units_leaves_t_star():
    means = np.array([0.5, 0.3, 0.1])
    scaled = complexity.t_star(jb.gaussian(7 * means, 7))
    assert scaled.value == pytest.approx(complexity.t_star(means).value)


@pytest.mark.parametrize("name", sorted({*filter(str.islower, complexity.__all__)} - {"t_star"}))
def test_a_change_of_units_changes_nothing(name):
    function, means = getattr(complexity, name), np.linspace(-1, 1, 400) ** 3
    scaled = function(jb.gaussian(7 * means, 7), 7 * 0.3)
    assert scaled.value == pytest.approx(function(means, 0.3).value)
    assert scaled.value > 0


def test_lower_bounds_are_numbers_of_pulls_for_gaussian_arms_only():
    means = [0.9, 0.1, 0.1]
    for function in complexity.h_low, complexity.pac_one, complexity.pac_all:
        assert not function(jb.gaussian(means, 0.5), 0.1).order_only
        assert function(jb.bernoulli(means), 0.1).order_only


def test_upper_bounds_use_the_largest_sigma():
    mixed = complexity.h_fdr(jb.gaussian([1, 0, 0], [1, 2, 1]), 0)
    assert mixed.value == complexity.h_fdr(jb.gaussian([1, 0, 0], 2), 0).value


def test_nothing_is_needed_when_every_arm_is_good():
    for function in complexity.h_low, complexity.h_best, complexity.pac_all:
        assert function([0.5, 0.4], 1).value == 0
    assert complexity.h_best([0.5, 0.4], 1).bracket_size == 1


@pytest.mark.parametrize("baseline", np.arange(10) / 10)
@pytest.mark.parametrize("epsilon", [0.1, 0.3, 0.5])
def test_a_gap_of_epsilon_is_not_good_however_it_rounds(baseline, epsilon):
    arms = jb.synthetic.two_level(10, 3, epsilon, baseline=baseline)
    assert complexity.h_best(arms, epsilon).m == 3


def test_a_million_tied_arms_give_the_closed_form():
    n, m, k = 10**6, 10**5, 5
    bound = complexity.h_fdr(jb.synthetic.two_level(n, m, 0.5), 0, k=k, delta=DELTA)
    closed = 4 * k / m * (m * log(n * k / (m * DELTA)) + (n - m) * log(1 / DELTA))
    assert (bound.value, bound.j, bound.bracket_size) == (pytest.approx(closed), m, 50)


def test_no_table_of_pairs_is_built():
    means = np.linspace(-1, 1, 4000)
    tracemalloc.start()
    try:
        complexity.h_best(means, 1)
        complexity.h_fwer(means, 0)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 2000 * 2000


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: complexity.h_best([1, np.nan], 0.1), "means must be finite"),
        (lambda: complexity.h_best([1, 0], 0), "epsilon must be positive"),
        (lambda: complexity.h_best([1, 0], 0.1, delta=0.5), "delta must be at most"),
        (lambda: complexity.h_best(np.arange(10**5), 10**5), "round the means"),
        (lambda: complexity.h_fdr([1, 0], 1), "no arm has a mean above"),
        (lambda: complexity.h_fdr([1, 0], 0, k=2), "k must be at most the 1 acceptable"),
        (lambda: complexity.h_low([1, 0]), "either epsilon or threshold"),
        (lambda: complexity.h_low([1, 0], 0.1, threshold=0), "either epsilon or threshold"),
        (lambda: complexity.h_low(jb.gaussian([1, 0], [1, 2]), 0.1), "share one sigma"),
        (lambda: complexity.v_k(jb.from_function(max, 3, sigma=1), 0), "known means"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("name", ["h_low", "h_best", "pac_one", "pac_all"])
def test_minimising_is_maximising_the_negated_means(name):
    quantity, means = getattr(complexity, name), np.repeat([0.0, 0.1, 0.6, 1.0], [2, 3, 50, 20])
    lowest = quantity(means, 0.2, minimize=True)
    assert (lowest.m, lowest.value) == (5, quantity(-means, 0.2).value)


def test_a_threshold_takes_below_and_not_minimize():
    with pytest.raises(ValueError, match="use below=True"):
        complexity.h_low([0.0, 1.0], threshold=0.5, minimize=True)
