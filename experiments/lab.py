"""Error rates under real noise, discoveries with no σ, what few rounds of plates find, and pilots.

python -m experiments.lab [errors] [screens] [plates] [pilots] [added]
"""

import functools
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxbandit as jb
from experiments._shared import cell, run_sections, table
from jaxbandit.discovery import evalue_search
from jaxbandit.live.rehearsal import Rehearsal
from jaxbandit.log.design import DesignOptions
from jaxbandit.log.trial import LiveTrial
from jaxbandit.planning._by_hand import Retest
from jaxbandit.protocol import objective_of
from jaxbandit.results import intervals

MEANS = np.repeat([0.0, 1.0], [97, 3])
SYMMETRIC = evalue_search(0.0, evalue="symmetric")
NOISES: dict[str, tuple[Callable[[Any, Any], Any], float]] = {  # each with the σ that is stated
    "normal, 1.5 times the stated σ": (lambda key, arm: jax.random.normal(key), 2 / 3),
    "Student's t₃, its sd stated": (lambda key, arm: _heavy(jax.random.normal(key, (4,))), 1),
    "unequal, the pooled sd stated": (
        lambda key, arm: jax.random.normal(key) * jnp.where(arm % 10 == 0, 2.9, 0.42),
        1,
    ),
}


def _heavy(normals: jax.Array) -> jax.Array:
    """Student's t₃ with variance 1, far more quickly than `jax.random.t`."""
    return normals[0] / jnp.linalg.norm(normals[1:])


