"""Check Track-and-Stop against its published stopping times, and time it beside NumPy."""

import argparse
import time
from typing import Any

import numpy as np

import jaxbandit as jb
from experiments._shared import cell, table
from jaxbandit import _shares
from jaxbandit.results import intervals

DELTA, PULLS = 0.1, 10**6
PUBLISHED = {(0.5, 0.45, 0.43, 0.4): 4_052, (0.3, 0.21, 0.2, 0.19, 0.18): 1_406}  # mean pulls


def in_numpy(means: Any, trials: int, seed: int = 0) -> Any:
    """[trials] stopping times with the customary threshold, by the package's own arithmetic.

    All trials pull together, in float32, and those that have stopped leave the arrays.
    """
    rng, n = np.random.default_rng(seed), len(means)
    arms, times = np.arange(n)[:, None], []
    count = np.ones((n, trials), np.float32)
    total = (rng.random((n, trials)) < means[:, None]).astype(np.float32)
    for t in range(n, PULLS):
        mean = total / count
        best, is_leader = mean.max(0), arms == mean.argmax(0)
        gap, own = best - mean, (count * is_leader).sum(0)
        leaders, rivals = _shares.bernoulli_variances(best, mean, count / own)
        evidence = gap**2 / (2 * (leaders / own + rivals / count))
        stops = (is_leader | (evidence > np.log((1 + np.log(t)) / DELTA))).all(0)

        gap = np.where(is_leader, np.inf, np.maximum(gap, 1e-30))
        hardness = (gap.min(0) / gap) ** 2
        ratio = _shares.optimal_ratios(hardness * leaders, hardness * rivals, 3)
        leaders, rivals = _shares.bernoulli_variances(best, mean, ratio)
        ratio = _shares.optimal_ratios(hardness * leaders, hardness * rivals, 3) + is_leader
        is_starved = count.min(0) < t**0.5 - n / 2
        arm = np.where(is_starved, -count, t * ratio / ratio.sum(0) - count).argmax(0)
        count += (is_pulled := arms == arm)
        total += is_pulled & (rng.random(len(arm)) < means[arm])
        if stops.any():
            times += [t] * int(stops.sum())
            count, total = count.compress(~stops, 1), total.compress(~stops, 1)
            if stops.all():
                return np.array(times)
    raise RuntimeError("a trial did not stop, so its time is not known")


def simulated(means: Any, stopping: str, trials: int) -> Any:
    algorithm = jb.good_arm.track_and_stop(delta=DELTA, stopping=stopping)
    result = jb.simulate(algorithm, jb.bernoulli(means), pulls=PULLS, trials=trials)
    if not result.stopped.all():
        raise RuntimeError("a trial did not stop, so its time is not known")
    return result


def stopping_times(trials: int) -> None:
    rows = []
    for stopping, size in ("customary", trials), ("proven", trials // 10):
        for means, published in PUBLISHED.items():
            result = simulated(means, stopping, size)
            known = published if stopping == "customary" else ""
            ours, wrong = (
                intervals.mean(result.stopping_time),
                int(result.recommendation().astype(bool).sum()),
            )
            rows.append([str(means), stopping, size, known, cell(ours), wrong])
    header = ["means", "threshold", "trials", "published", "ours", "wrong stops"]
    table("Mean pulls for Track-and-Stop to stop", header, rows)


def speed(trials: int) -> None:
    """On the five arms. It is CPU time over all cores, so that neither gains from more threads."""
    means, seconds = [*PUBLISHED][1], [time.process_time()]
    for _ in range(2):  # The first run may compile.
        simulated(means, "customary", trials)
        seconds.append(time.process_time())
    plain = in_numpy(np.array(means), trials)
    first, again, numpy = np.diff([*seconds, time.process_time()])
    row = [*(f"{x:.1f}" for x in (first, again, numpy, numpy / again)), cell(intervals.mean(plain))]
    header = ["first run", "compiled", "NumPy", "ratio", "NumPy's mean pulls"]
    table(f"Seconds of CPU time for {trials:,} trials", header, [row])


def main() -> None:
    parts = {part.__name__: part for part in (stopping_times, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--trials", type=int, default=10_000)
    args = parser.parse_args()
    for name in args.only:
        parts[name](args.trials)


if __name__ == "__main__":
    main()
