"""What a table covers, and the values in it that deserve a second look. Nothing here changes the data."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from maxid_jax.data.blocks.calendars import Integers, Timeline
from maxid_jax.data.blocks.seasons import Months, parse_months
from maxid_jax.errors import InputError
from maxid_jax.frames import Table, as_frame

MIN_VALUES = 30
MIN_OTHER_SITES = 3
STUCK_RUN = 10


def site_coverage(table: Table, *, months: Months = None) -> pd.DataFrame:
    """A row for each site: `first`, `last`, `observed`, `coverage`, `gaps`, `longest_gap` and `maximum`.

    Counts are in the table's steps: days for daily and sub-daily rows, else months, years or rows. `coverage` is the
    share observed between the site's own first and last value. Absent rows are gaps; months outside `months` are not.

    Args:
        table: Dates by sites. The members of an ensemble count together.
        months: The season, as in `block_maxima`.

    Returns:
        The table of sites.

    Examples:
        >>> mx.site_coverage(pd.DataFrame({"a": [3, np.nan, 5, 4]}))["coverage"].tolist()
        [0.75]
    """
    frame, step = _by_step(table, months)
    rows: list[tuple[object, ...]] = []
    for values in frame.to_numpy().T:
        seen = np.flatnonzero(~np.isnan(values))
        if seen.size == 0:
            rows.append((None, None, 0, 0.0, 0, 0, np.nan))
            continue
        gaps = np.diff(step[seen]) - 1
        share = seen.size / (seen.size + gaps.sum())
        ends = frame.index[seen[0]], frame.index[seen[-1]]
        rows.append((*ends, seen.size, share, np.count_nonzero(gaps), gaps.max(initial=0), values[seen].max()))
    columns = ["first", "last", "observed", "coverage", "gaps", "longest_gap", "maximum"]
    return pd.DataFrame(rows, frame.columns.rename("site"), columns)


def suspect_values(table: Table, *, months: Months = None, threshold: float = 1.0) -> pd.DataFrame:
    """Values to check, by date: `date`, `site`, `value`, `reason` and `others_max`, the most at any other site then.

    Each site is put on one scale, with 0 at its median and 1 at its 99th percentile. A "spike" lies `threshold` above
    every other site on that scale, and a "drop" as far below; both need 3 other sites that day. A site is "stuck" where
    one value, not its lowest, comes 10 steps in a row; the first is listed. A local storm also gives a spike, so these
    are questions, not verdicts. Sub-daily rows count by their daily maxima. A site needs 30 values to be judged.

    Args:
        table: Dates by sites.
        months: The season, as in `block_maxima`.
        threshold: How far from the other sites a spike or a drop lies, on their common scale.

    Returns:
        A row for each suspect value. The data are not changed.

    Examples:
        >>> table = pd.DataFrame(np.random.default_rng(0).uniform(size=(200, 5)))
        >>> table.iloc[7, 2] = 9
        >>> mx.suspect_values(table, threshold=3)[["date", "site", "reason"]].to_numpy().tolist()
        [[7, 2, 'spike']]
    """
    if not threshold > 0:
        raise InputError(f"threshold must be above 0; got {threshold!r}.")
    frame, step = _by_step(table, months)
    values = frame.to_numpy()
    judged = (frame.count() >= MIN_VALUES).to_numpy()
    middle, high = frame.quantile([0.5, 0.99], interpolation="lower").to_numpy()
    scaled = (values - middle) / np.where(judged & (high > middle), high - middle, np.nan)
    compared = (~np.isnan(scaled)).sum(axis=1, keepdims=True) > MIN_OTHER_SITES
    reasons = {
        "spike": compared & (scaled - _highest_other(scaled) > threshold),
        "drop": compared & (-_highest_other(-scaled) - scaled > threshold),
        "stuck": judged & _starts_long_run(values, step) & (values > frame.min().to_numpy()),
    }
    row, reason, site = np.nonzero(np.stack(list(reasons.values()), axis=1))
    return pd.DataFrame(
        {
            "date": frame.index[row],
            "site": frame.columns[site],
            "value": values[row, site],
            "reason": np.array(list(reasons))[reason],
            "others_max": _highest_other(values[row])[np.arange(len(row)), site],
        }
    )


def _by_step(table: Table, months: Months) -> tuple[pd.DataFrame, Integers]:
    """The rows in season, at most one a day, and their numbers on a count that only gaps interrupt."""
    frame, season = as_frame(table), parse_months(months)
    timeline = Timeline.of(frame.index)
    if timeline is None:
        return frame, np.arange(len(frame))
    months_apart, days_apart = timeline.spacing()
    in_season = np.isin(timeline.month % 12 + 1, season) | (months_apart == 12)
    if not in_season.any():
        raise InputError(f"No row falls in the months {season}.")
    days, first_row = np.unique(timeline.day[in_season], return_index=True)
    month = timeline.month[in_season][first_row]
    daily = frame[in_season].groupby(timeline.day[in_season]).max().set_axis(timeline.dates(days))
    if months_apart > 1:
        return daily, month // months_apart
    every = np.arange(month[0], month[-1] + 2)
    lengths = np.ones(len(every) - 1, dtype=np.int64) if months_apart else np.diff(timeline.first_day(every))
    skipped = np.cumsum(lengths * ~np.isin(every[:-1] % 12 + 1, season))[month - month[0]]
    count = (month if months_apart else days) - skipped
    return daily, np.append(0, np.cumsum(np.maximum(1, np.diff(count) // max(days_apart, 1))))


def _highest_other(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """For each cell, the highest of the other cells in its row; NaN where there is none."""
    padded = np.pad(np.nan_to_num(values, nan=-np.inf), ((0, 0), (1, 0)), constant_values=-np.inf)
    second, first = np.partition(padded, -2, axis=1)[:, -2:].T[:, :, None]
    other = np.where(values == first, second, first)
    return np.where(other > -np.inf, other, np.nan)


def _starts_long_run(values: NDArray[np.float64], step: Integers) -> NDArray[np.bool_]:
    repeats = np.zeros(values.shape, dtype=bool)
    repeats[1:] = (values[1:] == values[:-1]) & (np.diff(step) == 1)[:, None]
    starts = ~repeats
    for ahead in range(1, STUCK_RUN):
        starts &= np.roll(repeats, -ahead, axis=0)  # the first row repeats nothing, so no run wraps round
    return starts
