import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxbandit as jb
from jaxbandit.cli import _options, main, parser
from jaxbandit.engine import assembly
from jaxbandit.planning import _api, _truths
from jaxbandit.planning._truths import Truths
from tests.support import made_up_results as made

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
    assert "one answer at a time" in " ".join(plan.summary().split())
    assert plan.plates is None and not plan.commands
    assert plan.plot().get_xlabel() == "Measurements"


@pytest.mark.parametrize(("k", "said"), [(10, "search limit of 50"), (11, "only 10 arms")])
def test_a_goal_out_of_reach_is_said_to_be(k, said):
    plan = jb.plan(SCREEN, threshold=0, k=k, max_pulls=50, trials=20)
    assert plan.pulls is None and said in plan.summary()
    assert json.loads(json.dumps(plan.to_dict()))["algorithms"]["uniform"]["pulls"]["value"] is None


@pytest.mark.parametrize("kind", ["bernoulli", "gaussian", "categorical"])
def test_a_pilot_of_pure_noise_loses_most_of_its_spread(kind, simulated):
    rng, counts = np.random.default_rng(0), np.full(2000, 20)
    pilot = {
        "bernoulli": jb.bernoulli(rng.binomial(counts, 0.3) / 20, counts=counts),
        "gaussian": jb.gaussian(rng.normal(0, 20**-0.5, 2000), counts=counts),
        "categorical": jb.categorical(rng.multinomial(counts, [0.5, 0.3, 0.2]) / 20, counts=counts),
    }[kind]
    simulated(made.flickering([5] * 20))
    plan = jb.plan(pilot, budget=10, trials=20)
    assert plan.deconvolved and "deconvolved" in plan.summary()
    assert "cannot tell the arms apart" in plan.summary()
    assert plan.arms.means.std() < 0.35 * pilot.means.std()
    assert plan.arms.means.mean() == pytest.approx(pilot.means.mean(), abs=0.01)


@pytest.fixture
def simulated(monkeypatch):
    """Call it with what each simulation is to give: a result, or a function of its pulls.

    It returns the algorithms that were simulated.
    """

    def give(result):
        def simulate(algorithm, _, *, pulls, **__):
            algorithms.append(algorithm)
            return result(pulls) if callable(result) else result

        algorithms = []
        monkeypatch.setattr(_api, "simulate", simulate)
        monkeypatch.setattr(_api, "simulate_truths", simulate)
        return algorithms

    return give


@pytest.mark.parametrize(
    ("last_wrong", "pulls", "said"), [(40, 41, "41 [41, 41]"), (90, None, "≥91: too near")]
)
def test_a_goal_must_hold_for_the_second_half_of_the_search(last_wrong, pulls, said, simulated):
    simulated(made.flickering([last_wrong] * 50))
    plan = jb.plan(SCREEN, epsilon=0.5, max_pulls=100)
    assert plan.pulls == pulls and said in plan.summary()
    assert plan.to_dict()["algorithms"]["uniform"]["pulls"]["at_least"] == last_wrong + 1


def test_a_plan_never_prints_negative_false_discoveries(simulated):
    simulated(made.discovery([[1, 2]] + [[1, 0]] * 99, [1, 0], 5))
    found = jb.plan(SCREEN, threshold=0, budget=5).to_dict()["algorithms"]["uniform"]
    assert found["false_discoveries"]["low"] == 0
    assert found["false_discoveries"]["high"] == pytest.approx(0.0545, abs=1e-4)


@pytest.mark.parametrize(
    "how", [{"minimize": True}, {"algorithm": jb.good_arm.ucb(minimize=True)}], ids=["flag", "own"]
)
def test_a_plan_minimises_with_both_algorithms(how, simulated):
    algorithms = simulated(made.minimiser([[1, 1] + [0] * 8] * 50, [0, 1]))
    plan = jb.plan(SCREEN, epsilon=0.5, **how)
    assert [algorithm.settings["minimize"] for algorithm in algorithms] == [True, True]
    assert plan.pulls == 3 and "of the lowest mean" in plan.summary()


@pytest.mark.parametrize(
    ("other", "message"),
    [({"threshold": 0}, "below=True"), ({"algorithm": jb.good_arm.ucb()}, "without minimize")],
)
def test_minimize_is_not_silently_dropped(other, message):
    with pytest.raises(ValueError, match=message):
        jb.plan(SCREEN, budget=5, minimize=True, **other)


@pytest.mark.parametrize(
    ("clicks", "epsilon", "warned", "answered"),
    [
        ([2, 0, 3, 1, 2], 0.003, True, False),
        ([0, 0, 0, 0, 0], 0.003, True, False),
        ([2, 0, 3, 1, 2], 0.05, True, True),
        ([2, 0, 3, 1, 20], 0.003, False, True),
    ],
)
def test_a_thin_pilot_gives_no_budget_for_gaps_in_its_noise(
    clicks, epsilon, warned, answered, simulated
):
    algorithms = simulated(made.flickering([5] * 50))
    plan = jb.plan(jb.bernoulli(np.divide(clicks, 250), counts=[250] * 5), epsilon=epsilon)
    assert ("cannot tell the arms apart" in plan.summary()) == warned
    assert bool(plan.to_dict()["warning"]) == warned
    assert bool(plan.pulls) == bool(algorithms) == answered


