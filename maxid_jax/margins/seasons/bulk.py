"""The empirical law below a moving threshold, for each part of the year and of the day."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats, Indices
from maxid_jax.margins.seasons.cycles import Cycles
from maxid_jax.saving import Fields, plain

_PARTS_OF_YEAR, _PARTS_OF_DAY = 24, 8
_FEWEST_VALUES = 100
# Quantiles are kept at these chances, which lie closer together at both ends.
_INTERVALS = 64
_CHANCES = (1 - np.cos(np.linspace(0, np.pi, _INTERVALS + 1))) / 2
_LEAST_SHARE = 1e-4


@dataclass(frozen=True, eq=False)
class Bulk:
    """A value is measured by its position between the site's start, at 0, and the threshold of its row, at 1.

    So zeros stay zeros, and the values near the threshold move with it.

    Attributes:
        lowest: Each site's lowest value.
        starts: The same; or for rounded values, the upper end of its interval.
        shares: Its share among the values at or below the threshold: parts of the year by parts of the day by sites.
        knots: The quantiles of the other values' positions, on one more axis.
    """

    lowest: Floats
    starts: Floats
    shares: Floats
    knots: Floats

    @classmethod
    def of(cls, values: Floats, starts: Floats, thresholds: Floats, moments: pd.DataFrame, cycles: Cycles) -> "Bulk":
        """Each half month takes the values of the month around it, or of as much longer as gives 100 values."""
        size = _PARTS_OF_YEAR if cycles.yearly else 1, _PARTS_OF_DAY if cycles.daily else 1
        lowest, phase = np.nanmin(values, axis=0), np.nan_to_num(moments["time"].to_numpy() % 1)
        positions = np.where(values <= thresholds, _positions(values, starts, thresholds), np.nan).T
        shares, knots = np.zeros((*size, len(lowest))), np.tile(_CHANCES, (*size, len(lowest), 1))
        hours = _part(moments["hour"].to_numpy() / 24, size[1])
        for hour, season in np.ndindex(size[::-1]):
            # A time of day without rows takes those of the whole day.
            rows = np.flatnonzero((hours == hour) | (hour not in hours))
            distance = np.abs((phase[rows] - (season + 0.5) / size[0] + 0.5) % 1 - 0.5)
            rows, within = rows[np.argsort(distance, kind="stable")], int((distance <= 1 / size[0]).sum())
            for site, own in enumerate(positions):
                sample = own[rows[:within]]
                if len(sample := sample[~np.isnan(sample)]) < _FEWEST_VALUES:
                    sample = own[rows] if not np.isnan(own[rows]).all() else own
                    sample = sample[~np.isnan(sample)][:_FEWEST_VALUES]
                others = np.sort(sample[sample > 0])
                shares[season, hour, site] = 1 - len(others) / max(len(sample), 1)
                if len(others):
                    # The i-th of n values has the chance i / (n + 1), and the threshold closes the list.
                    ranks = np.arange(1, len(others) + 2) / (len(others) + 1)
                    knots[season, hour, site] = np.interp(_CHANCES, ranks, np.append(others, 1.0))
        # Seven digits keep the saved file small. Rounding down keeps each value within the range of its knots.
        return cls(lowest, starts, shares.round(7), np.floor(knots * 1e7) / 1e7)

    def at(self, places: Indices, thresholds: Floats, moments: pd.DataFrame) -> "RowFloors":
        """For these sites and rows. A new site, at -1, gets the median of the others' laws."""
        bulk = self
        if (places < 0).any():
            parts = ((self.lowest, 0), (self.starts, 0), (self.shares, 2), (self.knots, 2))
            bulk = Bulk(*(np.append(part, np.median(part, axis, keepdims=True), axis) for part, axis in parts))
        seasons, hours, count = bulk.shares.shape
        cell = _part(moments["time"].to_numpy(), seasons) * hours + _part(moments["hour"].to_numpy() / 24, hours)
        cells = cell[:, None] * count + places % count
        return RowFloors(
            thresholds, bulk.lowest[places], bulk.starts[places], bulk.shares.ravel()[cells], cells, bulk.knots.ravel()
        )

    def to_dict(self) -> Fields:
        return plain(vars(self))

    @classmethod
    def from_dict(cls, saved: Fields, count: int) -> "Bulk":
        lowest, starts, shares, knots = (np.array(saved[key], dtype=float) for key in cls.__dataclass_fields__)
        if (
            {lowest.shape, starts.shape} != {(count,)}
            or shares.shape[2:] != (count,)
            or knots.shape != (*shares.shape, len(_CHANCES))
        ):
            raise ValueError(f"there should be a law below the threshold for {count} sites")
        return cls(lowest, starts, shares, knots)


