import jax
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit import good_arm
from tests.reference.brackets import width
from tests.reference.good_arm import Bracketed, CertifyingLucb, assert_best
from tests.support.engine import brackets_of, trace_as_on

RNG = np.random.default_rng(0)
INSTANCES = {
    "one": jb.bernoulli([0.4]),
    "two": jb.gaussian([0.0, 0.6]),
    "three tied": jb.bernoulli([0.5, 0.5, 0.5]),
    "37 ties": jb.bernoulli(RNG.choice([0.1, 0.5, 0.9], 37)),
    "21 scales": jb.gaussian(RNG.normal(size=21), RNG.uniform(0.1, 1, 21)),
    "more arms than pulls": jb.gaussian(RNG.normal(size=700), 0.2),
}
EVERYWHERE = [
    good_arm.infinite_ucb(preset="theory"),
    good_arm.infinite_lucb(first_bracket=2),
    good_arm.infinite_lucb(first_bracket=4, draw="independent"),
    good_arm.lucb(),
]
VARIANTS = [
    good_arm.infinite_ucb(first_bracket=2),
    good_arm.infinite_ucb(preset="theory", share=True, prune=True, delta=0.3),
    good_arm.infinite_lucb(preset="theory", prune=True, exploration=0.5),
    good_arm.infinite_lucb(first_bracket=2, stop_at_n=False, prune=False),
    good_arm.lucb(recommend="lower-bound"),
    good_arm.ucb(),
    good_arm.uniform(),
]


def drawn(search_state, settings, n):
    sets = [arms.tolist() for arms in brackets_of(search_state.arms)]
    sizes = [min(width(r, {"first_bracket": n, **settings}), n) for r in range(len(sets))]
    assert [len(set(arms)) for arms in sets] == sizes
    return sets


def check_against_reference(algorithm, arms, fan_out=None, platform="cpu"):
    trace = trace_as_on(platform, algorithm, arms, pulls=450, seed=1, fan_out=fan_out)
    reference = Bracketed(
        drawn(trace.initial_state, algorithm.settings, arms.n),
        arms.n,
        np.broadcast_to(arms.sigma, arms.n),
        algorithm.settings,
        algorithm.name.split(".")[1].removeprefix("infinite_"),
    )
    for arm, reward, recommended in zip(trace.arms, trace.rewards, trace.recommended, strict=True):
        reference.check_pull(arm, reward)
        assert_best(recommended, reference.candidates())


@pytest.mark.parametrize("instance", INSTANCES)
@pytest.mark.parametrize("algorithm", EVERYWHERE, ids=repr)
@pytest.mark.shipped(instance=["21 scales"])
def test_pulls_and_recommendations_match_the_reference(algorithm, instance):
    check_against_reference(algorithm, INSTANCES[instance], fan_out=None)


@pytest.mark.parametrize("algorithm", VARIANTS, ids=repr)
@pytest.mark.parametrize("fan_out", [None, 8])
@pytest.mark.shipped(algorithm=VARIANTS[-2:], fan_out=[None])
def test_variants_match_the_reference(algorithm, fan_out):
    check_against_reference(algorithm, INSTANCES["21 scales"], fan_out)


@pytest.mark.parametrize("algorithm", [*EVERYWHERE, *VARIANTS[-2:]], ids=repr)
@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_accelerators_layouts_match_the_reference(algorithm, platform):
    check_against_reference(
        algorithm,
        INSTANCES["more arms than pulls" if algorithm.settings.get("prune") else "37 ties"],
        platform=platform,
    )


THREEFOLD = good_arm.infinite_lucb(first_bracket=3, growth=3, pace=0.7)


@pytest.mark.parametrize(
    ("algorithm", "platform"),
    [
        *((THREEFOLD, platform) for platform in ("cpu", "gpu", "dense cpu")),
        (good_arm.infinite_ucb(preset="theory", growth=5, pace=30), "cpu"),
        (good_arm.infinite_ucb(first_bracket=6, draw="nested", stop_at_n=False), "cpu"),
    ],
)
def test_other_schedules_match_the_reference(algorithm, platform):
    check_against_reference(algorithm, INSTANCES["37 ties"], platform=platform)


def test_the_fused_step_of_a_gpu_matches_the_reference():
    arms = jb.gaussian(np.linspace(0, 1, 10), np.linspace(0.5, 1, 10))
    check_against_reference(good_arm.ucb(), arms, platform="fused gpu")


@pytest.mark.quick
def test_only_the_papers_own_schedule_claims_its_theorem():
    def claims(**schedule):
        return (
            "Theorem 2" in good_arm.infinite_ucb(preset="theory", delta=0.02, **schedule).guarantee
        )

    assert claims() and claims(pace=1, growth=2)
    assert not (claims(pace=2) or claims(growth=3) or claims(first_bracket=3))


EASY = [jb.bernoulli([0.4]), jb.bernoulli([0.1, 0.9, 0.9]), jb.gaussian(np.arange(5.0), 0.5)]


def certifying_lucb(state, algorithm, arms):
    settings = {key: algorithm.settings[key] for key in ("epsilon", "delta", "bound")}
    settings["counts_a_round"] = 3 if "share_samples" in algorithm.settings else 1
    order = drawn(state.search, {}, arms.n)
    sigma = np.broadcast_to(arms.sigma, arms.n)
    return CertifyingLucb(order, arms.n, sigma, {**settings, "recommend": "mean"}, "lucb")


