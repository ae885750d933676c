"""The search by ranks, an anytime Successive Rejects, and when a search follows it.

A search for the best that was given no algorithm has two rules. The design's algorithm pools the
noise of all candidates and meets each item once, which suits scores that are a pass or a fail.
Ranks take over where items are repeated, and from the first graded score, since neither a range
nor the other candidates say how much such scores vary. A search for the best k follows the ranks
throughout.

The rule runs in float64 on the host, since it keeps every running mean and must hold losses of any
size. It compares means, and never subtracts or pools them.
"""

from __future__ import annotations

import collections
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxbandit._checks import Floats
from jaxbandit._core.frame import Frame
from jaxbandit.log.design import Design
from jaxbandit.log.replay import AlgorithmReplay, Replay
from jaxbandit.log.trial import Pulls, shared_evenly
from jaxbandit.protocol import NO_ARM, Recommendation, Selection
from jaxbandit.searching.ledger import SearchLedger

# Version 1 left graded scores in a stated range to the algorithm, and took no account of a budget.
_VERSION = 2
_CALLS_TO_TRY_ALL = 2  # for each candidate, in the budget
_FINALIST_SHARE = 0.8  # of the most pulls, which an arm needs to be recommended


def allowed_in(design: Design) -> Design:
    """The design of a new search that was given no algorithm, with ranks allowed where they suit.

    They cannot stop on a proof, and would make no use of a stated σ.
    """
    seeks_best = not design.tests_arms and design.objective.epsilon is None
    by_ranks = seeks_best and (_needs_ranks(design) or not design.resolved.noise.states_sigma)
    return dataclasses.replace(design, by_ranks=by_ranks, ranks_version=_VERSION)


def steers_by_ranks(ledger: SearchLedger) -> bool:
    return ledger.design.by_ranks and (_needs_ranks(ledger.design) or ledger.is_graded)


def _needs_ranks(design: Design) -> bool:
    """Whether the design's algorithm would not suit any scores: see the top of this file."""
    return design.noisy or design.objective.k is not None


def rule_of(ledger: SearchLedger) -> type[Replay]:
    return RankedReplay if steers_by_ranks(ledger) else AlgorithmReplay


class RankedReplay(Replay):
    """Feeds the scores to a `RankedTrial`."""

    name = "Search by ranks"
    gives_bound = False
    ledger: SearchLedger
    _trial: RankedTrial
    _revision: int | None = None  # of the ledger that `_trial` was built on
    _fed = 0  # answers

    def trial(self) -> RankedTrial:
        ledger, design = self.ledger, self.design
        revision, self._revision = self._revision, None  # until it has caught up, in case of Ctrl-C
        new = ledger.answered[self._fed :]
        if revision != ledger.revision:
            shape = design.objective.sign, design.shares_items, design.finite_items
            self._trial = RankedTrial([*self.first_tags.items()], *shape, design.objective.k)
            new = sorted({*ledger.answered, *self.stand_ins}) if self.stand_ins else ledger.answered
        if new:
            _, rows = self.evidence(np.array(new))
            self._trial.observe(ledger.seats[rows["arm"]].tolist(), rows["reward"], rows["place"])
        is_ample = ledger.terms.budget >= _CALLS_TO_TRY_ALL * design.capacity
        self._trial.tries_all = is_ample and design.ranks_version > 1
        self._revision, self._fed = ledger.revision, len(ledger.answered)
        return self._trial


