"""NetCDF files and xarray objects, by station or on a grid."""

from __future__ import annotations

import datetime
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats
from maxid_jax.data.blocks.calendars import Timeline, show_date
from maxid_jax.data.options import NoValuesError, Options, needs_extra, option, require_size, warn
from maxid_jax.data.parts import Part, Remark, merge_repeats
from maxid_jax.data.records import SiteListError
from maxid_jax.data.text.dates import REAL_CALENDARS
from maxid_jax.data.text.values import refuse_codes, without_codes
from maxid_jax.errors import InputError, list_some
from maxid_jax.frames import row_members
from maxid_jax.frames.dimensions import (
    Dimensions,
    coordinates,
    is_dates,
    role_in,
    time_dimension,
    value_variables,
)
from maxid_jax.frames.packing import unpacked

if TYPE_CHECKING:
    from xarray import Dataset


def netcdf_part(data: Dataset, name: str, options: Options) -> Part:
    """Dates by the sites that have any value."""
    time = time_dimension(data)
    if time is None:
        error = SiteListError if None not in coordinates(data) else InputError
        raise error(f"{name} has no dimension of time; its dimensions are {list_some(data.dims)}.")
    variables = _variables(data, time, name, options)
    if len(variables) != 1:
        raise InputError(
            f"{name} has {len(variables)} variables along {time!r}: {list_some(variables, 50) or 'none'}. "
            f"Choose one with {option('variable')}."
        )
    key, layout = variables[0], _layout(data, name, variables[0], options)
    (values, invalid), dates = _values(layout, key, options), _dates(data, time, name)
    rows = layout.rows(pd.RangeIndex(data.sizes[time]) if dates is None else dates.rename("date"))
    sites = np.array(layout.labels(_name_variable(layout, options)), dtype=object)
    observed = ~np.isnan(values).all(axis=0)
    if not observed.any():
        raise NoValuesError(f"{name}: every value of {key!r} is missing.")
    if len(layout.space) == 1 and not observed.all():
        warn(f"{name}: sites without any value are left out: {list_some(sites[~observed])}.")
    frame = pd.DataFrame(values if observed.all() else values[:, observed], rows, list(sites[observed]), copy=False)
    for site in frame.columns[frame.columns.duplicated()][:1]:
        raise InputError(f"{name} has two sites named {site!r}. Choose other names with {option('site_column')}.")

    def place(row: int, column: int) -> str:
        return f"{name}, site {frame.columns[column]!r} at {show_date(frame.index[row])}"

    for row, column in np.argwhere(np.isinf(frame.to_numpy()))[:1]:
        raise InputError(f"{place(row, column)}: the value is infinite.")
    refuse_codes(frame.to_numpy(), options, place)
    if layout.members and not frame.index.is_unique:
        raise InputError(f"{name} has a date twice along {time!r}. Remove one, as with data.drop_duplicates({time!r}).")
    if dates is not None and not layout.members:
        frame = merge_repeats(frame, options.repeated, lambda _: (name, None))
    elif dates is not None and not dates.is_monotonic_increasing:
        frame = frame.iloc[np.lexsort([frame.index.codes[1], row_members(frame.index)])]
    text = "{count} value(s) outside the valid range of {example} are left out. To keep them, set "
    remark = Remark("flagged", f"{text}{option('flagged')} to keep.", invalid, f"{key!r} in {name}")
    remarks = (remark,) * (invalid > 0)
    return Part(name, frame, _quantity(data, key), _member(data), _places(layout, sites), remarks=remarks)


def _quantity(data: Dataset, key: Hashable) -> str:
    """What must be the same in files that are joined: the variable, its unit, its level and the model."""
    levels = [one for one in ("level", "plev", "pressure_level", "depth") if one in data.coords and data[one].size == 1]
    parts = [key, data[key].attrs.get("units"), *(data[one].item() for one in levels), data.attrs.get("source_id")]
    return " ".join(str(part) for part in parts if part is not None)


def _member(data: Dataset) -> Hashable:
    for key in data.coords:
        if data[key].size == 1 and (key == "number" or role_in(data, key) == "member"):
            return data[key].item()
    return data.attrs.get("variant_label", data.attrs.get("driving_model_ensemble_member"))


def _places(layout: Dimensions, sites: np.ndarray) -> dict[str, str]:
    """Where the sites are, if they are named only by their positions, which another file may use for other places."""
    if layout.east is None or layout.north is None or sites[0] not in ("0", "0_0"):
        return {}
    places = zip(sites, layout.on_sites(layout.east).tolist(), layout.on_sites(layout.north).tolist(), strict=True)
    return {site: f"at ({x:.6g}, {y:.6g})" for site, x, y in places}


