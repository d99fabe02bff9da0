"""Block maxima on calendar boundaries."""

import re
from itertools import pairwise
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from maxid_jax.data.calendars import Integers, Timeline, show_date
from maxid_jax.data.seasons import Months, parse_months
from maxid_jax.errors import InputError, unknown_name

BLOCKS = ("daily", "weekly", "monthly", "yearly", "none")
_SYNONYMS = {"day": "daily", "week": "weekly", "month": "monthly", "year": "yearly", "annual": "yearly"}
_DAYS_IN_MONTH = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
_A_MONDAY = 4  # 1970-01-05


def parse_block(block: str | int) -> str | int:
    """One of `BLOCKS`, or a length in days (from 10, "10", "10d" or "10 days")."""
    text = str(block).strip().lower()
    if length := re.fullmatch(r"(-?\d+)\s*(?:d|days?)?", text):
        if int(length[1]) < 1:
            raise InputError(f"A block must be at least 1 day long; got {block!r}.")
        return int(length[1])
    if (name := _SYNONYMS.get(text, text)) not in BLOCKS:
        raise InputError(f"{unknown_name('block', block, BLOCKS)} Or give a whole number of days.")
    return name


def block_days(block: str | int, *, months: Months = None) -> int:
    """A block's nominal length in days: 1, 7, 30, or for a year the days of its months (182 for October to March)."""
    kind = parse_block(block)
    if kind == "none":
        raise InputError("The block 'none' has no length. Name the block that the rows are maxima of.")
    if isinstance(kind, int):
        return kind
    year = sum(_DAYS_IN_MONTH[month - 1] for month in parse_months(months))
    return {"daily": 1, "weekly": 7, "monthly": 30, "yearly": year}[kind]


