"""Limits on memory and cores, and what JAX may decline to say. Windows is a mock."""

import ctypes
import os
import struct
import sys
from types import SimpleNamespace
from unittest import mock

import jax
import pytest

import jaxbandit as jb
from jaxbandit._core import kernel
from jaxbandit._jax import NoKernelError
from jaxbandit.engine import _limits, _runner
from tests.support.engine import ARMS, RUN, assert_same, cores, greedy, python

MIB = 2**20
UNDER_ULIMIT = """
import resource, pytest
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
import jaxbandit as jb
arms = jb.bernoulli([0.5] * 10_000)
for trials in (150_000, 30_000):  # 30,000 would fit, if JAX itself took no address space
    with pytest.raises(ValueError, match="trials is too large.*`ulimit -v` leaves this process"):
        jb.simulate(jb.good_arm.ucb(), arms, pulls=10, at=[10], trials=trials, keep_counts=True)
"""


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Put a process's line of /proc/self/cgroup, and files under /sys/fs/cgroup, on 64 cores."""

    def put(line, files):
        for name, text in {"cgroup": line, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(_limits, "_PROCESS", tmp_path)
    monkeypatch.setattr(_limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    return put


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/slurm/job/step", {"slurm/job/memory.max": MIB, "slurm/job/step/memory.max": "max"}),
        ("0::/", {"memory.max": MIB}),
        ("4:memory:/job\n0::/", {"memory/job/memory.limit_in_bytes": MIB}),
        ("4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": MIB}),
    ],
)
def test_the_memory_limit_of_any_enclosing_cgroup_refuses_a_job(system, line, files):
    system(line, files)
    with pytest.raises(ValueError, match=r"\(its cgroup\) may use 1 MiB"):
        jb.simulate(jb.good_arm.ucb(), ARMS, pulls=10, trials=10_000)


@pytest.mark.parametrize(
    ("line", "files", "expected"),
    [
        ("0::/a/b", {"a/cpu.max": "250000 100000", "a/b/cpu.max": "max 100000"}, 3),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"cpu.max": "9000000 100000"}, 64),
        ("1:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": 200, "cpu/cpu.cfs_period_us": 100}, 2),
        ("1:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100}, 64),
    ],
)
def test_a_cpu_quota_limits_the_cores(system, line, files, expected):
    system(line, files)
    assert _limits.usable_cores() == expected


def test_windows_is_asked_for_its_memory(system, monkeypatch):
    def fill(status):
        assert struct.unpack_from("<I", status) == (64,) == (len(status),)
        struct.pack_into("<QQ", status, 8, 48 * 2**30, 2**30)
        return 1

    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    monkeypatch.setattr(_limits, "sys", SimpleNamespace(platform="win32"))
    assert _limits.memory_limit() == (48 * 2**30, "this machine has")
    windll.kernel32.GlobalMemoryStatusEx = lambda status: 0
    assert "unknown" in _limits.memory_limit().source


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_results_that_exceed_ulimit_are_refused_at_the_start():
    assert python(UNDER_ULIMIT).wait(timeout=300) == 0


def test_results_that_fill_the_host_are_blamed_and_not_the_device():
    failing = mock.Mock(wraps=_runner.advance, side_effect=[mock.DEFAULT] * 2 + [MemoryError()])
    with (
        cores(1),
        mock.patch.object(_runner, "advance", failing),
        pytest.raises(MemoryError, match="after 2 trials, whose results take"),
    ):
        jb.simulate(jb.good_arm.ucb(), ARMS, pulls=10, trials=5, batch_size=1)


def test_without_the_compilers_account_of_memory_a_job_runs_and_keeps_to_a_budget():
    expected = jb.simulate(greedy(), ARMS, **RUN)
    with mock.patch.object(jax.stages.Compiled, "memory_analysis", return_value=None):
        assert_same(jb.simulate(greedy(), ARMS, **RUN), expected)
        with pytest.raises(ValueError, match="memory is too small"):
            jb.simulate(greedy(), ARMS, **RUN, memory=100)


@pytest.mark.parametrize("executable", [None, SimpleNamespace(client=object())])
def test_machine_code_that_cannot_be_read_means_no_kernel(executable):
    lowered = mock.Mock(**{"compile.return_value.runtime_executable.return_value": executable})
    with pytest.raises(NoKernelError, match="cannot be read"):
        kernel.compiled_kernel(lowered)


def test_a_compiler_that_is_out_of_memory_does_not_mean_no_kernel():
    error = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: out of memory")
    with pytest.raises(jax.errors.JaxRuntimeError):
        kernel.compiled_kernel(mock.Mock(**{"compile.side_effect": error}))


def test_a_reward_function_in_plain_python_is_sent_to_search():
    arms = jb.from_function(lambda key, arm: [0.1, 0.2][int(arm)], 2, sigma=1)
    with pytest.raises(ValueError, match=r"use jb\.search"):
        jb.simulate(jb.good_arm.ucb(), arms, pulls=10)
