"""1 - 2^(1-ν) x^ν K_ν(x) / Γ(ν), to relative precision and with every derivative in x and in the order ν.

Libraries give K_ν without a derivative in ν, and the subtraction would lose the digits that matter at small x.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import digamma, gammaln

from maxid_jax.numerics.quadrature import unit_interval
from maxid_jax.numerics.special import exprel

LARGEST_ORDER = 30.0

# With q = x²/4, the series serves up to q = 4 and the mixture beyond.
_LOG_SWITCH = math.log(4.0)
_POWERS = np.arange(1.0, 21.0)
_LOG_NODES, _SPACING = np.linspace(-2.3, 4.9, 64, retstep=True)


def bessel_complement(order: Array, log_x: Array) -> Array:
    """For one order in (0, `LARGEST_ORDER`], elementwise in log x."""
    log_q = 2 * (log_x - math.log(2))
    small = log_q < _LOG_SWITCH
    series = _series(order, jnp.where(small, log_q, 0.0))
    return jnp.where(small, series, 1 - _mixture(order, jnp.clip(jnp.where(small, 2.0, log_q), max=20.0)))


def _mixture(order: Array, log_q: Array) -> Array:
    """E exp(-q/G) for G ~ Gamma(ν), by the trapezoid rule in log G."""
    weights = _SPACING * jnp.exp(order * _LOG_NODES - np.exp(_LOG_NODES) - gammaln(order))
    return jnp.exp(-jnp.exp(log_q)[..., None] * np.exp(-_LOG_NODES)) @ weights


def _series(order: Array, log_q: Array) -> Array:
    """Γ(1-ν) {Σⱼ₌₀ q^(ν+j) / (j! Γ(1+ν+j)) - Σₖ₌₁ q^k / (k! Γ(1-ν+k))}.

    With ν = n + ε for the nearest integer n, the terms j and k = n + j have opposite poles at ε = 0. Each such pair
    is summed as q^k {a + b (q^ε - 1)/ε}, in which ε = 0 is an ordinary point.
    """
    n = jnp.round(order)
    epsilon, k = order - n, _POWERS
    paired, j = k >= n, jnp.maximum(k - n, 0.0)
    unpaired = -1 / jnp.cumprod(k * jnp.where(paired, 1.0, k - order))
    upper, lower = _log_gamma_slope(1 + k, epsilon), _log_gamma_slope(1 + j, -epsilon)
    reflection = gammaln(1 + epsilon) + gammaln(1 - epsilon)
    size = (1 - 2 * (n % 2)) * jnp.exp(reflection - gammaln(order) - gammaln(1 + j) - gammaln(1 + k))
    b = jnp.where(paired, size * jnp.exp(-epsilon * upper), 0.0)
    a = jnp.where(paired, -b * (upper + lower) * exprel(epsilon * (upper + lower)), unpaired)
    sums = jnp.exp(log_q[..., None] * k) @ jnp.stack([a, b], axis=1)
    # For n = 0 the term j = 0 has no partner.
    alone = jnp.where(n == 0, jnp.exp(order * log_q + gammaln(1 - epsilon) - gammaln(1 + epsilon)), 0.0)
    return alone + sums[..., 0] + sums[..., 1] * log_q * exprel(jnp.minimum(epsilon * log_q, 600.0))


def _log_gamma_slope(start: Array | np.ndarray, step: Array) -> Array:
    """{log Γ(start + step) - log Γ(start)} / step, as the mean of the digamma function."""
    nodes, weights = unit_interval(12)
    return digamma(start[:, None] + step * nodes) @ weights
