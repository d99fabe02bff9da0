"""Block maxima on calendar boundaries."""

import re
from itertools import pairwise
from numbers import Real
from typing import TYPE_CHECKING, overload

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from maxid_jax.data.blocks.coverage import chance_of_missed_maximum, days_observed
from maxid_jax.data.blocks.seasons import Months, parse_months
from maxid_jax.data.options import option, warn
from maxid_jax.errors import InputError, unknown_name
from maxid_jax.frames import Table, as_frame, member_names, row_members, row_times
from maxid_jax.frames.calendars import Integers, Timeline, show_date
from maxid_jax.frames.dimensions import warn_of_lost_metadata
from maxid_jax.spatial.grid import Grid

if TYPE_CHECKING:
    from xarray import DataArray


BLOCKS = ("daily", "weekly", "monthly", "yearly", "none")
_SYNONYMS = {"day": "daily", "week": "weekly", "month": "monthly", "year": "yearly", "annual": "yearly"}
_DAYS_IN_MONTH = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
_A_MONDAY = 4  # 1970-01-05
_NOTABLE_LOSS = 0.01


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
    """A block's nominal length in days.

    Args:
        block: "daily", "weekly", "monthly", "yearly" or a number of days.
        months: The season, as in `block_maxima`.

    Returns:
        1, 7 or 30, or for a year the days of its months.

    Examples:
        >>> mx.block_days("yearly", months="10-3")
        182
    """
    kind = parse_block(block)
    if kind == "none":
        raise InputError("The block 'none' has no length. Name the block that the rows are maxima of.")
    if isinstance(kind, int):
        return kind
    year = sum(_DAYS_IN_MONTH[month - 1] for month in parse_months(months))
    return {"daily": 1, "weekly": 7, "monthly": 30, "yearly": year}[kind]


@overload
def block_maxima(
    table: pd.DataFrame | np.ndarray,
    block: str | int,
    *,
    months: Months = ...,
    coverage: float = ...,
    minima: bool = ...,
) -> pd.DataFrame: ...
@overload
def block_maxima(
    table: Table, block: str | int, *, months: Months = ..., coverage: float = ..., minima: bool = ...
) -> "pd.DataFrame | DataArray": ...
def block_maxima(
    table: Table, block: str | int, *, months: Months = None, coverage: float = 0.8, minima: bool = False
) -> "pd.DataFrame | DataArray":
    """Each site's maximum in each block of time.

    A gap must not give a low maximum, so a site's block is missing unless enough of it was observed; absent rows are
    gaps too. A year is also missing where its gaps hide the months in which that site's extremes fall. The result's
    `attrs["dropped"]` says how many blocks were lost and why. It is also a warning if gaps cost 1% of the blocks, or
    hide a season of extremes.

    Args:
        table: Dates by sites, in pandas, polars or xarray. Each member of an ensemble has blocks of its own.
        block: "daily", "weekly", "monthly", "yearly", a length in days, or "none" for rows that are maxima already.
            In a table without dates a length counts rows.
        months: One season, such as "10-3", which may cross New Year. A year is then one season, and weeks and given
            lengths count from its first day. Without it weeks start on Monday, and given lengths count from 1 January
            of the first year.
        coverage: The share of a block's nominal length (`block_days`) that must have been observed.
        minima: Take each block's minimum, on the data's own scale.

    Returns:
        Blocks by sites, indexed by each block's first day, or by member and first day. Blocks that are missing at
        every site are left out. An xarray grid gives a DataArray on that grid.

    Examples:
        >>> days = pd.date_range("2001-01-01", "2001-02-28")
        >>> mx.block_maxima(pd.DataFrame({"a": days.day}, days), "monthly")["a"].tolist()
        [31.0, 28.0]
    """
    kind = parse_block(block)
    if not isinstance(coverage, Real) or not 0 <= coverage <= 1:
        raise InputError(f"coverage is a share from 0 to 1; got {coverage!r}.")
    frame = as_frame(table)
    if kind != "none":
        warn_of_lost_metadata(table)
    units, frame.attrs = frame.attrs.get("units"), {}
    blocks = -_maxima(-frame, kind, months, coverage) if minima else _maxima(frame, kind, months, coverage)
    if minima:
        blocks.attrs["minima"] = True
    if units:
        blocks.attrs["units"] = units
    if (grid := Grid.of(table)) is None:
        return blocks
    # NetCDF has no attributes of truth values.
    return grid.array(blocks).assign_attrs({key: 1 if one is True else one for key, one in blocks.attrs.items()})


