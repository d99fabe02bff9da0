"""From the columns of a wide or long table to dates by sites."""

import re
from dataclasses import dataclass, replace
from pathlib import PurePath

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from maxid_jax.data.blocks.seasons import MONTH_NAMES
from maxid_jax.data.options import NoValuesError, Options, option, require_size, warn
from maxid_jax.data.parts import Part, Remark, merge_repeats, unit_key
from maxid_jax.data.text.columns import Columns
from maxid_jax.data.text.stamps import TIME_ROLES, dated_rows
from maxid_jax.data.text.values import is_missing, is_number, read_numbers, refuse_codes
from maxid_jax.errors import InputError, list_some
from maxid_jax.frames.dimensions import degree_labels
from maxid_jax.frames.headings import letters, may_name_quantity, names_quantity, natural_order, site_key

_NOTES = ("note", "notes", "comment", "comments", "remark", "remarks")
_ABOUT_SITES = ("site", "name", "lon", "lat", "altitude")


class SiteListError(NoValuesError):
    """A list of sites was given where data were expected."""


@dataclass(frozen=True)
class _Rows:
    """A table, the `position` of its rows among its `dates`, and the `columns` that do not date them."""

    table: Columns
    dates: pd.Index | None
    position: NDArray[np.intp]
    columns: list[int]

    def describe(self, rows: NDArray[np.intp], values: list[int]) -> tuple[str, str | None]:
        """Where these rows of one date are, and which column other than `values` tells them apart."""
        table, advice = self.table, None
        for column in self.columns[:50]:
            texts = {table.cell(row, column) for row in rows[:20]}
            differs = len(texts) > 1 and (column not in values or len(values) > 1) and table.roles[column] != "flag"
            if differs and (len(table.distinct(column, 50)) <= len(rows) or not any(map(is_number, texts))):
                advice = (
                    f"The column {table.headings[column]!r} differs ({list_some(sorted(texts))}). If it names sites, "
                    f"give it as {option('site_column')}; if variables, give one as {option('variable')}; if ensemble "
                    "members, head it 'member'."
                )
                break
        return f"{table.name}, lines {list_some(table.lines[rows])}", advice


def to_part(table: Columns, options: Options) -> Part:
    """Dates by sites, from a table with a column for each site or with a column that names the site."""
    table, element = _one_element(table if options.site_column else with_cell_names(table), options)
    options = replace(options, variable=None) if element else options
    if (members := table.with_role("member")) and table.with_role(*TIME_ROLES):
        position, names = table.factorized(members[0])
        others = table.keep_columns([column for column in range(len(table.headings)) if column != members[0]])
        parts = [to_part(others.keep_rows(position == at), options) for at in range(len(names))]
        frames = {name: part.frame for name, part in zip(names, parts, strict=True)}
        whole = pd.concat(frames, names=["member", "date"]) if len(parts) > 1 else parts[0].frame
        return replace(parts[0], frame=whole, member=names[0], variable=element or parts[0].variable, lone=False)
    rows = _Rows(*dated_rows(table, options))
    site = _site_column(rows, options)
    if site is not None and rows.dates is None:
        raise (SiteListError if table.with_role("lon", "x") else InputError)(
            f"{table.name} has sites in the column {table.headings[site]!r} but no dates. If it lists the sites, "
            f"give it as the sites; otherwise name its dates with {option('date_column')}."
        )
    part = _from_wide(rows, options) if site is None else _from_long(rows, site, options)
    flags = [column for column in rows.table.with_role("flag") if _holds_flags(rows.table, column)]
    flags = [column for column in flags if len(rows.table.distinct(column)) > (site is not None)]
    text = "Flags are not interpreted, so the values that they mark as bad are kept: see {example}."
    remarks = [Remark("flags_unknown", text, 1, f"{rows.table.headings[at]!r} in {table.name}") for at in flags[:1]]
    return replace(part, variable=element or part.variable, remarks=(*part.remarks, *remarks))


