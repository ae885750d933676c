"""The paper's algorithm for discoveries, and the baselines that it is compared with."""

from collections.abc import Mapping
from typing import Any

from jaxbandit import _checks, confidence
from jaxbandit._core import brackets
from jaxbandit._core.brackets import Brackets
from jaxbandit.discovery._acceptance import Bonferroni, StepUp
from jaxbandit.discovery._sampling import Elimination, Ucb, Uniform
from jaxbandit.discovery._screen import Screen
from jaxbandit.discovery._shortlist import ShortlistScreen
from jaxbandit.protocol import Algorithm

CONTROLS = ("fdr", "fwer", "fwer-fwpd")
DELTA_RANGE = (1e-20, 0.999)  # in which float32 holds |A_r| over a level, and tells it from |A_r|


def infinite_ucb(
    threshold: float,
    *,
    delta: float = 0.05,
    control: str = "fdr",
    preset: str = "practical",
    first_bracket: int | None = None,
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
            experiments. It decides each of the next seven choices that is left at None.
        first_bracket: Arms in the first bracket, a power of two (theory 2, practical 64).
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
    layout = brackets.resolve(preset, first_bracket, share, draw, stop_at_n, prune)
    default_level, default_share = ("deflated", 0.0) if preset == "theory" else ("nominal", 0.9)
    bh_level = default_level if bh_level is None else bh_level
    greedy = _checks.probability("greedy", default_share if greedy is None else greedy, closed=True)
    return _build(
        "infinite_ucb", Ucb(), threshold, delta, control, bh_level, bound, below, layout, greedy
    )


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
    return _build("ucb", Ucb(), threshold, delta, control, bh_level, bound, below)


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
    return _build("uniform", Uniform(), threshold, delta, control, bh_level, bound, below)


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
    return _build("elimination", Elimination(), threshold, delta, control, bh_level, bound, below)


def _build(
    name: str,
    sampling: Ucb,
    threshold: float,
    delta: float,
    control: str,
    bh_level: str,
    bound: str | None,
    below: bool,
    layout: Mapping[str, Any] | None = None,
    greedy: float | None = None,
) -> Algorithm:
    control = _checks.choice("control", control, CONTROLS if sampling == Ucb() else CONTROLS[:2])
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
        **(layout or {}),
        "bh_level": _checks.choice("bh_level", bh_level, ("nominal", "deflated")),
        "bound": confidence.resolve(bound, delta),
        "below": _checks.flag("below", below),
    }
    screen = (ShortlistScreen if control == "fwer-fwpd" else Screen)(
        Brackets.of(layout) if layout else Brackets(),
        sampling,
        Bonferroni() if control == "fwer" else StepUp(deflated=bh_level == "deflated"),
        confidence.BOUNDS[options["bound"]],
    )
    return screen.algorithm(
        f"discovery.{name}",
        params=params,
        options=options,
        guarantee=guarantee_of({**params, **options}, bracketed=layout is not None),
        needs_range=screen.bound.needs_range,
    )


def guarantee_of(settings: Mapping[str, Any], *, bracketed: bool, by_ucb: bool = True) -> str:
    """Bounds on errors hold however a bracket is sampled, and bounds on time only `by_ucb`."""
    delta, control = settings["delta"], settings["control"]
    printed = not bracketed or (
        settings["greedy"] == 0
        and all(settings[name] == value for name, value in brackets.PRESETS["theory"].items())
    )
    analysed = by_ucb and bracketed and printed
    timed = analysed and delta < 0.025 and settings["bound"] in ("lil", "stitched")
    risk = min(1, 2 * delta if bracketed else delta)
    family_wise = "The probability of ever making a false discovery is at most {:g}"
    speed = "; a bound on the time to k discoveries is not proven." if bracketed else "."
    if control == "fwer":  # a union bound, which holds however the arms are sampled
        order = "; the mean time to k discoveries is of the order of H_FWER·log H_FWER."
        return family_wise.format(risk) + (order if timed else speed)

    rate = "false discovery rate" if control == "fdr" else "family-wise error rate"
    in_range = delta <= 0.025 if control == "fdr" else delta < 1 / 600
    needs = {
        "preset='theory' unchanged": printed,
        "bh_level='deflated'": settings["bh_level"] == "deflated",
        "delta ≤ 0.025" if control == "fdr" else "delta < 1/600": in_range,
    }
    if missing := [need for need, met in needs.items() if not met]:
        return f"Control of the {rate} is not proven: the proof needs {' and '.join(missing)}."
    if control == "fwer-fwpd":
        return family_wise.format(10 * delta) + "."
    order = "; the mean time to k discoveries is of the order of H_FDR·log H_FDR."
    return f"At every time the {rate} is at most {risk:g}" + (order if timed else speed)
