"""The text files of the National Data Buoy Center (NDBC), historical and recent, whose names give the station."""

import re
from dataclasses import replace

from maxid_jax.data.agencies.description import Agency, Series, chosen_column, date_parts, unit_of
from maxid_jax.data.options import Options
from maxid_jax.data.records import file_stem
from maxid_jax.data.text.bulk import split_text
from maxid_jax.data.text.columns import Columns

_HEADER = re.compile(rb"(#?YY(?:YY)? +MM +DD +hh\b[^\n]*WSPD[^\n]*\n)")
_UNITS = {"m/s": "WSPD|GST", "m": "WVHT", "s": "[DA]PD", "hPa": "PRES|BARO?|PTDY", "°C": "[AW]TMP|DEWP", "ft": "TIDE"}
# A gap is as many nines as fill the column, so 999 is a true pressure and 99 a true direction.
_NINES = {"999": "WD|WDIR|MWD|GDR|[AW]TMP|DEWP", "9999": "PRES|BARO?|GTIME", "99": ".*"}
_RENAMED = {"WD": "WDIR", "BAR": "PRES", "BARO": "PRES"}


def _split(data: bytes, name: str, options: Options) -> list[Columns] | None:
    """In the year 2000 the column TIDE is named from January, but the rows have it only later."""
    header = _HEADER.match(data)
    if not header or not header[0].startswith(b"YYYY"):
        return None
    width = len(header[0].split())
    lines = (line.rstrip() + b" MM" * (len(line.split()) == width - 1) for line in data.splitlines())
    return [split_text(b"\n".join(lines), name, options)]


def _series(table: Columns, options: Options) -> Series:
    dates, asked = date_parts(table), str(options.variable).upper()
    names = [_RENAMED.get(heading, heading) for heading in table.headings]
    table, options = replace(table, headings=names), replace(options, variable=_RENAMED.get(asked, options.variable))
    value = chosen_column(table, [at for at in range(len(names)) if at not in dates.values()], options)
    table = table.rewritten(dates["year"], lambda year: f"19{year}" if len(year) == 2 else year)  # until 1998
    variable, stem = names[value], file_stem(table.name)
    station = re.fullmatch(r"(\w{5})(?:[a-z\d]\d{4}|_5day)", stem)
    missing = ("MM", unit_of(variable, _NINES))
    return Series(
        table, station[1] if station else stem, dates, value, variable, missing, unit=unit_of(variable, _UNITS)
    )


def _wrote(table: Columns) -> bool:
    known = {"wspd", "gst"} <= set(table.keys) or "wvht" in table.keys
    return known and table.keys[:4] in (["yy", "mm", "dd", "hh"], ["yyyy", "mm", "dd", "hh"])


AGENCY = Agency("NDBC", _wrote, _series, split=_split)
