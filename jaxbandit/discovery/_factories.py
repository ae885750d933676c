"""The paper's algorithm for discoveries, and the baselines that it is compared with."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxbandit import _checks, confidence
from jaxbandit._claims import Claim, Promise
from jaxbandit._core import brackets
from jaxbandit._core.brackets import Brackets
from jaxbandit._core.capabilities import Index
from jaxbandit._core.steps import steps_of
from jaxbandit._traits import Traits
from jaxbandit.discovery._acceptance import Bonferroni, StepUp
from jaxbandit.discovery._screen import AllInTurn, EligibleInTurn, Screen, UpperBoundPriority
from jaxbandit.discovery._shortlist import ShortlistScreen
from jaxbandit.protocol import Algorithm, traits_of

CONTROLS = ("fdr", "fwer", "fwer-fwpd")
DELTA_RANGE = (1e-20, 0.999)  # in which float32 holds |A_r| over a level, and tells it from |A_r|


class _TestSettings(NamedTuple):
    """The keywords that decide which arms are accepted, as every factory here takes them."""

    threshold: float
    delta: float
    control: str
    bh_level: str
    bound: str | None
    below: bool


def infinite_ucb(
    threshold: float,
    *,
    delta: float = 0.05,
    control: str = "fdr",
    preset: str = "practical",
    first_bracket: int | None = None,
    growth: int = 2,
    pace: float | None = None,
    share: bool | None = None,
    draw: str | None = None,
    stop_at_n: bool | None = None,
    prune: bool | None = None,
    bh_level: str | None = None,
    greedy: float | None = None,
    bound: str | None = None,
    below: bool = False,
) -> Algorithm:
    """Algorithms 1 and 2: UCB within ever larger random brackets, each with its own test.

    Each round pulls the unaccepted arm of one bracket with the largest mean + U(N, δ), and then
    accepts the arms of that bracket whose anytime p-values pass.

    Args:
        threshold: Arms are sought whose means exceed it.
        delta: The error level δ.
        control: "fdr" (Benjamini-Hochberg in each bracket), "fwer" (Bonferroni), or "fwer-fwpd"
            (Benjamini-Hochberg makes a shortlist, which a second pull a round confirms).
        preset: "theory" is the algorithm as printed, and "practical" is the one of the paper's
            experiments. It decides first_bracket, share, draw, stop_at_n, prune, bh_level and
            greedy where they are left at None.
        first_bracket: Arms in the first bracket (theory 2, practical 64).
        growth: Each bracket has this many times the arms of the one before: a whole number from 2.
        pace: After a bracket of M arms, the next opens in round M·log₂M / `pace`. None is the
            paper's pace of 1. It is traced, so a sweep over it compiles once.
        share: Whether brackets share an arm's samples (no, yes).
        draw: "independent" subsets, as in the paper and in both presets; or "nested" prefixes of
            one permutation, which cap the discoveries at the hits of the largest open bracket.
        stop_at_n: Whether the bracket of all n arms is the last (no, yes).
        prune: Whether to drop a bracket once a larger one has earned more discoveries (no, yes).
        bh_level: Bracket r runs Benjamini-Hochberg at δ_r = δ/r² if "nominal", and at
            δ_r / (6.4 ln(36/δ_r)) if "deflated" (theory "deflated", practical "nominal").
        greedy: The share of rounds given to the bracket that looks closest to five more
            discoveries; the others go round the brackets (0, 0.9).
        bound: A name in `confidence.BOUNDS`. By default "lil", or "stitched" for δ above 0.09.
        below: Seek means below the threshold instead.

    >>> infinite_ucb(0.0, greedy=0.5).settings["bh_level"]
    'nominal'
    """
    if control == "fwer-fwpd" and draw == "nested":
        raise ValueError("draw must be 'independent' with control='fwer-fwpd', got 'nested'")
    draw = "independent" if draw is None else draw
    bracket_settings = brackets.resolve(
        preset,
        first_bracket=first_bracket,
        share=share,
        draw=draw,
        stop_at_n=stop_at_n,
        prune=prune,
        growth=growth,
        pace=pace,
    )
    default_level, default_share = ("deflated", 0.0) if preset == "theory" else ("nominal", 0.9)
    bh_level = default_level if bh_level is None else bh_level
    greedy = _checks.probability("greedy", default_share if greedy is None else greedy, closed=True)
    test = _TestSettings(threshold, delta, control, bh_level, bound, below)
    return _build("infinite_ucb", UpperBoundPriority(), test, bracket_settings, greedy)


def ucb(
    threshold: float,
    *,
    delta: float = 0.05,
    control: str = "fdr",
    bh_level: str = "nominal",
    bound: str | None = None,
    below: bool = False,
) -> Algorithm:
    """Jamieson and Jain's UCB: `infinite_ucb` with one bracket, of all arms.

    It pulls every arm once, then always the unaccepted one with the largest mean + U(N, δ).
    """
    test = _TestSettings(threshold, delta, control, bh_level, bound, below)
    return _build("ucb", UpperBoundPriority(), test)


def uniform(
    threshold: float,
    *,
    delta: float = 0.05,
    control: str = "fdr",
    bh_level: str = "nominal",
    bound: str | None = None,
    below: bool = False,
) -> Algorithm:
    """Pull all arms in turn, accepted ones too, and test as `ucb` does under "fdr" or "fwer"."""
    test = _TestSettings(threshold, delta, control, bh_level, bound, below)
    return _build("uniform", AllInTurn(), test)


def elimination(
    threshold: float,
    *,
    delta: float = 0.05,
    control: str = "fdr",
    bh_level: str = "nominal",
    bound: str | None = None,
    below: bool = False,
) -> Algorithm:
    """Pull the unaccepted arms in turn, and test as `ucb` does under "fdr" or "fwer"."""
    test = _TestSettings(threshold, delta, control, bh_level, bound, below)
    return _build("elimination", EligibleInTurn(), test)


def _build(
    name: str,
    sampling: UpperBoundPriority,
    test: _TestSettings,
    bracket_settings: Mapping[str, Any] | None = None,
    greedy: float | None = None,
) -> Algorithm:
    threshold, delta, control, bh_level, bound, below = test
    control = _checks.choice(
        "control", control, CONTROLS if sampling == UpperBoundPriority() else CONTROLS[:2]
    )
    delta = _checks.probability("delta", delta)
    if not DELTA_RANGE[0] <= delta <= DELTA_RANGE[1]:
        raise ValueError(f"delta must be in {list(DELTA_RANGE)}, got {delta:g}")
    if control == "fwer-fwpd" and delta >= 0.25:
        raise ValueError(f"delta must be below 0.25 with control='fwer-fwpd', got {delta:g}")
    params = {"threshold": _checks.number("threshold", threshold), "delta": delta}
    if greedy is not None:
        params["greedy"] = greedy
    options: dict[str, Any] = {
        "control": control,
        **(bracket_settings or {}),
        "bh_level": _checks.choice("bh_level", bh_level, ("nominal", "deflated")),
        "bound": confidence.resolve(bound, delta),
        "below": _checks.flag("below", below),
    }
    if "pace" in options:
        params["pace"] = options.pop("pace")
    screen = (ShortlistScreen if control == "fwer-fwpd" else Screen)(
        Brackets.of(bracket_settings) if bracket_settings else Brackets(),
        sampling,
        Bonferroni() if control == "fwer" else StepUp(deflated=bh_level == "deflated"),
        confidence.BOUNDS[options["bound"]],
    )
    bracketed = bracket_settings is not None
    traits = Traits(
        claim=_claim({**params, **options}, bracketed=bracketed), has_brackets=bracketed
    )
    return screen.algorithm(
        f"discovery.{name}",
        traits,
        params=params,
        options=options,
        needs_range=screen.bound.needs_range,
    )


def sampled_by_index(index: Index | None, ucb: Algorithm) -> Algorithm:
    """`ucb` or `infinite_ucb` with a user's index, which leaves only the error rate proven."""
    steps, traits = steps_of(ucb), traits_of(ucb)
    assert isinstance(steps, Screen)
    claim = _claim(ucb.settings, bracketed=traits.has_brackets, by_ucb=False)
    return steps.with_index(index).algorithm(
        ucb.name,
        dataclasses.replace(traits, claim=claim),
        params=ucb.params,
        options=ucb.options,
        needs_range=ucb.needs_range,
    )


