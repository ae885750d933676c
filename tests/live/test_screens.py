"""An experiment in a real lab: no σ, controls, counts, pilots, slips, and a table at the end."""

import contextlib
import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxbandit as jb
from jaxbandit.cli import main
from jaxbandit.discovery import evalue_search
from tests.support import FIXTURES

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FIXTURE = FIXTURES / "experiment-v2.db"
TRUTH = pd.Series([3.0, 3.0, -3.0] + [0.0] * 37, [f"g{i}" for i in range(40)])
GENES, HITS = list(TRUTH.index), {"g0", "g1"}


@pytest.fixture
def create(tmp_path):
    def create(arms=GENES, algorithm=None, **options):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.db"
        return jb.Experiment.create(path, algorithm or evalue_search(0.0), arms, **options)

    return create


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def pilot(rng):
    replicates = {f"rep{r}": rng.normal(TRUTH) for r in (1, 2, 3)}
    return pd.DataFrame({"gene": GENES, **replicates})


def run(experiment, noise, plates=4, wells=96):
    """`noise(plate, size)` is added to the truth."""
    for number in range(plates):
        plate = sorted(experiment.ask(wells, repeats=True), key=lambda request: request.arm)
        rewards = [TRUTH.get(x.label, 0) for x in plate] + noise(number, len(plate))
        experiment.tell(zip(plate, rewards, strict=True))
    return experiment


def test_with_no_sigma_it_finds_the_hits_and_its_table_covers_them(create, rng):
    experiment = run(create(), lambda _, size: 0.5 * rng.standard_t(3, size))
    status, table = experiment.status(), experiment.table().set_index("label")
    assert set(status.discoveries) == HITS == set(table.index[:2])
    assert "symmetric" in status.guarantee and set(table["verdict"][2:]) == {"undecided"}
    bounded = table.dropna(subset="lower")
    assert len(bounded) > 1 and TRUTH[bounded.index].between(bounded.lower, bounded.upper).all()
    assert table["count"].sum() == status.observations == 384
    assert HITS & {text.get_text() for text in experiment.plot().texts}


def test_a_sigma_from_a_table_backs_no_guarantee(create, pilot):
    arms = jb.read_arms(pilot)
    assert "symmetric" in create(arms).status().guarantee
    assert "sigma = 2" in create(arms, sigma=2).status().guarantee
    experiment = create(arms, jb.discovery.ucb(0.0))
    experiment.tell(dict.fromkeys(experiment.ask(40), 0.1))
    assert experiment.status().guarantee.startswith("Nothing is proven")
    assert experiment.table()["lower"].isna().all()


def test_a_reference_cancels_the_plates_offsets_and_both_sides_are_found(create, rng):
    experiment = create(algorithm=evalue_search(0.5, two_sided=True), reference=["blank", "mock"])
    run(experiment, lambda plate, size: 50 * plate + 0.5 * rng.exponential(size=size))
    status, table = experiment.status(), experiment.table().set_index("label")
    sides = dict(zip(status.discoveries, status.sides, strict=True))
    assert sides == {"g0": "above", "g1": "above", "g2": "below"}
    assert table.loc[["blank", "mock"], "count"].tolist() == [16, 16]
    assert table.loc[list(sides), "mean"].tolist() == pytest.approx(TRUTH[list(sides)], abs=0.7)

    plate = experiment.ask(96, repeats=True)
    with pytest.warns(UserWarning, match="plate 5 does not count yet, as it has 1 unanswered"):
        experiment.tell({request: 99.0 * (request.label == "g9") for request in plate[1:]})
    with pytest.warns(UserWarning, match="plate 5 does not count yet, as it has 1 unanswered"):
        assert experiment.status().discoveries == status.discoveries


@pytest.mark.parametrize(
    ("options", "noise", "said"),
    [
        ({"sigma": 1}, lambda rng, size: rng.normal(0, 1, size), None),
        ({"sigma": 1}, lambda rng, size: rng.normal(0, 1.5, size), "about 1.5 times"),
        ({}, lambda rng, size: rng.standard_t(3, size), None),
        ({}, lambda rng, size: rng.exponential(size=size) - 1, "skewed to the right"),
    ],
)
def test_status_warns_when_the_noise_is_not_as_assumed(create, rng, options, noise, said):
    with pytest.warns(UserWarning, match=said) if said else contextlib.nullcontext():
        experiment = run(create(**options), lambda _, size: noise(rng, size), plates=3, wells=500)
    with pytest.warns(UserWarning, match=said) if said else contextlib.nullcontext():
        assert len(experiment.status().warnings) == bool(said)