def netcdf_sites(data: Dataset, name: str, options: Options) -> tuple[pd.DataFrame, bool]:
    """The sites of `netcdf_part` by name, coordinates first, and whether those are degrees."""
    time = time_dimension(data)
    variables = _variables(data, time, name, options)
    layout = _layout(data, name, variables[0] if variables else None, options)
    if layout.east is None or layout.north is None:
        raise NoValuesError(
            f"{name} has neither lon and lat nor x and y among {list_some(data.variables, 50)}. "
            f"Name them with {option('x_column')} and {option('y_column')}."
        )
    columns = {key: layout.on_sites(key) for key in (layout.east, layout.north)}
    for key, variable in data.variables.items():
        on_sites = variable.ndim and set(variable.dims) <= set(layout.space) and key not in columns
        if on_sites and variable.dtype.kind in "fiuSUO" and not isinstance(data.indexes.get(key), pd.MultiIndex):
            columns[key] = layout.on_sites(key)
    names = _name_variable(layout, options)
    if names not in (layout.east, layout.north):
        columns.pop(names, None)
    rows = pd.DataFrame(columns, layout.labels(names))
    empty = [
        np.isnan(_values(_layout(data, name, key, options), key, options)[0]).all(axis=0)
        for key in variables
        if set(layout.space) < set(data[key].dims) and layout.time in data[key].dims
    ]
    return rows[~np.all(empty, axis=0)] if empty else rows, layout.in_degrees


@contextmanager
def opened(name: str, content: bytes | None) -> Iterator[Dataset]:
    """The NetCDF file of this name, or with this content."""
    try:
        import xarray

        if content is not None:
            import netCDF4
    except ImportError:
        raise needs_extra("NetCDF files") from None

    try:
        with warnings.catch_warnings(action="ignore"):  # on dates kept as cftime, and on a second fill value
            store = None if content is None else xarray.backends.NetCDF4DataStore(netCDF4.Dataset("_", memory=content))
            data = xarray.open_dataset(Path(name).expanduser() if store is None else store, decode_timedelta=False)
    except (OSError, ValueError, OverflowError) as error:
        raise InputError(f"{name} cannot be read as NetCDF: {error}") from None
    with data:
        yield data


def _layout(data: Dataset, name: str, key: Hashable, options: Options) -> Dimensions:
    east, north = coordinates(data, projected=options.coordinates == "xy")
    east = _chosen(data, options.x_column, "x_column") or east
    return Dimensions.of(data, name, key, (east, _chosen(data, options.y_column, "y_column") or north))


def _chosen(data: Dataset, key: str | None, keyword: str) -> str | None:
    if key is not None and key not in data.variables:
        raise (NoValuesError if keyword == "variable" else InputError)(
            f"There is no variable {key!r} for {option(keyword)}. Choose from {list_some(data.variables, 50)}."
        )
    return key


def _variables(data: Dataset, time: Hashable, name: str, options: Options) -> list[Hashable]:
    if chosen := _chosen(data, options.variable, "variable"):
        if time not in (None, *data[chosen].dims) or data[chosen].dtype.kind not in "fiu":
            raise InputError(f"{name}: {chosen!r} does not hold numbers along {time!r}. Check {option('variable')}.")
        return [chosen]
    return value_variables(data, time)


def _values(layout: Dimensions, key: Hashable, options: Options) -> tuple[Floats, int]:
    """Replicates by sites, and how many values were left out for lying outside the valid range."""
    require_size(layout.data[key].size, f"{layout.name}: {key!r}")
    values, invalid = unpacked(layout.values(key), layout.data[key])
    if options.flagged == "keep":
        invalid[:] = False
    values[invalid] = np.nan
    return without_codes(values, options), int(invalid.sum())


def _name_variable(layout: Dimensions, options: Options) -> Hashable:
    chosen = _chosen(layout.data, options.site_column, "site_column")
    if chosen and set(layout.data[chosen].dims) != set(layout.space):
        raise InputError(f"{layout.name}: {chosen!r} has not one value for each site. Check {option('site_column')}.")
    return chosen or layout.name_variable()


def _dates(data: Dataset, time: Hashable, name: str) -> pd.Index | None:
    along = [data[key] for key in (time, *data.variables) if data[key].dims == (time,) and is_dates(data[key])]
    if not along:
        if time not in data.variables:
            return None
        timeline = None if "since" in str(data[time].attrs.get("units")) else Timeline.of(data[time].to_index())
        if timeline is not None:
            return timeline.dates(timeline.day)
        if data[time].dtype.kind in "iu" and "units" not in data[time].attrs and data[time].max() < 1000:
            return None
        raise InputError(f"{name}: {time!r} holds neither dates nor years. Decode it first, with xarray.decode_cf.")
    stamps = along[0].to_numpy()
    edges = along[0].attrs.get("bounds", along[0].encoding.get("bounds"))
    # A day stamped at its closing midnight belongs to the date before.
    if edges in data.variables and is_dates(data[edges]):
        start, end = data[edges].transpose(time, ...).to_numpy().T
        stamps = start if (stamps == end).all() else stamps
    if stamps.dtype.kind == "O":
        if stamps[0].calendar not in REAL_CALENDARS or min(stamps).year < 1583:
            return pd.Index(list(stamps), dtype=object)
        stamps = np.array([datetime.datetime(*stamp.timetuple()[:6]) for stamp in stamps])
    dates = pd.DatetimeIndex(stamps.astype("M8[us]"))
    if dates.hasnans:
        raise InputError(f"{name}: step {np.argmax(dates.isna())} of {time!r} has no date.")
    return dates
