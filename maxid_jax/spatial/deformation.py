"""A deformed map, on which sites that go to extremes together lie close (Sampson and Guttorp, 1992)."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import equinox as eqx
import numpy as np

from maxid_jax.arrays import Floats, Indices
from maxid_jax.notes import Note, warn
from maxid_jax.spatial.dependence import Correlation, Dependence, Reduced, Separations, Variogram
from maxid_jax.spatial.sites import Sites
from maxid_jax.spatial.wrappers import Wrapper

Points = tuple[tuple[float, ...], ...]


class Deformation(NamedTuple):
    """Where some sites lie, as in `Sites.coords`, and where they go on the map."""

    places: Floats
    images: Floats
    on_sphere: bool

    def applied_to(self, base: Dependence) -> "Deformed":
        kind = DeformedCorrelation if isinstance(base, Correlation) else DeformedVariogram
        places, images = (tuple(map(tuple, points.tolist())) for points in (self.places, self.images))
        return kind(base.base if isinstance(base, Deformed) else base, places, images, self.on_sphere)


class Deformed(Wrapper):
    """`base` at the distances on a map that takes `places` to `images`, which keeps every valid function valid.

    Other sites shift as their neighbours among `places` do, and far from these the map is true to scale. A distance
    without sites is taken as one on the map.
    """

    places: Points = eqx.field(static=True, repr=False)
    images: Points = eqx.field(static=True, repr=False)
    on_sphere: bool = eqx.field(static=True)

    def lags(self, sites: Sites, first: Indices, second: Indices) -> Separations:
        return self.base.lags(self.mapped(sites), first, second)

    @property
    def row_covariates(self) -> tuple[str, ...]:
        return self.base.row_covariates

    def row_lags(self, sites: Sites, first: Indices, second: Indices, values: Floats) -> Separations:
        return self.base.row_lags(self.mapped(sites), first, second, values)

    def reduced(self, lags: Separations) -> Reduced:
        return self.base.reduced(lags)

    def mapped(self, sites: Sites) -> Sites:
        places = np.array(self.places)
        if (sites.lonlat is not None, sites.coords.shape[1]) != (self.on_sphere, places.shape[1]):
            kind = "lon and lat" if self.on_sphere else f"{places.shape[1]} Euclidean coordinate(s)"
            text = f"The model's deformed map is of sites with {kind}. These are not on it, and keep plain distances."
            warn(Note("off_the_map", text), depth=2)
            return sites
        shifts = _shifts(self.places, self.images)
        return Sites(sites.coords + shifts(sites.coords), sites.names, None, sites.covariates)


@lru_cache(maxsize=4)
def _shifts(places: Points, images: Points) -> Callable[[Floats], Floats]:
    from scipy.interpolate import RBFInterpolator

    # This kernel neither overshoots between close sites nor grows beyond the last one.
    return RBFInterpolator(np.array(places), np.subtract(images, places), kernel="linear", degree=0)


class DeformedCorrelation(Deformed, Correlation):
    pass


class DeformedVariogram(Deformed, Variogram):
    pass


def undeformed(dependence: Dependence, sites: Sites) -> tuple[Dependence, Sites]:
    """The same links without a map, which would be interpolated at each use and compiled for each data set."""
    return (dependence.base, dependence.mapped(sites)) if isinstance(dependence, Deformed) else (dependence, sites)
