import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Thousands of live executables exhaust a process's memory maps."""
    yield
    import jax

    jax.clear_caches()
