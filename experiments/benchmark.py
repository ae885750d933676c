"""Speed, waiting and memory, as ratios within this run. It needs an otherwise idle Linux machine.

python -m experiments.benchmark [SECTION ...] [--before CHECKOUT] [--smpybandits PYTHON]
"""

import argparse
import contextlib
import functools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxbandit as jb
from experiments import _plain_scan, policies
from jaxbandit.cli._bench import numpy_rate
from jaxbandit.engine._placement import TILE_OPTIONS

RUNS = 5
HERE = Path(__file__).parent.parent
DEMO = (
    "run synthetic:captions --algorithm infinite-lucb --algorithm lucb --algorithm empirical-bayes "
    "--pulls 5e4 --trials 64"
)
LONG_RUN = "run caption:641 --algorithm infinite-lucb --algorithm lucb --pulls 1e6 --trials 100"
FIRST_CALLS = """
import json, time, jaxbandit as jb
arms, algorithm = jb.datasets.caption_contest(641), jb.good_arm.infinite_lucb()
simulate = jb.simulate  # which imports the engine
moments = [time.perf_counter()]
for pulls, trials in (10_000, 16), (13_000, 20):
    simulate(algorithm, arms, pulls=pulls, trials=trials)
    moments.append(time.perf_counter())
print(json.dumps([moments[1] - moments[0], moments[2] - moments[1]]))
"""
SCALE = """
import time, jaxbandit as jb
for n in 10**4, 10**4, 10**6, 10**6:
    arms, began = jb.synthetic.captions(n), time.perf_counter()
    jb.simulate(jb.good_arm.ucb(), arms, pulls=1.2e6, trials=16)
    print(time.perf_counter() - began)
"""
PEAK_MIB = """
# Not getrusage, whose peak starts from the parent's.
print(int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024)
"""
MEMORY = """
import sys, jaxbandit as jb
jb.simulate(jb.good_arm.ucb(), jb.datasets.caption_contest(641), pulls=int(sys.argv[1]), trials=1e4)
"""
MILLION_TRIALS = """
import numpy as np, jaxbandit as jb
arms = jb.bernoulli([0.6, *np.linspace(0.48, 0.08, 9)])
jb.simulate(jb.good_arm.ucb(), arms, pulls=2_000, trials=1e6).summary()
"""
MILLION_AVERAGES = """
import numpy as np, jaxbandit as jb
rng = np.random.default_rng(0)
views = rng.integers(100, 1_000, 10**6)
jb.deconvolve(rng.binomial(views, rng.beta(8, 792, 10**6)), counts=views)
"""
SIZES = """
import json, sys, time, numpy as np, jaxbandit as jb
for n, trials, pulls in json.loads(sys.argv[1]):
    arms, times = jb.bernoulli(np.linspace(0.3, 0.6, n)), []
    for _ in range(6):
        began = time.perf_counter()
        jb.simulate(jb.good_arm.ucb(), arms, pulls=pulls, trials=trials)
        times.append(time.perf_counter() - began)
    print(np.median(times[1:]))
"""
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


def python(
    arguments: Sequence[str],
    cores: int,
    checkout: Path = HERE,
    program: str = sys.executable,
    **io: Any,
) -> str:
    """What a fresh process prints, pinned to some cores and with the package of a checkout."""
    allowed = ",".join(map(str, sorted(os.sched_getaffinity(0))[-cores:]))
    with tempfile.TemporaryDirectory() as folder:
        return subprocess.run(
            ["taskset", "-c", allowed, program, *arguments],
            stdout=subprocess.PIPE,
            text=True,
            check=True,
            cwd=folder,
            env={**os.environ, "PYTHONPATH": str(checkout.resolve())},
            **io,
        ).stdout


def seconds(run: Callable[..., object], *arguments: Any, **options: Any) -> float:
    began = time.perf_counter()
    run(*arguments, **options)
    return time.perf_counter() - began


def spread(values: Sequence[float], form: str = ".3g") -> str:
    """The median, with the least and the most."""
    return f"{statistics.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def pinned(cores: int, run: Callable[[], float]) -> float:
    """`run()` with all of this process's threads on some cores."""
    allowed = sorted(os.sched_getaffinity(0))

    def pin(cores: list[int]) -> None:
        for thread in Path("/proc/self/task").iterdir():
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread.name), cores)

    pin(allowed[-cores:])
    try:
        return run()
    finally:
        pin(allowed)


