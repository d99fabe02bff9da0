"""Mills' ratio for inner loops: one division, and derivatives that cost two operations."""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial

_BEND, _DEGREE = 4.0, 20


@cache
def _coefficients() -> np.ndarray:
    """Of the ratio times x + bend, in powers of y = (x - bend)/(x + bend)."""
    from scipy.special import erfcx

    def scaled(y: np.ndarray) -> np.ndarray:
        x = _BEND * (1 + y) / (1 - y)
        return (x + _BEND) * math.sqrt(math.pi / 2) * erfcx(x / math.sqrt(2))

    return Chebyshev.interpolate(scaled, _DEGREE).convert(kind=Polynomial).coef


@jax.custom_jvp
def mills_ratio(x: Array) -> Array:
    """Φ(-x)/φ(x), for x > -35."""
    inverse = 1 / (jnp.abs(x) + _BEND)
    y, total = 1 - 2 * _BEND * inverse, jnp.zeros_like(x)
    for coefficient in _coefficients()[::-1]:
        total = total * y + coefficient
    whole = math.sqrt(2 * math.pi) * jnp.exp(jnp.clip(x, -35.0, 0.0) ** 2 / 2)
    return jnp.where(x < 0, whole - total * inverse, total * inverse)


mills_ratio.defjvps(lambda tangent, value, x: tangent * (x * value - 1))
