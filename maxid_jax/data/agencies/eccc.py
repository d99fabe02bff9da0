"""The climate data of Environment and Climate Change Canada (ECCC), from its bulk download and its API."""

from dataclasses import replace

import pandas as pd

from maxid_jax.data.agencies.description import Agency, Series, chosen_column, site_list
from maxid_jax.data.options import Options, option
from maxid_jax.data.parts import Remark
from maxid_jax.data.text.columns import Columns
from maxid_jax.errors import InputError
from maxid_jax.frames.headings import letters

_DATES = ("datetime", "datetimelst", "datetimeutc", "localdate")
_NO_AMOUNT = ("C", "L", "M", "N", "Y", "^")  # uncertain, missing or incomplete, whatever the cell shows
_ACCUMULATED = ("A", "F")


def _flags(table: Columns) -> dict[int, int]:
    """Each variable's column of flags, which has its name without the unit."""
    stems = [letters(heading.partition("(")[0]) for heading in table.headings]
    return {
        at: table.keys.index(f"{stem}flag") for at, stem in enumerate(stems) if stem and f"{stem}flag" in table.keys
    }


def _stated(table: Columns) -> dict[str, str]:
    """Older files give their station above the header."""
    return {row[0]: row[1] for row in table.preamble if len(row) == 2}


def _series(table: Columns, options: Options) -> Series:
    flags = _flags(table)
    value = chosen_column(table, list(flags), options)
    name, code, stated = table.find("stationname"), table.find("climateid", "climateidentifier"), _stated(table)
    site: int | str = stated.get("Station Name", "") if name is None else name
    identities = {stated["Station Name"]: stated.get("Climate Identifier", "")} if name is None else {}
    if name is not None and code is not None and options.site_column is None:
        first = ~pd.Index((table.cells[name].astype("i8") << 32) + table.cells[code]).duplicated()
        for label, number in zip(table.text(name)[first], table.text(code)[first], strict=True):
            if identities.setdefault(label, number) != number:
                raise InputError(
                    f"{table.name}: two stations are named {label!r}. "
                    f"Set {option('site_column')} to {table.headings[code]}."
                )
    remarks: tuple[Remark, ...] = ()
    if not table.is_numeric(value) and (low := table.where(value, lambda text: text.startswith("<"))).any():
        text = "{count} value(s) are given only as below a limit, such as {example}, and are read as that limit."
        remarks = (Remark("detection_limit", text, int(low.sum()), table.cell(int(low.argmax()), value)),)
        table = table.rewritten(value, lambda text: text.lstrip("< "))
    bad, totals = (table.where(flags[value], codes.__contains__) for codes in (_NO_AMOUNT, _ACCUMULATED))
    series = Series(table, site, {"date": table.find(*_DATES) or 0}, value, bad=bad, totals=totals, remarks=remarks)
    return replace(series, identities={label: f"Climate ID {number}" for label, number in identities.items()})


def _stations(table: Columns) -> Columns | None:
    if "stationname" not in table.keys:
        stated = _stated(table)
        return site_list(
            table.name,
            [[stated.get(key, "") for key in ("Station Name", "Longitude", "Latitude", "Elevation")]],
            "station lon lat alt",
        )
    found = [table.with_role("lon", "x"), table.with_role("lat", "y")]
    if not all(found):
        return None
    code = table.find("climateid", "climateidentifier") or 0
    kept = [table.keys.index("stationname"), found[0][0], found[1][0], code]
    # Headed "station", so that the names label the sites here as they do in the table.
    return table.keep_columns(kept, ["station", "lon", "lat", table.headings[code]])


def _wrote(table: Columns) -> bool:
    named = {"stationname", "climateid"} <= set(table.keys) or {"stationname", "climateidentifier"} <= set(table.keys)
    stated = {"Station Name", "Climate Identifier"} <= set(_stated(table))
    return (named or stated) and table.find(*_DATES) is not None and bool(_flags(table))


AGENCY = Agency("Environment Canada", _wrote, _series, _stations)
