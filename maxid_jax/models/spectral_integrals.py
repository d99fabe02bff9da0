"""The integrals over one Gaussian value w that a spectral model needs.

With e(r) = -d log κ / d log r, for b ≥ 0 and over w > 0:

    mass(z, b)    = ∫ κ(z/w) φ(w) Φ(-bw) dw
    slope(z, b)   = ∫ κ(z/w) e(z/w) φ(w) Φ(-bw) dw        = -z ∂mass/∂z
    density(z, b) = ∫ κ(z/w) e(z/w) w φ(w) φ(bw) dw       = -∂slope/∂b

Rescaling w by √(1 + b²) leaves a Gaussian factor and κ at the radius z√(1 + b²). Their product has one peak, which
moves and narrows with the radius, so the nodes of a trapezoid rule in log w are placed around it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from maxid_jax.models.kappa import Kappa
from maxid_jax.numerics.roots import solve_decreasing
from maxid_jax.numerics.special import LOG_2PI, asinh, scaled_normal_tail

# The rule ends where the integrand has fallen by this much, in logs.
_DROP = 24.0


class LogIntegrals(NamedTuple):
    mass: Array
    slope: Array
    density: Array


def peak_rule(kappa: Kappa, log_radius: Array, count: int) -> tuple[Array, Array]:
    """Nodes log w and weights, on a new last axis, for ∫ κ(radius/w) w exp(-w²/2) d log w and its kin.

    The nodes are constants to differentiation: the integral does not depend on them.
    """
    kappa, log_radius = lax.stop_gradient((kappa, log_radius))

    def pull(log_w: Array) -> tuple[Array, Array]:
        """log(e + 1) - 2 log w, which is 0 at the peak and nearly linear on both sides, and its slope."""
        return jax.jvp(
            lambda at: jnp.log1p(kappa.log_tail_and_decay(log_radius - at)[1]) - 2 * at,
            (log_w,),
            (jnp.ones_like(log_w),),
        )

    def towards_peak(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        value, slope = pull(state[0])
        return state[0] - value / jnp.minimum(slope, -1.0), slope

    zero = jnp.zeros_like(log_radius)
    peak, slope = lax.fori_loop(0, 4, towards_peak, (zero, zero))
    w = jnp.exp(peak)
    width = 1 / (w * jnp.sqrt(jnp.maximum(-slope, 1.0)))
    top = kappa.log_tail(log_radius - peak)

    def shorten(step: Array, reach: Array) -> Array:
        trial = reach * jnp.exp(-4.0 / 2**step)
        drop = top - kappa.log_tail(log_radius - peak + trial) + trial + w**2 * jnp.expm1(-2 * trial) / 2
        return jnp.where(drop < _DROP, reach, trial)

    left = lax.fori_loop(0, 7, shorten, jnp.minimum(_DROP + 1, 100 * width))
    right = jnp.log1p(np.sqrt(2 * _DROP) / w)
    # Even spacing within a few widths of the peak; beyond them it grows, to cover a power-law tail.
    scale = 5 * width
    low, high = -asinh(left / scale), asinh(right / scale)
    growth = jnp.exp(low[..., None] + (high - low)[..., None] * np.linspace(0, 1, count))
    half_scale = scale[..., None] / 2
    spacing = ((high - low) / (count - 1))[..., None]
    return peak[..., None] + half_scale * (growth - 1 / growth), spacing * half_scale * (growth + 1 / growth)


def _terms(kappa: Kappa, log_radius: Array, count: int) -> tuple[Array, Array, Array, Array]:
    """The nodes w, the decay e, and the terms of ∫ κ(radius/w) φ(w) dw as factors and a common log scale."""
    log_w, weight = lax.optimization_barrier(peak_rule(kappa, log_radius, count))
    w = jnp.exp(log_w)
    log_tail, decay = kappa.log_tail_and_decay(log_radius[..., None] - log_w)
    exponent = log_tail - w**2 / 2
    shift = lax.stop_gradient(exponent).max(axis=-1)
    return w, decay, weight * w * jnp.exp(exponent - shift[..., None]), shift - LOG_2PI / 2


def log_margin(kappa: Kappa, log_z: Array, count: int) -> tuple[Array, Array]:
    """log V(z) at one site, and its derivative in log z."""
    _, decay, terms, shift = _terms(kappa, log_z, count)
    total = terms.sum(axis=-1)
    return shift + jnp.log(total), -(terms * decay).sum(axis=-1) / total


def log_quantile(kappa: Kappa, log_x: Array, count: int) -> Array:
    """The log z at which log V(z) = log x."""
    return solve_decreasing(lambda moved, log_z: log_margin(moved, log_z, count), kappa, log_x)


def log_integrals(kappa: Kappa, log_z: Array, b: Array, count: int) -> LogIntegrals:
    """The logs of the three integrals."""
    log_stretch = jnp.log1p(b**2) / 2
    w, decay, terms, shift = _terms(kappa, log_z + log_stretch, count)
    tail_terms = terms * scaled_normal_tail((b * jnp.exp(-log_stretch))[..., None] * w)
    shift = shift - log_stretch
    return LogIntegrals(
        shift + jnp.log(tail_terms.sum(axis=-1)),
        shift + jnp.log((tail_terms * decay).sum(axis=-1)),
        shift + jnp.log((terms * decay * w).sum(axis=-1)) - log_stretch - LOG_2PI / 2,
    )
