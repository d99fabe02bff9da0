"""Fitting a rate and a generalised Pareto law at each site, both following the season, above a moving threshold."""

from numbers import Integral
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError
from maxid_jax.margins.law import CensoredLaw, with_shape
from maxid_jax.margins.seasons.cycles import (
    MOST_DAILY,
    MOST_YEARLY,
    SIGNIFICANCE,
    Cycles,
    chance_of_pattern,
    require_dates,
)
from maxid_jax.margins.seasons.regressions import ExcessRegression, RateRegression, Solution
from maxid_jax.margins.seasons.thresholds import MovingThreshold
from maxid_jax.margins.sitewise.fit import FIRM_PENALTY
from maxid_jax.margins.sitewise.search import Penalty
from maxid_jax.margins.threshold.clusters import stretches
from maxid_jax.margins.threshold.estimates import COARSE
from maxid_jax.margins.threshold.pareto import Excesses

Season: TypeAlias = bool | int | str | None

# The deviations of the priors on the first harmonic of the logit of the rate, and of the log of the scale.
_RATE_SPREAD, _SCALE_SPREAD = 5.0, 2.0
_EXCEEDANCES_PER_TERM = 10
_MOST_HARMONICS = 12
_SITES_TESTED = 40


class Allowed(NamedTuple):
    """The fewest and the most harmonics, between which the data choose."""

    least: Cycles
    most: Cycles


