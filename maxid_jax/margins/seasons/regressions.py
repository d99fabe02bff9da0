"""The three regressions of margins over a moving threshold: its level, the chance of exceeding it, and the excesses."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.margins.law import CensoredLaw, Law
from maxid_jax.margins.newton import maximise
from maxid_jax.margins.sitewise.search import HIGHEST_SHAPE, LOWEST_SHAPE

# Of the smoothed check loss, in standard deviations of the data.
_BANDWIDTH = 0.03


class Solution(NamedTuple):
    """A row for each site. `shifts` (sites, stretches, coefficients) are each stretch's share of the error."""

    estimates: Floats
    covariances: Floats
    shifts: Floats
    logliks: Floats
    converged: Flags

    @property
    def sandwiches(self) -> Floats:
        return self.shifts.mT @ self.shifts


@dataclass(frozen=True)
class Regression(ABC):
    """At each site, a likelihood whose parameters are linear in `columns`, with a normal prior on the coefficients.

    `values` are sites by rows, with NaN for those that take no part. `columns` has a matrix for each parameter.
    """

    values: Floats
    columns: list[Floats]
    precisions: Floats
    means: Floats | float = 0.0

    @abstractmethod
    def log_terms(self, site: int, rows: Indices | slice, linear: Floats) -> Floats: ...

    @abstractmethod
    def derivatives(self, site: int, rows: Indices | slice, linear: Floats) -> tuple[Floats, Floats]:
        """The first (P, rows) and second (P, P, rows) derivatives of `log_terms` in the parameters."""

    def _at(self, site: int, params: Floats) -> tuple[Indices | slice, list[Floats], Floats]:
        seen = ~np.isnan(self.values[site])
        rows = slice(None) if seen.all() else np.flatnonzero(seen)
        columns = [matrix[rows] for matrix in self.columns]
        parts = np.split(params, np.cumsum([matrix.shape[1] for matrix in columns])[:-1])
        return rows, columns, np.column_stack([matrix @ part for matrix, part in zip(columns, parts, strict=True)])

    def _loglik(self, site: int, params: Floats) -> float:
        rows, _, linear = self._at(site, params)
        return float(self.log_terms(site, rows, linear).sum())

    def value(self, params: Floats, which: Indices) -> Floats:
        logliks = [self._loglik(site, row) for site, row in zip(which, params, strict=True)]
        return np.array(logliks) - (params - self.means) ** 2 @ self.precisions / 2

    def _slopes(self, site: int, params: Floats) -> tuple[Indices | slice, list[Floats], Floats, Floats]:
        rows, columns, linear = self._at(site, params)
        first, second = self.derivatives(site, rows, linear)
        blocks = [[-(a.T * second[i, j]) @ b for j, b in enumerate(columns)] for i, a in enumerate(columns)]
        return rows, columns, first, np.block(blocks) + np.diag(self.precisions)

    def slopes(self, params: Floats, which: Indices) -> tuple[Floats, Floats]:
        gradients, informations = (self.means - params) * self.precisions, np.empty((*params.shape, params.shape[1]))
        for place, site in enumerate(which):
            _, columns, first, informations[place] = self._slopes(site, params[place])
            gradients[place] += np.concatenate([one @ matrix for one, matrix in zip(first, columns, strict=True)])
        return gradients, informations

    def is_lost(self, params: Floats) -> Flags:
        return np.zeros(len(params), dtype=bool)

    def influence(self, site: int, params: Floats) -> tuple[Floats, Floats]:
        """Each row's share of the error in the site's coefficients, and their inverse information."""
        rows, columns, first, information = self._slopes(site, params)
        scores = np.hstack([matrix * one[:, None] for one, matrix in zip(first, columns, strict=True)])
        inverse, shifts = np.linalg.pinv(information, hermitian=True), np.zeros((self.values.shape[1], len(params)))
        shifts[rows] = (scores - scores.mean(axis=0)) @ inverse
        return shifts, inverse.astype(float)

    def solved(self, start: Floats, stretches: Indices) -> Solution:
        params, _, converged = maximise(self, start, np.arange(len(start)))
        firsts, size = np.flatnonzero(np.diff(stretches, prepend=-1)), params.shape[1]
        covariances, shifts = np.tile(np.eye(size), (len(params), 1, 1)), np.zeros((len(params), len(firsts), size))
        for site in np.flatnonzero(converged).tolist():
            by_row, covariances[site] = self.influence(site, params[site])
            shifts[site] = np.add.reduceat(by_row, firsts)
        logliks = np.array([self._loglik(site, row) for site, row in enumerate(params)])
        return Solution(params, covariances, shifts, logliks, converged)


