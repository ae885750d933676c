"""`jaxbandit live`: the steps of a real experiment. `_live_flags` declares their arguments."""

import argparse
import collections
import warnings
from pathlib import Path
from typing import Any

import jaxbandit as jb
from jaxbandit.cli import _options, _sources
from jaxbandit.exceptions import AnswerWarning, JaxbanditWarning, TableWarning, warn

COLUMNS = {
    "reward": "the column of rewards",
    "successes": "the column that counts successes",
    "count": "the column that says how many attempts those successes are out of",
    "label": "the column that names the arms",
}
_PICTURES = ".png", ".pdf", ".svg"
_SHOWN_LABELS = 5
_CONTROL_ROWS = 4  # with one label, which suggest the wells of a control
_LABEL_FLAGS = {"label", "arm_per", "sheet", "header_row", "skip_rows", "encoding", "delimiter"}


def init(args: argparse.Namespace) -> None:
    from jaxbandit._catalog import default_factory
    from jaxbandit._text import count, shorten, wrap
    from jaxbandit.live.session import LabSession
    from jaxbandit.log.design import DesignOptions

    sigma = args.sigma if isinstance(args.sigma, int | float) else None
    is_stated = sigma is not None or bool(args.range)
    if args.top is not None and args.epsilon is None and is_stated and not args.algorithm:
        args.epsilon = 0.0  # `certify` selects far better than equal shares, stop or no stop.
    if args.epsilon is not None and args.threshold is None and not args.algorithm:
        args.algorithm = [default_factory(discovers=False, certifies=True).__name__]
    (algorithm,) = _options.build_algorithms(args)
    pilot = None if args.pilot is None else _table(args, args.pilot or args.source)
    if args.pilot:  # The flags that read a file were for the pilot.
        workaround = "beside --pilot FILE those are for the pilot: list each label once, in UTF-8"
        arms = _labels(args, args.source, workaround=workaround)
    else:
        arms = _measured(pilot, is_stated) if pilot else _arms(args, is_stated)
    options = DesignOptions(
        sigma=sigma,
        reward_range=args.range,
        pilot=pilot,
        columns=vars(args).get("columns"),
        **_options.given(args, ["reference", "positive", "capacity", "rounds", "seed"]),
    )
    session = LabSession.create(args.experiment, algorithm, arms, options)
    guarantee = session.claim().text
    with session.transaction(write=False) as ledger:
        labels = [ledger.labels[arm] for arm in sorted(ledger.seated.values())]
    ((commonest, uses),) = collections.Counter(labels).most_common(1)
    if uses >= _CONTROL_ROWS:
        warn(
            f"{uses:,} arms are called {commonest!r}. If they are controls, start again in a new "
            "file with that label as --reference; if they are one arm, with --arm-per label",
            TableWarning,
        )
    first = ", ".join(repr(shorten(label, 30)) for label in labels[:_SHOWN_LABELS])
    lines = [
        f"Created {args.experiment}: {algorithm.name} on {count(len(labels), 'arm')}.",
        wrap(f"Arms: {first}{', ...' * (len(labels) > _SHOWN_LABELS)}"),
        wrap(f"Guarantee: {guarantee}"),
    ]
    data = {"arms": len(labels), "algorithm": algorithm.name, "guarantee": guarantee}
    _options.emit(args, "\n".join(lines), data)


def _arms(args: argparse.Namespace, is_stated: bool) -> Any:
    """A table's arms, for the range that its rewards may have; or else only the labels."""
    from jaxbandit.tables.reading import read_table
    from jaxbandit.tables.suggestions import Unclear

    reading, unclear = _sources.table_settings(args), None
    if isinstance(args.sigma, int | float):
        del reading["sigma"]
    only_labels = set(reading) <= _LABEL_FLAGS and args.arm_per != "column"
    if not (only_labels and Path(args.source).exists()):
        built_in = _sources.built_in_arms(args, args.source)
        return built_in or _measured(_table(args, args.source), is_stated)
    if not is_stated:
        try:
            table = read_table(args.source, **reading)
            if table.account["header_row"] and table.account["columns"].keys() != {"label"}:
                return _measured(_announced(args, table), is_stated)
        except ValueError as error:  # A list of labels is no table of measurements.
            unclear = error if isinstance(error, Unclear) and error.remedies else None
    labels = _labels(args, args.source, **reading)
    if unclear and args.columns:
        warn(f"only labels were taken from {_sources.with_flags(unclear)}", TableWarning)
    return labels


def _measured(table: Any, is_stated: bool) -> Any:
    """A table's arms; or only their labels, if their σ is no more than a stand-in."""
    if not table.assumes_sigma:
        return table.arms
    if not is_stated:
        warn(f"{table.arms.name}: means do not show the noise, so no sigma was taken", TableWarning)
    return table.arms.labels.tolist()


def _table(args: argparse.Namespace, source: str) -> Any:
    return _announced(args, _sources.load_table(args, source))


def _announced(args: argparse.Namespace, table: Any) -> Any:
    _announce(args, table.account, table.warnings_apart_from_noise)
    return table


def _announce(args: argparse.Namespace, account: dict[str, Any], doubts: list[str]) -> None:
    """Say how a table was read, and keep the titles of the columns that `tell` may meet again."""
    _sources.announce(args, account["name"], account["columns"], doubts)
    titles = {part: x[0] for part, x in account["columns"].items() if len(x) == 1}
    args.columns = {part: titles[part] for part in COLUMNS if part in titles} | vars(args).get(
        "columns", {}
    )


