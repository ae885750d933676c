import gc
import os
import signal
from pathlib import Path

import compiling
import jax
import matplotlib
import pytest

compiling.be_quick()
matplotlib.use("Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Each worker has but one core.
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
    """Thousands of live executables exhaust the 65,530 memory maps of a process on Linux."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 20_000:
        jax.clear_caches()
