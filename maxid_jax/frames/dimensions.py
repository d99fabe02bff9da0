"""What the dimensions of xarray data stand for: time, sites and ensemble members."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from maxid_jax.errors import InputError, list_some
from maxid_jax.frames.flags import flag_variables, left_behind, marked_bad
from maxid_jax.frames.headings import role
from maxid_jax.frames.packing import unpacked
from maxid_jax.frames.steps import is_dates, step_dates
from maxid_jax.notes import Note, warn

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_DEGREES = re.compile(r"deg(?:rees?)?[_ ]?(?:(e|east)|(n|north))?")
_SPATIAL = ("lon", "lat", "x", "y")


def is_xarray(data: object) -> TypeGuard[DataArray | Dataset]:
    return hasattr(data, "coords") and hasattr(data, "dims")


def as_dataset(data: DataArray | Dataset) -> Dataset:
    """As a Dataset. Coordinates that are only repeated at every time, as WRF writes them, lose that dimension."""
    from xarray import DataArray

    if isinstance(data, DataArray):
        data = data.to_dataset(name="value" if data.name in (None, *data.coords) else data.name)
    time = time_dimension(data)
    for key in coordinates(data):
        if key is not None and time in data[key].dims and data[key].size and key != time:
            first = data.variables[key].isel({time: 0})
            if first.broadcast_equals(data.variables[key]):
                data = data.assign_coords({key: first})
    return data


def role_in(data: Dataset, key: Hashable) -> str | None:
    """A variable's role by the CF conventions, which go by its unit and standard name, or else by its name."""
    attributes = data[key].attrs
    standard, unit = str(attributes.get("standard_name", "")), str(attributes.get("units", "")).strip().lower()
    if attributes.get("cf_role") == "timeseries_id":
        return "site"
    if standard in ("grid_longitude", "grid_latitude"):  # degrees about a rotated pole are no place on Earth
        return role(str(key)) if role(str(key)) in ("x", "y") else None
    named = role(str(key))
    if degrees := _DEGREES.fullmatch(unit):
        named = "lon" if degrees[1] else "lat" if degrees[2] else {"x": "lon", "y": "lat"}.get(named or "", named)
    return role(standard) if role(standard) in _SPATIAL and not degrees else named or role(standard)


def time_dimension(data: Dataset) -> Hashable | None:
    found = [key for key in data.dims if is_dates(data[key])]
    found += [key for key in data.dims if role_in(data, key) in ("time", "date", "year", "day")]
    found += [
        variable.dims[0]
        for variable in data.variables.values()
        if variable.ndim == 1 and is_dates(variable) and role_in(data, variable.dims[0]) not in ("site", "name")
    ]
    return found[0] if found else None


def coordinates(data: Dataset, *, projected: bool = False) -> tuple[Hashable | None, Hashable | None]:
    """The variables of the east and north coordinates: degrees if there are any, unless `projected` ones are wanted."""
    edges = {variable.attrs.get("bounds") for variable in data.variables.values()}
    keys = [key for key in data.variables if key not in edges and not str(key).endswith(("_bnds", "_bounds"))]
    keys.sort(key=lambda key: role(str(key)) not in ("lon", "lat"))
    by_role = {role_in(data, key): key for key in reversed(keys)}
    degrees = {"lon", "lat"} <= set(by_role) and not (projected and {"x", "y"} <= set(by_role))
    return by_role.get("lon" if degrees else "x"), by_role.get("lat" if degrees else "y")


def value_variables(data: Dataset, time: Hashable | None) -> list[Hashable]:
    """The variables that could be the observations."""
    flags = " ".join(str(variable.attrs.get("ancillary_variables", "")) for variable in data.variables.values()).split()
    found = [
        key
        for key, variable in data.data_vars.items()
        if time in (None, *variable.dims) and variable.dtype.kind in "fiu" and key not in flags
        if not str(key).endswith(("_bnds", "_bounds"))
    ]
    return [key for key in found if data[key].ndim > 1] or found