def speed(args: argparse.Namespace) -> None:
    """Each run of an algorithm comes straight after one of the baseline, on the same arms."""
    captions, screen = jb.datasets.caption_contest(641), jb.datasets.drosophila()
    good, find = jb.good_arm, jb.discovery
    symmetric = find.evalue_search(0, evalue="symmetric")
    rows: dict[str, tuple[jb.Algorithm, dict[str, Any]]] = {
        "good_arm.ucb()": (good.ucb(), {}),
        "good_arm.ucb(), with fan_out=16": (good.ucb(), {"fan_out": 16, "pulls": 2e4}),
        "good_arm.infinite_lucb()": (good.infinite_lucb(), {}),
        'good_arm.infinite_lucb(draw="independent")': (good.infinite_lucb(draw="independent"), {}),
        "good_arm.empirical_bayes()": (good.empirical_bayes(), {}),
        "discovery.evalue_search(0)": (find.evalue_search(0), {}),
        "discovery.evalue_search(0), with plate=5_000": (find.evalue_search(0), {"plate": 5_000}),
        'discovery.evalue_search(0, evalue="symmetric")': (symmetric, {}),
        "discovery.ucb(0)": (find.ucb(0), {}),
        'discovery.infinite_ucb(0, draw="nested")': (find.infinite_ucb(0, draw="nested"), {}),
        "discovery.infinite_ucb(0)": (find.infinite_ucb(0), {}),
    }

    def rate(algorithm: jb.Algorithm, arms: jb.Arms, cores: int = 1, **options: Any) -> float:
        job = {"pulls": 1e5, "trials": 64, "progress": False, **options}
        return float(
            job["pulls"]
            * job["trials"]
            / pinned(cores, lambda: seconds(jb.simulate, algorithm, arms, **job))
        )

    def row(name: str, measure: Callable[[], float], arms: jb.Arms) -> None:
        pairs = [(pinned(1, lambda: numpy_rate(arms)), measure()) for _ in range(RUNS)]
        ours, base = (
            1e9 / statistics.median(rates) for rates in list(zip(*pairs, strict=True))[::-1]
        )
        ratios = spread([own / theirs for theirs, own in pairs])
        print(f"| {name} | {ours:,.0f} | {base:,.0f} | {ratios} |", flush=True)

    print("| algorithm | ns a pull | the baseline's | times as fast |\n|---|--:|--:|--:|")
    for name, (algorithm, options) in rows.items():
        arms = captions if algorithm.goal == "good_arm" else screen
        rate(algorithm, arms, **options)  # compiles
        row(f"`{name}`", functools.partial(rate, algorithm, arms, **options), arms)
    if args.smpybandits:
        means = json.dumps(np.asarray(captions.means).tolist())
        row(
            "SMPyBandits UCB",
            lambda: float(
                python(["-c", SMPYBANDITS], 1, program=args.smpybandits, input=means).split()[-1]
            ),
            captions,
        )
    one, two = (
        functools.partial(rate, good.ucb(), captions, cores, trials=256) for cores in (1, 2)
    )
    print(
        f"\nTwo cores run UCB {spread([two() / one() for _ in range(RUNS)])} times as fast as one."
    )


def cost(algorithm: jb.Algorithm, n: int, trials: int, pulls: int, **options: Any) -> float:
    """Nanoseconds a pull of a whole `simulate` call among n Bernoulli arms, on one core."""
    arms = jb.bernoulli(np.linspace(0.3, 0.6, n))
    job = {"pulls": pulls, "trials": trials, "progress": False, **options}
    return 1e9 * pinned(1, lambda: seconds(jb.simulate, algorithm, arms, **job)) / (pulls * trials)


@functools.cache
def plain_scan(rule: _plain_scan.Rule, n: int, pulls: int) -> Callable[[], float]:
    """What measures the plain scan's nanoseconds a pull, with the settings that suit it best.

    Those are one of five batch sizes, and either XLA's default options or the dense layout's.
    """
    rates = np.linspace(0.3, 0.6, n, dtype=np.float32)

    def timer(batch: int, options: dict[str, Any] | None) -> Callable[[], float]:
        counts = functools.partial(_plain_scan.counts, rule, pulls=pulls, trials=batch)
        compiled = jax.jit(counts).lower(rates).compile(options)

        def run() -> None:
            compiled(rates).block_until_ready()

        return lambda: 1e9 * pinned(1, lambda: seconds(run)) / (pulls * batch)

    timers = [timer(batch, x) for batch in (16, 64, 256, 1024, 4096) for x in (None, TILE_OPTIONS)]
    # They take turns, so that a slow spell of the machine handicaps none of them.
    costs = [[measure() for measure in timers] for _ in range(3)]
    return timers[int(np.min(costs, axis=0).argmin())]


