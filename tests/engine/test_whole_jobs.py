"""Whole jobs through the runner, on the accelerators' loops, with a slow clock and small memory."""

import contextlib
import functools
import math
import tracemalloc
from unittest import mock

import jax
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit._core.randomness import BLOCK
from jaxbandit.engine import _devices, _job, _memory, _placement
from jaxbandit.engine._batch import Batch
from jaxbandit.engine._limits import MemoryLimit
from tests.support.engine import ARMS, as_on, assert_same, chunks, greedy, pulls_in

UCB = jb.good_arm.ucb()
TEN = jb.bernoulli([0.6, *np.linspace(0.48, 0.08, 9)])
COLAB = 12_700_000_000  # bytes on its host


def blocks_in(begin, end):
    return math.ceil(end / BLOCK) - begin // BLOCK


def slow_clock(block_seconds=lambda batch: 2.0):
    """Each block that a chunk touches seems to take this long."""
    advance = Batch.advance

    def timed(batch, end):
        blocks = blocks_in(batch.pulls, end)
        advance(batch, end)
        return blocks * block_seconds(batch)

    return mock.patch.object(Batch, "advance", timed)


def host_with(size):
    return mock.patch.object(_memory, "memory_limit", lambda: MemoryLimit(size, "this machine has"))


@pytest.mark.parametrize("platform", ["dense gpu", "dense tpu", "gpu"])
def test_slow_blocks_are_not_cut_short(platform):
    with as_on(platform), slow_clock(), chunks() as log:
        jb.simulate(UCB, TEN, pulls=1024, trials=4)
    assert log == [(4, begin, begin + BLOCK) for begin in range(0, 1024, BLOCK)]


def test_a_run_that_was_paused_within_a_block_goes_on_in_whole_ones(tmp_path):
    run = functools.partial(jb.simulate, UCB, TEN, pulls=1024, trials=4, checkpoint=tmp_path / "x")
    with as_on("dense gpu"), slow_clock():
        with chunks(interrupt_at=1), pytest.raises(KeyboardInterrupt):
            run(chunk_size=300)
        with chunks() as log:
            run()
    assert log == [(4, 300, 512), (4, 512, 768), (4, 768, 1024)]


@pytest.mark.parametrize(("platform", "algorithm"), [("cpu", UCB), ("gpu", greedy())])
def test_a_loop_that_can_stop_within_a_block_does(platform, algorithm):
    with as_on(platform), slow_clock(), chunks() as log:
        jb.simulate(algorithm, ARMS, pulls=290, trials=1)
    assert [end for _, _, end in log] == [256, 288, 290]


def test_a_batch_whose_blocks_are_far_too_slow_is_split_and_loses_nothing():
    run = functools.partial(jb.simulate, UCB, TEN, pulls=600, trials=16)
    with as_on("dense gpu"), mock.patch.object(_devices, "FEWEST_FOR_ACCELERATOR", 4):
        expected = run()
        with slow_clock(lambda batch: 2.0 * len(batch)), chunks() as log:
            assert_same(run(), expected)
    assert [trials for trials, _, _ in log] == [16] + [4] * 8
    assert pulls_in(log) == 16 * 600


def shrinking_index(arm, params):
    return arm.mean + params["c"] * arm.sigma / jax.numpy.sqrt(arm.count)


def sweep_notebook(**options):
    grid = {"exploration": [0.2, 1.0], "pace": [1.0, 10.0]}
    arms = jb.synthetic.captions(300)
    return jb.sweep(jb.good_arm.infinite_lucb, arms, grid=grid, trials=2, pairing="arm", **options)


def training_notebook(**options):
    arms = jb.from_function(
        lambda key, arm: jax.random.uniform(key) * (arm + 1) / 40, 40, reward_range=(0, 1)
    )
    return jb.compare([jb.good_arm.empirical_bayes()], arms, trials=8, **options)