def _maxima(frame: pd.DataFrame, kind: str | int, months: Months, coverage: float) -> pd.DataFrame:
    season = parse_months(months)
    if kind == "none" and months is None:
        return frame.dropna(how="all")
    timeline = Timeline.of(frame.index)
    if timeline is None:
        if months is not None or isinstance(kind, str):
            raise InputError(
                "The table has no dates, which calendar blocks and months need. Index it by date, or, if its rows "
                "are maxima already, use the block 'none' without months."
            )
        members = row_members(frame.index)
        rows = frame.groupby((members << 32) + frame.groupby(members).cumcount().to_numpy() // kind)
        short, cut = rows.count().to_numpy() < coverage * kind - 1e-9, rows.size().to_numpy() < coverage * kind - 1e-9
        return _covered(rows.max().reset_index(drop=True), short, cut, kind, coverage, np.zeros_like(short))

    _require_finer_rows(timeline, kind, season)
    in_season = np.isin(timeline.month % 12 + 1, season)
    if not in_season.any():
        first, last = show_date(row_times(frame.index).min()), show_date(row_times(frame.index).max())
        raise InputError(f"No row falls in the months {season}; the table runs from {first} to {last}.")
    if kind == "none":
        return frame[in_season].dropna(how="all")

    members, names = _members(frame)
    observed = days_observed(frame, timeline, members)[in_season]
    start, length = (part[in_season] for part in _locate(timeline, kind, season, unbroken=months is None))
    _, first_row, block = np.unique((members[in_season] << 32) + start, return_index=True, return_inverse=True)
    starts, index = start[first_row], timeline.dates(start[first_row])
    if names is not None:
        index = pd.MultiIndex.from_arrays([names[members[in_season][first_row]], index], names=["member", "date"])
    maxima = frame[in_season].groupby(block).max().set_axis(index)
    days = pd.DataFrame(observed).groupby(block).sum().to_numpy()
    # A whole February counts even when the rule asks for all of 30 days.
    needed = np.minimum(coverage * block_days(kind, months=season), length[first_row])[:, None] - 1e-9
    off_peak = np.zeros(days.shape, dtype=bool)
    gappy = np.flatnonzero(((days >= needed) & (days < length[first_row, None] - 1)).any(axis=0))
    if kind == "yearly" and gappy.size and timeline.spacing()[0] <= 1:
        values = frame.to_numpy()[np.ix_(in_season, gappy)]
        missed = chance_of_missed_maximum(values, observed[:, gappy], block, timeline, in_season, season)
        off_peak[:, gappy] = missed > 1 - coverage * 5 / 8  # a half by default, and never with a coverage of 0
    # A block that the table's own ends or the season's end cut short is lost as a matter of course.
    days_needed = np.ceil(needed[:, 0]).astype(int)
    expected = (starts + length[first_row] - timeline.day.min() < days_needed) | (
        timeline.day.max() + 1 - starts < days_needed
    )
    if kind not in ("monthly", "yearly") and (ends := Timeline.of(timeline.dates(starts + days_needed - 1))):
        expected |= ~np.isin(ends.month % 12 + 1, season)
    return _covered(maxima, days < needed, expected, kind, coverage, off_peak)


def _members(frame: pd.DataFrame) -> tuple[Integers, pd.Index | None]:
    """Each row's member and the members' names, from the index or from dates that start again and again."""
    members, times = row_members(frame.index), row_times(frame.index)
    if (names := member_names(frame.index)) is not None:
        return members, names
    if times.is_unique:
        return members, None
    fullest = frame.iloc[:, int(frame.count().argmax())].dropna().groupby(level=0)
    # Rows that only repeat or complete each other, or an hour at the end of summer time, are no ensemble.
    if not (fullest.nunique() > 1).mean() > 0.1:
        return members, None
    order = times.factorize(sort=True)[0]
    runs, most = np.append(0, np.cumsum(np.diff(order) <= 0)), np.bincount(order).max()
    if runs[-1] + 1 == most:
        warn(f"The dates start again {most - 1} times, so the rows are read as {most} ensemble members.", "members")
        return runs, pd.RangeIndex(most)
    warn(
        f"A date comes up to {most} times, and each block spans all its rows. If they are ensemble members, index "
        "the table by member and date, with levels of these names, to get blocks for each.",
        "members",
    )
    return members, None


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
    maxima: pd.DataFrame,
    short: NDArray[np.bool_],
    cut: NDArray[np.bool_],
    kind: str | int,
    coverage: float,
    off_peak: NDArray[np.bool_],
) -> pd.DataFrame:
    """Without the blocks that are too short of days, or of the days that matter."""
    kept = maxima.mask(short | off_peak).dropna(how="all")
    if kept.empty:
        raise InputError(
            f"No block ({kind}) has the required coverage of {coverage:.0%} at any site. If the data cover one "
            "season, give its months; if the rows are maxima already, use the block 'none'; or lower coverage."
        )
    begun = maxima.notna().to_numpy()
    gappy, unseasonal = begun & short & ~cut[:, None], begun & ~short & off_peak
    reasons = {
        "the record or the season begins or ends in them": begun & short & cut[:, None],
        f"under {coverage:.0%} of their days were observed": gappy,
        "their gaps hide the months in which the site's extremes fall": unseasonal,
    }
    told = []
    for reason, lost in reasons.items():
        if lost.any():
            row, site = np.argwhere(lost)[0]
            told.append(
                f"{lost.sum():,} because {reason} (first {maxima.columns[site]!r} in {show_date(maxima.index[row])})"
            )
    if told:
        note = f"Of the sites' {begun.sum():,} blocks ({kind}) that hold values, some are left out: {'; '.join(told)}."
        kept.attrs["dropped"] = note
        if unseasonal.any() or gappy.sum() >= _NOTABLE_LOSS * begun.sum():
            warn(f"{note} To keep more, lower {option('coverage')}.", "blocks_dropped")
    return kept
