"""The two models by which `paired` and `certify` choose their pulls. They have the same methods.

`ItemEffects` is for arms that meet the items in one order. In it, score = arm + item + noise. All
three are normal, and their variances are learnt. Each arm has seen a prefix of the order, so the
posterior means solve a tridiagonal system: one sweep down the items and one back up. An arm that
lacks some answers is taken to have seen its whole prefix, at a lower weight.

`LearntPrior` is for all other arms, and is the model of `empirical_bayes`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit._core.arrays import put, take
from jaxbandit._core.layouts import layout_of
from jaxbandit._core.records import Records
from jaxbandit._core.table import Table
from jaxbandit._core.tally import Tally
from jaxbandit.good_arm import _prior
from jaxbandit.protocol import Context


class PairedArm(NamedTuple):
    """What the table keeps for an arm. A *place* is a position in the arm's order of the items."""

    seen: Tally
    reach: Any = np.int32(0)  # [...] one past its last place in its order of items
    upper: Any = None  # [...] the least that its upper bound has been, if one is kept
    bets: Any = None  # its `Bets`, if the bounds use the variance

    @property
    def arm(self) -> Array:
        return self.seen.arm


class LearntPrior(NamedTuple):
    """The model of `empirical_bayes`, with the methods of `ItemEffects`."""

    prior: _prior.ConjugatePrior
    evidence: _prior.ForecastErrors
    level: Array  # [] of the indices

    @property
    def overall(self) -> float:
        """What `scores` leaves out of a mean."""
        return 0.0

    @classmethod
    def start(cls, context: Context) -> LearntPrior:
        return cls(*_prior.start(context), jnp.float32(1))

    @staticmethod
    def pulls_until_refit(pulls: Array) -> Array:
        return pulls

    def learn(self, context: Context, before: PairedArm, reward: Array) -> LearntPrior:
        seen, weight = before.seen, _prior.precision(context, self.prior, before.arm)
        count = weight * seen.count.astype(jnp.float32)
        evidence = _prior.score_forecasts(
            context, self.evidence, self.prior, count, seen.mean, reward, weight
        )
        return self._replace(evidence=evidence)

    def scores(self, context: Context, arm: PairedArm) -> tuple[Array, Array]:
        count, mean = self._count(context, arm), arm.seen.mean
        index = _prior.upper_quantile(context, self.prior, count, mean, self.level)
        return _prior.posterior_mean(self.prior, count, mean), index

    def refit(self, context: Context, arms: Table) -> LearntPrior:
        leader = arms[arms.best("mean").slot]
        count, mean = self._count(context, leader), leader.seen.mean
        return LearntPrior(*_prior.refit(context, self.prior, self.evidence, count, mean))

    def _count(self, context: Context, arm: PairedArm) -> Array:
        """How many independent pulls of the noisiest arm would tell as much."""
        count = arm.seen.count.astype(jnp.float32)
        if context.items:
            count *= context.items / jnp.maximum(context.items - count, 1e-9)
        return count * _prior.precision(context, self.prior, arm.arm)


_ARM_STRENGTHS = 0.02, 8.0, 4096.0  # the least, the usual one before any evidence, and the most
_ITEM_STRENGTHS = 1e-6, 2.0, 4096.0
_USUAL_WEIGHT = 2.0  # the usual strength counts as this many arms or items
_SHRINKAGE = 1.5  # arms are shrunk this much more than the fit asks, which lowers the regret


