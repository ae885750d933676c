import contextlib
import gc
import os
import signal
from pathlib import Path

import jax
import matplotlib
import pytest

from tests.support import ROOT, compiling

QUICK = (
    "jaxbandit/",  # its doctests
    "tests/cli/test_commands.py",
    "tests/complexity/",
    "tests/confidence/",
    "tests/live/test_answer_files.py",
    "tests/live/test_screens.py",
    "tests/results/",
    "tests/searching/test_search.py",
    "tests/tables/",
    "tests/test_architecture.py",
    "tests/test_overwrite_guard.py",
)
"""What `make check` runs, besides the tests that are marked `quick` or `shipped`."""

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


def is_shipped(item):
    """`@pytest.mark.shipped(platform=["cpu"])` picks the cases whose `platform` is "cpu"."""
    mark = item.get_closest_marker("shipped")
    return mark and all(item.callspec.params[name] in x for name, x in mark.kwargs.items())


@pytest.fixture(autouse=True)
def _compile_as_shipped(request):
    """Optimisation changes rounding, so each algorithm meets its reference once as users run it."""
    shipped = is_shipped(request.node)
    with compiling.options(*compiling.SHIPPED) if shipped else contextlib.nullcontext():
        yield


@pytest.hookimpl(tryfirst=True)  # before `-m quick` selects
def pytest_collection_modifyitems(items):
    for item in items:
        if is_shipped(item) or item.path.relative_to(ROOT).as_posix().startswith(QUICK):
            item.add_marker("quick")
