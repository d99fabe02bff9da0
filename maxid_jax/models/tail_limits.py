"""The limits χ and η of pairs of sites, as u tends to 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from maxid_jax.numerics.radial import Radial, Student


class TailLimits(NamedTuple):
    chi: Array
    eta: Array


def dependent(chi: Array) -> TailLimits:
    return TailLimits(chi, jnp.ones_like(chi))


def independent(eta: Array | float, link: Array) -> TailLimits:
    """Asymptotic independence, unless the two sites are one."""
    return TailLimits(jnp.where(link > 0, 0.0, 1.0), jnp.where(link > 0, eta, 1.0))


def extremal_t_limits(power: Array, link: Array) -> TailLimits:
    """For an elliptical law whose radius has a tail of this power."""
    return dependent(2 * jnp.exp(Student(power + 1).log_tail(jnp.sqrt((power + 1) * link / (2 - link)))))


def elliptical_limits(radial: Radial, link: Array) -> TailLimits:
    return extremal_t_limits(radial.df, link) if isinstance(radial, Student) else independent(1 - link / 2, link)
