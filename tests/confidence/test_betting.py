"""The bounds and e-values that use the variance of scores inside their range."""

import functools

import jax
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit._noise import Noise, Source, resolve
from jaxbandit.confidence import Samples, population
from jaxbandit.confidence.betting import Bets
from tests.reference import betting as reference

ITEMS = 150
POPULATIONS = {
    "close together": np.random.default_rng(0).normal(0.7, 0.03, ITEMS),
    "rare zeros": np.where(np.arange(ITEMS) < 5, 0, 0.9),
    "rarely inside": np.resize([0, 1, 1, 0, 1, 1, 1, 0, 1, 0.5], ITEMS),
}


@functools.partial(jax.jit, static_argnums=2)
def bounds(orders, level, items):
    """[2, runs, scores] lower and upper bounds after each of the [runs, scores]."""

    def step(carry, score):
        bets, count, total = carry
        bets = bets.add(
            Samples(1, total / (count + (count == 0)), 0.5, 0.0, 1.0), count, score, items
        )
        seen = Samples(count + 1, (total + score) / (count + 1), 0.5, 0.0, 1.0)
        ends = bets.lower(seen, level, items), bets.upper(seen, level, items)
        return (bets, count + 1, total + score), ends

    start = Bets(), np.int32(0), np.float32(0)
    return jax.vmap(lambda scores: jax.lax.scan(step, start, scores)[1])(orders)


@pytest.mark.parametrize("items", [0, ITEMS])
@pytest.mark.parametrize("name", POPULATIONS)
def test_the_bounds_match_the_reference_and_hold_at_all_times(name, items):
    scores, rng, level = POPULATIONS[name], np.random.default_rng(1), np.log(np.float32(5))
    orders = np.tile(scores, (1_000, 1))
    orders = rng.permuted(orders, axis=1) if items else rng.choice(scores, orders.shape)
    lower, upper = map(np.asarray, bounds(np.float32(orders), level, items))
    assert (lower > scores.mean() + 1e-6).any(axis=1).mean() <= 0.2
    assert (upper < scores.mean() - 1e-6).any(axis=1).mean() <= 0.2
    for count in (3, 40, 140):
        for found, seen in ((lower[0], orders[0, :count]), (1 - upper[0], 1 - orders[0, :count])):
            samples = Samples(count, *np.float32([seen.mean(), 0.5, 0, 1]))
            share = 0.75 if reference.first_inside(seen) else 1
            plain = population.lower(samples, np.float32(level - np.log(share)), items, True)
            expected = max(float(plain), reference.lowest_mean(seen, level, items))
            assert found[count - 1] == pytest.approx(expected, abs=1e-4)


def test_scores_that_lie_close_together_take_few_pulls():
    rng = np.random.default_rng(0)
    scores = rng.normal(0.7, 0.03, (50, 1)) + rng.normal(0, 0.08, 1_000)
    scores = np.clip(scores + rng.normal(0, 0.05, scores.shape), 0, 1)
    arms = jb.replay(scores, reward_range=(0, 1))
    result = jb.simulate(jb.good_arm.certify(0.02), arms, pulls=7_000, trials=10)
    assert result.stopped.all() and result.simple_regret().max() <= 0.02

    scores = np.where(np.arange(200) < 20, 0.75, 0.65)[:, None] + [-0.05, 0.05]
    arms = jb.replay(scores, replace=True, reward_range=(0, 1))
    result = jb.simulate(jb.discovery.evalue_search(0.7), arms, pulls=5_000, trials=10)
    assert result.true_discoveries().min() >= 18 and result.fdr() == 0


def test_rare_zeros_at_the_threshold_make_few_false_discoveries():
    arms = jb.replay(np.r_[0, [0.5] * 9][None], replace=True, reward_range=(0, 1))
    algorithm = jb.discovery.evalue_search(0.45, delta=0.3)
    assert 0.1 < jb.simulate(algorithm, arms, pulls=2_000, trials=1_000).fwer() <= 0.3


@pytest.mark.parametrize("items", [None, range(80)], ids=["independent", "items"])
@pytest.mark.parametrize("algorithm", [jb.good_arm.certify(0.1), jb.discovery.evalue_search(0.5)])
def test_scores_of_0_and_1_get_the_calls_that_the_range_alone_gives(algorithm, items, monkeypatch):
    def calls():
        rng, made = np.random.default_rng(0), []

        def evaluate(candidate, item=None):
            made.append((candidate, item))
            return rng.random() < 0.15 * candidate

        options = {"budget": 400, "reward_range": (0, 1), "noisy": False}
        jb.search(evaluate, range(6), items=items, algorithm=algorithm, **options)
        return made

    graded = Noise(Source.STATED, np.array(0.5), (0, 1), is_graded=True)
    assert resolve(algorithm, graded).algorithm.init != algorithm.init
    with_variance = calls()
    monkeypatch.setattr("jaxbandit._noise.steps_of", lambda _: None)
    assert resolve(algorithm, graded).algorithm.init == algorithm.init
    assert calls() == with_variance
