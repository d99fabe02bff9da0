"""NOAA's GHCN-Daily: a row for each station and day, or for each element too, the .dly files and the station list."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from maxid_jax.data.agencies.description import Agency, Mark, Series, chosen_column, site_list, totals, unit_of
from maxid_jax.data.options import NoValuesError, Options, option
from maxid_jax.data.parts import Remark
from maxid_jax.data.text.bulk import cells_of, split_text
from maxid_jax.data.text.columns import Columns, Mask
from maxid_jax.data.text.values import read_numbers
from maxid_jax.errors import InputError, list_some

_ID = r"[A-Z]{2}[A-Z0-9][\w-]{8}"
_BY_YEAR = re.compile(rf'"?{_ID}"?([,;\t]) *"?\d{{8}}"?\1 *"?[A-Z]\w{{3}}"?\1'.encode())
_DLY = re.compile(rf"{_ID}\d{{6}}[A-Z]\w{{3}}[- \d]{{4}}\d".encode())
_STATION = re.compile(rf"({_ID}) +(-?\d+\.\d+) +(-?\d+\.\d+) +(-?\d+\.\d) (?:.. (.{{0,30}}))?")
_IN_TENTHS = {
    "mm": r"PRCP|EVAP|MDPR|MDEV|WESD|WESF|THIC",
    "°C": r"T(MAX|MIN|AVG|AXN|OBS)|MDT[NX]|M[NX]PN|S[NX]\d\d|ADPT|AWBT",
    "m/s": r"AWND|WSF[125GIM]",
    "hPa": r"AS[LT]P",
}
# What was gathered over several days is stored under an element of its own.
_MULTI_DAY = {"PRCP": "MDPR", "SNOW": "MDSF", "EVAP": "MDEV", "TMAX": "MDTX", "TMIN": "MDTN", "WDMV": "MDWM"}
_HEADINGS = ("station", "date", "element", "value", "m_flag", "q_flag", "s_flag", "obs_time")


def _split(data: bytes, name: str, options: Options) -> list[Columns] | None:
    if by_year := _BY_YEAR.match(data):
        width = data[:200].splitlines()[0].count(by_year[1]) + 1
        header = by_year[1].join(heading.encode() for heading in _HEADINGS[:width])
        return [split_text(header + b"\n" + data, name, options, first_line=0)]
    if _DLY.match(data):
        return [_months_across(data, name, options)]
    if re.match(_STATION, data[:100].decode(errors="ignore")):
        lines = [(line, _STATION.match(line + " ")) for line in data.decode().splitlines() if line.strip()]
        for line, _ in [pair for pair in lines if not pair[1]][:1]:
            raise InputError(f"{name}: cannot read {line[:90]!r} as a station of GHCN-Daily.")
        rows = [(one[1], one[5] or "", one[3], one[2], one[4].replace("-999.9", "")) for _, one in lines if one]
        return list(filter(None, [site_list(name, rows)]))
    return None


def _sieve(start: bytes, options: Options) -> re.Pattern[bytes] | None:
    """A year of all stations is over the limit on a file's size, but its rows of one element are not."""
    if options.variable is None or not any(map(_BY_YEAR.match, start.splitlines()[:2])):
        return None
    element = options.variable.upper()
    elements = f"{re.escape(element)}|{_MULTI_DAY.get(element, '(?!)')}"
    return re.compile(rb"(?m)^.{11},\d{8},(?:%s),.*\n" % elements.encode())


