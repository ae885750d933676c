"""Keeping compiled programs from one command to the next, in JAX's own persistent cache."""

import contextlib
import os
import re
import stat
import sys
import tempfile
from pathlib import Path

from jaxbandit.exceptions import SetupWarning, warn

FOLDER_VARIABLE = "JAXBANDIT_CACHE"  # a folder, or "off"
MOST_BYTES = 2**28

# JAX promises neither this wording nor these names. If they change, its warning is shown as it is.
_JAX_WARNING = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.+?)'")
_ENTRY = re.compile(r"(.+)-[0-9a-f]{64}-cache")  # which starts with its program's name


def enable() -> Path | None:
    """Set the cache up before JAX is imported, unless the user has their own. Gives its folder."""
    given = os.environ.get(FOLDER_VARIABLE, "")
    if given.lower() in ("off", "0", "false") or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return None
    import platformdirs

    try:
        folder = Path(given or platformdirs.user_cache_path("jaxbandit") / "programs").expanduser()
        folder.mkdir(0o700, parents=True, exist_ok=True)
        folder = folder.resolve()
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # not writable, or no home folder
        return None
    if _others_can_write(folder):
        warn(
            f"compiled programs are not kept in {folder}, as other users could put code there for "
            f"this command to run: set {FOLDER_VARIABLE} to a new folder, or to off",
            SetupWarning,
        )
        return None
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(MOST_BYTES))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    return folder


def _others_can_write(folder: Path) -> bool:
    if sys.platform == "win32":  # It has access lists in place of modes, and they are not checked.
        return False
    status = folder.stat()
    return status.st_uid != os.geteuid() or bool(status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))


def heal(folder: Path, warning: str) -> bool:
    """If JAX is warning of damage to the cache, delete what is damaged. Gives whether it did.

    JAX writes an entry in place and never replaces it. So a process that is killed may leave an
    entry cut short, or one without its "-atime" file, which makes every later write fail.
    """
    if not (failure := _JAX_WARNING.match(warning)):
        return False
    unreadable_program, healed = failure[2] if failure[1] == "reading" else None, False
    for entry in folder.glob("*-cache"):
        name = _ENTRY.fullmatch(entry.name)
        last_used = entry.with_name(f"{entry.name.removesuffix('-cache')}-atime")
        if name and (name[1] == unreadable_program or not last_used.exists()):
            with contextlib.suppress(OSError):
                entry.unlink()
                healed = True
                last_used.unlink()
    return healed
