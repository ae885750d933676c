"""`jaxbandit bench`: speed on the user's own hardware, beside a NumPy loop."""

from __future__ import annotations

import argparse
import math
import time
from typing import Any

import jaxbandit as jb
from jaxbandit.cli import _options, _sources

_PLATFORMS = ("gpu", "tpu", "cpu")
_TRIAL_COUNTS = (4, 16, 64, 256, 1024, 4096, 16384)


def register(commands: Any) -> None:
    parser = _options.add_command(
        commands,
        "bench [SOURCE]",
        "measure how many pulls a second this machine simulates",
        details="It times each algorithm beside a plain NumPy loop. If there is a GPU or a TPU, it "
        "also finds the number of trials from which that device is faster than the CPU.",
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
    _options.add_algorithm(
        parser, many=True, without_threshold="ucb, infinite-lucb and empirical-bayes"
    )
    _sources.add_source(parser, default="synthetic:captions")
    parser.set_defaults(handler=_bench)


def _bench(args: argparse.Namespace) -> None:
    import jax

    from jaxbandit._jax import devices_of

    platforms = [args.device] if args.device else [x for x in _PLATFORMS if devices_of(x)]
    if args.algorithm is None and args.threshold is None:
        args.algorithm = ["ucb", "infinite-lucb", "empirical-bayes"]
    algorithms, arms = _options.build_algorithms(args), _sources.load_arms(args)
    names = args.algorithm or [algorithms[0].name]
    job = {"pulls": args.pulls, "trials": args.trials, "fan_out": args.fan_out, "progress": False}
    job["devices"] = platforms[0]
    rows = [
        {"algorithm": name, **_time(algorithm, arms, job)}
        for name, algorithm in zip(names, algorithms, strict=True)
    ]
    baseline = numpy_rate(arms)
    device = f"{len(devices_of(platforms[0]))} x {devices_of(platforms[0])[0].device_kind}"
    lines = [
        f"{arms.name}: {arms.n:,} arms, {args.trials:,.0f} trials of {args.pulls:,.0f} pulls, "
        f"jax {jax.__version__} on {device}",
        f"{'':<36}{'pulls a second':>16}{'x NumPy':>10}{'compiling':>11}",
        f"{'NumPy loop (UCB, one core)':<36}{baseline:>16,.0f}{1:>10.1f}",
    ]
    for row in rows:
        row["times_numpy"] = row["pulls_per_second"] / baseline
        lines.append(
            f"{row['algorithm']:<36}{row['pulls_per_second']:>16,.0f}{row['times_numpy']:>10.1f}"
            f"{row['compile_seconds']:>9.1f} s"
        )
    rates = {
        platform: _rates_by_trials(algorithms[0], arms, job, platform) for platform in platforms
    }
    accelerators = [x for x in rates if x != "cpu"] if "cpu" in rates else []
    break_evens = {x: break_even(rates[x], rates["cpu"]) for x in accelerators}
    data = {"device": device, "numpy_pulls_per_second": baseline, "algorithms": rows}
    text = "\n".join([*lines, "", *_comparison_lines(names[0], rates, break_evens)])
    _options.emit(args, text, {**data, "by_trials": rates, "break_even_trials": break_evens})


def _rates_by_trials(
    algorithm: jb.Algorithm, arms: jb.Arms, job: dict[str, Any], platform: str
) -> dict[int, float]:
    """Pulls a second at each count of trials. A CPU is timed only up to `--trials`."""
    counts = [n for n in _TRIAL_COUNTS if platform != "cpu" or n <= max(job["trials"], 4)]
    runs = ({**job, "trials": count, "devices": platform} for count in counts)
    return {run["trials"]: _time(algorithm, arms, run)["pulls_per_second"] for run in runs}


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
    for platform, least in break_evens.items():
        verdict = f"from {least:,} trials" if least else "at none of these counts"
        lines.append(f"Break-even: the {platform.upper()} is ahead of the CPU {verdict}.")
    if not break_evens:
        lines.append(
            "No break-even: to compare devices, both a CPU and a GPU or TPU must be timed."
        )
    return lines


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
