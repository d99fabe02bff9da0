"""Daily records that were read at different hours, on one row for each date."""

import numpy as np
import pandas as pd

from maxid_jax.errors import list_some
from maxid_jax.frames import Table, as_frame, member_names, row_members, row_times
from maxid_jax.frames.calendars import Timeline
from maxid_jax.notes import Note

# A gauge whose hour of reading changes may be read twice on that day.
_MOST_DAYS_READ_TWICE = 0.01


def align_days(table: Table) -> tuple[pd.DataFrame, tuple[Note, ...]]:
    """The table with one row a date and a note that says so, if its sites are read once a day at different hours.

    Any other table, such as a daily or an hourly one, comes back unchanged and without a note.
    """
    frame = as_frame(table)
    timeline, times = Timeline.of(frame.index), row_times(frame.index)
    if timeline is None:
        return frame, ()
    members = row_members(frame.index)
    _, first, day = np.unique((members << 32) + timeline.day, return_index=True, return_inverse=True)
    # Rows that repeat a time are the members of an ensemble, or repeats, and not other hours.
    if len(first) == len(frame) or not frame.index.is_unique:
        return frame, ()
    by_day = frame.groupby(day)
    readings = by_day.count().to_numpy()
    if ((readings > 1).sum(axis=0) > _MOST_DAYS_READ_TWICE * (readings > 0).sum(axis=0)).any():
        return frame, ()
    index = timeline.dates(timeline.day[first])
    if (names := member_names(frame.index)) is not None:
        index = pd.MultiIndex.from_arrays([names[members[first]], index], names=["member", "date"])
    aligned = by_day.max().set_axis(index)
    aligned.attrs = frame.attrs
    stamps = pd.to_datetime(times, format="ISO8601") if isinstance(times[0], str) else times
    hours = sorted({f"{stamp.hour:02}:{stamp.minute:02}" for stamp in stamps})
    twice = int((readings > 1).sum())
    text = (
        f"The sites are read once a day at different hours ({list_some(hours)}), so values of the same date are taken "
        "as simultaneous. An event between those hours can fall on different dates, which weakens the dependence."
        + f" Where a site has two readings on one date ({twice:,} times), the higher is taken."
        * (twice > 0)
    )
    return aligned, (Note("aligned_days", text),)
