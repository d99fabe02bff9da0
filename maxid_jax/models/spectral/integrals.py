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

from maxid_jax.models.spectral.kappa import Kappa
from maxid_jax.numerics import quick
from maxid_jax.numerics.fusion import stored
from maxid_jax.numerics.mills import mills_ratio
from maxid_jax.numerics.roots import solve_decreasing
from maxid_jax.numerics.special import LOG_2PI, asinh

# The rule ends where the integrand has fallen by this much, in logs.
_DROP = 24.0


class Rule(NamedTuple):
    """Nodes, on the last axis, for ∫ κ(radius/w) φ(w) dw near some radius. They are constants to differentiation."""

    log_w: Array
    log_weight: Array  # includes φ(w), and is scaled so that the largest term is about 1
    log_scale: Array


class LogIntegrals(NamedTuple):
    mass: Array
    slope: Array
    density: Array


def peak_rule(kappa: Kappa, log_radius: Array, count: int) -> Rule:
    kappa, log_radius = lax.stop_gradient((kappa, log_radius))

    def towards_peak(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Newton's method on log(e + 1) - 2 log w, which is 0 at the peak and nearly linear on both sides."""
        value, slope = jax.jvp(
            lambda log_w: jnp.log(1 + kappa.log_tail_and_decay(log_radius - log_w)[1]) - 2 * log_w,
            (state[0],),
            (jnp.ones_like(state[0]),),
        )
        return state[0] - value / jnp.minimum(slope, -1.0), slope

    zero = jnp.zeros_like(log_radius)
    peak, slope = lax.fori_loop(0, 4, towards_peak, (zero, zero))
    w = jnp.exp(peak)
    width = 1 / (w * jnp.sqrt(jnp.maximum(-slope, 1.0)))
    top = kappa.log_tail(log_radius - peak) - w**2 / 2

    def drop(reach: Array) -> Array:
        return top - kappa.log_tail(log_radius - peak + reach) + reach + w**2 * jnp.exp(-2 * reach) / 2

    def shorten(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        reach, factor = state
        return jnp.where(drop(reach * factor) < _DROP, reach, reach * factor), jnp.sqrt(factor)

    left, factor = lax.fori_loop(0, 7, shorten, (jnp.minimum(_DROP + 1, 100 * width), jnp.asarray(0.02)))
    # Interpolating in the last bracket moves the nodes continuously with κ, and so keeps the likelihood smooth.
    outer, inner = jnp.log(jnp.clip(drop(jnp.stack([left, left * factor**2])), 1.0, 1e300) / _DROP)
    left *= 1 - (1 - factor**2) * jnp.where((outer > 0) & (inner < 0), outer / (outer - inner), outer > 0)
    right = jnp.log(1 + np.sqrt(2 * _DROP) / w)
    # Even spacing within a few widths of the peak; beyond them it grows, to cover a power-law tail.
    scale = 5 * width
    low, high = -asinh(left / scale), asinh(right / scale)
    growth = jnp.exp(low[..., None] + (high - low)[..., None] * np.linspace(0, 1, count))
    log_w = stored(peak[..., None] + scale[..., None] / 2 * (growth - 1 / growth))
    log_weight = quick.log(growth + 1 / growth) + log_w - jnp.exp(2 * log_w) / 2 - top[..., None]
    return Rule(log_w, stored(log_weight), top + jnp.log(scale * (high - low) / (2 * (count - 1))) - LOG_2PI / 2)


def _terms(kappa: Kappa, log_radius: Array, rule: Rule) -> tuple[Array, Array]:
    """The terms of the rule's sum, and the same times the decay e."""
    log_tail, decay = kappa.log_tail_and_decay(log_radius[..., None] - rule.log_w)
    terms = jnp.exp(log_tail + rule.log_weight)
    return terms, terms * decay


def log_margin(kappa: Kappa, log_z: Array, rule: Rule) -> tuple[Array, Array]:
    """log V(z) at one site, and its derivative in log z."""
    mass, slope = (terms.sum(axis=-1) for terms in _terms(kappa, log_z, rule))
    return rule.log_scale + jnp.log(mass), -slope / mass


def log_quantile(kappa: Kappa, log_x: Array, count: int) -> Array:
    """The log z at which log V(z) = log x."""
    return solve_decreasing(lambda at, log_z: log_margin(at, log_z, peak_rule(at, log_z, count)), kappa, log_x)


def log_stretch(b: Array) -> Array:
    """log(radius / z)."""
    return jnp.log1p(b**2) / 2


def node_factors(b: Array, rule: Rule) -> tuple[Array, Array]:
    """What turns the rule's terms into those of `mass` and `slope`, and into those of `density`."""
    w = jnp.exp(rule.log_w) / jnp.sqrt(1 + b**2)[..., None]
    return mills_ratio(b[..., None] * w) / np.sqrt(2 * np.pi), w / np.sqrt(2 * np.pi)


def log_integrals(kappa: Kappa, log_z: Array, b: Array, rule: Rule, factors: tuple[Array, Array]) -> LogIntegrals:
    """The logs of the three integrals, given the rule at their radius and its `node_factors`."""
    plain, decayed = _terms(kappa, log_z + log_stretch(b), rule)
    sums = [(plain * factors[0]).sum(axis=-1), (decayed * factors[0]).sum(axis=-1), (decayed * factors[1]).sum(axis=-1)]
    return LogIntegrals(*(jnp.log(total) + rule.log_scale - log_stretch(b) for total in sums))
