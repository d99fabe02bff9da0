"""Event catalogues: long simulations, made in chunks."""

import json
from collections.abc import Mapping
from contextlib import closing
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from maxid_jax.arrays import Floats, Indices
from maxid_jax.errors import InputError, positive_integer
from maxid_jax.files import PathLike
from maxid_jax.inference.parallel import check_placement, run_tasks
from maxid_jax.margins.result import Margins, TimeCovariates, Times
from maxid_jax.margins.tables import is_numbered
from maxid_jax.models.model import Model
from maxid_jax.notes import Note, warn
from maxid_jax.progress import Progress, reporting
from maxid_jax.risk.catalogue_file import CatalogueFile, earlier_identity, laid_out
from maxid_jax.risk.catalogue_format import identity_of
from maxid_jax.risk.draws import Draw, Draws, draws_from
from maxid_jax.simulation.data_scale import sites_for
from maxid_jax.simulation.fields.gaussian import TOLERANCE
from maxid_jax.simulation.replicates import at_their_times, members_in_turn, replicate_times
from maxid_jax.simulation.samplers import Sampler, sampler_for
from maxid_jax.simulation.simulate import checked_key, seed_of
from maxid_jax.simulation.sources import ModelSet, Source
from maxid_jax.spatial.sites import Sites

_VALUES_IN_A_CHUNK = 2**20
_EXACT_UP_TO = 256
_MOST_REPLICATES = 10_000_000
# A process keeps its last samplers: enough for the members of a selection, which take turns.
_SAMPLERS_KEPT = 8
_samplers: dict[tuple[str, int], Sampler] = {}


class Chunk(NamedTuple):
    """Some replicates. Each has the one of the numbered `models` that is `chosen` for it."""

    identity: str
    models: dict[int, Model]
    chosen: Indices
    sites: Sites
    tolerance: float
    seed: list[int]
    rows: range

    def sampler(self, number: int) -> Sampler:
        if (found := _samplers.get((self.identity, number))) is None:
            model, own = self.models[number], [one for (name, _), one in _samplers.items() if name == self.identity]
            if len(own) != len(_samplers) or len(own) >= _SAMPLERS_KEPT or len(self.models) == 1:
                _samplers.clear()
            found = sampler_for(model, self.sites, self.tolerance, exact_up_to=_EXACT_UP_TO)
            _samplers[self.identity, number] = found
        return found

    def notes(self) -> tuple[Note, ...]:
        """What is inexact, for the first few models."""
        return tuple(dict.fromkeys(note for number in list(self.models)[:4] for note in self.sampler(number).notes()))

    def uniform(self) -> Floats:
        u, start = np.empty((len(self.rows), len(self.sites))), self.rows.start
        for number in self.models:
            own = np.flatnonzero(self.chosen == number)
            u[own] = self.sampler(number).uniform(self.seed, range(start, start + len(own)))
            start += len(own)
        return u


