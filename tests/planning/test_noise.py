"""What plans learn from a pilot's replicates, and what they say when those contradict them."""

import numpy as np
import pandas as pd
import pytest

import jaxbandit as jb
from jaxbandit.planning import _assumptions, _noise_law
from jaxbandit.planning._likelihood import Means
from jaxbandit.planning._noise_law import NoiseLaw
from jaxbandit.planning._truths import Truths

IS_HIT = np.arange(300) < 30
MEANS = np.where(IS_HIT, np.random.default_rng(0).normal(1.5, 0.5, 300), 0)
SIGMAS = np.where(IS_HIT, 2, 0.7)


def read(values, **options):
    """Arms from [replicates, arms] values."""
    table = pd.DataFrame(values.T).add_prefix("rep ")
    return jb.read_arms(table, replicates=list(table), **options)


def replicates(means, sigmas, count=3, seed=1):
    return np.random.default_rng(seed).normal(means, sigmas, (count, len(means)))


def drawn(pilot, threshold=None):
    truths = Truths(pilot, threshold, seed=0)
    return (np.array([of(x) for x in range(48)]) for of in (truths.means, truths.sigmas))


def test_a_law_gives_the_likelihood_that_integrating_over_sigma_does():
    from scipy import stats

    values = replicates([0.0, 1.0, 3.0], [0.5, 1, 2], count=4)
    averages = values.mean(axis=0)
    squares = ((values - averages) ** 2).sum(axis=0)
    seen = Means(averages, np.ones(3), (-np.inf, np.inf), np.full(3, 4.0), squares)
    law, edges = NoiseLaw(np.array([0, 3]), np.log([0.5, 2]), 8.0), np.linspace(0, 3, 61)
    centres = (edges[1:] + edges[:-1]) / 2
    sigmas = np.sqrt(law.squares(centres) / stats.chi2.ppf(np.arange(0.5, 4000) / 4000, 8)[:, None])
    plain = stats.norm.pdf(values[..., None, None], centres, sigmas).prod(axis=0).mean(axis=1)
    rough = law.rough_log_likelihood(seen, edges)
    for logs in rough, law.log_likelihood(seen, edges[:-1], edges[1:]):
        shares = np.exp(logs) / np.exp(logs).sum(axis=1, keepdims=True)
        assert shares == pytest.approx(plain / plain.sum(axis=1, keepdims=True), abs=1e-3)


def test_the_allowance_for_the_noise_never_makes_a_hit_quieter(monkeypatch):
    pilot = read(replicates(MEANS, SIGMAS, seed=10))
    _, doubted = drawn(pilot, 0)
    monkeypatch.setattr(_noise_law, "_DOUBT", 0)
    _, fitted = drawn(pilot, 0)
    assert (doubted >= fitted * (1 - 1e-9)).all() and (doubted > 1.1 * fitted).any()


def test_plans_for_noisy_hits_mostly_come_true():
    """With one pooled σ such plans succeeded in a sixth of the trials. Three pilots are few."""
    algorithm, successes = jb.discovery.evalue_search(0, evalue="symmetric"), []
    for seed in range(3):
        pilot = read(replicates(MEANS, SIGMAS, seed=10 + seed))  # Seed 0 drew MEANS.
        plan = jb.plan(pilot, algorithm=algorithm, k=10, trials=60, max_pulls=4000)
        fresh = jb.simulate(algorithm, jb.gaussian(MEANS, SIGMAS), pulls=plan.pulls, seed=seed)
        successes.append(np.mean(fresh.true_discoveries() >= 10))
        assert "its own sigma" in plan.summary() and plan.to_dict()["warning"] is None
    assert np.mean(successes) > 0.6


