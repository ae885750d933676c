import contextlib
import dataclasses
import functools
import re
import signal
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit._core import kernel
from jaxbandit._core.steps import steps_of
from jaxbandit._jax import with_x64
from jaxbandit.engine import _job, _memory, _placement, _step
from jaxbandit.engine._batch import Batch
from jaxbandit.engine._identity import identify
from jaxbandit.engine._limits import MemoryLimit
from jaxbandit.protocol import Discoveries, Pull
from tests.support.engine import (
    ARMS,
    NO_KERNEL,
    RUN,
    as_on,
    assert_same,
    chunks,
    cores,
    greedy,
    without_a_kernel,
)


@functools.cache
def plain_run():
    return jb.simulate(jb.good_arm.ucb(), ARMS, **RUN)


def assert_matches_trace(result, algorithm, arms, trial):
    record = result.record
    trace = jb.trace(algorithm, arms, pulls=result.setup.pulls, seed=RUN["seed"], trial=trial)
    assert record.stopped_at[trial] == trace.stopped_at
    np.testing.assert_array_equal(record.recommended[trial], trace.recommended[record.times - 1])
    own = record.last_recommended.trial == trial
    events = zip(record.last_recommended.arm[own], record.last_recommended.time[own], strict=True)
    assert dict(events) == {arm: time for time, arm in enumerate(trace.recommended, 1)}


def test_records_are_those_of_the_traced_trial():
    assert_matches_trace(plain_run(), jb.good_arm.ucb(), ARMS, trial=4)
    assert len({row.tobytes() for row in plain_run().record.recommended}) == RUN["trials"]


@pytest.mark.parametrize(
    ("threads", "options"),
    [
        (1, {"batch_size": 4, "chunk_size": 37}),
        (2, {"chunk_size": 600, "devices": "cpu"}),
        (4, {"batch_size": 1, "fan_out": "dense"}),
    ],
)
def test_results_ignore_how_they_are_computed(threads, options):
    with cores(threads):
        assert_same(jb.simulate(jb.good_arm.ucb(), ARMS, **RUN, **options), plain_run())


def test_stopped_batches_end_early_with_full_records():
    algorithm = greedy(stop_after=40)
    with chunks() as log:
        result = jb.simulate(algorithm, ARMS, **RUN, chunk_size=16)
    assert 0 <= log[-1][2] - result.record.stopped_at.max() < 16
    assert log[-1][2] < RUN["pulls"]
    assert_matches_trace(result, algorithm, ARMS, trial=1)


def test_discoveries_become_sparse_events():
    def report(context, state):
        when = jnp.where(state[1] >= 100, state[1], 0)
        return Discoveries(when, jnp.bool_(False), state[2])

    base = greedy()
    finder = dataclasses.replace(
        base, goal="discovery", report=report, params={**base.params, "threshold": 0.5}
    )
    record = jb.simulate(finder, ARMS, **RUN, batch_size=4).record
    final = jb.trace(finder, ARMS, pulls=RUN["pulls"], seed=RUN["seed"], trial=5).report
    own, (accepted,) = record.accepted.trial == 5, np.nonzero(final.accepted_at)
    assert len(accepted)
    np.testing.assert_array_equal(record.accepted.arm[own], accepted)
    np.testing.assert_array_equal(record.accepted.time[own], final.accepted_at[accepted])
    np.testing.assert_array_equal(record.log_evalue[own], final.log_evalue[accepted])


def test_means_come_back_in_the_users_units():
    result = jb.simulate(greedy(), jb.gaussian([1e4, 1e4 + 1], 0.1), **RUN)
    np.testing.assert_allclose(result.record.mean, 1e4 + 1, rtol=0, atol=0.03)


def test_recorded_times():
    times = _job.recorded_times(2**31 - 1024, [777])
    round_numbers = {digit * 10**power for digit in (1, 2, 5) for power in range(9)}
    assert {777, 2**31 - 1024, *round_numbers} <= set(times.tolist())
    assert (np.diff(times) > 0).all()
    assert _job.recorded_times(1, []).tolist() == [1]


def test_built_in_programs_are_recalled_across_numeric_settings():
    plain_run()
    jb.simulate(jb.good_arm.ucb(), ARMS, **RUN)
    with mock.patch.object(kernel, "compiled_kernel", side_effect=AssertionError):
        other = jb.simulate(jb.good_arm.ucb(exploration=0.1), ARMS, **RUN)
    assert (other.record.mean != plain_run().record.mean).any()


def test_a_changed_built_in_is_not_taken_for_the_original():
    ucb = jb.good_arm.ucb()
    wrapped = dataclasses.replace(ucb, select=lambda *arguments: ucb.select(*arguments))
    borrowed = dataclasses.replace(ucb, select=jb.good_arm.lucb().select)
    assert len({identify(one) for one in (ucb, wrapped, borrowed)}) == 3
    assert steps_of(ucb)
    assert not steps_of(wrapped)


