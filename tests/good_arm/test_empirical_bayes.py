import dataclasses
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxbandit as jb
from jaxbandit.good_arm._empirical_bayes import empirical_bayes
from jaxbandit.good_arm._prior import upper_log_odds
from jaxbandit.protocol import NO_ARM, Context
from tests.reference.bounds import radius
from tests.reference.empirical_bayes import EmpiricalBayes, kl_upper
from tests.support.engine import brackets_of, trace_as_on
from tests.support.hlo import state_copies


def draws():
    return np.random.default_rng(0)


def learnt_prior(arms, pulls):
    algorithm = empirical_bayes()

    def report(context, state):
        return algorithm.report(context, state)._replace(mean=jnp.stack(state.prior[:2]))

    return jb.trace(dataclasses.replace(algorithm, report=report), arms, pulls=pulls).report.mean


@pytest.mark.parametrize(
    ("arms", "exploration", "tolerance", "platform"),
    [
        (jb.bernoulli(draws().beta(4, 12, 200)), 1.0, 1e-3, "cpu"),
        (
            jb.gaussian(draws().normal(3, 0.5, 200), draws().uniform(0.5, 1.5, 200)),
            1.3,
            1e-4,
            "cpu",
        ),
        (jb.gaussian(draws().normal(0, 5, 200)), 1.0, 1e-4, "cpu"),
        (jb.gaussian([4.0] + [0.0] * 199), 1.0, 1e-4, "cpu"),
        (jb.bernoulli([0.9] * 3 + [0.1] * 197), 1.0, 1e-3, "cpu"),
        (jb.bernoulli(draws().beta(4, 12, 200)), 1.0, 1e-3, "gpu"),
        (jb.gaussian(draws().normal(0, 5, 200)), 1.0, 1e-4, "tpu"),
    ],
    ids=["bernoulli", "unequal noise", "wide spread", "outlier", "bounded outliers", "gpu", "tpu"],
)
@pytest.mark.shipped(exploration=[1.3])
def test_matches_the_reference_pull_for_pull(arms, exploration, tolerance, platform):
    trace = trace_as_on(platform, empirical_bayes(exploration=exploration), arms, pulls=1_500)
    sigma = None if arms.reward_range else np.broadcast_to(arms.sigma, arms.n)
    reference, leader = EmpiricalBayes(arms.n, sigma, exploration), None
    for arm, reward, recommended in zip(trace.arms, trace.rewards, trace.recommended, strict=True):
        priorities = reference.priorities(leader)
        assert priorities[arm] >= priorities.max() - tolerance
        reference.observe(arm, reward)
        merits, leader = reference.merits(), recommended
        assert merits[leader] >= merits.max() - 1e-4

    order = list(dict.fromkeys(trace.arms.tolist()))
    assert order == brackets_of(trace.initial_state.arms)[0][: len(order)].tolist()
    place, own = order.index(leader) + 1, trace.rewards[trace.arms == leader]
    delta = 0.05 * (1 / (place * (place + 1)) + 1 / arms.n) / 2
    scale = np.broadcast_to(arms.sigma, arms.n)[leader]
    lower = own.mean() - scale * radius("lil", len(own), delta)
    assert trace.report.lower_bound == pytest.approx(lower, abs=1e-4)
    assert trace.report.mean == pytest.approx(max(merits[leader], lower), abs=1e-4)


def test_one_step_inverts_the_divergence():
    rates = [1e-4, 1e-3, 0.01, 0.2, 0.5, 0.9, 0.999]
    rate, divergence = np.meshgrid(rates, np.geomspace(1e-6, 3, 30))
    upper = jax.nn.sigmoid(upper_log_odds(jnp.float32(rate), jnp.float32(divergence)))
    np.testing.assert_allclose(upper - rate, kl_upper(rate, divergence) - rate, rtol=0.02)


@pytest.mark.parametrize(
    ("arms", "center", "strength"),
    [
        (jb.bernoulli(draws().beta(8, 32, 5_000)), 0.2, 40),
        (jb.bernoulli(draws().beta(2, 198, 5_000)), 0.01, 200),
        (jb.gaussian(draws().normal(50, 0.25, 5_000)), 50, 16),
        (jb.gaussian(draws().normal(0, 100, 5_000)), 0, 1e-4),
    ],
    ids=["captions", "clicks", "offset", "nearly noiseless"],
)
def test_learns_the_prior_despite_adaptive_sampling(arms, center, strength):
    learnt_center, learnt_strength = learnt_prior(arms, 2**16)
    assert learnt_center == pytest.approx(center, abs=arms.means.std() / 4)
    assert 1 / 2 < learnt_strength / strength < 2  # the candidates are a factor of 2 apart


