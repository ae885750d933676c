"""The e-values that need no σ, both sides of a threshold, and items that run out."""

import itertools

import numpy as np
import pytest

import jaxbandit as jb
from experiments import lab
from jaxbandit.discovery import evalue_search
from jaxbandit.discovery._evalues import NoiseScale
from jaxbandit.discovery._reference import Wells, weigh
from jaxbandit.log.trial import LiveTrial
from tests.reference import evalue_search as reference
from tests.reference.learnt_prior import Steering
from tests.support.engine import brackets_of, trace_as_on

UNIT = NoiseScale(1.0, 10.0, 0.0)


@pytest.mark.parametrize(
    ("platform", "signs", "steering"), [("cpu", [1], "evidence"), ("gpu", [1, -1], "learnt")]
)
def test_the_symmetric_evalue_matches_the_reference_pull_for_pull(platform, signs, steering):
    algorithm = evalue_search(30.0, evalue="symmetric", two_sided=len(signs) > 1, steering=steering)
    arms = jb.gaussian(np.repeat([22.0, 30.0, 37.0], [8, 24, 8]), 5.0)
    trace = trace_as_on(platform, algorithm, arms, pulls=600)
    (order,) = brackets_of(trace.initial_state.arms)
    learnt = Steering(order, signs) if steering == "learnt" else None
    accepted_at, log_evalues = reference.symmetric(trace, order, 30.0, signs, learnt)
    assert np.count_nonzero(accepted_at) >= 6 * len(signs)
    np.testing.assert_array_equal(trace.report.accepted_at, accepted_at)
    expected = log_evalues.max(axis=1) - np.log(len(signs))
    np.testing.assert_allclose(trace.report.log_evalue, expected, atol=1e-3)
    if len(signs) > 1:
        np.testing.assert_array_equal(trace.report.below, log_evalues.argmax(axis=1))


def test_the_symmetric_evalue_holds_under_heavy_tails_where_a_stated_sigma_fails():
    name = "Student's t₃, its sd stated"
    *is_builtin, true = lab.error_rates(lab.under_noise(name, lab.SYMMETRIC, 500))
    *stated, _ = lab.error_rates(lab.under_noise(name, evalue_search(0.0), 500))
    assert 0 < np.max(np.mean(is_builtin, axis=1)) <= 0.05 < np.min(np.mean(stated, axis=1))
    assert true.mean() > 2


def test_an_outlier_makes_no_discovery_and_holds_no_attention():
    trial = LiveTrial(
        lab.SYMMETRIC, 100, sigma=None, reward_range=None, seed=0, max_observations=999
    )
    rng, pulled = np.random.default_rng(0), []
    for reward in [1e9, *rng.normal(-0.5, 1, 150)]:
        pulled += trial.choose([], 1)
        trial.observe(pulled[-1:], [reward])
    assert not trial.report().accepted_at.any() and pulled.count(pulled[0]) < 60


def test_both_sides_are_found_and_errors_stay_rare():
    arms = jb.bernoulli([0.02, 0.6] + [0.2] * 10)
    result = jb.simulate(evalue_search(0.2, two_sided=True), arms, pulls=3_000, trials=500)
    assert result.positives.sum() == 2 and result.tpr() > 0.8 and 0 < result.fdr() <= 0.05
    assert "away from 0.2" in result.summary()


def test_a_discovery_on_the_wrong_side_is_false(tmp_path):
    arms = jb.bernoulli([0.02, 0.6] + [0.2001] * 10)  # none is null, but ten may seem to be below
    run = jb.simulate(evalue_search(0.2, delta=0.5, two_sided=True), arms, pulls=3_000, trials=500)
    run.save(tmp_path / "run.npz")
    result = jb.load(tmp_path / "run.npz")
    (trial, arm, _), below = result.record.accepted, result.record.below
    assert below[arm == 0].all() and not below[arm == 1].any()
    wrong = np.bincount(trial[below & (arm > 1)], minlength=500)
    assert result.positives.all() and wrong.any()
    np.testing.assert_array_equal(result.false_discoveries(), wrong)
    table = result.accepted(wrong.argmax())
    assert table["positive"].tolist() == (table["below"] == (table["arm"] == 0)).tolist()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"below": True}, "below"), ({"evalue": "reference"}, "must not be negative")],
)
def test_what_does_not_go_with_two_sides_is_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        evalue_search(-1.0, two_sided=True, **settings)


