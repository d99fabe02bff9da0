import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import maxid_jax as mx
from maxid_jax.bayes.adjustment import Sandwich
from maxid_jax.bayes.chart import Chart
from maxid_jax.bayes.problem import likelihood_of
from tests.bayes.data import boundary_fit, general_fit, padoan_fit


def adjusted(fit, name="curvature"):
    """The adjusted log-likelihood as a function of w, and the sandwich."""
    likelihood = likelihood_of(fit)
    sandwich = Sandwich.of(fit, likelihood)
    adjustment = sandwich.adjustment(name)

    def loglik(w):
        theta, remainder = adjustment.move(sandwich.chart, w)
        return adjustment.scale * likelihood.sums(np.asarray(theta), 1).value + float(remainder)

    return loglik, sandwich


def derivatives(function, at, step=2e-3):
    """One-sided, to second order in the gradient, so that they hold on a boundary."""
    moves, middle = step * np.eye(len(at)), function(at)
    single = np.array([function(at + move) for move in moves])
    double = np.array([[function(at + first + second) for first in moves] for second in moves])
    hessian = (double - single - single[:, None] + middle) / step**2
    return (single - middle) / step - step * np.diag(hessian) / 2, hessian


def test_the_adjusted_curvature_is_the_inverse_of_the_fits_sandwich():
    fit = general_fit(1.0)
    loglik, sandwich = adjusted(fit)
    gradient, hessian = derivatives(loglik, sandwich.centre, 2e-4)
    jacobian, errors = sandwich.chart.jacobian(sandwich.centre), np.array(list(fit.stderr.values()))
    difference = jacobian @ np.linalg.inv(-hessian) @ jacobian.T - fit.covariance.to_numpy()
    assert np.abs(difference / np.outer(errors, errors)).max() < 0.01
    assert np.abs(gradient).max() < 0.01


def test_the_magnitude_adjustment_scales_by_the_trace():
    fit = padoan_fit()
    for name, scale in [("magnitude", 2 / fit.trace), ("none", 1.0)]:
        loglik, sandwich = adjusted(fit, name)
        assert loglik(sandwich.centre) == pytest.approx(scale * fit.loglik, rel=1e-9)


def test_on_the_boundary_the_peak_is_at_the_free_estimate():
    fit = boundary_fit()
    loglik, sandwich = adjusted(fit)
    raw_gradient, raw_hessian = derivatives(adjusted(fit, "none")[0], sandwich.centre, 1e-4)
    gradient, hessian = derivatives(loglik, sandwich.centre, 1e-4)
    free_step = np.linalg.solve(-raw_hessian, raw_gradient)
    assert free_step[1] < 0
    assert np.linalg.solve(-hessian, gradient) == pytest.approx(free_step, abs=0.02 * np.abs(free_step).max())
    assert np.diag(np.linalg.inv(-hessian)) == pytest.approx(np.diag(sandwich.covariance), rel=0.02)


@given(st.lists(st.floats(-1, 1), min_size=4, max_size=4))
def test_the_adjustment_keeps_beta_at_or_above_zero_without_clipping(offset):
    fit = boundary_fit()
    sandwich = Sandwich.of(fit, likelihood_of(fit))
    offset[1] = abs(offset[1])
    assert (sandwich.adjustment("curvature").matrix @ offset)[1] >= 0


CHARTED = [
    ("general", None),
    ("kappa1", "matern"),
    ("student_maxid", {"name": "cauchy", "nugget": True, "anisotropy": True}),
]


@pytest.mark.parametrize(("name", "correlation"), CHARTED)
@given(seed=st.integers(0, 1000))
def test_the_chart_inverts_and_has_the_jacobian_of_differences(name, correlation, seed):
    model = mx.make_model(name, correlation=correlation)
    chart = Chart.of(model, model.names, padoan_fit().data)
    low = np.maximum(chart.lower, -1)
    w = np.random.default_rng(seed).uniform(low + 0.01, np.minimum(chart.upper - 0.01, low + 2))
    values, log_jacobian = chart.values_and_log_jacobian(w)
    assert all(model.domains[key].contains(value) for key, value in zip(model.names, values, strict=True))
    assert chart.coordinates(values) == pytest.approx(w, abs=1e-10)
    differences = np.array([chart.values(w + move) - chart.values(w - move) for move in 1e-6 * np.eye(len(w))]).T / 2e-6
    assert chart.jacobian(w) == pytest.approx(differences, rel=1e-6, abs=1e-8)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(differences)[1], abs=1e-6)
