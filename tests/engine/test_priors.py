"""Priors and pull counts. A trial under a prior must be the trial that its own means would give."""

import json
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from tests.support.engine import as_on, assert_same, chunks

PRIOR = jb.from_prior(lambda key: jax.random.normal(key, (6,)), sigma=0.7)
RUN = {"pulls": 300, "trials": 5, "seed": 2, "keep_counts": True}


@pytest.mark.parametrize("minimize", [False, True])
def test_good_arm_metrics_use_each_trials_own_truth(minimize):
    algorithm = jb.good_arm.ucb(minimize=minimize)
    result = jb.simulate(algorithm, PRIOR, **RUN)
    assert len(np.unique(result.means)) == 30
    for trial, means in enumerate(result.means):
        fixed = jb.simulate(algorithm, jb.gaussian(means, 0.7), **RUN)
        for metric in (
            lambda x: x.pull_counts(),
            lambda x: x.cumulative_regret(),
            lambda x: x.simple_regret(x.times),
            lambda x: x.picked_best([2, 300]),
            lambda x: x.time_to_good([0, 0.4]),
        ):
            np.testing.assert_allclose(metric(result)[trial], metric(fixed)[trial], rtol=1e-6)
    assert "mean cumulative regret" in result.summary()


def test_discovery_metrics_use_each_trials_own_truth():
    algorithm = jb.discovery.ucb(0.2, below=True)
    result = jb.simulate(algorithm, PRIOR, **RUN)
    accepted = [result.accepted(trial) for trial in range(5)]
    np.testing.assert_array_equal(result.positives, result.means < 0.2)
    found = [
        (means[table.arm] < 0.2).sum() for means, table in zip(result.means, accepted, strict=True)
    ]
    assert result.true_discoveries().tolist() == found and sum(found) > 5
    assert result.tpr() == pytest.approx(np.mean(found / result.positives.sum(axis=1)))
    np.testing.assert_array_equal(accepted[3]["mean"], result.means[3, accepted[3].arm])
    assert "of 6 on average" in result.summary()


def test_a_mean_at_the_threshold_is_null_in_float32_too():
    arms = jb.from_prior(lambda key: jnp.float32(0.1) + (jax.random.uniform(key, (6,)) < 0.5))
    result = jb.simulate(jb.discovery.ucb(0.1), arms, **RUN)
    np.testing.assert_array_equal(result.positives, result.means > 1)


def test_an_accelerator_counts_the_same_pulls_of_the_same_means():
    expected = jb.simulate(jb.good_arm.ucb(), PRIOR, **RUN)
    with as_on("tpu"):
        result = jb.simulate(jb.good_arm.ucb(), PRIOR, **RUN)
    np.testing.assert_array_equal(result.cumulative_regret(), expected.cumulative_regret())


def test_uniform_sampling_of_two_uniform_arms_regrets_a_sixth_of_its_pulls():
    arms = jb.from_prior(lambda key: jax.random.uniform(key, (2,)), kind="bernoulli")
    result = jb.simulate(jb.good_arm.uniform(), arms, pulls=600, trials=3_000, keep_counts=True)
    _, low, high = result.estimate("cumulative_regret")
    assert low < 100 < high < low + 6
    chosen = result.means[np.arange(3_000), result.recommendation()]
    assert np.abs(result.estimated_mean - chosen).mean() < 0.025


def test_paired_trials_share_their_means_through_sweeps_checkpoints_and_files(tmp_path):
    def run(arms=PRIOR, **options):
        return jb.sweep(jb.good_arm.ucb, arms, grid={"delta": [0.05, 0.01]}, **RUN | options)

    path = tmp_path / "checkpoint"
    with chunks(interrupt_at=2), pytest.raises(KeyboardInterrupt):
        run(checkpoint=path, chunk_size=100)
    run(checkpoint=path).save(tmp_path / "sweep")
    first, second = jb.load(tmp_path / "sweep").results
    assert_same(first, jb.simulate(jb.good_arm.ucb(), PRIOR, **RUN))
    np.testing.assert_array_equal(first.means, second.means)
    assert json.loads(np.load(tmp_path / "sweep")["header"].tobytes())["version"] == 3
    assert not np.isin(run(seed=3).results[0].means, first.means).any()

    other = jb.from_prior(lambda key: 2 * jax.random.normal(key, (6,)), sigma=0.7)
    with pytest.raises(ValueError, match="differs in arms"):
        run(other, checkpoint=path)
    with pytest.raises(ValueError, match="differs in keep_counts"):
        run(checkpoint=path, keep_counts=False)


def test_without_counts_no_array_of_all_means_is_held():
    arms = jb.from_prior(lambda key: jax.random.uniform(key, (10_000,)), kind="bernoulli")
    jb.simulate(jb.good_arm.ucb(), arms, pulls=20, trials=1)
    tracemalloc.start()
    result = jb.simulate(jb.good_arm.ucb(), arms, pulls=20, trials=1_000)
    regret, peak = result.simple_regret(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1_000 * 10_000 * 4 / 2
    assert result.means is None and regret.mean() == pytest.approx(1 / 3, abs=0.03)
    with pytest.raises(ValueError, match="keep_counts=True"):
        result.cumulative_regret()


def test_compare_takes_several_instances():
    instances = {"drawn": PRIOR, "fixed": jb.gaussian(np.arange(6), 0.7)}
    algorithms = [jb.good_arm.ucb(), jb.good_arm.ucb(exploration=9)]
    sweep = jb.compare(algorithms, instances, **RUN)
    assert list(sweep.axes) == ["algorithm", "arms"]
    assert_same(sweep.results[2], jb.simulate(algorithms[1], PRIOR, **RUN))
    assert sweep.best("cumulative_regret", over="arms").coords == {
        "algorithm": "ucb(exploration=1.0)"
    }

    fixed = sweep.results[1]
    np.testing.assert_allclose(
        fixed.cumulative_regret(), fixed.pull_counts() @ np.arange(5, -1, -1)
    )
    drawn = sweep.plot("pulls").lines[1].get_xydata()
    np.testing.assert_allclose(drawn.T, [np.arange(6), fixed.pull_counts().mean(axis=0)])


@pytest.mark.parametrize(
    ("prior", "settings", "message"),
    [
        ([0.1, 0.2], {}, "prior must be a function"),
        (lambda key: jax.random.normal(key), {}, "one mean for each arm"),
        (lambda key: np.random.default_rng().random(3), {}, "would freeze"),
        (lambda key: jax.random.normal(key, (3,)), {"kind": "bernoulli"}, r"are in \[0, 1\]"),
        (lambda key: jnp.ones(3), {"kind": "bernoulli", "sigma": 1}, "sigma is for"),
        (lambda key: jnp.ones(3), {"kind": "poisson"}, "kind must be one of"),
    ],
)
def test_a_bad_prior_is_refused(prior, settings, message):
    with pytest.raises(ValueError, match=message):
        jb.simulate(jb.good_arm.ucb(), jb.from_prior(prior, **settings), pulls=10)
