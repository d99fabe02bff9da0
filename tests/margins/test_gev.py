import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import genextreme

from maxid_jax.margins import gev
from maxid_jax.margins.gev import likelihood

SHAPES = [0.0, 1e-12, -1e-7, 1e-3, 0.0099, 0.0101, -0.0249, 0.0251, -0.3, 0.8]


def slopes_of(function):
    return jax.jit(lambda x, p: (jax.grad(lambda q: function(x, *q))(p), jax.hessian(lambda q: function(x, *q))(p)))


LOGPDF = slopes_of(lambda x, loc, log_scale, shape: gev.logpdf(x, loc, jnp.exp(log_scale), shape))
QUANTILE = slopes_of(lambda u, loc, log_scale, shape: gev.quantile(u, loc, jnp.exp(log_scale), shape))


def exact_slopes(function, point):
    # The defining formula is singular at shape 0, so the oracle stands a hair's breadth away.
    point = [*point[:2], point[2] or 1e-25]
    with mpmath.workdps(120):
        orders = np.eye(3, dtype=int)
        gradient = [mpmath.diff(function, point, tuple(map(int, a))) for a in orders]
        hessian = [[mpmath.diff(function, point, tuple(map(int, a + b))) for a in orders] for b in orders]
    return np.array(gradient, dtype=float), np.array(hessian, dtype=float)


@pytest.mark.parametrize("shape", SHAPES)
def test_log_density_derivatives_are_exact_through_shape_zero(shape):
    def defined(loc, log_scale, xi):
        t = 1 + xi * (3 - loc) / mpmath.exp(log_scale)
        return -log_scale - (1 + 1 / xi) * mpmath.log(t) - t ** (-1 / xi)

    point = np.array([1.0, 0.0, shape])
    scores, second = likelihood.derivatives(np.array([3.0]), point[None])
    for exact, by_jax, closed in zip(exact_slopes(defined, point), LOGPDF(3.0, point), (scores, second), strict=True):
        np.testing.assert_allclose(by_jax, exact, rtol=1e-10, atol=1e-12)
        np.testing.assert_allclose(closed[..., 0], exact, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
def test_quantile_derivatives_are_exact_through_shape_zero(shape):
    def defined(loc, log_scale, xi):
        return loc + mpmath.exp(log_scale) * ((-mpmath.log(0.875)) ** -xi - 1) / xi

    point = np.array([1.0, 0.3, shape])
    exact = exact_slopes(defined, point)
    for expected, found in zip(exact, QUANTILE(0.875, point), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(likelihood.unreduced_gradient(-np.log(-np.log(0.875)), point), exact[0], rtol=1e-12)


@given(st.floats(-50, 50), st.floats(0.1, 20), st.floats(-1.2, 1.2).map(lambda shape: round(shape, 9)))
def test_values_agree_with_scipy(loc, scale, shape):
    u = np.array([1e-6, 0.01, 0.3, 0.9, 0.999])
    law = genextreme(-shape, loc, scale)
    x = law.ppf(u)
    np.testing.assert_allclose(gev.quantile(u, loc, scale, shape), x, rtol=1e-11, atol=1e-11)
    np.testing.assert_allclose(gev.cdf(x, loc, scale, shape), u, rtol=1e-8)
    np.testing.assert_allclose(gev.logpdf(x, loc, scale, shape), law.logpdf(x), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("shape", [-0.5, 0.0, 0.5])
def test_the_ends_of_the_support(shape):
    x, u = np.array([-np.inf, -3, 3, np.inf, np.nan]), np.array([0, 1, -0.1, 1.1, np.nan])
    np.testing.assert_allclose(gev.cdf(x, 0, 1, shape), genextreme.cdf(x, -shape), rtol=1e-12)
    np.testing.assert_allclose(gev.quantile(u, 0, 1, shape), genextreme.ppf(u, -shape))
    assert np.isnan(gev.logpdf(x, 0, -1, shape)).all()


def test_outside_the_support_the_gradient_is_zero():
    assert gev.logpdf(5.0, 0, 1, -0.5) == -np.inf
    np.testing.assert_array_equal(LOGPDF(5.0, np.array([0.0, 0.0, -0.5]))[0], 0.0)
