"""Stored files mean the same under any JAX flag, and an answer never goes to another arm."""

import shutil

import jax
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit._core import randomness
from jaxbandit.log import _packing, replay
from jaxbandit.log import trial as _trial
from tests.support import FIXTURES
from tests.support.algorithms import DEFAULTS

LEGACY = FIXTURES / "experiment-v2-legacy-shuffle.db"  # begun by 1.1 with the flag off
each_flag = pytest.mark.parametrize("flag", [True, False], ids=["flag on", "flag off"])


def afresh(flag):
    for cached in (_packing._compiled, _trial._keys, _trial._coins_from):
        cached.cache_clear()
    return jax.threefry_partitionable(flag)


@pytest.mark.filterwarnings("ignore:.*came from an earlier jaxbandit")
@pytest.mark.parametrize("name", ["experiment-v1.db", "experiment-v2.db", "search-1.db"])
def test_a_released_experiment_reads_the_same_with_the_flag_on_and_off(name, tmp_path):
    summaries = []
    for flag in (True, False):
        with afresh(flag):
            copy = shutil.copy(FIXTURES / name, tmp_path / "e.db")
            summaries.append(jb.Experiment(copy).status().summary())
    assert summaries[0] == summaries[1]


@pytest.mark.parametrize("name", ["result-v1.npz", "result-v2.npz", "sweep-v1.npz"])
def test_a_released_result_reads_the_same_with_the_flag_on_and_off(name):
    with jax.threefry_partitionable(False):
        off = str(jb.load(FIXTURES / name).summary())
    assert off == str(jb.load(FIXTURES / name).summary())


@each_flag
def test_an_experiment_begun_with_the_flag_off_goes_on_as_its_release_would(flag, tmp_path):
    with afresh(flag):
        experiment = jb.Experiment(shutil.copy(LEGACY, tmp_path / "e.db"))
        assert experiment.status().discoveries == ["g0", "g1"]
        assert {r.label for r in experiment.ask(6)} == {"g19", "g18", "g7", "g6", "g4", "g10"}


def test_another_shuffle_is_refused_and_the_answers_can_still_be_exported(tmp_path, monkeypatch):
    other_keys = randomness.key_words(6, np.zeros(1, np.int32))[0]
    monkeypatch.setattr(_trial, "_keys", lambda seed, legacy: other_keys)
    experiment = jb.Experiment(shutil.copy(LEGACY, tmp_path / "e.db"))
    with pytest.raises(ValueError, match="credited to the wrong arms"):
        experiment.status()
    experiment.export(tmp_path / "all.csv")
    assert (tmp_path / "all.csv").read_text().count("answered") == 96
    _trial._coins_from.cache_clear()


@pytest.mark.parametrize("algorithm", DEFAULTS, ids=lambda algorithm: algorithm.name)
def test_every_algorithm_knows_its_own_requests_from_those_of_another_shuffle(algorithm):
    arms = jb.bernoulli(np.linspace(0.1, 0.9, 13))
    design = jb.Experiment.create(None, algorithm, arms)._session.design
    trial, pulls = replay._fresh(design, legacy=False), []
    for reward in [0.0, 1.0, 1.0] * 20:
        pulls += (chosen := trial.choose([], 1))
        trial.observe(chosen, [reward] * len(chosen))
    fresh = replay._fresh(design, legacy=False)
    assert fresh.could_have_asked(pulls)
    assert not fresh.could_have_asked([((arm + 1) % 13, tag) for arm, tag in pulls])
