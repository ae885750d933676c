"""`jaxbandit bench`: whether the user's own hardware gives the right results, and how quickly."""

from __future__ import annotations

import argparse
import math
import platform
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jaxbandit as jb
from jaxbandit._console import for_stdout
from jaxbandit.cli import _options, _sources

_PLATFORMS = ("gpu", "tpu", "cpu")
_TRIAL_COUNTS = (4, 16, 64, 256, 1024, 4096, 16384)
_FEW_ARMS = 10
_MORE_TRIALS = 64  # Few arms are timed on this many times the trials, which are as much shorter.

Say = Callable[[str], None]


class _Size(NamedTuple):
    """What is timed."""

    arms: jb.Arms
    trials: float
    pulls: float
    trial_counts: list[int]  # at which the devices are compared


def register(commands: Any) -> None:
    parser = _options.add_command(
        commands,
        "bench [SOURCE]",
        "check this machine's GPU or TPU, and measure how many pulls a second it simulates",
        details="If there is a GPU or a TPU, it first runs a small job of every algorithm there "
        "and on the CPU, and fails if they disagree. That takes a few minutes. It then times some "
        "algorithms beside a plain NumPy loop, on all the arms and on 10 of them, and finds the "
        "number of trials from which the GPU or TPU is faster than the CPU. It ends with a short "
        "report to paste into a bug report.",
        example="jaxbandit bench --trials 1024",
    )
    _options.add_size(parser, trials=256)
    parser.add_argument(
        "--fan-out",
        type=_options.literal,
        metavar="N",
        help="the children of each node in the trees that find the next arm to pull: a power of "
        "two, or dense for no trees (default: chosen for the job)",
    )
    parser.add_argument(
        "--device", choices=_PLATFORMS, help="time only this kind of device (default: every kind)"
    )
    parser.add_argument(
        "--no-check", action="store_true", help="do not compare the devices' results first"
    )
    _options.add_algorithm(
        parser, many=True, without_threshold="ucb, infinite-lucb and empirical-bayes"
    )
    _sources.add_source(parser, default="synthetic:captions")
    parser.set_defaults(handler=_bench)


def _bench(args: argparse.Namespace) -> None:
    from jaxbandit._jax import devices_of

    def say(text: str) -> None:
        """Each part is printed when it is known, so that a crash does not take it along."""
        if not args.json:
            print(for_stdout(text), flush=True)

    if args.algorithm is None and args.threshold is None:
        args.algorithm = ["ucb", "infinite-lucb", "empirical-bayes"]
    built, arms = _options.build_algorithms(args), _sources.load_arms(args)
    algorithms = dict(zip(args.algorithm or [built[0].name], built, strict=True))
    job = {"pulls": args.pulls, "trials": args.trials, "fan_out": args.fan_out}
    _check_arguments(built, arms, job)
    present = {name: found for name in _PLATFORMS if (found := list(devices_of(name)))}
    if args.device and args.device not in present:
        raise ValueError(f"--device is {args.device}, but JAX sees only: {', '.join(present)}")
    timed = {args.device: present[args.device]} if args.device else present

    checked = [name for name in timed if name != "cpu" and "cpu" in present and not args.no_check]
    checks = {name: _checked(name, present[name], present["cpu"], say) for name in checked}
    speeds = [
        _speeds(algorithms, size, timed, args.fan_out, say)
        for size in _sizes(arms, args.trials, args.pulls)
    ]
    report = _report(present, checks, speeds)
    data = {
        "device": _described(next(iter(timed.values()))),
        **speeds[0],
        "few_arms": speeds[1] if len(speeds) > 1 else None,
        "agreement": {
            name: [{**check._asdict(), "agrees": check.agrees} for check in own]
            for name, own in checks.items()
        },
        "report": report,
    }
    _options.emit(args, "\n".join(["For a bug report:", "```", *report, "```"]), data)
    for name, own in checks.items():
        if not all(check.agrees for check in own):
            raise ValueError(
                f"the {name.upper()} disagrees with the CPU: until that is explained, simulate "
                'with --device cpu or devices="cpu"'
            )


def _check_arguments(algorithms: list[jb.Algorithm], arms: jb.Arms, job: dict[str, Any]) -> None:
    """Refuse a job that cannot be timed now, and not after minutes of comparing devices."""
    from jaxbandit.engine import api

    api.build([(algorithm, arms) for algorithm in algorithms], **job)


