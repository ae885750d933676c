"""A tiny user's algorithm, which compiles quickly, and ways to compare and interrupt runs."""

import contextlib
import os
import signal
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit._core import kernel
from jaxbandit.engine import _devices, _runner
from jaxbandit.protocol import Pull, Recommendation
from tests.support import ROOT, compiling

ARMS = jb.bernoulli(np.linspace(0.2, 0.8, 7))
RUN = {"pulls": 600, "trials": 6, "seed": 3}


def greedy(*, share=0.3, stop_after=1e9, on_trace=None):
    """Pulls at random with probability `share`, and stops once an arm has `stop_after` pulls."""

    def init(context, key):
        return key, jnp.zeros(context.n, jnp.int32), jnp.zeros(context.n, jnp.float32)

    def report(context, state):
        _, counts, sums = state
        arm = jnp.argmax(counts).astype(jnp.int32)
        mean = sums[arm] / jnp.maximum(counts[arm], 1)
        return Recommendation(arm, mean, -jnp.inf, counts[arm] >= context.params["stop_after"])

    def select(context, state):
        if on_trace:
            on_trace()
        key, counts, sums = state
        anyone = jax.random.randint(jax.random.fold_in(key, context.pulls), (), 0, context.n)
        best = jnp.argmax(sums / jnp.maximum(counts, 1))
        arm = jnp.where(context.coin < context.params["share"], anyone, best).astype(jnp.int32)
        return Pull(arm, arm)

    def observe(context, state, pull, reward):
        key, counts, sums = state
        live = ~report(context, state).stopped
        return key, counts.at[pull.arm].add(live), sums.at[pull.arm].add(live * reward)

    return jb.Algorithm(
        name="greedy",
        goal="good_arm",
        init=init,
        select=select,
        observe=observe,
        report=report,
        params={"share": share, "stop_after": stop_after},
    )


def assert_same(result, expected):
    assert result.setup.settings == expected.setup.settings
    assert result.setup.pulls == expected.setup.pulls
    jax.tree.map(
        lambda a, b: np.testing.assert_array_equal(a, b, strict=True),
        result.record,
        expected.record,
    )


@contextlib.contextmanager
def chunks(interrupt_at=None):
    """Yield a list of each chunk's (trials, begin, end). Press Ctrl-C in chunk `interrupt_at`."""
    log, advance = [], _runner.advance

    def logged(batches, end, threads):
        log.append((sum(map(len, batches)), batches[0].pulls, end))
        if len(log) == interrupt_at:
            signal.raise_signal(signal.SIGINT)
        return advance(batches, end, threads)

    with mock.patch.object(_runner, "advance", logged):
        yield log


def pulls_in(log):
    return sum(trials * (end - begin) for trials, begin, end in log)


def cores(count):
    return mock.patch("jaxbandit.engine._limits.usable_cores", return_value=count)


@contextlib.contextmanager
def as_on(platform):
    """Run on the CPU a platform's trees and loop; or with "dense tpu", its dense layout.

    A GPU's dense step takes one pull at a time here. Given two, a CPU's compiler copies the first
    into every use of its results, and does not finish. "fused gpu" keeps both, and merges nothing.
    """

    def style_for(_, group, trials, fan_out=None):
        if platform.startswith("dense "):
            style = _devices.dense_style(platform.removeprefix("dense "), group)
            return style._replace(fused_pulls=min(style.fused_pulls, 1))
        if platform == "fused gpu":
            return _devices.dense_style("gpu", group)
        return _devices.tree_style(platform, group, fan_out)

    unmerged = compiling.options({"xla_disable_hlo_passes": "fusion"}, {})
    with (
        mock.patch.object(_devices, "style_for", style_for),
        unmerged if platform == "fused gpu" else contextlib.nullcontext(),
    ):
        yield


DENSE = ["dense cpu", "dense gpu", "dense tpu"]


NO_KERNEL = ["ignored", "refused", "missing"]


@contextlib.contextmanager
def without_a_kernel(how):
    """Stand in for a JAX that cannot make one kernel, and expect the warning."""
    compile_ = jax.stages.Lowered.compile

    def refusing(lowered, *options, **named):
        if "xla_cpu_small_call" in lowered.as_text():
            raise jax.errors.JaxRuntimeError("UNIMPLEMENTED: Fusion kind not implemented on CPU")
        return compile_(lowered, *options, **named)

    patch = {
        "ignored": mock.patch.object(kernel, "_MARK", {"unheard_of": "1", "inlineable": "false"}),
        "refused": mock.patch.object(jax.stages.Lowered, "compile", refusing),
        "missing": mock.patch.dict(sys.modules, {"jax.experimental.xla_metadata": None}),
    }[how]
    with patch, pytest.warns(UserWarning, match="cannot compile the loop as one kernel"):
        yield


def trace_as_on(platform, *arguments, **options):
    with as_on(platform):
        return jb.trace(*arguments, **options)


def brackets_of(table):
    """The arms of each bracket, in the order of their slots."""
    with kernel.ONE_KERNEL.scope():
        arms = np.asarray(jax.jit(lambda table: table.all().arm)(table))
    runs = (
        arms[first:end]
        for first, end in zip(table.plan.segments.first, table.plan.ends, strict=True)
    )
    return [run[run >= 0] for run in runs]


def python(script, *arguments):
    """Start a script that can import this module."""
    environment = {
        **os.environ,
        "PYTHONPATH": str(ROOT),
        "JAX_PLATFORMS": "cpu",
    }
    environment["JAX_ENABLE_X64"] = str(int(jax.config.jax_enable_x64))
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.Popen(command, env=environment)
