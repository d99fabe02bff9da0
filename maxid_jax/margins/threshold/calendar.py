"""The dates of a record: the rows of one year, how many of them each site has, and in which part of the year."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.errors import InputError, list_some
from maxid_jax.frames import row_members, row_times
from maxid_jax.frames.calendars import Timeline
from maxid_jax.margins.surface.covariates import as_times
from maxid_jax.notes import Note
from maxid_jax.saving import Fields, plain

DAYS_IN_YEAR = 365.25
_DAYS = 365
# Days of the year on which a site never has a value are its closed season, if more than this many follow each other.
_LONGEST_GAP = 14
# Dates this near to a site's season count as within it, since weeks and leap years shift its ends.
_SLACK = 7
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Calendar:
    """What a fit needs of its rows' dates, kept so that a refit to simulated rows can do without them.

    Attributes:
        rows_per_year: Those of the table; None where neither the dates nor the user told it.
        site_rows: Each site's own, where some differ from the table's.
        closed: The days of the year (365 by sites) on which a site is never recorded, if there are any.
        year, offsets: A full year of the record, and its rows in days from 1 January.
    """

    rows_per_year: float | None
    dated: bool
    site_rows: Floats | None = None
    closed: Flags | None = None
    year: int = 0
    offsets: Floats | None = None
    model_calendar: str | None = None

    @classmethod
    def of(cls, frame: pd.DataFrame, blocks_per_year: float | None) -> "Calendar":
        if blocks_per_year is not None and not (isinstance(blocks_per_year, Real) and 0 < blocks_per_year < np.inf):
            raise InputError(f"blocks_per_year must be a positive number; got {blocks_per_year!r}.")
        given = blocks_per_year and float(blocks_per_year)
        if (timeline := Timeline.of(frame.index)) is None:
            return cls(given, False)
        moments, members, present = moments_of(frame.index), row_members(frame.index), frame.notna().to_numpy()
        # An ensemble's members may also follow each other under a plain index.
        used = present.any(axis=1) & (members == np.bincount(members[present.any(axis=1)]).argmax())
        used[used] = ~moments[used].duplicated().to_numpy()
        times, hours = moments["time"].to_numpy(), moments["hour"].to_numpy()
        if np.ptp(times[used]) < 0.99:
            return cls(given, True)
        # Absent rows shorten some years, so the fullest stands for the season's length.
        years, counts = np.unique(np.floor(times[used]).astype(np.int64), return_counts=True)
        first_year = used & (times < times[used].min() + 0.997)
        rows = _usual(max(counts.max(), first_year.sum()))

        lengths = timeline.first_day(12 * years + 12) - timeline.first_day(12 * years)
        best = np.lexsort((-lengths, np.round(counts / lengths * 365 / counts.max(), 2)))[-1]
        chosen = used & (np.floor(times) == years[best]) if counts[best] >= 0.99 * first_year.sum() else first_year
        offsets = np.sort((timeline.day - timeline.first_day(timeline.month // 12 * 12) + hours / 24)[chosen])

        stamps = np.unique(timeline.day * 86400 + np.rint(hours * 3600).astype(np.int64), return_inverse=True)
        whole = _Schedule.of(stamps[0][np.unique(stamps[1][present.any(axis=1)])], times[present.any(axis=1)])
        own = [
            whole
            if seen.sum() == present.any(axis=1).sum() or np.ptp(times[seen]) < 0.99
            else _Schedule.of(stamps[0][np.unique(stamps[1][seen])], times[seen])
            for seen in present.T
        ]
        site_rows = np.array([rows if one.rows == whole.rows else _usual(rows * one.rows / whole.rows) for one in own])
        closed = np.column_stack([one.closed for one in own])
        return cls(
            given or rows,
            True,
            None if given or (site_rows == rows).all() else site_rows,
            closed if closed.any() else None,
            int(years[best]),
            offsets,
            timeline.model_calendar,
        )

    def rows_at(self, places: Indices) -> Floats:
        """The rows in a year at these sites. A new one, at -1, has those of the table."""
        usual = self.rows_per_year or DAYS_IN_YEAR
        return np.full(len(places), usual) if self.site_rows is None else np.append(self.site_rows, usual)[places]

    def closed_at(self, times: Floats, places: Indices, *, slack: bool = False) -> Flags:
        """Rows by sites: where a site is never recorded on that day of the year. A new site is where all are."""
        if self.closed is None:
            return np.zeros((len(times), len(places)), dtype=bool)
        closed = np.column_stack([self.closed, self.closed.all(axis=1)])[:, places]
        if slack:
            closed = np.all([np.roll(closed, shift, axis=0) for shift in range(-_SLACK, _SLACK + 1)], axis=0)
        return closed[_day_of_year(times)]

    def dates(self, year: int, most: int | None = None) -> pd.Index:
        """The rows of that year, or `most` of them that are spread evenly over its seasons and hours."""
        assert self.offsets is not None
        timeline = Timeline(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64), self.model_calendar)
        start, end = timeline.first_day(np.array([12 * year, 12 * year + 12]))
        offsets = self.offsets[self.offsets < end - start]
        offsets = offsets[spread_rows(len(offsets), most or len(offsets))]
        days, seconds = timeline.dates(start + (offsets // 1).astype(np.int64)), np.rint(offsets % 1 * 86400)
        if isinstance(days, pd.DatetimeIndex):
            return pd.DatetimeIndex(days.to_numpy() + seconds.astype("m8[s]"), name="date")
        stamps = [day + datetime.timedelta(seconds=one) for day, one in zip(days, seconds, strict=True)]
        return pd.Index(stamps, dtype=object, name="date")

    def notes(self, labels: Sequence[str]) -> tuple[Note, ...]:
        """Of the sites that are recorded in a shorter part of the year than the table covers."""
        if self.closed is None or not (fewer := self.closed.sum(axis=0) > self.closed.all(axis=1).sum() + _SLACK).any():
            return ()
        days = (~self.closed).sum(axis=0)
        named = list_some(f"{labels[site]!r} ({days[site]} days)" for site in np.flatnonzero(fewer).tolist())
        text = f"Site {named} is recorded in only a part of the year, and its return periods count that part alone."
        return (Note("part_of_year", text),)

    def to_dict(self) -> Fields:
        closed = None if self.closed is None else [np.flatnonzero(days) for days in self.closed.T]
        return plain(vars(self) | {"closed": closed})

    @classmethod
    def from_dict(cls, saved: Fields, count: int) -> "Calendar":
        site_rows, offsets = (saved.get(key) and np.array(saved[key], dtype=float) for key in ("site_rows", "offsets"))
        closed = saved.get("closed") and np.column_stack([np.isin(np.arange(_DAYS), days) for days in saved["closed"]])
        if any(part is not None and part.shape[-1] != count for part in (site_rows, closed)):
            raise ValueError(f"the calendar should be that of {count} sites")
        rows, year = saved["rows_per_year"] and float(saved["rows_per_year"]), int(saved.get("year", 0))
        return cls(rows, bool(saved["dated"]), site_rows, closed, year, offsets, saved.get("model_calendar"))


@dataclass(frozen=True)
class _Schedule:
    """When a gauge is read. Values that are missing now and then do not shorten its year: the weather goes on."""

    closed: Flags
    rows: float

    @classmethod
    def of(cls, seconds: Indices, times: Floats) -> "_Schedule":
        days, readings = np.unique(seconds // 86400, return_counts=True)
        months, step = Timeline(days, days.astype("M8[D]").astype("M8[M]").astype(np.int64)).spacing()
        step = step or round(months * _DAYS / 12)
        seen, closed = np.unique(_day_of_year(times)), np.zeros(_DAYS, dtype=bool)
        gaps = np.diff(seen, append=seen[0] + _DAYS)
        for day, gap in zip(seen, gaps, strict=True):
            if gap > max(_LONGEST_GAP, 2 * step):
                closed[np.arange(day + 1, day + gap) % _DAYS] = True
        # Leap years make the days that were ever seen one more than a year has.
        length = _DAYS if not closed.any() else max((~closed).sum() - 1, 1)
        return cls(closed, float(length / step * np.quantile(readings, 0.99, method="higher")))


def _usual(rows: float) -> float:
    return DAYS_IN_YEAR if 365 <= rows <= 366 else float(rows)


def _day_of_year(times: Floats) -> Indices:
    return np.rint(times % 1 * _DAYS).astype(np.intp) % _DAYS


def moments_of(index: pd.Index) -> pd.DataFrame:
    """Each row's `time`, which for dates is the start of the day in years, and its `hour`."""
    stamps, hours = row_times(index), np.zeros(len(index))
    if isinstance(stamps, pd.PeriodIndex):
        stamps = stamps.to_timestamp()
    if isinstance(stamps, pd.DatetimeIndex):
        clock = stamps.tz_localize(None).to_numpy()
        hours = (clock - clock.astype("M8[D]")) / np.timedelta64(1, "h")
    elif len(stamps) and hasattr(stamps[0], "hour"):
        hours = np.array([stamp.hour + stamp.minute / 60 + stamp.second / 3600 for stamp in stamps])
    # A stamp that rounding has put just before midnight belongs to the next day, as in `Timeline`.
    return pd.DataFrame({"time": as_times(stamps), "hour": np.where(hours > 24 - 1 / 7200, 0.0, hours)})


def spread_rows(count: int, most: int) -> Indices:
    """At most so many of `count` rows. With more than one a day, the golden ratio keeps them off any one hour."""
    places = np.arange(min(most, count))
    return ((places + (0.5 if count <= 366 else places * _GOLDEN % 1)) * count / len(places)).astype(np.intp)
