"""A program compiled for some devices, in batches that fit them."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import functools
import hashlib
import math
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxbandit._core import kernel
from jaxbandit._core.kernel import Loop, Style
from jaxbandit._core.steps import index_of
from jaxbandit._jax import is_out_of_memory
from jaxbandit._version import __version__
from jaxbandit.engine import _devices, _limits, _memory
from jaxbandit.engine._devices import Devices
from jaxbandit.engine._job import Group, Job
from jaxbandit.engine._loops import TILE
from jaxbandit.engine._program import Program
from jaxbandit.engine._step import Shared, Trial
from jaxbandit.engine.user_code import TracedFunction, trace_refusing_host_randomness

CPU_BATCH = 128
"""Trials to a core: enough to hide the cost of a call, few enough for the cache."""

DENSE_BATCH = 16 * TILE
"""Dense trials to a core: enough that short ones hide the cost of a call."""

TURN_BYTES = 2**23
"""The state of a batch whose trials take turns. Each chunk copies it, so it is kept small."""

ACCELERATOR_BATCH = 2**17
"""Trials to an accelerator: enough to keep it busy. More would only make a block take longer."""

ACCELERATOR_DENSE_BYTES = 2**27
"""The state of a dense batch there. A pull may read and write all of it, so that a block moves
64 GiB, which is a quarter of a second at the 320 GB/s of a T4's memory."""

_MOST_SLOT_BYTES = 2**10  # of a trial's state; several times what any algorithm here keeps

_SPLIT, _WHOLE = PartitionSpec("devices"), PartitionSpec()
TILE_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,  # if the CPU has them; XLA's default is 256
    # Each core already has a batch of its own. XLA would also split every pass over a tile among
    # its threads, and handing the parts over takes longer than the pass does.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# On a GPU, XLA counts state that is updated in place twice, and would repeat writes to make room.
_OPTIONS: dict[str, Any] = {
    "cpu": ({}, kernel.ONCE),
    "gpu": ({"xla_disable_hlo_passes": "rematerialization"}, {}),
}
"""For the compiler: of the loop over pulls, and of the rest."""
_ADVICE = "Draw from the key that `init` is given, or use `context.coin`."
_CACHE_SIZE = 64
_cache: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_cache_lock = threading.RLock()


@dataclasses.dataclass(frozen=True, eq=False)
class Compiled:
    """`Program`'s functions, for batches of one size on some devices."""

    program: Program
    shapes: Trial  # of a batch of one
    split: NamedSharding
    start: jax.stages.Compiled
    advance: jax.stages.Compiled
    finish: jax.stages.Compiled

    def scope(self) -> contextlib.AbstractContextManager[object]:
        return self.program.style.scope()

    @functools.cached_property
    def peak(self) -> int:
        """The bytes that a batch needs on each device."""
        return max(map(_memory.peak, (self.start, self.advance, self.finish)))

    @functools.cached_property
    def layout(self) -> str:
        """Names the form of the state. Another release may read the same arrays otherwise."""
        leaves = [(leaf.shape, str(leaf.dtype)) for leaf in jax.tree.leaves(self.shapes)]
        return hashlib.sha256(repr((__version__, self.program.style, leaves)).encode()).hexdigest()


@dataclasses.dataclass(frozen=True, eq=False)
class Placement:
    """A group on its hardware. Each thread drives one batch, which spans all the devices."""

    group: Group
    devices: Devices
    threads: int
    per_device: int  # trials
    compiled: Compiled

    @property
    def batch(self) -> int:
        return self.per_device * len(self.devices)

    @property
    def runs_whole_blocks(self) -> bool:
        """Whether its loop takes a whole block of steps, however few pulls it is asked for."""
        return self.compiled.program.style.loop is Loop.IN_BLOCKS

    @functools.cached_property
    def shared(self) -> Shared:
        return jax.device_put(self.group.shared, NamedSharding(self.compiled.split.mesh, _WHOLE))

    def even_share(self, trials: int) -> int:
        """The trials to a batch that leave no thread idle at the end."""
        return _even_share(trials, self.threads, self.batch)

    def resized(self, per_device: int) -> Placement:
        compiled = _compiled(self.group, self.compiled.program.style, self.devices, per_device)
        return dataclasses.replace(self, per_device=per_device, compiled=compiled)


