import contextlib
import itertools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit._core.brackets import BracketPlan
from jaxbandit._core.frame import Frame, static_context
from jaxbandit._core.layouts import InStep
from jaxbandit.discovery import _turns, elimination, infinite_ucb, ucb, uniform
from jaxbandit.discovery._acceptance import StepUp
from jaxbandit.protocol import NO_ARM, Context
from tests.reference.discovery import Reference, step_up
from tests.support import compiling
from tests.support.engine import brackets_of, trace_as_on


def mixed(n, hits, gap=1.2, sigma=1.0):
    return jb.gaussian(np.where(np.arange(n) < hits, gap, 0.0), sigma=sigma)


def reference_for(algorithm, arms, state):
    sigma = np.broadcast_to(arms.sigma, arms.n)
    return Reference(algorithm.name, algorithm.settings, brackets_of(state.arms), sigma)


UNEVEN = mixed(150, 60, sigma=np.linspace(0.6, 1.4, 150))
COINS = jb.bernoulli(np.where(np.arange(70) < 30, 0.1, 0.6))
CASES = {
    "theory fdr": (infinite_ucb(0, preset="theory"), mixed(21, 17, 2.5), {"exhausted"}),
    "theory fwer": (
        infinite_ucb(0, preset="theory", control="fwer"),
        mixed(21, 21, 8),
        {"opened early"},
    ),
    "theory fwpd": (
        infinite_ucb(0, preset="theory", control="fwer-fwpd"),
        mixed(21, 15, 2),
        {"exhausted"},
    ),
    "practical": (
        infinite_ucb(0, first_bracket=16, greedy=0.5),
        UNEVEN,
        {"greedy", "pruned"},
    ),
    "practical fwpd": (
        infinite_ucb(0, control="fwer-fwpd", first_bracket=32),
        mixed(100, 50, 1.5),
        {"greedy", "second pull"},
    ),
    "no hits": (infinite_ucb(0), mixed(128, 0), {"greedy"}),
    "ucb": (ucb(0, delta=0.2), UNEVEN, {"several at once"}),
    "ucb fwpd": (
        ucb(0, control="fwer-fwpd", bh_level="deflated"),
        mixed(200, 190, 2),
        {"second pull"},
    ),
    "ucb fwer below": (ucb(0.6, control="fwer", below=True), COINS, set()),
    "nested": (infinite_ucb(0, first_bracket=16, draw="nested"), UNEVEN, {"greedy", "pruned"}),
    "threefold": (
        infinite_ucb(0, first_bracket=11, growth=3, pace=0.7, draw="nested"),
        UNEVEN,
        {"greedy", "pruned"},
    ),
    "hurried": (infinite_ucb(0, first_bracket=5, pace=40), UNEVEN, {"greedy"}),
    "uniform": (uniform(0), UNEVEN, {"several at once"}),
    "elimination": (elimination(0), mixed(64, 64), {"several at once"}),
}
ON_ACCELERATORS = ["practical", "theory fwpd", "ucb", "uniform", "elimination"]


@pytest.mark.parametrize(
    ("case", "platform"),
    [*((case, "cpu") for case in CASES), *itertools.product(ON_ACCELERATORS, ["gpu", "tpu"])],
)
@pytest.mark.shipped(case=ON_ACCELERATORS, platform=["cpu"])
def test_pulls_and_sets_match_the_reference(case, platform):
    algorithm, arms, events = CASES[case]
    is_slow = platform == "tpu" and "first_bracket" in algorithm.settings
    optimised = compiling.options({"xla_backend_optimization_level": 1}, {})
    with optimised if is_slow else contextlib.nullcontext():
        trace = trace_as_on(platform, algorithm, arms, pulls=2500, seed=1)
    reference = reference_for(algorithm, arms, trace.initial_state)
    for pull in zip(trace.arms, trace.rewards, trace.coins, strict=True):
        reference.follow(*pull)
    np.testing.assert_array_equal(trace.report.accepted_at, reference.accepted_at)
    assert events <= reference.events
    assert reference.accepted_at.any() == (case != "no hits")
    assert trace.stopped_at == (reference.pulls if reference.accepted_at.all() else 0)


@pytest.mark.skipif("JAXBANDIT_DATA" not in os.environ, reason="needs the real data")
def test_the_papers_algorithm_does_not_stall_on_the_screen():
    result = jb.simulate(infinite_ucb(0), jb.datasets.drosophila(), pulls=1e5, trials=16)
    assert (result.true_discoveries([25_000, 100_000]).mean(0) >= [95, 290]).all()


