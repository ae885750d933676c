"""What a run can be for, with one record for each goal. Nothing here imports JAX.

Code that differs between goals asks this record, and never compares a goal's name. What the
simulator keeps of each goal's trials is arrays, so that part is in `engine/_answers.py`.
"""

from __future__ import annotations

import dataclasses


@dataclasses.dataclass(frozen=True, kw_only=True)
class Goal:
    """One kind of question that an algorithm answers.

    Attributes:
        name: As in `Algorithm.goal`. It is also the package that holds the goal's algorithms.
        required: The setting without which the question is not stated, if there is one.
        required_in: Where an `Algorithm` holds that setting: in "options" if it sizes arrays.
        low_setting: The flag that makes low means the good ones.
        choice: The field of its report that holds the arms it would choose now, which may change
            at any pull. It is None if the goal accepts arms by a test, and for good.
        without_noise: What to do in place of stating the noise, to end a sentence of advice.
    """

    name: str
    required: str | None
    required_in: str = "params"
    low_setting: str
    choice: str | None
    without_noise: str

    @property
    def tests_arms(self) -> bool:
        return self.choice is None


GOOD_ARM = Goal(
    name="good_arm",
    required=None,
    low_setting="minimize",
    choice="arm",
    without_noise="search without epsilon",
)
DISCOVERY = Goal(
    name="discovery",
    required="threshold",
    low_setting="below",
    choice=None,
    without_noise="use evalue_search with its defaults",
)
TOP_K = Goal(
    name="top_k",
    required="k",
    required_in="options",
    low_setting="minimize",
    choice="arms",
    without_noise="leave out epsilon, or use uniform or successive_rejects",
)
GOALS = {goal.name: goal for goal in (GOOD_ARM, DISCOVERY, TOP_K)}
