"""The files of the University of Hawaii Sea Level Center (UHSLC): year, month, day, [hour,] mm, without a header."""

import re

from maxid_jax.data.agencies.description import Agency, Series, date_parts
from maxid_jax.data.options import Options
from maxid_jax.data.records import file_stem
from maxid_jax.data.text.columns import Columns


def _series(table: Columns, options: Options) -> Series:
    value = table.headings.index("value")
    return Series(table, file_stem(table.name), date_parts(table), value, "sea level", (-32767,), unit="mm")


def _wrote(table: Columns) -> bool:
    """Only a name such as h057.csv or d057a.csv tells these files from any other such series."""
    return (
        table.headless and table.headings[0] == "year" and bool(re.fullmatch(r"[hd]\d{3}[a-z]?", file_stem(table.name)))
    )


AGENCY = Agency("UHSLC", _wrote, _series)
