import dataclasses
import json
import sys
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxbandit.results import Sweep
from tests.support import made_up_results as made


def test_sel_gives_a_cell_or_a_smaller_sweep():
    sweep = made.grid()
    assert sweep.sel(draw="independent", delta=0.01) is sweep.results[2]
    assert sweep.sel(delta=np.float32(0.1), draw="nested") is sweep.results[5]
    assert sweep.sel(draw="nested").results == sweep.results[1::2]
    picked = sweep.sel(delta=[0.1, 0.001], draw="nested")
    assert picked.axes == {"delta": [0.1, 0.001]}
    assert picked.results == [sweep.results[5], sweep.results[1]]
    assert sweep.sel(delta=[0.1]).sel(draw="nested") is sweep.results[5]


def test_frames_carry_the_coordinates():
    sweep = made.grid()
    by_cell = sweep.to_frame().groupby(["delta", "draw"]).simple_regret.mean()
    assert_allclose(by_cell, [result.simple_regret().mean() for result in sweep.results])
    table = sweep.to_frame("metric").query("metric == 'simple_regret'")
    assert_allclose(table.value, by_cell)


def test_an_axis_may_share_its_name_with_a_column():
    frame = Sweep({"epsilon": [0.3]}, [made.learner()]).to_frame("metric", epsilon=0.1)
    assert frame[["epsilon_setting", "epsilon"]].values.tolist()[1] == [0.3, 0.1]


def test_pairing_separates_cells_whose_own_intervals_overlap():
    slow, fast = made.learner(0.1), made.learner(0.12)
    assert slow.estimate().low < fast.estimate().high
    best = Sweep({"algorithm": ["slow", "fast"]}, [slow, fast]).best()
    assert (best.coords, best.result, best.ties) == ({"algorithm": "fast"}, fast, [])
    paired = stats.ttest_rel(slow.simple_regret(), fast.simple_regret())
    assert_allclose(best.lead[1:], paired.confidence_interval())


def test_equal_cells_are_rarely_told_apart():
    rng = np.random.default_rng(0)
    dropped = 0
    for _ in range(200):
        cells = [made.good_arm(rng.integers(9, size=(20, 1)), np.arange(9)) for _ in range(8)]
        best = Sweep({"cell": range(8)}, cells).best()
        dropped += {"cell": 0} not in [best.coords, *best.ties]
    assert dropped <= 10


@pytest.mark.parametrize(
    ("make", "metric", "at", "cell"),
    [
        (made.learner, "time_to_good", {"epsilon": 0.2}, 5),
        (made.learner, "simple_regret", {"t": 20}, 5),
        (made.screen, None, {}, 5),
        (made.screen, "time_to_discover", {"k": 5}, 5),
        (made.screen, "false_discoveries", {}, 0),
    ],
)
def test_best_knows_which_way_is_better(make, metric, at, cell):
    sweep = made.grid(make)
    assert sweep.best(metric, **at).result is sweep.results[cell]


def test_cells_that_are_all_censored_tie():
    best = made.grid(made.screen).best("time_to_discover", k=21)
    assert (best.estimate.value, len(best.ties)) == (np.inf, 5)


def test_flickering_wins_nothing_and_a_lead_over_it_is_a_lower_bound():
    early, late = made.flickering([60] * 9), made.flickering([99] * 9)
    best = Sweep({"algorithm": ["a", "b"]}, [early, late]).best("time_to_good", epsilon=0.5)
    assert str(best).startswith("No best") and len(best.ties) == 1
    sweep = Sweep({"algorithm": ["a", "b"]}, [late, made.flickering([10] * 9)])
    best = sweep.best("time_to_good", epsilon=0.5)
    assert (best.lead, best.ties) == ((89, 89, np.inf), [])
    assert "b, ahead of a by at least 89." in str(best)
    assert "≥99 (9 censored)" in sweep.summary() and "can only grow" in sweep.summary()


def test_cells_that_never_differed_may_still_differ_rarely():
    lead = Sweep({"cell": [0, 1]}, [made.good_arm([[1]] * 100, [0, 1])] * 2).best().lead
    assert_allclose(lead, [0, -0.0362, 0.0362], atol=1e-4)


