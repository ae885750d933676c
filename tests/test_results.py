import json
import subprocess
import sys

import made_up_results as made
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

RNG = np.random.default_rng


def test_results_do_not_import_heavy_packages():
    heavy = "{'jax', 'matplotlib', 'pandas', 'scipy'}"
    code = f"import sys, jaxbandit.results; sys.exit(sorted({heavy} & set(sys.modules)) or 0)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_time_to_good_matches_the_full_trace():
    means = RNG(0).random(12)
    trace = RNG(1).integers(12, size=(50, 40))
    result = made.good_arm(trace, means, times=[40])
    epsilons = [0.01, 0.2, 0.5, 0.8, 2.0]
    for column, epsilon in enumerate(epsilons):
        bad = means[trace] <= means.max() - epsilon
        expected = (bad * np.arange(1, 41)).max(axis=1)
        assert_array_equal(result.time_to_good(epsilon), expected)
        assert_array_equal(result.time_to_good(epsilons)[:, column], expected)
        assert_array_equal(result.censored(epsilon), bad[:, -1])


@pytest.mark.parametrize("base", [0.1, 0.2, 0.5, 0.6, 0.7, -0.3, 10_000.0, 10_000.2])
def test_a_gap_of_just_epsilon_is_not_good_however_it_rounds(base):
    for best in (base + 0.1, round(base + 0.1, 6)):
        result = made.good_arm([[0, 0, 1]], [base, best])
        assert result.time_to_good([0.1, 0.1 + 1e-9]).tolist() == [[2, 0]]


def test_the_best_arms_are_good_for_every_epsilon():
    result = made.good_arm([[0, 1, 2]], [0.4, 0.5, 0.5])
    assert result.time_to_good([0, 1e-300]).tolist() == [[1, 1]]


def test_recommendations_regret_and_stops():
    trace = [[0, 1, 1, 2], [2, 2, 0, 0]]
    result = made.good_arm(trace, [0, 0.25, 1], times=[2, 4], labels=[*"abc"], stopped_at=[0, 3])
    assert result.simple_regret().tolist() == [0, 1]
    assert result.simple_regret([2.0, 4]).tolist() == [[0.75, 0], [0, 1]]
    assert result.recommended_label(2).tolist() == ["b", "c"]
    assert result.stopped.tolist() == [False, True]
    assert result.stopping_time.tolist() == [4, 3]
    assert result.estimate("stopped", t=[2, 3]).value.tolist() == [0, 0.5]
    assert result.estimate("settled", t=[2, 3, 4]).value.tolist() == [0, 0.5, 1]


@pytest.mark.parametrize("below", [False, True])
def test_discovery_metrics_match_dense_arrays(below):
    means = RNG(0).integers(-1, 2, 30).astype(float)
    times = RNG(1).integers(1, 21, (40, 30)) * (RNG(2).random((40, 30)) < 0.2)
    times[[0, 17, -1]] = 0
    result = made.discovery(times, means, 20, below=below)
    positive = means < 0 if below else means > 0
    moments = [20, 0, 7, 1]
    accepted = (times[..., None] > 0) & (times[..., None] <= moments)
    true, false = accepted[:, positive].sum(1), accepted[:, ~positive].sum(1)
    assert_array_equal(result.true_discoveries(moments), true)
    assert_array_equal(result.false_discoveries(7), false[:, 2])
    assert_array_equal(result.discoveries(), (true + false)[:, 0])
    assert_allclose(result.fdr(moments), (false / np.maximum(true + false, 1)).mean(0))
    assert_allclose(result.fwer(7), (false[:, 2] > 0).mean())
    assert_allclose(result.tpr(), true[:, 0].mean() / positive.sum())
    ordered = np.sort(np.where(positive & (times > 0), times, 99), axis=1)
    for k in (1, 2, 4, 30):
        assert_array_equal(result.time_to_discover(k), np.minimum(ordered[:, k - 1], 20))
        assert_array_equal(result.censored(k), ordered[:, k - 1] == 99)


