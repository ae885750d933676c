"""`jb.stepper`: the step of `simulate`, in a user's own loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from experiments._hlo import Loop
from experiments.policies import thompson
from tests.support import compiling
from tests.support.algorithms import DEFAULTS
from tests.support.engine import greedy

ARMS = jb.gaussian(np.linspace(-1, 2, 19), 0.5)
FEW = jb.bernoulli([0.1, 0.5, 0.8])
PULLS = 300
OTHERS = {
    "theory": jb.good_arm.infinite_ucb(preset="theory", growth=3, minimize=True),
    "policy": jb.policy(thompson, brackets={"first_bracket": 3}, threshold=0.5),
    "protocol": greedy(),
}


def keys_of(seed, trials):
    return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(seed), jnp.asarray(trials))


def run(sim, key, pulls=PULLS, **given):
    return jax.lax.scan(lambda state, _: sim.step(state), sim.init(key, **given), length=pulls)


def viewed(sim, key, **given):
    state, made = run(sim, key, **given)
    return sim.view(state), made


def one_of(batch, number):
    return jax.tree.map(lambda x: np.asarray(x)[number], batch)


@pytest.mark.parametrize(
    "algorithm", [*DEFAULTS, *OTHERS.values()], ids=[*(x.name for x in DEFAULTS), *OTHERS]
)
def test_every_algorithm_makes_the_pulls_of_simulate(algorithm):
    sim = jb.stepper(algorithm, ARMS, pulls=PULLS)
    view, made = one_of(jax.jit(jax.vmap(lambda key: viewed(sim, key)))(keys_of(2, [5, 0])), 1)
    trace = jb.trace(algorithm, ARMS, pulls=PULLS, seed=2)
    real = trace.arms >= 0
    np.testing.assert_array_equal(made.arm, trace.arms)
    np.testing.assert_array_equal(made.bracket, trace.brackets.turn)
    np.testing.assert_allclose(made.reward[real], trace.rewards[real], atol=1e-5)

    count = np.bincount(trace.arms[real], minlength=ARMS.n)
    total = np.bincount(trace.arms[real], trace.rewards[real], minlength=ARMS.n)
    np.testing.assert_array_equal(view.count, count)
    np.testing.assert_allclose(view.mean, total / np.maximum(count, 1), atol=1e-5)
    assert (view.pulls, view.stopped, view.failed) == (real.sum(), trace.stopped_at > 0, False)
    assert view.recommended == getattr(trace.report, "arm", -1)
    np.testing.assert_array_equal(view.accepted, getattr(trace.report, "accepted_at", 0) > 0)
    assert np.flatnonzero(view.selected).tolist() == sorted(getattr(trace.report, "arms", []))
    np.testing.assert_array_equal(view.brackets.holds.sum(1), trace.brackets.sizes)
    asked = made.bracket >= 0
    assert view.brackets.holds[made.bracket[asked], made.arm[asked]].all()
    assert view.brackets.open[made.bracket[asked]].all()


@pytest.mark.parametrize(
    ("arms", "pairing"),
    [
        (jb.gaussian([1e6, 1e6 + 1, 1e6 - 1], [1, 2, 3]), "arm"),
        (jb.replay(np.random.default_rng(0).random((3, 8))), "pull"),
    ],
    ids=["far from 0", "items"],
)
def test_select_and_observe_are_the_step_in_two_halves(arms, pairing):
    algorithm = jb.good_arm.paired(minimize=True)
    sim = jb.stepper(algorithm, arms, pulls=20, pairing=pairing)
    trace = jb.trace(algorithm, arms, pulls=20, pairing=pairing)
    whole = halves = sim.init(keys_of(0, [0])[0])
    for arm, reward in zip(trace.arms, trace.rewards, strict=True):
        whole, made = sim.step(whole)
        request = sim.select(halves)
        assert request.arm == made.arm == arm
        halves = sim.observe(halves, request, reward)
    jax.tree.map(np.testing.assert_array_equal, sim.view(halves), sim.view(whole))


def test_settings_and_means_may_be_traced_and_mapped_over_under_strict_flags():
    def factory(**settings):
        return jb.discovery.infinite_ucb(**settings, preset="theory", below=True)

    sim = jb.stepper(factory(threshold=100.0), jb.gaussian(ARMS.means + 100, 0.5), pulls=PULLS)
    params = {"pace": jnp.array([0.25, 8.0]), "threshold": jnp.array([100.0, 100.5])}
    means = 100 + np.float32([ARMS.means, ARMS.means[::-1]])

    def trial(params, means):
        return viewed(sim, jax.random.fold_in(jax.random.key(0), 0), params=params, means=means)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        views, made = jax.jit(jax.vmap(jax.vmap(trial, (None, 0)), (0, None)))(params, means)
    assert not views.failed.any()
    for i, j in np.ndindex(2, 2):
        algorithm = factory(**{name: float(values[i]) for name, values in params.items()})
        trace = jb.trace(algorithm, jb.gaussian(means[j], 0.5), pulls=PULLS)
        np.testing.assert_array_equal(made.arm[i, j], trace.arms)


def test_the_masks_show_brackets_opening_and_being_pruned():
    algorithm, arms = jb.good_arm.infinite_lucb(first_bracket=3), jb.gaussian([0] * 18 + [9])
    sim, history = jb.stepper(algorithm, arms, pulls=PULLS), jb.trace(algorithm, arms, pulls=PULLS)

    def look_then_step(state, _):
        return sim.step(state)[0], sim.view(state).brackets

    masks = jax.lax.scan(look_then_step, sim.init(keys_of(0, [0])[0]), length=PULLS)[1]
    pull, (_, sizes, opened_at, pruned_at) = np.arange(1, PULLS + 1)[:, None], history.brackets
    assert sizes.tolist() == [3, 6, 12, 19] and pruned_at.any()
    assert opened_at.tolist() == [1, 9, 31, 87]  # in rounds 1, 5, 16 and 44, of two pulls each
    np.testing.assert_array_equal(masks.open, pull >= opened_at)
    np.testing.assert_array_equal(masks.pruned, (pull >= pruned_at) & (pruned_at > 0))
    assert (masks.holds[0, :-1] <= masks.holds[0, 1:]).all()  # They are nested.


def test_a_prior_gives_each_key_its_own_means():
    arms = jb.from_prior(lambda key: 100 * jax.random.normal(key, (3,)), sigma=1e-3)
    key = jax.random.key(4)
    view = jax.jit(lambda: viewed(jb.stepper(jb.good_arm.uniform(), arms, pulls=PULLS), key)[0])()
    np.testing.assert_allclose(view.mean, arms.prior(jax.random.fold_in(key, 3)), atol=1e-2)


@pytest.mark.parametrize(
    "algorithm", [jb.good_arm.infinite_lucb(), jb.discovery.infinite_ucb(0.5)], ids=lambda x: x.name
)
def test_a_users_scan_copies_no_per_arm_state(algorithm):
    sim = jb.stepper(algorithm, jb.bernoulli(np.linspace(0, 1, 3_000)), pulls=PULLS)

    def trial(state):
        with jax.named_scope("each_pull"):
            return jax.lax.scan(lambda state, _: (sim.step(state)[0], None), state, length=PULLS)

    states = jax.eval_shape(jax.vmap(sim.init), keys_of(0, range(4)))
    text = jax.jit(jax.vmap(trial)).lower(states).compile(compiling.EMITTERS).as_text()
    assert Loop(text).large_writes(4 * 3_000 / 2) == []


def test_a_trial_that_has_gone_wrong_says_so():
    sim = jb.stepper(jb.good_arm.infinite_ucb(preset="theory"), FEW, pulls=4)
    state = sim.init(jax.random.key(0))
    with pytest.raises(ValueError, match="reward that is not finite, or is outside"):
        sim.view(sim.observe(state, sim.select(state), 2.0))
    with pytest.raises(ValueError, match="another request"):
        sim.view(sim.observe(sim.step(state)[0], sim.select(state), 1.0))
    for _ in range(5):
        assert not sim.view(state).failed
        state, _ = sim.step(state)
    with pytest.raises(ValueError, match="outrun its arrays"):
        sim.view(state)

    def failed(pace, mean):
        given = {"params": {"pace": pace}, "means": jnp.full(3, mean)}
        return sim.view(run(sim, jax.random.key(0), 4, **given)[0]).failed

    traced = jnp.array([16.0, 17.0, 0.0, 1.0]), jnp.array([0.5, 0.5, 0.5, 1.5])
    assert jax.jit(jax.vmap(failed))(*traced).tolist() == [False, True, True, True]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"params": {"pace": 2}}, "params may hold 'delta', 'exploration'"),
        ({"params": {"delta": 0.5}}, "lil"),
        ({"params": {"delta": [0.01, 0.02]}}, "use jax.vmap"),
        ({"means": [0.1, 0.2]}, r"shape \(3,\)"),
        ({"means": [0.1, 0.2, 3]}, r"means must be in \[0, 1\]"),
        ({"key": 0}, r"jax.random.key\(0\)"),
        ({"key": keys_of(0, [0, 1])}, "key must be one key"),
    ],
)
def test_init_refuses_what_it_cannot_run(given, message):
    with pytest.raises(ValueError, match=message):
        jb.stepper(jb.good_arm.ucb(), FEW, pulls=10).init(**{"key": jax.random.key(0), **given})
