"""What estimates and rankings need of a result, or of the average of several."""

from __future__ import annotations

import abc

import numpy as np
from numpy.typing import NDArray

from jaxbandit.results import intervals
from jaxbandit.results._metrics import Metric, Query, Scale
from jaxbandit.results.intervals import Estimate


class Trials(abc.ABC):
    """Independent trials, each with a value of every metric."""

    @abc.abstractmethod
    def _sample(self, query: Query) -> NDArray[np.float64]:
        """[trials] or [trials, points] values of a metric, with inf for a censored time."""

    @abc.abstractmethod
    def _seen(self, query: Query) -> NDArray[np.float64]:
        """`_sample` for a time, with the least that it can be where it is censored."""

    @abc.abstractmethod
    def _scale(self, metric: Metric) -> Scale:
        """For the metrics that are plain means."""

    def _estimate(self, query: Query) -> Estimate:
        metric, sample = query.metric, self._sample(query)
        if metric.statistic is intervals.mean:
            return intervals.mean(sample, **self._scale(metric)._asdict())
        if not metric.is_time:
            return metric.statistic(sample)
        low = np.maximum(intervals.median(self._seen(query)).low, 0)
        return intervals.median(sample)._replace(low=low if low.ndim else float(low))


class Average(Trials):
    """Trial i is the mean of the i-th trials of some results, which share random numbers."""

    def __init__(self, parts: list[Trials]) -> None:
        self._parts = parts

    def _sample(self, query: Query) -> NDArray[np.float64]:
        return side_by_side([part._sample(query) for part in self._parts]).mean(axis=1)

    def _seen(self, query: Query) -> NDArray[np.float64]:
        return side_by_side([part._seen(query) for part in self._parts]).mean(axis=1)

    def _scale(self, metric: Metric) -> Scale:
        scales = [part._scale(metric) for part in self._parts]
        low, high = np.mean([scale.within for scale in scales], axis=0)
        return Scale((low, high), scales[0].step)


def side_by_side(samples: list[NDArray[np.float64]]) -> NDArray[np.float64]:
    """[trials, samples] the trials that all of them have."""
    paired = min(map(len, samples))
    return np.stack([sample[:paired] for sample in samples], axis=1)
