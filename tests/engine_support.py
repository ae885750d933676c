"""A tiny user's algorithm, which compiles quickly, and ways to compare and interrupt runs."""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxbandit as jb
from jaxbandit.engine.wave import Wave
from jaxbandit.protocol import Pull, Recommendation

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
    log, advance = [], Wave.advance

    def logged(wave, end):
        log.append((wave.size, wave.pulls, end))
        if len(log) == interrupt_at:
            signal.raise_signal(signal.SIGINT)
        advance(wave, end)

    # A shell starts background jobs with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with mock.patch.object(Wave, "advance", logged):
            yield log
    finally:
        signal.signal(signal.SIGINT, before)


def pulls_in(log):
    return sum(trials * (end - begin) for trials, begin, end in log)


def cores(count):
    return mock.patch("jaxbandit.engine.devices.usable_cores", return_value=count)


def python(script, *arguments):
    """Start a script that can import this module."""
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parent), "JAX_PLATFORMS": "cpu"}
    environment["JAX_ENABLE_X64"] = str(int(jax.config.jax_enable_x64))
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.Popen(command, env=environment)
