"""The memory and the cores that the operating system allows this process."""

from __future__ import annotations

import contextlib
import ctypes
import math
import os
import struct
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_PROCESS = Path("/proc/self")
_CGROUPS = Path("/sys/fs/cgroup")


class MemoryLimit(NamedTuple):
    size: int  # bytes
    source: str  # reads on into the size, as in "this machine has" 16 GiB


def memory_limit() -> MemoryLimit:
    """The tightest of physical memory, a container's or scheduler's limit, and `ulimit`."""
    unknown = MemoryLimit(8 * 2**30, "this machine, whose memory is unknown, is taken to have")
    return min([*_physical_memory(), *_cgroup_memory(), *_ulimits()], default=unknown)


def usable_cores() -> int:
    """The cores that this process may run on, or its CPU quota in cores if that is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = []
    for folder in _cgroup_folders("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):  # "max" and -1 mean no quota
                quota, period = _numbers_in(*(folder / name for name in names))
                if quota > 0:
                    quotas.append(math.ceil(quota / period))
    return min([cores or 1, *quotas])


def _physical_memory() -> Iterator[MemoryLimit]:
    size = 0
    if sys.platform == "win32":
        # MEMORYSTATUSEX: its own length, the load, then seven sizes, of which this is the first.
        layout = struct.Struct("<2I7Q")
        status = ctypes.create_string_buffer(layout.pack(layout.size, *[0] * 8), layout.size)
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            size = layout.unpack(status.raw)[2]
    else:
        with contextlib.suppress(ValueError, OSError):
            size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if size > 0:
        yield MemoryLimit(size, "this machine has")


def _cgroup_memory() -> Iterator[MemoryLimit]:
    for folder in _cgroup_folders("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # "max" means no limit
                (size,) = _numbers_in(folder / name)
                yield MemoryLimit(size, "this process's container or job (its cgroup) may use")


def _ulimits() -> Iterator[MemoryLimit]:
    """What `ulimit` leaves. It counts address space, of which JAX alone takes over 1 GiB."""
    if sys.platform != "linux":  # Windows has no such limits, and macOS does not enforce them
        return
    import resource

    for flag, kind, statm_field in (("-v", resource.RLIMIT_AS, 0), ("-d", resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with contextlib.suppress(OSError):
                limit -= _numbers_in(_PROCESS / "statm")[statm_field] * resource.getpagesize()
            yield MemoryLimit(max(limit, 0), f"`ulimit {flag}` leaves this process")


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """The folders of this process's Linux control group and of all above it, as each may limit it.

    A line of /proc/self/cgroup is "4:memory:/slurm/job_7" in version 1, and "0::/slurm/job_7" in
    version 2. A container may see its own group at the root, and none of the folders below.
    """
    try:
        lines = (_PROCESS / "cgroup").read_text(errors="surrogateescape").splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            root = _CGROUPS / controller if controllers else _CGROUPS
            group = PurePosixPath(path.lstrip("/"))
            yield from (root / each for each in (group, *group.parents))


def _numbers_in(*files: Path) -> list[int]:
    return [int(word) for file in files for word in file.read_text().split()]
