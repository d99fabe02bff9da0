"""The bivariate normal and Student-t laws H, from plain quadrature or from tables.

With s = √(1 - ρ²), b₁ = (z₂ - ρz₁)/s, b₂ = (z₁ - ρz₂)/s and Owen's T function of the radial law,
H(z₁, z₂) = {F(z₁) + F(z₂)}/2 - T(z₁, b₁/z₁) - T(z₂, b₂/z₂) - (0 or 1/2). For |z| < 1 the arctangent inside T is taken
out; the two arctangents add up to arccos ρ. What is left is smooth at ties and at z = 0, and exact far in the tails.
"""

import math
from abc import abstractmethod
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from maxid_jax.models.family import residual_scale
from maxid_jax.numerics.fusion import stored
from maxid_jax.numerics.radial import Radial, owen_core, owen_tail
from maxid_jax.numerics.special import log_either_tail, magnitude
from maxid_jax.numerics.splines import Axis
from maxid_jax.numerics.tables import Table

# Beyond this the Owen functions have reached their limits to 1e-13.
_LARGEST_B = 1e13


class EllipticalValues(NamedTuple):
    both_below: Array  # H(z₁, z₂)
    either_above: Array  # 1 - H(z₁, z₂)
    log_conditional: Array  # log P(the other ≤ its z | this one = its z), for each site
    log_ratio: Array  # log h(z₁, z₂) / {f(z₁) f(z₂)}


class EllipticalPairs(eqx.Module):
    """Assembles the law from three functions, which subclasses compute or look up."""

    radial: eqx.AbstractVar[Radial]

    @abstractmethod
    def tail_quantile(self, log_tail: Array) -> Array:
        """The z ≥ 0 with this log P(Z > z)."""

    @abstractmethod
    def log_conditional_tail(self, t: Array) -> Array:
        """log P(T > t) for t ≥ 0, under the conditional law."""

    @abstractmethod
    def owen(self, h: Array, t: Array, near: Array) -> Array:
        """At b = t times the conditional scale: `owen_core` where `near`, else h times `owen_tail`, scaled."""

    def values(self, below: Array, above: Array, link: Array) -> EllipticalValues:
        """The law where the two margins are `below`. `above` is 1 - below, given apart to keep its digits."""
        radial, negative = self.radial, below < above
        sign, tail = jnp.where(negative, -1.0, 1.0), jnp.where(negative, below, above)
        h, scale = stored((self.tail_quantile(jnp.log(tail)), residual_scale(link)))
        z = sign * h
        b, spread, log_fall = stored(
            ((z[::-1] - z + link * z) / scale, radial.conditional_scale(z), radial.log_radius_tail(h**2))
        )
        t, b_sign = stored(magnitude(b) / spread), jnp.where(b < 0, -1.0, 1.0)

        near = h < 1
        far_z = jnp.where(near, 1.0, z)
        owen, log_beyond = stored((self.owen(h, jnp.minimum(t, _LARGEST_B), near), self.log_conditional_tail(t)))
        lack = owen * jnp.exp(log_fall) * spread / magnitude(far_z)
        owen_parts = stored(b_sign * jnp.where(near, -z * owen, sign * (tail / 2 - lack)))
        # Where only one site is near 0, the other's arctangent stays in its T and leaves arccos ρ.
        kept = jnp.arctan(jnp.where(near[0], b[1] / far_z[1], b[0] / far_z[0]))
        angle = 2 * jnp.arctan(link / scale) - jnp.where(near[0] & near[1], 0.0, kept)
        angle = jnp.where(near[0] | near[1], angle, jnp.where(negative[0] == negative[1], 0.0, math.pi))
        shift = owen_parts[0] + owen_parts[1] + angle / (2 * math.pi)

        q = jnp.where(h[0] > h[1], z[0] ** 2 + b[0] ** 2, z[1] ** 2 + b[1] ** 2)
        log_margins = radial.log_peak() + (1 + radial.softness) * log_fall
        values = EllipticalValues(
            (below[0] + below[1]) / 2 - shift,
            (above[0] + above[1]) / 2 + shift,
            log_either_tail(log_beyond, b < 0),
            radial.log_pair_density(q) - jnp.log(scale) - log_margins[0] - log_margins[1],
        )
        return stored(values)


