"""Plans with a reference, and plans that start from their pilot."""

import shlex
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import jaxbandit as jb
from jaxbandit.cli import main
from jaxbandit.live.rehearsal import Rehearsal
from jaxbandit.log.design import DesignOptions
from jaxbandit.planning._by_hand import Retest
from jaxbandit.protocol import objective_of

MEANS = np.repeat([2.0, 0.0], [10, 90])
LABELS = [*(f"gene {i}" for i in range(99)), "-ve"]


def pilot_of(means, seed=0):
    rewards = np.random.default_rng(seed).normal(means, size=(3, len(means)))
    return pd.DataFrame({"label": LABELS * 3, "reward": rewards.ravel()})


@pytest.mark.parametrize("reference", [None, "-ve"])
def test_a_rehearsal_finds_what_the_experiment_does(reference, tmp_path):
    def measurer():
        """An arm's answers come from a stream of its own, so the wells' order does not matter."""
        streams = [np.random.default_rng(arm) for arm in range(100)]
        return lambda arms: np.array([streams[arm].normal(MEANS[arm]) for arm in arms])

    search, arms = jb.discovery.evalue_search(0), jb.gaussian(MEANS, labels=LABELS)
    options = {"reference": reference, "pilot": pilot_of(MEANS), "rounds": 2, "seed": 3}
    outcome = Rehearsal(search, arms, DesignOptions(**options)).run(96, measurer())
    experiment = jb.Experiment.create(tmp_path / "a.db", search, arms, **options)
    measure = measurer()
    for plates in 1, 2:
        plate = experiment.ask(96, repeats=True)
        experiment.tell(dict(zip(plate, measure([x.arm for x in plate]), strict=True)))
        found = np.flatnonzero((outcome.accepted_after > 0) & (outcome.accepted_after <= plates))
        assert set(experiment.status().discoveries) == {LABELS[arm] for arm in found}
    assert len(found) > 2


@pytest.mark.parametrize("reference", ["-ve", "absent"])
def test_against_a_reference_hits_are_the_arms_above_the_controls(reference):
    question = {"threshold": 0, "budget": 192, "plate": 96, "trials": 20}
    plan = jb.plan(pilot_of(50 + MEANS), reference=reference, **question)
    afresh, from_pilot = plan.results.values()
    assert np.median(afresh.record.drawn.positives) == pytest.approx(10, abs=5)  # of 99
    assert 1 < afresh.true_discoveries().mean() < from_pilot.true_discoveries().mean()
    assert from_pilot.false_discoveries().mean() < 0.5
    assert ("do not include" in " ".join(plan.summary().split())) == (reference == "absent")


@pytest.mark.parametrize(
    ("settings", "controls", "found"),
    [
        ({}, 0, {0: False, 1: False}),
        ({"below": True}, 30, {2: True}),
        ({"threshold": 2, "two_sided": True}, 30, {0: False, 2: True}),
        ({"threshold": 2, "two_sided": True, "control": "fwer"}, 0, {0: False, 1: True, 2: True}),
    ],
)
def test_a_retest_by_hand_takes_the_pilots_best_and_tests_the_sought_side(
    settings, controls, found
):
    means = np.array([4, 1, -4, 0, 0]) + 7.0 * bool(controls)
    means[3:] = settings.get("threshold", 0) if not controls else means[3:]
    truth = jb.gaussian(means, 0.1, counts=[3] * 5)
    objective = objective_of(
        jb.discovery.evalue_search(**{"threshold": 0, "delta": 1e-4, **settings})
    )
    retest = Retest.after(truth, objective, np.arange(5) == 4, 40, controls)
    arms, below = retest.run(4, truth, np.array([4]), np.random.default_rng(0))
    assert dict(zip(arms.tolist(), below.tolist(), strict=True)) == found
    assert set(retest.ranking[: len(found)]) == set(found) and retest.sizes == [1, 2, 3, 4]


def test_a_plan_sets_the_retest_by_hand_beside_the_pilots_gain():
    question = {"threshold": 0, "budget": 192, "plate": 96, "trials": 20}
    plan = jb.plan(pilot_of(MEANS), reference="blank", **question)
    rows = plan.to_dict()["algorithms"]
    assert list(rows) == ["evalue_search", "with the pilot", "retest by hand"]
    ours, by_hand = (rows[name]["true_discoveries"]["value"] for name in list(rows)[1:])
    assert 8 < by_hand < 14 and ours > 0.7 * by_hand
    assert rows["retest by hand"]["false_discoveries"]["value"] < 0.1 * by_hand
    assert "wells each" in " ".join(plan.summary().split())


