"""What an event set consists of. Its losses and its files are made from this."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats, Indices
from maxid_jax.frames.calendars import Timeline
from maxid_jax.notes import Note
from maxid_jax.spatial.sites import Sites

VALUES_AT_ONCE = 1 << 20


class Footprints(NamedTuple):
    """Events in the order of time. Years count from 1, and `start` and `end` are days since 1 January of year 1."""

    year: Indices
    start: Floats
    end: Floats
    # The log of how many times rarer the event is than the least that counts as one.
    strength: np.ndarray
    values: np.ndarray  # events by sites

    @classmethod
    def joined(cls, parts: list["Footprints"]) -> "Footprints":
        """It empties the list as it goes, so that the values are never held twice."""
        year, start, end, strength = map(np.concatenate, zip(*(part[:-1] for part in parts), strict=True))
        values, left = np.empty((len(year), parts[0].values.shape[1]), parts[0].values.dtype), len(year)
        while parts:
            last = parts.pop().values
            values[left - len(last) : left], left = last, left - len(last)
        return cls(year, start, end, strength, values)


class Observed(NamedTuple):
    """The record's own events in its complete years, which count from 1."""

    years: int
    year: Indices
    values: Floats


class Shifts(NamedTuple):
    """How far a value at each of the `knots` moves under each draw of the margins, if it stays as rare as it was."""

    knots: np.ndarray  # knots by sites, ascending
    moves: np.ndarray  # draws by knots by sites
    resolution: Floats  # the step in which each site's values are recorded, or 0


class Uncertainty(NamedTuple):
    """Joint draws of the member, the dependence and the margins. Each year was simulated from one draw's dependence."""

    member_of_draw: Indices
    draw_of_year: Indices
    shifts: Shifts | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EventContents:
    """`EventSet` describes the fields."""

    found: Footprints
    years: int
    sites: Sites
    definition: str
    blocks: bool = False
    triggered: bool = True
    unit: str | None = None
    minima: bool = False
    calendar: str | None = None
    notes: tuple[Note, ...] = ()
    observed: Observed | None = None
    uncertainty: Uncertainty | None = None
    identity: str = ""

    def __len__(self) -> int:
        return len(self.found.year)

    def in_parts(self) -> Iterator[tuple[int, Floats]]:
        """The footprints in double precision, some megabytes at a time, each part with the place of its first."""
        size = max(VALUES_AT_ONCE // len(self.sites), 1)
        for first in range(0, len(self), size):
            yield first, widened(self.found.values[first : first + size])

    def dates(self, days: Floats) -> pd.Index:
        """Of a `start` or an `end`."""
        seconds = np.round(days * 86_400).astype(np.int64)
        if self.calendar is None:
            return pd.DatetimeIndex(np.datetime64("0001-01-01", "s") + seconds.astype("m8[s]"))
        import cftime

        return pd.Index(cftime.num2date(seconds, "seconds since 0001-01-01", self.calendar), dtype=object)

    def start_days(self) -> tuple[Indices, Indices, Indices]:
        """The year, month and day on which each event starts; at a month's end if the real calendar lacks that day."""
        real = Timeline(np.zeros(0, np.int64), np.zeros(0, np.int64))
        months = np.arange(12, 12 * (self.years + 3))
        firsts = first_days(months, self.calendar)
        at = np.searchsorted(firsts, self.found.start, side="right") - 1
        length = real.first_day(months[at] + 1) - real.first_day(months[at])
        return months[at] // 12, months[at] % 12 + 1, np.minimum(self.found.start - firsts[at] + 1, length).astype(int)


def first_days(months: Indices, calendar: str | None) -> Indices:
    """The days since 1 January of year 1 on which these months start. A month is 12 * year + 0 to 11."""
    days = Timeline(np.zeros(0, np.int64), np.zeros(0, np.int64), calendar).first_day(np.append(12, months))
    return days[1:] - days[0]


def widened(values: np.ndarray) -> Floats:
    """In double precision. A value such as 30.1 comes back as itself, and so is not above the level 30.1."""
    wide = values.astype(float)
    if values.dtype == wide.dtype:
        return wide
    short = np.round(wide, 3)
    return np.where(short.astype(values.dtype) == values, short, wide)
