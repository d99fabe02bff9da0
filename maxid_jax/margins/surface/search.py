"""The independence likelihood of a law's parameters that are linear in covariates, and its maximum."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.errors import InputError
from maxid_jax.margins.gev.law import quartiles
from maxid_jax.margins.law import CensoredLaw
from maxid_jax.margins.newton import maximise
from maxid_jax.margins.sitewise.search import HIGHEST_SHAPE, LOWEST_LOG_SCALE, LOWEST_SHAPE
from maxid_jax.margins.surface.covariates import LinearModel

_COLLINEAR_BELOW = 1e-11


class Serial(NamedTuple):
    """For dependent rows: each one's stretch of time, and the least factor by which dependence widens a variance."""

    stretches: Indices
    inflation: float


class SurfaceEstimate(NamedTuple):
    coefficients: Floats
    covariance: Floats
    converged: bool
    shapes: Floats


@dataclass(frozen=True)
class SurfaceLikelihood:
    """The likelihood of the observed values, in coefficients of orthogonal columns that are all of order 1.

    Raw covariates such as years and latitudes are nearly collinear with the intercept. `to_raw` undoes the change.
    """

    values: Floats
    replicate: Indices
    columns: list[Floats]
    slices: list[slice]
    to_raw: Floats
    spread: float
    law: CensoredLaw

    @classmethod
    def of(cls, model: LinearModel, table: Floats, matrices: list[Floats], law: CensoredLaw) -> "SurfaceLikelihood":
        seen = np.isfinite(table)
        width = np.broadcast_to(law.width, table.shape)[seen] if np.any(law.width) else 0.0
        law = replace(law, floor=np.broadcast_to(law.floor, table.shape)[seen], width=width)
        low, _, high = quartiles(table[seen][None])[0]
        to_raw, columns = np.zeros((model.slices[-1].stop,) * 2), []
        units = np.where(law.law.position("loc"), high - low, 1.0)
        for basis, matrix, part, unit in zip(model.bases, matrices, model.slices, units, strict=True):
            raw = np.broadcast_to(matrix, (*table.shape, matrix.shape[2]))[seen]
            orthogonal, triangle = np.linalg.qr(raw)
            own = np.abs(np.diag(triangle)) > _COLLINEAR_BELOW * np.linalg.norm(raw, axis=0)
            for column in np.flatnonzero(~own)[:1]:
                raise InputError(
                    f"The term {basis.columns[column]} of {basis.parsed.parameter} cannot be estimated: where there "
                    "are data it is constant, or follows from the terms before it. Drop it, or centre its covariate."
                )
            columns.append(orthogonal * (unit * np.sqrt(len(raw))))
            to_raw[part, part] = np.linalg.inv(triangle) * (unit * np.sqrt(len(raw)))
        return cls(table[seen], np.nonzero(seen)[0], columns, model.slices, to_raw, high - low, law)

    def linear(self, params: Floats) -> Floats:
        """The law's parameters at each value."""
        return np.column_stack([matrix @ params[part] for matrix, part in self._parts()])

    def value(self, params: Floats, which: Indices) -> Floats:
        linear = self.linear(params[0])
        return np.array(
            [self.law.log_density(self.values, linear).sum() if self.shapes(linear).min() > -1 else -np.inf]
        )

    def slopes(self, params: Floats, which: Indices) -> tuple[Floats, Floats]:
        scores, second = self.law.derivatives(self.values, self.linear(params[0]))
        gradient = np.concatenate([score @ matrix for score, matrix in zip(scores, self.columns, strict=True)])
        return gradient[None], self._information(second)[None]

    def is_lost(self, params: Floats) -> Flags:
        return np.array([self._is_lost(self.linear(row)) for row in params], dtype=bool)

    def _is_lost(self, linear: Floats) -> bool:
        log_scales, shapes = linear[:, self.law.law.position("log_scale")], self.shapes(linear)
        collapsed = (log_scales < LOWEST_LOG_SCALE + np.log(self.spread)).any()
        return bool(collapsed or shapes.min() < LOWEST_SHAPE or shapes.max() > HIGHEST_SHAPE)

    def shapes(self, linear: Floats) -> Floats:
        return self.law.law.tail_index(linear)

    def start(self, shape: float) -> Floats:
        """Least squares, with the scale widened until every value is well inside the support."""
        params = np.zeros(len(self.to_raw))

        def project(name: str, target: Floats | float) -> None:
            for k in np.flatnonzero(self.law.law.position(name)):
                params[self.slices[k]] = (self.columns[k].T * target).sum(axis=1) / (self.columns[k] ** 2).sum(axis=0)

        # Heavy tails would drag least squares far from the bulk.
        sign = self.law.sign
        upright = np.maximum(sign * self.values, self.law.floor)
        if self.law.law.from_floor:
            upright = (upright - self.law.floor)[upright > self.law.floor]
            project("logit_rate", np.log(len(upright) / (len(self.values) - len(upright) + 1)))
        tamed = sign * np.clip(upright, *np.quantile(upright, [0.01, 0.95]))
        project("loc", tamed)
        centre = 0.0 if self.law.law.from_floor else self.linear(params) @ self.law.law.position("loc")
        scale = max(0.8 * float(np.std(tamed - centre)), 1e-3 * self.spread)
        project("loc", tamed - 0.5 * sign * scale)
        project("shape", shape)
        for widening in 1.5 ** np.arange(80):
            project("log_scale", np.log(scale * widening))
            y = self.law.reduced(self.values, self.linear(params))
            if y.min() > -3 and y.max() < 30:
                break
        return params

    def influence(self, params: Floats, replicates: int, *, leverage: bool = False) -> Floats:
        """Each replicate's score through the inverse information, in the raw coefficients.

        With `leverage` that is the information without the replicate, to first order, as in a jackknife.
        """
        scores, second = self.law.derivatives(self.values, self.linear(params))
        inverse = np.linalg.inv(self._information(second))
        shifts = self._by_replicate(scores, replicates) @ inverse
        if leverage:
            moves = [(matrix * shifts[self.replicate, part]).sum(axis=1) for matrix, part in self._parts()]
            shifts -= self._by_replicate(np.einsum("ijv,jv->iv", second, moves), replicates) @ inverse
        return shifts @ self.to_raw.T

    def _parts(self) -> Iterator[tuple[Floats, slice]]:
        return zip(self.columns, self.slices, strict=True)

    def _information(self, second: Floats) -> Floats:
        blocks = {}
        for (i, a), (j, b) in combinations_with_replacement(enumerate(self.columns), 2):
            # Below a threshold only the rate matters.
            rows = np.flatnonzero(second[i, j]) if self.law.law.from_floor and j else slice(None)
            blocks[i, j] = -(a[rows].T * second[i, j, rows]) @ b[rows]
            blocks[j, i] = blocks[i, j].T
        return np.block([[blocks[i, j] for j in range(len(second))] for i in range(len(second))])

    def _by_replicate(self, scores: Floats, replicates: int) -> Floats:
        pairs = zip(scores, self.columns, strict=True)
        sums = [np.bincount(self.replicate, score * term, replicates) for score, matrix in pairs for term in matrix.T]
        return np.column_stack(sums)


def estimate(likelihood: SurfaceLikelihood, replicates: int, serial: Serial | None = None) -> SurfaceEstimate:
    """The maximum, with a sandwich that lets the sites of one replicate depend on each other in any way."""
    for shape in (0.0, -0.3, 0.4):
        (params,), _, (converged,) = maximise(likelihood, likelihood.start(shape)[None], np.zeros(1, dtype=np.intp))
        if converged:
            break
    covariance = np.full((len(params), len(params)), np.nan)
    if converged:
        shifts = likelihood.influence(params, replicates, leverage=True)
        covariance = shifts.T @ shifts
    if converged and serial is not None:
        root = np.linalg.cholesky(likelihood.slopes(params[None], np.zeros(1, dtype=np.intp))[1][0])
        white = np.linalg.solve(likelihood.to_raw, shifts.T).T @ root
        ratios, axes = np.linalg.eigh(white.T @ white)
        back = likelihood.to_raw @ np.linalg.solve(root.T, axes)
        covariance = back * np.maximum(ratios, serial.inflation) @ back.T
    shapes = likelihood.shapes(likelihood.linear(params))
    return SurfaceEstimate(likelihood.to_raw @ params, covariance, bool(converged), shapes)
