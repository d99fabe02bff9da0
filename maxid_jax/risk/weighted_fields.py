"""Simulated fields in which rare events are common, with the weights that make up for it.

To an ordinary replicate is added one storm that exceeds a high level at a random site, and the result is kept if that
storm is the highest there. By Mecke's formula such fields have the density G relative to the model's law, where G
counts the sites above each level. The ordinary replicate and its m copies then all have the weight 1/(1 + mG). A
replicate costs some hundred Gaussian fields and a copy one, and the relative error hardly grows as an event gets rarer.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.random import Generator

from maxid_jax.arrays import Floats
from maxid_jax.models.joint.storms import AtLeastOneStorm, OneStorm
from maxid_jax.risk.points import Estimate
from maxid_jax.simulation.exact import unusable
from maxid_jax.simulation.fields.sampler import stream_of
from maxid_jax.simulation.fields.storms import block_of
from maxid_jax.simulation.samplers import Sampler

COPIES, REPLICATES = 48, 200
# So many storms above a level make it an everyday one.
_LOWEST = 3.0


def levels_for(x: Floats, cells: int) -> Floats:
    """Levels, as x by site, that bring out the fields in which about so many cells exceed `x`."""
    # Sites that are exceeded anyway do not decide.
    x = np.minimum(x, np.sort(x)[-math.ceil(cells / 2)])
    # A wide event comes from storms far above the level, and a narrow one from those that barely reach it.
    lowest, highest = -min(math.ceil(math.log(cells, 4)), 5), 3 if cells <= max(len(x) / 100, 3) else 1
    return 4.0 ** np.arange(lowest, highest + 1)[:, None] * x


class AddedStorms:
    """Storms that exceed one of `levels` (levels by sites, as x) at a random site."""

    def __init__(self, sampler: Sampler, levels: Floats, lowest: float = _LOWEST) -> None:
        self.sampler, self.levels = sampler, np.minimum(levels, min(lowest, sampler.count.mass * (1 - 1e-9)))
        self.times = np.where(self.levels > 0, sampler.scale.last_arrival(np.maximum(self.levels, 1e-30)), 0.0)
        self.totals = np.maximum(self.times.sum(axis=1), 1e-300)
        self.ladder = np.cumsum(self.times / self.totals[:, None]) / len(self.levels)

    def draw(self, stream: Generator) -> tuple[Floats, np.ndarray]:
        """The x of those of `COPIES` storms that were not thinned, and their sites."""
        # Evenly spread over the levels and the sites.
        places = np.searchsorted(self.ladder, (np.arange(COPIES) + stream.random(COPIES)) / COPIES * self.ladder[-1])
        level, site = np.unravel_index(places, self.levels.shape)
        times = np.maximum(self.times[level, site], 1e-30) * (stream.random(COPIES) + 2.0**-54)
        block = block_of(self.levels.shape[1])
        parts = [
            self.sampler.seen_from(stream, site[at : at + block], times[at : at + block])
            for at in range(0, COPIES, block)
        ]
        x = self.sampler.scale.exponent(np.concatenate(parts))
        if np.isnan(x).any():
            raise unusable(self.sampler.model)
        kept = x[np.arange(COPIES), site] < self.levels[level, site]
        return x[kept], site[kept]

    def density(self, x: Floats) -> Floats:
        """mG of each field."""
        counts = np.array([np.count_nonzero(x < level, axis=1) for level in self.levels])
        return COPIES * (counts.T / self.totals).sum(axis=1) / len(self.levels) / max(self.ladder[-1], 1e-300)


def weighted_fields(sampler: Sampler, levels: Floats, n: int, seed: int) -> Iterator[tuple[Floats, Floats]]:
    """`n` independent groups of fields, as x, with weights. A group's weighted sum of any function is unbiased."""
    added, count = AddedStorms(sampler, levels), sampler.count
    # Where there is always a storm, the added one may be the only one.
    alone = math.exp(-count.mass) if isinstance(count, AtLeastOneStorm) else 0.0
    for start in range(0, n, sampler.rows_at_once):
        rows = range(start, min(start + sampler.rows_at_once, n))
        for row, ordinary in zip(rows, sampler.exponents(seed, rows), strict=True):
            storms, site = added.draw(stream := stream_of(seed, row, 1))
            if not isinstance(count, OneStorm):
                others = np.where(stream.random((len(site), 1)) < alone, np.inf, ordinary)
                storms = np.minimum(storms, others)[(storms < others)[np.arange(len(site)), site]]
            fields = np.vstack([ordinary, storms])
            yield fields, 1 / (1 + (1 - alone) * added.density(fields))


def chances(
    sampler: Sampler, levels: Floats, events: Callable[[Floats], np.ndarray], n: int, seed: int
) -> list[Estimate]:
    """The probability of each event. `events` says which hold, or for what share of a year: fields by events."""
    sums = np.array(
        [
            [weights @ (hit := events(fields)), weights @ (1 - hit)]
            for fields, weights in weighted_fields(sampler, levels, n, seed)
        ]
    )
    found = []
    for hits, misses in sums.transpose(2, 1, 0):
        direct, other = Estimate.of(hits), Estimate.of(misses)
        if direct.value > other.value:
            # An event that always held is still uncertain by about one replicate.
            found.append(Estimate(1 - other.value, other.stderr if other.value else 1 / n))
        else:
            found.append(direct if direct.value else Estimate(0.0, np.inf))
    return found


def measure_of_any(sampler: Sampler, x: Floats, n: int, seed: int) -> Estimate:
    """The mean number of storms that exceed somewhere. It needs no ordinary replicates."""
    added, sums = AddedStorms(sampler, levels_for(x, 1), max(_LOWEST, x.max())), np.empty(n)
    for group in range(n):
        storms = added.draw(stream_of(seed, group, 1))[0]
        sums[group] = ((storms < x).any(axis=1) / added.density(storms)).sum()
    return Estimate.of(sums)