def rows_in_a_chunk(sites: Sites) -> int:
    return int(np.clip(_VALUES_IN_A_CHUNK // len(sites), 4, 1024))


def forget_samplers() -> None:
    _samplers.clear()


def simulate_catalogue(
    key: Array,
    source: Source,
    path: PathLike,
    n: int,
    *,
    sites: Sites | None = None,
    margins: Margins | None = None,
    times: Times = None,
    time_covariates: TimeCovariates = None,
    draws: int | Draws | None = None,
    tolerance: float = TOLERANCE,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = None,
    overwrite: bool = False,
) -> Path:
    """Write many replicates on the data's scale to a NetCDF file, a chunk at a time.

    Until it is complete the file's name ends in `.partial.nc`, and the same call again goes on from there. The values
    do not depend on the workers or on interruptions. They are exact at up to 256 sites, and otherwise come from the
    method "fields" of `simulate`, whose error is warned of and kept in the file.

    Args:
        key: A random key.
        source: A model, a fit, a selection, a bootstrap, a posterior or an analysis. Weighted models share
            the replicates by their weights.
        path: The file to write.
        n: The number of replicates, which are blocks: years, for annual maxima.
        sites: By default, those of the source.
        margins: By default, the source's own. Without any, the values are uniform. Margins that were fitted to an
            xarray grid give a file on that grid.
        times: One time, or each replicate's, where the margins or the dependence change. With seasonal margins the
            replicates by default run through the dates of a year.
        time_covariates: The covariates at those times.
        draws: Share the replicates among so many draws of the parameters, or your own as in `joint_risk`. By default
            all have the estimates.
        tolerance: As in `simulate`.
        workers: The number of local processes.
        scheduler: The address of a Dask scheduler, in place of `workers`.
        progress: Whether to show progress on standard error; or a function of the replicates done and wanted.
        overwrite: Replace another file, or another catalogue, at this path.

    Returns:
        The path, for `xarray.open_dataset`.

    Examples:
        >>> sites, model = mx.Sites.from_xy(np.arange(5.0)), mx.make_model("gaussian_copula")
        >>> margins = mx.fit_margins(np.random.default_rng(0).gumbel(20, 3, (50, 5)))
        >>> mx.simulate_catalogue(jax.random.key(0), model, "events.nc", 100, sites=sites, margins=margins).name
        'events.nc'
    """
    models = ModelSet.of(source, sites, margins)
    sites, margins = models.sites, models.margins
    seed, n = seed_of(checked_key(key)), positive_integer("n", n)
    if n > _MOST_REPLICATES:
        raise InputError(f"A catalogue is limited to {_MOST_REPLICATES:,} replicates; got {n:,}.")
    check_placement(workers, scheduler)
    if times is None and margins is not None and margins.has_trend:
        raise InputError("These margins change with time. Say when, with times=.")
    index = replicate_times(models, times, time_covariates, n)
    if index is not None and index.dtype.kind in "iu" and 0 in index:
        # A chunk with the whole numbers from 0 would pass for one without times.
        index = index.astype(float)
    if draws is None:
        found, ends = [Draw(member.model) for member in models.members], np.array([0, n])
        draw_of_row = members_in_turn(models, n, seed)
    else:
        found = draws_from(models, draws, seed[-1], with_margins=True)
        if len(found) > n:
            raise InputError(f"{n} replicates cannot be shared among {len(found)} draws.")
        ends = np.arange(len(found) + 1) * n // len(found)
        draw_of_row = np.repeat(np.arange(len(found)), np.diff(ends))
    drawn, moved = [draw.model for draw in found], [draw.margins and draw.margins.coefficients for draw in found]
    shares = np.bincount(draw_of_row)
    identity = identity_of(seed, shares, tolerance, sites, margins, drawn, moved, index, time_covariates)
    ordinary, chosen = at_their_times(drawn, draw_of_row, index, time_covariates)
    size, chunks = rows_in_a_chunk(sites), []
    for first, end in pairwise(ends.tolist()):
        for rows in (range(start, min(start + size, end)) for start in range(first, end, size)):
            own = {number: ordinary[number] for number in np.unique(chosen[rows]).tolist()}
            chunks.append(Chunk(identity, own, chosen[rows], sites, tolerance, seed, rows))

    def on_data_scale(rows: range, u: Floats) -> pd.DataFrame:
        frame = pd.DataFrame(u, index=None if index is None else index[rows], columns=sites.names)
        if (own := found[draw_of_row[rows.start]].margins or margins) is None:
            return frame
        return own.from_uniform(frame, sites_for(own, sites), time_covariates=_for_rows(time_covariates, rows, n))

    def values_of(number: int) -> np.ndarray:
        return laid_out(models, on_data_scale(*_simulate_chunk(chunks[number])))

    described = json.dumps([model.to_dict() for model in drawn])
    earlier = earlier_identity(Path(path), described, [chunk.rows for chunk in chunks], values_of)
    file = CatalogueFile(Path(path), earlier or identity, overwrite)
    if file.complete:
        warn(*models.failed_checks)
        return file.path
    # What is wrong with the model or the margins shows here, before a file is made.
    notes = (*models.failed_checks, *chunks[0].notes())
    on_data_scale(range(1), np.full((1, len(sites)), 0.5))
    if margins is None:
        notes += (Note("uniform_scale", "There are no margins, so the catalogue is on the uniform scale."),)
    warn(*notes)
    along: dict[str, tuple] = {"replicate": ("replicate", np.arange(n))}
    if len(found) > 1:
        along["draw"] = ("replicate", draw_of_row.astype(np.int32), {"long_name": "place among the models"})
    if index is not None:
        along["time"] = ("replicate", index.to_numpy(), _time_attributes(index))
    title = "Independent replicates of a model of spatial extremes"
    with file.opened(models, along, title, notes, {"models": described}) as written:
        waiting = [chunk for chunk in chunks if not written[chunk.rows.start : chunk.rows.stop].all()]
        done = n - sum(len(chunk.rows) for chunk in waiting)
        tasks = run_tasks(_simulate_chunk, waiting, workers=workers, scheduler=scheduler)
        with closing(tasks) as results, reporting(progress, "Simulating") as report:
            for rows, u in results:
                file.write(rows, on_data_scale(rows, u))
                report(done := done + len(rows), n)
    forget_samplers()
    return file.path


def _simulate_chunk(chunk: Chunk) -> tuple[range, Floats]:
    return chunk.rows, chunk.uniform()


def _time_attributes(index: pd.Index) -> dict[str, str]:
    if index.dtype.kind in "iuf":
        return {"long_name": "year or other time at which the model holds"}
    return {"standard_name": "time", "units_metadata": "leap_seconds: none"}


def _for_rows(covariates: TimeCovariates, rows: range, n: int) -> TimeCovariates:
    """Lists, and tables that are only numbered, go by replicate. Other tables go by time, and stay whole."""
    if isinstance(covariates, pd.Series | pd.DataFrame):
        by_row = len(covariates) == n and is_numbered(covariates.index)
        return covariates.iloc[rows].reset_index(drop=True) if by_row else covariates
    if not isinstance(covariates, Mapping):
        return covariates
    listed = {name: pd.Series(one) for name, one in covariates.items() if np.shape(one) == (n,)}
    return {**covariates, **{name: _for_rows(one, rows, n) for name, one in listed.items()}}
