"""From whatever the user gives to a table and its sites."""

import inspect
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from maxid_jax.data.site_lists import read_sites
from maxid_jax.data.tables import read_table
from maxid_jax.errors import InputError, list_some, unknown_name
from maxid_jax.frames import as_frame
from maxid_jax.frames.dimensions import is_xarray
from maxid_jax.frames.headings import role
from maxid_jax.margins.tables import FEWEST_MAXIMA
from maxid_jax.notes import Note, for_command_line
from maxid_jax.spatial.matching import match_sites, positions_by_name
from maxid_jax.spatial.sites import Sites

_FOR_TABLE, _FOR_SITES = (list(inspect.signature(read).parameters)[1:] for read in (read_table, read_sites))
_SHARED = [name for name in _FOR_SITES if name in _FOR_TABLE]
# The name under which each keyword of `read_sites` is given beside those of `read_table`.
SITE_OPTIONS = {f"sites_{name}" if name in _SHARED else name: name for name in _FOR_SITES}


def read_data(
    data: Any, sites: Any, options: Mapping[str, Any], drop: Sequence[str] | str | None = None
) -> tuple[pd.DataFrame, Sites]:
    """The table, with the sites' own names on its columns, and the sites in their order."""
    for name in options.keys() - {*_FOR_TABLE, *SITE_OPTIONS}:
        raise unknown_name("option", name, [*_FOR_TABLE, *SITE_OPTIONS])
    table = table_from(data, **{name: value for name, value in options.items() if name in _FOR_TABLE})
    places = sites if isinstance(sites, Sites) else _sites_from(data, sites, options)
    if drop is not None and len(drop):
        if places.names is None or table.columns.identical(pd.RangeIndex(table.shape[1])):
            table, places = _matched(table, places)
        table = table.drop(columns=table.columns[site_positions(drop, table.columns, "drop")])
    return _matched(at_least_two(table), places)


def _matched(table: pd.DataFrame, sites: Sites) -> tuple[pd.DataFrame, Sites]:
    sites = match_sites(table.iloc[:1], sites)[1]
    named = Sites(sites.coords, sites.labels, sites.lonlat, sites.covariates)
    return table.set_axis(list(named.labels), axis=1), named


def table_from(data: Any, **options: Any) -> pd.DataFrame:
    """Files, and tables that have their dates or sites in columns, go through `read_table`."""
    if isinstance(data, pd.DataFrame):
        labelled = any(role(str(name)) in ("date", "time", "year", "site") for name in data)
        ready = not labelled and all(kind.kind in "fiu" for kind in data.dtypes)
    else:
        ready = isinstance(data, np.ndarray | pd.Series) or (is_xarray(data) and not hasattr(data, "data_vars"))
        ready |= type(data).__module__.startswith("jax")
    if not ready or options:
        return read_table(data, **options)
    table = as_frame(data)
    if isinstance(table.index[0], str):
        try:
            table = table.set_axis(pd.to_datetime(table.index, format="ISO8601"))
        except ValueError:
            return read_table(table.reset_index())
    return table.sort_index(kind="stable") if isinstance(table.index, pd.DatetimeIndex) else table


def _sites_from(data: Any, sites: Any, given: Mapping[str, Any]) -> Sites:
    """From their own source, or else from the data's, which is then read with the data's options."""
    options = {SITE_OPTIONS[name]: value for name, value in given.items() if name in SITE_OPTIONS}
    if sites is None:
        options = {name: value for name, value in given.items() if name in _SHARED} | options
    try:
        return read_sites(data if sites is None else sites, **options)
    except InputError as error:
        text, flags = str(error), for_command_line(error)
        if sites is None:
            text = f"Give the sites' coordinates, as sites=. {text}"
            flags = f"Name a file of the sites' coordinates, with --sites or in [sites]. {flags}"
        else:
            flags = re.sub(rf"--({'|'.join(_SHARED).replace('_', '-')})\b", r"--sites-\1", flags)
        raise InputError(Note("error", text, flags)) from None


def covariates_from(given: Any) -> Any:
    """In a file, a covariate with a row for each year holds for the whole of that year."""
    if given is None or isinstance(given, pd.DataFrame | pd.Series | Mapping):
        return given
    table = read_table(given)
    yearly = isinstance(table.index, pd.DatetimeIndex) and table.index.is_year_start.all()
    return table.set_axis(table.index.year) if yearly else table


def site_positions(names: Sequence[str] | str, among: Sequence[str] | pd.Index, option: str) -> list[int]:
    wanted = [str(name).strip() for name in ([names] if isinstance(names, str) else names)]
    try:
        return positions_by_name(wanted, list(map(str, among)))
    except InputError as error:
        raise InputError(f"In the option {option}: {str(error).replace('the column(s) ', '')}") from None


def at_least_two(table: pd.DataFrame) -> pd.DataFrame:
    if table.shape[1] < 2:
        raise InputError(f"Dependence needs at least 2 sites, and the data have {table.shape[1]}.")
    return table


def usable(table: pd.DataFrame, noun: str) -> tuple[pd.DataFrame, list[Note]]:
    """Without the sites that have too few values, or only one. `noun` is what the values are called."""
    short = table.count() < FEWEST_MAXIMA
    flat = ~short & (table.min() == table.max())
    if (~short & ~flat).sum() < 2:
        raise InputError(
            f"Too few replicates: a fit needs 2 sites with {FEWEST_MAXIMA} {noun} each that vary, and there are "
            f"{len(table)} rows, of which site {table.count().idxmin()!r} has {table.count().min()}."
        )
    reasons = {f"having fewer than {FEWEST_MAXIMA} {noun}": short, f"as its {noun} are all equal": flat}
    notes = [
        Note("sites_left_out", f"Site {list_some(map(repr, table.columns[faulty]))} is left out, {reason}.")
        for reason, faulty in reasons.items()
        if faulty.any()
    ]
    return (table.loc[:, ~short & ~flat].dropna(how="all") if notes else table), notes