@dataclass(frozen=True)
class Dimensions:
    """The dimensions of a dataset that run over time, over the sites and over ensemble members."""

    data: Dataset
    name: str
    time: Hashable | None
    space: list[Hashable]
    members: list[Hashable]
    east: Hashable | None
    north: Hashable | None

    @classmethod
    def of(cls, data: Dataset, name: str, key: Hashable, axes: tuple[Hashable, Hashable]) -> Dimensions:
        """The layout of the variable `key`, whose coordinates are the variables `axes`."""
        time, (east, north) = time_dimension(data), axes
        rest = [one for one in (() if key is None else data[key].dims) if one not in (time, "expver")]
        roles = {one: role_in(data, one) for one in rest}
        # "number" is ECMWF's word for a member.
        members = [one for one in rest if roles[one] == "member" or (one in ("number", "ens") and len(rest) > 1)]
        if east is not None and north is not None:
            space = list(dict.fromkeys([*data[north].dims, *data[east].dims]))
        else:
            rest = [one for one in rest if one not in members]
            space = [one for one in rest if roles[one] in ("site", "name", *_SPATIAL)]
            unknown = rest if time is not None or members else rest[1:]
            space = space or [one for one in unknown if data.sizes[one] > 1][-2:] or unknown[-1:]
        if time in space:
            raise InputError(f"{name}: the coordinates change along {time!r}. Arrange the data as time by station.")
        members = [one for one in members if one not in space and data.sizes[one] > 1]
        if time is None and key is not None:
            rows = [one for one in data[key].dims if one not in (*space, *members) and data.sizes[one] > 1]
            time = rows[0] if rows else members.pop() if members else None
        return cls(data, name, time, space, members, east, north)

    @property
    def in_degrees(self) -> bool:
        return self.east is not None and self.north is not None and role_in(self.data, self.east) == "lon"

    def values(self, key: Hashable) -> NDArray[np.float64]:
        """Replicates by sites, member after member, as xarray holds them."""
        values = self._arranged(self.data[key], key)
        if self.members:
            first, *later = values.reshape(-1, *values.shape[len(self.members) :])
            if all(np.array_equal(first, member, equal_nan=True) for member in later):
                raise InputError(
                    f"{self.name}: {key!r} is the same all along {self.members[0]!r}, and copies are no further "
                    f"replicates. Select one, as in data.isel({self.members[0]}=0)."
                )
        return values.reshape(-1, int(np.prod([self.data.sizes[one] for one in self.space])))

    def flagged(self, key: Hashable, values: NDArray[np.float64]) -> tuple[NDArray[np.bool_], list[Note]]:
        """Which `values` of `key` its quality flags call bad, and a note on flags that are not explained."""
        bad, notes = np.zeros(values.shape, dtype=bool), []
        for name in flag_variables(self.data, key):
            if (marked := marked_bad(self.data[name])) is None:
                text = f"The flags {name!r} have no flag_meanings that fit, so values that they mark as bad are kept."
                notes.append(Note("flags_unknown", text))
            else:
                bad |= self._arranged(marked.broadcast_like(self.data[key]), key).reshape(values.shape) > 0
        return bad & ~np.isnan(values), notes

    def _arranged(self, variable: DataArray, key: Hashable) -> NDArray[np.float64]:
        """With the dimensions of the members, of time and of the sites, in that order."""
        kept = [*self.members, *[self.time] * (self.time is not None), *self.space]
        if "expver" in variable.dims:  # ERA5 has final values under 1, and the latest months under 5
            final, *early = variable.sortby("expver").transpose("expver", ...)
            variable = reduce(lambda known, later: known.fillna(later.variable), early, final)
        others = [one for one in variable.dims if one not in kept]
        for one in others:
            if self.data.sizes[one] != 1:
                raise InputError(
                    f"{self.name}: {key!r} also runs over {one!r} ({self.data.sizes[one]} values). Select one in "
                    f"xarray, as in data.isel({one}=0), or, if they are ensemble members, rename it to 'member'."
                )
        if variable.size == 0 or not set(self.space) <= set(variable.dims):
            raise InputError(f"{self.name}: {key!r} has no values at the sites; its sizes are {dict(variable.sizes)}.")
        return variable.squeeze(others).transpose(*kept).to_numpy().astype(np.float64, order="C")

    def rows(self, times: pd.Index) -> pd.Index:
        """The index of `values`, given that of one member."""
        if not self.members:
            return times
        each = [self.data[one].to_index() for one in self.members]
        labels = each[0] if len(each) == 1 else ["_".join(map(str, one)) for one in pd.MultiIndex.from_product(each)]
        if not pd.Index(labels).is_unique:
            labels = range(len(labels))
        return pd.MultiIndex.from_product([labels, times], names=["member", "date"])

    def on_sites(self, key: Hashable) -> np.ndarray:
        values = self.data[key].variable.set_dims({one: self.data.sizes[one] for one in self.space}).values.ravel()
        if values.dtype.kind in "SUO":
            texts = (value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in values)
            return np.array([text.strip("\0 ") for text in texts])
        # By way of text, so that a single-precision 4.921 stays 4.921.
        return values.astype(str).astype(np.float64) if values.dtype == np.float32 else values

    def name_variable(self) -> Hashable | None:
        """The variable that names the stations."""
        data = self.data
        if len(self.space) > 1:
            return None
        along = [key for key, variable in data.variables.items() if list(variable.dims) == self.space]
        found = [key for key in along if data[key].attrs.get("cf_role") == "timeseries_id"]
        for wanted in ("site", "name"):
            found += [key for key in along if role_in(data, key) == wanted]
        found += [key for key in along if key in self.space and not isinstance(data.indexes.get(key), pd.MultiIndex)]
        # A plain count from 0 names nothing, so any other candidate comes before it.
        return min(found, key=lambda key: data[key].values.tolist() == list(range(data[key].size)), default=None)

    def labels(self, names: Hashable | None = None) -> list[str]:
        """The sites' names: from the variable `names` or the like, else a grid's degrees, else the positions."""
        if (key := names or self.name_variable()) is not None:
            return [str(value).removesuffix(".0") for value in self.on_sites(key).tolist()]
        if len(self.space) != 1 and self.in_degrees:
            return degree_labels(self.on_sites(self.east), self.on_sites(self.north))
        return ["_".join(map(str, cell)) or "0" for cell in np.ndindex(*(self.data.sizes[one] for one in self.space))]


