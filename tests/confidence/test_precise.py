"""The bounds on a device whose logarithms and exponentials are only approximate."""

import contextlib
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.special import rel_entr

from jaxbandit.confidence import BOUNDS, Samples, _precise, population

COUNT, MEAN, LEVEL = 100_000, np.float32(0.3), np.float32(8)
SAMPLES = Samples(*map(jnp.float32, (COUNT, MEAN, 0.5, 0, 1)))


@contextlib.contextmanager
def roughly(branch):
    """Make `log1p` and `expm1` err by up to a part in 4,000, and take one platform's branches."""

    def rough(exact):
        return lambda x: exact(x) * (1 + jnp.sign(jnp.sin(1e6 * x)) / 4000)

    with (
        mock.patch.multiple(jnp, log1p=rough(jnp.log1p), expm1=rough(jnp.expm1)),
        mock.patch.object(lax, "platform_dependent", lambda x, **ways: ways[branch](x)),
    ):
        yield


def evidence_against(q):
    m, q = float(MEAN), np.asarray(q, float)
    return COUNT * (rel_entr(m, q) + rel_entr(1 - m, 1 - q)) - np.log(4 * COUNT) / 2


def error_of_the_evidence():
    thresholds = np.linspace(0.285, 0.293, 20, dtype=np.float32)
    return BOUNDS["bernoulli"].evidence(SAMPLES, thresholds) - evidence_against(thresholds)


def error_of_the_bound():
    levels = LEVEL + np.arange(20, dtype=np.float32)
    return evidence_against(BOUNDS["bernoulli"].upper(SAMPLES, levels)) - levels


@pytest.mark.parametrize("error", [error_of_the_evidence, error_of_the_bound])
def test_a_tpus_series_keep_the_evidence_where_its_own_functions_would_not(error):
    with roughly("default"):
        assert np.abs(error()).max() > 0.3
    with roughly("tpu"):
        assert np.abs(error()).max() < 0.03


def test_so_they_keep_a_bound_on_items_that_run_out():
    exact = population.upper(SAMPLES, LEVEL, 10**6, True) - MEAN
    with roughly("tpu"):
        width = population.upper(SAMPLES, LEVEL, 10**6, True) - MEAN
    np.testing.assert_allclose(width, exact, 2e-4)


def test_the_series_have_float32_precision():
    x = np.outer([-1, 1], np.geomspace(1e-20, 0.99, 500)).astype(np.float32)
    np.testing.assert_allclose(_precise._log1p_by_series(x), np.log1p(x.astype(float)), 5e-7)
    np.testing.assert_allclose(_precise._expm1_by_series(x), np.expm1(x.astype(float)), 5e-7)
