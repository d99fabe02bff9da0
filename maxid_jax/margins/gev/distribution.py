"""The generalised extreme-value law in `jax.numpy`, G(x) = exp{-(1 + shape (x - loc) / scale)^(-1 / shape)}.

Shape 0 is an ordinary point for values and derivatives. Arguments broadcast, and NaN gives NaN, as does a scale that
is not positive. SciPy's `genextreme` takes c = -shape.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from maxid_jax.precision import require_float64

# Below this a series replaces the ratio, whose derivatives lose their digits to cancellation.
_SERIES_BELOW = 0.05
_LOG1P_RATIO = tuple((-1.0) ** power / (power + 1) for power in range(16))
_EXPM1_RATIO = tuple(1.0 / math.factorial(power + 1) for power in range(11))
# exp overflows beyond this, and would turn a zero gradient into NaN.
_LOWEST_REDUCED = -700.0


def logpdf(x: ArrayLike, loc: ArrayLike, scale: ArrayLike, shape: ArrayLike) -> Array:
    """The log density: -inf outside the support, with zero gradient there.

    Args:
        x: The values.
        loc: The location.
        scale: The scale.
        shape: The shape, which is positive for a heavy tail.

    Returns:
        The log density at each value.

    Examples:
        >>> from maxid_jax.margins import gev
        >>> float(gev.logpdf(0.0, 0.0, 1.0, 0.0))
        -1.0
    """
    return _logpdf(*_floats(x, loc, scale, shape))


def logcdf(x: ArrayLike, loc: ArrayLike, scale: ArrayLike, shape: ArrayLike) -> Array:
    """log G(x), which keeps its digits far into the upper tail.

    Args:
        x: The values.
        loc: The location.
        scale: The scale.
        shape: The shape, which is positive for a heavy tail.

    Returns:
        The log of the chance of lying at or below each value.

    Examples:
        >>> from maxid_jax.margins import gev
        >>> float(gev.logcdf(0.0, 0.0, 1.0, 0.2))
        -1.0
    """
    return _logcdf(*_floats(x, loc, scale, shape))


def cdf(x: ArrayLike, loc: ArrayLike, scale: ArrayLike, shape: ArrayLike) -> Array:
    """G(x): 0 below the support and 1 above it.

    Args:
        x: The values.
        loc: The location.
        scale: The scale.
        shape: The shape, which is positive for a heavy tail.

    Returns:
        The chance of lying at or below each value.

    Examples:
        >>> from maxid_jax.margins import gev
        >>> float(gev.cdf(3.0, 0.0, 1.0, -0.5))
        1.0
    """
    return jnp.exp(logcdf(x, loc, scale, shape))


def quantile(u: ArrayLike, loc: ArrayLike, scale: ArrayLike, shape: ArrayLike) -> Array:
    """The x with G(x) = u: the ends of the support at 0 and 1, and NaN beyond.

    Args:
        u: The probabilities.
        loc: The location.
        scale: The scale.
        shape: The shape, which is positive for a heavy tail.

    Returns:
        The quantile of each probability.

    Examples:
        >>> from maxid_jax.margins import gev
        >>> float(gev.quantile(1.0, 0.0, 1.0, -0.5))
        2.0
    """
    return _quantile(*_floats(u, loc, scale, shape))


def _floats(*values: ArrayLike) -> list[Array]:
    require_float64()
    return [jnp.asarray(value, dtype=jnp.float64) for value in values]


def _ratio(numerator: Array, w: Array, series: tuple[float, ...]) -> Array:
    """numerator / w, by its series near w = 0."""
    small = jnp.abs(w) < _SERIES_BELOW
    near_zero, total = jnp.where(small, w, 0.0), jnp.zeros_like(w)
    for coefficient in reversed(series):
        total = total * near_zero + coefficient
    return jnp.where(small, total, numerator / jnp.where(small, 1.0, w))


def _reduced(x: Array, loc: Array, scale: Array, shape: Array) -> tuple[Array, Array]:
    """-log(-log G(x)), harmless outside the support, and where that is."""
    x, loc, scale, shape = jnp.broadcast_arrays(x, loc, scale, shape)
    infinite = jnp.isinf(x)
    z = (jnp.where(infinite, 0.0, x) - loc) / jnp.where(scale > 0, scale, jnp.nan)
    outside = (shape * z <= -1) | (infinite & ~jnp.isnan(shape * z))
    w = jnp.where(outside, 0.0, shape * z)
    y = z * _ratio(jnp.log1p(w), w, _LOG1P_RATIO)
    outside |= y < _LOWEST_REDUCED
    return jnp.where(outside, 0.0, y), outside


@jax.jit
def _logpdf(x: Array, loc: Array, scale: Array, shape: Array) -> Array:
    x, loc, scale, shape = jnp.broadcast_arrays(x, loc, scale, shape)
    y, outside = _reduced(x, loc, scale, shape)
    return jnp.where(outside, -jnp.inf, -jnp.log(scale) - (1 + shape) * y - jnp.exp(-y))


@jax.jit
def _logcdf(x: Array, loc: Array, scale: Array, shape: Array) -> Array:
    x, loc, scale, shape = jnp.broadcast_arrays(x, loc, scale, shape)
    y, outside = _reduced(x, loc, scale, shape)
    return jnp.where(outside, jnp.where(x > loc, 0.0, -jnp.inf), -jnp.exp(-y))


@jax.jit
def _quantile(u: Array, loc: Array, scale: Array, shape: Array) -> Array:
    u, loc, scale, shape = jnp.broadcast_arrays(u, loc, scale, shape)
    at_end = (u == 0) | (u == 1)
    y = -jnp.log(-jnp.log(jnp.where(at_end, 0.5, u)))
    z = y * _ratio(jnp.expm1(shape * y), shape * y, _EXPM1_RATIO)
    bounded = at_end & jnp.where(u == 0, shape > 0, shape < 0)
    z = jnp.where(bounded, -1 / jnp.where(bounded, shape, 1.0), z)
    x = loc + jnp.where(scale > 0, scale, jnp.nan) * z
    return jnp.where(at_end & ~bounded & ~jnp.isnan(x), jnp.where(u == 0, -jnp.inf, jnp.inf), x)