def pilot_of(means, count, seed=0):
    observed = np.random.default_rng(seed).normal(means, count**-0.5)
    return jb.gaussian(observed, counts=np.full(len(means), count))


def drawn(pilot, threshold=None, count=200):
    truths = Truths(pilot, threshold, seed=0)
    return np.array([truths.means(number) for number in range(count)])


def test_plausible_truths_cover_the_true_best_mean_and_most_arms():
    ranks, covered = [], []
    for seed in range(8):
        means = np.random.default_rng([1, seed]).gamma(2, 0.4, 300)
        truths = drawn(pilot_of(means, 3, seed))
        ranks.append(np.mean(truths.max(axis=1) < means.max()))
        low, high = np.quantile(truths, [0.05, 0.95], axis=0)
        covered.append(np.mean((low < means) & (means < high)))
    assert 0.25 < np.mean(ranks) < 0.75 and np.mean(covered) == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize("offset", [0, 1e9])
def test_nulls_lie_exactly_on_the_threshold(offset):
    truths = drawn(pilot_of(offset + np.repeat([2.0, 0], [50, 950]), 3), offset)
    assert np.median((truths == offset).sum(axis=1)) == pytest.approx(950, abs=15)
    assert np.median((truths > offset).sum(axis=1)) == pytest.approx(50, abs=10)


def test_deviations_from_three_replicates_make_no_hits_of_nulls():
    values = np.random.default_rng(0).normal(size=(1000, 3))
    table = pd.DataFrame({"mean": values.mean(1), "sd": values.std(1, ddof=1), "count": 3})
    assert np.median((drawn(jb.read_arms(table, sigma="sd"), 0.0) > 0).sum(axis=1)) < 3


@pytest.mark.parametrize("kind", ["bernoulli", "gaussian"])
def test_a_very_rich_pilot_gives_its_own_means_with_their_errors(kind):
    means, counts = np.array([0.02, 0.021, 0.7]), np.full(3, 1e9)
    errors = np.sqrt((means * (1 - means) if kind == "bernoulli" else 1) / counts)
    scores = (drawn(getattr(jb, kind)(means, counts=counts)) - means) / errors
    assert np.abs(scores.mean(axis=0)).max() < 0.6
    assert scores.std(axis=0) == pytest.approx(1, abs=0.3)


def test_five_real_hits_give_no_budget_for_ten():
    means = np.repeat([2.0, 0], [5, 95])
    for seed in range(4):
        plan = jb.plan(pilot_of(means, 3, seed), threshold=0, k=10, trials=60, max_pulls=500)
        assert plan.pulls is None and plan.to_dict()["chance_possible"] < 0.6
        assert "possible at all" in plan.summary() and "no budget" in plan.summary()
        assert ("too thin" in plan.summary()) == (plan.chance_possible > 0.1)
    assert jb.plan(pilot_of(means, 30), threshold=0, k=4, trials=60, max_pulls=500).pulls < 500


@pytest.mark.parametrize("kind", ["gaussian", "categorical"])
def test_each_trial_meets_its_own_truth(kind):
    pilot, algorithm = pilot_of(2 * SCREEN.means, 3), jb.discovery.evalue_search(0)
    if kind == "categorical":
        shares = np.random.default_rng(0).dirichlet([2, 2, 2], 100)
        pilot = jb.categorical(shares, [-1, 0, 1], counts=[20] * 100)
    truths = Truths(pilot, 0.0, seed=0)
    job = {"pulls": 900, "trials": 5, "seed": 0, "progress": False}
    result = _truths.simulate_truths(algorithm, truths, **job)
    for trial in range(5):
        found, means = result.accepted(trial), truths.means(trial)
        assert len(found) and found["mean"].tolist() == means[found["arm"]].tolist()
        assert result.record.drawn.positives[trial] == (means > 0).sum()
    assert np.ptp(result.record.drawn.highest) > 0
    if kind == "categorical":
        arms = truths.arms(means)
        assert arms.probabilities @ arms.values == pytest.approx(means, abs=1e-4)


def test_trials_that_run_as_cells_are_those_of_separate_simulations(monkeypatch):
    monkeypatch.setattr(assembly, "_MOST_CELLS", 3)  # so two jobs overlap in a trial
    algorithm, seeds = jb.good_arm.ucb(minimize=True), [7, 2**32 - 1, 0, 7, 3]
    each = [jb.gaussian(1e4 * i + np.arange(4.0), 1 + i) for i in range(5)]
    together = assembly.simulate_each(algorithm, each.__getitem__, seeds, False, pulls=50)
    for trial, (arms, seed) in enumerate(zip(each, seeds, strict=True)):
        alone = jb.simulate(algorithm, arms, pulls=50, trials=1, seed=seed)
        assert together.estimated_mean[trial] == alone.estimated_mean[0]
        regrets = together.simple_regret(alone.times)[trial], alone.simple_regret(alone.times)[0]
        np.testing.assert_array_equal(*regrets)


