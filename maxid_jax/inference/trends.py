"""Trends in what the rows of the data show, along covariates of the rows."""

from collections.abc import Sequence

import numpy as np
from scipy.special import fdtrc, ndtri

from maxid_jax.arrays import Floats
from maxid_jax.errors import list_some
from maxid_jax.inference.observations import Observations
from maxid_jax.inference.sandwich import inverse, variability
from maxid_jax.notes import Note
from maxid_jax.spatial.changing_range import row_values

# The share of records with right margins that are warned of.
_FALSE_ALARMS = 0.01


def residuals(values: Floats, design: Floats, weights: Floats | None = None) -> Floats:
    """What least squares on the columns of `design` leaves of the columns of `values`."""
    root = np.ones((len(design), 1)) if weights is None else np.sqrt(weights)[:, None]
    return values - design @ np.linalg.lstsq(root * design, root * values)[0]


def zero_mean_test(terms: Floats, lags: int) -> tuple[float, float]:
    """Hotelling's T² for a mean of 0 in the columns, with Newey and West's covariance, and its p-value."""
    (rows, count), mean = terms.shape, terms.mean(axis=0)
    statistic = float(rows * mean @ inverse(variability(terms, lags)) @ mean)
    return statistic, float(fdtrc(count, rows - count, statistic * (rows - count) / (count * (rows - 1))))


def marginal_trend_note(data: Observations, names: Sequence[str], lags: int = 0) -> Note | None:
    """A note if the level or the spread of the uniform values still changes with these covariates of the rows."""
    seen = ~np.isnan(data.u).all(axis=1)
    z = ndtri(np.maximum(data.u, data.levels))[seen]
    z = z - np.nanmean(z, axis=0)
    moments = np.column_stack([np.nanmean(z, axis=1), np.nanmean(z**2 - np.nanmean(z**2, axis=0), axis=1)])
    covariates = row_values(names, data.record.index, data.record.time_covariates)[seen]
    centred = covariates - covariates.mean(axis=0)
    p_values = [zero_mean_test(centred * (moment - moment.mean())[:, None], lags)[1] for moment in moments.T]
    if not min(p_values) < _FALSE_ALARMS / len(p_values):
        return None
    text = (
        f"The uniform values still change with {list_some(names)} (p = {min(p_values):.1g}), and a trend left in the "
        "margins can pass for a change in the dependence. Do not trust the slopes of the range: give the margins "
        f'that trend, as in loc="~ site + {names[0]}". change_test allows for it.'
    )
    return Note("trend_in_margins", text)
