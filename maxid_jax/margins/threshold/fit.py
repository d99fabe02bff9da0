"""Fitting margins to the peaks over a threshold."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, list_some
from maxid_jax.frames import as_frame
from maxid_jax.margins.fit import linear_model, matched, named_sites
from maxid_jax.margins.law import with_shape
from maxid_jax.margins.reporting import warn_of
from maxid_jax.margins.result import TimeCovariates
from maxid_jax.margins.rounding.result import Resolution, Rounding
from maxid_jax.margins.seasons.cycles import Cycles
from maxid_jax.margins.seasons.fit import Allowed, Season, allowed_cycles, scale_cycles
from maxid_jax.margins.seasons.result import seasonal_by_site
from maxid_jax.margins.seasons.tables import ThresholdTable, is_table
from maxid_jax.margins.seasons.thresholds import MovingThreshold, Terms
from maxid_jax.margins.sitewise.fit import GivenPenalty, checked_penalty
from maxid_jax.margins.surface.covariates import LinearModel, site_table, time_table, western_end
from maxid_jax.margins.tables import Names, Table, are_minima, by_site, labels_of, require_samples
from maxid_jax.margins.threshold.calendar import Calendar, moments_of
from maxid_jax.margins.threshold.estimates import checked_quantile
from maxid_jax.margins.threshold.pareto import GeneralisedPareto
from maxid_jax.margins.threshold.result import (
    FormulaThresholdMargins,
    Peaks,
    SiteThresholdMargins,
    threshold_by_formula,
    threshold_by_site,
)
from maxid_jax.margins.threshold.setting import Thresholds
from maxid_jax.notes import Note
from maxid_jax.numerics.blas import one_blas_thread
from maxid_jax.spatial.grid import Grid
from maxid_jax.spatial.sites import Sites

QUANTILE = 0.95
# Values times coefficients: the design of a formula is dense, and about three copies of it are held.
_LARGEST_DESIGN = 1e8


@one_blas_thread()
def fit_threshold_margins(
    data: Table,
    sites: Sites | None = None,
    *,
    quantile: float | None = None,
    threshold: "Table | Mapping[str, float] | str | None" = None,
    rate: str | None = None,
    scale: str | None = None,
    shape: str | float | None = None,
    time_covariates: TimeCovariates = None,
    minima: bool | None = None,
    penalty: GivenPenalty = None,
    extremal_index: float | None = None,
    blocks_per_year: float | None = None,
    season: Season = None,
    resolution: Resolution = "auto",
) -> SiteThresholdMargins | FormulaThresholdMargins:
    """Fit a generalised Pareto law above each site's threshold, and keep the empirical law below it.

    All exceedances are fitted by maximum likelihood (Davison and Smith, 1990). Their clusters widen the standard
    errors, and enter the return levels through the extremal index (Ferro and Segers, 2003). Without a formula each site
    gets its own law. Formulas are those of `fit_margins`.

    Args:
        data: Every observation, such as each day's rain: rows in time order by sites, best with dates as the index.
        sites: Matched to the columns by name where both have names.
        quantile: Set each site's threshold at this quantile of all its values, zeros included. The default is 0.95.
        threshold: In place of `quantile`, a level for all sites, or one for each; or a table of levels by sites, whose
            index holds dates, months, days of the year or years. Or else a formula for the `quantile`, such as
            "~ time": each site gets its own regression, unless the formula uses `site` or the sites' covariates.
        rate: A formula for the logit of the chance of exceeding. By default it has the terms of `scale`, and with
            `threshold` also `site`.
        scale: A formula for the log of the scale.
        shape: A formula for the shape, or a number at which to hold it.
        time_covariates: A table looked up by date or year, or a dict of values in the order of the rows.
        minima: Whether low values are the extremes. A `quantile` of 0.95 or 0.05 then means the lowest 5%.
        penalty: A normal prior on each site's shape: its mean and standard deviation, or True for (0, 0.2).
        extremal_index: A value in (0, 1] to use in place of each site's estimate; 1 ignores clusters.
        blocks_per_year: The rows in a year, for data without dates.
        season: Whether the threshold, the rate, the scale and the law below the threshold follow the day of the year,
            and the hour if the data show a daily cycle. True lets the data choose the number of harmonics, a number
            sets it, and "auto" first tests for a season. Formulas and given levels keep their own terms. The default
            is False, and "auto" where `threshold` is a formula or a table.
        resolution: The step to which the values were rounded, as for `fit_margins`.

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
    levels_given = threshold is not None and not isinstance(threshold, str)
    if quantile is not None and levels_given:
        raise InputError("Give either quantile or threshold.")
    if extremal_index is not None and not (isinstance(extremal_index, Real) and 0 < extremal_index <= 1):
        raise InputError(f"extremal_index must lie above 0 and at most at 1; got {extremal_index!r}.")
    sign, calendar = -1.0 if minima else 1.0, Calendar.of(frame, blocks_per_year)
    upright = sign * values
    quantile = None if levels_given else checked_quantile(QUANTILE if quantile is None else quantile, minima)
    peaks = Peaks(quantile, extremal_index and float(extremal_index), calendar)
    moves = isinstance(threshold, str) or is_table(threshold, frame, labels)
    moments = moments_of(frame.index)
    wanted = season if season is not None else "auto" if moves else False
    allowed = allowed_cycles(wanted, upright, moments, calendar.offsets is not None, quantile or QUANTILE)

    advice: tuple[Note, ...] = ()
    rounding = Rounding.of(values, labels, resolution)
    if moves or any(allowed.most):
        named = frame.set_axis(list(labels), axis=1)
        moving = _moving(threshold, named, sites, names, time_covariates, allowed, season is None, sign)
        places = pd.DataFrame() if moving.terms is None else moving.terms.model.sites
        least = allowed.least if any(moving.cycles) else None
        thresholds = Thresholds.moved(values, minima, rounding, quantile, moving, places, least)
    else:
        given = sign * by_site("threshold", threshold, labels) if levels_given else None  # type: ignore[arg-type]
        thresholds = Thresholds.fixed(values, minima, rounding, quantile, given)
        advice = () if given is None else _moved_notes(given, thresholds.levels, labels)
    law = with_shape(GeneralisedPareto(), shape)
    formulas = {"rate": rate, "scale": scale, "shape": shape if isinstance(shape, str) else None}

    margins: SiteThresholdMargins | FormulaThresholdMargins
    if all(text is None for text in formulas.values()):
        if time_covariates is not None and not isinstance(threshold, str):
            raise InputError('time_covariates need a formula that uses them, such as scale="~ site + warming".')
        prior = checked_penalty(penalty, law)
        if thresholds.moving is None:
            margins = threshold_by_site(values, frame.index, names, law, thresholds, peaks, prior)
        else:
            cycles = scale_cycles(allowed, thresholds.moving, wanted)
            margins = seasonal_by_site(values, frame.index, names, law, thresholds, peaks, prior, cycles)
    elif penalty:
        raise InputError("A penalty is for fits site by site. With formulas, share or fix the shape.")
    else:
        if rate is None:
            terms = scale.strip(" ~") if isinstance(scale, str) else "1"
            formulas["rate"] = f"~ {terms}" + " + site" * (levels_given and len(labels) > 1)
        place, model = linear_model(frame, sites, names, law, formulas, time_covariates)
        if values.size * model.slices[-1].stop > _LARGEST_DESIGN:
            raise InputError(
                f"These formulas have {model.slices[-1].stop} coefficients for {values.size:,} values, which would not "
                "fit in memory. Use covariates in place of `site`, or fit a few sites at a time."
            )
        margins = threshold_by_formula(values, frame.index, place, model, model.times, law, thresholds, peaks)
    warn_of(margins.notes + advice)
    return replace(margins, grid=Grid.of(data))


