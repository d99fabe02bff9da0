"""NetCDF files and xarray objects, by station or on a grid."""

from __future__ import annotations

import datetime
import mmap
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats
from maxid_jax.data.files.rotated_pole import true_degrees
from maxid_jax.data.options import NoValuesError, Options, option, require_size, warn
from maxid_jax.data.parts import Part, Remark, merge_repeats
from maxid_jax.data.records import SiteListError
from maxid_jax.data.text.dates import REAL_CALENDARS
from maxid_jax.data.text.values import refuse_codes, without_codes
from maxid_jax.errors import InputError, list_some, needs_extra
from maxid_jax.frames import row_members
from maxid_jax.frames.calendars import Timeline, show_date
from maxid_jax.frames.dimensions import (
    Dimensions,
    as_dataset,
    coordinates,
    role_in,
    time_dimension,
    value_variables,
)
from maxid_jax.frames.flags import left_behind
from maxid_jax.frames.packing import unpacked
from maxid_jax.frames.steps import step_dates

if TYPE_CHECKING:
    from xarray import Dataset
    from xarray.backends import AbstractDataStore

# The attributes that name the climate model in CMIP6, CMIP5, CORDEX and downscaled sets.
_MODEL = ("source_id", "model_id", "driving_source_id", "driving_model_id", "cmip6_source_id")
_MEMBER = ("variant_label", "driving_variant_label", "driving_model_ensemble_member")
_CMIP5_MEMBER = {"r": "realization", "i": "initialization_method", "p": "physics_version"}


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
    (values, remarks), dates = _values(layout, key, options), _dates(data, time, name)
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
    remarks += [Remark(note.kind, note) for note in left_behind(data, key)]
    units, places = str(data[key].attrs.get("units", "")), _places(layout, sites)
    part = Part(name, frame, _quantity(data, key), _member(data), places, remarks=tuple(remarks), units=units)
    return replace(part, experiment=str(data.attrs.get("experiment_id", "")))


def _quantity(data: Dataset, key: Hashable) -> str:
    """What must be the same in files that are joined: the variable, its unit, its level and the model."""
    levels = [one for one in ("level", "plev", "pressure_level", "depth") if one in data.coords and data[one].size == 1]
    parts = [key, data[key].attrs.get("units"), *(data[one].item() for one in levels), *map(data.attrs.get, _MODEL)]
    return " ".join(str(part) for part in parts if part is not None)


def _member(data: Dataset) -> Hashable:
    for key in data.coords:
        if data[key].size == 1 and (key == "number" or role_in(data, key) == "member"):
            return data[key].item()
    label = next((data.attrs[name] for name in _MEMBER if name in data.attrs), None)
    numbers = (f"{letter}{data.attrs[name]}" for letter, name in _CMIP5_MEMBER.items() if name in data.attrs)
    return label or "".join(numbers) or None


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
    names = _name_variable(layout, options)
    labels = layout.labels(names)
    if layout.east is None or layout.north is None:
        layout = true_degrees(layout)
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
    if names not in (layout.east, layout.north):
        columns.pop(names, None)
    rows = pd.DataFrame(columns, labels)
    observed, judged = np.zeros(len(rows), dtype=bool), False
    for key in variables:
        dims, own = set(data[key].dims), _layout(data, name, key, options)
        # A variable on several levels says nothing more of the sites.
        levels = [one for one in dims - {*own.space, *own.members, own.time, "expver"} if data.sizes[one] > 1]
        if set(layout.space) < dims and layout.time in dims and not levels and not observed.all():
            observed, judged = observed | ~np.isnan(_values(own, key, options)[0]).all(axis=0), True
    return rows[observed] if judged else rows, layout.in_degrees


