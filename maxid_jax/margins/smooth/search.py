"""The penalised likelihood of pooled margins, its maximum, and that estimate's errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import lambertw

from maxid_jax.arrays import Floats, Indices
from maxid_jax.margins.law import CensoredLaw
from maxid_jax.margins.newton import Ascent, climb
from maxid_jax.margins.smooth.curvature import Curvature, Information, Surfaces, Unknowns
from maxid_jax.margins.smooth.smoother import Smoother, patterns

# The deviation of the normal prior, about 0, of the sites' mean shape. It counts where the record is short and the
# sites are so dependent that together they say little more than one.
SHAPE_SD = 0.25
_NUDGE = 1e-4
# Tilts of the log scale and the shape for each value: one that needs no check, and one that a site's values can bear.
_SMALL_TILT, _LARGEST_TILT = 0.02, 0.25
# A step may lower no value's log density by more: one that ends at the edge of the support takes long to undo.
_STEEPEST_FALL = 8.0


@dataclass(frozen=True)
class PooledSample:
    """Maxima, their law, and each parameter's formula as (times or 1, sites, columns) with orthogonal columns."""

    values: Floats
    law: CensoredLaw
    columns: list[Floats]
    slices: list[slice]

    @cached_property
    def seen(self) -> np.ndarray:
        return np.isfinite(self.values)

    @cached_property
    def shares(self) -> Floats:
        """Each value's weight in its site's mean."""
        return self.seen / np.maximum(self.seen.sum(axis=0), 1)

    @cached_property
    def site_columns(self) -> list[Floats]:
        """The columns averaged over each site's times."""
        return [self._by_site(self.shares, one) for one in self.columns]

    def params(self, coefficients: Floats, fields: Floats) -> Floats:
        """(times or 1, sites, parameters). `fields` are the surfaces plus the sites' effects."""
        parts = (one @ coefficients[part] for one, part in zip(self.columns, self.slices, strict=True))
        return np.stack(np.broadcast_arrays(*parts), axis=-1) + fields

    def derivatives(self, params: Floats) -> tuple[Floats, Floats]:
        return self.law.derivatives(self.values, params)

    def by_formulas(self, scores: Floats) -> Floats:
        """Each replicate's score in the coefficients."""
        rows = [(score[:, None] @ one)[:, 0] for score, one in zip(scores, self.columns, strict=True)]
        return np.concatenate(rows, axis=1)

    def information(self, weights: Floats) -> Information:
        """From each value's information, (parameters, parameters, times, sites)."""
        cross, formulas = [], []
        for row, own in zip(weights, self.columns, strict=True):
            cross.append(np.hstack([self._by_site(*pair) for pair in zip(row, self.columns, strict=True)]))
            if len(own) == 1:
                formulas.append(own[0].T @ cross[-1])
            else:
                blocks = (weight[..., None] * one for weight, one in zip(row, self.columns, strict=True))
                formulas.append(np.hstack([np.tensordot(own, block, ((0, 1), (0, 1))) for block in blocks]))
        return Information(weights.sum(axis=2).transpose(2, 0, 1), np.stack(cross, axis=1), np.vstack(formulas))

    @staticmethod
    def _by_site(weights: Floats, columns: Floats) -> Floats:
        if len(columns) == 1:
            return weights.sum(axis=0)[:, None] * columns[0]
        return np.einsum("tn,tnp->np", weights, columns)


class Errors(NamedTuple):
    """Covariances of the shared unknowns after kriging, of each site's fields, and of those with the coefficients."""

    shared: Floats
    sites: Floats
    cross: Floats


