import json

import numpy as np
import pytest

import jaxbandit as jb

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
    assert plan.arms.means.std() < 0.35 * pilot.means.std()
    assert plan.arms.means.mean() == pytest.approx(pilot.means.mean(), abs=0.01)
