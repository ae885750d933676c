"""Flags that several commands share: where the arms come from, and which algorithm to use."""

from __future__ import annotations

import argparse
import functools
import inspect
import json
import sys
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import jaxbandit as jb

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SOURCES = "caption:641, caption:652, caption:559, drosophila, synthetic:captions, synthetic:screen"


def literal(text: str) -> Any:
    """A number, truth value or None if `text` spells one, and otherwise `text`."""
    for convert in (int, float):
        try:
            return convert(text)
        except ValueError:
            continue
    return {"true": True, "false": False, "none": None}.get(text.strip().lower(), text.strip())


_TABLE_FLAGS: dict[str, dict[str, Any]] = {
    "label": {"metavar": "COLUMN", "help": "names of the arms"},
    "mean": {"metavar": "COLUMN", "help": "means"},
    "successes": {"metavar": "COLUMN", "nargs": "+", "help": "successes; several are summed"},
    "count": {"metavar": "COLUMN", "help": "attempts"},
    "ratings": {"metavar": "COLUMN", "nargs": "+", "help": "counts of each rating"},
    "values": {"metavar": "X", "nargs": "+", "type": float, "help": "the reward of each rating"},
    "replicates": {"metavar": "COLUMN", "nargs": "+", "help": "repeated measurements"},
    "reward": {"metavar": "COLUMN", "help": "one observation a row"},
    "failures": {"metavar": "COLUMN", "nargs": "+", "help": "failures, in place of --count"},
    "sigma": {"type": literal, "help": "standard deviation of one measurement, or its column"},
    "kind": {"help": "bernoulli, gaussian or categorical, where the table leaves it open"},
    "exclude": {"metavar": "LABEL", "nargs": "+", "help": "leave out these rows"},
    "allow_missing": {"action": "store_const", "const": True, "help": "skip empty replicates"},
    "sheet": {"help": "of a workbook"},
    "header_row": {"metavar": "ROW", "type": int, "help": "from 1, or 0 for no header"},
    "encoding": {"help": "of a text file"},
    "delimiter": {"help": "the character between cells, or tab"},
    "decimal": {"help": "the decimal mark"},
}
_SETTING_FLAGS: dict[str, dict[str, Any]] = {
    "threshold": {"type": float, "help": "discover the arms whose means are above this"},
    "below": {"action": "store_const", "const": True, "help": "or below it"},
    "epsilon": {"type": float, "help": "an arm is good if it is within this of the best"},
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


def emit(args: argparse.Namespace, text: str, data: Any) -> None:
    output = json.dumps(data, indent=2, allow_nan=False) if args.json else text
    encoding = sys.stdout.encoding or "utf-8"
    print(output.encode(encoding, "backslashreplace").decode(encoding))


def save_plot(draw: Callable[[Axes], object], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.4), layout="constrained")
    draw(figure.subplots())
    figure.savefig(path, dpi=150)


def add_source(
    parser: argparse.ArgumentParser, many: bool = False, default: str | None = None
) -> None:
    parser.add_argument(
        "source",
        nargs="+" if many else "?" if default else None,
        default=default,
        help=f"a CSV, TSV, xlsx or npy file, or {SOURCES}",
    )
    group = parser.add_argument_group("reading a file (obvious column names need no flag)")
    for name, keywords in _TABLE_FLAGS.items():
        group.add_argument(f"--{name.replace('_', '-')}", **keywords)


def table_settings(args: argparse.Namespace) -> dict[str, Any]:
    return _given(args, _TABLE_FLAGS)


def built_in_arms(args: argparse.Namespace, source: str) -> jb.Arms | None:
    """The arms that `source` names, or None if it is a file."""
    family, _, member = source.partition(":")
    if Path(source).exists() or family not in ("caption", "drosophila", "synthetic"):
        return None
    if flags := table_settings(args):
        raise ValueError(f"--{min(flags).replace('_', '-')} is for files, but {source} is built in")
    if source == "drosophila":
        return jb.datasets.drosophila()
    if family == "caption" and member.isdecimal():
        return jb.datasets.caption_contest(int(member))
    if family == "synthetic" and member in ("captions", "screen"):
        return getattr(jb.synthetic, member)()
    raise ValueError(f"source must be a file or one of {SOURCES}; got {source!r}")


def load_arms(args: argparse.Namespace, source: str | None = None) -> jb.Arms:
    source = source or args.source
    return built_in_arms(args, source) or jb.read_arms(source, **table_settings(args))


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
        group.add_argument(f"--{name}", **keywords)
    parser.set_defaults(many_algorithms=many)


def factories(
    args: argparse.Namespace, swept: Collection[str] = (), optional: Collection[str] = ()
) -> list[functools.partial[jb.Algorithm]]:
    """Each algorithm's factory with the flags that it takes. `optional` flags may go unused."""
    flags = _given(args, _SETTING_FLAGS)
    discovers = "threshold" in flags or "threshold" in swept
    family = jb.discovery if discovers else jb.good_arm
    specs = args.algorithm or ["evalue-search" if discovers else "empirical-bayes"]
    if len(specs) > 1 and not args.many_algorithms:
        raise ValueError("--algorithm can be given only once here")
    built, used = [], set(optional)
    for spec in specs:
        name, _, listed = spec.partition(":")
        if name.replace("-", "_") not in family.__all__:
            known = ", ".join(family.__all__).replace("_", "-")
            side = "with" if discovers else "without"
            raise ValueError(f"--algorithm {side} --threshold must be one of {known}; got {name!r}")
        factory = getattr(family, name.replace("-", "_"))
        taken = inspect.signature(factory).parameters
        settings = {key: value for key, value in flags.items() if key in taken}
        used |= set(settings)
        for key, value in map(assignment, filter(None, listed.split(","))):
            if key not in taken:
                raise ValueError(f"{name} has no setting {key!r}; it has {', '.join(taken)}")
            settings[key] = literal(value)
        for key, parameter in taken.items():
            if parameter.default is parameter.empty and key not in {*settings, *swept}:
                raise ValueError(f"{name} needs --{key}")
        built.append(functools.partial(factory, **settings))
    if unused := sorted(set(flags) - used):
        raise ValueError(f"--{unused[0]} does not apply to {' or '.join(specs)}")
    return built


def build_algorithms(args: argparse.Namespace) -> list[jb.Algorithm]:
    return [factory() for factory in factories(args)]


def assignment(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"a setting is written KEY=VALUE, got {text!r}")
    return key.strip().replace("-", "_"), value


def _given(args: argparse.Namespace, names: Collection[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name)) is not None}
