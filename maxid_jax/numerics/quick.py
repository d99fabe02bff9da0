"""Elementary functions for code that runs once for each term.

XLA stores the result of every division in a loop of its own, and calls the C library for logs and arctangents one
value at a time. These keep to one division each, also in their derivatives, and vectorise.
"""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import polynomial

from maxid_jax.numerics import quadrature

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_TAN_SIXTEENTH = math.sqrt(2) - 1  # of a full turn
_ARCTAN_SERIES = np.array([(-1) ** n / (2 * n + 1) for n in range(19)])


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    return 1 / x


reciprocal.defjvps(lambda tangent, value, x: -tangent * value * value)


@cache
def _log_fraction() -> tuple[np.ndarray, np.ndarray]:
    """P and Q with log(1 + f) = f P(f)/Q(f): the Gauss-Legendre rule for the integral of 1/(1 + ft) over (0, 1)."""
    numerator, denominator = np.zeros(1), np.ones(1)
    for node, weight in zip(*quadrature.unit_interval(8), strict=True):
        numerator = polynomial.polyadd(polynomial.polymul(numerator, [1, node]), weight * denominator)
        denominator = polynomial.polymul(denominator, [1, node])
    return numerator, denominator


def _horner(coefficients: np.ndarray, x: Array) -> Array:
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


@jax.jit
def _log(x: Array, less_one: Array) -> Array:
    """With x = 2ⁿ(1 + f) and 1 + f between √½ and √2. Where n = 0, f is `less_one`."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    n = (bits - _SQRT_HALF_BITS) >> 52
    f = jnp.where(n == 0, less_one, lax.bitcast_convert_type(bits - (n << 52), jnp.float64) - 1)
    numerator, denominator = (_horner(part, f) for part in _log_fraction())
    scaled = n.astype(jnp.int32) * math.log(2) * denominator + f * numerator
    return jnp.where((x > 0) & (x < jnp.inf), scaled, jnp.nan) / denominator


@jax.custom_jvp
def log(x: Array) -> Array:
    """log x for a positive, finite x; NaN for any other."""
    return _log(x, x - 1)


log.defjvps(lambda tangent, value, x: tangent * reciprocal(x))


@jax.custom_jvp
def log1p(x: Array) -> Array:
    return _log(1 + x, x)


log1p.defjvps(lambda tangent, value, x: tangent * reciprocal(1 + x))


def log_add_exp(a: Array, b: Array) -> Array:
    """log(exp a + exp b), for finite a and b."""
    larger = a > b
    return jnp.where(larger, a, b) + log1p(jnp.exp(jnp.where(larger, b - a, a - b)))


@jax.custom_jvp
def inverse_sqrt(x: Array) -> Array:
    return 1 / jnp.sqrt(x)


inverse_sqrt.defjvps(lambda tangent, value, x: -0.5 * tangent * value * value * value)


@jax.custom_jvp
def angle(y: Array, x: Array) -> Array:
    """arctan2(y, x), for finite y and x that are not both 0."""
    rise, run = jnp.abs(y), jnp.abs(x)
    # Turning by 0, 45° or 90° leaves a slope of at most tan 22.5°.
    flat, steep = rise < _TAN_SIXTEENTH * run, run < _TAN_SIXTEENTH * rise
    turn = jnp.where(flat, 0.0, jnp.where(steep, math.pi / 2, math.pi / 4))
    slope = jnp.where(flat, rise, jnp.where(steep, -run, rise - run)) / jnp.where(
        flat, run, jnp.where(steep, rise, rise + run)
    )
    acute = turn + slope * _horner(_ARCTAN_SERIES, slope * slope)
    return jnp.copysign(jnp.where(x < 0, math.pi - acute, acute), y)


@angle.defjvp
def _angle_tangent(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (y, x), (dy, dx) = primals, tangents
    return angle(y, x), (x * dy - y * dx) * reciprocal(x * x + y * y)
