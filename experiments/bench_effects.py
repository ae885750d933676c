"""What the faults of a real bench do to an experiment, and how often `status` warns of them.

`layout` screens through gradients, edge effects and uneven cell counts. `checks` gives the share of
runs whose guarantee is withdrawn, with and without cause. Name one, or run both.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxbandit as jb
from experiments import _shared
from jaxbandit.live._controls import failed_plates
from jaxbandit.live.answers import read_answers
from jaxbandit.live.session import LabSession
from jaxbandit.log.design import DesignOptions

RUNS = 40
WELLS, ROWS, COLUMNS = 384, 16, 24
_ROW, _COLUMN = np.divmod(np.arange(WELLS), COLUMNS)
GRADIENT = np.linspace(0.5, -0.5, WELLS)
EDGES = -1.0 * (np.isin(_ROW, [0, ROWS - 1]) | np.isin(_COLUMN, [0, COLUMNS - 1]))
SEARCH = jb.discovery.evalue_search(0.0)

# From a generator, the round, and each request's true mean and count, to the answers.
Measure = Callable[[np.random.Generator, int, np.ndarray, np.ndarray], Any]


def run(
    means: np.ndarray,
    measure: Measure,
    seed: int,
    *,
    algorithm: jb.Algorithm = SEARCH,
    rounds: int = 4,
    size: int = WELLS,
    form: str | None = "repeats",
    **options: Any,
) -> jb.live.Status:
    """An experiment in memory. A reference's mean is NaN, for `measure` to know it by."""
    experiment = jb.Experiment.__new__(jb.Experiment)
    design = DesignOptions(seed=seed, rounds=rounds, **options)
    experiment._session = LabSession.create(None, algorithm, range(len(means)), design)
    rng, means = np.random.default_rng(seed), np.append(means, np.nan)
    for number in range(rounds):
        if plate := experiment.ask(size, repeats=bool(form), as_counts=form == "as_counts"):
            arms, counts = np.array([(x.arm, x.count) for x in plate]).T
            experiment.tell(zip(plate, measure(rng, number, means[arms], counts), strict=True))
    return experiment.status()


def readings(effect: Any = 0.0, *, shuffled: bool = False, arms_sd: float = 1.0) -> Measure:
    """Normal noise and an `effect` [wells] of position. The wells may be `shuffled` again."""

    def measure(rng: np.random.Generator, _: int, means: np.ndarray, __: np.ndarray) -> Any:
        offsets = np.broadcast_to(effect, WELLS)[: len(means)]
        noise = np.where(np.isnan(means), 1.0, arms_sd) * rng.normal(size=len(means))
        return np.nan_to_num(means) + noise + (rng.permutation(offsets) if shuffled else offsets)

    return measure


