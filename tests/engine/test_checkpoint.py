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
from jaxbandit.engine import _runner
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


def assert_same_cells(swept, expected):
    assert swept.axes == expected.axes
    for one, other in zip(swept.results, expected.results, strict=True):
        assert_same(one, other)


@pytest.mark.parametrize("own", [False, True], ids=["built in", "user's"])
def test_a_sweep_that_grows_runs_only_its_new_cells_and_one_that_shrinks_loses_none(path, own):
    def sweep(values, arms, **options):
        grid = {"share" if own else "exploration": values}
        with chunks() as log:
            swept = jb.sweep(greedy if own else jb.good_arm.ucb, arms, grid=grid, **RUN, **options)
        return swept, pulls_in(log) / (RUN["pulls"] * RUN["trials"])

    grown = [0.9, 0.5, 0.3, 0.1], {"reversed": jb.bernoulli(ARMS.means[::-1]), "first": ARMS}
    sweep([0.1, 0.5], ARMS, checkpoint=path)
    swept, cells_run = sweep(*grown, checkpoint=path)
    assert cells_run == 6
    assert_same_cells(swept, sweep(*grown)[0])
    assert sweep([0.5, 0.7], ARMS, checkpoint=path)[1] == 1
    again, cells_run = sweep(*grown, checkpoint=path)
    assert cells_run == 0
    assert_same_cells(again, swept)


def test_paused_trials_follow_their_cell_through_other_grids(path):
    def sweep(deltas):
        grid = {"delta": deltas}
        return jb.sweep(jb.good_arm.ucb, ARMS, grid=grid, **RUN, chunk_size=250, checkpoint=path)

    with chunks(interrupt_at=1), pytest.raises(KeyboardInterrupt):
        sweep([0.05, 0.01])
    sweep([0.02, 0.01])
    with chunks() as log:
        swept = sweep([0.01, 0.02, 0.05])
    assert pulls_in(log) == 6 * 350
    assert_same(swept.sel(delta=0.05), uninterrupted())


def test_cells_that_differ_only_in_their_code_are_told_apart(path):
    def always(arm):
        return dataclasses.replace(greedy(), select=lambda *_: Pull(np.int32(arm), np.int32(0)))

    for arms in ([2], [5, 2]):
        with chunks() as log:
            swept = jb.sweep(always, ARMS, grid={"arm": arms}, pulls=3, trials=1, checkpoint=path)
        assert [result.recommendation()[0] for result in swept.results] == arms
        assert pulls_in(log) == 3


def test_a_program_that_fails_to_compile_costs_no_finished_trial(path):
    algorithms = [UCB, jb.good_arm.uniform()]
    failing = mock.Mock(wraps=_runner.place, side_effect=[mock.DEFAULT, RuntimeError("no")])
    with mock.patch.object(_runner, "place", failing), pytest.raises(RuntimeError):
        jb.compare(algorithms, ARMS, **RUN, checkpoint=path)
    with chunks() as log:
        run(path)
    assert not log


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
    with mock.patch.object(checkpoint, "VERSION", 3):
        run(path)
    refusal(path, "version 3: upgrade")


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


def test_version_1_grows_once_the_call_that_made_it_is_repeated(path):
    def grow():
        return jb.sweep(jb.good_arm.ucb, ARMS, grid={"delta": [0.01, 0.05]}, **RUN, checkpoint=path)

    shutil.copy(FIXTURE, path)
    with pytest.raises(ValueError, match="first repeat the call that made it"):
        grow()
    run(path, trials=3)
    with chunks() as log:
        grow()
    assert pulls_in(log) == (6 + 3) * 600


def test_a_screen_goes_on_with_the_steering_that_it_began_with(path):
    """The fixture, written by release 1.2, holds trials 0 to 2 of `evalue_search(0.4)`."""
    shutil.copy(FIXTURES / "checkpoint-v1-screen.npz", path)
    expected = run(None, jb.discovery.evalue_search(0.4, steering="evidence"))
    for pulls in 3 * 600, 0:  # The first call rewrites it as version 2.
        with chunks() as log, pytest.warns(UserWarning, match="goes on with steering='evidence'"):
            result = run(path, jb.discovery.evalue_search(0.4))
        np.testing.assert_array_equal(result.record.accepted, expected.record.accepted)
        assert result.settings == expected.settings
        assert pulls_in(log) == pulls
    with chunks() as log:
        assert_same(run(path, jb.discovery.evalue_search(0.4, steering="evidence")), result)
    assert not log


def test_version_2_opens_in_a_grid_of_another_order(path):
    """The fixture holds trials 0 to 2 of `ucb` with a δ of 0.05, and then of 0.01."""
    shutil.copy(FIXTURES / "checkpoint-v2.npz", path)
    with chunks() as log:
        swept = jb.sweep(
            jb.good_arm.ucb, ARMS, grid={"delta": [0.01, 0.05]}, **RUN, checkpoint=path
        )
    assert pulls_in(log) == 2 * 3 * 600
    with np.load(FIXTURES / "checkpoint-v2.npz") as stored:
        own = stored["finished/0/recommended"][stored["finished/0/cell"] == 0]
    np.testing.assert_array_equal(swept.sel(delta=0.05).record.recommended[:3], own)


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
