"""Days and months as whole numbers, in the real calendar and in those of climate models."""

import datetime
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from maxid_jax.errors import InputError
from maxid_jax.frames import row_times

Integers = NDArray[np.int64]


@dataclass(frozen=True)
class Timeline:
    """When each row of a table was observed. `month` is 12 * year + the month counted from 0."""

    day: Integers
    month: Integers
    model_calendar: str | None = None

    @classmethod
    def of(cls, index: pd.Index) -> "Timeline | None":
        """The timeline of an index of dates, periods or years; None where the rows are only numbered."""
        index = row_times(index)
        if len(index) == 0 or isinstance(index, pd.MultiIndex):
            return None
        if hasattr(index[0], "calendar"):
            seconds = np.array([3600 * t.hour + 60 * t.minute + t.second + t.microsecond / 1e6 for t in index])
            day = np.array([date.toordinal() for date in index])
            early = _just_before_their_day(day, seconds)
            meant = [date + datetime.timedelta(1) if shift else date for date, shift in zip(index, early, strict=True)]
            return cls(day + early, np.array([12 * date.year + date.month - 1 for date in meant]), index[0].calendar)
        dates = _as_datetimes(index)
        if dates is None:
            return None
        if dates.hasnans:
            raise InputError(f"Row {np.argmax(dates.isna())} of the table (counting from 0) has no date.")
        clock = dates.tz_localize(None).to_numpy()
        days = clock.astype("M8[D]")
        days += _just_before_their_day(days.astype(np.int64), (clock - days) / np.timedelta64(1, "s")).astype("m8[D]")
        return cls(days.astype(np.int64), days.astype("M8[M]").astype(np.int64) + 12 * 1970)

    def first_day(self, month: Integers) -> Integers:
        """The day on which each of these months starts."""
        if self.model_calendar is None:
            return (month - 12 * 1970).astype("M8[M]").astype("M8[D]").astype(np.int64)
        import cftime

        distinct, position = np.unique(month, return_inverse=True)
        starts = [cftime.datetime(m // 12, m % 12 + 1, 1, calendar=self.model_calendar) for m in distinct.tolist()]
        return np.array([start.toordinal() for start in starts])[position]

    def dates(self, day: Integers) -> pd.Index:
        """These days as an index."""
        if self.model_calendar is None:
            return pd.DatetimeIndex(day.astype("M8[D]").astype("M8[us]"), name="date")
        import cftime

        noons = [cftime.datetime.fromordinal(number, calendar=self.model_calendar) for number in day.tolist()]
        return pd.Index([noon.replace(hour=0) for noon in noons], dtype=object, name="date")

    def spacing(self) -> tuple[int, int]:
        """What a row stands for, as (months, days) with one of them 0. Daily and sub-daily rows give (0, 1)."""
        gaps = np.diff(np.unique(self.day)).astype(np.int64)
        if gaps.size == 0:
            return 0, 1
        month_gaps = np.diff(np.unique(self.month))
        if gaps.min() >= 28 and len(month_gaps) == len(gaps):
            return int(np.gcd.reduce(np.append(month_gaps, 12))), 0
        usual = int(np.bincount(gaps).argmax())
        return 0, usual if np.mean(gaps % usual == 0) > 0.9 and np.mean(gaps == usual) > 0.5 else 1


def show_date(date: object) -> str:
    """A row's label for a message, without a time of midnight."""
    if isinstance(date, tuple):
        return ", ".join(map(show_date, date))
    return str(date).removesuffix(" 00:00:00")


def _just_before_their_day(day: Integers, seconds: NDArray[np.float64]) -> NDArray[np.bool_]:
    """The stamps that rounding has put before midnight. If none is at or after it, they mark the ends of days."""
    daily = (np.minimum(seconds, 86400 - seconds) < 60).all()
    for slack in (60, 0.5) if daily else (0.5,):
        early = seconds > 86400 - slack
        if not early.any() or not (seconds < slack).any():
            continue
        if slack < 1 or len(np.unique(day + early)) == len(np.unique(86400 * day + seconds)):
            return early
    return np.zeros(len(day), dtype=bool)


def _as_datetimes(index: pd.Index) -> pd.DatetimeIndex | None:
    if isinstance(index, pd.DatetimeIndex):
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.dtype.kind in "iu":
        if index.min() < 1000 or index.max() > 2500:
            return None
        return pd.DatetimeIndex((index.to_numpy() - 1970).astype("M8[Y]").astype("M8[us]"))
    if not isinstance(index[0], str | datetime.date):
        return None
    try:
        return pd.DatetimeIndex(pd.to_datetime(index, format="ISO8601"))
    except ValueError:
        return None