class RowFloors(NamedTuple):
    """What `Floors` are to a fixed threshold. `levels`, `shares` and `cells` are rows by sites."""

    levels: Floats
    lowest: Floats
    starts: Floats
    shares: Floats
    cells: Indices
    knots: Floats

    def rows(self, chosen: Indices) -> "RowFloors":
        return self._replace(levels=self.levels[chosen], shares=self.shares[chosen], cells=self.cells[chosen])

    def shares_below(self, x: Floats) -> Floats:
        """The distribution function among the values at or below the threshold. Ties but the pile get their middle."""
        found, (rows, sites) = np.ones(x.shape), np.nonzero(x <= self.levels)
        position = _positions(x[rows, sites], self.starts[sites], self.levels[rows, sites])
        first, pile = self.cells[rows, sites] * len(_CHANCES), self.shares[rows, sites]
        among = (self._chance(first, position, np.less) + self._chance(first, position, np.less_equal)) / 2
        others = pile + (1 - pile) * (_LEAST_SHARE + (1 - _LEAST_SHARE) * among)
        found[rows, sites] = np.where(position > 0, others, np.where(pile > 0, pile, _LEAST_SHARE / 2))
        return found

    def _chance(self, first: Indices, position: Floats, passed: np.ufunc) -> Floats:
        """By bisection in each value's own row of knots, which starts at `first`."""
        interval, step = np.zeros(len(first), dtype=np.intp), _INTERVALS
        while step := step // 2:
            interval += step * passed(self.knots[first + interval + step], position)
        low, high = self.knots[first + interval], self.knots[first + interval + 1]
        within = np.divide(position - low, high - low, out=1.0 * passed(low, position), where=high > low)
        return _CHANCES[interval] + np.clip(within, 0, 1) * np.diff(_CHANCES)[interval]

    def values_at(self, shares: Floats) -> Floats:
        """The inverse of `shares_below`."""
        among = (shares - self.shares) / np.maximum(1 - self.shares, 1e-12)
        among = np.fmin(np.fmax((among - _LEAST_SHARE) / (1 - _LEAST_SHARE), 0.0), 1.0)
        angle = np.arccos((1 - 2 * among).astype(np.float32)) * np.float32(_INTERVALS / np.pi)
        interval = np.minimum(angle.astype(np.intp), _INTERVALS - 1)
        within, first = (
            (among - _CHANCES[interval]) / np.diff(_CHANCES)[interval],
            self.cells * len(_CHANCES) + interval,
        )
        low = self.knots[first]
        position = low + within * (self.knots[first + 1] - low)
        others = np.minimum(self.starts + position * (self.levels - self.starts), self.levels)
        return np.where(shares > self.shares * (1 + 1e-9), others, np.minimum(self.lowest, self.levels))


def _positions(values: Floats, lowest: Floats, thresholds: Floats) -> Floats:
    return np.maximum(values - lowest, 0.0) / np.maximum(thresholds - lowest, 1e-100)


def _part(phase: Floats, count: int) -> Indices:
    return ((np.nan_to_num(phase) + 1e-9) * count // 1).astype(np.intp) % count