class ItemEffects(NamedTuple):
    """The fitted effects of the items, and the variances of the model.

    A *strength* is the variance of the noise over that of the arms' or the items' effects. It acts
    as so many pulls that show no effect.
    """

    answers: Records  # [items] how many each place has had, and their mean
    squares: Array  # [] of the answers' deviations from those means, in units of σ²
    baselines: Records  # [items] a typical arm's mean over the places up to each
    overall: Array  # [] and over them all
    center: Array  # [] of the items' levels
    noise: Array  # [] its variance, in units of σ²
    arm_strength: Array  # []
    item_strength: Array  # []
    fitted_at: Array  # [] float32, the pulls

    @classmethod
    def start(cls, context: Context) -> ItemEffects:
        zero, one, layout = jnp.float32(0), jnp.float32(1), layout_of(context)
        answers, baselines = (Records.of(layout, context.items, x) for x in ((zero, zero), zero))
        strengths = jnp.float32(_ARM_STRENGTHS[1]), jnp.float32(_ITEM_STRENGTHS[1])
        return cls(answers, zero, baselines, zero, zero, one, *strengths, one)

    @staticmethod
    def pulls_until_refit(pulls: Array) -> Array:
        """A fit is kept until the pulls have grown by a tenth."""
        return pulls // 10 + 1

    def learn(self, context: Context, before: PairedArm, reward: Array) -> ItemEffects:
        """Count an answer. The first at its place also sets that item's effect, until a refit."""
        place, seen = context.item, before.seen
        assert place is not None
        (count, mean), previous, baseline = lax.optimization_barrier(
            (self.answers[place], self.baselines[jnp.maximum(place - 1, 0)], self.baselines[place])
        )
        pulls, deviation = seen.count.astype(jnp.float32), reward - mean
        center = jnp.where(context.pulls == 0, reward, self.center)
        lead = (seen.mean - previous) * (pulls / (pulls + self.arm_strength))
        effect = jnp.where(count == 0, (reward - center - lead) / (1 + self.item_strength), 0)
        extended = previous + (center + effect - previous) / (place + 1).astype(jnp.float32)
        return self._replace(
            answers=self.answers.set(place, (count + 1, mean + deviation / (count + 1))),
            squares=self.squares + (deviation / _scale_unit(context)) ** 2 * (count / (count + 1)),
            baselines=self.baselines.set(place, jnp.where(count == 0, extended, baseline)),
            overall=self.overall + effect / context.items,
            center=center,
        )

    def scores(self, context: Context, arm: PairedArm) -> tuple[Array, Array]:
        """The posterior mean over all the items, less `overall`; and an optimistic quantile."""
        place = jnp.clip(arm.reach - 1, 0, context.items - 1)
        baseline = take(self.baselines.all(), place) if place.ndim else self.baselines[place]
        count = arm.seen.count.astype(jnp.float32)
        weight, left = count + self.arm_strength, 1 - count / context.items
        lead = (arm.seen.mean - baseline) * (1 - left * self.arm_strength / weight)
        lead = jnp.where(arm.seen.pulled, lead, 0)
        variance = self.noise * left * (left / weight + 1 / context.items)
        level = jnp.log1p(self.fitted_at / weight)
        bonus = (
            context.params["exploration"] * _scale_unit(context) * jnp.sqrt(2 * level * variance)
        )
        return lead, lead + bonus

    def refit(self, context: Context, arms: Table) -> ItemEffects:
        """Solve for the effects, and move the centre and the variances a step toward their best."""
        unit, (seen, reach, *_) = _scale_unit(context), arms.all()
        count, place = seen.count.astype(jnp.float32), jnp.maximum(reach - 1, 0)
        trust, share = count / (count + self.arm_strength), count / (place + 1).astype(jnp.float32)
        means = (seen.mean - self.center) / unit
        doubt = self.arm_strength / (count + self.arm_strength)
        ends = _totals_by(context, place, (share * doubt, share * trust, share * trust * means))

        answers, levels = self.answers.all()
        levels, known = (levels - self.center) / unit, answers / (answers + self.item_strength)
        effects, before = _solved(ends, answers, self.item_strength, levels)
        baselines = (before + effects) / jnp.arange(1, context.items + 1, dtype=jnp.float32)
        leads = trust * (means - take(baselines, place))

        arm_parts = trust, leads**2, (count + self.arm_strength) * leads**2
        item_parts = known, effects**2, answers * (levels - effects) ** 2, effects
        arms_known, arm_squares, explained = _totals(context, arm_parts)
        items_known, item_squares, misfit, drift = _totals(context, item_parts)
        pulls = context.pulls.astype(jnp.float32)
        squares = jnp.maximum(self.squares + misfit - explained, self.arm_strength * arm_squares)
        noise = (squares + self.item_strength * item_squares) / pulls
        noise = jnp.where(noise > 0, noise, 1)  # all scores are alike so far
        baselines = self.center + unit * baselines
        return self._replace(
            baselines=self.baselines.replaced(baselines),
            overall=baselines[-1],
            center=self.center + unit * drift / items_known,
            noise=noise,
            arm_strength=_SHRINKAGE * _strength(arms_known, arm_squares / noise, *_ARM_STRENGTHS),
            item_strength=_strength(items_known, item_squares / noise, *_ITEM_STRENGTHS),
            fitted_at=pulls,
        )


