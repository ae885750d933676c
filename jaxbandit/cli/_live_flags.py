"""The arguments and the help of each step of `jaxbandit live`."""

import argparse
from pathlib import Path
from typing import Any

from jaxbandit.cli import _help, _live, _options, _sources


def register(commands: Any) -> None:
    live = commands.add_parser(
        "live",
        help="run a real experiment, in which you make the measurements",
        description=_help.paragraphs(
            "Run a real experiment, in which you make the measurements. One file holds all of it.",
            "Start with init. Then, for each plate: ask which arms to measure, measure them, and "
            "tell the answers. Run status at any time to see what has been found.",
            "For the flags of one step, run: jaxbandit live STEP --help",
        ),
        epilog="example:\n  jaxbandit live status screen.db",
    )
    live.set_defaults(cpu_only=True)
    steps = live.add_subparsers(title="steps", metavar="STEP", required=True)
    for add_steps in (_add_init, _add_ask, _add_answering, _add_status, _add_upkeep):
        add_steps(steps)


def _add_step(
    steps: Any, handler: Any, operands: str, help: str, *, details: str, example: str
) -> argparse.ArgumentParser:
    """Add the step that `handler` is named after. `operands` follow the experiment's file."""
    name = handler.__name__
    parser = _options.add_command(
        steps,
        f"{name} EXPERIMENT {operands}".rstrip(),
        help,
        details=details,
        example=f"jaxbandit live {name} screen.db {example}",
    )
    parser.add_argument("experiment", metavar="EXPERIMENT", help="the file of the experiment")
    parser.set_defaults(handler=handler)
    return parser


def _add_init(steps: Any) -> None:
    init = _add_step(
        steps,
        _live.init,
        "SOURCE",
        "start an experiment in a new file",
        details="SOURCE may be just a list of labels, one on each line. The guarantee depends on "
        "what is known of the noise, so give --sigma, --range or --reference if you can. It prints "
        "the guarantee, with what that assumes.",
        example="genes.csv --threshold 0 --reference blank",
    )
    group = init.add_argument_group("experiment")
    group.add_argument(
        "--range",
        nargs=2,
        type=float,
        metavar=("LOW", "HIGH"),
        help="the lowest and the highest reward that is possible",
    )
    _options.add_reference(group)
    group.add_argument(
        "--positive",
        nargs="+",
        action="extend",
        metavar="LABEL",
        help="the labels of positive controls, which go on each plate and give its Z'",
    )
    group.add_argument(
        "--pilot",
        nargs="?",
        const="",
        metavar="FILE",
        help="start from the measurements in FILE or, without FILE, from those in SOURCE",
    )
    group.add_argument(
        "--capacity",
        type=int,
        metavar="N",
        help="the most arms that there will ever be, if `live add` is to bring more",
    )
    group.add_argument(
        "--rounds",
        type=int,
        metavar="N",
        help="how many plates you plan, by which `live ask --repeats` paces itself",
    )
    _options.add_seed(group)
    _options.add_algorithm(
        init,
        without_threshold="empirical-bayes, or certify with --epsilon",
        with_top="certify, which needs --sigma or --range, or without those uniform",
    )
    _sources.add_source(init)


def _add_ask(steps: Any) -> None:
    ask = _add_step(
        steps,
        _live.ask,
        "",
        "get the next plate of arms to measure, as CSV",
        details="Each row is a request. Fill in the answers, and give the file to `live tell`.",
        example="--count 384 --output plate.csv",
    )
    ask.add_argument(
        "--count", type=int, default=1, metavar="N", help="the wells on the plate (default 1)"
    )
    ask.add_argument(
        "--repeats",
        action="store_true",
        help="give promising arms several wells; otherwise each arm gets at most one",
    )
    ask.add_argument(
        "--as-counts",
        action="store_true",
        help="share out --count independent events, such as views of a page, in place of wells; "
        "each chosen arm gets one row, which is answered with its successes and its count",
    )
    ask.add_argument(
        "--controls",
        type=int,
        metavar="N",
        help="the wells that go to the reference (default: a twelfth of the plate, or 4 if that "
        "is more and the plate has room)",
    )
    ask.add_argument(
        "--pending", action="store_true", help="list the pending requests, and ask for no new ones"
    )
    ask.add_argument(
        "--output", type=Path, metavar="FILE", help="write them to this new CSV or xlsx file"
    )
    ask.add_argument(
        "--map",
        type=Path,
        metavar="FILE",
        help="also write the labels to this new file, laid out in the plate's rows and columns",
    )


