"""The dates of the steps of xarray data."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from maxid_jax.frames.headings import role

if TYPE_CHECKING:
    from xarray import DataArray, Dataset, Variable

_DIGITS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def is_dates(variable: DataArray | Variable) -> bool:
    return variable.dtype.kind == "M" or (
        variable.dtype.kind == "O" and variable.size > 0 and hasattr(variable.values.flat[0], "calendar")
    )


def bounds_name(variable: DataArray) -> str | None:
    return variable.attrs.get("bounds", variable.encoding.get("bounds"))


def step_dates(data: Dataset, time: Hashable) -> pd.Index | None:
    """The date of each step along the dimension `time`; None where no variable gives it."""
    along = [data[key] for key in dict.fromkeys((time, *data.variables)) if data[key].dims == (time,)]
    for variable in filter(is_dates, along):
        edges = bounds_name(variable)
        if edges in data.variables and is_dates(data[edges]) and data[edges].size == 2 * variable.size:
            start, end = data[edges].transpose(time, ...).to_numpy().T
            # A day stamped at its closing midnight belongs to the date before.
            if (variable.to_numpy() == end).all():
                return variable.variable.copy(data=start).to_index().rename(time)
        return variable.to_index()
    written = (_from_writing(one) for one in along if one.name == time or role(str(one.name)) in ("date", "time"))
    return next((dates.rename(time) for dates in written if dates is not None), None)


def _from_writing(variable: DataArray) -> pd.DatetimeIndex | None:
    """Dates that are stored as text, such as 2003-08-01_12:00:00, or as digits, such as 20030801 or 20030801.5."""
    values, unit = variable.to_numpy(), str(variable.attrs.get("units", ""))
    if "since" in unit or values.size == 0 or values.dtype.kind not in "fiuSUO":
        return None
    days = np.zeros(len(values))
    if values.dtype.kind == "f":
        days, values = np.modf(values)
        if not np.isfinite(days).all() or (days.any() and not unit.startswith("day as")):
            return None
        values = values.astype(np.int64)
    texts = pd.Index(values.astype(str)).str.strip("\0 ").str.replace("_", " ")
    pattern = _DIGITS.get(len(texts[0])) if texts[0].isdecimal() else "ISO8601"
    if pattern is None or len(set(map(len, texts))) > 1:
        return None
    try:
        dates = pd.to_datetime(texts, format=pattern) + pd.to_timedelta((86400 * days).round(), unit="s")
    except ValueError:
        return None
    return dates if dates.min().year >= 1500 and dates.max().year <= 2500 else None
