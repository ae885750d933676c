"""The e-values of `evalue_search`: for known noise, for symmetric noise, and against a reference.

Each is the wealth of a gambler who bets that an arm's mean is beyond the threshold. If it is not,
the wealth is not expected to grow. The effect is unknown, so the wealth is split over 16 bets.

An arm has an e-value for each side of the threshold, which decides acceptance and must be valid.
Each kind of e-value also reads a reward as a `Signal`, which only helps to decide whom to pull.
"""

from __future__ import annotations

import abc
import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbandit._core.tally import CompensatedSum, Tally
from jaxbandit.discovery._effects import GRID, Signal
from jaxbandit.discovery._logs import exp, log_sum
from jaxbandit.protocol import Context

# The bets λσ, each best for an effect of that many σ. They run from 4 to 0.0005, closest together
# among strong effects. Their weights are a half-normal density of scale 2 times their spacing.
_STEPS = np.arange(16)
EFFECTS = (4 * np.exp(-0.3 * _STEPS - 0.02 * _STEPS**2)).astype(np.float32)
_WEIGHTS = np.exp(-(EFFECTS**2) / 8) * EFFECTS * (0.3 + 0.04 * _STEPS)
LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum()).astype(np.float32)
NORMAL_COSTS = EFFECTS**2 / 2


def log_mixture(excess: Array, count: Array, costs: Any = NORMAL_COSTS) -> Array:
    """The log e-value of `count` rewards whose sum passes the threshold's by `excess` σ."""
    return log_sum(EFFECTS * excess + (LOG_WEIGHTS - count * costs))


# At an end of the range a null's bets are free, so its e-value would stay at 1, level with the
# unpulled arms'. A higher cost keeps an e-value valid, and this share makes it fall.
_LEAST_COST = 1e-5
_LEAST_COUNT = 1 / 64  # of a signal, so that the score falls if rewards equal the threshold
CLIP = 4.0  # scales from the threshold
MEDIAN_GAP = 0.9539  # between two draws of a standard normal
_CERTAIN = 500.0  # a log e-value that clears any bar
_ROUNDING = 2.0**-22  # of a float32 mean
_SCALES = 1e-30, 1e30
_ODDS = np.expm1(2 * EFFECTS)  # by which a score of 1 gains on a score of 0, for each bet
_SMALL_STAKE = 0.1  # below it ψ(f)/f² ≤ 0.5 + 0.4·f, which float32 holds better than ψ itself


class ArmEvidence(NamedTuple):
    """What an arm's rewards have shown."""

    seen: Tally
    wealth: tuple[Any, ...] = ()  # [sides · bets] logs, where the tally does not give them
    last: Any = None  # [] the latest reward, where a scale is learnt from them
    squares: Any = None  # the sum of ((reward - threshold) / range)², where the variance is used


class NoiseScale(NamedTuple):
    """A scale of the noise that is learnt from the rewards so far."""

    value: Array  # [] 0 until there is one
    weight: Array  # [] the differences between rewards that it rests on
    last: Array  # [] the latest first reward of an arm, or the threshold


