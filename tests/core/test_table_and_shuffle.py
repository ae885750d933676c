import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxbandit._core import brackets, shuffle, threefry
from jaxbandit._core.brackets import BracketPlan, Brackets
from jaxbandit._core.records import masked
from jaxbandit._core.table import Table
from jaxbandit._core.tally import Tally
from jaxbandit._jax import with_x64
from jaxbandit.confidence._iterated_log import iterated_log
from jaxbandit.protocol import Context

PLANS = {
    "one arm": BracketPlan(1, 1),
    "three": BracketPlan(3, 4),
    "nested": BracketPlan(300, 8, 7),
    "independent": BracketPlan(150, 2, 9, nested=False),
}


@pytest.mark.parametrize("plan", PLANS.values(), ids=PLANS)
@pytest.mark.parametrize(
    ("layout", "fan_out"), [("cpu", 4), ("gpu", 32), ("tpu", 32), ("in_step", 2), ("in_step", 512)]
)
def test_a_tables_leaders_are_the_first_argmax(layout, fan_out, plan):
    rng, rounds = np.random.default_rng(plan.n), 300
    unused = dict.fromkeys(
        ["horizon", "bounded", "params", "sigma", "low", "high", "pulls", "coin"]
    )
    context = Context(n=plan.n, fan_out=fan_out, layout=layout, **unused)
    choices = np.array([-np.inf, -2.5, -0.0, 0.0, 1e-30, 1.0, np.inf], np.float32)
    arms = np.asarray(jax.jit(plan.draw)(jax.random.key(0)))
    slots = rng.choice(np.flatnonzero(arms >= 0), (rounds, 2)).astype(np.int32)
    asked = rng.integers(plan.count, size=rounds, dtype=np.int32)
    news, wanted = rng.choice(choices, (rounds, 2)), rng.random(rounds) < 0.9

    def change(table, inputs):
        (slot, other), bracket, (a, b), wanted = inputs

        def write(table):
            seen = table[slot].add(np.float32(1))
            return table.set(table.sharing(seen.arm, slot), seen, a=a, b=b)

        table = (table.layout.when if layout == "cpu" else masked)(wanted, write, table)
        top = table.best("a", bracket)
        rivals = table.best("a", bracket, without=top.slot), table.best("b", bracket, without=other)
        return table, (top, *rivals, table.leaders("b"))

    @jax.jit
    def run(*inputs):
        table = Table.of(context, plan, Tally(jnp.asarray(arms)), a=0.0, b=-np.inf)
        table, found = jax.lax.scan(change, table, inputs)
        return found, table.all().count, table.rescored(a=arms.astype("f4"), b=0.0).leaders("a")

    with with_x64():
        found, counts, rescored = jax.device_get(run(slots, asked, news, wanted))

    place = np.arange(plan.slots) - plan.segments.first[:, None]
    members = (place >= 0) & (place < plan.sizes[:, None])

    def check(leader, index, scores, allowed):
        scores = np.where(allowed, scores, -np.inf)
        assert leader.score[index] == scores.max()
        assert leader.slot[index] == scores.argmax() or scores.max() == -np.inf

    a, b, pulls = np.zeros(plan.slots), np.full(plan.slots, -np.inf), np.zeros(plan.slots)
    for t, ((slot, other), bracket) in enumerate(zip(slots, asked, strict=True)):
        own, everyone = wanted[t] & (arms == arms[slot]), np.arange(plan.slots)
        a[own], b[own], pulls[own] = *news[t], pulls[own] + 1
        check(found[0], t, a, members[bracket])
        check(found[1], t, a, members[bracket] & (everyone != found[0].slot[t]))
        check(found[2], t, b, members[bracket] & (everyone != other))
        check(found[3], (t, bracket), b, members[bracket])
    np.testing.assert_array_equal(counts, pulls)
    for bracket in range(plan.count):
        check(rescored, bracket, arms, members[bracket])


def test_brackets_open_when_the_paper_says():
    plan = Brackets.of(brackets.resolve("theory")).plan(n=20, horizon=400)
    assert list(plan.opening_rounds()) == [2, 8, 24, 64, 160, 384]
    assert plan.sizes.tolist() == [2, 4, 8, 16, 20, 20, 20]
    plan = Brackets.of(brackets.resolve("practical")).plan(n=300, horizon=10**9)
    assert list(plan.opening_rounds()) == [384, 896, 2048]
    assert plan.sizes.tolist() == [64, 128, 256, 300]


def test_the_tabulated_logarithm_has_float32_precision():
    counts = np.float32([*range(1, 5_000), *np.geomspace(1, 2.0**63, 50_000).round()])
    exact = np.log1p(np.log(counts.astype(float)))
    np.testing.assert_allclose(iterated_log(jnp.asarray(counts)), exact, rtol=4e-7, atol=2e-7)


STORED_SHUFFLES = {  # by jax_threefry_partitionable, then by size: the first arms under key 5
    True: {
        3: [2, 1, 0],
        9_061: [1716, 1398, 4026],
        2**16: [45941, 39740, 11371],
        10**6: [454084, 585271, 488115],
    },
    False: {
        3: [1, 0, 2],
        9_061: [3744, 8883, 1837],
        2**16: [8750, 8943, 27434],
        10**6: [150469, 847202, 5582],
    },
}


@pytest.mark.parametrize("partitionable", [True, False])
def test_a_shuffle_draws_what_stored_experiments_were_made_with(partitionable):
    expected = STORED_SHUFFLES[partitionable]
    with threefry.legacy(not partitionable), jax.threefry_partitionable(not partitionable):
        drawn = jax.jit(
            lambda key: {n: shuffle.shuffled(threefry.from_jax(key), n, [3])[0] for n in expected}
        )(jax.random.key(5))
    assert {n: arms.tolist() for n, arms in drawn.items()} == expected


def permutations(n, count):
    keys = jax.random.split(jax.random.key(0), count)
    return np.asarray(
        jax.jit(jax.vmap(lambda key: shuffle.shuffled(threefry.from_jax(key), n, [n])[0]))(keys)
    )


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
