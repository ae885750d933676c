"""Answers that come back a plate at a time."""

import os

import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.discovery import evalue_search
from jaxbandit.log.trial import LiveTrial
from tests.reference import evalue_search as reference
from tests.reference.learnt_prior import Steering
from tests.support.engine import assert_same, brackets_of, trace_as_on

ARMS = jb.gaussian(np.repeat([0.0, 1.0, 2.0], [50, 6, 4]))


@pytest.mark.parametrize(
    ("platform", "size", "steering"),
    [("cpu", 70, "evidence"), ("tpu", 70, "learnt"), ("cpu", 3_000, "learnt")],
)
def test_the_rule_matches_the_reference_well_for_well(platform, size, steering):
    pulls, algorithm = 4 * size - 9, evalue_search(0.0, steering=steering)
    trace = trace_as_on(platform, algorithm, ARMS, pulls=pulls, plate=size)
    (order,), accepted_at = brackets_of(trace.initial_state.arms), trace.report.accepted_at
    decided_at = reference.acceptance_times(trace.arms, trace.rewards, ARMS.n)
    for first in range(0, pulls, size):
        arms, rewards, room = trace.arms[:first], trace.rewards[:first], min(size, pulls - first)
        seen = np.bincount(arms, minlength=ARMS.n), np.bincount(arms, rewards, ARMS.n)
        accepted = (accepted_at > 0) & (accepted_at <= first)
        learnt = Steering(order) if steering == "learnt" else None
        for t, (arm, reward) in enumerate(zip(arms, rewards, strict=True) if learnt else (), 1):
            learnt.add(arm, *((0, 0) if 0 < decided_at[arm] < t else (reward, 1)))
        wells = reference.plate(*seen, accepted, order, room, 4 - first // size, learnt)
        np.testing.assert_array_equal(trace.arms[first : first + room], order.repeat(wells[order]))
    assert np.count_nonzero(accepted_at) >= 4
    assert set(accepted_at) <= {0, size, 2 * size, 3 * size, pulls}


@pytest.mark.parametrize(
    ("algorithm", "platform"),
    [
        (evalue_search(0.0), "cpu"),
        (jb.good_arm.empirical_bayes(), "cpu"),
        (jb.discovery.ucb(0.0), "cpu"),
        (jb.good_arm.ucb(), "gpu"),
    ],
    ids=lambda x: getattr(x, "name", x),
)
def test_a_live_trial_fills_the_same_plates_and_nothing_shows_before_one_closes(
    algorithm, platform
):
    trace = trace_as_on(platform, algorithm, ARMS, pulls=280, plate=70)
    live = LiveTrial(algorithm, ARMS.n, sigma=1.0, reward_range=None, seed=0, max_observations=280)
    for first in range(0, 280, 70):
        if algorithm.goal == "good_arm":
            assert set(trace.recommended[max(first - 1, 0) : first + 69]) == {
                int(live.report().arm)
            }
        plate = np.array(live.allot([], 70, 4 - first // 70))
        pulls = plate[:, :2].repeat(plate[:, 2], axis=0)
        np.testing.assert_array_equal(pulls[:, 0], trace.arms[first : first + 70])
        live.observe(pulls, trace.rewards[first : first + 70])
    if algorithm.goal == "discovery":
        np.testing.assert_array_equal(
            -(-live.report().accepted_at // 70) * 70, trace.report.accepted_at
        )
    waiting = live.choose([], 5)
    assert not {arm for arm, _ in waiting} & {arm for arm, *_ in live.allot(waiting, 70)}


def test_chunks_and_files_change_nothing_and_a_checkpoint_knows_its_plates(tmp_path):
    def run(**options):
        return jb.simulate(evalue_search(0.0), ARMS, pulls=280, trials=4, **options)

    whole = run(plate=70, checkpoint=tmp_path / "checkpoint.npz")
    assert_same(run(plate=70, chunk_size=33), whole)
    whole.save(tmp_path / "result.npz")
    assert "in plates of 70" in jb.load(tmp_path / "result.npz").summary()
    with pytest.raises(ValueError, match="differs in plate"):
        run(checkpoint=tmp_path / "checkpoint.npz")


def test_a_trial_stops_at_the_end_of_the_plate_that_accepts_its_last_arm():
    result = jb.simulate(evalue_search(-9.0), ARMS, pulls=280, trials=4, plate=70)
    assert (result.discoveries() == ARMS.n).all() and set(result.stopping_time) == {70}
    np.testing.assert_array_equal(result.stopping_time, result.time_to_discover(ARMS.n))


@pytest.mark.parametrize(
    ("algorithm", "plate", "cause"),
    [
        (jb.good_arm.best_of_both(0.1), 8, "one measurement at a time"),
        (jb.good_arm.ucb(), 0, "plate"),
    ],
)
def test_bad_plates_are_refused(algorithm, plate, cause):
    with pytest.raises(ValueError, match=cause):
        jb.simulate(algorithm, ARMS, pulls=10, plate=plate)


@pytest.mark.skipif("JAXBANDIT_DATA" not in os.environ, reason="needs the real data")
def test_five_plates_find_most_of_what_single_pulls_do_on_the_drosophila_arms():
    result = jb.simulate(
        evalue_search(0.0), jb.datasets.drosophila(), pulls=25_000, plate=5_000, trials=6
    )
    assert result.true_discoveries().mean() >= 220
