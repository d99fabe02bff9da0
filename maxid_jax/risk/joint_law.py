"""A model at some sites, and the choice of method for each of its probabilities."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array

from maxid_jax.arrays import Floats
from maxid_jax.models.family import Family
from maxid_jax.models.joint.layout import Layout
from maxid_jax.models.joint.radii import Radii
from maxid_jax.models.joint.storms import OneStorm
from maxid_jax.models.model import Model
from maxid_jax.notes import Note
from maxid_jax.numerics.batching import map_rows
from maxid_jax.numerics.compiling import quick_jit
from maxid_jax.risk.directions import Ellipsoid, measure_by_directions
from maxid_jax.risk.points import GROUPS, Effort, Estimate
from maxid_jax.risk.pool import growing_pools
from maxid_jax.risk.storms_at import StormsAt
from maxid_jax.risk.unions import chance_of_union
from maxid_jax.risk.weighted_fields import COPIES, REPLICATES, chances, levels_for, measure_of_any
from maxid_jax.simulation.exact import MAX_SITES, unusable
from maxid_jax.simulation.fields.gaussian import TOLERANCE
from maxid_jax.simulation.samplers import Sampler, sampler_for
from maxid_jax.spatial.dependence import Dependence
from maxid_jax.spatial.sites import Sites

MAX_SITES_FOR_SEVERAL = 500
# The relative error of a pair's exponent.
_PAIR_ACCURACY = 1e-9
# Directions are trusted when they come this near, and are otherwise tried against the pool.
_TRUSTED = 2e-3


def is_simulated(model: Model, sites: int, k: int) -> bool:
    """Whether the chance that k of so many sites exceed comes from simulated fields."""
    several = k > 1 and not isinstance(model.family.count, OneStorm)
    return sites > (MAX_SITES_FOR_SEVERAL if several else MAX_SITES)


class JointLaw:
    """Levels are given as e = -log u, one for each site; 0 is never exceeded, and inf always."""

    def __init__(self, model: Model, sites: Sites, effort: Effort) -> None:
        self.model, self.sites, self.effort, self.family = model, sites, effort, model.family
        self.count = jax.tree.map(np.float64, self.family.count)
        self.notes: list[Note] = []

    def exponent(self, e: Floats) -> Estimate:
        """-log P(no site exceeds its level)."""
        if not e.all():
            return self._at(e > 0).exponent(e[e > 0]) if e.any() else Estimate(0.0, 0.0)
        if len(e) == 1 or e.max() >= (self.count.mass if self.family.max_id else np.inf):
            return Estimate(float(e.max()), 0.0)
        if len(e) == 2 and np.isfinite(pair := self._pair_exponent(e)):
            return Estimate(pair, _PAIR_ACCURACY * pair)
        x = self._measures(e)
        above, below, stderr = self._split(x, 1)
        if self.family.max_id:
            return Estimate(float(np.clip(above, e.max(), e.sum())), stderr)
        chance, cdf = self.count.chance(above), self.count.uniform(above, below)
        if not cdf > 0:
            return Estimate(np.inf, np.inf)
        value = -np.log1p(-chance) if chance < 0.5 else -np.log(cdf)
        return Estimate(max(float(value), float(e.max())), self._slope(above) * stderr / cdf)

    def exceedance(self, e: Floats, k: int) -> Estimate:
        """P(k sites or more exceed their levels)."""
        open_sites, k = (e > 0) & (e < np.inf), k - int(np.isinf(e).sum())
        if not 0 < k <= open_sites.sum():
            return Estimate(float(k <= 0), 0.0)
        if not open_sites.all():
            return self._at(open_sites).exceedance(e[open_sites], k)
        if k == 1:
            return self._any(e)
        if len(e) == 2:
            either = self._any(e)
            both = Estimate(float(-np.expm1(-e).sum() - either.value), either.stderr + 1e-15 * either.value)
            if both.relative_error <= max(self.effort.tolerance, 1e-6):
                return both
        if is_simulated(self.model, len(e), k):
            x = self.count.measures_at(e)[0]

            def enough(fields: Floats) -> np.ndarray:
                return np.count_nonzero(fields <= x, axis=1, keepdims=True) >= k

            return chances(self._sampler, levels_for(x, k), enough, self._groups, self.effort.seed)[0]
        value, stderr = self._several(self._measures(e), k)
        if self.family.max_id:
            # With no storm at all, the sites share one value in the point mass.
            value += max(np.exp(-self.count.mass) - np.exp(-np.sort(e)[-k]), 0.0)
        # A sample without one such event says only that they are rare.
        return Estimate(min(float(value), 1.0), stderr if value > 0 else np.inf)

    def _any(self, e: Floats) -> Estimate:
        if not self.family.max_id and len(e) > 2:
            above, _, stderr = self._split(self._measures(e), 1, with_rest=False)
            return Estimate(float(self.count.chance(above)), self._slope(above) * stderr)
        value, stderr = self.exponent(e)
        return Estimate(float(-np.expm1(-value)), float(np.exp(-value) * stderr))

    def _several(self, x: Floats, k: int) -> Estimate:
        """One storm covers k sites, or else several smaller ones do; and the two kinds are independent."""
        if isinstance(self.count, OneStorm):
            above, _, stderr = self._split(x, k, with_rest=False)
            return Estimate(above, stderr)
        shortcut, tried, worthwhile = None, False, 0.0
        for pool in growing_pools(self._storms, x, self.effort, evenly=True):
            if pool.size.size < worthwhile and not pool.last:
                continue
            single, union = pool.measure(x, k), chance_of_union(pool, x, k, self.effort.seed)
            if single.stderr > (wanted := self.effort.tolerance * (single.value + union.value)):
                if not tried:
                    # Directions are cheap, but are not worth more points than the pool would need in the end.
                    points = self.effort.points_for(len(x) - 1)
                    needed = pool.size.size * min(single.stderr / wanted, 1e6) ** 2 if wanted else points
                    effort = replace(self.effort, max_points=int(min(needed, points)))
                    shortcut, tried = self._by_directions(x, k, with_rest=False, effort=effort), True
                single = self._best(shortcut, single)
            slope = self._slope(single.value)
            value = self.count.chance(single.value) + slope * union.value
            # The worst storm that the pool can have missed lacks one site, which any other storm may supply.
            missed = pool.unseen(x, k) * min(1.0, (len(x) - k + 1) * x.max())
            result = Estimate(value, slope * math.hypot((1 - union.value) * single.stderr, union.stderr, missed))
            if result.relative_error <= self.effort.tolerance:
                break
            # The unions cost more than the pool, so they wait until its size can meet the tolerance.
            shortfall = min(result.relative_error / max(self.effort.tolerance, 1e-9), 8.0)
            worthwhile = pool.size.size * shortfall**1.5
        return result

    def _split(self, x: Floats, k: int, *, with_rest: bool = True) -> tuple[float, float, float]:
        """The measure of the storms that cover k sites, that of the others, and their common error."""
        mass = self.count.mass
        if len(x) > MAX_SITES:
            value, stderr = measure_of_any(self._sampler, x, self._groups, self.effort.seed)
            return min(value, mass), max(mass - value, 0.0), stderr
        with_rest &= not self.family.max_id
        found = self._by_directions(x, k, with_rest=with_rest)
        if found is None or found[2] > max(_TRUSTED, self.effort.tolerance) * min(found[: 1 + with_rest]):
            for pool in growing_pools(self._storms, x, self.effort, evenly=k > 1):
                value, stderr = pool.measure(x, k)
                if stderr <= self.effort.tolerance * min(value, mass - value if with_rest else np.inf):
                    break
            if found is None or Estimate(value, stderr).relative_error < Estimate(found[0], found[2]).relative_error:
                return min(value, mass), max(mass - value, 0.0), stderr
        return found

    def _by_directions(
        self, x: Floats, k: int, *, with_rest: bool, effort: Effort | None = None
    ) -> tuple[float, float, float] | None:
        mass, radii = self.count.mass, self._radii
        if radii is None or x.min() < mass / 2 < x.max() or x.max() >= mass:
            return None
        # Below the median, a storm covers k sites unless its mirror image covers more than the others.
        mirrored = x.max() > mass / 2
        x, k = (mass - x, len(x) + 1 - k) if mirrored else (x, k)
        found = measure_by_directions(
            radii, self._ellipsoid, x, k, effort or self.effort, mass if with_rest else np.inf
        )
        if found is None:
            return None
        part, other = min(found.value, mass), max(mass - found.value, 0.0)
        return (other, part, found.stderr) if mirrored else (part, other, found.stderr)

    @staticmethod
    def _best(shortcut: tuple[float, float, float] | None, pooled: Estimate) -> Estimate:
        found = [pooled] if shortcut is None else [Estimate(shortcut[0], shortcut[2]), pooled]
        best = min(found, key=lambda estimate: estimate.relative_error)
        # An estimate from a handful of points does not know its own error.
        return best if best.relative_error < 0.3 else Estimate(best.value, max(best.stderr, pooled.stderr))

    def _measures(self, e: Floats) -> Floats:
        """Each site's mean number of storms above its level."""
        return np.minimum(self.count.measures_at(e)[0], self.count.mass)

    def _slope(self, x: float) -> float:
        """The derivative of `count.chance`."""
        return float(np.exp(self.count.log_slope(x)))

    def _at(self, chosen: np.ndarray) -> "JointLaw":
        law = JointLaw(self.model, self.sites.select(np.flatnonzero(chosen)), self.effort)
        law.notes = self.notes
        return law

    def _pair_exponent(self, e: Floats) -> float:
        dependence = self.model.dependence
        separations = dependence.lags(self.sites, np.array([0]), np.array([1]))
        return float(np.asarray(map_rows(pair_exponents, (self.family, dependence), (e[None, :], separations)))[0])

    @property
    def _groups(self) -> int:
        return max(-(-self.effort.max_points // COPIES), GROUPS) if self.effort.max_points else REPLICATES

    @cached_property
    def _sampler(self) -> Sampler:
        sampler = sampler_for(self.model, self.sites, TOLERANCE)
        self.notes += sampler.notes()
        return sampler

    @cached_property
    def _storms(self) -> StormsAt:
        return StormsAt.of(self.model, self.sites)

    @cached_property
    def _radii(self) -> Radii | None:
        return _radii_of(self.family)

    @cached_property
    def _ellipsoid(self) -> Ellipsoid:
        count = len(self.sites)
        ellipsoid = Ellipsoid.of(1 - np.asarray(_links(Layout.of(self.model.dependence, self.sites)))[:count, :count])
        if ellipsoid is None:
            raise unusable(self.model)
        return ellipsoid


@quick_jit()
def _links(layout: Layout) -> Array:
    return layout.links()


@quick_jit()
def _radii_of(family: Family) -> Radii | None:
    return family.radii()


def pair_exponents(parts: tuple[Family, Dependence], rows: tuple[Array, Any]) -> Array:
    return parts[0].pair_values(rows[0].T, parts[0].link(parts[1], rows[1])).exponent