@pytest.mark.parametrize(
    ("settings", "hits"),
    [
        ({}, 4),
        ({"below": True}, 3),
        ({"threshold": 2}, 2),
        ({"threshold": 2, "two_sided": True}, 5),
    ],
)
def test_the_threshold_is_a_margin_over_the_reference(settings, hits):
    arms = jb.gaussian(7 + np.repeat([4, 1, -4, 0], [2, 2, 3, 13]), 0.2)
    search = jb.discovery.evalue_search(**{"threshold": 0, **settings})
    plan = jb.plan(arms, algorithm=search, reference="blank", budget=192, plate=96, trials=20)
    (result,) = plan.results.values()
    assert (result.record.drawn.positives == hits).all()
    assert result.true_discoveries().mean() == pytest.approx(hits, abs=0.3)
    assert result.false_discoveries().mean() < 0.3


@pytest.mark.parametrize(
    ("question", "message"),
    [
        ({"threshold": 0, "k": 1}, "needs plate"),
        ({"epsilon": 0.1, "plate": 96}, "needs discovery.evalue_search"),
        ({"threshold": 0, "k": 1, "plate": 96, "reference": [0, 1]}, "not a reference"),
    ],
)
def test_a_reference_that_no_experiment_could_use_is_refused(question, message):
    with pytest.raises(ValueError, match=message):
        jb.plan(jb.gaussian([0, 1]), **{"reference": "blank", **question})


@pytest.mark.parametrize("kind", ["gaussian", "bernoulli", "categorical"])
def test_a_good_arm_is_found_sooner_from_the_pilot(kind):
    rng, rates = np.random.default_rng(0), np.repeat([0.9, 0.3], [1, 99])
    stars = rng.multinomial(10, np.column_stack([(1 - rates) / 2, (1 - rates) / 2, rates]))
    pilot = {
        "gaussian": pilot_of(5 * rates),
        "bernoulli": pd.DataFrame({"clicks": rng.binomial(10, rates), "views": 10}),
        "categorical": pd.DataFrame(stars, columns=["1 star", "2 stars", "3 stars"]),
    }[kind]
    plan = jb.plan(pilot, budget=48, plate=24, trials=20)
    afresh, _, from_pilot = (result.simple_regret().mean() for result in plan.results.values())
    assert from_pilot < 0.75 * afresh
    assert len(plan.plot().get_legend().get_texts()) == 3


def test_the_commands_use_the_pilot_and_the_reference(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pilot_of(MEANS).to_csv("pilot.csv", index=False)
    question = "plan pilot.csv --threshold 0 --budget 96 --plate 96 --trials 20"
    for flags, used in ("", "count as evidence"), (" --reference=-ve", "tried first"):
        assert main((question + flags).split()) == 0
        said = capsys.readouterr().out
        assert used in " ".join(said.split()) and "with the pilot" in said
        (init,) = (line for line in said.splitlines() if "live init" in line)
        assert main(shlex.split(init)[1:]) == 0
        experiment = jb.Experiment("experiment.db")
        assert used in experiment.status().guarantee
        assert ("reference" in set(experiment.table()["verdict"])) == bool(flags)
        (tmp_path / "experiment.db").unlink()


@pytest.mark.skipif(not shutil.which("bash"), reason="It pastes the command into a shell.")
def test_the_commands_run_as_printed_whatever_the_names(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pilot, controls = pilot_of(MEANS), ["no\xa0guide", "it's\tblank"]
    names = dict(zip(pilot.iloc[:, 0].unique(), [*controls, "-ve", "+ve"], strict=False))
    pilot.replace(names).to_csv("my\xa0pilot.tsv", sep="\t", index=False)
    flags = ["--delimiter", "\t", "--exclude=-ve", "--exclude", "+ve", "--reference", *controls]
    question = "--threshold 0 --budget 96 --plate 96 --trials 20"
    assert main(["plan", "my\xa0pilot.tsv", *flags, *question.split()]) == 0
    (init,) = (line for line in capsys.readouterr().out.splitlines() if "live init" in line)
    words = subprocess.check_output(["bash", "-c", f"printf '%s\\0' {init}"]).decode().split("\0")
    assert main(words[1:-1]) == 0 and "--delimiter tab" in init
    table = jb.Experiment("experiment.db").table()
    assert set(table["label"][table["verdict"] == "reference"]) == set(controls)
    assert len(table) == len(MEANS) - 3  # Two arms are called -ve.
