"""The time steps of the simulated years, and each site's law over a whole year of them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats, Indices
from maxid_jax.errors import InputError
from maxid_jax.events.contents import VALUES_AT_ONCE, Shifts, first_days
from maxid_jax.margins.result import Margins, TimeCovariates
from maxid_jax.simulation.data_scale import sites_for
from maxid_jax.spatial.sites import Sites
from maxid_jax.temporal.clock import DAY, Clock
from maxid_jax.temporal.levels import uniform_levels

_KNOTS, _DATES, _DAYS_TO_MARCH = 32, 16, 59
# Reduced values beyond this stand for the end of a law: exp(-60) is no chance at all.
_FAR = 60.0


class Steps(NamedTuple):
    """Consecutive rows of a simulation. Days count from 1 January of year 1."""

    positions: Indices
    year: Indices
    in_year: Indices  # the row's place among those of its year
    start: Floats
    end: Floats

    @classmethod
    def of_clock(cls, clock: Clock, years: range) -> "Steps":
        _, in_season, year = clock.years(years.start, len(years))
        positions = np.flatnonzero(in_season)
        opening = first_days(12 * np.array(years) + clock.first_day // 31, clock.calendar) + clock.first_day % 31
        within = positions - np.searchsorted(year, year[positions])
        start = np.asarray(opening[year[positions] - years.start] + within * (clock.step / DAY), dtype=float)
        year = year[positions]
        in_year = np.arange(len(year)) - np.searchsorted(year, year)
        return cls(positions, year, in_year, start, start + max(clock.step / DAY - 1, 0))


class Blocks(NamedTuple):
    """Independent rows, so many in a year. They start on these `days` of the year, and last `length` days."""

    per_year: float
    days: Floats
    length: float

    def steps(self, years: range) -> Steps:
        firsts = np.ceil(self.per_year * np.arange(years.start - 1, years.stop) - 1e-9).astype(np.intp)
        rows, year = np.arange(firsts[0], firsts[-1]), np.repeat(np.array(years), np.diff(firsts))
        in_year = rows - firsts[year - years.start]
        days = self.days[np.minimum(in_year, len(self.days) - 1)]
        following = np.append(self.days[1:], self.days[0] + 365)[np.searchsorted(self.days, days)]
        until = np.minimum(days + self.length, following)

        def dated(days: Floats) -> Floats:
            """From the days of a year without a leap day."""
            later, day = np.divmod(days, 365)
            march = day >= _DAYS_TO_MARCH
            return first_days(12 * (year + later.astype(np.intp)) + 2 * march, None) + day - _DAYS_TO_MARCH * march

        return Steps(rows, year, in_year, dated(days), np.maximum(dated(until) - 1, dated(days)))


@dataclass(frozen=True)
class Climate:
    """The margins at the sites, in the one year whose climate all simulated years have.

    `times` are those of that year's rows, and None where all rows have the same law.
    """

    margins: Margins | None
    sites: Sites
    times: pd.Index | None
    time_covariates: TimeCovariates = None

    @property
    def minima(self) -> bool:
        return self.margins is not None and self.margins.minima

    @property
    def rows(self) -> int:
        """How many laws a year has."""
        return 1 if self.times is None else len(self.times)

    def law_of(self, in_year: Indices) -> Indices:
        """Which of them these rows have. A leap year repeats the last."""
        return np.minimum(in_year, self.rows - 1)

    def values(self, u: Floats, laws: Indices, margins: Margins | None = None) -> Floats:
        if (margins := margins or self.margins) is None or not len(u):
            return u
        where = sites_for(margins, self.sites)
        return np.asarray(margins.from_uniform(self._frame(u, laws), where, time_covariates=self.time_covariates))

    def uniform_levels(self, levels: Floats, *, as_recorded: bool) -> Floats:
        """For one level at each site in the data's unit: laws by sites."""
        assert self.margins is not None
        margins = self.margins if as_recorded else self.margins.unrounded
        dates = pd.RangeIndex(1) if self.times is None else self.times
        return uniform_levels(margins, self.sites, levels, dates, self.time_covariates)

    def quantile(self, chance: float) -> Floats:
        """The level at each site that a row of the year exceeds with this chance."""
        knots = self._knots(-np.log(chance) + 2)
        y = self._rarity(knots, None, 0)[0]
        found = [np.interp(-np.log(-np.log1p(-chance)), *site) for site in zip(y.T, knots.T, strict=True)]
        return self._sign * np.array(found)

    def shifts(self, steps: Floats, rows: float, seed: int) -> Shifts:
        """For these draws of the error in the margins' coefficients, as far into the tail as so many rows go."""
        assert self.margins is not None
        knots = self._knots(np.log(rows) + 2)
        # A draw with a heavier tail needs values beyond the estimate's end.
        reach = knots[-1] - knots[_KNOTS // 2]
        wider = np.vstack([knots, knots[-1] + reach * 2.0 ** np.arange(-4, 4)[:, None]])
        central = self._rarity(wider, None, 0)[0]

        def equally_rare(y: Floats) -> Floats:
            return np.transpose([np.interp(*site) for site in zip(central[:_KNOTS].T, y.T, wider.T, strict=True)])

        unmoved, moves = equally_rare(central), np.empty((len(steps), *knots.shape), np.float32)
        size = max(4 * VALUES_AT_ONCE // (wider.size * len(self._spread)), 1)
        for first in range(0, len(steps), size):
            for at, y in enumerate(self._rarity(wider, steps[first : first + size], seed + first), first):
                moves[at] = equally_rare(y) - unmoved
        resolution = self.margins.resolution
        resolution = resolution.reindex(self.sites.labels).fillna(resolution.median()).to_numpy()
        order = slice(None, None, self._sign)
        return Shifts((self._sign * knots[order]).astype(np.float32), self._sign * moves[:, order], resolution)

    @property
    def _sign(self) -> int:
        return -1 if self.minima else 1

    @property
    def _spread(self) -> Indices:
        """Some rows that stand for the year. Steps of the golden ratio meet all seasons and all hours of the day."""
        if self.rows <= _DATES:
            return np.arange(self.rows)
        if self.rows <= 366:
            return ((np.arange(_DATES) + 0.5) * self.rows / _DATES).astype(np.intp)
        return (np.arange(2 * _DATES) * 0.6180339887 % 1 * self.rows).astype(np.intp)

    def _frame(self, values: Floats, laws: Indices) -> pd.DataFrame:
        return pd.DataFrame(values, None if self.times is None else self.times[laws], self.sites.names)

    def _knots(self, highest: float) -> Floats:
        """Ever more extreme values of each site, up to this reduced value; negated for minima."""
        assert self.margins is not None
        laws, y = np.repeat(self._spread, _KNOTS), np.tile(np.linspace(-1.5, highest, _KNOTS), len(self._spread))
        u = np.tile(np.exp(-np.exp(-y))[:, None], len(self.sites))
        values = self._sign * self.values(u, laws, self.margins.unrounded)
        if np.isnan(values).all(axis=0).any():
            raise InputError("The margins have no estimate at some of these sites. See margins.notes.")
        values = np.sort(np.where(np.isnan(values), np.nanmin(values, axis=0), values), axis=0)
        return values[np.linspace(0, len(values) - 1, _KNOTS).astype(np.intp)]

    def _rarity(self, knots: Floats, steps: Floats | None, seed: int) -> Floats:
        """The reduced value of the chance, over the year, that a row exceeds each knot: draws by knots by sites."""
        assert self.margins is not None
        margins, spread = self.margins.unrounded, self._spread
        frame = self._frame(np.tile(self._sign * knots, (len(spread), 1)), np.repeat(spread, len(knots)))
        where = frame, sites_for(margins, self.sites), self.time_covariates
        y = margins.reduced(*where) if steps is None else margins.reduced_at(*where, steps, seed)
        with np.errstate(over="ignore", divide="ignore"):
            chance = -np.expm1(-np.exp(-y)).reshape(-1, len(spread), *knots.shape).mean(axis=1)
            return np.clip(-np.log(-np.log1p(-chance)), -_FAR, _FAR)
