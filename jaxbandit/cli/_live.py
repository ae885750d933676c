"""`jaxbandit live`: a real experiment from the shell."""

import argparse
import contextlib
import warnings
from pathlib import Path
from typing import Any

import jaxbandit as jb
from jaxbandit.cli import _options, _sources

_COLUMNS = "reward", "successes", "count", "label"
_PICTURES = ".png", ".pdf", ".svg"
_FORM = {"sheet": "of a workbook", "decimal": "the decimal mark", "encoding": "of a text file"}


def register(commands: Any) -> None:
    live = commands.add_parser(
        "live", help="run a real experiment", epilog="example: jaxbandit live status screen.db"
    )
    live.set_defaults(cpu_only=True)
    steps = live.add_subparsers(title="steps", metavar="STEP", required=True)

    def add(handler: Any, help: str, example: str = "") -> argparse.ArgumentParser:
        name = handler.__name__.lstrip("_")
        parser = _options.add_command(
            steps, name, help, f"jaxbandit live {name} screen.db {example}"
        )
        parser.add_argument("experiment", help="its file")
        parser.set_defaults(handler=handler)
        return parser

    init = add(_init, "start an experiment", "genes.csv --threshold 0 --reference blank")
    _sources.add_source(init)
    _options.add_algorithm(init)
    init.add_argument("--range", nargs=2, type=float, metavar=("LOW", "HIGH"), help="of rewards")
    init.add_argument(
        "--reference", nargs="+", action="extend", metavar="LABEL", help="controls for each plate"
    )
    init.add_argument(
        "--pilot",
        nargs="?",
        const="",
        metavar="FILE",
        help="start from the measurements in the source, or in this file",
    )
    init.add_argument("--capacity", type=int, help="the most arms, if more are to be added")
    init.add_argument("--rounds", type=int, help="how many plates are planned")
    init.add_argument("--seed", type=int, default=0, help="default 0")

    ask = add(_ask, "get a plate of arms to measure, as CSV", "--count 384 --output plate.csv")
    ask.add_argument("--count", type=int, default=1, help="wells on the plate (default 1)")
    ask.add_argument("--repeats", action="store_true", help="give promising arms several wells")
    ask.add_argument("--as-counts", action="store_true", help="share out views: one row to an arm")
    ask.add_argument("--controls", type=int, help="wells for the reference (default a twelfth)")
    ask.add_argument("--pending", action="store_true", help="list the open requests instead")
    ask.add_argument("--output", type=Path, metavar="FILE", help="a new file to write it to")
    ask.add_argument("--map", type=Path, metavar="FILE", help="a new file for its labels as a grid")

    for step in (
        add(_tell, "record answers", "plate.csv"),
        add(_correct, "change answers", "new.csv"),
    ):
        step.add_argument(
            "answers",
            help="a plate reader's grid, or a table with ticket, well or label, "
            "and reward or successes and count",
        )
        step.add_argument("--plate", type=int, help="whose wells they are, where that is unclear")
        for name in _COLUMNS:
            step.add_argument(f"--{name}", metavar="COLUMN", help=f"another name for '{name}'")
        for name, help in _FORM.items():
            step.add_argument(f"--{name}", help=help)

    status = add(_status, "show the recommendation or the discoveries", "--table hits.csv")
    status.add_argument("--table", type=Path, metavar="FILE", help="save every arm's result as CSV")
    status.add_argument("--plot", type=Path, metavar="FILE", help="draw them, as PNG, PDF or SVG")
    status.add_argument("--heat-map", type=Path, metavar="FILE", help="draw a plate's readings")
    status.add_argument("--plate", type=int, help="for --heat-map (default the last that was told)")
    more = add(_add, "add arms, up to the capacity", "more-genes.csv")
    more.add_argument("labels", help="a table's column of labels, or a file with one to a line")
    more.add_argument("--label", metavar="COLUMN", help="names of the arms")
    cancel = add(_cancel, "give up on requests", "17 18")
    cancel.add_argument("tickets", nargs="*", type=int)
    cancel.add_argument("--all", action="store_true", help="every pending request")
    cancel.add_argument("--plate", nargs="+", type=int, help="the pending requests of these plates")
    add(_export, "write all requests and answers as CSV", "log.csv").add_argument("output")


