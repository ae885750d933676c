"""Look inside the compiled loop of an algorithm."""

import compiling
import jax
import numpy as np

from experiments._hlo import Loop
from jaxbandit.engine import _job, _kernel
from jaxbandit.engine._placement import place


def exported(algorithm, arms):
    """The loop that is built for a TPU, lowered for accelerators. `make accelerators` compiles."""
    (group,) = _job.build([(algorithm, arms)], pulls=30_000).groups
    program = group.program(_kernel.style_for("tpu", True, arms.n))
    lanes = group.lanes(np.zeros(4, np.int32), np.arange(4, dtype=np.int32), 4)
    trials = jax.eval_shape(program.start, lanes, group.shared)
    export = jax.export.export(jax.jit(program.advance), platforms=["cuda", "tpu"])
    return export(trials, lanes, group.shared, np.int32(0), np.int32(1)).mlir_module()


def state_copies(algorithm, arms, fan_out=None):
    """Instructions within a step on the CPU that write out an array that grows with the arms."""
    job = _job.build([(algorithm, arms)], pulls=30_000, fan_out=fan_out)
    with compiling.options(compiling.EMITTERS, {}):  # XLA's own passes are then as shipped.
        placement = place(job, job.groups[0], 4, tuple(jax.devices("cpu")[:1]))
    trials = 1 if placement.compiled.program.style.one_kernel else placement.batch
    return Loop(placement.compiled.advance.as_text()).large_writes(trials * arms.n / 2)