class PenalisedLikelihood:
    """The likelihood that takes all values as independent, less each smoother's penalties."""

    def __init__(
        self, sample: PooledSample, coords: Floats, smoothers: Sequence[Smoother], shape_inflation: float
    ) -> None:
        self.sample, count = sample, sample.slices[-1].stop
        bases, variances = zip(*(smoother.basis(coords, coords) for smoother in smoothers), strict=True)
        self.surfaces = Surfaces(count, list(bases))
        self.tilt = np.zeros((len(coords), len(bases)))
        mean_shape = np.zeros((count, 1))
        if shape_inflation:
            mean_shape[sample.slices[2], 0] = sample.site_columns[2].mean(axis=0) / SHAPE_SD
        directions = [mean_shape, *(patterns(basis)[1] for basis in bases)]
        inflations = [np.array([shape_inflation]), *(smoother.inflation for smoother in smoothers)]
        by_site, precision = np.array([one.site_inflation for one in smoothers]), 1 / np.column_stack(variances)
        self._precision, self._site_inflation = precision, by_site
        # The penalties' matrices; and, with the factors squared, the variance of their pull on the true values.
        self.penalty, self.pull = (
            Unknowns(
                block_diag(*(one * factor**power @ one.T for one, factor in zip(directions, inflations, strict=True))),
                precision * by_site**power,
            )
            for power in (1, 2)
        )

    def fields(self, point: Unknowns) -> Floats:
        return self.surfaces.at(point.shared) + point.own

    def params(self, point: Unknowns) -> Floats:
        return self.sample.params(point.shared[: self.surfaces.count], self.fields(point))

    def point_at(self, coefficients: Floats, fields: Floats) -> Unknowns:
        """The split of the fields into surfaces and sites' effects that has the least penalty."""
        weights = [
            np.linalg.solve(basis.T * own @ basis + self.penalty.shared[part, part], (own * field) @ basis)
            for (basis, part), own, field in zip(self.surfaces.parts, self.penalty.own.T, fields.T, strict=True)
        ]
        shared = np.concatenate([coefficients, *weights])
        return Unknowns(shared, fields - self.surfaces.at(shared))

    def maximise(self, point: Unknowns, tolerance: float = 1e-9) -> tuple[Unknowns, bool]:
        """Newton's method. It has converged once a step promises less than `tolerance`, at a true maximum."""
        # The log densities at the latest trial, and where the present step began.
        tried = before = self._evaluate(point)[0]

        def unpacked(rows: Floats) -> Unknowns:
            return Unknowns(rows[0, : len(point.shared)], rows[0, len(point.shared) :].reshape(point.own.shape))

        def value_at(rows: Floats, which: Indices) -> Floats:
            nonlocal tried
            tried, value = self._evaluate(unpacked(rows))
            with np.errstate(invalid="ignore"):
                gentle = (before - tried < _STEEPEST_FALL - np.minimum(before - before.mean(), 0)).all()
            return np.array([value if gentle else -np.inf])

        def ascent_at(rows: Floats, which: Indices) -> Ascent:
            nonlocal before
            before = tried
            try:
                step, promise, exact = self.step(unpacked(rows))
            except np.linalg.LinAlgError:
                step, promise, exact = point, 0.0, False
            return Ascent(np.append(*step)[None], np.array([promise]), np.ones(1), np.array([exact]))

        start, only = np.append(*point)[None], np.zeros(1, dtype=np.intp)
        found = climb(value_at, ascent_at, lambda rows: np.zeros(len(rows), dtype=bool), start, only, tolerance)
        return unpacked(found.params), bool(found.converged[0])

    def allow_for_fitting(self, point: Unknowns, tolerance: float) -> Unknowns:
        """From a maximum, tilt the likelihood as Laplace's approximation does, and go towards the new maximum.

        Locations that follow each site's few values would otherwise leave the scale too small and the shape too large.
        """
        self.tilt = self._tilt_at(point)
        if np.abs(self.tilt[:, 1]).sum() < _SMALL_TILT * self.sample.seen.sum():
            return point
        # Near the end of a bounded law the tilt falls as the estimates move. If the full move leaves the share r of it,
        # a move by the share s leaves about r^s. The tilt is scaled to the s that solves s = r^s, by Lambert's W.
        moved, converged = self.maximise(point, tolerance)
        if not converged:
            self.tilt[:] = 0.0
            return point
        shift = ((self.params(moved) - self.params(point)) * self.sample.shares[..., None]).sum(axis=0)
        if (before := np.vdot(self.tilt, shift)) > 0:
            left = np.clip(np.vdot(self._tilt_at(moved), shift) / before, 0.01, 0.999)
            self.tilt *= lambertw(-np.log(left)).real / -np.log(left)
        return moved

    def _tilt_at(self, point: Unknowns) -> Floats:
        """Half the curvature of each site's score, times the covariance of that site's parameters."""
        sample, params = self.sample, self.params(point)
        scores, second = sample.derivatives(params)
        columns = np.zeros((*point.own.shape, self.surfaces.count))
        for k, part in enumerate(sample.slices):
            columns[:, k, part] = sample.site_columns[k]
        covariances = self._curvature(scores, second)[0].inverse_at_sites(columns)
        sizes = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))[:, :, None]
        squares, axes = np.linalg.eigh(covariances / sizes / sizes.mT)
        tilt = np.zeros(point.own.shape)
        for axis in np.moveaxis(sizes * axes * np.sqrt(np.maximum(squares, 0))[:, None], -1, 0):
            change = (sample.derivatives(params + _NUDGE * axis)[1] - second).sum(axis=2)
            tilt += np.nan_to_num(np.einsum("ijn,nj->ni", change, axis)) / (2 * _NUDGE)
        room = _LARGEST_TILT * (sample.seen & ~sample.law.censored(sample.values)).sum(axis=0)
        return tilt * np.minimum(1, room / np.maximum(np.abs(tilt[:, 1:]).max(axis=1), 1e-300))[:, None]

    def step(self, point: Unknowns) -> tuple[Unknowns, float, bool]:
        """An uphill step, twice what it promises, and whether the curvature there is that of a maximum."""
        scores, second = self.sample.derivatives(self.params(point))
        tilted = scores + self.tilt.T[:, None] * self.sample.shares
        by_sites = tilted.sum(axis=1).T
        shared = self.surfaces.collect(self.sample.by_formulas(tilted).sum(axis=0), by_sites)
        gradient = Unknowns(shared - self.penalty.shared @ point.shared, by_sites - self.penalty.own * point.own)
        curvature, exact = self._curvature(scores, second)
        step = curvature.solve(gradient)
        return step, float(step.shared @ gradient.shared + np.vdot(step.own, gradient.own)), exact

    def influence(self, point: Unknowns, *, leverage: bool = False) -> tuple[Unknowns, Curvature]:
        """Each replicate's share of the sampling error. With `leverage` it is that of a jackknife, to first order."""
        sample, (scores, second) = self.sample, self.sample.derivatives(self.params(point))
        curvature = self._curvature(scores, second)[0]

        def shifts_for(scores: Floats) -> Unknowns:
            by_sites = np.moveaxis(scores, 0, -1)
            return curvature.solve(Unknowns(self.surfaces.collect(sample.by_formulas(scores), by_sites), by_sites))

        # A site's mean score balances the penalty, and is no noise.
        scores = scores - scores.sum(axis=1, keepdims=True) * sample.shares
        shifts = shifts_for(scores)
        if leverage:
            parts = zip(sample.columns, sample.slices, strict=True)
            moves = np.array([(one @ shifts.shared[:, part, None])[..., 0] for one, part in parts])
            moves += np.moveaxis(self.fields(shifts), -1, 0)
            shifts = shifts_for(scores - np.einsum("ijtn,jtn->itn", second, moves))
        return shifts, curvature

    @cached_property
    def kriging(self) -> Floats:
        """What to add to the shared unknowns, as a matrix times them, for surfaces that predict at other places.

        The inflated penalties give the right fields at the sites, but push broad patterns into the sites' effects.
        This is the kriging of those fields with the covariance itself.
        """
        blocks = [np.zeros((self.surfaces.count,) * 2)]
        for (basis, part), own, factor in zip(
            self.surfaces.parts, self._precision.T, self._site_inflation, strict=True
        ):
            unit = np.eye(basis.shape[1])
            blocks.append(
                np.linalg.solve(basis.T * own @ basis + unit, self.penalty.shared[part, part] / factor - unit)
            )
        return block_diag(*blocks)

    def errors(self, point: Unknowns) -> Errors:
        """Sampling error from the replicates, whatever their dependence, plus the error that smoothing makes."""
        shifts, curvature = self.influence(point, leverage=True)
        shared, sites, cross = curvature.propagate(self.pull)
        fields = self.fields(shifts)
        change, kept = self.kriging, self.kriging + np.eye(len(shared))
        # The true weights are standard normal, and the penalty's pull ties the estimates' error to them.
        tied = kept @ curvature.shared_inverse @ self.penalty.shared @ change.T
        return Errors(
            kept @ (shared + shifts.shared.T @ shifts.shared) @ kept.T + change @ change.T - tied - tied.T,
            sites + np.einsum("tni,tnj->nij", fields, fields),
            cross + np.tensordot(fields, shifts.shared[:, : self.surfaces.count], (0, 0)),
        )

    def _evaluate(self, point: Unknowns) -> tuple[Floats, float]:
        params = self.params(point)
        densities = self.sample.law.log_density(self.sample.values, params)[self.sample.seen]
        penalty = point.shared @ self.penalty.shared @ point.shared + np.vdot(self.penalty.own, point.own**2)
        value = densities.sum() + ((params * self.tilt).sum(axis=-1) * self.sample.shares).sum() - penalty / 2
        # Below a shape of -1 the likelihood grows without bound.
        return densities, float(value) if (params[..., 2:] > -1).all() else -np.inf

    def _curvature(self, scores: Floats, second: Floats) -> tuple[Curvature, bool]:
        """The observed curvature; or the scores' outer products, at sites where it is not that of a maximum."""
        weights, size = -second, len(second)
        at_sites = weights.sum(axis=2).transpose(2, 0, 1) + self.penalty.own[:, :, None] * np.eye(size)
        proper = np.all([np.linalg.det(at_sites[:, :k, :k]) > 0 for k in range(1, size + 1)], axis=0)
        weights[..., ~proper] = scores[:, None][..., ~proper] * scores[..., ~proper]
        try:
            return Curvature(self.surfaces, self.sample.information(weights), self.penalty), bool(proper.all())
        except np.linalg.LinAlgError:
            return Curvature(self.surfaces, self.sample.information(scores[:, None] * scores), self.penalty), False
