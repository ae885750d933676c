"""What every algorithm must do. A new factory in any goal's package is picked up here."""

import json
import re
import zlib

import jax
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit._core.steps import steps_of
from tests.support import compiling, hlo
from tests.support.algorithms import DEFAULTS
from tests.support.engine import DENSE, trace_as_on

OTHER_PATHS = {
    "theory": jb.good_arm.infinite_ucb(preset="theory"),
    "independent": jb.good_arm.infinite_lucb(draw="independent"),
    "bernoulli bound": jb.good_arm.ucb(bound="bernoulli"),
    "nested": jb.discovery.infinite_ucb(0.5, draw="nested"),
    "fwer-fwpd": jb.discovery.infinite_ucb(0.5, control="fwer-fwpd"),
}
BY_NAME = {x.name: x for x in DEFAULTS} | OTHER_PATHS
each_default = pytest.mark.parametrize("algorithm", DEFAULTS, ids=lambda a: a.name)
each_path = pytest.mark.parametrize("algorithm", BY_NAME.values(), ids=BY_NAME)
x64 = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64


@each_default
def test_settings_are_json_and_rebuild_the_algorithm(algorithm):
    family, name = algorithm.name.split(".")
    again = getattr(getattr(jb, family), name)(**json.loads(json.dumps(algorithm.settings)))
    assert (again.settings, again.guarantee) == (algorithm.settings, algorithm.guarantee)


@each_default
def test_it_solves_an_easy_problem_alike_alone_or_in_a_batch_with_x64_on_or_off(algorithm):
    arms = jb.bernoulli([0.1] * 9 + [0.95] + [0.2] * 3)
    with compiling.options(*compiling.SHIPPED):
        result = jb.simulate(algorithm, arms, pulls=3_000, trials=6, seed=3)
    with x64(True):
        alone = jb.trace(algorithm, arms, pulls=3_000, seed=3, trial=5)
    if algorithm.goal == "good_arm":
        assert result.recommendation().tolist() == [9] * 6
        in_batch = result.recommendation(result.times)[5]
        np.testing.assert_array_equal(in_batch, alone.recommended[result.times - 1])
    elif algorithm.goal == "top_k":
        assert (result.selection() == 9).any(axis=1).all()
        np.testing.assert_array_equal(
            result.selection(result.times)[5], alone.selected[result.times - 1]
        )
    else:
        assert result.true_discoveries().tolist() == [1] * 6
        assert result.time_to_discover(1)[5] == alone.report.accepted_at[9]


@each_path
@pytest.mark.parametrize("fan_out", [None, 16], ids=["one kernel", "in step"])
def test_the_loop_copies_no_per_arm_state(algorithm, fan_out):
    if steps_of(algorithm).capabilities.scores_all_arms:
        pytest.skip("it declares that every pull passes over all the arms")
    assert hlo.state_copies(algorithm, jb.bernoulli(np.linspace(0, 1, 3_000)), fan_out) == []


@each_path
def test_the_loop_lowers_cleanly_for_accelerators(algorithm):
    with x64(True):  # the harder case: nothing may be promoted
        module = hlo.exported(algorithm, jb.bernoulli(np.linspace(0, 1, 3_000)))
    assert "stablehlo.while" in module
    assert not re.findall(
        r"custom_call @\w*callback|stablehlo\.(?:send|recv|infeed|outfeed)", module
    )
    assert not re.findall(r"tensor<[\dx]+xf64>", module)
    assert not re.findall(r"tensor<[\dx]+x128xi64>", module)


def test_the_copy_check_catches_a_pass_over_all_arms():
    plain = jb.good_arm.ucb()

    def observe(*arguments):
        state = plain.observe(*arguments)
        return state._replace(arms=state.arms.rescored(upper=state.arms.all().mean, lower=0.0))

    wasteful = jb.Algorithm(**{**vars(plain), "name": "wasteful", "observe": observe})
    assert hlo.state_copies(wasteful, jb.bernoulli(np.linspace(0, 1, 3_000)))


@pytest.mark.parametrize("enabled", [False, True])
def test_small_gaps_survive_a_large_offset(enabled):
    arms = jb.gaussian([1e4, 1e4 + 0.004, 1e4 - 0.3], 0.1)
    with x64(enabled):
        result = jb.simulate(jb.good_arm.uniform(), arms, pulls=150_000, trials=8)
    assert result.recommendation().tolist() == [1] * 8
    assert result.estimated_mean.mean() == pytest.approx(1e4 + 0.004, abs=5e-4)


@pytest.mark.parametrize(
    ("arm", "enabled"), [(jb.bernoulli([0.7]), False), (jb.gaussian([1e4 + 0.004], 0.1), True)]
)
def test_a_mean_is_accurate_after_a_hundred_million_pulls(arm, enabled):
    with x64(enabled):
        result = jb.simulate(jb.good_arm.uniform(), arm, pulls=1e8, trials=1)
    four_standard_errors = 4 * float(arm.sigma) / 1e4
    assert result.estimated_mean[0] == pytest.approx(arm.means[0], rel=0, abs=four_standard_errors)


@pytest.mark.parametrize(
    "algorithm",
    [
        jb.good_arm.infinite_lucb(first_bracket=4, draw="independent"),
        jb.good_arm.bracketed_halving(),
        jb.discovery.infinite_ucb(0.5, first_bracket=4, draw="independent"),
        jb.discovery.ucb(0.5),
        jb.discovery.evalue_search(0.5),
    ],
    ids=lambda a: a.name,
)
def test_trials_that_go_in_step_do_not_disturb_each_other(algorithm):
    arms = jb.gaussian(np.linspace(-2, 3, 21))
    together = jb.simulate(algorithm, arms, pulls=600, trials=8, fan_out=4)
    in_turn = jb.simulate(algorithm, arms, pulls=600, trials=8)
    events = "last_recommended" if algorithm.goal == "good_arm" else "accepted"
    assert len(getattr(together.record, events).arm) > 8
    np.testing.assert_array_equal(getattr(together.record, events), getattr(in_turn.record, events))


@pytest.mark.parametrize(
    ("algorithm", "platform"),
    [(x, DENSE[zlib.crc32(name.encode()) % 3]) for name, x in BY_NAME.items()],
    ids=lambda x: getattr(x, "name", x),
)
def test_the_dense_layout_makes_the_pulls_of_the_trees(algorithm, platform):
    """Which the other tests hold to the plain references. An algorithm's name picks its device."""
    n = 5 if platform == "dense gpu" else 19  # A CPU passes over 16 at a time; a GPU, one by one.
    arms = jb.gaussian(np.linspace(-1, 2, n), 0.5)
    if algorithm.needs_range:
        arms = jb.bernoulli(np.linspace(0, 1, n))
    dense, trees = (trace_as_on(x, algorithm, arms, pulls=300, seed=2) for x in (platform, "cpu"))
    np.testing.assert_array_equal(dense.arms, trees.arms)
    np.testing.assert_array_equal(dense.recommended, trees.recommended)
    np.testing.assert_array_equal(dense.selected, trees.selected)
    assert dense.stopped_at == trees.stopped_at
    jax.tree.map(lambda *x: np.testing.assert_allclose(*x, atol=1e-3), dense.report, trees.report)