class RankedTrial:
    """Pulls the arm with the least max(rank, 2) × (pulls + 1).

    The k-th best thus gets 2/k as many pulls as each of the two leaders. For the best few,
    ranks are counted from the last place that is selected: that place has the rank 1.

    An arm is ranked among the arms with at least as many pulls, and a tie counts as half a place.
    On shared items they are compared by their means over its items, and otherwise by their whole
    means. An arm with no pull ranks last.

    Attributes:
        tries_all: Whether every arm is pulled before any is pulled again.
    """

    tries_all = False

    def __init__(
        self,
        first_pulls: Sequence[tuple[int, int]],
        sign: int,
        shares_items: bool,
        items: int,
        top: int | None = None,
    ) -> None:
        """`first_pulls` has each arm and its tag, in the order that breaks ties.

        With `top`, it selects that many arms in place of recommending one.
        """
        self._top = top
        self.frame, self._shares_items, self._items = Frame(sign, 0.0), shares_items, items
        self._pulls, n = first_pulls, len(first_pulls)
        self._slots = {arm: slot for slot, (arm, _) in enumerate(first_pulls)}
        self._counts, self._ranks = np.zeros(n, np.int64), np.ones(n)  # [slots] each
        self._totals, self._means = np.zeros(n), np.zeros(n)  # [slots] each
        # By count: the slots that have reached it, with their means then; and the rewards there.
        self._means_at: dict[int, dict[int, float]] = collections.defaultdict(dict)
        self._rewards_at: dict[int, list[float]] = collections.defaultdict(list)

    def observe(self, arms: Sequence[int], rewards: ArrayLike, places: ArrayLike) -> None:
        """Take rewards in order. An item that an arm skipped counts at the others' median."""
        inward = self.frame.inward(np.asarray(rewards, float))
        for arm, reward, place in zip(arms, inward.tolist(), np.asarray(places), strict=True):
            slot = self._slots[arm]
            if self._shares_items:
                for skipped in range(self._counts[slot], place):
                    self._add(slot, float(np.median(self._rewards_at[skipped + 1] or reward)))
                self._rewards_at[place + 1].append(reward)
            self._add(slot, reward)

    def choose(self, pending: Pulls, count: int) -> list[tuple[int, int]]:
        """Up to `count` pulls of distinct arms, none of which is `pending`."""
        costs = self._costs()
        costs[[self._slots[arm] for arm, _ in pending]] = np.inf
        slots: Any = [costs.argmin()] if count == 1 else np.argsort(costs, kind="stable")[:count]
        return [self._pulls[slot] for slot in slots if costs[slot] < np.inf]

    def allot(
        self, pending: Pulls, count: int, rounds: int | None = None
    ) -> list[tuple[int, int, int]]:
        """The (arm, tag, wells) of a plate with repeats, which goes round the chosen arms."""
        return shared_evenly(self.choose(pending, count), count)

    def report(self) -> Any:
        """The finalists meet in turn, from the most pulled, each on the items that both have."""
        arm, mean = NO_ARM, np.nan
        is_over: Any = 0 < self._items <= self._counts.min()
        if self._top is not None:
            return Selection(self._selection(self._top), is_over)
        if most := self._counts.max():
            (finalists,) = np.nonzero(self._counts >= _FINALIST_SHARE * most)
            best, *others = finalists[np.argsort(-self._counts[finalists], kind="stable")].tolist()
            for slot in others:
                best = slot if self._lead(slot, best) > 0 else best
            arm, mean = self._pulls[best][0], self._means[best]
        fields: Any = arm, mean, -np.inf, is_over
        return Recommendation(*fields)

    def _selection(self, k: int) -> Any:
        """[up to k] the best arms among those with nearly as many pulls as the k-th most pulled."""
        fewest = max(_FINALIST_SHARE * np.sort(self._counts)[-k], 1)
        (finalists,) = np.nonzero(self._counts >= fewest)
        ordered = finalists[np.argsort(-self._counts[finalists], kind="stable")].tolist()
        ordered.sort(key=functools.cmp_to_key(self._lead), reverse=True)
        return np.array([self._pulls[slot][0] for slot in ordered[:k]], np.int32)

    def _lead(self, slot: int, other: int) -> int:
        """1 if the first has the better mean on the items that both have, -1 if the other has."""
        both = min(self._counts[slot], self._counts[other])
        means = self._means_at[both] if self._shares_items else self._means
        return int(means[slot] > means[other]) - int(means[slot] < means[other])

    def _costs(self) -> Floats:
        """[slots] The arm with the least is pulled next."""
        is_tried = self._counts > 0
        ranks = np.where(is_tried, self._ranks, is_tried.sum() + 1)
        costs: Floats = np.maximum(ranks - (self._top or 1) + 1, 2) * (self._counts + 1)
        return np.where(is_tried, costs, 0.0) if self.tries_all else costs

    def _add(self, slot: int, reward: float) -> None:
        """Count a reward, and change the ranks that it bears on."""
        counts, means = self._counts, self._means
        count, before = int(counts[slot]) + 1, means[slot]
        self._totals[slot] += reward
        mean = self._totals[slot] / count
        if self._shares_items:
            rivals = np.fromiter(self._means_at[count].values(), float)
            self._means_at[count][slot] = mean
            self._ranks += (counts == count) * _places_lost(means, mean)
        else:
            rivals = means[counts >= count]
            self._ranks -= (counts < count) * _places_lost(means, before)
            self._ranks += (counts <= count) * _places_lost(means, mean)
        self._ranks[slot] = 1 + _places_lost(mean, rivals).sum()
        counts[slot], means[slot] = count, mean


def _places_lost(own: Any, rival: Any) -> Any:
    """1 to a rival with a higher mean, and a half to one with the same."""
    return (rival > own) + 0.5 * (rival == own)
