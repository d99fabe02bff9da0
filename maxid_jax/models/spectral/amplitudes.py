"""Exact draws of the products R·w of a spectral model, from the highest down, for any κ.

The R are Poisson points of mean measure κ, and w is the length of a Gaussian vector. The values of w are cut into
bins, and the products into levels. With w raised to the top of its bin, and its density to the bin's highest, each
cell's mass is known from κ alone. Points are drawn from the cells, level by level, and thinned to the true density.
The grid decides only how many draws are wasted, about a tenth: it leaves no error.
"""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlogy

from maxid_jax.models.spectral.kappa import Kappa
from maxid_jax.numerics.monotone import count_below
from maxid_jax.numerics.roots import solve_decreasing

_EDGES = np.linspace(0.0, 1.0, 193) ** 1.5
# The density of w falls by exp(-50) or more within this distance of the peak.
_BEYOND_PEAK = 10.0


class AmplitudeSampler(eqx.Module):
    kappa: Kappa
    dimensions: Array
    levels: Array  # log(R·w), falling from inf
    edges: Array
    times: Array  # the mass above each level
    cells: Array  # the mass between two levels, summed along the bins

    @classmethod
    def of(
        cls, kappa: Kappa, levels: Array, peak: Array, dimensions: Array | int, share: float = 1.0
    ) -> "AmplitudeSampler":
        """For this `share` of the points. `peak` is the largest typical w of one dimension, over the `levels`."""
        dimensions = jnp.asarray(dimensions, dtype=float)
        edges = (jnp.sqrt(peak**2 + dimensions) + _BEYOND_PEAK) * _EDGES
        constant = math.log(share) - (dimensions / 2 - 1) * math.log(2) - gammaln(dimensions / 2)
        log_bins = constant + jnp.log(jnp.diff(edges)) + _highest_log_density(dimensions, edges[:-1], edges[1:])
        # No draw reaches a mass of exp(600), and the limit keeps the sums finite.
        above = jnp.exp(jnp.minimum(kappa.log_tail(levels[:, None] - jnp.log(edges[1:])) + log_bins, 600.0))
        above = jnp.pad(above, ((1, 0), (0, 0)))
        cells = jnp.cumsum(jnp.diff(above, axis=0), axis=1)
        return cls(kappa, dimensions, jnp.append(jnp.inf, levels), edges, above.sum(axis=1), cells)

    def ceiling(self, time: Array) -> Array:
        """No point from this time on has a larger log(R·w)."""
        return self.levels[count_below(self.times[1:], time)]

    def last_arrival(self, level: Array) -> Array:
        """The time by which every point above this log(R·w) has come."""
        return self.times[count_below(-self.levels, -level)]

    def point(self, time: Array, uniforms: Array) -> tuple[Array, Array, Array]:
        """log R and w of the point at this time, and whether it is kept; NaN beyond the lowest level."""
        row = count_below(self.times[1:], time)
        column = count_below(self.cells[row], uniforms[0] * self.cells[row, -1])
        low, high = self.edges[column], self.edges[column + 1]
        w = low + uniforms[1] * (high - low)
        highest = _highest_log_density(self.dimensions, low, high)
        kept = jnp.log(uniforms[2]) < _log_density(self.dimensions, w) - highest
        # Within its cell a point's κ([R, ∞)) is uniform, and so is its time within its level.
        later = (self.times[row + 1] - time) / (self.times[row + 1] - self.times[row])
        least = self.levels[row + 1] - jnp.log(high)
        log_tails = self.kappa.log_tail(jnp.stack([least, self.levels[jnp.maximum(row, 1)] - jnp.log(high)]))
        fall = jnp.where(row == 0, -1.0, jnp.expm1(log_tails[1] - log_tails[0]))
        step = solve_decreasing(_log_tail_from, (self.kappa, least), log_tails[0] + jnp.log1p(later * fall))
        return jnp.where(row < len(self.cells), least + step, jnp.nan), w, kept


def _log_density(dimensions: Array, w: Array) -> Array:
    return xlogy(dimensions - 1, w) - w**2 / 2


def _highest_log_density(dimensions: Array, low: Array, high: Array) -> Array:
    return _log_density(dimensions, jnp.clip(jnp.sqrt(dimensions - 1), low, high))


def _log_tail_from(origin: tuple[Kappa, Array], step: Array) -> tuple[Array, Array]:
    value, decay = origin[0].log_tail_and_decay(origin[1] + step)
    return value, -decay
