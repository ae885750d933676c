import dataclasses
import functools
import re
import signal
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from engine_support import ARMS, RUN, assert_same, chunks, cores, greedy

import jaxbandit as jb
from jaxbandit.engine import devices, job, memory
from jaxbandit.engine.identity import identify
from jaxbandit.protocol import Discoveries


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
        (2, {"chunk_size": 600}),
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
    times = job.recorded_times(2**31 - 1024, [777])
    round_numbers = {digit * 10**power for digit in (1, 2, 5) for power in range(9)}
    assert {777, 2**31 - 1024, *round_numbers} <= set(times.tolist())
    assert (np.diff(times) > 0).all()
    assert job.recorded_times(1, []).tolist() == [1]


def test_built_in_programs_are_recalled_across_numeric_settings():
    plain_run()
    jb.simulate(jb.good_arm.ucb(), ARMS, **RUN)
    with mock.patch.object(devices, "_compile", side_effect=AssertionError):
        other = jb.simulate(jb.good_arm.ucb(exploration=0.1), ARMS, **RUN)
    assert (other.record.mean != plain_run().record.mean).any()


def test_a_changed_built_in_is_not_taken_for_the_original():
    ucb = jb.good_arm.ucb()
    wrapped = dataclasses.replace(ucb, select=lambda *arguments: ucb.select(*arguments))
    borrowed = dataclasses.replace(ucb, select=jb.good_arm.lucb().select)
    assert len({identify(one).key for one in (ucb, wrapped, borrowed)}) == 3
    assert identify(ucb).built_in
    assert not identify(wrapped).built_in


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


def placement(lanes, *, allowed=2**33, n=1000, pulls=1000):
    pair = jb.good_arm.ucb(), jb.bernoulli(np.full(n, 0.5))
    (group,) = job.build([pair], "cpu", pulls=pulls, trials=lanes).groups
    return memory.place(group, lanes, jax.devices("cpu")[:1], allowed, None)


def test_batches_are_even_and_follow_the_budget():
    with cores(2):
        assert (placement(100).threads, placement(100).batch) == (2, 50)
        assert placement(10_000).batch == 125
        assert 1 < placement(10_000, allowed=2**21).wave < 100


def test_trials_with_large_states_go_in_small_batches():
    with cores(2):
        assert placement(100, n=10**6).batch == 1


def test_a_loop_that_cannot_be_one_kernel_still_runs():
    refusal = jax.errors.JaxRuntimeError("UNIMPLEMENTED: Fusion kind not implemented on CPU")
    patch = mock.patch("jaxbandit.engine.step.as_one_kernel", side_effect=refusal)
    warning = pytest.warns(UserWarning, match="cannot compile the loop as one kernel")
    with patch, warning, mock.patch.dict(devices._programs, clear=True):
        result = jb.simulate(jb.good_arm.ucb(), ARMS, **RUN)
    assert_same(result, plain_run())


def test_a_refusal_gives_a_size_that_is_enough():
    with pytest.raises(ValueError, match="needs") as refusal:
        placement(100, allowed=2**20, n=10**5)
    size = re.search(r"needs (\S+ MiB)", str(refusal.value))[1]
    assert placement(100, allowed=memory.budget(size, None), n=10**5).wave == 1


def test_results_that_cannot_fit_are_refused():
    small_host = mock.patch.object(memory, "_host_memory", return_value=2**30)
    with small_host, pytest.raises(ValueError, match=r"results need at least .* GiB"):
        jb.simulate(greedy(), ARMS, pulls=1000, trials=1e7)


def test_ctrl_c_stops_a_script_and_carries_the_finished_trials():
    with cores(1), chunks(interrupt_at=3), pytest.raises(KeyboardInterrupt) as interrupt:
        jb.simulate(jb.good_arm.ucb(), ARMS, **RUN, batch_size=3, chunk_size=300)
    partial = interrupt.value.result
    assert partial.setup.interrupted
    np.testing.assert_array_equal(partial.record.recommended, plain_run().record.recommended[:3])


def test_ctrl_c_in_a_notebook_returns_the_shorter_run():
    notebook = mock.patch("jaxbandit.engine.runner.in_notebook", return_value=True)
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
