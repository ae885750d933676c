"""Where a command's arms come from: a built-in name, or a file and the flags that read it."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxbandit as jb
from jaxbandit._console import for_stdout, shell_line
from jaxbandit.cli._options import given, literal
from jaxbandit.exceptions import TableWarning, warn
from jaxbandit.tables.suggestions import Doubt, Unclear

if TYPE_CHECKING:
    from jaxbandit.tables.reading import LoadedArms

SOURCES = (
    "caption:641, caption:652, caption:559, drosophila, crispr, swe-bench, synthetic:captions, "
    "synthetic:screen"
)
_DATA_SETS = {"drosophila": "drosophila", "crispr": "crispr_screen", "swe-bench": "swe_bench"}
_ORDERS: dict[str, Any] = {
    order: {"shared": order == "shared", "replace": order == "resampled"}
    for order in ("shared", "own", "resampled")
}


_ONE, _SEVERAL = {"metavar": "COLUMN"}, {"metavar": "COLUMN", "nargs": "+"}
FORM_FLAGS: dict[str, dict[str, Any]] = {
    "sheet": {"metavar": "NAME", "help": "the sheet to read from an xlsx workbook"},
    "encoding": {"metavar": "NAME", "help": "the encoding of a text file, such as utf-8 or cp1252"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark: a point or a comma"},
    "grid_number": {
        "metavar": "N",
        "type": int,
        "help": "which of a plate reader's grids to read, from 1",
    },
}
_TABLE_FLAGS: dict[str, dict[str, Any]] = {
    "label": {**_ONE, "help": "the column that names the arms"},
    "mean": {**_ONE, "help": "the column of means, with one row for each arm"},
    "successes": {**_SEVERAL, "help": "the column that counts successes, or several to add up"},
    "count": {**_ONE, "help": "the column that says how many measurements each row stands for"},
    "ratings": {**_SEVERAL, "help": "the columns that count how often each rating was given"},
    "values": {
        "metavar": "X",
        "nargs": "+",
        "type": float,
        "help": "the reward of each rating (default: the number in its name, or else 1, 2, 3, ...)",
    },
    "replicates": {**_SEVERAL, "help": "the columns that hold repeated measurements of each arm"},
    "reward": {**_ONE, "help": "the column of rewards, with one row for each measurement"},
    "failures": {**_SEVERAL, "help": "the columns that count failures, in place of --count"},
    "sigma": {
        "type": literal,
        "metavar": "X",
        "help": "sigma as a number or, with a column of means, the column that holds it",
    },
    "kind": {
        "help": "the kind of rewards, if the table leaves that open: bernoulli (0 or 1), gaussian "
        "(a mean plus normal noise) or categorical (ratings)"
    },
    "exclude": {
        "metavar": "LABEL",
        "nargs": "+",
        "action": "extend",
        "help": "leave out the rows with these labels",
    },
    "allow_missing": {
        "action": "store_const",
        "const": True,
        "help": "skip missing values with a warning, in place of stopping with an error",
    },
    "blank_is_zero": {
        "action": "store_const",
        "const": True,
        "help": "read an empty cell as 0, where an export leaves out its zeros",
    },
    "skip_rows": {
        "metavar": "ROW",
        "nargs": "+",
        "type": int,
        "help": "leave out these rows, numbered as a spreadsheet shows them",
    },
    "arm_per": {
        "metavar": "WHAT",
        "help": "what makes one arm: each row, each label (its rows are pooled) or each column",
    },
    "sheet": FORM_FLAGS["sheet"],
    "header_row": {
        "metavar": "ROW",
        "type": int,
        "help": "the row that names the columns, counted from 1; 0 if there is none",
    },
    "encoding": FORM_FLAGS["encoding"],
    "delimiter": {
        "metavar": "CHAR",
        "type": lambda text: "tab" if text == "\t" else text,  # as a plan's commands can print it
        "help": "the character between cells, or the word tab or space",
    },
    "decimal": FORM_FLAGS["decimal"],
    "grid_number": FORM_FLAGS["grid_number"],
}


def add_source(
    parser: argparse.ArgumentParser, many: bool = False, default: str | None = None
) -> None:
    parser.add_argument(
        "source",
        nargs="+" if many else "?" if default else None,
        default=default,
        metavar="SOURCE",
        help="the arms: a table (CSV, TSV, xlsx, JSON, Parquet or npy), a folder of evaluation "
        f"logs, or a built-in set: {SOURCES}. The synthetic sets need no download"
        + (f" (default {default})" if default else ""),
    )
    group = parser.add_argument_group("reading a table (columns with obvious names need no flag)")
    for name, keywords in _TABLE_FLAGS.items():
        group.add_argument(f"--{name.replace('_', '-')}", **keywords)
    parser.set_defaults(replay=False, item=None, order=None)


def add_replay(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("replaying recorded scores")
    group.add_argument(
        "--replay",
        action="store_true",
        help="the table holds each arm's score on each item, and a pull reveals one of them",
    )
    group.add_argument("--item", metavar="COLUMN", help="the column that names the items")
    group.add_argument(
        "--order",
        choices=_ORDERS,
        help="how arms meet the items: all in one random order (shared, the default), each in its "
        "own, or drawn with replacement (resampled)",
    )


def table_settings(args: argparse.Namespace) -> dict[str, Any]:
    return given(args, _TABLE_FLAGS)


def built_in_arms(args: argparse.Namespace, source: str) -> jb.Arms | None:
    """The arms that `source` names, or None if it is a file."""
    family, _, member = source.partition(":")
    if Path(source).exists() or family not in ("caption", "synthetic", *_DATA_SETS):
        return None
    if flags := table_settings(args) | given(args, ["item"]):
        raise ValueError(f"--{min(flags).replace('_', '-')} is for files, but {source} is built in")
    if source in _DATA_SETS:
        arms = getattr(jb.datasets, _DATA_SETS[source])()
    elif family == "caption" and member.isdecimal():
        arms = jb.datasets.caption_contest(int(member))
    elif family == "synthetic" and member in ("captions", "screen"):
        arms = getattr(jb.synthetic, member)()
    else:
        raise ValueError(f"source must be a file or one of {SOURCES}; got {source!r}")
    if (args.replay or args.order) and arms.scores is None:
        raise ValueError(f"{source} holds no recorded scores to replay")
    return dataclasses.replace(arms, **_ORDERS[args.order]) if args.order else arms


def load_arms(args: argparse.Namespace, source: str | None = None) -> jb.Arms:
    source = source or args.source
    if arms := built_in_arms(args, source):
        return arms
    table = load_table(args, source)
    announce(args, table.account["name"], table.account["columns"], table.warnings)
    return table.arms


def load_table(args: argparse.Namespace, source: str) -> LoadedArms:
    from jaxbandit.tables.reading import read_table
    from jaxbandit.tables.scores import TABLE_OPTIONS, read_scores

    settings = table_settings(args)
    with remedies_as_flags():
        if not (args.replay or args.item or args.order):
            return read_table(source, **settings)
        if unfit := settings.keys() - {"sigma", *TABLE_OPTIONS}:
            raise ValueError(f"--{min(unfit).replace('_', '-')} does not apply to a replay")
        return read_scores(source, item=args.item, **_ORDERS[args.order or "shared"], **settings)


def announce(
    args: argparse.Namespace, name: str, columns: dict[str, list[str]], doubts: Iterable[str] = ()
) -> None:
    """Say which columns of a file were used (on stderr under --json), and warn of any doubts."""
    stream = sys.stderr if args.json else sys.stdout
    print(for_stdout(f"Read {name}: {columns_used(columns)}"), file=stream, flush=True)
    for doubt in doubts:
        warn(f"{name}: {with_flags(doubt)}", TableWarning)


def columns_used(columns: dict[str, list[str]]) -> str:
    def listed(titles: list[str]) -> str:
        more = f" and {len(titles) - 8:,} more" if titles[8:] else ""
        return ", ".join(map(repr, titles[:8])) + more

    parts = [f"{part} from {listed(titles)}" for part, titles in columns.items()]
    return "; ".join(parts) or "one label to a line"


def with_flags(warning: str | Unclear) -> str:
    """A reader's warning, with its remedies worded so that they can be pasted onto the command."""
    return warning.spelt(_as_flags) if isinstance(warning, Doubt | Unclear) else warning


@contextlib.contextmanager
def remedies_as_flags() -> Iterator[None]:
    """As `with_flags`, for a reader's refusals."""
    try:
        yield
    except Unclear as error:
        refusal = ValueError(error.spelt(_as_flags))
        refusal.__notes__ = error.__notes__
        raise refusal from None


def _as_flags(options: dict[str, Any]) -> str:
    from jaxbandit._flags import as_flags  # which loads NumPy

    return shell_line(as_flags(options))
