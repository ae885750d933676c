import json

import made_up_results as made
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.planning import _search

SCREEN = jb.gaussian([1.0] * 10 + [0.0] * 90)


def test_a_budget_for_discoveries_is_met_in_about_nine_fresh_trials_of_ten():
    plan = jb.plan(SCREEN, threshold=0, k=3, trials=600)
    assert plan.interval().low <= plan.pulls <= plan.interval().high < plan.interval("uniform").low
    fresh = jb.simulate(
        jb.discovery.evalue_search(0), SCREEN, pulls=plan.pulls, trials=2000, seed=1
    )
    assert np.mean(fresh.true_discoveries() >= 3) == pytest.approx(0.9, abs=0.035)


def test_a_budget_for_a_good_arm_is_met_in_about_nine_fresh_trials_of_ten():
    plan = jb.plan(SCREEN, epsilon=1.0, budget=30, algorithm=jb.good_arm.ucb(), trials=600)
    fresh = jb.simulate(jb.good_arm.ucb(), SCREEN, pulls=plan.pulls, trials=2000, seed=1)
    assert np.mean(fresh.simple_regret() < 1) == pytest.approx(0.9, abs=0.04)
    assert "With 30 measurements" in plan.summary() and "taken as exact" in plan.summary()
    assert plan.plot().get_xlabel() == "Measurements"


@pytest.mark.parametrize(("k", "said"), [(10, "search limit of 50"), (11, "only 10 arms")])
def test_a_goal_out_of_reach_is_said_to_be(k, said):
    plan = jb.plan(SCREEN, threshold=0, k=k, max_pulls=50, trials=20)
    assert plan.pulls is None and said in plan.summary()
    assert json.loads(json.dumps(plan.to_dict()))["algorithms"]["uniform"]["pulls"]["value"] is None


@pytest.mark.parametrize("kind", ["bernoulli", "gaussian", "categorical"])
def test_a_pilot_of_pure_noise_loses_most_of_its_spread(kind):
    rng, counts = np.random.default_rng(0), np.full(2000, 20)
    pilot = {
        "bernoulli": jb.bernoulli(rng.binomial(counts, 0.3) / 20, counts=counts),
        "gaussian": jb.gaussian(rng.normal(0, 20**-0.5, 2000), counts=counts),
        "categorical": jb.categorical(rng.multinomial(counts, [0.5, 0.3, 0.2]) / 20, counts=counts),
    }[kind]
    plan = jb.plan(pilot, budget=10, algorithm=jb.good_arm.uniform(), trials=20)
    assert plan.deconvolved and "deconvolved" in plan.summary()
    assert "cannot tell the arms apart" in plan.summary()
    assert plan.arms.means.std() < 0.35 * pilot.means.std()
    assert plan.arms.means.mean() == pytest.approx(pilot.means.mean(), abs=0.01)


@pytest.fixture
def simulated(monkeypatch):
    """Call it with the result that every simulation is to give. It returns what was simulated."""

    def give(result):
        algorithms = []
        monkeypatch.setattr(
            _search, "simulate", lambda algorithm, *_, **__: algorithms.append(algorithm) or result
        )
        return algorithms

    return give


@pytest.mark.parametrize(
    ("last_wrong", "pulls", "said"), [(40, 41, "41 [41, 41]"), (90, None, "≥91: too near")]
)
def test_a_goal_must_hold_for_the_second_half_of_the_search(last_wrong, pulls, said, simulated):
    simulated(made.flickering([last_wrong] * 50))
    plan = jb.plan(SCREEN, epsilon=0.5, max_pulls=100)
    assert plan.pulls == pulls and said in plan.summary()
    assert plan.to_dict()["algorithms"]["uniform"]["pulls"]["at_least"] == last_wrong + 1


def test_a_plan_never_prints_negative_false_discoveries(simulated):
    simulated(made.discovery([[1, 2]] + [[1, 0]] * 99, [1, 0], 5))
    found = jb.plan(SCREEN, threshold=0, budget=5).to_dict()["algorithms"]["uniform"]
    assert found["false_discoveries"]["low"] == 0
    assert found["false_discoveries"]["high"] == pytest.approx(0.0545, abs=1e-4)


@pytest.mark.parametrize(
    "how", [{"minimize": True}, {"algorithm": jb.good_arm.ucb(minimize=True)}], ids=["flag", "own"]
)
def test_a_plan_minimises_with_both_algorithms(how, simulated):
    algorithms = simulated(made.minimiser([[1, 1] + [0] * 8] * 50, [0, 1]))
    plan = jb.plan(SCREEN, epsilon=0.5, **how)
    assert [algorithm.settings["minimize"] for algorithm in algorithms] == [True, True]
    assert plan.pulls == 3 and "of the lowest mean" in plan.summary()


@pytest.mark.parametrize(
    ("other", "message"),
    [({"threshold": 0}, "below=True"), ({"algorithm": jb.good_arm.ucb()}, "without minimize")],
)
def test_minimize_is_not_silently_dropped(other, message):
    with pytest.raises(ValueError, match=message):
        jb.plan(SCREEN, budget=5, minimize=True, **other)


@pytest.mark.parametrize(
    ("clicks", "epsilon", "warned", "answered"),
    [
        ([2, 0, 3, 1, 2], 0.003, True, False),
        ([0, 0, 0, 0, 0], 0.003, True, False),
        ([2, 0, 3, 1, 2], 0.05, True, True),
        ([2, 0, 3, 1, 20], 0.003, False, True),
    ],
)
def test_a_thin_pilot_gives_no_budget_for_gaps_in_its_noise(
    clicks, epsilon, warned, answered, simulated
):
    algorithms = simulated(made.flickering([5] * 50))
    plan = jb.plan(jb.bernoulli(np.divide(clicks, 250), counts=[250] * 5), epsilon=epsilon)
    assert ("cannot tell the arms apart" in plan.summary()) == warned
    assert bool(plan.to_dict()["warning"]) == warned
    assert bool(plan.pulls) == bool(algorithms) == answered
