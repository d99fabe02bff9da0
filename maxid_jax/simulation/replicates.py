"""What each replicate of a simulation gets: its time, and its model among those of the source."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from maxid_jax.arrays import Indices
from maxid_jax.errors import InputError
from maxid_jax.frames.times import as_index, as_times
from maxid_jax.margins.result import Margins, TimeCovariates, Times
from maxid_jax.models.model import Model
from maxid_jax.simulation.data_scale import require_margins
from maxid_jax.simulation.sources import ModelSet
from maxid_jax.spatial.changing_range import models_by_row


def replicate_times(models: ModelSet, times: Times, time_covariates: TimeCovariates, n: int) -> pd.Index | None:
    """From one time, or one for each replicate. With seasons, a whole year or no time stands for a year's dates."""
    if not models.changes_in_time:
        require_margins(models.margins, times, time_covariates)
    if np.ndim(times):  # type: ignore[arg-type]
        if np.shape(times) != (n,):  # type: ignore[arg-type]
            raise InputError(
                f"times needs one time, or a value for each of the {n} replicates; its shape is {np.shape(times)}."  # type: ignore[arg-type]
            )
        return times if isinstance(times, pd.Index) else pd.Index(times)
    if (dates := _dates_of_a_year(models.margins, times)) is not None:
        years, rest = divmod(n, len(dates))
        spread = ((np.arange(rest) + 0.5) * len(dates) / max(rest, 1)).astype(int)
        return dates[np.append(np.tile(np.arange(len(dates)), years), spread)]
    return None if times is None else as_index(times).repeat(n)


def _dates_of_a_year(margins: Margins | None, time: Times) -> pd.Index | None:
    if margins is None or not margins.seasonal:
        return None
    if time is None:
        return None if margins.has_trend else margins.reference_year()
    is_year = as_index(time).dtype.kind in "iuf" and as_times(time)[0] % 1 == 0
    return margins.reference_year(int(as_times(time)[0])) if is_year else None


def members_in_turn(models: ModelSet, n: int, seed: Sequence[int]) -> Indices:
    """Each replicate's member, in a random order and in the shares of the weights."""
    rng = np.random.default_rng([*seed, n])
    return rng.permutation(np.repeat(np.arange(len(models.members)), models.shared_out(n, rng.random())))


def at_their_times(
    models: Sequence[Model], chosen: Indices, times: pd.Index | None, time_covariates: TimeCovariates
) -> tuple[list[Model], Indices]:
    """Ordinary models, and which of them each replicate has, if it has the `chosen` one of `models` at its time."""
    if not any(model.changes_in_time for model in models):
        return list(models), chosen
    if times is None and any(
        np.size(one) > 1 for one in dict({} if time_covariates is None else time_covariates).values()
    ):
        times = pd.RangeIndex(len(chosen))
    found: list[Model] = []
    places = np.empty_like(chosen)
    for number, model in enumerate(models):
        for rows, dependence in models_by_row(model.dependence, times, time_covariates):
            own = np.flatnonzero(chosen == number) if times is None else rows[chosen[rows] == number]
            if len(own):
                places[own] = len(found)
                found.append(model._with_dependence(dependence))
    return found, places
