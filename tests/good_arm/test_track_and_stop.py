import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.engine import _devices, _job
from tests.reference import track_and_stop as reference
from tests.support.engine import brackets_of, trace_as_on

BERNOULLI = jb.bernoulli([0.35, 0.8, 0.05, 0.5])
GAUSSIAN = jb.gaussian([0.0, 1.0, -0.9, 0.4], [0.5, 1.0, 1.5, 0.7])


def sigma_of(arms):
    return arms.sigma if arms.kind == "gaussian" else None


@pytest.mark.parametrize(
    ("arms", "stopping", "platform"),
    [
        (BERNOULLI, "proven", "dense cpu"),
        (BERNOULLI, "customary", "dense gpu"),
        (GAUSSIAN, "proven", "dense tpu"),
    ],
)
def test_it_follows_the_reference(arms, stopping, platform):
    for seed, minimize in enumerate([False, True]):
        algorithm = jb.good_arm.track_and_stop(delta=0.2, stopping=stopping, minimize=minimize)
        trace = trace_as_on(platform, algorithm, arms, pulls=2_000, seed=seed)
        order, end = brackets_of(trace.initial_state.arms)[0].tolist(), trace.stopped_at
        rewards = 1 - trace.rewards if minimize else trace.rewards
        made = trace.arms[:end], rewards[:end]
        stop = reference.check(order, sigma_of(arms), 0.2, stopping, *made, slack=0.1)
        assert stop == (end, trace.recommended[-1])
        assert set(trace.arms[end:]) == {-1}


@pytest.mark.parametrize(
    "arms", [jb.bernoulli([0.5, 0.5, 0.501]), jb.gaussian([0, 0, 0.001])], ids=lambda x: x.kind
)
def test_only_the_proven_threshold_claims_delta_and_keeps_it_among_near_ties(arms):
    algorithm = jb.good_arm.track_and_stop(delta=0.3)
    result = jb.simulate(algorithm, arms, pulls=2_000, trials=256)
    assert np.mean(result.stopped & (result.recommendation() != 2)) < 0.3
    assert "at most 0.3" in result.setup.guarantee
    assert "unproven" in jb.good_arm.track_and_stop(stopping="customary").guarantee


def test_it_is_dense_among_any_number_of_arms():
    arms = jb.gaussian(np.arange(500))
    (group,) = _job.build([(jb.good_arm.track_and_stop(), arms)], pulls=10).groups
    assert _devices.style_for("cpu", group, trials=1).is_dense


def test_it_refuses_what_it_does_not_suit():
    algorithm = jb.good_arm.track_and_stop()
    for arms in jb.categorical([[0.2, 0.3, 0.5], [0.5, 0.3, 0.2]]), jb.replay(np.eye(3)):
        with pytest.raises(ValueError, match="is for Bernoulli or Gaussian arms"):
            jb.simulate(algorithm, arms, pulls=10)
    with pytest.raises(ValueError, match="sigma or reward_range is needed"):
        jb.Experiment.create(None, algorithm, ["a", "b"])
    with pytest.raises(ValueError, match="stopping"):
        jb.good_arm.track_and_stop(stopping="usual")


def test_a_live_experiment_stops_on_the_best_arm():
    algorithm = jb.good_arm.track_and_stop()
    experiment = jb.Experiment.create(None, algorithm, ["a", "b"], reward_range=(1, 5))
    while plate := experiment.ask(1):
        experiment.tell({request: 1 + 4 * request.arm for request in plate})
    status = experiment.status()
    assert (status.stopped, status.recommendation) == (True, "b")


@pytest.mark.parametrize(
    "arms",
    [BERNOULLI, GAUSSIAN, jb.bernoulli([0, 1, 0.9]), jb.bernoulli([0.002, 0, 0.001])],
    ids=repr,
)
def test_t_star_is_what_root_finding_gives(arms):
    value, shares = reference.optimum(arms.means, sigma_of(arms))
    found = jb.complexity.t_star(arms)
    assert found.value == pytest.approx(value, rel=1e-6)
    np.testing.assert_allclose(found.shares, shares, atol=1e-5)


def test_t_star_has_the_known_values():
    t_star = jb.complexity.t_star
    assert t_star([0.5, 0]).value == pytest.approx(8 / 0.5**2)
    assert t_star([0, 1, 1, 1, 1], minimize=True).shares == pytest.approx([1 / 3, *[1 / 6] * 4])
    failures = 1 - np.array([0.3, 0.21, 0.2, 0.19, 0.18])
    assert t_star(jb.bernoulli(failures), minimize=True).value == pytest.approx(326.64, abs=0.01)
    for arms, cause in ([1, 1, 0], "2 tie"), ([1], "two"), (jb.replay(np.eye(2)), "Bernoulli"):
        with pytest.raises(ValueError, match=cause):
            t_star(arms)
