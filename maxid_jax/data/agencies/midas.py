"""The station files of the Met Office's MIDAS Open, in BADC-CSV: facts, the line "data", a table, and "end data"."""

import csv
import re
from dataclasses import replace

import numpy as np

from maxid_jax.data.agencies.description import Agency, Series, chosen_column, longer_than_a_day, site_list
from maxid_jax.data.options import Options
from maxid_jax.data.parts import Remark
from maxid_jax.data.text.bulk import split_text
from maxid_jax.data.text.columns import Columns
from maxid_jax.data.text.values import read_numbers
from maxid_jax.frames.headings import as_unit

_DATA = re.compile(rb"(?m)^data,*\r?\n")
_DATES = ("obdate", "obendtime", "obtime")
_NOT_VALUES = re.compile(r"(ob|id|src|rec|met|meto|midas|version)(_.*)?|.*_[qj]", re.IGNORECASE)


def _split(data: bytes, name: str, options: Options) -> list[Columns] | None:
    """The facts can run to several hundred lines."""
    if not data.startswith(b"Conventions,G,BADC-CSV") or options.header_line or not (start := _DATA.search(data)):
        return None
    facts = data[: start.end()].decode().splitlines()
    table = split_text(data[start.end() :], name, replace(options, header_line=len(facts) + 1), len(facts) + 1)
    return [replace(table, preamble=[cells for row in csv.reader(facts) if (cells := list(filter(None, row)))])]


def _stated(table: Columns, key: str, about: str = "G") -> list[str]:
    return next((row[2:] for row in table.preamble if row[:2] == [key, about]), [])


def _site(table: Columns) -> int:
    """A rain gauge has a number of its own. Other reports of one station come under several."""
    kind, number = table.find("idtype"), table.find("id")
    is_gauge = kind is not None and number is not None and table.where(kind, lambda text: text.upper() == "RAIN").all()
    return table.keys.index("id" if is_gauge else "srcid")


def _series(table: Columns, options: Options) -> Series:
    among = [at for at, heading in enumerate(table.headings) if not _NOT_VALUES.fullmatch(heading)]
    if options.variable is None and "prcp_amt" in table.headings and "obdaycnt" in table.keys:
        among = [table.headings.index("prcp_amt")]
    value, site, remarks = chosen_column(table, among, options), _site(table), []
    # Version 1 of a report is the current one, and version 0 the original that it corrects.
    if (version := table.find("versionnum")) is not None and (current := table.where(version, "1".__eq__)).any():
        table = table.keep_rows(current)
    if table.keys[value] == "prcpamt" and (hours := table.find("obhourcount")) is not None:
        spans = read_numbers(table, [hours], options)[:, 0]
        longer = spans > np.fmin.reduce(spans)
        text = "{count} total(s) of more hours than the other values, such as that in {example}, are left out."
        remarks = [Remark("multi_hour", text, int(longer.sum()), table.place(int(longer.argmax())))] * int(longer.any())
        table = table.keep_rows(~longer)
    marks = [] if (days := table.find("obdaycnt")) is None else [longer_than_a_day(table, days)]
    unit = as_unit("".join(_stated(table, "long_name", table.headings[value])[1:][-1:]))
    dates = {"date": table.find(*_DATES) or 0}
    return Series(table, site, dates, value, marks=marks, unit=unit, remarks=tuple(remarks))


def _stations(table: Columns) -> Columns | None:
    place, name, height = (_stated(table, key) for key in ("location", "observation_station", "height"))
    if len(place) != 2:
        return None
    sites = table.distinct(_site(table))
    return site_list(table.name, [(site, "".join(name[:1]), *place[::-1], "".join(height[:1])) for site in sites])


def _wrote(table: Columns) -> bool:
    return {"srcid", "metdomainname"} <= set(table.keys) and table.find(*_DATES) is not None


AGENCY = Agency("MIDAS", _wrote, _series, _stations, _split)
