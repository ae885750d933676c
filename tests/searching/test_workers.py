"""`jb.search` in threads, on executors and on event loops."""

import asyncio
import concurrent.futures
import itertools
import multiprocessing
import operator
import signal
import threading

import pytest

import jaxbandit as jb
from jaxbandit.searching import _api
from tests.support.search import ITEMS, SCORES, N, Recorded
from tests.support.search import search_fixed as search

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WAIT = 60  # seconds, after which a test that would hang fails


@pytest.mark.parametrize("items", [range(ITEMS), None], ids=["items", "none"])
def test_more_workers_than_candidates_are_all_kept_busy(items):
    together = threading.Barrier(20, timeout=WAIT)
    evaluate = Recorded(lambda *_: together.wait() % 2)
    assert search(evaluate, items=items, workers=20, budget=100).calls == len(evaluate.calls) == 100
    assert items is None or len(set(evaluate.calls)) == 100


def test_workers_do_not_flatten_the_shares_of_few_candidates():
    class AtOnce(concurrent.futures.Executor):  # Threads would finish in no set order.
        def submit(self, function, *arguments):
            (future := concurrent.futures.Future()).set_result(function(*arguments))
            return future

    counts = search(Recorded(), workers=AtOnce(), in_flight=N).table()["count"]
    assert counts[2] > 1.5 * counts.mean() and counts[2] > 2 * counts[4]


def test_scores_count_in_the_order_of_their_calls(tmp_path):
    numbers, overtaken = itertools.count(), threading.Event()

    def evaluate(*_):
        if (number := next(numbers)) == 0:
            assert overtaken.wait(WAIT)
        if number == 59:
            overtaken.set()
        return 0.5

    assert search(evaluate, workers=10, budget=60, path=tmp_path / "s.db").calls == 60
    with jb.Experiment(tmp_path / "s.db")._session.transaction() as ledger:
        assert ledger.calls and len(ledger.answered) == 60
        by_arm = sorted(ledger.answered, key=lambda ticket: ledger.rows["arm"][ticket])
        assert by_arm == sorted(by_arm, key=lambda ticket: (ledger.rows["arm"][ticket], ticket))


def test_a_process_pool_is_used_and_left_open():
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        found = search(operator.getitem, SCORES.tolist(), workers=pool, budget=80)
        assert found.best == SCORES[2].tolist() and pool.submit(abs, -1).result() == 1


@pytest.mark.parametrize("in_a_lambda", [False, True])
def test_an_async_function_runs_concurrently_with_or_without_a_running_loop(in_a_lambda):
    together = asyncio.Barrier(8)  # bound to the first loop that it meets, as a client is

    async def evaluate(candidate, item):
        await asyncio.wait_for(together.wait(), WAIT)
        return SCORES[candidate, item]

    def run():
        function = (lambda *pair: evaluate(*pair)) if in_a_lambda else evaluate
        return search(function, workers=8, budget=80).best

    async def as_in_a_notebook():
        return run()

    assert run() == asyncio.run(as_in_a_notebook()) == 2


def test_a_client_that_is_bound_to_the_callers_loop_works_when_awaited():
    async def main():
        loop = asyncio.get_running_loop()

        async def evaluate(candidate, item):
            reply = loop.create_future()
            loop.call_soon_threadsafe(reply.set_result, SCORES[candidate, item])
            return await reply

        with pytest.raises(RuntimeError, match="search_async"):
            search(evaluate)
        options = {"items": range(ITEMS), "reward_range": (0, 1), "workers": 4}
        return await jb.search_async(evaluate, range(N), budget=80, **options)

    assert asyncio.run(main()).best == 2


def test_cancelling_keeps_the_calls_under_way():
    async def main():
        task, calls = asyncio.current_task(), []

        async def evaluate(candidate, item):
            calls.append(item)
            if len(calls) == 20:
                task.cancel()
            await asyncio.sleep(0.001)
            return 1

        options = {"items": range(ITEMS), "reward_range": (0, 1), "workers": 4}
        with pytest.raises(asyncio.CancelledError) as caught, pytest.warns(match="interrupted"):
            await jb.search_async(evaluate, range(N), budget=400, **options)
        assert caught.value.result.table()["count"].sum() == len(calls) < 400

    asyncio.run(main())


def interrupting(at, times=1):
    numbers = itertools.count(1)

    def evaluate(candidate, item):
        for _ in range(times * (next(numbers) == at)):
            signal.raise_signal(signal.SIGINT)
        return SCORES[candidate, item]

    return Recorded(evaluate)


@pytest.mark.parametrize(("workers", "times"), [(1, 1), (4, 1), (1, 2)])
def test_ctrl_c_keeps_the_calls_under_way_and_a_second_leaves_them(workers, times):
    with pytest.raises(KeyboardInterrupt) as caught:
        search(evaluate := interrupting(30, times), workers=workers)
    found = caught.value.result
    assert found.interrupted and "Interrupted after" in found.summary()
    assert found.table()["count"].sum() == len(evaluate.calls) - (times - 1) < 60
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_in_a_notebook_returns_what_is_done(monkeypatch):
    monkeypatch.setattr(_api, "in_notebook", lambda: True)
    with pytest.warns(UserWarning, match="interrupted"):
        assert search(interrupting(30), progress=False).calls == 30
