"""The daily flows of CAMELS (United States): gauge, year, month, day, flow and USGS's qualifier, without a header."""

import re

from maxid_jax.data.agencies.description import Agency, Mark, Series, date_parts
from maxid_jax.data.options import Options
from maxid_jax.data.text.columns import Columns


def _series(table: Columns, options: Options) -> Series:
    bounds = Mark(table.where(5, re.compile("[<>]").search), "only bounds (< or >)", "bound")
    return Series(table, 0, date_parts(table), 4, "streamflow", (-999,), [bounds], "ft³/s")


def _wrote(table: Columns) -> bool:
    if not table.headless or table.headings != ["station", "year", "month", "day", "value", "flag"]:
        return False
    return all(re.fullmatch(r"[APM](:.*)?", flag) for flag in table.distinct(5))


AGENCY = Agency("CAMELS", _wrote, _series)
