"""Users' functions and numbers that would give nonsense are refused, or handled exactly."""

import dataclasses
import random

import jax
import numpy as np
import pytest

import jaxbandit as jb
from tests.support.algorithms import DEFAULTS
from tests.support.engine import ARMS, RUN, greedy

GENERATOR = np.random.default_rng(0)


class Simulator:
    def __init__(self):
        self.generator = random.Random(0)

    def __call__(self, key, arm):
        return float(self.generator.random() < 0.999)


FROZEN = {
    "random": lambda key, arm: float(random.random() < 0.999),
    "numpy": lambda key, arm: 1.0 * (np.random.rand() < 0.999),
    "a global generator": lambda key, arm: 1.0 * GENERATOR.binomial(1, 0.999),
    "an object's generator": Simulator(),
    "a fresh generator": lambda key, arm: 1.0 * np.random.default_rng().binomial(1, 0.5),
    "beside the key": lambda key, arm: jax.random.uniform(key) * np.random.default_rng().random(),
}


def run(function):
    arms = jb.from_function(function, 3, reward_range=(0, 1))
    return jb.simulate(greedy(), arms, pulls=5, trials=1)


@pytest.mark.parametrize("function", FROZEN.values(), ids=FROZEN)
def test_random_numbers_that_jax_would_freeze_are_refused(function):
    with pytest.raises(ValueError, match=r"^function .* freeze one.*jax\.random"):
        run(function)


def test_fixed_data_from_a_seeded_generator_is_no_frozen_draw():
    def reward(key, arm):
        np.random.seed(1)
        return np.float32(np.random.rand())

    assert run(reward).estimated_mean[0] == pytest.approx(np.random.RandomState(1).rand())


@pytest.mark.parametrize(
    "function",
    [
        lambda key, arm: [0.1, 0.2, 0.3][arm],
        lambda key, arm: 1.0 if arm else 0.0,
        lambda _, arm: {0: 1}[arm],
    ],
)
def test_ordinary_python_is_pointed_to_experiments(function):
    with pytest.raises(ValueError, match=r"^function cannot be traced[^\n]*jb\.Experiment"):
        run(function)


def test_an_algorithm_that_draws_with_numpy_is_refused():
    def select(context, state):
        return jb.protocol.Pull(np.int32(GENERATOR.integers(context.n)), np.int32(0))

    with pytest.raises(ValueError, match=r"^greedy uses .*context\.coin"):
        jb.simulate(dataclasses.replace(greedy(), select=select), ARMS, **RUN)


@pytest.mark.parametrize("algorithm", DEFAULTS, ids=lambda algorithm: algorithm.name)
def test_the_scale_of_the_rewards_changes_no_pull(algorithm):
    def pulls(scale):
        family, name = algorithm.name.split(".")
        scaled = {
            k: v * scale for k, v in algorithm.params.items() if k in ("threshold", "epsilon")
        }
        rebuilt = getattr(getattr(jb, family), name)(**algorithm.settings | scaled)
        arms = jb.gaussian(np.linspace(-1, 2, 13) * scale, scale)
        return jb.trace(rebuilt, arms, pulls=1_000).arms.tolist()

    assert pulls(2.0**-70) == pulls(1.0) == pulls(2.0**70)


@pytest.mark.parametrize("sigma", [1e-40, 1e40])
def test_a_scale_that_float32_cannot_hold_is_refused(sigma):
    with pytest.raises(ValueError, match="rescale"):
        jb.simulate(jb.good_arm.ucb(), jb.gaussian([0.0, 0.0], sigma), pulls=5)
