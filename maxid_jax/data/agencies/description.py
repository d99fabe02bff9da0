"""How an agency's files are described, and how a description is read."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats
from maxid_jax.data.files.objects import frame_columns
from maxid_jax.data.options import NoValuesError, Options, option
from maxid_jax.data.parts import Part, Remark
from maxid_jax.data.records import holds_text, to_part
from maxid_jax.data.text.columns import Columns, Mask
from maxid_jax.data.text.stamps import TIME_ROLES
from maxid_jax.data.text.values import read_numbers, refuse_codes
from maxid_jax.errors import InputError, list_some


class Mark(NamedTuple):
    """Rows whose values the agency marks as `what`.

    By default the `kind` "flagged" is left out and "multi_day" is kept, and the option `flagged` changes either. A
    "bound" is always kept. `days` is the column with the length of a total.
    """

    rows: Mask
    what: str = "suspect or unusable"
    kind: str = "flagged"
    days: int | None = None


def totals(rows: Mask, days: int | None = None) -> Mark:
    return Mark(rows, "spanning several days", "multi_day", days)


def longer_than_a_day(table: Columns, days: int) -> Mark:
    """The totals, by a column that counts each value's days."""
    return totals(table.where(days, lambda count: count.isdecimal() and int(count) > 1), days)


@dataclass(frozen=True)
class Series:
    """Where a table holds one variable, and what the agency says of its values.

    `site` is a column, or the name of the table's one site. `dates` are columns by their role. The values are stored
    as `divisor` times their size in `unit`, which by default is the one that the table states.
    """

    table: Columns
    site: int | str
    dates: Mapping[str, int]
    value: int
    variable: str = ""
    missing: Sequence[str | float] = ()
    marks: Sequence[Mark] = ()
    unit: str = ""
    divisor: int = 1
    identities: dict[str, str] = field(default_factory=dict)
    remarks: tuple[Remark, ...] = ()


@dataclass(frozen=True)
class Agency:
    """`wrote` knows the agency's tables of data, `series` describes one, and `stations` gives its list of sites.

    `split` takes the name and UTF-8 text of any file, and gives its tables if the general reader could not find them.
    `beside` matches the names of files that come with the data and hold neither values nor sites. `units` is the
    default of that option. `sieve` takes the start of a file that is too large, and matches the lines that are needed.
    `inventory` takes any table, and if it is the agency's list of stations, names them as its data do.
    """

    name: str
    wrote: Callable[[Columns], bool]
    series: Callable[[Columns, Options], Series]
    stations: Callable[[Columns], Columns | None] = lambda table: None
    split: Callable[[bytes, str, Options], list[Columns] | None] = lambda data, name, options: None
    beside: str = "(?!)"
    units: str = "stored"
    sieve: Callable[[bytes, Options], re.Pattern[bytes] | None] = lambda start, options: None
    inventory: Callable[[Columns], Columns | None] = lambda table: None


def chosen_column(table: Columns, among: Sequence[int], options: Options) -> int:
    """The column that `variable` names, or else the only one with numbers."""
    if options.variable is not None:
        return table.named(options.variable, "variable", among)
    found = [column for column in among if table.filled(column).any()]
    found = [column for column in found if len(among) == 1 or not holds_text(table, column, options)]
    names = list_some((table.headings[column] for column in found or among), 50)
    if not found:
        raise NoValuesError(f"{table.name} has no values in {names}.")
    if len(found) > 1:
        raise InputError(f"{table.name} holds the variables {names}. Choose one with {option('variable')}.")
    return found[0]


def date_parts(table: Columns) -> dict[str, int]:
    """The first column of the years, of the months, and so on."""
    return {part: table.roles.index(part) for part in TIME_ROLES[2:] if part in table.roles}


def unit_of(variable: str, patterns: Mapping[str, str]) -> str:
    """The first unit whose pattern matches the variable's name; empty if none does."""
    return next((unit for unit, pattern in patterns.items() if re.fullmatch(pattern, variable.upper())), "")


