"""What was asked for. A job is a list of *cells*, each an algorithm on some arms.

Cells that differ only in numbers, such as δ or the means, form a *group*.
All the cells of a group share one compiled program.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxbandit import _checks
from jaxbandit._claims import Claim
from jaxbandit._console import interrupt_has_result
from jaxbandit._core import randomness
from jaxbandit._core.arrays import power_of_two
from jaxbandit._core.frame import Frame, static_context
from jaxbandit._core.index import UNSHIFTED_WITHIN
from jaxbandit._core.kernel import Style
from jaxbandit._core.plates import MAX_WELLS
from jaxbandit._core.steps import FOREVER, holds_users_code, index_of, steps_of
from jaxbandit._jax import is_tracing, on_the_cpu
from jaxbandit._noise import Noise, resolve
from jaxbandit.arms import Arms
from jaxbandit.engine import _sampler
from jaxbandit.engine._identity import identify
from jaxbandit.engine._program import Program
from jaxbandit.engine._step import Lane, Shared
from jaxbandit.engine.priors import PriorDraws
from jaxbandit.engine.user_code import TracedFunction, traced_index
from jaxbandit.protocol import Algorithm, objective_of

Indices = NDArray[np.int32]
MAX_PULLS = 2**31 - 1024
MAX_TRIALS = 10**8
MAX_TIMES = 10**4
_LEAST, _MOST = float(np.finfo(np.float32).tiny), float(np.finfo(np.float32).max)  # of a parameter
_LEAST_TIMES = 64  # recorded times are padded to this, so that other horizons share a program


class Cell(NamedTuple):
    algorithm: Algorithm
    arms: Arms
    frame: Frame
    prior: PriorDraws | None
    claim: Claim

    def gaps(self, means: NDArray[Any] | None = None) -> NDArray[np.float32]:
        """[..., n] how far each of some `means`, by default the arms' own, is from the best."""
        means = self.arms.means if means is None else means
        if means is None:  # A prior will give each trial its own.
            return np.zeros(self.arms.n, np.float32)
        signed = self.frame.sign * means
        return (signed.max(axis=-1, keepdims=True) - signed).astype(np.float32)


@dataclasses.dataclass(frozen=True, eq=False)
class Group:
    """Cells that one program can run."""

    program: Callable[[Style], Program]
    key: Hashable | None  # equal if programs can be exchanged; None if they hold a user's code
    is_builtin: bool  # whether it holds no user's code, but for an index that fits in a kernel
    slots: int | None  # of the largest arrays that a pull reads; None for a user's own algorithm
    n: int
    seed: int
    cells: Indices  # [C] increasing positions in `Job.cells`
    members: list[Cell]  # [C] those cells
    each_cell: Lane  # [C] their lanes, but for what `lanes` gives each trial
    shared: Shared

    @property
    def algorithm(self) -> Algorithm:
        """That of its first cell. The others' differ from it only in numbers."""
        return self.members[0].algorithm

    def lanes(self, cell: Indices, trial: Indices, size: int) -> Lane:
        """[size] the lanes of (cell, trial) pairs, padded with copies of the last."""
        places = np.minimum(np.arange(size), len(cell) - 1)
        lanes = jax.tree.map(lambda x: x[np.searchsorted(self.cells, cell[places])], self.each_cell)
        if lanes.drawn is not None:
            for own, member, means in self.draws(cell, trial):
                lanes.drawn[own] = _sampler.first_column(member.arms, member.frame, means)
                if lanes.gaps is not None:
                    lanes.gaps[own] = member.gaps(means)
        keys = randomness.key_words(self.seed, trial)[places]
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
    if is_tracing():
        raise ValueError(_checks.NOT_TRACEABLE)
    for algorithm, arms in pairs:
        if not isinstance(algorithm, Algorithm):
            raise ValueError(f"algorithm must be one such as good_arm.ucb(), got {algorithm!r}")
        if not isinstance(arms, Arms):
            raise ValueError(f"arms must be such as bernoulli(means), got {type(arms).__name__}")

        for name, value in algorithm.params.items():
            if (
                name != "threshold"
                and 0 < abs(value) < math.inf
                and not _LEAST <= abs(value) <= _MOST
            ):
                raise ValueError(
                    f"{name} is {value:g}, which float32 cannot hold: it must be 0 or from "
                    f"{_LEAST:.2g} to {_MOST:.2g} in size. Rescale it, or pass its logarithm"
                )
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
    # This runs users' priors and samplers once, to see what they give.
    with on_the_cpu(), interrupt_has_result():
        cells, groups = _grouped(_with_traced_indices(pairs), times, seed, keep_counts, plate)
    return Job(cells, groups, trials, times, seed, fan_out, keep_counts, plate)