def in_plates(fewest, runs=None):
    """Runs in plates of 10 that find the hit in their last plate but one, if they have enough."""

    def run(pulls):
        if runs is not None:
            runs.append(pulls // 10)
        return made.discovery([[max(pulls - 10, 10) * (pulls >= 10 * fewest)]] * 50, [1], pulls)

    return run


@pytest.mark.parametrize("fewest", [1, 2, 5, 10, 28, 100])
def test_the_plates_of_a_plan_were_run_and_are_about_the_fewest(fewest, simulated):
    simulated(in_plates(fewest, runs := []))
    plan = jb.plan(SCREEN, algorithm=jb.discovery.uniform(0), k=1, plate=10)
    assert fewest <= plan.plates <= 1.05 * fewest and plan.pulls == 10 * plan.plates
    assert plan.results["uniform"].pulls == plan.pulls and len(set(runs)) == len(runs) <= 14
    assert plan.interval().low <= 10 * fewest <= plan.interval().high


def test_a_budget_is_whole_plates_with_a_run_of_its_own(simulated):
    simulated(in_plates(500))
    plan = jb.plan(SCREEN, threshold=0, k=1, budget=59, plate=10)
    assert plan.pulls is None and "search limit of 100 plates" in plan.summary()
    assert "With 50 measurements in 5 plates" in plan.summary()
    assert plan.commands[0].endswith("ARMS.csv --threshold 0 --sigma 1 --rounds 5")
    assert plan.plot().get_xlabel() == "Measurements, in plates of 10"
    with pytest.raises(ValueError, match="budget must be at least one plate"):
        jb.plan(SCREEN, threshold=0, budget=9, plate=10)


@pytest.mark.parametrize(
    "algorithm",
    [
        jb.discovery.evalue_search(-1e-5, below=True, control="fwer", delta=0.01),
        jb.discovery.infinite_ucb(0.5, preset="theory"),
        jb.good_arm.empirical_bayes(minimize=True, exploration=1.5),
    ],
    ids=lambda algorithm: algorithm.name,
)
def test_the_commands_choose_the_planned_algorithm(algorithm, simulated):
    simulated(in_plates(1))
    plan = jb.plan(jb.bernoulli([0.1, 0.9]), algorithm=algorithm, budget=20, plate=10)
    args = parser().parse_args(shlex.split(plan.commands[0])[1:])
    assert repr(*_options.build_algorithms(args)) == repr(algorithm)
    assert (args.range, args.sigma, args.rounds) == ([0, 1], None, 2)


def test_an_estimated_sigma_is_never_stated_to_an_experiment(simulated):
    algorithms = simulated(in_plates(1))
    pilot = jb.read_arms(pd.DataFrame({"a": [0, 1.5], "b": [0.3, 2]}), replicates=["a", "b"])
    plan = jb.plan(pilot, threshold=0, budget=10, plate=10)
    assert algorithms[0].settings["evalue"] == "symmetric" and "--sigma" not in plan.commands[0]
    plan = jb.plan(pilot, algorithm=jb.discovery.ucb(0), budget=10, plate=10)
    assert not plan.commands and "needs it stated" in " ".join(plan.summary().split())


def test_the_printed_commands_carry_out_the_plan(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    truth = pd.Series(3 * SCREEN.means, [f"gene {i}" for i in range(100)])
    pilot = pd.DataFrame({f"rep {r}": rng.normal(truth) for r in (1, 2, 3)}, truth.index)
    pilot.to_csv("Ann's pilot.csv", index_label="gene")
    question = "--sigma 1 --threshold 0 --k 5 --plate 48 --trials 40 --json"
    assert main(["plan", "Ann's pilot.csv", "--replicates", *pilot, *question.split()]) == 0
    plan = json.loads(capsys.readouterr().out)
    init, ask, tell, status = plan["commands"]
    assert main(shlex.split(init)[1:]) == 0
    for _ in range(plan["plates"]):
        assert main(shlex.split(ask)[1:]) == 0
        wells = pd.read_csv("plate1.csv")
        wells.assign(reward=rng.normal(truth[wells["label"]])).to_csv("plate1.csv", index=False)
        assert len(wells) == 48 and main(shlex.split(tell)[1:]) == 0
        Path("plate1.csv").unlink()
    assert main(shlex.split(status)[1:]) == 0
    assert Path("results.csv").exists() and Path("results.png").exists()
    assert (truth[jb.Experiment("experiment.db").status().discoveries] > 0).sum() >= 5
