import jax
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit._core import brackets
from jaxbandit.good_arm import bracketed_halving
from tests.reference.bracketed_halving import replay
from tests.support.engine import trace_as_on
from tests.support.hlo import state_copies


@pytest.mark.parametrize(
    ("n", "options", "fan_out", "platform"),
    [
        (1, {}, None, "cpu"),
        (37, {}, 4, "cpu"),
        (100, {"first_bracket": 6, "growth": 3, "pace": 0.5, "stop_at_n": True}, None, "cpu"),
        (37, {}, None, "gpu"),
        (150, {"stop_at_n": True}, None, "tpu"),
    ],
)
@pytest.mark.shipped(n=[100])
def test_matches_the_reference_pull_for_pull(n, options, fan_out, platform):
    algorithm, pulls = bracketed_halving(**options), 6_000
    arms = jb.bernoulli(np.linspace(0.2, 0.8, n))
    trace = trace_as_on(platform, algorithm, arms, pulls=pulls, fan_out=fan_out)
    plan = brackets.Brackets.of(brackets.resolve("theory", **options)).plan(n, pulls)
    slots = np.asarray(jax.jit(lambda arms: arms.all())(trace.initial_state.arms))
    members = [
        slots[2 * start :][:size].tolist()
        for start, size in zip(plan.segments.first, plan.sizes, strict=True)
    ]
    assert [len(set(bracket)) for bracket in members] == plan.sizes.tolist()
    pulled, recommended = replay(members, algorithm.settings, trace.rewards)
    assert trace.arms.tolist() == pulled
    assert trace.recommended.tolist() == recommended


def test_finds_the_best_of_a_few_arms():
    arms = jb.gaussian(np.linspace(0, 2, 6))
    result = jb.simulate(bracketed_halving(stop_at_n=True), arms, pulls=10_000, trials=20)
    assert result.simple_regret(10_000).max() == 0


def test_a_pull_copies_no_state():
    assert state_copies(bracketed_halving(), jb.bernoulli(np.linspace(0, 1, 5_000))) == []
