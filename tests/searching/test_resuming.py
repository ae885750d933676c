"""`jb.search` with a path: going on after a crash, and refusing to go on with other things."""

import collections
import dataclasses
import datetime
import enum
import functools
import json
import os
import pathlib
import re
import shutil
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxbandit as jb
from jaxbandit.searching._fingerprint import Fingerprint
from tests.support import FIXTURES, ROOT
from tests.support.search import ITEMS, SCORES, N, Recorded, failing_on
from tests.support.search import search_fixed as search

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "search.db"


def test_a_larger_budget_goes_on_as_if_it_had_never_stopped(path):
    whole, parts = search(straight := Recorded(), budget=70), Recorded()
    for budget in (30, 70, 50):
        found = search(parts, budget=budget, path=path)
    assert parts.calls == straight.calls and found.table().equals(whole.table())


KILLED = """
import os, signal, sys, threading
from tests.support.search import SCORES, search_fixed as search
from tests.searching.test_resuming import Fingerprint, various

print(*[Fingerprint(x).digest for x in various()], flush=True)
lock, made = threading.Lock(), []

def evaluate(candidate, item):
    with lock:
        made.append(item)
        print(candidate, item, flush=True)
        is_first = len(made) == 1
        if len(made) == 40:
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
    if is_first:
        threading.Event().wait(300)  # so that later scores of its candidate wait for it
    return SCORES[candidate, item]

search(evaluate, path=sys.argv[1], workers=8)
"""


def test_a_killed_search_goes_on_and_pays_for_no_recorded_answer_again(path):
    environment = os.environ | {"PYTHONHASHSEED": "7"}
    environment["PYTHONPATH"] = str(ROOT)
    command = [sys.executable, "-c", KILLED, path]
    child = subprocess.run(command, env=environment, capture_output=True, text=True)
    digests, *lines = child.stdout.splitlines()
    before = {tuple(map(int, line.split())) for line in lines}
    assert child.returncode and len(before) == 40, child.stderr
    assert digests.split() == [Fingerprint(x).digest for x in various()]
    with (experiment := jb.Experiment(path))._session.transaction() as ledger:
        unanswered = {(x.arm, x.item) for x in experiment.pending() if x.ticket not in ledger.calls}

    found = search(evaluate := Recorded(), path=path)
    assert 1 <= len(unanswered) <= 8 and unanswered <= set(evaluate.calls)
    assert before & set(evaluate.calls) <= unanswered
    assert found.calls == found.table()["count"].sum() == len(before | set(evaluate.calls)) == 150
    assert found.best == 2


@pytest.mark.parametrize("working", [0, 40])
def test_a_typo_or_an_outage_rules_nothing_out_and_its_calls_still_count(path, working):
    broken = failing_on(lambda *_: len(broken.calls) > working, ConnectionError())
    with pytest.raises(ConnectionError):
        search(broken, path=path, outage=0)
    found = search(mended := Recorded(), path=path)
    assert found.calls == len(broken.calls) + len(mended.calls) == 150
    assert set(broken.calls[working:]) <= set(mended.calls) and found.failures.empty


def test_a_second_search_on_one_path_stops_the_first(path):
    def evaluate(*_):
        return search(Recorded(), path=path, budget=5).mean

    with pytest.raises(RuntimeError, match="taken over"):
        search(evaluate, path=path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"candidates": range(N + 1)}, "it has 6 candidates, not 7"),
        ({"candidates": range(N)[::-1]}, "its candidates are in another order"),
        ({"candidates": [0, 1, "2", 3, 4, 6]}, r"candidate 2 \('2'\) has changed, and 1 more"),
        ({"candidates": {i: i or 0.5 for i in range(N)}}, r"candidate 0 \('0'\) has changed"),
        ({"items": [*range(ITEMS - 1), -1]}, "item 79"),
        ({"items": None}, "it has 80 items, not 0"),
        ({"minimize": True}, "its minimize is None, not True"),
        ({"epsilon": 0.1}, "its algorithm is good_arm.paired, not good_arm.certify"),
        ({"reward_range": (0, 2), "seed": 1}, r"its reward_range is \(0.0, 1.0\).*; its seed is 0"),
        ({"noisy": True}, "its noisy is False, not True"),
    ],
)
def test_another_search_is_refused_by_what_differs(path, options, message):
    search(Recorded(), budget=3, path=path)
    contents = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        search(evaluate := Recorded(), path=path, **options)
    assert not evaluate.calls and path.read_bytes() == contents


