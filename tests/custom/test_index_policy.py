import functools
import math
import random
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from experiments.own_algorithms import ucb_index
from jaxbandit._core import kernel
from jaxbandit.engine import _job
from jaxbandit.protocol import Pull, Recommendation
from tests.reference.rivals import check_index_policy
from tests.support.engine import brackets_of, trace_as_on

ARMS = jb.gaussian(np.linspace(-1, 1, 9), 0.8)
x64 = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64


def optimistic(arm, params):
    return arm.mean + params["c"] * arm.sigma * jnp.sqrt(jnp.log(2 * arm.count) / arm.count)


def group_of(index, **settings):
    return _job.build([(jb.index_policy(index, **settings), ARMS)], pulls=10).groups[0]


def assert_follows(trace, index, sign=1):
    order = brackets_of(trace.initial_state.arms)[0].tolist()
    check_index_policy(order, index, trace.arms, sign * trace.rewards)


@pytest.mark.parametrize("platform", ["cpu", "gpu", "tpu"])
def test_it_pulls_the_highest_index(platform):
    arms = jb.gaussian([0.0, 0.01, -1], 0.8)  # two pass the counts that are looked up
    pulls = 15_000 if platform == "cpu" else 500
    for sign in (1, -1):
        algorithm = jb.index_policy(optimistic, c=9, minimize=sign < 0)
        trace = trace_as_on(platform, algorithm, arms, pulls=pulls)
        assert_follows(trace, lambda n, mean: mean + 7.2 * math.sqrt(math.log(2 * n) / n), sign)


@pytest.mark.parametrize(
    ("settings", "built_in"),
    [
        ({}, jb.good_arm.ucb()),
        (
            {"threshold": 0, "below": True, "brackets": "theory"},
            jb.discovery.infinite_ucb(0, control="fwer", below=True, preset="theory"),
        ),
    ],
    ids=["alone", "in brackets, with a threshold"],
)
def test_ucb_as_an_index_is_the_built_in(settings, built_in):
    algorithm = jb.index_policy(ucb_index, **settings)
    mine, theirs = (jb.trace(x, ARMS, pulls=250) for x in (algorithm, built_in))
    np.testing.assert_equal(
        (mine.arms, mine.recommended, mine.report), (theirs.arms, theirs.recommended, theirs.report)
    )
    assert algorithm.guarantee == built_in.guarantee
    assert jb.index_policy(ucb_index, **algorithm.settings).settings == algorithm.settings


def test_no_bound_on_time_is_claimed_for_an_index():
    for goal in ({}, {"threshold": 0}):
        assert (
            "H_" not in jb.index_policy(ucb_index, brackets="theory", delta=0.01, **goal).guarantee
        )


def test_false_discoveries_stay_rare_under_an_index_that_chases_noise():
    def chasing(arm, params):
        return (arm.mean - params["threshold"]) * jnp.sqrt(arm.count)

    algorithm = jb.index_policy(chasing, threshold=0.0, delta=0.3, bound="mixture")
    result = jb.simulate(algorithm, jb.gaussian(np.zeros(9)), pulls=1_000, trials=600)
    assert 0 < result.fwer() < result.estimate("fwer").high < 0.3


def test_a_program_is_reused_until_the_traced_function_changes(tmp_path):
    weights = np.array([1.0, 0.0], np.float32)

    def make(c):
        return jb.index_policy(lambda arm, p: p["c"] * (weights * arm.mean).sum(), name="a.b", c=c)

    run = {"pulls": 100, "trials": 4, "keep_counts": True}
    first = jb.simulate(make(1), ARMS, checkpoint=tmp_path / "run", **run)
    with mock.patch.object(kernel, "compiled_kernel", side_effect=AssertionError("compiled")):
        sweep = jb.sweep(make, ARMS, grid={"c": [1, -1]}, **run)
    np.testing.assert_array_equal(sweep.sel(c=1).pull_counts(), first.pull_counts())
    assert sweep.best("cumulative_regret").coords == {"c": 1}

    algorithm = make(1)
    key = _job.build([(algorithm, ARMS)], pulls=10).groups[0].key
    weights[0] = 2
    assert _job.build([(algorithm, ARMS)], pulls=10).groups[0].key != key
    with pytest.raises(ValueError, match="differs in code"):
        jb.simulate(algorithm, ARMS, checkpoint=tmp_path / "run", **run)
    spoilt, weights = weights, np.array([1.0, 0.0], np.float32)
    spoilt[0] = -1  # the kept program was traced with it, and another batch size compiles anew
    again = jb.simulate(make(1), ARMS, batch_size=1, **run)
    np.testing.assert_array_equal(again.pull_counts(), first.pull_counts())
    assert group_of(lambda arm, _: arm.mean).key != group_of(lambda arm, _: arm.sigma).key


