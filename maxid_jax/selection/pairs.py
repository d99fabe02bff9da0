"""Pairs of sites at all the distances that a joint risk spans."""

from collections import defaultdict

import numpy as np

from maxid_jax.spatial.pairs import Pairs
from maxid_jax.spatial.sites import Sites

# Pairs times rows, and the limits of the pairs themselves. More add time and hardly any precision.
_TERMS, _PAIR_LIMITS = 600_000, (250, 800)
# Its multiples are spread evenly, modulo 1.
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def near_and_far_pairs(sites: Sites, rows: int, seed: int = 0) -> Pairs:
    """A site's pair with its k-th neighbour has the weight 1/k, so that each scale of distance counts alike.

    Among all pairs the far ones would outnumber the near. If there are too many, a systematic sample is kept, with
    chances in proportion to the weights, and those kept make up for the others. The `seed` shifts that sample.
    """
    count, wanted = len(sites), int(np.clip(_TERMS // rows, *_PAIR_LIMITS))
    # In the order of their coordinates, so that the order of the columns does not matter.
    anchors = np.lexsort(sites.coords.T)[np.unique(np.arange(wanted) * count // wanted)]
    weight = 1 / np.arange(1.0, count)
    chance = np.ones(count - 1)
    if count * (count - 1) // 2 > wanted:
        scales = np.geomspace(1e-3, count, 100)
        expected = [len(anchors) * np.minimum(scale * weight, 1).sum() for scale in scales]
        chance = np.minimum(np.interp(wanted, expected, scales) * weight, 1)
    found: dict[tuple[int, int], float] = defaultdict(float)
    for number, anchor in enumerate(anchors):
        offset = (seed * count + number) * _GOLDEN_RATIO % 1
        if len(ranks := np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + offset), prepend=0))):
            distance = np.square(sites.coords - sites.coords[anchor]).sum(axis=1)
            distance[anchor] = np.inf
            for rank, other in zip(ranks, np.argpartition(distance, ranks)[ranks], strict=True):
                found[min(anchor, other), max(anchor, other)] += weight[rank] / chance[rank]
    ends, weights = np.array(sorted(found)), np.array([found[pair] for pair in sorted(found)])
    return Pairs.between(sites, ends[:, 0], ends[:, 1], weights / weights.mean())
