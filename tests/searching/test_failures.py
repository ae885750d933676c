"""Rate limits, outages and calls that hang. The first two run on a made-up clock."""

import asyncio
import concurrent.futures
import email.utils
import itertools
import multiprocessing
import os
import random
import signal
import threading
import time
import urllib.error
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import jaxbandit as jb
from jaxbandit._calls import Refusal, refusal_in
from jaxbandit.searching import _api, _pacing, _workers
from jaxbandit.searching._failures import error_text
from tests.support import clients
from tests.support.clients import StatusError
from tests.support.search import ITEMS, SCORES, N, Recorded, failing_on, search

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Clock:
    """Time that passes only while the search waits, or when a test says so."""

    now = 0.0

    def monotonic(self):
        return self.now


@pytest.fixture
def clock(monkeypatch):
    clock, finished = Clock(), _workers.Workers.finished

    def without_waiting(workers, wait, outage):
        outcomes = finished(workers, 0, outage)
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
@pytest.mark.parametrize(("limit", "status"), [(20, 429), (20, None), (100, None)])
def test_workers_slow_down_to_a_rate_limit(clock, window, limit, status):
    served = []

    def evaluate(candidate, item):
        since = clock.now - 1 if window == "sliding" else clock.now // 1
        if sum(moment >= since for moment in served[-limit:]) == limit:
            raise StatusError("no", status=status)
        served.append(clock.now)
        return SCORES[candidate, item]

    found = search(evaluate, budget=600, noisy=True, workers=AtOnce(), in_flight=8)
    assert len(found.scores()) >= 0.85 * 600 and "dropped" not in set(found.table()["verdict"])
    assert clock.now < 2 * 600 / limit


def test_failures_that_come_at_random_do_not_halt_the_search(clock):
    rng = np.random.default_rng(0)

    def evaluate(candidate, item):
        if rng.random() < 0.3:
            raise StatusError("no", status=429)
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


class RateLimitError(Exception):
    retry_after = 3


def caused_by(cause):
    (error := RuntimeError()).__cause__ = cause
    return error


@pytest.mark.parametrize(
    ("error", "seconds"),
    [
        (ValueError("too many values to unpack"), None),
        (KeyError(503), None),
        (StatusError("the quota of 429 words", status=400, headers={"Retry-After": "8"}), None),
        (StatusError("", status=529), 0),
        (StatusError("", status=429, headers={"Retry-After": "soon"}), 0),
        (StatusError("", status=429, headers={"retry-after": "2", "retry-after-ms": "1500"}), 1.5),
        (urllib.error.HTTPError("/", 503, "", {"Retry-After": "8"}, None), 8),
        (caused_by(RateLimitError()), 3),
    ],
)
def test_a_refusal_is_known_by_its_status_or_type_and_not_by_its_words(error, seconds):
    assert refusal_in(error) == (None if seconds is None else Refusal(seconds))


def test_retry_after_may_be_a_date():
    headers = {"Retry-After": email.utils.formatdate(time.time() + 3_600, usegmt=True)}
    assert 3_000 < refusal_in(StatusError("", status=429, headers=headers)).retry_after <= 3_600


@pytest.mark.parametrize(
    ("error", "is_slowed"),
    [(ValueError("too many values to unpack"), False), (StatusError("", status=429), True)],
)
def test_an_innocent_error_does_not_make_calls_start_one_at_a_time(clock, error, is_slowed):
    starts = []

    def evaluate(candidate, item):
        starts.append(clock.now)
        clock.now += (len(starts) == 1) * 2  # long enough to measure a rate
        if len(starts) == 40:
            raise error
        return SCORES[candidate, item]

    search(evaluate, noisy=True, workers=AtOnce(), in_flight=4)
    assert (len(set(starts[-40:])) == 40) == is_slowed


def refusing(clock, start, end, headers=None):
    def evaluate(candidate, item):
        if start <= clock.now < end:
            raise StatusError("slow down", status=429, headers=headers)
        return SCORES[candidate, item]

    return evaluate


