"""The tab-separated (RDB) files of the U.S. Geological Survey: daily and instantaneous values, peaks and sites."""

import re
from dataclasses import replace
from itertools import pairwise

from maxid_jax.data.agencies.description import Agency, Mark, Series, chosen_column
from maxid_jax.data.options import Options
from maxid_jax.data.parts import Remark
from maxid_jax.data.text.bulk import split_text
from maxid_jax.data.text.columns import Columns

_HEADER = re.compile(rb"\n(agency_cd\t[^\n]*\n)(\d*[sdn](?:\t\d*[sdn])+\s*?(?:\n|$))")
_NO_VALUE = ("Ice", "Eqp", "Ssn", "Bkw", "Dis", "Rat", "Mnt", "Fld", "Dry", "Pr", "Pmp", "Tst", "***", -999999)
_UNITS = {"00060": "ft³/s", "00065": "ft", "00010": "°C", "00045": "in"}
# Historic and opportunistic peaks are known only because they were large, so they would bias a fit.
_PEAK_CODES = (
    ("peakcd", "3", "due to the failure of a dam", "flagged"),
    ("peakcd", "7", "historic peaks", "flagged"),
    ("peakcd", "O", "not from the systematic record", "flagged"),
    ("peakcd", "1", "daily means, so only lower bounds of the peak", "bound"),
    ("peakcd", "4", "only upper bounds", "bound"),
    ("peakcd", "8", "only lower bounds", "bound"),
    ("gagehtcd", "2", "not the year's highest, so only lower bounds", "bound"),
    ("gagehtcd", "4", "only upper bounds", "bound"),
)
_SITE_LIST = {"siteno": "station", "stationnm": "name", "declongva": "lon", "declatva": "lat", "altva": "altitude_ft"}


def _split(data: bytes, name: str, options: Options) -> list[Columns] | None:
    """Each site has a header of its own, with a line of column widths below it."""
    if not data.startswith((b"#", b"agency_cd")) or not _HEADER.search(b"\n" + data[:1_000_000]):
        return None
    data, tables, line, counted = b"\n" + data, [], 1, 0
    found = list(_HEADER.finditer(data))
    for header, end in zip(found, [*(later.start() for _, later in pairwise(found)), len(data)], strict=True):
        line, counted = line + data.count(b"\n", counted, header.start()), header.start()
        rows, tabs = data[header.end() : end], header[1].count(b"\t")
        if b"peak_va" in header[1]:  # these rows end at their last value
            rows = b"\n".join(row + b"\t" * (tabs - row.count(b"\t")) for row in rows.splitlines())
        if re.search(rb"(?m)^[^#\s]", rows):
            table = split_text(header[1] + rows, name, replace(options, delimiter="\t", header_line=line + 1), line + 1)
            if "declatva" in table.keys:
                kept = [at for at, key in enumerate(table.keys) if key in _SITE_LIST]
                table = table.keep_columns(kept, [_SITE_LIST[table.keys[at]] for at in kept])
            tables.append(table)
    return tables


def _series(table: Columns, options: Options) -> Series:
    site = table.keys.index("siteno")
    if "peakdt" in table.keys:
        return _peaks(table, site, options)
    # A heading is the number of the site's own series, the parameter and the statistic: 01_00060_00003.
    among = [at for at, key in enumerate(table.keys) if f"{key}cd" in table.keys]
    codes = {at: table.headings[at].partition("_")[2] for at in among}
    matches = [at for at in among if f"{codes[at]}_".startswith(f"{options.variable}_")]
    value = chosen_column(table, matches or among, replace(options, variable=None) if matches else options)
    if not table.is_numeric(value):
        table = table.rewritten(value, lambda text: "0" if text == "ZFl" else text)
    date, zone = table.keys.index("datetime"), table.find("tzcd")
    if zone is not None:  # the offset keeps apart the hour that repeats when summer time ends
        summer = table.where(zone, lambda text: text.endswith("DT"))
        position, texts = table.factorized(date)
        table = table.with_texts(date, [*(texts + "+00:00"), *(texts + "+01:00")], position + summer * len(texts))
    bounds = table.where(table.keys.index(f"{table.keys[value]}cd"), lambda text: "<" in text or ">" in text)
    marks, unit = [Mark(bounds, "only bounds (< or >)", "bound")], _UNITS.get(codes[value][:5], "")
    return Series(table, site, {"date": date}, value, codes[value], _NO_VALUE, marks, unit)


def _peaks(table: Columns, site: int, options: Options) -> Series:
    """Yearly peaks fall on other days at each site, so they are dated by their water year."""
    among = [at for at, key in enumerate(table.keys) if key in ("peakva", "gageht")]
    value, date = table.named(options.variable or "peak_va", "variable", among), table.keys.index("peakdt")
    table = table.rewritten(
        date, lambda day: str(int(day[:4]) + (day[5:7] >= "10")) if re.match(r"\d{4}(-|$)", day) else day
    )
    marks, is_flow = [], table.keys[value] == "peakva"
    for heading, code, what, kind in _PEAK_CODES:
        column = table.find(heading)
        if column is not None and (kind == "flagged" or is_flow == (heading == "peakcd")):
            rows = table.where(column, re.compile(rf"\b{code}\b").search)
            marks.append(Mark(rows, f"{what} (code {code})", kind))
    note = Remark(
        "water_years", "Yearly peaks are dated by 1 January of their water year, which begins on 1 October before."
    )
    return Series(table, site, {"year": date}, value, marks=marks, unit="ft³/s" if is_flow else "ft", remarks=(note,))


def _wrote(table: Columns) -> bool:
    daily = "datetime" in table.keys[:5] and any(f"{key}cd" in table.keys for key in table.keys[:20])
    return {"agencycd", "siteno"} <= set(table.keys) and (daily or "peakdt" in table.keys)


AGENCY = Agency("USGS", _wrote, _series, split=_split)
