"""The climate data of Environment and Climate Change Canada (ECCC), from its bulk download and its API."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from maxid_jax.data.agencies.description import Agency, Mark, Series, chosen_column, site_list, totals
from maxid_jax.data.options import Options, option
from maxid_jax.data.parts import Remark
from maxid_jax.data.text.columns import Columns, Mask
from maxid_jax.data.text.stamps import dated_rows
from maxid_jax.data.text.values import is_missing, read_numbers
from maxid_jax.errors import InputError
from maxid_jax.frames.headings import letters

_DATES = ("datetime", "datetimelst", "datetimeutc", "localdate")
_NO_AMOUNT = ("C", "L", "M", "N", "Y", "^")  # uncertain, missing or incomplete, whatever the cell shows
_ACCUMULATED = ("A", "F")
_LOWEST_GUST = 31  # km/h, by the agency's glossary
_LONGEST_CALM = 28  # days, so that no month is calm throughout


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
    date = table.find(*_DATES) or 0
    calm = _calm_days(table, value, name, date, options)
    if not table.is_numeric(value) and (low := table.where(value, lambda text: text.startswith("<"))).any():
        text = "{count} value(s) are given only as below a limit, such as {example}, and are read as that limit."
        remarks = (Remark("detection_limit", text, int(low.sum()), table.cell(int(low.argmax()), value)),)
        table = table.rewritten(value, lambda text: text.lstrip("< "))
    if calm.any():
        text = (
            "{count} day(s) with a blank, unflagged gust, as in {example}, are taken as calm days and read as "
            f"{_LOWEST_GUST} km/h, below which no gust is reported. "
            f"To leave them missing, set {option('flagged')} to drop."
        )
        remarks += (Remark("calm_days", text, int(calm.sum()), table.place(int(calm.argmax()))),)
        table = table.with_cells(value, np.where(calm, _LOWEST_GUST, read_numbers(table, [value], options)[:, 0]))
    bad, summed = (table.where(flags[value], codes.__contains__) for codes in (_NO_AMOUNT, _ACCUMULATED))
    marks = [Mark(bad), totals(summed)]
    series = Series(table, site, {"date": date}, value, marks=marks, remarks=remarks)
    return replace(series, identities={label: f"Climate ID {number}" for label, number in identities.items()})


def _calm_days(table: Columns, gust: int, site: int | None, date: int, options: Options) -> Mask:
    """The blank gusts that stand for a calm day. From 2018 these took the place of "<31".

    A blank is also what a station without a working anemometer gives. So the day must have no flag and no direction of
    a gust, the station must have reported something else if it ever does, and the blanks must last under four weeks.
    """
    flags, none = _flags(table), np.zeros(len(table), dtype=bool)
    if not re.match(r"(spdof|speed)maxgust", table.keys[gust]) or options.flagged == "drop":
        return none
    _, dates, position, _ = dated_rows(table.keep_columns([date], ["date"]), replace(options, date_column=None))
    if dates is None or len(position) < len(table):
        return none

    def given(column: int) -> Mask:
        return table.where(column, lambda text: not is_missing(text, options))

    gusts = [at for at in flags if "maxgust" in table.keys[at]]
    rows = pd.DataFrame(
        {
            "site": 0 if site is None else table.cells[site],
            "date": dates[position],
            "reported": given(gust),
            "marked": np.any([given(at) for at in (*gusts, flags[gust])], axis=0),
            "working": np.any([none, *(given(at) for at in flags if at not in gusts)], axis=0),
            "below": table.where(gust, lambda text: text.startswith("<")),
        }
    ).sort_values(["site", "date"])
    station = rows.groupby("site")
    run = rows["date"].mask(rows["reported"]).groupby([rows["site"], station["reported"].cumsum()])
    calm = (
        ~rows["marked"]
        & (rows["date"].dt.year >= 2018)
        & (station["below"].cumsum() == station["below"].transform("sum"))
        & (rows["working"] | ~station["working"].transform("any"))
        & station["reported"].transform("any")
        & ((run.transform("max") - run.transform("min")).dt.days + 1 < _LONGEST_CALM)
    )
    return calm.sort_index().to_numpy()


def _inventory(table: Columns) -> Columns | None:
    """By name, as in the data. Stations without a place are left out, and a name that several share gets their IDs."""
    axes = [table.find(f"{axis}decimaldegrees") for axis in ("longitude", "latitude")]
    name, code = table.find("name"), table.find("climateid")
    if axes[0] is None or axes[1] is None or name is None or code is None:
        return None
    table = table.keep_rows(table.where(axes[0], lambda text: text.strip("0.")) & table.filled(axes[1]))
    names = table.text(name)
    names = np.where(pd.Index(names).duplicated(keep=False), names + " (" + table.text(code) + ")", names)
    rest = [at for at, role in enumerate(table.roles) if role not in ("lon", "lat", "name")]
    headings = ["station", "lon", "lat", *(table.headings[at] for at in rest)]
    table = table.with_texts(name, names, np.arange(len(table)))
    return table.keep_columns([name, axes[0], axes[1], *rest], headings)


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


AGENCY = Agency("Environment Canada", _wrote, _series, _stations, inventory=_inventory)