def _solved(ends: Any, answers: Array, strength: Array, levels: Array) -> tuple[Array, Array]:
    """[items] each place's effect, and the sum of those before it.

    `ends` holds three totals over the arms whose last place is each one. The effects of all the
    arms that have seen place i add up to `offset` - `slope` · (the sum before it). Their number is
    kept as `slack` + i · `slope`, since float32 would lose the slack in a difference.
    """

    def down(later: tuple[Array, ...], here: tuple[Array, ...]) -> Any:
        slack, offset, slope = (a + b for a, b in zip(later, here[:3], strict=True))
        place, answers, level = here[3:]
        known, arms = answers / (answers + strength), slack + (place + 1) * slope
        slack += slope * strength / (answers + strength)
        gain = jnp.where(arms > 0, arms / (slack + place * slope), 0)
        offset, slope = (offset - slope * known * level) * gain, slope * gain
        each = jnp.where(arms > 0, known / arms, 0)
        return (slack * gain, offset, slope), (known * level - each * offset, each * slope)

    def up(before: Array, here: tuple[Array, Array]) -> Any:
        effect = here[0] + here[1] * before
        return before + effect, (effect, before)

    zero, places = jnp.float32(0), jnp.arange(len(levels), dtype=jnp.float32)
    doubt, trust, pull = ends
    columns = doubt, pull, trust / (places + 1), places, answers, levels
    return lax.scan(up, zero, lax.scan(down, (zero, zero, zero), columns, reverse=True)[1])[1]


def _strength(known: Array, squares: Array, least: float, usual: float, most: float) -> Array:
    """MacKay's update: the number of well-determined effects, over their summed squares."""
    return jnp.clip((known + _USUAL_WEIGHT) / (squares + _USUAL_WEIGHT / usual), least, most)


def _scale_unit(context: Context) -> Array:
    """A scale that keeps squares within float32. It cancels out of the fit."""
    return context.sigma_of(jnp.int32(0))


def _totals(context: Context, columns: tuple[Array, ...]) -> Any:
    """The sum of each column."""
    if context.layout != "cpu":
        return [column.sum() for column in columns]
    table = jnp.stack(columns, axis=1)  # a kernel has no long sum
    return lax.scan(lambda x, row: (x + row, None), jnp.zeros_like(table[0]), table)[0]


def _totals_by(context: Context, place: Array, columns: tuple[Array, ...]) -> Any:
    """[items] each column's totals. A kernel cannot scatter, and a GPU does so in no set order."""
    if context.layout == "cpu":

        def add(totals: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
            return put(totals, entry[0], take(totals, entry[0]) + entry[1]), None

        blank = jnp.zeros((context.items, len(columns)), jnp.float32)
        return lax.scan(add, blank, (place, jnp.stack(columns, axis=1)))[0].T
    negated, *ordered = lax.sort((-place, *columns), num_keys=1)
    beyond = jnp.searchsorted(negated, -np.arange(context.items + 1, dtype=np.int32), "right")
    return [-jnp.diff(take(jnp.pad(jnp.cumsum(column), (1, 0)), beyond)) for column in ordered]
