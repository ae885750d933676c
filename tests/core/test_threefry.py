"""Our generator gives fixed numbers, which are JAX's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit._core import randomness, threefry
from jaxbandit.engine import _placement

pytestmark = pytest.mark.quick


def test_a_trials_keys_and_coins_are_these_numbers():
    words = randomness.key_words(7, np.array([0, 123_456], np.int32))
    assert words[1].tolist() == [
        [743714365, 988157264],
        [701140210, 3876209166],
        [2492031762, 3383566730],
    ]
    coins = randomness.coins_of_blocks(words[1], np.array([0, 3]))
    assert (np.array(coins)[[0, 1, 511]] * 2**23).tolist() == [7051162, 816514, 5318279]


@pytest.mark.parametrize("partitionable", [True, False])
def test_it_draws_what_jax_does(partitionable):
    key, index = jax.random.key(11), np.arange(256)
    ours = threefry.from_jax(key)
    with threefry.legacy(not partitionable):
        words = threefry.bits(ours, index, 256)
        halves = [threefry.bits(threefry.split(ours, half, 2), index, 256) for half in (0, 1)]
        thirds = jnp.stack(threefry.split(ours, np.arange(3), 3), axis=1)
    with jax.threefry_partitionable(partitionable):
        np.testing.assert_array_equal(threefry.uniform(words), jax.random.uniform(key, (256,)))
        np.testing.assert_array_equal(threefry.normal(words), jax.random.normal(key, (256,)))
        expected = jax.random.randint(key, (256,), 0, 9_061)
        np.testing.assert_array_equal(threefry.below(9_061, *halves), expected)
        np.testing.assert_array_equal(thirds, jax.random.key_data(jax.random.split(key, 3)))


def test_a_simulation_depends_on_no_flag_of_jax(monkeypatch):
    def pulls():
        monkeypatch.setattr(_placement, "_cache", type(_placement._cache)())
        algorithm = jb.good_arm.top_two(0.1)  # which uses the shuffle and the coins
        return jb.trace(algorithm, jb.gaussian(np.linspace(0, 1, 9)), pulls=300, seed=4).arms

    usual = pulls()
    with jax.threefry_partitionable(False), jax.default_prng_impl("rbg"):
        np.testing.assert_array_equal(pulls(), usual)