@contextmanager
def opened(name: str, content: bytes | None) -> Iterator[Dataset]:
    """The NetCDF file of this name, or with this content."""
    has_netcdf4 = find_spec("netCDF4") is not None  # without it, xarray may have another engine for a path
    if find_spec("xarray") is None or (content is not None and not has_netcdf4):
        raise needs_extra("NetCDF files")
    import xarray

    path = Path(name).expanduser() if content is None else Path()
    try:
        with warnings.catch_warnings(action="ignore"):  # on dates kept as cftime, and on a second fill value
            memory = _mapped(path) if content is None and has_netcdf4 else content
            data = xarray.open_dataset(path if memory is None else _in_memory(memory), decode_timedelta=False)
    except (OSError, ValueError, OverflowError) as error:
        raise InputError(f"{name} cannot be read as NetCDF: {error}") from None
    with data:
        yield as_dataset(data)


def _in_memory(memory: bytes | mmap.mmap) -> AbstractDataStore:
    import netCDF4
    from xarray.backends import NetCDF4DataStore

    return NetCDF4DataStore(netCDF4.Dataset("_", memory=memory))


def _mapped(path: Path) -> mmap.mmap | None:
    """A NetCDF-4 file as memory that is read on demand; None for the classic formats.

    HDF5 shares its state among all handles of one path, and closing ours can then crash the process through one that
    the user holds (netcdf4-python, issue 1444). A file in memory shares nothing.
    """
    with path.open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if file.read(4) == b"\x89HDF" else None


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


def _values(layout: Dimensions, key: Hashable, options: Options) -> tuple[Floats, list[Remark]]:
    """Replicates by sites, and remarks on the values that lie outside the valid range or are flagged as bad."""
    require_size(layout.data[key].size, f"{layout.name}: {key!r}")
    values, invalid = unpacked(layout.values(key), layout.data[key])
    values = without_codes(values, options)
    if options.flagged == "keep":
        return values, []
    remarks = []
    bad, notes = layout.flagged(key, values)
    for what, cells in (("outside the valid range of", invalid), ("flagged as bad or suspect in", bad)):
        if cells.any():
            text = f"{{count}} value(s) {what} {{example}} are left out. To keep them, set {option('flagged')} to keep."
            remarks.append(Remark("flagged", text, int(cells.sum()), f"{key!r} in {layout.name}"))
            values[cells] = np.nan
    return values, remarks + [Remark(note.kind, note) for note in notes]


def _name_variable(layout: Dimensions, options: Options) -> Hashable:
    chosen = _chosen(layout.data, options.site_column, "site_column")
    if chosen and set(layout.data[chosen].dims) != set(layout.space):
        raise InputError(f"{layout.name}: {chosen!r} has not one value for each site. Check {option('site_column')}.")
    return chosen or layout.name_variable()


def _dates(data: Dataset, time: Hashable, name: str) -> pd.Index | None:
    if (found := step_dates(data, time)) is None:
        if time not in data.variables:
            return None
        timeline = None if "since" in str(data[time].attrs.get("units")) else Timeline.of(data[time].to_index())
        if timeline is not None:
            return timeline.dates(timeline.day)
        if data[time].dtype.kind in "iu" and "units" not in data[time].attrs and data[time].max() < 1000:
            return None
        coded = "since" in str(data[time].attrs.get("units"))
        advice = "Decode it first, with xarray.decode_cf" if coded else "Give it dates in xarray, with assign_coords"
        raise InputError(f"{name}: {time!r} holds neither dates nor years, but {data[time].values[0]}. {advice}.")
    stamps = (found.tz_localize(None) if isinstance(found, pd.DatetimeIndex) else found).to_numpy()
    if stamps.dtype.kind == "O":
        if stamps[0].calendar not in REAL_CALENDARS or min(stamps).year < 1583:
            return pd.Index(list(stamps), dtype=object)
        stamps = np.array([datetime.datetime(*stamp.timetuple()[:6]) for stamp in stamps])
    dates = pd.DatetimeIndex(stamps.astype("M8[us]"))
    if dates.hasnans:
        raise InputError(f"{name}: step {np.argmax(dates.isna())} of {time!r} has no date.")
    return dates
