"""How dependence fades with distance: the interface, and the power laws."""

from abc import abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from maxid_jax.parameters import Component, Domain, parameter
from maxid_jax.spatial.sites import Sites

RANGE = Domain(distance=True, power="smoothness", search=(1e-10, 1e3))
SMOOTHNESS = Domain(high=2.0, closed=(False, True), search=(0.02, 2.0))

# Lets sites be an argument of a jitted function; `sites.py` itself stays free of JAX.
jax.tree_util.register_static(Sites)


class Dependence(Component):
    """Turns a pair of sites into its link: 1 - ρ for a correlation function, γ for a variogram.

    Real data put ρ near 1, so 1 - ρ is carried in its place.
    """

    @property
    def separates_coincident_sites(self) -> bool:
        """Whether two sites at one place have a positive link, as with a nugget."""
        return False

    def lags(self, sites: Sites, first: NDArray[np.intp], second: NDArray[np.intp]) -> Any:
        """What `link` needs to know of these pairs: a pytree of arrays with a row for each. By default, distances."""
        return np.linalg.norm(sites.coords[first] - sites.coords[second], axis=-1)

    def lags_at(self, distance: Array) -> Any:
        """The lags of pairs of which only the distance is known."""
        return distance

    @abstractmethod
    def link(self, lags: Any) -> Array:
        """The link of two different sites."""


class Correlation(Dependence):
    """A correlation function, with values from 0 to 1. For one of your own, define `correlation` or `link`."""

    def correlation(self, distance: Array) -> Array:
        """ρ at these distances."""
        if type(self).link is Correlation.link:
            raise NotImplementedError(f"{type(self).__name__} must define correlation(distance) or link(distance).")
        return 1 - self.link(self.lags_at(distance))

    def link(self, lags: Any) -> Array:
        return 1 - self.correlation(lags)


class Variogram(Dependence):
    """A variogram. For one of your own, define `link`."""


def power_law(distance: Array, scale: Array, exponent: Array) -> Array:
    """(distance / scale)^exponent, with finite derivatives at distance 0."""
    apart = distance > 0
    return jnp.where(apart, jnp.exp(exponent * (jnp.log(jnp.where(apart, distance, 1.0)) - jnp.log(scale))), 0.0)


class PoweredExponential(Correlation):
    """ρ(h) = exp{-(h/range)^smoothness}."""

    range: Array = parameter(RANGE)
    smoothness: Array = parameter(SMOOTHNESS)

    def link(self, lags: Array) -> Array:
        return -jnp.expm1(-power_law(lags, self.range, self.smoothness))


class PowerVariogram(Variogram):
    """γ(h) = (h/range)^smoothness."""

    range: Array = parameter(RANGE)
    smoothness: Array = parameter(SMOOTHNESS)

    def link(self, lags: Array) -> Array:
        return power_law(lags, self.range, self.smoothness)