@dataclasses.dataclass(frozen=True)
class Evalue(abc.ABC):
    """One kind of e-value. `common` is its state that serves all arms, such as a learnt scale."""

    signs: tuple[int, ...]  # of the sides that are sought
    is_the_score: ClassVar[bool] = False

    @abc.abstractmethod
    def add(
        self, context: Context, common: Any, arm: ArmEvidence, reward: Any
    ) -> tuple[Any, ArmEvidence]:
        """The common state and the arm's evidence, after one more reward."""

    @abc.abstractmethod
    def excess(self, context: Context, common: Any, seen: Tally) -> Array:
        """By how many scales the sum of the rewards passes the threshold, on the better side."""

    @abc.abstractmethod
    def signal(self, context: Context, common: Any, arm: Array, reward: Any) -> Signal:
        """What a reward says of its arm's effect. `common` is as it was before that reward."""

    def signal_costs(self, context: Context) -> list[Array]:
        """[effects] for each side, `EffectPrior.costs`."""
        return [jnp.asarray(GRID**2 / 2) for _ in self.signs]

    def start(self, context: Context) -> Any:
        return NoiseScale(jnp.float32(0), jnp.float32(0), context.params["threshold"])

    def unpulled(self, arm: Array) -> ArmEvidence:
        return ArmEvidence(Tally(arm), tuple(np.tile(LOG_WEIGHTS, len(self.signs))))

    def log_evalues(self, context: Context, common: Any, arm: ArmEvidence) -> list[Array]:
        """The arm's log e-value for each side that is sought."""
        return [log_sum(x) for x in jnp.split(jnp.stack(arm.wealth), len(self.signs))]

    def growth(self, effect: Array) -> Array:
        """About what a pull adds to the log e-value of an arm with an `effect`, in scales."""
        return jnp.minimum(jnp.log1p(effect**2) / 2, math.log(2))

    def _on_better_side(self, excess: Array) -> Array:
        return jnp.abs(excess) if len(self.signs) > 1 else excess

    def _on_each_side(self, excess: Array, count: Array | int = 1) -> Signal:
        return Signal(tuple(sign * excess for sign in self.signs), count)


@dataclasses.dataclass(frozen=True)
class KnownNoise(Evalue):
    """A mixture of exp(N·(λ·(mean - threshold) - cost(λ))) over the bets λ.

    The cost bounds the log moment-generating function of a null arm's reward less the threshold.
    The common state is [sides, bets] the costs, if all arms have one σ.
    """

    relies_on_sigma: bool
    relies_on_range: bool  # if there is one
    is_the_score = True

    def add(
        self, context: Context, common: Any, arm: ArmEvidence, reward: Array
    ) -> tuple[Any, ArmEvidence]:
        return common, ArmEvidence(arm.seen.add(reward))

    def excess(self, context: Context, common: Any, seen: Tally) -> Array:
        return self._on_better_side(self._above(context, seen))

    def signal(self, context: Context, common: Any, arm: Array, reward: Array) -> Signal:
        excess = reward - context.params["threshold"]
        return self._on_each_side(excess * (1 / self._sigma(context, arm)))

    def signal_costs(self, context: Context) -> list[Array]:
        sigma = self._sigma(context, context.sigma.argmax())
        return self._costs(context, sigma, GRID)

    def start(self, context: Context) -> Any:
        return self._costs(context, self._sigma(context, jnp.int32(0)))

    def unpulled(self, arm: Array) -> ArmEvidence:
        return ArmEvidence(Tally(arm))

    def log_evalues(self, context: Context, common: Any, arm: ArmEvidence) -> list[Array]:
        seen, costs = arm.seen, common
        if context.sigma.ndim:
            costs = self._costs(context, self._sigma(context, seen.arm))
        excess, count = self._above(context, seen), seen.count.astype(jnp.float32)
        sides = zip(self.signs, costs, strict=True)
        return [log_mixture(sign * excess, count, cost) for sign, cost in sides]

    def growth(self, effect: Array) -> Array:
        return effect**2 / 2

    def _above(self, context: Context, seen: Tally) -> Array:
        excess = seen.total - seen.count.astype(jnp.float32) * context.params["threshold"]
        return excess * (1 / self._sigma(context, seen.arm))

    def _sigma(self, context: Context, arm: Array) -> Array:
        return context.sigma_of(arm) if self.relies_on_sigma else (context.high - context.low) / 2

    def _costs(self, context: Context, sigma: Array, bets: Any = EFFECTS) -> list[Array]:
        """[bets] the sub-Gaussian cost or, if it is less, that of rewards at the range's ends."""
        if not (self.relies_on_range and context.bounded):
            return [jnp.asarray(bets**2 / 2) for _ in self.signs]
        span = (context.high - context.low) / sigma
        return [_two_point_costs(_null_rate(context, sign), span, bets) for sign in self.signs]


