"""Which hardware a job runs on, and in which layout. See docs/reference/performance.md."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import jax

from jaxbandit import _checks
from jaxbandit._core import kernel
from jaxbandit._core.kernel import Style
from jaxbandit._core.steps import steps_of
from jaxbandit._jax import devices_of
from jaxbandit.engine._job import Group, Job

PLATFORMS = ("cpu", "gpu", "tpu")
FEWEST_FOR_ACCELERATOR = 1024
"""Trials to a program. An estimate, not a measurement: see docs/reference/performance.md."""

MOST_DENSE_SLOTS = {"cpu": 16, "gpu": 32, "tpu": 128}
"""The dense layout is chosen up to these many slots. An unknown platform counts as a GPU."""
FEWEST_DENSE_TRIALS = 128
"""On a CPU, fewer trials do not share the cost of each launch widely enough."""

Devices = tuple[Any, ...]


def style_for(platform: str, group: Group, trials: int, fan_out: int | str | None = None) -> Style:
    """The layout for that many trials of a group: dense if it has few slots, or else trees."""
    if fan_out == "dense" or (fan_out is None and _suits_dense(platform, group, trials)):
        return kernel.dense_style(platform)
    return kernel.tree_style(platform, group.is_builtin, int(fan_out or 0))


def _suits_dense(platform: str, group: Group, trials: int) -> bool:
    if (steps := steps_of(group.algorithm)) is None or group.slots is None:
        return False
    if steps.scans_all_arms:
        return True
    if group.slots > MOST_DENSE_SLOTS.get(platform, MOST_DENSE_SLOTS["gpu"]):
        return False
    # A screen's tests are rare work, which a CPU's single kernel skips and dense trials cannot.
    return platform != "cpu" or (
        group.algorithm.goal == "good_arm" and trials >= FEWEST_DENSE_TRIALS
    )


def _why_it_will_not_pay(
    platform: str, group: Group, trials: int, fan_out: int | str | None
) -> str | None:
    """Why a group should run on the CPU and not on this platform, if it should."""
    if platform == "cpu" or group.key is None:  # A user's code may be heavy enough at any size.
        return None
    if trials < FEWEST_FOR_ACCELERATOR:
        fewest = f"{FEWEST_FOR_ACCELERATOR:,} trials"
        return f"a {platform.upper()} is unlikely to be faster with under {fewest}"
    if platform == "tpu" and (group.slots or 0) > (most := MOST_DENSE_SLOTS[platform]):
        return f"a TPU is estimated to be no faster beyond {most} arms, items or wells"
    if platform == "tpu" and not style_for(platform, group, trials, fan_out).is_dense:
        return "a TPU is estimated to be no faster with trees"
    return None


def chosen(
    devices: str | int | Sequence[Any] | None,
    group: Group,
    trials: int,
    fan_out: int | str | None = None,
) -> Devices:
    """The `devices` argument as devices of this process, for that many trials of a group."""
    local = tuple(jax.local_devices())
    if devices is None:
        passed_over = _why_it_will_not_pay(local[0].platform, group, trials, fan_out)
        return (devices_of("cpu") if passed_over else ()) or local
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
    found = [
        chosen(devices, group, len(group.cells) * job.trials, job.fan_out) for group in job.groups
    ]
    usual = jax.local_devices()[0].platform
    for group, own in zip(job.groups, found, strict=True):
        if devices is None and own[0].platform != usual:
            reason = _why_it_will_not_pay(usual, group, len(group.cells) * job.trials, job.fan_out)
            remedy = f"devices={usual!r} or --device {usual} overrides this"
            print(f"jaxbandit: running on the CPU, as {reason}; {remedy}", file=sys.stderr)
            break
    return found
