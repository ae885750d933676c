import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxbandit._core import brackets, shuffle, tournament
from jaxbandit.confidence._iterated_log import iterated_log


@pytest.mark.parametrize(("n", "fan_out"), [(1, 4), (2, 2), (3, 16), (37, 2), (300, 8), (37, 64)])
def test_tree_winners_are_the_first_argmax(n, fan_out):
    rng = np.random.default_rng(n)
    choices = np.array([-np.inf, -2.5, -0.0, 0.0, 1e-30, 1.0, np.inf], np.float32)
    scores, slots = rng.choice(choices, (n, 2)), np.arange(n)[:, None]
    tree = tournament.build(jnp.asarray(scores), fan_out)

    @jax.jit
    def update(tree, slot, new, size):
        tree = tournament.update(tree, slot, new)
        return tree, (
            tournament.winner(tree),
            tournament.winner(tree, 0, tournament.power_of_two(-(-n // 4))),
            tournament.rival(tree, slot),
            tournament.rival(tree, slot, size),
            tournament.winner_around(tree, slot, size),
        )

    for _ in range(200):
        slot, size = rng.integers(n), 1 << rng.integers(n.bit_length())
        scores[slot] = rng.choice(choices, 2)
        tree, winners = update(tree, jnp.int32(slot), jnp.array(scores[slot]), jnp.int32(size))
        segment, prefix = slots // size == slot // size, slots < tournament.power_of_two(-(-n // 4))
        fields = True, prefix, slots != slot, segment & (slots != slot), segment
        for found, field in zip(winners, fields, strict=True):
            allowed = np.where(field, scores, -np.inf)
            np.testing.assert_array_equal(found.score, allowed.max(0))
            assert ((found.slot == allowed.argmax(0)) | (found.score == -np.inf)).all()


def test_brackets_open_when_the_paper_says():
    plan = brackets.layout(brackets.resolve("theory"), n=20, horizon=400)
    assert plan.opens.tolist() == [1, 2, 8, 24, 64, 160, 384]
    assert plan.sizes.tolist() == [2, 4, 8, 16, 20, 20, 20]
    plan = brackets.layout(brackets.resolve("practical"), n=300, horizon=10**9)
    assert plan.opens.tolist() == [1, 384, 896, 2048]
    assert plan.sizes.tolist() == [64, 128, 256, 300]


def test_the_tabulated_logarithm_has_float32_precision():
    counts = np.float32([*range(1, 5_000), *np.geomspace(1, 2.0**63, 50_000).round()])
    exact = np.log1p(np.log(counts.astype(float)))
    np.testing.assert_allclose(iterated_log(jnp.asarray(counts)), exact, rtol=4e-7, atol=2e-7)


def permutations(n, count):
    keys = jax.random.split(jax.random.key(0), count)
    return np.asarray(jax.vmap(lambda key: shuffle.permutation(key, n))(keys))


@pytest.mark.parametrize("n", [2, 3, 4, 5])
def test_all_permutations_of_a_few_arms_are_equally_likely(n):
    orders, counts = np.unique(permutations(n, 24_000), axis=0, return_counts=True)
    assert orders.tolist() == list(map(list, itertools.permutations(range(n))))
    assert stats.chisquare(counts).pvalue > 1e-3


def test_a_bracket_holds_as_many_of_the_first_arms_as_a_uniform_subset():
    drawn = permutations(1000, 3000)
    assert (np.sort(drawn) == np.arange(1000)).all()
    hits, exact = (drawn[:, :64] < 100).sum(1), stats.hypergeom(1000, 100, 64)
    assert hits.mean() == pytest.approx(exact.mean(), abs=0.15)
    assert hits.var() == pytest.approx(exact.var(), rel=0.1)
