import jax
import numpy as np
import pytest

import jaxbandit as jb


def rewards_by_arm(arms, pulls=20_000):
    trace = jb.trace(jb.good_arm.uniform(), arms, pulls=pulls)
    return [trace.rewards[trace.arms == arm] for arm in range(arms.n)]


def test_bernoulli_arms_pay_at_their_rates():
    rates = [rewards.mean() for rewards in rewards_by_arm(jb.bernoulli([0, 0.3, 1]))]
    assert rates == [0, pytest.approx(0.3, abs=0.02), 1]


def test_gaussian_arms_have_their_own_scales():
    first, second = rewards_by_arm(jb.gaussian([1e4, 1e4 + 1], [0.1, 2]))
    assert [first.mean(), second.mean()] == pytest.approx([1e4, 1e4 + 1], abs=0.06)
    assert [first.std(), second.std()] == pytest.approx([0.1, 2], rel=0.03)


def test_categorical_arms_pay_each_rating_at_its_rate():
    arms = jb.categorical([[0.2, 0.5, 0.3], [0, 0, 1]], [5, -1, 2])
    assert (arms.means.tolist(), arms.reward_range, arms.sigma) == ([1.1, 2], (-1, 5), 3)
    first, second = rewards_by_arm(arms)
    assert [np.mean(first == v) for v in (5, -1, 2)] == pytest.approx([0.2, 0.5, 0.3], abs=0.02)
    assert set(second) == {2}


def test_function_arms_work_without_means_and_keep_their_labels():
    arms = jb.from_function(lambda key, arm: arm + jax.random.normal(key), sigma=1, labels="abc")
    result = jb.simulate(jb.good_arm.ucb(), arms, pulls=500, trials=4)
    assert set(result.recommended_label()) == {"c"}
    with pytest.raises(ValueError, match="means"):
        result.simple_regret()


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: jb.bernoulli([0.1, np.nan]), r"means\[1\] is nan"),
        (lambda: jb.bernoulli([0.1, 1.2]), r"means must be in \[0, 1\]"),
        (lambda: jb.bernoulli([]), "means is empty"),
        (lambda: jb.bernoulli([0.1], labels=["a", "b"]), "labels"),
        (lambda: jb.gaussian([0, 1], [1, 0]), "sigma"),
        (lambda: jb.gaussian([0, 1], [1, 1, 1]), "sigma"),
        (lambda: jb.categorical([[0.5, 0.4]]), "probabilities must sum to 1"),
        (lambda: jb.from_function(lambda key, arm: 0.0, 3), "sigma or reward_range"),
    ],
)
def test_bad_arms_get_one_line_that_names_the_argument(build, named):
    with pytest.raises(ValueError, match=named) as caught:
        build()
    assert "\n" not in str(caught.value)
