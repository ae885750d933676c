"""Lists of labels and plates: how they are read, and that no answer is written over."""

import shutil
from pathlib import Path

import pytest

import jaxbandit as jb
from jaxbandit.cli import main
from jaxbandit.live.export import may_become
from jaxbandit.tables.lists import read_labels

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def asked(tmp_path_factory):
    """An experiment's file, and the tickets of its three pending requests."""
    path = tmp_path_factory.mktemp("asked") / "e.db"
    experiment = jb.Experiment.create(path, jb.good_arm.ucb(), ["OCT4", "0042", "a b"], sigma=1)
    return path, {request.label: request.ticket for request in experiment.ask(3)}


@pytest.fixture
def experiment(asked, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return jb.Experiment(shutil.copy(asked[0], "e.db"))


@pytest.fixture
def plate(asked):
    def write(text):
        Path("plate.csv").write_text(text.format_map(asked[1] | {"n": asked[1]["0042"]}), "utf-8")
        return Path("plate.csv")

    return write


@pytest.mark.parametrize(
    ("name", "text", "labels"),
    [
        ("l.txt", 'a\n"open\nb\nshut"\n"c, d"\n', ["a", '"open', "b", 'shut"', "c, d"]),
        ("l.txt", "Yes, we can\nNo, thanks\n", ["Yes, we can", "No, thanks"]),
        ("l.txt", "Item one\nItem 2\nItem 3\n", ["Item one", "Item 2", "Item 3"]),
        ("l.txt", "action\ndrama\n", ["action", "drama"]),
        ("l.txt", "Blank\nPlate 1\nPlate 2\n", ["Blank", "Plate 1", "Plate 2"]),
        ("l.txt", '"gene" "sd"\n"a" 1\n"007" 2\n', ["a", "007"]),
        ("l.csv", "a\n007\n\nb, c\n", ["a", "007", "b, c"]),
        ("l.csv", "Label\na\n007\nb, c\n", ["a", "007", "b, c"]),
        ("l.csv", 'x,name\n1,a\n2,007\n3,"b, c"\n', ["a", "007", "b, c"]),
        ("l.csv", "day,variant,wins,n\n1,a,1,2\n1,b,1,2\n2,a,1,2\n", ["a", "b"]),
        ("l.csv", "id,model,success\n1,a,1\n2,b,0\n3,a,0\n", ["a", "b"]),
        ("l.json", '["007", "a"]', ["007", "a"]),
    ],
)
def test_lists_of_labels(tmp_path, name, text, labels):
    (tmp_path / name).write_text(text)
    assert read_labels(tmp_path / name)[0] == labels


def test_two_columns_of_rewards_are_refused_until_one_is_named(experiment, plate, capsys):
    plate("ticket,Reward (OD),reward (scaled)\n{OCT4},900,0.5\n")
    assert main(["live", "tell", "e.db", "plate.csv"]) == 1
    assert "--reward 'Reward (OD)' or --reward 'reward (scaled)'" in capsys.readouterr().err
    assert main(["live", "tell", "e.db", "plate.csv", "--reward", "reward (scaled)"]) == 0
    assert "reward from 'reward (scaled)'" in capsys.readouterr().out
    assert experiment.tell({"OCT4": 0.5}).repeated == 1


def test_a_plate_is_read_like_any_table(experiment, plate):
    assert experiment.tell(plate("Label; Reward\nOCT4;#N/A\n\na\u00a0b;0,5\n")) == (1, 0, 1)
    assert experiment.tell(plate('{{"ticket": {n}, "reward": true}}')) == (1, 0, 0)
    assert experiment.tell({"a b": 0.5, "0042": 1}).repeated == 2


def test_nothing_is_recorded_that_was_not_measured(experiment, plate):
    assert experiment.tell(plate("ticket,reward\n{OCT4},failed\n")) == (0, 0, 1)
    with pytest.raises(ValueError, match="'reward', 'expected reward'"):
        experiment.tell(plate("ticket,reward,expected reward\n{OCT4},,0.5\n"))


def test_tickets_decide_where_a_spreadsheet_changed_a_label(experiment, plate):
    with pytest.raises(ValueError, match="row 2: no arm is called '5-Oct'"):
        experiment.tell(plate("ticket,label,reward\n{OCT4},5-Oct,1\n"))
    with pytest.raises(ValueError, match="row 2: no arm is called '4-Oct'"):
        experiment.tell(plate("ticket,label,reward\n{n},4-Oct,1\n"))
    with pytest.warns(UserWarning, match="row 2.*'OCT4' to '4-Oct'.*2 such"):
        experiment.tell(plate("ticket,label,reward\n{OCT4},4-Oct,1\n{n},42,2\n"))
    assert experiment.tell({"OCT4": 1, "0042": 2}).repeated == 2


@pytest.mark.parametrize(
    ("label", "made", "not_made"),
    [
        (
            "MARCH1",
            ["01-Mar", "Mar-01", "3/1/2025", "01.03.2025", "2025-03-01", "45717"],
            ["3-Jan"],
        ),
        ("DEC1", ["1. Dec", "2001-12-01 00:00:00"], ["2025-01-12", "12", "DEC2"]),
        ("3-4", ["4-Mar", "3-Apr"], ["5-Mar", "34"]),
        ("2310009E13", ["2.31E+19", "2,31E+19"], ["2.32E+19"]),
        ("1.50", ["1.5", "1,5"], ["2", "15"]),
        ("1234567890123456789", ["1.23457E+18", "1234567890123450000"], ["1234567890000000000"]),
        ("true", ["TRUE", "WAHR"], ["FALSE"]),
        ("OCT4", ["04. Okt", "4-ott"], ["04. Dez", "4-févr."]),
        ("1:30", ["01:30", "1:30:00"], ["1:31", "11:30"]),
        ("1,000", ["1000"], ["100"]),
        ("gene1", [], ["GENE1", "1"]),
    ],
)
def test_what_a_spreadsheet_makes_of_a_label(label, made, not_made):
    assert [shown for shown in made + not_made if may_become(label, shown)] == made


@pytest.mark.parametrize(
    "text",
    [
        "ticket,label,reward\n{OCT4},OCT4,\n{n},0042,1\n",
        "label;reward\nOCT4;0,5\n",
        "ticket,label,reward,OD600\n{OCT4},OCT4,,0.3\n",
        "ticket,label,reward\n{OCT4},OCT4,0,5\n",
        "ticket,label,result\n{OCT4},OCT4,1\n",
        "ticket,label,reward\n99,another experiment's,1\n",
    ],
)
def test_answers_not_yet_told_are_never_written_over(experiment, plate, text):
    before = plate(text).read_bytes()
    with pytest.raises((ValueError, FileExistsError), match="answers"):
        experiment.export("plate.csv")
    assert main(["live", "export", "e.db", "plate.csv"]) == 1
    assert main(["live", "ask", "e.db", "--pending", "--output", "plate.csv"]) == 1
    assert Path("plate.csv").read_bytes() == before


def test_a_plate_that_was_told_or_an_old_export_is_replaced(experiment, plate):
    experiment.tell(plate("ticket,label,result,note\n{OCT4},OCT4,0.1,fine\n{n},0042,,\n"))
    experiment.export("plate.csv")
    experiment.tell({"0042": 2})
    experiment.export("plate.csv")
    assert experiment.tell("plate.csv") == (0, 2, 1)


def test_a_told_reward_frees_only_the_plate_that_it_came_from(experiment, plate):
    experiment.tell({"OCT4": 1})
    with pytest.raises(FileExistsError, match="answers"):
        experiment.export(plate("ticket,label,reward\n{OCT4},another experiment's,1\n"))
    experiment.export(plate("ticket;label;reward\n{OCT4};4-Oct;1,0\n"))
    assert experiment.tell("plate.csv") == (0, 1, 2)


def test_another_experiment_is_never_written_over(experiment):
    before = Path(shutil.copy("e.db", "other.db")).read_bytes()
    assert main(["live", "export", "e.db", "other.db"]) == 1
    assert main(["live", "ask", "e.db", "--pending", "--output", "other.db"]) == 1
    assert Path("other.db").read_bytes() == before
