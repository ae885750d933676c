"""How a loop over pulls is compiled: as one CPU kernel, or for trials in step.

XLA's CPU runtime launches each operation of a loop on its own, which costs more than most of them
do. It spares small loops this by marking them `xla_cpu_small_call`, and ours are marked in the same
way. Marked code cannot scatter, sort or call a library, so users' code is never marked.
"""

import contextlib
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import lax

from jaxbandit._core.arrays import power_of_two
from jaxbandit._jax import NoKernelError, is_out_of_memory, marked, with_x64

_MARK = {"xla_cpu_small_call": "true", "inlineable": "false"}
ONCE: dict[str, Any] = {"xla_backend_optimization_level": 2}
"""Compiler options for CPU code outside the loop over pulls: a third of the wait, at no loss."""
Built = TypeVar("Built")


class Style(NamedTuple):
    """How a program is built for a device."""

    layout: str  # of per-arm state
    fan_out: int  # of the tournament trees
    fixed_blocks: bool = False  # whether loops have fixed lengths, as an accelerator needs

    @property
    def one_kernel(self) -> bool:
        return self.layout == "cpu"

    def scope(self) -> contextlib.AbstractContextManager[object]:
        """For tracing, calling, and moving state. Layouts that need x64 hold no user's code."""
        return with_x64() if self.layout in ("cpu", "gpu") else contextlib.nullcontext()


ONE_KERNEL, IN_STEP = Style("cpu", 4), Style("in_step", 16)


def style_for(platform: str, is_builtin: bool, n: int, fan_out: int | str | None = None) -> Style:
    """The style for a platform. `is_builtin` says that the program holds no user's code."""
    given = max(2, power_of_two(n)) if fan_out == "dense" else int(fan_out or 0)
    if platform == "cpu":
        return (
            ONE_KERNEL if is_builtin and not given else Style("in_step", given or IN_STEP.fan_out)
        )
    return Style(
        "tpu" if platform == "tpu" else "gpu" if is_builtin else "in_step",
        given or 32,
        fixed_blocks=True,
    )


def as_one_kernel(function: Callable[..., Any], state: Any, *constants: Any) -> Any:
    """`function(state, *constants)`, which must close over no tracer.

    XLA aborts the process if a marked call has a parameter that nothing uses. So `state` must be
    carried by a loop whose length is not known while tracing. The constants are kept in use by
    returning them, and the barriers stop JAX and XLA from seeing through that.
    """

    def marked_loop(state: Any, constants: Any) -> Any:
        return lax.optimization_barrier((function(state, *constants), constants))

    results = jax.jit(marked_loop)(*lax.optimization_barrier((state, constants)))
    return lax.optimization_barrier(marked(results, **_MARK))[0]


def compiled_kernel(
    lowered: jax.stages.Lowered, options: dict[str, Any] | None = None
) -> jax.stages.Compiled:
    """Compile a function that calls `as_one_kernel`, and check that XLA took the hint."""
    try:
        compiled = lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        if is_out_of_memory(error):  # a smaller batch may still compile as one kernel
            raise
        raise NoKernelError(str(error).partition("\n")[0]) from None
    # The optimised text keeps the mark whether or not it was heeded. The machine code tells.
    try:
        executable: Any = compiled.runtime_executable()
        machine_code = executable.client.serialize_executable(executable)
        is_kernel = re.search(rb"marked_loop[\w.]*_kernel", machine_code)
    except Exception as error:  # JAX offers these for debugging, and promises nothing of them
        raise NoKernelError(f"its machine code cannot be read ({error!r})") from None
    if not is_kernel:
        raise NoKernelError("XLA ignored the mark")
    return compiled


def or_in_step(build: Callable[[Style], Built], style: Style) -> Built:
    """`build(style)`, or with the next best style if it turns out that no kernel can be made."""
    try:
        return build(style)
    except NoKernelError as error:
        message = (
            f"jax {jax.__version__} cannot compile the loop as one kernel, so it runs more slowly"
        )
        warnings.warn(f"{message}: {error}", stacklevel=1)
        return build(IN_STEP)
