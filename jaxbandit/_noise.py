"""From an algorithm and what is known of the noise, to the algorithm that will run and its claim.

`simulate`, `plan`, `Experiment`, `search` and the command all call `resolve`, so they agree.
"""

from __future__ import annotations

import dataclasses
import enum
from typing import NamedTuple

from jaxbandit._catalog import is_as_built, rebuilt
from jaxbandit._checks import Floats
from jaxbandit._claims import Claim, Standing, Topic
from jaxbandit._core.steps import steps_of
from jaxbandit._traits import NoiseModel
from jaxbandit.arms import Arms, noise_is_estimated
from jaxbandit.protocol import Algorithm, goal_of, objective_of, traits_of

_LEARNT_SCALE = (
    "No sigma or range was stated, so it steers by a scale that is learnt from the answers. It "
    "claims no bound, and the recommendation may be luck."
)
_ESTIMATED_SCALE = (
    "Nothing is proven, and errors may be frequent: this algorithm needs a sigma, and the one that "
    "it runs on was only estimated from a table. State sigma or a range, or use evalue_search."
)
_NOT_ON_ITEMS = (
    "Nothing is proven where items are drawn without replacement, as here. For independent rewards:"
)


class Source(enum.Enum):
    """Where σ and the range come from."""

    SIMULATED = enum.auto()  # they describe the arms that a simulation draws from
    STATED = enum.auto()  # by the user, of real measurements
    ESTIMATED = enum.auto()  # from a table's values, so they back no guarantee
    UNKNOWN = enum.auto()


@dataclasses.dataclass(frozen=True, eq=False)
class Noise:
    """What is known of the rewards.

    Attributes:
        sigma: [] or [n] sub-Gaussian scale: as given, or else half the width of the range.
        has_reference: Whether each plate holds control wells.
        items_run_out: Whether an arm's rewards are drawn from its items without replacement.
        shares_draws: Whether all arms get the same items, drawn with replacement.
        is_graded: Whether rewards may lie strictly inside their range, so that their variance
            tells more than their mean does.
    """

    source: Source = Source.UNKNOWN
    sigma: Floats | None = None
    reward_range: tuple[float, float] | None = None
    has_reference: bool = False
    items_run_out: bool = False
    shares_draws: bool = False
    is_graded: bool = False

    @classmethod
    def simulated(cls, arms: Arms) -> Noise:
        run_out = arms.scores is not None and not arms.replace
        known = Source.SIMULATED, arms.sigma, arms.reward_range
        return cls(*known, items_run_out=run_out, is_graded=_are_graded(arms))

    @classmethod
    def measured(cls, arms: Arms) -> Noise:
        """What `arms` tell of the real measurements that they stand for."""
        source = Source.ESTIMATED if noise_is_estimated(arms) else Source.STATED
        return cls(source, arms.sigma, arms.reward_range)

    @property
    def states_sigma(self) -> bool:
        """Whether σ says more than the range does."""
        if self.reward_range is None or self.sigma is None:
            return self.sigma is not None
        return bool(self.sigma.min() < (self.reward_range[1] - self.reward_range[0]) / 2)


class Resolved(NamedTuple):
    algorithm: Algorithm  # the variant that will run
    noise: Noise  # what it is given: no σ if it uses none, and no estimate that it can do without
    claim: Claim


def resolve(algorithm: Algorithm, noise: Noise) -> Resolved:
    """Decide the noise model, the algorithm that will run and its claim.

    | known of the noise | an algorithm with variants | one that needs σ | any other      |
    |--------------------|----------------------------|------------------|----------------|
    | σ or a range       | runs as it is              | runs as it is    | runs as it is  |
    | an estimate        | assumes symmetry           | claims nothing   | learns a scale |
    | nothing            | assumes symmetry           | is refused       | learns a scale |
    | a reference        | tests against it           | is refused       | is refused     |

    Raises:
        ValueError: If the algorithm cannot run on what is known.
    """
    if noise.source is Source.ESTIMATED and not needs_stated_noise(algorithm):
        noise = dataclasses.replace(noise, source=Source.UNKNOWN, sigma=None, reward_range=None)
    chosen = _variant(algorithm, noise)
    if traits_of(chosen).noise is not NoiseModel.SCALE:
        noise = dataclasses.replace(noise, sigma=None)
    _check_runnable(chosen, noise)
    claim = _claim(chosen, noise)
    if chosen is not algorithm:  # The user did not choose to rely on symmetry.
        claim = claim.with_standing(Topic.SYMMETRY, Standing.UNSTATED)
    graded = traits_of(chosen).for_graded_rewards
    rests_on_range = noise.reward_range and not noise.states_sigma
    if graded and noise.is_graded and rests_on_range and steps_of(chosen):
        chosen = graded.in_place_of(chosen)
    return Resolved(chosen, noise, claim)


