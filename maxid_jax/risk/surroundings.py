"""The models around a fit's estimate."""

from functools import cached_property

import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError
from maxid_jax.inference.result import Fit, estimates_at
from maxid_jax.inference.search.coordinates import Coordinates
from maxid_jax.models.model import Model
from maxid_jax.numerics.batching import map_rows
from maxid_jax.risk.joint_law import pair_exponents

# The standard errors at which the models are probed: about the ends of a 95% interval.
PROBE = 2.0
# Within this in each coordinate of the search, a step needs no check.
_SHORT_STEP = 1.0
# A step may change the pairs' dependence by this many times what the delta method expects.
_ALLOWED = 1.5
_HALVINGS = 7


class Surroundings:
    """In the coordinates of the search, where the estimate is nearest to normal.

    Where the likelihood is flat to one side, as for independent sites, a normal law would run far up the other side,
    into models that the data exclude. So each side of each axis has a scale of its own (Geweke's split normal, 1989).
    """

    def __init__(self, fit: Fit) -> None:
        self.fit, self.coordinates = fit, Coordinates(fit.model, fit.free, fit.data)
        self.centre = self.coordinates.of(fit.params)
        self.jacobian = estimates_at(fit.model, self.coordinates, self.centre)[1] if fit.free else np.eye(0)

    def clipped(self, step: Floats) -> Floats:
        """The step, cut short at the limits of the search."""
        return np.clip(self.centre + step, self.coordinates.lower, self.coordinates.upper) - self.centre

    def model_at(self, step: Floats) -> Model:
        values, domains = self.coordinates.values(self.centre + self.clipped(step)), self.coordinates.domains
        # The range of a draw with hardly any smoothness may leave float64.
        if not np.isfinite(list(values.values())).all():
            raise InputError(f"The fit of {self.fit.label} is too uncertain for a normal law. Use a bootstrap.")
        return self.fit.model.replace(**{name: domains[name].wrap(values[name]) for name in self.fit.free})

    @cached_property
    def axes(self) -> Floats:
        """A row for each principal axis of the estimate's error, one standard error long."""
        variances, axes = np.linalg.eigh(self.jacobian @ np.nan_to_num(self.fit.covariance) @ self.jacobian.T)
        kept = variances > 1e-14 * variances.max(initial=0.0)
        return (axes[:, kept] * np.sqrt(variances[kept])).T[::-1]

    @cached_property
    def whitening(self) -> Floats:
        """Takes an error in the free parameters to standard errors along the `axes`."""
        return (self.axes / (self.axes**2).sum(axis=1, keepdims=True)) @ self.jacobian

    def drawn(self, normals: Floats) -> Model:
        """The model at so many standard errors along each axis."""
        return self.model_at((normals * np.where(normals > 0, *self._scales.T)) @ self.axes)

    def probes(self) -> list[tuple[Model, Model, float]]:
        """For each axis a model on either side, within the limits, and the standard errors between the two."""
        found = []
        for axis, scales in zip(self.axes, self._scales, strict=True):
            steps = PROBE * (scales * [1, -1])[:, None] * axis
            inside = np.array([self._share_inside(step) for step in steps])
            # In a corner both sides are blocked, and the steps run along the limits.
            steps = steps * inside[:, None] if inside.sum() > 0.5 else np.array([self.clipped(one) for one in steps])
            apart = (np.abs(steps @ axis) / scales).sum() / (axis @ axis)
            found.append((self.model_at(steps[0]), self.model_at(steps[1]), max(float(apart), 0.5 * PROBE)))
        return found

    def _share_inside(self, step: Floats) -> float:
        moving = np.abs(step) > 1e-9
        return float(np.min(self.clipped(step)[moving] / step[moving], initial=1.0))

    @cached_property
    def _scales(self) -> Floats:
        """By axis, for its positive and its negative side."""
        scales, sizes = np.ones((len(self.axes), 2)), np.abs(self.axes).max(axis=1, initial=0.0)
        if not (long := np.flatnonzero(PROBE * sizes > _SHORT_STEP)).size:
            return scales
        central = self._pair_coefficients(0 * self.centre)

        def change(step: Floats) -> float:
            return float(np.linalg.norm(self._pair_coefficients(step) - central))

        slopes = [change(1e-3 * axis / size) * size / 1e-3 for axis, size in zip(self.axes, sizes, strict=True)]
        allowed = _ALLOWED * PROBE * np.linalg.norm(np.nan_to_num(slopes)) + 1e-6
        for place in long:
            for side, step in enumerate(PROBE * np.outer([1, -1], self.axes[place])):
                if not change(step) <= allowed:
                    low, high = np.log(0.01 / sizes[place]), 0.0
                    for _ in range(_HALVINGS):
                        middle = (low + high) / 2
                        low, high = (middle, high) if change(np.exp(middle) * step) <= allowed else (low, middle)
                    scales[place, side] = np.exp(low)
        return scales

    def _pair_coefficients(self, step: Floats) -> Floats:
        """The extremal coefficients of four fitted pairs, from the nearest to a distant one, at two levels."""
        try:
            model, data = self.model_at(step), self.fit.data
        except InputError:
            return np.full(8, np.nan)
        chosen = np.argsort(data.pairs.distance)[(np.tile([0, 0.05, 0.3, 0.8], 2) * len(data.pairs)).astype(int)]
        groups, e = data.row_groups(model.dependence), -np.log([0.8, 0.98]).repeat(4)
        covariates = np.zeros((8, 0)) if groups is None else groups.values[[0, -1, 0, -1, -1, 0, -1, 0]]
        lags = model.dependence.row_lags(data.sites, data.pairs.first[chosen], data.pairs.second[chosen], covariates)
        return np.asarray(map_rows(pair_exponents, (model.family, model.dependence), (np.c_[e, e], lags))) / e
