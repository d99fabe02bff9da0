"""The joint exceedances by which models are judged: a share of a region's sites exceed their own quantiles."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.errors import InputError
from maxid_jax.spatial.sites import Sites

# 0 stands for any one site.
SHARES = (0.0, 0.25, 0.5)
MOST_SITES = 128
FEWEST_EXCEEDANCES = 5

_LADDER = (0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.998, 0.999)
_SIZES = (5, 15, 45)
_CENTRES = 16
_CLUSTERS = 4


def highest_levels(rows: int, fewest: float, most: int) -> list[float]:
    """The `most` highest round levels that a site exceeds at least `fewest` times in so many rows."""
    return [level for level in _LADDER if rows * (1 - level) >= fewest - 1e-9][-most:]


def event_levels(rows: int, most: int) -> list[float]:
    """The levels at which to count events. Exceeding the median is no extreme, and serves only for want of others."""
    levels = highest_levels(rows, FEWEST_EXCEEDANCES, most)
    return [level for level in levels if level > 0.5] or levels


def typical_rows(u: Floats) -> int:
    """The length of the median site's record."""
    return int(np.median(np.isfinite(u).sum(axis=0)))


@dataclass(frozen=True, eq=False)
class Events:
    """The events of one record, and the way to count them in a simulated record of the same length.

    A simulated record gets the same gaps, and each of its sites as many exceedances of each level as the real one
    has by its ranks. So estimated margins, ties and piles bear alike on both, and only the dependence differs.
    """

    sites: Sites
    u: Floats
    levels: tuple[float, ...]
    regions: Flags  # sites by regions

    @classmethod
    def of(cls, u: Floats, sites: Sites, levels: Sequence[float]) -> "Events":
        usable = np.flatnonzero(np.isfinite(u).any(axis=0))
        if len(usable) < 2:
            raise InputError(f"Joint exceedances need values at 2 sites or more; {len(usable)} has any.")
        chosen = usable[_representatives(sites.coords[usable])]
        return cls(sites.select(chosen), u[:, chosen], tuple(levels), _regions(sites.coords[chosen]))

    @cached_property
    def present(self) -> Flags:
        return np.isfinite(self.u)

    @cached_property
    def observed(self) -> Flags:
        """Which values exceed: levels by rows by sites. A pile at a site's lowest value never does."""
        from scipy.stats import rankdata

        ranks = rankdata(self.u, axis=0, nan_policy="omit") / (self.present.sum(axis=0) + 1)
        return (ranks > np.array(self.levels)[:, None, None]) & (self.u > np.nanmin(self.u, axis=0))

    @cached_property
    def exceedances(self) -> Indices:
        """Their number, levels by sites."""
        return self.observed.sum(axis=1)

    @cached_property
    def covered(self) -> Flags:
        """Whether a region has a value in a row: rows by regions."""
        return self.present.astype(np.float32) @ self.regions > 0

    @cached_property
    def sizes(self) -> Indices:
        return np.unique(self.regions.sum(axis=0))

    @cached_property
    def averaging(self) -> Floats:
        """The matrix that takes means over the regions of each size: regions by sizes."""
        of_size = self.regions.sum(axis=0)[:, None] == self.sizes
        return of_size / of_size.sum(axis=0)

    @property
    def lowest_needed(self) -> float:
        """A level that the thresholds of a simulated record all but surely lie above."""
        count, rows = self.exceedances.max(axis=0) + 1, self.present.sum(axis=0)
        return float(1 - min(np.max((count + 3 * np.sqrt(count)) / rows), 0.999))

    @cached_property
    def _needed(self) -> NDArray[np.float32]:
        """The sites that make each event, of those present: rows by shares by regions."""
        present = self.present.astype(np.float32) @ self.regions
        return np.maximum(1, np.ceil(present[:, None] * np.array(SHARES, dtype=np.float32)[:, None]))

    def occurrences(self, exceeds: Flags) -> Iterator[tuple[Indices, Flags]]:
        """For each level, the rows with any exceedance, and their events: those rows by shares by regions."""
        for flags in exceeds:
            rows = np.flatnonzero(flags.any(axis=1))
            yield rows, (flags[rows].astype(np.float32) @ self.regions)[:, None] >= self._needed[rows]

    def exceeding(self, record: NDArray[np.floating]) -> Flags:
        """`observed` for a simulated record, on any scale."""
        values = np.where(self.present, record, -np.inf)
        ordered = np.sort(np.ascontiguousarray(values.T), axis=1)
        return values > ordered[np.arange(len(ordered)), -1 - self.exceedances][:, None]

    def counts(self, exceeds: Flags, groups: Indices | None = None) -> Floats:
        """How often each event occurs in each group of rows: groups by levels by shares by sizes of region."""
        groups = np.zeros(len(self.u), dtype=np.intp) if groups is None else groups
        member = (groups == np.arange(groups.max() + 1)[:, None]).astype(np.float32)
        parts = [np.tensordot(member[:, rows], hits.astype(np.float32), 1) for rows, hits in self.occurrences(exceeds)]
        return np.stack(parts, axis=1) @ self.averaging

    def net_of_margins(self, counts: Floats, groups: Indices) -> Floats:
        """The observed `counts` of some groups, less what each owes to having many exceedances of any kind.

        Ranks fix the number of exceedances, so that part of the variation between groups does not reach the total.
        """
        in_rows = self.observed.sum(axis=2)
        in_groups = np.stack([np.bincount(groups, weights) for weights in in_rows], axis=1)
        part = in_groups / np.maximum(in_groups.sum(axis=0), 1)
        return counts - part.reshape(part.shape + (1,) * (counts.ndim - 2)) * counts.sum(axis=0)


def _spread_out(coords: Floats, count: int) -> Indices:
    """So many sites, each the farthest from those before it. The first is the most central."""
    chosen = [int(np.linalg.norm(coords - coords.mean(axis=0), axis=1).argmin())]
    distance = np.full(len(coords), np.inf)
    while len(chosen) < min(count, len(coords)):
        distance = np.minimum(distance, np.linalg.norm(coords - coords[chosen[-1]], axis=1))
        distance[chosen] = -1
        chosen.append(int(distance.argmax()))
    return np.array(chosen)


def _nearest(coords: Floats, centre: int, count: int) -> Indices:
    return np.argsort(np.linalg.norm(coords - coords[centre], axis=1), kind="stable")[:count]


def _representatives(coords: Floats) -> Indices:
    """All the sites; or, of too many, some clusters of neighbours and others spread over the whole area."""
    if len(coords) <= MOST_SITES:
        return np.arange(len(coords))
    spread = _spread_out(coords, MOST_SITES)
    centres = np.random.default_rng(0).choice(len(coords), _CLUSTERS, replace=False)
    clusters = [_nearest(coords, centre, MOST_SITES // (2 * _CLUSTERS)) for centre in centres]
    return np.sort(list(dict.fromkeys(np.concatenate([*clusters, spread])))[:MOST_SITES])


def _regions(coords: Floats) -> Flags:
    """The nearest sites to some centres, in a few sizes, and all the sites."""
    centres = _spread_out(coords, _CENTRES)
    sizes = [size for size in _SIZES if size <= 0.8 * len(coords)]
    found = [tuple(np.sort(_nearest(coords, centre, size))) for size in sizes for centre in centres]
    regions = [*dict.fromkeys(found), tuple(range(len(coords)))]
    return np.stack([np.isin(np.arange(len(coords)), region) for region in regions], axis=1)
