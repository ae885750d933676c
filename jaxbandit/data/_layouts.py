"""From the columns of each layout to arms, with a plain statement of the noise model."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxbandit.arms import Arms, bernoulli, categorical, gaussian
from jaxbandit.data._cells import Cells
from jaxbandit.data._columns import RATE_NAMES, Columns, stars

Floats = NDArray[np.float64]


@dataclasses.dataclass(frozen=True)
class Reading:
    """A table with its columns assigned. Each layout's method gives the arms and their noise."""

    cells: Cells
    columns: Columns
    labels: list[str] | None  # [rows]
    kind: str | None
    sigma: float | None
    values: ArrayLike | None
    allow_missing: bool

    def means(self) -> tuple[Arms, str]:
        cells, (column,) = self.cells, self.columns["mean"]
        means = cells.numbers(column)
        counts = self._total("count") if "count" in self.columns else None
        common = self._common(counts)
        is_rate = column in cells.find(RATE_NAMES)
        spread = self.columns.get("sigma")
        kind = self.kind or ("gaussian" if self.sigma or spread else None)
        in_percent = "%" in cells.header[column] and "%" not in "".join(cells.texts(column))
        if in_percent and (kind == "bernoulli" or (is_rate and kind is None)):
            means = means / 100
            cells.warnings.append(f"column {cells.titles([column])} was read as percentages")
        in_range = (means >= 0) & (means <= 1)
        if kind == "bernoulli" or (kind is None and in_range.all()):
            cells.require(column, in_range, "is not a probability, from 0 to 1 or 0% to 100%")
            if kind is None and not is_rate:
                cells.warnings.append(
                    "the means all lie in [0, 1] and were taken as success rates of 0/1 rewards; "
                    "give kind 'bernoulli' to confirm, or sigma for Gaussian rewards"
                )
            return bernoulli(means, **common), "Bernoulli, with the means as success rates"
        if self.sigma:
            return gaussian(means, self.sigma, **common), f"Gaussian, sigma {self.sigma:g} as given"
        if spread:
            sigmas = cells.numbers(spread[0])
            cells.require(spread[0], sigmas > 0, "is not a positive standard deviation")
            noise = f"Gaussian, sigma from column {cells.titles(spread)}"
            return gaussian(means, sigmas, **common), noise
        cells.warnings.append(
            "the table does not say how noisy a measurement is, so Gaussian rewards with sigma 1 "
            "were assumed; give sigma, as budgets grow with its square"
        )
        return gaussian(means, 1.0, **common), "Gaussian, sigma 1 assumed"

    def successes(self) -> tuple[Arms, str]:
        successes = self._counts("successes").sum(axis=1)
        if "count" in self.columns:
            counts = self._total("count")
        else:
            counts = self._total("successes", "failures")
        if (above := successes > counts).any():
            row = int(above.argmax())
            problem = f"{successes[row]:,.0f} successes are above the count of {counts[row]:,.0f}"
            self.cells.fail(row, self.columns["successes"][0], problem)
        return bernoulli(successes / counts, **self._common(counts)), "Bernoulli, from the counts"

    def ratings(self) -> tuple[Arms, str]:
        table = self._counts("ratings")
        counts = self._nonzero(table.sum(axis=1), self.columns["ratings"])
        values = self.values
        if values is None:
            titles = [self.cells.header[column] for column in self.columns["ratings"]]
            named = [int(title) if title.isdecimal() else stars(title) for title in titles]
            values = None if None in named else np.array(named)
        arms = categorical(table / counts[:, None], values, **self._common(counts))
        assert arms.values is not None
        return arms, f"categorical, with rewards {', '.join(f'{v:g}' for v in arms.values)}"

    def replicates(self) -> tuple[Arms, str]:
        arms = np.arange(len(self.cells))
        return self._pool(self.columns["replicates"], arms, self.labels)

    def observations(self) -> tuple[Arms, str]:
        if self.labels is None:
            self.cells.refuse(f"name the column of labels; the columns are {self.cells.titles()}")
        numbers: dict[str, int] = {}
        arms = np.array([numbers.setdefault(label, len(numbers)) for label in self.labels])
        spellings: dict[str, str] = {}
        for label in numbers:
            if (first := spellings.setdefault(label.casefold(), label)) != label:
                self.cells.warnings.append(f"{first!r} and {label!r} were read as different arms")
                break
        return self._pool(self.columns["reward"], arms, list(numbers))

    def _pool(
        self, columns: list[int], arm_of_row: NDArray[Any], labels: list[str] | None
    ) -> tuple[Arms, str]:
        """Arms from single measurements, of which each row has one in each column."""
        cells = self.cells
        table = np.column_stack([cells.numbers(i, allow_empty=self.allow_missing) for i in columns])
        missing = np.isnan(table)
        if missing.any():
            row, place = np.argwhere(missing)[0]
            first = cells.where(row, columns[place])
            cells.warnings.append(f"{missing.sum():,} empty cell(s) were skipped, first {first}")
        arms, rewards = arm_of_row[np.nonzero(~missing)[0]], table[~missing]
        counts = np.bincount(arms, minlength=arm_of_row.max() + 1)
        if not counts.all():
            row = int(counts[arm_of_row].argmin())
            cells.fail(row, columns[0], "this arm has no measurement at all")
        means = np.bincount(arms, rewards) / counts
        common = self._common(counts) | {"labels": labels}
        binary = missing | (table == 0) | (table == 1)
        if self.kind == "bernoulli" or (self.kind is None and not self.sigma and binary.all()):
            for column, holds in zip(columns, binary.T, strict=True):
                cells.require(column, holds, "is neither 0 nor 1")
            return bernoulli(means, **common), "Bernoulli, as every measurement is 0 or 1"
        if self.sigma:
            return gaussian(means, self.sigma, **common), f"Gaussian, sigma {self.sigma:g} as given"
        freedom = len(rewards) - len(counts)
        deviations = rewards - means[arms]
        if np.abs(deviations).max() <= 1e-12 * np.abs(rewards).max():
            cells.refuse("no arm has two different measurements to show the noise: give sigma")
        pooled = float(np.sqrt(deviations @ deviations / freedom))
        noise = f"Gaussian, sigma {pooled:.4g} pooled within arms ({freedom:,} degrees of freedom)"
        return gaussian(means, pooled, **common), noise

    def _common(self, counts: ArrayLike | None) -> dict[str, Any]:
        return {"labels": self.labels, "name": self.cells.name, "counts": counts}

    def _counts(self, part: str) -> Floats:
        """[rows, columns of the part]"""
        return np.column_stack([self.cells.numbers(i, whole=True) for i in self.columns[part]])

    def _total(self, *parts: str) -> Floats:
        """[rows] sample sizes: the sum over these parts."""
        total = np.hstack([self._counts(part) for part in parts]).sum(axis=1)
        return self._nonzero(total, self.columns[parts[-1]])

    def _nonzero(self, counts: Floats, columns: list[int]) -> Floats:
        if not counts.all():
            problem = "the count is zero, so the arm has no mean: remove or exclude the row"
            self.cells.fail(int(counts.argmin()), columns[0], problem)
        return counts
