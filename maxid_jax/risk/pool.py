"""A sample of the storms that exceed some site's level, for any family.

Each is drawn as seen from one site, given that it exceeds there, so that none is wasted however high the levels are.
Weighted by the ways in which it could have been drawn, the sample gives the measure of any set of such storms.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.models.joint.storms import UNIFORMS
from maxid_jax.risk.points import GROUPS, Effort, Estimate, blocks
from maxid_jax.risk.storms_at import StormsAt

# The share of the usual points for storms that each take a matrix factorisation.
_COSTLY_SHARE = 16


class Pool(NamedTuple):
    """Groups by storms."""

    site: np.ndarray  # from which the storm was seen
    covered: np.ndarray  # the sites at which it exceeds, as bits on a last axis; none if it was thinned
    size: np.ndarray  # how many they are
    weight: Floats
    last: bool = False  # whether no larger pool follows

    def measure(self, x: Floats, k: int) -> Estimate:
        """That of the storms that cover k sites. Counted once for each site covered, all have the sum of x."""
        shares = (self.weight * (self.size >= k)).sum(axis=1) / (self.weight * self.size).sum(axis=1)
        value, stderr = Estimate.of(x.sum() * shares)
        return Estimate(value, float(np.hypot(stderr, self.unseen(x, k))))

    def unseen(self, x: Floats, k: int) -> float:
        """The measure that storms of k sites could have without one of them being in the sample."""
        return float(x.sum() / (k * self.size.size))


def growing_pools(storms: StormsAt, x: Floats, effort: Effort, *, evenly: bool) -> Iterator[Pool]:
    """Larger and larger samples, seen `evenly` from all sites or by their x."""
    from scipy.special import ndtr

    dimensions, (heights, times) = storms.size + UNIFORMS + 2, storms.levels(x)
    shares = np.full(len(x), 1 / len(x)) if evenly else x / x.sum()
    points = effort.points_for(dimensions)
    if effort.max_points is None:
        points = max(points // (_COSTLY_SHARE if storms.storms.costly else 1), 32 * GROUPS * len(x) * evenly)
    parts = []
    for number, (block, look) in enumerate(blocks(dimensions, points, effort), 1):
        normals = block.transpose(0, 2, 1).reshape(-1, dimensions)
        uniforms = ndtr(normals[:, : UNIFORMS + 2].astype(float))
        site = np.minimum(np.searchsorted(np.cumsum(shares), uniforms[:, 0]), len(x) - 1)
        drawn = storms.seen_from(site, uniforms[:, 1] * times[site], uniforms[:, 2:], normals[:, UNIFORMS + 2 :])
        exceeds = drawn > heights
        exceeds &= (kept := exceeds[np.arange(len(site)), site])[:, None]
        weight = np.divide(1.0, exceeds @ (shares / times), out=np.zeros(len(site)), where=kept)
        found = site.astype(np.int16), as_bits(exceeds), exceeds.sum(axis=-1, dtype=np.int16), weight
        parts.append([part.reshape(GROUPS, -1, *part.shape[1:]) for part in found])
        if look:
            parts = [[np.concatenate(part, axis=1) for part in zip(*parts, strict=True)]]
            yield Pool._make([*parts[0], number * len(site) >= points])


def as_bits(flags: np.ndarray) -> np.ndarray:
    """The last axis in 64-bit words."""
    packed = np.packbits(flags, axis=-1)
    words = np.pad(packed, [(0, 0)] * (flags.ndim - 1) + [(0, -packed.shape[-1] % 8)])
    return np.ascontiguousarray(words).view(np.uint64)
