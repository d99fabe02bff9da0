"""A threshold that the user gives as a table: by date, by day of the year, by month or by year."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats, Indices
from maxid_jax.errors import InputError, list_some
from maxid_jax.frames import as_frame
from maxid_jax.frames.calendars import Timeline
from maxid_jax.margins.tables import Names, is_numbered, labels_of, match_columns
from maxid_jax.margins.threshold.calendar import moments_of
from maxid_jax.saving import Fields, plain

_HOURS_IN_YEAR = 24 * 366
# A table repeats itself if its years differ by no more than leap days make them: this share of its range, on average.
_ALIKE = 0.01


@dataclass(frozen=True, eq=False)
class ThresholdTable:
    """Thresholds (rows by sites) at increasing times and hours. One that repeats itself serves in any year."""

    time: Floats
    hour: Floats
    values: Floats

    @classmethod
    def of(cls, given: object, frame: pd.DataFrame, names: Names, sign: float) -> "ThresholdTable":
        """The table for the rows of `frame`, with any further dates that it has."""
        table, count = as_frame(given), frame.shape[1]  # type: ignore[arg-type]
        own = np.zeros(count, dtype=np.intp)
        if table.shape[1] > 1 or count == 1:
            places = match_columns(table, names, count) if count > 1 else own
            if lacking := [repr(labels_of(names, count)[site]) for site in np.setdiff1d(np.arange(count), places)]:
                raise InputError(f"The table of thresholds lacks site {list_some(lacking)}.")
            own = np.argsort(places)
        values, rows = sign * table.to_numpy()[:, own], _rows_for(table.index, frame.index)
        if (lacking_rows := (rows < 0) | (np.isnan(values[rows]) & frame.notna().to_numpy()).any(axis=1)).any():
            raise InputError(f"The table of thresholds has no value for the row {frame.index[lacking_rows.argmax()]}.")
        moments, chosen = moments_of(frame.index), values[rows]
        if table.index.dtype.kind not in "iuf":
            moments, chosen = pd.concat([moments, moments_of(table.index)]), np.vstack([chosen, values])
        order = np.unique(_clock(moments), return_index=True)[1]
        filled = pd.DataFrame(chosen[order]).ffill().bfill().to_numpy()
        return cls(moments["time"].to_numpy()[order], moments["hour"].to_numpy()[order], filled)

    @property
    def common(self) -> bool:
        """Whether all sites have the same thresholds."""
        return not np.ptp(self.values, axis=1).any()

    @cached_property
    def periodic(self) -> bool:
        if np.ptp(self.time) < 1.5 or not (self.time % 1).any():
            return False
        change = np.abs(self.values[self._in_fullest_year(self.time, self.hour)] - self.values).mean(axis=0)
        return bool((change <= _ALIKE * np.ptp(self.values, axis=0)).all())

    def at(self, moments: pd.DataFrame) -> Floats:
        time, hour = moments["time"].to_numpy(), moments["hour"].to_numpy()
        rows = self._nearest(time, hour)
        # Between two rows of a weekly or monthly record, the nearer serves.
        days = np.unique(self.time)
        beyond = np.abs(self.time[rows] - time) > (np.median(np.diff(days)) if len(days) > 1 else 0.0) + 1e-9
        if beyond.any() and not self.periodic:
            raise InputError(
                f"The table of thresholds has no value at time {time[beyond][0]:.3f}. Fit the margins with a table "
                "that covers it, or with a formula."
            )
        if beyond.any():
            # All years serve, so that a leap year finds its days in one, and a common year too.
            phases = (self.time % 1).round(8)
            order = np.lexsort((self.hour, phases))
            year = ThresholdTable(phases[order], self.hour[order], self.values[order])
            rows[beyond] = order[year._nearest(time[beyond] % 1, hour[beyond])]
        return self.values[rows]

    def _nearest(self, time: Floats, hour: Floats) -> Indices:
        days = np.unique(self.time)
        return _nearest(np.searchsorted(days, self.time) + self.hour / 48, _nearest(days, time) + hour / 48)

    def _in_fullest_year(self, time: Floats, hour: Floats) -> Indices:
        years, counts = np.unique(np.floor(self.time), return_counts=True)
        return self._nearest(years[counts.argmax()] + time % 1, hour)

    def to_dict(self) -> Fields:
        return plain({"time": self.time, "hour": self.hour, "values": self.values})

    @classmethod
    def from_dict(cls, saved: Fields, count: int) -> "ThresholdTable":
        time, hour, values = (np.array(saved[key], dtype=float) for key in ("time", "hour", "values"))
        if values.shape != (len(time), count) or hour.shape != time.shape:
            raise ValueError(f"the table of thresholds should have {count} sites")
        return cls(time, hour, values)


def is_table(threshold: object, frame: pd.DataFrame, labels: Sequence[str]) -> bool:
    """Whether the threshold has rows, and is not a number for each site."""
    if isinstance(threshold, pd.Series):
        if set(map(str, threshold.index)) <= set(labels):
            return False
        by_calendar = threshold.index.dtype.kind in "iu" and not is_numbered(threshold.index)
        return by_calendar or Timeline.of(threshold.index) is not None or len(threshold) == len(frame) != len(labels)
    shape: tuple[int, ...] = getattr(threshold, "shape", ())
    return (len(shape) > 1 and shape[0] > 1) or shape == (len(frame),) != (len(labels),)


def _rows_for(own: pd.Index, wanted: pd.Index) -> Indices:
    """The table's row for each row of the data, or -1."""
    if len(own) == len(wanted) and (is_numbered(own) or own.equals(wanted)):
        return np.arange(len(own))
    timeline = Timeline.of(wanted)
    if timeline is not None and own.dtype.kind in "iu" and own.is_unique and not is_numbered(own):
        year = timeline.month // 12
        day = np.minimum(timeline.day - timeline.first_day(12 * year) + 1, max(own.max(), 365))
        return own.get_indexer(
            pd.Index(timeline.month % 12 + 1 if own.max() <= 12 else day if own.max() <= 366 else year)
        )
    if timeline is None or (given := Timeline.of(own)) is None:
        raise InputError(
            f"A table of thresholds needs a row for each of the {len(wanted)} rows of the data; or, for dated data, an "
            "index of dates, of months (1 to 12), of days of the year (1 to 366) or of years."
        )
    daily = len(np.unique(given.day)) == len(own)
    keys, sought = (given.day, timeline.day) if daily else (_clock(moments_of(own)), _clock(moments_of(wanted)))
    distinct, first = np.unique(keys, return_index=True)
    return np.append(first, -1)[pd.Index(distinct).get_indexer(pd.Index(sought))]


def _clock(moments: pd.DataFrame) -> Floats:
    return moments["time"].to_numpy() + moments["hour"].to_numpy() / _HOURS_IN_YEAR


def _nearest(ordered: Floats, wanted: Floats) -> Indices:
    return np.searchsorted((ordered[1:] + ordered[:-1]) / 2, wanted)