@pytest.mark.parametrize("start", [0, 0.02])
def test_it_waits_as_long_as_it_is_told(clock, start):
    found = search(refusing(clock, start, 8, {"Retry-After": "8"}), budget=50, noisy=True)
    assert len(found.scores()) == 49 and found.failures.empty


def test_it_waits_no_longer_than_the_outage_whatever_it_is_told(clock, capsys):
    with pytest.raises(StatusError) as caught:
        search(refusing(clock, 0.02, 3_600, {"Retry-After": "3600"}), outage=60)
    assert 60 < clock.now < 61 and "Calls are failing" in capsys.readouterr().err
    assert caught.value.result.calls <= len(caught.value.result.scores()) + 2


def test_a_search_that_is_resumed_in_an_outage_waits_it_out(clock, tmp_path):
    def evaluate(candidate, item):
        if clock.now < 100:
            raise ConnectionError
        return SCORES[candidate, item]

    search(Recorded(), budget=20, path=tmp_path / "s.db")
    found = search(evaluate, budget=90, path=tmp_path / "s.db")
    assert found.calls == 90 and len(found.scores()) > 60


@pytest.mark.parametrize(
    "text",
    [
        "404 for url 'https://example.com/v1/models?alt=json&key=SECRET'",
        "Max retries exceeded with url: /v1?sig=SECRET (Caused by a timeout)",
        "cannot reach https://me:SECRET@example.com/",
        "{'Authorization': 'Bearer SECRET', 'x-api-key': 'SECRET12'}",
        "Incorrect API key provided: sk-SECRET0123456789abcdef",
    ],
)
def test_credentials_are_left_out_of_an_error(text):
    shown = error_text(OSError(text))
    assert "SECRET" not in shown and shown.startswith(f"OSError: {text[:20]}")


def test_a_credential_is_neither_stored_nor_shown(tmp_path):
    error = OSError("400 for https://example.com/score?key=SECRET")
    found = search(failing_on(lambda c, _: c == 0, error), path=tmp_path / "s.db")
    assert "example.com/score" in found.summary() and "SECRET" not in found.summary()
    assert not any(b"SECRET" in path.read_bytes() for path in tmp_path.iterdir())
    assert error_text(KeyError("max_tokens: 12345678?")) == "KeyError: 'max_tokens: 12345678?'"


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


def test_a_blocked_event_loop_costs_no_other_call_and_no_later_search(monkeypatch):
    monkeypatch.setattr(_workers, "_BLOCKED_SECONDS", 0.1)
    numbers, release = itertools.count(), threading.Event()

    async def evaluate(candidate, item):
        return release.wait(60) if next(numbers) in (5, 19) else SCORES[candidate, item]

    first = search(evaluate, timeout=0.3, budget=20, workers=4, noisy=False)
    second = search(evaluate, budget=20, noisy=False)
    release.set()
    assert (len(first.scores()), len(second.scores())) == (18, 20)


@pytest.mark.parametrize("in_flight", [2, 6])
def test_a_candidate_that_hangs_in_a_thread_pool_costs_the_others_nothing(in_flight):
    release = threading.Event()
    evaluate = Recorded(lambda c, i: release.wait(60) if c == 0 else SCORES[c, i])
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        options = {"workers": pool, "in_flight": in_flight, "timeout": 0.3, "retries": 1}
        found = search(evaluate, budget=30, noisy=False, **options)
        release.set()
    assert set(found.failures["candidate"]) == {0} and found.calls == len(evaluate.calls)
    assert len(found.scores()) == sum(candidate != 0 for candidate, _ in evaluate.calls)


def test_an_executor_whose_workers_all_hang_stops_the_search_and_names_them(monkeypatch):
    monkeypatch.setattr(_workers, "_BLOCKED_SECONDS", 0.1)
    release = threading.Event()
    with concurrent.futures.ThreadPoolExecutor(1, initializer=int) as pool:
        with pytest.raises(concurrent.futures.BrokenExecutor, match="for candidate 4 ") as caught:
            search(lambda c, _: c != 4 or release.wait(60), workers=pool, timeout=0.3, outage=0)
        release.set()
    assert set(caught.value.result.failures["candidate"]) == {4}


