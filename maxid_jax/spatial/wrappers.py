"""What the modifiers of a correlation function or variogram share, and the simplest of them: the nugget."""

from abc import abstractmethod
from dataclasses import replace
from typing import Self

from jax import Array

from maxid_jax.arrays import Indices
from maxid_jax.parameters import parameter
from maxid_jax.spatial.dependence import Correlation, Dependence, Reduced, Separations, Variogram
from maxid_jax.spatial.sites import Sites


class Wrapper(Dependence):
    """Changes the distance at which `base` applies, or its link at distance 0. Wrappers nest in any order."""

    base: Dependence

    @property
    def separates_coincident_sites(self) -> bool:
        return self.base.separates_coincident_sites

    def lags(self, sites: Sites, first: Indices, second: Indices) -> Separations:
        return self.base.lags(sites, first, second)

    def lags_at(self, distance: Array) -> Separations:
        return self.base.lags_at(distance)

    def anchored(self, sites: Sites) -> Self:
        return replace(self, base=self.base.anchored(sites))

    def link(self, lags: Separations) -> Array:
        return self.reduced(lags).link()

    @abstractmethod
    def reduced(self, lags: Separations) -> Reduced: ...


def innermost(dependence: Dependence) -> Dependence:
    return innermost(dependence.base) if isinstance(dependence, Wrapper) else dependence


class Nugget(Wrapper):
    """Noise of each site's own, so that two different sites differ even at one place."""

    nugget: Array

    @property
    def separates_coincident_sites(self) -> bool:
        return True

    def reduced(self, lags: Separations) -> Reduced:
        return self.base.reduced(lags).raised(self.nugget)


class NuggetCorrelation(Nugget, Correlation):
    """(1 - nugget) ρ(h)."""

    nugget: Array = parameter(high=1.0, closed=(True, False), search=(0.0, 0.99), start=0.01, unit=0.02, neutral=0.0)


class NuggetVariogram(Nugget, Variogram):
    """nugget + γ(h)."""

    nugget: Array = parameter(closed=(True, False), search=(0.0, 100.0), start=0.01, unit=0.05, neutral=0.0)