@pytest.mark.parametrize("form", ["replicates", "deviations", "a wrong sigma"])
def test_noisy_hits_get_their_own_noise_and_means(form):
    values = replicates(MEANS, SIGMAS)
    table = pd.DataFrame({"mean": values.mean(0), "sd": values.std(0, ddof=1), "count": 3})
    pilot = jb.read_arms(table) if form == "deviations" else read(values)
    means, sigmas = drawn(read(values, sigma=0.9) if form == "a wrong sigma" else pilot, 0.0)
    assert np.median(sigmas[means > 0]) == pytest.approx(2, rel=0.2)
    assert np.median(sigmas[means == 0]) == pytest.approx(0.7, rel=0.1)
    assert np.median(means[means > 0]) == pytest.approx(1.5, abs=0.45)


@pytest.mark.parametrize("how", ["constant", "growing", "both sides", "scattered"])
def test_plausible_truths_cover_each_arms_mean_and_sigma(how):
    rng = np.random.default_rng(2)
    means = rng.normal(0, 1, 400)
    sigmas = {
        "constant": np.ones(400),
        "growing": 0.7 * np.exp(0.5 * means),
        "both sides": 0.3 + 0.5 * np.abs(means),
        "scattered": rng.lognormal(0, 0.4, 400),
    }[how]
    drawn_means, drawn_sigmas = drawn(read(1e6 + replicates(means, sigmas, count=4)))
    low, high = np.quantile(drawn_means - 1e6, [0.1, 0.9], axis=0)
    assert np.mean((low < means) & (means < high)) == pytest.approx(0.78, abs=0.07)
    low, high = np.quantile(drawn_sigmas, [0.1, 0.9], axis=0)
    assert np.mean((low < 1.05 * sigmas) & (sigmas < 1.05 * high)) > 0.7
    assert np.median(high / low) < (1.25 if how == "constant" else 2.5)


def warnings_of(values, learns_noise=True, **options):
    pilot = read(values, **options)
    return _assumptions.contradictions(pilot, learns_noise=learns_noise, needs_symmetry=True)


@pytest.mark.parametrize(("arms", "count"), [(300, 3), (40, 6), (5, 100), (2, 2)])
def test_normal_replicates_are_seldom_warned_of(arms, count):
    pilots = (replicates(np.arange(arms), 1, count, seed) for seed in range(25))
    assert not any(warnings_of(values, sigma=1) for values in pilots)


def test_replicates_that_contradict_a_plan_are_warned_of():
    rng, noisy = np.random.default_rng(0), replicates(MEANS, SIGMAS)
    (skewed,) = warnings_of(MEANS + rng.gamma(2, 0.7, (3, 300)))
    assert "skewed to the right" in skewed and "guarantee needs symmetric" in skewed
    assert "to the left" in warnings_of(-rng.gamma(2, 0.7, (100, 5)))[0]
    assert "outliers" in warnings_of(rng.laplace(size=(8, 300)))[0]
    assert "stated sigma of 0.9" in warnings_of(noisy, sigma=0.9)[0]
    assert "one sigma" in warnings_of(noisy, learns_noise=False)[0]
    assert not warnings_of(noisy) and not warnings_of(noisy, sigma=2)


def test_a_plan_prints_what_it_assumes_and_what_contradicts_that():
    pilot = read(MEANS + np.random.default_rng(0).gamma(2, 0.7, (3, 300)) - 1.4)
    plan = jb.plan(pilot, threshold=0, budget=100, trials=20)
    said = " ".join(plan.summary().split())
    assert "assumed to be normal" in said and "Warning: The replicates are skewed" in said
    assert all(premise in said for premise in plan.to_dict()["assumptions"])
    assert "skewed" in plan.to_dict()["warning"]


@pytest.mark.parametrize(("width", "count"), [(0.1, 3), (0.4, 30)])
def test_two_clusters_are_not_taken_to_be_wider_or_tighter_than_they_are(width, count):
    excess = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        means = rng.normal(np.where(rng.random(300) < 0.3, 0.5, -1), width)
        pilot = jb.gaussian(rng.normal(means, count**-0.5), counts=[count] * 300)
        truths = Truths(pilot, 0.0, seed)
        ranked = np.sort([means, *map(truths.means, range(50))])
        spreads = ranked[:, -5] - ranked[:, -45]
        excess.append(np.median(spreads[1:]) - spreads[0])
    assert np.abs(np.mean(excess)) < 0.08
