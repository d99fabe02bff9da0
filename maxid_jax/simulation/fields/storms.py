"""A family's own storms, made from Gaussian fields that were drawn without a dense matrix."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator

from maxid_jax.arrays import Floats, Indices
from maxid_jax.errors import InputError
from maxid_jax.models.family import Family
from maxid_jax.models.joint.layout import Layout
from maxid_jax.models.joint.storms import UNIFORMS, Storms
from maxid_jax.numerics.compiling import quick_jit
from maxid_jax.simulation.fields.covariance import GaussianFields, in_chunks
from maxid_jax.spatial.dependence import Dependence


class NoSingleFieldError(InputError):
    """The family's storms are not made from one Gaussian field with the model's links."""


class _FromOneSite(Layout):
    """All sites as seen from one, which is repeated in front: the first row of the links, and one ready field.

    The field stands as a root of one column, so that a family's `storm` takes it unchanged from a normal of 1.
    """

    row: Array
    drawn: Array

    def matrix(self, pair_values: Array) -> Array:
        raise NoSingleFieldError("Each storm of this model has correlations of its own, which needs a dense matrix.")

    def links(self) -> Array:
        return self.row[None, :]

    def root(self, covariance: Array) -> Array:
        return jnp.where(jnp.allclose(covariance, 1 - self.row), self.drawn, jnp.nan)[:, None]

    def increments_root(self, variogram: Array) -> Array:
        scale = jnp.where(self.row.sum() > 0, variogram.sum() / self.row.sum(), 1.0)
        return jnp.where(jnp.allclose(variogram, scale * self.row), jnp.sqrt(scale) * self.drawn, jnp.nan)[:, None]


def block_of(sites: int) -> int:
    """Storms at a time."""
    return int(np.clip(2**19 // sites, 8, 256))


def storms_from(family: Family, fields: GaussianFields, stream: Generator, origins: Indices, times: Floats) -> Floats:
    """The heights, storms by sites, of at most a block of storms that arrive at these sites at these times."""
    count, size = len(origins), len(fields.covariance.sites)
    drawn, links = np.zeros((2, block_of(size), size + 1), dtype=np.float32)
    drawn[:count, 1:], links[:count, 1:] = fields.draw(stream, count), fields.links_from(origins)
    drawn[:count, 0], links[np.arange(count), origins + 1] = drawn[np.arange(count), origins + 1], 0.0
    uniforms = stream.random((len(drawn), UNIFORMS)) + 2.0**-54
    heights = _storms(family, fields.covariance.dependence, links, drawn, np.resize(times, len(drawn)), uniforms)
    return np.asarray(heights)[:count]


@quick_jit(effort="most")
def _storms(family: Family, dependence: Dependence, links: Array, drawn: Array, times: Array, uniforms: Array) -> Array:
    def one(row: Array, field: Array, time: Array, chances: Array) -> Array:
        layout = _FromOneSite(dependence, None, jnp.asarray(len(row)), len(row), row, field)
        return family.storms(layout).storm(jnp.asarray(0), time, chances, jnp.ones(1))[1:]

    return jax.vmap(one)(links.astype(float), drawn.astype(float), times, uniforms)


class StormScale:
    """The methods of `Storms` that concern one site, for NumPy arrays of any size."""

    def __init__(self, storms: Storms) -> None:
        self.storms = storms

    def height(self, x: Floats) -> Floats:
        return in_chunks(_height, self.storms, x.ravel()).reshape(x.shape)

    def exponent(self, heights: Floats) -> Floats:
        return in_chunks(_exponent, self.storms, heights.ravel()).reshape(heights.shape)

    def last_arrival(self, x: Floats) -> Floats:
        return in_chunks(_last_arrival, self.storms, x.ravel()).reshape(x.shape)


@quick_jit()
def _height(storms: Storms, x: Array) -> Array:
    return storms.height(x)


@quick_jit(effort="most")
def _exponent(storms: Storms, heights: Array) -> Array:
    return storms.exponent(heights)


@quick_jit()
def _last_arrival(storms: Storms, x: Array) -> Array:
    return storms.last_arrival(x)
