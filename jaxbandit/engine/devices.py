"""Where trials run: the hardware, the size of a batch, and the program compiled for both."""

from __future__ import annotations

import collections
import dataclasses
import os
import threading
import warnings
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxbandit import _checks
from jaxbandit.engine.job import Group

_SPLIT, _WHOLE = PartitionSpec("devices"), PartitionSpec()
_KEPT_PROGRAMS = 32
_programs: collections.OrderedDict[Hashable, Compiled] = collections.OrderedDict()
_programs_lock = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Placement:
    """How a group is laid out. Each thread drives one batch, which spans all the devices."""

    devices: tuple[Any, ...]
    threads: int
    per_device: int  # trials

    @property
    def batch(self) -> int:
        return self.per_device * len(self.devices)

    @property
    def wave(self) -> int:
        """The trials that run at once."""
        return self.batch * self.threads

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("devices",))

    def split(self, batch: Any) -> Any:
        return jax.device_put(batch, NamedSharding(self.mesh, _SPLIT))

    def replicate(self, arrays: Any) -> Any:
        return jax.device_put(arrays, NamedSharding(self.mesh, _WHOLE))


class Compiled(NamedTuple):
    """`Program`'s methods for one placement."""

    start: Any
    advance: Any
    report: Any


def chosen(devices: int | Sequence[Any] | None) -> tuple[Any, ...]:
    """The `devices` argument as devices of this process."""
    local = jax.local_devices()
    if devices is None:
        return tuple(local)
    if not isinstance(devices, list | tuple):
        return tuple(local[: _checks.integer("devices", devices, maximum=len(local))])
    own = all(isinstance(d, jax.Device) and d.process_index == jax.process_index() for d in devices)
    if not own or len(set(devices)) < len(devices) or len({d.platform for d in devices}) != 1:
        raise ValueError("devices must be a count, or distinct local JAX devices of one platform")
    return tuple(devices)


def threads_for(devices: Sequence[Any]) -> int:
    """JAX shows all cores as one device, which gains nothing from them within a step."""
    return usable_cores() if len(devices) == 1 and devices[0].platform == "cpu" else 1


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def compiled(group: Group, placement: Placement) -> Compiled:
    """Compile, or recall. A user's code is never recalled: the globals it reads may change."""
    if not group.built_in or group.program.sampler.function is not None:
        return _compile(group, placement)
    key = group.key, placement.devices, placement.per_device, jax.dtypes.canonicalize_dtype(float)
    with _programs_lock:
        _programs[key] = program = _programs.pop(key, None) or _compile(group, placement)
        if len(_programs) > _KEPT_PROGRAMS:
            _programs.popitem(last=False)
    return program


def _compile(group: Group, placement: Placement) -> Compiled:
    mesh = placement.mesh
    split, whole = NamedSharding(mesh, _SPLIT), NamedSharding(mesh, _WHOLE)

    def build(method: Any, batched: tuple[Any, ...], shared: tuple[Any, ...], **jit: Any) -> Any:
        specs = (_SPLIT,) * len(batched) + (_WHOLE,) * len(shared)
        if len(placement.devices) > 1:
            method = jax.shard_map(
                method, mesh=mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False
            )
        batched = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((placement.batch, *x.shape[1:]), x.dtype), batched
        )
        shardings = (split,) * len(batched) + (whole,) * len(shared)
        jitted = jax.jit(method, in_shardings=shardings, out_shardings=split, **jit)
        return jitted.lower(*batched, *shared).compile()

    program, both, pull = group.program, (group.shapes, group.one_lane), np.int32(0)
    inputs = both, (group.tables, group.times, pull, pull)
    try:
        advance = build(program.advance, *inputs, donate_argnums=0)
    except jax.errors.JaxRuntimeError as error:
        if not program.one_kernel:
            raise
        warnings.warn(
            f"jax {jax.__version__} cannot compile the loop as one kernel, so this run is slow; "
            f"fan_out=16 is quicker. Its reason: {str(error).splitlines()[0]}",
            stacklevel=1,
        )
        together = dataclasses.replace(program, one_kernel=False)
        advance = build(together.advance, *inputs, donate_argnums=0)
    return Compiled(
        build(program.start, (group.one_lane,), (group.times,)),
        advance,
        build(program.report, both, (pull,)),
    )
