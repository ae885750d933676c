"""What `live init` makes of a table, and the files that `live` hands to a spreadsheet."""

import csv
import re
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import jaxbandit as jb
from jaxbandit.cli import main

LABELS = ["=1+1", "a;=4+4;", "two\rlines", "x\r\n@y", "007", "bell\a"]


@pytest.fixture
def live(tmp_path, monkeypatch, capsys):
    """Runs a step on the experiment e.db, and gives its exit status and all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(step, words="", table=None):
        if table:
            Path("t.csv").write_text(table.replace(" / ", "\n") + "\n")
        return main(["live", step, "e.db", *words.split()]), "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize(
    ("header", "remedy"),
    [("id,variant,x,y", "--arm-per label"), ("id,skin,x,y", "--label skin --arm-per label")],
)
def test_init_asks_before_it_makes_an_arm_of_every_row_of_a_log(live, header, remedy):
    log = " / ".join([header, *(f"u{i},v{i % 7},{i / 3},{i / 7}" for i in range(40))])
    status, said = live("init", "t.csv --range 0 99", log)
    assert status == 1 and f"may be a log; give {remedy} or" in said and not Path("e.db").exists()
    status, said = live("init", f"t.csv --range 0 99 {remedy}")
    assert status == 0 and "on 7 arms.\nArms: 'v0', 'v1', 'v2', 'v3', 'v4', ...\n" in said


@pytest.mark.parametrize(
    ("flags", "warning"), [("", "may be a total over"), ("--mean Sales", "no sigma was taken")]
)
def test_init_takes_no_sigma_from_totals_or_means(live, flags, warning):
    status, said = live("init", f"t.csv {flags}", "Variant,Visitors,Sales / a,90,41.5 / b,70,63")
    assert status == 0 and warning in said
    assert jb.Experiment("e.db")._session.design.sigma is None


def test_the_rows_of_a_control_are_one_reference(live):
    rows = [f"{gene},{i},{i + 1 + i % 2}" for i, gene in enumerate(["mock"] * 4 + [*"abc"])]
    pilot = " / ".join(["gene,rep1,rep2", *rows])
    assert "4 arms are called 'mock'" in live("init", "t.csv --pilot --threshold 0", pilot)[1]
    Path("e.db").unlink()
    assert "on 3 arms" in live("init", "t.csv --pilot --threshold 0 --reference mock")[1]
    assert sorted(jb.Experiment("e.db").table()["label"]) == [*"abc", "mock"]


def start():
    return jb.Experiment.create("e.db", jb.good_arm.empirical_bayes(), LABELS, sigma=1)


def test_files_named_xlsx_are_workbooks_in_which_text_stays_text(live):
    start()
    assert live("ask", "--count 6 --output p.xlsx --map m.xlsx")[0] == 0
    page = (book := openpyxl.load_workbook("p.xlsx")).active
    for ticket, label, reward, *_ in page.iter_rows(min_row=2):
        assert label.data_type == "s"
        reward.value = ticket.value / 8
    assert {"=1+1", "a;=4+4;", "007"} <= {cell.value for cell in page["B"]}
    book.save("p.xlsx")
    assert "6 recorded" in live("tell", "p.xlsx")[1]
    for _ in range(2):  # They may be written again.
        assert live("status", "--table t.xlsx")[0] == live("export", "log.xlsx")[0] == 0
    assert "6 already recorded" in live("tell", "log.xlsx")[1]
    for name in "m.xlsx", "t.xlsx", "log.xlsx":
        rows = openpyxl.load_workbook(name).active
        assert {cell.data_type for row in rows for cell in row if cell.value} <= {"s", "n"}
    assert pd.read_excel("t.xlsx")["mean"].sum() == 21 / 8


def test_awkward_labels_come_back_from_csv_and_start_no_formula(live):
    experiment = start()
    experiment.tell(dict.fromkeys(experiment.ask(6), 1))
    assert live("export", "log.csv")[0] == 0 and "6 already recorded" in live("tell", "log.csv")[1]
    lines = re.split("[\r\n]", Path("log.csv").read_bytes().decode("utf-8-sig"))
    for delimiter in ",;\t":
        cells = [cell for line in lines for cell in next(csv.reader([line], delimiter=delimiter))]
        assert not any(cell.startswith(("=", "@")) for cell in cells)


def test_tell_takes_one_of_several_grids(live):
    start().ask(6)
    grid = ",1,2,3 / A,{0},{0},{0} / B,{0},{0},{0}"
    status, said = live("tell", "t.csv", f"{grid.format(1)} /  / {grid.format(2)}")
    assert status == 1 and "give --grid-number 1 or --grid-number 2" in said
    assert live("tell", "t.csv --grid-number 2")[0] == 0
    assert set(jb.Experiment("e.db").table()["mean"]) == {2}
