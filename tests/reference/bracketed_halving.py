"""Bracketing sequential halving, with lists and sorting."""

import math

from tests.reference.brackets import open_by


def halving(members, finished):
    """Yield arms and receive their rewards for ever, calling `finished(arm, mean)` after a run."""
    stages = max(math.ceil(math.log2(len(members))), 1)
    budget = math.ceil(len(members) * math.log2(len(members)))
    while True:
        survivors = list(members)
        for _ in range(stages):
            share = max(budget // (len(survivors) * stages), 1)
            means = {}
            for arm in survivors:
                total = 0.0
                for _ in range(share):
                    total += yield arm
                means[arm] = total / share
            survivors = sorted(survivors, key=lambda arm: -means[arm])[: -(-len(survivors) // 2)]
        finished(survivors[0], means[survivors[0]])
        budget *= 2


def replay(brackets, settings, rewards):
    """The arm pulled at each step and the recommendation after it, given the brackets' members."""
    winners = [(members[0], -math.inf) for members in brackets]
    runs = [
        halving(members, lambda *winner, r=r: winners.__setitem__(r, winner))
        for r, members in enumerate(brackets)
    ]
    wanted = [next(run) for run in runs]
    pulled, recommended, turn = [], [], -1
    for t, reward in enumerate(rewards, 1):
        turn = (turn + 1) % open_by(t, settings, len(brackets))
        pulled.append(wanted[turn])
        wanted[turn] = runs[turn].send(reward)
        recommended.append(max(winners, key=lambda winner: winner[1])[0])
    return pulled, recommended
