"""Open-Meteo's CSV files: a table of places, and below it one of hourly or daily values, or both."""

import re
from dataclasses import replace

from maxid_jax.data.agencies.description import Agency, Series, chosen_column, site_list
from maxid_jax.data.options import Options
from maxid_jax.data.text.bulk import split_text
from maxid_jax.data.text.columns import Columns
from maxid_jax.data.text.values import read_numbers
from maxid_jax.errors import InputError
from maxid_jax.frames.dimensions import degree_labels

_PLACES = re.compile(rb'(?im)^"?(location_id\W+)?latitude\W+longitude\W+elevation\W+utc_offset_seconds')
_HEADER = re.compile(rb'(?i)\n(?="?(?:location_id\W+)?(?:current_weather_)?time\b)')


def _split(data: bytes, name: str, options: Options) -> list[Columns] | None:
    if not (start := _PLACES.search(data[:1000])):
        return None
    first, *blocks = _HEADER.split(data)
    places = split_text(first, name, replace(options, header_line=data.count(b"\n", 0, start.start()) + 1))
    lon, lat = (read_numbers(places, places.with_role(axis), options)[:, 0] for axis in ("lon", "lat"))
    # Places are named by their degrees, since each file numbers its own from 0.
    numbers = places.text(0) if "locationid" in places.keys else [""]
    rows = zip(
        degree_labels(lon, lat),
        map(str, lon),
        map(str, lat),
        places.text(places.keys.index("elevation")),
        numbers,
        strict=True,
    )
    preamble, line, tables = [["Open-Meteo"], *map(list, rows)], first.count(b"\n") + 2, []
    for block in blocks:
        tables.append(replace(split_text(block, name, replace(options, header_line=line), line), preamble=preamble))
        line += block.count(b"\n") + 1
    if options.variable is None:
        return tables
    wanted = re.sub(r"\s*\(.*", "", str(options.variable)).lower()
    return [table for table in tables if wanted in (one.split(" ")[0].lower() for one in table.headings)][
        -1:
    ] or tables[-1:]


def _series(table: Columns, options: Options) -> Series:
    value = chosen_column(table, [at for at, role in enumerate(table.roles) if role not in ("site", "time")], options)
    names = {row[4]: row[0] for row in table.preamble[1:]}
    dates = {"date": table.with_role("time")[0]}
    if "locationid" not in table.keys:
        return Series(table, table.preamble[1][0], dates, value)
    if unknown := set(table.distinct(0)) - set(names):
        raise InputError(f"{table.name} has values for location {min(unknown)}, which it does not list.")
    return Series(table.rewritten(0, lambda number: names.get(number, "")), 0, dates, value)


def _stations(table: Columns) -> Columns | None:
    return site_list(table.name, list({row[0]: row[:4] for row in table.preamble[1:]}.values()), "station lon lat alt")


AGENCY = Agency(
    "Open-Meteo",
    lambda table: table.preamble[:1] == [["Open-Meteo"]] and "time" in table.roles,
    _series,
    _stations,
    _split,
)
