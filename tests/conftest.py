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
gc.set_threshold(200_000, 100)  # tracing makes many objects, but little garbage
jax.config.update("jax_traceback_in_locations_limit", 0)  # here they are long, and slow to lower


@pytest.fixture(autouse=True, scope="session")
def _share_compiled_programs(tmp_path_factory):
    """The processes that tests start compile many of the same programs. The tests do not."""
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path_factory.mktemp("programs"))
    os.environ["JAX_COMPILATION_CACHE_MAX_SIZE"] = str(2**32)  # a limit makes JAX lock the folder
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Thousands of live executables exhaust a process's memory maps."""
    yield
    jax.clear_caches()
