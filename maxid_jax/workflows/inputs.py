"""Reading the files that the settings name."""

import re
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from maxid_jax.data.calendars import show_date
from maxid_jax.data.quality import site_coverage, suspect_values
from maxid_jax.data.site_lists import read_sites
from maxid_jax.data.tables import read_table
from maxid_jax.errors import InputError, list_some
from maxid_jax.spatial.matching import match_sites, positions_by_name
from maxid_jax.spatial.sites import Sites
from maxid_jax.workflows.config import Config, FileOptions, locate
from maxid_jax.workflows.notes import Notes, about

_SHARED_FLAG = re.compile(rf"\(--({'|'.join(name.replace('_', '-') for name in FileOptions.model_fields)})\)")


@dataclass(frozen=True)
class Inputs:
    """The table, with the sites' own names on its columns, and what is known of its quality."""

    table: pd.DataFrame
    sites: Sites
    time_covariates: pd.DataFrame | None
    coverage: pd.DataFrame
    suspects: pd.DataFrame


def input_files(config: Config, folder: Path) -> list[Path]:
    names = [*config.data.file, config.sites.file, config.margins.time_covariates]
    return [locate(name, folder) for name in dict.fromkeys(names) if name is not None]


def read_inputs(config: Config, folder: Path, notes: Notes) -> Inputs:
    with about(on_data=True):
        table = read_table([locate(name, folder) for name in config.data.file], **config.data.read_options())
        if config.data.drop:
            table = table.drop(columns=table.columns[site_positions(config.data.drop, table.columns, "drop")])
        if table.shape[1] < 2:
            raise InputError(f"Dependence needs at least 2 sites, and the data have {table.shape[1]}.")
        sites = match_sites(table.iloc[:1], _read_sites(config, folder))[1]
        table = table.set_axis(list(sites.labels), axis=1)
        for problem, faulty in (("is empty", table.count() == 0), ("is constant", table.min() == table.max())):
            if faulty.any():
                names = list_some(map(repr, table.columns[faulty]))
                raise InputError(f"Site {names} {problem}. Leave it out with the option drop (--drop).")
        months = config.blocks.months
        coverage, suspects = site_coverage(table, months=months), suspect_values(table, months=months)
        covariates = config.margins.time_covariates
        time_covariates = None if covariates is None else _by_year_or_date(read_table(locate(covariates, folder)))
    if len(suspects):
        first = suspects.iloc[0]
        notes.note(
            f"{len(suspects)} suspect value{'s' * (len(suspects) > 1)}, such as {first['value']:g} at site "
            f"{first['site']!r} ({show_date(first['date'])}). The report lists them; none was changed."
        )
    if config.margins.kind == "gev" and table.min().min() > 0 and 0.9 < table.max().max() < 1:
        notes.note("Every value lies between 0 and 1. If the data are uniform already, choose the margins 'uniform'.")
    return Inputs(table, sites, time_covariates, coverage, suspects)


def site_positions(names: list[str], among: pd.Index, option: str) -> list[int]:
    try:
        return positions_by_name([name.strip() for name in names], list(among))
    except InputError as error:
        raise InputError(f"In the option {option}: {str(error).replace('the column(s) ', '')}") from None


def _read_sites(config: Config, folder: Path) -> Sites:
    """From their own file, or else from the data's, which is then read with the data's options."""
    source = locate(config.sites.file or config.data.file[0], folder)
    options = config.sites.model_dump(exclude={"file"}, exclude_none=True)
    if source.resolve() == locate(config.data.file[0], folder).resolve():
        options = {**config.data.model_dump(include=set(FileOptions.model_fields), exclude_none=True), **options}
    try:
        return read_sites(source, **options)
    except InputError as error:
        if config.sites.file is None:
            raise InputError(f"Name a file of the sites' coordinates, with --sites or in [sites]. {error}") from None
        raise InputError(_SHARED_FLAG.sub(r"(--sites-\1)", str(error))) from None


def _by_year_or_date(table: pd.DataFrame) -> pd.DataFrame:
    """A covariate with a row for each year then holds for the whole of that year."""
    yearly = isinstance(table.index, pd.DatetimeIndex) and table.index.is_year_start.all()
    return table.set_axis(table.index.year) if yearly else table
