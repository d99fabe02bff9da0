"""The chance that several storms, none of which covers k sites, cover k sites between them."""

import numpy as np
from numpy.random import Generator

from maxid_jax.arrays import Floats
from maxid_jax.risk.points import GROUPS, Estimate
from maxid_jax.risk.pool import Pool, as_bits

# With a smaller effective share of its paths, tilting is less accurate than visiting the sites.
_LEAST_EFFECTIVE = 0.02
_STORMS_IN_PATHS = 6  # for each storm of the pool
_HALVINGS = 24


def chance_of_union(pool: Pool, x: Floats, k: int, seed: int) -> Estimate:
    """Given that no single storm covers k sites."""
    tilted, effective = _by_tilting(pool, x, k, np.random.default_rng(seed))
    if effective >= _LEAST_EFFECTIVE:
        return tilted
    visited = Estimate.of(_by_visits(pool, x, k, seed))
    return visited if np.isfinite(visited.value) else tilted


def _by_tilting(pool: Pool, x: Floats, k: int, rng: Generator) -> tuple[Estimate, float]:
    """The estimate, and the effective share of its paths.

    A path is a Poisson sample of the pool, in which a storm of s sites is exp(θs) times as likely as it should be
    (Siegmund, 1976). θ makes k sites the usual cover.
    """
    small = (pool.size > 0) & (pool.size < k)
    if not small.any(axis=1).all():
        return Estimate(0.0, 0.0), 0.0
    masses = (x.sum() * pool.weight / (pool.weight * pool.size).sum(axis=1, keepdims=True))[small]
    sizes, covered, group = pool.size[small].astype(float), pool.covered[small], np.nonzero(small)[0]
    theta = tilt_for(np.bincount(pool.size[small], masses) / GROUPS, x, k)
    tilted = masses * np.exp(theta * sizes)
    ladder = np.cumsum(tilted)
    paths = max(int(_STORMS_IN_PATHS * small.size / (2 + ladder[-1] / GROUPS)) // GROUPS, 16)

    def weights(start: Floats, span: Floats, rate: Floats, true_rate: Floats) -> Floats:
        """Groups by paths. Each group draws from its own stretch of the ladder."""
        counts = rng.poisson(rate.repeat(paths))
        path = np.repeat(np.arange(len(counts)), counts)
        found = np.zeros(len(counts))
        if len(path):
            marks = start[path // paths] + span[path // paths] * rng.random(len(path))
            # In order, the search stays within the processor's cache.
            order, storms = np.argsort(marks), np.empty(len(path), dtype=np.intp)
            storms[order] = np.minimum(np.searchsorted(ladder, marks[order]), len(ladder) - 1)
            first = (np.cumsum(counts) - counts)[counts > 0]
            logs = (rate - true_rate).repeat(paths)[counts > 0] - theta * np.add.reduceat(sizes[storms], first)
            enough = _ones(np.bitwise_or.reduceat(covered[storms], first)) >= k
            found[counts > 0] = np.exp(np.where(enough, logs, -np.inf))
        return found.reshape(GROUPS, paths)

    # The spread of the groups gives the error. The value is from the whole pool, where a storm seldom meets itself.
    rates, true_rates, ones = _sums(group, tilted), _sums(group, masses), np.ones(GROUPS)
    apart = weights(np.cumsum(rates) - rates, rates, rates, true_rates)
    whole = weights(0 * ones, ladder[-1] * ones, rates.mean() * ones, true_rates.mean() * ones)
    scaled = whole / (whole.max() or 1.0)
    effective = scaled.mean() ** 2 / ((scaled**2).mean() or 1.0)
    return Estimate(float(whole.mean()), Estimate.of(apart.mean(axis=1)).stderr), float(effective)


def _sums(group: np.ndarray, values: Floats) -> Floats:
    return np.asarray(np.bincount(group, values), dtype=float)


def tilt_for(mass_by_size: np.ndarray, x: Floats, k: int) -> float:
    """The θ at which storms cover k - 1/2 sites on average, if it raises each site's rate x by the same factor."""
    sizes, low, high = np.arange(len(mass_by_size)), 0.0, min(60.0, 600 / len(mass_by_size))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        factor = (sizes * mass_by_size) @ np.exp(middle * sizes) / x.sum()
        low, high = (middle, high) if -np.expm1(-factor * x).sum() < k - 0.5 else (low, middle)
    return low


def _by_visits(pool: Pool, x: Floats, k: int, seed: int) -> Floats:
    """Each group's estimate; NaN if a site has no storm in some group.

    A path visits the sites in a random order. At one not yet covered it draws the storms that exceed there, and drops
    those that exceed at a site visited before. It is made to meet a storm as often as reaching k requires, and is
    weighted by the true chance of that. So the estimate is exact for independent sites, however small it is.
    """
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
