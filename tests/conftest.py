import gc
import os
import signal

import compiling
import jax
import matplotlib
import pytest

compiling.be_quick()
matplotlib.use("Agg")
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background jobs ignore it.
gc.set_threshold(200_000)  # tracing makes many objects, but little garbage


@pytest.fixture(autouse=True, scope="session")
def _share_compiled_programs(tmp_path_factory):
    """Workers, and the processes that tests start, compile many of the same programs."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "programs"
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_compilation_cache_max_size": 2**32,  # a limit makes JAX lock the folder
        "jax_persistent_cache_min_compile_time_secs": 0.25,
        "jax_traceback_in_locations_limit": 0,  # under pytest they are long, and slow to lower
    }
    for name, value in settings.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Thousands of live executables exhaust a process's memory maps."""
    yield
    jax.clear_caches()
