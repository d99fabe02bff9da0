"""The level that a year's maximum stays below with a given probability, when its rows have different laws."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from maxid_jax.arrays import Flags, Floats
from maxid_jax.margins.floors import Below, quantiles, reduced_values
from maxid_jax.margins.law import CensoredLaw
from maxid_jax.margins.surface.covariates import LinearModel
from maxid_jax.margins.threshold.calendar import spread_rows

_MOST_ROWS = 61
_HALVINGS = 45


class Year(NamedTuple):
    """The parameters (rows, sites, P), their slopes (rows, sites, P, K) in K coefficients, and the covariance."""

    params: Floats
    slopes: Floats
    covariance: Floats
    moments: pd.DataFrame | None = None

    @staticmethod
    def rows_of(moments: pd.DataFrame) -> pd.DataFrame:
        """Enough of a year's rows to stand for all, and more where there are several a day."""
        return evenly(moments, _MOST_ROWS if len(moments) <= 366 else 8 * _MOST_ROWS)

    @classmethod
    def of(
        cls, model: LinearModel, places: pd.DataFrame, rows: pd.DataFrame, coefficients: Floats, covariance: Floats
    ) -> "Year":
        rows = cls.rows_of(rows)
        slopes = np.zeros((len(rows), len(places), len(model.slices), len(coefficients)))
        for parameter, (matrix, part) in enumerate(zip(model.matrices(places, rows), model.slices, strict=True)):
            slopes[:, :, parameter, part] = matrix
        return cls(slopes @ coefficients, slopes, covariance, rows)


def evenly(rows: pd.DataFrame, most: int) -> pd.DataFrame:
    """At most so many rows, evenly spread."""
    return rows.iloc[spread_rows(len(rows), most)]


def yearly_levels(
    seen: CensoredLaw, floors: Below, year: Year, closed: Flags, y: Floats, index_variances: Floats, reach: Floats
) -> Floats:
    """Each site's level, its standard error, and the ends of its interval; only the first, if it is an empirical one.

    y is the reduced level of one row, with clusters allowed for. Rows that are `closed` do not count. The ends are the
    levels at `reach` standard errors along the line of parameters that moves the level most.
    """
    law, used = CensoredLaw(seen.law, seen.floor), ~closed / (~closed).sum(axis=0)

    def solve(params: Floats, target: Floats) -> Floats:
        ends = quantiles(law, floors, np.broadcast_to(target, closed.shape), params)
        low, high = np.where(closed, np.inf, ends).min(axis=0), np.where(closed, -np.inf, ends).max(axis=0)
        for _ in range(_HALVINGS * (len(closed) > 1)):
            middle = (low + high) / 2
            own = reduced_values(law, floors, np.broadcast_to(middle, closed.shape), params, True)
            too_low = np.where(closed, 0.0, used * np.exp(target - own)).sum(axis=0) > 1
            low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
        return low

    with np.errstate(all="ignore"):
        level = solve(year.params, y)
        # In a season whose threshold lies above the level, the tail's slopes at the threshold stand in.
        excess = np.maximum(level - law.floor, np.zeros(closed.shape))
        own = law.law.reduced(excess, year.params)
        # Each row moves the level as it moves its own quantile, weighted by its density over its distribution function.
        weights = np.nan_to_num(np.exp(law.law.log_density(excess, year.params) + np.exp(-own)), posinf=0.0) * used
        weights[~np.isfinite(own)] = 0.0
        moves = np.nan_to_num(law.law.unreduced_gradient(own, year.params) * weights[..., None])
        gradient = np.einsum("rsp,rspk->sk", moves, year.slopes) / weights.sum(axis=0)[:, None]
        by_index = (np.exp(-own) * used).sum(axis=0) / weights.sum(axis=0)
        direction = (year.covariance @ gradient[..., None])[..., 0]
        error = np.sqrt((direction * gradient).sum(axis=1) + by_index**2 * index_variances)
        step, index_step = np.einsum("rspk,sk->rsp", year.slopes, direction), by_index * index_variances
        ends = [
            solve(year.params + (side / error)[:, None] * step, y + side / error * index_step)
            for side in (-reach, reach)
        ]
    found = np.array([seen.sign * level + 0.0, error, *(seen.sign * end for end in ends[:: int(seen.sign)])])
    found[1:, ((excess > 0) * used).sum(axis=0) < 0.5] = np.nan
    return found
