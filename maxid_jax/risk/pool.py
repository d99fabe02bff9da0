"""A sample of the storms that exceed some site's level, for any family.

Each is drawn as seen from one site, given that it exceeds there, so that none is wasted however high the levels are.
Weighted by the ways in which it could have been drawn, the sample gives the measure of any set of such storms.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from maxid_jax.arrays import Floats
from maxid_jax.models.joint.storms import UNIFORMS, Storms
from maxid_jax.numerics.compiling import quick_jit
from maxid_jax.risk.points import GROUPS, Effort, Estimate, blocks

# The share of the usual points for storms that each take a matrix factorisation.
_COSTLY_SHARE = 16


class Pool(NamedTuple):
    """Groups by storms."""

    site: np.ndarray  # from which the storm was seen
    covered: np.ndarray  # the sites at which it exceeds, as bits on a last axis; none if it was thinned
    size: np.ndarray  # how many they are
    weight: Floats

    def measure(self, x: Floats, k: int) -> Estimate:
        """That of the storms that cover k sites. Counted once for each site covered, all have the sum of x."""
        shares = (self.weight * (self.size >= k)).sum(axis=1) / (self.weight * self.size).sum(axis=1)
        value, stderr = Estimate.of(x.sum() * shares)
        return Estimate(value, float(np.hypot(stderr, self.unseen(x, k))))

    def unseen(self, x: Floats, k: int) -> float:
        """The measure that storms of k sites could have without one of them being in the sample."""
        return float(x.sum() / (k * self.size.size))


def growing_pools(storms: Storms, size: int, x: Floats, effort: Effort, *, evenly: bool) -> Iterator[Pool]:
    """Larger and larger samples, seen `evenly` from all sites or by their x. NaN weights mark an undefined model."""
    padded, dimensions = np.pad(x, (0, size - len(x)), mode="edge"), size + UNIFORMS + 2
    shares = np.pad(np.full(len(x), 1 / len(x)) if evenly else x / x.sum(), (0, size - len(x)))
    heights, times = _levels(storms, padded)
    points = effort.points_for(dimensions)
    if effort.max_points is None:
        points = max(points // (_COSTLY_SHARE if storms.costly else 1), 32 * GROUPS * len(x) * evenly)
    parts = []
    for normals, look in blocks(dimensions, points, effort.seed):
        site, exceeds, weight = map(np.asarray, _draw(storms, heights, times, shares, normals))
        parts.append(Pool(site, as_bits(exceeds), exceeds.sum(axis=-1, dtype=np.int16), weight))
        if look:
            parts = [Pool(*(np.concatenate(part, axis=1) for part in zip(*parts, strict=True)))]
            yield parts[0]


def as_bits(flags: np.ndarray) -> np.ndarray:
    """The last axis in 64-bit words."""
    packed = np.packbits(flags, axis=-1)
    words = np.pad(packed, [(0, 0)] * (flags.ndim - 1) + [(0, -packed.shape[-1] % 8)])
    return np.ascontiguousarray(words).view(np.uint64)


@quick_jit()
def _levels(storms: Storms, x: Array) -> tuple[Array, Array]:
    return storms.height(x), storms.last_arrival(x)


@quick_jit()
def _draw(storms: Storms, heights: Array, times: Array, shares: Array, points: Array) -> tuple[Array, Array, Array]:
    def one(normals: Array) -> tuple[Array, Array, Array]:
        uniforms = lax.erfc(-normals[: UNIFORMS + 2] / np.sqrt(2)) / 2
        site = jnp.minimum((jnp.cumsum(shares) < uniforms[0]).sum(), (shares > 0).sum() - 1)
        storm = storms.storm(site, uniforms[1] * times[site], uniforms[2:], normals[UNIFORMS + 2 :])
        exceeds = (storm > heights) & (shares > 0) & (storm[site] > heights[site])
        weight = jnp.where(exceeds[site], 1 / (exceeds * (shares / times)).sum(), 0.0)
        return site.astype(jnp.int16), exceeds, jnp.where(jnp.isnan(storm[site]), jnp.nan, weight)

    return lax.map(lambda group: jax.vmap(one)(group.T.astype(jnp.float64)), points)
