"""Event catalogues: long simulations, made in chunks."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, positive_integer
from maxid_jax.files import PathLike
from maxid_jax.inference.parallel import Progress, check_placement, run_tasks
from maxid_jax.margins.result import Margins, TimeCovariates, Times
from maxid_jax.margins.tables import is_numbered
from maxid_jax.models.model import Model
from maxid_jax.notes import Note, warn
from maxid_jax.risk.catalogue_file import CatalogueFile
from maxid_jax.risk.draws import Draw, Draws, Source, draws_of
from maxid_jax.risk.study_area import StudyArea
from maxid_jax.saving import plain
from maxid_jax.simulation.data_scale import require_margins, sites_for
from maxid_jax.simulation.fields.gaussian import TOLERANCE
from maxid_jax.simulation.samplers import Sampler, sampler_for
from maxid_jax.simulation.simulate import checked_key, seed_of
from maxid_jax.spatial.sites import Sites

_VALUES_IN_A_CHUNK = 2**20
_EXACT_UP_TO = 256
_MOST_REPLICATES = 10_000_000
# A process keeps the sampler of its last chunk.
_samplers: dict[tuple[str, int], Sampler] = {}


class _Chunk(NamedTuple):
    identity: str
    draw: int
    model: Model
    sites: Sites
    tolerance: float
    seed: list[int]
    rows: range

    def sampler(self) -> Sampler:
        if (found := _samplers.get((self.identity, self.draw))) is None:
            _samplers.clear()
            found = sampler_for(self.model, self.sites, self.tolerance, exact_up_to=_EXACT_UP_TO)
            _samplers[self.identity, self.draw] = found
        return found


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
    progress: Progress | None = None,
    overwrite: bool = False,
) -> Path:
    """Write many replicates on the data's scale to a NetCDF file, a chunk at a time.

    Until it is complete the file's name ends in `.partial.nc`, and the same call again goes on from there. The values
    do not depend on the workers or on interruptions. They are exact at up to 256 sites, and otherwise come from the
    method "fields" of `simulate`, whose error is warned of and kept in the file.

    Args:
        key: A random key.
        source: A model, a fit, a selection, a bootstrap or a posterior.
        path: The file to write.
        n: The number of replicates, which are blocks: years, for annual maxima.
        sites: By default, those of the fit.
        margins: By default, the fit's own. Without any, the values are uniform. Margins that were fitted to an xarray
            grid give a file on that grid.
        times: One time, or each replicate's, for margins with a trend.
        time_covariates: The covariates at those times.
        draws: Share the replicates among so many draws of the parameters, or your own as in `joint_risk`. By default
            all have the estimates.
        tolerance: As in `simulate`.
        workers: The number of local processes.
        scheduler: The address of a Dask scheduler, in place of `workers`.
        progress: Called with the replicates done and their total.
        overwrite: Replace another file, or another catalogue, at this path.

    Returns:
        The path, for `xarray.open_dataset`.

    Examples:
        >>> sites, model = mx.Sites.from_xy(np.arange(5.0)), mx.make_model("gaussian_copula")
        >>> margins = mx.fit_margins(np.random.default_rng(0).gumbel(20, 3, (50, 5)))
        >>> mx.simulate_catalogue(jax.random.key(0), model, "events.nc", 100, sites=sites, margins=margins).name
        'events.nc'
    """
    _, model, sites, margins = StudyArea.of(source, sites, margins)
    seed, n = seed_of(checked_key(key)), positive_integer("n", n)
    if n > _MOST_REPLICATES:
        raise InputError(f"A catalogue is limited to {_MOST_REPLICATES:,} replicates; got {n:,}.")
    check_placement(workers, scheduler)
    require_margins(margins, times, time_covariates)
    index = _times(times, n, margins)
    found = [Draw(model)] if draws is None else draws_of(source, draws, seed[-1], margins)
    if len(found) > n:
        raise InputError(f"{n} replicates cannot be shared among {len(found)} draws.")
    moved = [None if draw.margins is None else draw.margins.coefficients for draw in found]
    identity = _identity(
        seed, n, tolerance, sites, margins, [draw.model for draw in found], moved, index, time_covariates
    )
    ends, size = np.arange(len(found) + 1) * n // len(found), int(np.clip(_VALUES_IN_A_CHUNK // len(sites), 4, 1024))
    chunks = [
        _Chunk(identity, number, draw.model, sites, tolerance, seed, range(start, min(start + size, ends[number + 1])))
        for number, draw in enumerate(found)
        for start in range(ends[number], ends[number + 1], size)
    ]

    def on_data_scale(number: int, rows: range, u: Floats) -> pd.DataFrame:
        frame = pd.DataFrame(u, index=None if index is None else index[rows], columns=sites.names)
        if (own := found[number].margins or margins) is None:
            return frame
        return own.from_uniform(frame, sites_for(own, sites), time_covariates=_for_rows(time_covariates, rows, n))

    file = CatalogueFile(Path(path), identity, overwrite)
    if file.complete:
        return file.path
    # What is wrong with the model or the margins shows here, before a file is made.
    notes, example = chunks[0].sampler().notes(), on_data_scale(0, range(1), np.full((1, len(sites)), 0.5))
    if margins is None:
        notes += (Note("uniform_scale", "There are no margins, so the catalogue is on the uniform scale."),)
    warn(*notes)
    draw_of_row = np.repeat(np.arange(len(found), dtype=np.int32), np.diff(ends))
    with file.opened(example, sites, margins, [draw.model for draw in found], draw_of_row, index, notes) as written:
        waiting = [chunk for chunk in chunks if not written[chunk.rows.start : chunk.rows.stop].all()]
        done = n - sum(len(chunk.rows) for chunk in waiting)
        with closing(run_tasks(_simulate_chunk, waiting, workers=workers, scheduler=scheduler)) as results:
            for number, rows, u in results:
                file.write(rows, on_data_scale(number, rows, u))
                done += len(rows)
                if progress is not None:
                    progress(done, n)
    _samplers.clear()
    return file.path


def _simulate_chunk(chunk: _Chunk) -> tuple[int, range, Floats]:
    return chunk.draw, chunk.rows, chunk.sampler().uniform(chunk.seed, chunk.rows)


def _times(times: Times, n: int, margins: Margins | None) -> pd.Index | None:
    if times is None:
        if margins is not None and margins.has_trend:
            raise InputError("These margins change with time. Say when, with times=.")
        return None
    if np.ndim(times) and np.shape(times) != (n,):
        raise InputError(f"times must be one time, or one for each of the {n} replicates.")
    index = pd.Index(times) if np.ndim(times) else pd.Index([times]).repeat(n)
    # A chunk with the whole numbers from 0 would pass for one without times.
    return index.astype(float) if index.dtype.kind in "iu" and 0 in index else index


def _for_rows(covariates: TimeCovariates, rows: range, n: int) -> TimeCovariates:
    """Lists, and tables that are only numbered, go by replicate. Other tables go by time, and stay whole."""
    if isinstance(covariates, pd.Series | pd.DataFrame):
        by_row = len(covariates) == n and is_numbered(covariates.index)
        return covariates.iloc[rows].reset_index(drop=True) if by_row else covariates
    if not isinstance(covariates, Mapping):
        return covariates
    listed = {name: pd.Series(one) for name, one in covariates.items() if np.shape(one) == (n,)}
    return {**covariates, **{name: _for_rows(one, rows, n) for name, one in listed.items()}}


def _identity(*parts: object) -> str:
    """A digest of all that decides the values."""

    def text(part: object) -> str:
        if isinstance(part, Mapping):
            return json.dumps({str(name): text(one) for name, one in part.items()})
        if isinstance(part, pd.Index | pd.Series | pd.DataFrame):
            return pd.DataFrame(part).to_csv()
        return json.dumps(plain(part), default=str)

    return hashlib.sha256("\n".join(map(text, parts)).encode()).hexdigest()