def with_cell_names(table: Columns) -> Columns:
    """Dated rows with a longitude and a latitude but no site get the names of grid cells."""
    axes = [table.with_role(axis)[:1] for axis in ("lon", "lat")]
    if not all(axes) or table.with_role("site", "name") or not table.with_role(*TIME_ROLES):
        return table
    lon, lat = read_numbers(table, axes[0] + axes[1], Options()).T
    for row in np.flatnonzero(np.isnan(lon + lat))[:1]:
        raise InputError(f"{table.place(row)} has no coordinates, and no column names its site.")
    position, places = pd.factorize(lon + 1j * lat)
    return table.with_texts("site", degree_labels(places.real, places.imag), position)


def _one_element(table: Columns, options: Options) -> tuple[Columns, str | None]:
    """Where a column names the variable of each row, the rows of the chosen one, and its name."""
    wanted = None if options.variable is None else letters(str(options.variable))
    # In a table with no other column for them, "quantity" or "measure" heads the values themselves.
    columns = table.with_role("element") if None in table.roles else []
    if not table.with_role("site", "name"):  # pandas' melt heads its column of sites "variable"
        columns = [column for column in columns if all(map(names_quantity, table.distinct(column, 20)))]
    columns = [column for column in columns if table.keys[column] != wanted]
    if options.site_column is not None:
        columns = [at for at in columns if at != table.named(options.site_column, "site_column")]
    if wanted and wanted not in table.keys and not columns:
        texts = [
            at for at, role in enumerate(table.roles[:50]) if role in (None, "element") and not table.is_numeric(at)
        ]
        columns = [at for at in texts if not wanted.isdecimal() and wanted in map(letters, table.distinct(at, 200))]
    if not columns:
        return table, None
    names = table.distinct(columns[0])
    chosen = [name for name in names if letters(name) == wanted]
    if len(names) <= 1 and (wanted is None or wanted in table.keys):
        return table.keep_columns([at for at in range(len(table.headings)) if at != columns[0]]), None
    if not chosen:
        raise (InputError if wanted is None else NoValuesError)(
            f"{table.name} holds the variables {list_some(names, 50)}. Choose one with {option('variable')}."
        )
    table = table.keep_rows(table.where(columns[0], chosen.__contains__))
    return table.keep_columns([at for at in range(len(table.headings)) if at != columns[0]]), chosen[0]


def holds_text(table: Columns, column: int, options: Options) -> bool:
    """Whether a column has words and no numbers."""
    if table.is_numeric(column) or any(map(is_number, table.distinct(column, 5))):
        return False
    texts = [text for text in table.distinct(column) if not is_missing(text, options)]
    return bool(texts) and not any(re.match(r"[-+−<>~]? ?[.,]?\d", text) for text in texts)


def _holds_flags(table: Columns, column: int) -> bool:
    """Flags are letters or a few whole numbers, which tells them from a site named QC."""
    numbers = list(filter(is_number, table.distinct(column, 30))) if table.roles[column] == "flag" else None
    return numbers is not None and len(numbers) < 12 and all(re.fullmatch(r"-?\d+(\.0)?", text) for text in numbers)


def _site_column(rows: _Rows, options: Options) -> int | None:
    table = rows.table
    if options.site_column is not None:
        return table.named(options.site_column, "site_column")
    for column in table.with_role("site", "name"):
        if column in rows.columns:
            return column
    if rows.dates is not None and len(table) >= 1.5 * len(rows.dates):
        for column in rows.columns[:3]:
            if table.roles[column] != "flag" and holds_text(table, column, options):
                names = table.distinct(column)
                once = len(pd.unique(rows.position * (len(names) + 1) + table.factorized(column)[0]))
                if once > len(rows.dates) and np.mean(list(map(names_quantity, names))) < 0.5:
                    return column
    return None


def _value_column(rows: _Rows, site: int, options: Options) -> int:
    table = rows.table
    if options.variable is not None:
        return table.named(options.variable, "variable")
    others = [at for at in rows.columns if at != site and table.roles[at] not in _ABOUT_SITES]
    others = [column for column in others if not _holds_flags(table, column)]
    found = [column for column in others if table.filled(column).any() and not holds_text(table, column, options)]
    if len(found) > 1:
        found = [column for column in found if table.roles[column] not in ("x", "y")] or found
        found = [column for column in found if table.keys[column] == "value"] * all(
            table.keys[column] == "value" or table.keys[column].endswith("id") for column in found
        ) or found
    empty = [column for column in others if table.headings[column] and not table.filled(column).any()]
    # Beside columns that are all empty, one that never changes at a site is a number of the station's.
    if len(found) == 1 and empty and len(table.distinct(found[0])) <= len(table.distinct(site)) < len(table):
        found = []
    if not found and (empty or not others):
        raise NoValuesError(f"{table.name} has no values in {list_some(table.headings[at] for at in empty) or 'it'}.")
    if len(found) != 1:
        names = list_some((table.headings[column] for column in found or rows.columns), 50)
        raise InputError(
            f"{table.name} has a row for each site and date, and {len(found) or 'no'} columns of values among {names}. "
            f"Choose one with {option('variable')}."
        )
    return found[0]