def _labels(args: argparse.Namespace, source: str, **reading: Any) -> list[str]:
    from jaxbandit.tables.lists import read_labels

    with _sources.remedies_as_flags():
        labels, account = read_labels(source, **reading)
    _announce(args, account, account["warnings"])
    return labels


def add(args: argparse.Namespace) -> None:
    from jaxbandit._text import count

    experiment = jb.Experiment(args.experiment)
    experiment.add(
        labels := _labels(
            args, args.labels, **_options.given(args, ["label", "arm_per", "encoding"])
        )
    )
    added = f"Added {count(len(labels), 'arm')} to {args.experiment}."
    _options.emit(args, added, {"added": len(labels)})


def ask(args: argparse.Namespace) -> None:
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
            warn(conclusion, JaxbanditWarning)
        return _options.emit(args, conclusion, [])

    text = (sheet := blank_plate(plate, args.as_counts)).csv()
    plates = sorted({request.plate for request in plate if request.plate and request.well})
    try:
        if args.output:
            _write(files["output"], sheet)
            where = f": plate {' and '.join(map(str, plates))}" if plates else ""
            text = f"Wrote {len(plate):,} requests to {args.output}{where}"
        if args.map:
            _write(files["map"], _maps(args.experiment, plates))
    except OSError as error:
        raise OSError(
            f"{error}. The requests were made all the same, so do not ask again: get them with "
            "`live ask --pending`"
        ) from None
    fields = "count", "plate", "well"
    requests = [request._asdict() | {x: getattr(request, x) for x in fields} for request in plate]
    return _options.emit(args, text.rstrip("\n"), requests, is_file=not args.output)


def _maps(path: str, plates: list[int]) -> Any:
    from jaxbandit.live.export import plate_maps
    from jaxbandit.live.session import LabSession

    if not plates:
        raise ValueError("--map has nothing to show: none of these requests has a well")
    with LabSession.open(path).transaction(write=False) as ledger:
        return plate_maps(ledger, plates)


def _write(path: Path, sheet: Any) -> None:
    from jaxbandit._overwrite import replacing

    with replacing(path) as file:
        file.write(sheet.content(path))


def tell(args: argparse.Namespace) -> None:
    _record(args, correcting=False)


def correct(args: argparse.Namespace) -> None:
    _record(args, correcting=True)


def _record(args: argparse.Namespace, *, correcting: bool) -> None:
    from jaxbandit.live.answers import read_plate
    from jaxbandit.live.session import LabSession

    session = LabSession.open(args.experiment)
    options = _options.given(args, [*COLUMNS, "date", *_sources.FORM_FLAGS])
    with _sources.remedies_as_flags():
        sheet = read_plate(args.answers, usual=session.design.columns, **options)
    whose = _options.given(args, ["plate", "round", "totals"])
    receipt = session.record(sheet.answers, **whose, correcting=correcting)
    words = {"recorded": "corrected", "repeated": "unchanged"} if correcting else {}
    counts = {words.get(kind, kind): count for kind, count in receipt._asdict().items()}
    _sources.announce(args, sheet.name, sheet.columns)
    meanings = {"repeated": "already recorded earlier", "empty": "left empty"}
    tally = ", ".join(f"{count:,} {meanings.get(kind, kind)}" for kind, count in counts.items())
    _options.emit(args, "\n".join([f"Answers: {tally}.", *receipt.notes]), counts)
    session.warn_of_faults()


def void(args: argparse.Namespace) -> None:
    from jaxbandit._text import count
    from jaxbandit.live.session import LabSession

    answers = LabSession.open(args.experiment).void(args.plate, args.round)
    text = f"Voided {count(answers, 'answer')}. The log keeps them, and they no longer count."
    if not answers:
        text = "No answer there counted, so none was voided. Any pending requests were cancelled."
    _options.emit(args, text, {"voided": answers})


def status(args: argparse.Namespace) -> None:
    from jaxbandit.live.export import write_table

    experiment = jb.Experiment(args.experiment)
    files = _options.given(args, ["table", "plot", "heat_map"])
    if args.table and args.table.suffix.lower() not in (".csv", ".xlsx"):
        raise ValueError(f"--table must end in .csv or .xlsx, got {args.table}")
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
        warnings.filterwarnings("ignore", category=JaxbanditWarning)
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


def cancel(args: argparse.Namespace) -> None:
    from jaxbandit._text import count

    if bool(args.tickets) + bool(args.plate) + args.all != 1:
        raise ValueError("say what to cancel: give either tickets, --all or --plate, and only one")
    experiment = jb.Experiment(args.experiment)
    tickets = args.tickets or [request.ticket for request in experiment.pending(*args.plate or ())]
    experiment.cancel(tickets)
    if args.plate and not tickets:
        warn("nothing was pending there. To take answers out, use `live void`", AnswerWarning)
    _options.emit(args, f"Cancelled {count(len(tickets), 'request')}.", {"cancelled": tickets})


def export(args: argparse.Namespace) -> None:
    jb.Experiment(args.experiment).export(args.output)
    _options.emit(args, f"Wrote {args.output}", {"file": args.output})
