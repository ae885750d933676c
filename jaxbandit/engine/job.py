"""A job is a list of cells. Cells that can share a compiled program form a group."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxbandit import _checks
from jaxbandit.arms import Arms
from jaxbandit.engine import kernel, world
from jaxbandit.engine.identity import identify
from jaxbandit.engine.step import Lane, Program, Trial
from jaxbandit.protocol import Algorithm

Indices = NDArray[np.int32]
MAX_PULLS = 2**31 - 1024
MAX_TRIALS = 10**8
MAX_TIMES = 10**4


class Cell(NamedTuple):
    algorithm: Algorithm
    arms: Arms
    frame: world.Frame


@dataclasses.dataclass(frozen=True, eq=False)
class Group:
    program: Program
    key: Hashable  # equal for groups whose programs are interchangeable
    built_in: bool  # whether the algorithm is one of the package's
    cells: Indices  # [C] increasing positions in `Job.cells`
    instances: Indices  # [C] each cell's reward table
    known: dict[str, Any]  # [C, ...] each cell's `world.known_to`
    tables: NDArray[np.float32]  # [instances, rows, columns]
    times: Indices  # [T]
    seed: int

    def lanes(self, cell: Indices, trial: Indices) -> Lane:
        """The lanes of (cell, trial) pairs, as NumPy arrays."""
        own = np.searchsorted(self.cells, cell)
        seeds = np.full(len(cell), self.seed, np.uint32)
        fields: Any = seeds, trial, self.instances[own], jax.tree.map(lambda x: x[own], self.known)
        return Lane(*fields)

    @functools.cached_property
    def one_lane(self) -> Lane:
        return self.lanes(self.cells[:1], np.zeros(1, np.int32))

    @functools.cached_property
    def shapes(self) -> Trial:
        """The shapes and types of a batch of one trial."""
        return jax.eval_shape(self.program.start, self.one_lane, self.times)


@dataclasses.dataclass(frozen=True)
class Job:
    cells: list[Cell]
    groups: list[Group]
    trials: int  # of each cell
    times: Indices  # [T] at which recommendations are recorded; the last is the horizon
    seed: int

    @property
    def pulls(self) -> int:
        return int(self.times[-1])


def recorded_times(pulls: int, at: Sequence[int]) -> Indices:
    """Ten round numbers to each power of ten, with `at` and the horizon."""
    grid = np.outer(10 ** np.arange(10, dtype=np.int64), [10, 12, 15, 20, 25, 30, 40, 50, 60, 80])
    times = np.unique([*(grid.ravel() // 10), *at, pulls])
    return times[times <= pulls].astype(np.int32)


def build(
    pairs: Sequence[tuple[Any, Any]],
    platform: str,
    *,
    pulls: Any,
    trials: Any = 1,
    seed: Any = 0,
    at: Any = (),
    fan_out: Any = None,
) -> Job:
    """Check the arguments of a run, and group its (algorithm, arms) pairs."""
    for algorithm, arms in pairs:
        if not isinstance(algorithm, Algorithm):
            raise ValueError(f"algorithm must be one such as good_arm.ucb(), got {algorithm!r}")
        if not isinstance(arms, Arms):
            raise ValueError(f"arms must be such as bernoulli(means), got {type(arms).__name__}")
    if len({algorithm.goal for algorithm, _ in pairs}) > 1:
        raise ValueError("algorithms must have one goal, but these mix good_arm and discovery")
    pulls = _checks.integer("pulls", pulls, maximum=MAX_PULLS)
    trials = _checks.integer("trials", trials, maximum=MAX_TRIALS)
    seed = _checks.integer("seed", seed, 0, 2**32 - 1)
    at = list(itertools.islice(at, MAX_TIMES + 1)) if np.iterable(at) else [at]
    if len(at) > MAX_TIMES:
        raise ValueError(f"at must hold at most {MAX_TIMES:,} times")
    times = recorded_times(pulls, [_checks.integer("at", t, maximum=pulls) for t in at])
    if fan_out not in [None, "dense", *(2**power for power in range(1, 25))]:
        raise ValueError(f"fan_out must be 'dense' or a power of two to 2**24, got {fan_out!r}")
    return Job(*_grouped(pairs, platform, times, seed, fan_out), trials, times, seed)


def _grouped(
    pairs: Sequence[tuple[Algorithm, Arms]], platform: str, times: Indices, seed: int, fan_out: Any
) -> tuple[list[Cell], list[Group]]:
    cells: list[Cell] = []
    worlds: dict[Hashable, tuple[world.Sampler, NDArray[np.float32], world.Frame]] = {}
    members: dict[Hashable, list[tuple[int, Hashable, dict[str, Any]]]] = {}
    for algorithm, arms in pairs:
        instance = id(arms), world.negates(algorithm)
        if instance not in worlds:
            worlds[instance] = world.prepare(algorithm, arms)
        sampler, table, frame = worlds[instance]
        known = world.known_to(algorithm, frame, arms.sigma, arms.reward_range)
        shapes = arms.n, table.shape, arms.sigma.shape, tuple(sorted(algorithm.params))
        kind = sampler.kind, sampler.bounded, id(sampler.function)
        key = identify(algorithm), kind, shapes, int(times[-1]), len(times), fan_out
        members.setdefault(key, []).append((len(cells), instance, known))
        cells.append(Cell(algorithm, arms, frame))

    groups = []
    for shared, rows in members.items():
        positions, instances, knowns = zip(*rows, strict=True)
        numbers = {instance: i for i, instance in enumerate(dict.fromkeys(instances))}
        algorithm, arms, _ = cells[positions[0]]
        sampler, built_in = worlds[instances[0]][0], identify(algorithm).built_in
        style = kernel.style(platform, built_in and sampler.function is None, arms.n, fan_out)
        group = Group(
            program=Program(algorithm, sampler, arms.n, int(times[-1]), *style),
            key=(shared, len(numbers)),
            built_in=built_in,
            cells=np.array(positions, np.int32),
            instances=np.array([numbers[instance] for instance in instances], np.int32),
            known=jax.tree.map(lambda *values: np.stack(values), *knowns),
            tables=np.stack([worlds[instance][1] for instance in numbers]),
            times=times,
            seed=seed,
        )
        groups.append(group)
    return cells, groups