@dataclasses.dataclass(frozen=True)
class GradedScores(KnownNoise):
    """`KnownNoise` for rewards that may lie close together inside their range.

    With the range scaled to [0, 1] and q the threshold, a bet b multiplies its wealth by
    1 + b·(x - q). `KnownNoise`'s term is a lower bound on that wealth, and is exact on 0 and 1.
    Fan's inequality gives another, b·Σ(x - q) - ψ(b·q)·Σ(x - q)²/q² with ψ(f) = -ln(1 - f) - f.
    Both bound the same supermartingale, so each bet may take the larger.

    The common state is `KnownNoise`'s, and for each side [bets] b and ψ(b·q)/q².
    """

    def add(
        self, context: Context, common: Any, arm: ArmEvidence, reward: Array
    ) -> tuple[Any, ArmEvidence]:
        gap = (reward - context.params["threshold"]) / (context.high - context.low)
        squares = arm.squares.add(gap**2)
        return common, ArmEvidence(arm.seen.add(reward), squares=squares)

    def signal(self, context: Context, common: Any, arm: Array, reward: Array) -> Signal:
        signal = super().signal(context, common, arm, reward)
        return signal._replace(count=_graded_count(context, reward))

    def start(self, context: Context) -> Any:
        linear = [_linear_bets(_null_rate(context, sign)) for sign in self.signs]
        return super().start(context), linear

    def unpulled(self, arm: Array) -> ArmEvidence:
        return ArmEvidence(Tally(arm), squares=CompensatedSum())

    def log_evalues(self, context: Context, common: Any, arm: ArmEvidence) -> list[Array]:
        (costs, linear), seen = common, arm.seen
        sigma, span = self._sigma(context, seen.arm), context.high - context.low
        if context.sigma.ndim:
            costs = self._costs(context, sigma)
        excess, count = self._above(context, seen), seen.count.astype(jnp.float32)
        # Under any other σ the first bound is of another gambler's wealth, and stands alone.
        is_same_wealth = jnp.abs(2 * sigma - span) <= 4 * _ROUNDING * span
        least_cost = count * (_LEAST_COST * NORMAL_COSTS)
        logs = []
        for sign, cost, (bets, penalties) in zip(self.signs, costs, linear, strict=True):
            at_ends = EFFECTS * (sign * excess) - count * cost
            by_fan = bets * (sign * excess / 2) - penalties * arm.squares.total - least_cost
            larger = jnp.where(is_same_wealth & (by_fan > at_ends), by_fan, at_ends)
            logs.append(log_sum(larger + LOG_WEIGHTS))
        return logs


def _null_rate(context: Context, sign: int) -> Array:
    """How far up the range the threshold lies, as a share; with `sign` -1, how far down."""
    threshold = context.params["threshold"]
    room = threshold - context.low if sign > 0 else context.high - threshold
    return room / (context.high - context.low)


def _graded_count(context: Context, reward: Array) -> Array:
    """A reward's `Signal.count`: 1 at an end of the range, and less inside it.

    With x and q on a range from 0 to 1, a null's 1 - x(1 - x) / (q(1 - q)) averages its variance
    over that of rewards at the ends. So rewards that lie close together soon tell effects apart.
    """
    span = context.high - context.low
    inside = (reward - context.low) / span * ((context.high - reward) / span)
    variance = jnp.maximum(_null_rate(context, 1) * _null_rate(context, -1), 1e-20)
    return jnp.clip(1 - inside / variance, _LEAST_COUNT, 1)


def _linear_bets(rate: Array) -> tuple[Any, Any]:
    """[bets] the b that matches each of `EFFECTS` on scores of 0 and 1, and its ψ(b·q)/q²."""
    rate = jnp.clip(rate, 1e-20, 1)
    bets = _ODDS / (1 + rate * _ODDS)
    stakes = bets * rate
    exact = (jnp.log1p(rate * _ODDS) - stakes) / jnp.maximum(stakes, _SMALL_STAKE) ** 2
    return bets, bets**2 * jnp.where(stakes < _SMALL_STAKE, 0.5 + 0.4 * stakes, exact)


