"""Reading the files that the settings name."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from maxid_jax.analysis.output.notes import Notes, about
from maxid_jax.analysis.reading import SITE_OPTIONS, at_least_two, covariates_from, read_data
from maxid_jax.data.files.sources import data_files
from maxid_jax.data.quality import screen
from maxid_jax.data.tables import read_table
from maxid_jax.errors import InputError, list_some
from maxid_jax.spatial.matching import match_sites
from maxid_jax.spatial.sites import Sites
from maxid_jax.workflows.config import Config, locate

_MOST_LISTED = 100


@dataclass(frozen=True)
class Inputs:
    """The table, with the sites' own names on its columns, and what is known of its quality."""

    table: pd.DataFrame
    sites: Sites
    time_covariates: pd.DataFrame | None
    unit: str | None
    suspects: pd.DataFrame
    uniform: dict[str, pd.DataFrame]  # by block size, where they come from files


def input_files(config: Config, folder: Path) -> list[Path]:
    names = [*config.data.file, config.sites.file, config.margins.time_covariates, *_uniform_files(config).values()]
    return [path for name in dict.fromkeys(names) if name is not None for path in data_files(locate(name, folder))]


def _uniform_files(config: Config) -> dict[str, str]:
    pattern = config.margins.uniform_file
    return {} if pattern is None else {block: pattern.replace("{block}", block) for block in config.block_sizes}


def read_inputs(config: Config, folder: Path, notes: Notes) -> Inputs:
    data, settings = [locate(name, folder) for name in config.data.file], config.data
    places = None if config.sites.file is None else locate(config.sites.file, folder)
    options = settings.read_options() | {key: getattr(config.sites, name) for key, name in SITE_OPTIONS.items()}
    with about(on_data=True):
        table, sites = read_data(
            data,
            None if places is None or [places.resolve()] == [path.resolve() for path in data] else places,
            {name: value for name, value in options.items() if value is not None},
            settings.drop,
        )
        unit = settings.unit or table.attrs.get("units")
        files = [path for name in data for path in data_files(name)]
        is_grid = len(sites) > _MOST_LISTED or files[0].suffix.lower().startswith(".nc")
        gathered = len(files) > 1 or files[0].suffix.lower() == ".zip" or settings.variable is not None
        table, suspects, remarks = screen(
            at_least_two(_varying(table, notes, is_grid=is_grid, gathered=gathered)),
            months=config.blocks.months,
            minima=config.blocks.minima,
            drop=settings.drop_suspects,
        )
        covariates = config.margins.time_covariates
        time_covariates = None if covariates is None else covariates_from(locate(covariates, folder))
        uniform = {
            block: _at_sites(read_table(locate(name, folder)), sites) for block, name in _uniform_files(config).items()
        }
    for remark in remarks:
        notes.note(remark)
    if config.margins.kind == "gev" and table.min().min() > 0 and 0.9 < table.max().max() < 1:
        notes.note("Every value lies between 0 and 1. If the data are uniform already, choose the margins 'uniform'.")
    return Inputs(table, sites, time_covariates, unit, suspects, uniform)


def _at_sites(table: pd.DataFrame, sites: Sites) -> pd.DataFrame:
    return table.set_axis(list(match_sites(table.iloc[:1], sites)[1].labels), axis=1)


def _varying(table: pd.DataFrame, notes: Notes, *, is_grid: bool, gathered: bool) -> pd.DataFrame:
    """A cell of a grid may well be masked or always dry, and a station in a download may not measure the variable.

    In the user's own table of a few stations, an empty or stuck one is a mistake.
    """
    empty, constant = table.count() == 0, table.min() == table.max()
    dry = constant & (table.max() == 0)
    for problem, faulty in (("is empty", empty), ("is constant", constant & ~dry), ("is always 0", dry)):
        if faulty.any():
            names = list_some(map(repr, table.columns[faulty]))
            if not (is_grid or faulty is dry or (gathered and faulty is empty)):
                raise InputError(f"Site {names} {problem}. Leave it out with the option drop (--drop).")
            notes.note(f"Site {names} {problem}, and is left out.")
    return table.loc[:, ~(empty | constant)] if (empty | constant).any() else table