def _months_across(data: bytes, name: str, options: Options) -> Columns:
    """A .dly line is a station, a month and an element, and then 31 times a value of five places and three flags."""
    lines = [(number, line.rstrip()) for number, line in enumerate(data.splitlines(), 1) if line.strip()]
    for number, _ in [pair for pair in lines if not (266 <= len(pair[1]) <= 269 and _DLY.match(pair[1]))][:1]:
        raise InputError(f"{name}, line {number} is not a whole line of a .dly file, which has 269 characters.")
    if options.variable is None:  # a line of each element shows whether there is a choice
        samples = {line[17:21]: (number, line) for number, line in lines}
        lines = list(samples.values()) if len(samples) > 1 else lines
    else:
        element = _element(name, list(dict.fromkeys(line[17:21].decode() for _, line in lines)), options)
        lines = [(number, line) for number, line in lines if line[17:21].decode() in (element, _MULTI_DAY.get(element))]
    days = np.frombuffer(b"".join(line[21:].ljust(248) for _, line in lines), "S5,S1,S1,S1")
    stations, months = (
        np.repeat([line[part].decode() for _, line in lines], 31) for part in (np.s_[:11], np.s_[11:17])
    )
    first, day = (
        (months.astype(int) // 100 * 12 + months.astype(int) % 100 - 1 - 12 * 1970).astype("M8[M]"),
        np.arange(len(days)) % 31,
    )
    dates = first.astype("M8[D]") + day
    try:
        flags = {"m": days["f1"].astype(str), "q": days["f2"].astype(str)}
        frame = pd.DataFrame({"s": stations, "d": dates, "v": days["f0"].astype(float), **flags})
    except ValueError as error:
        raise InputError(f"{name} is a damaged .dly file: {error}.") from None
    exists = dates.astype("M8[M]") == first
    numbers = np.repeat([number for number, _ in lines], 31)[exists]
    table = Columns(name, ["station", "date", "value", "m_flag", "q_flag"], *cells_of(frame[exists]), numbers)
    elements = [line[17:21].decode() for _, line in lines]
    return table.with_texts("element", elements, np.repeat(np.arange(len(lines)), 31)[exists])


def _element(name: str, elements: list[str], options: Options) -> str:
    wanted = elements[0] if options.variable is None and len(elements) == 1 else str(options.variable).strip().upper()
    if wanted not in elements:
        raise (InputError if options.variable is None else NoValuesError)(
            f"{name} holds the elements {list_some(elements, 50)}. Choose one with {option('variable')}."
        )
    return wanted


def _elements(table: Columns) -> list[int]:
    codes = [at for at, heading in enumerate(table.headings) if re.fullmatch(r"[A-Z]{2}[A-Z\d]{2}", heading.upper())]
    return [column for column in codes if table.roles[column] is None]


def _wrote(table: Columns) -> bool:
    sites, dates = table.with_role("site"), table.with_role("date")
    if not (sites and dates and re.fullmatch(f"(GHCND:)?{_ID}", table.cell(0, sites[0]))):
        return False
    # The monthly and yearly summaries have the same stations, but other units and flags.
    long = table.find("element", "datatype") is not None and table.find("value", "datavalue") is not None
    return len(table.cell(0, dates[0])) > 7 and (long or (bool(_elements(table)) and table.find("station") is not None))


def _series(table: Columns, options: Options) -> Series:
    column, value = table.find("element", "datatype"), table.find("value", "datavalue")
    if column is not None and value is not None:
        names = list(table.distinct(column))
        if len(names) == 1 and str(options.variable).lower() == table.headings[value].lower():
            options = replace(options, variable=None)
        element = _element(table.name, names, options)
        remarks = _multi_day(table.keep_rows(table.where(column, _MULTI_DAY.get(element, "?").__eq__)), value, element)
        table = table.keep_rows(table.where(column, element.__eq__))
        flags = [table.find("mflag"), table.find("qflag")]
        attributes, as_stored = table.find("attributes"), "element" in table.keys
    else:
        value = chosen_column(table, _elements(table), options)
        element, attributes = table.keys[value].upper(), table.find(f"{table.keys[value]}attributes")
        remarks = _multi_day(table, table.find(_MULTI_DAY.get(element, "?").lower()), element)
        flags = [value + 1, value + 2] if table.keys[value + 2 : value + 3] == ["qualityflag"] else [None, None]
        # Orders from Climate Data Online put the date after the name, and are in the units that were chosen there.
        as_stored = [key for key in table.keys if key in ("date", "latitude", "name")][:2] == ["date", "latitude"]

    def flagged(place: int, letter: str) -> Mask:
        """`attributes` has the flags of measurement, quality and source in one cell, parted by commas."""
        if attributes is not None:
            return table.where(attributes, re.compile(rf"([^,]*,){{{place}}} *{letter} *(,|$)").match)
        column = flags[place]
        return np.zeros(len(table), bool) if column is None else table.where(column, re.compile(letter).fullmatch)

    marks = [
        Mark(flagged(1, "[A-Z]")),
        Mark(flagged(0, "P"), "missing and only presumed zero (flag P)"),
        totals(flagged(0, "A")),
    ]
    site, dates, unit = table.with_role("site")[0], {"date": table.with_role("date")[0]}, unit_of(element, _IN_TENTHS)
    series = Series(
        table, site, dates, value, element, (-9999,), marks, remarks=() if options.flagged == "keep" else remarks
    )
    if as_stored:
        return replace(series, unit=unit or unit_of(element, {"mm": "SNOW|SNWD"}), divisor=10 if unit else 1)
    if not unit:
        return series
    if options.units == "whole":
        raise InputError(f"{table.name} does not say its units, so {option('units')} cannot be used. Scale the table.")
    text = f"{element} is in the units chosen when the data were ordered (metric, US or tenths); the file does not say."
    return replace(series, remarks=series.remarks + (Remark("units", text),) * (options.units is None))


def _multi_day(table: Columns, column: int | None, element: str) -> tuple[Remark, ...]:
    """A remark on the values of several days in this column, which the daily `element` leaves out."""
    if column is None or not len(table):
        return ()
    values = read_numbers(table, [column], Options(missing=-9999))[:, 0]
    if np.isnan(values).all():
        return ()
    what, highest = "an extreme" if element.startswith("T") else "a total", int(np.nanargmax(values))
    text = (
        f"GHCN-Daily holds {what} of several days {{count}} time(s) under {_MULTI_DAY[element]}, such as {{example}}. "
        f"Those days are missing from {element}, so a block's true extreme may be hidden."
    )
    return (
        Remark("multi_day", text, int(np.isfinite(values).sum()), f"{values[highest]:g} in {table.place(highest)}"),
    )


def _stations(table: Columns) -> Columns | None:
    return (
        table.keep_columns(table.with_role("site", "lon", "lat", "altitude", "name")) if "lon" in table.roles else None
    )


AGENCY = Agency(
    "GHCN-Daily",
    _wrote,
    _series,
    _stations,
    _split,
    r"ghcnd-(inventory|countries|states|version)|mingle-list",
    sieve=_sieve,
)
