"""How a loop over pulls is compiled: as one CPU kernel, or an operation at a time.

XLA's CPU runtime launches each operation of a loop on its own, which costs more than most of them
do. It spares small loops this by marking them `xla_cpu_small_call`, and ours are marked in the same
way. Marked code cannot scatter, sort or call a library, so users' code is never marked.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import lax

from jaxbandit._core.tournament import power_of_two

try:
    from jax.experimental.xla_metadata import set_xla_metadata

    _CAN_MARK = True
except ImportError:  # it is experimental, so a later jax may move it
    _CAN_MARK = False


class Style(NamedTuple):
    fan_out: int
    one_kernel: bool


def style(platform: str, ours: bool, n: int, fan_out: int | str | None = None) -> Style:
    """Within a kernel a binary tree has the fewest instructions; outside, levels cost launches."""
    if fan_out is None:
        return Style(2, True) if platform == "cpu" and ours and _CAN_MARK else Style(16, False)
    return Style(max(2, power_of_two(n)) if fan_out == "dense" else int(fan_out), False)


def as_one_kernel(function: Callable[..., Any], state: Any, *constants: Any) -> Any:
    """`function(state, *constants)`, which must close over no tracer.

    XLA aborts the process if a marked call has a parameter that nothing uses. So `state` must be
    carried by a loop whose length is not known while tracing. The constants are kept in use by
    returning them, and the barriers stop JAX and XLA from seeing through that.
    """

    def whole(state: Any, constants: Any) -> Any:
        return lax.optimization_barrier((function(state, *constants), constants))

    results = jax.jit(whole)(*lax.optimization_barrier((state, constants)))
    marked = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(marked)[0]
