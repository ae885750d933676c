"""The command's cache of compiled programs, and its comparison of devices."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from jaxbandit.cli import _bench, _cache, main


@pytest.fixture
def environment(monkeypatch, tmp_path):
    own = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    monkeypatch.setattr(os, "environ", {**own, "XDG_CACHE_HOME": str(tmp_path)})
    return os.environ


def test_a_second_command_compiles_nothing(environment, tmp_path):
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
    assert environment == before


@pytest.mark.parametrize(
    ("rates", "expected"), [([1, 5, 30], 64), ([9, 5, 30], 64), ([9, 11, 30], 4), ([1, 2, 9], None)]
)
def test_break_even_is_where_a_device_gets_ahead_for_good(rates, expected):
    assert _bench.break_even(dict(zip([4, 16, 64], rates, strict=True)), {4: 8, 16: 10}) == expected
