"""`simulate`, `sweep` and `compare`: three ways to lay out the cells of one job."""

from __future__ import annotations

import collections
import inspect
import itertools
import math
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxbandit._console import in_notebook
from jaxbandit.arms import Arms
from jaxbandit.engine import _checkpoint, _runner
from jaxbandit.engine._job import MAX_PULLS as MAX_PULLS
from jaxbandit.engine._job import Job, build
from jaxbandit.engine._runner import RunOptions
from jaxbandit.engine.assembly import result_of_cell
from jaxbandit.protocol import Algorithm
from jaxbandit.results import Sweep

__all__ = ["compare", "simulate", "sweep"]

MAX_CELLS = 10**5


def simulate(
    algorithm: Algorithm,
    arms: Arms,
    *,
    pulls: float,
    trials: float = 100,
    seed: int = 0,
    at: Iterable[float] = (),
    keep_counts: bool = False,
    plate: int | None = None,
    pairing: str = "pull",
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    chunk_size: int | None = None,
    devices: str | int | Sequence[Any] | None = None,
    memory: float | str | None = None,
    fan_out: int | str | None = None,
) -> Any:
    """Run independent trials of an algorithm, for the `Result` of its goal.

    A trial depends on `seed` and on its own number, and on no option from `checkpoint` to `memory`.
    Only a near-tie between two arms may go the other way in another layout: see `fan_out`.

    Ctrl-C in a notebook returns what is done, with a warning and `interrupted` set. Elsewhere it
    raises `KeyboardInterrupt`, whose `result` is what is done, or None.

    Args:
        algorithm: Such as `good_arm.infinite_lucb()`.
        arms: What it samples.
        pulls: In each trial, up to 2³¹ - 1024.
        trials: How many.
        seed: From 0 to 2³² - 1.
        at: Pulls at which to record the recommendation, besides a logarithmic grid.
        keep_counts: Whether to keep each trial's pulls of each arm, for `pull_counts`; its
            `cumulative_regret` at each recorded time; and under a prior, all its means.
        plate: Answers come back this many at a time, from plates that are filled as by a live
            experiment's `ask(plate, repeats=True)` that knows how many rounds are left.
        pairing: What a reward's random number follows, and so what two runs with one seed have in
            common. With "pull", their t-th pulls do. With "arm", each arm's k-th reward is the
            same in both, so that the difference between two settings shows in fewer trials.
            A trial's distribution is the same either way.
        checkpoint: A file that keeps the progress. The same call continues from it, and so does
            one with more trials, or a sweep with more values or instances.
        progress: Whether to show a bar. By default, on a terminal or in a notebook.
        batch_size: The most trials that one core or device runs at once.
        chunk_size: Pulls between two returns to Python. By default, a second's or less.
        devices: "cpu", "gpu" or "tpu", a count, or a list of JAX devices. By default, all of this
            process's; but a job too small to repay an accelerator runs on the CPU, and says so.
        memory: Bytes, or a size like "2GiB", for running trials. By default, half of the host's, or
            nine tenths of what JAX has on an accelerator.
        fan_out: Of the tournament trees: a power of two, or "dense" for the layout with no trees.
            By default, what suits the job. Another may round differently, and break a near-tie.

    >>> import jaxbandit as jb
    >>> result = jb.simulate(jb.good_arm.ucb(), jb.bernoulli([0.1, 0.9]), pulls=200, trials=3)
    >>> result.simple_regret(200).tolist()
    [0.0, 0.0, 0.0]
    """
    job = build(
        [(algorithm, arms)],
        pulls=pulls,
        trials=trials,
        seed=seed,
        at=at,
        fan_out=fan_out,
        keep_counts=keep_counts,
        plate=plate,
        pairing=pairing,
    )
    return _run(
        job, None, RunOptions(checkpoint, progress, batch_size, chunk_size, devices, memory)
    )


def sweep(
    factory: Callable[..., Algorithm],
    arms: Arms | Mapping[Any, Arms] | Sequence[Arms],
    *,
    grid: Mapping[str, Iterable[Any]] | None = None,
    pulls: float,
    trials: float = 100,
    seed: int = 0,
    at: Iterable[float] = (),
    keep_counts: bool = False,
    plate: int | None = None,
    pairing: str = "pull",
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    chunk_size: int | None = None,
    devices: str | int | Sequence[Any] | None = None,
    memory: float | str | None = None,
    fan_out: int | str | None = None,
) -> Sweep:
    """`simulate` `factory(**settings)` for every combination in `grid`, with paired trials.

    `grid` maps keywords of `factory` to lists of values; fix others with `functools.partial`.
    Several instances, as a list or by name, add a last axis "arms". Cells that differ only in
    numeric settings or in the arms' means share one compiled program.
    """
    if not callable(factory):
        raise ValueError(f"factory must be a function such as good_arm.ucb, got {factory!r}")
    if not isinstance(grid, Mapping | None):
        raise ValueError(f"grid must be a dict of lists, such as {{'delta': [0.1]}}, got {grid!r}")
    settings = {name: _axis(f"grid[{name!r}]", values) for name, values in (grid or {}).items()}
    try:
        inspect.signature(factory).bind(**settings)
    except TypeError as error:
        raise ValueError(f"grid does not fit the factory: {error}") from None
    axes, instances = _with_arms_axis(settings, arms)
    if not axes:
        raise ValueError("grid is empty and there is one instance: use simulate")
    if (cells := math.prod(map(len, axes.values()))) > MAX_CELLS:
        raise ValueError(f"grid must have at most {MAX_CELLS:,} cells, got {cells:,}")
    points = itertools.product(*settings.values())
    algorithms = [factory(**dict(zip(settings, point, strict=True))) for point in points]
    pairs = list(itertools.product(algorithms, instances))
    job = build(
        pairs,
        pulls=pulls,
        trials=trials,
        seed=seed,
        at=at,
        fan_out=fan_out,
        keep_counts=keep_counts,
        plate=plate,
        pairing=pairing,
    )
    return _run(
        job, axes, RunOptions(checkpoint, progress, batch_size, chunk_size, devices, memory)
    )


