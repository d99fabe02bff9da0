"""Dated rows as whole numbers of time steps."""

import calendar as month_names
import datetime
from dataclasses import dataclass

import numpy as np
import pandas as pd

from maxid_jax.arrays import Flags, Indices
from maxid_jax.errors import InputError, positive_integer
from maxid_jax.frames import row_members, row_times
from maxid_jax.frames.calendars import Timeline, show_date

DAY = 86_400
FEWEST_CONSECUTIVE = 200
# Ensemble members follow each other at this distance, across which nothing is remembered.
_BETWEEN_MEMBERS = 1 << 32
_NAMES = {60: "minute", 3600: "hour", DAY: "day", 7 * DAY: "week"}
_DAY_CODES = 12 * 31


@dataclass(frozen=True)
class Clock:
    """How a record runs through time.

    Attributes:
        step: The seconds between rows.
        calendar: That of a climate model; None for the real one.
        season: The days of the year that have values, as 31 (month - 1) + day - 1; None for all.
    """

    step: int = DAY
    calendar: str | None = None
    season: tuple[int, ...] | None = None

    @classmethod
    def of(cls, index: pd.Index) -> "Clock":
        """The clock of these rows, or an error that says why they have none."""
        if (timeline := Timeline.of(index)) is None:
            raise InputError("The rows have no dates, so it is not known how long events last.")
        if timeline.spacing()[0]:
            raise InputError("The rows are months or years, which hide how long events last. That needs daily values.")
        gaps = _gaps(index)[1]
        gaps = gaps[gaps > 0]
        lengths, counts = np.unique(gaps, return_counts=True)
        step = int(lengths[counts.argmax()]) if len(gaps) else DAY
        consecutive, off_step = np.isclose(gaps, step, rtol=0.05), np.abs(gaps - step * np.round(gaps / step))
        if len(gaps) and (consecutive.mean() < 0.5 or np.mean(off_step > 0.1 * step) > 0.1):
            raise InputError(
                f"The dates are irregular: only {consecutive.mean():.0%} of the rows follow the one before by the "
                f"commonest step, {pd.Timedelta(seconds=step)}. Events in time need rows at a regular step."
            )
        if consecutive.sum() < FEWEST_CONSECUTIVE:
            raise InputError(
                f"Too few consecutive rows: {consecutive.sum()} follow the one before by one step, and dependence in "
                f"time needs {FEWEST_CONSECUTIVE}."
            )
        return cls(step, timeline.model_calendar, _season(timeline, step))

    @property
    def unit(self) -> str:
        """What one step is called."""
        return _NAMES.get(self.step, "step")

    def steps_in(self, days: float) -> int:
        return max(1, round(days * DAY / self.step))

    def steps(self, name: str, length: int | str | pd.Timedelta) -> int:
        """A user's length of time: a number of steps, or a text such as "72h"."""
        if not isinstance(length, str | pd.Timedelta):
            return positive_integer(name, length)
        try:
            steps = pd.Timedelta(length).total_seconds() / self.step
        except ValueError:
            steps = 0.0
        if steps < 1 or steps % 1:
            raise InputError(
                f'{name} must be a number of {self.unit}s, or a text such as "72h" for a whole number of them; '
                f"got {length!r}."
            )
        return int(steps)

    def positions(self, index: pd.Index) -> Indices:
        """Each row's number of steps after the first. The rows may be in any order."""
        order, gaps = _gaps(index)
        steps = np.where(gaps < 0, _BETWEEN_MEMBERS, np.round(gaps / self.step)).astype(np.intp)
        # Weeks that are counted anew in each year leave a short one at its end.
        steps[(steps == 0) & (gaps > 0) & (self.step > DAY) & (np.mean(steps == 0) < 0.1)] = 1
        for at in np.flatnonzero(steps == 0)[:1]:
            first, second = (show_date(index[order[place]]) for place in (at, at + 1))
            raise InputError(f"The dates {first} and {second} are less than the model's one {self.unit} apart.")
        positions = np.empty(len(index), dtype=np.intp)
        positions[order] = np.append(0, np.cumsum(steps))
        return positions

    @property
    def first_day(self) -> int:
        """The day on which a year starts: 1 January, or the first of the season that follows the longest pause."""
        if self.season is None:
            return 0
        return self.season[int(np.diff(self.season, prepend=self.season[-1] - _DAY_CODES).argmax())]

    @property
    def covers(self) -> str:
        """The part of the year, in words; empty if it is all."""
        if self.season is None:
            return ""
        first = self.season.index(self.first_day)
        ends = (
            f"{day % 31 + 1} {month_names.month_name[day // 31 + 1]}"
            for day in np.take(self.season, [first, first - 1])
        )
        return " to ".join(ends)

    def years(self, first: int, count: int = 1) -> tuple[pd.Index, Flags, Indices]:
        """Every step of so many years, whether each is in the season, and the year in which its season began."""
        frame = Timeline(np.zeros(0, np.int64), np.zeros(0, np.int64), self.calendar)
        starts = frame.first_day(12 * np.arange(first, first + count + 1) + self.first_day // 31) + self.first_day % 31
        lengths = np.round(np.diff(starts) * DAY / self.step).astype(np.intp)
        year = np.repeat(np.arange(count), lengths)
        day, second = np.divmod(
            starts[year] * DAY + (np.arange(len(year)) - (np.cumsum(lengths) - lengths)[year]) * self.step, DAY
        )
        dates = frame.dates(day)
        if self.calendar is None:
            dates = dates.as_unit("s") + second.astype("m8[s]")
        elif second.any():
            shifted = (date + datetime.timedelta(seconds=int(shift)) for date, shift in zip(dates, second, strict=True))
            dates = pd.Index(shifted, dtype=object)
        return dates.rename("date"), self.in_season(dates), first + year

    def in_season(self, index: pd.Index) -> Flags:
        return np.ones(len(index), bool) if self.season is None else np.isin(_day_codes(_timeline(index)), self.season)

    def in_year(self, index: pd.Index, year: int) -> pd.Index:
        """The same days and hours in another calendar year. A leap day that it lacks becomes the day before."""
        timeline, times = _timeline(index), row_times(index)
        month = 12 * year + timeline.month % 12
        day = np.minimum(timeline.first_day(month) + _day_codes(timeline) % 31, timeline.first_day(month + 1) - 1)
        if self.step >= DAY:
            return timeline.dates(day)
        if timeline.model_calendar is None:
            return timeline.dates(day) + (times - times.normalize())
        same = zip(timeline.dates(day), times, strict=True)
        return pd.Index([date.replace(hour=time.hour, minute=time.minute) for date, time in same], dtype=object)


def _timeline(index: pd.Index) -> Timeline:
    if (timeline := Timeline.of(index)) is None:
        raise InputError("dates must be dates, such as pd.date_range('2001', '2030-12-31').")
    return timeline


def _day_codes(timeline: Timeline) -> Indices:
    return timeline.month % 12 * 31 + timeline.day - timeline.first_day(timeline.month)


def _season(timeline: Timeline, step: int) -> tuple[int, ...] | None:
    """The days that have values at least a quarter as often as is usual. Pauses of under two weeks are mere gaps."""
    counts = np.bincount(_day_codes(timeline), minlength=_DAY_CODES)
    days = np.flatnonzero(counts >= (1 if step > DAY else np.median(counts[counts > 0]) / 4))
    pauses = np.diff(days, append=days[0] + _DAY_CODES)
    bridged = pauses <= 14 + step // DAY
    if bridged.all():
        return None
    spans = [
        np.arange(day, day + (pause if joined else 1)) for day, pause, joined in zip(days, pauses, bridged, strict=True)
    ]
    return tuple(np.unique(np.concatenate(spans) % _DAY_CODES).tolist())


def _gaps(index: pd.Index) -> tuple[Indices, Indices]:
    """The order of the rows by member and time, and the seconds between them in that order; -1 between members."""
    times, members, timeline = row_times(index), row_members(index), _timeline(index)
    seconds = timeline.day * DAY
    # Days are counted by their dates, so that summer time or a change in the hour of reading does not matter.
    if pd.MultiIndex.from_arrays([members, timeline.day]).duplicated().mean() > 0.25:
        if timeline.model_calendar is not None:
            seconds = seconds + np.array([3600 * time.hour + 60 * time.minute + time.second for time in times])
        else:
            stamps = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else pd.DatetimeIndex(times)
            seconds = (stamps if stamps.tz is None else stamps.tz_convert(None)).round("s").as_unit("s").asi8
    order = np.lexsort((seconds, members))
    return order, np.where(np.diff(members[order]) != 0, -1, np.diff(seconds[order]))


def closed_up(positions: Indices, longest: int) -> Indices:
    """The same positions, with no gap of more than `longest` steps."""
    order = np.argsort(positions)
    closed = np.empty_like(positions)
    closed[order] = np.append(0, np.cumsum(np.minimum(np.diff(positions[order]), longest)))
    return closed
