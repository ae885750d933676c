"""How hard the compiler works in the tests.

Most make few pulls, and would mostly wait for their machine code. So it is left unoptimised, here
and in the processes that they start, unless a job is long or a test asks for `SHIPPED`.
"""

import collections
import contextlib
import os
from unittest import mock

import jax

from jaxbandit._core import kernel
from jaxbandit.engine import _placement, _runner

LONG = 10**6  # pulls, over all trials
# XLA's older code generator is several times as quick. In 0.7.2 it errs, and by 0.12 it is gone.
EMITTERS = {"xla_cpu_use_fusion_emitters": True} if jax.__version_info__[:2] == (0, 10) else {}
THOROUGH = {"xla_llvm_disable_expensive_passes": False, **EMITTERS}
OPTIMISED = {"xla_backend_optimization_level": 3, **THOROUGH}
SHIPPED = OPTIMISED, kernel.ONCE | THOROUGH

_cache = collections.defaultdict(collections.OrderedDict)


def be_quick():
    """Call it before JAX starts."""
    flags = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
    flags += [f"--{name}={str(not usual).lower()}" for name, usual in THOROUGH.items()]
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])
    kernel.ONCE.clear()
    usual = _runner.place

    def place(job, group, trials, *rest):
        is_slow = job.pulls * trials >= LONG and not any(_placement._OPTIONS["cpu"])
        with options(OPTIMISED, {}) if is_slow else contextlib.nullcontext():
            return usual(job, group, trials, *rest)

    _runner.place = place


@contextlib.contextmanager
def options(for_the_loop, for_the_rest):
    with (
        mock.patch.dict(_placement._OPTIONS, cpu=(for_the_loop, for_the_rest)),
        mock.patch.object(_placement, "_cache", _cache[repr((for_the_loop, for_the_rest))]),
    ):
        yield
