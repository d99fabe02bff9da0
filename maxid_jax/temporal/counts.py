"""How often two values exceed together, by level, lag and pair of sites. The fit in time needs no more of the data."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from maxid_jax.arrays import Floats, Indices
from maxid_jax.spatial.sites import Sites

LEVELS = 5
STRETCHES = 30
# Each site is paired with itself and with its neighbours of these ranks, so that each scale of distance counts alike.
_RANKS = (0, 1, 3, 9, 27)
_PAIRS = 256


class Counts(NamedTuple):
    """How often neither, one or both exceeded: the site `first`, and the site `second` some lag later."""

    tails: Floats  # 1 - u at the levels, falling
    lags: Indices
    first: Indices
    second: Indices
    table: np.ndarray  # stretches of time, the three outcomes, levels, lags, pairs

    @classmethod
    def of(cls, u: Floats, positions: Indices, sites: Sites, tails: Floats, longest: int) -> "Counts":
        lags, (first, second), order = lags_up_to(longest), _pairs(sites), np.argsort(positions)
        positions, u = positions[order], u[order]
        table = np.zeros((STRETCHES, 3, LEVELS, len(lags), _PAIRS))
        # The first layer marks the values that are present, and the others those above each level.
        flags = (u > np.append(-np.inf, 1 - tails)[:, None, None]).astype(np.float32)
        for place, lag in enumerate(lags):
            later = np.searchsorted(positions, positions + lag).clip(max=len(u) - 1)
            paired = positions[later] == positions + lag
            for stretch, rows in enumerate(np.array_split(np.arange(len(u)), STRETCHES)):
                before, after = flags[:, rows[paired[rows]]].swapaxes(1, 2), flags[:, later[rows[paired[rows]]]]
                both = (before @ after)[:, first, second]
                one = (before[1:] @ after[0] + before[0] @ after[1:])[:, first, second] - 2 * both[1:]
                table[stretch, :, :, place, : len(first)] = both[0] - one - both[1:], one, both[1:]
        first, second = (np.pad(end, (0, _PAIRS - len(end))) for end in (first, second))
        return cls(tails, lags, first, second, _with_ranks_allowed_for(table, tails))

    def summed(self, weights: Floats) -> Floats:
        """With a weight for each stretch of time."""
        return np.tensordot(weights, self.table, 1).clip(0)


def _with_ranks_allowed_for(table: np.ndarray, tails: Floats) -> np.ndarray:
    """The same sums, without what each stretch owes to having more or fewer exceedances than its share.

    The levels are quantiles of the record, so a record with more high values would have had higher levels. Without
    this term of the empirical copula's influence function (Genest, Ghoudi and Rivest, 1995) errors are too large.
    """
    pairs, exceedances, both = table.sum(axis=1), table[:, 1] + 2 * table[:, 2], table[:, 2].sum(axis=0)
    total = np.maximum(exceedances.sum(axis=0), 1)
    excess = exceedances - pairs * (exceedances.sum(axis=0) / np.maximum(pairs.sum(axis=0), 1))
    # Joint exceedances grow like a power of single ones, from 1 under asymptotic dependence to 2 under independence.
    power = np.gradient(np.log(both + 0.5), np.log(tails), axis=0).clip(1, 2)
    fewer_both = excess * power * both / total
    return table - np.stack([fewer_both - excess, excess - 2 * fewer_both, fewer_both], axis=1)


def lags_up_to(longest: int) -> Indices:
    """1, 2, 3, 4, 6, 8, 12 and so on: each is the sum of two before it."""
    doublings = max(6, round(np.log2(longest)))
    return np.append(1, np.outer(2 ** np.arange(doublings), [2, 3]).ravel()[:-1])


def _pairs(sites: Sites) -> tuple[Indices, Indices]:
    """Each in both orders, since motion shows in the difference."""
    nearest = np.argsort(cdist(sites.coords, sites.coords) - np.eye(len(sites)), axis=1, kind="stable")
    found = [(i, int(row[rank])) for rank in _RANKS if rank < len(sites) for i, row in enumerate(nearest)]
    both = list(dict.fromkeys(pair for i, j in found for pair in ((i, j), (j, i))))[:_PAIRS]
    return np.array(both)[:, 0], np.array(both)[:, 1]
