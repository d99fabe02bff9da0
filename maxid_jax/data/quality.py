"""What a table covers, and the values in it that deserve a second look."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from maxid_jax.arrays import Floats
from maxid_jax.data.blocks.seasons import Months, parse_months
from maxid_jax.errors import InputError
from maxid_jax.frames import Table, as_frame, member_names, row_members
from maxid_jax.frames.calendars import Integers, Timeline, show_date
from maxid_jax.notes import Note

MIN_VALUES = 30
MIN_OTHER_SITES = 3
STUCK_RUN = 10
RETURN_PERIOD = 100
_FEWEST_MAXIMA = 10
_WHOLE_BLOCK = 0.8  # of the site's usual number of values in a block


class Screened(NamedTuple):
    """A table, its `suspect_values`, and what to tell the user of them."""

    table: pd.DataFrame
    suspects: pd.DataFrame
    notes: tuple[Note, ...]


class _Steps(NamedTuple):
    """The rows in season, at most one a day.

    `number` counts them so that only gaps interrupt it, and `of_row` is the step of each of the table's rows, or -1.
    `month` counts from the opening of the season in the year 0; it is None without dates.
    """

    frame: pd.DataFrame
    number: Integers
    of_row: Integers
    member: Integers
    month: Integers | None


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
    frame, step, *_ = _by_step(as_frame(table), months, members_apart=False)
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


def suspect_values(
    table: Table, *, months: Months = None, threshold: float = 1.0, minima: bool = False
) -> pd.DataFrame:
    """Values to check, ranked by their effect on their site's 100-year level.

    Each site is put on one scale, with 0 at its median and 1 at its 99th percentile. A "spike" lies `threshold` above
    every other site on that scale, and a "drop" as far below; both need 3 other sites that day. A site is "stuck" where
    one value, not its lowest, comes 10 steps in a row; the first is listed. A local storm also gives a spike, so these
    are questions, not verdicts. Sub-daily rows count by their daily maxima. A site needs 30 values to be judged.

    The levels are rough ones, for ranking: those of a Gumbel law fitted by L-moments to the site's yearly maxima. A
    record of under 10 years uses its monthly maxima or its single values, and without dates a row counts as a year.

    Args:
        table: Dates by sites.
        months: The season, as in `block_maxima`.
        threshold: How far from the other sites a spike or a drop lies, on their common scale.
        minima: Rank by the effect on the 100-year low.

    Returns:
        A row for each suspect, with `date`, `site`, `value`, `reason`, `others_max` (the most at any other site then),
        `level`, `level_without` (with the suspect left out), their difference `effect`, and an ensemble's `member`.
        The index numbers the rows by date, so `sort_index()` gives that order. The data are not changed.

    Examples:
        >>> table = pd.DataFrame(np.random.default_rng(0).uniform(size=(200, 5)))
        >>> table.iloc[7, 2] = 9
        >>> mx.suspect_values(table, threshold=3)[["date", "site", "reason"]].to_numpy().tolist()
        [[7, 2, 'spike']]
    """
    return screen(table, months=months, threshold=threshold, minima=minima).suspects


def screen(
    table: Table, *, months: Months = None, threshold: float = 1.0, minima: bool = False, drop: bool = False
) -> Screened:
    """Find the `suspect_values`. With `drop` they are missing in the table: each one's whole day, or its whole run."""
    if not threshold > 0:
        raise InputError(f"threshold must be above 0; got {threshold!r}.")
    frame = as_frame(table)
    steps = _by_step(frame, months, members_apart=True)
    values, sign = steps.frame.to_numpy(), -1 if minima else 1
    row, end, site, reason, distance = _find(steps, threshold)
    level, without = np.full((2, len(row)), np.nan)
    for column in np.unique(site):
        own = np.flatnonzero(site == column)
        level[own], without[own] = sign * _levels(sign * values[:, column], steps, row[own], end[own])
    suspects = pd.DataFrame(
        {
            "date": steps.frame.index[row],
            "site": frame.columns[site],
            "value": values[row, site],
            "reason": reason,
            "others_max": _highest_other(values[row])[np.arange(len(row)), site],
            "level": level,
            "level_without": without,
            "effect": level - without,
        }
    )
    if (names := member_names(frame.index)) is not None:
        suspects["member"] = names[steps.member[row]]
    suspects = suspects.iloc[np.lexsort([-distance, -np.abs(level - without)])]
    if suspects.empty:
        return Screened(frame, suspects, ())
    if drop:
        left_out = np.zeros((len(values) + 1, values.shape[1]), dtype=bool)  # the last row serves those out of season
        for first, last, column in zip(row, end, site, strict=True):
            left_out[first:last, column] = True
        frame = frame.mask(left_out[steps.of_row])
    return Screened(frame, suspects, (_note(suspects, steps, dropped=drop),))