def test_minimisers_are_ranked_the_other_way():
    high, low = (made.minimiser([[arm]] * 9, [0, 0.1]) for arm in (1, 0))
    sweep = Sweep({"cell": [0, 1]}, [high, low])
    assert sweep.best().result is sweep.best("estimated_mean").result is low
    mixed = Sweep({"minimize": [True, False]}, [low, made.good_arm([[1]] * 9, [0, 0.1])])
    assert mixed.to_dict()["best"] is None
    with pytest.raises(ValueError, match="cells that minimise against others"):
        mixed.best("estimated_mean")


def test_uneven_cells_are_compared_on_what_they_share():
    short = made.good_arm([[0, 1]] * 8, [0, 1], interrupted=True)
    full = made.good_arm([[0, 0, 1]] * 9, [0, 1])
    sweep = Sweep({"algorithm": ["full", "short"]}, [full, short])
    assert sweep.best().result is short
    assert sweep.interrupted and "8 trials of 2 pulls, seed 3, interrupted" in sweep.summary()


@pytest.mark.parametrize("make", [made.learner, made.screen])
def test_summaries_name_the_cells_and_the_winner(make):
    sweep = made.grid(make)
    assert sweep.summary().count("independent") >= 3
    assert max(map(len, sweep.summary().splitlines())) <= 120
    assert all(query in sweep.summary() for query in ("mean", "median pulls to"))
    assert ": delta=0.1, draw=nested, ahead of" in sweep.summary()
    facts = json.loads(json.dumps(sweep.to_dict(), allow_nan=False))
    assert facts["best"]["coords"] == facts["cells"][5]["coords"]
    assert "&lt;b&gt;" in Sweep({"algorithm": ["<b>"]}, [make()])._repr_html_()


def test_a_comparison_opens_with_its_winner_and_says_each_guarantee_once():
    cells = [made.learner(speed) for speed in (9.0, 9.0, 0.05)]
    for cell, guarantee in zip(cells, ["Shared.", "Its own.", "Shared."], strict=True):
        cell.setup = dataclasses.replace(cell.setup, guarantee=guarantee)
    summary = Sweep({"algorithm": ["a", "b", "c"]}, cells).summary()
    assert summary.startswith("Best by mean simple regret: a, ahead of b")
    assert "cannot tell it from b." in " ".join(summary.split())
    assert "Guarantee of a and c: Shared.\nGuarantee of b: Its own.\n" in summary
    assert summary.count("Shared.") == summary.count("Simple regret is") == 1


def test_different_tasks_have_no_winner():
    sweep = Sweep({"arms": ["known", "unknown"]}, [made.learner(), made.learner(known=False)])
    assert sweep.to_dict()["best"] is None
    assert "estimated mean" in sweep.summary() and "Best" not in sweep.summary()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: made.grid().sel(delta=0.5), "delta must be one of 0.001, 0.01, 0.1; got 0.5"),
        (lambda: made.grid().sel(gamma=1), "axis must be one of 'delta', 'draw'"),
        (lambda: made.grid().best(t=[1, 2]), "t must be one number"),
        (lambda: Sweep({"a": [1, 2]}, [made.learner()]), "1 cells for axes of shape"),
        (lambda: Sweep({"a": [1, 2]}, [made.learner(), made.screen()]), "must all be"),
        (lambda: Sweep({"a": [object()]}, [made.learner()]), "values of axis 'a'"),
    ],
)
def test_bad_requests_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_best_can_average_over_an_axis_first():
    axes = {"c": [1, 2], "arms": ["easy", "hard"]}
    sweep = Sweep(axes, [made.learner(speed) for speed in (9.0, 0.05, 0.5, 0.3)])
    regrets = np.reshape([result.simple_regret() for result in sweep.results], (2, 2, -1)).mean(1)
    assert sweep.best().coords == {"c": 1, "arms": "easy"}
    best = sweep.best(over="arms")
    assert (best.coords, best.result.results) == ({"c": 2}, sweep.results[2:])
    assert_allclose(best.estimate.value, regrets[1].mean())
    assert_allclose(best.lead[1:], stats.ttest_rel(*regrets).confidence_interval())
    assert "averaged over arms" in str(best)
    assert sweep.best("time_to_good", epsilon=0.9, over="arms").coords == {"c": 2}
    with pytest.raises(ValueError, match="leaves no axis"):
        sweep.sel(c=1).best(over="arms")


