"""What is sampled: a set of arms, each with a reward distribution."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxbandit import _checks

__all__ = ["Arms", "bernoulli", "categorical", "from_function", "from_prior", "gaussian"]

MAX_ARMS = 2**24
"""Arm numbers up to this are exact in float32."""
MAX_SCORES = 10**8


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Arms:
    """n arms, from `bernoulli`, `gaussian`, `categorical`, `replay` or a `from_` function.

    Attributes:
        kind: "bernoulli", "gaussian", "categorical", "function" or "replay".
        n: The number of arms.
        means: [n] true means, or None if they are unknown or are drawn for each trial.
        sigma: [] or [n] sub-Gaussian scale of the rewards.
        reward_range: (lowest, highest) possible reward, or None if rewards are unbounded.
        name: What summaries and plots call these arms.
        counts: [n] pilot observations behind each mean, or None if the means are taken as exact.
        probabilities: [n, ratings] for categorical arms.
        values: [ratings] reward of each rating, for categorical arms.
        function: (key, arm) -> reward, for arms made by `from_function`.
        prior: key -> [n] means, for arms made by `from_prior`.
        scores: [n, items] for arms made by `replay`.
        shared: Whether a replay gives all arms the items in one order.
        replace: Whether a replay draws items with replacement.
    """

    kind: str
    n: int
    means: NDArray[np.float64] | None
    sigma: NDArray[np.float64]
    reward_range: tuple[float, float] | None
    name: str
    counts: NDArray[np.float64] | None = None
    probabilities: NDArray[np.float64] | None = None
    values: NDArray[np.float64] | None = None
    function: Callable[[Any, Any], Any] | None = None
    prior: Callable[[Any], Any] | None = None
    scores: NDArray[np.float64] | None = None
    shared: bool = False
    replace: bool = False
    _labels: NDArray[np.object_] | None = None
    _noise_is_estimated: bool = False  # or assumed: nobody stated σ or the range
    _residual_sums: NDArray[np.float64] | None = None  # see `residual_sums`

    @property
    def labels(self) -> NDArray[np.object_]:
        """[n] text labels. Unlabelled arms are called by their number, from "0"."""
        if self._labels is None:
            return np.arange(self.n).astype(str).astype(object)
        return self._labels

    def __len__(self) -> int:
        return self.n

    def __repr__(self) -> str:
        means = "unknown means" if self.prior is None else "means drawn for each trial"
        if self.means is not None:
            means = f"means from {self.means.min():.4g} to {self.means.max():.4g}"
        items = "" if self.scores is None else f" of {self.scores.shape[1]:,} items"
        return f"<Arms {self.name!r}: {self.n:,} {self.kind}{items}, {means}>"


def bernoulli(
    means: ArrayLike,
    *,
    labels: Iterable[Any] | None = None,
    name: str = "Bernoulli arms",
    counts: ArrayLike | None = None,
) -> Arms:
    """Arms that pay 1 with probability `means[arm]`, and otherwise 0.

    Args:
        means: [n] probabilities.
        labels: [n] names for the arms. By default they go by their number.
        name: What summaries and plots call these arms.
        counts: [n] how many measurements each mean was estimated from, so that `plan` can allow
            for their noise. By default the means are taken as exact.

    >>> bernoulli([0.1, 0.5], labels=["a", "b"])
    <Arms 'Bernoulli arms': 2 bernoulli, means from 0.1 to 0.5>
    """
    checked = _checks.array("means", means)
    _checks.every("means", checked, (checked >= 0) & (checked <= 1), "in [0, 1]")
    return _arms(
        "bernoulli",
        len(checked),
        checked,
        reward_range=(0.0, 1.0),
        labels=labels,
        name=name,
        counts=counts,
    )


def gaussian(
    means: ArrayLike,
    sigma: ArrayLike = 1.0,
    *,
    labels: Iterable[Any] | None = None,
    name: str = "Gaussian arms",
    counts: ArrayLike | None = None,
) -> Arms:
    """Arms with normal rewards. `sigma` is one standard deviation, or one for each arm.

    The other arguments are as in `bernoulli`.
    """
    checked = _checks.array("means", means)
    return _arms(
        "gaussian", len(checked), checked, sigma=sigma, labels=labels, name=name, counts=counts
    )


def categorical(
    probabilities: ArrayLike,
    values: ArrayLike | None = None,
    *,
    labels: Iterable[Any] | None = None,
    name: str = "Rated arms",
    counts: ArrayLike | None = None,
) -> Arms:
    """Arms that pay `values[rating]` with probability `probabilities[arm, rating]`.

    `values` defaults to 1, 2, 3, ..., like stars. The other arguments are as in `bernoulli`.
    """
    table = _checks.array("probabilities", probabilities, ndim=2)
    _checks.every("probabilities", table, (table >= 0) & (table <= 1), "in [0, 1]")
    totals = table.sum(axis=1)
    worst = int(np.abs(totals - 1).argmax())
    if abs(totals[worst] - 1) > 1e-6:
        raise ValueError(f"probabilities must sum to 1, but row {worst} sums to {totals[worst]:g}")
    ratings = table.shape[1]
    rewards = _checks.array("values", np.arange(1, ratings + 1) if values is None else values)
    if len(rewards) != ratings:
        raise ValueError(f"values has {len(rewards)} entries for {ratings} ratings")
    if rewards.min() == rewards.max():
        raise ValueError("values must hold at least two different rewards")
    span = (float(rewards.min()), float(rewards.max()))
    means = _checks.array("means", table @ rewards)
    arms = _arms(
        "categorical", len(table), means, reward_range=span, labels=labels, name=name, counts=counts
    )
    return dataclasses.replace(arms, probabilities=table, values=rewards)


def from_function(
    function: Callable[[Any, Any], Any],
    n: int | None = None,
    *,
    sigma: ArrayLike | None = None,
    reward_range: tuple[float, float] | None = None,
    means: ArrayLike | None = None,
    labels: Iterable[Any] | None = None,
    name: str = "Function arms",
) -> Arms:
    """Arms whose reward is the scalar `function(key, arm)`, for any function that JAX can trace.

    Every guarantee rests on the noise scale, so give `reward_range` (the scale is then half its
    width), `sigma`, or both. Without `means`, results hold recommendations and discoveries but
    nothing that needs the truth, such as regret. `n` defaults to the number of means or labels.
    """
    if not callable(function):
        raise ValueError(f"function must be a callable of (key, arm), got {function!r}")
    arms = unknown_arms(
        n, sigma=sigma, reward_range=reward_range, means=means, labels=labels, name=name
    )
    return dataclasses.replace(arms, function=function)


def from_prior(
    prior: Callable[[Any], Any],
    kind: str = "gaussian",
    *,
    sigma: ArrayLike | None = None,
    labels: Iterable[Any] | None = None,
    name: str = "Arms from a prior",
) -> Arms:
    """Arms whose [n] means are `prior(key)`, drawn afresh for each trial.

    The key depends on the seed and the trial's number alone, so paired trials meet the same means.
    `kind` is "gaussian", with noise of `sigma` (by default 1), or "bernoulli".

    >>> import jax
    >>> from_prior(lambda key: jax.random.beta(key, 2, 6, (1000,)), kind="bernoulli")
    <Arms 'Arms from a prior': 1,000 bernoulli, means drawn for each trial>
    """
    import jax

    bounded = _checks.choice("kind", kind, ("gaussian", "bernoulli")) == "bernoulli"
    if bounded and sigma is not None:
        raise ValueError("sigma is for kind='gaussian': Bernoulli rewards have their own spread")
    try:
        drawn = jax.eval_shape(lambda key: prior(key), jax.random.key(0))
    except TypeError as error:
        reason = str(error).splitlines()[0]
        raise ValueError(
            f"prior must be a function of a key that JAX can trace ({reason})"
        ) from error
    if getattr(drawn, "ndim", 0) != 1 or not drawn.size:
        raise ValueError(f"prior must return an array of one mean for each arm, got {drawn}")
    scale, span = (None, (0.0, 1.0)) if bounded else (1.0 if sigma is None else sigma, None)
    arms = _arms(kind, drawn.size, None, sigma=scale, reward_range=span, labels=labels, name=name)
    return dataclasses.replace(arms, prior=prior)


def recorded(
    scores: ArrayLike,
    *,
    name: str,
    shared: bool | None = None,
    replace: bool = False,
    reward_range: tuple[float, float] | None = None,
    sigma: ArrayLike | None = None,
    labels: Iterable[Any] | None = None,
) -> Arms:
    """`replay`, for an array."""
    replace = _checks.flag("replace", replace)
    shared = not replace if shared is None else _checks.flag("shared", shared)
    if shared and replace:
        raise ValueError("shared cannot go with replace, which draws items in no order")
    if (size := getattr(scores, "size", 0)) > MAX_SCORES:
        raise ValueError(f"scores must have at most {MAX_SCORES:,} entries, got {size:,}")
    table = _checks.array("scores", scores, ndim=2)
    low, high = float(table.min()), float(table.max())
    known = sigma is not None or reward_range is not None or np.isin(table, (0, 1)).all()
    if reward_range is None and low == high and not 0 <= low <= 1:
        raise ValueError(f"scores are all {low:g}, so reward_range is needed")
    usual = (0, 1) if low >= 0 and high <= 1 else (low, high)
    span = _checked_range(usual if reward_range is None else reward_range)
    _checks.every("scores", table, (table >= span[0]) & (table <= span[1]), "in reward_range")
    means = _checks.array("means", np.clip(table.mean(axis=1), *span))
    arms = _arms(
        "replay", len(table), means, sigma=sigma, reward_range=span, labels=labels, name=name
    )
    return dataclasses.replace(
        arms, scores=table, shared=shared, replace=replace, _noise_is_estimated=not known
    )


def unknown_arms(
    n: int | None,
    *,
    sigma: ArrayLike | None,
    reward_range: tuple[float, float] | None,
    means: ArrayLike | None = None,
    labels: Iterable[Any] | None = None,
    name: str = "",
) -> Arms:
    """Check what is said of arms whose distributions are not known."""
    if sigma is None and reward_range is None:
        raise ValueError("sigma or reward_range is needed: confidence bounds rest on it")
    known = None if means is None else _checks.array("means", means)
    labels = None if labels is None else list(labels)
    if n is None:
        if (sized := labels if known is None else known) is None:
            raise ValueError("n is needed when neither means nor labels is given")
        n = len(sized)
    span = None if reward_range is None else _checked_range(reward_range)
    if span is not None and known is not None:
        _checks.every("means", known, (known >= span[0]) & (known <= span[1]), "in reward_range")
    return _arms(
        "function",
        _checks.integer("n", n),
        known,
        sigma=sigma,
        reward_range=span,
        labels=labels,
        name=name,
    )


def noise_is_estimated(arms: Arms) -> bool:
    """Whether nobody stated σ or the range, so that they were estimated from a table or assumed."""
    return arms._noise_is_estimated


def with_estimated_noise(arms: Arms, is_estimated: bool = True) -> Arms:
    return dataclasses.replace(arms, _noise_is_estimated=is_estimated)


def residual_sums(arms: Arms) -> NDArray[np.float64] | None:
    """[3, n] what a pilot's single measurements show of each arm's noise, if it has those.

    A residual is a measurement less its arm's average, in units of σ. The rows are the sums of an
    arm's residuals to the powers 2, 3 and 4.
    """
    return arms._residual_sums


def with_residual_sums(arms: Arms, sums: NDArray[np.float64] | None) -> Arms:
    return dataclasses.replace(arms, _residual_sums=sums)


def given_labels(arms: Arms) -> NDArray[np.object_] | None:
    """[n] the labels, or None for arms that go by their numbers."""
    return arms._labels


def renamed(arms: Arms, name: str, labels: NDArray[np.object_] | None) -> Arms:
    """The arms with another name, and with [n] `labels` that are text already."""
    return dataclasses.replace(arms, name=name, _labels=labels)


def _checked_range(reward_range: ArrayLike) -> tuple[float, float]:
    ends = _checks.array("reward_range", reward_range)
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise ValueError(f"reward_range must be (lowest, highest), got {ends.tolist()}")
    return float(ends[0]), float(ends[1])


def _arms(
    kind: str,
    n: int,
    means: NDArray[np.float64] | None,
    *,
    sigma: Any = None,
    reward_range: tuple[float, float] | None = None,
    labels: Iterable[Any] | None,
    name: str,
    counts: ArrayLike | None = None,
) -> Arms:
    if n > MAX_ARMS:
        raise ValueError(f"n must be at most {MAX_ARMS:,} arms, got {n:,}")
    if sigma is None and reward_range is not None:
        sigma = (reward_range[1] - reward_range[0]) / 2  # Hoeffding's lemma
    scale = _positive_array("sigma", sigma) if np.ndim(sigma) else _checks.positive("sigma", sigma)
    texts = None if labels is None else np.array([str(label) for label in labels], dtype=object)
    sizes = None if counts is None else _positive_array("counts", counts)
    for argument, given in {
        "means": means,
        "sigma": scale,
        "labels": texts,
        "counts": sizes,
    }.items():
        if isinstance(given, np.ndarray) and len(given) != n:
            raise ValueError(f"{argument} has {len(given):,} entries for {n:,} arms")
    return Arms(
        kind=kind,
        n=n,
        means=means,
        sigma=np.asarray(scale),
        reward_range=reward_range,
        name=str(name),
        counts=sizes,
        _labels=texts,
    )


def _positive_array(name: str, values: Any) -> NDArray[np.float64]:
    checked = _checks.array(name, values)
    _checks.every(name, checked, checked > 0, "positive")
    return checked