def _note(suspects: pd.DataFrame, steps: _Steps, *, dropped: bool) -> Note:
    worst, count, dated = next(suspects.itertuples()), len(suspects), steps.month is not None
    yearly = steps.month is not None and not np.ptp(steps.month % 12) and np.ptp(steps.month) > 0
    when = show_date(worst.date).removesuffix("-01-01" * bool(yearly))
    text = f"{count:,} suspect value{'s were' if count > 1 else ' was'} {'left out' if dropped else 'kept'}. "
    text += "The one with the most effect is " if count > 1 else "It is "
    text += f"{worst.value:g} at site {worst.site!r} ({when}, {worst.reason}): "
    level = f"a rough estimate of that site's {RETURN_PERIOD}-{'year' if dated else 'block'} level"
    with_it, without = (f"{one:.4g}" for one in (worst.level, worst.level_without))
    text += f"{level} is {with_it} with it and {without} without. "
    if dropped:
        return Note("suspect", f"{text}If some were true local extremes, the levels are now too low.")
    return Note("suspect", f"{text}To leave out what is suspect, set {{drop_suspects}}.", drop_suspects=True)


def _find(steps: _Steps, threshold: float) -> tuple[Integers, Integers, Integers, NDArray[np.str_], Floats]:
    """Each suspect's first step, the step after its last, its site, its reason and its distance from the others."""
    frame, values = steps.frame, steps.frame.to_numpy()
    judged = (frame.count() >= MIN_VALUES).to_numpy()
    middle, high = frame.quantile([0.5, 0.99], interpolation="lower").to_numpy()
    scaled = (values - middle) / np.where(judged & (high > middle), high - middle, np.nan)
    compared = (~np.isnan(scaled)).sum(axis=1, keepdims=True) > MIN_OTHER_SITES
    above, below = scaled - _highest_other(scaled), -_highest_other(-scaled) - scaled
    repeats = np.zeros((len(values) + 1, values.shape[1]), dtype=bool)
    repeats[1:-1] = (values[1:] == values[:-1]) & (np.diff(steps.number) == 1)[:, None]
    reasons = {
        "spike": compared & (above > threshold),
        "drop": compared & (below > threshold),
        "stuck": judged & _starts_long_run(repeats[:-1]) & (values > frame.min().to_numpy()),
    }
    row, kind, site = np.nonzero(np.stack(list(reasons.values()), axis=1))
    reason, end = np.array(list(reasons))[kind], row + 1
    for at in np.flatnonzero(reason == "stuck"):
        end[at] += repeats[end[at] :, site[at]].argmin()
    return row, end, site, reason, np.nan_to_num(np.fmax(above[row, site], below[row, site]))


def _levels(values: Floats, steps: _Steps, starts: Integers, ends: Integers) -> Floats:
    """One site's return level with each of these runs of steps, and without it."""
    block, blocks_a_year = _blocks(~np.isnan(values), steps)
    edges = np.flatnonzero(np.diff(block, prepend=-1, append=-1))
    maxima, counts = np.fmax.reduceat(values, edges[:-1]), np.add.reduceat(~np.isnan(values), edges[:-1])
    whole = counts >= _WHOLE_BLOCK * np.median(counts[counts > 0])
    levels = np.empty((2, len(starts)))
    for at, (start, end) in enumerate(zip(starts, ends, strict=True)):
        first, last = block[start], block[end - 1] + 1
        rest = values[edges[first] : edges[last]].copy()
        rest[start - edges[first] : end - edges[first]] = np.nan
        without = maxima.copy()
        without[first:last] = np.fmax.reduceat(rest, edges[first:last] - edges[first])
        # The maximum of a block with gaps is left aside, unless it is the suspect and higher than usual.
        counted = whole | ((without != maxima) & (maxima > np.median(maxima[whole])))
        levels[:, at] = _gumbel_level(maxima[counted], blocks_a_year), _gumbel_level(without[whole], blocks_a_year)
    return levels


