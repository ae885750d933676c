"""`jaxbandit bench`: speed on the user's own hardware, beside a NumPy loop."""

from __future__ import annotations

import argparse
import math
import time
from typing import Any

import jaxbandit as jb
from jaxbandit.cli import _options, _sources


def register(commands: Any) -> None:
    parser = _options.add_command(
        commands, "bench", "measure pulls a second on this machine", "jaxbandit bench --trials 1024"
    )
    _sources.add_source(parser, default="synthetic:captions")
    _options.add_algorithm(parser, many=True)
    parser.add_argument("--pulls", type=float, default=1e5, help="in each trial (default 1e5)")
    parser.add_argument("--trials", type=float, default=256, help="default 256")
    parser.add_argument("--fan-out", type=_options.literal, help="a power of two, or dense")
    parser.set_defaults(handler=_bench)


def _bench(args: argparse.Namespace) -> None:
    import jax

    if args.algorithm is None and args.threshold is None:
        args.algorithm = ["ucb", "infinite-lucb", "empirical-bayes"]
    algorithms, arms = _options.build_algorithms(args), _sources.load_arms(args)
    names = args.algorithm or [algorithms[0].name]
    job = {"pulls": args.pulls, "trials": args.trials, "fan_out": args.fan_out, "progress": False}
    rows = [
        {"algorithm": name, **_time(algorithm, arms, job)}
        for name, algorithm in zip(names, algorithms, strict=True)
    ]
    baseline = _numpy_rate(arms)
    device = f"{jax.local_device_count()} x {jax.local_devices()[0].device_kind}"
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
    data = {"device": device, "numpy_pulls_per_second": baseline, "algorithms": rows}
    _options.emit(args, "\n".join(lines), data)


def _time(algorithm: jb.Algorithm, arms: jb.Arms, job: dict[str, Any]) -> dict[str, Any]:
    """Time a whole `simulate`, set-up and results included, but not its compilation."""
    from jax import monitoring

    compiling: list[float] = []
    monitoring.register_event_duration_secs_listener(
        lambda event, duration_secs, **_: compiling.extend([duration_secs] * ("/compile/" in event))
    )
    jb.simulate(algorithm, arms, **job)
    began = time.perf_counter()
    result = jb.simulate(algorithm, arms, **job)
    rate = float(result.stopping_time.sum()) / (time.perf_counter() - began)
    return {"pulls_per_second": rate, "compile_seconds": sum(compiling)}


def _numpy_rate(arms: jb.Arms, pulls: int = 100_000) -> float:
    """Pulls a second of UCB in a NumPy loop, with cached indices and a dense argmax."""
    import numpy as np

    assert arms.means is not None
    rng, sigma = np.random.default_rng(0), float(arms.sigma.max())
    counts, sums, indices = np.zeros(arms.n), np.zeros(arms.n), np.full(arms.n, np.inf)
    level = 2 * math.log(20) + 6 * math.log(math.log(20))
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
