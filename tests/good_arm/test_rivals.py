import json

import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.cli import main
from jaxbandit.good_arm._successive_rejects import _quotas
from tests.reference import rivals
from tests.support.engine import brackets_of, trace_as_on

MEANS = np.array([0.0, 0.9, 0.3, 1.2, -0.5, 0.6, 0.1])
ARMS = jb.gaussian(MEANS, np.linspace(0.5, 1.1, 7))
each_platform = pytest.mark.parametrize("platform", ["cpu", "gpu", "tpu"])


def assert_follows(trace, pulled, winner):
    assert trace.arms.tolist() == pulled + [-1] * (len(trace.arms) - len(pulled))
    assert trace.stopped_at == len(pulled)
    assert set(trace.recommended[len(pulled) - 1 :]) == {winner}


@each_platform
@pytest.mark.shipped(platform=["cpu"])
def test_successive_rejects_follows_the_reference(platform):
    for seed, sign in enumerate([1, -1, 1]):
        algorithm = jb.good_arm.successive_rejects(200, minimize=sign < 0)
        trace = trace_as_on(platform, algorithm, ARMS, pulls=300, seed=seed)
        order = brackets_of(trace.initial_state.arms)[0].tolist()
        assert_follows(trace, *rivals.successive_rejects(order, 200, sign * trace.rewards))


def test_successive_rejects_spends_on_early_phases_what_shared_items_save():
    arms = jb.replay(np.random.default_rng(0).normal(MEANS[:, None], 1, (7, 30)))
    trace = jb.trace(jb.good_arm.successive_rejects(170), arms, pulls=300)
    order = brackets_of(trace.initial_state.arms)[0].tolist()
    assert_follows(trace, *rivals.successive_rejects(order, 170, trace.rewards, items=30))
    assert trace.stopped_at > 163 and np.bincount(trace.arms[: trace.stopped_at]).max() == 30


@each_platform
@pytest.mark.shipped(platform=["cpu"])
def test_top_two_follows_the_reference(platform):
    for seed, sign in enumerate([1, -1, 1]):
        algorithm = jb.good_arm.top_two(0.2, minimize=sign < 0)
        trace = trace_as_on(platform, algorithm, ARMS, pulls=1_500, seed=seed)
        order = brackets_of(trace.initial_state.arms)[0].tolist()
        expected = rivals.top_two(order, ARMS.sigma, 0.2, 0.05, sign * trace.rewards, trace.coins)
        assert_follows(trace, *expected)
    assert "unproven" in algorithm.guarantee


@pytest.mark.parametrize("n", [2, 3, 50, 9_061])
def test_no_schedule_spends_more_than_its_budget(n):
    for budget in (n, n + 1, 7 * n + 3, 2**31 - 1):
        quotas = _quotas(n, budget).astype(np.int64)
        assert budget - n <= quotas[1:].sum() + quotas[1] <= budget


def test_successive_rejects_errs_no_more_than_its_guarantee_allows():
    arms, budget, log_bar = jb.bernoulli([0.3, 0.7, 0.3]), 120, 1 / 2 + 1 / 2 + 1 / 3
    bound = 3 * np.exp(-(budget - 3) / (log_bar * 3 / 0.4**2))
    algorithm = jb.good_arm.successive_rejects(budget)
    result = jb.simulate(algorithm, arms, pulls=200, trials=3_000, keep_counts=True)
    assert 1 - result.estimate("picked_best").low < bound < 0.05
    np.testing.assert_array_equal(result.pull_counts().sum(axis=1), result.stopping_time)
    assert result.stopping_time.max() <= budget


def test_live_plates_keep_to_the_phases_and_the_budget(tmp_path):
    algorithm = jb.good_arm.successive_rejects(40, minimize=True)
    experiment = jb.Experiment.create(tmp_path / "a", algorithm, list("abcd"), sigma=1)
    counts = np.zeros(4, int)
    while plate := experiment.ask(3):
        counts[[request.arm for request in plate]] += 1
        experiment.tell({request: request.arm for request in plate})
    assert counts.tolist() == [12, 12, 8, 6]
    assert (experiment.status().stopped, experiment.status().recommendation) == (True, "a")


def test_the_command_says_how_to_give_a_budget(tmp_path, capsys):
    (table := tmp_path / "ads.csv").write_text("label,mean\na,0.1\nb,0.9\nc,0.2\n")
    command = ["run", str(table), "--pulls", "200", "--output", str(tmp_path / "out"), "--json"]
    assert main([*command, "--algorithm", "successive-rejects"]) != 0
    assert "successive-rejects:budget=" in capsys.readouterr().err
    assert main([*command, "--algorithm", "successive-rejects:budget=120", "--minimize"]) == 0
    assert json.loads(capsys.readouterr().out)["recommended"][0]["label"] == "a"
