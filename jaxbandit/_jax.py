"""What differs between versions of JAX, and thread-local settings. No global one is changed."""

import contextlib
import functools
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.experimental


class NoKernelError(Exception):
    """This version of JAX does not make one kernel of a marked call."""


def marked(results: Any, **attributes: str) -> Any:
    """The `results` of a call, with attributes for XLA on that call."""
    try:
        from jax.experimental.xla_metadata import set_xla_metadata
    except ImportError as error:  # it is experimental, so a later jax may move it
        raise NoKernelError(error) from None
    return set_xla_metadata(results, **attributes)


_unchanged = jax.jit(jax.lax.optimization_barrier)


def materialized(value: jax.Array) -> jax.Array:
    """`value`, worked out here and now, for a CPU.

    XLA (as of jax 0.10.2) would repeat a read or a cheap sum wherever it is used, and there a
    barrier does not stop it. It cannot see into this call, which compiles to nothing.
    """
    return marked(_unchanged(value), inlineable="false")


@jax.custom_batching.custom_vmap
def least_in_batch(value: jax.Array) -> jax.Array:
    """The least of a whole number over every `vmap` around the call; with none, the number itself.

    The result is not batched, so a loop that tests it runs once for all trials. Unlike `lax.pmin`
    it needs no axis name, and so it works under a user's own `vmap`.
    """
    return value


@least_in_batch.def_vmap
def _least_along_axis(size: int, is_batched: Any, values: jax.Array) -> tuple[jax.Array, bool]:
    return least_in_batch(values.min(0) if is_batched[0] else values), False


def is_out_of_memory(error: Exception) -> bool:
    """Whether a device or its compiler ran out of memory. JAX has no exception class for that."""
    from_jax = isinstance(error, jax.errors.JaxRuntimeError | ValueError)
    return from_jax and "RESOURCE_EXHAUSTED" in str(error)


def with_x64() -> AbstractContextManager[object]:
    """A context in which JAX has 64-bit types. JAX 0.7 keeps it in `jax.experimental`."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(True)


def devices_of(platform: str) -> tuple[Any, ...]:
    """This process's devices of a platform, if it has any."""
    try:
        return tuple(jax.local_devices(backend=platform))
    except RuntimeError:
        return ()


@functools.cache
def cpu_device() -> Any:
    """The device for work that cannot repay an accelerator, or None if JAX may not use a CPU.

    Asking JAX for any device starts all its backends, and a GPU's then takes most of that GPU's
    memory. So unless they have started anyway, this is the device of a CPU client of our own.
    JAX has no public way to make one (0.7.2 to 0.10), so a later version may get the usual device.
    """
    with contextlib.suppress(ImportError, AttributeError, TypeError):
        from jax._src import xla_bridge

        is_settled = jax.config.values["jax_platforms"] == "cpu" or jax.distributed.is_initialized()
        if not (is_settled or xla_bridge.backends_are_initialized()):
            return xla_bridge.make_cpu_client().local_devices()[0]
    return next(iter(devices_of("cpu")), None)


def on_the_cpu() -> AbstractContextManager[object]:
    """A context in which JAX computes on `cpu_device`."""
    return jax.default_device(cpu_device())


@contextlib.contextmanager
def as_traced() -> Iterator[None]:
    """A context in which the package's code can be traced, however strict the user's flags."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@contextlib.contextmanager
def as_compiled() -> Iterator[None]:
    """A context in which the package's programs run alike whatever JAX's debugging flags.

    They rely on being compiled, and their state holds NaN on purpose, as for a mean of no pulls.
    """
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False), as_traced():
        yield


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def outside_any_trace() -> AbstractContextManager[object]:
    """A context in which JAX computes at once, even if the caller is inside `jit` or `vmap`."""
    return jax.core.eval_context()


def is_tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like, as far as JAX will say."""
    import jax.extend.core

    homes = (getattr(home, "take_current_trace", None) for home in (jax.extend.core, jax.core))
    if (take_current_trace := next(filter(None, homes), None)) is None:
        return False
    with take_current_trace() as trace:
        return trace is not None and "Eval" not in type(trace).__name__