@pytest.mark.skipif(os.name != "posix", reason="It sends signals.")
def test_trouble_in_a_worker_process():
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        submit = _workers._Executor.of(pool, None).submit
        assert submit(signal.raise_signal, signal.SIGINT).exception() is None
        pool.submit(signal.raise_signal, signal.SIGINT).result()  # as when it is idle

        scores = search(clients.sorting, workers=pool, batch=8, budget=24).scores()
        assert scores["score"].tolist() == (scores["item"] / 100).tolist()

        with pytest.raises(StatusError, match="slow down") as caught:
            search(clients.troubled, ["is refused"] * N, workers=pool, outage=20)
        assert caught.value.request_id == "r1" and "in troubled" in str(caught.value.__cause__)
        assert caught.value.result.calls == 3  # after 0, 8 and 16 seconds

        candidates = ["falls back", "swallows all", *"abcd"]
        options = {"workers": pool, "in_flight": 3, "timeout": 0.2, "retries": 0, "budget": 8}
        found = search(clients.troubled, candidates, **options)
        assert set(found.failures["candidate"]) == {0, 1} and min(found.scores()["position"]) == 2
        assert all(error.startswith("TimeoutError") for error in found.failures["error"])

        with pytest.raises(concurrent.futures.BrokenExecutor, match=r"candidate 5 \('exits'\)"):
            search(clients.troubled, [*"abcde", "exits"], workers=pool)


def sorted_in_place(candidate, items):
    items.sort()
    return [item / 100 for item in items]


async def sorted_later(candidate, items):
    await asyncio.sleep(0)
    return sorted_in_place(candidate, items)


async def yielded_later(candidate, items):
    for score in await sorted_later(candidate, items):
        yield score


@pytest.mark.parametrize(
    "evaluate",
    [
        sorted_in_place,
        sorted_later,
        yielded_later,
        clients.sorting,
        lambda _, items: pd.DataFrame([np.divide(items, 100)]),
        lambda _, items: pd.DataFrame({"score": np.divide(items, 100)}),
    ],
)
def test_each_score_of_a_batch_goes_to_its_own_item(evaluate):
    scores = search(evaluate, batch=8, budget=40, noisy=False).scores()
    assert len(scores) == 40 and scores["score"].tolist() == (scores["item"] / 100).tolist()


def test_a_batch_whose_list_was_emptied_is_refused():
    with pytest.raises(ValueError, match="work on a copy"):
        search(lambda _, items: [items.pop() / 100 for _ in range(len(items))], batch=8)


def test_a_generator_that_raises_or_hangs_is_retried():
    numbers, release = itertools.count(), threading.Event()

    def evaluate(candidate, items):
        if (number := next(numbers)) == 1:
            raise ValueError("lost the connection")
        yield from [release.wait(60) if number == 3 else 0] * len(items)

    found = search(evaluate, batch=4, budget=60, timeout=0.3, noisy=False)
    release.set()
    assert found.failures.empty and found.scores()["score"].tolist() == [0] * 52


@pytest.mark.parametrize("batch", [None, 8])
@pytest.mark.parametrize("missing", [np.ma.masked, pd.NA, np.ma.masked_array([1], [True])], ids=str)
def test_a_masked_score_is_a_failure(batch, missing):
    def evaluate(candidate, item):
        if batch:
            return [missing if candidate == 0 else 1] * len(item)
        return missing if candidate == 0 else pd.DataFrame({"score": [1]})

    found = search(evaluate, batch=batch, budget=80)
    assert set(found.failures["candidate"]) == {0} and set(found.scores()["score"]) == {1}


def test_dask_scores_a_repeated_pair_afresh():
    distributed = pytest.importorskip("distributed")
    cluster = {"processes": False, "n_workers": 1, "threads_per_worker": 3}
    cluster |= {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(**cluster) as client:
        for workers in (client, client.get_executor()):
            assert _workers._Executor.of(workers, None).size == 3
            found = search(
                lambda _: np.random.default_rng().random(), items=None, workers=workers, budget=24
            )
            assert found.scores()["score"].nunique() == 24
