"""The score test of max-stability within a model, with a Monte Carlo p-value.

Tests that take estimated margins as known reject far too often. This one ranks the data, and sets the likelihood's
slope away from max-stability against its values in ranked samples from the max-stable fit. The slope is Neyman's C(α)
score, which any consistent estimate of the other parameters serves, so nothing is fitted again.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError
from maxid_jax.inference.bootstrap.samples import ranks_of, simulate_rows
from maxid_jax.inference.likelihoods.pairwise import PairwiseLikelihood
from maxid_jax.inference.observations import FEWEST_REPLICATES, Observations, Provenance
from maxid_jax.inference.result import Fit
from maxid_jax.models.model import Model
from maxid_jax.progress import Report
from maxid_jax.spatial.pairs import Pairs

# Limits on the work. Censored values cost little, so censored data may have three times the rows.
_MOST_SITES, _MOST_ROWS = 40, 400
# A shorter record often shows serial dependence by chance, and thinning it would leave nothing to test.
_FEWEST_THINNED = 150


class Null(NamedTuple):
    """A max-stable `model` estimated by `fit`, which a larger value of `parameter` makes not max-stable."""

    fit: Fit
    model: Model
    parameter: str


def null_among(fits: Iterable[Fit]) -> Null | None:
    """The most flexible max-stable case of these fits, with the least censoring. How well they fit plays no part."""
    found = [null for fit in fits if fit.converged and (null := _null_of(fit))]

    def order(null: Null) -> tuple[int, float, bool]:
        return -len(set(null.fit.free) - {null.parameter}), null.fit.data.levels.mean(), null.parameter in null.fit.free

    return min(found, key=order, default=None)


def _null_of(fit: Fit) -> Null | None:
    if (case := fit.max_stable_case) is not None:
        return Null(fit, fit.model.with_vector(case.theta), case.name)
    limits = {name: at for name, domain in fit.model.domains.items() if (at := domain.max_stable_at) is not None}
    held = all(name not in fit.free and fit.model.all_params[name] == at for name, at in limits.items())
    return Null(fit, fit.model, next(iter(limits))) if limits and held else None


def tested_part(data: Observations, lags: int) -> tuple[Observations, int]:
    """The ranks of the central sites in rows far enough apart to be independent, and the step between those rows."""
    most = _MOST_ROWS * min(3.0, 1 / (1 - data.levels.mean()))
    step = max(lags + 1 if len(data.u) >= _FEWEST_THINNED else 1, math.ceil(len(data.u) / most))
    data = data.rows(slice(None, None, step))
    usable = np.flatnonzero(np.fmin.reduce(data.u) < np.fmax.reduce(data.u))
    offsets = np.linalg.norm(data.sites.coords[usable] - data.sites.coords.mean(axis=0), axis=1)
    kept = np.sort(usable[np.argsort(offsets, kind="stable")[:_MOST_SITES]])
    data = data.rows(np.flatnonzero(~np.isnan(data.u[:, kept]).all(axis=1)))
    if len(kept) < 2 or len(data.u) < FEWEST_REPLICATES:
        raise InputError("Too few independent rows are left for the score test of max-stability.")
    record, pairs = data.record.select(kept), data.pairs
    pairs = pairs.where(np.isin(pairs.first, kept) & np.isin(pairs.second, kept))
    ends = np.searchsorted(kept, [pairs.first, pairs.second]), pairs.weight
    if len(pairs) < len(kept) - 1:
        # Of the pairs of a large network, few may lie among these sites.
        ends = np.array(np.triu_indices(len(kept), 1)), np.ones(1)
    pairs = Pairs.between(record.sites, ends[0][0], ends[0][1], ends[1])
    ranks = Observations(ranks_of(data.u[:, kept]), record.sites, pairs, source=Provenance(record, ranked=True))
    return ranks.with_censor(data.levels[kept]), step


def score_test(null: Null, ranks: Observations, resamples: int, seed: int, report: Report) -> tuple[float, float]:
    """The standardised score of these ranks, and its p-value."""
    observed, as_large = _slope(null, ranks), 0
    if not np.isfinite(observed):
        raise InputError(f"The score of {null.parameter} is not finite under {null.fit.label}.")
    for done, sample in enumerate(simulate_rows(jax.random.key(seed), null.model, ranks, resamples), 1):
        # A sample without a finite slope counts against rejecting.
        as_large += not _slope(null, replace(ranks, u=ranked_like(sample, ranks.u))) < observed
        report(done, resamples)
    return observed, (1 + as_large) / (1 + resamples)


def ranked_like(sample: Floats, ranks: Floats) -> Floats:
    """Each site's own values, with their ties and gaps, put in the sample's order."""
    order = np.argsort(np.where(np.isnan(ranks), np.inf, sample), axis=0)
    return np.take_along_axis(np.sort(ranks, axis=0), np.argsort(order, axis=0), axis=0)


def _slope(null: Null, data: Observations) -> float:
    """The standardised score, less the part that a refit of the other parameters would take up."""
    sums, names = PairwiseLikelihood(null.model, data).sums(null.model.vector(), 1), list(null.model.all_params)
    others = [name for name in null.fit.free if name != null.parameter and name not in null.fit.at_boundary]
    # A parameter may have no effect under max-stability.
    places = [names.index(null.parameter), *(i for i in map(names.index, others) if sums.outer[i, i] > 0)]
    size = np.sqrt(np.diag(sums.outer)[places])
    with np.errstate(all="ignore"):
        information, scores = sums.outer[np.ix_(places, places)] / np.outer(size, size), sums.scores[:, places] / size
    if not np.isfinite(information).all():
        return np.nan
    own = scores[:, 0] - scores[:, 1:] @ np.linalg.lstsq(information[1:, 1:], information[0, 1:])[0]
    return float(own.sum() / np.sqrt(own @ own))
