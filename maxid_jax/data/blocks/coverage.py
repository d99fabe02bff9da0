"""How much of a block was observed."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from maxid_jax.arrays import Floats
from maxid_jax.data.options import warn
from maxid_jax.errors import list_some
from maxid_jax.frames.calendars import Integers, Timeline

_RATE_WINDOW = 365  # days; a rate that lasts for half of them is the site's usual one


def days_observed(frame: pd.DataFrame, timeline: Timeline, members: Integers) -> Floats:
    """The days of observation that each cell stands for."""
    present = frame.notna()
    months_apart, days_apart = timeline.spacing()
    span = timeline.first_day(timeline.month + months_apart) - timeline.first_day(timeline.month) + days_apart
    days, day_of_row = np.unique((members << 32) + timeline.day, return_inverse=True)
    if len(days) == len(frame):
        return present.to_numpy() * span[:, None].astype(float)
    # Sub-daily rows: a day is whole when it has as many readings as that site usually had at the time.
    readings = present.groupby(day_of_row).sum()
    window = readings.where(readings > 0).rolling(_RATE_WINDOW, min_periods=1, center=True)
    usual = window.quantile(0.5, interpolation="lower")
    slowest, fastest = usual.where(readings > 0).min(), usual.where(readings > 0).max()
    if (changed := (fastest >= 2 * slowest).to_numpy()).any():
        warn(
            f"The number of readings a day changes at site {list_some(map(repr, frame.columns[changed]))} (between "
            f"{slowest[changed].iloc[0]:g} and {fastest[changed].iloc[0]:g}). Sparse readings miss more of the "
            "extremes, which can pass for a trend.",
            "sampling_rate",
        )
    return present.to_numpy() * span[:, None] / np.maximum(readings, usual.fillna(1)).to_numpy()[day_of_row]


def chance_of_missed_maximum(
    values: Floats, observed: Floats, year: Integers, timeline: Timeline, rows: NDArray[np.bool_], season: list[int]
) -> Floats:
    """For each year and site, the share of the site's highest months that its gaps hide.

    `values`, `observed` and `year` belong to the timeline's `rows`. A site's highest months are as many as its years.
    """
    month = timeline.month[rows]
    cells, first, cell = np.unique(12 * year + month % 12, return_index=True, return_inverse=True)
    length = timeline.first_day(month[first] + 1) - timeline.first_day(month[first])
    seen, peak = np.zeros((2, 12 * (year.max() + 1), values.shape[1]))
    seen[cells] = np.minimum(pd.DataFrame(observed).groupby(cell).sum().to_numpy() / length[:, None], 1)
    peak[cells] = pd.DataFrame(values).groupby(cell).max().to_numpy()
    peak[seen == 0] = -np.inf
    years = np.maximum(1, (seen.sum(axis=0) / len(season)).round().astype(int))
    high = (seen > 0) & (peak >= np.sort(peak, axis=0)[-years, np.arange(len(years))])
    seen, high = (part.reshape(-1, 12, len(years))[:, np.array(season) - 1] for part in (seen, high))
    # Two further high months, spread evenly, keep a short record from showing a season by chance.
    rate = (high.sum(axis=0) + 2 / len(season)) / np.maximum(seen.sum(axis=0), 1)
    return ((1 - seen) * rate).sum(axis=1) / rate.sum(axis=0)
