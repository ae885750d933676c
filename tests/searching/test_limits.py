"""The budget, `stop`, and the rule that a search follows."""

import shutil
import tracemalloc

import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.log.design import Design, seeded_stream
from jaxbandit.log.ledger import ItemOrders
from tests.support import FIXTURES
from tests.support.search import ITEMS, N, Recorded, failing_on, search, search_fixed

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NOISE = np.random.default_rng(0).uniform(-0.2, 0.2, (N, ITEMS))
GRADED = np.round(0.5 + 0.04 * np.arange(N)[:, None] + NOISE, 2)


def graded():
    return Recorded(lambda candidate, item: GRADED[candidate, item])


@pytest.mark.parametrize("options", [{}, {"workers": 4}, {"batch": 16}], ids=str)
def test_rechecks_never_pass_the_budget(options):
    def evaluate(candidate, items):
        calls.extend(items if "batch" in options else [items])
        return np.full(np.shape(items), float(candidate == 2))

    certified = []
    for budget in range(10, 131, 8):
        calls = []
        found = search(evaluate, budget=budget, epsilon=0.5, **options)
        assert found.calls == len(calls) <= budget
        certified.append(found.certified)
    assert certified[-1] and not certified[0]


@pytest.mark.parametrize("workers", [1, 4])
def test_stop_ends_a_search_cleanly_and_it_can_go_on(workers, tmp_path):
    evaluate, options = Recorded(), {"path": tmp_path / "s.db", "workers": workers}
    found = search_fixed(evaluate, stop=lambda: len(evaluate.calls) >= 30, **options)
    assert 30 <= found.calls == len(evaluate.calls) == len(found.scores()) < 30 + workers
    assert found.stopped and not found.interrupted and "Stopped by `stop` after" in found.summary()
    found = search_fixed(evaluate, stop=lambda: len(evaluate.calls) > 150, **options)
    assert (found.calls, len(set(evaluate.calls)), found.stopped) == (150, 150, False)


def test_stop_may_be_true_at_once_or_in_an_outage_or_raise():
    assert search(Recorded(), stop=lambda: True).calls == 0
    evaluate = failing_on(lambda *_: len(evaluate.calls) > 10, ConnectionError())
    with pytest.warns(jb.exceptions.AnswerWarning, match="failed and got no score"):
        assert search(evaluate, stop=lambda: len(evaluate.calls) >= 20).stopped
    evaluate = Recorded()
    with pytest.raises(ZeroDivisionError) as raised:
        search(evaluate, stop=lambda: 1 / (5 - len(evaluate.calls)) < 0)
    assert raised.value.result.calls == 5
    with pytest.raises(ValueError, match="stop must be a function"):
        search(evaluate, stop=50)


def test_a_true_range_changes_no_call_on_graded_scores_and_adds_intervals():
    bounded = search_fixed(with_range := graded())
    search_fixed(without := graded(), reward_range=None)
    assert with_range.calls == without.calls and bounded.interval is not None


def test_two_calls_for_each_candidate_try_them_all():
    rng = np.random.default_rng(0)
    found = search(lambda x: x + rng.normal(0, 0.1), items=None, reward_range=None, budget=2 * N)
    assert found.best == N - 1 and found.table()["count"].min() == 1


@pytest.mark.parametrize(
    ("name", "ends", "order"),
    [
        ("search-3-graded.db", (0, 1), "151334454541133535353535330"),
        ("search-3-ranks.db", None, "501133514445454251134540533"),
    ],
)
def test_a_search_of_format_3_goes_on_under_its_own_rule(name, ends, order, tmp_path):
    """Each has three calls. `order` has the candidates that release 1.2 then goes on with."""
    path = shutil.copy(FIXTURES / name, tmp_path)
    assert jb.Experiment(path).status().recommendation == "5"
    search_fixed(evaluate := graded(), budget=30, reward_range=ends, path=path)
    assert "".join(str(candidate) for candidate, _ in evaluate.calls) == order


def test_a_search_of_format_4_keeps_what_its_run_was_told():
    status = jb.Experiment(FIXTURES / "search-4.db").status()
    assert (status.recommendation, status.observations) == ("5", 30)
    assert status.guarantee.endswith("It assumes that a pair always gets the same score.")


def test_a_cache_behind_noisy_scores_is_suspected():
    with pytest.warns(jb.exceptions.GuaranteeWarning, match="a cache of responses may be on"):
        search(Recorded(), noisy=True, budget=300)
    rng = np.random.default_rng(0)
    search(lambda *_: rng.random() < 0.8, noisy=True, budget=300)


def test_an_order_of_many_items_takes_room_only_for_those_that_are_used():
    fields = dict.fromkeys(["sigma", "reward_range", "max_observations", "version"])
    design = Design(algorithm="", settings={}, seed=3, capacity=50, items=range(10**5), **fields)
    orders = ItemOrders(design)
    tracemalloc.start()
    firsts = [orders.at(arm, 0) for arm in range(50)]
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 50 * 4_000 and len(set(firsts)) == 50
    whole = seeded_stream(3, "items", 7).permutation(10**5)
    assert all(orders.at(7, place) == whole[place] for place in range(0, 10**5, 99))


def test_the_report_tells_numpy_settings_apart():
    settings = [
        {"C": np.float64(c), "kernel": "radial basis", "gamma": np.float64(g), "tolerance": 0.001}
        for c in (0.1, 1)
        for g in (0.01, 0.02, 0.03)
    ]
    summary = search_fixed(lambda setting, _: setting["gamma"], settings, budget=12).summary()
    rows = [line.split("  ", 1)[1].strip() for line in summary.splitlines() if line[:1].isdigit()]
    assert "float64" not in summary and len({row.split("  ")[0] for row in rows}) == N


def test_one_failure_hides_no_other_reason_and_is_counted_once():
    def evaluate(*pair):
        first.append(pair)
        return None if pair == first[0] else GRADED[pair]

    for ends, reason in ((0, 1), "cannot be ruled out yet"), (None, "give a reward_range"):
        first = []
        with pytest.warns(jb.exceptions.AnswerWarning):
            summary = " ".join(search(evaluate, budget=60, reward_range=ends).summary().split())
        assert reason in summary and summary.count("1 request") == 1
        assert ("noisy=False would narrow" in summary) == bool(ends)
    with pytest.raises(ValueError, match=r"returned 1\.000002, outside"):
        search(lambda *_: 1.000002)