def error_rates(accepted_at: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """[trials] the false share at the end and at the first discovery, and the hits found."""
    found = accepted_at > 0
    first = accepted_at == np.where(found, accepted_at, np.inf).min(axis=1, keepdims=True)
    at_end, at_first = (x[:, MEANS == 0].sum(1) / x.sum(1).clip(1) for x in (found, first))
    return at_end, at_first, found[:, MEANS > 0].sum(1)


def under_noise(name: str, algorithm: jb.Algorithm, trials: int) -> np.ndarray:
    """[trials, n] when each arm was accepted."""
    noise, sigma = NOISES[name]
    arms = jb.from_function(
        lambda key, arm: jnp.asarray(MEANS)[arm] + noise(key, arm), means=MEANS, sigma=sigma
    )
    events = jb.simulate(algorithm, arms, pulls=1_000, trials=trials).record.accepted
    accepted_at = np.zeros((trials, len(MEANS)))
    accepted_at[events.trial, events.arm] = events.time
    return accepted_at


def on_plates(counted: bool, controlled: bool, seed: int) -> np.ndarray:
    """[n] when each arm was accepted, in four plates that each have an offset of their own.

    Rewards have exponential noise, or are `counted` clicks at about 5%. Without controls, the
    threshold is the nulls' mean over all plates, and the true σ or the range is stated.
    """
    rng = np.random.default_rng([seed, counted])
    size, controls, threshold = (30_000, 3_000, 0.05) if counted else (352, 32, 0.0)
    algorithm = evalue_search(0.0, evalue="reference") if controlled else evalue_search(threshold)
    stated: Any = {"sigma": 0.5, "reward_range": (0, 1)} if counted else {"sigma": 1.0}
    stated = {"reward_range": None} | ({"sigma": None} if controlled else stated)
    trial = LiveTrial(algorithm, len(MEANS), seed=seed, max_observations=10**6, **stated)
    for rounds in range(4, 0, -1):
        if not (plate := trial.allot([], size, rounds)):
            break
        arm, tag, wells = np.transpose(plate)
        pulls, offset = np.column_stack([arm, tag]), rng.normal(0, 0.5)
        if counted:
            rate = 0.05 * np.exp(offset - 0.125)
            rates = np.minimum(rate * (1 + MEANS[arm]), 1)
            if controlled:
                clicks = rng.binomial(wells, rates)
                trial.observe_plate(pulls, clicks, wells, rng.binomial(controls, [rate]), controls)
                continue
            rewards = rng.random(size) < rates.repeat(wells)
        else:
            rewards = MEANS[arm].repeat(wells) + offset + rng.exponential(size=size) - 1
        if controlled:
            blanks = offset + rng.exponential(size=controls) - 1
            trial.observe_plate(pulls.repeat(wells, axis=0), rewards, 1, blanks, 1)
        else:
            trial.observe(pulls.repeat(wells, axis=0), rewards)
    return trial.report().accepted_at


def errors(trials: int = 2_000) -> None:
    def runs() -> Iterator[tuple[str, str, np.ndarray]]:
        for name in NOISES:
            yield name, "known σ", under_noise(name, evalue_search(0.0), trials)
            yield name, "symmetric", under_noise(name, SYMMETRIC, trials)
        for counted, name in enumerate(("skewed, with plate offsets", "clicks, with day effects")):
            for controlled, kind in enumerate(("fixed threshold", "reference")):
                found = [on_plates(bool(counted), bool(controlled), x) for x in range(trials)]
                yield name, kind, np.array(found)

    rows = []
    for name, kind, accepted_at in runs():
        *rates, true = error_rates(accepted_at)
        rows.append(
            [name, kind, *(cell(intervals.rate(x), ".3f") for x in rates), f"{true.mean():.1f}"]
        )
    header = "noise", "e-value", "FDR at the end", "at the first discovery", "hits found, of 3"
    table(f"False discovery rates at δ = 0.05, in {trials:,} trials", header, rows)


def screens(trials: int = 1_000) -> None:
    fly, crispr = jb.datasets.drosophila(), jb.datasets.crispr_screen()
    rows = []
    for arms, threshold, pulls in (fly, 0.0, 25_000), (crispr, 1.0, 50_000):
        algorithm = evalue_search(threshold, evalue="symmetric")
        result = jb.simulate(algorithm, arms, pulls=pulls, trials=trials)
        rows.append(
            [arms.name, pulls, cell(result.estimate("true_discoveries")), f"{result.fdr():.4f}"]
        )
    table("Told no σ", ["arms", "pulls", "true discoveries", "FDR"], rows)
    found = crispr.labels[result.record.accepted.arm].astype(str)
    for name, genes in zip(
        ("essential", "non-essential"), jb.datasets.crispr_known_genes(), strict=True
    ):
        known = np.isin(crispr.labels.astype(str), genes).sum()
        print(f"Known {name} genes found: {np.isin(found, genes).sum() / trials:.1f} of {known}")


def two_stages(means: np.ndarray, rng: np.random.Generator) -> int:
    """The screen's own design: 2 wells for each gene, 12 for the top 1,000, and BH on those 12."""
    top = means[np.argsort(rng.normal(means, 2**-0.5))[-1_000:]]
    p_values = stats.norm.sf(rng.normal(top * 12**0.5))
    return int((top[stats.false_discovery_control(p_values) <= 0.05] > 0).sum())


def plates(trials: int = 100) -> None:
    fly, rng, rows = jb.datasets.drosophila(), np.random.default_rng(0), []
    for rounds, size in (3, 8_333), (5, 5_000), (5, 7_628), (65, 384):
        results = (
            jb.simulate(algorithm, fly, pulls=rounds * size, plate=size, trials=trials)
            for algorithm in (evalue_search(0.0), SYMMETRIC)
        )
        rows.append(
            [f"{rounds} × {size:,}", *(cell(x.estimate("true_discoveries")) for x in results)]
        )
    staged = intervals.mean([two_stages(np.asarray(fly.means), rng) for _ in range(trials)])
    rows.append(["two stages, 38,142", cell(staged), ""])
    table("True discoveries on the Drosophila arms", ["plates", "σ known", "symmetric"], rows)


GENES = np.repeat([1.2, 0.0], [60, 540])
PILOTS = {  # the means that each pilot measured
    "of these genes": GENES,
    "pure noise": 0 * GENES,
    "misleading: 60 nulls look like the hits": GENES[::-1],
}


def after_pilot(
    pilot: np.ndarray | None, rng: np.random.Generator, steering: str = "learnt"
) -> np.ndarray:
    """The genes that three plates of 384 accept, after a [genes, replicates] `pilot`."""
    named = None if pilot is None else dict(enumerate(pilot))
    options = DesignOptions(reference="mock", pilot=named, rounds=3, seed=int(rng.integers(2**32)))
    experiment = Rehearsal(evalue_search(0.0, steering=steering), jb.gaussian(GENES), options)
    means = np.append(GENES, 0)
    outcome = experiment.run(384, lambda wells: rng.normal(means[wells]) + rng.normal(0, 0.5))
    assert outcome.accepted_after is not None
    return np.flatnonzero(outcome.accepted_after)


def by_hand(pilot: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The same for 10 wells of each of the pilot's best 105, and Benjamini-Hochberg once."""
    seen = jb.gaussian(pilot.mean(axis=1), counts=np.full(len(pilot), pilot.shape[1]))
    objective, no_controls = objective_of(evalue_search(0.0)), np.zeros(len(GENES), bool)
    retest = Retest.after(seen, objective, no_controls, wells=3 * 352, controls=3 * 32)
    return retest.run(105, jb.gaussian(GENES), np.array([len(GENES) - 1]), rng)[0]


def pilots(trials: int = 200) -> None:
    def row(name: str, method: str, run: Callable[[Any, Any], np.ndarray]) -> list[str]:
        streams = (np.random.default_rng(seed) for seed in range(trials))
        found = [GENES[run(x.normal(PILOTS.get(name, GENES), size=(3, 600)).T, x)] for x in streams]
        hits = intervals.mean([np.count_nonzero(x) for x in found])
        false = intervals.rate(np.array([np.mean(x == 0) if len(x) else 0 for x in found]))
        return [name, method, cell(hits, ".1f"), cell(false, ".3f")]

    rows = [row("none", "evalue_search", lambda _, rng: after_pilot(None, rng))]
    for name in PILOTS:
        rows += [row(name, "evalue_search", after_pilot), row(name, "by hand", by_hand)]
    ordered = functools.partial(after_pilot, steering="evidence")
    rows.append(row("of these genes", "steering='evidence'", ordered))
    header = "pilot", "method", "hits found, of 60", "FDR"
    table(f"Three plates of 384 after a pilot of 600 genes, in {trials} trials", header, rows)


STATED: dict[str, dict[str, Any]] = {  # what makes an experiment choose each e-value
    "normal": {"sigma": 1.0},
    "bernoulli": {"reward_range": (0, 1)},
    "symmetric": {},
    "reference": {"reference": "mock"},
}


def with_added_arms(evalue: str, seed: int, delta: float = 0.05) -> np.ndarray:
    """[n] the plate of four after which each arm was accepted, or 0.

    The experiment starts with the 50 of 97 nulls that did best in a pilot, and uses that pilot. The
    other nulls and the three hits are added after the first plate.
    """
    rng, means = np.random.default_rng(seed), np.append(MEANS, 0)

    def measure(arms: Any) -> np.ndarray:
        if evalue == "bernoulli":
            return rng.binomial(1, 0.3 + 0.5 * means[arms]) * 1.0
        skewed = rng.exponential(size=len(arms)) - 1 + rng.normal()
        noises = {"symmetric": rng.standard_t(3, len(arms)) / 3**0.5, "reference": skewed}
        return means[arms] + noises.get(evalue, rng.normal(size=len(arms)))

    pilot = measure(np.arange(97).repeat(3)).reshape(97, 3)
    first, accepted_at = np.argsort(-pilot.mean(axis=1))[:50], np.zeros(len(MEANS))
    search = evalue_search(0.3 if evalue == "bernoulli" else 0.0, delta=delta)
    options: Any = {"pilot": dict(enumerate(pilot)), "capacity": len(MEANS), **STATED[evalue]}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder, "screen.db")
        experiment = jb.Experiment.create(path, search, first, rounds=4, seed=seed, **options)
        for number in range(1, 5):
            plate = experiment.ask(384, repeats=True)
            arms = [len(MEANS) if x.label == "mock" else int(x.label) for x in plate]
            experiment.tell(dict(zip(plate, measure(arms), strict=True)))
            found = np.array(experiment.status().discoveries, int)
            accepted_at[found[accepted_at[found] == 0]] = number
            if number == 1:
                experiment.add(np.setdiff1d(np.arange(len(MEANS)), first))
    return accepted_at


def added(trials: int = 40) -> None:
    rows = []
    for evalue in STATED:
        *rates, true = error_rates(np.array([with_added_arms(evalue, x) for x in range(trials)]))
        rows.append(
            [evalue, *(cell(intervals.rate(x), ".3f") for x in rates), f"{true.mean():.1f}"]
        )
    header = "e-value", "FDR at the end", "at the first discovery", "hits found, of 3"
    table(f"A pilot of lucky nulls, and arms added later, in {trials:,} trials", header, rows)


if __name__ == "__main__":
    run_sections(errors, screens, plates, pilots, added)