def _with_traced_indices(
    pairs: Sequence[tuple[Algorithm, Arms]],
) -> Iterator[tuple[Algorithm, Arms]]:
    """Each job traces an index again, since what it reads from outside may have changed."""
    traces: dict[Hashable, TracedFunction] = {}
    for algorithm, arms in pairs:
        if (steps := steps_of(algorithm)) and (index := steps.index) is not None:
            n = arms.n if steps.scans_all_arms else None
            if (key := (id(index), n, *sorted(algorithm.params))) not in traces:
                traces[key] = traced_index(index, algorithm.params, n)
            algorithm = steps.with_index(traces[key]).in_place_of(algorithm)
        yield algorithm, arms


def _grouped(
    pairs: Iterable[tuple[Algorithm, Arms]],
    times: Indices,
    seed: int,
    keep_counts: bool,
    plate: int | None,
) -> tuple[list[Cell], list[Group]]:
    """The cells of a job, and their groups.

    An *instance* is a set of arms in one frame. The table of an instance is prepared only once,
    however many cells use it.
    """
    cells: list[Cell] = []
    prepared: dict[Hashable, tuple[_sampler.Sampler, NDArray[np.float32], Frame]] = {}
    members: dict[Hashable, list[tuple[int, Hashable, dict[str, Any]]]] = {}
    prior_of = functools.cache(lambda arms: None if arms.prior is None else PriorDraws(arms, seed))
    for algorithm, arms in pairs:
        algorithm, _, claim = resolve(algorithm, Noise.simulated(arms))
        objective, prior = objective_of(algorithm), prior_of(arms)
        shares = arms.shared and objective.may_share_items
        centred_on = (objective.threshold,) if holds_users_code(algorithm) else None
        instance = id(arms), objective.seeks_low, shares, centred_on
        if instance not in prepared:
            prepared[instance] = _sampler.prepare(algorithm, prior.example() if prior else arms)
        sampler, table, frame = prepared[instance]
        _warn_of_lost_digits(algorithm, arms, frame)
        known = static_context(algorithm, frame, arms.sigma, arms.reward_range)
        shapes = arms.n, table.shape, arms.sigma.shape, tuple(sorted(algorithm.params))
        key: Hashable = (
            identify(algorithm),
            sampler.kind,
            sampler.bounded,
            id(sampler.function),
            shapes,
            prior and prior.dtype,
            keep_counts and arms.means is None,
        )
        members.setdefault(key, []).append((len(cells), instance, known))
        cells.append(Cell(algorithm, arms, frame, prior, claim))

    padded = np.full(max(_LEAST_TIMES, power_of_two(len(times))), FOREVER, np.int32)
    padded[: len(times)] = times
    groups = []
    for key, rows in members.items():
        positions, instances, knowns = zip(*rows, strict=True)
        numbers = {instance: i for i, instance in enumerate(dict.fromkeys(instances))}
        (algorithm, arms, _, prior, _), sampler = cells[positions[0]], prepared[instances[0]][0]
        steps, pulls = steps_of(algorithm), int(times[-1])
        horizon = steps.horizon(arms.n, pulls) if steps else pulls
        each_cell = Lane(
            keys=np.zeros((len(rows), 3, 2), np.uint32),
            instance=np.array([numbers[instance] for instance in instances], np.int32),
            real=np.ones(len(rows), bool),
            known=jax.tree.map(lambda *values: np.stack(values), *knowns),
            drawn=np.broadcast_to(np.float32(0), (len(rows), arms.n)) if prior else None,
            gaps=np.stack([cells[i].gaps() for i in positions])
            if keep_counts and (prior or arms.means is not None)
            else None,
        )
        shared = Shared(
            tables=np.stack([prepared[instance][1] for instance in numbers]),
            times=padded,
            pulls=times[-1] if plate else None,
        )
        reusable, index = steps is not None and sampler.function is None, index_of(algorithm)
        group = Group(
            program=functools.partial(
                Program, algorithm, sampler, arms.n, horizon, keep_counts=keep_counts, plate=plate
            ),
            key=(key, horizon, len(numbers), len(padded), keep_counts, plate) if reusable else None,
            is_builtin=reusable and (not isinstance(index, TracedFunction) or index.fits_a_kernel),
            slots=max(steps.slots(arms.n, horizon), plate or 0, sampler.items) if steps else None,
            n=arms.n,
            seed=seed,
            cells=np.array(positions, np.int32),
            members=[cells[position] for position in positions],
            each_cell=each_cell,
            shared=shared,
        )
        groups.append(group)
    return cells, groups


def _warn_of_lost_digits(algorithm: Algorithm, arms: Arms, frame: Frame) -> None:
    """A policy sees means in the user's units, as float32, however far from 0 they are."""
    steps, distance = steps_of(algorithm), abs(frame.center) / arms.sigma.max()
    if steps and steps.scans_all_arms and distance > UNSHIFTED_WITHIN:
        warnings.warn(
            f"the rewards lie {distance:.2g} standard deviations from 0, and {algorithm.name} sees "
            "their means as float32, so it may not tell close arms apart. Subtract about "
            f"{frame.center:.6g} from the means",
            stacklevel=5,
        )