def needs_stated_noise(algorithm: Algorithm) -> bool:
    """Whether it accepts arms or stops by bounds that need σ or a range, and has no variant."""
    traits = traits_of(algorithm)
    if traits.noise is not NoiseModel.SCALE or NoiseModel.SYMMETRIC in traits.variants:
        return False
    decides = goal_of(algorithm).tests_arms or objective_of(algorithm).epsilon is not None
    return decides or algorithm.needs_range


def _are_graded(arms: Arms) -> bool:
    if arms.reward_range is None or arms.kind == "bernoulli":
        return False
    possible = arms.values if arms.scores is None else arms.scores
    low, high = arms.reward_range
    return possible is None or bool(((low < possible) & (possible < high)).any())


def _variant(algorithm: Algorithm, noise: Noise) -> Algorithm:
    wanted = NoiseModel.SYMMETRIC if noise.source is Source.UNKNOWN else NoiseModel.SCALE
    settings = traits_of(algorithm).variants.get(
        NoiseModel.REFERENCE if noise.has_reference else wanted
    )
    if not (settings and is_as_built(algorithm)):  # A variant would undo a user's changes.
        return algorithm
    return rebuilt(algorithm.name, {**algorithm.settings, **settings})


def _check_runnable(algorithm: Algorithm, noise: Noise) -> None:
    uses_reference = traits_of(algorithm).noise is NoiseModel.REFERENCE
    if noise.has_reference and not uses_reference:
        raise ValueError("reference needs discovery.evalue_search, with its evalue left at 'auto'")
    if uses_reference and noise.source is Source.SIMULATED:
        raise ValueError("evalue='reference' needs a live experiment with reference=")
    if uses_reference and not noise.has_reference:
        raise ValueError("evalue='reference' needs a reference: the label of a control")
    are_grades = noise.is_graded and noise.source is Source.SIMULATED  # Real ones only may be.
    if traits_of(algorithm).is_parametric and (noise.items_run_out or are_grades):
        found = "items that run out" if noise.items_run_out else "grades within a range"
        raise ValueError(
            f"{algorithm.name} is for Bernoulli or Gaussian arms, but these rewards are {found}. "
            "Use good_arm.certify, which takes any"
        )
    if algorithm.needs_range and noise.reward_range is None:
        raise ValueError(
            f"reward_range is needed: the bound of {algorithm.name} needs rewards in a known range"
        )
    if noise.source is Source.UNKNOWN and needs_stated_noise(algorithm):
        raise ValueError(
            f"sigma or reward_range is needed: the guarantee of {algorithm.name} depends on how "
            f"large the noise can be. State one, or {goal_of(algorithm).without_noise}"
        )


def _claim(algorithm: Algorithm, noise: Noise) -> Claim:
    traits = traits_of(algorithm)
    claim = (noise.shares_draws and traits.shared_draw_claim) or traits.claim
    if noise.items_run_out:
        unproven = Claim.nothing(f"{_NOT_ON_ITEMS} {claim.statement}")
        claim = traits.item_claim or dataclasses.replace(unproven, assumptions=claim.assumptions)
        if noise.reward_range is None:
            claim = claim.with_standing(Topic.RANGE, Standing.UNSTATED)
    if traits.noise is not NoiseModel.SCALE:
        return claim
    if noise.source is Source.UNKNOWN:
        return Claim.nothing(_LEARNT_SCALE)
    if noise.source is Source.ESTIMATED:
        return Claim.nothing(_ESTIMATED_SCALE)
    if noise.source is Source.SIMULATED:
        return claim.assuming(Topic.NOISE, Standing.STATED)
    # A sentence with the stated numbers takes the place of the algorithm's general one.
    others = tuple(x for x in claim.assumptions if x.topic is not Topic.NOISE)
    text = _stated_noise(noise, claim)
    return dataclasses.replace(claim, assumptions=others).assuming(
        Topic.NOISE, Standing.STATED, text
    )


def _stated_noise(noise: Noise, claim: Claim) -> str:
    """A sentence with the stated numbers. It names the assumption, unless one on the range has."""
    is_named = claim.rests_on(Topic.RANGE)
    span = "" if noise.reward_range is None else "[{:g}, {:g}]".format(*noise.reward_range)
    if noise.sigma is not None and noise.states_sigma:
        sigma = "as stated for each arm" if noise.sigma.ndim else f"= {noise.sigma:g}"
        if is_named:
            return f"Here sigma is taken to be known: sigma {sigma}."
        also = f", and rewards in {span}" if span and claim.rests_on(Topic.NOISE) else ""
        return f"It assumes that the noise is at most that of a normal with sigma {sigma}{also}."
    return f"The range is {span}." if is_named else f"It assumes rewards in {span}."
