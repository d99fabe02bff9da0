"""What one file contributes to a table, and the joining of several."""

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from maxid_jax.data.options import Options, option, require_size, warn
from maxid_jax.errors import InputError, list_some
from maxid_jax.frames.calendars import show_date
from maxid_jax.frames.headings import letters, names_quantity, site_key


class Remark(NamedTuple):
    """Something to tell once for all files. In `text`, {count} is the sum of `times` and {example} the first one."""

    kind: str
    text: str
    times: int = 1
    example: str = ""


@dataclass(frozen=True)
class Part:
    """Dates by sites from one file, and what the file says of them.

    `variable` is what was measured, with its unit, and `member` the ensemble member. `identities` tells apart stations
    that share a name. A `lone` series has only a heading, which need not name its site; `own_name` is then the file's.
    `units` is the unit of the values and `experiment` a climate model's scenario, where the file states them.
    """

    name: str
    frame: pd.DataFrame
    variable: str | None = None
    member: Hashable = None
    identities: dict[str, str] = field(default_factory=dict)
    lone: bool = False
    own_name: str = ""
    remarks: tuple[Remark, ...] = ()
    units: str = ""
    experiment: str = ""


def unit_key(unit: str) -> str:
    """The same for the usual spellings of one unit, such as m/s and m s-1."""
    return re.sub(r"^deg(rees?)?|(?<=[a-z])1", "", letters(unit))


def shared_units(parts: Sequence[Part]) -> str:
    """The unit that all files state, or nothing."""
    stated = {unit_key(part.units): part for part in reversed(parts) if part.units}
    if len(stated) > 1:
        held = list_some(f"{part.units} in {part.name}" for part in stated.values())
        warn(f"The files differ in their units ({held}), and are not converted.", "units")
    return parts[0].units if len(stated) == 1 and all(part.units for part in parts) else ""


def tell(parts: Sequence[Part]) -> None:
    first: dict[str, Remark] = {}
    for remark in (remark for part in parts for remark in part.remarks):
        earlier = first.setdefault(remark.text, remark._replace(times=0))
        first[remark.text] = earlier._replace(times=earlier.times + remark.times)
    for kind, text, count, example in first.values():
        warn(text.replace("{count}", f"{count:,}").replace("{example}", example), kind)


def merge_repeats(
    frame: pd.DataFrame, how: str | None, describe: Callable[[NDArray[np.intp]], tuple[str, str | None]]
) -> pd.DataFrame:
    """One sorted row for each date, or date and site. Repeats must agree, unless `how` says which value counts.

    `describe` gives the place of rows that disagree, and advice if it has better than to merge them.
    """
    if frame.index.is_unique:
        return frame.sort_index()
    groups = frame.groupby(level=list(range(frame.index.nlevels)) if frame.index.nlevels > 1 else 0)
    if how is None:
        low, high = groups.transform("min").to_numpy(), groups.transform("max").to_numpy()
        for row, column in np.argwhere(high > low)[:1]:
            label = frame.index[row]
            date, site = label if isinstance(label, tuple) else (label, frame.columns[column])
            place, advice = describe(np.flatnonzero(frame.index.isin([label])))
            raise InputError(
                f"{place}: the date {show_date(date)} is repeated with other values at site {site!r} "
                f"({low[row, column]:g} and {high[row, column]:g}). "
                + (advice or "If these are different stations, variables or members, give each a name of its own.")
                + f" Only if they measure one thing at one place, set {option('repeated')} to max, mean, first or last."
            )
    return groups.agg(how or "first")


def join(parts: Sequence[Part], options: Options) -> pd.DataFrame:
    """One table from files that hold other sites, other dates or other ensemble members."""
    if len(parts) == 1:
        return parts[0].frame
    _require_alike(parts)
    by_member: dict[Hashable, list[Part]] = {}
    for part in _named_apart(parts):
        if isinstance(part.frame.index, pd.MultiIndex):
            for member, frame in part.frame.groupby(level=0, sort=False):
                by_member.setdefault(member, []).append(replace(part, frame=frame.droplevel(0)))
        else:
            by_member.setdefault(part.member, []).append(part)
    if len(by_member.keys() - {None}) < 2:
        return _join([part for group in by_member.values() for part in group], options)
    if None in by_member:
        raise InputError(f"{by_member[None][0].name} names no ensemble member, unlike the other files.")
    return pd.concat({member: _join(group, options) for member, group in by_member.items()}, names=["member", "date"])


def without_empty_sites(table: pd.DataFrame, parts: Sequence[Part]) -> pd.DataFrame:
    """An agency's download has a file for each station, also for those that do not measure the variable."""
    empty = table.columns[np.isnan(table.to_numpy()).all(axis=0)]
    if len(empty) in (0, table.shape[1]):
        return table
    files = list_some(part.name for part in parts if part.frame.columns.isin(empty).any())
    what = parts[0].variable or "the variable"
    warn(f"Site {list_some(map(repr, empty))} has no values of {what}, and is left out ({files}).", "no_values")
    return table.drop(columns=empty)