def site_list(name: str, rows: Sequence[Sequence[str]], headings: str = "station name lon lat alt") -> Columns | None:
    """A list of sites from the texts that an agency's file gives; None if there are none."""
    if not rows:
        return None
    frame = pd.DataFrame(list(rows), columns=headings.split(), dtype=object)
    return frame_columns(frame, name, Options(), plain=True)


def stated_site(table: Columns) -> Columns | None:
    """The one site of which lines such as "Latitude: 48.5" above the header tell."""
    facts = table.facts
    name = facts.get("site", facts.get("name"))
    if name is None or not {"lon", "lat"} <= set(facts):
        return None
    height = facts.get("altitude", "")
    row = name, facts["lon"], facts["lat"], "" if height.startswith("-999") else height
    return site_list(table.name, [row], "station lon lat alt")


def read_series(agency: Agency, table: Columns, options: Options) -> Part:
    series = agency.series(table, options)
    table, site, dates = series.table, series.site, dict(series.dates)
    if options.site_column is not None:
        site = table.named(options.site_column, "site_column")
    if options.date_column is not None:
        dates = {"date": table.named(options.date_column, "date_column")}
    if isinstance(site, str):
        table, site = table.with_texts("station", [site]), len(table.headings)
    own = replace(options, missing=[*options.missing_codes, *series.missing])
    values = read_numbers(table, [series.value], own)
    # The agency's codes are known, so 999 is a value. Another program may have put in codes of its own.
    wild = (values <= -999) | (values >= 1e15)
    if wild.any():
        refuse_codes(np.where(wild, values, 0), own, lambda row, _: table.place(row, series.value))
    variable, remarks = series.variable or table.headings[series.value], list(series.remarks)

    for mark in series.marks:
        remarks += _apply(mark, values[:, 0], table, agency, options)
    divisor, unit = series.divisor, series.unit or table.unit(series.value)
    if divisor > 1 and (values % 1 > 0).any():
        text = f"{variable} has fractions, unlike {agency.name}'s own values, so it is taken as converted already."
        remarks, unit = [*remarks, Remark("units", text)], ""
    elif divisor > 1 and (options.units or agency.units) == "whole":
        values /= divisor
    elif divisor > 1:
        whole = unit or "its unit"
        stored = f"{'tenths' if divisor == 10 else 'hundredths'} of {whole}"
        text = f"{variable} is in {stored}, as {agency.name} stores it. For {whole}, set {option('units')} to whole."
        remarks += [Remark("units", text)] * (options.units is None)
        variable, unit = f"{variable} ({stored})", unit and f"{1 / divisor:g} {unit}"
    slim = table.keep_columns([site, *dates.values()], ["station", *dates]).with_cells("value", values[:, 0])
    plain = replace(options, variable="value", missing="none", site_column="station", date_column=None)
    identities = {} if options.site_column else series.identities
    return replace(to_part(slim, plain), variable=variable, identities=identities, remarks=tuple(remarks), units=unit)


def _apply(mark: Mark, values: Floats, table: Columns, agency: Agency, options: Options) -> list[Remark]:
    """Leave out the marked `values`, in place, if their kind and the options ask for it, and say what was done."""
    rows = mark.rows & ~np.isnan(values)
    if options.flagged == "keep" or not rows.any():
        return []
    first = int(rows.argmax())
    example = f"{values[first]:g} in {table.place(first)}"
    if mark.days is not None:
        example += f", a total of {table.cell(first, mark.days)} days"
    if mark.kind == "bound":
        fate = "read as if they were exact"
    elif mark.kind == "flagged" or options.flagged == "drop":
        fate, values[rows] = f"left out. To keep them, set {option('flagged')} to keep", np.nan
    else:
        fate = f"kept. To leave them out, set {option('flagged')} to drop"
    text = f"{agency.name} marks {{count}} value(s) as {mark.what}, such as {{example}}. They are {fate}."
    return [Remark(mark.kind, text, int(rows.sum()), example)]
