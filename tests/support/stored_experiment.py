"""Writes tests/fixtures/experiment-v3.db: `python -m tests.support.stored_experiment`.

Run it only while that format is unreleased. It holds the columns of `init`, traffic that was not
asked for, three plates of cell counts, and a plate whose wells are pending.
"""

import numpy as np

import jaxbandit as jb
from jaxbandit.live.session import LabSession
from jaxbandit.log.design import DesignOptions
from tests.support import FIXTURES

PATH = FIXTURES / "experiment-v3.db"


def write():
    PATH.unlink(missing_ok=True)
    options = DesignOptions(reference="blank", columns={"reward": "glow"})
    LabSession.create(PATH, jb.discovery.evalue_search(0.0), [f"g{i}" for i in range(40)], options)
    experiment, rng = jb.Experiment(PATH), np.random.default_rng(0)
    experiment.tell({"g1": (2, 10), "blank": (2, 10)})
    for _ in range(3):
        plate = experiment.ask(96, repeats=True, controls=24)
        experiment.tell({x: (rng.binomial(500, 0.2 + 0.3 * (x.arm == 7)), 500) for x in plate})
    experiment.ask(12)
    status = experiment.status()
    print(status, status.log_evalues, [(x.well, x.label) for x in experiment.pending()], sep="\n")


if __name__ == "__main__":
    write()
