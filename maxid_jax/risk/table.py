"""Joint probabilities with their return periods and intervals."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from maxid_jax.errors import MaxidWarning
from maxid_jax.margins.result import critical_value, reduced_levels
from maxid_jax.risk.draws import draws_of
from maxid_jax.risk.probabilities import TOLERANCE, checked_model, exceedance_probability, margins_of
from maxid_jax.spatial.sites import Sites

# Draws share their points, so their numerical errors hardly widen an interval.
_TOLERANCE_OF_DRAWS = 1e-2


def joint_risk(
    source: Any,
    sites: Sites,
    u: Any = None,
    *,
    at_least: int | str = 1,
    level: Any = None,
    margins: Any = None,
    time: Any = None,
    time_covariates: Any = None,
    blocks_per_year: float = 1.0,
    confidence: float = 0.95,
    draws: Any = None,
    tolerance: float = TOLERANCE,
    max_points: int | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """`exceedance_probability` as a table, with a row for each level.

    The columns are `probability`, its `numerical_error`, `lower` and `upper`; and `return_period`, `period_lower` and
    `period_upper`, the reciprocals of the chance in a year of `blocks_per_year` independent blocks.

    Args:
        source: A fit, whose sandwich gives the interval; a bootstrap or a posterior, whose draws give it; or a model,
            for no interval.
        draws: How many draws to use, by default 256. Or your own: a list of models or of (model, margins), or a
            dict or DataFrame of each parameter's values.
    """
    centre = getattr(source, "fit", source)
    margins, model = margins_of(centre, level, margins), checked_model(centre, sites, (u, level))
    # These two refuse a bad argument before any work is done.
    critical_value(confidence)
    reduced_levels(2.0, blocks_per_year)
    options = {"at_least": at_least, "level": level, "time": time, "time_covariates": time_covariates, "seed": seed}
    value, error = exceedance_probability(
        model, sites, u, margins=margins, stderr=True, tolerance=tolerance, max_points=max_points, **options
    )
    value, ends = np.atleast_1d(value), np.full((2, np.size(value)), np.nan)
    if found := draws_of(source, draws, seed, margins):
        options |= {"tolerance": max(tolerance, _TOLERANCE_OF_DRAWS), "max_points": max_points, "stderr": True}
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always", MaxidWarning)
            values = [exceedance_probability(m, sites, u, margins=own or margins, **options)[0] for m, own in found]
        ends = np.quantile(np.reshape(values, (len(found), -1)), [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
        exact_margins = margins is not None and found[0].margins is None
        _warn_of(len(found), confidence, sum(doubt.category is MaxidWarning for doubt in doubts), exact_margins)

    with np.errstate(divide="ignore"):
        periods = -1 / np.expm1(blocks_per_year * np.log1p(-np.vstack([value, ends[::-1]])))
    columns = {"probability": value, "numerical_error": error, "lower": ends[0], "upper": ends[1]}
    columns |= dict(zip(("return_period", "period_lower", "period_upper"), np.abs(periods), strict=True))
    return pd.DataFrame(columns, index=_index(u, level, len(value)))


def _warn_of(count: int, confidence: float, inaccurate: int, exact_margins: bool) -> None:
    doubts = {
        f"{count} draws are too few for a {confidence:.0%} interval.": count * (1 - confidence) < 2 - 1e-9,
        f"For {inaccurate} of {count} draws the event was too rare to compute accurately.": inaccurate > 0,
        "The interval takes the margins as exact, and is too narrow: on the data's scale their error usually "
        "dominates. Use a fit from fit(model, maxima, sites, margins=margins).": exact_margins,
    }
    for message, holds in doubts.items():
        if holds:
            warnings.warn(message, MaxidWarning, stacklevel=3)


def _index(u: Any, level: Any, count: int) -> pd.Index:
    given = level if u is None else u
    if isinstance(given, pd.DataFrame):
        return given.index
    common = not isinstance(given, dict) and np.ndim(given) < 2 and np.size(given) == count
    return pd.Index(np.ravel(given), name="level" if u is None else "u") if common else pd.RangeIndex(count)