def test_a_file_that_is_no_search_is_left_alone(path):
    jb.Experiment.create(path, jb.good_arm.empirical_bayes(), range(N))
    with pytest.raises(ValueError, match="not started by search"):
        search(Recorded(), path=path)


def test_what_cannot_be_read_needs_labels_and_the_rest_of_it_is_still_checked(path):
    def run(prompt="a", **options):
        agents = [{"client": threading.Lock(), "prompt": prompt} for _ in range(N)]
        return search(lambda *_: 1, agents, budget=3, path=path, **options)

    with pytest.raises(ValueError, match=r"holds a lock that cannot be read.*give labels"):
        run()
    run(labels=range(N))
    with pytest.warns(UserWarning, match="would go unnoticed"):
        assert run(labels=range(N)).calls == 3
    for other in ({"labels": range(1, N + 1)}, {"labels": range(N), "prompt": "b"}):
        with pytest.raises(ValueError, match="has changed"):
            run(**other)


def test_a_stored_search_of_version_1_goes_on(path):
    shutil.copy(FIXTURES / "search-1.db", path)
    assert json.loads(jb.Experiment(path)._session.design.digest)["version"] == 1
    candidates = [{"number": i, "tags": {"a", (i, 0.5)}, "x": np.full(2, 1.0)} for i in range(N)]
    evaluate = Recorded(lambda candidate, item: SCORES[candidate["number"], item])
    assert search(evaluate, candidates, budget=20, path=path).calls == 20
    assert len(evaluate.calls) == 8


def test_a_stored_search_of_version_2_opens_whole(path):
    """It reused scores, gave a request up and reopened it, and scored 20 pairs again."""
    shutil.copy(FIXTURES / "search-2.db", path)
    assert json.loads(jb.Experiment(path)._session.design.digest)["version"] == 2
    found = search(evaluate := Recorded(), budget=400, epsilon=0.2, path=path)
    assert (found.best, found.calls, found.certified, evaluate.calls) == (2, 90, True, [])
    assert found.mean == pytest.approx(0.8) and found.scores()["reused"].sum() == 40


@dataclasses.dataclass
class Agent:
    prompt: object


class Model:
    def __init__(self, size):
        self.size = size

    def score(self):
        return self.size


Colour = enum.Enum("Colour", "RED BLUE")
Pair = collections.namedtuple("Pair", "a b")


def various():
    """Things that all differ, though many print alike."""

    def closure(x):
        return lambda: x

    def local_class(x):
        class Local:
            factor = x

        return Local

    ring, long = [], np.zeros(5_000)
    ring.append(ring)
    ones = [None, 1, 1.0, True, "1", b"1", [1], (1,), {1}, {1: 1}, "\ud800", ring, [[]], Pair(1, 1)]
    ones += [
        long,
        long.reshape(50, -1),
        long.astype(int),
        np.where(np.arange(5_000) == 99, 1, long),
    ]
    ones += [lambda x: x + 1, lambda x: x + 2, lambda x: x - 1, lambda x: x in {"a", "b", "c"}]
    ones += [np.sin, np.cos, max, "a".upper, "b".upper, Model, np, *Colour, set("abcdefg")]
    makers = [closure, Agent, Model, local_class, jax.random.key, jnp.asarray]
    makers += [
        lambda x: Agent({"a", "b", x}),
        lambda x: Model(x).score,
        lambda x: local_class(x)(),
        lambda x: functools.partial(closure, x=x),
        lambda x: functools.cache(closure(x)),
        lambda x: functools.wraps(max)(closure(x)),
        lambda x: jax.jit(closure(x)),
        lambda x: pd.Series({"a": x, "b": "c"}),
        lambda x: pd.DataFrame({x: [1]}),
        lambda x: collections.deque([x]),
        lambda x: collections.defaultdict(list, a=x),
        lambda x: datetime.date(2020, 1, x),
        lambda x: pathlib.PurePosixPath(str(x)),
        lambda x: re.compile(str(x)),
    ]
    return ones + [make(x) for make in makers for x in (2, 3)]


def test_fingerprints_tell_different_things_apart_and_equal_ones_not():
    first, second = ([Fingerprint(x) for x in various()] for _ in range(2))
    assert [x.unread for x in first if x.unread] == []
    assert [x.digest for x in first] == [x.digest for x in second]
    assert len({x.digest for x in first}) == len(first)
    assert Fingerprint({"a": 1, "b": 2}).digest == Fingerprint({"b": np.int8(2), "a": 1}).digest
    assert [Fingerprint(x).unread for x in (object(), Model(threading.Lock()))] == [
        ["object"],
        ["Model"],
    ]