def test_a_few_outliers_do_not_hide_the_best_arm_of_a_heavy_tail():
    arms = jb.gaussian(0.2 * stats.t(3).ppf(np.arange(1, 2_001) / 2_001))
    result = jb.simulate(empirical_bayes(), arms, pulls=50_000, trials=64)
    assert result.simple_regret().max() == 0


@pytest.mark.parametrize(
    "means",
    [[0.5] * 299 + [0.7], np.linspace(0.3, 0.6, 10), [0.0] * 299 + [0.05], [1.0] + [0.9] * 9],
    ids=["needle", "ten arms", "needle among zeros", "sure arm"],
)
def test_regret_vanishes_when_the_prior_is_of_the_wrong_family(means):
    result = jb.simulate(empirical_bayes(), jb.bernoulli(means), pulls=50_000, trials=16)
    assert result.simple_regret(50_000).max() == 0


def test_the_horizon_does_not_steer():
    arms = jb.bernoulli(draws().beta(4, 12, 1_000))
    short, long = (jb.trace(empirical_bayes(), arms, pulls=pulls) for pulls in (300, 3_000))
    assert short.arms.tolist() == long.arms[:300].tolist()


def test_fills_plates_and_takes_their_answers_in_any_order():
    algorithm, rng = empirical_bayes(), draws()
    means = np.append(rng.normal(0, 0.3, 499), 2.0)
    fixed = Context(
        n=500,
        horizon=10_000,
        fan_out=16,
        bounded=False,
        params=jax.tree.map(jnp.float32, algorithm.params),
        sigma=jnp.float32(1),
        low=jnp.float32(-np.inf),
        high=jnp.float32(np.inf),
        pulls=jnp.int32(0),
        coin=jnp.float32(0),
    )

    def plate(state, size):
        def offer(scratch, _):
            pull = algorithm.select(fixed, scratch)
            return algorithm.withhold(fixed, scratch, pull), pull

        return jax.lax.scan(offer, state, length=size)[1]

    @jax.jit
    def answer(state, *answers):
        def observe(state, row):
            context = dataclasses.replace(fixed, pulls=row[0])
            return algorithm.observe(context, state, *row[1:]), None

        return jax.lax.scan(observe, state, answers)[0]

    state = jax.jit(algorithm.init)(fixed, jax.random.key(0))
    fill = jax.jit(plate, static_argnums=1)
    for made in range(0, 12 * 384, 384):
        order = rng.permutation(384)
        pulls = jax.tree.map(lambda x, order=order: np.asarray(x)[order], fill(state, 384))
        assert len(set(pulls.arm.tolist()) - {NO_ARM}) == 384
        rewards = rng.normal(means[pulls.arm]).astype(np.float32)
        state = answer(state, made + np.arange(384, dtype=np.int32), pulls, rewards)
    assert jax.jit(algorithm.report)(fixed, state).arm == 499
    assert sorted(fill(state, 501).arm.tolist()) == [NO_ARM, *range(500)]


@pytest.mark.parametrize(
    "arms",
    [
        jb.bernoulli(np.linspace(0, 1, 5_000)),
        jb.gaussian(np.zeros(5_000), np.linspace(1, 2, 5_000)),
    ],
    ids=["bernoulli", "unequal noise"],
)
def test_a_pull_copies_no_state(arms):
    assert state_copies(empirical_bayes(), arms) == []


@pytest.mark.parametrize("bad", [{"delta": 1}, {"exploration": 0}, {"bound": "tight"}])
def test_refuses_bad_settings(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        empirical_bayes(**bad)


@pytest.mark.skipif("JAXBANDIT_DATA" not in os.environ, reason="needs the caption data")
@pytest.mark.parametrize("contest", [641, 652])
def test_has_a_quarter_less_regret_than_ilucb_on_the_captions(contest):
    arms = jb.datasets.caption_contest(contest)
    is_builtin, theirs = (
        jb.simulate(algorithm, arms, pulls=10_000, trials=256).simple_regret(10_000).mean()
        for algorithm in (empirical_bayes(), jb.good_arm.infinite_lucb())
    )
    assert is_builtin <= 0.75 * theirs
