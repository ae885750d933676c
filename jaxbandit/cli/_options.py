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
from jaxbandit import _overwrite
from jaxbandit._console import for_stdout
from jaxbandit.cli import _help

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


_SWITCH = {"action": "store_const", "const": True}
_SETTING_FLAGS: dict[str, dict[str, Any]] = {
    "threshold": {
        "type": float,
        "metavar": "X",
        "help": "discover the arms whose true means are above X; without this flag, the goal is "
        "one arm with a high mean",
    },
    "below": {**_SWITCH, "help": "discover the arms below the threshold instead"},
    "two_sided": {**_SWITCH, "help": "discover the arms on either side of the threshold"},
    "top": {
        "type": int,
        "metavar": "K",
        "help": "without a threshold: select the best K arms, in place of one",
    },
    "epsilon": {
        "type": float,
        "metavar": "X",
        "help": "without a threshold: an arm is good enough if its mean is within X of the best, "
        "or with --top, of the K-th best",
    },
    "minimize": {**_SWITCH, "help": "without a threshold: the lowest mean is the best"},
    "delta": {
        "type": float,
        "metavar": "P",
        "help": "the error level (default 0.05); a lower one needs more evidence, and the printed "
        "guarantee says what is proven for it",
    },
    "control": {
        "metavar": "RATE",
        "help": "the error rate to keep low. fdr (default) is the false discovery rate: the "
        "expected share of discoveries that are false. fwer is the family-wise error rate: the "
        "chance of any false discovery. fwer-fwpd, for ucb and infinite-ucb, is for the same rate "
        "as fwer, but shortlists arms and then confirms them by a second test (FWPD stands for "
        "family-wise probability of detection)",
    },
    "evalue": {
        "metavar": "KIND",
        "help": "what the e-values of evalue-search rely on. auto (default): sigma, and the range "
        "of the rewards if it is known. normal: sigma alone. bernoulli: the range alone, which "
        "suits rare events. symmetric: neither, but noise that is not skewed",
    },
    "preset": {
        "metavar": "NAME",
        "help": "for algorithms that work on growing random subsets of the arms, such as "
        "infinite-ucb: theory is the algorithm as its paper (Katz-Samuels and Jamieson) prints it, "
        "and practical (default) is the variant of that paper's experiments",
    },
    "bound": {
        "metavar": "NAME",
        "help": "the formula for confidence bounds on a mean. lil (the law of the iterated "
        "logarithm), stitched and mixture rely on sigma; bernoulli relies on the range of the "
        "rewards. The default is lil, or stitched if --delta is above 0.09",
    },
}


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation would stop working as soon as a later release added a similar flag.
        super().__init__(
            allow_abbrev=False,
            **{"formatter_class": argparse.RawDescriptionHelpFormatter, **settings},
        )

    def format_help(self) -> str:
        return _help.with_terms(super().format_help())

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def add_command(
    commands: Any, usage: str, help: str, *, details: str, example: str
) -> argparse.ArgumentParser:
    """Add a command, whose `usage` is its name and then its positional arguments.

    `help` is its line in the list of commands. Its own help opens with that and the `details`.
    """
    name, _, operands = usage.partition(" ")
    parser = commands.add_parser(
        name,
        help=help,
        usage=f"%(prog)s {operands} [options]",
        description=_help.paragraphs(f"{help[0].upper()}{help[1:]}.", details),
        epilog=f"example:\n  {example}",
    )
    parser.add_argument("--json", action="store_true", help="print JSON in place of text")
    return parser


def add_seed(parser: Any) -> None:
    parser.add_argument(
        "--seed",
        type=int,
        default=0,
        metavar="N",
        help="the seed of the random numbers (default 0)",
    )


def add_reference(parser: Any) -> None:
    parser.add_argument(
        "--reference",
        nargs="+",
        action="extend",
        metavar="LABEL",
        help="the labels of the controls to put on each plate",
    )