def cycle_chances(values: Floats, moments: pd.DataFrame, quantile: float) -> tuple[float, float]:
    """The p-values of no yearly and of no daily cycle, in the values' ranks, the exceedances, and their sizes."""
    sample = values[:, :: -(-values.shape[1] // _SITES_TESTED)]
    ranks = pd.DataFrame(sample).rank(pct=True).to_numpy()
    signals = [ranks, np.where(np.isnan(ranks), np.nan, ranks > quantile), np.where(ranks > quantile, ranks, np.nan)]
    groups, days = stretches(len(values)), min(_most_daily(values, moments), 2)
    yearly = chance_of_pattern(signals, Cycles(2, 0).columns(moments)[:, 1:], groups)
    return yearly, chance_of_pattern(signals, Cycles(0, days).columns(moments)[:, 1:], groups) if days else 1.0


def allowed_cycles(season: Season, values: Floats, moments: pd.DataFrame, dated: bool, quantile: float) -> Allowed:
    """What a user's `season` leaves open. `dated` says whether the dates can tell a season from a trend."""
    counted = isinstance(season, Integral) and not isinstance(season, bool)
    if not (season in ("auto", True, False) or (counted and 0 <= int(season or 0) <= _MOST_HARMONICS)):
        raise InputError(
            f'season must be True, False, "auto", or a number of harmonics up to {_MOST_HARMONICS}; got {season!r}.'
        )
    if not season or (season == "auto" and not dated):
        return Allowed(Cycles(), Cycles())
    require_dates(dated)
    yearly, daily = (chance < SIGNIFICANCE for chance in cycle_chances(values, moments, quantile))
    days = _most_daily(values, moments) * daily
    if counted:
        return Allowed(Cycles(int(season), int(daily)), Cycles(int(season), days))
    least = Cycles(int(yearly or season is True), int(daily))
    exceedances = np.median(np.isfinite(values).sum(axis=0)) * (1 - quantile)
    years = int(np.clip((exceedances / _EXCEEDANCES_PER_TERM - 1) // 2, 1, MOST_YEARLY))
    return Allowed(least, Cycles(years * least.yearly, days))


def _most_daily(values: Floats, moments: pd.DataFrame) -> int:
    """As many harmonics as the readings of one site on one day can tell apart."""
    if not moments["hour"].any():
        return 0
    fullest = moments[np.isfinite(values[:, np.isfinite(values).sum(axis=0).argmax()])]
    return min(MOST_DAILY, int(fullest[["time", "hour"]].drop_duplicates().groupby("time").size().median()) // 2)


def regressions(
    excesses: Floats, moving: MovingThreshold, moments: pd.DataFrame, cycles: Cycles, law: CensoredLaw, penalty: Penalty
) -> tuple[RateRegression, ExcessRegression]:
    """Those of the values less their thresholds (rows by sites). The two likelihoods share no coefficient."""
    columns, precisions = moving.rate_columns(moments), moving.season.precisions(_RATE_SPREAD)
    precisions = np.append(precisions, np.full(columns.shape[1] - len(precisions), _RATE_SPREAD**-2))
    rate = RateRegression(np.where(np.isnan(excesses), np.nan, excesses > 0).T.copy(), [columns], precisions)
    tail, (mean, spread) = with_shape(Excesses(), law.law.fixed.get("shape")), penalty or (0.0, np.inf)
    matrices, precisions = [cycles.columns(moments)], cycles.precisions(_SCALE_SPREAD)
    means = np.zeros(len(precisions))
    if "shape" in tail.parameters:
        matrices.append(np.ones((len(moments), 1)))
        precisions, means = np.append(precisions, spread**-2), np.append(means, mean)
    above, widths = np.where(excesses > 0, excesses, np.nan), np.asarray(law.width)
    if widths.ndim:
        widths = widths * (widths.max(axis=0) > COARSE * np.nanmean(above, axis=0))
    return rate, ExcessRegression(above.T.copy(), matrices, precisions, means, law=tail, widths=widths.T)


def tails_by_site(
    excesses: Floats, moving: MovingThreshold, allowed: Allowed, law: CensoredLaw, penalty: Penalty, inflation: Floats
) -> tuple[Solution, Cycles]:
    """Each site's coefficients, those of the rate first, and the cycles of the scale.

    `inflation` is the least factor by which a site's clusters multiply the variances of its tail.
    """
    groups, cycles = stretches(len(excesses)), allowed.most

    def tails(cycles: Cycles, penalty: Penalty) -> Solution:
        regression = regressions(excesses, moving, moving.times, cycles, law, penalty)[1]
        start = np.zeros((excesses.shape[1], len(regression.precisions)))
        start[:, 0] = Excesses().start_at(regression.values, law.law.fixed.get("shape", 0.0))[:, 0]
        return regression.solved(start, groups)

    tail = tails(cycles, penalty)
    if allowed.least != cycles:
        # A short record's sandwich is too small, which would let in harmonics that are noise.
        sandwiches = _at_least(tail, np.ones(len(inflation)))
        good = tail.converged
        cycles = cycles.simplified(
            tail.estimates[good], tail.covariances[good], (sandwiches.mT @ sandwiches)[good], allowed.least
        )
        tail = tail if cycles == allowed.most else tails(cycles, penalty)
    if not tail.converged.all() and "shape" in law.law.parameters:
        tail.estimates[~tail.converged] = tails(cycles, FIRM_PENALTY).estimates[~tail.converged]

    regression = regressions(excesses, moving, moving.times, cycles, law, penalty)[0]
    start, share = np.zeros((excesses.shape[1], len(regression.precisions))), np.nanmean(regression.values, axis=1)
    start[:, 0] = np.log(share / (1 - share))
    rate = regression.solved(start, groups)
    shifts = np.concatenate([_at_least(rate, np.ones(len(inflation))), _at_least(tail, inflation)], axis=2)
    converged = rate.converged & tail.converged
    shifts[~converged] = np.nan
    estimates = np.hstack([rate.estimates, tail.estimates])
    return Solution(estimates, shifts.mT @ shifts, shifts, tail.logliks, converged), cycles


def _at_least(found: Solution, inflation: Floats) -> Floats:
    """The shifts, stretched so that in no direction is their sandwich below `inflation` times the inverse information.

    A sandwich is too small just where a record lacks a large cluster.
    """
    root = np.linalg.cholesky(found.covariances)
    left, sizes, right = np.linalg.svd(np.linalg.solve(root, found.shifts.mT).mT, full_matrices=False)
    return (left * np.maximum(sizes, np.sqrt(inflation)[:, None])[:, None]) @ right @ root.mT


def scale_cycles(allowed: Allowed, moving: MovingThreshold, season: Season) -> Allowed:
    """The scale has no more harmonics than the threshold was given, and may have none unless their number was set."""
    counted = isinstance(season, Integral) and not isinstance(season, bool)
    return Allowed(Cycles(allowed.least.yearly * counted), moving.season)
