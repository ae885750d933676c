"""A search claims nothing that luck, or a call that failed, could have made."""

import collections
import dataclasses
import re
import warnings

import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit._claims import Standing, Topic
from jaxbandit.log.findings import Findings
from jaxbandit.searching import session
from tests.support.search import ITEMS, MEANS, SCORES, N, Recorded, failing_on, search

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CHANCES = np.clip(
    np.array([0.5, 0.5, 0.53, 0.5, 0.5, 0.5])[:, None] + np.linspace(-0.3, 0.3, ITEMS), 0, 1
)
EXPECTED = CHANCES.mean(axis=1)


def random_scores(seed, chances=CHANCES):
    rng = np.random.default_rng(seed)
    return Recorded(lambda candidate, item: rng.random() < chances[candidate, item])


@pytest.mark.parametrize("goal", [{"epsilon": 0.02}, {"threshold": 0.54}, {}], ids=str)
def test_random_scores_are_not_certified_and_their_intervals_hold(goal):
    wrongly_fixed = 0
    for seed in range(6):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = search(random_scores(seed), budget=600, seed=seed, **goal)
        table = found.table().sort_index()
        assert not found.certified
        assert ((table["lower"] < EXPECTED) & (table["upper"] > EXPECTED)).all()
        if found.best is not None:
            assert "noisy=True" in found.summary() and "noisy=True" in str(caught[0].message)
            wrongly_fixed += found.best != 2 or "threshold" in goal
    assert wrongly_fixed  # so the rechecks had something to prevent


def test_noisy_claims_are_about_expected_scores():
    wrong = 0
    for seed in range(8):
        options = {"noisy": True, "budget": 700, "seed": seed}
        best = search(evaluate := random_scores(seed), epsilon=0.02, **options)
        wrong += best.certified and best.best != 2
        wrong += not best.interval[0] < EXPECTED[best.best] < best.interval[1]
        wrong += bool(search(random_scores(seed), threshold=0.54, **options).discoveries)
    assert wrong <= 1 and len(evaluate.calls) == 700 > len(set(evaluate.calls))


@pytest.mark.parametrize("goal", [{"epsilon": 0.02}, {"threshold": 0.7}, {}], ids=str)
def test_with_noisy_and_enough_budget_it_certifies(goal):
    chances = CHANCES + 0.3 * (np.arange(N) == 2)[:, None]
    found = search(random_scores(0, chances), noisy=True, budget=2_000, **goal)
    assert (found.best, found.certified) == (2, True)
    assert "expected score on these 80 items, and not about new ones" in found.summary()


def test_fixed_scores_keep_their_certificate_at_the_cost_of_twenty_calls():
    stated = search(Recorded(), epsilon=0.1, budget=10_000, noisy=False)
    for budget in (10_000, stated.calls + 20):
        found = search(evaluate := Recorded(), epsilon=0.1, budget=budget)
        assert (found.best, found.certified, found.interval) == (2, True, stated.interval)
        assert found.calls == len(evaluate.calls) == stated.calls + 20
        assert len(set(evaluate.calls)) == stated.calls
    assert len({candidate for candidate, _ in evaluate.calls[-20:]}) == N
    assert set(found.table()["verdict"]) == {"best", "ruled out"}
    short = search(Recorded(), epsilon=0.1, budget=stated.calls + 19)
    assert short.calls == stated.calls and "20 more calls would check" in " ".join(
        short.summary().split()
    )


def test_rechecks_come_out_of_the_budget_if_the_proof_is_there_in_time(tmp_path):
    found = search(evaluate := Recorded(), budget=400, path=tmp_path / "s.db")
    assert found.certified and len(evaluate.calls) == 400 == len(set(evaluate.calls)) + 20
    assert search(evaluate := Recorded(), budget=400, path=tmp_path / "s.db").certified
    assert not evaluate.calls


def test_a_dropped_candidate_blocks_a_certificate_and_is_tried_again(tmp_path):
    options = {"epsilon": 0.02, "budget": 2_000, "path": tmp_path / "s.db"}
    found = search(failing_on(lambda candidate, _: candidate == 2), **options)
    assert (found.best, found.certified) == (5, False) and "worst case" in found.summary()
    found = search(Recorded(), **options)
    assert (found.best, found.certified, len(found.failures)) == (2, True, 0)


@pytest.mark.parametrize("goal", [{"epsilon": 0.02}, {"threshold": 0.6}, {}], ids=str)
def test_timeouts_on_hard_items_do_not_flatter_a_candidate(goal):
    def evaluate(candidate, item):
        if candidate == 0 and item % 2:
            raise TimeoutError
        return candidate == 0 or (candidate == 1 and item % 4 > 0)

    found = search(evaluate, budget=2_000, noisy=False, **goal)
    assert found.table().loc[0, "lower"] <= 0.5
    assert found.discoveries == [1] if "threshold" in goal else not found.certified


@pytest.mark.parametrize("goal", [{"epsilon": 0.02}, {"threshold": 0.7}], ids=str)
def test_a_few_failed_pairs_cost_calls_and_not_the_certificate(goal):
    found = search(failing_on(lambda _, item: item % 7 == 0), budget=2_000, **goal)
    assert (found.best, found.certified) == (2, True) and len(found.failures)
    assert found.interval[0] <= MEANS[2] <= found.interval[1] and "worst case" in found.guarantee