def test_every_kind_of_operation_that_is_let_into_the_kernel_runs_there():
    table, special = jnp.linspace(1, 0, 500), jax.scipy.special

    def busy(arm, params):
        n, x = arm.count, jax.nn.sigmoid(arm.mean)
        few = jnp.arange(32.0) * x
        parts = [
            table[n.astype(jnp.int32)], jnp.abs(x), jnp.arctan(x), jnp.ceil(x), jnp.cos(x),
            special.erf(x), special.erfinv(x / 2), special.erfc(x),
            jnp.exp2(x), jnp.expm1(x), jnp.floor(x), x**3, x**n, n % 3,
            jnp.round(x), jax.lax.rsqrt(n), jnp.sign(x), jnp.sin(x), jnp.tanh(x), jnp.log1p(n),
            few.max(), few.min(), few.sum(), few.argmax(), jax.nn.relu(x), jnp.square(x),
            jax.lax.fori_loop(0, 3, lambda _, y: y / 2 + 0.1, x),
            jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, n),
            jax.lax.cond(x > 0.5, lambda: x + 1.0, lambda: n * 2.0),
        ]  # fmt: skip
        table[0] * params["idle"]  # XLA must not be left with a parameter that nothing reads
        return arm.mean + 1 / n + jnp.minimum(jnp.abs(sum(parts)) * 1e-12, 1)

    assert group_of(busy, idle=1).is_builtin
    trace = jb.trace(jb.index_policy(busy, idle=1), ARMS, pulls=200)
    assert_follows(trace, lambda n, mean: mean + 1 / n)


def test_other_operations_fall_back_and_see_the_users_dtypes():
    seen = set()

    def sorting(arm, params):
        seen.add((arm.count.dtype.name, jnp.zeros(1).dtype.name))
        return jnp.sort(jnp.array([arm.mean, 1 / arm.count]))[1]

    with x64(False):
        assert not group_of(sorting).is_builtin
        assert_follows(
            jb.trace(jb.index_policy(sorting), ARMS, pulls=200), lambda n, x: max(x, 1 / n)
        )
    assert seen == {("float32", "float32")}
    assert not group_of(lambda arm, _: (jnp.arange(33.0) * arm.mean).sum()).is_builtin


def test_nan_is_an_error():
    with pytest.raises(ValueError, match="function of mine gave NaN"):
        jb.trace(jb.index_policy(lambda x, _: jnp.sqrt(x.mean), name="mine"), ARMS, pulls=50)


@pytest.mark.parametrize(
    ("index", "settings", "message"),
    [
        (3, {}, "index must be a function"),
        (optimistic, {}, r"index reads params\['c'\]"),
        (optimistic, {"c": "3"}, "c must be a finite number"),
        (lambda arm: arm.mean, {}, "function of .arm, params."),
        (lambda arm, _: math.sqrt(arm.count), {}, "write it with jax.numpy"),
        (lambda arm, _: arm.pulls, {}, "reads only arm.count"),
        (lambda arm, _: jnp.ones(2), {}, "one real number"),
        (lambda arm, _: None, {}, "one real number"),
        (lambda arm, _: arm.mean + random.random(), {}, "would freeze"),
        (lambda arm, _: arm.mean + np.random.default_rng().normal(), {}, "would freeze"),
        (ucb_index, {"below": True}, "below needs a threshold"),
        (ucb_index, {"threshold": 0, "minimize": True}, "minimize is for a good arm"),
        (ucb_index, {"threshold": 0, "control": "fwer-fwpd"}, "control must be one of"),
        (ucb_index, {"threshold": 0, "greedy": 1}, "greedy needs brackets"),
        (ucb_index, {"brackets": True, "recommend": "mean"}, "recommend must be"),
        (ucb_index, {"name": "good_arm.ucb"}, "not that of a built-in"),
    ],
)
def test_bad_input_is_refused_before_anything_is_compiled(index, settings, message):
    with pytest.raises(ValueError, match=message):
        group_of(index, **settings)


def test_the_public_table_reads_writes_and_ranks_by_arm():
    def init(context, key):
        return jb.ArmTable.create(context, key, {"count": 0, "last": 0.0}, last=jnp.inf)

    def select(context, table):
        arm = table.best("last", without=(context.pulls + 1) % context.n)
        return Pull(arm, arm)

    def observe(context, table, pull, reward):
        record = {"count": table[pull.arm]["count"] + 1, "last": reward}
        return table.set(pull.arm, record, last=reward)

    def report(context, table):
        return Recommendation(table.best("last"), table[3]["count"], table[3]["last"], False)

    make = functools.partial(jb.Algorithm, name="a", goal="good_arm", init=init, select=select)
    trace = jb.trace(make(observe=observe, report=report), ARMS, pulls=200)
    last = np.full(9, np.inf)
    for t, (arm, reward) in enumerate(zip(trace.arms, trace.rewards, strict=True)):
        assert arm != (t + 1) % 9 and last[arm] == np.delete(last, (t + 1) % 9).max()
        last[arm] = reward
    assert trace.report[:3] == (last.argmax(), (trace.arms == 3).sum(), last[3])

    with pytest.raises(ValueError, match="set needs the scores"):
        jb.trace(make(observe=lambda _, x, *rest: x.set(0, x[0]), report=report), ARMS, pulls=9)
