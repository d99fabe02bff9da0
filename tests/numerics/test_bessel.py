import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from maxid_jax.numerics.bessel import bessel_complement
from maxid_jax.numerics.taylor import derivatives


def exact(order, log_x):
    x = mp.exp(log_x)
    return 1 - 2 ** (1 - order) / mp.gamma(order) * x**order * mp.besselk(order, x)


@jax.jit
def with_hessian(order, log_x):
    return derivatives(lambda at: bessel_complement(at[0], at[1]), jax.numpy.array([order, log_x]), 2)


@given(order=st.floats(0.01, 30.0) | st.sampled_from([0.5, 1.0, 1 + 1e-9, 1.5, 2.0]), log_x=st.floats(-40.0, 7.0))
def test_values_have_relative_precision(order, log_x):
    with mp.workdps(70):
        expected = float(exact(mp.mpf(order), log_x))
    assert float(with_hessian(order, log_x)[0]) == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize("order", [0.15, 0.5, 1.0, 2.7])
@pytest.mark.parametrize("x", [1e-6, 3.9, 4.1])
def test_derivatives_to_second_order(order, x):
    value, gradient, hessian = with_hessian(order, float(np.log(x)))
    with mp.workdps(50):
        step, at = mp.mpf(10) ** -12, (mp.mpf(order) + mp.mpf(10) ** -14, mp.log(x))
        expected = [float(mp.diff(exact, at, n, h=step)) for n in [(1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]]
    got = [*gradient, hessian[0, 0], hessian[0, 1], hessian[1, 1]]
    np.testing.assert_allclose(got, expected, rtol=1e-9, atol=1e-10 * float(value))


@pytest.mark.parametrize("order", [0.01, 0.5, 30.0])
@pytest.mark.parametrize("log_x", [-300.0, 300.0])
def test_extreme_arguments_keep_finite_derivatives(order, log_x):
    value, *rest = with_hessian(order, log_x)
    assert value == 1 if log_x > 0 else 0 < value < 0.01
    assert all(np.isfinite(part).all() for part in rest)
