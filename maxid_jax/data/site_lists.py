"""Reading a list of sites."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats
from maxid_jax.data.agencies.catalogue import AGENCIES, agency_of
from maxid_jax.data.agencies.description import stated_site
from maxid_jax.data.files.documents import Arrays, documents
from maxid_jax.data.files.netcdf import netcdf_sites
from maxid_jax.data.files.sources import Sources
from maxid_jax.data.options import Codes, NoValuesError, Options, option, warn
from maxid_jax.data.records import with_cell_names
from maxid_jax.data.text.columns import Columns
from maxid_jax.data.text.stamps import TIME_ROLES
from maxid_jax.data.text.values import is_missing, is_number, likely_code, read_numbers, refuse_codes
from maxid_jax.errors import InputError, list_some
from maxid_jax.frames.headings import role, site_key
from maxid_jax.spatial.sites import Sites

_PART = r"(\d+(?:\.\d*)?|\.\d+)"
_ANGLE = re.compile(rf"([-+]?){_PART}(?:[°º:d ]+(?:{_PART}(?:['′’: ]+(?:{_PART}[\"″”'′ ]*)?)?)?)?")


def read_sites(
    source: Sources,
    *,
    site_column: str | None = None,
    x_column: str | None = None,
    y_column: str | None = None,
    coordinates: str | None = None,
    variable: str | None = None,
    missing: Codes = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header_line: int | None = None,
) -> Sites:
    """Read the places of the sites.

    Args:
        source: Anything that `read_table` takes. A list of sites has their names and `lon` and `lat`, or `x` and `y`;
            further columns become covariates. From data that carry coordinates, such as a NetCDF file, an xarray
            object or an agency's files, the sites match the columns that `read_table` gives.
        site_column: The heading of the names.
        x_column: The heading of the east coordinate, if it is not recognised.
        y_column: The same for the north coordinate.
        coordinates: Whether these are degrees ("lonlat") or projected ("xy").
        variable: The NetCDF variable whose sites are wanted.
        missing: Codes for a missing covariate.
        decimal: As in `read_table`.
        delimiter: As in `read_table`.
        encoding: As in `read_table`.
        sheet: As in `read_table`.
        header_line: As in `read_table`.

    Returns:
        The sites, in the order in which they first appear.

    Examples:
        >>> import io
        >>> mx.read_sites(io.StringIO("station,lon,lat\\n260,5.18,52.1\\n344,4.45,51.96\\n"))
        Sites(2 in lon/lat: 260, 344)
    """
    options = Options(**{name: value for name, value in locals().items() if name != "source"})
    lists, lacking = [], []
    for document in documents(source, options):
        try:
            if isinstance(document, NoValuesError):
                raise document
            rows = (
                netcdf_sites(document.data, document.name, options)
                if isinstance(document, Arrays)
                else _in_table(document, options)
            )
            lists.append((*rows, document.name))
        except NoValuesError as error:
            lacking.append(error.args[0])
    if not lists:
        raise InputError([*lacking, "The files list no sites."][0])
    return _build(*(lists[0] if len(lists) == 1 else _together(lists)), options)


def _in_table(table: Columns, options: Options) -> tuple[pd.DataFrame, bool]:
    if (agency := agency_of(table)) and not (options.x_column or options.y_column):
        stations = agency.stations(table) or (table if table.with_role("lon", "x") else None)
        if stations is None:
            advice = "`maxid fetch-knmi` writes one" if agency.name == "KNMI" else "It is read as it comes"
            raise NoValuesError(
                f"{table.name} holds {agency.name}'s data but no coordinates. Give its list of stations. {advice}."
            )
        if options.site_column is not None and "stationname" in table.keys:
            stations = stations.with_cells(0, table.cells[table.named(options.site_column, "site_column")])
            options = replace(options, site_column=None)
        return _site_rows(stations, options, dated=True)
    if not (options.x_column or options.y_column or options.site_column):
        table = next(filter(None, (agency.inventory(table) for agency in AGENCIES)), table)
    if not table.with_role("lon", "x") and (stated := stated_site(table)):
        return _site_rows(stated, options, dated=False)
    table = table if options.site_column or options.coordinates == "xy" else with_cell_names(table)
    return _site_rows(table, options, dated=bool(table.with_role(*TIME_ROLES)))


def _together(lists: list[tuple[pd.DataFrame, bool, str]]) -> tuple[pd.DataFrame, bool, str]:
    """The sites of several files, each as the first file that has it gives it."""
    first, degrees, name = lists[0]
    for rows, in_degrees, other in lists:
        if isinstance(rows.index, pd.RangeIndex) or in_degrees != degrees:
            raise InputError(f"{other} must name its sites, and have coordinates of the same kind as the other files.")
    rows = pd.concat([one.set_axis([*first.columns[:2], *one.columns[2:]], axis=1) for one, _, _ in lists])
    places = rows.iloc[:, :2].groupby([site_key(site) for site in rows.index])
    moved = (places.transform("max") - places.transform("min") > (0.1 if degrees else 0)).any(axis=1)
    if moved.any():
        warn(f"The files differ on where site {list_some(rows.index[moved].unique())} is; the first place is taken.")
    rows = rows[places.cumcount().to_numpy() == 0]
    rows = rows.fillna({heading: "" for heading, kind in rows.dtypes.items() if kind.kind not in "fiu"})
    return rows, degrees, f"{name} and the other files"


def _build(rows: pd.DataFrame, degrees: bool, name: str, options: Options) -> Sites:
    """Sites from a frame whose first two columns are the coordinates and whose index, unless a range, names them."""
    names = None if isinstance(rows.index, pd.RangeIndex) else list(rows.index)
    place = rows.iloc[:, :2].to_numpy(dtype=float)
    covariates = {
        str(heading): column.to_numpy(dtype=float if column.dtype.kind in "fiu" else str)
        for heading, column in rows.iloc[:, 2:].items()
    }
    if options.coordinates is not None:
        degrees = options.coordinates == "lonlat"
    for row, axis in np.argwhere(degrees & ((place < [-180, -90]) | (place > [360, 90])))[:1]:
        raise InputError(
            f"{name}: site {rows.index[row]!r} has {rows.columns[axis]} {place[row, axis]:.10g}, which cannot be "
            f"degrees of {('longitude', 'latitude')[axis]}. Check that the columns are not swapped, or, for projected "
            f"coordinates, set {option('coordinates')} to xy."
        )
    try:
        if degrees:
            return Sites.from_lonlat(place[:, 0], place[:, 1], names, covariates=covariates)
        return Sites.from_xy(place, names, covariates=covariates)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _site_rows(table: Columns, options: Options, *, dated: bool) -> tuple[pd.DataFrame, bool]:
    axes = _coordinate_columns(table, options)
    degrees = options.coordinates == "lonlat" or (
        options.coordinates is None and role(table.headings[axes[0]]) == "lon"
    )
    label = _name_column(table, axes, options)
    if label is not None:
        table, axes, label = _one_row_each(table, axes, label, dated=dated)
    if degrees:
        place = np.column_stack([_angles(table, axes[0], "EW", options), _angles(table, axes[1], "NS", options)])
    else:
        place = read_numbers(table, axes, options)
        # Only a value such as -9999 is taken for a code here: 99 and -9 are ordinary places.
        refuse_codes(np.where(np.abs(place) < 900, 0, place), options, lambda row, at: table.place(row, axes[at]))
    for row, at in np.argwhere(np.isnan(place))[:1]:
        site = "" if label is None else f" of site {table.text(label)[row]!r}"
        raise InputError(f"{table.place(row, axes[at])}: the coordinate{site} is missing.")

    columns: dict[str, np.ndarray] = {table.headings[axis]: place[:, at] for at, axis in enumerate(axes)}
    for column, heading in enumerate(table.headings):
        if column not in (*axes, label) and heading and table.filled(column).any():
            if heading in columns:
                raise InputError(f"{table.name} has two columns named {heading!r}.")
            columns[heading] = _covariate(table, column, options)
    if label is None:
        return pd.DataFrame(columns), degrees
    for row in np.flatnonzero(~table.filled(label))[:1]:
        raise InputError(f"{table.place(row, label)} names no site.")
    return pd.DataFrame(columns, table.text(label)), degrees


def _one_row_each(table: Columns, axes: list[int], label: int, *, dated: bool) -> tuple[Columns, list[int], int]:
    """Drop repeats of a site. Where rows are `dated`, the columns that change with time are no covariates."""
    site = table.factorized(label)[0]
    first = ~pd.Index(site).duplicated()
    if first.all():
        return table, axes, label
    kept, own_first = [], np.flatnonzero(first)[site]
    for column, cells in enumerate(table.cells):
        differs = (cells != cells[own_first]) & (table.filled(column) | table.filled(column)[own_first])
        for row in np.flatnonzero(differs)[:1] if column in axes or not dated else ():
            spellings = table.cell(row, column), table.cell(own_first[row], column)
            if len({text.rstrip("0").rstrip(".") if "." in text else text for text in spellings}) > 1:
                raise InputError(
                    f"{table.name}, lines {list_some(table.lines[site == site[row]])}: site {table.cell(row, label)!r} "
                    f"is repeated with another {table.headings[column]}. Remove one, or choose the column of names "
                    f"with {option('site_column')}."
                )
        kept += [column] * (column in axes or not dated or not differs.any())
    return table.keep_rows(first).keep_columns(kept), [kept.index(axis) for axis in axes], kept.index(label)


def _coordinate_columns(table: Columns, options: Options) -> list[int]:
    pairs = [[table.with_role(east), table.with_role(north)] for east, north in (("lon", "lat"), ("x", "y"))]
    if options.coordinates == "xy":
        pairs.reverse()
    found = next((pair for pair in pairs if all(pair)), None) or max(pairs, key=any)
    for at, keyword in enumerate(("x_column", "y_column")):
        # A list may give each place twice, in decimal degrees and in degrees, minutes and seconds.
        for decimal in (r".*(dec|dd$)", r"(?!.*dms)"):
            found[at] = [one for one in found[at] if re.match(decimal, table.keys[one])] or found[at]
        if (heading := getattr(options, keyword)) is not None:
            found[at] = [table.named(heading, keyword)]
    if any(len(columns) != 1 for columns in found) or found[0] == found[1]:
        raise (InputError if any(found) else NoValuesError)(
            f"{table.name} needs one pair of columns lon and lat, or x and y; it has {list_some(table.headings, 20)}. "
            f"Name them with {option('x_column')} and {option('y_column')}."
        )
    axes = [columns[0] for columns in found]
    if options.coordinates is None and role(table.headings[axes[0]]) not in ("lon", "x"):
        raise InputError(
            f"Say whether {table.headings[axes[0]]!r} is in degrees: set {option('coordinates')} to lonlat or xy."
        )
    return axes


def _name_column(table: Columns, axes: list[int], options: Options) -> int | None:
    if options.site_column is not None:
        return table.named(options.site_column, "site_column")
    if known := table.with_role("site") or table.with_role("name"):
        return min(known, key=table.counts_rows)  # an "id" that only counts the rows gives way to real codes
    for column, heading in enumerate(table.headings):
        texts = list(table.distinct(column))
        if column in axes or role(heading) or len(texts) < len(table):
            continue
        if not heading and texts in ([str(row + start) for row in range(len(texts))] for start in (0, 1)):
            continue
        if not any(map(is_number, texts)) or (column < min(axes) and all(text.isalnum() for text in texts)):
            return column
    return None


def _angles(table: Columns, column: int, hemispheres: str, options: Options) -> Floats:
    """Degrees from decimals, or from degrees, minutes and seconds, with a sign or a hemisphere."""
    negative = "west|w" if hemispheres == "EW" else "south|s"
    counts_back = re.search(rf"(?<![a-z])(?:deg(?:rees)?)?({negative})[)\]]?$", table.headings[column].lower())
    position, texts = table.factorized(column)
    angles, has_side = np.full(len(texts), np.nan), np.zeros(len(texts), dtype=bool)
    for at, written in enumerate(texts):
        if is_missing(written, options):
            continue
        text = written.upper().replace(",", ".").replace("−", "-")
        side = next((letter for letter in hemispheres if letter in (text[0], text[-1])), None)
        parts = _ANGLE.fullmatch(text.strip(f"{hemispheres} ").lower())
        if not side and text.count(".") < 2 and " " not in text and "'" not in text and is_number(text):
            angle = float(text)
        elif parts and not (side and parts[1]) and all(float(part or 0) < 60 for part in parts.groups()[2:]):
            angle = (
                sum(float(part or 0) * unit for unit, part in zip((3600, 60, 1), parts.groups()[1:], strict=True))
                / 3600
            )
            angle *= -1 if parts[1] == "-" or side == hemispheres[1] else 1
        else:
            raise InputError(
                f"{table.place(int(np.argmax(position == at)), column)}: cannot read {written!r} as degrees."
            )
        angles[at], has_side[at] = angle, bool(side)
    # Under a heading such as "lon (W)", values that are all negative carry their sign already.
    if counts_back and (angles[~has_side] > 0).any():
        angles[~has_side] *= -1
    return angles[position]


def _covariate(table: Columns, column: int, options: Options) -> np.ndarray:
    texts = [text for text in table.distinct(column) if not is_missing(text, options)]
    if role(table.headings[column]) in ("site", "name") or not all(map(is_number, texts)):
        return table.text(column)
    values = read_numbers(table, [column], options)
    if message := likely_code(values, options, lambda row, _: table.place(row, column)):
        warn(message)
    return values[:, 0]
