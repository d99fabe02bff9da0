"""Matching the columns of the data to sites."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, list_some
from maxid_jax.frames import Table, in_pandas
from maxid_jax.spatial.sites import Sites


def match_sites(data: Table, sites: Sites) -> tuple[Floats, Sites]:
    """The data as floats, replicates by sites, and the sites in the order of its columns.

    Where both have names they are matched by name, and sites without a column are left out.
    """
    require_sites(sites)
    data = in_pandas(data)
    values = _as_floats(data)
    columns = column_names(data)
    if columns is not None and sites.names is not None:
        return values, sites.select(np.array(positions_by_name(columns, sites.names)))
    require_one_column_a_site(values.shape, sites)
    return values, sites if columns is None else Sites(sites.coords, columns, sites.lonlat, sites.covariates)


def require_sites(sites: object) -> None:
    if not isinstance(sites, Sites):
        kind = type(sites).__name__
        raise InputError(f"sites must come from Sites.from_lonlat, Sites.from_xy or read_sites; got a {kind}.")


def require_one_column_a_site(shape: tuple[int, ...], sites: Sites) -> None:
    if len(shape) != 2:
        raise InputError(f"The data must be a table of replicates by sites; their shape is {shape}.")
    if shape[1] != len(sites):
        hint = " The table may need transposing." if shape[0] == len(sites) else ""
        raise InputError(f"The data have {shape[1]} columns but there are {len(sites)} sites.{hint}")


def column_names(data: Table) -> tuple[str, ...] | None:
    """The columns' names; None for an array, and for the 0, 1, 2, ... that pandas gives a table without names."""
    data = in_pandas(data)
    if not isinstance(data, pd.DataFrame) or data.columns.identical(pd.RangeIndex(data.shape[1])):
        return None
    names = pd.Index([str(name).strip() for name in data.columns])
    if names.has_duplicates:
        raise InputError(f"The data have more than one column named {list_some(names[names.duplicated()].unique())}.")
    return tuple(names)


def positions_by_name(columns: Sequence[str], names: Sequence[str]) -> list[int]:
    """Each column's place among `names`: by exact name, or else ignoring case, spaces and leading zeros."""
    exact = {name: place for place, name in enumerate(names)}
    loose: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        loose.setdefault(_loosely(name), []).append(place)
    found = [[exact[column]] if column in exact else _loose_matches(column, loose) for column in columns]
    if missing := [column for column, places in zip(columns, found, strict=True) if not places]:
        raise InputError(f"No site matches the column(s) {list_some(missing)}. The sites are {list_some(names)}.")
    taken: dict[int, str] = {}
    for column, places in zip(columns, found, strict=True):
        if len(places) > 1:
            raise InputError(f"Column {column!r} matches several sites: {list_some(names[p] for p in places)}.")
        if places[0] in taken:
            raise InputError(f"Columns {taken[places[0]]!r} and {column!r} both match site {names[places[0]]!r}.")
        taken[places[0]] = column
    return list(taken)


def _loose_matches(column: str, loose: dict[str, list[int]]) -> list[int]:
    # R puts an X before a column name that starts with a digit.
    return loose.get(_loosely(column)) or loose.get(_loosely(re.sub(r"^X(?=\d)", "", column)), [])


def _loosely(name: str) -> str:
    text = " ".join(name.casefold().split())
    whole_number = re.fullmatch(r"0*(\d+)(?:\.0)?", text)
    return whole_number[1] if whole_number else text


def _as_floats(data: Table) -> Floats:
    if isinstance(data, pd.DataFrame):
        for name, kind in data.dtypes.items():
            if kind.kind in "mM":
                raise InputError(f"Column {name!r} holds dates. Make it the index: table.set_index({name!r}).")
            if kind.kind not in "fiu":
                text = data[name][pd.to_numeric(data[name], errors="coerce").isna() & data[name].notna()]
                if len(text):
                    raise InputError(f"Column {name!r} holds {text.iloc[0]!r} in row {text.index[0]}, not a number.")
        return data.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    try:
        return np.ma.filled(np.ma.array(data, dtype=np.float64, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The data must be a table of numbers: {error}") from None