class PlainEllipticalPairs(EllipticalPairs):
    radial: Radial

    def tail_quantile(self, log_tail: Array) -> Array:
        return self.radial.tail_quantile(log_tail)

    def log_conditional_tail(self, t: Array) -> Array:
        return self.radial.conditional().log_tail(t)

    def owen(self, h: Array, t: Array, near: Array) -> Array:
        return jnp.where(near, self.core(jnp.where(near, h, 0.5), t), self.tail(jnp.where(near, 2.0, h), t))

    def core(self, h: Array, t: Array) -> Array:
        return owen_core(self.radial, h, t * self.radial.conditional_scale(h))

    def tail(self, h: Array, t: Array) -> Array:
        spread = self.radial.conditional_scale(h)
        return owen_tail(self.radial, h, t * spread) * h / spread


# log(-log p), for tail probabilities p from 1/2 to 1e-48.
_QUANTILES = Axis(math.log(math.log(2)), math.log(110.0), samples=56, cells=256)
# Columns are v/(v + _BEND) with v = log(1 + t).
_BEND = 2.5
_LARGEST_V = math.log1p(_LARGEST_B)
_LAST_COLUMN = _LARGEST_V / (_LARGEST_V + _BEND)
_CONDITIONALS = Axis(0.0, _LAST_COLUMN, samples=64, cells=256)
_COLUMNS = Axis(0.0, _LAST_COLUMN, samples=56, cells=112)
# h on the sheet of `owen_core`, 1/h on that of `owen_tail`.
_ROWS = Axis(0.0, 1.0, samples=24, cells=32)


class TabulatedEllipticalPairs(EllipticalPairs):
    radial: Radial
    quantiles: Table
    conditionals: Table
    owens: Table

    @staticmethod
    def plan(radial: Radial) -> Array:
        """The quantiles to tabulate, without derivatives."""
        return lax.stop_gradient(radial).tail_quantile(jnp.asarray(-np.exp(_QUANTILES.points)))

    @classmethod
    def of(cls, radial: Radial, roots: Array) -> "TabulatedEllipticalPairs":
        plain = PlainEllipticalPairs(radial)

        def newton(_: int, log1p_z: Array) -> Array:
            """From the root itself, n steps give its derivatives in df exactly to order 2ⁿ - 1."""
            z = jnp.expm1(log1p_z)
            log_tail = radial.log_tail(z)
            return log1p_z + (log_tail + np.exp(_QUANTILES.points)) * jnp.exp(
                log_tail - radial.log_density(z) - log1p_z
            )

        quantiles = lax.fori_loop(0, 3, newton, jnp.log1p(roots))
        t = _column_points(_CONDITIONALS)
        conditionals = radial.conditional().log_mills_ratio(t) + jnp.log1p(t)
        h, t = jnp.asarray(_ROWS.points[:, None]), _column_points(_COLUMNS)
        owens = jnp.concatenate([plain.core(h, t), plain.tail(1 / h, t)])
        return cls(
            radial,
            Table.through([quantiles], _QUANTILES),
            Table.through([conditionals], _CONDITIONALS),
            Table.through([owens], _ROWS, _COLUMNS, sheets=2),
        )

    def tail_quantile(self, log_tail: Array) -> Array:
        return jnp.exp(self.quantiles(jnp.log(-log_tail))[0]) - 1

    def log_conditional_tail(self, t: Array) -> Array:
        # The tabulated part is constant beyond the last column.
        tabulated = self.conditionals(stored(_column(jnp.minimum(t, _LARGEST_B))))[0]
        return tabulated - jnp.log(1 + t) + self.radial.conditional().log_tail_order(t)

    def owen(self, h: Array, t: Array, near: Array) -> Array:
        row = jnp.where(near, h, 1 / jnp.where(near, 1.0, h))
        return self.owens(*stored((row, _column(t))), sheet=jnp.where(near, 0, 1))[0]


def _column(t: Array) -> Array:
    v = jnp.log(1 + t)
    return v / (v + _BEND)


def _column_points(axis: Axis) -> Array:
    return jnp.asarray(np.expm1(_BEND * axis.points / (1 - axis.points)))