def block_maxima(
    table: pd.DataFrame | ArrayLike, block: str | int, *, months: Months = None, coverage: float = 0.8
) -> pd.DataFrame:
    """Each site's maximum in each block, indexed by the block's first day.

    `block` is "daily", "weekly", "monthly", "yearly", a length in days, or "none" for rows that are maxima already.
    `months` keeps one season, which may cross New Year: a year is then one season, and weeks and given lengths count
    from its first day. Without it weeks start on Monday, and given lengths count from 1 January of the first year.

    A site's block is missing unless the share `coverage` of its nominal length (`block_days`) was observed, so gaps
    never give a low maximum. Absent rows are gaps too. Blocks missing at every site are dropped.
    In a table without dates a given length counts rows.
    """
    kind = parse_block(block)
    season = parse_months(months)
    if not isinstance(coverage, Real) or not 0 <= coverage <= 1:
        raise InputError(f"coverage is a share from 0 to 1; got {coverage!r}.")
    frame = numeric_frame(table)
    if kind == "none" and months is None:
        return frame.dropna(how="all")
    timeline = Timeline.of(frame.index)
    if timeline is None:
        if months is not None or isinstance(kind, str):
            raise InputError(
                "The table has no dates, which calendar blocks and months need. Index it by date, or, if its rows "
                "are maxima already, use the block 'none' without months."
            )
        rows = frame.groupby(np.arange(len(frame)) // kind)
        return _covered(rows.max(), rows.count().to_numpy(), np.array(coverage * kind), block, coverage)

    _require_finer_rows(timeline, kind, season)
    in_season = np.isin(timeline.month % 12 + 1, season)
    if not in_season.any():
        first, last = show_date(frame.index.min()), show_date(frame.index.max())
        raise InputError(f"No row falls in the months {season}; the table runs from {first} to {last}.")
    if kind == "none":
        return frame[in_season].dropna(how="all")

    observed = _days_observed(frame, timeline)[in_season]
    start, length = (part[in_season] for part in _locate(timeline, kind, season, unbroken=months is None))
    starts, first_row = np.unique(start, return_index=True)
    nominal = block_days(kind, months=season)
    # A whole February counts even when the rule asks for all of 30 days.
    needed = np.minimum(coverage * nominal, length[first_row])
    maxima = frame[in_season].groupby(start).max().set_axis(timeline.dates(starts))
    return _covered(maxima, pd.DataFrame(observed).groupby(start).sum().to_numpy(), needed[:, None], block, coverage)


def numeric_frame(table: pd.DataFrame | ArrayLike) -> pd.DataFrame:
    """The table as floats, refused if it is empty or holds anything but numbers and NaN."""
    if np.ndim(table) not in (1, 2):
        raise InputError("The table must be a DataFrame or an array of dates by sites. Read a file with read_table.")
    if hasattr(table, "to_pandas"):
        table = table.to_pandas()
    if np.ma.isMaskedArray(table):
        table = np.ma.filled(np.ma.asarray(table, dtype=float), np.nan)
    frame = pd.DataFrame(table if isinstance(table, pd.DataFrame | pd.Series) else np.asarray(table))
    if frame.empty:
        raise InputError(f"The table is empty: it has {frame.shape[0]} rows and {frame.shape[1]} sites.")
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "fiu":
            column = frame.iloc[:, position]
            if dtype.kind in "Mm" or (pd.to_numeric(column, errors="coerce").isna() & column.notna()).any():
                raise InputError(
                    f"Column {column.name!r} does not hold numbers. The table needs a column for each site and the "
                    "dates as its index, as read_table gives it."
                )
    frame = frame.astype(np.float64)
    for row, site in np.argwhere(np.isinf(frame.to_numpy()))[:1]:
        raise InputError(f"Site {frame.columns[site]!r} has an infinite value at {show_date(frame.index[row])}.")
    return frame


def _require_finer_rows(timeline: Timeline, kind: str | int, season: list[int]) -> None:
    months_apart, days_apart = timeline.spacing()
    advice = "If they are maxima already, use the block 'none' without months."
    if months_apart > 1 and len(season) < 12 and (kind == "none" or len(season) % months_apart or months_apart == 12):
        raise InputError(f"The rows are {months_apart} months apart, so months cannot be chosen from them. {advice}")
    if kind in ("none", "yearly") or (kind == "monthly" and months_apart == 1):
        return
    if months_apart or days_apart > block_days(kind):
        apart = f"{months_apart} month{'s' * (months_apart > 1)}" if months_apart else f"{days_apart} days"
        raise InputError(f"The rows are {apart} apart, which does not fit the block {kind!r}. {advice}")


def _days_observed(frame: pd.DataFrame, timeline: Timeline) -> NDArray[np.float64]:
    """The days of observation that each cell stands for."""
    present = frame.notna()
    months_apart, days_apart = timeline.spacing()
    span = timeline.first_day(timeline.month + months_apart) - timeline.first_day(timeline.month) + days_apart
    days, day_of_row = np.unique(timeline.day, return_inverse=True)
    if len(days) == len(frame):
        return present.to_numpy() * span[:, None].astype(float)
    # Sub-daily rows: a day is whole when it has as many readings as that site usually has.
    readings = present.groupby(day_of_row).sum()
    usual = readings.where(readings > 0).quantile(0.5, interpolation="lower").fillna(1).to_numpy()
    return present.to_numpy() * span[:, None] / np.maximum(readings.to_numpy(), usual)[day_of_row]


def _locate(timeline: Timeline, kind: str | int, season: list[int], *, unbroken: bool) -> tuple[Integers, Integers]:
    """The first day of each row's block, and the days in a whole block of its kind."""
    month, day = timeline.month, timeline.day
    opening = month - (month - season[0] + 1) % 12
    if kind in ("monthly", "yearly"):
        first = month if kind == "monthly" else opening
        members = [0] if kind == "monthly" else [(member - season[0]) % 12 for member in season]
        distinct, position = np.unique(first, return_inverse=True)
        lengths = [timeline.first_day(distinct + k + 1) - timeline.first_day(distinct + k) for k in members]
        return timeline.first_day(first), np.sum(lengths, axis=0)[position]
    length = block_days(kind)
    if unbroken:
        from_monday = kind == "weekly" and timeline.model_calendar is None
        origin = np.array([_A_MONDAY]) if from_monday else timeline.first_day(opening.min(keepdims=True))
    else:
        into_run = np.zeros(12, dtype=np.int64)
        for previous, member in pairwise(season):
            if member == previous % 12 + 1:
                into_run[member - 1] = into_run[previous - 1] + 1
        origin = timeline.first_day(month - into_run[month % 12])
    return day - (day - origin) % length, np.full(len(day), length)


def _covered(
    maxima: pd.DataFrame, observed: NDArray[np.float64], needed: NDArray[np.float64], block: object, coverage: float
) -> pd.DataFrame:
    kept = maxima.where(observed >= needed - 1e-9).dropna(how="all")
    if kept.empty:
        raise InputError(
            f"No block ({block}) has the required coverage of {coverage:.0%} at any site. If the data cover one "
            "season, give its months; if the rows are maxima already, use the block 'none'; or lower coverage."
        )
    return kept
