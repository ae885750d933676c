"""Look inside the compiled loop of an algorithm."""

import jax
import jax.export
import numpy as np

from experiments._hlo import Loop
from jaxbandit._core import kernel
from jaxbandit.engine import _devices, _job
from tests.support import compiling

TRIALS = 4


def loop(algorithm, arms, platform, fan_out=None, trials=TRIALS):
    """The style, the jitted loop over pulls, and arguments for it."""
    (group,) = _job.build([(algorithm, arms)], pulls=30_000).groups
    program = group.program(_devices.style_for(platform, group, trials, fan_out))
    lanes = group.lanes(np.zeros(trials, np.int32), np.arange(trials, dtype=np.int32), trials)
    with program.style.scope():
        state = jax.eval_shape(program.start, lanes, group.shared)
    arguments = state, lanes, group.shared, np.int32(0), np.int32(1)
    return program.style, jax.jit(program.advance, donate_argnums=0), arguments


def exported(algorithm, arms):
    """The loop that is built for a TPU, lowered for accelerators. `make accelerators` compiles."""
    _, advance, arguments = loop(algorithm, arms, "tpu")
    return jax.export.export(advance, platforms=["cuda", "tpu"])(*arguments).mlir_module()


def state_copies(algorithm, arms, fan_out=None):
    """Instructions within a step on the CPU that write out an array that grows with the arms."""
    style, advance, arguments = loop(algorithm, arms, "cpu", fan_out)
    build = (
        kernel.compiled_kernel if style.loop is kernel.Loop.IN_TURN else jax.stages.Lowered.compile
    )
    with style.scope():  # XLA's own passes are as shipped.
        compiled = build(advance.lower(*arguments), compiling.EMITTERS)
    return Loop(compiled.as_text()).large_writes(
        (1 if style.loop is kernel.Loop.IN_TURN else TRIALS) * arms.n / 2
    )
