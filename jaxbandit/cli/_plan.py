"""`jaxbandit plan`."""

import argparse
from pathlib import Path
from typing import Any

import jaxbandit as jb
from jaxbandit.cli import _options, _sources


def register(commands: Any) -> None:
    parser = _options.add_command(
        commands,
        "plan SOURCE",
        "estimate how many measurements a goal needs, or what a budget buys",
        details="It simulates the experiment on arms like those in SOURCE, which is usually a "
        "pilot. Give a goal (--threshold with --k, or else --epsilon), a --budget, or both.",
        example="jaxbandit plan pilot.csv --threshold 0.02 --k 10 --plate 384",
    )
    group = parser.add_argument_group("plan")
    group.add_argument("--k", type=int, help="the goal is K true discoveries")
    group.add_argument("--budget", type=float, metavar="N", help="say what N measurements buy")
    _options.add_plate(group)
    _options.add_reference(group)
    group.add_argument(
        "--probability",
        type=float,
        default=0.9,
        metavar="P",
        help="the chance with which the goal is to be reached (default 0.9)",
    )
    group.add_argument(
        "--max-pulls",
        type=float,
        metavar="N",
        help="the largest budget to try for the goal (default 1e6 pulls, or 100 plates)",
    )
    _options.add_size(group, trials=300, pulls=False)
    _options.add_seed(group)
    group.add_argument(
        "--exact-means",
        action="store_true",
        help="take the means in SOURCE as the truth. By default, a pilot's means are deconvolved: "
        "each trial draws true means that are plausible given the noise in the pilot",
    )
    group.add_argument(
        "--plot",
        type=Path,
        default=Path("output/plan.png"),
        metavar="FILE",
        help="where to save the plot, as PNG, PDF or SVG (default output/plan.png)",
    )
    _options.add_algorithm(parser, with_top=None)
    _sources.add_source(parser)
    parser.set_defaults(handler=_plan)


def _plan(args: argparse.Namespace) -> None:
    from jaxbandit._flags import as_flags
    from jaxbandit.planning import with_source

    if args.top is not None:
        raise ValueError(
            "a plan cannot be made for the best k. To see what a budget buys, use `jaxbandit run "
            "SOURCE --top K --pulls N`"
        )
    (factory,) = _options.factories(args, optional=["epsilon"])
    if args.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot must end in .png, .pdf or .svg, got {args.plot}")
    _options.prepare_output(args.plot)
    built_in, table = _sources.built_in_arms(args, args.source), None
    if built_in is None:
        table = _sources.load_table(args, args.source)
        _sources.announce(args, table.account["name"], table.account["columns"], table.warnings)
    plan = jb.plan(
        table or built_in,
        algorithm=factory(),
        k=args.k,
        epsilon=args.epsilon,
        budget=args.budget,
        plate=args.plate,
        reference=args.reference,
        probability=args.probability,
        max_pulls=args.max_pulls,
        trials=args.trials,
        seed=args.seed,
        deconvolve=not args.exact_means,
    )
    words = args.source, *as_flags(_sources.table_settings(args))
    plan = with_source(plan, words, is_table=table is not None)
    if not plan.results:  # the pilot was too thin to simulate
        _options.emit(args, plan.summary(), {**plan.to_dict(), "files": {}})
        return
    _options.save_plot(plan.plot, args.plot)
    data = {**plan.to_dict(), "files": {"plot": str(args.plot)}}
    _options.emit(args, f"{plan.summary()}\n\nSaved {args.plot}", data)