def _require_alike(parts: Sequence[Part]) -> None:
    for part in parts:
        if isinstance(part.frame.index, pd.RangeIndex):
            raise InputError(f"{part.name} has no dates, so it cannot be joined with other files.")
    if len({getattr(part.frame.index.get_level_values(-1)[0], "calendar", None) for part in parts}) > 1:
        raise InputError(f"The files {list_some(part.name for part in parts)} differ in their calendars.")
    variables = {letters(part.variable): part for part in reversed(parts) if part.variable}
    if len(variables) > 1:
        held = list_some(f"{part.variable} in {part.name}" for part in variables.values())
        raise InputError(
            f"The files differ in what they hold: {held}. Read like files, or choose {option('variable')}."
        )
    if len(scenarios := sorted({part.experiment for part in parts} - {"", "historical"})) > 1:
        warn(f"The files are of different experiments ({list_some(scenarios)}), but are read as one.", "experiments")
    known: dict[str, tuple[str, str]] = {}
    for part in parts:
        for site, identity in part.identities.items():
            if (first := known.setdefault(site, (identity, part.name)))[0] != identity:
                raise InputError(
                    f"Site {site!r} is {first[0]} in {first[1]} but {identity} in {part.name}, so they are not joined. "
                    f"Choose what names the sites with {option('site_column')}."
                )


def _named_apart(parts: Sequence[Part]) -> list[Part]:
    """Lone series under one heading become a site each, unless there is evidence that they are one."""
    named = list(parts)
    by_heading: dict[str, list[int]] = {}
    for at, part in enumerate(parts):
        if part.lone:
            by_heading.setdefault(part.frame.columns[0], []).append(at)
    apart = []
    for heading, group in by_heading.items():
        if len(group) == 1:
            apart += group * names_quantity(heading)
            continue
        values = pd.concat([parts[at].frame[heading].dropna() for at in group])
        shared = values[values.index.duplicated(keep=False)].groupby(level=0).nunique()
        if names_quantity(heading) or (len(shared) > 2 and (shared > 1).mean() > 0.5):
            apart += group
        elif shared.empty and not any(map(str.isdigit, heading)):
            warn(f"{len(group)} files have the one column {heading!r}, and are joined as one site of that name.")
    own = [parts[at].own_name for at in apart]
    if len(set(own)) < len(own):
        own = [
            f"{parts[at].name} ({count})" if parts[at].name == "the input" else parts[at].name
            for count, at in enumerate(apart, 1)
        ]
        own = own if len(set(own)) == len(own) else [f"{name} ({count})" for count, name in enumerate(own, 1)]
    for at, name in zip(apart, own, strict=True):
        named[at] = replace(parts[at], frame=parts[at].frame.set_axis([name], axis=1))
    if apart:
        warn(f"No site is named in {len(apart)} files, so each is a site of its own: {list_some(own)}.", "file_names")
    return named


def _join(parts: list[Part], options: Options) -> pd.DataFrame:
    first = parts[0].frame.index
    others = [part.frame.index for part in parts if not part.frame.index.equals(first)]
    dates = first.append(others).unique().sort_values() if others else first
    spellings: dict[str, str] = {}
    for part in parts:
        keys = list(map(site_key, part.frame.columns))
        for key, site in zip(
            keys if len(set(keys)) == len(keys) else part.frame.columns, part.frame.columns, strict=True
        ):
            spellings.setdefault(site, spellings.setdefault(f"\0{key}", site))
    sites = pd.Index(dict.fromkeys(spellings.values()).keys())
    require_size(len(dates) * len(sites), "The joined table")
    values, clashes = np.full((len(sites), len(dates)), np.nan), np.zeros(len(sites), dtype=bool)
    places = [sites.get_indexer([spellings[site] for site in part.frame.columns]) for part in parts]
    for part, columns in zip(parts, places, strict=True):
        cells = np.ix_(columns, dates.get_indexer(part.frame.index)) if others else columns
        old, new = values[cells], part.frame.to_numpy().T
        clashes[columns] |= (np.abs(old - new) > 0).any(axis=1)
        values[cells] = np.where(np.isnan(old), new, old)
    for site in np.flatnonzero(clashes):
        pieces = [
            (part, at) for part, columns in zip(parts, places, strict=True) for at in np.flatnonzero(columns == site)
        ]
        origin = np.repeat([part.name for part, _ in pieces], [len(part.frame) for part, _ in pieces])
        stacked = pd.concat([part.frame.iloc[:, at] for part, at in pieces]).to_frame(sites[site])
        merged = merge_repeats(stacked, options.repeated, lambda rows, names=origin: (" and ".join(names[rows]), None))  # type: ignore[misc]
        values[site] = merged.reindex(dates).iloc[:, 0]
    return pd.DataFrame(values.T, dates, sites, copy=False)
