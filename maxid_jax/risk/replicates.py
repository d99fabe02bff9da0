"""One weighted sample of a model's replicates, which gives an event's probability at thousands of levels.

Storms are drawn as seen from one site, given that they exceed one of a ladder of levels there. A replicate is one of
them on top of a Poisson sample of the others, which is plain or is tilted towards wide storms (Siegmund, 1976). Its
weight is the model's density over that of the whole mixture (Veach and Guibas, 1995), by Mecke's formula for the added
storm. The error is some percent, and is largely common to nearby levels and models, whose ratios it therefore serves.
"""

import math
from functools import lru_cache

import jax
import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.models.joint.storms import UNIFORMS, OneStorm, StormCount
from maxid_jax.risk.storms_at import BATCH, StormsAt
from maxid_jax.risk.unions import tilt_for

# A site with so many storms above its level stays below it in one replicate of 3,000. Lower storms are left out.
_LOWEST = 8.0
_MOST_RUNGS = 16
# From so many storms in a replicate, plain samples are seldom empty.
_COMMON = 0.5
# The Poisson samples hold at most so many storms for each that was drawn. Beyond that, replicates share them.
_REUSE, _FEWEST_SAMPLES = 3, 128


class Replicates:
    """Levels are given as e = -log u, with sites on the last axis.

    The sample is made for k sites above any of the levels in `asked`, and above those in `typical` most of all.
    """

    def __init__(self, storms: StormsAt, k: int, typical: Floats, asked: Floats, batches: int, seed: int) -> None:
        self.storms, self.k = storms, k
        self.count: StormCount = jax.tree.map(np.float64, storms.model.family.count)
        # Then the event needs just one storm, and the storms' measure gives its probability.
        self.single = k == 1 or isinstance(self.count, OneStorm)
        self.lowest = min(_LOWEST, float(self.count.mass) * (1 - 1e-9))
        ladder = _ladder(self._measures(asked).reshape(-1, storms.sites), k, self.lowest)
        heights, density = self._draw(ladder, batches * BATCH, seed)
        total = (1 / density).sum()
        # The chance of no storm above the lowest levels.
        self.rest = max(float(self.count.uniform(total, self.count.mass - total)), 0.0)
        weights = 1 / density
        if not self.single and len(heights):
            heights, weights = self._on_backgrounds(heights, density, self._measures(typical), seed)
        self.fields, self.weights = np.ascontiguousarray(heights.T), weights

    def chances(self, e: Floats) -> Floats:
        """P(k sites or more exceed their levels)."""
        flat = e.reshape(-1, self.storms.sites)
        x, certain = self._measures(flat), np.isinf(flat).sum(axis=1) >= self.k
        sums = np.array([(self.weights @ (n >= self.k), self.weights @ n) for n in map(self._counts, self._heights(x))])
        # The mean number of exceeding sites is known, and corrects the sample as a ratio estimator.
        known = (x if self.single else self.count.chance(x)).sum(axis=1)
        hits = sums[:, 0] * np.divide(known, sums[:, 1], out=np.ones(len(x)), where=sums[:, 1] > 0)
        if self.single and not isinstance(self.count, OneStorm):
            found = self.count.chance(np.minimum(hits, self.count.mass))
        else:
            misses = np.maximum(self.weights.sum() - sums[:, 0], 0.0) + self.rest
            found = hits / np.maximum(hits + misses, 1e-300)
        return np.where(certain, 1.0, found).reshape(e.shape[:-1])

    def relative_error(self, e: Floats) -> float:
        """Roughly that of the mean chance over these levels (dates by sites); inf if no replicate exceeds them."""
        terms = self.weights * np.sum([self._counts(one) >= self.k for one in self._heights(self._measures(e))], axis=0)
        return float(np.linalg.norm(terms / terms.sum())) if terms.any() else np.inf

    def _measures(self, e: Floats) -> Floats:
        """Each site's mean number of storms above its level."""
        return np.minimum(self.count.measures_at(np.minimum(e, 2 * _LOWEST))[0], self.lowest)

    def _heights(self, x: Floats) -> np.ndarray:
        heights = self.storms.levels(np.maximum(x, 1e-30))[0]
        return _single(np.where(x >= self.lowest, -np.inf, np.where(x > 0, heights, np.inf)))

    def _counts(self, heights: np.ndarray) -> np.ndarray:
        exceeding = (self.fields > heights[:, None]).view(np.uint8)
        return exceeding.sum(axis=0, dtype=np.uint8 if len(heights) < 256 else np.uint16)

    def _draw(self, ladder: Floats, size: int, seed: int) -> tuple[np.ndarray, Floats]:
        """The storms that were not thinned, and the mean number drawn for each unit of the model's measure there."""
        heights, times = self.storms.levels(np.maximum(ladder, 1e-30))
        heights, shares = np.where(ladder > 0, heights, np.inf), ladder / ladder.sum(axis=1, keepdims=True)
        uniforms, normals = _noise(size, self.storms.size, seed)
        marks = (np.arange(size) + uniforms[:, 0]) / size * len(ladder)
        rung, site = np.unravel_index(np.searchsorted(np.cumsum(shares), marks * (1 - 1e-12)), ladder.shape)
        drawn = self.storms.seen_from(site, uniforms[:, 1] * times[rung, site], uniforms[:, 2:], normals)
        drawn, heights = _single(drawn), _single(heights)
        drawn = drawn[drawn[np.arange(size), site] > heights[rung, site]]
        rates, exceeding = shares / times, np.empty(drawn.shape, dtype=np.float32)
        density = np.zeros(len(drawn))
        for level, rate in zip(heights, np.where(ladder > 0, rates, 0.0), strict=True):
            density += np.float64(rate.max()) * (np.greater(drawn, level, out=exceeding) @ _single(rate / rate.max()))
        return np.maximum(drawn, -_HUGE), density * size / len(ladder)

    def _on_backgrounds(self, drawn: np.ndarray, density: Floats, x: Floats, seed: int) -> tuple[np.ndarray, Floats]:
        """Each storm on top of a Poisson sample of all of them, and the replicates' weights."""
        masses, rng, logs = 1 / density, np.random.default_rng(seed), [np.zeros(len(drawn))]
        for level, heights in zip(x, self._heights(x), strict=True):
            sizes = np.count_nonzero(drawn > heights, axis=1)
            sizes[sizes >= self.k] = 0
            if sizes.any() and (theta := tilt_for(np.bincount(sizes, masses), level, self.k)):
                logs.append(theta * sizes)
        tilts = np.array(logs)
        ladders = np.cumsum(masses * np.exp(tilts), axis=1)
        rates = ladders[:, -1]
        # Half of the samples are plain, which bounds every weight.
        cycle = (
            np.insert(np.arange(1, len(tilts)), np.arange(len(tilts) - 1), 0) if len(tilts) > 1 else np.zeros(1, int)
        )
        wanted = np.clip(_REUSE * len(drawn) / rates[cycle].mean(), min(_FEWEST_SAMPLES, len(drawn)), len(drawn))
        kind = np.resize(cycle, int(wanted))
        counts = rng.poisson(rates[kind])
        order = np.argsort(-counts, kind="stable")
        kind, counts = kind[order], counts[order]
        backgrounds = np.full((len(kind), drawn.shape[1]), -_HUGE, dtype=np.float32)
        # For each storm and each tilt: the log of the tilt, and the density of adding it over that of meeting it.
        terms = np.hstack([tilts.T, density[:, None] * np.exp(-tilts.T)])
        sums, steps = np.zeros((len(kind), terms.shape[1])), (ladders / rates[:, None] + np.arange(len(tilts))[:, None])
        for step in range(counts[0]):
            going = np.count_nonzero(counts > step)
            storms = np.searchsorted(steps.ravel(), kind[:going] + rng.random(going)) % len(drawn)
            np.maximum(backgrounds[:going], drawn[storms], out=backgrounds[:going])
            sums[:going] += terms[storms]
        own = np.resize(rng.permutation(len(kind)), len(drawn))
        # Where storms are common, some samples also stand alone. Else quiet replicates would have large weights.
        alone = rng.permutation(len(kind))[: BATCH * int(rates[0] > _COMMON)]
        kinds = np.bincount(kind[own], minlength=len(tilts)) / len(own), np.bincount(kind[alone], minlength=len(tilts))
        alone = alone[counts[alone] > 0]
        log_tilts, added = np.hsplit(np.vstack([terms + sums[own], sums[alone]]), 2)
        ratios = np.exp(np.minimum(log_tilts - (rates - rates[0]), 300.0))
        weights = np.exp(self.count.log_slope(0.0)) / ((ratios * added) @ kinds[0] + ratios @ kinds[1])
        return np.vstack([np.maximum(drawn, backgrounds[own]), backgrounds[alone]]), weights


