import jax
import numpy as np
from scipy.special import erfcx

from maxid_jax.numerics.mills import mills_ratio


def test_values_and_slopes():
    x = np.concatenate([np.linspace(-30, 30, 241), np.geomspace(30, 1e12, 20)])
    value, slope = jax.jit(lambda at: jax.jvp(mills_ratio, (at,), (np.ones_like(x),)))(x)
    np.testing.assert_allclose(value, np.sqrt(np.pi / 2) * erfcx(x / np.sqrt(2)), rtol=1e-12)
    by_complex_step = np.sqrt(np.pi / 2) * erfcx((x + 1e-20j) / np.sqrt(2)).imag / 1e-20
    np.testing.assert_allclose(slope, by_complex_step, rtol=1e-9, atol=1e-13)
