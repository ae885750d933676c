"""`jaxbandit live`: a real experiment from the shell."""

import argparse
from pathlib import Path
from typing import Any

import jaxbandit as jb
from jaxbandit.cli import _options, _sources


def register(commands: Any) -> None:
    live = commands.add_parser(
        "live", help="run a real experiment", epilog="example: jaxbandit live status screen.db"
    )
    steps = live.add_subparsers(title="steps", metavar="STEP", required=True)

    def add(handler: Any, help: str, example: str = "") -> argparse.ArgumentParser:
        name = handler.__name__.lstrip("_")
        parser = _options.add_command(
            steps, name, help, f"jaxbandit live {name} screen.db {example}"
        )
        parser.add_argument("experiment", help="its file")
        parser.set_defaults(handler=handler)
        return parser

    init = add(_init, "start an experiment", "genes.csv --sigma 1 --threshold 0")
    _sources.add_source(init)
    _options.add_algorithm(init)
    init.add_argument("--range", nargs=2, type=float, metavar=("LOW", "HIGH"), help="of rewards")
    init.add_argument("--seed", type=int, default=0, help="default 0")

    ask = add(_ask, "get a plate of arms to measure, as CSV", "--count 384 --output plate.csv")
    ask.add_argument("--count", type=int, default=1, help="arms on the plate (default 1)")
    ask.add_argument("--pending", action="store_true", help="list the open requests instead")
    ask.add_argument("--output", type=Path, metavar="FILE", help="a new file to write it to")

    tell = add(_tell, "record answers", "plate.csv")
    tell.add_argument("answers", help="a table with the columns reward, and ticket or label")
    tell.add_argument("--reward", metavar="COLUMN", help="the column of rewards")
    tell.add_argument("--sheet", help="of a workbook")
    tell.add_argument("--decimal", help="the decimal mark")
    tell.add_argument("--encoding", help="of a text file")

    add(_status, "show the recommendation or the discoveries")
    cancel = add(_cancel, "give up on requests", "17 18")
    cancel.add_argument("tickets", nargs="*", type=int)
    cancel.add_argument("--all", action="store_true", help="every pending request")
    add(_export, "write all requests and answers as CSV", "log.csv").add_argument("output")


def _init(args: argparse.Namespace) -> None:
    from jaxbandit.data._lists import read_labels

    (algorithm,) = _options.build_algorithms(args)
    reading = _sources.table_settings(args)
    sigma = reading.pop("sigma") if isinstance(args.sigma, int | float) else None
    only_labels = set(reading) <= {"label", "sheet", "header_row", "encoding", "delimiter"}
    arms: Any
    if (sigma is not None or args.range) and only_labels and Path(args.source).exists():
        with _sources.remedies_as_flags():
            arms, account = read_labels(args.source, **reading)
        _sources.announce(args, account["name"], account["columns"], account["warnings"])
    else:
        arms = _sources.load_arms(args)
    experiment = jb.Experiment.create(
        args.experiment, algorithm, arms, sigma=sigma, reward_range=args.range, seed=args.seed
    )
    data = {"arms": len(arms), "algorithm": algorithm.name, "guarantee": algorithm.guarantee}
    _options.emit(args, f"Created {experiment}\n{algorithm.guarantee}", data)


def _ask(args: argparse.Namespace) -> None:
    from jaxbandit._files import replacing
    from jaxbandit.live._spreadsheets import as_csv

    if args.output:
        args.output = args.output.expanduser()
    if args.output and args.output.exists():  # it may hold answers that were not told yet
        raise FileExistsError(f"--output {args.output} exists: choose a new name")
    if args.output and not args.output.parent.is_dir():
        raise FileNotFoundError(f"--output {args.output} is in a folder that does not exist")
    experiment = jb.Experiment(args.experiment)
    plate = experiment.pending() if args.pending else experiment.ask(args.count)
    text = as_csv(["ticket", "label", "reward"], [(one.ticket, one.label, None) for one in plate])
    if args.output:
        with replacing(args.output) as file:
            file.write(text.encode("utf-8-sig"))
        text = f"Wrote {len(plate):,} requests to {args.output}"
    _options.emit(args, text.rstrip("\n"), [request._asdict() for request in plate])


def _tell(args: argparse.Namespace) -> None:
    from jaxbandit.live._answers import read_plate

    experiment = jb.Experiment(args.experiment)
    reading = _options.given(args, ["reward", "sheet", "decimal", "encoding"])
    with _sources.remedies_as_flags():
        plate = read_plate(args.answers, **reading)
    counts = experiment.tell(plate)._asdict()
    _sources.announce(args, plate.name, plate.columns)
    _options.emit(args, ", ".join(f"{count:,} {kind}" for kind, count in counts.items()), counts)


def _status(args: argparse.Namespace) -> None:
    status = jb.Experiment(args.experiment).status()
    _options.emit(args, status.summary(), status.to_dict())


def _cancel(args: argparse.Namespace) -> None:
    if bool(args.tickets) == args.all:
        raise ValueError("give either tickets or --all")
    experiment = jb.Experiment(args.experiment)
    tickets = args.tickets or [request.ticket for request in experiment.pending()]
    experiment.cancel(tickets)
    _options.emit(args, f"Cancelled {len(tickets):,}", {"cancelled": tickets})


def _export(args: argparse.Namespace) -> None:
    jb.Experiment(args.experiment).export(args.output)
    _options.emit(args, f"Wrote {args.output}", {"file": args.output})
