"""Elementary functions whose values and derivatives stay exact where the plain formula fails."""

import math

import jax.numpy as jnp
from jax import Array, lax

from maxid_jax.numerics import quick

LOG_2PI = math.log(2 * math.pi)


def exprel(x: Array) -> Array:
    """(exp(x) - 1) / x, with 0 an ordinary point."""
    near_zero = jnp.abs(x) < 0.02
    small, large = jnp.where(near_zero, x, 0.0), jnp.where(near_zero, 1.0, x)
    series = 1 / math.factorial(7) * small
    for power in range(5, 0, -1):
        series = (series + 1 / math.factorial(power + 1)) * small
    return jnp.where(near_zero, 1 + series, jnp.expm1(large) / large)


def scaled_normal_tail(x: Array) -> Array:
    """Φ(-x) exp(x²/2) for x ≥ 0, which neither underflows nor overflows."""
    far = x > 25.0
    near_x, far_x = jnp.where(far, 0.0, x), jnp.where(far, x, 25.0)
    q = 1 / far_x**2
    asymptotic = (1 - q * (1 - 3 * q * (1 - 5 * q * (1 - 7 * q * (1 - 9 * q))))) / (far_x * math.sqrt(2 * math.pi))
    return jnp.where(far, asymptotic, 0.5 * lax.erfc(near_x * math.sqrt(0.5)) * jnp.exp(0.5 * near_x**2))


def magnitude(x: Array) -> Array:
    """|x|, with the derivative from the right at 0, to match branches taken on `x < 0`."""
    return jnp.where(x < 0, -x, x)


def at_most(x: Array, limit: float) -> Array:
    """`jnp.minimum`, with a cheaper derivative."""
    return jnp.where(x > limit, limit, x)


def log_either_tail(log_tail: Array, lower: Array) -> Array:
    """`log_tail` where `lower` holds and log(1 - exp(log_tail)) elsewhere, for a tail of about 1/2 or less."""
    return jnp.where(lower, log_tail, quick.log1p(-jnp.exp(log_tail)))


def asinh(x: Array) -> Array:
    """arcsinh to absolute, not relative, precision, at a quarter of the cost."""
    size = magnitude(x)
    return jnp.where(x < 0, -1.0, 1.0) * quick.log(size + jnp.sqrt(1 + size**2))
