"""Storms as seen from random sites, for any family whose storms are made from one Gaussian field.

Storms that exceed one low level at a random site are drawn at `rate` times their true rate. One that exceeds it on the
share A of the sites is then drawn rate·A times too often, and is thinned by that factor. Only those with rate·A < 1
are too rare. A site's highest storm is the first to arrive there, so a trial of such storms measures the chance that
it is missed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from maxid_jax.arrays import Floats
from maxid_jax.models.family import Family
from maxid_jax.simulation.fields.covariance import GaussianFields
from maxid_jax.simulation.fields.storms import StormScale, block_of, storms_from

# The mean number of storms above each level that is tried.
_LEVELS = np.array([6.0, 8.0, 11.0, 16.0, 23.0, 32.0, 45.0, 64.0, 90.0])
# Late storms are the ones that get missed, so the trial has more of them than nature.
_MEAN_TIME = 3.0
_MOST_TRIALS = 400_000


@dataclass(frozen=True)
class ByArea:
    family: Family
    scale: StormScale
    level: float  # as x
    rate: float
    error: float  # the measured share of values that are too low, plus two standard errors

    @classmethod
    def of(cls, family: Family, fields: GaussianFields, scale: StormScale, mass: float, tolerance: float) -> "ByArea":
        count, stream = len(fields.covariance.sites), np.random.Generator(np.random.SFC64(0))
        x, block = np.minimum(_LEVELS, mass), block_of(count)
        levels, weights, shares = scale.height(x), [], []
        for _ in range(-(-int(np.clip(3 / tolerance, 512, _MOST_TRIALS)) // block)):
            origins, times = stream.integers(count, size=block), stream.exponential(_MEAN_TIME, block)
            times = np.minimum(times, min(_LEVELS[-1], mass * (1 - 1e-9)))
            storms = storms_from(family, fields, stream, origins, times)
            own = storms[np.arange(block), origins]
            weights.append(np.where(own == -np.inf, 0.0, np.exp(times / _MEAN_TIME - scale.exponent(own))))
            shares.append(np.column_stack([np.count_nonzero(storms > level, axis=1) for level in levels]) / count)
        weight, share = np.concatenate(weights), np.concatenate(shares)
        weight, rates = weight / weight.sum(), np.geomspace(1, count, 64)
        errors = np.empty((len(rates), len(x)))
        for row, rate in enumerate(rates):
            missed = weight[:, None] * np.maximum(1 - rate * share, 0.0)
            # The last term stands for a kind of storm that the trial did not meet.
            errors[row] = missed.sum(axis=0) + 2 * np.sqrt((missed**2).sum(axis=0)) + 1 / len(weight)
        costs = np.where(errors <= max(tolerance, errors.min()), rates[:, None] * x, np.inf)
        row, column = divmod(int(costs.argmin()), len(x))
        return cls(family, scale, float(x[column]), float(rates[row]), float(errors[row, column]))

    @property
    def cost(self) -> float:
        return self.rate * self.level

    def heights(
        self, fields: GaussianFields, streams: Sequence[Generator], first: Floats, floor: Floats, limits: Floats
    ) -> Floats:
        maxima, count, block = floor.copy(), floor.shape[1], block_of(floor.shape[1])
        level, last = self.scale.height(np.array(self.level)), self.scale.last_arrival(np.array(self.level))
        for highest, stream in zip(maxima, streams, strict=True):
            # The count has a stream of its own, so that a small change in a parameter moves little else.
            total = int(np.random.default_rng(stream.integers(2**63)).poisson(self.rate * last))
            for start in range(0, total, block):
                some = min(block, total - start)
                origins, (times, chances) = stream.integers(count, size=some), stream.random((2, some)) + 2.0**-54
                storms = storms_from(self.family, fields, stream, origins, last * times)
                above = storms > level
                kept = above[np.arange(some), origins] & (chances * self.rate * np.count_nonzero(above, axis=1) < count)
                kept &= (storms[:, : len(limits)] < limits).all(axis=1)
                kept |= np.isnan(storms[:, 0])
                np.maximum(highest, storms[kept].max(axis=0, initial=-np.inf), out=highest)
        return maxima
