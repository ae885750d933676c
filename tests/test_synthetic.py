import numpy as np
import pytest

from jaxbandit import synthetic


def test_two_level_raises_m_arms_by_epsilon():
    arms = synthetic.two_level(5, 2, 0.5, baseline=-1, sigma=3)
    assert arms.means.tolist() == [-0.5, -0.5, -1, -1, -1]
    assert (arms.kind, arms.sigma) == ("gaussian", 3)


@pytest.mark.parametrize("m", [0, 1, 4])
def test_two_level_can_be_bernoulli_with_any_number_of_good_arms(m):
    arms = synthetic.two_level(4, m, 0.25, baseline=0.5, kind="bernoulli")
    assert arms.means.tolist() == [0.75] * m + [0.5] * (4 - m)
    assert (arms.kind, arms.sigma) == ("bernoulli", 0.5)


def test_tiers_repeat_each_mean():
    arms = synthetic.tiers([1, 2, 1e3], [2, 1, 0])
    assert arms.means.tolist() == [2, 1, 1] + [0] * 1000
    assert arms.sigma == 1


def test_captions_have_the_contests_mean_and_spread():
    arms = synthetic.captions()
    assert (arms.n, arms.kind) == (9061, "bernoulli")
    assert arms.means.mean() == pytest.approx(0.2127, abs=1e-4)
    assert arms.means.std() == pytest.approx(0.0641, abs=1e-4)
    assert (np.diff(arms.means) < 0).all()


@pytest.mark.parametrize(("n", "hit_rate", "hits"), [(13071, 0.03, 392), (1, 0.03, 0), (7, 1, 7)])
def test_screen_has_exact_nulls_and_clear_hits(n, hit_rate, hits):
    means = synthetic.screen(n, hit_rate=hit_rate).means
    assert (means == 0).sum() == n - hits
    assert ((means > 1) & (means < 2)).sum() == hits


def test_every_instance_is_named_as_synthetic():
    instances = [
        synthetic.two_level(2, 1, 1),
        synthetic.tiers([1], [0]),
        synthetic.captions(1),
        synthetic.screen(1),
    ]
    assert len(instances) == len(synthetic.__all__)
    assert all(arms.name.startswith("synthetic") for arms in instances)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: synthetic.two_level(3, 4, 0.1), "m must be at most 3"),
        (lambda: synthetic.two_level(1e12, 4, 0.1), "n must be at most"),
        (lambda: synthetic.two_level(3, 1, 0), "epsilon must be positive"),
        (lambda: synthetic.two_level(3, 1, 0.6, baseline=0.5, kind="bernoulli"), "baseline"),
        (lambda: synthetic.two_level(3, 1, 0.1, kind="poisson"), "kind must be one of"),
        (lambda: synthetic.two_level(3, 1, 0.1, kind="bernoulli", sigma=1), "sigma is for"),
        (lambda: synthetic.tiers([1, 2], [0.5]), "means has 1 entries for 2 sizes"),
        (lambda: synthetic.tiers([1.5], [0.5]), "sizes must be a whole number"),
        (lambda: synthetic.tiers([1e12], [0.5]), "sum of sizes must be at most"),
        (lambda: synthetic.tiers([5, 5], [0.5, 2], kind="bernoulli"), r"means\[1\] is 2"),
        (lambda: synthetic.captions(0), "n must be at least 1"),
        (lambda: synthetic.screen(hit_rate=3), "hit_rate must be in"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
