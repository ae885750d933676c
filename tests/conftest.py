import gc
import os
import signal
from unittest import mock

import matplotlib
import pytest

matplotlib.use("Agg")
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background jobs ignore it.
gc.set_threshold(200_000)  # tracing makes many objects, but little garbage


@pytest.fixture(autouse=True, scope="session")
def _share_compiled_programs(tmp_path_factory):
    """Workers, and the processes that tests start, compile many of the same programs."""
    import jax

    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "programs"
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_compilation_cache_max_size": 2**32,  # a limit makes JAX lock the folder
        "jax_persistent_cache_min_compile_time_secs": 0.1,
        "jax_traceback_in_locations_limit": 0,  # under pytest they are long, and slow to lower
    }
    for name, value in settings.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)


@pytest.fixture
def quickly_compiled(request):
    """Most tests make few pulls, and would mostly wait for their machine code to be optimised.

    XLA's own optimisations, on which in-place updates depend, are not affected.
    """
    from jaxbandit.engine import _placement

    unoptimised = {"cpu": [{"xla_backend_optimization_level": 0}] * 2}
    if request.node.get_closest_marker("many_pulls"):
        with mock.patch.dict(_placement._kept, clear=True):
            yield
    else:
        with mock.patch.dict(_placement._OPTIONS, unoptimised):
            yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Thousands of live executables exhaust a process's memory maps."""
    yield
    import jax

    jax.clear_caches()
