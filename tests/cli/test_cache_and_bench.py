"""The command's cache of compiled programs, and its comparison of devices."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxbandit as jb
from jaxbandit.cli import _agreement, _bench, _cache, main
from tests.support.engine import python


@pytest.fixture
def environment(monkeypatch, tmp_path):
    own = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    monkeypatch.setattr(os, "environ", {**own, "XDG_CACHE_HOME": str(tmp_path)})
    return os.environ


def test_a_second_command_compiles_nothing_and_damage_is_healed(environment, tmp_path):
    def run():
        flags = "run synthetic:captions --algorithm uniform --pulls 100 --trials 2 --json"
        noisy = {"JAX_EXPLAIN_CACHE_MISSES": "1", _cache.FOLDER_VARIABLE: str(tmp_path / "kept")}
        command = [sys.executable, "-m", "jaxbandit", *flags.split(), "--output", "same"]
        return subprocess.run(
            command,
            cwd=tmp_path,
            env=environment | noisy,
            capture_output=True,
            text=True,
            check=True,
        )

    first, second = run(), run()
    assert "PERSISTENT COMPILATION CACHE MISS" in first.stderr
    assert "PERSISTENT COMPILATION CACHE MISS" not in second.stderr
    assert "one kernel" not in second.stderr
    assert first.stdout == second.stdout

    entry, *others = sorted((tmp_path / "kept").glob("*-cache"))
    entry.write_bytes(entry.read_bytes()[:100])
    healing = run()
    assert "Error" not in healing.stderr and healing.stdout == first.stdout
    assert entry.stat().st_size > 100 and all(other.exists() for other in others)


def test_an_entry_that_blocks_writing_is_deleted_and_nothing_else(tmp_path):
    kept = [f"jit_a-{'0' * 64}-cache", f"jit_a-{'0' * 64}-atime", "my-own-cache"]
    for name in [*kept, f"jit_b-{'1' * 64}-cache"]:
        (tmp_path / name).touch()
    warning = "Error writing persistent compilation cache entry for 'jit_a': FileNotFoundError"
    assert not _cache.heal(tmp_path, "another warning")
    assert _cache.heal(tmp_path, warning)
    assert {path.name for path in tmp_path.iterdir()} == set(kept)
    assert not _cache.heal(tmp_path, warning)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no modes")
@pytest.mark.parametrize(("mode", "is_own"), [(0o777, True), (0o770, True), (0o700, False)])
def test_a_folder_that_others_can_write_to_is_refused(
    environment, tmp_path, monkeypatch, mode, is_own
):
    (folder := tmp_path / "shared").mkdir()
    folder.chmod(mode)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + (not is_own))
    environment[_cache.FOLDER_VARIABLE] = str(folder)
    with pytest.warns(UserWarning, match="other users could put code there"):
        _cache.enable()
    assert "JAX_COMPILATION_CACHE_DIR" not in environment


def test_the_cache_is_limited_and_private(environment):
    _cache.enable()
    assert environment["JAX_COMPILATION_CACHE_MAX_SIZE"] == str(_cache.MOST_BYTES)
    assert Path(environment["JAX_COMPILATION_CACHE_DIR"]).stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("given", ["off", "a-file/beneath"])
def test_the_command_does_without_a_cache_that_is_off_or_unwritable(
    environment, tmp_path, monkeypatch, given
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a-file").touch()
    environment[_cache.FOLDER_VARIABLE] = given
    _cache.enable()
    assert "JAX_COMPILATION_CACHE_DIR" not in environment


def test_bench_times_a_range_of_trial_counts_and_changes_no_setting_of_its_caller(
    environment, capsys
):
    before = dict(environment)
    flags = "bench synthetic:captions --algorithm ucb --pulls 100 --trials 16 --json"
    assert main(flags.split()) == 0
    found = json.loads(capsys.readouterr().out)
    assert list(found["by_trials"]["cpu"]) == ["4", "16"] and found["break_even_trials"] == {}
    assert list(found["few_arms"]["by_trials"]["cpu"]) == ["256", "1024"]
    assert found["agreement"] == {} and "No device was compared with the CPU." in found["report"]
    assert environment == before


SECOND_DEVICE = """
import contextlib, io, jax
jax.config.update("jax_num_cpu_devices", 2)
from unittest import mock
import jaxbandit as jb
from jaxbandit.cli import _agreement, _bench, main

cpu, other = jax.devices()
seen = {"cpu": [cpu], "gpu": [other]}
simulate = jb.simulate

def bench(on_the_other=lambda algorithm, arms: (algorithm, arms)):
    def on_either(algorithm, arms, **job):
        if job["devices"] == [other]:
            algorithm, arms = on_the_other(algorithm, arms)
        return simulate(algorithm, arms, **job)

    with (
        mock.patch("jaxbandit._jax.devices_of", lambda name: seen.get(name, ())),
        mock.patch.object(_agreement, "algorithms", lambda: [jb.good_arm.ucb()]),
        mock.patch.object(_agreement, "ARM_COUNTS", [200]),
        mock.patch.object(_bench, "_time", lambda *_: dict(pulls_per_second=1, compile_seconds=1)),
        mock.patch.object(_bench, "numpy_rate", lambda _: 1),
        mock.patch.object(jb, "simulate", on_either),
        contextlib.redirect_stdout(io.StringIO()) as screen,
    ):
        status = main(["bench"])
    assert screen.getvalue().startswith("Does the GPU agree with the CPU?")
    return status, screen.getvalue().partition("For a bug report")[2]

status, report = bench()
assert status == 0 and "The GPU agrees with the CPU in 1 of 1 jobs" in report, report
assert jax.__version__ in report and "10 arms" in report and report.count("Break-even") == 2
status, report = bench(lambda algorithm, arms: (algorithm, jb.gaussian(arms.means + 0.01)))
assert status == 1 and "DISAGREES" in report and "means of estimated_mean" in report, report
status, report = bench(lambda *_: 1 / 0)
assert status == 1 and "DISAGREES: ZeroDivisionError" in report, report
"""


def test_bench_says_whether_a_second_device_agrees():
    assert python(SECOND_DEVICE).wait(timeout=300) == 0


def test_bench_checks_every_algorithm_and_allows_only_a_few_trials_to_differ():
    names = {algorithm.name for algorithm in _agreement.algorithms()}
    assert names >= {f"good_arm.{name}" for name in jb.good_arm.__all__}
    assert names >= {f"discovery.{name}" for name in jb.discovery.__all__}
    assert _agreement.Check("ucb", 10, 120, []).agrees
    assert not _agreement.Check("ucb", 10, 30, []).agrees
    assert not _agreement.Check("ucb", 10, 120, ["simple_regret"]).agrees


@pytest.mark.parametrize(
    ("rates", "expected"), [([1, 5, 30], 64), ([9, 5, 30], 64), ([9, 11, 30], 4), ([1, 2, 9], None)]
)
def test_break_even_is_where_a_device_gets_ahead_for_good(rates, expected):
    assert _bench.break_even(dict(zip([4, 16, 64], rates, strict=True)), {4: 8, 16: 10}) == expected