def _moving(
    threshold: object,
    frame: pd.DataFrame,
    sites: Sites | None,
    names: Names,
    time_covariates: TimeCovariates,
    allowed: Allowed,
    formula_alone: bool,
    sign: float,
) -> MovingThreshold:
    """The terms of a moving threshold, yet to be fitted."""
    moments, count = moments_of(frame.index), frame.shape[1]
    if threshold is None:
        return MovingThreshold(moments, allowed.most, allowed.most)
    if not isinstance(threshold, str):
        if not is_table(threshold, frame, list(frame.columns)):
            threshold = np.tile(by_site("threshold", threshold, list(frame.columns)), (len(frame), 1))  # type: ignore
        return MovingThreshold(moments, allowed.most, Cycles(), table=ThresholdTable.of(threshold, frame, names, sign))
    place = named_sites(sites, names, count)
    table = site_table(place)[["site"]] if sites is None else site_table(place)
    times = time_table(moments["time"].to_numpy(), time_covariates)
    model = LinearModel.of({"threshold": threshold}, table, times, western_end(place))
    if not model.variables & set(model.sites):
        model = replace(model, sites=model.sites[:1])
    if len(frame) * len(model.sites) * (model.slices[-1].stop + len(allowed.most.terms)) > _LARGEST_DESIGN:
        raise InputError("The threshold's formula would not fit in memory. Without `site`, each site gets its own.")
    moments = model.times.assign(hour=moments["hour"].to_numpy())
    return MovingThreshold(moments, allowed.most, Cycles() if formula_alone else allowed.most, Terms.of(model))


def _require_time_order(index: pd.Index) -> None:
    if isinstance(index, pd.DatetimeIndex) and not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
        backwards = (np.diff(index.to_numpy()) < np.timedelta64(0)).mean()
        if backwards > 0.05:
            raise InputError("The rows must be in time order, so that clusters show. Use data.sort_index().")


def _moved_notes(given: Floats, levels: Floats, labels: tuple[str, ...]) -> tuple[Note, ...]:
    off = [repr(labels[site]) for site in np.flatnonzero(~np.isclose(given, levels))]
    text = (
        f"At site {list_some(off)} the values are coarsely rounded, so the threshold was moved halfway between two "
        "steps. The same values exceed it."
    )
    return (Note("rounded", text),) if off else ()
