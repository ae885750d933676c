"""Real data sets, as arms.

Each file is downloaded once from a pinned address, checked against its SHA-256 and cached. If the
environment variable JAXBANDIT_DATA names a folder, files are read from there and never downloaded.
Every failure raises `DataUnavailableError`; `jaxbandit.synthetic` has offline stand-ins.
"""

import csv

import numpy as np
from numpy.typing import NDArray

from jaxbandit import _checks
from jaxbandit.arms import Arms, bernoulli, gaussian
from jaxbandit.datasets._download import DataUnavailableError, PinnedFile, fetch
from jaxbandit.datasets._replays import crispr_known_genes, crispr_screen, swe_bench

__all__ = [
    "DataUnavailableError",
    "caption_contest",
    "crispr_known_genes",
    "crispr_screen",
    "drosophila",
    "drosophila_scores",
    "swe_bench",
]

_CONTESTS_URL = (
    "https://raw.githubusercontent.com/nextml/caption-contest-data-api/"
    "9e38b2b73a4541dd26111e05b90bcca6bdcae008/contests/summaries"
)
_CONTESTS = {
    559: PinnedFile(
        f"{_CONTESTS_URL}/559_summary_RandomSamping.csv",  # spelled so upstream
        "d5a61651613b429284fe6f9c6e02800321ece129c0453d83722d7accb895ef19",
    ),
    641: PinnedFile(
        f"{_CONTESTS_URL}/641_summary_KLUCB.csv",
        "b1161058522245cbb785d5112849f13a46b8dd7bd2515e5a77b0c1df280d7e00",
    ),
    652: PinnedFile(
        f"{_CONTESTS_URL}/652_summary_KLUCB.csv",
        "07ee6c8755f29b40869a2ffe313bef3dce850e263c4c2f155fb3ae1b8e62f28d",
    ),
}
_DROSOPHILA = PinnedFile(
    "https://raw.githubusercontent.com/jenniferbrennan/CountingDiscoveries/"
    "235a76f6a207a1b504557d11094b8d515518e735/flyData.txt",
    "a0fbd68d5e09d9cd84eaeef9da9deeb9ea7da79f557dc9638c1e33783cbd1ab5",
)
_REPLICATE_COLUMNS = ("1 z w/o controls", "2 z w/o controls")
_NULL_RADIUS = 0.25  # the nulls' fitted means reach 0.15, and the lowest hit's is 1.4


def caption_contest(contest: int = 641) -> Arms:
    """A New Yorker caption contest (559, 641 or 652) as Bernoulli arms, labelled by caption.

    A mean is the share of a caption's ratings that were "funny" or "somewhat funny", and `counts`
    holds the number of ratings. New Yorker readers gave the ratings and the NEXT project collected
    them (CC BY 4.0).
    """
    number = _checks.integer("contest", contest)
    if number not in _CONTESTS:
        raise ValueError(f"contest must be one of {', '.join(map(str, _CONTESTS))}; got {number}")
    rows = _rows(_CONTESTS[number], delimiter=",")
    liked = np.array([int(row["funny"]) + int(row["somewhat_funny"]) for row in rows])
    counts = np.array([int(row["count"]) for row in rows])
    captions = [row["caption"].strip() for row in rows]
    return bernoulli(
        liked / counts, labels=captions, name=f"caption contest {number}", counts=counts
    )


def drosophila(*, raw: bool = False) -> Arms:
    """13,071 unit-variance Gaussian arms modelled on the RNAi screen of Hao et al. (2008).

    The means are quantiles of the deconvolved `drosophila_scores()`, on a grid of step 0.05 over
    [-4, 4] with smoothing 1e-4. Genes take them in the order of their scores, so each is a
    simulated mean, not a finding about that gene.

    Most genes have no effect, but smoothing spreads their means a little around 0. So means within
    0.25 of 0 are set to exactly 0, which leaves 389 hits. `raw=True` keeps the fit as it is, with
    1,059 nulls just above 0.
    """
    from jaxbandit.deconvolution import deconvolve

    raw = _checks.flag("raw", raw)
    genes, scores = _drosophila_genes_and_scores()
    grid = np.arange(-80, 81) / 20  # its middle is exactly 0, the threshold
    sigma = np.sqrt(1 / len(_REPLICATE_COLUMNS))
    # The tolerance is tight so that the quantiles do not depend on the optimiser's path.
    fit = deconvolve(scores, sigma=sigma, grid=grid, smoothing=1e-4, tolerance=1e-12)
    means = np.empty(len(scores))
    means[np.argsort(scores, kind="stable")] = fit.quantiles(len(scores))
    if raw:
        return gaussian(means, 1.0, labels=genes, name="Drosophila screen, raw fit")
    means[np.abs(means) <= _NULL_RADIUS] = 0
    return gaussian(means, 1.0, labels=genes, name="Drosophila screen")


def drosophila_scores() -> NDArray[np.float64]:
    """[13071] measured scores, in the order of `drosophila().labels`.

    Each is the average of a gene's two z-scores, negated so that discoveries are large. Its noise
    has variance 1/2.
    """
    return _drosophila_genes_and_scores()[1]


def _drosophila_genes_and_scores() -> tuple[list[str], NDArray[np.float64]]:
    rows = [row for row in _rows(_DROSOPHILA, delimiter="\t") if row["target_name"] != "empty"]
    replicates = np.array([[float(row[column]) for column in _REPLICATE_COLUMNS] for row in rows])
    return [row["target_name"].strip() for row in rows], -replicates.mean(axis=1)


def _rows(file: PinnedFile, delimiter: str) -> list[dict[str, str]]:
    with fetch(file).open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream, delimiter=delimiter))
