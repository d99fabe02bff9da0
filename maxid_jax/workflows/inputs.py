"""Reading the files that the settings name."""

import re
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from maxid_jax.analysis.output.notes import Notes, about
from maxid_jax.data.blocks.calendars import show_date
from maxid_jax.data.files.sources import data_files
from maxid_jax.data.quality import site_coverage, suspect_values
from maxid_jax.data.site_lists import read_sites
from maxid_jax.data.tables import read_table
from maxid_jax.errors import InputError, list_some
from maxid_jax.notes import for_command_line
from maxid_jax.spatial.matching import match_sites, positions_by_name
from maxid_jax.spatial.sites import Sites
from maxid_jax.workflows.config import Config, FileOptions, locate

_SHARED_FLAG = re.compile(rf"\(--({'|'.join(name.replace('_', '-') for name in FileOptions.model_fields)})\)")
_MOST_LISTED = 100


@dataclass(frozen=True)
class Inputs:
    """The table, with the sites' own names on its columns, and what is known of its quality."""

    table: pd.DataFrame
    sites: Sites
    time_covariates: pd.DataFrame | None
    coverage: pd.DataFrame
    suspects: pd.DataFrame
    uniform: dict[str, pd.DataFrame]  # by block size, where they come from files


def input_files(config: Config, folder: Path) -> list[Path]:
    names = [*config.data.file, config.sites.file, config.margins.time_covariates, *_uniform_files(config).values()]
    return [path for name in dict.fromkeys(names) if name is not None for path in data_files(locate(name, folder))]


def _uniform_files(config: Config) -> dict[str, str]:
    pattern = config.margins.uniform_file
    return {} if pattern is None else {block: pattern.replace("{block}", block) for block in config.block_sizes}


def read_inputs(config: Config, folder: Path, notes: Notes) -> Inputs:
    with about(on_data=True):
        table = read_table([locate(name, folder) for name in config.data.file], **config.data.read_options())
        if config.data.drop:
            table = table.drop(columns=table.columns[site_positions(config.data.drop, table.columns, "drop")])
        sites = match_sites(_at_least_two(table).iloc[:1], _read_sites(config, folder))[1]
        is_grid = len(sites) > _MOST_LISTED or input_files(config, folder)[0].suffix.lower().startswith(".nc")
        table = _at_least_two(_varying(table.set_axis(list(sites.labels), axis=1), is_grid, notes))
        months = config.blocks.months
        coverage, suspects = site_coverage(table, months=months), suspect_values(table, months=months)
        covariates = config.margins.time_covariates
        time_covariates = None if covariates is None else _by_year_or_date(read_table(locate(covariates, folder)))
        uniform = {
            block: _at_sites(read_table(locate(name, folder)), sites) for block, name in _uniform_files(config).items()
        }
    if len(suspects):
        first = suspects.iloc[0]
        notes.note(
            f"{len(suspects)} suspect value{'s' * (len(suspects) > 1)}, such as {first['value']:g} at site "
            f"{first['site']!r} ({show_date(first['date'])}). The report lists them; none was changed."
        )
    if config.margins.kind == "gev" and table.min().min() > 0 and 0.9 < table.max().max() < 1:
        notes.note("Every value lies between 0 and 1. If the data are uniform already, choose the margins 'uniform'.")
    return Inputs(table, sites, time_covariates, coverage, suspects, uniform)


def _at_sites(table: pd.DataFrame, sites: Sites) -> pd.DataFrame:
    return table.set_axis(list(match_sites(table.iloc[:1], sites)[1].labels), axis=1)


def _at_least_two(table: pd.DataFrame) -> pd.DataFrame:
    if table.shape[1] < 2:
        raise InputError(f"Dependence needs at least 2 sites, and the data have {table.shape[1]}.")
    return table


def _varying(table: pd.DataFrame, is_grid: bool, notes: Notes) -> pd.DataFrame:
    """A cell of a grid may well be masked or always dry. Among a few stations, an empty or stuck one is a mistake."""
    empty, constant = table.count() == 0, table.min() == table.max()
    dry = constant & (table.max() == 0)
    for problem, faulty in (("is empty", empty), ("is constant", constant & ~dry), ("is always 0", dry)):
        if faulty.any():
            names = list_some(map(repr, table.columns[faulty]))
            if not is_grid and faulty is not dry:
                raise InputError(f"Site {names} {problem}. Leave it out with the option drop (--drop).")
            notes.note(f"Site {names} {problem}, and is left out.")
    return table.loc[:, ~(empty | constant)] if (empty | constant).any() else table


def site_positions(names: list[str], among: pd.Index, option: str) -> list[int]:
    try:
        return positions_by_name([name.strip() for name in names], list(among))
    except InputError as error:
        raise InputError(f"In the option {option}: {str(error).replace('the column(s) ', '')}") from None


def _read_sites(config: Config, folder: Path) -> Sites:
    """From their own file, or else from the data's, which is then read with the data's options."""
    data = [locate(name, folder) for name in config.data.file]
    source = data if config.sites.file is None else [locate(config.sites.file, folder)]
    options = config.sites.model_dump(exclude={"file"}, exclude_none=True)
    if source[0].resolve() == data[0].resolve():
        options = {**config.data.model_dump(include=set(FileOptions.model_fields), exclude_none=True), **options}
    try:
        return read_sites(source, **options)
    except InputError as error:
        reason = for_command_line(error)
        if config.sites.file is None:
            raise InputError(f"Name a file of the sites' coordinates, with --sites or in [sites]. {reason}") from None
        raise InputError(_SHARED_FLAG.sub(r"(--sites-\1)", reason)) from None


def _by_year_or_date(table: pd.DataFrame) -> pd.DataFrame:
    """A covariate with a row for each year then holds for the whole of that year."""
    yearly = isinstance(table.index, pd.DatetimeIndex) and table.index.is_year_start.all()
    return table.set_axis(table.index.year) if yearly else table
