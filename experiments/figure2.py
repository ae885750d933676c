"""The paper's Figure 2 and its appendix: discoveries on the Drosophila screen, and its fit.

python -m experiments.figure2
"""

from typing import Any

import numpy as np
from scipy.stats import norm

import jaxbandit as jb
from experiments._shared import cell, panels, run, save, table
from jaxbandit.results import style

PULLS, TRIALS = 100_000, 100
TIMES = (5_000, 10_000, 25_000, 50_000, 75_000, PULLS)
SCORE_SIGMA = np.sqrt(1 / 2)  # a score is the average of two z-scores

# All variants of IUCB share samples between nested brackets, the first of 64 arms.
ALGORITHMS = {
    "UCB": jb.discovery.ucb(0.0),
    "IUCB, 90%": jb.discovery.infinite_ucb(0.0),
    "IUCB, 50%": jb.discovery.infinite_ucb(0.0, greedy=0.5),
    "IUCB, no pruning": jb.discovery.infinite_ucb(0.0, prune=False),
    "IUCB, no cost estimate": jb.discovery.infinite_ucb(0.0, greedy=0.0),
    "IUCB, neither": jb.discovery.infinite_ucb(0.0, greedy=0.0, prune=False),
    "IUCB, deflated BH": jb.discovery.infinite_ucb(0.0, bh_level="deflated"),
    "evalue_search": jb.discovery.evalue_search(0.0),
}
PANELS = {
    "The paper's algorithms, and e-value search": [
        "IUCB, 90%",
        "IUCB, 50%",
        "UCB",
        "evalue_search",
    ],
    "IUCB less each heuristic": [n for n in ALGORITHMS if "IUCB" in n and "50" not in n],
}


def discoveries() -> None:
    arms = jb.datasets.drosophila()
    results = {
        name: run(algorithm, arms, pulls=PULLS, trials=TRIALS)
        for name, algorithm in ALGORITHMS.items()
    }
    times = np.arange(0, PULLS + 1, 100)
    curves = {
        name: result.estimate("true_discoveries", t=times) for name, result in results.items()
    }

    figure, axes = panels(1, 2)
    for ax, (title, names) in zip(axes, PANELS.items(), strict=True):
        for name in names:
            style.band(ax, times, curves[name], label=name)
        style.finish(ax, "pulls", "mean true discoveries", title)
    save(figure, "figure2")

    rows = []
    for name, result in results.items():
        counts = [cell(result.estimate("true_discoveries", t=t), ".1f") for t in TIMES]
        ahead = times[curves[name].value > curves["UCB"].value]
        last_ahead = int(ahead[-1]) if ahead.size else ""
        rows.append([name, *counts, f"{result.fdr(times).max():.4f}", last_ahead])
    table("Mean true discoveries", ["algorithm", *TIMES, "largest FDR", "last ahead of UCB"], rows)

    ours = results["evalue_search"].true_discoveries(TIMES).mean(axis=0)
    rows = []
    for name in ("IUCB, 90%", "UCB"):
        theirs = results[name].true_discoveries(TIMES).mean(axis=0)
        rows.append(
            [name, *(f"{a / b:.2f}" if b else "∞" for a, b in zip(ours, theirs, strict=True))]
        )
    table("True discoveries of evalue_search, as a multiple", ["of", *TIMES], rows)


def deconvolution() -> None:
    """For each λ: the scores with the density that the fit implies, and below them the fit."""
    scores, grid = jb.datasets.drosophila_scores(), np.arange(-80, 81) / 20
    figure, axes = panels(2, 3)
    rows = []
    for column, smoothing in enumerate((0.0, 1e-4, 1e-3)):
        tight: dict[str, Any] = {"tolerance": 1e-12} if smoothing else {}  # as for the arms
        fit = jb.deconvolve(scores, sigma=SCORE_SIGMA, grid=grid, smoothing=smoothing, **tight)
        top, bottom, title = axes[column], axes[3 + column], f"λ = {smoothing:g}"
        top.hist(scores, bins=grid[::2], density=True, log=True, color="0.75", label="scores")
        density = norm.pdf(grid[:, None], grid, SCORE_SIGMA) @ fit.weights
        top.plot(grid, density, label="fit, with noise added", **style.line(1))
        style.finish(top, "score", "density", title)
        bottom.bar(grid, fit.weights, width=0.05, log=True, color=style.COLOURS[0])
        bottom.set_ylim(1e-5, 1)
        style.finish(bottom, "true mean", "share of genes", title)

        means, spike = fit.quantiles(len(scores)), fit.weights[abs(grid) <= 0.25].sum()
        counts = int((means > 0).sum()), int((means >= 1).sum())
        loss = f"{fit.negative_log_likelihood:.5f}"
        rows.append([f"{smoothing:g}", loss, f"{spike:.3f}", *counts, str(fit.converged)])
    save(figure, "deconvolution")
    header = ["λ", "mean NLL", "mass within 0.25 of 0", "arms above 0", "at 1 or more", "converged"]
    table("Deconvolution", header, rows)


if __name__ == "__main__":
    discoveries()
    deconvolution()
