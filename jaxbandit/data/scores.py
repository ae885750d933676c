"""Arms from a recorded matrix of scores."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from numpy.typing import ArrayLike

from jaxbandit.arms import Arms, recorded

__all__ = ["replay"]


def replay(
    scores: ArrayLike,
    *,
    shared: bool | None = None,
    replace: bool = False,
    reward_range: tuple[float, float] | None = None,
    sigma: ArrayLike | None = None,
    labels: Iterable[Any] | None = None,
    name: str | None = None,
) -> Arms:
    """Arms that replay recorded scores, such as those of some models on a benchmark's questions.

    An arm's true mean is that of its row. Each trial shuffles the items, and an arm's k-th pull
    gives its score on its k-th item. Once it has had them all, a pull gives its exact mean.

    Args:
        scores: [arms, items].
        shared: Whether all arms meet the items in one order, as they do by default. Discovery
            with control of the false discovery rate gives each arm its own in any case.
        replace: Draw an item afresh at each pull instead, so that rewards are independent.
        reward_range: By default (0, 1) if that holds all the scores, or else their extremes.
        sigma: The sub-Gaussian scale. By default, half the width of the range.
        labels: Of the arms.
        name: What summaries and plots call these arms.

    >>> replay([[1, 0, 1, 1], [0, 0, 1, 0]])
    <Arms 'Replayed scores': 2 replay of 4 items, means from 0.25 to 0.75>
    """
    return recorded(scores, shared, replace, reward_range, sigma, labels, name or "Replayed scores")