def _add_answering(steps: Any) -> None:
    tell = _add_step(
        steps,
        _live.tell,
        "ANSWERS",
        "record the results of your measurements",
        details="If any answer is bad, none is recorded. A request whose answer is left empty "
        "stays pending, and an answer that was recorded earlier is not counted again.",
        example="plate.csv",
    )
    correct = _add_step(
        steps,
        _live.correct,
        "ANSWERS",
        "change answers that were recorded wrongly",
        details="The findings are worked out again. The experiment keeps both the old and the new "
        "value, and `live export` shows them.",
        example="new.csv",
    )
    for step in (tell, correct):
        step.add_argument(
            "answers",
            metavar="ANSWERS",
            help="the file from `live ask`, filled in; or a plate reader's grid; or any table that "
            "has a column ticket, well or label, and either reward or both successes and count",
        )
        step.add_argument(
            "--plate",
            type=int,
            metavar="N",
            help="the number of the plate that the wells are on, if several plates could be meant",
        )
        _add_round(step, "the number or date of the round that a report of counts is of")
        step.add_argument(
            "--totals",
            action=argparse.BooleanOptionalAction,
            help="say whether this experiment's reports hold running totals, whose differences "
            "are then recorded. It covers the earlier and the later reports too",
        )
        step.add_argument(
            "--date", metavar="COLUMN", help="the column of dates, if not called date"
        )
        for name, help in _live.COLUMNS.items():
            step.add_argument(f"--{name}", metavar="COLUMN", help=f"{help}, if not called {name}")
        for name, keywords in _sources.FORM_FLAGS.items():
            step.add_argument(f"--{name.replace('_', '-')}", **keywords)


def _add_round(step: argparse.ArgumentParser, help: str) -> None:
    def number_or_date(text: str) -> int | str:
        return int(text) if text.isdecimal() and len(text) < 8 else text  # 20240506 is a date.

    step.add_argument("--round", type=number_or_date, metavar="ROUND", help=help)


def _add_status(steps: Any) -> None:
    status = _add_step(
        steps,
        _live.status,
        "",
        "show the recommended arm, the selected arms or the discoveries so far",
        details="Each discovery is listed with its ln e, if the algorithm keeps e-values. It also "
        "prints the guarantee, and warns if the answers contradict what that assumes.",
        example="--table hits.csv",
    )
    for flag, help in {
        "--table": "save each arm's mean, interval and verdict, as CSV or xlsx",
        "--plot": "save a plot of the arms' means, as PNG, PDF or SVG",
        "--heat-map": "save a picture of one plate's readings, as PNG, PDF or SVG",
    }.items():
        status.add_argument(flag, type=Path, metavar="FILE", help=help)
    status.add_argument(
        "--plate",
        type=int,
        metavar="N",
        help="the plate for --heat-map (default: the last one that was told)",
    )


def _add_upkeep(steps: Any) -> None:
    more = _add_step(
        steps,
        _live.add,
        "LABELS",
        "add arms to an experiment",
        details="There must be room for them within the --capacity that `live init` was given.",
        example="more-genes.csv",
    )
    more.add_argument(
        "labels", metavar="LABELS", help="a table with a column of labels, or one label a line"
    )
    more.add_argument("--label", metavar="COLUMN", help=_live.COLUMNS["label"])
    more.add_argument("--arm-per", metavar="WHAT", help="what makes one arm: each row or label")
    more.add_argument("--encoding", **_sources.FORM_FLAGS["encoding"])
    cancel = _add_step(
        steps,
        _live.cancel,
        "[TICKET ...]",
        "give up on requests that will get no answer",
        details="Their arms may then be asked for again. Give tickets, --all or --plate.",
        example="17 18",
    )
    cancel.add_argument(
        "tickets", nargs="*", type=int, metavar="TICKET", help="the requests to cancel"
    )
    cancel.add_argument("--all", action="store_true", help="cancel every pending request")
    cancel.add_argument(
        "--plate", nargs="+", type=int, metavar="N", help="cancel what is pending on these plates"
    )
    void = _add_step(
        steps,
        _live.void,
        "",
        "take a plate that failed, or a round, out of the findings",
        details="The experiment keeps its answers, but this cannot be undone. Decide by the "
        "controls or by a known fault, and never by what the arms read.",
        example="--plate 3",
    )
    void.add_argument("--plate", type=int, metavar="N", help="the number of the plate")
    _add_round(void, "the number or date of the round")
    export = _add_step(
        steps,
        _live.export,
        "OUTPUT",
        "write all requests and answers as CSV or xlsx",
        details="There is one row for each request. For one row for each arm, use `live status "
        "--table`.",
        example="log.csv",
    )
    export.add_argument("output", metavar="OUTPUT", help="the CSV or xlsx file to write")