def degree_labels(lon: NDArray[np.float64], lat: NDArray[np.float64]) -> list[str]:
    """Names such as 52.25N_4.75E."""
    return [
        f"{round(abs(y), 5):.8g}{'NS'[y < 0]}_{round(abs(x), 5):.8g}{'EW'[x < 0]}"
        for x, y in zip(((lon + 180) % 360 - 180).tolist(), lat.tolist(), strict=True)
    ]


def _only_variable(source: DataArray | Dataset) -> tuple[Dimensions, Hashable]:
    data = as_dataset(source)
    keys = list(data.data_vars) if len(data.data_vars) == 1 else value_variables(data, time_dimension(data))
    if len(keys) != 1 or data[keys[0]].dtype.kind not in "fiub":
        found = list_some(data.data_vars, 20) or "none"
        raise InputError(f"The xarray data must hold one variable of numbers; they have {found}. Give data[name].")
    return Dimensions.of(data, "The xarray data", keys[0], coordinates(data)), keys[0]


def xarray_frame(source: DataArray | Dataset) -> pd.DataFrame:
    """Replicates by sites. A grid's cells without any value are left out."""
    layout, key = _only_variable(source)
    data, time, values = layout.data, layout.time, layout.values(key)
    # Arithmetic drops the encoding and may keep the attributes, whose valid range then no longer holds.
    if "source" in data[key].encoding:
        values, invalid = unpacked(values, data[key])
        if invalid.any():
            warn(Note("flagged", f"{invalid.sum():,} values outside the valid range of {key!r} are taken as missing."))
            values[invalid] = np.nan
    bad, notes = layout.flagged(key, values)
    if bad.any():
        notes.append(
            Note("flagged", f"{bad.sum():,} value(s) of {key!r} that are flagged as bad are taken as missing.")
        )
        values[bad] = np.nan
    warn(*notes)
    times: pd.Index = pd.RangeIndex(1)
    if time is not None:
        times = data.get_index(time) if (dates := step_dates(data, time)) is None else dates
    names = layout.name_variable()
    if len(layout.space) == 1 and names in (None, layout.space[0]) and data[layout.space[0]].dtype.kind != "S":
        columns = data.get_index(layout.space[0]) if names else pd.RangeIndex(values.shape[1])
    else:
        columns = pd.Index(layout.labels()) if layout.space or names else pd.RangeIndex(1)
    if len(layout.space) > 1 and not (observed := ~np.isnan(values).all(axis=0)).all():
        values, columns = values[:, observed], columns[observed]
    frame = pd.DataFrame(values, layout.rows(times), columns, copy=False)
    if data[key].attrs.get("minima"):
        frame.attrs["minima"] = True
    if units := data[key].attrs.get("units"):
        frame.attrs["units"] = str(units)
    return frame


def warn_of_lost_metadata(source: object) -> None:
    """Warn if this is an xarray variable that was parted from its time bounds or its flags."""
    if is_xarray(source):
        layout, key = _only_variable(source)
        warn(*left_behind(layout.data, key))


def site_labels(source: DataArray | Dataset) -> DataArray:
    """The name of each station or grid cell, on the dimensions and coordinates of the sites."""
    from xarray import DataArray

    layout, key = _only_variable(source)
    space, data = layout.space, layout.data
    coords = {name: one for name, one in data[key].coords.items() if one.dims and set(one.dims) <= set(space)}
    return DataArray(np.reshape(layout.labels(), [data.sizes[one] for one in space]), coords, space, "site")
