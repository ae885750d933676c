import dataclasses
import errno
import functools
import json
import shutil
import signal
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.engine import _checkpoint as checkpoint
from jaxbandit.protocol import Pull
from tests.support import FIXTURES
from tests.support.engine import ARMS, RUN, assert_same, chunks, cores, greedy, pulls_in, python

FIXTURE = FIXTURES / "checkpoint-v1.npz"
UCB = jb.good_arm.ucb()

KILLED_WHILE_WRITING = """
import os, signal, stat, sys
import jaxbandit as jb
from tests.support.engine import ARMS, RUN, greedy
from jaxbandit.engine import _checkpoint as checkpoint
checkpoint.Checkpoint.due = True
writes = []
def fsync(descriptor):
    if stat.S_ISDIR(os.fstat(descriptor).st_mode):
        return
    writes.append(descriptor)
    if len(writes) == 4:
        os.ftruncate(descriptor, 500)
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync = fsync
jb.simulate(greedy(), ARMS, **RUN, chunk_size=100, checkpoint=sys.argv[1])
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.ckpt"


def run(path, algorithm=UCB, arms=ARMS, **options):
    return jb.simulate(algorithm, arms, checkpoint=path, **RUN | options)


@functools.cache
def uninterrupted():
    return run(None)


def interrupt(path, at, **options):
    with cores(1), chunks(interrupt_at=at), pytest.raises(KeyboardInterrupt):
        run(path, chunk_size=250, **options)


def refusal(path, message, **options):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message) as error:
        run(path, **options)
    assert str(path) in str(error.value)
    assert path.read_bytes() == before


def test_resumes_mid_trial_with_another_batch_size(path):
    interrupt(path, at=4, batch_size=3)
    with cores(2), chunks() as log:
        resumed = run(path, batch_size=1)
    assert pulls_in(log) == 3 * 350
    assert_same(resumed, uninterrupted())
    assert not resumed.setup.interrupted


def test_a_sweep_resumes(path):
    def sweep(**options):
        grid = {"delta": [0.01, 0.05], "recommend": ["mean", "lower-bound"]}
        return jb.sweep(jb.good_arm.ucb, ARMS, grid=grid, **RUN, chunk_size=250, **options)

    with chunks(interrupt_at=4), pytest.raises(KeyboardInterrupt):
        sweep(checkpoint=path)
    with chunks() as log:
        resumed = sweep(checkpoint=path)
    assert pulls_in(log) == 12 * 350
    assert_same(resumed.sel(delta=0.05, recommend="lower-bound"), uninterrupted())


def test_a_finished_run_takes_more_trials_and_fewer_lose_nothing(path):
    run(path, trials=3)
    interrupt(path, at=1)
    assert len(run(path, trials=2).record.mean) == 2
    run(path, trials=4)
    with chunks() as log:
        resumed = run(path)
    assert_same(resumed, uninterrupted())
    assert pulls_in(log) == 2 * 350


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_survives_a_kill_in_the_middle_of_a_write(path):
    assert python(KILLED_WHILE_WRITING, path).wait(timeout=300) == -signal.SIGKILL
    assert len(list(path.parent.iterdir())) == 2
    with chunks() as log:
        resumed = run(path, greedy())
    assert pulls_in(log) == 6 * 400
    assert_same(resumed, run(None, greedy()))
    assert list(path.parent.iterdir()) == [path]


def test_a_full_disk_costs_neither_the_run_nor_the_checkpoint(path):
    full = mock.patch("os.fsync", side_effect=OSError(errno.ENOSPC, "No space left on device"))
    with full, chunks() as log, pytest.raises(OSError, match=r"run\.ckpt cannot be written"):
        run(path)
    assert not log
    interrupt(path, at=1)
    before = path.read_bytes()
    with full, pytest.warns(RuntimeWarning, match="No space left"):
        assert_same(run(path), uninterrupted())
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == before
    assert_same(run(path), uninterrupted())


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"algorithm": jb.good_arm.lucb()}, "algorithm"),
        ({"algorithm": jb.good_arm.ucb(delta=0.01)}, "settings"),
        ({"algorithm": dataclasses.replace(UCB, select=lambda *a: UCB.select(*a))}, "code"),
        ({"arms": jb.bernoulli(ARMS.means[::-1])}, "arms"),
        ({"pulls": 601}, r"pulls \(600, not 601\)"),
        ({"at": [7]}, "at"),
        ({"seed": 4}, "seed"),
    ],
)
def test_another_configuration_is_refused(path, change, part):
    run(path)
    refusal(path, f"another run: it differs in {part}", **change)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_a_function_is_known_by_what_it_computes(path, wrap):
    def arms(last):
        rewards = jnp.zeros(5000).at[2500].set(last)
        return jb.from_function(wrap(lambda key, arm: rewards[arm]), 5000, sigma=1)

    run(path, arms=arms(1), pulls=2, trials=1)
    with chunks() as log:
        run(path, arms=arms(1), pulls=2, trials=1)
    assert not log
    refusal(path, "differs in arms", arms=arms(2), pulls=2, trials=1)


def test_damage_is_refused_unless_it_is_harmless(path):
    run(path)
    whole = path.read_bytes()
    for damaged in (b"", b"name,mean\n", whole[: len(whole) // 2], whole[:-1]):
        path.write_bytes(damaged)
        refusal(path, "damaged")
    refused = 0
    for position in range(0, len(whole), 23):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 4]) + whole[position + 1 :])
        try:
            assert_same(run(path), uninterrupted())
        except ValueError as error:
            assert "damaged" in str(error)
            refused += 1
    assert refused > len(whole) / 23 / 2


def test_another_kind_of_file_is_named(path):
    uninterrupted().save(path)
    refusal(path, "is a result file, which jb.load opens")
    path.write_bytes((FIXTURES / "experiment-v1.db").read_bytes())
    refusal(path, "is an experiment, which jb.Experiment opens")
    path.write_bytes(b"\xff\xfecaf\xe9\x81")
    refusal(path, "not a jaxbandit checkpoint: choose another name")


def test_a_later_format_asks_for_an_upgrade(path):
    with mock.patch.object(checkpoint, "VERSION", 2):
        run(path)
    refusal(path, "version 2: upgrade")


def test_version_1_opens_and_redoes_only_state_of_another_layout(path):
    """The fixture holds trials 0 to 2, and 3 to 5 at pull 250 in the layout of another release."""
    shutil.copy(FIXTURE, path)
    with chunks() as log:
        record = run(path).record
    assert pulls_in(log) == 3 * 600
    with np.load(FIXTURE) as stored:
        assert json.loads(stored["header"].tobytes())["running"][0]["pulls"] == 250
        np.testing.assert_array_equal(record.recommended[:3], stored["finished/0/recommended"])
    np.testing.assert_array_equal(record.recommended[3:], uninterrupted().record.recommended[3:])


def test_a_priors_run_does_not_go_on_under_a_flag_that_draws_other_means(path):
    arms = jb.from_prior(lambda key: jax.random.normal(key, (4,)))
    jb.simulate(UCB, arms, pulls=20, trials=2, checkpoint=path)
    with jax.threefry_partitionable(False), pytest.raises(ValueError, match="differs in arms"):
        jb.simulate(UCB, arms, pulls=20, trials=2, checkpoint=path)


def test_a_users_algorithm_goes_on_from_another_release_if_its_trials_replay(path):
    """The fixture, written by release 1.0.0, holds trials 0 to 2 of `greedy()`."""
    shutil.copy(FIXTURE.with_name("checkpoint-v1-own-algorithm.npz"), path)
    edited = dataclasses.replace(greedy(), select=lambda *_: Pull(jnp.int32(0), jnp.int32(0)))
    refusal(path, "differs in code", algorithm=edited)
    with chunks() as log:
        resumed = run(path, greedy())
    assert pulls_in(log) == 3 * 600
    assert_same(resumed, run(None, greedy()))
