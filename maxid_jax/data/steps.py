"""What one row of a table stands for."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from maxid_jax.data.blocks.maxima import block_days
from maxid_jax.frames import row_times
from maxid_jax.frames.calendars import Timeline
from maxid_jax.frames.headings import role


class Step(NamedTuple):
    """`noun` names a row, as "day" or "year". Rows that are `close` in time may belong to one event."""

    noun: str
    per_year: float | None
    close: bool = False

    def counted(self, rows: float) -> str:
        return f"{rows:,.0f} {self.noun}{'s' * (rows != 1)}"

    @property
    def periods_in(self) -> str:
        """What a return period counts."""
        return f"{self.noun}s" if self.per_year is None else "years"


YEAR, UNDATED = Step("year", 1.0), Step("block", None)


def step_of(index: pd.Index) -> Step:
    """A year has only the months that occur in the index."""
    times = row_times(index)
    if (timeline := Timeline.of(index)) is None:
        return YEAR if role(str(times.name)) == "year" else UNDATED
    (months_apart, days_apart), days = timeline.spacing(), np.unique(timeline.day)
    years = (np.ptp(timeline.month) + 1) / 12
    # Yearly maxima may also be dated by the day on which each occurred.
    if months_apart == 12 or (years > 10 and abs(len(days) / years - 1) < 0.1 and np.diff(days).max() < 730):
        return YEAR
    months = (np.unique(timeline.month % 12) + 1).tolist() if years > 1 else list(range(1, 13))
    if months_apart:
        in_a_year = len(months) if years > 1 else 12 / months_apart
        return Step("month" if months_apart == 1 else f"{months_apart}-month block", float(in_a_year))
    if np.mean(np.diff(days) == days_apart) < 0.5:
        return Step("observation", times.nunique() / np.ceil(years), close=True)
    length = 30 * len(months) if timeline.model_calendar == "360_day" else block_days("yearly", months=months)
    if (a_day := int(np.median(pd.Series(times.factorize()[0]).groupby(timeline.day).nunique()))) > 1:
        return Step("hour" if a_day == 24 else "time step", float(length * a_day), close=True)
    return Step({1: "day", 7: "week"}.get(days_apart, f"{days_apart}-day block"), length / days_apart, close=True)