def test_cutoff_is_that_of_sorting_as_ranks_rise_and_fall():
    plan, rule = BracketPlan(256, 256), StepUp(deflated=False)

    @jax.jit
    def change(test, old_and_new):
        test = rule.update_ranks(plan, test, *old_and_new.astype("f4"), jnp.array([True]))
        test = rule.begin_test(plan, test, jnp.int32(0))._replace(
            cutoff=test.ranks.total[0], floor=1
        )
        descent = jax.lax.while_loop(
            lambda x: ~x[1], lambda x: rule.refine_cutoff(plan, x[0]), (test, False)
        )
        return test, descent[0].cutoff

    ranks = rule.start(InStep(16), plan, jnp.float32(256))  # at which a p-value is its rank
    rng, held, seen = np.random.default_rng(0), np.full(256, 999), set()
    for step in range(2500):
        arm, new = rng.integers(256), rng.integers(1, 400 - step // 8)
        ranks, cutoff = change(ranks, np.array([held[arm], new], np.int32))
        held[arm] = new
        assert cutoff == step_up(held, 256).sum()
        seen.add(int(cutoff))
    assert {0, 256} < seen


class Bench:
    """An algorithm's functions, called one pull at a time as a live experiment calls them."""

    def __init__(self, algorithm, arms, horizon=5000):
        known = static_context(algorithm, Frame(1.0, 0.0), arms.sigma, None)
        static = {"n": arms.n, "horizon": horizon, "fan_out": 16, "bounded": False}

        def compiled(function):
            def call(pulls, *args):
                traced = jax.tree.map(jnp.asarray, known)
                context = Context(pulls=pulls, coin=jnp.float32(0.5), **static, **traced)
                return function(context, *args)

            return jax.jit(call)

        for name in ("init", "select", "observe", "withhold", "report"):
            setattr(self, name, compiled(getattr(algorithm, name)))

    def plate(self, state, size):
        pulls = []
        while len(pulls) < size and (pull := self.select(np.int32(0), state)).arm != NO_ARM:
            pulls.append(pull)
            state = self.withhold(np.int32(0), state, pull)
        return pulls


@pytest.mark.parametrize(
    "algorithm",
    [
        infinite_ucb(0, first_bracket=4, draw="nested"),
        infinite_ucb(0, preset="theory", control="fwer-fwpd"),
    ],
    ids=["nested", "unshared"],
)
def test_plates_answered_late_and_out_of_order(algorithm):
    arms, rng = mixed(12, 8, 2.5), np.random.default_rng(0)
    bench = Bench(algorithm, arms, horizon=400)
    state = bench.init(np.int32(0), jax.random.key(0))
    reference, late = reference_for(algorithm, arms, state), 0
    for _ in range(16):
        pulls = bench.plate(state, 99)
        assert sorted(int(pull.arm) for pull in pulls) == [
            *np.flatnonzero(reference.accepted_at == 0)
        ]
        for index in rng.permutation(2 * len(pulls)):
            pull = pulls[index // 2]
            arm, turn = int(pull.arm), _turns.unpack(state.arms.plan, pull.tag)[0]
            reward = np.float32(rng.normal(arms.means[arm]))
            late += reference.accepted_at[arm] > 0
            state = bench.observe(np.int32(reference.pulls), state, pull, reward)
            reference.observe(int(turn.bracket), turn.in_cycle, arm, reward)
    report = bench.report(np.int32(reference.pulls), state)
    np.testing.assert_array_equal(report.accepted_at, reference.accepted_at)
    assert late > 0


@pytest.mark.parametrize(
    ("algorithm", "words"),
    [
        (infinite_ucb(0), "not proven: the proof needs preset='theory'"),
        (infinite_ucb(0, preset="theory"), "needs delta ≤ 0.025"),
        (infinite_ucb(0, preset="theory", delta=0.02), "rate is at most 0.04. If pulls are made"),
        (infinite_ucb(0, preset="theory", delta=0.02, greedy=0.5), "not proven"),
        (infinite_ucb(0, control="fwer"), "at most 0.1; a bound on the time"),
        (infinite_ucb(0, preset="theory", control="fwer-fwpd", delta=0.01), "delta < 1/600"),
        (infinite_ucb(0, preset="theory", control="fwer-fwpd", delta=0.001), "at most 0.01."),
        (ucb(0, delta=0.02), "needs bh_level='deflated'."),
        (uniform(0, control="fwer"), "at most 0.05."),
    ],
)
def test_guarantee_and_settings(algorithm, words):
    assert words in algorithm.guarantee
    rebuilt = getattr(jb.discovery, algorithm.name.split(".")[1])(**algorithm.settings)
    assert (rebuilt.settings, rebuilt.guarantee) == (algorithm.settings, algorithm.guarantee)


@pytest.mark.parametrize(
    ("factory", "keywords", "cause"),
    [
        (ucb, {"threshold": np.nan}, "threshold"),
        (ucb, {"delta": 1e-30}, "delta"),
        (ucb, {"delta": 0.25, "control": "fwer-fwpd"}, "delta"),
        (ucb, {"bh_level": "half"}, "bh_level"),
        (ucb, {"below": "yes"}, "below"),
        (uniform, {"control": "fwer-fwpd"}, "control"),
        (infinite_ucb, {"greedy": 1.5}, "greedy"),
        (infinite_ucb, {"control": "fwer-fwpd", "draw": "nested"}, "draw"),
    ],
)
def test_bad_settings_are_refused(factory, keywords, cause):
    with pytest.raises(ValueError, match=f"^{cause} must"):
        factory(**{"threshold": 0} | keywords)
