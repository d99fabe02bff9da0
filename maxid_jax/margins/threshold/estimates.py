"""Thresholds, and the generalised Pareto law above each, with errors that allow for clusters."""

from numbers import Real

import numpy as np

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.errors import InputError
from maxid_jax.margins.law import CensoredLaw, with_shape
from maxid_jax.margins.sitewise.fit import SiteEstimates, by_likelihood, scores_and_information
from maxid_jax.margins.sitewise.search import Penalty
from maxid_jax.margins.threshold.clusters import stretches
from maxid_jax.margins.threshold.pareto import Excesses

FEWEST_EXCEEDANCES = 5
# Rounding to a step above this share of the mean excess biases the scale visibly.
COARSE = 0.05


def checked_quantile(quantile: float, minima: bool) -> float:
    """For minima, 0.05 and 0.95 both mean the lowest 5%."""
    if not isinstance(quantile, Real) or not 0 < quantile < 1:
        raise InputError(f"quantile must lie between 0 and 1, such as 0.95; got {quantile!r}.")
    return float(max(quantile, 1 - quantile) if minima else quantile)


def pareto_by_site(
    values: Floats, law: CensoredLaw, penalty: Penalty, least_inflation: Floats
) -> tuple[SiteEstimates, Floats, Floats]:
    """The estimates for each upright column, their degrees of freedom, and the excesses' log-likelihoods."""
    thresholds = np.asarray(law.floor)
    exceeds, present = values > thresholds, ~np.isnan(values)
    excesses, rows = _packed(values, exceeds)
    excesses -= thresholds[:, None]
    tail = with_shape(Excesses(), law.law.fixed.get("shape"))
    widths = np.nan_to_num(_packed(np.asarray(law.width), exceeds)[0]) if np.any(law.width) else 0.0
    found, seen_law = by_likelihood(excesses, tail, 0.0, penalty, widths), CensoredLaw(tail, 0.0, width=widths)
    scores = scores_and_information(excesses, seen_law, found.estimates, penalty)[0]

    stretch, count = stretches(len(values)), exceeds.sum(axis=0)
    firsts = np.flatnonzero(np.diff(stretch, prepend=-1))
    seen, over = (np.add.reduceat(flags, firsts, dtype=np.int64).T for flags in (present, exceeds))
    rate = count / seen.sum(axis=1)
    cell = (np.arange(len(count))[:, None] * len(firsts) + stretch[rows]).ravel()
    sums = np.array([np.bincount(cell, score.ravel(), seen.size).reshape(seen.shape) for score in scores])
    groups = np.maximum((seen > 0).sum(axis=1), 2)
    widened = _widened(found.covariances, scores, sums * np.sqrt(groups / (groups - 1))[:, None], least_inflation)
    covariances = np.pad(widened, ((0, 0), (1, 0), (1, 0)))
    by_rate = (over - rate[:, None] * seen) / (count * (1 - rate))[:, None]
    covariances[:, 0, 0] = (by_rate**2).sum(axis=1) * groups / (groups - 1)
    estimates = np.column_stack([np.log(rate / (1 - rate)), found.estimates])
    logliks = seen_law.log_density(excesses, found.estimates[:, None]).sum(axis=1)
    return found._replace(estimates=estimates, covariances=covariances), groups - 1.0, logliks


def _widened(covariances: Floats, scores: Floats, sums: Floats, least_inflation: Floats) -> Floats:
    """The covariances under clustering, from each value's scores and their sums over stretches.

    A sandwich is too small just where a record lacks a large cluster. So it gives only the ratio of its size with and
    without clusters, and that is kept above the ratio of a max-autoregressive series with the same extremal index.
    Such a series also gives the correlation between the orthonormal scores, which are Laguerre polynomials at shape 0.
    """
    good, identity = np.isfinite(covariances).all(axis=(1, 2)), np.eye(len(scores))
    known, least = covariances[good], least_inflation[good]
    grouped, single = (np.einsum("isv,sij,jsv->s", part[:, good], known, part[:, good]) for part in (sums, scores))
    decay = np.maximum((least - 1) / (least + 1), 1e-12)
    correlations = identity - (1 - identity) * (np.log(decay) * decay / (1 - decay**2))[:, None, None]
    root, widened = np.linalg.inv(np.linalg.cholesky(np.linalg.inv(known))), covariances.copy()
    widened[good] = root.mT @ correlations @ root * np.maximum(grouped / single, least)[:, None, None]
    return widened


def _packed(values: Floats, exceeds: Flags) -> tuple[Floats, Indices]:
    """Each site's exceedances at the start of a row, with NaN after them, and the rows that they came from."""
    site, row = np.nonzero(exceeds.T)
    count = exceeds.sum(axis=0)
    place = np.arange(len(site)) - (count.cumsum() - count)[site]
    packed, rows = np.full((len(count), count.max()), np.nan), np.zeros((len(count), count.max()), dtype=np.intp)
    packed[site, place], rows[site, place] = values[row, site], row
    return packed, rows
