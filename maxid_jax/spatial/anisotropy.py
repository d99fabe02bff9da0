"""Geometric anisotropy: a range that is longest in one direction."""

from dataclasses import replace
from typing import Self, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from maxid_jax.arrays import Floats, Indices
from maxid_jax.errors import InputError
from maxid_jax.parameters import parameter
from maxid_jax.spatial.dependence import Correlation, Reduced, Separations, Variogram
from maxid_jax.spatial.sites import EARTH_RADIUS_KM, Sites
from maxid_jax.spatial.wrappers import Wrapper

# Degrees of arc from the centre beyond which its east and north mean little.
_FURTHEST = 60.0


class Anisotropic(Wrapper):
    """The range is multiplied by √ratio in the direction `angle`, and divided by √ratio across it.

    `angle` is in degrees, anticlockwise from east (the x axis). On the sphere, east and north are those at `centre`
    (lon, lat; by default, the middle of the sites). Space is mapped linearly, so every valid function stays valid.
    """

    # At ratio 1 the angle has no gradient, and a search that came to rest there could not turn to the best direction.
    ratio: Array = parameter(low=1.0, closed=(True, False), search=(1.0005, 100.0), start=1.2, neutral=1.0)
    angle: Array = parameter(low=-np.inf, start=0.0, unit=30.0, period=180.0)
    centre: tuple[float, float] | None = eqx.field(default=None, static=True)

    def anchored(self, sites: Sites) -> Self:
        centre = self.centre if self.centre is not None or sites.lonlat is None else _middle(sites)
        return replace(super().anchored(sites), centre=centre)

    def lags(self, sites: Sites, first: Indices, second: Indices) -> Separations:
        """The base's separations, and each pair's direction as a unit vector east, north and up."""
        coords = self._east_north_up(sites)
        offset = coords[first] - coords[second]
        length = np.linalg.norm(offset, axis=-1, keepdims=True)
        direction = np.where(length > 0, offset / np.where(length > 0, length, 1.0), [0.0, 0.0, 1.0])
        return self.base.lags(sites, first, second), direction

    def lags_at(self, distance: Array) -> Separations:
        """A distance without a direction is taken as already stretched."""
        return self.base.lags_at(distance), jnp.broadcast_to(np.array([0.0, 0.0, 1.0]), (*jnp.shape(distance), 3))

    def reduced(self, lags: Separations) -> Reduced:
        inner, direction = cast(tuple[Separations, Array], lags)
        east, north, up = jnp.moveaxis(direction, -1, 0)
        cos, sin = jnp.cos(jnp.radians(self.angle)), jnp.sin(jnp.radians(self.angle))
        along, across = cos * east + sin * north, cos * north - sin * east
        return self.base.reduced(inner).stretched(jnp.sqrt(along**2 / self.ratio + across**2 * self.ratio + up**2))

    def _east_north_up(self, sites: Sites) -> Floats:
        if sites.lonlat is None:
            if sites.coords.shape[1] < 2:
                raise InputError("Anisotropy needs sites with two coordinates; these lie on a line.")
            return np.pad(sites.coords, ((0, 0), (0, 3 - sites.coords.shape[1])))
        lon, lat = self.centre or _middle(sites)
        up = Sites.from_lonlat(lon, lat).coords[0] / EARTH_RADIUS_KM
        east = np.array([-np.sin(np.radians(lon)), np.cos(np.radians(lon)), 0.0])
        coords = sites.coords @ np.column_stack([east, np.cross(up, east), up])
        for site in np.flatnonzero(coords[:, 2] < EARTH_RADIUS_KM * np.cos(np.radians(_FURTHEST)))[:1]:
            raise InputError(
                f"Site {sites.labels[site]!r} is over {_FURTHEST:g} degrees from the centre of the anisotropy (lon "
                f"{lon:g}, lat {lat:g}), too far to share its directions. Project the sites, and use Sites.from_xy."
            )
        return coords


class AnisotropicCorrelation(Anisotropic, Correlation):
    pass


class AnisotropicVariogram(Anisotropic, Variogram):
    pass


def _middle(sites: Sites) -> tuple[float, float]:
    """Rounded, so that it does not depend on the order of the sites."""
    x, y, z = sites.coords.mean(axis=0)
    return round(float(np.degrees(np.arctan2(y, x))), 4), round(float(np.degrees(np.arctan2(z, np.hypot(x, y)))), 4)
