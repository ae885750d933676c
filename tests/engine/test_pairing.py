"""`pairing="arm"`: an arm's k-th reward is the same in every cell."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxbandit as jb
from tests.support import FIXTURES
from tests.support.engine import trace_as_on

MEANS = np.linspace(0.3, 0.6, 5)
KINDS = {
    "gaussian": jb.gaussian(MEANS),
    "categorical": jb.categorical(np.c_[MEANS / 2, MEANS / 2, 1 - MEANS]),
    "function": jb.from_function(lambda key, arm: jax.random.normal(key), 5, sigma=1),
    "resampled": jb.replay(np.random.default_rng(0).random((5, 40)), replace=True),
}


def rewards_by_arm(trace):
    return [trace.rewards[trace.arms == arm] for arm in range(5)]


@pytest.mark.parametrize(
    ("kind", "platform"),
    [*zip(KINDS, ["dense cpu", "dense gpu", "gpu", "tpu"], strict=True)],
)
def test_an_arms_rewards_do_not_depend_on_the_algorithm_or_the_layout(kind, platform):
    run = {"pulls": 300, "pairing": "arm"}
    in_turn = rewards_by_arm(jb.trace(jb.good_arm.uniform(), KINDS[kind], **run))
    other = jb.good_arm.infinite_ucb(first_bracket=2, share=False)  # which counts in each bracket
    for first, second in zip(
        in_turn, rewards_by_arm(trace_as_on(platform, other, KINDS[kind], **run)), strict=True
    ):
        both = min(len(first), len(second))
        assert both >= 10 and len(set(first)) > 1
        np.testing.assert_allclose(first[:both], second[:both], atol=1e-5)
    assert not np.array_equal(in_turn[0], in_turn[1])


def test_it_halves_the_variance_of_a_difference_and_leaves_each_cell_alone(tmp_path):
    def regrets(pairing):
        run = {"pulls": 500, "trials": 2_000, "keep_counts": True, "pairing": pairing}
        grid, arms = {"exploration": [0.4, 0.5]}, jb.bernoulli(np.linspace(0.3, 0.6, 10))
        jb.sweep(jb.good_arm.ucb, arms, grid=grid, **run).save(tmp_path / "run.npz")
        cells = jb.load(tmp_path / "run.npz").results
        assert {cell.setup.pairing for cell in cells} == {pairing}
        return np.array([cell.cumulative_regret() for cell in cells])

    by_pull, by_arm = regrets("pull"), regrets("arm")
    assert np.diff(by_arm, axis=0).var() < np.diff(by_pull, axis=0).var() / 2
    assert (stats.ks_2samp(by_pull, by_arm, axis=1).pvalue > 0.01).all()


def test_a_checkpoint_remembers_it(tmp_path):
    run = {"pulls": 300, "trials": 1, "checkpoint": tmp_path / "run.ckpt"}
    jb.simulate(jb.good_arm.uniform(), KINDS["gaussian"], pairing="arm", **run)
    with pytest.raises(ValueError, match="differs in pairing"):
        jb.simulate(jb.good_arm.uniform(), KINDS["gaussian"], **run)


@pytest.mark.quick
def test_a_file_of_format_4_loads():
    result = jb.load(FIXTURES / "result-v4-pairing.npz")
    assert (result.setup.pairing, result.setup.own_settings) == ("arm", ("epsilon",))
    assert result.recommendation().tolist() == [1, 1]
