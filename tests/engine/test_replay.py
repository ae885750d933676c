"""Replays: which score each pull gives, and what a result may claim."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxbandit as jb
from jaxbandit.protocol import Pull, Recommendation
from tests.support import hlo
from tests.support.engine import assert_same, chunks, trace_as_on

ARMS, ITEMS = 40, 5
NUMBERED = np.arange(ARMS)[:, None] * 10.0 + np.arange(ITEMS) ** 2  # a score names its cell
UNIFORM = jb.good_arm.uniform()


def orders(trace):
    """[arms, pulls of each] the squared item that each pull gave."""
    return np.array([trace.rewards[trace.arms == arm] - 10 * arm for arm in range(ARMS)])


@pytest.mark.parametrize("shared", [True, False])
def test_each_arm_gives_each_item_once_and_then_its_mean_on_every_layout(shared):
    arms = jb.replay(NUMBERED, shared=shared)
    given = orders(jb.trace(UNIFORM, arms, pulls=7 * ARMS))
    assert (np.sort(given[:, :ITEMS]) == np.arange(ITEMS) ** 2).all()
    assert (given[:, ITEMS:] == 6).all()
    assert (len(np.unique(given, axis=0)) == 1) == shared
    for platform in ("gpu", "tpu"):
        again = trace_as_on(platform, UNIFORM, arms, pulls=7 * ARMS)
        np.testing.assert_array_equal(orders(again), given)


def test_orders_are_uniform_and_those_of_two_arms_are_independent():
    arms = jb.replay(NUMBERED, shared=False)
    traces = [jb.trace(UNIFORM, arms, pulls=7 * ARMS, trial=trial) for trial in range(60)]
    given = np.array([orders(trace)[:, :ITEMS] for trace in traces])
    _, counts = np.unique(given.reshape(-1, ITEMS), axis=0, return_counts=True)
    assert len(counts) == 120 and stats.chisquare(counts).pvalue > 0.01
    neighbours = stats.contingency.crosstab(given[:, ::2, 0].ravel(), given[:, 1::2, 0].ravel())
    assert stats.chi2_contingency(neighbours.count).pvalue > 0.01


def test_resampling_repeats_items_evenly_and_keeps_the_guarantee():
    arms = jb.replay(NUMBERED, replace=True)
    values, counts = np.unique(orders(jb.trace(UNIFORM, arms, pulls=4_000)), return_counts=True)
    assert values.tolist() == [0, 1, 4, 9, 16] and stats.chisquare(counts).pvalue > 0.01
    assert jb.simulate(UNIFORM, arms, pulls=10, trials=1).guarantee == UNIFORM.guarantee


def test_control_of_the_false_discovery_rate_gets_an_order_for_each_arm():
    given = orders(jb.trace(jb.discovery.uniform(1e3), jb.replay(NUMBERED), pulls=5 * ARMS))
    assert len(np.unique(given, axis=0)) > 20


def test_a_users_algorithm_is_told_of_the_items():
    def observe(context, total, pull, reward):
        return 10 * total + context.item

    def report(context, total):
        shape = jnp.float32(context.items + context.shared_items / 2)
        return Recommendation(jnp.int32(0), total, shape, jnp.bool_(False))

    first = Pull(jnp.int32(0), jnp.int32(0))
    parts = {"init": lambda *_: jnp.float32(0), "select": lambda *_: first}
    mine = jb.Algorithm(name="mine", goal="good_arm", observe=observe, report=report, **parts)
    report = jb.trace(mine, jb.replay(NUMBERED), pulls=7).report
    assert (report.mean, report.lower_bound) == (123455, 5.5)


def test_a_replay_resumes_claims_nothing_unproven_and_refuses_other_scores(tmp_path):
    run = {"pulls": 150, "trials": 3, "chunk_size": 50}
    arms, path = jb.replay(NUMBERED), tmp_path / "checkpoint"
    with chunks(interrupt_at=1), pytest.raises(KeyboardInterrupt):
        jb.simulate(UNIFORM, arms, **run, checkpoint=path)
    for other in (jb.replay(NUMBERED[:, ::-1]), jb.replay(NUMBERED, shared=False)):
        with pytest.raises(ValueError, match="arms"):
            jb.simulate(UNIFORM, other, **run, checkpoint=path)
    result = jb.simulate(UNIFORM, arms, **run, checkpoint=path)
    assert_same(result, jb.simulate(UNIFORM, arms, **run))
    assert result.guarantee.startswith("Nothing is proven where items")


@pytest.mark.parametrize("fan_out", [None, 16], ids=["one kernel", "in step"])
def test_dealing_items_copies_no_per_arm_state(fan_out):
    assert hlo.state_copies(UNIFORM, jb.replay(np.eye(3_000, 4)), fan_out) == []


@pytest.mark.parametrize(
    ("scores", "options", "message"),
    [
        ([1, 2], {}, "scores must have 2 dimension"),
        ([[1, np.nan]], {}, r"scores\[0, 1\] is nan"),
        ([[1, 3]], {"reward_range": (0, 2)}, r"in reward_range, but scores\[0, 1\] is 3"),
        ([[3, 3]], {}, "reward_range is needed"),
        ([[0, 1]], {"shared": True, "replace": True}, "shared cannot go with replace"),
        (np.broadcast_to(0.0, (10**5, 10**4)), {}, "at most 100,000,000"),
    ],
)
def test_bad_scores_are_refused(scores, options, message):
    with pytest.raises(ValueError, match=message):
        jb.replay(scores, **options)