def _init(args: argparse.Namespace) -> None:
    from jaxbandit._catalog import default_factory
    from jaxbandit._text import count, wrap
    from jaxbandit.live.design import DesignOptions
    from jaxbandit.live.session import Session

    if args.epsilon is not None and args.threshold is None and not args.algorithm:
        args.algorithm = [default_factory(discovers=False, certifies=True).__name__]
    (algorithm,) = _options.build_algorithms(args)
    sigma = args.sigma if isinstance(args.sigma, int | float) else None
    pilot = None if args.pilot is None else _table(args, args.pilot or args.source)
    if args.pilot:  # The flags that read a file were for the pilot.
        arms = _labels(args, args.source)
    else:
        arms = pilot.arms if pilot else _arms(args, is_stated=sigma is not None or bool(args.range))
    options = DesignOptions(
        sigma=sigma,
        reward_range=args.range,
        pilot=pilot,
        columns=vars(args).get("columns"),
        **_options.given(args, ["reference", "capacity", "rounds", "seed"]),
    )
    guarantee = Session.create(args.experiment, algorithm, arms, options).claim().text
    data = {"arms": len(arms), "algorithm": algorithm.name, "guarantee": guarantee}
    created = f"Created {args.experiment}: {algorithm.name} on {count(len(arms), 'arm')}."
    _options.emit(args, f"{created}\n{wrap(f'Guarantee: {guarantee}')}", data)


def _arms(args: argparse.Namespace, is_stated: bool) -> Any:
    """A table's arms, for the range that its rewards may have; or else only the labels."""
    reading = _sources.table_settings(args)
    if isinstance(args.sigma, int | float):
        del reading["sigma"]
    only_labels = set(reading) <= {"label", "sheet", "header_row", "encoding", "delimiter"}
    if not (only_labels and Path(args.source).exists()):
        return _sources.built_in_arms(args, args.source) or _table(args, args.source).arms
    if not is_stated:
        with contextlib.suppress(ValueError):  # A list of labels is no table of measurements.
            table = _sources.load_table(args, args.source)
            if table.account["header_row"] and table.account["columns"].keys() != {"label"}:
                return _announced(args, table).arms
    return _labels(args, args.source, **reading)


def _table(args: argparse.Namespace, source: str) -> Any:
    return _announced(args, _sources.load_table(args, source))


def _announced(args: argparse.Namespace, table: Any) -> Any:
    _announce(args, table.account, table.warnings_apart_from_noise)
    return table


def _announce(args: argparse.Namespace, account: dict[str, Any], doubts: list[str]) -> None:
    """Say how a table was read, and keep the titles of the columns that `tell` may meet again."""
    _sources.announce(args, account["name"], account["columns"], doubts)
    titles = {part: x[0] for part, x in account["columns"].items() if len(x) == 1}
    args.columns = {part: titles[part] for part in _COLUMNS if part in titles} | vars(args).get(
        "columns", {}
    )


def _labels(args: argparse.Namespace, source: str, **reading: Any) -> list[str]:
    from jaxbandit.tables.lists import read_labels

    with _sources.remedies_as_flags():
        labels, account = read_labels(source, **reading)
    _announce(args, account, account["warnings"])
    return labels


def _add(args: argparse.Namespace) -> None:
    from jaxbandit._text import count

    experiment = jb.Experiment(args.experiment)
    experiment.add(labels := _labels(args, args.labels, label=args.label))
    added = f"Added {count(len(labels), 'arm')} to {args.experiment}."
    _options.emit(args, added, {"added": len(labels)})


def _ask(args: argparse.Namespace) -> None:
    from jaxbandit.live.export import blank_plate

    files = {
        flag: path.expanduser() for flag, path in _options.given(args, ["output", "map"]).items()
    }
    for flag, path in files.items():
        if path.exists():  # it may hold answers that were not told yet
            raise FileExistsError(f"--{flag} {path} exists: choose a new name")
        if not path.parent.is_dir():
            raise FileNotFoundError(f"--{flag} {path} is in a folder that does not exist")
    if len({path.resolve() for path in files.values()}) < len(files):
        raise ValueError("--output and --map need a file each")
    if args.map and args.as_counts:
        raise ValueError("--map is for wells, and --as-counts has none")
    experiment = jb.Experiment(args.experiment)
    form = _options.given(args, ["repeats", "as_counts", "controls"])
    plate = experiment.pending() if args.pending else experiment.ask(args.count, **form)
    if not (plate or args.pending) and (conclusion := experiment.status().conclusion):
        if args.json:
            warnings.warn(conclusion, stacklevel=1)
        return _options.emit(args, conclusion, [])

    text = blank_plate(plate, args.as_counts)
    plates = sorted({request.plate for request in plate if request.plate and request.well})
    if args.output:
        _write(files["output"], text)
        where = f": plate {' and '.join(map(str, plates))}" if plates else ""
        text = f"Wrote {len(plate):,} requests to {args.output}{where}"
    if args.map:
        _write(files["map"], _maps(args.experiment, plates))
    fields = "count", "plate", "well"
    requests = [request._asdict() | {x: getattr(request, x) for x in fields} for request in plate]
    return _options.emit(args, text.rstrip("\n"), requests, is_file=not args.output)


