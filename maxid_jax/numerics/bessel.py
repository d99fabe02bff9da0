"""1 - 2^(1-ν) x^ν K_ν(x) / Γ(ν), to relative precision and with every derivative in x and in the order ν.

Libraries give K_ν without a derivative in ν, and the subtraction would lose the digits that matter at small x.
"""

import math
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from maxid_jax.numerics.special import at_most, exprel

LARGEST_ORDER = 30.0

# With q = x²/4, the series serves up to q = 4 and the mixture beyond.
_LOG_SWITCH = math.log(4.0)
_POWERS = np.arange(1, 21)
_LOG_NODES, _SPACING = np.linspace(-2.3, 4.9, 64, retstep=True)
_COUNTS = np.arange(int(LARGEST_ORDER) + 1)
_LOG_FACTORIALS = np.array([math.lgamma(1 + count) for count in _COUNTS])


def bessel_complement(order: Array, log_x: Array) -> Array:
    """For one order in (0, `LARGEST_ORDER`], elementwise in log x."""
    n = jnp.round(order).astype(int)
    epsilon = order - n
    # {log Γ(1 + k ± ε) - log k!} / ±ε for each k. The derivatives of JAX's own log Γ take seconds to compile.
    slopes = jnp.polyval(_log_gamma_series()[:, None], jnp.stack([epsilon, -epsilon])[:, None], unroll=1)
    log_gamma = jnp.asarray(_LOG_FACTORIALS)[n] + epsilon * slopes[0, n] - jnp.log(order)
    log_q = 2 * (log_x - math.log(2))
    small = log_q < _LOG_SWITCH
    series = _series(n, epsilon, slopes, log_gamma, jnp.where(small, log_q, 0.0))
    return jnp.where(small, series, 1 - _mixture(order, log_gamma, jnp.where(small, 2.0, at_most(log_q, 20.0))))


@cache
def _log_gamma_series() -> np.ndarray:
    """The Taylor coefficients in ε, highest first, of {log Γ(1 + k + ε) - log k!} / ε, with a column for each k."""
    from scipy.special import digamma, zeta

    power = np.arange(64, 1, -1)[:, None]
    return np.vstack([(-1.0) ** power * zeta(power, 1 + _COUNTS) / power, digamma(1 + _COUNTS)])


def _mixture(order: Array, log_gamma: Array, log_q: Array) -> Array:
    """E exp(-q/G) for G ~ Gamma(ν), by the trapezoid rule in log G."""
    weights = _SPACING * jnp.exp(order * _LOG_NODES - np.exp(_LOG_NODES) - log_gamma)
    return jnp.exp(-jnp.exp(log_q)[..., None] * np.exp(-_LOG_NODES)) @ weights


def _series(n: Array, epsilon: Array, slopes: Array, log_gamma: Array, log_q: Array) -> Array:
    """Γ(1-ν) {Σⱼ₌₀ q^(ν+j) / (j! Γ(1+ν+j)) - Σₖ₌₁ q^k / (k! Γ(1-ν+k))}.

    With ν = n + ε for the nearest integer n, the terms j and k = n + j have opposite poles at ε = 0. Each such pair
    is summed as q^k {a + b (q^ε - 1)/ε}, in which ε = 0 is an ordinary point.
    """
    k, log_factorials = _POWERS, jnp.asarray(_LOG_FACTORIALS)
    paired, j, rest = k >= n, jnp.maximum(k - n, 0), jnp.maximum(n - k - 1, 0)
    log_common = -log_gamma - _LOG_FACTORIALS[k]
    # For k < n the term is -(-q)^k Γ(ν - k) / (k! Γ(ν)).
    unpaired = -((-1.0) ** k) * jnp.exp(log_common + log_factorials[rest] + epsilon * slopes[0, rest])
    upper, both = slopes[0, k], slopes[0, k] + slopes[1, j]
    log_size = log_common - log_factorials[j] + epsilon * (slopes[0, 0] - slopes[1, 0] - upper)
    b = jnp.where(paired, (1 - 2 * (n % 2)) * jnp.exp(log_size), 0.0)
    a = jnp.where(paired, -b * both * exprel(epsilon * both), unpaired)
    sums = jnp.exp(log_q[..., None] * k) @ jnp.stack([a, b], axis=1)
    # For n = 0 the term j = 0 has no partner.
    alone = jnp.exp(jnp.where(n == 0, epsilon * (log_q - slopes[0, 0] - slopes[1, 0]), -jnp.inf))
    return alone + sums[..., 0] + sums[..., 1] * log_q * exprel(at_most(epsilon * log_q, 600.0))
