"""A job is a list of cells. Cells that can share a compiled program form a group."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxbandit import _checks
from jaxbandit._core.arrays import power_of_two
from jaxbandit._core.index import index_of, with_index
from jaxbandit._core.plates import MAX_WELLS
from jaxbandit._core.steps import FOREVER, steps_of
from jaxbandit.arms import Arms
from jaxbandit.engine import _world
from jaxbandit.engine._identity import identify
from jaxbandit.engine._kernel import Style
from jaxbandit.engine._prior import Prior
from jaxbandit.engine._program import Lane, Program, Shared
from jaxbandit.engine._traced import Traced, traced_index
from jaxbandit.protocol import Algorithm

Indices = NDArray[np.int32]
MAX_PULLS = 2**31 - 1024
MAX_TRIALS = 10**8
MAX_TIMES = 10**4


class Cell(NamedTuple):
    algorithm: Algorithm
    arms: Arms
    frame: _world.Frame
    prior: Prior | None


@dataclasses.dataclass(frozen=True, eq=False)
class Group:
    """Cells that one program can run."""

    program: Callable[[Style], Program]
    key: Hashable | None  # equal if programs can be exchanged; None if they hold a user's code
    ours: bool  # whether all its code may run in the layouts that are made for the package's
    n: int
    seed: int
    cells: Indices  # [C] increasing positions in `Job.cells`
    members: list[Cell]  # [C] those cells
    each_cell: Lane  # [C] their lanes, but for what `lanes` gives each trial
    shared: Shared

    def lanes(self, cell: Indices, trial: Indices, size: int) -> Lane:
        """[size] the lanes of (cell, trial) pairs, filled up with copies of the last."""
        places = np.minimum(np.arange(size), len(cell) - 1)
        lanes = jax.tree.map(lambda x: x[np.searchsorted(self.cells, cell[places])], self.each_cell)
        if lanes.drawn is not None:
            for own, member, means in self.draws(cell, trial):
                lanes.drawn[own] = _world.first_column(member.arms, member.frame, means)
        keys = _world.key_words(self.seed, trial)[places]
        return lanes._replace(keys=keys, real=np.arange(size) < len(cell))

    def draws(self, cell: Indices, trial: Indices) -> Iterator[tuple[Any, Cell, NDArray[Any]]]:
        """For each cell with a prior: where its trials are, the cell, and their means."""
        for number in np.unique(cell):
            member = self.members[np.searchsorted(self.cells, number)]
            if member.prior is not None:
                own = np.flatnonzero(cell == number)
                yield own, member, member.prior.means(trial[own])


@dataclasses.dataclass(frozen=True)
class Job:
    cells: list[Cell]
    groups: list[Group]
    trials: int  # of each cell
    times: Indices  # [T] at which recommendations are recorded; the last is the horizon
    seed: int
    fan_out: int | str | None
    keep_counts: bool
    plate: int | None = None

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
    *,
    pulls: Any,
    trials: Any = 1,
    seed: Any = 0,
    at: Any = (),
    fan_out: Any = None,
    keep_counts: Any = False,
    plate: Any = None,
) -> Job:
    """Check the arguments of a run, and group its (algorithm, arms) pairs."""
    for algorithm, arms in pairs:
        if not isinstance(algorithm, Algorithm):
            raise ValueError(f"algorithm must be one such as good_arm.ucb(), got {algorithm!r}")
        if not isinstance(arms, Arms):
            raise ValueError(f"arms must be such as bernoulli(means), got {type(arms).__name__}")
        if algorithm.options.get("evalue") == "reference":
            raise ValueError("evalue='reference' needs a live experiment with reference=")
        if plate is not None and algorithm.withhold is None:
            raise ValueError(
                f"plate does not go with {algorithm.name}, which takes one measurement at a time"
            )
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
    keep_counts = _checks.flag("keep_counts", keep_counts)
    plate = None if plate is None else _checks.integer("plate", plate, maximum=MAX_WELLS)
    cells, groups = _grouped(_with_traced_indices(pairs), times, seed, keep_counts, plate)
    return Job(cells, groups, trials, times, seed, fan_out, keep_counts, plate)


def _with_traced_indices(
    pairs: Sequence[tuple[Algorithm, Arms]],
) -> Iterator[tuple[Algorithm, Arms]]:
    """Each job traces an index again, since what it reads from outside may have changed."""
    traces: dict[Hashable, Traced] = {}
    for algorithm, arms in pairs:
        if (index := index_of(algorithm)) is not None:
            if (key := (id(index), *sorted(algorithm.params))) not in traces:
                traces[key] = traced_index(index, algorithm.params)
            algorithm = with_index(algorithm, traces[key])
        yield algorithm, arms


def _grouped(
    pairs: Iterable[tuple[Algorithm, Arms]],
    times: Indices,
    seed: int,
    keep_counts: bool,
    plate: int | None,
) -> tuple[list[Cell], list[Group]]:
    cells: list[Cell] = []
    worlds: dict[Hashable, tuple[_world.Sampler, NDArray[np.float32], _world.Frame]] = {}
    members: dict[Hashable, list[tuple[int, Hashable, dict[str, Any]]]] = {}
    prior_of = functools.cache(lambda arms: None if arms.prior is None else Prior(arms, seed))
    for algorithm, arms in pairs:
        shares = arms.shared and _world.may_share_items(algorithm)
        instance, prior = (id(arms), _world.negates(algorithm), shares), prior_of(arms)
        if instance not in worlds:
            worlds[instance] = _world.prepare(algorithm, prior.example() if prior else arms)
        sampler, table, frame = worlds[instance]
        known = _world.known_to(algorithm, frame, arms.sigma, arms.reward_range)
        shapes = arms.n, table.shape, arms.sigma.shape, tuple(sorted(algorithm.params))
        key: Hashable = (
            identify(algorithm),
            sampler.kind,
            sampler.bounded,
            id(sampler.function),
            shapes,
            prior and prior.dtype,
        )
        members.setdefault(key, []).append((len(cells), instance, known))
        cells.append(Cell(algorithm, arms, frame, prior))

    padded = np.full(max(128, power_of_two(len(times))), FOREVER, np.int32)
    padded[: len(times)] = times
    groups = []
    for key, rows in members.items():
        positions, instances, knowns = zip(*rows, strict=True)
        numbers = {instance: i for i, instance in enumerate(dict.fromkeys(instances))}
        (algorithm, arms, _, prior), sampler = cells[positions[0]], worlds[instances[0]][0]
        steps, pulls = steps_of(algorithm), int(times[-1])
        horizon = steps.horizon(arms.n, pulls) if steps else pulls
        lanes: Any = (
            np.zeros((len(rows), 3, 2), np.uint32),
            np.array([numbers[instance] for instance in instances], np.int32),
            np.ones(len(rows), bool),
            jax.tree.map(lambda *values: np.stack(values), *knowns),
            prior and np.broadcast_to(np.float32(0), (len(rows), arms.n)),
        )
        shared: Any = (
            np.stack([worlds[instance][1] for instance in numbers]),
            padded,
            plate and times[-1],
        )
        reusable, index = steps is not None and sampler.function is None, index_of(algorithm)
        group = Group(
            program=functools.partial(
                Program, algorithm, sampler, arms.n, horizon, keep_counts=keep_counts, plate=plate
            ),
            key=(key, horizon, len(numbers), len(padded), keep_counts, plate) if reusable else None,
            ours=reusable and (index is None or index.fits_a_kernel),
            n=arms.n,
            seed=seed,
            cells=np.array(positions, np.int32),
            members=[cells[position] for position in positions],
            each_cell=Lane(*lanes),
            shared=Shared(*shared),
        )
        groups.append(group)
    return cells, groups
