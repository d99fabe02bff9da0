"""The joint exceedances by which models are judged: a share of a region's sites exceed their own quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.data.overlap import overlap_note
from maxid_jax.errors import InputError
from maxid_jax.inference.sandwich import automatic_lags
from maxid_jax.notes import Note
from maxid_jax.selection.high_values import HighRows
from maxid_jax.spatial.sites import Sites, farthest_first

# 0 stands for any one site.
SHARES = (0.0, 0.25, 0.5)
MOST_SITES = 128
FEWEST_EXCEEDANCES = 5

_LADDER = (0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.998, 0.999)
_MOST_LEVELS = 5
_SIZES = (5, 15, 45)
_CENTRES = 16
_CLUSTERS = 4


def usable_levels(rows: int, fewest: float) -> list[float]:
    """The round levels that a site exceeds at least `fewest` times in so many rows."""
    return [level for level in _LADDER if rows * (1 - level) >= fewest - 1e-9]


def event_levels(rows: int) -> list[float]:
    """The levels at which to count events. Exceeding the median is no extreme, and serves only for want of others."""
    levels = usable_levels(rows, FEWEST_EXCEEDANCES)[-_MOST_LEVELS:]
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
    columns: Indices  # the places of `sites` among the record's
    network: int  # the number of those
    never_together: Note | None = None

    @classmethod
    def of(cls, u: Floats, sites: Sites, levels: Sequence[float]) -> "Events":
        usable = np.flatnonzero(np.isfinite(u).any(axis=0))
        if len(usable) < 2:
            raise InputError(f"Joint exceedances need values at 2 sites or more; {len(usable)} has any.")
        chosen = usable[_representatives(sites.coords[usable])]
        regions, apart = _regions(sites.coords[chosen]), overlap_note(np.isfinite(u), sites.labels)
        return cls(sites.select(chosen), u[:, chosen], tuple(levels), regions, chosen, len(sites), apart)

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

    @cached_property
    def rows(self) -> Floats:
        """The rows in which a region has values, for each event: levels by shares by sizes of region."""
        return np.broadcast_to(self.covered.sum(axis=0) @ self.averaging, self.by_row.shape[1:])

    @property
    def lowest_needed(self) -> float:
        """A level that a simulated record's thresholds all but surely lie above, at all but its shortest sites."""
        count, rows = self.exceedances.max(axis=0) + 1, self.present.sum(axis=0)
        long = rows >= np.median(rows) / 4
        return float(1 - min(np.max(((count + 2.5 * np.sqrt(count)) / rows)[long]), 0.999))

    @cached_property
    def _needed(self) -> NDArray[np.float32]:
        """The sites that make each event, of those present: shares by rows by regions."""
        present = self.present.astype(np.float32) @ self.regions
        return np.maximum(1, np.ceil(present * np.array(SHARES, dtype=np.float32)[:, None, None]))

    def occurring(self, exceeds: Flags, rows: Indices | slice) -> NDArray[np.float32]:
        """The share of the regions in which each event occurs, in these rows of the record: shares by rows by sizes."""
        needed = self._needed[:, :1] if self._complete else self._needed[:, rows]
        hits = exceeds.astype(np.float32) @ self.regions.astype(np.float32) >= needed
        return hits.astype(np.float32) @ self.averaging.astype(np.float32)

    @cached_property
    def _complete(self) -> bool:
        return bool(self.present.all())

    @cached_property
    def by_row(self) -> Floats:
        """The observed events: rows by levels by shares by sizes of region."""
        return np.array([self.occurring(flags, slice(None)) for flags in self.observed], float).transpose(2, 0, 1, 3)

    @cached_property
    def net_by_row(self) -> Floats:
        """`by_row`, less what each row owes to having many exceedances of any kind, with the events on one axis.

        Ranks fix the number of exceedances, so that part of the variation between rows does not reach the total.
        """
        singles = self.observed.sum(axis=2).T
        part = singles / np.maximum(singles.sum(axis=0), 1)
        return (self.by_row - part[:, :, None, None] * self.by_row.sum(axis=0)).reshape(len(self.u), -1)

    @cached_property
    def lags(self) -> int:
        """Those of serial dependence in the events. Bartlett's weights shrink it, so they are twice the usual."""
        return min(2 * automatic_lags(self.net_by_row), len(self.u) // 10)

    def simulated_counts(self, high: HighRows) -> Floats:
        """The counts in each record of `len(u)` simulated rows: records by levels by shares by sizes of region."""
        (n, sites), (record, place) = self.u.shape, np.divmod(high.rows, len(self.u))
        values = high.values if self._complete else np.where(self.present[place], high.values, -np.inf)
        starts = np.searchsorted(record, np.arange(records := high.size // n))
        slot = np.arange(len(record)) - starts[record]
        ordered = np.full((records, sites, max(slot.max(initial=0), self.exceedances.max()) + 1), -np.inf, np.float32)
        ordered[record, :, slot] = values
        ordered.sort()
        counts = np.zeros((records, *self.rows.shape))
        for level, exceedances in enumerate(self.exceedances):
            exceeds = values > ordered[:, np.arange(sites), -1 - exceedances][record]
            # The levels rise, so a row without an exceedance is done with.
            active = np.flatnonzero(exceeds.any(axis=1))
            values, record, place = values[active], record[active], place[active]
            found, firsts = np.unique(record, return_index=True)
            if len(found):
                counts[found, level] = np.add.reduceat(self.occurring(exceeds[active], place), firsts, 1).swapaxes(0, 1)
        return counts


def _nearest(coords: Floats, centre: int, count: int) -> Indices:
    return np.argsort(np.linalg.norm(coords - coords[centre], axis=1), kind="stable")[:count]


def _representatives(coords: Floats) -> Indices:
    """All the sites; or, of too many, some clusters of neighbours and others spread over the whole area."""
    if len(coords) <= MOST_SITES:
        return np.arange(len(coords))
    spread = farthest_first(coords, MOST_SITES)
    centres = np.random.default_rng(0).choice(len(coords), _CLUSTERS, replace=False)
    clusters = [_nearest(coords, centre, MOST_SITES // (2 * _CLUSTERS)) for centre in centres]
    return np.sort(list(dict.fromkeys(np.concatenate([*clusters, spread])))[:MOST_SITES])


def _regions(coords: Floats) -> Flags:
    """The nearest sites to some centres, in a few sizes, and all the sites."""
    centres = farthest_first(coords, _CENTRES)
    sizes = [size for size in _SIZES if size <= 0.8 * len(coords)]
    found = [tuple(np.sort(_nearest(coords, centre, size))) for size in sizes for centre in centres]
    regions = [*dict.fromkeys(found), tuple(range(len(coords)))]
    return np.stack([np.isin(np.arange(len(coords)), region) for region in regions], axis=1)
