"""Simulated records: dated values in the data's unit."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from maxid_jax.errors import InputError, positive_integer
from maxid_jax.frames import row_times
from maxid_jax.frames.times import as_times
from maxid_jax.margins.result import Margins, TimeCovariates
from maxid_jax.notes import Note, kind_of, warn
from maxid_jax.progress import Progress, reporting
from maxid_jax.risk.draws import Draw
from maxid_jax.simulation.data_scale import sites_for
from maxid_jax.simulation.simulate import MAX_VALUES, checked_key, seed_of
from maxid_jax.simulation.sources import ModelSet, Source
from maxid_jax.spatial.sites import Sites
from maxid_jax.temporal.fitting import space_time_of
from maxid_jax.temporal.paths import processes_of, uniform_parts
from maxid_jax.temporal.process import Process, model_in
from maxid_jax.temporal.result import SpaceTime, models_in_time

FIRST_YEAR = 2001
_PART_VALUES = 1 << 22


class Setting:
    """What records, return periods and events need of a source: its models in time, sites, margins and climate."""

    def __init__(
        self,
        source: Source,
        sites: Sites | None,
        margins: Margins | None,
        time: float | None,
        time_covariates: TimeCovariates,
        progress: Progress,
    ) -> None:
        self.space_time: SpaceTime = space_time_of(source, progress)
        self.models = ModelSet.of(models_in_time(source, self.space_time), sites, margins)
        self.sites, self.margins, self.clock = self.models.sites, self.models.margins, self.space_time.clock
        self.record = None if self.models.fit is None else self.models.fit.data.record
        self.time, self.time_covariates = time, time_covariates
        if time is not None and not (isinstance(time, int | float | np.number) and np.isfinite(time)):
            raise InputError(f"time must be one year, such as 2020; got {time!r}.")

    @property
    def changes(self) -> bool:
        """Whether the law differs from year to year."""
        return self.range_changes or (self.margins is not None and self.margins.has_trend)

    @property
    def range_changes(self) -> bool:
        return any(member.model.dependence.row_covariates for member in self.models.members)

    @property
    def year(self) -> int:
        """The year whose climate is meant: as given, or the last of the record."""
        if self.time is not None:
            return int(np.floor(self.time))
        return FIRST_YEAR if self.record is None else int(np.nanmax(self.record.times))

    @property
    def doubts(self) -> tuple[Note, ...]:
        """The failed checks, which every result and file must repeat."""
        own = (note for note in self.space_time.notes if kind_of(note) == "failed_check")
        return (*self.models.failed_checks, *own)

    def processes(self, year: float) -> list[Process]:
        return processes_of(self.space_time, self.sites, year, self.time_covariates)

    def process_under(self, draw: Draw, number: int) -> Process:
        """A draw of the law of one step, joined with a replicate of its fit in time."""
        replicates = self.space_time.members[draw.member].replicates
        model, memory = model_in(draw.model, self.year, self.time_covariates), replicates[number % len(replicates)]
        return Process(model, memory, self.sites, self.space_time.knots, rough=True)

    def on_data_scale(self, u: np.ndarray, dates: pd.Index, *, held: bool) -> np.ndarray:
        """With `held`, every year has the climate of `year`."""
        if self.margins is None:
            return u
        dates = self.clock.in_year(dates, self.year) if held and self.changes else row_times(dates)
        table, sites = pd.DataFrame(u, dates, self.sites.names), sites_for(self.margins, self.sites)
        return np.asarray(self.margins.from_uniform(table, sites, time_covariates=self.time_covariates))

    def table(self, values: np.ndarray, dates: pd.Index) -> pd.DataFrame:
        table = pd.DataFrame(values, dates, self.sites.names, copy=False)
        if self.record is not None and self.margins is not None and self.record.unit:
            table.attrs["units"] = self.record.unit
        if self.margins is not None and self.margins.minima:
            table.attrs["minima"] = True
        if self.doubts:
            table.attrs["notes"] = list(map(str, self.doubts))
        return table


def simulate_record(
    key: Array,
    source: Source,
    dates: Any = None,
    *,
    years: int | None = None,
    sites: Sites | None = None,
    margins: Margins | None = None,
    time: float | None = None,
    time_covariates: TimeCovariates = None,
    in_parts: bool = False,
    progress: Progress = True,
) -> pd.DataFrame | Iterator[pd.DataFrame]:
    """Simulate a dated record in the data's unit, whose events last, move and follow the seasons.

    Each day has the law that was fitted to single days. The record is drawn in independent stretches of about 11 years,
    each from one of the source's models, by their weights.

    Args:
        key: A random key, such as `jax.random.key(0)`.
        source: An analysis of dated rows at a regular step; or a selection or a fit of them.
        dates: The dates to simulate, with any gaps. By default those of the source's own record.
        years: In place of `dates`, so many years from 2001 on, each with the part of the year that the record covers.
        sites: In place of the source's own. New sites need margins that reach them.
        margins: In place of the source's own. Without any, the values are uniform.
        time: Where the climate changes, the year whose climate all dates get. By default `dates` have their own, and
            `years` have that of the record's last year.
        time_covariates: Their values at these dates, or in that year, if they are not the fitted ones.
        in_parts: Give the record as consecutive tables of some tens of megabytes, so that any length fits in memory.
        progress: Whether to show progress on standard error; or a function of the steps done and wanted.

    Returns:
        A table of dates by sites; with `in_parts`, an iterator of such tables.

    Examples:
        >>> sites, days = mx.Sites.from_xy(np.arange(4.0)), pd.date_range("2001", "2004-12-31")
        >>> u = mx.simulate(jax.random.key(0), mx.make_model("gaussian_copula", range=5), sites, n=len(days))
        >>> fit = mx.fit("gaussian_copula", pd.DataFrame(np.asarray(u), days), sites)
        >>> mx.simulate_record(jax.random.key(1), fit, pd.date_range("2030", "2030-12-31")).shape
        (365, 4)
    """
    seed, setting = seed_of(checked_key(key)), Setting(source, sites, margins, time, time_covariates, progress)
    if years is not None and dates is not None:
        raise InputError("Give either dates or years.")
    if years is not None:
        years = positive_integer("years", years)
        rows, parts = years * int(setting.clock.years(FIRST_YEAR)[1].sum()), _of_years(setting, years, seed)
    else:
        index = _checked_dates(dates, setting)
        rows, parts = len(index), _at_dates(setting, index, setting.clock.positions(index), seed)
    warn(*setting.doubts)
    if in_parts:
        return (table for _, table in parts)
    if rows * len(setting.sites) > MAX_VALUES:
        raise InputError(
            f"One table is limited to {MAX_VALUES:,} values; got {rows:,} dates at {len(setting.sites):,} sites. "
            "Use in_parts=True."
        )
    if years is not None:
        dates, in_season, _ = setting.clock.years(FIRST_YEAR, years)
        index = dates[in_season]
    values, done = np.empty((len(index), len(setting.sites))), 0
    with reporting(progress, "Simulating a record") as report:
        for places, table in parts:
            values[places], done = table.to_numpy(), done + len(table)
            report(done, len(index))
    return setting.table(values, index)


def _checked_dates(dates: Any, setting: Setting) -> pd.Index:
    if dates is None:
        if setting.record is None:
            raise InputError("Give dates, or a number of years.")
        return setting.record.index
    if np.ndim(dates) != 1 or not len(dates):
        raise InputError("dates must be a list of dates. For a number of years, use years=.")
    index = dates if isinstance(dates, pd.Index) else pd.Index(np.asarray(dates))
    if len(outside := index[~setting.clock.in_season(index)]):
        warn(
            f"The record covers {setting.clock.covers}, and {len(outside):,} of these dates lie outside that season. "
            "Nothing is known of them, so their values are an extrapolation.",
            depth=2,
        )
    return index


def _at_dates(
    setting: Setting, dates: pd.Index, positions: np.ndarray, seed: list[int]
) -> Iterator[tuple[np.ndarray, pd.DataFrame]]:
    held = setting.time is not None
    # A range that changes is that of each calendar year, so the years are drawn apart.
    years = np.full(len(dates), setting.year) if held or not setting.range_changes else np.floor(as_times(dates))
    for number, year in enumerate(np.unique(years)):
        own, processes = np.flatnonzero(years == year), setting.processes(year)
        for rows, u in uniform_parts(setting.space_time, processes, positions[own], [*seed, number]):
            part = dates[own[rows]]
            yield own[rows], setting.table(setting.on_data_scale(u, part, held=held), part)


def _of_years(setting: Setting, years: int, seed: list[int]) -> Iterator[tuple[np.ndarray, pd.DataFrame]]:
    processes, done = setting.processes(setting.year), 0
    at_once = max(_PART_VALUES // (int(setting.clock.years(FIRST_YEAR)[1].sum()) * len(setting.sites)), 1)
    for first in range(0, years, at_once):
        dates, in_season, _ = setting.clock.years(FIRST_YEAR + first, min(at_once, years - first))
        dates, positions = dates[in_season], np.flatnonzero(in_season)
        for rows, u in uniform_parts(setting.space_time, processes, positions, [*seed, first]):
            yield done + rows, setting.table(setting.on_data_scale(u, dates[rows], held=True), dates[rows])
        done += len(dates)
