"""Error rates of the paper's discovery algorithms, over 2,000 trials. `pytest -s` prints them."""

import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.engine import _job

INSTANCES = {"all null": jb.gaussian(np.zeros(12)), "mixed": jb.gaussian([2.0] * 3 + [0.0] * 9)}


def error_rates(settings):
    """With all arms null, and with nulls exactly at the threshold among true positives."""
    grid = {name: [value] for name, value in {"threshold": 0.0, **settings}.items()}
    sweep = jb.sweep(jb.discovery.infinite_ucb, INSTANCES, grid=grid, pulls=300, trials=2_000)
    all_null, mixed = sweep.results
    assert mixed.true_discoveries().mean() > 1, "an algorithm that accepts nothing makes no error"
    metric = "fdr" if settings["control"] == "fdr" else "fwer"
    rates = [getattr(result, metric)(result.times).max() for result in (all_null, mixed)]
    print(settings, metric, rates)
    return np.array(rates)


@pytest.mark.parametrize(
    ("preset", "control", "delta", "allowed"),
    [
        ("theory", "fdr", 0.025, 2),
        ("theory", "fwer", 0.025, 2),
        ("theory", "fwer-fwpd", 0.0016, 10),
        ("practical", "fdr", 0.05, 1),  # measured, not proven
    ],
)
def test_rates_hold_unless_the_bound_is_too_narrow(preset, control, delta, allowed, monkeypatch):
    settings = {"preset": preset, "control": control, "delta": delta}
    assert (error_rates(settings) <= allowed * delta).all()

    honest = _job.static_context
    monkeypatch.setattr(
        _job, "static_context", lambda a, f, sigma, span: honest(a, f, sigma / 5, span)
    )
    assert (error_rates(settings) > allowed * delta).all()
