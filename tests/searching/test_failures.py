"""Rate limits, outages and calls that hang. The first two run on a made-up clock."""

import asyncio
import concurrent.futures
import itertools
import multiprocessing
import os
import random
import signal
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit._console import call_in_child
from jaxbandit.searching import _api, _pacing, _workers
from tests.support.search import ITEMS, SCORES, N, Recorded, search

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Clock:
    """Time that passes only while the search waits, or when a test says so."""

    now = 0.0

    def monotonic(self):
        return self.now


@pytest.fixture
def clock(monkeypatch):
    clock, finished = Clock(), _workers.Workers.finished

    def without_waiting(workers, wait):
        outcomes = finished(workers, 0)
        clock.now += 0.002 if outcomes else wait + 1e-9
        return outcomes

    monkeypatch.setattr(_pacing.Pacer, "now", staticmethod(clock.monotonic))
    monkeypatch.setattr(_pacing, "random", SimpleNamespace(Random=lambda: random.Random(0)))
    monkeypatch.setattr(_workers, "time", clock)
    monkeypatch.setattr(_workers.Workers, "finished", without_waiting)
    return clock


class AtOnce(concurrent.futures.Executor):
    def submit(self, function, *arguments):
        (future := concurrent.futures.Future()).set_result(function(*arguments))
        return future


@pytest.mark.parametrize("window", ["sliding", "fixed"])
@pytest.mark.parametrize(("limit", "message"), [(20, "HTTP 429"), (20, "no"), (100, "no")])
def test_workers_slow_down_to_a_rate_limit(clock, window, limit, message):
    served = []

    def evaluate(candidate, item):
        since = clock.now - 1 if window == "sliding" else clock.now // 1
        if sum(moment >= since for moment in served[-limit:]) == limit:
            raise OSError(message)
        served.append(clock.now)
        return SCORES[candidate, item]

    found = search(evaluate, budget=600, noisy=True, workers=AtOnce(), in_flight=8)
    assert len(found.scores()) >= 0.85 * 600 and "dropped" not in set(found.table()["verdict"])
    assert clock.now < 2 * 600 / limit


def test_failures_that_come_at_random_do_not_halt_the_search(clock):
    rng = np.random.default_rng(0)

    def evaluate(candidate, item):
        if rng.random() < 0.3:
            raise OSError("HTTP 429")
        return SCORES[candidate, item]

    assert search(evaluate, budget=400, noisy=True).calls == 400 and clock.now < 30


@pytest.mark.parametrize("outage", [300, 60])
def test_an_outage_is_waited_out_with_a_notice_up_to_a_limit(clock, capsys, outage):
    refused, pairs = [], set()

    def evaluate(candidate, item):
        if 0.1 < clock.now < 200:
            refused.append(clock.now)
            pairs.add((candidate, item))
            raise ConnectionError("down")
        return SCORES[candidate, item]

    if outage < 200:
        with pytest.raises(ConnectionError):
            search(evaluate, outage=outage)
        assert outage < clock.now < outage + 1
    else:
        found = search(evaluate, budget=300)
        assert (found.best, len(found.failures)) == (2, 0) and len(refused) < 30
        assert f"Retries mended {len(pairs)} failed" in found.guarantee
    waits = np.diff(refused)
    assert (waits[4:14] > waits[:10]).all() and len(set(np.round(waits[1:] / waits[:-1], 3))) > 5
    assert capsys.readouterr().err.count("Calls are failing with ConnectionError: down") == 1


def test_a_function_that_has_never_worked_fails_without_a_pause(clock):
    with pytest.raises(ValueError, match="returned None"):
        search(lambda *_: None)
    assert clock.now < 0.1


@pytest.mark.parametrize("is_async", [False, True])
def test_a_call_that_hangs_times_out_and_is_retried(is_async):
    numbers, release = itertools.count(), threading.Event()

    def evaluate(candidate, item):
        return release.wait(60) if next(numbers) == 5 else SCORES[candidate, item]

    async def awaited(candidate, item):
        return await asyncio.sleep(60) if next(numbers) == 5 else SCORES[candidate, item]

    found = search(awaited if is_async else evaluate, timeout=0.3, budget=30)
    assert all(x.daemon for x in threading.enumerate() if x.name == "search")
    release.set()
    assert found.failures.empty and "Retries mended" in found.guarantee


def test_cancelling_ends_the_wait_for_a_call_that_hangs(monkeypatch):
    monkeypatch.setattr(_api, "_GRACE_SECONDS", 0.01)
    release, ended = threading.Event(), []

    async def main():
        task, loop = asyncio.current_task(), asyncio.get_running_loop()

        def hang(*_):
            if len(evaluate.calls) == 5:
                loop.call_soon_threadsafe(task.cancel)
                ended.append(release.wait(60))
            return 1

        evaluate, options = Recorded(hang), {"items": range(ITEMS), "reward_range": (0, 1)}
        with pytest.raises(asyncio.CancelledError) as caught:
            await jb.search_async(evaluate, range(N), budget=50, **options)
        return caught.value.result

    assert len(asyncio.run(main()).scores()) == 4 and not ended
    release.set()


@pytest.mark.skipif(os.name != "posix", reason="It sends signals.")
def test_a_process_outlasts_one_ctrl_c_and_ends_a_call_at_its_timeout():
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        submit, _ = _workers._submitter(pool, None)
        assert submit(signal.raise_signal, signal.SIGINT).exception() is None
        pool.submit(signal.raise_signal, signal.SIGINT).result()  # as when it is idle
        assert isinstance(
            pool.submit(call_in_child, 0.01, time.sleep, 60).exception(), TimeoutError
        )


def test_dask_scores_a_repeated_pair_afresh():
    distributed = pytest.importorskip("distributed")
    cluster = {"processes": False, "n_workers": 1, "threads_per_worker": 3}
    cluster |= {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(**cluster) as client:
        for workers in (client, client.get_executor()):
            assert _workers._submitter(workers, None)[1] == 3
            found = search(
                lambda _: np.random.default_rng().random(), items=None, workers=workers, budget=24
            )
            assert found.scores()["score"].nunique() == 24
