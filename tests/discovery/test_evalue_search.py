import dataclasses
import os

import jax
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.discovery import evalue_search, hdoc
from jaxbandit.protocol import NO_ARM, Context
from tests.reference import evalue_search as reference
from tests.reference.learnt_prior import Steering
from tests.support.engine import brackets_of, trace_as_on

MEANS = np.linspace(-0.5, 1, 40)
CASES = {
    "gaussian": (jb.gaussian(MEANS), {}),
    "fwer, by evidence": (jb.gaussian(MEANS), {"control": "fwer", "steering": "evidence"}),
    "more arms than a fit takes": (jb.gaussian(np.repeat([-1.0, 2.0], [1450, 50])), {}),
    "all accepted, own sigmas": (jb.gaussian(MEANS + 2, np.linspace(0.5, 2, 40)), {}),
    "below": (jb.bernoulli(np.linspace(0, 0.6, 40)), {"below": True}),
    "forced normal": (jb.bernoulli(np.linspace(0, 1, 40)), {"evalue": "normal"}),
    "ratings": (
        jb.categorical([[0.9 - p, 0.1, p] for p in np.linspace(0, 0.9, 40)], [-1, 0, 4]),
        {"evalue": "bernoulli"},
    ),
}


@pytest.mark.parametrize(
    ("case", "platform"),
    [*((case, "cpu") for case in CASES), ("gaussian", "gpu"), ("all accepted, own sigmas", "tpu")],
)
@pytest.mark.shipped(case=["gaussian"], platform=["cpu"])
def test_it_matches_the_reference_pull_for_pull(case, platform):
    arms, options = CASES[case]
    trace = trace_as_on(platform, evalue_search(0.3, **options), arms, pulls=max(1500, 2 * arms.n))
    sign = -1 if options.get("below") else 1
    known = arms.reward_range is not None and options.get("evalue") != "normal"
    (order,) = brackets_of(trace.initial_state.arms)
    reward_range = np.sort(sign * np.array(arms.reward_range)) if known else None
    null_rate = (sign * 0.3 - reward_range[0]) / np.ptp(reward_range) if known else None
    accepted_at, log_evalue = reference.evalue_search(
        trace._replace(rewards=sign * trace.rewards),
        order,
        sign * 0.3,
        0.05,
        np.broadcast_to(arms.sigma, arms.n),
        reward_range,
        options.get("control", "fdr"),
        None if "steering" in options else Steering(order, null_rate=null_rate),
    )
    assert np.count_nonzero(accepted_at) >= 5
    np.testing.assert_array_equal(trace.report.accepted_at, accepted_at)
    np.testing.assert_allclose(trace.report.log_evalue, log_evalue, atol=1e-4)
    assert trace.stopped_at == (accepted_at.max() if accepted_at.all() else 0)


@pytest.mark.parametrize("control", ["fdr", "fwer"])
@pytest.mark.parametrize("family", [jb.gaussian, jb.bernoulli])
@pytest.mark.parametrize("positives", [0, 4])
def test_errors_are_controlled_at_the_end_and_at_the_first_discovery(control, family, positives):
    arms = family([0.1] * (12 - positives) + [0.6] * positives)
    result = jb.simulate(evalue_search(0.1, control=control), arms, pulls=600, trials=2000)
    assert getattr(result, control)() <= 0.05
    assert result.false_discoveries().any(), "the test must be near enough to the limit to see it"
    trial, arm, time = result.record.accepted
    first = np.full(2000, 601)
    np.minimum.at(first, trial, time)
    at_stop = time == first[trial]
    false = np.bincount(trial[at_stop], ~result.positives[arm[at_stop]], 2000)
    made = np.maximum(np.bincount(trial[at_stop], minlength=2000), 1)
    assert np.mean(false / made if control == "fdr" else false > 0) <= 0.05


def test_the_bernoulli_evalue_needs_a_third_of_the_pulls_for_clicks():
    arms = jb.bernoulli([0.04] * 5 + [0.01] * 15)
    fast, slow = (
        jb.simulate(evalue_search(0.01, evalue=evalue), arms, pulls=60_000, trials=8)
        for evalue in ("auto", "normal")
    )
    assert fast.time_to_discover(3).mean() < slow.time_to_discover(3).mean() / 3


@pytest.mark.parametrize(("below", "end"), [(False, 0.0), (True, 1.0), (False, 1e-9)])
def test_a_threshold_at_the_end_of_the_range_does_not_stall_the_search(below, end):
    means = np.repeat([0.0, 0.3], [180, 20])
    arms = jb.bernoulli(1 - means if below else means)
    result = jb.simulate(evalue_search(end, below=below), arms, pulls=10_000, trials=8)
    assert result.true_discoveries().tolist() == [20] * 8
    assert not result.false_discoveries().any()