def compare(
    algorithms: Sequence[Algorithm] | Mapping[Any, Algorithm],
    arms: Arms | Mapping[Any, Arms] | Sequence[Arms],
    *,
    pulls: float,
    trials: float = 100,
    seed: int = 0,
    at: Iterable[float] = (),
    keep_counts: bool = False,
    plate: int | None = None,
    pairing: str = "pull",
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    chunk_size: int | None = None,
    devices: str | int | Sequence[Any] | None = None,
    memory: float | str | None = None,
    fan_out: int | str | None = None,
) -> Sweep:
    """`simulate` several algorithms with one goal, with paired trials, on the axis "algorithm".

    Those in a list are called by their factory's name and the settings that tell them apart.
    Several instances, as a list or by name, add a last axis "arms".
    """
    named = _named("algorithms", algorithms, Algorithm, _short_names)
    axes, instances = _with_arms_axis({"algorithm": list(named)}, arms)
    pairs = list(itertools.product(named.values(), instances))
    job = build(
        pairs,
        pulls=pulls,
        trials=trials,
        seed=seed,
        at=at,
        fan_out=fan_out,
        keep_counts=keep_counts,
        plate=plate,
        pairing=pairing,
    )
    return _run(
        job, axes, RunOptions(checkpoint, progress, batch_size, chunk_size, devices, memory)
    )


def _with_arms_axis(
    axes: dict[str, list[Any]], arms: Any
) -> tuple[dict[str, list[Any]], list[Arms]]:
    """The `axes`, with a last one if `arms` holds several instances; and the instances."""
    if isinstance(arms, Arms):
        return axes, [arms]
    if "arms" in axes:
        raise ValueError("grid cannot have the key 'arms', which names the instances' axis")
    named = _named("arms", arms, Arms, lambda many: [one.name for one in many])
    return {**axes, "arms": list(named)}, list(named.values())


def _run(job: Job, axes: dict[str, list[Any]] | None, options: RunOptions) -> Any:
    if options.checkpoint is not None:
        job = _checkpoint.as_begun(job, options.checkpoint)
    cells, interrupted = _runner.run(job, options)
    results = {cell: result_of_cell(job, cell, *done) for cell, done in cells.items()}
    result = results.get(0) if axes is None else _completed_subgrid(axes, results)
    if not interrupted:
        return result
    if result is not None and in_notebook():
        warnings.warn("interrupted: the result holds only what was done", stacklevel=3)
        return result
    interrupt = KeyboardInterrupt()
    interrupt.result = result  # type: ignore[attr-defined]
    raise interrupt


def _completed_subgrid(axes: dict[str, list[Any]], results: dict[int, Any]) -> Sweep | None:
    """The sweep. After Ctrl-C, the emptiest axis values are dropped until no cell is empty."""
    if not results:
        return None
    axes = {name: list(values) for name, values in axes.items()}
    shape = [len(values) for values in axes.values()]
    cells = np.arange(math.prod(shape)).reshape(shape)
    while not (present := np.isin(cells, list(results))).all():
        _, axis, index = min(
            (present.take(index, axis).mean(), axis, index)
            for axis, size in enumerate(cells.shape)
            for index in range(size)
            if size > 1
        )
        cells = np.delete(cells, index, axis)
        del list(axes.values())[axis][index]
    return Sweep(axes, [results[cell] for cell in cells.ravel().tolist()])


def _axis(argument: str, values: Any) -> list[Any]:
    if isinstance(values, str) or not np.iterable(values):
        raise ValueError(f"{argument} must be a list of values, got {values!r}")
    listed = itertools.islice(values, MAX_CELLS + 1)
    plain = [value.tolist() if hasattr(value, "tolist") else value for value in listed]
    if not all(isinstance(value, str | int | float | None) for value in plain):
        raise ValueError(f"{argument} must be numbers, text or None")
    if not plain or len(set(plain)) < len(plain):
        raise ValueError(f"{argument} must hold at least one value, and none twice")
    return plain


def _named(
    argument: str, given: Any, kind: type, names_of: Callable[[list[Any]], list[str]]
) -> dict[Any, Any]:
    """A dict or list of `kind` as a dict. Names that repeat are numbered."""
    many = given.values() if isinstance(given, Mapping) else given
    items = list(many) if np.iterable(many) else []
    if not items or not all(isinstance(item, kind) for item in items):
        raise ValueError(
            f"{argument} must be a list or dict of one or more {kind.__name__} objects"
        )
    if isinstance(given, Mapping):
        return dict(zip(_axis(f"keys of {argument}", given), items, strict=True))
    names = names_of(items)
    if max(collections.Counter(names).values()) > 1:
        names = [f"{name} #{number}" for number, name in enumerate(names, 1)]
    return dict(zip(names, items, strict=True))


def _short_names(algorithms: list[Algorithm]) -> list[str]:
    names = []
    for one in algorithms:
        namesakes = [other.settings for other in algorithms if other.name == one.name]
        differences = ", ".join(
            f"{key}={value}"
            for key, value in one.settings.items()
            if any(other.get(key) != value for other in namesakes)
        )
        names.append(
            one.name.removeprefix(f"{one.goal}.") + (f"({differences})" if differences else "")
        )
    return names