def _variable(heading: str) -> str | None:
    return heading if names_quantity(heading) and letters(heading) not in ("value", "values", "val", "obs") else None


def _site_columns(rows: _Rows, options: Options) -> list[int]:
    table = rows.table
    columns = [column for column in rows.columns if not _holds_flags(table, column)]
    notes = [at for at in columns if table.headings[at].lower() in _NOTES or holds_text(table, at, options)]
    if len(notes) == len(columns):
        raise InputError(
            f"{table.name} has no column of numbers. If its cells are not split right, set {option('delimiter')}."
        )
    if notes:
        names = list_some(repr(table.headings[column]) for column in notes)
        warn(f"{table.name}: columns that hold only text are left out: {names}.")
    columns = [column for column in columns if column not in notes]
    headings = pd.Index([table.headings[column] for column in columns], dtype=object)
    for at in np.flatnonzero(headings == "")[:1]:
        raise InputError(
            f"{table.place(int(table.filled(columns[at]).argmax()), columns[at])} has values but no heading."
        )
    for name in headings[headings.duplicated()][:1]:
        raise InputError(f"{table.name} has two columns named {name!r}. Each site needs a name of its own.")
    months = sum(heading.lower() in (name, name[:3]) for heading in headings[:15] for name in MONTH_NAMES) >= 10
    days = "month" in table.roles and "day" not in table.roles and list(headings) == list(map(str, range(1, 32)))
    if months or days:
        raise InputError(
            f"{table.name} has a column for each {'month' if months else 'day'}, not for each site. Rearrange it with "
            "a row for each date."
        )
    return columns


def _are_variables(headings: list[str], *, of_one_station: bool) -> bool:
    """Whether headings differ in their units, or name several quantities."""
    units = {letters(unit[0]) for heading in headings if (unit := re.search(r"[(\[].*[/°%].*|\(mm\)", heading))}
    quantities = {re.sub(r"\W*\d+$", "", heading) for heading in headings if may_name_quantity(heading)}
    if of_one_station and any(map(names_quantity, headings)):
        return True
    return len(units) > 1 or len(quantities) > max(1, len(headings) / 3)


def _station_numbers(rows: _Rows, chosen: list[int]) -> str | None:
    """The heading of a leading column of large whole numbers, each of which fills one run of rows."""
    table = rows.table
    for column in rows.columns[:3] if len(rows.columns) > 1 and len(table) > 2 else ():
        if column in chosen or not all(re.fullmatch(r"\d{4,}", text) for text in table.distinct(column, 5)):
            continue
        position, numbers = table.factorized(column)
        in_runs = "" not in numbers and len(numbers) <= len(table) / 2 and (np.diff(position) >= 0).all()
        if in_runs and len(numbers) > bool(chosen):
            return table.headings[column]
    return None


def file_stem(name: str) -> str:
    """A file's name without its folder, its archive and its extensions."""
    return re.sub(r"(\.[A-Za-z]\w{1,6}){1,2}$", "", PurePath(name.partition(" in ")[0]).name)