def own_algorithm_notebook(**options):
    arms = jb.from_prior(lambda key: jax.random.uniform(key, (40,)), kind="bernoulli")
    factory = functools.partial(jb.index_policy, shrinking_index)
    options |= {"keep_counts": True, "pairing": "arm"}
    return jb.sweep(factory, arms, grid={"c": [1, 3]}, trials=4, **options)


def million_trials_notebook(**options):
    return jb.compare([UCB], TEN, trials=8, **options)


@pytest.mark.parametrize(
    ("job", "platform"),
    [
        (sweep_notebook, "gpu"),
        (training_notebook, "gpu"),
        (own_algorithm_notebook, "gpu"),
        (million_trials_notebook, "dense gpu"),
        (million_trials_notebook, "dense tpu"),
    ],
)
def test_a_notebooks_job_stops_resumes_and_wastes_no_block(job, platform, tmp_path, capsys):
    """Each has 8 trials in all, of which the host can hold the state of 4."""
    options = {"pulls": 600, "checkpoint": tmp_path / "run.ckpt", "progress": True}
    usual = _memory.trials_for_the_host

    def on_a_small_host(one_trial):
        with host_with(2 * 4 * _memory._HOST_COPIES * _memory.size_of(one_trial)):
            return usual(one_trial)

    small_host = mock.patch.object(_memory, "trials_for_the_host", on_a_small_host)
    with as_on(platform), slow_clock(), small_host:
        with chunks(interrupt_at=4) as first, pytest.raises(KeyboardInterrupt) as interrupt:
            job(**options)
        with chunks() as rest:
            resumed = job(**options)
        whole = job(pulls=600, batch_size=4, chunk_size=600)
    assert first + rest == [(4, 0, 256), (4, 256, 512), (4, 512, 600)] * 2
    assert sum(result.trials for result in interrupt.value.result.results) == 4
    assert "1.38k/1.38k" in capsys.readouterr().err  # 4 trials of 344 pulls were left
    for one, other in zip(resumed.results, whole.results, strict=True):
        assert_same(one, other)


def batch_for(algorithm, arms, platform, trials, is_saved=False):
    """The trials and bytes of a batch on a T4 beside Colab's host, without compiling it."""
    job = _job.build([(algorithm, arms)], pulls=100_000, trials=trials)
    compiled = mock.patch.object(_placement, "_compiled", return_value=mock.Mock(peak=1))
    with as_on(platform), host_with(COLAB), compiled as compile_:
        devices = tuple(jax.devices("cpu")[:1])
        size = _placement.place(job, job.groups[0], trials, devices, None, 10**10, is_saved).batch
    state = _placement._traced(*compile_.call_args.args[:2])[1]
    return size, size * _memory.size_of(state)


@pytest.mark.parametrize("platform", ["dense gpu", "dense tpu"])
def test_a_million_trials_go_in_several_batches_that_each_fill_a_device(platform):
    assert 50_000 < batch_for(UCB, TEN, platform, 10**6)[0] <= 2**17


def test_a_batch_that_is_saved_fits_the_host_several_times():
    job = jb.good_arm.infinite_lucb(), jb.synthetic.captions(9061), "gpu", 10**5
    assert batch_for(*job)[1] > COLAB / 2
    assert COLAB / 12 < batch_for(*job, is_saved=True)[1] <= COLAB / 6


def test_saving_and_resuming_hold_few_copies_of_the_state(tmp_path):
    """A CPU's device shares the host's memory, so `fetched` makes the copy that a GPU would."""
    arms = jb.synthetic.captions(20_000)
    run = functools.partial(jb.simulate, UCB, arms, pulls=600, trials=32, checkpoint=tmp_path / "x")
    fetched = mock.patch("jaxbandit.engine._batch._plain", np.array)
    with as_on("gpu"), slow_clock(), fetched:
        for is_traced in (False, True):  # The first compiles. The second reads, and then writes.
            if is_traced:
                tracemalloc.start()
            with chunks(interrupt_at=1), contextlib.suppress(KeyboardInterrupt):
                run()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert 1 < peak / (tmp_path / "x").stat().st_size < _memory._HOST_COPIES
