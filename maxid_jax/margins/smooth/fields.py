"""What pooling adds to the formulas, at the fitted sites and at any other place, and how that is saved."""

import base64
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from maxid_jax.arrays import Floats, Indices
from maxid_jax.errors import InputError, list_some
from maxid_jax.margins.law import CensoredLaw
from maxid_jax.margins.smooth.curvature import Surfaces
from maxid_jax.margins.smooth.pooling import Pooling
from maxid_jax.margins.smooth.search import Errors
from maxid_jax.margins.smooth.smoother import MOST_KNOTS, Smoother, Variation
from maxid_jax.notes import Note, warn
from maxid_jax.saving import Fields
from maxid_jax.spatial.sites import Sites

# Shares of the network's width. Within the first a place is a fitted site; within the second, if it has its name too.
_SAME_PLACE, _SAME_SITE, _FAR = 1e-6, 1e-3, 0.5
_PLACES_AT_ONCE = 5_000
_QUANTILES = 144


class Local(NamedTuple):
    """The fields at some places, with their covariances among themselves and with the formulas' coefficients."""

    values: Floats
    covariances: Floats
    cross: Floats


@dataclass(frozen=True, eq=False)
class SpatialFields:
    """Each parameter's surface plus the sites' own effects.

    Attributes:
        fitted: The fields at the fitted sites.
        weights: Those of the surfaces' bases.
        factor: A Cholesky factor of the covariance of the formulas' coefficients and `weights`.
    """

    sites: Sites
    pooling: Pooling
    fitted: Local
    weights: Floats
    factor: Floats

    @classmethod
    def of(cls, sites: Sites, pooling: Pooling, values: Floats, weights: Floats, errors: Errors) -> "SpatialFields":
        """Covariances are rounded to the single precision in which they are saved, so that loading changes nothing."""
        factor = errors.shared
        if np.isfinite(factor).all():
            factor = np.linalg.cholesky(factor * (1 + 1e-10 * np.eye(len(factor)))).astype(float)
        covariances, cross, factor = (one.astype("f4").astype(float) for one in (errors.sites, errors.cross, factor))
        return cls(sites, pooling, Local(values, covariances, cross), weights, np.tril(factor))

    @property
    def smoothed(self) -> list[bool]:
        return [bool(len(smoother.knots)) for smoother in self.pooling.smoothers]

    def rows(self, positions: Indices) -> Local:
        return Local(*(one[positions] for one in self.fitted))

    def at(self, sites: Sites, law: CensoredLaw, formulas: Floats, *, errors: bool = True) -> Local:
        """The fields at any places, where the formulas typically give the parameters `formulas`.

        A fitted site keeps its own effect. How any other place departs from the surfaces is unknown, so its values
        have a wider law than the surfaces say. Its errors are about the place's true parameters.
        """
        positions = self._positions(sites)
        local, new = self.rows(positions), np.flatnonzero(positions < 0)
        covariance = self.factor @ self.factor.T if errors and len(new) else None
        for start in range(0, len(new), _PLACES_AT_ONCE):
            part = new[start : start + _PLACES_AT_ONCE]
            surfaces, own = self._surfaces(sites.coords[part])
            values, own = surfaces.at(np.append(np.zeros(surfaces.count), self.weights)), own * self.smoothed
            unseen = [
                ((basis @ left) * basis).sum(axis=1) for basis, left in zip(surfaces.bases, self._unseen, strict=True)
            ]
            change = _widening(law, formulas[part] + values, np.sqrt(own + np.column_stack(unseen)), self.smoothed)
            local.values[part] = values + change
            if covariance is not None:
                between, local.cross[part], _ = surfaces.spread(covariance)
                local.covariances[part] = (
                    between + own[:, None] * np.eye(own.shape[1]) + change[:, None] * change[..., None]
                )
        return local

    def moved_to(self, fitted: Local) -> "SpatialFields":
        """With other values at the fitted sites, which the surfaces follow by kriging."""
        surfaces, own = self._surfaces(self.sites.coords)
        parts = zip(self._unseen, surfaces.bases, ((fitted.values - self.fitted.values) / own).T, strict=True)
        changes = [left @ (change @ basis) for left, basis, change in parts]
        return replace(self, fitted=fitted, weights=self.weights + np.concatenate(changes))

    @cached_property
    def _unseen(self) -> list[Floats]:
        """The covariance that each surface's weights would keep if the fitted sites' parameters were known."""
        surfaces, own = self._surfaces(self.sites.coords)
        parts = zip(surfaces.bases, own.T, strict=True)
        return [np.linalg.inv(basis.T / variance @ basis + np.eye(basis.shape[1])) for basis, variance in parts]

    def _surfaces(self, coords: Floats) -> tuple[Surfaces, Floats]:
        bases, own = zip(*(one.basis(self.sites.coords, coords) for one in self.pooling.smoothers), strict=True)
        return Surfaces(len(self.factor) - len(self.weights), list(bases)), np.column_stack(own)

    def _positions(self, sites: Sites) -> Indices:
        """Which fitted site each of `sites` is, or -1."""
        fitted = self.sites
        if (sites.lonlat is None) != (fitted.lonlat is None) or sites.coords.shape[1] != fitted.coords.shape[1]:
            raise InputError(f"These margins were pooled over {fitted!r}, and need coordinates of that kind.")
        width = np.linalg.norm(np.ptp(fitted.coords, axis=0))
        distances, nearest = KDTree(fitted.coords).query(sites.coords)
        if len(far := np.flatnonzero(distances > _FAR * width)):
            names = list_some(sites.labels[site] for site in far)
            warn(Note("far_from_sites", f"Site {names} is far from all fitted sites; its law is a guess."), depth=5)
        known = {label: position for position, label in enumerate(fitted.labels)}
        named = np.array([known.get(label, -1) for label in sites.labels])
        near = width * (_SAME_SITE if sites.names and fitted.names else _SAME_PLACE)
        same = (named >= 0) & (np.linalg.norm(sites.coords - fitted.coords[named], axis=1) <= near)
        return np.where(same, named, np.where(distances <= _SAME_PLACE * width, nearest, -1))

    def to_dict(self) -> Fields:
        return {
            **asdict(self.pooling),
            "values": self.fitted.values,
            "weights": self.weights,
            "covariances": _packed(self.fitted.covariances),
            "cross": _packed(self.fitted.cross),
            "factor": _packed(self.factor[np.tril_indices(len(self.factor))]),
        }

    @classmethod
    def from_dict(cls, saved: Fields, sites: Sites, parameters: int, coefficients: int) -> "SpatialFields":
        smoothers = tuple(_smoother(one, len(sites)) for one in saved["smoothers"])
        values = np.array(saved["values"], dtype=float).reshape(len(sites), parameters)
        weights = np.array(saved["weights"], dtype=float).reshape(sum(len(one.knots) for one in smoothers))
        if len(smoothers) != parameters or not (np.isfinite(values).all() and np.isfinite(weights).all()):
            raise ValueError("each parameter should have a smoother and finite values")
        size = coefficients + len(weights)
        lower, factor = _unpacked(saved["factor"], size * (size + 1) // 2), np.zeros((size, size))
        factor[np.tril_indices(size)] = lower
        covariances = _unpacked(saved["covariances"], *values.shape, parameters)
        fitted = Local(values, covariances, _unpacked(saved["cross"], *values.shape, coefficients))
        return cls(sites, Pooling(smoothers, float(saved["shape_inflation"])), fitted, weights, factor)


def _widening(law: CensoredLaw, params: Floats, deviations: Floats, free: list[bool]) -> Floats:
    """The change from each law to one that fits its mixture over normal departures of the parameters.

    Both are fitted to the same quantiles, each once under a departure and once under its opposite.
    """
    ranks = np.arange(_QUANTILES) + 0.5
    y = np.tile(-np.log(-np.log(ranks / _QUANTILES)), 2)
    # Multiples of irrational numbers spread the departures evenly over the quantiles.
    normals = ndtri(np.outer(ranks, np.sqrt([5, 2, 3])[: params.shape[1]] / [2, 1, 1][: params.shape[1]]) % 1)
    normals = np.vstack([normals, -normals]) / np.sqrt((normals**2).mean(axis=0))
    upright = (params * law.signs)[:, None]
    samples = [law.law.unreduced(y, upright + share * deviations[:, None] * normals) for share in (1, 0)]
    change = np.zeros(params.shape)
    if sum(free) == 3:
        change = law.law.start(samples[0]) - law.law.start(samples[1])
    elif free[0] and free[1]:
        # With the shape held, follow the middle of the law and its top twelfth.
        ordered, twelfth = np.sort(samples) - upright[..., 0], len(y) // 12
        middle, top = ordered[..., 4 * twelfth : -4 * twelfth].mean(axis=-1), ordered[..., -twelfth:].mean(axis=-1)
        ratio = (top - middle)[0] / (top - middle)[1]
        change[:, 0], change[:, 1] = middle[0] - ratio * middle[1], np.log(ratio)
    return change * law.signs


def _smoother(saved: Fields, count: int) -> Smoother:
    variation = Variation(**{name: float(value) for name, value in saved["variation"].items()})
    knots = np.array(saved["knots"], dtype=np.intp).reshape(-1)
    if len(knots) > MOST_KNOTS or len(set(knots)) < len(knots) or not np.isin(knots, np.arange(count)).all():
        raise ValueError(f"the knots should be up to {MOST_KNOTS} different sites")
    if not (variation.site_sd > 0 <= variation.sd and variation.range > 0 < variation.smoothness <= 2):
        raise ValueError(f"{variation} is no covariance")
    inflation = np.array(saved["inflation"], dtype=float).reshape(len(knots))
    return Smoother(variation, knots, inflation, float(saved["site_inflation"]))


def _packed(values: Floats) -> str:
    """Little-endian single precision in base 64: a quarter of the size of the numbers written out."""
    return base64.b64encode(values.astype("<f4").tobytes()).decode()


def _unpacked(text: str, *shape: int) -> Floats:
    return np.frombuffer(base64.b64decode(text, validate=True), "<f4").astype(float).reshape(shape)
