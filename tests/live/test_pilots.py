"""A pilot as a guide and as starting wealth; and the steering of files from earlier releases."""

import shutil
import types

import numpy as np
import pytest

import jaxbandit as jb
from experiments import lab
from jaxbandit.discovery import evalue_search
from tests.reference import evalue_search as reference
from tests.reference.learnt_prior import Steering
from tests.support import FIXTURES

MEANS = np.repeat([1.2, 0.0], [8, 32])


def pilot_of(means, seed=0):
    """It has one arm too many to count as evidence."""
    values = np.random.default_rng(seed).normal([*means, 0], size=(3, len(means) + 1)).T
    return {"left out": values[-1]} | dict(enumerate(values[:-1]))


def wealth_of(experiment):
    return np.exp(experiment.table()["log_evalue"].sort_index().dropna().to_numpy())


def test_it_matches_the_reference_pull_for_pull_and_opens_again(tmp_path):
    pilot, rng = pilot_of(MEANS[:36]), np.random.default_rng(1)
    path = tmp_path / "a.db"
    experiment = jb.Experiment.create(path, evalue_search(0.0), range(40), sigma=1, pilot=pilot)
    steering = Steering(np.arange(40))
    sums = np.array([np.sum(pilot.get(arm, 0)) for arm in range(40)])
    wealth = steering.start_from(sums, 3.0 * (np.arange(40) < 36))
    np.testing.assert_allclose(wealth_of(experiment), wealth, rtol=1e-3)

    trace = types.SimpleNamespace(arms=[], rewards=[])
    for _ in range(140):
        (request,) = experiment.ask(1)
        trace.arms.append(request.arm), trace.rewards.append(rng.normal(MEANS[request.arm]))
        experiment.tell({request: trace.rewards[-1]})
    order = np.array([*dict.fromkeys([*trace.arms, *range(40)])])
    accepted_at, log_evalues = reference.evalue_search(
        trace, order, 0, 0.05, np.ones(40), steering=steering, wealth=wealth
    )
    again = jb.Experiment(path)
    assert {*map(int, again.status().discoveries)} == {*np.flatnonzero(accepted_at)}
    assert np.count_nonzero(accepted_at) >= 5
    np.testing.assert_allclose(np.log(wealth_of(again)), log_evalues, atol=2e-3)


@pytest.mark.parametrize(
    "pilot",
    [
        pilot_of(50 + MEANS),
        {arm: 1e6 * values for arm, values in pilot_of(MEANS).items()},
        {arm: values + np.array([0, 9, -30]) for arm, values in pilot_of(MEANS).items()},
        {arm: values.mean() for arm, values in pilot_of(MEANS).items()},
        pilot_of(MEANS) | {39: [0, 0, 1e12]},
    ],
    ids=["an offset", "other units", "plates that differ", "only means", "a typing error"],
)
def test_against_a_reference_the_hits_get_the_wealth_and_later_arms_keep_theirs(pilot, tmp_path):
    options = {"reference": "mock", "pilot": pilot, "capacity": 44}
    experiment = jb.Experiment.create(tmp_path / "a.db", evalue_search(0.0), range(40), **options)
    experiment.add(range(40, 44))
    wealth = wealth_of(experiment)
    assert wealth[:40].mean() == pytest.approx(1, abs=1e-5) and wealth.min() >= 0.1
    assert wealth[40:].tolist() == [1] * 4
    assert wealth[:8].mean() > 3 * wealth[8:40].mean()


@pytest.mark.parametrize(
    ("settings", "favoured"),
    [({"below": True}, [1]), ({"two_sided": True}, [0, 1])],
    ids=["below", "two sides"],
)
def test_wealth_goes_to_the_side_that_is_sought(settings, favoured, tmp_path):
    pilot, search = pilot_of([9, 1, *[5] * 38]), evalue_search(5.0, **settings)
    experiment = jb.Experiment.create(tmp_path / "a.db", search, range(40), sigma=1, pilot=pilot)
    assert sorted(np.argsort(-wealth_of(experiment))[: len(favoured)]) == favoured
    assert sorted(request.arm for request in experiment.ask(len(favoured))) == favoured


def test_wealth_alone_makes_no_discovery(tmp_path):
    """Arm 0 has nearly all the wealth, which is above the bar once five others are accepted."""
    pilot, search = pilot_of([9, *[-3] * 39]), evalue_search(0.0, delta=0.5)
    experiment = jb.Experiment.create(tmp_path / "a.db", search, range(40), sigma=1, pilot=pilot)
    experiment.tell({x: 9.0 * (1 <= x.arm <= 5) for x in experiment.ask(40)})
    assert wealth_of(experiment)[0] > 40 / (0.5 * 6)
    assert sorted(experiment.status().discoveries) == list("12345")


def test_a_pilot_that_counts_as_evidence_gives_no_wealth(tmp_path):
    pilot = pilot_of(MEANS / 2)
    del pilot["left out"]
    experiment = jb.Experiment.create(
        tmp_path / "a.db", evalue_search(0.0), range(40), sigma=1, pilot=pilot
    )
    expected = [reference.log_evalue(values, 0, 1) for values in pilot.values()]
    np.testing.assert_allclose(np.log(wealth_of(experiment)), expected, atol=1e-4)


def test_three_plates_after_a_pilot_find_most_hits():
    streams = map(np.random.default_rng, range(6))
    found = [lab.after_pilot(x.normal(lab.GENES, size=(3, 600)).T, x) for x in streams]
    assert np.mean([np.count_nonzero(lab.GENES[arms]) for arms in found]) >= 36


@pytest.mark.parametrize("evalue", lab.STATED)
def test_errors_are_controlled_after_a_pilot_of_lucky_nulls_and_with_added_arms(evalue):
    runs = np.array([lab.with_added_arms(evalue, seed, delta=0.2) for seed in range(8)])
    at_end, _, hits = lab.error_rates(runs)
    assert at_end.mean() <= 0.2 and hits.mean() > 1


def test_an_experiment_of_an_earlier_release_goes_on_by_evidence(tmp_path):
    experiment = jb.Experiment(shutil.copy(FIXTURES / "experiment-v3.db", tmp_path))
    assert "steering='evidence'" in experiment.status().algorithm
    assert sorted(request.arm for request in experiment.ask(12)) == [
        0,
        9,
        12,
        20,
        26,
        29,
        31,
        35,
        *[40] * 4,
    ]


def test_a_search_of_an_earlier_release_goes_on_by_evidence(tmp_path):
    """Release 1.2 made the fixture's 100 calls, and given 300 in all makes these."""
    path = shutil.copy(FIXTURES / "search-2-threshold.db", tmp_path)
    options = {"threshold": 0.5, "reward_range": (0, 1), "progress": False}
    jb.search(lambda x: x / 9, list(range(10)), budget=300, path=path, **options)
    assert jb.Experiment(path).table()["count"].tolist() == [9, 17, 22, 31, 57, 93, 30, 18, 13, 10]
