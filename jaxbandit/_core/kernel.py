"""How a loop over pulls is compiled: as one CPU kernel, or for trials in step.

XLA's CPU runtime launches each operation of a loop on its own, which costs more than most of them
do. It spares small loops this by marking them `xla_cpu_small_call`, and ours are marked in the same
way. Marked code cannot scatter, sort or call a library, so users' code is never marked.
"""

import contextlib
import enum
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
from jax import lax

from jaxbandit._jax import NoKernelError, as_compiled, is_out_of_memory, marked, with_x64

_MARK = {"xla_cpu_small_call": "true", "inlineable": "false"}
ONCE: dict[str, Any] = {"xla_backend_optimization_level": 2}
"""Compiler options for CPU code outside the loop over pulls: a third of the wait, at no loss."""
Built = TypeVar("Built")


class Loop(enum.Enum):
    """How a batch of trials goes through its pulls. `engine/_devices.py` chooses one."""

    IN_STEP = enum.auto()  # the step is vmapped, and all trials pull together
    IN_TURN = enum.auto()  # one trial after another, in one CPU kernel
    IN_TILES = enum.auto()  # dense trials along a CPU's vector lanes, a tile of them at a time
    IN_BLOCKS = enum.auto()  # as in step, but with no branch and no loop of unknown length


class Style(NamedTuple):
    """How a program is built for a device.

    Attributes:
        layout: Of per-arm state.
        fan_out: Of the tournament trees, or the slots that a dense pass takes together.
        shares_clock: Whether dense trials in blocks have one count of pulls between them.
        fused_pulls: How many steps of a block XLA may merge; 0 if they are not elementwise.
    """

    layout: str
    fan_out: int
    loop: Loop
    shares_clock: bool = False
    fused_pulls: int = 0

    @property
    def is_dense(self) -> bool:
        return self.layout == "dense"

    @property
    def avoids_gathers(self) -> bool:
        """Whether it is the dense layout for a CPU or a TPU. A GPU's kernels gather for free."""
        return self.is_dense and not self.fused_pulls

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """For tracing, calling, and moving state. Layouts that need x64 hold no user's code."""
        x64 = with_x64() if self.layout in ("cpu", "gpu") else contextlib.nullcontext()
        with x64, as_compiled():
            yield


ONE_KERNEL, IN_STEP = Style("cpu", 4, Loop.IN_TURN), Style("in_step", 16, Loop.IN_STEP)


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