def test_with_no_range_a_failed_pair_could_be_anything():
    found = search(failing_on(lambda *pair: pair == (0, 3)), budget=2_000, reward_range=None)
    assert (found.best, found.certified) == (2, False) and "reward_range" in found.summary()


def test_retries_that_hide_one_candidates_wrong_answers_count_against_it():
    rng = np.random.default_rng(0)

    def evaluate(candidate):
        if candidate == 0 and rng.random() < 0.1:
            raise TimeoutError
        return candidate == 0 or (candidate == 1 and rng.random() < 0.95)

    found = search(evaluate, items=None, epsilon=0.02, budget=1_200)
    assert (found.best, found.certified) == (0, False) and found.interval[0] < 0.9


def test_retries_that_fall_on_all_alike_are_reported_beside_the_certificate():
    rng = np.random.default_rng(0)

    def evaluate(candidate):
        if rng.random() < 0.1:
            raise ConnectionError
        return rng.random() < MEANS[candidate]

    found = search(evaluate, items=None, epsilon=0.05, budget=2_000, retries=5)
    assert (found.best, found.certified) == (2, True) and "Retries mended" in found.guarantee


def test_skewed_scores_with_no_range_certify_no_discovery():
    rng = np.random.default_rng(0)
    options = {"items": None, "reward_range": None, "threshold": np.exp(2), "minimize": True}
    found = search(lambda _: rng.lognormal(0, 2), budget=500, **options)
    assert found.discoveries and not found.certified


def test_an_edited_prompt_file_is_not_resumed_with_its_old_scores(tmp_path):
    files = [tmp_path / f"{i}.txt" for i in range(N)]
    for i, file in enumerate(files):
        file.write_text(str(i))
    evaluate = Recorded(lambda file, item: SCORES[int(file.read_text()), item])
    found = search(evaluate, files, path=tmp_path / "s.db")
    files[2].write_text("4")
    with pytest.raises(ValueError, match=r"candidate 2 .* has changed"):
        search(evaluate, files, path=tmp_path / "s.db")
    for earlier in (found, tmp_path / "s.db"):
        scores = search(evaluate, files, reuse=earlier).scores()
        assert set(scores[scores["reused"]]["position"]) == {0, 1, 3, 4, 5}


def test_rivals_differences_are_paired_and_cover_new_items():
    misses = collections.Counter()
    for seed in range(12):
        rng = np.random.default_rng(seed)
        scores = rng.random((N, ITEMS)) < np.linspace(0.2, 0.7, N)[:, None]
        found = search(lambda c, i, x=scores: x[c, i], budget=N * ITEMS, noisy=False)
        rivals = found.table().drop(found.best)
        gaps = scores.mean(axis=1)[rivals.index] - found.mean
        assert np.allclose(rivals["difference"], gaps) and set(rivals["shared"]) == {ITEMS}
        true = 0.1 * (rivals.index - found.best)
        misses.update(~((rivals["difference_lower"] < true) & (true < rivals["difference_upper"])))
    assert misses[True] <= 0.1 * misses.total() and "approximate" in found.summary()


def test_the_report_says_what_was_not_tried_and_tells_long_labels_apart():
    labels = [f"You are a careful assistant, and you answer {x} in few words." for x in "ABCDEF"]
    summary = search(Recorded(), labels=labels, budget=4).summary()
    assert "Never tried: " in summary and all(f"answer {x}" in summary for x in "ABCDEF")
    with pytest.warns(UserWarning, match="ParameterGrid"):
        jb.search(len, dict.fromkeys("abcdef", (1, 10)), budget=2, reward_range=(0, 2))


@pytest.mark.parametrize("topic", Topic)
def test_any_assumption_that_nobody_stated_is_named_and_withholds_the_certificate(
    topic, monkeypatch
):
    def with_assumptions(claim, *_):
        return claim.assuming(topic, Standing.UNSTATED)

    client = dataclasses.replace(session.SEARCH, with_assumptions=with_assumptions)
    monkeypatch.setattr(session, "SEARCH", client)
    found = search(lambda candidate, _: candidate == 2, budget=80, noisy=False, epsilon=0.5)
    assert not found.certified and re.search(r"it is proven only if \w", found.summary())


def test_a_rival_that_can_at_best_tie_is_ruled_out():
    found = search(
        lambda c, i: 0.5 if c < 2 else 0.25, range(N), items=[0, 1], budget=N + 2, noisy=False
    )
    assert (found.table()["verdict"] == "undecided").sum() == N - 2
    assert f"as {N - 2} of {N - 1} rivals" in found.summary()


@pytest.mark.parametrize(
    "algorithm", [jb.good_arm.successive_rejects(30), jb.top_k.successive_rejects(2, 30)], ids=repr
)
def test_the_bound_of_successive_rejects_allows_for_shared_draws(algorithm):
    found = search(random_scores(0), algorithm=algorithm, budget=30, noisy=True)
    assert "8σ²" in found.guarantee and "4σ²" in algorithm.guarantee


def test_intervals_are_no_second_way_to_a_certificate(monkeypatch):
    def certified(**goal):
        return search(
            lambda candidate, _: candidate == 2, budget=600, noisy=False, **goal
        ).certified

    assert certified(epsilon=0.1)
    monkeypatch.setattr(Findings, "_stops_at_worst", lambda _: False)
    monkeypatch.setattr(Findings, "_why_open", lambda *_, **__: None)
    assert not certified(epsilon=0.1)
