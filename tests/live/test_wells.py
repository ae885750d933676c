"""Wells: where requests are placed, and how readings find their way back."""

import csv
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxbandit as jb
from jaxbandit._overwrite import check_replaceable
from jaxbandit.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def create(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def create(path="e.db", labels=range(40), **options):
        search = jb.discovery.evalue_search(0.0)
        return jb.Experiment.create(path, search, labels, **options or {"reference": "blank"})

    return create


def grid(seed, blanks=(), shape=(3, 4)):
    """A plate reader's file. Without its seed's noise, a well's reading is its position."""
    values = np.arange(shape[0] * shape[1]) + np.random.default_rng(seed).random(shape).ravel()
    values[list(blanks)] = np.nan
    frame = pd.DataFrame(values.reshape(shape), [*"ABCDEFGH"][: shape[0]], range(1, shape[1] + 1))
    text = frame.round(3).to_csv(sep="\t", lineterminator="\n")
    (path := Path(f"grid{seed}.txt")).write_text(f"Reader 7\n\n{text}\nDone\n")
    return path


def exported(experiment):
    experiment.export("log.csv")
    return pd.read_csv("log.csv", dtype={"label": str}).sort_values("ticket")


def test_requests_fill_the_smallest_plate_in_an_order_that_the_seed_decides(create):
    first, twin, other = (
        create(f"{name}.db", reference="blank", seed=seed).ask(96, repeats=True)
        for name, seed in zip("abc", (0, 0, 1), strict=True)
    )
    wells = [f"{row}{column}" for row, column in itertools.product("ABCDEFGH", range(1, 13))]
    assert [x.well for x in first] == wells == [x.well for x in jb.Experiment("a.db").pending()]
    controls = [[x.well for x in plate if x.label == "blank"] for plate in (first, twin, other)]
    assert controls[0] == controls[1] != controls[2] and controls[0] != wells[-8:]
    assert first == twin and tuple(first[0]) == (1, first[0].label, first[0].arm)


def test_a_large_round_takes_several_plates(create):
    experiment = create()
    plate = experiment.ask(1_600, repeats=True)
    places = [(x.plate, x.well) for x in plate]
    assert places[1_535:1_537] == [(1, "AF48"), (2, "A1")] and len(set(places)) == 1_600
    assert experiment.pending(2) == plate[1_536:]
    with pytest.warns(UserWarning, match="plates 1 to 2 does not count.*--plate 1 2"):
        experiment.tell(pd.DataFrame({"plate": [2], "well": ["a02"], "reward": [1.0]}))
    assert plate[1_537] not in experiment.pending()


def test_a_grid_goes_to_the_only_plate_that_it_can_be_of(create):
    experiment = create()
    experiment.ask(10)  # The reader also reads the two unused wells.
    assert experiment.tell(grid(1)) == (10, 0, 0) and experiment.tell(grid(1)) == (0, 10, 0)
    experiment.ask(12)
    with pytest.raises(ValueError, match="plate 1 or 2, and look like those already told"):
        experiment.tell(grid(1))
    with pytest.raises(ValueError, match="no plate that was asked for has these wells"):
        experiment.tell(grid(2, shape=(8, 12)))
    experiment.ask(12)
    with pytest.raises(ValueError, match="could be of plate 2 or 3"):
        experiment.tell(grid(2))
    assert experiment.tell(grid(3), plate=3).notes == ("The wells are those of plate 3.",)
    assert experiment.tell(grid(2)).recorded == 12
    log = exported(experiment)
    assert log["reward"].astype(int).tolist() == [*range(10), *range(12), *range(12)]
    assert log["well"].tolist()[9:11] == ["C2", "A1"] and log["plate"].tolist()[9:11] == [1, 2]
    assert experiment.correct(grid(2, blanks=[0])) == (0, 11, 1)
    assert experiment.correct(grid(4), plate=1).recorded == 10


def test_a_table_may_name_wells_and_its_labels_choose_the_plate(create):
    experiment = create()
    _, second = experiment.ask(12), experiment.ask(12)
    rows = pd.DataFrame([(x.well, x.label, 1.5) for x in second], None, ["Well", "gene", "value"])
    with pytest.raises(ValueError, match="could be of plate 1 or 2"):
        experiment.tell(rows[["Well", "value"]])
    with pytest.raises(ValueError, match=r"ticket 1\d is for"):
        experiment.tell(rows.assign(gene=rows["gene"][::-1].to_numpy()), plate=2)
    with pytest.raises(ValueError, match="there is no plate 3"):
        experiment.tell(rows, plate=3)
    assert experiment.tell(rows[::-1]).recorded == 12 and not experiment.pending(2)
    own_layout = pd.DataFrame({"ticket": range(1, 13), "well": rows["Well"][::-1], "reward": 1})
    with pytest.warns(UserWarning, match="not those that were asked for"):
        assert experiment.tell(own_layout).recorded == 12


def test_blank_wells_are_reported_until_one_command_closes_the_plate(create, capsys):
    experiment = create()
    experiment.ask(12)
    with pytest.warns(
        UserWarning, match=r"plate 1 does not count yet, .* 2 unanswered.*pending\(1\)"
    ):
        experiment.tell(grid(1, blanks=[3, 7]))
    with pytest.warns(UserWarning, match="live cancel FILE --plate 1"):
        second = experiment.ask(12)
    assert main(["live", "cancel", "e.db", "--plate", "1"]) == 0
    assert experiment.pending() == second and experiment.table()["count"].sum() == 10
    assert experiment.tell(grid(1), plate=1) == (0, 10, 0)


def test_the_map_shows_each_label_in_its_well_and_is_no_grid_of_readings(create):
    experiment = create(labels=[*range(38), "=1+1", "result"])
    assert main(["live", "ask", "e.db", "--count=44", "--map=map.csv", "--output=plate.csv"]) == 0
    with Path("map.csv").open(encoding="utf-8-sig", newline="") as file:
        shown = {row["Plate 1"] + x: row[x] for row in csv.DictReader(file) for x in "12345678"}
    asked = {x.well: x.label if x.label.isalpha() else f"'{x.label}" for x in experiment.pending()}
    assert shown == asked | dict.fromkeys(["F5", "F6", "F7", "F8"], "")
    assert pd.read_csv("plate.csv")["well"].tolist() == list(asked)
    check_replaceable("map.csv"), check_replaceable("plate.csv")
    with pytest.raises(ValueError, match="is not a number"):
        experiment.tell("map.csv")


def test_the_heat_map_has_each_reading_in_its_well(create):
    experiment = create()
    plate = experiment.ask(10)
    with pytest.raises(ValueError, match="no well has an answer"):
        experiment.plot_plate()
    experiment.tell(grid(1))
    ax = experiment.plot_plate()
    assert ax.images[0].get_array().filled(-1).astype(int).ravel().tolist() == [*range(10), -1, -1]
    controls = [[i % 4, i // 4] for i, x in enumerate(plate) if x.label == "blank"]
    assert ax.collections[0].get_offsets().tolist() == controls


@pytest.mark.parametrize("options", [{"reference": "blank"}, {"reward_range": (0, 1)}])
def test_a_well_of_counted_cells_is_evidence_as_its_fraction_is(create, options):
    counted, divided = create("a.db", **options), create("b.db", **options)
    rng = np.random.default_rng(0)
    for is_first in True, False:
        plate = counted.ask(96, repeats=True)
        assert divided.ask(96, repeats=True) == plate
        cells = {x: rng.binomial(500, 0.2 + 0.5 * (x.arm == 3)) for x in plate}
        notes = counted.tell({x: (n, 500) for x, n in cells.items()}).notes
        assert ["one well" in note for note in notes] == [True] * is_first  # It is said once.
        divided.tell({x: n / 500 for x, n in cells.items()})
    table = counted.table()
    assert (table["count"] == 500 * table["wells"]).all()
    pd.testing.assert_frame_equal(
        table.assign(count=table["wells"]).drop(columns="wells"), divided.table()
    )


@pytest.mark.parametrize(
    "content",
    [
        "label,reward\nCre\u0300me,1\n".encode(),
        "label,reward,dose\nCrème,1,5 µl\n".encode("windows-1252"),
        "label,hits,n\nCrème,3,10\n".encode(),
    ],
    ids=["separate accent", "code page", "hits and n"],
)
def test_answers_are_read_as_they_are_saved(create, content):
    experiment = create(labels=["Crème", *range(39)], reward_range=(0, 1))
    experiment.ask(40)
    Path("answers.csv").write_bytes(content)
    assert experiment.tell("answers.csv") == (1, 0, 0)


def test_a_threshold_that_would_make_the_reference_a_hit_is_warned_of():
    def begin(threshold):
        lower = jb.discovery.evalue_search(threshold, below=True)
        jb.Experiment.create(None, lower, range(5), reference="blank")

    begin(-10)
    with pytest.warns(UserWarning, match="give -10"):
        begin(10)
