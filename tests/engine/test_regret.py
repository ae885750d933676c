"""Cumulative regret at every recorded time, and stopping on the very best arm."""

import functools
import re

import jax
import numpy as np
import pytest

import jaxbandit as jb
from tests.support import FIXTURES
from tests.support.engine import as_on

MEANS = np.array([0.0, 1.0, 0.4])
RUN = {"pulls": 700, "trials": 3, "at": [33], "keep_counts": True}


@pytest.mark.parametrize(
    ("algorithm", "platform"),
    [
        (jb.good_arm.lucb(0.3, minimize=True), "cpu"),
        (jb.good_arm.top_two(0.3), "dense cpu"),
        (jb.discovery.hdoc(0.7), "gpu"),
    ],
    ids=lambda x: getattr(x, "name", x),
)
def test_the_curve_sums_the_gaps_of_the_traced_pulls_until_the_stop(algorithm, platform):
    arms, times = jb.gaussian(MEANS, 0.3), np.array([1, 33, 100, 600, 700])
    with as_on(platform):
        result = jb.simulate(algorithm, arms, **RUN)
    trace = jb.trace(algorithm, arms, pulls=700, trial=2)
    gaps = MEANS if algorithm.settings.get("minimize") else 1 - MEANS
    expected = np.where(trace.arms < 0, 0, gaps[trace.arms]).cumsum()
    assert 0 < trace.stopped_at < 600
    assert result.cumulative_regret(times)[2] == pytest.approx(expected[times - 1])
    assert result.cumulative_regret(33)[2] == pytest.approx(expected[32])
    with pytest.raises(ValueError, match=r"at=\[34\]"):
        result.cumulative_regret(34)


def test_under_a_prior_it_is_a_metric_of_sweeps_and_files(tmp_path):
    arms = jb.from_prior(lambda key: jax.random.uniform(key, (2,)), kind="bernoulli")
    run = RUN | {"pulls": 120, "trials": 2_000}
    jb.compare([jb.good_arm.uniform(), jb.good_arm.lucb()], arms, **run).save(tmp_path / "r.npz")
    sweep = jb.load(tmp_path / "r.npz")
    _, low, high = sweep.results[0].estimate("cumulative_regret", t=[30, 60])
    assert (low < [5, 10]).all() and (high > [5, 10]).all()  # a sixth of the pulls
    assert sweep.best("cumulative_regret", t=60).coords
    assert len(sweep.plot("cumulative_regret").lines[0].get_xdata()) == len(sweep.results[0].times)


def test_stored_results_have_the_curve_from_version_3():
    old, new = (jb.load(FIXTURES / f"result-v{version}.npz") for version in (2, 3))
    assert new.cumulative_regret([2, 4]).tolist() == [[1, 2]] * 2
    assert old.record.regret is None


@pytest.mark.parametrize("factory", [jb.good_arm.lucb, jb.good_arm.top_two, jb.good_arm.certify])
def test_an_epsilon_of_zero_stops_on_the_best_arm_but_not_on_a_tie(factory):
    instances = [jb.gaussian([0.0, 1.0, second], 0.3) for second in (0.7, 1.0)]
    apart, tied = jb.compare([factory(0, delta=0.001)], instances, pulls=2_000, trials=40).results
    assert apart.stopped.all() and apart.picked_best().all() and tied.stopped.mean() <= 0.05
    assert "0-good" not in apart.guarantee and "the best" in apart.guarantee
    assert "pulls to the best arm" in tied.summary() and "share stopped" in tied.summary()


def test_the_frame_of_times_has_the_curve_and_many_trials_are_estimated_in_parts(monkeypatch):
    result = jb.simulate(jb.good_arm.ucb(), jb.gaussian(MEANS), **RUN)
    curve = result.to_frame("time").query("metric == 'cumulative_regret'")
    np.testing.assert_allclose(curve.value, result.cumulative_regret(result.times).mean(axis=0))
    whole = result.estimate("cumulative_regret", t=result.times)
    monkeypatch.setattr("jaxbandit.results._result._VALUES_AT_ONCE", 10)
    np.testing.assert_allclose(result.estimate("cumulative_regret", t=result.times), whole)


@pytest.mark.parametrize(
    ("delta", "text"), [(0.05, "0.95"), (1e-6, "0.999999"), (1e-20, "1 - 1e-20")]
)
@pytest.mark.parametrize("factory", [jb.good_arm.ucb, functools.partial(jb.good_arm.certify, 0)])
def test_a_small_delta_is_not_rounded_to_certainty(factory, delta, text):
    assert re.search(rf"probability at least {re.escape(text)}[ ,]", factory(delta=delta).guarantee)
