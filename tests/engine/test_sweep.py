import dataclasses
import functools
import signal
from unittest import mock

import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.engine import _placement, _runner
from jaxbandit.protocol import Pull
from tests.support.engine import ARMS, RUN, assert_same, chunks, greedy

OTHER = jb.bernoulli(ARMS.means[::-1] / 2, name="halved")


def test_64_numeric_cells_trace_their_step_once():
    traced = []
    factory = functools.partial(greedy, on_trace=lambda: traced.append(1))
    grid = {"share": np.linspace(0.1, 0.8, 8), "stop_after": [50, 100, 200, 1000]}
    swept = jb.sweep(factory, [ARMS, OTHER], grid=grid, **RUN)
    assert len(traced) == 1
    assert list(swept.axes) == ["share", "stop_after", "arms"]
    lone = jb.simulate(greedy(share=0.8, stop_after=100), OTHER, **RUN)
    assert_same(swept.sel(share=0.8, stop_after=100, arms="halved"), lone)


def test_shapes_compile_once_a_group_and_cells_equal_lone_runs():
    instances = {"seven": ARMS, "three": jb.gaussian([0, 1, 2])}
    with mock.patch.object(_placement, "_compiled", wraps=_placement._compiled) as compiled:
        swept = jb.sweep(jb.good_arm.ucb, instances, grid={"delta": [0.01, 0.05]}, **RUN)
    assert compiled.call_count == 2
    assert_same(swept.sel(delta=0.05, arms="seven"), jb.simulate(jb.good_arm.ucb(), ARMS, **RUN))
    assert swept.sel(delta=0.01, arms="three").setup.n == 3


def test_a_setting_hidden_in_a_closure_gets_its_own_program():
    def always(arm):
        return dataclasses.replace(greedy(), select=lambda *_: Pull(np.int32(arm), np.int32(0)))

    swept = jb.sweep(always, ARMS, grid={"arm": [2, 5]}, pulls=3, trials=1)
    assert [swept.sel(arm=arm).record.recommended[0, -1] for arm in (2, 5)] == [2, 5]


def test_compare_names_what_differs_and_pairs_the_trials():
    algorithms = [greedy(share=0.1), greedy(share=0.5), jb.good_arm.ucb()]
    compared = jb.compare(algorithms, ARMS, **RUN)
    assert list(compared.axes["algorithm"]) == ["greedy(share=0.1)", "greedy(share=0.5)", "ucb"]
    assert_same(compared.sel(algorithm="ucb"), jb.simulate(algorithms[2], ARMS, **RUN))
    twins = jb.compare([greedy(), greedy()], ARMS, **RUN)
    assert_same(twins.sel(algorithm="greedy #1"), twins.sel(algorithm="greedy #2"))


def test_ctrl_c_keeps_the_algorithms_that_have_run():
    algorithms = {"a": jb.good_arm.ucb(), "b": greedy(), "c": jb.good_arm.uniform()}
    with chunks(interrupt_at=3), pytest.raises(KeyboardInterrupt) as interrupt:
        jb.compare(algorithms, ARMS, **RUN, chunk_size=300)
    partial = interrupt.value.result
    assert list(partial.axes["algorithm"]) == ["a", "b"]
    setups = [partial.sel(algorithm=name).setup for name in "ab"]
    assert [(setup.pulls, setup.interrupted) for setup in setups] == [(600, False), (300, True)]


def test_a_sweep_over_pace_and_exploration_compiles_once():
    factory = functools.partial(jb.good_arm.infinite_ucb, preset="theory")
    grid, run = {"pace": [0.5, 1, 20], "exploration": [0.5, 1]}, {"pulls": 200, "trials": 3}
    with mock.patch.object(_placement, "_compiled", wraps=_placement._compiled) as compiled:
        sweep = jb.sweep(factory, ARMS, grid=grid, **run)
    assert compiled.call_count == 1
    usual = sweep.sel(pace=1, exploration=1).record.recommended
    np.testing.assert_array_equal(usual, jb.simulate(factory(), ARMS, **run).record.recommended)
    assert (sweep.sel(pace=20, exploration=1).record.recommended != usual).any()


