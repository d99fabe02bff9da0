"""New data like those of a fit: simulated or drawn by blocks, and put through refitted margins."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from maxid_jax.arrays import Floats, Indices
from maxid_jax.errors import InputError
from maxid_jax.inference.observations import Observations
from maxid_jax.margins.result import Margins
from maxid_jax.models.model import Model
from maxid_jax.simulation.simulate import checked_key, simulate
from maxid_jax.spatial.changing_range import models_by_row
from maxid_jax.spatial.sites import Sites

_MOST_REDRAWS = 200


def generator_of(key: jax.Array) -> np.random.Generator:
    """A NumPy generator that depends only on the key."""
    return np.random.default_rng(np.asarray(jax.random.key_data(checked_key(key))).tolist())


def simulate_rows(key: jax.Array, model: Model, data: Observations, copies: int = 1) -> Floats:
    """Copies by rows by sites, each row drawn from the model of its own time."""
    rows, record = len(data.u), data.record
    if not model.dependence.row_covariates:
        return np.asarray(simulate(key, model, data.sites, n=copies * rows)).reshape(copies, rows, -1)
    u = np.empty((copies, *data.u.shape))
    for number, (own, dependence) in enumerate(models_by_row(model.dependence, record.index, record.time_covariates)):
        # Rounded up to a power of two, so that few sizes are compiled.
        count, now = copies * len(own), model._with_dependence(dependence)
        drawn = simulate(jax.random.fold_in(key, number), now, data.sites, n=1 << (count - 1).bit_length())
        u[:, own] = np.asarray(drawn)[:count].reshape(copies, len(own), -1)
    return u


def simulate_fittable(
    rng: np.random.Generator,
    model: Model,
    sites: Sites | Observations,
    present: NDArray[np.bool_],
    censor: Floats | float = 0.0,
) -> Floats:
    """Draws at some sites, or at the sites and times of some data, with NaN where `present` is false.

    Data with a value in a model's point mass have no likelihood, so such a replicate is drawn again, unless the
    censoring hides it.
    """
    u, again = np.empty(present.shape), np.ones(len(present), dtype=bool)
    for _ in range(_MOST_REDRAWS):
        # Always the whole shape, which is then compiled once.
        key = jax.random.key(rng.integers(2**63))
        drawn = (
            simulate(key, model, sites, n=len(u)) if isinstance(sites, Sites) else simulate_rows(key, model, sites)[0]
        )
        u[again] = np.where(present, np.asarray(drawn), np.nan)[again]
        again = _in_point_mass(model, np.nanmin(np.maximum(u, censor), axis=1, initial=1.0))
        if not again.any():
            return u
    raise InputError(f"Nearly every draw of {model!r} lies in its point mass.")


def _in_point_mass(model: Model, lowest: Floats) -> NDArray[np.bool_]:
    family, values = model.family, model.all_params
    if not family.floors(1.0):
        return np.zeros(len(lowest), dtype=bool)
    floors = (family.floors(-np.log(u) * (1 + 1e-9)) for u in lowest)
    return np.array([any(float(values[name]) <= floor for name, floor in row.items()) for row in floors])


def block_rows(rng: np.random.Generator, count: int, length: int) -> Indices:
    """`count` row numbers, in runs of `length` that wrap round the end, so that every row is equally likely."""
    starts = rng.integers(count, size=-(-count // length))
    return ((starts[:, None] + np.arange(length)) % count).ravel()[:count]


class Resample(NamedTuple):
    u: Floats
    margins_converged: bool = True
    levels: Floats | float = 0.0  # by site: the top of a pile, or a threshold, in these uniform values
    rows: Indices | None = None  # those of the data at whose times the values stand, if not in the same order


def through_margins(u: Floats, sites: Sites, margins: Margins, index: pd.Index | None = None) -> Resample:
    """What `u` becomes when its maxima under `margins` get margins of their own: at `index`, or the fitted times."""
    maxima = margins.from_uniform(pd.DataFrame(u, index, sites.names))
    refitted = margins.refit(maxima, warn=False)
    # Site by site, L-moments stand in for a fit that fails, as they would for the real data.
    if not refitted.converged and not refitted.by_site:
        raise InputError("The refit of the margins did not converge.")
    return Resample(np.asarray(refitted.to_uniform(maxima)), refitted.converged, refitted.censoring_levels(maxima))


def through_ranks(u: Floats, data: Observations) -> Resample:
    """The ranks of `u`. Where it repeats a censored pile of `data`, that stays censored whatever its size."""
    lowest = np.nanmin(data.u, axis=0)
    piled = (lowest <= data.levels) & ((data.u == lowest).sum(axis=0) > 1)
    tops = ((u == lowest).sum(axis=0) + 0.5) / (np.isfinite(u).sum(axis=0) + 1)
    return Resample(ranks_of(u), levels=piled * tops)


def ranks_of(u: Floats) -> Floats:
    """`rank_transform` without its checks."""
    frame = pd.DataFrame(u)
    return frame.rank().to_numpy() / (frame.count().to_numpy() + 1)
