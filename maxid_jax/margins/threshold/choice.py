"""The numbers by which a threshold is chosen (Coles, 2001, section 4.3)."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.errors import InputError
from maxid_jax.margins.law import CensoredLaw
from maxid_jax.margins.rounding.result import Rounding
from maxid_jax.margins.threshold.clusters import extremal_indices, inflation_of, stretches
from maxid_jax.margins.threshold.estimates import checked_quantile, pareto_by_site
from maxid_jax.margins.threshold.pareto import GeneralisedPareto
from maxid_jax.margins.threshold.setting import Thresholds, intervals_over

_FEWEST = 15


def stability_table(series: pd.Series, quantiles: ArrayLike | None = None, *, minima: bool = False) -> pd.DataFrame:
    """For each threshold, what should be linear or constant above a good one, with errors that allow for clusters.

    `modified_scale` is scale - shape (threshold - the lowest threshold).
    """
    sign = -1.0 if minima else 1.0
    column = sign * series.to_numpy(dtype=float)[:, None]
    if np.isnan(column).all():
        raise InputError(f"Site {series.name!r} is empty: all its values are missing.")
    given = 1 - np.geomspace(0.2, 0.002, 25) if quantiles is None else np.ravel(quantiles)
    rounding = Rounding.found_in(column)
    tried = [Thresholds.fixed(column, False, rounding, checked_quantile(one, minima), None) for one in given]
    levels = np.unique([one.levels for one in tried])
    levels = levels[(column > levels).sum(axis=0) >= _FEWEST]
    if not levels.size:
        raise InputError(f"Site {series.name!r} has no threshold with {_FEWEST} values beyond it.")
    values = np.broadcast_to(column, (len(column), len(levels)))
    log_index, variance = extremal_indices(values > levels, ~np.isnan(values), series.index)
    rounding = tried[-1].rounding and tried[-1].rounding.at(np.zeros(len(levels), dtype=np.intp))
    taken = intervals_over(values, CensoredLaw(GeneralisedPareto(), levels), rounding)
    found = pareto_by_site(*taken, None, inflation_of(log_index))[0]
    exceeds, scale, shape = values > levels, np.exp(found.estimates[:, 1]), found.estimates[:, 2]
    excesses, count, rise = np.where(exceeds, values - levels, 0.0), exceeds.sum(axis=0), levels - levels[0]
    mean = excesses.sum(axis=0) / count
    residuals = np.add.reduceat(excesses - mean * exceeds, np.flatnonzero(np.diff(stretches(len(column)), prepend=-1)))
    gradient = np.column_stack([0 * scale, scale, -rise])
    columns = {
        "exceedances": count,
        "quantile": 1 - count / np.isfinite(column).sum(),
        "mean_excess": mean,
        "mean_excess_se": np.linalg.norm(residuals, axis=0) / count,
        "modified_scale": np.where(found.converged, scale - shape * rise, np.nan),
        "modified_scale_se": np.sqrt(np.einsum("si,sij,sj->s", gradient, found.covariances, gradient)),
        "shape": np.where(found.converged, shape, np.nan),
        "shape_se": np.sqrt(found.covariances[:, 2, 2]),
        "extremal_index": np.exp(log_index),
        "extremal_index_se": np.exp(log_index) * np.sqrt(variance),
    }
    return pd.DataFrame(columns, index=pd.Index(sign * levels, name="threshold"))