def successes(rate: float, spread: float = 0.0, lifts: Any = (1,), cells: int = 0) -> Measure:
    """Rows whose rates vary by a share `spread`. A mean is an arm's relative gain over `rate`."""

    def measure(
        rng: np.random.Generator, number: int, means: np.ndarray, counts: np.ndarray
    ) -> Any:
        counts = rng.integers(cells // 2, cells * 3 // 2, len(means)) if cells else counts
        rates = rate * lifts[number % len(lifts)] * (1 + np.nan_to_num(means))
        rates *= 1 + spread * rng.normal(size=len(means))
        return list(zip(rng.binomial(counts, rates.clip(0, 1)), counts, strict=True))

    return measure


def noise(draw: Callable[[np.random.Generator, int], Any], step: float = 0.0) -> Measure:
    """Any noise, with an offset of `step` in every second round."""
    return lambda rng, number, means, _: (
        np.nan_to_num(means) + draw(rng, len(means)) + step * (number % 2)
    )


def _mean(values: Any, digits: int) -> str:
    return f"{np.mean(values):.{digits}f} ± {np.std(values) / np.sqrt(len(values) - 1):.{digits}f}"


def layout() -> None:
    nulls, screen = np.zeros(100), np.repeat([2.0, 0.0], [80, 1_920])
    cells = successes(0.2, 0.2, cells=500)
    cases = {
        "100 nulls, gradient": (nulls, readings(GRADIENT)),
        "100 nulls, cell counts": (nulls, cells),
        "80 hits, gradient": (screen, readings(GRADIENT)),
        "  shuffled again by hand": (screen, readings(GRADIENT, shuffled=True)),
        "80 hits, edges": (screen, readings(EDGES)),
        "  shuffled again by hand ": (screen, readings(EDGES, shuffled=True)),
        "80 hits, cell counts": (screen / 4, cells),
    }
    rows = []
    for name, (means, measure) in cases.items():
        ends = [run(means, measure, seed, rounds=5, reference="blank") for seed in range(RUNS)]
        found = [means[list(map(int, end.discoveries or []))] > 0 for end in ends]
        errors = [(~x).sum() / max(len(x), 1) for x in found]
        warned = sum(bool(end.warnings) for end in ends)
        rows.append([name, _mean(errors, 3), _mean([x.sum() for x in found], 1), warned])
    _shared.table(f"5 plates, {RUNS} runs", ["case", "FDR", "true hits", "warned"], rows)


def checks() -> None:
    nulls, gains = np.zeros(100), np.repeat([1.5, 0.0], [10, 90])
    headlines, week = np.linspace(-0.3, 0.3, 40), (1, 1, 1, 1, 1, 1.4, 1.4)
    controlled: dict[str, Any] = {"reference": "blank"}
    views = controlled | {"size": 200_000, "form": "as_counts"}
    test = {"algorithm": jb.good_arm.certify(0.005), "reward_range": (0, 1), "rounds": 14}
    test |= {"size": 20_000, "form": "as_counts"}
    best = {"algorithm": jb.good_arm.empirical_bayes(), "sigma": 2, "rounds": 8}
    heavy, skewed = (lambda rng, n: rng.standard_t(3, n)), (lambda rng, n: rng.exponential(1, n))
    cases = {
        "arms like the controls, t3 noise": (gains, noise(heavy), controlled),
        "arms like the controls, plates of 96": (gains, noise(skewed), controlled | {"size": 96}),
        "arms like the controls, single wells": (gains, readings(), controlled | {"form": None}),
        "arms twice as noisy": (nulls, readings(arms_sd=2), controlled),
        "arms 3 times as noisy": (nulls, readings(arms_sd=3), controlled),
        "arms 3 times as noisy, single wells": (
            nulls,
            readings(arms_sd=3),
            controlled | {"form": None},
        ),
        "steady wells, t3 noise": (gains, noise(heavy), {}),
        "steady wells, 2,000 arms": (np.repeat(gains, 20), readings(), {"sigma": 1}),
        "steady wells, seeking the best": (gains / 3, noise(skewed), best),
        "every second plate 1 sd higher": (gains, noise(lambda rng, n: rng.normal(size=n), 1), {}),
        "binomial views, with a reference": (gains / 5, successes(0.05, lifts=(1, 1.4)), views),
        "each row's rate varies by 20%": (nulls, successes(0.05, 0.2), views),
        "40 steady headlines": (headlines, successes(0.05), test),
        "40 headlines, 40% more at weekends": (headlines, successes(0.05, lifts=week), test),
    }
    rows = [
        [name, sum(bool(run(means, measure, seed, **options).warnings) for seed in range(RUNS))]
        for name, (means, measure, options) in cases.items()
    ]
    _shared.table(f"Guarantees withdrawn in {RUNS} runs", ["case", "withdrawn"], rows)


def voiding(runs: int = 100) -> None:
    """Five plates of 96, of which every plate that the controls single out is voided at once."""
    nulls, hits = np.zeros(100), np.repeat([2.5, 0.0], [10, 90])
    cases = {  # The means, and the third plate's level and signal, where the others' are 12 and 1.
        "10 hits, no plate fails": (hits, 12, 1),
        "10 hits, one plate is dead and reads 5": (hits, 5, 0),
        "no hits, one plate is dead and reads 5": (nulls, 5, 0),
        "no hits, one plate reads 9, on the edge of a warning": (nulls, 9, 1),
    }
    rows = []
    for name, (means, level, signal) in cases.items():
        errors, found, voided = [], [], 0
        for seed in range(runs):
            design, rng = DesignOptions(seed=seed, reference="blank"), np.random.default_rng(seed)
            session = LabSession.create(None, SEARCH, range(len(means)), design)
            for number in range(1, 6):
                plate = session.ask(96, repeats=True)
                effects = np.append(means, 0)[[x.arm for x in plate]]
                truth = level + signal * effects if number == 3 else 12 + effects
                session.record(read_answers(zip(plate, rng.normal(truth), strict=True)))
                with session.transaction() as ledger:
                    for failed in failed_plates(ledger):
                        voided += bool(session.void(failed, None))
            is_hit = means[list(map(int, session.status().discoveries or []))] > 0
            errors.append((~is_hit).sum() / max(len(is_hit), 1))
            found.append(is_hit.sum())
        rows.append([name, voided, _mean(errors, 3), _mean(found, 1)])
    _shared.table(f"{runs} runs", ["case", "plates voided", "FDR", "true hits"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # They are counted.
    _shared.run_sections(layout, checks, voiding)
