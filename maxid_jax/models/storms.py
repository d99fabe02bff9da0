"""A model at many sites, as the highest of its storms at each.

Seen from one site, the storms arrive from the highest down. If x is the mean number of storms above some height
there, their values of x form a Poisson process of rate 1; for a max-id model the least is -log u. A family says what
a storm looks like elsewhere, given its arrival at one site. Simulation and joint probabilities need nothing more.
"""

from abc import abstractmethod

import equinox as eqx
import jax.numpy as jnp
from jax import Array

# How many uniform variables a storm may use, beside a normal one for each site.
UNIFORMS = 3


class StormCount(eqx.Module):
    """The law of the number of storms: Poisson, with the mean `mass`."""

    mass: Array | float = jnp.inf

    def chance(self, x: Array) -> Array:
        """The probability of at least one storm from a set whose measure is x."""
        return -jnp.expm1(-x)

    def measure(self, chance: Array) -> Array:
        """The inverse of `chance`."""
        return -jnp.log1p(-chance)

    def uniform(self, x: Array) -> Array:
        """1 - chance(x)."""
        return jnp.exp(-x)


class AtLeastOneStorm(StormCount):
    def chance(self, x: Array) -> Array:
        return jnp.expm1(-x) / jnp.expm1(-self.mass)

    def measure(self, chance: Array) -> Array:
        return -jnp.log1p(chance * jnp.expm1(-self.mass))

    def uniform(self, x: Array) -> Array:
        return jnp.exp(-x) * jnp.expm1(x - self.mass) / jnp.expm1(-self.mass)


class OneStorm(StormCount):
    """A copula: the storm is the observation."""

    mass: Array | float = 1.0

    def chance(self, x: Array) -> Array:
        return x

    def measure(self, chance: Array) -> Array:
        return chance

    def uniform(self, x: Array) -> Array:
        return 1 - x


class Storms(eqx.Module):
    """The storms of a model at the sites of a `Layout`. Only `storm` must be defined.

    Heights may be on any scale that is the same at all sites; by default they are -log x. A storm's time of arrival
    is its x, unless a subclass draws too many storms and thins them.
    """

    @abstractmethod
    def storm(self, site: Array, time: Array, uniforms: Array, normals: Array) -> Array:
        """The heights at all sites of one storm that arrives at `site` at `time`; -inf where it is absent."""

    def height(self, x: Array) -> Array:
        """The height above which a site has x storms on average, elementwise."""
        return -jnp.log(x)

    def exponent(self, height: Array) -> Array:
        """The inverse of `height`."""
        return jnp.exp(-height)

    def ceiling(self, time: Array) -> Array:
        """No storm that arrives at a site from this time on is higher there."""
        return self.height(time)

    def last_arrival(self, x: Array) -> Array:
        """A time after which no storm is above `height(x)`."""
        return x

    @property
    def count(self) -> StormCount:
        return StormCount()
