"""Seeded screens and tests under the faults of a real bench."""

import shutil

import numpy as np
import pytest

import jaxbandit as jb
from experiments.bench_effects import EDGES, GRADIENT, noise, readings, run, successes
from jaxbandit.live import _plates
from tests.support import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NULLS, HEADLINES = np.zeros(100), np.linspace(-0.3, 0.3, 40)
CONTROLLED = {"reference": "blank"}
VIEWS = CONTROLLED | {"size": 100_000, "form": "as_counts"}
TEST = {"algorithm": jb.good_arm.certify(0.005), "reward_range": (0, 1), "rounds": 7}
TEST |= {"size": 20_000, "form": "as_counts"}


@pytest.mark.parametrize(
    "measure",
    [readings(2 * GRADIENT), readings(EDGES), successes(0.2, 0.2, cells=500)],
    ids=["gradient", "edges", "cell counts"],
)
def test_a_plate_may_be_filled_in_the_order_given(measure):
    ends = [run(NULLS, measure, seed, **CONTROLLED) for seed in range(5)]
    assert sum(bool(end.discoveries) for end in ends) <= 1
    assert not any(end.warnings for end in ends)


def test_without_the_shuffle_the_gradient_makes_false_discoveries(monkeypatch):
    monkeypatch.setattr(_plates, "placed_at_random", lambda entry, _: entry)
    end = run(NULLS, readings(2 * GRADIENT), 0, **CONTROLLED)
    assert end.discoveries and "Unless you placed them at random" in end.warnings[-1]


@pytest.mark.parametrize(
    ("means", "sound", "faulty", "options", "said"),
    [
        (NULLS, readings(), readings(arms_sd=2), CONTROLLED, "as much as the reference's"),
        (NULLS, successes(0.05, 0, (1, 1.4)), successes(0.05, 0.2), VIEWS, "times the variance"),
        (HEADLINES, successes(0.05), successes(0.05, 0, [1] * 5 + [1.4] * 2), TEST, "round 6"),
        (
            NULLS,
            noise(lambda rng, n: rng.normal(size=n)),
            noise(lambda rng, n: rng.normal(size=n), step=1),
            {"sigma": 2},
            "drift between rounds",
        ),
    ],
    ids=["noisy arms", "varying rows", "weekends", "plate offsets"],
)
def test_the_claim_is_withdrawn_only_with_cause(means, sound, faulty, options, said):
    kept, withdrawn = (run(means, measure, 0, **options) for measure in (sound, faulty))
    assert not kept.warnings and not kept.guarantee.startswith("Withdrawn")
    assert said in withdrawn.warnings[0] and withdrawn.guarantee.startswith("Withdrawn")


def test_an_interval_under_symmetric_noise_is_said_to_be_for_the_median(tmp_path):
    search = jb.discovery.evalue_search(0.0)
    experiment = jb.Experiment.create(tmp_path / "e.db", search, range(100))
    assert "true medians" in experiment.table().attrs["intervals"]


def test_old_counts_of_wells_keep_their_weight_and_are_warned_of(tmp_path):
    experiment = jb.Experiment(shutil.copy(FIXTURES / "experiment-v2.db", tmp_path))
    before = experiment.status()
    request = next(x for x in experiment.pending() if x.count == 1)
    assert request.well is None and "cells in a well" not in " ".join(before.warnings)
    experiment.tell({request: (100, 500)})
    assert "If they are cells in a well" in experiment.status().warnings[-1]
