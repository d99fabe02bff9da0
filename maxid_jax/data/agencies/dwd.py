"""The station files of the Deutscher Wetterdienst (DWD), and its lists of stations."""

import re

import pandas as pd

from maxid_jax.data.agencies.description import Agency, Series, chosen_column, site_list, unit_of
from maxid_jax.data.options import Options
from maxid_jax.data.text.bulk import split_text
from maxid_jax.data.text.columns import Columns
from maxid_jax.errors import InputError

_UNITS = {"m/s": r"F[FMX]?|FX_(10|911)|FF_10", "mm": r"RSK?|R1|RWS_10", "°C": r"T[MXNG]K|TT_(TU|10)", "cm": r"SHK?_TAG"}
_STATION = re.compile(r" *(\d+) +\d{8} +\d{8} +(-?[\d.]+) +(-?[\d.]+) +(-?[\d.]+) +(.*?)(?: {2,}(\S+).*)?")


def _split(data: bytes, name: str, options: Options) -> list[Columns] | None:
    if re.match(rb"(?i)stations_id;stationshoehe;geogr", data):  # a row for each place that the station has had
        table = split_text(data, name, options)
        last = ~pd.Index(table.text(0)).duplicated(keep="last")
        return [table.keep_rows(last).keep_columns(table.with_role("site", "name", "lon", "lat", "altitude"))]
    if not re.match(rb"(?i)stations_id +von_datum +bis_datum +stationshoehe", data):
        return None
    rows = []
    for number, line in enumerate(data.decode().splitlines()[1:], 2):
        if found := _STATION.fullmatch(line.rstrip()):
            rows.append(found.group(1, 5, 4, 3, 2, 6))
        elif line.strip("- \t"):
            raise InputError(f"{name}, line {number}: cannot read {line[:90]!r} as a station.")
    return list(filter(None, [site_list(name, rows, "station name lon lat alt state")]))


def _series(table: Columns, options: Options) -> Series:
    others = r"stationsid|messdatum.*|qn.*|qualitaets.*|strukturversion|eor|"
    value = chosen_column(table, [at for at, key in enumerate(table.keys) if not re.fullmatch(others, key)], options)
    date = table.find("messdatum", "messdatumbeginn") or 0
    if ":" in table.cell(0, date):  # 2020010100:30
        table = table.rewritten(date, lambda text: re.sub(r"^(\d{10}):", r"\1", text))
    unit = unit_of(table.headings[value], _UNITS)
    return Series(table, table.keys.index("stationsid"), {"date": date}, value, missing=(-999, -9999), unit=unit)


def _wrote(table: Columns) -> bool:
    return "stationsid" in table.keys and table.find("messdatum", "messdatumbeginn") is not None


AGENCY = Agency("DWD", _wrote, _series, split=_split, beside=r"(Metadaten|Stationsmetadaten)_(?!Geographie)")