def _from_wide(rows: _Rows, options: Options) -> Part:
    table = rows.table
    chosen = options.variable is not None
    columns = [table.named(str(options.variable), "variable", rows.columns)] if chosen else _site_columns(rows, options)
    values, sites = read_numbers(table, columns, options), [table.headings[column] for column in columns]
    refuse_codes(values, options, lambda row, at: table.place(row, columns[at]))
    stated, heading = table.facts.get("site") or table.facts.get("name"), sites[0]
    variables = len(sites) > 1 and _are_variables(sites[:50], of_one_station=bool(stated))
    units = dict.fromkeys(map(table.unit, columns))
    doubts = {
        "units": not variables
        and len(set(map(unit_key, filter(None, units)))) > 1
        and f"the columns differ in their units ({list_some(filter(None, units))}), but are read as sites. "
        f"Convert them, or choose one with {option('variable')}.",
        "variables_as_sites": variables
        and f"the columns {list_some(sites)} look like variables of one station, but are read as sites. "
        f"Choose one with {option('variable')}.",
        "station_numbers": not variables
        and (numbers := _station_numbers(rows, columns if chosen else []))
        and f"the column {numbers!r} looks like station numbers, but is not read so. "
        f"If it is, give it as {option('site_column')}.",
        "no_dates": chosen
        and rows.dates is None
        and f"no dates were found, so the rows are numbered. Name their column with {option('date_column')}.",
    }
    remarks = [Remark(kind, f"In {{example}}, {text}", 1, table.name) for kind, text in doubts.items() if text]
    own_name = file_stem(table.name)
    lone = len(sites) == 1
    if lone and stated and (chosen or names_quantity(heading)):
        sites, lone = [stated], False
    elif chosen and names_quantity(heading) and not table.name.startswith("the "):
        sites = [own_name]
    frame = pd.DataFrame(values, None if rows.dates is None else rows.dates[rows.position], sites, copy=False)
    if rows.dates is not None:
        frame = merge_repeats(frame, options.repeated, lambda repeats: rows.describe(repeats, columns))
    # The same headings in two files are no evidence of the same site, if they name variables.
    identities = dict.fromkeys(sites, f"that of {stated or table.name}") if variables or (lone and stated) else {}
    variable = _variable(heading) if len(sites) == 1 else None
    unit = next(iter(units)) if len(units) == 1 else ""
    return Part(table.name, frame, variable, None, identities, lone, own_name, tuple(remarks), unit)


def _from_long(rows: _Rows, site: int, options: Options) -> Part:
    table, dates, value = rows.table, rows.dates, _value_column(rows, site, options)
    assert dates is not None
    for row in np.flatnonzero(~table.filled(site))[:1]:
        raise InputError(f"{table.place(row, site)} names no site.")
    column, spellings = table.factorized(site)
    usual: dict[str, str] = {}
    for at in np.argsort(-np.bincount(column), kind="stable"):
        usual.setdefault(site_key(spellings[at]), spellings[at])
    sites = pd.Index(sorted(usual.values(), key=natural_order))
    order = {name: at for at, name in enumerate(sites.tolist())}
    cell = np.array([order[usual[site_key(spelling)]] * len(dates) for spelling in spellings])[column]
    cell += rows.position
    del column
    require_size(len(dates) * len(sites), f"As dates by sites, {table.name}")
    values = read_numbers(table, [value], options)
    wide, seen = np.full(len(sites) * len(dates), np.nan), np.zeros(len(sites) * len(dates), dtype=bool)
    wide[cell], seen[cell] = values[:, 0], True
    if np.count_nonzero(seen) < len(cell):
        if options.repeated:  # before a maximum or a mean can hide them
            refuse_codes(values, options, lambda row, _: table.place(row, value))
        again = np.flatnonzero(pd.Index(cell).duplicated(keep=False))
        labels = pd.MultiIndex([dates, sites], [rows.position[again], cell[again] // len(dates)])
        merged = merge_repeats(
            pd.DataFrame(values[again], labels), options.repeated, lambda at: rows.describe(again[at], [value, site])
        )
        wide[cell[again]] = merged.reindex(labels).to_numpy()[:, 0]
    grid = wide.reshape(len(sites), len(dates)).T
    refuse_codes(grid, options, lambda row, at: table.place(int(np.argmax(cell == at * len(dates) + row)), value))
    stated = table.find("unit", "units")
    units = [table.unit(value)] if stated is None else table.distinct(stated)
    text = "In {example}, the rows differ in their units, and are not converted."
    remarks = (Remark("units", text, 1, f"{table.name} ({list_some(units)})"),) * (len(set(map(unit_key, units))) > 1)
    frame, unit = pd.DataFrame(grid, dates, sites, copy=False), units[0] if len(units) == 1 else ""
    return Part(table.name, frame, _variable(table.headings[value]), remarks=remarks, units=unit)