def logistic(x: Floats) -> Floats:
    return 1 / (1 + np.exp(-np.clip(x, -500, 500)))


def _softplus(x: Floats) -> Floats:
    return np.maximum(x, 0) + np.log1p(np.exp(-np.minimum(np.abs(x), 500)))


@dataclass(frozen=True)
class QuantileRegression(Regression):
    """The check loss, smoothed by a logistic kernel so that Newton's method applies (Fernandes et al., 2021)."""

    quantile: float = 0.95

    def log_terms(self, site: int, rows: Indices | slice, linear: Floats) -> Floats:
        residuals = self.values[site, rows] - linear[:, 0]
        return residuals - _BANDWIDTH * _softplus(residuals / _BANDWIDTH) / (1 - self.quantile)

    def derivatives(self, site: int, rows: Indices | slice, linear: Floats) -> tuple[Floats, Floats]:
        above = logistic((self.values[site, rows] - linear[:, 0]) / _BANDWIDTH)
        rate = 1 - self.quantile
        return (above / rate - 1)[None], (above * (above - 1) / (_BANDWIDTH * rate))[None, None]

    def start(self) -> Floats:
        """Least squares, moved up to the quantile of its residuals."""
        starts = np.zeros((len(self.values), len(self.precisions)))
        for site, start in enumerate(starts):
            rows, (matrix,), _ = self._at(site, start)
            values, gram = self.values[site, rows], matrix.T @ matrix + np.diag(self.precisions)
            fitted, constant = np.linalg.solve(gram, np.column_stack([values @ matrix, matrix.sum(axis=0)])).T
            start[:] = fitted + constant * np.quantile(values - matrix @ fitted, self.quantile)
        return starts


@dataclass(frozen=True)
class RateRegression(Regression):
    """Logistic regression, of values that are 1 where the threshold is exceeded and otherwise 0."""

    def log_terms(self, site: int, rows: Indices | slice, linear: Floats) -> Floats:
        return self.values[site, rows] * linear[:, 0] - _softplus(linear[:, 0])

    def derivatives(self, site: int, rows: Indices | slice, linear: Floats) -> tuple[Floats, Floats]:
        rate = logistic(linear[:, 0])
        return (self.values[site, rows] - rate)[None], (rate * (rate - 1))[None, None]


@dataclass(frozen=True, kw_only=True)
class ExcessRegression(Regression):
    """The excesses under `law`, whose shape, if it has one, is the last coefficient."""

    law: Law
    widths: Floats

    def _law(self, site: int, rows: Indices | slice) -> CensoredLaw:
        return CensoredLaw(self.law, 0.0, width=self.widths[site, rows] if self.widths.ndim else 0.0)

    def log_terms(self, site: int, rows: Indices | slice, linear: Floats) -> Floats:
        terms = self._law(site, rows).log_density(self.values[site, rows], linear)
        return np.where(self.law.tail_index(linear) > -1, terms, -np.inf)

    def derivatives(self, site: int, rows: Indices | slice, linear: Floats) -> tuple[Floats, Floats]:
        return self._law(site, rows).derivatives(self.values[site, rows], linear)

    def is_lost(self, params: Floats) -> Flags:
        shapes = self.law.tail_index(params)
        return (shapes < LOWEST_SHAPE) | (shapes > HIGHEST_SHAPE)
