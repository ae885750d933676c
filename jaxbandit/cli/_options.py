"""What the commands share: their parser, their output, and the flags that choose an algorithm."""

from __future__ import annotations

import argparse
import functools
import inspect
import json
import os
import sys
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import jaxbandit as jb
from jaxbandit import _files
from jaxbandit._console import for_stdout

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def literal(text: str) -> Any:
    """A number, truth value or None if `text` spells one, and otherwise `text`."""
    for convert in (int, float):
        try:
            return convert(text)
        except ValueError:
            continue
    return {"true": True, "false": False, "none": None}.get(text.strip().lower(), text.strip())


_SETTING_FLAGS: dict[str, dict[str, Any]] = {
    "threshold": {"type": float, "help": "discover the arms whose means are above this"},
    "below": {"action": "store_const", "const": True, "help": "or below it"},
    "two_sided": {"action": "store_const", "const": True, "help": "or on either side of it"},
    "evalue": {"help": "auto (default), normal, bernoulli, or symmetric, which needs no sigma"},
    "epsilon": {"type": float, "help": "an arm is good if it is within this of the best"},
    "minimize": {"action": "store_const", "const": True, "help": "the lowest mean is the best"},
    "delta": {"type": float, "help": "error probability (default 0.05)"},
    "control": {"help": "fdr (default), fwer or fwer-fwpd"},
    "preset": {"help": "practical (default) or theory"},
    "bound": {"help": "lil, stitched, mixture or bernoulli"},
}


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation would stop working as soon as a later release added a similar flag.
        super().__init__(
            allow_abbrev=False,
            **{"formatter_class": argparse.RawDescriptionHelpFormatter, **settings},
        )

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\n")


def add_command(commands: Any, name: str, help: str, example: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=help, description=help, epilog=f"example:\n  {example}")
    parser.add_argument("--json", action="store_true", help="print JSON in place of text")
    return parser


def emit(args: argparse.Namespace, text: str, data: Any, *, is_file: bool = False) -> None:
    """Print `text`, or `data` under --json.

    If `text` is a file's content, and is being redirected, it is written as UTF-8 whatever the
    stream's own encoding, so that no label is lost.
    """
    if args.json:
        print(json.dumps(data, indent=2, allow_nan=False))
    elif is_file and hasattr(sys.stdout, "buffer") and not sys.stdout.isatty():
        sys.stdout.flush()
        sys.stdout.buffer.write(f"{text}\n".encode())
        sys.stdout.flush()
    else:
        print(for_stdout(text))


def prepare_output(path: Path) -> None:
    """Make its folder, and find out before any work whether it may be written."""
    _files.check_replaceable(path)
    folder = path.expanduser().resolve().parent
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"{path} cannot be written: its folder is read-only")


def save_plot(draw: Callable[[Axes], object], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.4), layout="constrained")
    draw(figure.subplots())
    with _files.replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)


def add_algorithm(parser: argparse.ArgumentParser, many: bool = False) -> None:
    group = parser.add_argument_group("algorithm")
    group.add_argument(
        "--algorithm",
        action="append",
        metavar="NAME[:KEY=VALUE,...]",
        help="such as lucb or infinite-lucb:draw=independent; by default empirical-bayes, or "
        f"evalue-search with --threshold{'; repeat it to compare several' if many else ''}",
    )
    for name, keywords in _SETTING_FLAGS.items():
        group.add_argument(f"--{name.replace('_', '-')}", **keywords)
    parser.set_defaults(many_algorithms=many)


def factories(
    args: argparse.Namespace, swept: Collection[str] = (), optional: Collection[str] = ()
) -> list[functools.partial[jb.Algorithm]]:
    """Each algorithm's factory with the flags that it takes. `optional` flags may go unused."""
    from jaxbandit import _catalog

    flags = given(args, _SETTING_FLAGS)
    discovers = "threshold" in flags or "threshold" in swept
    if discovers and "minimize" in flags:
        raise ValueError("--minimize is for a good arm: with --threshold, use --below")
    if not discovers and "below" in flags:
        raise ValueError("--below needs --threshold: to seek the lowest mean, use --minimize")
    known = _catalog.factories("discovery" if discovers else "good_arm")
    default = _catalog.default_factory(discovers=discovers).__name__
    specs = args.algorithm or [default.replace("_", "-")]
    if len(specs) > 1 and not args.many_algorithms:
        raise ValueError("--algorithm can be given only once here")
    built, used = [], set(optional)
    for spec in specs:
        name, _, listed = spec.partition(":")
        if name.replace("-", "_") not in known:
            names = ", ".join(known).replace("_", "-")
            side = "with" if discovers else "without"
            raise ValueError(f"--algorithm {side} --threshold must be one of {names}; got {name!r}")
        factory = known[name.replace("-", "_")]
        taken = inspect.signature(factory).parameters
        settings = {key: value for key, value in flags.items() if key in taken}
        used |= set(settings)
        for key, value in map(assignment, filter(None, listed.split(","))):
            if key not in taken:
                raise ValueError(f"{name} has no setting {key!r}; it has {', '.join(taken)}")
            settings[key] = literal(value)
        for key, parameter in taken.items():
            if parameter.default is parameter.empty and key not in {*settings, *swept}:
                how = f"--{key}" if key in _SETTING_FLAGS else f"a {key}, as in {name}:{key}=1000"
                raise ValueError(f"{name} needs {how}")
        built.append(functools.partial(factory, **settings))
    if unused := sorted(set(flags) - used):
        raise ValueError(f"--{unused[0].replace('_', '-')} does not apply to {' or '.join(specs)}")
    return built


def build_algorithms(args: argparse.Namespace) -> list[jb.Algorithm]:
    return [factory() for factory in factories(args)]


def assignment(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"a setting is written KEY=VALUE, got {text!r}")
    return key.strip().replace("-", "_"), value


def given(args: argparse.Namespace, names: Collection[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name)) is not None}
