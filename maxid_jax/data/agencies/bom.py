"""The files of Climate Data Online, from Australia's Bureau of Meteorology (BoM)."""

import re

import numpy as np

from maxid_jax.data.agencies.description import Agency, Series, chosen_column, longer_than_a_day, stated_site
from maxid_jax.data.options import Options
from maxid_jax.data.text.columns import Columns


def _split(data: bytes, name: str, options: Options) -> list[Columns] | None:
    """The note beside the data is prose, in which some lines say where the station is."""
    if not re.search(r"IDCJ\w*_Note\.txt", name):
        return None
    lines = [[line] for line in data.decode().splitlines()]
    return list(filter(None, [stated_site(Columns(name, [], np.array([""]), [], np.zeros(0, int), preamble=lines))]))


def _series(table: Columns, options: Options) -> Series:
    spans = [at for at, key in enumerate(table.keys) if key.startswith(("periodover", "daysofaccumulation"))]
    among = [
        at for at, role in enumerate(table.roles) if not role and at not in spans and table.keys[at] != "productcode"
    ]
    dates = {role: at for at, role in enumerate(table.roles) if role in ("year", "month", "day")}
    # Quality N means not yet checked, which is so for most recent years, and not that a value is bad.
    marks = [longer_than_a_day(table, days) for days in spans[:1]]
    return Series(table, table.with_role("site")[0], dates, chosen_column(table, among, options), marks=marks)


def _wrote(table: Columns) -> bool:
    known = table.find("bureauofmeteorologystationnumber", "productcode") is not None
    return known and {"site", "year", "month"} <= set(table.roles)


AGENCY = Agency("BoM", _wrote, _series, split=_split)
