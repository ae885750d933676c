"""How rivals compare with the winner on the items that both have had."""

from __future__ import annotations

import numpy as np
import pandas as pd

COLUMNS = ["shared", "difference", "difference_lower", "difference_upper"]


def paired_differences(scores: pd.DataFrame, winner: int, delta: float) -> pd.DataFrame:
    """By rival: the items shared, its mean less the winner's on them, and an interval for that.

    `scores` has the columns candidate, item and score. The interval is Student's, so it is for new
    items of the same kind. It is approximate: it allows neither for the choice of the winner nor
    for when the search stopped. One imagined difference is added to the squares, as large as any
    seen, so that two candidates who agree on a few items do not get an interval of no width.
    """
    from scipy.special import stdtrit

    pairs = scores.groupby(["candidate", "item"], as_index=False)["score"].mean()
    is_winner = pairs["candidate"] == winner
    own = pairs[is_winner].set_index("item")["score"]
    rivals = pairs[~is_winner & pairs["item"].isin(own.index)]
    gaps = (rivals["score"] - rivals["item"].map(own)).groupby(rivals["candidate"])
    shared, mean = gaps.size(), gaps.mean()
    largest = np.maximum(gaps.max(), -gaps.min())
    imagined = largest.where(largest > 0, own.max() - own.min() or np.nan)
    variance = gaps.var() + imagined**2 / shared
    width = stdtrit(shared - 1, 1 - delta / 2) * np.sqrt(variance / shared)
    return pd.DataFrame(dict(zip(COLUMNS, [shared, mean, mean - width, mean + width], strict=True)))
