"""Keeping compiled programs from one command to the next, in JAX's own persistent cache."""

import os
import tempfile
from pathlib import Path

FOLDER_VARIABLE = "JAXBANDIT_CACHE"  # a folder, or "off"
MOST_BYTES = 2**28


def enable() -> None:
    """Set the cache up before JAX is imported, unless the user has set up their own."""
    given = os.environ.get(FOLDER_VARIABLE, "")
    if given.lower() in ("off", "0", "false") or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    import platformdirs

    try:
        folder = Path(given or platformdirs.user_cache_path("jaxbandit") / "programs").expanduser()
        folder.mkdir(0o700, parents=True, exist_ok=True)  # private, as what it holds is run
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # not writable, or no home folder
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(MOST_BYTES))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