def few_arms(_: argparse.Namespace) -> None:
    """Each run comes straight after one of the plain scan."""
    good, lil, long, short = jb.good_arm, _plain_scan.lil_ucb, (4096, 2048), (100_000, 100)
    rows = [
        ("`good_arm.ucb()`", good.ucb(), lil, 2, long),
        ("`good_arm.ucb()`", good.ucb(), lil, 10, long),
        ("`good_arm.ucb()`", good.ucb(), lil, 10, short),
        ("`good_arm.lucb()`", good.lucb(), lil, 10, long),
        ("`good_arm.certify(0)`", good.certify(0), lil, 10, long),
        ("`discovery.evalue_search(0.55)`", jb.discovery.evalue_search(0.55), lil, 10, long),
        ("UCB1 as a `policy`", jb.policy(policies.ucb1), _plain_scan.ucb1, 10, long),
    ]
    print("| algorithm | arms | trials | pulls | ns a pull | the scan's | times as fast |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, algorithm, rule, n, (trials, pulls) in rows:
        rival = plain_scan(rule, n, pulls)
        pairs = [(rival(), cost(algorithm, n, trials, pulls)) for _ in range(RUNS + 1)][1:]
        theirs, ours = np.median(pairs, axis=0)
        ratios = spread([plain / own for plain, own in pairs])
        print(f"| {name} | {n} | {trials:,} | {pulls:,} | {ours:.1f} | {theirs:.1f} | {ratios} |")


def crossing(args: argparse.Namespace) -> None:
    """Where the dense layout stops paying, and that no size is slower than in another release."""
    print("| arms | dense, ns a pull | trees | dense is this many times as fast |")
    print("|--:|--:|--:|--:|")
    for n in 8, 16, 32, 64:
        run = functools.partial(cost, jb.good_arm.ucb(), n)
        # Trees are the default for so few trials, and their cost for a pull is the same with more.
        pairs = [(run(1024, 2048, fan_out="dense"), run(127, 16384)) for _ in range(RUNS + 1)][1:]
        dense, trees = np.median(pairs, axis=0)
        print(f"| {n} | {dense:.1f} | {trees:.1f} | {spread([b / a for a, b in pairs])} |")
    if args.before:
        sizes = [
            (2, 128, 8192),
            (16, 128, 8192),
            (16, 16, 65536),
            (32, 1024, 2048),
            (100, 8192, 200),
        ]
        now, then = (
            np.array(python(["-c", SIZES, json.dumps(sizes)], 1, checkout).split(), float)
            for checkout in args.checkouts
        )
        for (n, trials, pulls), ratio in zip(sizes, now / then, strict=True):
            print(
                f"{n} arms, {trials:,} trials of {pulls:,} pulls: {ratio:.2f} of the earlier time"
            )


def stepper(_: argparse.Namespace) -> None:
    """A user's `jit(vmap(scan(step)))`, over `simulate` with the same layout and with its own."""
    good, trials, pulls = jb.good_arm, 128, 8_192
    captions, keys = jb.synthetic.captions(), jax.random.split(jax.random.key(0), trials)
    print("| algorithm | ns a step | over `fan_out=16` | over `simulate` |\n|---|--:|--:|--:|")
    for algorithm in good.ucb(), good.infinite_lucb(), jb.discovery.evalue_search(0.3):
        sim = jb.stepper(algorithm, captions, pulls=pulls)

        def trial(key: jax.Array, sim: Any = sim) -> Any:
            state, _ = jax.lax.scan(lambda x, _: sim.step(x), sim.init(key), length=pulls)
            return sim.view(state)._replace(brackets=None)

        own = jax.jit(jax.vmap(trial))
        job = functools.partial(jb.simulate, algorithm, captions, pulls=pulls, trials=trials)
        ways = (
            lambda own=own: jax.block_until_ready(own(keys)),
            functools.partial(job, fan_out=16, progress=False),
            functools.partial(job, progress=False),
        )
        runs = [[pinned(1, lambda way=way: seconds(way)) for way in ways] for _ in range(RUNS + 1)]  # type: ignore[misc]
        ours, in_step, usual = np.transpose(runs[1:])  # The first compiles.
        ratios = " | ".join(spread((ours / other).tolist()) for other in (in_step, usual))
        print(f"| `{algorithm.name}` | {1e9 * np.median(ours) / trials / pulls:.0f} | {ratios} |")


def pairing(_: argparse.Namespace) -> None:
    """How much less two neighbouring settings differ by chance under `pairing="arm"`."""
    print("| arms | regret | variance falls by | a pull costs | time to an equal interval |")
    print("|--:|---|--:|--:|--:|")
    for n, trials, pulls in (10, 8_192, 1_024), (1_000, 2_048, 20_000):
        job = functools.partial(
            jb.sweep,
            jb.good_arm.ucb,
            jb.bernoulli(np.linspace(0.3, 0.6, n)),
            grid={"exploration": [0.4, 0.5]},
            pulls=pulls,
            keep_counts=True,
            progress=False,
        )
        cells = [job(trials=trials, pairing=way).results for way in ("pull", "arm")]
        timed = [
            functools.partial(seconds, job, trials=trials // 8, pairing=x) for x in ("pull", "arm")
        ]
        times = np.array([[pinned(1, run) for run in timed] for _ in range(RUNS + 1)][1:])
        costs = (times[:, 1] / times[:, 0]).tolist()
        for regret in "simple", "cumulative":
            by_pull, by_arm = (
                np.var(np.subtract(*(getattr(cell, f"{regret}_regret")() for cell in both)))
                for both in cells
            )
            fall, cost = by_pull / by_arm, statistics.median(costs)
            print(f"| {n:,} | {regret} | {fall:.1f} | {spread(costs)} | {cost / fall:.2f} |")


def waiting(args: argparse.Namespace) -> None:
    def calls(checkout: Path) -> list[float]:
        return list(json.loads(python(["-c", FIRST_CALLS], 1, checkout)))

    def command(words: str, checkout: Path) -> float:
        return seconds(python, ["-m", "jaxbandit", *words.split(), "--quiet"], 2, checkout)

    with tempfile.TemporaryDirectory() as os.environ["JAXBANDIT_CACHE"]:
        print(f"The demo's command takes {command(DEMO, HERE):.1f} s the first time.")
        runs = [[(*calls(x), command(DEMO, x)) for x in args.checkouts] for _ in range(RUNS)]
        long_runs = [command(LONG_RUN, checkout) for checkout in args.checkouts]
    for i, checkout in enumerate(args.checkouts):
        first, second, demo = (spread(column) for column in np.array(runs)[:, i].T.tolist())
        print(f"{checkout}: first call {first} s, and second {second} s")
        print(f"{checkout}: the demo again {demo} s; the long run {long_runs[i]:.1f} s")
    print("The second call over the first:", spread([run[0][1] / run[0][0] for run in runs], ".2f"))
    for column, name in (0, "first call"), (2, "demo"):
        if args.before:
            print(
                f"The {name} over the earlier one:",
                spread([now[column] / then[column] for now, then in runs], ".2f"),
            )


def scale(args: argparse.Namespace) -> None:
    runs = [[python(["-c", SCALE], 2, x).split() for x in args.checkouts] for _ in range(RUNS)]
    for checkout, (_, few, _, many) in zip(
        args.checkouts, np.array(runs, float).transpose(1, 2, 0), strict=True
    ):
        print(f"{checkout}: 10^6 arms take {spread(many)} s, {spread(many / few)} times 10^4.")


def sweep(_: argparse.Namespace) -> None:
    arms, factory = jb.synthetic.captions(), jb.good_arm.infinite_lucb
    grid = {"delta": np.geomspace(0.001, 0.09, 8), "exploration": np.linspace(0.5, 1.2, 8)}
    swept = functools.partial(
        jb.sweep, factory, arms, grid=grid, pulls=2e4, trials=8, progress=False
    )
    lone = functools.partial(jb.simulate, factory(), arms, pulls=2e4, trials=512, progress=False)
    ratios = [seconds(swept) / seconds(lone) for _ in range(RUNS + 1)][1:]  # the first compiles
    print(f"A 64-cell sweep costs {spread(ratios)} times a lone run with as many trials.")


def memory(args: argparse.Namespace) -> None:
    for checkout in args.checkouts:
        short, long = (
            float(python(["-c", MEMORY + PEAK_MIB, pulls], 2, checkout))
            for pulls in ("1000", "10000")
        )
        print(f"{checkout}: 10,000 trials peak at {short:.0f} MiB, or {long:.0f} if longer.")


def millions(_: argparse.Namespace) -> None:
    """Whole processes, with their imports and compilation."""
    jobs = {"A million trials": MILLION_TRIALS, "Deconvolving a million": MILLION_AVERAGES}
    for name, code in jobs.items():
        times, peaks = [], []
        for _run in range(RUNS):
            began = time.perf_counter()
            peaks.append(float(python(["-c", code + PEAK_MIB], 2)))
            times.append(time.perf_counter() - began)
        print(f"{name}: {spread(times)} s, and a peak of {spread(peaks, ',.0f')} MiB.")


def main() -> None:
    sections = {
        section.__name__: section
        for section in (
            speed,
            few_arms,
            crossing,
            stepper,
            pairing,
            waiting,
            scale,
            sweep,
            memory,
            millions,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; default all")
    parser.add_argument("--before", type=Path, metavar="CHECKOUT", help="a release to compare with")
    parser.add_argument("--smpybandits", metavar="PYTHON", help="a Python that has SMPyBandits")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(sections):
        parser.error(f"unknown section {unknown.pop()}")
    args.checkouts = [HERE, args.before] if args.before else [HERE]
    for name in args.sections or sections:
        sections[name](args)


if __name__ == "__main__":
    main()