def test_each_program_is_compiled_in_its_turn_and_the_bar_says_so(capsys):
    chunks_before, place = [], _runner.place

    def noted(*arguments):
        chunks_before.append(len(log))
        assert f"compiling {len(chunks_before)} of 2" in capsys.readouterr().err.split("\r")[-1]
        return place(*arguments)

    algorithms = [jb.good_arm.ucb(), jb.good_arm.uniform()]
    with chunks() as log, mock.patch.object(_runner, "place", noted):
        jb.compare(algorithms, ARMS, **RUN, chunk_size=600, progress=True)
    assert chunks_before == [0, 1]
    assert "compiling" not in capsys.readouterr().err.split("\r")[-1]


def test_a_later_program_that_cannot_run_is_refused_before_any_trial():
    broken = dataclasses.replace(greedy(), select=lambda *_: 1 / 0)
    instances = [ARMS, jb.bernoulli(np.full(10**5, 0.5))]
    with chunks() as log:
        with pytest.raises(ZeroDivisionError):
            jb.compare([jb.good_arm.ucb(), broken], ARMS, **RUN)
        with pytest.raises(ValueError, match="memory is too small"):
            jb.compare([jb.good_arm.ucb()], instances, **RUN, memory="1MiB")
    assert not log


@pytest.mark.parametrize("presses", [1, 2])
@pytest.mark.parametrize("program", [1, 2])
def test_ctrl_c_while_a_program_compiles_gives_what_is_done(program, presses):
    def pressing(*_):
        for _ in range(presses if place.call_count == program else 0):
            signal.raise_signal(signal.SIGINT)
        return mock.DEFAULT

    place = mock.Mock(wraps=_runner.place, side_effect=pressing)
    with mock.patch.object(_runner, "place", place), pytest.raises(KeyboardInterrupt) as interrupt:
        jb.compare([jb.good_arm.ucb(), jb.good_arm.uniform()], ARMS, **RUN)
    done = interrupt.value.result
    assert done is None if program == 1 else done.axes == {"algorithm": ["ucb"]}


def test_ctrl_c_while_a_users_function_is_traced_has_no_result():
    arms = jb.from_function(lambda key, arm: signal.raise_signal(signal.SIGINT), 2, sigma=1)
    with pytest.raises(KeyboardInterrupt) as interrupt:
        jb.simulate(jb.good_arm.ucb(), arms, **RUN)
    assert interrupt.value.result is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"factory": jb.good_arm.ucb()}, "factory must be"),
        ({"grid": {"detla": [0.1]}}, "detla"),
        ({"grid": {"delta": 0.1}}, "list of values"),
        ({"grid": {"delta": [[0.1]]}}, "numbers, text or None"),
        ({"grid": {"delta": []}}, "at least one"),
        ({"grid": {"delta": [0.1, 0.1]}}, "none twice"),
        ({"grid": {"delta": [0.1, 2]}}, "delta must be"),
        ({"grid": {"delta": range(999), "exploration": range(999)}}, "at most 100,000 cells"),
        ({"grid": {}}, "use simulate"),
        ({"arms": []}, "arms must be"),
    ],
)
def test_bad_sweeps_are_refused(change, message):
    good = {"factory": jb.good_arm.ucb, "arms": ARMS, "grid": {"delta": [0.1]}}
    with pytest.raises(ValueError, match=message):
        jb.sweep(**good | change, **RUN)


def test_goals_cannot_be_mixed():
    finder = dataclasses.replace(greedy(), goal="discovery", params={"threshold": 0})
    with pytest.raises(ValueError, match="one goal"):
        jb.compare([greedy(), finder], ARMS, **RUN)