def test_a_reference_cannot_be_simulated():
    with pytest.raises(ValueError, match="live experiment"):
        jb.simulate(evalue_search(0.0, evalue="reference"), jb.gaussian([0, 1]), pulls=10)


def by_every_subset(own, controls, bets):
    ways = [sum(x) for x in itertools.combinations([*own, *controls], len(own))]
    return bets * sum(own) - np.log(np.exp(np.outer(bets, ways)).mean(axis=1))


def test_the_permutation_factor_is_that_of_every_subset_whatever_the_offset():
    rng = np.random.default_rng(0)
    arm, values, blanks = np.array([1, 0, 1, 2, 1, 2]), rng.exponential(size=6), rng.normal(size=5)
    wells, controls = Wells.of(arm, values + 1e6, 1), Wells.of(0, blanks + 1e6, 1)
    factors = weigh(wells, controls, UNIT._replace(value=2.0), 0.3, 1.0, (1, -1)).factors
    bets = reference.EFFECTS / 2
    for number, found in enumerate(factors):
        sides = [
            by_every_subset(x * values[arm == number] - 0.3, x * blanks, bets) for x in (1, -1)
        ]
        np.testing.assert_allclose(found, np.concatenate(sides), atol=1e-5)


def test_counts_give_the_factor_of_their_single_rewards():
    wells, controls = Wells.of([0, 0, 1], [2, 1, 0], [3, 1, 2]), Wells.of(0, [1, 1], [4, 2])
    factors = weigh(wells, controls, UNIT, 0.0, -1.0, (1,)).factors
    for own, found in zip(([1, 1, 1, 0], [0, 0]), factors, strict=True):
        expected = by_every_subset(own, [1, 1, 0, 0, 0, 0], -reference.EFFECTS)
        np.testing.assert_allclose(found, expected, atol=1e-5)
    with pytest.raises(ValueError, match="margin 0"):
        weigh(wells, controls, UNIT, 0.1, 1.0, (1,))


def test_on_the_first_plate_no_arm_bets_by_its_own_values():
    """So the factor still averages 1 over the ways to deal them, though the scale is learnt."""
    values, others = [0.1, 0.5, 2.0, 9.0, -1.0], [0.3, 1.1, -0.4]
    factors = [
        weigh(
            Wells.of([0, 0, 1, 1, 1], [*own, *others], 1),
            Wells.of(0, [x for x in values if x not in own], 1),
            NoiseScale(0.0, 0.0, 0.0),
            *(0.0, 1.0, (1,)),
        ).factors[0]
        for own in itertools.combinations(values, 2)
    ]
    assert np.ptp(factors) > 1
    np.testing.assert_allclose(np.exp(factors).mean(axis=0), 1, atol=1e-5)


@pytest.mark.parametrize("counted", [False, True])
def test_a_reference_cancels_plate_effects_that_a_fixed_threshold_falls_for(counted):
    is_builtin, fixed = (
        lab.error_rates(np.array([lab.on_plates(counted, controlled, x) for x in range(trials)]))
        for controlled, trials in ((True, 60), (False, 20))
    )
    assert (
        max(is_builtin[0].mean(), is_builtin[1].mean()) <= 0.05 < fixed[0].mean()
        and is_builtin[2].mean() > 1
    )


def test_on_items_it_matches_the_reference_and_stops_when_all_is_settled():
    rng = np.random.default_rng(0)
    scores = rng.permuted(np.arange(64) < np.arange(8, 64, 2)[:, None], axis=1).astype(float)
    trace = jb.trace(evalue_search(0.5), jb.replay(scores), pulls=scores.size)
    (order,) = brackets_of(trace.initial_state.arms)
    accepted_at, stopped_at = reference.on_items(
        trace, order, 0.5, 64, Steering(order, null_rate=0.5)
    )
    np.testing.assert_array_equal(trace.report.accepted_at, accepted_at)
    np.testing.assert_array_equal(accepted_at > 0, scores.mean(axis=1) > 0.5)
    assert 0 < trace.stopped_at == stopped_at < 0.8 * scores.size


def test_on_items_errors_are_controlled_with_nulls_at_the_threshold():
    arms = jb.replay(np.tile(np.arange(200) < 60, (10, 1)).astype(float))
    result = jb.simulate(evalue_search(0.3), arms, pulls=2_000, trials=2_000)
    assert 0 < result.fdr() <= 0.05 and result.stopped.all()
    assert result.guarantee.startswith("At any stopping time")