@pytest.mark.parametrize("controlled", [False, True])
def test_a_days_views_are_one_row_for_each_arm(create, rng, controlled):
    options = {"reference": "old"} if controlled else {"reward_range": (0, 1)}
    experiment = create(algorithm=evalue_search(0.0 if controlled else 0.05), **options)
    for day in 0.02, 0.05, 0.03:
        with warnings.catch_warnings(action="error" if controlled else "ignore"):
            plate = experiment.ask(30_000, repeats=True, as_counts=True)
        assert len({x.arm for x in plate}) == len(plate) and sum(x.count for x in plate) == 30_000
        rows = pd.DataFrame([(x.ticket, x.label, x.count) for x in plate])
        rows.columns = "ticket", "label", "count"
        rates = day * (1 + 2 * rows["label"].isin(HITS))
        with warnings.catch_warnings(action="error" if controlled else "ignore"):
            experiment.tell(rows.assign(successes=rng.binomial(rows["count"], rates)))
    with contextlib.nullcontext() if controlled else pytest.warns(UserWarning, match="drift"):
        status = experiment.status()
    assert set(status.discoveries) == HITS and status.observations == 90_000


def test_a_count_is_never_passed_over(create):
    experiment = create(reward_range=(0, 1))
    (request,) = experiment.ask()
    rows = pd.DataFrame({"ticket": [request.ticket], "reward": [1], "count": [3_000]})
    with pytest.raises(ValueError, match=r"'count' would be ignored.*successes='reward'"):
        experiment.tell(rows)
    experiment.tell(rows, successes="reward")
    assert experiment.table().loc[request.arm, ["count", "mean"]].tolist() == [3_000, 1 / 3_000]
    symmetric = create()
    with pytest.raises(ValueError, match="0 and 1 are not symmetric"):
        symmetric.tell({symmetric.ask()[0]: (1, 3_000)})


@pytest.mark.parametrize(("answer", "count"), [("converted", "total"), ("score", "n")])
def test_a_count_of_a_vague_name_is_not_passed_over(create, answer, count):
    experiment = create(reward_range=(0, 1))
    first, second, third = experiment.ask(3)
    rows = pd.DataFrame({"label": [first.label], answer: [1], count: [100]})
    with pytest.raises(ValueError, match=rf"'{count}' would be ignored.*successes='{answer}'"):
        experiment.tell(rows)
    experiment.tell(rows, successes=answer)
    with pytest.warns(UserWarning, match=f"'{count}' was ignored"):
        experiment.tell(rows.assign(label=second.label), reward=answer)
    with pytest.warns(UserWarning, match=f"'{count}' was ignored"):
        experiment.tell(rows.assign(label=third.label).rename(columns={answer: "reward"}))
    means = experiment.table().loc[[first.arm, second.arm, third.arm], "mean"]
    assert means.tolist() == [0.01, 1, 1]


def test_yesterdays_report_told_for_today_is_refused(create):
    experiment = create(["A", "B"], jb.good_arm.certify(0.001), reward_range=(0, 1))
    yesterday, today = {"A": (30, 1_000), "B": (41, 990)}, {"A": (30, 1_000), "B": (45, 990)}
    experiment.ask(2_000, as_counts=True)
    experiment.tell(yesterday)
    experiment.ask(2_000, as_counts=True)
    with pytest.raises(ValueError, match="could be of round 1 or round 2"):
        experiment.tell(yesterday)
    experiment.tell(today)
    assert experiment.table().loc[1, "mean"] == 86 / 1_980


def test_a_whole_pilot_is_evidence_and_a_part_of_one_only_steers(create, pilot):
    whole = create(pilot=pilot, sigma=1).status()
    assert whole.observations == 120 and set(whole.discoveries) == HITS
    assert "count as evidence" in whole.guarantee
    part = create(GENES[:30], pilot=pilot, sigma=1)
    assert (part.status().observations, part.status().discoveries) == (0, [])
    assert "10 of its arms are left out" in part.status().guarantee
    assert {request.label for request in part.ask(2)} == HITS
    unbounded = create(GENES[:30], jb.good_arm.empirical_bayes(), pilot=pilot).status().guarantee
    assert "claims no bound" in unbounded and "10 of its arms are left out" in unbounded