def _blocks(observed: NDArray[np.bool_], steps: _Steps) -> tuple[Integers, float]:
    """Each step's block from 0 and their number in a year: years, else months, else steps, so that there are enough."""
    block = np.arange(len(observed))
    if steps.month is None:
        return block, 1
    year, month = ((steps.member << 32) + part for part in (steps.month // 12, steps.month))
    chosen = next((one for one in (year, month) if len(np.unique(one[observed])) >= _FEWEST_MAXIMA), block)
    _, first, block = np.unique(chosen, return_index=True, return_inverse=True)
    # A part of a year is counted as a whole one would be, from the blocks in each month and the months in a year.
    in_a_month = np.median(np.unique(month[first], return_counts=True)[1])
    return block, 1 if chosen is year else in_a_month * len(np.unique(steps.month % 12))


def _gumbel_level(maxima: Floats, blocks_a_year: float) -> float:
    """By L-moments (Hosking, 1990): scale = l2 / log 2, and location = l1 - Euler's constant * scale."""
    ordered = np.sort(maxima[~np.isnan(maxima)])
    if len(ordered) < 2:
        return np.nan
    scale = np.mean(ordered * np.linspace(-1, 1, len(ordered))) / np.log(2)
    return ordered.mean() - scale * (np.euler_gamma + np.log(-np.log1p(-1 / RETURN_PERIOD) / blocks_a_year))


def _by_step(frame: pd.DataFrame, months: Months, *, members_apart: bool) -> _Steps:
    season, timeline = parse_months(months), Timeline.of(frame.index)
    members = row_members(frame.index) * members_apart
    if timeline is None:
        return _Steps(frame, np.arange(len(frame)) + members, np.arange(len(frame)), members, None)
    months_apart, days_apart = timeline.spacing()
    in_season = np.isin(timeline.month % 12 + 1, season) | (months_apart == 12)
    if not in_season.any():
        raise InputError(f"No row falls in the months {season}.")
    days, first_row, day_of_row = np.unique(timeline.day[in_season], return_index=True, return_inverse=True)
    month = timeline.month[in_season][first_row]
    if months_apart > 1:
        count = month // months_apart
    else:
        every = np.arange(month[0], month[-1] + 2)
        lengths = np.ones(len(every) - 1, dtype=np.int64) if months_apart else np.diff(timeline.first_day(every))
        skipped = np.cumsum(lengths * ~np.isin(every[:-1] % 12 + 1, season))[month - month[0]]
        count = (month if months_apart else days) - skipped
        count = np.append(0, np.cumsum(np.maximum(1, np.diff(count) // max(days_apart, 1))))
    of_row = np.full(len(frame), -1)
    steps, of_row[in_season] = np.unique(members[in_season] * len(days) + day_of_row, return_inverse=True)
    member, day = np.divmod(steps, len(days))
    daily = frame[in_season].groupby(of_row[in_season]).max().set_axis(timeline.dates(days[day]))
    return _Steps(daily, (member << 32) + count[day], of_row, member, month[day] - (season[0] - 1))


def _highest_other(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """For each cell, the highest of the other cells in its row; NaN where there is none."""
    padded = np.pad(np.nan_to_num(values, nan=-np.inf), ((0, 0), (1, 0)), constant_values=-np.inf)
    second, first = np.partition(padded, -2, axis=1)[:, -2:].T[:, :, None]
    other = np.where(values == first, second, first)
    return np.where(other > -np.inf, other, np.nan)


def _starts_long_run(repeats: NDArray[np.bool_]) -> NDArray[np.bool_]:
    starts = ~repeats
    for ahead in range(1, STUCK_RUN):
        starts &= np.roll(repeats, -ahead, axis=0)  # the first row repeats nothing, so no run wraps round
    return starts
