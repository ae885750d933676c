"""`jaxbandit run` and `jaxbandit sweep`."""

import argparse
import itertools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jaxbandit as jb
from jaxbandit.cli import _options, _sources


def register(commands: Any) -> None:
    run = _options.add_command(
        commands,
        "run SOURCE",
        "simulate one or more algorithms on a set of arms",
        details="The means in SOURCE are taken as the truth, and rewards are drawn at random "
        "around them. It prints how well each algorithm did, and saves the results and a plot.",
        example="jaxbandit run synthetic:captions --algorithm infinite-lucb --algorithm uniform",
    )
    _options.add_algorithm(run, many=True)
    run.set_defaults(handler=_run)

    sweep = _options.add_command(
        commands,
        "sweep SOURCE [SOURCE ...]",
        "simulate one algorithm with several settings, or on several sets of arms",
        details="It does what `jaxbandit run` does for every combination of a SOURCE and the "
        "values in --grid, and prints one table that compares them.",
        example="jaxbandit sweep synthetic:captions --algorithm ucb --grid exploration=0.5,1",
    )
    sweep.add_argument(
        "--grid",
        action="append",
        default=[],
        metavar="KEY=A,B,...",
        help="a setting of the algorithm and the values to try; repeat it for more settings",
    )
    _options.add_algorithm(sweep)
    sweep.set_defaults(handler=_sweep)

    for parser in (run, sweep):
        _add_simulation(parser)
        _sources.add_source(parser, many=parser is sweep)
        _sources.add_replay(parser)


def _add_simulation(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("simulation")
    _options.add_size(group, trials=100)
    _options.add_seed(group)
    _options.add_plate(group)
    group.add_argument(
        "--pairing",
        choices=("pull", "arm"),
        default="pull",
        help="with arm, each arm gives the same rewards in turn to all that are compared, so "
        "fewer trials tell them apart (default: pull, where the noise follows the pull's number)",
    )
    group.add_argument("--k", type=int, help="report the pulls that K true discoveries take")
    group.add_argument(
        "--checkpoint",
        metavar="FILE",
        help="keep the progress in FILE, so that repeating the command continues from there",
    )
    group.add_argument(
        "--device",
        type=_options.literal,
        help="where to run: cpu, gpu, tpu, or a number of devices (default: chosen for the job)",
    )
    group.add_argument("--memory", metavar="SIZE", help="the memory for running trials, as in 2GiB")
    group.add_argument(
        "--output",
        metavar="STEM",
        help="write the results to STEM.npz and the plot to STEM.png (default: output/run-1, or "
        "the next free number)",
    )
    group.add_argument("--quiet", action="store_true", help="show no progress bar")


def _run(args: argparse.Namespace) -> None:
    algorithms = [factory() for factory in _options.factories(args, optional=["epsilon"])]
    arms = _sources.load_arms(args)
    if len(algorithms) == 1:
        _simulate(args, lambda **job: jb.simulate(algorithms[0], arms, **job))
    else:
        _simulate(args, lambda **job: jb.compare(algorithms, arms, **job))


def _sweep(args: argparse.Namespace) -> None:
    grid = {}
    for key, values in map(_options.assignment, args.grid):
        if key in grid:
            raise ValueError(f"--grid names {key} twice: list all its values in one")
        grid[key] = [_options.literal(value) for value in values.split(",")]
    (factory,) = _options.factories(args, swept=grid, optional=["epsilon"])
    instances = {source: _sources.load_arms(args, source) for source in args.source}
    arms = instances if len(instances) > 1 else instances[args.source[0]]
    _simulate(args, lambda **job: jb.sweep(factory, arms, grid=grid, **job))


def _simulate(args: argparse.Namespace, simulate: Callable[..., Any]) -> None:
    reported = _summary_options(args)
    results, plot = _output_paths(args.output, args.checkpoint)
    result = simulate(
        pulls=args.pulls,
        trials=args.trials,
        seed=args.seed,
        plate=args.plate,
        pairing=args.pairing,
        checkpoint=args.checkpoint,
        devices=args.device,
        memory=args.memory,
        progress=not args.quiet and (sys.stderr.isatty() or not args.json),
    )
    result.save(results)
    text, data = result.summary(**reported), result.to_dict(**reported)
    _options.save_plot(lambda ax: result.plot(ax=ax), plot)
    files = {"results": str(results), "plot": str(plot)}
    _options.emit(args, f"{text}\n\nSaved {results} and {plot}", {**data, "files": files})


def _summary_options(args: argparse.Namespace) -> dict[str, Any]:
    """What the summary is to report, checked before the work starts."""
    from jaxbandit import _checks

    swept = [_options.assignment(axis)[0] for axis in vars(args).get("grid", [])]
    discovers = args.threshold is not None or "threshold" in swept
    if args.k is not None and not discovers:
        raise ValueError(
            "--k counts discoveries, so it needs --threshold. For the best K, use --top"
        )
    if args.epsilon is not None and discovers:
        raise ValueError(
            "--epsilon is for finding one good arm, so it does not go with --threshold"
        )
    if args.k is not None:
        return {"k": _checks.integer("k", args.k)}
    if args.epsilon is None or args.top is not None:
        return {}
    return {"epsilon": _checks.not_negative("epsilon", args.epsilon)}


def _output_paths(stem: str | None, checkpoint: str | None) -> list[Path]:
    """The files for the results and the plot, checked before the work starts."""

    def files(stem: str) -> list[Path]:
        return [Path(f"{stem}.npz"), Path(f"{stem}.png")]

    def is_checkpoint(path: Path) -> bool:  # by name, as the checkpoint may not exist yet
        return checkpoint is not None and (
            path.expanduser().resolve() == Path(checkpoint).expanduser().resolve()
        )

    if stem is None:
        numbered = (files(f"output/run-{number}") for number in itertools.count(1))
        paths = next(
            pair for pair in numbered if not any(p.exists() or is_checkpoint(p) for p in pair)
        )
    else:
        paths = files(stem.removesuffix(".npz"))
    for path in paths:
        if is_checkpoint(path):
            raise ValueError(f"--output would replace the --checkpoint {path}: choose another name")
        _options.prepare_output(path)
    return paths