def _maps(path: str, plates: list[int]) -> str:
    from jaxbandit.live.export import plate_maps
    from jaxbandit.live.session import Session

    if not plates:
        raise ValueError("--map has nothing to show: none of these requests has a well")
    with Session.open(path).transaction(write=False) as ledger:
        return plate_maps(ledger, plates)


def _write(path: Path, text: str) -> None:
    from jaxbandit._files import replacing

    with replacing(path) as file:
        file.write(text.encode("utf-8-sig"))


def _tell(args: argparse.Namespace) -> None:
    _record(args, correcting=False)


def _correct(args: argparse.Namespace) -> None:
    _record(args, correcting=True)


def _record(args: argparse.Namespace, *, correcting: bool) -> None:
    from jaxbandit.live.answers import read_plate
    from jaxbandit.live.session import Session

    session, options = Session.open(args.experiment), _options.given(args, [*_COLUMNS, *_FORM])
    with _sources.remedies_as_flags():
        sheet = read_plate(args.answers, usual=session.design.columns, **options)
    receipt = session.record(sheet.answers, plate=args.plate, correcting=correcting)
    words = {"recorded": "corrected", "repeated": "unchanged"} if correcting else {}
    counts = {words.get(kind, kind): count for kind, count in receipt._asdict().items()}
    _sources.announce(args, sheet.name, sheet.columns)
    meanings = {"repeated": "already recorded earlier", "empty": "left empty"}
    tally = ", ".join(f"{count:,} {meanings.get(kind, kind)}" for kind, count in counts.items())
    _options.emit(args, "\n".join([f"Answers: {tally}.", *receipt.notes]), counts)
    for note in session.open_plates():
        warnings.warn(note, stacklevel=1)


def _status(args: argparse.Namespace) -> None:
    from jaxbandit.live.export import write_table

    experiment = jb.Experiment(args.experiment)
    files = _options.given(args, ["table", "plot", "heat_map"])
    if args.table and args.table.suffix.lower() != ".csv":
        raise ValueError(f"--table must end in .csv, got {args.table}")
    for flag, path in ("--plot", args.plot), ("--heat-map", args.heat_map):
        if path and path.suffix.lower() not in _PICTURES:
            raise ValueError(f"{flag} must end in .png, .pdf or .svg, got {path}")
    if args.plate is not None and not args.heat_map:
        raise ValueError("--plate chooses the plate for --heat-map, so it needs that flag")
    if len({path.expanduser().resolve() for path in files.values()}) < len(files):
        raise ValueError("--plot and --heat-map need a file each")
    for path in files.values():
        _options.prepare_output(path)
    with warnings.catch_warnings():
        # The warnings that `status` addresses to its caller are in the summary too.
        warnings.filterwarnings("ignore", category=UserWarning, module=__name__)
        status = experiment.status()
    lines, data = [status.summary()], status.to_dict()
    if args.table:
        write_table(table := experiment.table(), args.table)
        lines.append(f"\nSaved {args.table}. {table.attrs['intervals']}")
        data["intervals"] = table.attrs["intervals"]
    if args.plot:
        _options.save_plot(experiment.plot, args.plot)
        lines.append(f"Saved {args.plot}")
    if args.heat_map:
        _options.save_plot(lambda ax: experiment.plot_plate(args.plate, ax), args.heat_map)
        lines.append(f"Saved {args.heat_map}")
    if files:
        data["files"] = {kind: str(path) for kind, path in files.items()}
    _options.emit(args, "\n".join(lines), data)


def _cancel(args: argparse.Namespace) -> None:
    from jaxbandit._text import count

    if bool(args.tickets) + bool(args.plate) + args.all != 1:
        raise ValueError("give either tickets or --all, or else --plate")
    experiment = jb.Experiment(args.experiment)
    tickets = args.tickets or [request.ticket for request in experiment.pending(*args.plate or ())]
    experiment.cancel(tickets)
    _options.emit(args, f"Cancelled {count(len(tickets), 'request')}.", {"cancelled": tickets})


def _export(args: argparse.Namespace) -> None:
    jb.Experiment(args.experiment).export(args.output)
    _options.emit(args, f"Wrote {args.output}", {"file": args.output})
