"""The level that a year's maximum stays below with a given probability, when its rows have different laws."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats
from maxid_jax.margins.law import CensoredLaw
from maxid_jax.margins.surface.covariates import LinearModel

_MOST_ROWS = 61
_HALVINGS = 45


class Year(NamedTuple):
    """The parameters (rows, sites, P), their slopes (rows, sites, P, K) in K coefficients, and the covariance."""

    params: Floats
    slopes: Floats
    covariance: Floats

    @classmethod
    def of(
        cls, model: LinearModel, places: pd.DataFrame, rows: pd.DataFrame, coefficients: Floats, covariance: Floats
    ) -> "Year":
        rows = evenly(rows, _MOST_ROWS)
        slopes = np.zeros((len(rows), len(places), len(model.slices), len(coefficients)))
        for parameter, (matrix, part) in enumerate(zip(model.matrices(places, rows), model.slices, strict=True)):
            slopes[:, :, parameter, part] = matrix
        return cls(slopes @ coefficients, slopes, covariance)


def evenly(rows: pd.DataFrame, most: int) -> pd.DataFrame:
    """At most so many rows, evenly spread."""
    count = min(most, len(rows))
    return rows.iloc[((np.arange(count) + 0.5) * len(rows) / count).astype(int)]


def yearly_levels(
    seen: CensoredLaw, year: Year, y: float, log_indices: Floats, index_variances: Floats, reach: Floats
) -> Floats:
    """Each site's level, its standard error, and the ends of its interval. y is a row's reduced level without clusters.

    The ends are the levels at `reach` standard errors along the line of parameters that moves the level most.
    """
    law, floor = seen.law, np.asarray(seen.floor)
    upright = CensoredLaw(law, np.zeros(len(floor)))

    def solve(params: Floats, target: Floats) -> Floats:
        ends = upright.unreduced(target, params)
        low, high = ends.min(axis=0), ends.max(axis=0)
        for _ in range(_HALVINGS * (len(params) > 1)):
            middle = (low + high) / 2
            too_low = np.exp(target - law.reduced(middle, params)).mean(axis=0) > 1
            low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
        return low

    with np.errstate(all="ignore"):
        excess = solve(year.params, y + log_indices)
        own = law.reduced(excess, year.params)
        # Each row moves the level as it moves its own quantile, weighted by its density over its distribution function.
        weights = np.nan_to_num(np.exp(upright.log_density(excess, year.params) + np.exp(-own)))
        moves = np.nan_to_num(law.unreduced_gradient(own, year.params) * weights[..., None])
        gradient = np.einsum("rsp,rspk->sk", moves, year.slopes) / weights.sum(axis=0)[:, None]
        by_index = np.exp(-own).sum(axis=0) / weights.sum(axis=0)
        direction = (year.covariance @ gradient[..., None])[..., 0]
        error = np.sqrt((direction * gradient).sum(axis=1) + by_index**2 * index_variances)
        step, index_step = np.einsum("rspk,sk->rsp", year.slopes, direction), by_index * index_variances
        ends = [
            solve(year.params + (side / error)[:, None] * step, y + log_indices + side / error * index_step)
            for side in (-reach, reach)
        ]
    level, lower, upper = (seen.sign * (floor + one) for one in (excess, *ends[:: int(seen.sign)]))
    return np.array([level, error, lower, upper])