def test_a_winner_among_different_arms_comes_with_advice_that_works():
    sweep = Sweep({"c": [1, 2], "arms": ["easy", "hard"]}, made.grid().results[:4])
    assert 'best(over="arms")' in str(sweep.best()) and "_advice" not in sweep.best().to_dict()
    assert "easiest" not in f"{sweep.best(over='arms')} {sweep.sel(arms='easy').best()}"
    for alone in (sweep.best(over="c"), sweep.sel(c=1).best()):
        assert "sel(arms=" in str(alone) and "over=" not in str(alone)


def stopping_at(times):
    return made.good_arm(np.zeros((len(times), 100)), [0], stopped_at=list(times))


def test_the_mean_stopping_time_has_students_interval_unless_a_trial_is_censored():
    times = np.arange(1, 10) ** 2
    found = stopping_at(times).estimate("stopping_time", statistic="mean")
    assert_allclose(found, [times.mean(), *stats.ttest_1samp(times, 0).confidence_interval()])
    seen = stats.ttest_1samp([*times, 100], 0).confidence_interval()
    censored = stopping_at([*times, 0]).estimate("stopping_time", statistic="mean")
    assert_allclose(censored, [np.inf, seen.low, np.inf])
    assert stopping_at([7] * 9).estimate("stopping_time", statistic="mean") == (7, 7, 7)
    with pytest.raises(ValueError, match="statistic of simple_regret must be one of 'mean'"):
        made.learner().estimate(statistic="median")


def test_the_mean_and_the_median_of_a_time_may_have_different_winners():
    steady, skewed = np.arange(39, 19, -1), np.r_[1:13, 90:98]
    sweep = Sweep({"cell": ["steady", "skewed"]}, [stopping_at(steady), stopping_at(skewed)])
    assert sweep.best("stopping_time").coords == {"cell": "skewed"}
    best = sweep.best("stopping_time", statistic="mean")
    assert (best.coords, best.metric) == ({"cell": "steady"}, "mean pulls to stop")
    assert_allclose(best.lead[1:], stats.ttest_rel(skewed, steady).confidence_interval())
    sweep = Sweep({"cell": [0, 1]}, [stopping_at(steady), stopping_at([0] * 20)])
    assert "by at least 70.5." in str(sweep.best("stopping_time", statistic="mean"))


@pytest.mark.parametrize("make", [made.learner, made.screen])
def test_a_dataset_has_each_cells_values_at_its_coordinates(make):
    sweep, at = made.grid(make), {"delta": 0.01, "draw": "nested"}
    cell, name = sweep.sel(**at), sweep.results[0].metrics[0]
    by_trial, by_time, by_metric = (sweep.to_xarray(by) for by in ("trial", "time", "metric"))
    assert by_trial[name].dims == ("delta", "draw", "trial")
    assert_allclose(by_trial[name].sel(at), getattr(cell, name)())
    assert_allclose(by_time[f"{name}_low"].sel(at), cell.estimate(name, t=by_time.t.values).low)
    assert_allclose(by_metric[f"{name}_high"].sel(at), cell.estimate(name).high)


def test_a_dataset_takes_uneven_cells_and_odd_axes_and_needs_xarray():
    cells = [made.learner(trials=trials) for trials in (2, 3, 3)]
    sweep = Sweep({"trial": [None, "a", 1]}, cells)
    regret = sweep.to_xarray().simple_regret
    assert regret.trial_setting.values.tolist() == [None, "a", 1]
    assert regret.count("trial").values.tolist() == [2, 3, 3]
    with mock.patch.dict(sys.modules, xarray=None), pytest.raises(ImportError, match="pip install"):
        sweep.to_xarray()


def test_a_tie_mentions_pairing_by_arm_unless_that_was_used():
    def best(*speeds, **setup):
        return str(Sweep({"cell": [0, 1]}, [made.learner(x, **setup) for x in speeds]).best())

    assert 'pairing="arm"' in best(0.1, 0.1)
    assert "pairing" not in best(0.1, 0.1, pairing="arm") + best(0.1, 9.0)
