"""Searches with random settings, failures, reuse and interruptions keep one true log."""

import json

import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.cli import main
from tests.support.search import ITEMS, SCORES, N

pytestmark = pytest.mark.filterwarnings("ignore::jaxbandit.exceptions.JaxbanditWarning")
GRADED = np.round(0.6 * SCORES + np.random.default_rng(1).uniform(0, 0.4, (N, ITEMS)), 3)
CANDIDATES = {f"c{i}": i for i in range(N)}
NAMED_ITEMS = {str(i + 1): i for i in range(ITEMS)}  # Their names are not their positions.
GOALS = {}, {"epsilon": 0.3}, {"threshold": 0.6}


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


class Evaluator:
    """Keeps what it returned for each pair. It fails at random, and always on a few pairs."""

    def __init__(self, rng):
        self.rng, self.matrix = rng, pick(rng, SCORES.astype(float), GRADED)
        self.flips, self.flakiness = pick(rng, 0, 0, 0.3), pick(rng, 0, 0.1)
        self.broken = rng.random((N, ITEMS)) < pick(rng, 0, 0.02)
        self.returned, self.calls, self.interrupt_at = set(), [], None

    def __call__(self, candidate, item):
        if isinstance(item, list):
            return [self(candidate, one) for one in item]
        if len(self.calls) == self.interrupt_at:
            self.interrupt_at = None
            raise KeyboardInterrupt
        self.calls.append((candidate, item))
        if self.broken[candidate, item] or self.rng.random() < self.flakiness:
            return None
        score = self.matrix[candidate, item]
        score = 1 - score if self.rng.random() < self.flips else score
        self.returned.add((f"c{candidate}", str(item + 1), score))
        return score


@pytest.mark.parametrize("seed", range(24))
def test_scores_are_the_evaluators_the_budget_holds_and_all_readers_agree(seed, tmp_path, capsys):
    rng, path = np.random.default_rng(seed), tmp_path / "s.db"
    evaluate, noisy = Evaluator(rng), pick(rng, None, None, False, True)
    fixed = {"items": NAMED_ITEMS, "reward_range": (0, 1), "seed": seed, **GOALS[seed % 3]}
    if pick(rng, True, False):
        earlier = jb.search(evaluate, CANDIDATES, budget=40, **fixed | {"noisy": False, "seed": 99})
        fixed["reuse"] = pick(rng, earlier, earlier.scores().sample(frac=1, random_state=seed))
    evaluate.calls, budget, lost = [], 0, 0

    for _ in range(3):
        budget += int(rng.integers(1, 100))
        batch, end = pick(rng, None, None, 4), len(evaluate.calls) + rng.integers(60)
        options = {"batch": batch, "workers": pick(rng, 1, 3), "retries": pick(rng, 0, 2)}
        options["noisy"] = noisy or pick(rng, noisy, None)  # A later run may state less.
        ending = pick(rng, "budget", "stop", "interrupt")
        evaluate.interrupt_at = end if ending == "interrupt" else None
        if ending == "stop":
            options["stop"] = lambda end=end: len(evaluate.calls) >= end
        try:
            found = jb.search(evaluate, CANDIDATES, budget=budget, path=path, **fixed, **options)
        except KeyboardInterrupt as interrupt:
            found = interrupt.result
            lost += (batch or 1) * options["workers"]  # A batch that is cut off gives no score.

        recorded = found.scores()[["label", "item", "score"]].itertuples(index=False, name=None)
        assert set(recorded) <= evaluate.returned
        assert found.calls <= len(evaluate.calls) <= found.calls + lost and found.calls <= budget
        status = jb.Experiment(path).status()
        capsys.readouterr()
        assert main(["live", "status", str(path), "--json"]) == 0
        assert json.loads(capsys.readouterr().out) == status.to_dict()
        assert status.guarantee == found.guarantee
        assert all(
            " ".join(x.split()) in " ".join(found.summary().split()) for x in status.warnings
        )
        if "epsilon" in fixed and status.stopped:
            assert found.certified == (
                "Not certified" not in status.conclusion and not status.warnings
            )
        if found.discoveries is None:
            assert status.recommendation == found.label
        else:
            assert {CANDIDATES[label] for label in status.discoveries} == set(found.discoveries)


def test_a_guarantee_that_a_search_withdrew_stays_withdrawn(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "s.db"
    options = {"items": range(ITEMS), "reward_range": (0, 1), "epsilon": 0.3, "path": path}
    found = jb.search(lambda *_: rng.random() < 0.5, range(N), budget=500, **options)
    with pytest.warns(jb.exceptions.GuaranteeWarning, match="when that pair was scored again"):
        status = jb.Experiment(path).status()
    assert status.guarantee == found.guarantee and found.guarantee.startswith("Withdrawn")
    assert "not proven" in status.conclusion
