"""Writes tests/fixtures/experiment-v4.db: `python -m tests.support.stored_experiment`.

Run it only while that format is unreleased. It holds a dated report of running totals, a row that
lapsed, and three plates with positive controls, of which the last is voided.
"""

import numpy as np

import jaxbandit as jb
from tests.support import FIXTURES

PATH = FIXTURES / "experiment-v4.db"


def write():
    PATH.unlink(missing_ok=True)
    genes, rng = [f"g{i}" for i in range(40)], np.random.default_rng(0)
    search = jb.discovery.evalue_search(0.0)
    experiment = jb.Experiment.create(PATH, search, genes, reference="blank", positive="lit")
    *rows, idle, blank = experiment.ask(6, as_counts=True, controls=1)
    report = {x.label: (10, 120) for x in (*rows, blank)} | {idle.label: (0, 0)}
    experiment.tell(report, round="2024-05-06", totals=True)
    for _ in range(3):
        plate = experiment.ask(96, repeats=True, controls=24)
        experiment.tell({x: rng.normal(9 * (x.label in ("g7", "lit"))) for x in plate})
    experiment.void(4)
    print(experiment.status())


if __name__ == "__main__":
    write()