def _two_point_costs(rate: Array, span: Array | float, bets: Any = EFFECTS) -> Array:
    """[bets] the log moment-generating function of a centred reward that is at an end of its range.

    No reward in that range with that mean has a larger one. The range is `span` σ wide, and the
    mean is a share `rate` of the way up it.
    """
    rate, tilts = jnp.clip(rate, 1e-20, 1), bets * span
    exact = jnp.log1p(rate * jnp.expm1(tilts)) - rate * tilts
    return jnp.clip(exact, _LEAST_COST * (bets**2 / 2), bets**2 / 2)


@dataclasses.dataclass(frozen=True)
class FiniteItems(Evalue):
    """For scores in a known range on items that run out.

    A pull is set against the mean that a null arm's remaining items could have at most. Once the
    items so far settle the matter, the e-value is 0, or as large as any bar.

    A bet's factor is exponential in the score. With `is_linear` it is the straight line between its
    values at the range's ends, which is as valid, and larger inside the range.
    """

    is_linear: bool = False
    is_the_score = True

    def add(
        self, context: Context, common: Any, arm: ArmEvidence, reward: Array
    ) -> tuple[Any, ArmEvidence]:
        span = context.high - context.low
        left = (context.items - arm.seen.count).astype(jnp.float32)
        share = (reward - context.low) / span
        spare = context.items * (context.params["threshold"] - context.low) / span - arm.seen.total
        rounding = (
            _ROUNDING * context.items * (1 + (jnp.abs(context.low) + jnp.abs(context.high)) / span)
        )
        sides = []
        for sign, wealth in zip(
            self.signs, jnp.split(jnp.stack(arm.wealth), len(self.signs)), strict=True
        ):
            own, allowed = (share, spare) if sign > 0 else (1 - share, left - spare)
            rate = jnp.clip((allowed + rounding) / jnp.maximum(left, 1), 0, 1)
            moved = wealth + 2 * EFFECTS * (own - rate) - _two_point_costs(rate, 2.0)
            if self.is_linear:
                gain = jnp.log1p(own * _ODDS) - 2 * EFFECTS * own
                moved += jnp.where((own > 0) & (own < 1), gain, 0)
            moved = jnp.where(own + (left - 1) <= allowed + rounding, -(_CERTAIN**2), moved)
            moved = jnp.where(own > allowed + rounding, _CERTAIN, moved)
            sides.append(jnp.where(left > 0, moved, wealth))
        return common, ArmEvidence(arm.seen.add(share), tuple(jnp.concatenate(sides)))

    def excess(self, context: Context, common: Any, seen: Tally) -> Array:
        rate = (context.params["threshold"] - context.low) / (context.high - context.low)
        return self._on_better_side(2 * (seen.total - seen.count.astype(jnp.float32) * rate))

    def signal(self, context: Context, common: Any, arm: Array, reward: Array) -> Signal:
        excess = 2 * (reward - context.params["threshold"]) / (context.high - context.low)
        return self._on_each_side(excess, _graded_count(context, reward) if self.is_linear else 1)

    def signal_costs(self, context: Context) -> list[Array]:
        return [_two_point_costs(_null_rate(context, sign), 2.0, GRID) for sign in self.signs]

    def log_evalues(self, context: Context, common: Any, arm: ArmEvidence) -> list[Array]:
        logs = super().log_evalues(context, common, arm)
        return [jnp.where(x < -(_CERTAIN**2) / 2, -jnp.inf, x) for x in logs]


