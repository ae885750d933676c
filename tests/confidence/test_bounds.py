import jax
import numpy as np
import pytest
from scipy import optimize, special

from jaxbandit import confidence
from jaxbandit.confidence import BOUNDS, Samples
from tests.reference.bounds import radius

f32 = np.float32
COUNTS = np.array([1, 2, 3, 10, 100, 10**4, 10**6, 10**8], np.int32)
each_bound = pytest.mark.parametrize("name", BOUNDS)


def samples(count, mean, sigma=0.5, low=0.0, high=1.0):
    return Samples(np.asarray(count, np.int32), f32(mean), f32(sigma), f32(low), f32(high))


def call(name, field, *arguments):
    return np.asarray(jax.jit(getattr(BOUNDS[name], field))(*arguments), np.float64)


def kl(m, q):
    return special.rel_entr(m, q) + special.rel_entr(1 - m, 1 - q)


@pytest.mark.parametrize("name", ["lil", "stitched"])
def test_the_published_formulas(name):
    width = call(name, "upper", samples(COUNTS, 0, sigma=2), f32(np.log(20)))
    np.testing.assert_allclose(width, 2 * radius(name, COUNTS, 0.05), rtol=1e-5)


def test_stitched_is_no_narrower_than_the_boundary_whose_constants_it_rounds():
    eta, s = 2.041, 1.4
    scale = (eta**0.25 + eta**-0.25) ** 2 / 2
    for delta in (0.999, 0.05, 1e-9):
        union = np.log(special.zeta(s) / (delta * np.log(eta) ** s))
        exact = np.sqrt(scale * (s * np.log(np.log(eta * COUNTS)) + union) / COUNTS)
        ratio = call("stitched", "upper", samples(COUNTS, 0, 1), f32(-np.log(delta))) / exact
        assert ((ratio >= 1) & (ratio < 1.001)).all()


def test_the_mixture_has_the_known_values_of_confseq():
    rho = 100 / (2 * np.log(10) + np.log(1 + 2 * np.log(10)))
    assert confidence._mixture_level(f32(100), f32(1), rho) == pytest.approx(-0.06502391, abs=1e-6)
    boundary = np.sqrt(100 * confidence._mixture_z_squared(f32(100), f32(np.log(20)), rho))
    assert 27.66071 <= boundary <= 27.661


@pytest.mark.parametrize("level", [0.001, 3.0, 60.0])
def test_the_mixture_bound_is_where_the_martingale_reaches_its_level(level):
    total = COUNTS * call("mixture", "upper", samples(COUNTS, 0, 1), f32(level))
    z = total / np.sqrt(COUNTS + 1.0)
    reached = np.log(4 / (COUNTS + 1.0)) / 2 + z**2 / 2 + special.log_ndtr(z)
    assert (reached > level - 1e-4).all() and (reached < level + 2e-3).all()


@pytest.mark.parametrize("level", [0.001, 3.0, 60.0])
def test_the_bernoulli_bound_is_tight_and_survives_rounding(level):
    means = [0, 1e-7, 1e-4, 0.01, 0.3, 0.5, 0.9, 0.9999, 1 - 1e-7, 1]
    counts, means = (grid.ravel() for grid in np.meshgrid(COUNTS, means))
    budgets = (level + np.log(4.0 * counts) / 2) / counts

    def root(m, budget, end):
        if kl(m, end) <= budget:
            return end
        return optimize.brentq(lambda q: kl(m, q) - budget, m, end, xtol=1e-18)

    for field, end, sign in (("upper", 1 - 1e-15, 1), ("lower", 1e-15, -1)):
        exact = np.array([root(m, b, end) for m, b in zip(means, budgets, strict=True)])
        excess = sign * (call("bernoulli", field, samples(counts, means), f32(level)) - exact)
        width = np.abs(exact - means)
        assert (excess > -1e-6 * width - 1e-14).all()
        assert (excess < 1e-3 * width + 2e-6).all()


def test_the_bernoulli_penalty_covers_the_beta_mixture_at_fractional_sums_too():
    for count in COUNTS[:6]:
        total = np.linspace(0, count, 1001)
        mixture = special.betaln(total + 0.5, count - total + 0.5) - np.log(np.pi)
        best_fit = -count * (special.entr(total / count) + special.entr(1 - total / count))
        assert (best_fit - mixture).max() <= confidence._bernoulli_penalty(f32(count)) + 1e-6


def test_the_bernoulli_bound_follows_the_range_and_is_narrow_for_rare_events():
    rare, level = samples(10**4, 0.01), f32(3)
    upper = call("bernoulli", "upper", rare, level)
    assert upper - 0.01 < (call("mixture", "upper", rare, level) - 0.01) / 3
    stars = samples(10**4, 1.04, low=1, high=5)
    assert call("bernoulli", "upper", stars, level) == pytest.approx(1 + 4 * upper)


@each_bound
def test_evidence_inverts_the_lower_bound(name):
    arm = samples(COUNTS[3:, None], 0.6)
    levels = f32([[2.5, 4, 9, 15]])
    evidence = call(name, "evidence", arm, f32(call(name, "lower", arm, levels)))
    np.testing.assert_allclose(evidence, np.broadcast_to(levels, evidence.shape), rtol=2e-3)


@each_bound
def test_evidence_is_zero_without_a_gap_and_never_nan(name):
    arm = samples(COUNTS[:, None, None], [[0], [0.5], [1]])
    thresholds = f32([-1e9, 0, 0.5, 1, 1e9])
    evidence = call(name, "evidence", arm, thresholds)
    assert (evidence[:, arm.mean <= thresholds] == 0).all()
    assert (evidence >= 0).all() and (evidence[-1, arm.mean > thresholds] > 100).all()


def test_lil_gives_no_evidence_where_it_is_unproven():
    arm = samples(50, 0.6)
    assert call("lil", "evidence", arm, f32(call("lil", "lower", arm, f32(2.3)))) == 0


REWARDS = {
    "normal": (0.5, lambda rng, shape: rng.normal(0.5, 0.5, shape)),
    "coin": (0.5, lambda rng, shape: rng.random(shape) < 0.5),
    "clicks": (0.01, lambda rng, shape: rng.random(shape) < 0.01),
    "continuous": (0.25, lambda rng, shape: rng.beta(0.1, 0.3, shape)),
}


@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, "normal") for name in ("lil", "stitched", "mixture")]
    + [("bernoulli", kind) for kind in ("coin", "clicks", "continuous")],
)
def test_a_bound_covers_at_all_counts_and_one_half_as_wide_does_not(name, kind):
    (truth, draw), counts, delta = REWARDS[kind], np.arange(1, 1001), 0.05
    means = draw(np.random.default_rng(0), (2000, len(counts))).cumsum(1) / counts
    for field, sign in (("upper", 1), ("lower", -1)):
        width = sign * (call(name, field, samples(counts, means), f32(-np.log(delta))) - means)
        error = sign * (truth - means)
        assert (error > width).any(1).mean() <= delta
        assert (error > width / 2).any(1).mean() > delta


def test_the_default_bound_is_one_that_is_proven_at_delta():
    assert [confidence.resolve(None, delta) for delta in (0.09, 0.1)] == ["lil", "stitched"]
    with pytest.raises(ValueError, match=r"at most 0\.09"):
        confidence.resolve("lil", 0.1)
    with pytest.raises(ValueError, match="bound must be one of"):
        confidence.resolve("kl", 0.05)
