"""`jaxbandit describe`."""

import argparse
from typing import Any

from jaxbandit.cli import _options, _sources


def register(commands: Any) -> None:
    parser = _options.add_command(
        commands,
        "describe SOURCE",
        "show how a table is read, and list its best arms",
        details="Use it to check which columns are taken for what, before you simulate or plan.",
        example="jaxbandit describe ads.csv --label headline --successes clicks --count views",
    )
    parser.add_argument(
        "--top",
        type=int,
        default=10,
        metavar="N",
        help="list the N arms with the highest means (default 10); --json lists all arms",
    )
    _sources.add_source(parser)
    _sources.add_replay(parser)
    parser.set_defaults(handler=_describe)


def _describe(args: argparse.Namespace) -> None:
    import numpy as np

    from jaxbandit import _checks
    from jaxbandit._text import printable, shorten

    top = _checks.integer("top", args.top, minimum=0)
    account: dict[str, Any] = {}
    if (arms := _sources.built_in_arms(args, args.source)) is None:
        table = _sources.load_table(args, args.source)
        arms, account = table.arms, table.account
        account["warnings"] = list(map(_sources.with_flags, table.warnings))
        has_labels = "label" in account["columns"]
        account["repeated_labels"] = arms.n - len(set(arms.labels)) if has_labels else 0
    assert arms.means is not None
    means, labels = arms.means, arms.labels
    counts = [None] * arms.n if arms.counts is None else arms.counts.tolist()

    span = f"means from {means.min():.4g} to {means.max():.4g}"
    items = "" if arms.scores is None else f" on {arms.scores.shape[1]:,} items"
    lines = [f"{arms.name}: {arms.n:,} {arms.kind} arms{items}, {span}"]
    for key, value in account.items():
        if key == "columns":
            lines.append(f"  {key:<17}{_sources.columns_used(value)}")
        elif key == "warnings":
            lines += [f"  {'warning':<17}{warning}" for warning in value]
        elif value and key != "name":
            shown = repr(value) if key in ("delimiter", "decimal") else value
            lines.append(f"  {key.replace('_', ' '):<17}{shown}")
    best = np.argsort(-means, kind="stable")[:top]
    sizes = ["" if counts[arm] is None else f"{counts[arm]:,.0f}" for arm in best]
    width = max([8, *map(len, sizes)])
    lines += ["", f"{'mean':>12}  {'count':>{width}}  label"]
    for arm, size in zip(best, sizes, strict=True):
        lines.append(f"{means[arm]:>12.6g}  {size:>{width}}  {shorten(labels[arm], 70)}")
    listed = [
        {"label": label, "mean": mean, "count": count}
        for label, mean, count in (
            zip(labels, means.tolist(), counts, strict=True) if args.json else ()
        )
    ]
    data = {"name": arms.name, "kind": arms.kind, "reading": account, "arms": listed}
    _options.emit(args, "\n".join(map(printable, lines)), data)
