"""What decides a job's trials, so that a checkpoint never continues another job."""

from __future__ import annotations

import functools
import json
from typing import Any

import jax
import numpy as np

from jaxbandit._core.index import index_of
from jaxbandit._core.steps import steps_of
from jaxbandit.arms import Arms
from jaxbandit.engine._identity import digest, traced_digest
from jaxbandit.engine._job import Group, Job
from jaxbandit.engine._kernel import Style
from jaxbandit.engine._prior import Prior


def fingerprint(job: Job) -> dict[str, Any]:
    """Keyed by what a refusal calls each part. Labels, names and the trial count are left out."""
    arms_digest = functools.cache(_arms_digest)
    settings = (json.dumps(c.algorithm.settings, sort_keys=True, default=str) for c in job.cells)
    indices = [x.digest for cell in job.cells if (x := index_of(cell.algorithm)) is not None]
    counted = ["kept"] * job.keep_counts  # also with the times, for releases that keep no counts
    plated = [job.plate] * bool(job.plate)  # likewise
    return {
        "algorithm": digest(cell.algorithm.name for cell in job.cells),
        "settings": digest(settings),
        "arms": digest(arms_digest(cell.arms, cell.prior) for cell in job.cells),
        "pulls": job.pulls,
        "keep_counts": counted or None,
        "plate": job.plate,
        "at": digest([job.times, *counted, *plated]),
        "seed": job.seed,
        "code": digest([*map(_algorithm_code, users_groups(job)), *indices]),
    }


def users_groups(job: Job) -> list[Group]:
    """Those whose algorithm is not one of the package's."""
    return [group for group in job.groups if not steps_of(job.cells[group.cells[0]].algorithm)]


def _arms_digest(arms: Arms, prior: Prior | None) -> str:
    data: list[Any] = [arms.kind, arms.n, arms.sigma, arms.reward_range]
    if arms.function is not None:
        data.append(_code(arms.function, jax.random.key(0), np.int32(0)))
    if prior is not None:
        data.append(prior.traced.digest)
    if arms.scores is not None:
        return digest([*data, arms.scores, arms.shared, arms.replace])
    # Means that come from a matrix product may differ in the last bit between machines.
    data += [arms.means] if arms.probabilities is None else [arms.probabilities, arms.values]
    return digest(data)


def _algorithm_code(group: Group) -> str:
    program = group.program(Style("in_step", 2))

    def run(lanes: Any, shared: Any, span: Any) -> Any:
        return program.finish(
            program.advance(program.start(lanes, shared), lanes, shared, *span), lanes
        )

    lane = jax.tree.map(lambda x: x[:1], group.each_cell)
    return _code(run, lane, group.shared, np.zeros(2, np.int32))


def _code(function: Any, *arguments: Any) -> str:
    return traced_digest(jax.jit(lambda *inputs: function(*inputs)).trace(*arguments))
