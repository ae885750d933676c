"""The `jaxbandit` command. Its modules load nothing heavy until a command runs."""

import argparse
import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence

from jaxbandit._version import __version__
from jaxbandit.cli import _bench, _cache, _describe, _help, _live_flags, _plan, _run
from jaxbandit.cli._options import Parser

__all__ = ["main"]


def parser() -> argparse.ArgumentParser:
    root = Parser(
        prog="jaxbandit",
        description=_help.paragraphs(
            "Among many options whose measurements are noisy, find a good one, or those whose "
            "means are beyond a threshold, with few measurements.",
            "For the flags of one command, run: jaxbandit COMMAND --help",
        ),
        epilog="example:\n  jaxbandit run synthetic:captions --pulls 1e4",
    )
    root.add_argument("--version", action="version", version=f"jaxbandit {__version__}")
    commands = root.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (_run, _describe, _plan, _live_flags, _bench):
        module.register(commands)
    return root


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    args = parser().parse_args(argv)
    cache = None

    def show_warning(message: object, *_: object) -> None:
        if not (cache and _cache.heal(cache, str(message))):
            _say("warning", message)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning  # type: ignore[assignment]
            if argv is None:  # the process is the command's own, so its settings disturb no one
                cache = _cache.enable()
                _set_up_process(args)
            args.handler(args)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, MemoryError) as error:
        _say("error", error)
        return 1
    except KeyboardInterrupt:
        _say(
            "interrupted",
            "repeat the command to go on" if vars(args).get("checkpoint") else "stopped",
        )
        return 130
    return 0


def _set_up_process(args: argparse.Namespace) -> None:
    """Settings for the whole process, made before JAX is imported."""
    if vars(args).get("cpu_only"):  # or JAX would claim an accelerator that it never uses
        os.environ["JAX_PLATFORMS"] = "cpu"
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # slow to write out
    gc.set_threshold(200_000)  # importing and tracing make many objects, but little garbage
    atexit.register(gc.freeze)  # which spares a last garbage collection at exit


def _say(kind: str, message: object) -> None:
    print(f"jaxbandit: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)
    for note in getattr(message, "__notes__", ()):
        print(note, file=sys.stderr)
