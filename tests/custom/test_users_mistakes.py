"""What users' own algorithms may get wrong, or may spell as the package does."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.exceptions import SetupWarning
from jaxbandit.protocol import Discoveries
from tests.support.engine import ARMS, RUN, greedy


def by_mean(arms, params):
    return arms.mean


@pytest.mark.quick
def test_a_parameter_that_the_function_never_reads_is_named():
    with pytest.warns(SetupWarning, match=r"brackets=\{'first_bracket': \.\.\.\}"):
        jb.index_policy(by_mean, brackets=True, first_bracket=8)
    policy = jb.policy(lambda arms, params: arms.mean * params["c"], c=2, treshold=0.5)
    with pytest.warns(SetupWarning, match=r"never reads params\['treshold'\], "):
        jb.stepper(policy, ARMS, pulls=10)
    with warnings.catch_warnings(action="error"):
        jb.index_policy(by_mean, brackets={"first_bracket": 8, "pace": 2})


@pytest.mark.quick
def test_a_changed_built_in_algorithm_is_not_replaced_by_the_original(tmp_path):
    mine = dataclasses.replace(jb.good_arm.ucb(), select=lambda context, state: None)
    with pytest.raises(ValueError, match="has been changed"):
        jb.search(float, [0.1, 0.9], budget=9, algorithm=mine)
    with pytest.raises(ValueError, match="has been changed"):
        jb.Experiment.create(tmp_path / "e.db", mine, ["a", "b"], sigma=1)
    assert not (tmp_path / "e.db").exists()


def test_a_users_own_settings_mean_nothing_to_the_package(tmp_path):
    base = greedy()
    chooser = dataclasses.replace(base, params={**base.params, "epsilon": 0.3123})
    jb.simulate(chooser, ARMS, **RUN).save(tmp_path / "run.npz")
    assert "0.3123-good" not in jb.load(tmp_path / "run.npz").summary()

    finder = dataclasses.replace(
        base,
        goal="discovery",
        report=lambda context, state: Discoveries(jnp.int32(state[1] > 50), jnp.bool_(False)),
        params={**base.params, "threshold": 0.5},
        options={"two_sided": True},
    )
    assert "above 0.5" in jb.simulate(finder, ARMS, **RUN).summary()


def test_a_policy_takes_memory_in_proportion_to_the_arms():
    arms = jb.bernoulli(np.linspace(0, 1, 20_000))
    start = jax.jit(jb.stepper(jb.policy(by_mean), arms, pulls=10).init).lower(jax.random.key(0))
    assert start.compile().memory_analysis().temp_size_in_bytes < 200 * arms.n


def test_a_policys_variance_is_accurate_after_half_a_million_pulls():
    def score(arms, params):  # NaN, which ends the run, if the variance of 0s and 1s is off
        error = jnp.abs(arms.variance - arms.mean * (1 - arms.mean))
        return jnp.where(error < 1e-5, arms.mean, jnp.nan)

    assert jb.simulate(jb.policy(score), jb.bernoulli([0.3]), pulls=5e5, trials=2).pulls == 5e5


@pytest.mark.quick
def test_advice_can_be_followed():
    with pytest.raises(ValueError, match=r"from 1\.2e-38 to 3\.4e\+38$"):
        jb.simulate(jb.good_arm.top_two(0, delta=1e-50), ARMS, pulls=10)
    with pytest.raises(ValueError, match="brackets may hold preset, first_bracket"):
        jb.policy(by_mean, brackets={"first": 8})
    with pytest.raises(ValueError, match="rename yours"):
        jb.index_policy(by_mean, brackets={"pace": 2}, pace=3)


def ucb(arms, params):
    return arms.mean + params.get("pace", 1) * arms.sigma / jnp.sqrt(arms.count)


@pytest.mark.parametrize(
    "settings",
    [
        {"brackets": {"first_bracket": 3, "growth": 3, "pace": 0.5}},
        {"brackets": "theory", "threshold": 0.3},
        {"brackets": {"first_bracket": 4, "draw": "independent"}, "threshold": 0.3},
    ],
    ids=["nested", "unshared", "greedy"],
)
def test_a_policy_within_brackets_makes_the_pulls_of_the_same_index(settings):
    """The index takes the sampling rule's place in algorithms that have plain references."""
    arms = jb.gaussian(np.linspace(-1, 2, 30), 0.5)
    policy, index = (
        jb.trace(x(ucb, **settings), arms, pulls=300) for x in (jb.policy, jb.index_policy)
    )
    np.testing.assert_array_equal(policy.arms, index.arms)
    np.testing.assert_array_equal(policy.brackets.turn, index.brackets.turn)
    assert np.count_nonzero(index.brackets.opened_at) >= 3


def test_a_policy_keeps_to_its_bracket_where_there_is_room_for_no_other():
    policy = jb.policy(ucb, brackets={"preset": "theory", "first_bracket": 64})
    trace = jb.trace(policy, jb.gaussian(np.zeros(200)), pulls=200)
    assert trace.brackets.sizes.tolist() == [64] and len(set(trace.arms[64:])) > 10


def test_a_users_own_pace_does_not_move_the_brackets():
    mine = jb.index_policy(ucb, brackets={"first_bracket": 2, "prune": False}, pace=5)
    assert jb.trace(mine, ARMS, pulls=30).brackets.opened_at.tolist() == [1, 2, 8]
