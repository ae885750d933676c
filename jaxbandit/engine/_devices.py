"""Which hardware a job runs on."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import jax

from jaxbandit import _checks
from jaxbandit._jax import devices_of
from jaxbandit.engine._job import Group, Job

PLATFORMS = ("cpu", "gpu", "tpu")
FEWEST_FOR_ACCELERATOR = 1024
"""Trials to a program. An estimate, not a measurement: docs/scaling.md gives the reasoning."""

Devices = tuple[Any, ...]


def chosen(devices: str | int | Sequence[Any] | None, group: Group, trials: int) -> Devices:
    """The `devices` argument as devices of this process, for that many trials of a group."""
    local = tuple(jax.local_devices())
    if devices is None:  # a user's code may be heavy enough to repay an accelerator at any size
        small = group.key is not None and trials < FEWEST_FOR_ACCELERATOR
        return (small and local[0].platform != "cpu" and devices_of("cpu")) or local
    if isinstance(devices, str):
        if not (found := devices_of(_checks.choice("devices", devices, PLATFORMS))):
            extra = {"gpu": "install jaxbandit[cuda]", "tpu": "install jaxbandit[tpu]"}
            remedy = extra.get(devices, "add it to JAX_PLATFORMS")
            raise ValueError(
                f"devices is {devices!r}, but JAX sees none: if there is one, {remedy}"
            )
        return found
    if not isinstance(devices, list | tuple):
        return local[: _checks.integer("devices", devices, maximum=len(local))]
    own = all(isinstance(d, jax.Device) and d.process_index == jax.process_index() for d in devices)
    if not own or len(set(devices)) < len(devices) or len({d.platform for d in devices}) != 1:
        raise ValueError(
            "devices must be a platform, a count, or distinct local JAX devices of one platform"
        )
    return tuple(devices)


def for_each_group(devices: str | int | Sequence[Any] | None, job: Job) -> list[Devices]:
    """Each group's devices, with a word to the user if an accelerator is passed over."""
    found = [chosen(devices, group, len(group.cells) * job.trials) for group in job.groups]
    usual = jax.local_devices()[0].platform
    if devices is None and any(own[0].platform != usual for own in found):
        print(
            f"jaxbandit: running on the CPU, as under {FEWEST_FOR_ACCELERATOR:,} trials are "
            f"unlikely to repay a {usual.upper()}; devices={usual!r} or --device {usual} "
            "overrides this",
            file=sys.stderr,
        )
    return found
