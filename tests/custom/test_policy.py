"""`jb.policy`, and what any user's algorithm may count on."""

import contextlib
import dataclasses
import inspect
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import nbformat
import numpy as np
import pytest

import jaxbandit as jb
from experiments import policies
from jaxbandit.protocol import Context, Discoveries, Pull, Recommendation, Selection
from tests.reference import policies as reference
from tests.support.algorithms import DEFAULTS
from tests.support.engine import greedy

MEANS, PULLS, TRIALS = np.array([0.3, 0.6, 0.45, 0.5]), 120, 1_000
ARMS = jb.bernoulli(MEANS)


def assert_alike(counts, expected):
    error = np.sqrt((counts.var(axis=0) + expected.var(axis=0)) / TRIALS)
    assert (np.abs(counts.mean(axis=0) - expected.mean(axis=0)) <= 4 * error).all()


def counts_of(algorithm, arms):
    return jb.simulate(algorithm, arms, pulls=PULLS, trials=TRIALS, keep_counts=True).pull_counts()


@pytest.mark.parametrize("offset", [0, 70, -1000])
@pytest.mark.parametrize("name", ["ucb1", "thompson", "apt"])
def test_a_policy_agrees_with_plain_numpy_wherever_the_rewards_lie(name, offset):
    means, once, level = MEANS + offset, name != "thompson", 0.47 + offset
    score = getattr(reference, name)(level if name == "apt" else 0.2)
    expected = reference.run(score, means, lambda x, rng: rng.normal(x, 0.2), PULLS, TRIALS, once)
    own = {"level": level} if name == "apt" else {}
    algorithm = jb.policy(getattr(policies, name), pull_each_once=once, **own)
    assert_alike(counts_of(algorithm, jb.gaussian(means, 0.2)), expected)


@pytest.mark.shipped()
def test_kl_ucb_agrees_with_plain_numpy():
    expected = reference.run(
        reference.kl_ucb, MEANS, lambda x, rng: rng.random(TRIALS) < x, PULLS, TRIALS
    )
    assert_alike(counts_of(jb.policy(policies.kl_ucb), ARMS), expected)
    assert expected[:, 1].mean() > 1.5 * PULLS / 4


@pytest.mark.parametrize("name", ["ucb1", "kl_ucb", "thompson", "apt"])
def test_the_manual_shows_the_policies_that_are_checked_here(name):
    root, source = Path(__file__).parents[2], inspect.getsource(getattr(policies, name))
    cells = nbformat.read(root / "notebooks/6-your-own-algorithm.ipynb", as_version=4).cells
    assert source in (root / "docs/your-own.md").read_text("utf-8")
    assert any(source in cell.source + "\n" for cell in cells)


def test_an_index_with_a_prior_sees_where_zero_is():
    def index(arm, params):
        return arm.count * (arm.mean + params["center"]) / (arm.count + 1)

    def score(count, mean, t, rng):
        return count * mean / (count + 1)

    for offset in 70, 1e4:  # The second is so far that the index must undo the shift.
        expected = reference.run(
            score, 8 * MEANS + offset, lambda x, rng: rng.normal(x), PULLS, TRIALS
        )
        assert_alike(counts_of(jb.index_policy(index), jb.gaussian(8 * MEANS + offset)), expected)


def test_it_sees_the_variance_and_the_arms_in_the_users_order_and_units():
    def score(arms, params):
        return jnp.where(arms.mean > 0, arms.variance * jnp.array([1, 1, 0]), -1) / arms.count

    arms = jb.gaussian([500, 500, 500], [1, 2, 3])
    trace = jb.trace(jb.policy(score, minimize=True, pull_each_once=False), arms, pulls=60)
    for t, arm in enumerate(trace.arms):
        seen = [trace.rewards[:t][trace.arms[:t] == i] for i in range(3)]
        scores = [x.var() * (i < 2) / len(x) if len(x) else -np.inf for i, x in enumerate(seen)]
        assert scores[arm] >= max(scores) - 1e-4


def test_ties_favour_no_arm():
    counts = counts_of(jb.policy(lambda arms, params: arms.count * 0), ARMS)
    assert np.bincount(counts.argmax(axis=1)) == pytest.approx([TRIALS / 4] * 4, rel=0.2)


@pytest.mark.parametrize("below", [False, True])
def test_with_a_threshold_it_accepts_arms_and_leaves_them(below):
    algorithm = jb.policy(
        lambda arms, params: -arms.count + 0 * params["threshold"], threshold=100, below=below
    )
    arms = jb.gaussian([97, 103, 100.0])
    result = jb.simulate(algorithm, arms, pulls=300, trials=50, keep_counts=True)
    assert result.true_discoveries().min() == 1 and result.fwer() <= 0.05
    assert result.pull_counts()[:, int(not below)].max() < 20 and "at most 0.05" in result.guarantee


