import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.discovery import hdoc
from tests.reference import evalue_search as reference
from tests.support.engine import brackets_of, trace_as_on


@pytest.mark.parametrize(
    ("n", "below", "platform"),
    [(16, False, "cpu"), (22, True, "cpu"), (16, True, "gpu"), (22, False, "tpu")],
)
@pytest.mark.shipped(n=[16], platform=["cpu"])
def test_it_matches_the_reference_pull_for_pull(n, below, platform):
    means = np.linspace(0.5, 2, n) * np.resize([1, -1], n)
    sigmas = np.linspace(0.5, 1.5, n)
    trace = trace_as_on(platform, hdoc(0.0, below=below), jb.gaussian(means, sigmas), pulls=2500)
    seen = trace._replace(rewards=-trace.rewards if below else trace.rewards)
    accepted_at, stop = reference.hdoc(
        seen, brackets_of(trace.initial_state.arms)[0], 0.0, 0.05, sigmas
    )
    np.testing.assert_array_equal(trace.report.accepted_at, accepted_at)
    np.testing.assert_array_equal(accepted_at > 0, (means < 0) == below)
    assert trace.stopped_at == stop > 0
    assert (trace.arms[stop:] == -1).all()


def test_arms_at_the_threshold_are_accepted_as_rarely_as_their_walks_cross_the_bound():
    """δ itself is 25 times the true rate, so it would let a far narrower bound pass."""
    counts = np.arange(1, 101)
    walks = np.random.default_rng(0).normal(size=(100_000, 100)).cumsum(axis=1)
    crosses = (walks >= np.sqrt(2 * counts * np.log(4 * 5 * counts**2 / 0.5))).any(axis=1).mean()
    result = jb.simulate(hdoc(0.0, delta=0.5), jb.gaussian(np.zeros(5)), pulls=500, trials=4000)
    assert result.fwer() == pytest.approx(1 - (1 - crosses) ** 5, rel=0.4)
    assert result.fwer() <= 0.5


@pytest.mark.parametrize("bad", [{"delta": 0}, {"threshold": np.nan}, {"below": 1}])
def test_bad_settings_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        hdoc(**{"threshold": 0.0, **bad})
