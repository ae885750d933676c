import json
import subprocess
import sys

import pytest

import jaxbandit as jb
from jaxbandit.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ads.csv").write_text(
        "label,successes,count\n007,900,1000\nNA,100,1000\n$x$,2,10\n"
    )
    return tmp_path


def as_json(capsys, command):
    assert main([*command.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_run_compares_saves_and_never_overwrites_by_default(capsys, folder):
    command = "run ads.csv --algorithm ucb --algorithm uniform --pulls 2e2 --trials 4"
    assert main(command.split()) == 0
    printed = capsys.readouterr()
    assert "uniform" in printed.out and "100%" in printed.err
    assert set(jb.load("output/run-1.npz").sel(algorithm="ucb").recommended_label()) == {"007"}
    assert (folder / "output/run-1.png").read_bytes().startswith(b"\x89PNG")
    assert jb.load(as_json(capsys, command)["files"]["results"]).shape == (2,)
    assert (folder / "output/run-2.npz").exists()


def test_minimize_recommends_the_lowest_mean(capsys):
    flags = "--algorithm ucb --minimize --pulls 200 --trials 4 --device 1 --output low"
    assert as_json(capsys, f"run ads.csv {flags} --exclude $x$")["recommended"][0]["label"] == "NA"
    result = jb.load("low.npz")
    assert not result.simple_regret().any()
    assert ((result.upper_bound > 0.1) & (result.upper_bound < 0.9)).all()


def test_a_thin_pilot_gets_no_budget_and_no_plot(capsys, folder):
    (folder / "thin.csv").write_text("label,successes,count\na,1,200\nb,0,200\nc,2,200\n")
    planned = as_json(capsys, "plan thin.csv --epsilon 0.002")
    assert "cannot tell the arms apart" in planned["warning"]
    assert planned["algorithms"] == planned["files"] == {}


def test_a_threshold_means_evalue_search(capsys):
    as_json(capsys, "run ads.csv --threshold 0.5 --pulls 200 --trials 4 --k 1 --output found")
    result = jb.load("found.npz")
    assert result.algorithm == "discovery.evalue_search"
    assert result.true_discoveries().tolist() == [1] * 4


def test_sweep_reads_its_grid_and_fixed_settings(capsys):
    grid = "--grid delta=0.01,0.05 --grid exploration=0.5,1,2"
    size = "--pulls 50 --trials 3 --pairing arm"
    as_json(capsys, f"sweep ads.csv --algorithm ucb:recommend=mean {grid} {size}")
    sweep = jb.load("output/run-1.npz")
    assert sweep.shape == (2, 3) and sweep.results[0].setup.pairing == "arm"
    assert sweep.sel(delta=0.01, exploration=2).settings["recommend"] == "mean"


def test_describe_plan_and_bench(capsys):
    described = as_json(capsys, "describe ads.csv")
    assert [arm["label"] for arm in described["arms"]] == ["007", "NA", "$x$"]
    planned = as_json(capsys, "plan ads.csv --threshold 0.5 --k 1 --trials 60")
    assert planned["deconvolved"] and planned["algorithms"]["uniform"]["pulls"]["value"] > 3
    timed = as_json(capsys, "bench ads.csv --algorithm ucb --pulls 100 --trials 2")
    assert timed["algorithms"][0]["pulls_per_second"] > 0


@pytest.mark.parametrize(
    ("command", "named"),
    [
        ("run missing.csv", "missing.csv"),
        ("run synthetic:nothing", "source"),
        ("run ads.csv --delta 2", "delta"),
        ("run ads.csv --pulls 1e12", "pulls"),
        ("run ads.csv --algorithm hdoc", "without --threshold"),
        ("run ads.csv --algorithm best-of-both", "--epsilon"),
        ("run ads.csv --algorithm ucb:speed=1", "speed"),
        ("run ads.csv --algorithm ucb --preset theory", "--preset"),
        ("run ads.csv --k 3", "--threshold"),
        ("run ads.csv --minimize --threshold 0.5", "use --below"),
        ("run ads.csv --below", "use --minimize"),
        ("run ads.csv --device 999", "devices"),
        ("sweep ads.csv --grid delta", "KEY=VALUE"),
        ("plan ads.csv", "budget"),
    ],
)
def test_bad_input_gets_one_line(capsys, command, named):
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert named in line


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "jaxbandit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "argparse" in loaded and not loaded & {"jax", "numpy", "pandas", "matplotlib"}