def test_a_users_function_is_read_afresh_on_each_call():
    level = {}
    arms = jb.from_function(lambda key, arm: level["now"] + 0.0 * arm, 2, sigma=1)
    for level["now"] in (1.0, 2.0):
        result = jb.simulate(jb.good_arm.uniform(), arms, pulls=4, trials=1)
        assert result.record.mean.tolist() == [level["now"]]


def test_a_function_that_leaves_its_range_is_named():
    arms = jb.from_function(lambda key, arm: 2.0 * (arm == 2), 4, reward_range=(0, 1))
    with pytest.raises(ValueError, match="function gave arm 2"):
        jb.simulate(greedy(), arms, **RUN)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("algorithm", jb.good_arm.ucb),
        ("arms", [0.1, 0.2]),
        ("pulls", 0),
        ("pulls", 2**31),
        ("trials", 1.5),
        ("trials", 10**12),
        ("seed", -1),
        ("seed", 2**32),
        ("at", [601]),
        ("at", range(1, 10**12)),
        ("batch_size", 0),
        ("chunk_size", -1),
        ("devices", 999),
        ("devices", []),
        ("devices", "gpu"),
        ("devices", "fastest"),
        ("devices", ["gpu"]),
        ("memory", "lots"),
        ("memory", 100),
        ("fan_out", 12),
        ("fan_out", "wide"),
        ("progress", "yes"),
        ("checkpoint", 3),
    ],
)
def test_bad_arguments_are_named_in_one_line(name, value):
    with pytest.raises(ValueError, match=f"^{name} [^\n]*$"):
        jb.simulate(**{"algorithm": jb.good_arm.ucb(), "arms": ARMS, **RUN, name: value})


def placement(trials, *, allowed=2**33, n=1000, pulls=1000):
    job = _job.build([(jb.good_arm.ucb(), jb.bernoulli(np.full(n, 0.5)))], pulls=pulls)
    return _placement.place(
        job, job.groups[0], trials, tuple(jax.devices("cpu")[:1]), memory=allowed
    )


def test_batches_are_even_and_follow_the_budget():
    with cores(2):
        assert (placement(100).threads, placement(100).even_share(100)) == (2, 50)
        assert placement(10_000).even_share(10_000) == 125
        small = placement(10_000, allowed=2**21)
    assert 1 < small.batch < 50
    assert 2**20 < small.threads * small.compiled.peak <= 2**21


def test_trials_with_large_states_go_in_small_batches():
    with cores(2):
        assert placement(100, n=10**6).batch == 1


def test_a_somewhat_different_run_needs_no_compiling():
    arms, algorithm = jb.synthetic.captions(3_000), jb.good_arm.infinite_lucb()
    long = jb.simulate(algorithm, arms, pulls=20_000, trials=9)
    with mock.patch.object(jax.stages.Lowered, "compile", side_effect=AssertionError):
        short = jb.simulate(algorithm, arms, pulls=500, trials=2, at=[7, 77])
    np.testing.assert_array_equal(short.recommendation(500), long.recommendation(500)[:2])


def test_room_for_more_brackets_changes_no_pull():
    algorithm = jb.discovery.infinite_ucb(0.5, preset="theory")
    short, long = (jb.trace(algorithm, ARMS, pulls=pulls) for pulls in (250, 1_100))
    assert short.initial_state.arms.plan.count < long.initial_state.arms.plan.count
    np.testing.assert_array_equal(short.arms, long.arms[:250])


@pytest.mark.parametrize(
    ("algorithm", "arms", "plate"),
    [
        (jb.good_arm.infinite_lucb(first_bracket=2, draw="independent"), ARMS, None),
        (jb.good_arm.empirical_bayes(), jb.from_prior(lambda k: jax.random.normal(k, (7,))), None),
        (jb.discovery.evalue_search(0), jb.gaussian(np.arange(7) - 4, np.arange(1, 8)), 50),
    ],
    ids=["bernoulli", "prior", "plates"],
)
def test_means_kept_in_the_order_of_the_slots_change_nothing(algorithm, arms, plate):
    expected = jb.simulate(algorithm, arms, plate=plate, **RUN)
    with mock.patch.object(_step, "MANY_ARMS", 7), mock.patch.dict(_placement._cache, clear=True):
        assert_same(jb.simulate(algorithm, arms, plate=plate, **RUN), expected)
        compiled = next(x for x in _placement._cache.values() if isinstance(x, _placement.Compiled))
    assert compiled.shapes.state.rewards.parameters is not None


