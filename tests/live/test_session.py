"""What a search needs of an experiment: items, failures, retirement, and no σ."""

import collections

import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.searching.session import SearchSession
from tests.support.search import experiment_on

N, ITEMS = 3, 12
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def on_items(algorithm=None, path=None):
    algorithm = algorithm or jb.good_arm.empirical_bayes()
    return experiment_on(
        path, algorithm, range(N), items=range(ITEMS), reward_range=(0, 1), digest=""
    )


def orders(experiment, count):
    """Each arm's items, when it is run to the end."""
    met = collections.defaultdict(list)
    while plate := experiment.ask(count):
        experiment.tell(dict.fromkeys(plate, 0.5))
        for request in plate:
            met[request.arm].append(request.item)
    return list(met.values())


@pytest.mark.parametrize("count", [1, 8])
def test_each_pair_comes_once_and_only_fdr_control_parts_the_orders(count):
    shared, apart = orders(on_items(), count), orders(on_items(jb.discovery.evalue_search(0.5)), 8)
    assert [sorted(order) for order in shared + apart] == [list(range(ITEMS))] * 2 * N
    assert shared == [shared[0]] * N and shared[0] != sorted(shared[0])
    assert len(set(map(tuple, apart))) == N


def test_a_cancelled_item_comes_again_and_a_failed_one_never(tmp_path):
    experiment = on_items(path=tmp_path / "e.db")
    cancelled, failed, *rest = plate = experiment.ask(8)
    assert len({(request.arm, request.item) for request in plate}) == 8
    experiment.cancel(cancelled)
    SearchSession.open(tmp_path / "e.db").fail(failed, "=timed out")
    with pytest.raises(ValueError, match="has failed"):
        experiment.tell({failed: 0})

    experiment = jb.Experiment(tmp_path / "e.db")
    assert [request.item for request in experiment.pending()] == [request.item for request in rest]
    pairs = {(request.arm, request.item) for request in experiment.ask(100)}
    assert len(pairs) == N * ITEMS - 7 and (cancelled.arm, cancelled.item) in pairs
    assert experiment.status().observations == 0
    experiment.export(tmp_path / "log.csv")
    assert f'"failed","{failed.item}","\'=timed out"' in (tmp_path / "log.csv").read_text("utf-8")


@pytest.mark.parametrize(
    "algorithm",
    [jb.good_arm.empirical_bayes(), jb.good_arm.lucb(0.3), jb.good_arm.successive_rejects(60)],
    ids=lambda algorithm: algorithm.name,
)
def test_a_retired_leader_is_neither_asked_for_nor_recommended_nor_in_the_way(algorithm, tmp_path):
    experiment = experiment_on(tmp_path / "s.db", algorithm, range(N), sigma=0.1, digest="")
    search, rewards = SearchSession.open(tmp_path / "s.db"), [0, 1, 2]
    experiment.tell({request: rewards[request.arm] for request in experiment.ask(N)})
    assert experiment.status().recommendation == "2"
    search.retire(2)
    for _ in range(60):
        assert 2 not in [request.arm for request in (experiment.ask(2))]
        experiment.tell({request: rewards[request.arm] for request in experiment.pending()})
    assert experiment.status().recommendation == "1"
    assert search.has_stopped() == (algorithm.name != "good_arm.empirical_bayes")


@pytest.mark.parametrize(("unit", "offset"), [(1e-6, 0), (1e3, 1e9)])
def test_without_sigma_it_finds_the_best_at_any_scale_and_claims_nothing(tmp_path, unit, offset):
    rng, path = np.random.default_rng(0), tmp_path / "e.db"
    experiment = jb.Experiment.create(path, jb.good_arm.empirical_bayes(), range(90))
    with experiment._session.transaction():
        for _ in range(60):
            plate = experiment.ask(10)
            experiment.tell({x: offset + unit * rng.normal(2 * (x.arm == 7)) for x in plate})
    status = experiment.status()
    assert (status.recommendation, status.lower_bound) == ("7", -np.inf)
    assert experiment.table().loc[7, "count"] > 30 and experiment.table()["lower"].isna().all()
    assert "claims no bound" in status.guarantee and jb.Experiment(path).status() == status


@pytest.mark.parametrize("algorithm", [jb.good_arm.lucb(0.1), jb.discovery.ucb(0.0)], ids=repr)
def test_what_rests_on_sigma_is_refused_without_it(tmp_path, algorithm):
    with pytest.raises(ValueError, match=r"sigma or reward_range is needed.*State one, or"):
        jb.Experiment.create(tmp_path / "e.db", algorithm, ["a", "b"])
    assert not list(tmp_path.iterdir())