def test_arms_that_are_added_later_face_the_bar_of_the_whole_capacity(create):
    small, roomy = create(GENES[:4], sigma=1), create(GENES[:4], sigma=1, capacity=40)
    for experiment in small, roomy:
        experiment.tell({x: 4.0 * (x.label == "g0") for x in experiment.ask(40)})
    assert (small.status().discoveries, roomy.status().discoveries) == (["g0"], [])
    roomy.add(GENES[4:])
    assert sorted(request.label for request in roomy.ask(99)) == sorted(GENES)
    for labels, said in (["g0"], "already an arm"), (["new"], "room for 0 more"):
        with pytest.raises(ValueError, match=said):
            roomy.add(labels)


def test_a_slip_is_warned_of_and_correcting_it_undoes_its_discovery(create, rng, tmp_path):
    slipped, careful = create(sigma=1), create(sigma=1)
    answers = dict(zip(slipped.ask(40), rng.normal(size=40).round(2).tolist(), strict=True))
    careful.ask(40)
    careful.tell(answers)
    request = next(iter(answers))
    with pytest.warns(UserWarning, match="130 is far outside"):
        slipped.tell(answers | {request: 130})
    assert slipped.status().discoveries == [request.label]
    assert slipped.correct(answers) == (1, 39, 0)
    assert (slipped.status(), slipped.ask(9)) == (careful.status(), careful.ask(9))
    slipped.export(tmp_path / "log.csv")
    assert pd.read_csv(tmp_path / "log.csv")["earlier"].dropna().tolist() == ["was 130.0"]


def test_a_stored_experiment_of_version_2_goes_on(tmp_path):
    """It has a reference, a pilot that steers, an added arm, counts, a correction and a cancel."""
    experiment = jb.Experiment(shutil.copy(FIXTURE, tmp_path))
    with pytest.warns(UserWarning, match="1 plate came from an earlier jaxbandit"):
        status = experiment.status()
    assert (status.discoveries, status.observations, status.pending) == (["late"], 4043, 6)
    assert status.log_evalues == pytest.approx([12.4554], rel=1e-4)
    experiment.cancel(experiment.pending())
    assert {request.label for request in experiment.ask(8)} > {"g35", "g31", "g36", "g25"}


def test_the_commands_go_from_a_pilot_to_a_table(tmp_path, monkeypatch, capsys, pilot, rng):
    def live(command):
        assert main(["live", *command.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    monkeypatch.chdir(tmp_path)
    pilot[1:].to_csv("pilot.csv", index=False)
    created = live("init e.db pilot.csv --pilot --threshold 0 --reference blank --capacity 40")
    assert "interchangeable with the reference's" in created["guarantee"]
    Path("more.txt").write_text("g0\n")
    assert live("add e.db more.txt") == {"added": 1}
    for name in "abcd":
        live(f"ask e.db --count 96 --repeats --output {name}.csv")
        wells = pd.read_csv(f"{name}.csv")
        wells["reward"] = rng.normal(wells["label"].map(TRUTH).fillna(0))
        wells.to_csv(f"{name}.csv", index=False)
        assert live(f"tell e.db {name}.csv")["recorded"] == 96
    wells[:1].assign(reward=0).to_csv("mended.csv", index=False)
    assert live("correct e.db mended.csv")["corrected"] == 1
    assert set(live("status e.db --table hits.csv --plot hits.png")["discoveries"]) == HITS
    assert set(pd.read_csv("hits.csv")["label"][:2]) == HITS and Path("hits.png").stat().st_size


def test_a_stored_experiment_of_version_3_goes_on(tmp_path):
    """`tests.support.stored_experiment` wrote it."""
    experiment = jb.Experiment(shutil.copy(FIXTURES / "experiment-v3.db", tmp_path))
    status, plate = experiment.status(), experiment.pending()
    assert (status.discoveries, status.observations, status.pending) == (["g7"], 144_020, 12)
    assert status.log_evalues == pytest.approx([10.4482], rel=1e-4)
    assert (plate[1].plate, plate[1].well, plate[1].label) == (4, "A2", "g25")
    readings = pd.DataFrame({"well": [x.well for x in plate], "glow": 0.2})
    assert experiment.tell(readings).recorded == 12 and experiment.ask(12)[0].plate == 5
