"""How dependence fades with distance: the interface, and the power laws."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple, Self, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from maxid_jax.arrays import Floats, Indices
from maxid_jax.errors import InputError
from maxid_jax.parameters import Component, Domain, parameter
from maxid_jax.spatial.sites import Sites

# What a dependence needs to know of some pairs of sites: their distances, or a pytree of arrays with a row for each.
Separations: TypeAlias = "Array | Floats | tuple[Separations, ...] | dict[str, Separations]"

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

    def lags(self, sites: Sites, first: Indices, second: Indices) -> Separations:
        """The separations of these pairs in space, as `link` takes them. By default, their distances."""
        return np.linalg.norm(sites.coords[first] - sites.coords[second], axis=-1)

    @property
    def row_covariates(self) -> tuple[str, ...]:
        """The covariates of the rows, such as time, with which the link changes."""
        return ()

    def row_lags(self, sites: Sites, first: Indices, second: Indices, values: Floats) -> Separations:
        """`lags`, for pairs that each have their own values of the `row_covariates`."""
        return self.lags(sites, first, second)

    def lags_at(self, distance: Array) -> Separations:
        """The separations of pairs of which only the distance is known."""
        return distance

    def anchored(self, sites: Sites) -> Self:
        """A copy that keeps whatever it would otherwise take from the sites at hand, to be one law at any others."""
        return self

    @abstractmethod
    def link(self, lags: Separations) -> Array:
        """The link of two different sites."""

    def reduced(self, lags: Separations) -> "Reduced":
        """These pairs as the innermost function sees them, without a nugget, anisotropy or a varying range."""
        return Reduced(self, lags, 0.0)

    @staticmethod
    def combined(first: Array | float, second: Array) -> Array:
        """The link of two independent causes of difference between sites."""
        return first + second


class Reduced(NamedTuple):
    """A plain function, the distances at which it applies, and the link that remains as they go to 0."""

    plain: Dependence
    distance: Separations
    floor: Array | float

    def link(self) -> Array:
        return self.plain.combined(self.floor, self.plain.link(self.distance))

    def raised(self, floor: Array) -> "Reduced":
        return self._replace(floor=self.plain.combined(self.floor, floor))

    def stretched(self, factor: Array) -> "Reduced":
        """With distances multiplied by `factor`, which is to divide the range by it."""
        if type(self.plain).lags is not Dependence.lags:
            raise InputError(
                f"{type(self.plain).__name__} defines its own lags, so its range cannot be made to vary with "
                "direction, covariates or magnitude. That needs a function of distance alone."
            )
        return self._replace(distance=jnp.asarray(self.distance) * factor)


class Correlation(Dependence):
    """A correlation function, with values from 0 to 1. For one of your own, define `correlation` or `link`.

    Its fields are its parameters. It is up to you that it is positive definite.

    Examples:
        >>> class Exponential(mx.Correlation):
        ...     range: jax.Array = mx.parameter(distance=True)
        ...
        ...     def correlation(self, distance):
        ...         return jax.numpy.exp(-distance / self.range)
        >>> model = mx.make_model("schlather", correlation=Exponential(), range=50.0)
    """

    # Whether it is positive definite in every dimension (a scale mixture of Gaussians), as a varying range needs.
    valid_in_all_dimensions: ClassVar[bool] = False

    def correlation(self, distance: Array) -> Array:
        """ρ at these distances."""
        if type(self).link is Correlation.link:
            raise NotImplementedError(f"{type(self).__name__} must define correlation(distance) or link(distance).")
        return 1 - self.link(self.lags_at(distance))

    def link(self, lags: Separations) -> Array:
        return 1 - self.correlation(cast(Array, lags))

    @staticmethod
    def combined(first: Array | float, second: Array) -> Array:
        """Correlations multiply."""
        return first + (1 - first) * second


class Variogram(Dependence):
    """A variogram. For one of your own, define `link`, which takes distances; its fields are its parameters.

    Examples:
        >>> class Logarithmic(mx.Variogram):
        ...     range: jax.Array = mx.parameter(distance=True)
        ...
        ...     def link(self, distance):
        ...         return jax.numpy.log1p(distance / self.range)
        >>> model = mx.make_model("brown_resnick", correlation=Logarithmic(), range=50.0)
    """


def power_law(distance: Separations, scale: Array, exponent: Array) -> Array:
    """(distance / scale)^exponent, with finite derivatives at distance 0."""
    h = jnp.asarray(distance)
    return jnp.where(h > 0, jnp.exp(exponent * (jnp.log(jnp.where(h > 0, h, 1.0)) - jnp.log(scale))), 0.0)


class PoweredExponential(Correlation):
    """ρ(h) = exp{-(h/range)^smoothness}, the default correlation function.

    Attributes:
        range: The distance at which the correlation is 1/e.
        smoothness: Above 0 and at most 2.

    Examples:
        >>> round(float(mx.PoweredExponential(range=10.0, smoothness=1.0).correlation(10.0)), 3)
        0.368
    """

    valid_in_all_dimensions: ClassVar[bool] = True

    range: Array = parameter(RANGE)
    smoothness: Array = parameter(SMOOTHNESS)

    def link(self, lags: Separations) -> Array:
        return -jnp.expm1(-power_law(lags, self.range, self.smoothness))


class PowerVariogram(Variogram):
    """γ(h) = (h/range)^smoothness, the default variogram.

    Attributes:
        range: The distance at which the variogram is 1.
        smoothness: Above 0 and at most 2.

    Examples:
        >>> round(float(mx.PowerVariogram(range=10.0, smoothness=2.0).link(30.0)), 3)
        9.0
    """

    range: Array = parameter(RANGE)
    smoothness: Array = parameter(SMOOTHNESS)

    def link(self, lags: Separations) -> Array:
        return power_law(lags, self.range, self.smoothness)
