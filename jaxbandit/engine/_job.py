"""What was asked for. A job is a list of *cells*, each an algorithm on some arms.

Cells that differ only in numbers, such as δ or the means, form a *group*.
All the cells of a group share one compiled program.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxbandit import _checks
from jaxbandit._catalog import is_as_built, rebuilt
from jaxbandit._claims import Claim
from jaxbandit._console import interrupt_has_result
from jaxbandit._core import randomness
from jaxbandit._core.arrays import power_of_two
from jaxbandit._core.frame import Frame, static_context
from jaxbandit._core.index import UNSHIFTED_WITHIN
from jaxbandit._core.kernel import Style
from jaxbandit._core.plates import MAX_WELLS
from jaxbandit._core.steps import FOREVER, holds_users_code, index_of, steps_of
from jaxbandit._goals import GOALS
from jaxbandit._jax import is_tracing, on_the_cpu
from jaxbandit._noise import Noise, resolve
from jaxbandit.arms import Arms
from jaxbandit.engine import _sampler
from jaxbandit.engine._answers import answers_of
from jaxbandit.engine._identity import identify
from jaxbandit.engine._program import Program
from jaxbandit.engine._recorders import Faults, FaultsAndRewards, PullCounts, Recorder, Regret
from jaxbandit.engine._step import Lane, Shared
from jaxbandit.engine.priors import PriorDraws
from jaxbandit.engine.user_code import TracedFunction, traced_index, warn_of_unread_params
from jaxbandit.exceptions import SetupWarning, warn
from jaxbandit.protocol import Algorithm, objective_of, traits_of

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
    cells: Indices  # [C] increasing positions in `Job.cells`
    seeds: NDArray[np.uint32]  # [C]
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
        members = np.searchsorted(self.cells, cell)
        lanes = jax.tree.map(lambda x: x[members[places]], self.each_cell)
        if lanes.drawn is not None:
            for own, member, means in self.draws(cell, trial):
                lanes.drawn[own] = _sampler.first_column(member.arms, member.frame, means)
                if lanes.gaps is not None:
                    lanes.gaps[own] = member.gaps(means)
        keys = randomness.key_words(self.seeds[members], trial)[places]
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
    pairing: str = "pull"
    has_former_settings: bool = False  # see `with_former_settings`

    @property
    def pulls(self) -> int:
        return int(self.times[-1])

    def with_seeds(self, seeds: Sequence[int]) -> Job:
        """The job with a seed for each cell's pulls, so that its cells' trials are not paired."""
        each = np.array(seeds, np.uint32)
        groups = [dataclasses.replace(group, seeds=each[group.cells]) for group in self.groups]
        return dataclasses.replace(self, groups=groups)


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
    pairing: Any = "pull",
) -> Job:
    """Check the arguments of a run, and group its (algorithm, arms) pairs."""
    if is_tracing():
        raise ValueError(_checks.NOT_TRACEABLE)
    for algorithm, arms in pairs:
        if not isinstance(algorithm, Algorithm):
            raise ValueError(f"algorithm must be one such as good_arm.ucb(), got {algorithm!r}")
        if not isinstance(arms, Arms):
            raise ValueError(f"arms must be such as bernoulli(means), got {type(arms).__name__}")

        _check_float32(algorithm)
        objective_of(algorithm).check_arms(arms.n)
        if plate is not None and algorithm.withhold is None:
            raise ValueError(
                f"plate does not go with {algorithm.name}, which takes one measurement at a time"
            )
    if len(goals := [x for x in GOALS if any(x == one.goal for one, _ in pairs)]) > 1:
        raise ValueError(f"algorithms must have one goal, but these mix {' and '.join(goals)}")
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
    pairing = _checks.choice("pairing", pairing, _sampler.PAIRINGS)
    return _with_cells(
        Job([], [], trials, times, seed, fan_out, keep_counts, plate, pairing),
        _with_traced_indices(pairs),
    )


def _with_cells(job: Job, pairs: Iterable[tuple[Algorithm, Arms]]) -> Job:
    """The job with these cells, in their groups."""
    # This runs users' priors and samplers once, to see what they give.
    with on_the_cpu(), interrupt_has_result():
        instances = _Instances(job.seed, job.pairing)
        prepared = [instances.prepared(*pair) for pair in pairs]
    job = dataclasses.replace(job, cells=[x.cell for x in prepared])
    alike: dict[_Form, dict[int, _PreparedCell]] = {}
    for position, one in enumerate(prepared):
        alike.setdefault(_Form.of(one, job.keep_counts), {})[position] = one
    return dataclasses.replace(job, groups=[_group(job, *each) for each in alike.items()])


def _check_float32(algorithm: Algorithm) -> None:
    """The threshold is left out, as it is first moved into the working frame."""
    for name, value in algorithm.params.items():
        if name != "threshold" and 0 < abs(value) < math.inf and not _LEAST <= abs(value) <= _MOST:
            # Only a user's own function can be changed to take the number in another form.
            is_users = name in traits_of(algorithm).users_params or not steps_of(algorithm)
            remedy = ". Rescale it, or pass its logarithm" if is_users else ""
            raise ValueError(
                f"{name} is {value:g}, which float32 cannot hold: its size must be from "
                f"{_LEAST:.2g} to {_MOST:.2g}{remedy}"
            )


def with_former_settings(job: Job) -> Job:
    """The job as an earlier release would have run the same call, for a checkpoint that it began.

    That is the job itself if no algorithm has changed, or if the call asks for a former setting.
    """
    pairs, is_changed = [], False
    for algorithm, arms, *_ in job.cells:
        former = traits_of(algorithm).former_settings if is_as_built(algorithm) else {}
        if any(algorithm.settings[name] == value for name, value in former.items()):
            return job
        if former:
            algorithm, is_changed = rebuilt(algorithm.name, {**algorithm.settings, **former}), True
        pairs.append((algorithm, arms))
    return (
        _with_cells(dataclasses.replace(job, has_former_settings=True), pairs)
        if is_changed
        else job
    )


def _with_traced_indices(
    pairs: Sequence[tuple[Algorithm, Arms]],
) -> Iterator[tuple[Algorithm, Arms]]:
    """Each job traces an index again, since what it reads from outside may have changed."""
    traces: dict[Hashable, TracedFunction] = {}
    for algorithm, arms in pairs:
        if (steps := steps_of(algorithm)) and (index := steps.capabilities.index):
            n = arms.n if steps.capabilities.scores_all_arms else None
            if (key := (id(index.function), n, *sorted(algorithm.params))) not in traces:
                traces[key] = traced_index(index.function, algorithm.params, n)
                if n is not None:  # An index of one arm was checked when it was made.
                    warn_of_unread_params(traces[key].jaxpr, algorithm, n)
            algorithm = index.replaced(traces[key]).in_place_of(algorithm)
        yield algorithm, arms


@dataclasses.dataclass(frozen=True, eq=False)
class _Instance:
    """A set of arms in one working frame, as the sampler reads it."""

    sampler: _sampler.Sampler
    table: NDArray[np.float32]  # [columns, rows]
    frame: Frame


class _PreparedCell(NamedTuple):
    cell: Cell
    instance: _Instance


class _Instances:
    """Prepares each instance only once, however many cells use it."""

    def __init__(self, seed: int, pairing: str) -> None:
        self._pairing = pairing
        self._prior_of = functools.cache(
            lambda arms: None if arms.prior is None else PriorDraws(arms, seed)
        )
        self._known: dict[Hashable, _Instance] = {}

    def prepared(self, algorithm: Algorithm, arms: Arms) -> _PreparedCell:
        algorithm, _, claim = resolve(algorithm, Noise.simulated(arms))
        objective, prior = objective_of(algorithm), self._prior_of(arms)
        # All that `_sampler.prepare` asks of the algorithm:
        shares_items = arms.shared and objective.may_share_items
        centred_on = (objective.threshold,) if holds_users_code(algorithm) else None
        if (key := (arms, objective.seeks_low, shares_items, centred_on)) not in self._known:
            sampler, table, frame = _sampler.prepare(algorithm, prior.example() if prior else arms)
            paired = dataclasses.replace(sampler, pairing=self._pairing)
            self._known[key] = _Instance(paired, table, frame)
        instance = self._known[key]
        _warn_of_lost_digits(algorithm, arms, instance.frame)
        return _PreparedCell(Cell(algorithm, arms, instance.frame, prior, claim), instance)


class _Form(NamedTuple):
    """What cells must have in common to share a program."""

    code: Hashable  # of the algorithm
    params: tuple[str, ...]
    sampler: Hashable
    n: int
    table_shape: tuple[int, ...]
    sigma_shape: tuple[int, ...]
    prior_type: str | None
    keeps_regret: bool

    @classmethod
    def of(cls, prepared: _PreparedCell, keep_counts: bool) -> _Form:
        (algorithm, arms, _, prior, _), sampler = prepared.cell, prepared.instance.sampler
        return cls(
            code=identify(algorithm),
            params=tuple(sorted(algorithm.params)),
            sampler=(dataclasses.replace(sampler, function=None), id(sampler.function)),
            n=arms.n,
            table_shape=prepared.instance.table.shape,
            sigma_shape=arms.sigma.shape,
            prior_type=prior.dtype if prior else None,
            keeps_regret=keep_counts and (prior is not None or arms.means is not None),
        )


def _group(job: Job, form: _Form, prepared: dict[int, _PreparedCell]) -> Group:
    """The group of some `prepared` cells, which are listed by their positions in the job."""
    cells, instances = zip(*prepared.values(), strict=True)
    numbers = {instance: i for i, instance in enumerate(dict.fromkeys(instances))}
    algorithm, sampler, n = cells[0].algorithm, instances[0].sampler, form.n
    known = (static_context(x.algorithm, x.frame, x.arms.sigma, x.arms.reward_range) for x in cells)
    each_cell = Lane(
        keys=np.zeros((len(cells), 3, 2), np.uint32),
        instance=np.array([numbers[instance] for instance in instances], np.int32),
        real=np.ones(len(cells), bool),
        known=jax.tree.map(lambda *values: np.stack(values), *known),
        drawn=np.broadcast_to(np.float32(0), (len(cells), n)) if form.prior_type else None,
        gaps=np.stack([cell.gaps() for cell in cells]) if form.keeps_regret else None,
    )
    times = np.full(max(_LEAST_TIMES, power_of_two(len(job.times))), FOREVER, np.int32)
    times[: len(job.times)] = job.times
    tables = np.stack([instance.table for instance in numbers])

    horizon, slots, steps = job.pulls, None, steps_of(algorithm)
    if steps:  # The cell with the quickest pace needs room for the most brackets.
        horizon = max(steps.horizon(n, job.pulls, cell.algorithm.params) for cell in cells)
        slots = max(steps.slots(n, horizon), job.plate or 0, sampler.items)
    recorders = _recorders(algorithm, sampler, job.keep_counts, form.keeps_regret)
    is_reusable, index = steps is not None and sampler.function is None, index_of(algorithm)
    key: Any = form, horizon, len(tables), len(times), recorders, job.plate
    return Group(
        program=functools.partial(
            Program, algorithm, sampler, n, horizon, recorders=recorders, plate=job.plate
        ),
        key=key if is_reusable else None,
        is_builtin=is_reusable and (not isinstance(index, TracedFunction) or index.fits_a_kernel),
        slots=slots,
        n=n,
        cells=np.array(list(prepared), np.int32),
        seeds=np.full(len(cells), job.seed, np.uint32),
        members=list(cells),
        each_cell=each_cell,
        shared=Shared(tables, times, job.times[-1] if job.plate else None),
    )


def _recorders(
    algorithm: Algorithm, sampler: _sampler.Sampler, keep_counts: bool, keeps_regret: bool
) -> tuple[type[Recorder], ...]:
    recorders: list[type[Recorder]] = [answers_of(algorithm)]
    if keep_counts:
        recorders.append(PullCounts)
    if keeps_regret:
        recorders.append(Regret)
    if sampler.function is not None:
        recorders.append(FaultsAndRewards)
    elif holds_users_code(algorithm):
        recorders.append(Faults)
    return tuple(recorders)


def _warn_of_lost_digits(algorithm: Algorithm, arms: Arms, frame: Frame) -> None:
    """A policy sees means in the user's units, as float32, however far from 0 they are."""
    steps, distance = steps_of(algorithm), abs(frame.center) / arms.sigma.max()
    is_policy = steps and steps.capabilities.index and steps.capabilities.scores_all_arms
    if is_policy and distance > UNSHIFTED_WITHIN:
        warn(
            f"the rewards lie {distance:.2g} standard deviations from 0, and {algorithm.name} sees "
            "their means as float32, so it may not tell close arms apart. Subtract about "
            f"{frame.center:.6g} from the means",
            SetupWarning,
        )