def _checked(name: str, devices: list[Any], cpu: list[Any], say: Say) -> list[Any]:
    from jaxbandit.cli import _agreement

    say(f"Does the {name.upper()} agree with the CPU?")
    checks = []
    for check in _agreement.checks(devices, cpu):
        checks.append(check)
        say(check.line())
    say("")
    return checks


def _sizes(arms: jb.Arms, trials: float, pulls: float) -> list[_Size]:
    """The job as it was given; and if it has many arms, as many pulls on a few of them."""
    import numpy as np

    sizes = [_Size(arms, trials, pulls, list(_TRIAL_COUNTS))]
    if arms.n <= _FEW_ARMS:
        return sizes
    assert arms.means is not None
    means = np.quantile(arms.means, np.linspace(0, 1, _FEW_ARMS), method="nearest")
    if arms.kind == "bernoulli":
        few = jb.bernoulli(means, name=arms.name)
    elif arms.reward_range is None:
        few = jb.gaussian(means, float(arms.sigma.max()), name=arms.name)
    else:  # An algorithm may need the range, so each reward is one of its ends.
        low, high = arms.reward_range
        share = np.clip((means - low) / (high - low), 0, 1)
        few = jb.categorical(np.transpose([1 - share, share]), [low, high], name=arms.name)
    counts = [count * _MORE_TRIALS for count in _TRIAL_COUNTS[:-1]]
    return [*sizes, _Size(few, trials * _MORE_TRIALS, math.ceil(pulls / _MORE_TRIALS), counts)]


def _speeds(
    algorithms: dict[str, jb.Algorithm],
    size: _Size,
    timed: dict[str, list[Any]],
    fan_out: int | str | None,
    say: Say,
) -> dict[str, Any]:
    """Time every algorithm on the first of the `timed` platforms, and the first on all of them."""
    arms, devices = size.arms, next(iter(timed.values()))
    job = {"pulls": size.pulls, "trials": size.trials, "fan_out": fan_out, "progress": False}
    what = f"{arms.n:,} arms, {size.trials:,.0f} trials of {size.pulls:,.0f} pulls"
    baseline, rows = numpy_rate(arms), []
    say(f"{arms.name}: {what}, on {_described(devices)}")
    say(f"{'':<36}{'pulls a second':>16}{'x NumPy':>10}{'compiling':>11}")
    say(f"{'NumPy loop (UCB, one core)':<36}{baseline:>16,.0f}{1:>10.1f}")
    for name, algorithm in algorithms.items():
        row = {"algorithm": name, **_time(algorithm, arms, job | {"devices": devices})}
        rows.append(row | {"times_numpy": row["pulls_per_second"] / baseline})
        say(
            f"{name:<36}{row['pulls_per_second']:>16,.0f}{rows[-1]['times_numpy']:>10.1f}"
            f"{row['compile_seconds']:>9.1f} s"
        )

    name, algorithm = next(iter(algorithms.items()))
    rates: dict[str, dict[int, float]] = {kind: {} for kind in timed}
    for kind, own in timed.items():
        most = max(size.trials, size.trial_counts[0]) if kind == "cpu" else math.inf
        for count in (count for count in size.trial_counts if count <= most):
            run = job | {"trials": count, "devices": own}
            rates[kind][count] = _time(algorithm, arms, run)["pulls_per_second"]
    accelerators = [x for x in rates if x != "cpu"] if "cpu" in rates else []
    break_evens = {x: break_even(rates[x], rates["cpu"]) for x in accelerators}
    say("\n".join(["", *_comparison_lines(name, rates, break_evens), ""]))
    return {
        "job": f"{what}, on the {next(iter(timed)).upper()}",
        "numpy_pulls_per_second": baseline,
        "algorithms": rows,
        "by_trials": rates,
        "break_even_trials": break_evens,
    }


