"""Choosing margins for a table of values, by the evidence in it."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from maxid_jax.data.record import Record
from maxid_jax.errors import InputError, MaxidWarning, list_some, unknown_name
from maxid_jax.frames import as_frame
from maxid_jax.frames.calendars import Timeline
from maxid_jax.frames.times import as_times, covariates_at
from maxid_jax.margins.candidates import FOLDS, MarginCandidate, candidates_for, held_out_losses
from maxid_jax.margins.fit import fit_margins, matched
from maxid_jax.margins.result import Margins, TimeCovariates
from maxid_jax.margins.tables import Table, are_minima
from maxid_jax.margins.threshold.estimates import FEWEST_EXCEEDANCES
from maxid_jax.margins.threshold.fit import QUANTILE, fit_threshold_margins
from maxid_jax.spatial.sites import Sites

# The candidates are compared on about so many of the values, and on at most so many sites.
_VALUES_COMPARED, _SITES_COMPARED = 20_000, 100
# A short record gets a lower threshold, down to this quantile, so that a site has about so many exceedances.
_LOWEST_QUANTILE, _EXCEEDANCES = 0.8, 100


class MarginChoice(NamedTuple):
    """`scores` has the held-out `loss` of each candidate, best first, and its `excess` over the best with `stderr`."""

    margins: Margins
    kind: str
    reasons: tuple[str, ...]
    scores: pd.DataFrame | None = None


def choose_margins(
    values: "Record | Table",
    sites: Sites | None = None,
    *,
    minima: bool | None = None,
    time_covariates: TimeCovariates = None,
    kind: str | None = None,
    trend: bool = False,
) -> MarginChoice:
    """Threshold margins for rows of a week or less; for block maxima, the GEV margins that best predict other years.

    The margins follow any `time_covariates`; without them, `trend` makes them follow time. Nothing is warned of, so
    the caller passes on the margins' `notes`.
    """
    if kind not in (None, "threshold", "maxima"):
        raise unknown_name("kind of margins", kind, ("threshold", "maxima"))
    if isinstance(values, Record):
        sites, minima = values.sites, values.minima if minima is None else minima
        time_covariates = values.time_covariates if time_covariates is None else time_covariates
        values = values.frame
    frame, minima = as_frame(values), are_minima(values, minima)
    timeline, covariates = Timeline.of(frame.index), covariates_at(frame.index, time_covariates)
    kind = kind or ("threshold" if timeline and timeline.spacing()[0] == 0 and timeline.spacing()[1] <= 7 else "maxima")
    terms = ["time"] * trend if covariates is None else list(covariates)
    options = {"minima": minima, "time_covariates": covariates}
    with warnings.catch_warnings(action="ignore", category=MaxidWarning):
        if kind == "threshold":
            choice = _over_a_threshold(values, sites, terms, options)
        else:
            choice = _of_maxima(values, sites, terms, options)
    return choice._replace(reasons=choice.reasons + _rounding_reasons(choice.margins))


def _over_a_threshold(values: Table, sites: Sites | None, terms: list[str], options: dict[str, Any]) -> MarginChoice:
    counts = as_frame(values).count()
    share = np.clip(max(_EXCEEDANCES / counts.median(), 2 * FEWEST_EXCEEDANCES / max(counts.min(), 1)), 0, 1)
    quantile = float(np.clip(round(1 - share, 2), _LOWEST_QUANTILE, QUANTILE))
    options |= {"quantile": quantile, "threshold": _formula(terms) or None, "season": "auto", "penalty": True}
    margins = fit_threshold_margins(values, sites, **options)
    reasons = [
        f"Generalised Pareto laws describe the most extreme {1 - quantile:.0%} of each site's values, with a weak "
        "penalty on the shape. The other values keep their own distribution, zeros included."
    ]
    if margins.moving is not None and any(margins.moving.season):
        reasons.append(f"The data show a cycle, so the laws follow {margins.moving.season}.")
    elif margins.reference_year() is not None:
        reasons.append("The data show no season at the 1% level, so each law serves all year.")
    reasons += [f"Each site's threshold and tail move with {list_some(terms)}."] * bool(terms)
    return MarginChoice(margins, "threshold", tuple(reasons))


def _of_maxima(values: Table, sites: Sites | None, terms: list[str], options: dict[str, Any]) -> MarginChoice:
    frame = as_frame(values)
    sites = matched(frame, sites)[1]
    candidates = candidates_for(frame.shape, sites, _formula(terms))
    some = _some_sites(frame.shape, sites)
    # A site that lacks values in some fold would rule out the candidates that fit it alone.
    if len(long := [site for site in some if frame.iloc[:, site].count() >= 2 * FOLDS]) > 2:
        some = long
    place = sites and sites.select(some)
    scores = _scores(frame.iloc[:, some], place, candidates, options)
    ranked = sorted(candidates, key=lambda one: scores["loss"].get(one.name, np.inf))
    # The first candidate is the steadiest, and stays unless it is a standard error behind (Breiman et al., 1984).
    if (usual := candidates[0]).name in scores.index and scores["excess"][usual.name] < scores["stderr"][usual.name]:
        ranked = [usual, *(one for one in ranked if one is not usual)]

    fitted: list[tuple[MarginCandidate, Margins]] = []
    for candidate in ranked:
        try:
            fitted.append((candidate, fit_margins(values, sites, **candidate.options, **options)))
        except InputError:
            if candidate is ranked[-1] and not fitted:
                raise
        if fitted and fitted[-1][1].converged:
            break
    candidate, margins = fitted[-1] if fitted[-1][1].converged else fitted[0]
    reasons = [f"The values are block {'minima' if margins.minima else 'maxima'}, and get {candidate.description}."]
    if candidate.name in scores.index and len(scores) > 1:
        reasons.append(_comparison(scores, candidate.name, candidate is ranked[0]))
    else:
        reasons.append("The record is too short to compare kinds of margins on years that were left out.")
    return MarginChoice(margins, "maxima", tuple(reasons), scores if len(scores) else None)


def _formula(terms: list[str]) -> str:
    return " + ".join(term if term.isidentifier() else f"`{term}`" for term in terms)


def _some_sites(shape: tuple[int, int], sites: Sites | None) -> list[int]:
    """In a large network, the neighbours of four sites that lie apart, since pooling gains from near neighbours."""
    most = int(np.clip(_VALUES_COMPARED // shape[0], 12, _SITES_COMPARED))
    if shape[1] <= most or sites is None:
        return np.unique(np.linspace(0, shape[1] - 1, most).round().astype(int)).tolist()
    centres = sites.coords[np.lexsort(sites.coords.T)[(2 * np.arange(4) + 1) * shape[1] // 8]]
    distances = np.linalg.norm(sites.coords - centres[:, None], axis=2)
    return np.unique(np.argsort(distances, axis=1, kind="stable")[:, : most // 4]).tolist()


def _scores(
    frame: pd.DataFrame, sites: Sites | None, candidates: list[MarginCandidate], options: dict[str, Any]
) -> pd.DataFrame:
    """Those of the candidates that can be fitted to each fold. Whole years are left out, since sites share them."""
    years = np.floor(as_times(frame.index))
    groups = np.unique(years, return_inverse=True)[1]
    if groups.max() < 2 * FOLDS:
        groups = np.arange(len(frame))
    losses = {}
    for candidate in candidates:
        try:
            margins = fit_margins(frame, sites, **candidate.options, **options)
            losses[candidate.name] = np.bincount(groups, held_out_losses(margins, frame, groups % FOLDS))
        except InputError:
            continue
    table = pd.DataFrame(losses, dtype=float)
    excess = table.sub(table[table.sum().idxmin()], axis=0) if losses else table
    scores = pd.DataFrame({"loss": table.sum(), "excess": excess.sum(), "stderr": excess.std() * np.sqrt(len(table))})
    return scores.sort_values("loss", kind="stable").rename_axis("margins")


def _comparison(scores: pd.DataFrame, chosen: str, preferred: bool) -> str:
    others, best = scores.drop(chosen), scores.index[0]
    if not preferred:
        return "They are the best that converged on the whole record, by their quantiles for years that were left out."
    if chosen != best:
        lead = scores["excess"][chosen] / scores["loss"][best]
        return f"They predicted left-out years within chance of the best: the loss was {lead:.1%} less for {best}."
    named = ", ".join(f"{row.excess / scores['loss'].iloc[0]:.1%} more for {row.Index}" for row in others.itertuples())
    close = " The nearest difference is within chance." * bool(others["excess"].iloc[0] < 2 * others["stderr"].iloc[0])
    return f"They best predicted the upper quantiles of years that were left out: the loss was {named}.{close}"


def _rounding_reasons(margins: Margins) -> tuple[str, ...]:
    if not margins.resolution.any():
        return ()
    side, count = "lower" if margins.minima else "greater", np.count_nonzero(margins.resolution)
    where = f" at {count} of the sites" * bool(count < len(margins.labels))
    return (
        f"The values are recorded in steps of {margins.rounding}{where}. A level counts as passed when the recorded "
        f"value is {side}, and not when it is equal.",
    )
