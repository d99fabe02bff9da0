"""The tide gauges of GESLA (Global Extreme Sea Level Analysis): comments, and then five columns without names."""

import re
from dataclasses import replace

from maxid_jax.data.agencies.description import Agency, Mark, Series, site_list
from maxid_jax.data.options import Options
from maxid_jax.data.records import file_stem
from maxid_jax.data.text.bulk import split_text
from maxid_jax.data.text.columns import Columns

_HEADER = re.compile(rb"(?:[ \t]*(?:#[^\n]*|\r)?\n)+")
_HEADINGS = ["date", "time", "level", "qc_flag", "use_flag"]


def _split(data: bytes, name: str, options: Options) -> list[Columns] | None:
    header = _HEADER.match(data[:20_000])
    if not header or not all(re.search(rb"# *%s\b" % key, header[0]) for key in (b"SITE NAME", b"NULL VALUE")):
        return None
    lines = header[0].decode().splitlines()
    rows = " ".join(_HEADINGS).encode() + b"\n" + data[header.end() :]
    table = split_text(rows, name, replace(options, delimiter="space", header_line=len(lines)), len(lines))
    return [replace(table, preamble=[[" ".join(line.strip("# \t").split())] for line in lines])]


def _stated(table: Columns, key: str) -> str:
    return next((row[0].removeprefix(key).strip() for row in table.preamble if row[0].startswith(f"{key} ")), "")


def _site(table: Columns) -> str:
    """The file's name is site-code-country-contributor, which keeps apart several records of one place."""
    stem = file_stem(table.name)
    return stem if stem.count("-") >= 3 else _stated(table, "SITE NAME")


def _series(table: Columns, options: Options) -> Series:
    # The quality flag 3 is doubtful, 4 a spike or wrong, and 5 missing.
    bad = table.where(4, "0".__eq__) | table.where(3, ("3", "4", "5").__contains__)
    marks, missing = [Mark(bad, "doubtful, wrong or not for use")], [_stated(table, "NULL VALUE")]
    return Series(table, _site(table), {"date": 0, "time": 1}, 2, "sea level", missing, marks, "m")


def _stations(table: Columns) -> Columns | None:
    row = _site(table), *(_stated(table, key) for key in ("SITE NAME", "LONGITUDE", "LATITUDE"))
    return site_list(table.name, [row], "station name lon lat")


def _wrote(table: Columns) -> bool:
    return table.headings == _HEADINGS and bool(_stated(table, "SITE NAME"))


AGENCY = Agency("GESLA", _wrote, _series, _stations, _split)
