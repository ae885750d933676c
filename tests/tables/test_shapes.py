"""Tables with more in them than a header and rows, and the options that say how to read them."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxbandit as jb
from jaxbandit.cli import main
from jaxbandit.tables.opening import read_cells
from jaxbandit.tables.reading import read_table
from tests.tables.conftest import means, remedies, said

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

AB = {"a": 0.25, "b": 0.5}
GRID = ",1,2 / A,{},2 / B,3,4"
WELLS = {"A2": 2, "B1": 3, "B2": 4}

# The table, the flags, its means, and words of a warning.
READ = {
    "totals that do not add up": (
        "status,ad,views,clicks / on,a,8,2 / on,b,4,2 / Total: shown,--,20,5 / Total,,90,--",
        "--label ad", AB, "2 total(s)",
    ),
    "a total in the labels": ("ad,views,clicks / a,8,2 / b,4,2 / Total: all,90,7", "", AB, "total"),
    "a name like a total": (
        "ad,views,clicks / Total War,8,2 / b,4,2", "", {"Total War": 0.25, "b": 0.5}, ""
    ),
    "labels that are lists": (
        'layers,ctr / "[8, 8]",0.25 / [16],0.5', "", {"[8, 8]": 0.25, "[16]": 0.5}, ""
    ),
    "a row of units": ("dye,rep1,rep2 / ,nM,- / a,0,0.5 / b,0.25,0.75", "", AB, "row 2 seems"),
    "units and then times": (
        "well,note,od,od / ,,AU,AU / ,Time [s],0,90 / a,x,0,0.25 / b,x,0,0.5",
        "--mean 'column 4' --sigma 1 --skip-rows 2", AB, "row 3 seems",
    ),
    "rows that are named": (
        "ad,ctr / sizes,9 / a,0.25 / b,0.5 / rows,2", "--skip-rows 2 5", AB, ""
    ),
    "a footer of several cells": (
        "ad,clicks,views / a,2,8 / b,2,4 /  / Saved,last Friday,by hand", "", AB, "notes below"
    ),
    "a first replicate with no number": ("dye,rep,rep 2 / a,0,0.5 / b,0.25,0.75", "", AB, ""),
    "clicks that are booked a day late": (
        "day,ad,views,clicks / 1,a,7,0 / 2,a,1,2 / 1,b,2,1 / 2,b,2,1", "", AB, "more successes"
    ),
    "a visitor's many events": (
        "visitor,ad,clicked / 1,a,0 / 1,a,0 / 1,a,0 / 2,a,1 / 3,b,0 / 4,b,1", "", AB, "2 row(s) rep"
    ),
    "visitors who see each arm once": (
        "visitor,ad,clicked / 1,a,0 / 2,a,1 / 1,b,1 / 2,b,1", "", {"a": 0.5, "b": 1}, ""
    ),
    "an empty second grid": (
        GRID.format(1) + " /  / ,1,2 / A,, / B,,", "--sigma 1", WELLS | {"A1": 1}, "grid"
    ),
    "fences": ("```csv / ad,ctr / a,0.25 / b,0.5 / ```", "", AB, ""),
    "fences in prose": (
        "Here it is: / ``` / | ad | ctr | / |---|--:| / | a | 0.25 | / | b | 0.5 | / ``` / Enjoy",
        "", AB, "between the Markdown fences",
    ),
    "fences in a label": (
        'ad,ctr / "a / ``` / x / ```",0.25 / b,0.5', "", {"a\n```\nx\n```": 0.25, "b": 0.5}, ""
    ),
}  # fmt: skip

# The table, the flags, one of the suggestions, and the means that it gives.
ASKED = {
    "frequencies": (
        "ad,clicked,freq / a,no,300 / a,yes,100 / b,no,5 / b,yes,5", "",
        "--reward clicked --count freq", AB,
    ),
    "blanks for zeros": (
        "day,ad,views,clicks / 1,a,4,2 / 2,a,4, / 1,b,4,2", "", "--blank-is-zero", AB
    ),
    "numbered entries and a check": (
        "entry,grain,strip / std,1,N / 7,4,N / 8,6,N / std,3,S / 9,5,S / std,2,S", "--reward grain",
        "--label entry", {"std": 2, "7": 4, "8": 6, "9": 5},
    ),
    "arms in numbered columns": (
        "Mail 1,Mail 2 / 1,0 / 0,1 / 0,1 / 0,0", "--replay", "--arm-per column",
        {"Mail 1": 0.25, "Mail 2": 0.5},
    ),
    "arms in columns beside visitors": (
        "user,a,b / u,1,0 / v,0,1 / w,0,1 / x,0,0", "--replay", "--arm-per column", AB
    ),
    "a rate in unknown words": (
        "note to,posted,read,lost / a,8,2,1 / b,4,2,0", "", "--successes read --count posted", AB
    ),
    "an arm in unknown words": (
        "map,bot,model,won / m,a,x,0.5 / n,a,y,0 / m,b,x,0.5 / n,b,y,0.5", "--reward won",
        "--label bot", AB,
    ),
    "two grids": (
        f"{GRID.format(1)} /  / Second read / {GRID.format(9)}", "", "--grid-number 2",
        WELLS | {"A1": 9},
    ),
    "too many successes": ("ad,views,clicks / a,8,2 / c,1,3 / b,4,2", "", "--skip-rows 3", AB),
    "sales, or their mean": ("ad,visitors,sales / a,8,0.25 / b,4,0.5", "", "--mean sales", AB),
}  # fmt: skip


@pytest.mark.parametrize("case", READ)
def test_reads(command, case):
    table, flags, expected, warning = READ[case]
    described = command(table, flags)
    assert means(described) == expected
    assert warning in said(described) if warning else said(described) == ""


@pytest.mark.parametrize("case", ASKED)
def test_asks_and_offers_the_right_reading(command, case):
    table, flags, remedy, expected = ASKED[case]
    refusal = command(table, flags)
    assert isinstance(refusal, str) and remedy in remedies(refusal)
    assert means(command(table, f"{flags} {remedy}")) == expected


def test_an_unclear_table_has_all_its_columns_described(command):
    refusal = command("ad,paid,x,y,tag,gap / a,yes,1,0.5,7, / b,no,2,0.5,seven,", "--mean z")
    assert refusal.splitlines()[2:] == [
        "  'ad'    text, 2 different: 'a', 'b'",
        "  'paid'  yes or no, 2 different: 'yes', 'no'",
        "  'x'     whole numbers, 2 different: 1, 2",
        "  'y'     numbers, 1 different: 0.5",
        "  'tag'   numbers and text, 2 different: 7, 'seven'",
        "  'gap'   nothing",
    ]


def test_frequencies_count_as_that_many_rows():
    frame = pd.DataFrame({"arm": [*"aabbb"], "reward": [1, 2.5, 2, 4, 99], "n": [3, 1, 2, 5, 0]})
    weighted = read_table(frame, reward="reward", count="n")
    plain = read_table(frame.loc[frame.index.repeat(frame["n"]), ["arm", "reward"]])
    for field in "means", "counts", "sigma":
        np.testing.assert_allclose(getattr(weighted.arms, field), getattr(plain.arms, field))
    np.testing.assert_array_equal(weighted.measurements(), plain.measurements())
    with pytest.warns(UserWarning, match="but was read as one.*count='n'"):
        jb.read_arms(frame, reward="reward")


def test_leaving_out_blank_counts_offers_to_read_them_as_zero(command):
    described = command(ASKED["blanks for zeros"][0], "--allow-missing")
    assert remedies(said(described)) == ["--blank-is-zero"]


@pytest.mark.parametrize("flags", ["--replicates top1", "--replicates top1 --replay"])
def test_a_field_of_lists(tmp_path, describe, flags):
    runs = {"a": {"top1": [0, 0.5], "layers": 3}, "b": {"top1": [0.25, 0.75], "layers": 9}}
    (path := tmp_path / "runs.json").write_text(json.dumps(runs))
    assert "--replicates top1" in remedies(describe(path))
    assert means(described := describe(path, flags)) == AB and "--label top1" not in said(described)
    pd.DataFrame(runs).T.to_parquet(path := tmp_path / "runs.parquet")
    assert means(describe(path, flags)) == AB


def test_large_counts_stand_apart_from_the_means(tmp_path, capsys):
    (path := tmp_path / "t.csv").write_text("ad,views,clicks\na,7000000000,1234567\n")
    main(["describe", str(path)])
    assert capsys.readouterr().out.split()[-3:] == ["0.000176367", "7,000,000,000", "a"]


@pytest.mark.parametrize(("encoding", "label"), [("cp1251", "Скидка"), ("gbk", "红色按钮")])
def test_labels_in_another_script_are_not_garbled(tmp_path, describe, encoding, label):
    (path := tmp_path / "t.csv").write_bytes(f"ad,ctr\n{label},0.5\n".encode(encoding))
    assert f"{label!r} in {encoding}" in (refusal := describe(path))
    assert f"--encoding {encoding}" in remedies(refusal)
    path.write_bytes(f"ad,ctr,note\nb,0.5,{label}\n".encode(encoding))
    assert means(describe(path)) == {"b": 0.5}


def test_a_far_cell_that_has_only_a_format_is_no_part_of_the_table(tmp_path):
    page = (book := openpyxl.Workbook()).active
    for row in ("ad", "ctr"), ("a", 0.25):
        page.append(row)
    page["XFD10000"].font = openpyxl.styles.Font(bold=True)
    book.save(path := tmp_path / "t.xlsx")
    assert read_cells(path).header == ["ad", "ctr"] and jb.read_arms(path).means.tolist() == [0.25]


def test_keys_that_differ_in_each_record_make_no_columns(tmp_path):
    records = [{"ad": "ab"[i % 2], "run": {"reward": i % 2, "seen": {i: 1}}} for i in range(200)]
    (path := tmp_path / "t.json").write_text(json.dumps(records))
    assert read_cells(path).header == ["ad", "run.reward"]


@pytest.mark.parametrize(
    ("flags", "problem"),
    [
        ("--skip-rows 9", "no row of data"),
        ("--grid-number 1", "there are 0 grid(s)"),
        ("--grid-number 1 --mean ctr", "no columns or rows to name"),
    ],
)
def test_an_option_that_fits_nothing_is_refused(command, flags, problem):
    assert problem in command("ad,ctr / a,0.25 / b,0.5", flags)


def test_a_column_of_ones_is_not_listed_as_yes_or_no(tmp_path):
    (path := tmp_path / "t.csv").write_text("Gene,Plate,Signal,Blank\na,1,5.1,1.5\nb,1,6.2,1.1\n")
    with pytest.raises(ValueError, match=r"'Plate' +whole numbers"):
        jb.read_arms(path)