def _claim(settings: Mapping[str, Any], *, bracketed: bool, by_ucb: bool = True) -> Claim:
    """Bounds on errors hold however a bracket is sampled, and bounds on time only `by_ucb`."""
    delta, control = settings["delta"], settings["control"]
    printed = not bracketed or (settings["greedy"] == 0 and brackets.is_as_printed(settings))
    analysed = by_ucb and bracketed and printed
    timed = analysed and delta < 0.025 and settings["bound"] in ("lil", "stitched")
    risk = min(1, 2 * delta if bracketed else delta)
    family_wise = "The probability of ever making a false discovery is at most {:g}"
    speed = "; a bound on the time to k discoveries is not proven." if bracketed else "."
    if control == "fwer":  # a union bound, which holds however the arms are sampled
        order = _time_to_discover("h_fwer")
        return Claim(Promise.FWER, risk, family_wise.format(risk) + (order if timed else speed))

    rate = "false discovery rate" if control == "fdr" else "family-wise error rate"
    in_range = delta <= 0.025 if control == "fdr" else delta < 1 / 600
    needs = {
        "preset='theory' unchanged": printed,
        "bh_level='deflated'": settings["bh_level"] == "deflated",
        "delta ≤ 0.025" if control == "fdr" else "delta < 1/600": in_range,
    }
    if missing := [need for need, met in needs.items() if not met]:
        return Claim.nothing(
            f"Control of the {rate} is not proven: the proof needs {' and '.join(missing)}."
        )
    if control == "fwer-fwpd":
        return Claim(Promise.FWER, 10 * delta, family_wise.format(10 * delta) + ".")
    order = _time_to_discover("h_fdr")
    statement = f"At every time the {rate} is at most {risk:g}" + (order if timed else speed)
    return Claim(Promise.FDR, risk, statement)


def _time_to_discover(complexity: str) -> str:
    """The end of a guarantee, which names a function of `jaxbandit.complexity`."""
    return (
        ". If pulls are made one at a time, the mean time to k discoveries is of the order of "
        f"H·log H, where H is the difficulty that complexity.{complexity} computes."
    )
