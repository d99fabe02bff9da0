"""The way back from tables by site to the xarray grid that the data came on."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any, NamedTuple, ParamSpec, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.errors import InputError, list_some, needs_extra
from maxid_jax.frames.dimensions import as_dataset, coordinates, is_xarray, role_in, site_labels, time_dimension
from maxid_jax.notes import Note, warn
from maxid_jax.saving import plain
from maxid_jax.spatial.sites import Sites

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

Arguments = ParamSpec("Arguments")
Other = TypeVar("Other")

# Columns of results that are in the data's units, and those that tell the rows of one site apart.
_IN_UNITS = ("loc", "scale", "threshold", "level", "loc_se", "scale_se")
_OF_THE_LEVEL = ("stderr", "lower", "upper")
_KEYS = ("time", "period")


class Coordinate(NamedTuple):
    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, object]


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """The cells of a grid, by the names that `read_sites` gives them, and what is known of the variable on it."""

    dims: tuple[str, ...]
    cells: np.ndarray
    coords: Mapping[str, Coordinate]
    name: str | None
    units: str | None
    mapping: str | None

    @classmethod
    def of(cls, data: object) -> Grid | None:
        """The grid of an xarray object with two dimensions of space; None for anything else."""
        if not is_xarray(data) or len(data.dims) < 2 or (labels := site_labels(data)).ndim < 2:
            return None
        source = as_dataset(data)
        variable = _variable(source, labels.dims)
        mapping = variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping"))
        coords = {
            str(name): Coordinate(tuple(map(str, one.dims)), one.to_numpy(), _simple(one.attrs))
            for name, one in source.variables.items()
            if one.dtype.kind in "fiu" and set(one.dims) <= set(labels.dims)
            if name == mapping or (one.ndim and name in source.coords and name != "censor")
        }
        if mapping in source.variables and mapping not in coords:
            # A grid mapping is often stored as a character. Only its attributes matter.
            coords[str(mapping)] = Coordinate((), np.array(0, np.int32), _simple(source.variables[mapping].attrs))
        name, units = variable.name, variable.attrs.get("units")
        return cls(
            tuple(map(str, labels.dims)),
            labels.to_numpy().astype(object),
            coords,
            None if name is None else str(name),
            None if units is None else str(units),
            mapping if mapping in coords else None,
        )

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index(self.cells.ravel(), dtype=object)

    def holds(self, sites: Sites | Iterable[object]) -> bool:
        """Whether all of these sites are cells. A projected grid names its cells by position, so places count too."""
        labels = pd.Index(sites.labels if isinstance(sites, Sites) else list(sites), dtype=object)
        if not labels.isin(self._names).all():
            return False
        if not isinstance(sites, Sites) or sites.lonlat is not None or not self.coords:
            return True
        cells = self.array(pd.Series(range(len(labels)), labels), in_units=False)
        here = cells.notnull().to_numpy()
        known = [cells[name].broadcast_like(cells).transpose(*self.dims).to_numpy()[here] for name in self.coords]
        places = sites.coords[cells.to_numpy()[here].astype(int)]
        return all(any(np.allclose(one, axis, rtol=1e-6, atol=0) for one in known) for axis in places.T)

    def sites(self) -> Sites:
        """All cells in the order of `cells`, masked ones too: in degrees if the grid has them, else in x and y."""
        data = as_dataset(self.array(pd.Series(dtype=float)))
        axes = [one or dim for one, dim in zip(coordinates(data), self.dims[::-1], strict=True)]
        east, north = (
            data[axis].variable.set_dims(dict(zip(self.dims, self.cells.shape, strict=True))) for axis in axes
        )
        places = np.column_stack([east.values.ravel(), north.values.ravel()])
        return Sites.from_lonlat(*places.T) if role_in(data, axes[0]) == "lon" else Sites.from_xy(places)

    def array(self, table: pd.DataFrame | pd.Series, *, in_units: bool = True, name: str | None = None) -> DataArray:
        """A table with a column for each site, or a Series by site, with NaN in the other cells.

        The rows become a dimension, or one for each level of their index. `in_units` is for the data's own scale.
        """
        xarray = _xarray()
        frame = table.to_frame().T if isinstance(table, pd.Series) else table
        attrs = {"units": self.units if in_units else None, "grid_mapping": self.mapping}
        placed = xarray.DataArray(
            self._values(frame),
            {key: tuple(one) for key, one in self.coords.items()},
            ("_row", *self.dims),
            name=name or (self.name if in_units else None),
            attrs={key: value for key, value in attrs.items() if value is not None},
        )
        return placed.squeeze("_row") if isinstance(table, pd.Series) else _with_rows(placed, frame.index)

    def like(self, data: Other, table: pd.DataFrame, units: str | None) -> Other:
        """`table`, computed value by value from the xarray `data` on this grid, with the dimensions of `data`."""
        source, xarray = as_dataset(cast("DataArray", data)), _xarray()
        variable, time = _variable(source, self.dims), time_dimension(source)
        # Rows run member after member, each in time order.
        rows = sorted((dim for dim in variable.dims if dim not in self.dims), key=lambda dim: dim == time)
        if math.prod(variable.sizes[dim] for dim in rows) != len(table):
            return cast(Other, replace(self, units=units).array(table))
        dims = (*rows, *self.dims)
        values = self._values(table).reshape([variable.sizes[dim] for dim in dims])
        attrs = {key: value for key, value in (("units", units), ("grid_mapping", self.mapping)) if value}
        # Censoring levels describe the values as they were.
        coords = variable.drop_vars("censor", errors="ignore").coords
        return xarray.DataArray(values, coords, dims, self.name, attrs).transpose(*variable.dims)

    def _values(self, frame: pd.DataFrame) -> np.ndarray:
        # A name may stand for several cells, as where a grid repeats its first meridian.
        columns = pd.Index(frame.columns, dtype=object).get_indexer(self._names)
        values = np.pad(frame.to_numpy(dtype=float), ((0, 0), (0, 1)), constant_values=np.nan)[:, columns]
        return values.reshape(len(frame), *self.cells.shape)

    def dataset(self, table: pd.DataFrame, *, in_units: bool | None = None) -> Dataset:
        """A table with `site` in its index or as a column: a variable for each column of numbers.

        `time` and `period` become dimensions, or scalar coordinates where they have one value. The columns that are
        in the data's units are known by name, unless `in_units` says that all or none are.
        """
        rows = table if "site" in table else table.reset_index()
        keys = [key for key in _KEYS if key in rows]
        if rows.duplicated(["site", *keys]).any():
            raise InputError(
                "Some sites have several rows that neither time nor period tells apart. Give one at a time."
            )
        numbers = rows.set_index([*keys, "site"]).select_dtypes(["number", "bool"]).astype(float)
        with_units = _IN_UNITS + _OF_THE_LEVEL * ("level" in numbers)
        variables = {
            str(name): self.array(
                column.unstack("site") if keys else column,
                in_units=name in with_units if in_units is None else in_units,
                name=str(name),
            )
            for name, column in numbers.items()
        }
        placed = _xarray().Dataset(variables)
        return placed.squeeze([key for key in keys if placed.sizes[key] == 1])

    def to_dict(self) -> dict[str, object]:
        return plain({one.name: getattr(self, one.name) for one in fields(self)})

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Grid:
        cells = np.array(saved["cells"], dtype=object)
        sizes = dict(zip(map(str, saved["dims"]), cells.shape, strict=True))
        coords = {}
        for name, (dims, values, attrs) in saved["coords"].items():
            numbers = np.array(values, dtype=object).reshape([sizes[dim] for dim in dims])
            whole = all(isinstance(value, int) for value in numbers.flat)
            coords[name] = Coordinate(tuple(dims), numbers.astype(int if whole else float), dict(attrs))
        return cls(tuple(sizes), cells, coords, saved["name"], saved["units"], saved["mapping"])


def gridded(method: Callable[Arguments, pd.DataFrame]) -> Callable[Arguments, pd.DataFrame]:
    """Make a method of a result that has a `grid` give its table by site as a Dataset, unless `sites` are elsewhere.

    The method itself runs on a copy without the grid, so whatever it calls still gives tables.
    """
    signature = inspect.signature(method)

    @wraps(method)
    def placed(*args: Arguments.args, **kwargs: Arguments.kwargs) -> pd.DataFrame:
        call = signature.bind(*args, **kwargs)
        result, sites = call.arguments["self"], call.arguments.get("sites")
        if result.grid is None:
            return method(*args, **kwargs)
        call.arguments["self"] = replace(result, grid=None)
        table = method(*call.args, **call.kwargs)
        on_it = sites is None or (isinstance(sites, Sites) and result.grid.holds(sites))
        return result.grid.dataset(table) if on_it else table

    return placed


def on_grid(
    result: pd.DataFrame | pd.Series | ArrayLike,
    grid: DataArray | Dataset,
    sites: Sites | None = None,
    *,
    units: str | None = None,
) -> DataArray | Dataset:
    """Put a result by site on the xarray grid that the sites were read from.

    Margins that were fitted to a grid give their results on it by themselves. This is for all other results.

    Args:
        result: A Series by site; a table with a column for each site; an array whose last axis runs over `sites`; or
            a table with `site` as its index or a column, such as that of `return_level`.
        grid: The xarray object, or another with the same coordinates.
        sites: The sites of an array, which has no names of its own.
        units: The units of the result. By default, locations, scales and return levels get those of `grid`.

    Returns:
        A Dataset for a table with `site`, and otherwise a DataArray. Cells without a result hold NaN.

    Examples:
        >>> import xarray as xr
        >>> rain = xr.DataArray(np.ones((2, 3)), {"lat": [50.0, 51.0], "lon": [4.0, 5.0, 6.0]}, ("lat", "lon"))
        >>> mx.on_grid(np.zeros((10, 6)), rain, mx.read_sites(rain)).dims
        ('replicate', 'lat', 'lon')
    """
    if (known := Grid.of(grid)) is None:
        raise InputError("grid must be an xarray object with two dimensions of space, such as lat and lon.")
    table = result if isinstance(result, pd.DataFrame | pd.Series) else _named(np.asarray(result), sites)
    long = isinstance(table, pd.DataFrame) and "site" in (*table.columns, *table.index.names)
    if long:
        labels = pd.Index(table["site"] if "site" in table else table.index.get_level_values("site")).unique()
    else:
        labels = table.index if isinstance(table, pd.Series) else table.columns
        if labels.has_duplicates:
            raise InputError(f"The result has several values for site {list_some(labels[labels.duplicated()])}.")
    others = labels[~labels.isin(known.cells.ravel())]
    if len(others) == len(labels):
        raise InputError(
            f"None of the result's sites ({list_some(labels)}) is a cell of this grid ({list_some(known.cells.flat)}). "
            "Take the sites from read_sites(grid)."
        )
    if sites is not None and not len(others) and not known.holds(sites):
        raise InputError("These sites were read from a grid with other coordinates.")
    if len(others):
        warn(Note("off_grid", f"Sites that are no cells of the grid are left out: {list_some(others)}."))
    if units is not None:
        known = replace(known, name=None, units=units)
    return known.dataset(pd.DataFrame(table)) if long else known.array(table, in_units=units is not None)


def _variable(data: Dataset, space: Iterable[Hashable]) -> DataArray:
    return max(data.data_vars.values(), key=lambda one: (set(space) <= set(one.dims), one.ndim))


def _named(values: np.ndarray, sites: Sites | None) -> pd.DataFrame | pd.Series:
    if sites is None or values.ndim not in (1, 2) or values.shape[-1] != len(sites):
        raise InputError(f"An array needs sites=, one for each of its columns; its shape is {values.shape}.")
    return pd.Series(values, sites.labels) if values.ndim == 1 else pd.DataFrame(values, columns=sites.labels)


def _with_rows(placed: DataArray, index: pd.Index) -> DataArray:
    default = "replicate" if index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index))) else "time"
    names = ["time" if name == "date" else name or default for name in index.names]
    if not isinstance(index, pd.MultiIndex):
        return placed.rename(_row=names[0]).assign_coords({names[0]: index.rename(names[0])})
    rows = _xarray().Coordinates.from_pandas_multiindex(index.set_names(names), "_row")
    return placed.assign_coords(rows).unstack("_row").transpose(*names, ...)


def _simple(attrs: Mapping[str, object]) -> dict[str, object]:
    """The attributes that JSON can hold, without those that name variables which are not kept."""
    listed = {
        key: value.tolist() if isinstance(value, np.ndarray | np.generic) else value for key, value in attrs.items()
    }
    return {
        str(key): value
        for key, value in listed.items()
        if key != "bounds"
        and (isinstance(value, str | int | list) or (isinstance(value, float) and math.isfinite(value)))
    }


def _xarray() -> Any:
    try:
        import xarray
    except ImportError:
        raise needs_extra("Results on a grid") from None
    return xarray
