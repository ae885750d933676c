"""One trial, pull by pull: for studying and testing an algorithm."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxbandit import _checks
from jaxbandit._core.kernel import Style
from jaxbandit._core.steps import rounded
from jaxbandit.arms import Arms
from jaxbandit.engine import _devices, _job
from jaxbandit.engine._answers import answers_of
from jaxbandit.engine._batch import Batch, PendingTrials
from jaxbandit.engine._placement import place
from jaxbandit.engine._program import Program
from jaxbandit.engine._recorders import LoggedPull, PullLog
from jaxbandit.protocol import Algorithm
from jaxbandit.results import bracket_plot
from jaxbandit.results.bracket_plot import AnswerCurves, BracketHistory

MAX_PULLS = 10**7


class _Pulls(NamedTuple):
    arms: NDArray[np.int32]
    rewards: NDArray[np.float64]
    coins: NDArray[np.float32]
    recommended: NDArray[np.int32] | None
    stopped_at: int
    report: Any
    initial_state: Any


class Trace(_Pulls):
    """Everything that happened in one trial. It unpacks as the first seven of these.

    Attributes:
        arms: [pulls] the arm that was pulled; -1 once there is nothing to pull.
        rewards: [pulls] what each pull gave.
        coins: [pulls] the `Context.coin` of each pull.
        recommended: [pulls] the arm recommended after each pull; None if the goal is another.
        stopped_at: The pull at which the algorithm stopped by its own rule, or 0.
        report: The algorithm's last report, in the working frame (see `protocol`).
        initial_state: The algorithm's state before any pull. Its layout is private, and may change.
        brackets: Whose `turn` each pull was; and their `sizes`, `opened_at` and `pruned_at`.
        selected: [pulls, k] the arms selected after each pull, sorted; None if the goal is another.
    """

    brackets: BracketHistory
    selected: NDArray[np.int32] | None
    _progress: AnswerCurves
    _title: str

    def plot(self, axes: Any = None) -> Any:
        """Draw the brackets opening, taking turns and being pruned, above the answer so far.

        It draws on two `axes`, by default those of a new figure, and returns them.
        """
        return bracket_plot.draw(self.brackets, self._progress, self._title, axes)


def trace(
    algorithm: Algorithm,
    arms: Arms,
    *,
    pulls: int,
    seed: int = 0,
    trial: int = 0,
    plate: int | None = None,
    fan_out: int | str | None = None,
    pairing: str = "pull",
) -> Trace:
    """Replay trial number `trial` of `simulate(..., seed=seed)`, keeping up to 10⁷ pulls."""
    pulls = _checks.integer("pulls", pulls, maximum=MAX_PULLS)
    job = _job.build(
        [(algorithm, arms)], pulls=pulls, seed=seed, fan_out=fan_out, plate=plate, pairing=pairing
    )
    (cell,), trial = job.cells, _checks.integer("trial", trial, 0, 2**31 - 1)
    trials = np.array([trial], np.int32)
    group = _logging(job.groups[0], max(rounded(pulls), 4096))
    placement = place(job, group, 1, _devices.chosen(None, group, 1)[:1], batch_size=1)
    batch = Batch(placement, PendingTrials(group.cells, trials))
    initial_state = jax.tree.map(lambda x: x[0], batch.copy().state.algorithm)
    batch.advance(pulls)
    outcome = jax.tree.map(lambda x: np.asarray(x)[0], batch.outcome())
    log = jax.tree.map(lambda column: column[:pulls], outcome.kept["log"])
    recommended = outcome.kept.get("recommended")
    found = Trace(
        arms=log.arm,
        rewards=cell.frame.outward(log.reward),
        coins=log.coin,
        recommended=None if recommended is None else recommended[:pulls],
        stopped_at=int(outcome.stopped_at),
        report=outcome.report,
        initial_state=initial_state,
    )
    means = cell.prior.means(trials)[0] if cell.prior else arms.means
    selected = outcome.kept.get("selected")
    found.selected = None if selected is None else np.sort(selected[:pulls])
    found.brackets = _history(log, _bracket_sizes(placement.compiled.program))
    found._progress = answers_of(algorithm).progress(cell.algorithm, outcome, pulls, means)
    found._title = f"{algorithm.name} on {arms.name}"
    return found


def _logging(group: _job.Group, size: int) -> _job.Group:
    """The group with a log of up to `size` pulls, each of which is a recorded time."""

    def program(style: Style) -> Program:
        plain = group.program(style)
        return dataclasses.replace(plain, recorders=(*plain.recorders, PullLog))

    shared = group.shared._replace(times=np.arange(1, size + 1, dtype=np.int32))
    key = group.key and (group.key, "logged", size)
    return dataclasses.replace(group, program=program, key=key, shared=shared)


def _bracket_sizes(program: Program) -> NDArray[np.int32]:
    brackets = program.steps.capabilities.brackets
    if brackets is None:
        return np.array([program.n], np.int32)
    return brackets.plan(program.n, program.horizon).sizes


def _history(log: LoggedPull, sizes: NDArray[np.int32]) -> BracketHistory:
    def first_pull(holds: Any) -> int:
        return int(holds.argmax()) + 1 if holds.any() else 0

    numbers = range(len(sizes))
    opened_at = np.array([first_pull(log.opened > number) for number in numbers], np.int32)
    pruned_at = np.array([first_pull((log.pruned >> number) & 1) for number in numbers], np.int32)
    return BracketHistory(np.asarray(log.bracket), sizes, opened_at, pruned_at)
