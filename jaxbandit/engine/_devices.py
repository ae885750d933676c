"""Which hardware a job runs on, and in which layout. See docs/reference/performance.md."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import jax

from jaxbandit import _checks
from jaxbandit._core import kernel
from jaxbandit._core.kernel import Loop, Style
from jaxbandit._core.layouts.dense import CPU_RUN
from jaxbandit._core.steps import steps_of
from jaxbandit._jax import devices_of
from jaxbandit.arms import MAX_ARMS
from jaxbandit.engine._answers import answers_of
from jaxbandit.engine._job import Group, Job

PLATFORMS = ("cpu", "gpu", "tpu")
FEWEST_FOR_ACCELERATOR = 1024
"""Trials to a program. An estimate, not a measurement: see docs/reference/performance.md."""

MOST_DENSE_SLOTS = {"cpu": 16, "gpu": 16, "tpu": 128}
"""The dense layout is chosen up to these many slots. An unknown platform counts as a GPU."""
FEWEST_DENSE_TRIALS = 128
"""On a CPU, fewer trials do not share the cost of each launch widely enough."""

Devices = tuple[Any, ...]


def style_for(platform: str, group: Group, trials: int, fan_out: int | str | None = None) -> Style:
    """The layout and the loop for that many trials of a group. This is where both are chosen."""
    if fan_out == "dense" or (fan_out is None and _suits_dense(platform, group, trials)):
        return dense_style(platform, group)
    return tree_style(platform, group, int(fan_out or 0))


def tree_style(platform: str, group: Group, fan_out: int | None = None) -> Style:
    """Tournament trees. The layouts of a CPU and a GPU need x64, so they hold no user's code."""
    if platform == "cpu":
        in_step = kernel.IN_STEP._replace(fan_out=fan_out or kernel.IN_STEP.fan_out)
        return kernel.ONE_KERNEL if group.is_builtin and not fan_out else in_step
    is_own = platform == "tpu" or (platform == "gpu" and group.is_builtin)
    # An algorithm written to the protocol may loop within a step, so blocks gain it nothing.
    loop = Loop.IN_BLOCKS if steps_of(group.algorithm) else Loop.IN_STEP
    return Style(platform if is_own else "in_step", fan_out or 32, loop)


def dense_style(platform: str, group: Group) -> Style:
    """The dense layout, with its passes over the slots as each platform's compiler wants them."""
    steps = steps_of(group.algorithm)
    if platform == "cpu":
        return Style("dense", CPU_RUN, Loop.IN_TILES)
    if steps is None:
        return Style("dense", MAX_ARMS, Loop.IN_STEP)
    leaves_work = bool(steps.capabilities.deferred_work)  # so that some trials fall behind
    if platform == "gpu":  # Slot by slot a step is elementwise. Two long ones compile too slowly.
        return Style("dense", 1, Loop.IN_BLOCKS, fused_pulls=1 if leaves_work else 2)
    return Style("dense", MAX_ARMS, Loop.IN_BLOCKS, shares_clock=not leaves_work)


def portable_style(group: Group) -> Style:
    """For a stepper, whose functions may be put on any device and may not rely on x64."""
    is_dense = _suits_dense("cpu", group, FEWEST_DENSE_TRIALS)
    return Style("dense", MAX_ARMS, Loop.IN_STEP) if is_dense else kernel.IN_STEP


def _suits_dense(platform: str, group: Group, trials: int) -> bool:
    if (steps := steps_of(group.algorithm)) is None or group.slots is None:
        return False
    if steps.capabilities.scores_all_arms:
        return True
    if group.slots > MOST_DENSE_SLOTS.get(platform, MOST_DENSE_SLOTS["gpu"]):
        return False
    return platform != "cpu" or (
        answers_of(group.algorithm).suits_dense_on_cpu and trials >= FEWEST_DENSE_TRIALS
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
