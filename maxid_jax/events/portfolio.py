"""Exposure at the sites and a curve of damage, from a user's tables."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from maxid_jax.arrays import Floats, Indices
from maxid_jax.data.files.documents import documents
from maxid_jax.data.options import Options
from maxid_jax.data.site_lists import read_sites
from maxid_jax.data.text.columns import Columns
from maxid_jax.data.text.values import is_number, read_numbers
from maxid_jax.errors import InputError, list_some
from maxid_jax.notes import Note
from maxid_jax.spatial.matching import positions_by_name
from maxid_jax.spatial.sites import Sites

_VALUE = r"(total|insured|replacement|asset)*(value|exposure|tiv|tsi|suminsured|amount)"
_RATIO = r"(mean)?(damage|loss|ratio|mdr|mdd|vulnerab|fraction)"
_PLACE = ("lon", "lat", "x", "y")


class Portfolio(NamedTuple):
    """The loss of a footprint is the sum of each site's `values` times the ratio at its intensity."""

    values: Floats
    intensities: Floats
    ratios: Floats
    name: str

    @classmethod
    def read(cls, exposure: Any, damage: Any, sites: Sites, unit: str | None, reach: float | None) -> "Portfolio":
        """`reach` is how far exposure may lie from its nearest site."""
        return cls(_exposure(exposure, sites, reach), *_curve(damage, unit))

    def of(self, footprints: Floats) -> Floats:
        return np.interp(footprints, self.intensities, self.ratios) @ self.values

    def harmless(self, minima: bool) -> float:
        """The most extreme intensity that does no damage; infinite if the curve has damage everywhere."""
        intensities, ratios = (one[:: -1 if minima else 1] for one in (self.intensities, self.ratios))
        return intensities[(ratios > 0).argmax() - 1] if ratios[0] == 0 else np.inf if minima else -np.inf

    def require_covers(self, footprints: np.ndarray, minima: bool) -> None:
        """Beyond an end of the curve the ratio is known only if it is 0 at the mild end, or 1 at the severe one."""
        if not len(footprints):
            return
        exposed = self.values > 0
        low, high = footprints.min(axis=0)[exposed].min(), footprints.max(axis=0)[exposed].max()
        first, last = self.intensities[[0, -1]].astype(footprints.dtype)
        for beyond, end, ratio, known in ((low < first, low, 0, minima), (high > last, high, -1, not minima)):
            if beyond and self.ratios[ratio] != known:
                raise InputError(
                    f"{self.name} does not cover the intensities: it runs from {first:g} to {last:g}, and the events "
                    f"from {low:.4g} to {high:.4g}. Add a row at or beyond {end:.4g}, or one at which the ratio is "
                    f"{known:d}."
                )


def _table(source: Any, what: str) -> Columns:
    if isinstance(source, pd.DataFrame) and source.index.name is not None:
        source = source.reset_index()
    tables = list(documents(source, Options()))
    if tables and isinstance(tables[0], InputError):
        raise tables[0]
    if len(tables) != 1 or not isinstance(table := tables[0], Columns):
        raise InputError(f"The {what} must be one table, such as a CSV file or a workbook.")
    # A damaged first row of numbers can pass for the headings, or for a row of units.
    for text in (*table.headings, *table.units.values()):
        if is_number(text) and (text != "1" or text in table.headings):
            raise InputError(f"{table.name}: the first row of numbers, with {text!r}, is damaged or has no headings.")
    table = table.keep_columns([column for column in range(len(table.headings)) if table.filled(column).any()])
    blank = [table.where(column, lambda text: not text.strip("-–")) for column in range(len(table.headings))]
    return table.keep_rows(~np.all(blank, axis=0))


def _numbers(table: Columns, column: int, what: str) -> Floats:
    values = read_numbers(table, [column], Options())[:, 0]
    for row in np.flatnonzero(np.isnan(values))[:1]:
        raise InputError(f"{table.place(row, column)}: the {what} is missing.")
    return values


def _numeric_columns(table: Columns) -> list[int]:
    return [
        column
        for column in range(len(table.headings))
        if any(is_number(text.rstrip(" %")) for text in table.distinct(column, 20))
        and not (not table.keys[column].removeprefix("unnamed0") and table.counts_rows(column))
    ]


def _exposure(source: Any, sites: Sites, reach: float | None) -> Floats:
    """The total value at each site."""
    if isinstance(source, Mapping | pd.Series):
        named = pd.Series(source)
        source = pd.DataFrame({"site": named.index.astype(str), "value": named.to_numpy()})
    table = _table(source, "exposure")
    has_place = len(table.with_role(*_PLACE)) > 1
    names = table.with_role("site", "name") or [0] * (not has_place)
    others = [one for one in _numeric_columns(table) if one not in (*names, *table.with_role(*_PLACE))]
    found = [one for one in others if re.match(_VALUE, table.keys[one])] or others
    if len(found) != 1:
        raise InputError(
            f"{table.name} needs one column headed value, and either a column site or the columns lon and lat; it has "
            f"{list_some(table.headings, 20)}."
        )
    values = _numbers(table, found[0], "value")
    for row in np.flatnonzero(values < 0)[:1]:
        raise InputError(f"{table.place(row, found[0])}: the value {values[row]:g} is negative.")
    if not values.any():
        raise InputError(f"{table.name} has no value above 0.")
    same_kind = bool(table.with_role("lon")) == (sites.lonlat is not None)
    places = _nearest(table, sites, reach) if has_place and (same_kind or not names) else _named(table, names[0], sites)
    return np.bincount(places, values, len(sites)).astype(float)


