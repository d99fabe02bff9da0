"""The station files of the Swedish Meteorological and Hydrological Institute (SMHI)."""

import re
from dataclasses import replace
from itertools import pairwise

from maxid_jax.data.agencies.description import Agency, Mark, Series, chosen_column, site_list
from maxid_jax.data.options import Options
from maxid_jax.data.text.bulk import split_text
from maxid_jax.data.text.columns import Columns

_HEADER = re.compile(r"(?m)^(?:Datum|Från Datum Tid[^;\n]*);.*Kvalitet".encode())
_DATES = ("representativtdygn", "representativmanad", "datum")


def _split(data: bytes, name: str, options: Options) -> list[Columns] | None:
    """Three small tables come first, and notes stand to the right of the first rows."""
    start = data.find(b"Stationsnamn;", 0, 1000)
    header = _HEADER.search(data[:50_000]) if start >= 0 else None
    if header is None:
        return None
    above, line = data[start : header.start()].decode().splitlines(), data.count(b"\n", 0, header.start()) + 1
    rows = re.sub(rb"(?m)^((?:[^;\n]*;){%d}[^;\n]*);.*" % header[0].count(b";"), rb"\1", data[header.start() :])
    table = split_text(rows, name, replace(options, header_line=line), line)
    return [replace(table, preamble=[text.rstrip(";").split(";") for text in above if text.strip("; ")])]


def _series(table: Columns, options: Options) -> Series:
    flags = {at - 1: at for at, key in enumerate(table.keys) if key == "kvalitet"}
    value = chosen_column(table, list(flags), options)
    dates = {"date": table.find(*_DATES) or 0} | dict(zip(["time"], table.with_role("time"), strict=False))
    # G is checked and Y roughly checked or aggregated; R is not to be used.
    marks = [Mark(table.where(flags[value], "R".__eq__))]
    units = [below[-1] for row, below in pairwise(table.preamble) if row[-1] == "Enhet"]
    unit = units[0] if units and len(flags) == 1 else ""
    return Series(table, table.preamble[1][1], dates, value, marks=marks, unit=unit)


def _stations(table: Columns) -> Columns | None:
    """The last line above the header is the station's latest place."""
    (name, number, *_), place = table.preamble[1], table.preamble[-1]
    return site_list(table.name, [(number, name, place[4], place[3], place[2])] if len(place) == 5 else [])


def _wrote(table: Columns) -> bool:
    named = len(table.preamble) > 1 and table.preamble[0][0] == "Stationsnamn" and len(table.preamble[1]) > 1
    return named and "kvalitet" in table.keys and table.find(*_DATES) is not None


AGENCY = Agency("SMHI", _wrote, _series, _stations, _split)