@pytest.mark.parametrize("how", NO_KERNEL)
def test_a_loop_that_cannot_be_one_kernel_still_runs(how):
    expected = plain_run()
    with without_a_kernel(how), mock.patch.dict(_placement._cache, clear=True):
        assert_same(jb.simulate(jb.good_arm.ucb(), ARMS, **RUN), expected)


def test_a_device_that_runs_out_gets_half_the_batch():
    advance, sizes = Batch.advance, []

    def cramped(batch, end):
        sizes.append(batch.placement.batch)
        if batch.placement.batch > most and end > 300:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return advance(batch, end)

    expected, options = plain_run(), {"batch_size": 4, "chunk_size": 200}
    with cores(1), mock.patch.object(Batch, "advance", cramped):
        most = 1
        assert_same(jb.simulate(jb.good_arm.ucb(), ARMS, **RUN, **options), expected)
        assert list(dict.fromkeys(sizes)) == [4, 2, 1]
        most = 0
        with pytest.raises(MemoryError, match="even one trial"):
            jb.simulate(jb.good_arm.ucb(), ARMS, **RUN, **options)


def test_trials_that_fall_behind_in_fixed_blocks_end_as_they_would_alone():
    arms = jb.gaussian(np.linspace(-1, 3, 40))
    algorithm = jb.discovery.infinite_ucb(0.5, first_bracket=8)
    with as_on("gpu"):
        blocks = jb.simulate(algorithm, arms, pulls=700, trials=8, chunk_size=333)
    assert_same(blocks, jb.simulate(algorithm, arms, pulls=700, trials=8))
    assert blocks.discoveries().min() > 10


@pytest.mark.parametrize(("platform", "enabled"), [("cpu", False), ("gpu", False), ("gpu", True)])
def test_a_users_function_sees_the_users_dtypes(platform, enabled):
    seen = set()

    def reward(key, arm):
        seen.add(jnp.zeros(()).dtype.name)
        return jax.random.normal(key)

    with with_x64() if enabled else contextlib.nullcontext(), as_on(platform):
        jb.simulate(jb.good_arm.uniform(), jb.from_function(reward, 2, sigma=1), pulls=9, trials=2)
    assert seen == {"float64" if enabled else "float32"}


def test_an_arm_out_of_range_is_named():
    plain = greedy()
    selects = dataclasses.replace(plain, select=lambda *_: Pull(jnp.int32(7), jnp.int32(0)))
    with pytest.raises(ValueError, match=r"select of greedy returned arm 7, but .* 0 to 6"):
        jb.simulate(selects, ARMS, **RUN)
    reports = dataclasses.replace(plain, report=lambda *x: plain.report(*x)._replace(arm=-2))
    with pytest.raises(ValueError, match="report of greedy recommended arm -2"):
        jb.trace(reports, ARMS, pulls=5)


def test_a_refusal_gives_a_size_that_is_enough():
    with pytest.raises(ValueError, match="needs") as refusal:
        placement(100, allowed=2**20, n=10**5)
    size = re.search(r"needs (\S+ MiB)", str(refusal.value))[1]
    assert placement(100, allowed=size, n=10**5).batch == 1


def test_results_that_cannot_fit_are_refused():
    small_host = mock.patch.object(
        _memory, "memory_limit", lambda: MemoryLimit(2**30, "this machine has")
    )
    with small_host, pytest.raises(ValueError, match=r"results need at least .* GiB"):
        jb.simulate(greedy(), ARMS, pulls=1000, trials=1e7)


def test_ctrl_c_stops_a_script_and_carries_the_finished_trials():
    with cores(1), chunks(interrupt_at=3), pytest.raises(KeyboardInterrupt) as interrupt:
        jb.simulate(jb.good_arm.ucb(), ARMS, **RUN, batch_size=3, chunk_size=300)
    partial = interrupt.value.result
    assert partial.setup.interrupted
    np.testing.assert_array_equal(partial.record.recommended, plain_run().record.recommended[:3])


def test_ctrl_c_in_a_notebook_returns_the_shorter_run():
    notebook = mock.patch("jaxbandit.engine.api.in_notebook", return_value=True)
    with notebook, chunks(interrupt_at=2), pytest.warns(UserWarning, match="interrupted"):
        partial = jb.simulate(jb.good_arm.ucb(), ARMS, **RUN, chunk_size=111)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert partial.setup.interrupted
    assert partial.setup.pulls == 222
    assert_matches_trace(partial, jb.good_arm.ucb(), ARMS, trial=5)


def test_the_bar_is_shown_only_when_wanted(capsys):
    jb.simulate(jb.good_arm.ucb(), ARMS, **RUN)
    assert capsys.readouterr() == ("", "")
    jb.simulate(jb.good_arm.ucb(), ARMS, **RUN, progress=True)
    assert "3.60k/3.60k" in capsys.readouterr().err
