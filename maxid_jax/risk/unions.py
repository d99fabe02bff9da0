"""The chance that several storms, none of which covers k sites, cover k sites between them.

A path visits the sites in a random order. At one not yet covered it draws the storms that exceed there, and drops those
that exceed at a site visited before. It is made to meet a storm as often as reaching k requires, and is weighted by the
true chance of that. So the estimate is exact for independent sites, however small it is.
"""

import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.risk.points import GROUPS
from maxid_jax.risk.pool import Pool, as_bits


def chance_of_union(pool: Pool, x: Floats, k: int, seed: int) -> Floats:
    """Each group's estimate, given that no single storm covers k sites; NaN if a site has no storm in some group."""
    count, rng = len(x), np.random.default_rng(seed)
    # A bin holds one group's storms from one site.
    bins, small = pool.site + count * np.arange(GROUPS)[:, None], (pool.size > 0) & (pool.size < k)
    seen, sizes = (np.bincount(bins[chosen], minlength=GROUPS * count) for chosen in (pool.size > 0, small))
    if not seen.all():
        return np.full(GROUPS, np.nan)
    rates, starts = np.tile(x, GROUPS) * sizes / seen, np.cumsum(sizes) - sizes
    storms = pool.covered[small][np.argsort(bins[small], kind="stable")]

    paths = max(pool.site.shape[1] // max(4, count // 8), 16)
    order = rng.permuted(np.tile(np.arange(count, dtype=np.int16), (GROUPS * paths, 1)), axis=1)
    single = as_bits(np.eye(count, dtype=bool))
    covered, visited = np.zeros((2, GROUPS * paths, single.shape[1]), dtype=np.uint64)
    weight, going = np.ones(GROUPS * paths), np.arange(GROUPS * paths)
    for step in range(count):
        path = going[~(covered[going] & single[order[going, step]]).any(axis=1)]
        site = order[path, step]
        at = path // paths * count + site
        true = -np.expm1(-rates[at])
        needed = (k - _ones(covered[path])) / (count - _ones(covered[path] | visited[path]))
        forced = np.where(true > 0, np.maximum(true, needed), 0.0)
        met = rng.random(len(path)) < forced
        weight[path] *= np.where(met, true, 1 - true) / np.where(met, forced, 1 - forced)

        drawing, at = path[met], at[met]
        time = -np.log1p(-true[met] * rng.random(len(at)))
        while len(drawing):
            storm = storms[starts[at] + rng.integers(sizes[at])]
            covered[drawing] |= storm * ~(storm & visited[drawing]).any(axis=1, keepdims=True)
            time = time + rng.exponential(size=len(time))
            more = time < rates[at]
            drawing, at, time = drawing[more], at[more], time[more]
        visited[path] |= single[site]
        lost = _ones(visited[going] & ~covered[going])
        going = going[(_ones(covered[going]) < k) & (lost <= count - k)]
    return (weight * (_ones(covered) >= k)).reshape(GROUPS, paths).mean(axis=1)


def _ones(bits: np.ndarray) -> np.ndarray:
    return np.bitwise_count(bits).sum(axis=1, dtype=np.int64)