def add_size(parser: Any, *, trials: int, pulls: bool = True) -> None:
    """The flags for how much to simulate."""
    if pulls:
        help = "the pulls in each trial (default 1e5, which is 100,000)"
        parser.add_argument("--pulls", type=float, default=1e5, metavar="N", help=help)
    help = f"the number of trials (default {trials})"
    parser.add_argument("--trials", type=float, default=trials, metavar="N", help=help)


def add_plate(parser: Any) -> None:
    help = "measure in plates of N wells (default: one measurement at a time)"
    parser.add_argument("--plate", type=float, metavar="N", help=help)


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
    _overwrite.check_replaceable(path)
    folder = path.expanduser().resolve().parent
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"{path} cannot be written: its folder is read-only")


def save_plot(draw: Callable[[Axes], object], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.4), layout="constrained")
    draw(figure.subplots())
    with _overwrite.replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)


def add_algorithm(
    parser: argparse.ArgumentParser,
    many: bool = False,
    without_threshold: str = "empirical-bayes",
    with_top: str | None = "successive-rejects, or certify if there is an --epsilon",
) -> None:
    """The last two are how the help names the defaults for one good arm, and for the best k."""
    default = f"evalue-search with --threshold, and otherwise {without_threshold}"
    default += f". With --top it is {with_top}" if with_top else ""
    group = parser.add_argument_group("goal and algorithm")
    group.add_argument(
        "--algorithm",
        action="append",
        metavar="NAME[:KEY=VALUE,...]",
        help="an algorithm and any settings of its own, such as uniform (which measures all arms "
        "equally often) or ucb:bound=stitched. The manual describes each, and an unknown name "
        f"gets a list of them. The default is {default}"
        + ". Repeat this flag to compare several"
        * many,
    )
    for name, keywords in _SETTING_FLAGS.items():
        if name == "top" and not with_top:  # It is taken, to be refused with a reason.
            keywords = {**keywords, "help": "not for this command: see jaxbandit run --top"}
        group.add_argument(f"--{name.replace('_', '-')}", **keywords)
    parser.set_defaults(many_algorithms=many)


def factories(
    args: argparse.Namespace, swept: Collection[str] = (), optional: Collection[str] = ()
) -> list[functools.partial[jb.Algorithm]]:
    """Each algorithm's factory with the flags that it takes. `optional` flags may go unused."""
    from jaxbandit import _catalog, _checks

    flags = given(args, _SETTING_FLAGS)
    discovers = "threshold" in flags or "threshold" in swept
    if discovers and "minimize" in flags:
        raise ValueError("--minimize does not go with --threshold: for low means, use --below")
    if not discovers and "below" in flags:
        raise ValueError("--below needs --threshold: to seek the lowest mean, use --minimize")
    if discovers and "top" in flags:
        raise ValueError("--top seeks the best few arms, so it does not go with --threshold")
    goal, side = "good_arm", "without --threshold"
    default, implied = _catalog.default_factory(discovers=discovers), {}
    if discovers:
        goal, side = "discovery", "with --threshold"
    elif "top" in flags:
        goal, side, certifies = "top_k", "with --top", "epsilon" in flags
        default = _catalog.default_factory(discovers=False, selects=True, certifies=certifies)
        implied["k"] = _checks.integer("--top", flags.pop("top"))
        optional = ()  # No summary of a selection takes an ε.
        if "pulls" in args:  # A simulation knows its budget.
            implied["budget"] = args.pulls
            default = default if certifies else jb.top_k.successive_rejects
    known = _catalog.factories(goal)
    specs = args.algorithm or [default.__name__.replace("_", "-")]
    if len(specs) > 1 and not args.many_algorithms:
        raise ValueError("--algorithm can be given only once here")
    built, used = [], set(optional)
    for spec in specs:
        name, _, listed = spec.partition(":")
        if name.replace("-", "_") not in known:
            names = ", ".join(known).replace("_", "-")
            raise ValueError(f"--algorithm {side} must be one of {names}; got {name!r}")
        factory = known[name.replace("-", "_")]
        taken = inspect.signature(factory).parameters
        settings = {key: value for key, value in (flags | implied).items() if key in taken}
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
