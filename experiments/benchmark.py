"""Speed and memory, each as a ratio within this run. It needs an otherwise idle Linux machine.

python -m experiments.benchmark [SECTION ...] [--smpybandits PYTHON]
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxbandit as jb

SMPYBANDITS = """
import json, sys, time, numpy as np
from SMPyBandits.Policies import UCB
means, rng = json.load(sys.stdin), np.random.default_rng(0)
policy = UCB(len(means))
policy.startGame()
began = time.perf_counter()
for _ in range(20_000):
    arm = policy.choice()
    policy.getReward(arm, float(rng.random() < means[arm]))
print(20_000 / (time.perf_counter() - began))
"""


def python(arguments: str | list[str], cores: int, program: str = sys.executable, **io: Any) -> str:
    """What a fresh process prints when it is pinned to some cores."""
    allowed = ",".join(map(str, sorted(os.sched_getaffinity(0))[-cores:]))
    words = arguments.split() if isinstance(arguments, str) else arguments
    return subprocess.run(
        ["taskset", "-c", allowed, program, *words],
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        **io,
    ).stdout


def bench(flags: str, note: str = "", cores: int = 1) -> float:
    """Print the rows of one `jaxbandit bench`, and return its NumPy baseline."""
    found = json.loads(python(f"-m jaxbandit bench {flags} --json", cores))
    baseline = found["numpy_pulls_per_second"]
    for timed in found["algorithms"]:
        seconds = f"{timed['compile_seconds']:.1f} s"
        row(f"`{timed['algorithm']}`{note}", timed["pulls_per_second"], baseline, seconds)
    return float(baseline)


def row(name: str, rate: float, baseline: float, compiling: str = "") -> None:
    print(f"| {name} | {1e9 / rate:,.0f} | {rate / baseline:.3g} | {compiling} |", flush=True)


def captions(smpybandits: str | None) -> None:
    job = "caption:641 --pulls 1e5 --trials 128"
    names = "--algorithm ucb --algorithm infinite-lucb --algorithm empirical-bayes"
    baseline = bench(f"{job} {names}")
    row("NumPy baseline", baseline, baseline)
    bench(f"{job} --algorithm infinite-lucb:draw=independent")
    bench(f"{job} --pulls 2e4 --algorithm ucb --fan-out 16", ", 128 trials in step")
    bench(f"{job} --pulls 2e3 --algorithm ucb --fan-out dense", ", dense argmax")
    bench(f"{job} --trials 256 --algorithm ucb", ", two cores", cores=2)
    if smpybandits:
        means = json.dumps(np.asarray(jb.datasets.caption_contest(641).means).tolist())
        printed = python(["-c", SMPYBANDITS], 1, smpybandits, input=means)
        row("SMPyBandits UCB", float(printed.split()[-1]), baseline)


def screen() -> None:
    names = "--algorithm ucb --algorithm infinite-ucb --algorithm evalue-search"
    baseline = bench(f"drosophila --threshold 0 --pulls 1e5 --trials 64 {names}", " (discovery)")
    row("NumPy baseline on the screen", baseline, baseline)


def seconds(run: Callable[[], object]) -> float:
    run()  # compiles
    began = time.perf_counter()
    run()
    return time.perf_counter() - began


def scale() -> None:
    def cost(n: int) -> float:
        arms, algorithm = jb.synthetic.captions(n), jb.good_arm.ucb()
        return seconds(lambda: jb.simulate(algorithm, arms, pulls=1.2e6, trials=16, progress=False))

    print(f"A pull among 10^6 arms costs {cost(10**6) / cost(10**4):.2f} times one among 10^4.")


def sweep() -> None:
    arms, factory = jb.synthetic.captions(), jb.good_arm.infinite_lucb
    grid = {"delta": np.geomspace(0.001, 0.09, 8), "exploration": np.linspace(0.5, 1.2, 8)}
    swept = seconds(lambda: jb.sweep(factory, arms, grid=grid, pulls=2e4, trials=8, progress=False))
    lone = seconds(lambda: jb.simulate(factory(), arms, pulls=2e4, trials=512, progress=False))
    print(f"A 64-cell sweep costs {swept / lone:.2f} times a lone run with as many trials.")


def figure1() -> None:
    arms, began = jb.datasets.caption_contest(641), time.perf_counter()
    both = [jb.good_arm.lucb(), jb.good_arm.infinite_lucb()]
    jb.compare(both, arms, pulls=3e6, trials=100, progress=False)
    print(f"LUCB and ILUCB at Figure 1's size take {time.perf_counter() - began:.0f} s in all.")


def memory() -> None:
    for pulls in (1_000, 10_000):
        code = (
            "import resource, jaxbandit as jb; arms = jb.datasets.caption_contest(641);"
            f"jb.simulate(jb.good_arm.ucb(), arms, pulls={pulls}, trials=10_000, progress=False);"
            "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)"
        )
        print(f"10,000 trials of {pulls:,} pulls peak at {float(python(['-c', code], 2)):.0f} MiB.")


def main() -> None:
    sections: dict[str, Callable[[], None]] = {
        "captions": lambda: captions(args.smpybandits),
        **{section.__name__: section for section in (screen, scale, sweep, figure1, memory)},
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; default all")
    parser.add_argument("--smpybandits", metavar="PYTHON", help="a Python that has SMPyBandits")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(sections):
        parser.error(f"unknown section {unknown.pop()}")
    print(
        "| implementation | ns a pull | times the NumPy baseline | compiling |\n|---|--:|--:|--:|"
    )
    for name in args.sections or sections:
        sections[name]()


if __name__ == "__main__":
    main()
