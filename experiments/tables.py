"""How the time and memory of `read_arms` compare with those of `pandas.read_csv`, and grow."""

import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import jaxbandit as jb
from experiments._shared import table

SMALL, LARGE, REPEATS = 250_000, 1_000_000, 5


def layouts(rows: int) -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng(0)
    names = np.char.add("arm ", np.arange(rows).astype(str))
    few, views = names[rng.integers(34, size=rows)], rng.integers(100, 1000, rows)
    columns = {
        "Click log, 34 arms": {"arm": few, "clicked": rng.integers(2, size=rows)},
        "Measurements, 34 arms": {"arm": few, "reward": rng.normal(size=rows)},
        "Log with two rival columns": {"skin": few, "clicked": rng.integers(2, size=rows)}
        | {"country": rng.choice(["FR", "JP", "BR"], rows), "revenue": views / 100},
        "Counts, an arm a row": {"name": names, "clicks": rng.binomial(views, 0.1), "views": views},
        "Means, an arm a row": {"name": names, "mean": rng.normal(size=rows), "sd": views / 100},
        "Replicates, an arm a row": {"gene": names}
        | {f"rep{i}": rng.normal(size=rows).round(3) for i in (1, 2, 3)},
        "Means, labelled by numbers": {"id": np.arange(rows), "mean": rng.normal(size=rows)}
        | {"sd": views / 100},
        "Means in a column called score": {"name": names, "score": rng.normal(size=rows)}
        | {"sd": views / 100},
        "Ratings, an arm a row": {"item": names}
        | {f"{stars} stars": rng.integers(1, 500, rows) for stars in range(1, 6)},
    }
    return {name: pd.DataFrame(layout) for name, layout in columns.items()}


def seconds(read: Callable[[Path], object], path: Path) -> float:
    """The least CPU time of several readings."""

    def once() -> float:
        start = time.process_time()
        read(path)
        return time.process_time() - start

    return min(once() for _ in range(REPEATS))


def peak_bytes(path: Path) -> int:
    """Of what Python and NumPy allocate."""
    tracemalloc.start()
    jb.read_arms(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    warnings.filterwarnings("ignore", ".*another column may be meant")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small.csv"), Path(folder, "large.csv")
        for name, frame in layouts(LARGE).items():
            frame[:SMALL].to_csv(small, index=False)
            frame.to_csv(large, index=False)
            ours = seconds(jb.read_arms, large)
            ratios = (
                ours / seconds(pd.read_csv, large),
                ours / seconds(jb.read_arms, small),
                peak_bytes(large) / peak_bytes(small),
            )
            rows.append([name, *(f"{ratio:.1f}" for ratio in ratios)])
    growth = [f"{what} ÷ that of {SMALL:,} rows" for what in ("Time", "Memory")]
    table(f"pandas {pd.__version__}", [f"{LARGE:,} rows", "Time ÷ pandas'", *growth], rows)


if __name__ == "__main__":
    main()
