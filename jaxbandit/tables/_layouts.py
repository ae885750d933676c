"""From the columns of each layout to arms, with a plain statement of the noise model."""

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxbandit._checks import Floats
from jaxbandit.arms import (
    Arms,
    bernoulli,
    categorical,
    gaussian,
    with_estimated_noise,
    with_residual_sums,
)
from jaxbandit.tables import _rows
from jaxbandit.tables._columns import Columns, stars
from jaxbandit.tables._typed import check_size
from jaxbandit.tables.cells import AssumedSigma, Cells, NoiseDoubt
from jaxbandit.tables.names import RATES, subject_of_error


@dataclasses.dataclass(frozen=True)
class Reading:
    """A table with its columns assigned. Each layout's method gives the arms and their noise."""

    cells: Cells
    columns: Columns
    arm: NDArray[np.intp] | None  # [rows] the arm of each row, or None if each column is an arm
    kind: str | None
    sigma: float | None
    values: ArrayLike | None
    allow_missing: bool

    def means(self) -> tuple[Arms, str]:
        """Arms from a mean in each row. Means within [0, 1] are rates, unless a sigma is known."""
        cells, (column,) = self.cells, self.columns["mean"]
        is_rate = column in cells.find(RATES)
        kind = self.kind or ("gaussian" if self.sigma or "sigma" in self.columns else None)
        rows = cells.numbers(column)
        if kind == "bernoulli" or (is_rate and kind is None):
            rows = self._without_percent(rows, column)
        in_range = (rows >= 0) & (rows <= 1)
        means, counts, sizes = rows, None, None
        if "count" in self.columns:
            counts = self._total(sizes := self._numbers("count")[0], "count")
            means = rows if len(counts) == len(rows) else self._sum(rows * sizes) / counts
        if kind == "bernoulli" or (kind is None and in_range.all()):
            problem = "is not a probability; if it is a percentage, put % in the column's name"
            cells.require(column, in_range, problem)
            if guessed := kind is None and not is_rate:
                cells.warnings.append(
                    NoiseDoubt(
                        "the means all lie in [0, 1] and were taken as success rates of 0/1 "
                        "rewards, as no sigma was given",
                        {"kind": "bernoulli"},
                    )
                )
            arms = with_estimated_noise(bernoulli(means, counts=counts), guessed)
            return arms, "Bernoulli, with the means as success rates"
        sigma: ArrayLike
        if self.sigma:
            sigma, source = self.sigma, f"{self.sigma:g} as given"
        elif "sigma" in self.columns:
            sigma, source = self._sigmas(self.columns["sigma"][0], sizes)
        else:
            sigma, source = 1.0, "1 assumed"
            cells.warnings.append(
                AssumedSigma(
                    "the table does not say how noisy a measurement is, so Gaussian rewards with "
                    "sigma 1 were assumed; give sigma, as budgets grow with its square"
                )
            )
        return self._gaussian(means, sigma, counts), f"Gaussian, sigma {source}"

    def successes(self) -> tuple[Arms, str]:
        part = "count" if "count" in self.columns else "failures"
        successes = functools.reduce(np.add, self._numbers("successes"))
        sizes = functools.reduce(np.add, self._numbers(part) + [successes] * (part == "failures"))
        cells, column, above = self.cells, self.columns["successes"][0], successes > sizes
        totals = self._sum(successes)
        if (is_over := totals > self._sum(sizes)).any():
            row = int((rows := above & is_over[self.arm]).argmax())
            problem = f"{successes[row]:,.0f} successes are above the count of {sizes[row]:,.0f}"
            skipped = [{"skip_rows": cells.row_numbers[rows].tolist()}] * int(rows.sum() < 10)
            cells.ask(f"{cells.where(row, column)}: {problem}", *skipped)
        # A click may be booked on the day after its view, so only an arm's totals must fit.
        cells.warn_of(above, column, "row(s) have more successes than their count")
        counts = self._total(sizes, part)
        arms = bernoulli(totals / counts, counts=counts)
        return arms, "Bernoulli, from the counts"

    def ratings(self) -> tuple[Arms, str]:
        table = self._numbers("ratings")
        counts, values = self._total(functools.reduce(np.add, table), "ratings"), self.values
        if values is None:
            titles = [self.cells.header[column] for column in self.columns["ratings"]]
            named = [int(title) if title.isdecimal() else stars(title) for title in titles]
            values = None if None in named else np.array(named)
        shares = np.array([self._sum(column) for column in table])
        arms = categorical(np.divide(shares, counts, out=shares).T, values, counts=counts)
        assert arms.values is not None
        return arms, f"categorical, with rewards {', '.join(f'{v:g}' for v in arms.values)}"

    def replicates(self) -> tuple[Arms, str]:
        """Arms from single measurements."""
        part = "reward" if "reward" in self.columns else "replicates"
        cells, columns = self.cells, self.columns[part]
        table = np.array(self._numbers(part))  # [columns, rows]
        if (missing := np.isnan(table)).any():
            row, place = np.argwhere(missing.T)[0]
            first = cells.where(row, columns[place])
            cells.warnings.append(f"{missing.sum():,} empty cell(s) were skipped, first {first}")
            table[missing] = 0
        weights = self._numbers("count")[0] if "count" in self.columns else None  # [rows]

        def total(values: NDArray[Any]) -> Floats:
            return self._sum(values if weights is None else values * weights)

        if weights is not None:
            self._total(weights, "count")
        if not (counts := total(~missing)).all():
            title = cells.header[columns[counts.argmin()]]
            cells.ask(f"{title!r} has no values", {"exclude": [title]})
        means = total(table) / counts
        is_open = self.kind is None and not self.sigma
        if self.kind == "bernoulli" or (is_open and all(_are_binary(x).all() for x in table)):
            for column, values in zip(columns, table, strict=True):
                cells.require(column, _are_binary(values), "is neither 0 nor 1")
            return bernoulli(means, counts=counts), "Bernoulli, as every measurement is 0 or 1"
        table -= means[:, None] if self.arm is None else means[self.arm]
        table[missing if weights is None else missing | (weights == 0)] = 0
        if sigma := self.sigma:
            source = f"{sigma:g} as given"
        else:
            if np.ptp(table) <= 1e-12 * np.abs(means).max():
                cells.refuse("no arm has two different measurements to show the noise: give sigma")
            freedom = int(counts.sum()) - len(counts)
            sigma = float(
                np.sqrt(np.vdot(table, table * weights if weights is not None else table) / freedom)
            )
            source = f"{sigma:.4g} pooled within arms ({freedom:,} degrees of freedom)"
        arms = self._gaussian(means, sigma, counts)
        table /= sigma
        squares, over = table * table, "cr,cr->c" if self.arm is None else "cr,cr->r"
        sums = np.empty((3, len(counts)))  # of the residuals' 2nd, 3rd and 4th powers
        for i, factors in enumerate([(table, table), (squares, table), (squares, squares)]):
            partial = np.einsum(over, *factors)  # It needs no array of the products.
            sums[i] = partial if self.arm is None else total(partial)
        return with_residual_sums(arms, sums), f"Gaussian, sigma {source}"

    observations = replicates

    def measurements(self) -> tuple[NDArray[np.intp], Floats]:
        """[measurements] the arm and the value of each single one, row by row."""
        table = np.array(self._numbers("reward" if "reward" in self.columns else "replicates"))
        row, column = np.nonzero(~np.isnan(table.T))
        if "count" in self.columns:
            times = self._numbers("count")[0][row].astype(np.intp)
            check_size(rows=int(times.sum()))
            row, column = row.repeat(times), column.repeat(times)
        return column if self.arm is None else self.arm[row], table[column, row]

    def _gaussian(self, means: Floats, sigma: ArrayLike, counts: Floats | None) -> Arms:
        arms = gaussian(means, sigma, counts=counts)
        return with_estimated_noise(arms, self.sigma is None)

    def _without_percent(self, rates: Floats, column: int) -> Floats:
        """The rates as fractions.

        They are percentages if the column's name has a %, or if several are above 1. A single rate
        above 1 may be a typing error, and is refused later.
        """
        cells = self.cells
        is_surely_rate = self.kind or column in cells.find(RATES[1:])
        look_like_percent = is_surely_rate and (rates > 1).sum() > 1 and rates.max() <= 100
        if ("%" in cells.header[column] or look_like_percent) and "%" not in "".join(
            cells.samples[column]
        ):
            cells.warnings.append(f"column {cells.titles([column])} was read as percentages")
            return rates / 100
        return rates

    def _sigmas(self, column: int, sizes: Floats | None) -> tuple[Floats, str]:
        """[rows] standard deviations of one measurement, and where they come from."""
        cells, source = self.cells, f"column {self.cells.titles([column])}"
        sigmas = cells.numbers(column, allow_missing=True)
        cells.require(column, ~(sigmas < 0), "is not a standard deviation")
        if sizes is not None and subject_of_error(cells.header[column]) is not None:
            sigmas, source = sigmas * np.sqrt(sizes), f"the standard errors in {source} × √count"
        if not (known := sigmas > 0).any():
            cells.refuse(f"{source} holds nothing above 0: give sigma as a number")
        typical = 0.0 if known.all() else float(np.median(sigmas[known]))
        what = f"sigma(s) are 0 or missing, so the median of the others, {typical:.4g}, stands in"
        cells.warn_of(~known, column, what, NoiseDoubt)
        return np.where(known, sigmas, typical), f"from {source}"

    def _numbers(self, part: str) -> list[Floats]:
        return _rows.numbers(self.cells, self.columns, part, allow_missing=self.allow_missing)

    def _sum(self, values: NDArray[Any]) -> Floats:
        """[arms] sums of [rows] or [columns, rows] values."""
        if self.arm is None:
            return values.sum(axis=1, dtype=float)
        if values.ndim > 1:
            values = values[0] if len(values) == 1 else values.sum(axis=0, dtype=float)
        is_pooled = self.arm[-1] + 1 < len(values)  # Arms are numbered as they first appear.
        return np.asarray(np.bincount(self.arm, values) if is_pooled else values, float)

    def _total(self, sizes: Floats, part: str) -> Floats:
        """[arms] sample sizes, none of which may be zero."""
        if not (counts := self._sum(sizes)).all():
            where = self.cells.where(counts[self.arm].argmin(), self.columns[part][0])
            problem = f"{where}: the count is zero, so the arm has no mean"
            self.cells.ask(problem, {"allow_missing": True})
        return counts


def _are_binary(values: Floats) -> NDArray[np.bool_]:
    return (values == 0) | (values == 1)
