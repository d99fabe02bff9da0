"""Finding the columns that date a table's rows."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from maxid_jax.data.options import NoValuesError, Options, option
from maxid_jax.data.text.columns import Columns, Texts
from maxid_jax.data.text.dates import read_dates, regular_dates, split_date
from maxid_jax.data.text.values import is_missing, is_number
from maxid_jax.errors import InputError

TIME_ROLES = ("date", "time", "year", "month", "day", "hour", "minute")

Coded = tuple[NDArray[np.intp], Texts]


def dated_rows(table: Columns, options: Options) -> tuple[Columns, pd.Index | None, NDArray[np.intp], list[int]]:
    """The table without blank rows, its dates in order, each row's position among them, and the other columns."""
    table = _dates_down(table)
    stamps, used = _date_texts(table, options)
    rest = [column for column in range(len(table.headings)) if column not in used]
    rest = [column for column in rest if column > 1 or not table.counts_rows(column)]
    if stamps is None:
        for name in ("date_order", "date_format", "calendar"):
            if getattr(options, name) is not None:
                raise InputError(
                    f"{table.name} has no dates for {option(name)}. Name them with {option('date_column')}."
                )
        return table, None, np.arange(len(table)), rest
    position, texts = stamps
    dates = regular_dates(texts.tolist(), options)
    if dates is None:
        undated = np.array([is_missing(text, options) for text in texts])
        for row in np.flatnonzero(undated[position]).tolist():
            if not all(is_missing(table.cell(row, column), options) for column in rest):
                raise InputError(f"{table.place(row)} has values but no date.")
        if undated.all():
            raise NoValuesError(f"{table.name} has no dated rows.")
        table, position = table.keep_rows(~undated[position]), (np.cumsum(~undated) - 1)[position[~undated[position]]]
        dates = read_dates(list(texts[~undated]), options, lambda at: table.place(int(np.argmax(position == at))))
    if dates.is_monotonic_increasing and dates.is_unique:
        return table, dates.rename("date"), position, rest
    order, dates = dates.factorize(sort=True)
    return table, dates.rename("date"), order[position], rest


def _are_dates(texts: list[str], *, years: bool) -> bool:
    """Whether most of these are dates. Plain numbers must be YYYYMMDD or longer, or, if allowed, years."""
    number = r"(1[5-9]|2[0-4])\d\d((0[1-9]|1[0-2])[0-3]\d(\d\d){0,3})" + ("?" if years else "")
    dated = [re.fullmatch(number, text) if is_number(text) else split_date(text) for text in texts]
    return sum(date is not None for date in dated) > len(texts) / 2


def _dates_down(table: Columns) -> Columns:
    """Turn a table with a row for each site and a column for each date."""
    sites = table.with_role("site", "name") or ([0] if not table.headings[0] else [])
    if not sites or table.with_role(*TIME_ROLES):
        return table
    dated = [at for at, text in enumerate(table.headings) if _are_dates([text], years=bool(table.headings[sites[0]]))]
    if len(dated) < 2:
        return table
    if not all(map(table.is_numeric, dated)):
        for column in filter(table.is_numeric, dated):
            table = table.rewritten(column, str)
    turned = replace(
        table,
        name=f"{table.name} (turned: a line is one of its columns)",
        headings=["date", *table.text(sites[0])],
        cells=[np.empty(0), *np.array([table.cells[column] for column in dated]).T],
        lines=np.array(dated) + 1,
    )
    return turned.with_texts(0, [table.headings[column] for column in dated], np.arange(len(dated)))


def _together(first: Coded, between: str, second: Coded) -> Coded:
    position, pairs = pd.factorize(first[0] * len(second[1]) + second[0])
    return position, (first[1] + between)[pairs // len(second[1])] + second[1][pairs % len(second[1])]


def _padded(table: Columns, column: int) -> Coded:
    position, texts = table.factorized(column)
    return position, np.array([text and text.removesuffix(".0").zfill(2) for text in texts], dtype=object)


def _date_texts(table: Columns, options: Options) -> tuple[Coded | None, list[int]]:
    """Each row's date and time as one text, and the columns that this uses up."""
    used = table.with_role(*TIME_ROLES)
    first = {part: found[0] for part in TIME_ROLES if (found := table.with_role(part))}

    def sample(column: int) -> list[str]:
        return [text for text in table.distinct(column, 15) if not is_missing(text, options)]

    if options.date_column is not None:
        whole = [table.named(options.date_column, "date_column")]
    else:
        whole = [column for column in table.with_role("date", "time", "day") if _are_dates(sample(column), years=False)]
        if not whole and "year" not in first:
            whole = table.with_role("date", "time", "month", "day")[:1]
            if whole and table.counts_rows(whole[0]) and options.date_format is None:
                return None, used
        if not whole and "year" not in first:
            leading = range(min(3, len(table.headings)))
            whole = [column for column in leading if _are_dates(sample(column), years=_could_be_years(table, column))]
    if whole:
        stamps = table.factorized(whole[0])
        used = [column for column in used if not _is_site_by_its_values(table, column)]
    elif "year" in first and table.counts_rows(first["year"]):
        return None, used
    elif "year" in first:
        stamps = _padded(table, first["year"])
        for part in ("month", "day"):
            if part in first:
                if part == "day" and "month" not in first:
                    raise InputError(f"{table.name} has columns of years and days but none of months. Add one.")
                stamps = _together(stamps, "-", _padded(table, first[part]))
    else:
        return None, used

    clocks = [column for column in table.with_role("time", "hour") if column not in whole[:1]]
    if clocks and not any(":" in text for text in stamps[1][:50]):
        position, texts = table.factorized(clocks[0])
        hhmm = any(len(text) > 2 for text in texts)
        clock = position, np.array([_as_clock(text, hhmm=hhmm) for text in texts], dtype=object)
        if "minute" in first and not hhmm:
            clock = _together(
                (position, np.array([text[:-2] for text in clock[1]], object)), "", _padded(table, first["minute"])
            )
        undated = (stamps[1] == "")[stamps[0]]
        stamps = _together(stamps, "", (np.where(undated, len(clock[1]), clock[0]), np.append(clock[1], "")))
    return stamps, used + whole[:1]


def _is_site_by_its_values(table: Columns, column: int) -> bool:
    """Whether a column with a heading such as "MO" or "Winter" holds numbers that cannot be that part of a date."""
    allowed = {"year": range(1000, 3000), "month": range(1, 13), "day": range(1, 367)}.get(table.roles[column] or "")
    numbers = (text.removesuffix(".0") for text in (table.distinct(column) if allowed else ()) if is_number(text))
    return not all(text.isdecimal() and int(text) in (allowed or ()) for text in numbers)


def _as_clock(text: str, *, hhmm: bool) -> str:
    if text.isdecimal():
        return f" {text.zfill(4)[:2]}:{text.zfill(4)[2:]}" if hhmm else f" {text.zfill(2)}:00"
    return text and f" {text}"


def _could_be_years(table: Columns, column: int) -> bool:
    """Whether an unknown first column may hold years: it has no heading, or steps by one."""
    if column > 0 or any(len(text) != 4 for text in table.distinct(column, 5)):
        return False
    texts = table.distinct(column)
    if not all(text.isdecimal() and len(text) == 4 for text in texts):
        return False
    return not table.headings[0] or (len(texts) > 2 and np.median(np.diff(np.sort(texts.astype(int)))) == 1)
