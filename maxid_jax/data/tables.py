"""Reading a table of dates by sites."""

import pandas as pd

from maxid_jax.data.agencies.catalogue import agency_of
from maxid_jax.data.agencies.description import read_series
from maxid_jax.data.files.documents import Arrays, documents
from maxid_jax.data.files.netcdf import netcdf_part
from maxid_jax.data.files.sources import Sources
from maxid_jax.data.options import Codes, NoValuesError, Options, option, warn
from maxid_jax.data.parts import join, shared_units, tell, without_empty_sites
from maxid_jax.data.records import SiteListError, to_part
from maxid_jax.errors import InputError

_MOST_NAMED = 5


def read_table(
    source: Sources,
    *,
    variable: str | None = None,
    missing: Codes = None,
    repeated: str | None = None,
    date_order: str | None = None,
    date_format: str | None = None,
    calendar: str | None = None,
    date_column: str | None = None,
    site_column: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header_line: int | None = None,
    flagged: str | None = None,
    units: str | None = None,
) -> pd.DataFrame:
    """Read observations as a table of dates by sites.

    The layout is found from the file. Where it could be read in two ways, an `InputError` names the option to set.

    Args:
        source: A wide or long table (CSV, TSV, xlsx, Parquet, .rds, .RData), a NetCDF file or a weather or water
            agency's own file, compressed or not; an open file; a pandas, polars or xarray object; or several of
            these as a list, a folder, a zip file or a pattern such as "rain/*.csv", which are joined.
        variable: The column, element or NetCDF variable of the values, where there are several.
        missing: Codes for a missing value, such as -9999; "none" accepts values that only look like one.
        repeated: "max", "mean", "first" or "last", for a date that is repeated with other values.
        date_order: "dmy", "mdy" or "ymd".
        date_format: A `strptime` pattern, "excel" or "unix".
        calendar: "360_day", "noleap" and so on, for a climate model's dates in a text file.
        date_column: The heading of the dates, if it is not recognised.
        site_column: The heading of the column that names each row's site.
        decimal: The decimal mark, "." or ",".
        delimiter: The character between cells, "tab" or "space".
        encoding: The text's encoding, such as "cp1251".
        sheet: The sheet of a workbook, or the object in an .RData file.
        header_line: The header's line, counted from 1.
        flagged: By default values that the agency flags as bad are left out, and totals of several days are kept,
            each with a warning. "keep" keeps both, and "drop" leaves out both.
        units: "whole" converts values that an agency stores in tenths, and "stored" leaves them. By default KNMI's
            are converted, and the others are left with a warning that names their unit.

    Returns:
        Floats, with NaN where a value is missing and the sites' names as strings. The rows are sorted by date, or
        numbered if there are no dates. An ensemble is indexed by member and date. Where the files state the values'
        unit, it is in `attrs["units"]`.

    Examples:
        >>> import io
        >>> mx.read_table(io.StringIO("Datum;De Bilt\\n31.12.2001;21,5\\n"))["De Bilt"].tolist()
        [21.5]
    """
    options = Options(**{name: value for name, value in locals().items() if name != "source"})
    parts, described = [], False
    lacking: list[str] = []
    aside: list[str] = []
    for document in documents(source, options):
        try:
            if isinstance(document, NoValuesError):
                raise document
            if isinstance(document, Arrays):
                parts.append(netcdf_part(document.data, document.name, options))
                described = described or units is None
            elif agency := agency_of(document):
                parts.append(read_series(agency, document, options))
                described = True
            else:
                parts.append(to_part(document, options))
        except NoValuesError as error:
            # A download such as ERA5's has a file for each group of variables.
            lacks_variable = isinstance(document, Arrays) and variable not in (None, *document.data.variables)
            (aside if lacks_variable or isinstance(error, SiteListError) else lacking).append(error.args[0])
    if not parts:
        raise InputError([*lacking, *aside, "The files hold no table of data."][0])
    if not described and (flagged or units):
        name = option("units" if units else "flagged")
        raise InputError(f"{parts[0].name} is in no agency's layout that is known, so {name} cannot be used.")
    table = join(parts, options)
    if described and len({part.name for part in parts}) > 1:
        table = without_empty_sites(table, parts)
    if lacking:
        reasons = " ".join(lacking[:_MOST_NAMED])
        warn(f"{len(lacking)} of {len(lacking) + len(parts)} tables are passed over. {reasons}", "no_values")
    if unit := shared_units(parts):
        table.attrs["units"] = unit
    tell(parts)
    return table
