"""A law's estimates at each site: by its likelihood, with or without a penalty on the shape, or by L-moments."""

from dataclasses import replace
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np

from maxid_jax.arrays import Flags, Floats
from maxid_jax.errors import InputError
from maxid_jax.margins.gev import l_moments
from maxid_jax.margins.gev.law import inside_support
from maxid_jax.margins.law import CensoredLaw, Law
from maxid_jax.margins.sitewise.search import Penalty, SiteLikelihoods, Standardised, search, verdict
from maxid_jax.notes import Note

GivenPenalty: TypeAlias = bool | tuple[float, float] | None

LIKELIHOOD, PENALISED, L_MOMENTS = "maximum likelihood", "penalised likelihood", "L-moments"
# Nearly all shapes of weather and river data lie within two of these standard deviations.
USUAL_PENALTY = (0.0, 0.2)
# It holds the shape of a site whose likelihood has no maximum.
FIRM_PENALTY = (0.0, 0.05)

_BY_L_MOMENTS = "; L-moment estimates stand in, with no standard errors (try shorter blocks, a shape formula or ranks)"
BY_PENALTY = "; penalised estimates stand in, with no standard errors (try more data, or a fixed or pooled shape)"
_WIDENED = Note("widened", "the L-moment law leaves out some of the values, so its scale was widened to hold them")


class SiteEstimates(NamedTuple):
    estimates: Floats
    covariances: Floats
    converged: Flags
    remarks: tuple[str, ...]


def checked_penalty(penalty: GivenPenalty, law: Law) -> Penalty:
    if penalty is None or penalty is False:
        return None
    if "shape" not in law.parameters:
        raise InputError("A penalty needs a shape that is estimated. Give a fixed shape or a penalty, not both.")
    pair = USUAL_PENALTY if penalty is True else penalty
    if np.shape(np.asarray(pair, dtype=object)) != (2,) or not all(isinstance(one, Real) for one in pair):
        pair = (np.nan, np.nan)
    if not (-1 < pair[0] < 2 and 0 < pair[1] < np.inf):
        raise InputError(f"penalty must be True, or the shape's mean and spread, as (0.1, 0.15); got {penalty!r}.")
    return float(pair[0]), float(pair[1])


def by_likelihood(
    samples: Floats, law: Law, floors: Floats | float, penalty: Penalty, widths: Floats | float = 0.0
) -> SiteEstimates:
    """The maximum for each row, with covariances from the observed information."""
    scaled = Standardised.of(samples, law, floors, penalty, widths)
    likelihoods = scaled.likelihoods
    params, _, converged = search(likelihoods)
    # L-moments would take a pile, or coarse rounding, for part of the law.
    censored = np.isfinite(likelihoods.floors[:, 0]) | law.from_floor | np.broadcast_to(widths, samples.shape).any(1)
    remarks = tuple(
        verdict(shape, found, BY_PENALTY if cut else _BY_L_MOMENTS)
        for shape, found, cut in zip(law.tail_index(params), converged, censored, strict=True)
    )
    if not converged.all():
        params[~converged] = law.stand_in(likelihoods.samples[~converged])
    if (again := np.flatnonzero(~converged & censored)).size:
        found = search(replace(likelihoods.rows(again), penalty=FIRM_PENALTY))
        params[again[found.converged]] = found.params[found.converged]
    covariances = np.full((*params.shape, params.shape[1]), np.nan)
    covariances[converged] = np.linalg.inv(likelihoods.slopes(params[converged], np.flatnonzero(converged))[1])
    return SiteEstimates(scaled.restore(params), scaled.restore_covariances(covariances), converged, remarks)


def by_l_moments(samples: Floats, law: Law) -> SiteEstimates:
    """With covariances from the jackknife."""
    shape, size = law.fixed.get("shape"), len(law.parameters)
    if law.name != "GEV" or (shape or 0) >= 1:
        raise InputError("L-moments are for the GEV law, with a shape below 1.")
    params = l_moments.estimates(samples, shape)
    y = CensoredLaw(law).reduced(samples, params[:, None, :size])
    outside = ((y < -5) | (y > 30)).any(axis=1)
    params[outside] = inside_support(samples[outside], params[outside])
    shifts = l_moments.influence(samples, shape)[..., :size]
    remarks = tuple(_WIDENED if flag else "" for flag in np.ravel(outside))
    return SiteEstimates(params[:, :size], shifts.mT @ shifts, np.ones(len(samples), dtype=bool), remarks)


def scores_and_information(
    samples: Floats, law: CensoredLaw, params: Floats, penalty: Penalty
) -> tuple[Floats, Floats]:
    """Each value's scores (P, sites, values), with its share of the penalty, and each site's information."""
    floors = np.broadcast_to(law.floor, len(samples))[:, None]
    likelihoods = SiteLikelihoods(samples, law.law, floors, penalty, law.width)
    scores, information = np.empty((params.shape[1], *samples.shape)), np.empty((*params.shape, params.shape[1]))
    for part in likelihoods.parts(len(samples)):
        own = replace(likelihoods.law_of(part), minima=law.minima)
        scores[:, part], second = own.derivatives(samples[part], params[part, None])
        information[part] = -second.sum(axis=-1).T
    _, pull, stiffness = likelihoods.penalised(params)
    present = np.isfinite(samples)
    return scores + pull.T[..., None] * present / present.sum(axis=1, keepdims=True), information + stiffness
