"""The daily series of the European Climate Assessment & Dataset (ECA&D)."""

import re

from maxid_jax.data.agencies.description import Agency, Mark, Series, chosen_column
from maxid_jax.data.options import Options
from maxid_jax.data.text.columns import Columns

_IN_TENTHS = {"TG": "°C", "TN": "°C", "TX": "°C", "RR": "mm", "PP": "hPa", "SS": "hours", "FG": "m/s", "FX": "m/s"}


def _elements(table: Columns) -> list[int]:
    return [column for column, key in enumerate(table.keys) if f"q{key}" in table.keys]


def _series(table: Columns, options: Options) -> Series:
    value = chosen_column(table, _elements(table), options)
    element, legend = table.keys[value].upper(), "\n".join(" ".join(row) for row in table.preamble)
    # Some files have a column for the source alone, and name their station above it.
    stated, column = re.search(r"\(STAID: *0*(\d+)\)", legend), table.find("staid")
    if column is None and not stated:
        column = table.find("souid")
    scale = re.search(rf"\b{element} *:.* in (0[.,]0?1|1)\b", legend)
    divisor = round(1 / float(scale[1].replace(",", "."))) if scale else 10 if element in _IN_TENTHS else 1
    bad = table.where(table.keys.index(f"q{table.keys[value]}"), lambda text: text in ("1", "9"))
    site = stated[1] if column is None and stated else column or 0
    dates, unit = {"date": table.keys.index("date")}, _IN_TENTHS.get(element, "")
    return Series(table, site, dates, value, element, (-9999,), [Mark(bad)], unit, divisor)


def _wrote(table: Columns) -> bool:
    return "date" in table.keys and table.find("staid", "souid") is not None and bool(_elements(table))


AGENCY = Agency("ECA&D", _wrote, _series, beside=r"(elements|sources|metadata|date_timestamp)\.txt")
