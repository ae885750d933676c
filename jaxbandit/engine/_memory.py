"""The memory budget."""

from __future__ import annotations

import contextlib
import math
import os
import re
from pathlib import Path
from typing import Any

import jax

from jaxbandit import _checks
from jaxbandit.engine._job import Job

ACCELERATOR_SHARE = 0.9  # of what JAX has reserved there
_RECORD_COPIES = 3  # as gathered, merged, and split into cells
_UNKNOWN_MEMORY = 8 * 2**30
_UNITS = {"": 1, "b": 1}
_UNITS |= {f"{prefix}b": 1000**power for power, prefix in enumerate("kmgt", 1)}
_UNITS |= {f"{prefix}ib": 1024**power for power, prefix in enumerate("kmgt", 1)}


def budget(memory: float | str | None, device: Any) -> int:
    """The `memory` argument in bytes: for each accelerator, or for all CPU cores together."""
    if memory is None:
        limit = device.platform != "cpu" and (device.memory_stats() or {}).get("bytes_limit")
        return int(ACCELERATOR_SHARE * limit) if limit else _host_memory() // 2
    if not isinstance(memory, str):
        return _checks.integer("memory", memory)
    match = re.fullmatch(r"\s*(\d{1,20}(?:\.\d*)?(?:e\d\d?)?)\s*([a-z]*)\s*", memory.lower())
    if match is None or match[2] not in _UNITS:
        raise ValueError(f"memory must be a number of bytes or a size like '2GiB', got {memory!r}")
    return int(float(match[1]) * _UNITS[match[2]])


def check_records(job: Job) -> None:
    """Refuse a job whose results alone would overflow the host."""
    columns = sum(len(job.times) * (cell.algorithm.goal == "good_arm") + 16 for cell in job.cells)
    if job.keep_counts:
        columns += sum(cell.arms.n * (1 if cell.prior is None else 2) for cell in job.cells)
    if (needed := _RECORD_COPIES * 4 * columns * job.trials) > (held := _host_memory()):
        raise ValueError(
            f"trials is too large: the results need at least {as_text(needed)} of memory, "
            f"and this machine has {as_text(held)}"
        )


def peak(compiled: Any) -> int:
    """The bytes that a compiled function needs on each device, by its compiler's own account."""
    sizes = compiled.memory_analysis()
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return int(held + sizes.temp_size_in_bytes)


def ran_out(error: Exception) -> bool:
    return isinstance(
        error, jax.errors.JaxRuntimeError | ValueError
    ) and "RESOURCE_EXHAUSTED" in str(error)


def _host_memory() -> int:
    """Physical memory, or the container's limit if that is less."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits, default=_UNKNOWN_MEMORY)


def as_text(count: int) -> str:
    """Rounded up, so that a size that is said to be needed is enough."""
    power = min(max(count.bit_length() - 1, 0) // 10, 4)
    return (
        f"{math.ceil(10 * count / 1024**power) / 10:g} {('B', 'KiB', 'MiB', 'GiB', 'TiB')[power]}"
    )