def test_effects_of_a_thirtieth_of_sigma_are_found_as_soon_as_by_evidence():
    arms = jb.gaussian([0.03] * 4 + [0.0] * 8)
    learnt, by_evidence = (
        jb.simulate(evalue_search(0.0, steering=steering), arms, pulls=60_000, trials=100)
        for steering in ("learnt", "evidence")
    )
    assert learnt.true_discoveries().mean() > 0.9 * by_evidence.true_discoveries().mean() > 1


@pytest.mark.skipif("JAXBANDIT_DATA" not in os.environ, reason="needs the real data")
def test_discoveries_on_the_drosophila_screen():
    arms = jb.datasets.drosophila()
    is_builtin = jb.simulate(evalue_search(0.0), arms, pulls=75_000, trials=16)
    ucb = jb.simulate(jb.discovery.ucb(0.0), arms, pulls=75_000, trials=4)
    found = is_builtin.true_discoveries([5_000, 25_000, 75_000]).mean(0)
    assert (found >= [55, 310, 0.99 * ucb.true_discoveries().mean()]).all()


class ByHand:
    """One trial of three arms with σ = 1, driven as a live experiment drives it."""

    def __init__(self, algorithm):
        functions = algorithm.select, algorithm.withhold, algorithm.report
        self.select, self.withhold, self.report = map(jax.jit, functions)
        params = {name: np.float32(value) for name, value in algorithm.params.items()}
        sigma, low, high, coin = np.float32([1, -np.inf, np.inf, 0])
        self.context = Context(
            **{"n": 3, "horizon": 100, "fan_out": 2, "bounded": False, "params": params},
            **{"sigma": sigma, "low": low, "high": high, "pulls": np.int32(0), "coin": coin},
        )
        self.state = jax.jit(algorithm.init)(self.context, jax.random.key(0))
        self.observe = jax.jit(jax.vmap(algorithm.observe, (None, None, None, 0)))

    def plate(self, size):
        scratch, pulls = self.state, []
        for _ in range(size):
            pulls.append(self.select(self.context, scratch))
            scratch = self.withhold(self.context, scratch, pulls[-1])
        return pulls

    def tell(self, pull, reward):
        batch = self.observe(self.context, self.state, pull, np.float32([reward]))
        self.state = jax.tree.map(lambda x: x[0], batch)
        self.context = dataclasses.replace(self.context, pulls=self.context.pulls + 1)
        return jax.device_get(self.report(self.context, self.state))


@pytest.mark.parametrize("factory", [evalue_search, hdoc])
def test_a_plate_holds_each_arm_once_and_a_late_answer_changes_no_verdict(factory):
    run = ByHand(factory(0.0))
    *plate, extra = run.plate(4)
    assert sorted(int(pull.arm) for pull in plate) == [0, 1, 2] and extra.arm == NO_ARM
    report = run.tell(plate[2], 9.0)
    assert report.accepted_at[plate[2].arm] == 1
    for late in (-50.0, 500.0):
        np.testing.assert_equal(tuple(run.tell(plate[2], late)), tuple(report))
    assert [pull.arm for pull in run.plate(3)] == [plate[0].arm, plate[1].arm, NO_ARM]


def test_one_acceptance_lowers_the_bar_for_arms_that_were_answered_earlier():
    run = ByHand(evalue_search(0.0))
    plate = run.plate(3)
    for pull, evalue in ((plate[2], 22), (plate[1], 35)):  # the bars are 60, 30 and 20
        rewards = np.linspace(0, 5, 501)
        logs = [reference.log_evalue([reward], 0, 1) for reward in rewards]
        assert not run.tell(pull, np.interp(np.log(evalue), logs, rewards)).accepted_at.any()
    report = run.tell(plate[0], 9.0)
    assert report.accepted_at.tolist() == [3, 3, 3] and report.stopped


@pytest.mark.parametrize(
    "bad",
    [
        {"delta": 1},
        {"control": "fwer-fwpd"},
        {"evalue": "kl"},
        {"below": "yes"},
        {"steering": "bayes"},
    ],
)
def test_bad_settings_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        evalue_search(0.0, **bad)


def test_the_bernoulli_evalue_needs_a_range():
    with pytest.raises(ValueError, match="known range"):
        jb.simulate(evalue_search(0.0, evalue="bernoulli"), jb.gaussian([0, 1]), pulls=10)