def place(
    job: Job,
    group: Group,
    trials: int,
    devices: Devices,
    batch_size: int | None = None,
    memory: float | str | None = None,
    is_saved: bool = False,
) -> Placement:
    """Compile a group for as large a batch as is useful and as the memory budget allows.

    `is_saved` says that a checkpoint will bring the running trials' state to the host.
    """
    on_cpu, allowed = devices[0].platform == "cpu", _memory.budget(memory, devices[0])
    sharing = len(devices) if on_cpu else 1  # the devices that draw on one budget

    def in_style(style: Style) -> Placement:
        # JAX shows all cores as one device, which gains nothing from them within a step.
        has_cores = on_cpu and len(devices) == 1 and style.loop is not Loop.IN_BLOCKS
        cores = min(_limits.usable_cores(), trials) if has_cores else 1
        workers, share = cores * len(devices), allowed // (cores * sharing)
        program, shapes = _traced(group, style)
        state = _memory.size_of(shapes)
        size = min(share // state, batch_size or _useful_batch(style, state))
        if is_saved or style.loop is Loop.IN_BLOCKS:
            size = min(size, _trials_for_the_host(group, program, shapes, is_saved) // workers)
        size = max(size, 1)
        if style.loop is not Loop.IN_TURN:  # That loop skips a batch's padding, so any size suits.
            even = _even_share(trials, workers, size)
            size = min(size, _round_batch_size(even) if group.key else even)
        if style.loop is Loop.IN_TILES and size > TILE:
            size -= size % TILE
        compiled, size = _compiled_within(share, group, style, devices, size)
        if (needed := compiled.peak * sharing) > allowed:
            raise ValueError(
                f"memory is too small: {compiled.program.algorithm.name} on {group.n:,} arms needs "
                f"{_memory.as_text(needed)} for a batch of 1, "
                f"and the budget is {_memory.as_text(allowed)}"
            )
        return Placement(group, devices, min(cores, allowed // needed), size, compiled)

    # The layout is chosen for all of the group's trials, also those that a checkpoint holds.
    # Otherwise a resumed run could change its layout, and could not use the stored state.
    in_all = len(group.cells) * job.trials
    style = _devices.style_for(devices[0].platform, group, in_all, job.fan_out)
    with jax.default_device(devices[0]) if on_cpu else contextlib.nullcontext():
        return kernel.or_in_step(in_style, style)


def check(job: Job, group: Group, devices: Devices, memory: float | str | None) -> None:
    """Raise now what `place` would raise when the group's turn comes, perhaps hours later.

    It traces a user's own algorithm, and compiles only a group of which one trial may not fit.
    """
    if group.slots is None:
        program, shapes = _traced(group, kernel.IN_STEP)
        lane, pull = _batch_of(1, group.each_cell), np.int32(0)
        with program.style.scope():
            jax.eval_shape(program.advance, shapes, lane, group.shared, pull, pull)
    if max(group.slots or 0, group.n) * _MOST_SLOT_BYTES > _memory.budget(memory, devices[0]):
        place(job, group, 1, devices, 1, memory)


def _useful_batch(style: Style, state: int) -> int:
    """The most trials, of `state` bytes each, that one core or device should run at once."""
    if style.loop is Loop.IN_BLOCKS:
        by_bytes = ACCELERATOR_DENSE_BYTES // state if style.is_dense else ACCELERATOR_BATCH
        return min(by_bytes, ACCELERATOR_BATCH)
    if style.loop is Loop.IN_TURN:
        return min(TURN_BYTES // state, CPU_BATCH)
    return DENSE_BATCH if style.is_dense else CPU_BATCH


def _trials_for_the_host(group: Group, program: Program, state: Trial, is_saved: bool) -> int:
    """The most running trials whose inputs and outcomes, or state, the host can take at once."""
    lane = _batch_of(1, group.each_cell)
    if is_saved:  # An outcome is read from the state, and is no larger.
        return _memory.trials_for_the_host((lane, state))
    with program.style.scope():
        return _memory.trials_for_the_host((lane, jax.eval_shape(program.finish, state, lane)))


def _compiled_within(
    budget: int, group: Group, style: Style, devices: Devices, size: int
) -> tuple[Compiled, int]:
    """The program for `size` trials a device, or for fewer if it needs over `budget` bytes."""
    while True:
        try:
            compiled = _compiled(group, style, devices, size)
        except Exception as error:  # a TPU's compiler refuses what cannot fit
            if size == 1 or not is_out_of_memory(error):
                raise
            size //= 2
            continue
        if size == 1 or compiled.peak <= budget:
            return compiled, size
        size = max(1, min(size - 1, int(0.98 * size * budget / compiled.peak)))


def _even_share(trials: int, workers: int, most: int) -> int:
    """The batch size, up to `most`, that splits `trials` into equal batches for all `workers`."""
    return math.ceil(trials / (workers * math.ceil(trials / (workers * most))))


def _round_batch_size(size: int) -> int:
    """Round up to 1 or 1.5 times a power of two, so that like jobs share a program."""
    unit = 1 << max(size.bit_length() - 2, 0)
    return -(-size // unit) * unit


def _cached_by_group(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep a function's results for later jobs, unless the group holds a user's code.

    What that code reads from its globals may have changed by then.
    """

    def cached(group: Group, *arguments: Any) -> Any:
        if group.key is None:
            return function(group, *arguments)
        key = function, group.key, arguments, jax.dtypes.canonicalize_dtype(float)
        return _recalled(key, lambda: function(group, *arguments))

    return cached


def _recalled(key: Hashable, compute: Callable[[], Any]) -> Any:
    """`compute()`, unless the cache has its result. The least recently used is dropped."""
    with _cache_lock:
        _cache[key] = result = _cache.pop(key, None) or compute()
        if len(_cache) > _CACHE_SIZE:
            _cache.popitem(last=False)
    return result


@_cached_by_group
def _traced(group: Group, style: Style) -> tuple[Program, Trial]:
    """A program, and the shapes of a batch of one trial."""
    program = group.program(style)
    with style.scope():
        return program, jax.eval_shape(program.start, _batch_of(1, group.each_cell), group.shared)


@_cached_by_group
def _compiled(group: Group, style: Style, devices: Devices, per_device: int) -> Compiled:
    """A group's `start`, `advance` and `finish`, compiled for `per_device` trials a device."""
    (program, shapes), mesh = _traced(group, style), Mesh(np.array(devices), ("devices",))
    is_users = group.key is None or index_of(program.algorithm) is not None
    split, whole = NamedSharding(mesh, _SPLIT), NamedSharding(mesh, _WHOLE)

    def traced(
        method: Any, batched: tuple[Any, ...], shared: tuple[Any, ...], **jit: Any
    ) -> jax.stages.Traced:
        if len(devices) > 1:
            specs = (_SPLIT,) * len(batched) + (_WHOLE,) * len(shared)
            method = jax.shard_map(
                method, mesh=mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False
            )
        shardings = (split,) * len(batched) + (whole,) * len(shared)
        jitted = jax.jit(method, in_shardings=shardings, out_shardings=split, **jit)
        return jitted.trace(*_batch_of(per_device * len(devices), batched), *shared)

    def trace_all() -> tuple[jax.stages.Traced, ...]:
        both, pull = (shapes, group.each_cell), np.int32(0)
        fresh = group.program(style) if is_users else program  # What it reads may have changed.
        return (
            traced(fresh.start, (group.each_cell,), (group.shared,)),
            traced(fresh.advance, both, (group.shared, pull, pull), donate_argnums=0),
            traced(fresh.finish, both, ()),
        )

    def compile_all() -> tuple[jax.stages.Compiled, ...]:
        start, advance, finish = (one.lower() for one in traces)
        build = kernel.compiled_kernel if style.loop is Loop.IN_TURN else jax.stages.Lowered.compile
        often, once = _OPTIONS.get(devices[0].platform, ({}, {}))
        if style.loop is Loop.IN_TILES:
            often = once = often | TILE_OPTIONS
        stepping = build(advance, often)  # first, as it is the likeliest to be refused
        return build(start, once), stepping, finish.compile(once)

    with style.scope():
        if group.key:
            traces = trace_all()
            return Compiled(program, shapes, split, *compile_all())
        algorithm = program.algorithm
        traces = trace_refusing_host_randomness(trace_all, [algorithm], algorithm.name, _ADVICE)
        # A user's code is traced at every call, and compiled again only if that shows a change.
        key = (
            devices,
            style,
            *(
                (TracedFunction.of(x), *map(jax.tree.structure, (x.args_info, x.out_info)))
                for x in traces
            ),
        )
        return Compiled(program, shapes, split, *_recalled(key, compile_all))


def _batch_of(size: int, batch: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape[1:]), x.dtype), batch)
