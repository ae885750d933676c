"""Data sets that hold every measurement, and so are replayed."""

import json
from typing import Any

import numpy as np

from jaxbandit.arms import Arms, with_estimated_noise
from jaxbandit.datasets._download import PinnedFile, fetch
from jaxbandit.tables.scores import replay

_SWE_BENCH = PinnedFile(
    "https://raw.githubusercontent.com/dariakryvosheieva/agent-psychometrics/"
    "62851ff8e54d39e51ab968e370cedbf9016a21bd/data/swebench_verified/responses.jsonl",
    "b2bda9545ca0122a38ddefde41437141a1c409389dd1742545c99978d5ea8054",
    saved_as="swe_bench_responses.jsonl",
)
_HART_LAB = (
    "https://raw.githubusercontent.com/hart-lab/bagel/53388adbb4fb0931e5c9dda135502be19e4555f0"
)
_READS = PinnedFile(
    f"{_HART_LAB}/reads_hap1.txt",
    "7638bc6237cf8a3e2302fcd969d014b041819669b37f2f87bc1f7cfbc45ca8a7",
)
_ESSENTIAL = PinnedFile(
    f"{_HART_LAB}/CEGv2.txt", "1b1df46f829e2c47dc8a4c164f60f5f1dc67513bafba7d8b9609421e0c75d27e"
)
_NON_ESSENTIAL = PinnedFile(
    f"{_HART_LAB}/NEGv1.txt", "18a6b37a8f182a1bf501548e6b28fe4fcef02fcd296f873ef500a21eeb433739"
)
_MIN_STARTING_READS = 30
_PSEUDOCOUNT = 5  # added to every count of reads, so that a count of 0 has a logarithm
_GUIDES_PER_GENE = 4


def swe_bench(*, shared: bool = True) -> Arms:
    """A replay of 134 coding agents on the 500 tasks of SWE-bench Verified: 1 if it was resolved.

    The agent-psychometrics project (MIT licence) compiled it from the leaderboard's submissions.
    With `shared`, all agents meet the tasks in the same order, as in `replay`.
    """
    agents = [json.loads(line) for line in fetch(_SWE_BENCH).read_bytes().splitlines()]
    tasks = sorted(agents[0]["responses"])
    scores = [[agent["responses"][task] for task in tasks] for agent in agents]
    labels = [agent["subject_id"] for agent in agents]
    return replay(scores, shared=shared, labels=labels, name="SWE-bench Verified")


def crispr_screen() -> Arms:
    """16,786 genes of the Hart lab's knockout screen in HAP1 cells, resampled with replacement.

    A gene has 12 values, from four guides in three replicates: the fall in log₂ of the guide's
    share of the reads over 18 days, less that replicate's median. So essential genes are high.
    Guides with under 30 reads at the start are dropped, and so are genes left without four.

    `sigma` is half the range of the gene whose values vary most. That is a valid noise scale for
    every gene, and far larger than most genes need.
    """
    guides = _table(_READS)
    reads = guides.iloc[:, 2:].to_numpy(float)
    kept = reads[:, 0] >= _MIN_STARTING_READS
    shares = np.log2((reads[kept] + _PSEUDOCOUNT) / reads[kept].sum(axis=0))
    falls = shares[:, :1] - shares[:, 1:]
    falls -= np.median(falls, axis=0)
    # Gather each complete gene's guides into one row.
    genes, gene_of_guide, guide_counts = np.unique(
        guides["GENE"].to_numpy(str)[kept], return_inverse=True, return_counts=True
    )
    order = np.argsort(gene_of_guide, kind="stable")
    is_complete = guide_counts == _GUIDES_PER_GENE
    scores = falls[order[is_complete[gene_of_guide[order]]]].reshape(
        -1, _GUIDES_PER_GENE * falls.shape[1]
    )
    sigma, labels = np.ptp(scores, axis=1).max() / 2, genes[is_complete]
    arms = replay(scores, replace=True, sigma=sigma, labels=labels, name="HAP1 CRISPR screen")
    return with_estimated_noise(arms)


def crispr_known_genes() -> tuple[list[str], list[str]]:
    """The Hart lab's reference lists: genes known to be essential, and genes known not to be."""
    return _table(_ESSENTIAL)["GENE"].tolist(), _table(_NON_ESSENTIAL)["GENE"].tolist()


def _table(file: PinnedFile) -> Any:
    import pandas as pd

    return pd.read_csv(fetch(file), sep="\t", keep_default_na=False)
