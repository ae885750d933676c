"""Output on consoles that are not UTF-8, and the command's own process. Windows is stood in for."""

import contextlib
import io
import os
import subprocess
import sys
import warnings
from types import SimpleNamespace

import pandas as pd
import pytest

import jaxbandit as jb
from jaxbandit import _console
from jaxbandit.cli import main
from jaxbandit.exceptions import JaxbanditWarning
from tests.support import made_up_results as made

LABELS = ["IL-1β", "TNF-α", "PKCδ", "café"]


@pytest.fixture
def experiment(tmp_path):
    return jb.Experiment.create(tmp_path / "e.db", jb.good_arm.uniform(), LABELS, sigma=1)


def printed(make_text, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    with contextlib.redirect_stdout(stream):
        print(make_text())
    return stream.buffer.getvalue().decode(encoding)


def test_greek_labels_go_through_ask_and_tell_under_cp1252_and_on_the_cpu(experiment, tmp_path):
    def live(step, *words):
        own = {"PYTHONIOENCODING": "cp1252", "JAX_PLATFORMS": "cuda", "JAXBANDIT_CACHE": "off"}
        command = [sys.executable, "-m", "jaxbandit", "live", step, tmp_path / "e.db", *words]
        return subprocess.check_output(command, env=os.environ | own)

    plate = pd.read_csv(io.BytesIO(live("ask", "--count", "4")), encoding="utf-8")
    assert sorted(plate["label"]) == sorted(LABELS)
    plate["reward"] = [LABELS.index(label) for label in plate["label"]]
    plate[["label", "reward"]].to_csv(tmp_path / "πlate.csv", index=False)
    assert b"4 recorded" in live("tell", tmp_path / "πlate.csv")
    table = experiment.table()
    assert dict(zip(table["label"], table["mean"], strict=True)) == dict(
        zip(LABELS, range(4), strict=True)
    )


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
@pytest.mark.parametrize("result", [made.learner, made.screen, made.grid])
def test_a_summary_can_be_printed_in_any_encoding(result, encoding):
    assert printed(result().summary, encoding).split()[0] == result().summary().split()[0]


def test_a_repr_can_be_printed_in_ascii():
    result = made.good_arm([[0]] * 9, [1.0], arms_name="IL-1β")
    assert "delta (3) x draw (2)" in printed(made.grid, "ascii")
    assert r"on IL-1\u03b2" in printed(lambda: result, "ascii")
    assert r": \u03b2" in printed(jb.Sweep({"algorithm": ["β"]}, [result]).best, "ascii")


def test_a_status_with_a_greek_label_can_be_printed(experiment):
    experiment.tell({request: 9.0 * (request.label == "IL-1β") for request in experiment.ask(4)})
    assert r"Recommended: IL-1\u03b2" in printed(experiment.status, "cp1252")


def test_only_what_the_stream_lacks_is_spelt_out_or_escaped():
    text = "≥5 σ café IL-1β"
    assert printed(lambda: _console.for_stdout(text), "utf-8").strip() == text
    assert (
        printed(lambda: _console.for_stdout(text), "cp1252").strip() == r">=5 sigma café IL-1\u03b2"
    )


def test_status_hides_no_warning_but_those_in_its_summary(
    experiment, tmp_path, monkeypatch, capsys
):
    def status(self, usual=jb.Experiment.status):
        warnings.warn("from deep within", stacklevel=1)
        warnings.warn("in the summary", JaxbanditWarning, stacklevel=2)
        return usual(self)

    monkeypatch.setattr(jb.Experiment, "status", status)
    assert main(["live", "status", str(tmp_path / "e.db")]) == 0
    assert capsys.readouterr().err == "jaxbandit: warning: from deep within\n"


@pytest.mark.parametrize(
    ("platform", "line"),
    [
        ("linux", r"""--mean 'day 1' 'a&b' '5" dish' 'C:\my data\' '' 'C:\a.csv'"""),
        ("win32", r"""--mean "day 1" "a&b" "5"" dish" "C:\my data\\" "" C:\a.csv"""),
    ],
)
def test_suggested_commands_are_quoted_for_the_systems_shell(platform, line, monkeypatch):
    monkeypatch.setattr(_console, "sys", SimpleNamespace(platform=platform))
    words = ["--mean", "day 1", "a&b", '5" dish', "C:\\my data\\", "", r"C:\a.csv"]
    assert _console.shell_line(words) == line


def test_a_suggested_flag_has_double_quotes_on_windows(tmp_path, monkeypatch, capsys):
    (tmp_path / "t.csv").write_text("label,dose a,size b\nx,1.5,20.5\ny,2.5,70.5\n")
    monkeypatch.setattr(_console, "sys", SimpleNamespace(**vars(sys) | {"platform": "win32"}))
    main(["describe", str(tmp_path / "t.csv")])
    assert '--mean "dose a"' in capsys.readouterr().err


def test_a_plan_can_be_printed_and_its_commands_pasted_on_windows(tmp_path, monkeypatch, capsys):
    plan = jb.plan(jb.bernoulli([0.2, 0.8], name="IL-1β"), budget=20, trials=20)
    assert r"Plan for IL-1\u03b2" in printed(plan.summary, "cp1252")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my arms.csv").write_text("label,successes,count\nx,20,100\ny,80,100\n")
    monkeypatch.setattr(_console, "sys", SimpleNamespace(**vars(sys) | {"platform": "win32"}))
    assert main(["plan", "my arms.csv", "--budget", "20", "--plate", "10", "--trials", "20"]) == 0
    assert 'live init experiment.db "my arms.csv"' in capsys.readouterr().out