_HUGE = np.finfo(np.float32).max


def _single(values: Floats) -> np.ndarray:
    with np.errstate(over="ignore"):
        return values.astype(np.float32)


def _ladder(x: Floats, k: int, lowest: float) -> Floats:
    """Levels by sites, from those below all of `x` up to storms far above the rarest, which make wide events."""
    # Sites that are exceeded anyway do not decide.
    deciding = np.minimum(x, np.sort(x, axis=1)[:, -math.ceil(k / 2), None])
    sizes = deciding.sum(axis=1)
    if not sizes.any():
        return np.full((1, x.shape[1]), max(x.max(), 1e-3 * lowest))
    pattern = (deciding[sizes > 0] / sizes[sizes > 0, None]).mean(axis=0)
    rarest = np.quantile(sizes[sizes > 0], 0.02) / 4 ** min(math.ceil(math.log(k, 4)) + (k > 1), 5)
    rungs = np.geomspace(rarest, sizes.max(), min(math.ceil(math.log(sizes.max() / rarest, 4)) + 1, _MOST_RUNGS))
    return np.vstack([x.max(axis=0), np.minimum(rungs[:, None] * pattern, x.max(axis=0))])


@lru_cache(maxsize=4)
def _noise(size: int, sites: int, seed: int) -> tuple[Floats, np.ndarray]:
    """The same for every model, so that the differences between models are steady."""
    rng = np.random.default_rng(seed)
    uniforms = rng.random((size, UNIFORMS + 2)) + 2.0**-54
    # Multiples of the golden ratio spread the times evenly within each rung and site.
    uniforms[:, 1] = (uniforms[0, 1] + np.arange(size) * (5**0.5 - 1) / 2) % 1 + 2.0**-54
    return uniforms, rng.standard_normal((size, sites), dtype=np.float32)
