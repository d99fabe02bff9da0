"""How exceedances cluster in time."""

import numpy as np
import pandas as pd

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.frames.calendars import Timeline
from maxid_jax.margins.threshold.calendar import DAYS_IN_YEAR as DAYS_IN_YEAR

_STRETCHES = 50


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