@pytest.mark.parametrize(
    ("score", "cause"),
    [
        (lambda arms, params: arms.mean.sum(), "a real number for each arm"),
        (lambda arms, params: arms.means, "reads only arms.count"),
        (lambda arms, params: arms.mean * params["c"], "give it to policy"),
        (lambda arms, params: arms.mean + np.random.rand(4), "Draw from arms.key"),
        (lambda arms, params: jnp.sqrt(arms.mean - 2), "gave NaN"),
    ],
)
def test_mistakes_are_named(score, cause):
    with pytest.raises(ValueError, match=cause):
        jb.simulate(jb.policy(score), ARMS, pulls=10, trials=2)


@contextlib.contextmanager
def compilations():
    usual = jax.stages.Lowered.compile
    with mock.patch.object(jax.stages.Lowered, "compile", autospec=True, side_effect=usual) as spy:
        yield spy


@pytest.mark.parametrize("kind", ["policy", "protocol"])
def test_a_second_call_compiles_nothing_unless_the_code_has_changed(kind):
    favourite = np.array([0.0, 0, 0, 9], np.float32)

    def select(context, state):
        return Pull(jnp.argmax(favourite + context.coin), 0)

    def run():
        algorithm = dataclasses.replace(greedy(), select=select)
        if kind == "policy":
            algorithm = jb.policy(lambda arms, params: arms.mean + favourite)
        return (
            jb.simulate(algorithm, ARMS, pulls=20, trials=2, keep_counts=True)
            .pull_counts()[0]
            .argmax()
        )

    assert run() == 3
    with compilations() as spy:
        assert (run(), spy.call_count) == (3, 0)
        favourite = favourite[::-1].copy()
        assert run() == 0 and spy.call_count


def own_algorithm(goal, report, **params):
    """It pulls arm 0, and keeps the latest reward."""
    return jb.Algorithm(
        name="own",
        goal=goal,
        init=lambda context, key: jnp.float32(0),
        select=lambda context, state: Pull(jnp.int32(0), 0),
        observe=lambda context, state, pull, reward: reward,
        report=report,
        params=params,
    )


def test_the_centre_does_not_tell_which_arm_is_best_and_can_be_undone():
    def report(context, reward):
        unshifted = context.in_user_units(reward)  # as the bound, from which the centre goes again
        return Recommendation(jnp.int32(reward < 0), reward, unshifted - context.center, False)

    instances = [jb.gaussian([0.8, other], 0.01) for other in (0.9, 0.7)]
    first, second = jb.compare([own_algorithm("good_arm", report)], instances, pulls=1).results
    assert first.picked_best().mean() + second.picked_best().mean() == 1
    assert first.lower_bound == pytest.approx(0.8, abs=0.05)


def test_a_discovery_that_is_taken_back_counts_whatever_the_horizon():
    def report(context, reward):
        return Discoveries(jnp.array([1, 0]) * (reward > 2) * context.pulls, False)

    algorithm, rates = own_algorithm("discovery", report, threshold=0.0), []
    for pulls in 20, 200:
        with pytest.warns(UserWarning, match="took discoveries back"):
            rates.append(jb.simulate(algorithm, jb.gaussian([0, 0]), pulls=pulls).fwer(20))
    assert 0.2 < rates[0] == rates[1] < 0.55


@pytest.mark.parametrize("value", [1e-50, 1e50])
def test_a_parameter_that_float32_cannot_hold_is_refused(value):
    with pytest.raises(ValueError, match=r"share is .* float32 cannot hold"):
        jb.simulate(greedy(share=value), ARMS, pulls=10)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, lambda f: lambda x: jax.vmap(f)(x[None])])
@pytest.mark.parametrize("where", ["setting", "means", "neither"])
def test_simulate_refuses_to_be_transformed(transform, where):
    def regret(x):
        algorithm = jb.good_arm.ucb(exploration=x if where == "setting" else 1)
        arms = jb.bernoulli([x, 0.2]) if where == "means" else ARMS
        return jb.simulate(algorithm, arms, pulls=10).simple_regret().mean()

    with pytest.raises(ValueError, match=r"jb\.sweep.*jb\.from_prior"):
        transform(regret)(jnp.float32(0.5))


@pytest.mark.parametrize(
    "algorithm", [*DEFAULTS, greedy(), jb.policy(policies.ucb1)], ids=lambda x: x.name
)
def test_every_algorithm_runs_under_jaxs_debugging_flags(algorithm):
    arms = jb.bernoulli([0.1] * 9 + [0.95] + [0.2] * 3)
    with jax.debug_nans(True), jax.disable_jit(True), jax.numpy_dtype_promotion("strict"):
        debugged = jb.trace(algorithm, arms, pulls=40)
    np.testing.assert_array_equal(debugged.arms, jb.trace(algorithm, arms, pulls=40).arms)


@pytest.mark.parametrize("kind", [Context, Pull, Recommendation, Discoveries, Selection])
def test_help_explains_every_field(kind):
    assert [name for name in kind.__annotations__ if f" {name}: " not in kind.__doc__] == []
