"""Any table that a user holds in Python as a DataFrame of replicates by sites."""

from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from maxid_jax.errors import InputError, list_some
from maxid_jax.frames.dimensions import is_xarray, site_labels, xarray_frame
from maxid_jax.frames.headings import role
from maxid_jax.frames.packing import quiet_nan

if TYPE_CHECKING:
    import polars as pl
    import xarray as xr

__all__ = ["Table", "as_frame", "in_pandas", "member_names", "row_members", "row_times", "site_labels"]

Table: TypeAlias = "pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset | pl.DataFrame | ArrayLike"
Other = TypeVar("Other")


def as_frame(table: Table) -> pd.DataFrame:
    """The table as floats, replicates by sites; refused if it is empty or holds anything but numbers and NaN.

    An xarray object is read by its dimensions' names; a grid's cells are named as `read_sites` names them, and those
    without any value are left out. An ensemble's rows run member after member, indexed by member and time.
    """
    data = in_pandas(table)
    if np.ndim(data) not in (1, 2):
        raise InputError("The table must be a DataFrame or an array of dates by sites. Read a file with read_table.")
    if np.ma.isMaskedArray(data):
        data = np.ma.filled(np.ma.asarray(data, dtype=float), np.nan)
    frame = pd.DataFrame(data if isinstance(data, pd.DataFrame | pd.Series) else np.asarray(data))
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
    values = frame.to_numpy()
    for row, site in np.argwhere(np.isinf(values))[:1]:
        raise InputError(f"Site {frame.columns[site]!r} has an infinite value at {frame.index[row]}.")
    if (quiet := quiet_nan(values)) is not values:
        frame = pd.DataFrame(quiet, frame.index, frame.columns, copy=False)
    frame.attrs = dict(data.attrs) if isinstance(data, pd.DataFrame | pd.Series) else {}
    return frame


def in_pandas(data: Other) -> pd.DataFrame | Other:
    """An xarray, polars or Arrow object as replicates by sites, unchecked; anything else as it is."""
    if is_xarray(data):
        return xarray_frame(data)
    return data if (frame := columnar_frame(data)) is None else _indexed(frame)


def columnar_frame(data: object) -> pd.DataFrame | None:
    """The columns of a polars or Arrow table; None for anything else."""
    if type(data).__module__.partition(".")[0] not in ("polars", "pyarrow"):
        return None
    for step in ("collect", "to_frame"):
        data = getattr(data, step, lambda same=data: same)()
    if hasattr(data, "get_columns"):  # polars' own to_pandas needs pyarrow
        zones = {one.name: zone for one in data.get_columns() if (zone := getattr(one.dtype, "time_zone", None))}
        frame = pd.DataFrame({column.name: column.to_numpy() for column in data.get_columns()})
        return frame.assign(**{key: frame[key].dt.tz_localize("UTC").dt.tz_convert(zones[key]) for key in zones})
    return pd.DataFrame(data.to_pandas(date_as_object=False)) if hasattr(data, "to_pandas") else None


def _indexed(frame: pd.DataFrame) -> pd.DataFrame:
    """These tables have no index, so their dates and members are among the columns."""
    times = [name for name, kind in frame.dtypes.items() if kind.kind == "M"]
    times += [name for name in frame if name not in times and role(str(name)) in ("date", "time", "year")]
    parts = [name for name in frame if str(name).lower() in ("month", "day", "hour")]
    if len(times + parts) > 1:
        raise InputError(f"The time is spread over {list_some(times + parts)}. Pass the table through read_table.")
    labels = [name for name in frame if role(str(name)) == "member"] + times
    return frame.set_index(labels) if labels else frame


def row_times(index: pd.Index) -> pd.Index:
    """The time of each row: the index itself, or, for an ensemble, its level of times."""
    level = _time_level(index)
    return index if level is None else index.get_level_values(level)


def row_members(index: pd.Index) -> NDArray[np.intp]:
    """The ensemble member of each row, counted from 0 in order of appearance."""
    level = _time_level(index)
    return np.zeros(len(index), dtype=np.intp) if level is None else index.droplevel(level).factorize()[0]


def member_names(index: pd.Index) -> pd.Index | None:
    """The name of each member that `row_members` counts; None if the rows are no ensemble."""
    level = _time_level(index)
    return None if level is None else index.droplevel(level).unique().to_flat_index()


def _time_level(index: pd.Index) -> int | None:
    """The one level that does not name a member. `pd.concat(members, keys=...)` leaves its level without a name."""
    if not isinstance(index, pd.MultiIndex):
        return None
    others = [
        at for at, name in enumerate(index.names) if name not in ("number", "ens") and role(str(name)) != "member"
    ]
    if len(others) == 2 and index.names[others[0]] is None and index.levels[others[0]].dtype.kind != "M":
        others = others[1:] if role(str(index.names[others[1]])) not in ("site", "name") else []
    return others[0] if len(others) == 1 and index.nlevels > 1 else None
