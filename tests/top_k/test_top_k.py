"""The algorithms for the best k, and their results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import special

import jaxbandit as jb
from experiments import top_k as experiment
from jaxbandit.confidence import Samples, population
from jaxbandit.protocol import Pull, Selection
from tests.reference import top_k as reference
from tests.reference.betting import lowest_mean
from tests.support import FIXTURES
from tests.support.engine import trace_as_on

N, K, ITEMS = 9, 3, 60
rng = np.random.default_rng(0)
SCORES = special.expit(
    np.linspace(-2, 2, N)[:, None] + rng.normal(size=ITEMS) + rng.normal(size=(N, ITEMS))
)
ON_ITEMS = jb.replay(SCORES, reward_range=(0, 1))
upper, lower = (jax.jit(x, static_argnums=(2, 3)) for x in (population.upper, population.lower))


def test_uniform_follows_the_reference_until_no_item_is_left():
    trace = jb.trace(jb.top_k.uniform(K), ON_ITEMS, pulls=600)
    reference.check_uniform(trace, N)
    assert trace.stopped_at == SCORES.size
    assert trace.plot(Figure().subplots(2))[1].get_ylabel() == "Average true mean"


@pytest.mark.parametrize(("platform", "budget"), [("cpu", 200), ("gpu", 480)])
def test_successive_rejects_follows_the_reference(platform, budget):
    trace = trace_as_on(platform, jb.top_k.successive_rejects(K, budget), ON_ITEMS, pulls=600)
    made = reference.check_successive_rejects(trace, N, K, budget, ITEMS)
    assert budget - N <= made == trace.stopped_at <= budget


@pytest.mark.parametrize(("platform", "epsilon"), [("cpu", 0), ("tpu", 0.1)])
def test_certify_follows_the_reference_until_it_stops(platform, epsilon):
    def bounds(scores):
        if not scores:
            return 0, 1
        scores, levels = np.array(scores), np.log([N / 0.01, K / 0.04])
        seen = Samples(np.int32(len(scores)), *map(np.float32, (scores.mean(), 0.5, 0, 1)))
        plain = np.float32(levels - np.log(0.75))
        return (
            max(lower(seen, plain[0], ITEMS, True), lowest_mean(scores, levels[0], ITEMS)),
            min(upper(seen, plain[1], ITEMS, True), 1 - lowest_mean(1 - scores, levels[1], ITEMS)),
        )

    trace = trace_as_on(platform, jb.top_k.certify(K, epsilon), ON_ITEMS, pulls=600)
    stop = reference.check_certify(trace, N, K, epsilon, bounds, ITEMS, tolerance=1e-4)
    assert stop == trace.stopped_at < SCORES.size


def test_wrong_certificates_stay_within_delta_among_near_ties():
    arms = experiment.near_ties()[2]
    algorithm = jb.top_k.certify(experiment.K, experiment.EPSILON, delta=0.5)
    result = jb.simulate(algorithm, arms, pulls=arms.scores.size, trials=100)
    assert result.stopped.all() and (result.shortfall() > experiment.EPSILON).mean() <= 0.5
    assert (result.shortfall(20) > experiment.EPSILON).mean() > 0.9  # as a hasty stop would be


def test_the_lowest_of_each_trials_own_means_are_sought_on_plates(tmp_path):
    arms = jb.from_prior(lambda key: jax.random.uniform(key, (50,)), "bernoulli")
    algorithm = jb.top_k.successive_rejects(40, 900, minimize=True)
    result = jb.simulate(algorithm, arms, pulls=1_000, trials=4, plate=25, keep_counts=True)
    result.save(tmp_path / "run.npz")
    result, times = jb.load(tmp_path / "run.npz"), [40, 50, 60, 1_000]
    selection, best = result.selection(times), np.sort(result.means)[:, None, :40]
    selected = np.take_along_axis(result.means[:, None], selection, axis=2)
    regret = selected.mean(axis=2) - best.mean(axis=2)
    np.testing.assert_allclose(result.simple_regret(times), regret, atol=1e-6)
    np.testing.assert_allclose(result.shortfall(times), selected.max(2) - best.max(2), atol=1e-6)
    assert regret[:, -1].mean() < regret[:, 0].mean() / 4
    np.testing.assert_array_equal(selection[:, 1], selection[:, 2])  # The third plate is open.
    assert (selection[:, 0] != selection[:, 1]).any()


def own(choose, **options):
    """A user's algorithm, which goes round the arms and selects by their sums."""
    return jb.Algorithm(
        name="own",
        goal="top_k",
        init=lambda context, key: jnp.zeros(context.n, jnp.float32),
        select=lambda context, sums: Pull(context.pulls % context.n, jnp.int32(0)),
        observe=lambda context, sums, pull, reward: sums.at[pull.arm].add(reward),
        report=lambda context, sums: Selection(choose(sums), jnp.bool_(False)),
        options={"k": 2} | options,
    )


def test_a_users_algorithm_reports_a_selection():
    arms = jb.gaussian([3.0, 1.0, 4.0, 2.0], 0.1)
    algorithm = own(lambda sums: jax.lax.top_k(sums, 2)[1])
    sweep = jb.compare({"own": algorithm, "again": algorithm}, arms, pulls=4, trials=2)
    result = sweep.results[0]
    assert result.selection([2, 3])[0].tolist() == [[0, 1], [0, 2]]
    assert result.simple_regret([2, 3])[0].tolist() == [1.5, 0]
    assert result.estimate("picked_best", t=[2, 3]).value.tolist() == [0, 1]
    assert "exactly the best k" in sweep.summary() and "order within" in result.summary()
    assert "exactly" in sweep.plot("picked_best", Figure().subplots()).get_ylabel()
    assert [x["arm"] for x in result.to_dict()["selected"]] == [0, 2]
    assert {*result.to_frame("time")["metric"]} == {"simple_regret", "picked_best", "stopped"}


@pytest.mark.parametrize(
    ("arms", "message"),
    [([1, 1], "distinct arms"), ([0, 4], "arm 4"), ([0, 1, 2], r"k=2 arms.*\(3,\)")],
)
def test_a_wrong_selection_is_refused(arms, message):
    with pytest.raises(ValueError, match=message):
        jb.simulate(own(lambda sums: jnp.array(arms)), jb.bernoulli([0.5] * 4), pulls=4, trials=2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jb.top_k.uniform(0), "k must be at least 1"),
        (lambda: jb.top_k.certify(2.5, 0.1), "k must be a whole number"),
        (lambda: jb.top_k.successive_rejects(5, 5), "budget must be at least 6"),
        (lambda: jb.simulate(jb.top_k.uniform(N), ON_ITEMS, pulls=9), "from 1 to n - 1.*9"),
        (lambda: jb.stepper(own(None, k=0), ON_ITEMS, pulls=9), "from 1 to n - 1"),
        (lambda: jb.compare([own(None), jb.good_arm.ucb()], ON_ITEMS, pulls=9), "one goal"),
        (lambda: jb.plan(ON_ITEMS, algorithm=jb.top_k.uniform(2), budget=9), "plan.*best k"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_file_of_format_4_loads():
    result = jb.load(FIXTURES / "result-v4.npz")
    assert result.selected_labels().tolist() == [["b", "d"]] * 2
    assert result.picked_best().all() and result.stopping_time.tolist() == [18, 18]
