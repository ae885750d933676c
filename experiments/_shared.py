"""What the figure scripts share: simulations that are kept, Markdown tables and PNG files."""

import hashlib
import io
import math
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import jaxbandit as jb
from jaxbandit._overwrite import replacing
from jaxbandit.results import Estimate

ROOT = Path(__file__).parent.parent
RESULTS = ROOT / "output" / "experiments"
FIGURES = ROOT / "docs" / "figures"


def run(
    algorithm: jb.Algorithm,
    arms: jb.Arms,
    *,
    pulls: int,
    trials: int,
    at: Sequence[int] = (),
    seed: int = 0,
) -> Any:
    """`jb.simulate`, or its saved result. Delete `RESULTS` to simulate afresh."""
    request = (sorted(algorithm.settings.items()), arms.name, pulls, trials, list(at), seed)
    digest = hashlib.sha256(repr(request).encode() + np.asarray(arms.means).tobytes()).hexdigest()
    path = RESULTS / f"{algorithm.name}-{digest[:12]}.npz"
    if path.exists():
        return jb.load(path)
    start = time.process_time()
    result = jb.simulate(algorithm, arms, pulls=pulls, trials=trials, at=at, seed=seed)
    print(f"{result!r} took {time.process_time() - start:.0f} s of CPU", file=sys.stderr)
    RESULTS.mkdir(parents=True, exist_ok=True)
    result.save(path)
    return result


def run_sections(*sections: Callable[[], None]) -> None:
    """Those that the command line names, or else all."""
    named = {section.__name__: section for section in sections}
    if unknown := set(sys.argv[1:]) - set(named):
        sys.exit(f"sections are {', '.join(named)}; got {', '.join(sorted(unknown))}")
    for chosen in sys.argv[1:] or named:
        named[chosen]()


def cell(estimate: Estimate, form: str = ",.0f") -> str:
    """Such as "12 [10, 14]". A censored median is "≥10", the low end of its interval."""
    value, low, high = (f"{x:{form}}" if math.isfinite(x) else "∞" for x in estimate)
    if math.isinf(estimate.value):
        return f"≥{low}"
    return value if low == high else f"{value} [{low}, {high}]"


def table(title: str, header: Iterable[Any], rows: Iterable[Iterable[Any]]) -> None:
    """Print a Markdown table. Whole numbers get thousands separators."""
    lines = [[f"{x:,}" if isinstance(x, int) else str(x) for x in row] for row in (header, *rows)]
    lines.insert(1, ["---"] * len(lines[0]))
    print(f"{title}\n", *(f"| {' | '.join(line)} |" for line in lines), "", sep="\n", flush=True)


def panels(rows: int, columns: int) -> tuple[Figure, list[Any]]:
    """A figure and its axes, row by row."""
    size = (5.4 * columns, 3.9 * rows)
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    return figure, list(axes.flat)


def save(figure: Figure, name: str) -> None:
    """Write a figure to docs/figures/<name>.png, and close it."""
    figure.savefig(drawn := io.BytesIO(), format="png", dpi=100)
    plt.close(figure)
    save_image(drawn, name)


def save_image(source: Path | io.BytesIO, name: str) -> None:
    """Copy a PNG to docs/figures/<name>.png, with a palette so that the file stays small."""
    FIGURES.mkdir(parents=True, exist_ok=True)
    with replacing(FIGURES / f"{name}.png") as file:
        file.write(with_palette(source))


def with_palette(source: Path | io.BytesIO) -> bytes:
    """A PNG in 256 colours. Refining them by k-means keeps the pale bands in their lines' hues."""
    image = Image.open(source).convert("RGB").quantize(256, Image.Quantize.MEDIANCUT, kmeans=1_000)
    image.save(small := io.BytesIO(), "png", optimize=True)
    return small.getvalue()
