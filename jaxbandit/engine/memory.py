"""The memory budget, and the batches that fit it."""

from __future__ import annotations

import contextlib
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from jaxbandit import _checks
from jaxbandit.engine import world
from jaxbandit.engine.devices import Placement, threads_for
from jaxbandit.engine.job import Group, Job

CPU_BATCH = 128
"""Trials to a core: enough to hide the cost of a kernel's launch, few enough for the cache."""

TURN_BYTES = 2**23
"""The state of a batch whose trials take turns. Each chunk copies it, so it is kept small."""

_STATE_COPIES = 3  # the state, the scratch space of `init`, and a copy for a checkpoint
_RECORD_COPIES = 3  # as gathered, merged, and split into cells
_UNKNOWN_MEMORY = 8 * 2**30
_UNITS = {"": 1, "b": 1}
_UNITS |= {f"{prefix}b": 1000**power for power, prefix in enumerate("kmgt", 1)}
_UNITS |= {f"{prefix}ib": 1024**power for power, prefix in enumerate("kmgt", 1)}


def budget(memory: float | str | None, device: Any) -> int:
    """The `memory` argument in bytes: for each accelerator, or for all CPU cores together."""
    if memory is None:
        return ((device.memory_stats() or {}).get("bytes_limit") or _host_memory()) // 2
    if not isinstance(memory, str):
        return _checks.integer("memory", memory)
    match = re.fullmatch(r"\s*(\d{1,20}(?:\.\d*)?(?:e\d\d?)?)\s*([a-z]*)\s*", memory.lower())
    if match is None or match[2] not in _UNITS:
        raise ValueError(f"memory must be a number of bytes or a size like '2GiB', got {memory!r}")
    return int(float(match[1]) * _UNITS[match[2]])


def check_records(job: Job) -> None:
    """Refuse a job whose results alone would overflow the host."""
    columns = sum(len(job.times) * (cell.algorithm.goal == "good_arm") + 16 for cell in job.cells)
    if (needed := _RECORD_COPIES * 4 * columns * job.trials) > (held := _host_memory()):
        raise ValueError(
            f"trials is too large: the results need at least {_size(needed)} of memory, "
            f"and this machine has {_size(held)}"
        )


def place(
    group: Group, lanes: int, devices: Sequence[Any], allowed: int, batch_size: int | None
) -> Placement:
    """Spread `lanes` trials evenly, in the fewest waves that the budget allows."""
    on_cpu = devices[0].platform == "cpu"
    leaves = jax.tree.leaves((group.shapes, group.one_lane))
    state = sum(x.size * x.dtype.itemsize for x in leaves)
    each = _STATE_COPIES * state + 64 * world.BLOCK
    sharing = len(devices) if on_cpu else 1
    fixed = group.tables.nbytes * sharing
    least = min(batch_size or 1, math.ceil(lanes / len(devices)))
    if (needed := fixed + each * least * sharing) > allowed:
        raise ValueError(
            f"memory is too small: {group.program.algorithm.name} on {group.program.n:,} arms "
            f"needs {_size(needed)} for a batch of {least:,}, and the budget is {_size(allowed)}"
        )
    fitting = (allowed - fixed) // (each * sharing)
    threads = min(threads_for(devices), fitting // least, lanes)
    usual = CPU_BATCH if on_cpu else lanes
    if group.program.one_kernel:
        usual = min(usual, max(1, TURN_BYTES // state))
    most = min(fitting // threads, batch_size or usual)
    workers = threads * len(devices)
    waves = math.ceil(lanes / (workers * most))
    return Placement(tuple(devices), threads, math.ceil(lanes / (waves * workers)))


def _host_memory() -> int:
    """Physical memory, or the container's limit if that is less."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits, default=_UNKNOWN_MEMORY)


def _size(count: int) -> str:
    """Rounded up, so that a size that is said to be needed is enough."""
    power = min(max(count.bit_length() - 1, 0) // 10, 4)
    return (
        f"{math.ceil(10 * count / 1024**power) / 10:g} {('B', 'KiB', 'MiB', 'GiB', 'TiB')[power]}"
    )
