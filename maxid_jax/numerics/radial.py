"""The normal and Student-t functions, differentiable in the degrees of freedom.

Both are spherical laws, so one interface serves: a pair of uncorrelated coordinates has the squared radius q with
survival function K(q), and one coordinate given the other is again of the same kind.
"""

import math
from abc import abstractmethod

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from maxid_jax.numerics import quadrature, quick
from maxid_jax.numerics.roots import solve_decreasing
from maxid_jax.numerics.special import LOG_2PI, asinh, exprel, scaled_normal_tail

_NODES = 44


class Radial(eqx.Module):
    softness: eqx.AbstractVar[Array | float]  # 1/df; 0 for the normal law
    log_peak: eqx.AbstractVar[Array | float]  # the log density of one coordinate at 0

    @abstractmethod
    def log_radius_tail(self, q: Array) -> Array:
        """log K(q)."""

    @abstractmethod
    def log_mills_ratio(self, z: Array) -> Array:
        """`log_tail` less `log_tail_order`: about -log(1 + z) for every law."""

    @abstractmethod
    def conditional(self) -> "Radial":
        """The law of one coordinate given the other, once divided by `conditional_scale`."""

    def conditional_scale(self, z: Array) -> Array:
        return jnp.sqrt((1 + self.softness * z**2) / (1 + self.softness))

    def log_tail_order(self, z: Array) -> Array:
        return (1 - self.softness) * self.log_radius_tail(z**2)

    def log_tail(self, z: Array) -> Array:
        """log P(Z > z), for z ≥ 0."""
        return self.log_mills_ratio(z) + self.log_tail_order(z)

    def log_density(self, z: Array) -> Array:
        return self.log_peak + (1 + self.softness) * self.log_radius_tail(z**2)

    def log_pair_density(self, q: Array) -> Array:
        """The log density of two uncorrelated coordinates at the squared radius q."""
        return (1 + 2 * self.softness) * self.log_radius_tail(q) - LOG_2PI

    def tail_quantile(self, log_tail: Array) -> Array:
        """The z ≥ 0 with this log P(Z > z)."""
        return jnp.sinh(solve_decreasing(_log_log_tail, self, -jnp.log(-log_tail)))


def _log_log_tail(radial: Radial, y: Array) -> tuple[Array, Array]:
    """-log{-log P(Z > sinh y)}, which is close to linear in y, and its slope."""
    z = jnp.sinh(y)
    log_tail = radial.log_tail(z)
    return -jnp.log(-log_tail), jnp.exp(radial.log_density(z) - log_tail) * jnp.cosh(y) / log_tail


class Normal(Radial):
    softness: float = eqx.field(static=True, default=0.0)
    log_peak: float = eqx.field(static=True, default=-LOG_2PI / 2)

    def log_radius_tail(self, q: Array) -> Array:
        return -q / 2

    def log_mills_ratio(self, z: Array) -> Array:
        return jnp.log(scaled_normal_tail(z))

    def conditional(self) -> Radial:
        return self


class Student(Radial):
    df: Array
    softness: Array
    log_peak: Array

    def __init__(self, df: Array) -> None:
        df = jnp.asarray(df)
        self.df, self.softness = df, quick.reciprocal(df)
        self.log_peak = _log_peak(df)

    def log_radius_tail(self, q: Array) -> Array:
        return -self.df / 2 * quick.log1p(q * self.softness)

    def log_mills_ratio(self, z: Array) -> Array:
        """With z = √df sinh y the tail is a constant times the integral of cosh^-df from y on."""
        # At df = 0.5 z reaches 1e95, where the second derivatives of `jnp.log1p` and of a division overflow.
        tanh = z * quick.inverse_sqrt(self.df + z**2)
        unit = 1 / (self.df * tanh + self.df * (1 - tanh) / jnp.sqrt(1 + self.df))
        nodes, weights = quadrature.half_line(_NODES)
        step = unit[..., None] * nodes
        # log{cosh(y + step) / cosh(y)}, without overflow.
        log_ratio = step + jnp.log1p((1 - tanh[..., None]) * jnp.expm1(-2 * step) / 2)
        integral = unit * (jnp.exp(-self.df * log_ratio) @ weights)
        return self.log_peak + self.softness * self.log_radius_tail(z**2) + jnp.log(jnp.sqrt(self.df) * integral)

    def conditional(self) -> Radial:
        return Student(self.df + 1)


def _log_peak(df: Array) -> Array:
    """log Γ((df + 1)/2) - log Γ(df/2) - log √(π df), by its asymptotic series at df + 24.

    Unlike a difference of log-gamma functions it keeps its digits at large df, and its derivatives compile quickly.
    """
    steps = df[..., None] + np.arange(0.0, 24.0, 2.0)
    r = quick.reciprocal(df + 24)
    series = r * (-1 / 4 + r**2 * (1 / 24 + r**2 * (-1 / 20 + r**2 * (17 / 112 - r**2 * 31 / 36))))
    return series - (LOG_2PI + jnp.log(df * r)) / 2 - jnp.log1p(quick.reciprocal(steps)).sum(axis=-1)


def owen_tail(radial: Radial, h: Array, b: Array) -> Array:
    """(h/2π) ∫ K(h² + t²)/(h² + t²) dt from b ≥ 0 on, over K(h²), for h of about 1 or more.

    This is what Owen's T(h, b/h) lacks of its limit. It is summed in y, with t = h sinh y.
    """
    nodes, weights = quadrature.unit_interval(_NODES)
    q, softness = h**2 + b**2, radial.softness
    # The sum ends where the integrand has fallen by exp(-30).
    extra = (1 + softness * q) * 60 * exprel(jnp.asarray(60 * softness / (1 + softness)))
    span = lax.stop_gradient(jnp.log((jnp.sqrt(b**2 + extra) + jnp.sqrt(q + extra)) / (b + jnp.sqrt(q))))
    growth = jnp.exp(span[..., None] * nodes)
    radius = ((jnp.sqrt(q) + b)[..., None] * growth + (h**2 / (jnp.sqrt(q) + b))[..., None] / growth) / 2
    ratio = jnp.exp(radial.log_radius_tail(radius**2) - radial.log_radius_tail(h**2)[..., None])
    return h * span * ((ratio / radius) @ weights) / (2 * math.pi)


def owen_core(radial: Radial, h: Array, b: Array) -> Array:
    """(1/2π) ∫ {1 - K(h² + t²)}/(h² + t²) dt from 0 to b ≥ 0, for |h| of about 1 or less.

    Owen's T(h, b/h) is arctan(b/h)/2π less h times this, which is smooth where the arctangent is not.
    """
    nodes, weights = quadrature.unit_interval(_NODES)
    end = asinh(b)
    # Squared nodes crowd towards 0, where the integrand bends.
    growth = jnp.exp(end[..., None] * nodes**2)
    q = h[..., None] ** 2 + ((growth - 1 / growth) / 2) ** 2 + 1e-30
    integrand = -jnp.expm1(radial.log_radius_tail(q)) / q * (growth + 1 / growth) / 2
    return end * (integrand @ (2 * nodes * weights)) / (2 * math.pi)
