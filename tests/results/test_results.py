import ast
import graphlib
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxbandit import results
from tests.support import made_up_results as made

RNG = np.random.default_rng


def test_results_do_not_import_heavy_packages():
    heavy = "{'jax', 'matplotlib', 'pandas', 'scipy'}"
    code = f"import sys, jaxbandit.results; sys.exit(sorted({heavy} & set(sys.modules)) or 0)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_no_files_import_each_other_in_a_circle():
    imports = {}
    for path in Path(results.__file__).parent.glob("*.py"):
        imports[path.stem] = {
            name
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.ImportFrom) and node.module.startswith(results.__name__)
            for name in node.module.split(".")[2:] or [alias.name for alias in node.names]
        }
    assert list(graphlib.TopologicalSorter(imports).static_order())[-1] == "__init__"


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
        assert_array_equal(result.censored(epsilon), bad[:, 20:].any(axis=1))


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


def test_a_trial_that_was_wrong_in_the_second_half_is_censored_unless_it_stopped():
    assert made.flickering([50, 51, 100]).censored(0.5).tolist() == [False, True, True]
    stopped = made.flickering([80, 80, 100], stopped_at=[0, 81, 100])
    assert stopped.censored([0.5, 2]).T.tolist() == [[True, False, True], [False] * 3]


@pytest.mark.parametrize(
    ("last_wrong", "text", "value", "low", "at_least", "censored"),
    [
        (range(93, 100), "≥96 (7 censored)", None, 93, 96, 7),
        ([20, 30] + [100] * 5, ">100 [20, >100] (5 censored)", None, 20, 100, 5),
        ([20, 30, 40, 60, 70, 80, 90], "≥60 [20, ≥90] (4 censored)", None, 20, 60, 4),
        ([10, 20, 30, 40, 70, 80, 90], "40 [10, ≥90] (3 censored)", 40, 10, 40, 3),
        ([70], "≥70 (1 censored)", None, 0, 70, 1),
    ],
)
def test_censoring_shows_in_every_view(last_wrong, text, value, low, at_least, censored):
    result = made.flickering(last_wrong)
    assert text in result.summary(epsilon=0.5) and "can only grow" in result.summary()
    row = result.to_dict(epsilon=0.5)["metrics"][1]
    keys = "value", "low", "high", "at_least", "censored"
    assert [row[key] for key in keys] == [value, low, None, at_least, censored]
    frame = result.to_frame(epsilon=0.5)
    assert frame["time_to_good_0.5"].tolist() == list(last_wrong)
    assert frame["censored_0.5"].sum() == censored


def test_minimising_mirrors_maximising():
    means, trace = RNG(0).random(12), RNG(1).integers(12, size=(30, 9))
    lowest, highest = made.minimiser(trace, means, 0.7), made.good_arm(trace, -means, bound=-0.7)
    assert_allclose(lowest.simple_regret(), means[trace[:, -1]] - means.min())
    assert_array_equal(lowest.time_to_good([0, 0.3]), highest.time_to_good([0, 0.3]))
    assert lowest.to_dict()["metrics"] == highest.to_dict()["metrics"]
    bounds = ["lower_bound", "upper_bound"]
    assert lowest.to_frame()[bounds].values[0].tolist() == [-np.inf, 0.7]
    assert highest.to_frame()[bounds].values[0].tolist() == [-0.7, np.inf]
    assert "lowest is best" in lowest.summary() and "lowest" not in highest.summary()


def test_intervals_stay_open_and_within_what_a_metric_can_be():
    unseen = 1 - 0.025 ** (1 / 100)  # the share of events that 100 trials may miss
    regret = made.good_arm([[1]] * 100, [0, 0.4]).estimate()
    assert_allclose(regret, [0, 0, 0.4 * unseen])
    screen = made.discovery([[1, 1, 0]] * 100, [1, 1, 0], 5)
    assert_allclose(screen.estimate("false_discoveries"), [0, 0, unseen])
    assert_allclose(screen.estimate("true_discoveries"), [2, 2 - unseen, 2])
    assert made.discovery([[1], [0]], [1], 5).estimate("discoveries") == (0.5, 0, 1)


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
