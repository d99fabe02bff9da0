"""How exceedances lie in time: how many rows make a year, and how they cluster."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.data.blocks.calendars import Timeline
from maxid_jax.errors import InputError
from maxid_jax.frames import row_members
from maxid_jax.margins.surface.covariates import as_times

DAYS_IN_YEAR = 365.25
_STRETCHES = 50


@dataclass(frozen=True, eq=False)
class Calendar:
    """What a fit needs of its rows' dates, kept so that a refit to simulated rows can do without them.

    `rows_per_year` is None where neither the dates nor the user told it.
    """

    rows_per_year: float | None
    dated: bool

    @classmethod
    def of(cls, frame: pd.DataFrame, blocks_per_year: float | None) -> "Calendar":
        dated = Timeline.of(frame.index) is not None
        if blocks_per_year is not None and not (isinstance(blocks_per_year, Real) and 0 < blocks_per_year < np.inf):
            raise InputError(f"blocks_per_year must be a positive number; got {blocks_per_year!r}.")
        if blocks_per_year is not None or not dated:
            return cls(blocks_per_year and float(blocks_per_year), dated)
        members, used = row_members(frame.index), frame.notna().to_numpy().any(axis=1)
        # An ensemble's members may also follow each other under a plain index.
        times = as_times(frame.index[used & (members == np.bincount(members[used]).argmax())].unique())
        if np.ptp(times) < 0.99:
            return cls(None, dated)
        # Absent rows shorten some years, so the fullest stands for the season's length.
        rows = max(np.unique(np.floor(times), return_counts=True)[1].max(), (times < times.min() + 0.997).sum())
        return cls(DAYS_IN_YEAR if 365 <= rows <= 366 else float(rows), dated)


def stretches(rows: int) -> Indices:
    """Each row's stretch of time. Those are long enough to hold whole clusters, and so are taken as independent."""
    return np.arange(rows) * min(_STRETCHES, max(rows // 20, 5)) // rows


def extremal_indices(exceeds: Flags, present: Flags, index: pd.Index) -> tuple[Floats, Floats]:
    """Each column's log extremal index, and its jackknife variance, by the intervals of Ferro and Segers (2003).

    An interval is measured by the exceedances that its months would lead one to expect, and not in rows. Otherwise the
    wait for the stormy season would pass for clustering.
    """
    timeline, stretch = Timeline.of(index), stretches(len(index))
    month = np.zeros(len(index), dtype=np.intp) if timeline is None else timeline.month % 12
    found = [
        _from_intervals(over[seen], month[seen], stretch[seen]) for over, seen in zip(exceeds.T, present.T, strict=True)
    ]
    return np.array(found)[:, 0], np.array(found)[:, 1]


def inflation_of(log_indices: Floats) -> Floats:
    """The factor by which clusters of geometric sizes multiply a variance: their mean square size over their mean."""
    return 2 * np.exp(-log_indices) - 1


def _from_intervals(exceeds: Flags, month: Indices, stretch: Indices) -> tuple[float, float]:
    at = np.flatnonzero(exceeds)
    rate = (np.bincount(month, exceeds) / np.maximum(np.bincount(month), 1))[month] * ~exceeds
    waits, squares = np.diff(np.cumsum(rate)[at]), np.diff(np.cumsum(rate**2)[at])
    terms = (np.ones_like(waits), waits, np.maximum(waits**2 - squares, 0.0))
    sums = np.array([np.bincount(stretch[at[1:]], term, 1) for term in terms])
    sums, total = sums[:, sums[0] > 0], sums.sum(axis=1, keepdims=True)
    count, first, second = np.hstack([total, total - sums])
    with np.errstate(all="ignore"):
        logs = np.nan_to_num(np.minimum(np.log(2 * first**2 / (count * second)), 0.0), neginf=0.0)
    return logs[0], (len(logs) - 2) * logs[1:].var() if len(logs) > 2 else 0.0
