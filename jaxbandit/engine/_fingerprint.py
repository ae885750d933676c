"""What decides a job's trials, by which a checkpoint knows the run and each of its cells.

Labels, names and the number of trials are left out. The keys are what a refusal calls each part.
"""

from __future__ import annotations

import collections
import functools
import json
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbandit._core import kernel
from jaxbandit._core.steps import index_of, steps_of
from jaxbandit._version import __version__
from jaxbandit.arms import Arms
from jaxbandit.engine._identity import digest, traced_digest
from jaxbandit.engine._job import Cell, Group, Job
from jaxbandit.engine.priors import PriorDraws
from jaxbandit.engine.user_code import TracedFunction
from jaxbandit.protocol import traits_of


class CellPrint(NamedTuple):
    """A cell, as the digests of its parts."""

    algorithm: str
    settings: str
    arms: str
    code: str  # of a user's algorithm or index; empty if the cell has neither
    release: str  # of jaxbandit, whose own code is traced with the user's; empty if `code` is

    @property
    def without_code(self) -> tuple[str, str, str]:
        return self.algorithm, self.settings, self.arms


def of_run(job: Job) -> dict[str, Any]:
    """The parts that all the cells share."""
    # Release 1.0 reads neither "keep_counts" nor "plate". To make it refuse a run that has them,
    # version 1 also put them into the digest of the times. Its files must still match.
    counted = ["kept"] if job.keep_counts else []
    plated = [job.plate] if job.plate else []
    return {
        "pulls": job.pulls,
        "keep_counts": counted or None,
        "plate": job.plate,
        "pairing": None if job.pairing == "pull" else job.pairing,  # Version 1 has no such part.
        "at": digest([job.times, *counted, *plated]),
        "seed": job.seed,
    }


def of_cells(job: Job) -> list[CellPrint]:
    """Each cell's own parts. None depends on which other cells the job has."""
    arms_digest, prints = functools.cache(_arms_digest), {}
    for group in job.groups:
        code = _code_digest(group)
        for number, cell in zip(group.cells.tolist(), group.members, strict=True):
            prints[number] = CellPrint(
                algorithm=cell.algorithm.name,
                settings=digest([_settings_text(cell)]),
                arms=arms_digest(cell.arms, cell.prior),
                code=code,
                release=__version__ if code else "",
            )
    return [prints[number] for number in range(len(job.cells))]


def of_all_cells(job: Job, prints: list[CellPrint]) -> dict[str, str]:
    """The cells as version 1 of a checkpoint knew them: with one digest of all, for each part."""
    return {
        "algorithm": digest(cell.algorithm for cell in prints),
        "settings": digest(map(_settings_text, job.cells)),
        "arms": digest(cell.arms for cell in prints),
    }


def matched(stored: list[CellPrint], wanted: list[CellPrint]) -> dict[int, int]:
    """For each position in `stored` whose cell is still wanted, its position in `wanted`.

    Code that another release traced has another digest, so such a cell is matched by its other
    parts, and the caller must then check its code. Equal cells are paired in their order.
    """
    matches: dict[int, int] = {}

    def match(candidates: list[int], key: Callable[[CellPrint], Hashable]) -> None:
        free: dict[Hashable, collections.deque[int]] = collections.defaultdict(collections.deque)
        taken = set(matches.values())
        for position, cell in enumerate(wanted):
            if position not in taken:
                free[key(cell)].append(position)
        for position in candidates:
            if position not in matches and (same := free[key(stored[position])]):
                matches[position] = same.popleft()

    match(list(range(len(stored))), lambda cell: (*cell.without_code, cell.code))
    older = [i for i, cell in enumerate(stored) if cell.code and cell.release != __version__]
    match(older, lambda cell: (*cell.without_code, bool(cell.code)))
    return matches


def first_difference(stored: list[CellPrint], wanted: list[CellPrint]) -> str:
    """Of two lists with no cell in common, the part that keeps their closest cells apart."""
    for parts, name in enumerate(("algorithm", "settings", "arms"), 1):
        if {cell[:parts] for cell in stored}.isdisjoint(cell[:parts] for cell in wanted):
            return name
    return "code"


def _settings_text(cell: Cell) -> str:
    """A keyword that does what earlier releases did is left out, as it is in their files."""
    former = traits_of(cell.algorithm).former_settings.items()
    settings = dict(item for item in cell.algorithm.settings.items() if item not in former)
    return json.dumps(settings, sort_keys=True, default=str)


def _arms_digest(arms: Arms, prior: PriorDraws | None) -> str:
    data: list[Any] = [arms.kind, arms.n, arms.sigma, arms.reward_range]
    if arms.function is not None:
        data.append(_traced_digest(arms.function, jax.random.key(0), np.int32(0)))
    if prior is not None:
        data.append(prior.traced.digest)
        if not getattr(jax.config, "jax_threefry_partitionable", True):
            data.append("legacy")  # The same prior draws other means under that setting.
    if arms.scores is not None:
        return digest([*data, arms.scores, arms.shared, arms.replace])
    # Means that come from a matrix product may differ in the last bit between machines.
    data += [arms.means] if arms.probabilities is None else [arms.probabilities, arms.values]
    return digest(data)


def _code_digest(group: Group) -> str:
    """Of the user's algorithm or index that a group runs; empty if it has neither."""
    if steps_of(group.algorithm):
        index = index_of(group.algorithm)
        return index.digest if isinstance(index, TracedFunction) else ""
    program = group.program(kernel.IN_STEP)

    def run(lanes: Any, shared: Any, span: Any) -> Any:
        return program.finish(
            program.advance(program.start(lanes, shared), lanes, shared, *span), lanes
        )

    # One trial on one instance, so that the trace stays the same when a sweep grows.
    lane = jax.tree.map(lambda x: x[:1], group.each_cell)
    shared = group.shared._replace(tables=group.shared.tables[:1])
    return _traced_digest(run, lane, shared, np.zeros(2, np.int32))


def _traced_digest(function: Any, *arguments: Any) -> str:
    return traced_digest(jax.jit(lambda *inputs: function(*inputs)).trace(*arguments))
