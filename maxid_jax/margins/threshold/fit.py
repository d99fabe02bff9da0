"""Fitting margins to the peaks over a threshold."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, list_some
from maxid_jax.frames import as_frame
from maxid_jax.margins.fit import linear_model, matched
from maxid_jax.margins.law import CensoredLaw, with_shape
from maxid_jax.margins.reporting import warn_of
from maxid_jax.margins.result import TimeCovariates
from maxid_jax.margins.sitewise.fit import GivenPenalty, checked_penalty
from maxid_jax.margins.tables import Table, are_minima, by_site, labels_of, require_samples
from maxid_jax.margins.threshold.clusters import Calendar
from maxid_jax.margins.threshold.estimates import checked_quantile, rounding_edge, thresholds_at
from maxid_jax.margins.threshold.pareto import GeneralisedPareto
from maxid_jax.margins.threshold.result import (
    FormulaThresholdMargins,
    Peaks,
    SiteThresholdMargins,
    threshold_by_formula,
    threshold_by_site,
)
from maxid_jax.notes import Note
from maxid_jax.spatial.grid import Grid
from maxid_jax.spatial.sites import Sites

QUANTILE = 0.95
# Values times coefficients: the design of a formula is dense, and about three copies of it are held.
_LARGEST_DESIGN = 1e8


def fit_threshold_margins(
    data: Table,
    sites: Sites | None = None,
    *,
    quantile: float | None = None,
    threshold: ArrayLike | Mapping[str, float] | pd.Series | None = None,
    rate: str | None = None,
    scale: str | None = None,
    shape: str | float | None = None,
    time_covariates: TimeCovariates = None,
    minima: bool | None = None,
    penalty: GivenPenalty = None,
    extremal_index: float | None = None,
    blocks_per_year: float | None = None,
) -> SiteThresholdMargins | FormulaThresholdMargins:
    """Fit a generalised Pareto law above each site's threshold, and keep the empirical law below it.

    All exceedances are fitted by maximum likelihood (Davison and Smith, 1990). Their clusters widen the standard
    errors, and enter the return levels through the extremal index (Ferro and Segers, 2003). Without a formula each site
    gets its own law. Formulas are those of `fit_margins`, where "np.cos(2 * np.pi * time)" is a season.

    Args:
        data: Every observation, such as each day's rain: rows in time order by sites, best with dates as the index.
        sites: Matched to the columns by name where both have names.
        quantile: Set each site's threshold at this quantile of all its values, zeros included. The default is 0.95.
        threshold: In place of `quantile`, a level for all sites, or one for each.
        rate: A formula for the logit of the chance of exceeding. By default it has the terms of `scale`, and with
            `threshold` also `site`.
        scale: A formula for the log of the scale.
        shape: A formula for the shape, or a number at which to hold it.
        time_covariates: A table looked up by date or year, or a dict of values in the order of the rows.
        minima: Whether low values are the extremes. A `quantile` of 0.95 or 0.05 then means the lowest 5%.
        penalty: A normal prior on each site's shape: its mean and standard deviation, or True for (0, 0.2).
        extremal_index: A value in (0, 1] to use in place of each site's estimate; 1 ignores clusters.
        blocks_per_year: The rows in a year, for data without dates.

    Returns:
        Margins whose return periods are in years, and which a dependence fit censors at the threshold.

    Examples:
        >>> days = pd.date_range("1991-01-01", "2020-12-31")
        >>> rain = pd.DataFrame(np.random.default_rng(0).exponential(6, (len(days), 2)), index=days)
        >>> margins = mx.fit_threshold_margins(rain, quantile=0.95)
        >>> margins.return_level(10)["level"].round(-1).tolist()
        [50.0, 50.0]
    """
    frame = as_frame(data)
    _require_time_order(frame.index)
    values, sites, names = matched(frame, sites)
    labels, minima = labels_of(names, values.shape[1]), are_minima(data, minima)
    require_samples(values, labels)
    if quantile is not None and threshold is not None:
        raise InputError("Give either quantile or threshold.")
    if extremal_index is not None and not (isinstance(extremal_index, Real) and 0 < extremal_index <= 1):
        raise InputError(f"extremal_index must lie above 0 and at most at 1; got {extremal_index!r}.")
    upright = -values if minima else values
    advice: tuple[Note, ...] = ()
    if threshold is None:
        quantile = checked_quantile(QUANTILE if quantile is None else quantile, minima)
        thresholds = thresholds_at(upright, quantile)
    else:
        thresholds = (-1 if minima else 1) * by_site("threshold", threshold, labels)
        advice = _rounding_notes(upright, thresholds, labels)
    law = CensoredLaw(with_shape(GeneralisedPareto(), shape), thresholds, minima)
    peaks = Peaks(quantile, extremal_index and float(extremal_index), Calendar.of(frame, blocks_per_year))
    formulas = {"rate": rate, "scale": scale, "shape": shape if isinstance(shape, str) else None}

    margins: SiteThresholdMargins | FormulaThresholdMargins
    if all(text is None for text in formulas.values()):
        if time_covariates is not None:
            raise InputError('time_covariates need a formula that uses them, such as scale="~ site + warming".')
        margins = threshold_by_site(values, frame.index, names, law, peaks, checked_penalty(penalty, law.law))
    elif penalty:
        raise InputError("A penalty is for fits site by site. With formulas, share or fix the shape.")
    else:
        if rate is None:
            terms = scale.strip(" ~") if isinstance(scale, str) else "1"
            formulas["rate"] = f"~ {terms}" + " + site" * (threshold is not None and len(labels) > 1)
        place, model = linear_model(frame, sites, names, law.law, formulas, time_covariates)
        if values.size * model.slices[-1].stop > _LARGEST_DESIGN:
            raise InputError(
                f"These formulas have {model.slices[-1].stop} coefficients for {values.size:,} values, which would not "
                "fit in memory. Use covariates in place of `site`, or fit a few sites at a time."
            )
        margins = threshold_by_formula(values, frame.index, place, model, model.times, law, peaks)
    warn_of(margins.notes + advice)
    return replace(margins, grid=Grid.of(data))


def _require_time_order(index: pd.Index) -> None:
    if isinstance(index, pd.DatetimeIndex) and not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
        backwards = (np.diff(index.to_numpy()) < np.timedelta64(0)).mean()
        if backwards > 0.05:
            raise InputError("The rows must be in time order, so that clusters show. Use data.sort_index().")


def _rounding_notes(values: Floats, thresholds: Floats, labels: tuple[str, ...]) -> tuple[Note, ...]:
    edges = [rounding_edge(column, level) for column, level in zip(values.T, thresholds, strict=True)]
    found = zip(labels, edges, thresholds, strict=True)
    off = [repr(label) for label, edge, level in found if edge is not None and not np.isclose(edge, level)]
    text = (
        f"At site {list_some(off)} the values are coarsely rounded. A threshold halfway between two steps fits better."
    )
    return (Note("rounded", text),) if off else ()
