"""The memory budget."""

from __future__ import annotations

import math
import re
from typing import Any

import jax

from jaxbandit import _checks
from jaxbandit.engine._answers import answers_of
from jaxbandit.engine._job import Job
from jaxbandit.engine._limits import memory_limit
from jaxbandit.engine._rows import Rows

ACCELERATOR_SHARE = 0.9  # of what JAX has reserved there
_RECORD_COPIES = 3  # as gathered, merged, and split into cells
_STATE_COPIES = 3  # as arguments, results and temporaries, if the compiler does not say
_HOST_COPIES = 3  # of what a batch brings to the host: as it arrives, is cut up, and is joined
_UNITS = {"": 1, "b": 1}
_UNITS |= {f"{prefix}b": 1000**power for power, prefix in enumerate("kmgt", 1)}
_UNITS |= {f"{prefix}ib": 1024**power for power, prefix in enumerate("kmgt", 1)}


def budget(memory: float | str | None, device: Any) -> int:
    """The `memory` argument in bytes: for each accelerator, or for all CPU cores together."""
    if memory is None:
        limit = device.platform != "cpu" and (device.memory_stats() or {}).get("bytes_limit")
        return int(ACCELERATOR_SHARE * limit) if limit else memory_limit().size // 2
    if not isinstance(memory, str):
        return _checks.integer("memory", memory)
    match = re.fullmatch(r"\s*(\d{1,20}(?:\.\d*)?(?:e\d\d?)?)\s*([a-z]*)\s*", memory.lower())
    if match is None or match[2] not in _UNITS:
        raise ValueError(f"memory must be a number of bytes or a size like '2GiB', got {memory!r}")
    return int(float(match[1]) * _UNITS[match[2]])


def trials_for_the_host(one_trial: Any) -> int:
    """How many trials fit in half of the host's memory, if each brings it these arrays."""
    return max(1, memory_limit().size // 2 // (_HOST_COPIES * size_of(one_trial)))


def size_of(arrays: Any) -> int:
    """The bytes of a pytree of arrays, or of their shapes."""
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(arrays))


def check_records(job: Job) -> None:
    """Refuse a job whose results alone would overflow the host."""
    columns = sum(
        answers_of(x.algorithm).columns(x.algorithm, len(job.times)) + 16 for x in job.cells
    )
    if job.keep_counts:
        columns += len(job.times) * len(job.cells)  # the cumulative regret
        columns += sum(cell.arms.n * (1 if cell.prior is None else 2) for cell in job.cells)
    if (needed := _RECORD_COPIES * 4 * columns * job.trials) > (limit := memory_limit()).size:
        raise ValueError(
            f"trials is too large: the results need at least {as_text(needed)} of memory, "
            f"and {limit.source} {as_text(limit.size)}"
        )


def peak(compiled: Any) -> int:
    """The bytes that a compiled function needs on each device, by its compiler's own account.

    JAX does not promise that account. Without it, this is an estimate from the arguments' size.
    """
    try:
        sizes = compiled.memory_analysis()
        held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
        return int(held + sizes.temp_size_in_bytes)
    except (AttributeError, NotImplementedError, jax.errors.JaxRuntimeError):
        return _STATE_COPIES * size_of(compiled.args_info)


def exhausted(platform: str, finished: list[Rows], error: Exception) -> MemoryError:
    """The error for a run that has no room left for a single trial, naming what took the room."""
    if platform != "cpu" or not finished:
        return MemoryError(f"the device cannot hold even one trial: {error}")
    trials = sum(len(rows["trial"]) for rows in finished)
    size = sum(values.nbytes for rows in finished for values in rows.values())
    limit = memory_limit()
    return MemoryError(
        f"memory ran out after {trials:,} trials, whose results take {as_text(size)}, and "
        f"{limit.source} {as_text(limit.size)}: ask for fewer trials, or allow more memory"
    )


def as_text(count: int) -> str:
    """Rounded up, so that a size that is said to be needed is enough."""
    power = min(max(count.bit_length() - 1, 0) // 10, 4)
    return (
        f"{math.ceil(10 * count / 1024**power) / 10:g} {('B', 'KiB', 'MiB', 'GiB', 'TiB')[power]}"
    )
