"""Joint probabilities with their return periods and intervals."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import maxid_jax as mx
from maxid_jax.arrays import Floats
from maxid_jax.errors import MaxidWarning
from maxid_jax.margins.result import Margins, TimeCovariates, Times, critical_value
from maxid_jax.notes import Note, warn
from maxid_jax.progress import Progress, reporting
from maxid_jax.risk.area import area_risk
from maxid_jax.risk.draws import Draw, Draws, draws_from
from maxid_jax.risk.joint_law import is_simulated
from maxid_jax.risk.levels import Given, checked_count
from maxid_jax.risk.probabilities import TOLERANCE, exceedance_probability
from maxid_jax.risk.subject import Subject
from maxid_jax.risk.weighted_fields import COPIES, REPLICATES
from maxid_jax.simulation.sources import Source
from maxid_jax.spatial.sites import Sites

# Draws share their points, so their numerical errors hardly widen an interval.
_DRAWS_TOLERANCE, _DRAWS_POINTS, _DOUBTFUL_DRAW = 1e-2, 1 << 14, 0.1


def joint_risk(
    source: Source,
    sites: Sites | None = None,
    u: Given = None,
    *,
    at_least: int | str = 1,
    level: Given = None,
    period: Given = None,
    margins: Margins | None = None,
    time: Times = None,
    time_covariates: TimeCovariates = None,
    blocks_per_year: float | None = None,
    confidence: float = 0.95,
    draws: int | Draws | None = None,
    tolerance: float = TOLERANCE,
    max_points: int | None = None,
    seed: int = 0,
    progress: Progress = None,
) -> pd.DataFrame:
    """The chance that several sites exceed their levels in one block, with its interval and its return period.

    It is `exceedance_probability` as a table, with a row for each level.

    Args:
        source: A fit, whose sandwich gives the interval; a selection, whose interval spans the sandwiches of all its
            plausible candidates; a bootstrap or a posterior, whose draws give it; or a model, for no interval.
        sites: The sites of the event.
        u: The levels on the uniform scale: one, a list, a dict by site name, or a table of cases by sites.
        at_least: How many sites must exceed: a number, "any" or "all".
        level: In place of `u`, levels on the data's scale. For margins of minima, to exceed is to fall below.
        period: In place of `u`, each site's own return period in years.
        margins: The margins for `level`; by default, the fit's own.
        time: When, for margins with a trend.
        time_covariates: The covariates at that time.
        blocks_per_year: The rows of data in a year. By default 1, or the number that the margins know.
        confidence: That of the interval.
        draws: How many draws to use, by default 256. Or your own: a list of models or of (model, margins), or a
            dict or DataFrame of each parameter's values.
        tolerance: The relative numerical error of the probability.
        max_points: The most points to spend on one probability.
        seed: The seed of the draws and the points.
        progress: Whether long work shows its progress, or a function of the steps done and wanted.

    Returns:
        The columns `probability`, its `numerical_error`, `lower` and `upper`; and `return_period`, `period_lower` and
        `period_upper`, the reciprocals of the chance in a year of independent blocks. For a selection, the column
        `extrapolated` marks the events that the data could not check.

    Examples:
        >>> sites, model = mx.Sites.from_xy(np.arange(8.0)), mx.make_model("gaussian_copula", range=5)
        >>> mx.joint_risk(model, sites, u=0.99, at_least=4)["return_period"].round(-1).item()
        270.0
    """
    asked: dict[str, Any] = {"u": u, "level": level, "period": period, "time": time, "time_covariates": time_covariates}
    subject = Subject.of(source, sites, margins, blocks_per_year=blocks_per_year, **asked)
    models, sites, margins, blocks_per_year = subject.models, subject.sites, subject.margins, subject.blocks_per_year
    critical_value(confidence)
    known, k = models.margins, checked_count(at_least, len(sites))
    event = {"u": None, "level": None, "period": None, "level" if margins else "u": subject.levels.table}
    event = asked | event | {"at_least": k, "seed": seed}
    with reporting(progress, "Joint risk"):
        if is_simulated(models.model, len(sites), k):
            # Here each probability takes a large simulation, which the draws must share.
            n = max(max_points // COPIES, 16) if max_points else REPLICATES
            del event["period"]
            area = area_risk(models, sites, margins=margins, confidence=confidence, draws=draws, n=n, **event)
            value, error, *ends = area[["probability", "numerical_error", "lower", "upper"]].to_numpy().T
        else:
            chance = partial(exceedance_probability, sites=sites, stderr=True, max_points=max_points, **event)
            value, error = np.array(chance(model=models, margins=margins, tolerance=tolerance)).reshape(2, -1)
            ends = [np.full(len(value), np.nan)] * 2
            if found := draws_from(models, draws, seed, with_margins=subject.levels.absolute):
                points = max_points or max(_DRAWS_POINTS, 128 * len(sites))
                rough = partial(chance, tolerance=max(tolerance, _DRAWS_TOLERANCE), max_points=points)
                values = _chances(rough, [Draw(models.model), *found], margins, confidence)[1]
                ends = list(np.quantile(values, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0))

    peaks = getattr(known, "peaks", None)
    if peaks is not None and (index := float(np.exp(np.median(peaks.log_indices)))) < 0.9:
        text = (
            f"Return periods take the rows as independent. Exceedances come in clusters (extremal index {index:.2f}), "
            f"so separate events may be up to {1 / index:.1f} times rarer."
        )
        warn(Note("clusters", text))
    flags = {}
    if models.choice is not None:
        flags["extrapolated"] = _extrapolated(
            models.choice, np.median(np.exp(-subject.exponents()), axis=(1, 2)), value
        )
    with np.errstate(divide="ignore"):
        periods = -1 / np.expm1(blocks_per_year * np.log1p(-np.vstack([value, *ends[::-1]])))
    columns = {"probability": value, "numerical_error": error, "lower": ends[0], "upper": ends[1]}
    columns |= dict(zip(("return_period", "period_lower", "period_upper"), np.abs(periods), strict=True))
    return pd.DataFrame(columns | flags, index=subject.levels.cases)


def _extrapolated(choice: "mx.Selection", u: Floats, chance: Floats) -> NDArray[np.bool_]:
    """Which events the data could not check, given the level of each one's median site. It warns of them."""
    rows, censored = choice.best.n_replicates, float(np.median(choice.best.data.levels))
    rare, low = (u > choice.reach + 1e-12) | (chance * rows < 1), u < censored - 1e-3
    if rare.any():
        text = (
            f"{'This is' if rare.all() else f'For {rare.sum()} of the {len(u)} levels this is'} an extrapolation: "
            f"{rows:,} rows can check levels up to about {choice.reach:g}, and events more common than 1 in {rows:,}. "
            f"The interval spans the {len(choice.plausible)} candidate(s) that fit the data alike, but another model "
            "could lie outside it."
        )
        warn(Note("extrapolation", text), depth=2)
    if low.any():
        text = f"The chosen model was fitted to values above {censored:.3g}, so {u.min():.3g} is an extrapolation."
        warn(Note("extrapolation", f"{text} For such levels, choose a model with a lower censor=."), depth=2)
    return rare | low


def _chances(
    chance: Callable[..., object], models: list[Draw], margins: Margins | None, confidence: float
) -> tuple[Floats, Floats]:
    """Those of the first model, and those of the draws that follow it, by levels."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MaxidWarning)
        found = np.array([chance(model, margins=own or margins) for model, own, _ in models])
    values, errors = found.reshape(len(models), 2, -1).swapaxes(0, 1)
    count, inaccurate = len(models) - 1, (~(errors <= _DOUBTFUL_DRAW * values))[1:].any(axis=1).sum()
    exact_margins = margins is not None and models[1].margins is None
    doubts = {
        f"{count} draws are too few for a {confidence:.0%} interval.": count * (1 - confidence) < 2 - 1e-9,
        f"For {inaccurate} of {count} draws the event was too rare to compute accurately.": inaccurate > 0,
        "The interval takes the margins as exact, and is too narrow: on the data's scale their error usually "
        "dominates. Use a fit from fit(model, maxima, sites, margins=margins).": exact_margins,
    }
    for message in filter(doubts.get, doubts):
        warn(message, depth=2)
    return values[0], values[1:]