def _report(
    present: dict[str, list[Any]], checks: dict[str, list[Any]], speeds: list[dict[str, Any]]
) -> list[str]:
    """The versions, the hardware and the findings. It holds no name, path or data of the user's."""
    import jax
    import jaxlib.version

    lines = [
        f"jaxbandit {jb.__version__}, jax {jax.__version__}, jaxlib {jaxlib.version.__version__}, "
        f"Python {platform.python_version()}, {platform.system()} {platform.machine()}",
        f"Processor: {_processor()}",
        f"Devices: {', '.join(map(_described, present.values()))}",
    ]
    for name, own in checks.items():
        wrong = [check.line() for check in own if not check.agrees]
        lines.append(
            f"The {name.upper()} agrees with the CPU in {len(own) - len(wrong)} of {len(own)} jobs."
        )
        lines += wrong
    if not checks:
        lines.append("No device was compared with the CPU.")
    for found in speeds:
        rates = (f"{x['algorithm']} {x['pulls_per_second'] / 1e6:.3g}" for x in found["algorithms"])
        lines.append(f"{found['job']}. Million pulls a second: {', '.join(rates)}")
        lines += _break_even_lines(found["break_even_trials"])
    return lines


def _described(devices: list[Any]) -> str:
    return f"{len(devices)} x {devices[0].device_kind}"


def _processor() -> str:
    """Its model. On Linux, `platform` gives only the architecture."""
    listing = Path("/proc/cpuinfo")
    model = listing.exists() and re.search(r"model name\s*: (.*)", listing.read_text())
    return model[1] if model else platform.processor() or "unknown"


def break_even(rates: dict[int, float], cpu_rates: dict[int, float]) -> int | None:
    """The fewest trials from which a device stays ahead of the CPU, if it gets ahead."""
    behind = [n for n, rate in rates.items() if rate <= cpu_rates.get(n, max(cpu_rates.values()))]
    return min((n for n in rates if n > max(behind, default=0)), default=None)


def _comparison_lines(
    name: str, rates: dict[str, dict[int, float]], break_evens: dict[str, int | None]
) -> list[str]:
    lines = [f"Pulls a second of {name}", f"{'trials':>8}" + "".join(f"{x:>16}" for x in rates)]
    for count in sorted({count for own in rates.values() for count in own}):
        cells = (f"{own[count]:,.0f}" if count in own else "" for own in rates.values())
        lines.append(f"{count:>8,}" + "".join(f"{cell:>16}" for cell in cells))
    no_pair = "No break-even: to compare devices, both a CPU and a GPU or TPU must be timed."
    return lines + (_break_even_lines(break_evens) or [no_pair])


def _break_even_lines(break_evens: dict[str, int | None]) -> list[str]:
    return [
        f"Break-even: the {name.upper()} is ahead of the CPU "
        + (f"from {least:,} trials." if least else "at none of the counts of trials.")
        for name, least in break_evens.items()
    ]


def _time(algorithm: jb.Algorithm, arms: jb.Arms, job: dict[str, Any]) -> dict[str, Any]:
    """Time a whole `simulate`, set-up and results included, but not its compilation."""
    from jax import monitoring

    compiling: list[float] = []
    monitoring.register_event_duration_secs_listener(
        lambda event, duration_secs, **_: compiling.extend([duration_secs] * ("/compile/" in event))
    )
    jb.simulate(algorithm, arms, **job)  # compiles, so that the timed run does not
    began = time.perf_counter()
    result = jb.simulate(algorithm, arms, **job)
    rate = float(result.stopping_time.sum()) / (time.perf_counter() - began)
    return {"pulls_per_second": rate, "compile_seconds": sum(compiling)}


def numpy_rate(arms: jb.Arms, pulls: int = 100_000) -> float:
    """Pulls a second of UCB in a NumPy loop, with cached indices and a dense argmax."""
    import numpy as np

    assert arms.means is not None
    rng, sigma = np.random.default_rng(0), float(arms.sigma.max())
    counts, sums, indices = np.zeros(arms.n), np.zeros(arms.n), np.full(arms.n, np.inf)
    level = 2 * math.log(20) + 6 * math.log(math.log(20))  # of the "lil" bound, at δ = 0.05
    pulls = max(1_000, min(pulls, 10**9 // arms.n))
    began = time.perf_counter()
    for _ in range(pulls):
        arm = int(np.argmax(indices))
        mean = arms.means[arm]
        sums[arm] += rng.random() < mean if arms.kind == "bernoulli" else rng.normal(mean, sigma)
        counts[arm] += 1
        width = sigma * np.sqrt((level + 3 * np.log(np.log(np.e * counts[arm]))) / counts[arm])
        indices[arm] = sums[arm] / counts[arm] + width
    return pulls / (time.perf_counter() - began)