def _named(table: Columns, column: int, sites: Sites) -> Indices:
    position, names = table.factorized(column)
    exact, places = {label: place for place, label in enumerate(sites.labels)}, np.full(len(names), -1)
    for at, name in enumerate(names):
        try:
            places[at] = exact[name] if name in exact else positions_by_name([name], sites.labels)[0]
        except InputError:
            continue
    if (unknown := places < 0).any():
        raise InputError(
            f"{table.place(int(unknown[position].argmax()), column)}: the exposure at "
            f"{list_some(map(repr, names[unknown]))} matches no site. The sites are {list_some(sites.labels)}. Correct "
            "the names, or give the columns lon and lat."
        )
    return places[position]


def _nearest(table: Columns, sites: Sites, reach: float | None) -> Indices:
    axes = table.with_role(*_PLACE)
    try:
        places = read_sites(pd.DataFrame({table.headings[axis]: table.text(axis) for axis in axes}))
    except InputError as error:
        raise InputError(f"{table.name}: {str(error).removeprefix('the DataFrame').lstrip(':, ')}") from None
    if (places.lonlat is None) != (sites.lonlat is None):
        raise InputError(
            f"{table.name} has another kind of coordinates than the sites, which have "
            f"{'x and y' if sites.lonlat is None else 'lon and lat'}."
        )
    known = np.pad(sites.coords, ((0, 0), (0, 2)))[:, : places.coords.shape[1]]
    tree = KDTree(known)
    distances, nearest = tree.query(places.coords)
    reach = float(tree.query(known, 2)[0][:, 1].max()) if reach is None else reach
    if (far := ~(distances <= reach)).any():
        row = int(np.where(far, distances, -1).argmax())
        text = (
            f"{table.place(row)}: this exposure matches no site. It lies {distances[row]:.3g} {sites.distance_unit} "
            f"from the nearest, {sites.labels[nearest[row]]!r}, and {far.sum():,} of the {len(far):,} rows lie further "
            f"than {reach:.3g}. Check the coordinates, leave those rows out, or raise "
        )
        raise InputError(Note("far_exposure", text + "{reach}.", reach=("max_distance", "--max-distance")))
    return nearest


def _curve(source: Any, unit: str | None) -> tuple[Floats, Floats, str]:
    """Ascending intensities, their ratios, and the table's name."""
    if isinstance(source, Mapping | pd.Series):
        curve = pd.Series(source)
        source = pd.DataFrame({"intensity": curve.index, "damage_ratio": curve.to_numpy()})
    table = _table(source, "damage curve")
    numeric = _numeric_columns(table)
    named = [one for one in numeric if re.match(_RATIO, table.keys[one])]
    if len(numeric) != 2 or len(table) < 2:
        raise InputError(
            f"{table.name} needs two columns of numbers, intensity and damage_ratio, and at least two rows; it has "
            f"{len(table)} rows of {list_some(table.headings, 20)}."
        )
    along, column = numeric[::-1] if named == numeric[:1] else numeric
    if unit and (stated := table.unit(along)) and _plain(stated) != _plain(unit):
        raise InputError(f"{table.name} has its intensities in {stated}, and the events are in {unit}. Convert them.")
    percent = table.where(column, lambda text: text.endswith("%"))
    if percent.any():
        table = table.rewritten(column, lambda text: text.rstrip(" %"))
    percent |= bool(
        re.search(r"(?i)%|per ?cent|pct", table.headings[column] + table.units.get(table.headings[column], ""))
    )
    intensities = _numbers(table, along, "intensity")
    ratios = _numbers(table, column, "damage ratio") / np.where(percent, 100, 1)
    for row in np.flatnonzero((ratios < 0) | (ratios > 1))[:1]:
        raise InputError(
            f"{table.place(row, column)}: a damage ratio lies between 0 and 1; got {table.cell(row, column)}. For "
            "percentages, put % in the heading."
        )
    if not ratios.any():
        raise InputError(f"{table.name} has no damage ratio above 0.")
    intensities, ratios = np.unique(np.column_stack([intensities, ratios]), axis=0).T
    for twice in intensities[1:][np.diff(intensities) == 0][:1]:
        raise InputError(f"{table.name} has several ratios at the intensity {twice:g}. Give one curve only.")
    return intensities, ratios, table.name


def _plain(unit: str) -> str:
    """The same text for the usual spellings of one unit, such as m/s and m s-1, or °C and degC."""
    text = unit.lower().translate(str.maketrans("²³⁻¹", "23-1"))
    text = re.sub(r"[\s.·]*([a-z]+)(?:\^|\*\*)?-1$", r"/\1", text) if re.search(r"[\s.·]", text) else text
    return re.sub(r"degrees?|deg|[°º_^*\s]|elsius|/d(ay)?$", "", text).replace("ms-1", "m/s")
