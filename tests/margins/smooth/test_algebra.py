"""The site-by-site algebra against the same model written out in dense matrices."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import block_diag, null_space
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist

from maxid_jax.margins.gev.law import GEV
from maxid_jax.margins.law import CensoredLaw
from maxid_jax.margins.smooth.amounts import _Group
from maxid_jax.margins.smooth.search import PenalisedLikelihood, PooledSample
from maxid_jax.margins.smooth.smoother import Smoother, Variation

SITES, YEARS, COUNT = 7, 25, 4


def problem(seed):
    """A likelihood with gaps and a trend, its maximum, and the dense map from all unknowns to each value's law."""
    rng = np.random.default_rng(seed)
    coords, values = rng.uniform(size=(SITES, 2)), rng.gumbel(size=(YEARS, SITES))
    values[rng.uniform(size=values.shape) < 0.1] = np.nan
    trend = np.stack(np.broadcast_arrays(np.ones(SITES), np.linspace(-1, 1, YEARS)[:, None]), axis=-1)
    columns = [trend, np.ones((1, SITES, 1)), np.ones((1, SITES, 1))]
    sample = PooledSample(values, CensoredLaw(GEV()), columns, [slice(0, 2), slice(2, 3), slice(3, 4)])
    smoothers = [
        Smoother(Variation(sd / 3, sd, 0.6, 1.5), np.arange(knots), rng.uniform(0.5, 4, knots), rng.uniform(0.4, 1))
        for sd, knots in ((0.5, 4), (0.2, 3), (0.05, 2))
    ]
    likelihood = PenalisedLikelihood(sample, coords, smoothers, 2.0)
    point, converged = likelihood.maximise(likelihood.point_at(np.zeros(COUNT), np.zeros((SITES, 3))))
    assert converged
    size = len(point.shared)

    def unknowns(vector):
        return point._make((vector[:size], vector[size:].reshape(SITES, 3)))

    return (
        likelihood,
        np.append(point.shared, point.own),
        unknowns,
        block_diag(likelihood.penalty.shared, np.diag(likelihood.penalty.own.ravel())),
    )


def linear_map(function, size):
    return np.stack([function(unit).ravel() for unit in np.eye(size)], axis=-1)


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_the_estimate_maximises_scipys_penalised_likelihood(seed):
    likelihood, best, unknowns, penalty = problem(seed)

    def objective(vector):
        loc, log_scale, shape = np.moveaxis(likelihood.params(unknowns(vector)), -1, 0)
        terms = stats.genextreme.logpdf(likelihood.sample.values, -shape, loc, np.exp(log_scale))
        return np.nansum(terms) - vector @ penalty @ vector / 2

    slopes = [(objective(best + 1e-6 * unit) - objective(best - 1e-6 * unit)) / 2e-6 for unit in np.eye(len(best))]
    assert np.abs(slopes).max() < 2e-3


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_errors_are_those_of_the_dense_linear_estimator(seed):
    likelihood, best, unknowns, penalty = problem(seed)
    point, size, shared = unknowns(best), len(best), len(likelihood.penalty.shared)
    design = linear_map(lambda vector: likelihood.params(unknowns(vector)), size).reshape(YEARS, SITES, 3, size)
    second = likelihood.sample.derivatives(likelihood.params(point))[1]
    inverse = np.linalg.inv(penalty - np.einsum("tnia,ijtn,tnjb->ab", design, second, design, optimize=True))
    to_fields = linear_map(lambda vector: likelihood.fields(unknowns(vector)), size)

    # The truth is a root of its covariance times white noise, and the penalty's pull on it is the smoothing error.
    own = np.column_stack([1 / likelihood._precision[:, k] for k in range(3)]).ravel()
    root = np.diag(np.sqrt(np.r_[np.full(COUNT, 0.25**2), np.ones(shared - COUNT), own]))
    shifts = likelihood.influence(point, leverage=True)[0]
    error = np.hstack([-inverse @ penalty @ root, np.hstack([shifts.shared, shifts.own.reshape(YEARS, -1)]).T])
    truth = np.pad(root, ((0, 0), (0, YEARS)))
    kriged = (error + truth)[:shared] + likelihood.kriging @ (error + truth)[:shared] - truth[:shared]
    fields = (to_fields @ error).reshape(SITES, 3, -1)

    errors = likelihood.errors(point)
    np.testing.assert_allclose(errors.shared, kriged @ kriged.T, atol=1e-10)
    np.testing.assert_allclose(errors.sites, fields @ fields.mT, atol=1e-10)
    np.testing.assert_allclose(errors.cross, fields @ error[:COUNT].T, atol=1e-10)


def test_other_places_get_the_kriging_of_the_fields():
    likelihood, best, unknowns, _ = problem(0)
    point = unknowns(best)
    weights = point.shared + likelihood.kriging @ point.shared
    for k, (basis, part) in enumerate(likelihood.surfaces.parts):
        covariance = basis @ basis.T + np.diag(1 / likelihood._precision[:, k])
        expected = basis.T @ np.linalg.solve(covariance, likelihood.fields(point)[:, k])
        np.testing.assert_allclose(weights[part], expected, atol=1e-6)


def test_the_knots_leave_out_little_of_the_covariance():
    coords, variation = np.random.default_rng(0).uniform(size=(200, 2)), Variation(0.1, 2.0, 0.5, 2.0)
    smoother = Smoother(variation, variation.knots(coords, 0.0))
    basis, own = smoother.basis(coords, coords)
    exact = 4 * np.exp(-((cdist(coords, coords) / 0.5) ** 2)) + 0.01 * np.eye(200)
    assert len(smoother.knots) < 60
    np.testing.assert_allclose(basis @ basis.T + np.diag(own), exact, atol=1e-3)


def test_the_restricted_likelihood_is_that_of_the_contrasts():
    rng = np.random.default_rng(0)
    coords, values, noise = rng.uniform(size=(12, 2)), rng.normal(size=12), np.diag(rng.uniform(0.5, 1, 12)) + 0.2
    columns, distance = np.linalg.qr(np.c_[np.ones(12), coords[:, 0]])[0], cdist(coords, coords)
    group, contrasts = _Group(np.log(np.maximum(distance, 1e-100)), noise, values, columns), null_space(columns.T)

    def oracle(w):
        covariance = np.exp(2 * w[0]) * np.eye(12) + np.exp(2 * w[1] - (distance / np.exp(w[2])) ** w[3]) + noise
        return -stats.multivariate_normal.logpdf(values @ contrasts, cov=contrasts.T @ covariance @ contrasts)

    w = np.array([-0.5, 0.3, -1.0, 1.4])
    value, gradient = group.cost(w)
    assert value == pytest.approx(oracle(w) - 5 * np.log(2 * np.pi))
    np.testing.assert_allclose(gradient, approx_fprime(w, oracle), atol=1e-5)