def test_a_discovery_at_the_last_pull_is_not_censored():
    result = made.discovery([[9], [0]], [1.0], 9)
    assert result.time_to_discover(1).tolist() == [9, 9]
    assert result.censored(1).tolist() == [False, True]


def test_a_mean_that_rounds_past_the_threshold_is_null():
    result = made.discovery([[1, 1]], [0.1 + 0.2, 0.3 + 1e-12], 5, threshold=0.3)
    assert result.positives.tolist() == [False, True]


def test_accepted_arms_come_by_label_and_in_order():
    times = [[1, 1, 1], [8, 0, 3]]
    result = made.discovery(times, [1, 1, 0], 9, labels=["007", "NA", "c"], evalues=True)
    table = result.accepted(1)
    assert table[["label", "time", "positive"]].values.tolist() == [
        ["c", 3, False],
        ["007", 8, True],
    ]
    assert_allclose(table.evalue, [300, 100])
    assert result.accepted(1, t=7).label.tolist() == ["c"]
    assert list(made.discovery(times, None, 9).accepted()) == ["label", "arm", "time"]


@pytest.mark.parametrize(
    "result",
    [
        made.learner(),
        made.learner(trials=1, stopped_at=[50]),
        made.learner(known=False),
        made.good_arm([[0]], [0.5]),
        made.screen(),
        made.screen(trials=1),
        made.screen(known=False),
        made.discovery([[0, 0]] * 7, [0, 0], 1),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("error")
def test_every_view_works_at_the_edges(result):
    assert result.guarantee in result.summary()
    assert not {"nan", "inf", "inf]"} & set(result.summary().split())
    assert "<table>" in result._repr_html_()
    facts = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert facts["metrics"][0]["value"] == result.estimate().value
    assert len(result.to_frame()) == result.trials
    assert len(result.to_frame("metric")) == len(facts["metrics"])
    assert_array_equal(result.to_frame("time").t.unique(), result.times)


def test_censoring_shows_in_every_view():
    result = made.good_arm([[0, 0, 1]] * 2 + [[0, 0, 0]] * 5, [0, 1])
    assert ">3 [2, >3] (5 censored)" in result.summary(epsilon=0.5)
    row = result.to_dict(epsilon=0.5)["metrics"][1]
    assert [row[key] for key in ("epsilon", "value", "low", "censored")] == [0.5, None, 2, 5]
    assert result.to_frame(epsilon=0.5)["censored_0.5"].sum() == 5


def test_labels_stay_text():
    result = made.good_arm([[0]], [1.0], labels=["<b>\x1b[2J"], arms_name="<i>")
    assert "<b>" not in result._repr_html_() and "&lt;i&gt;" in result._repr_html_()
    assert "\x1b" not in result.summary()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: made.learner(times=[10, 100]).simple_regret(12), r"is 10\): run with at=\[12\]"),
        (lambda: made.learner().simple_regret(101), "t must be at most 100"),
        (lambda: made.learner().time_to_good(-1), "epsilon must not be negative"),
        (lambda: made.learner().time_to_good(np.nan), "epsilon must be a finite"),
        (lambda: made.learner().estimate("time_to_good"), "epsilon must be a finite"),
        (lambda: made.learner().estimate("fdr"), "metric must be one of"),
        (lambda: made.learner().estimate(epsilon=0.1), "epsilon does not apply"),
        (lambda: made.learner().summary(k=3), "k does not apply"),
        (lambda: made.learner().to_frame("arm"), "by must be one of"),
        (lambda: made.learner(known=False).simple_regret(), "needs the true means"),
        (lambda: made.screen(known=False).fdr(), "needs the true means"),
        (lambda: made.screen().discoveries(1.5), "t must be a whole number"),
        (lambda: made.screen().time_to_discover(0), "k must be at least 1"),
        (lambda: made.screen().accepted(30), "trial must be at most 29"),
    ],
)
def test_bad_requests_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