@pytest.mark.parametrize(
    ("arms", "bound", "platform"),
    [
        *zip(EASY, [None, "lil", None], ["cpu"] * 3, strict=True),
        (EASY[2], None, "gpu"),
        (EASY[2], None, "tpu"),
    ],
)
@pytest.mark.shipped(platform=["cpu"], bound=[None])
def test_lucb_stops_when_the_reference_does(arms, bound, platform):
    algorithm = good_arm.lucb(0.5, bound=bound)
    trace = trace_as_on(platform, algorithm, arms, pulls=2_000)
    reference = certifying_lucb(trace.initial_state, algorithm, arms)
    for t in range(trace.stopped_at):
        assert reference.certified is None
        reference.check_pull(trace.arms[t], trace.rewards[t])
        if reference.certified is None:
            assert_best(trace.recommended[t], reference.candidates())
    assert set(trace.recommended[trace.stopped_at - 1 :]) == {reference.certified[0]}
    assert trace.report.lower_bound == pytest.approx(reference.certified[1], abs=1e-4)
    assert set(trace.arms[trace.stopped_at :]) == {-1}


@pytest.mark.parametrize(
    ("arms", "settings", "platform"),
    [
        (EASY[0], {}, "cpu"),
        (EASY[1], {}, "cpu"),
        (EASY[2], {"preset": "theory"}, "cpu"),
        (EASY[2], {"share_samples": True}, "cpu"),
        (EASY[2], {"preset": "theory", "share_samples": True}, "cpu"),
        (EASY[2], {}, "gpu"),
        (EASY[2], {"share_samples": True}, "tpu"),
    ],
)
@pytest.mark.shipped(platform=["cpu"], settings=[{}])
def test_best_of_both_matches_the_reference(arms, settings, platform):
    algorithm = good_arm.best_of_both(0.5, **settings)
    trace = trace_as_on(platform, algorithm, arms, pulls=4_000)
    sets = drawn(trace.initial_state.search, algorithm.settings, arms.n)
    sigma = np.broadcast_to(arms.sigma, arms.n)
    search = Bracketed(sets, arms.n, sigma, algorithm.settings, "ucb")
    lucb = certifying_lucb(trace.initial_state.lucb, algorithm, arms)
    for t in range(trace.stopped_at):
        assert lucb.certified is None
        asker, other = (lucb, search) if t % 2 else (search, lucb)
        asker.check_pull(trace.arms[t], trace.rewards[t])
        if "share_samples" in settings:
            other.overhear(trace.arms[t], trace.rewards[t])
        if lucb.certified is None:
            assert_best(trace.recommended[t], search.candidates())
    finalists = [*search.candidates(), (*lucb.certified, "certified")]
    assert_best(trace.recommended[-1], finalists)
    assert len(set(trace.recommended[trace.stopped_at - 1 :])) == 1


def wrong_certificates(algorithm, *claimed_sigmas):
    """For each, the share of trials that stop with one of the arms that just miss being good."""
    means = np.array([0.51, 0, 0, 0, 0])
    arms = {str(x): jb.from_function(noisy_means, means=means, sigma=x) for x in claimed_sigmas}
    for result in jb.compare([algorithm], arms, pulls=30_000, trials=400).results:
        assert result.stopped.all()
        yield np.mean(result.simple_regret() >= 0.5)


def noisy_means(key, arm):
    return 0.51 * (arm == 0) + jax.random.normal(key)


@pytest.mark.parametrize(
    ("algorithm", "allowed"),
    [
        (good_arm.lucb(0.5), 0.05),
        (good_arm.lucb(0.5, bound="lil"), 0.05),
        (good_arm.best_of_both(0.5, delta=0.02), 0.06),
        (good_arm.best_of_both(0.5, delta=0.02, share_samples=True), 0.06),
    ],
    ids=str,
)
def test_certificates_hold_their_error_rate_unless_the_bound_is_too_narrow(algorithm, allowed):
    honest, too_narrow = wrong_certificates(algorithm, 1.0, 0.05)
    assert honest <= allowed < too_narrow


def test_only_the_printed_algorithm_claims_the_theorem():
    assert "Theorem" in good_arm.infinite_ucb(preset="theory", delta=0.025).guarantee
    for algorithm in (
        good_arm.infinite_ucb(preset="theory", delta=0.05),
        good_arm.infinite_ucb(preset="theory", delta=0.025, share=True),
        good_arm.infinite_lucb(preset="theory", delta=0.025),
    ):
        assert "Nothing is proven" in algorithm.guarantee


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"delta": 0}, "delta"),
        ({"delta": float("nan")}, "delta"),
        ({"delta": 0.2, "bound": "lil"}, "delta"),
        ({"first_bracket": 1}, "first_bracket"),
        ({"draw": "nested", "share": False}, "share"),
        ({"preset": "fast"}, "preset"),
        ({"prune": "no"}, "prune"),
    ],
)
def test_bad_settings_are_named(settings, named):
    with pytest.raises(ValueError, match=named):
        good_arm.infinite_lucb(**settings)
