"""Tables as matrices of scores, and the command on them."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxbandit as jb
from jaxbandit.cli import main

SCORES, LABELS = [[1, 0, 1], [0, 0, 1]], ["007", "NA"]
WIDE = "model,q1,q2,q3\n007,1,0,1\nNA,0,0,1\n"
ROWS = "007,a,1\nNA,b,0\n007,b,0\nNA,a,0\nNA,c,1\n007,c,1\n"
LONG = "model,question,score\n" + ROWS


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "scores.csv").write_text(text, "utf-8")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return jb.replay(tmp_path / "scores.csv", **options), [str(x.message) for x in caught]

    return read


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (WIDE, {}),
        ("March\nModel;1;2;3;\n007;1,0;0;1;\nNA;0;0;1;\n", {}),
        ("name,a,b,c\n007,pass,fail,pass\nNA,fail,fail,pass\n", {}),
        (WIDE + "old,1,1,\n", {"exclude": "old"}),
        ("x,size,a,b,c\n007,70,1,0,1\nNA,8,0,0,1\n", {"label": "x", "replicates": list("abc")}),
        ("task_id,007,NA\nt1,1,0\nt2,0,0\nt3,1,1\n", {"header_row": 1}),
        ("id,007,NA,z\nt1,1,0,1\nt2,0,0,1\nt3,1,1,1\n", {"arm_per": "column", "exclude": "z"}),
        (LONG, {}),
        ("a,b,c\n" + ROWS, {"label": "a", "item": "b"}),
        ("prompt,n,correct\n007,1,1\n007,2,0\n007,3,1\nNA,1,0\nNA,2,0\nNA,3,1\n", {}),
        (
            '{"agent": "007", "solved": {"a": 1, "b": 0, "c": 1}}\n'
            '{"agent": "NA", "solved": {"c": 1, "b": 0, "a": 0}}\n',
            {},
        ),
    ],
)
def test_wide_and_long_tables_give_one_matrix(read, text, options):
    arms, said = read(text, **options)
    assert (arms.scores.tolist(), arms.labels.tolist(), said) == (SCORES, LABELS, [])


def test_frames_and_what_they_write_keep_every_row_and_column(read, tmp_path):
    plain = pd.DataFrame(np.eye(4))
    np.save(tmp_path / "scores.npy", np.eye(4))
    assert jb.replay(tmp_path / "scores.npy").scores.tolist() == np.eye(4).tolist()
    for frame in (plain, plain.set_axis(list("abcd"))):
        for arms in (jb.replay(frame), read(frame.to_csv())[0]):
            assert arms.scores.tolist() == np.eye(4).tolist()
            assert arms.labels.tolist() == list(map(str, frame.index))
    assert read(plain.to_csv(index=False))[0].scores.tolist() == np.eye(4).tolist()


@pytest.mark.parametrize(
    ("text", "options", "scores", "warning"),
    [
        ("model,a,b,c,Mean\n007,1,0,1,.7\nNA,0,0,1,.3\n", {}, SCORES, "read from 'Mean'"),
        ("model,lab,a,b,c\n007,x,1,0,1\nNA,x,0,0,1\n", {}, SCORES, "'lab'"),
        (WIDE + "Total:,1,0,2\n", {}, SCORES, "from the row 'Total:'"),
        (WIDE + "Grand total,1,0,2\n", {}, SCORES, "from the row 'Grand total'"),
        ("model,a,b,c,Totals\n007,1,0,1,2\nNA,0,0,1,1\n", {}, SCORES, "'Totals'"),
        ("model,a,b,c\n,1,0,1\n,0,0,1\n", {}, SCORES, "have no label"),
        ("1,0,1\n0,0,1\n", {}, SCORES, "no header"),
        ("model,size,a,b,c\nx,70,1,0,1\n", {}, [[70, 1, 0, 1]], "'size' gave scores"),
        ("model,temp,a,b\nx,.7,.4,.6\n", {}, [[0.7, 0.4, 0.6]], "'temp' gave scores"),
        ("model,share,a,b\nx,.7,0,1\n", {}, [[0.7, 0, 1]], "'share' gave scores"),
        (WIDE + "z,1,,0\n", {"allow_missing": True}, [[1, 1], [0, 1], [1, 0]], "1 of 3 items"),
        (LONG + "NA,a,0\n", {}, SCORES, "rows 5 and 8 both score 'NA' on 'a'"),
        (LONG + "NA,d,1\n", {"allow_missing": True}, SCORES, "first '007' on 'd'"),
    ],
)
def test_what_is_left_out_or_doubtful_is_said(read, text, options, scores, warning):
    arms, (said,) = read(text, **options)
    assert arms.scores.tolist() == scores and warning in said


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (WIDE + "z,1,,0\n", {}, "row 4, column 'q2': the cell is empty; give allow_missing"),
        (WIDE + "z,1,one,0\n", {}, "row 4, column 'q2': 'one'"),
        (WIDE + "z,,,\n", {"allow_missing": True}, "no item has a score from every arm"),
        (LONG + "NA,d,1\n", {}, "missing, first '007' on 'd'; give allow_missing"),
        (LONG + "NA,,1\n", {}, "row 8, column 'question'"),
        ("a,b,c\n" + ROWS.replace("007", "x"), {}, "label could be any of the columns 'a', 'b'"),
        ("model,score\na,1\na,0\nb,1\nb,1\n", {}, "none was found for item"),
        ("model,score\na,1\nb,0\n", {}, "two or more columns of scores"),
        ("item,a,b\nx,1,0\ny,0,1\n", {}, "give arm_per='column' or arm_per='row'"),
        (LONG, {"label": "model", "item": "model"}, "'model' is used twice"),
        (LONG, {"reward": "score", "arm_per": "row"}, "reward is for a long table"),
        ("model,q1\n", {}, "no rows"),
    ],
)
def test_a_table_that_is_incomplete_or_unclear_is_refused(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_the_command_runs_a_replay(tmp_path, capsys):
    (path := tmp_path / "scores.csv").write_text(LONG)
    flags = ["--algorithm", "uniform", "--pulls", "6", "--output", str(tmp_path / "out"), "--json"]
    assert main(["run", str(path), "--replay", *flags]) == 0
    assert [x["label"] for x in json.loads(capsys.readouterr().out)["recommended"]] == ["007"]
    assert main(["describe", str(path), "--order", "own"]) == 0
    assert "2 replay arms on 3 items" in capsys.readouterr().out
    assert main(["describe", str(path), "--replay", "--mean", "score"]) != 0
    assert main(["describe", "synthetic:screen", "--replay"]) != 0
    assert "no recorded scores" in capsys.readouterr().err
