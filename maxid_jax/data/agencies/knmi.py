"""The text files of the Royal Netherlands Meteorological Institute (KNMI)."""

import re

import numpy as np

from maxid_jax.data.agencies.description import Agency, Series, site_list, unit_of
from maxid_jax.data.options import Options, option
from maxid_jax.data.text.columns import Columns
from maxid_jax.data.text.header import is_knmi_header
from maxid_jax.data.text.values import read_numbers
from maxid_jax.errors import InputError, list_some

# For files whose legend is lost, or names no unit.
_IN_TENTHS = {
    "m/s": r"F(G|H|F|X|XX|HX|HN|HVEC)",
    "°C": r"T(G|N|X|D|10N?)?",
    "hours": r"SQ|DR",
    "mm": r"R(H|HX|D)|EV24",
    "hPa": r"P[GXN]?",
}
_MINUS_ONE_IS_TRACE = ("RH", "RHX", "SQ")
_SNOW_CODES = (997, 998, 999)  # a cover that is thin, broken or drifted
_STATION = re.compile(r"[#\s]*(\d+):?\s+(-?\d+\.\d+)\s+(-?\d+\.\d+)\s+(-?\d+\.\d+)\s*(.*)")


def _series(table: Columns, options: Options) -> Series:
    """By default the highest gust."""
    keys = [key.upper() for key in table.keys]
    variables = [key for key in keys if key not in ("STN", "YYYYMMDD", "H", "HH", "")]
    gusts = [variable for variable in variables if variable in ("FXX", "FX")]
    if options.variable is None and len(gusts or variables) != 1:
        raise InputError(
            f"{table.name} has no gusts. Choose from {list_some(variables, 50)} with {option('variable')}."
        )
    column = table.named(options.variable or (gusts or variables)[0], "variable")
    variable, dates = keys[column], {"date": keys.index("YYYYMMDD")}
    if (hour := table.find("h", "hh")) is not None:  # hour 24 is the last of its day, not the start of the next
        table = table.rewritten(hour, lambda text: str(int(text) - 1) if text.isdecimal() else text)
        dates["hour"] = hour
    if variable in _MINUS_ONE_IS_TRACE:
        values = read_numbers(table, [column], options)[:, 0]
        table = table.with_cells(column, np.where(values == -1, 0, values))
    missing, divisor = _SNOW_CODES * (variable == "SX"), 10 if _in_tenths(table, variable) else 1
    return Series(
        table, keys.index("STN"), dates, column, variable, missing, (), unit_of(variable, _IN_TENTHS), divisor
    )


def _in_tenths(table: Columns, variable: str) -> bool:
    """An entry of the legend may run on over several lines, in Dutch and then in English."""
    legend = "\n".join(" ".join(row) for row in table.preamble)
    entry = re.search(rf"(?ms)^[#\s]*{re.escape(variable)}\s*[=:](.*?)(?=^[#\s]*\w+\s*[=:]|\Z)", legend)
    if entry and re.search(r"\b0[. ,]1(?!\d)|tiende|tenth", entry[1], re.IGNORECASE):
        return True
    in_whole_units = entry and re.search(r"(\bin |\()(m/s|mm|millimet|hPa|gra[ad]|deg|°|hour|u+r)", entry[1])
    return not in_whole_units and bool(unit_of(variable, _IN_TENTHS))


def _stations(table: Columns) -> Columns | None:
    """Only the files of KNMI's selection service list their stations."""
    lines = (_STATION.fullmatch(" ".join(row)) for row in table.preamble)
    return site_list(table.name, [found.group(1, 5, 2, 3, 4) for found in lines if found])


AGENCY = Agency("KNMI", lambda table: is_knmi_header(table.headings), _series, _stations, units="whole")