@dataclasses.dataclass(frozen=True)
class SymmetricNoise(Evalue):
    """A pull multiplies a bet's wealth by 1 + tanh(λu), where u is its excess in learnt scales.

    The tally is of u, which is clipped, so that no outlier holds the search's attention.
    """

    def unpulled(self, arm: Array) -> ArmEvidence:
        return super().unpulled(arm)._replace(last=np.float32(0))

    def excess(self, context: Context, common: NoiseScale, seen: Tally) -> Array:
        return self._on_better_side(seen.total)

    def signal(self, context: Context, common: NoiseScale, arm: Array, reward: Array) -> Signal:
        return self._on_each_side(_in_scales(reward - context.params["threshold"], common.value))

    def add(
        self, context: Context, common: NoiseScale, arm: ArmEvidence, reward: Array
    ) -> tuple[NoiseScale, ArmEvidence]:
        excess = _in_scales(reward - context.params["threshold"], common.value)
        stakes = 2 * np.outer(self.signs, EFFECTS).astype(np.float32).ravel() * excess
        factors = jnp.minimum(stakes, 0) - jnp.log((1 + exp(-jnp.abs(stakes))) / 2)
        wealth = tuple(jnp.stack(arm.wealth) + factors)
        return _updated_scale(common, arm, reward), ArmEvidence(
            arm.seen.add(excess), wealth, reward
        )


def _in_scales(excess: Array, scale: Array) -> Array:
    """An excess in learnt scales, clipped; or only its sign, until there is a scale."""
    return jnp.where(scale > 0, jnp.clip(excess / scale, -CLIP, CLIP), jnp.sign(excess))


def _updated_scale(scale: NoiseScale, arm: ArmEvidence, reward: Array) -> NoiseScale:
    """A step toward the median absolute deviation, which needs no store of deviations.

    A reward is set against its arm's last or, if it is the first, against another arm's first.
    """
    gap = jnp.abs(reward - jnp.where(arm.seen.pulled, arm.last, scale.last))
    size = gap / MEDIAN_GAP
    weight, root = scale.weight + 1, jnp.sqrt(scale.weight + 1)
    step = 1 + 2 / (root * jnp.sqrt(root))
    stepped = jnp.where(size > scale.value, scale.value * step, scale.value / step)
    value = jnp.clip(jnp.where(scale.value > 0, stepped, size), *_SCALES)
    return NoiseScale(
        jnp.where(gap > 0, value, scale.value),  # ties would take it to 0
        jnp.where(gap > 0, weight, scale.weight),
        jnp.where(arm.seen.pulled, scale.last, reward),
    )


class PlateEvidence(NamedTuple):
    """An arm's wells on a closed plate, set against the reference's by `_reference.weigh`."""

    count: Any  # [] int32
    total: Any  # [] of its rewards less the reference's level
    factors: Any  # [sides · bets] logs
    scale: Any  # [] that later plates will bet by
    weight: Any  # [] `NoiseScale.weight`


@dataclasses.dataclass(frozen=True)
class AgainstReference(Evalue):
    """Its rewards are `PlateEvidence`, and the threshold is a margin over the reference."""

    def add(
        self, context: Context, common: NoiseScale, arm: ArmEvidence, reward: PlateEvidence
    ) -> tuple[NoiseScale, ArmEvidence]:
        seen = arm.seen.add(reward.total)._replace(count=arm.seen.count + reward.count)
        wealth = tuple(jnp.stack(arm.wealth) + reward.factors)
        return NoiseScale(reward.scale, reward.weight, common.last), ArmEvidence(seen, wealth)

    def excess(self, context: Context, common: NoiseScale, seen: Tally) -> Array:
        margin = seen.count.astype(jnp.float32) * context.params["threshold"]
        return (self._on_better_side(seen.total) - margin) / jnp.where(
            common.value > 0, common.value, 1
        )

    def signal(
        self, context: Context, common: NoiseScale, arm: Array, reward: PlateEvidence
    ) -> Signal:
        count, scale = (
            reward.count.astype(jnp.float32),
            jnp.where(reward.scale > 0, reward.scale, 1),
        )
        margin = count * context.params["threshold"]
        return Signal(tuple((sign * reward.total - margin) / scale for sign in self.signs), count)

    def growth(self, effect: Array) -> Array:
        return effect**2 / 3  # the reference's wells are noisy too
