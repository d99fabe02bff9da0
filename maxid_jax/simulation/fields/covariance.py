"""The covariance of a model's Gaussian field at many sites, pair by pair, and what every way of drawing it offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from maxid_jax.arrays import Floats, Indices
from maxid_jax.errors import InputError
from maxid_jax.numerics.compiling import quick_jit
from maxid_jax.spatial.deformation import undeformed
from maxid_jax.spatial.dependence import Correlation, Dependence, Separations
from maxid_jax.spatial.sites import Sites

Singles = NDArray[np.float32]
Shared = TypeVar("Shared")

# A relative error below this is that of single precision.
ROUNDING = 1e-6
_FEW, _MANY = 1024, 32768


class Covariance:
    """A smooth field plus the white noise of a nugget.

    With a correlation function their sum has variance 1. With a variogram it has Var(Bᵢ - Bⱼ) = link, and only such
    differences have a meaning.
    """

    def __init__(self, dependence: Dependence, sites: Sites) -> None:
        self.dependence, self.sites = undeformed(dependence.anchored(sites), sites)
        self.stationary = isinstance(dependence, Correlation)
        self.scale = 1.0 if self.stationary else 0.5
        # A user's formula may have no value at distance 0.
        self.white = self.scale * float(np.nan_to_num(self.links(0, 0)))

    def links(self, first: ArrayLike, second: ArrayLike, sites: Sites | None = None) -> Floats:
        """The links of these pairs, which broadcast. A site paired with itself has the nugget."""
        first, second = np.broadcast_arrays(first, second)
        separations = self.dependence.lags(sites or self.sites, first.ravel(), second.ravel())
        return in_chunks(_link, self.dependence, separations).reshape(first.shape)

    def spread(self, first: ArrayLike, second: ArrayLike, sites: Sites | None = None) -> Floats:
        """Half the variance of the smooth field's difference between two sites."""
        values = np.where(np.equal(first, second), 0.0, self.scale * self.links(first, second, sites) - self.white)
        if not np.isfinite(values).all():
            raise self.invalid()
        return values

    def among(self, members: Indices, origin: int) -> Floats:
        """The smooth field's covariance matrix for each row of sites. A variogram's field is 0 at `origin`."""
        size = members.shape[-1]
        low, high = np.triu_indices(size, 1)
        place = np.zeros((size, size), dtype=np.intp)
        place[low, high] = place[high, low] = 1 + np.arange(len(low))
        pairs = self.spread(members[..., low], members[..., high])
        spread = np.concatenate([np.zeros((*pairs.shape[:-1], 1)), pairs], axis=-1).take(place, axis=-1)
        if self.stationary:
            return 1 - self.white - spread
        reach = self.spread(members, origin)
        return reach[..., :, None] + reach[..., None, :] - spread

    def invalid(self) -> InputError:
        return InputError(
            f"{type(self.dependence).__name__} is not defined at these sites: its correlations or variogram are not "
            "those of a Gaussian process (the matrix is not positive semi-definite)."
        )


class GaussianFields(ABC):
    """Draws of the field, in single precision.

    `error` is the largest relative error found in a variance, of one site or of the difference between two.
    """

    method: str
    error: float = 0.0

    def __init__(self, covariance: Covariance) -> None:
        self.covariance = covariance

    @abstractmethod
    def smooth(self, streams: Sequence[Generator], counts: Sequence[int]) -> Singles:
        """So many fields from each stream in turn, without the nugget: fields by sites."""

    def draw_each(self, streams: Sequence[Generator], counts: Sequence[int]) -> Singles:
        fields = self.smooth(streams, counts)
        if self.covariance.white > 0:
            fields += np.float32(math.sqrt(self.covariance.white)) * normal_rows(streams, counts, fields.shape[1])
        return fields

    def draw(self, stream: Generator, count: int) -> Singles:
        return self.draw_each([stream], [count])

    def links_from(self, origins: Indices) -> Floats:
        """The links of each of these sites to all sites; to itself, any value."""
        return self.covariance.links(origins[:, None], np.arange(len(self.covariance.sites)))

    @property
    def note(self) -> str:
        """What is inexact, if anything."""
        if self.error <= ROUNDING:
            return ""
        return (
            f"The Gaussian fields come from {self.method}: the largest error found in the variance of a site, or of "
            f"the difference between two, is {100 * self.error:.2g}%."
        )


def normals(stream: Generator, count: int) -> Singles:
    """By Box and Muller's method, which in single precision is three times as fast as NumPy's own."""
    half = (count + 1) // 2
    values = stream.bit_generator.random_raw(half).view(np.uint32).astype(np.float32).reshape(2, half)
    values += 0.5
    values *= np.float32(2.0**-32)
    radius, angle = np.sqrt(-2 * np.log(values[0])), values[1] * np.float32(2 * math.pi)
    np.cos(angle, out=values[0])
    np.sin(angle, out=values[1])
    values *= radius
    return values.ravel()[:count]


def normal_rows(streams: Sequence[Generator], counts: Sequence[int], width: int) -> Singles:
    parts = [normals(stream, count * width) for stream, count in zip(streams, counts, strict=True)]
    return np.concatenate(parts).reshape(-1, width)


def relative_error(found: Floats, true: Floats, floor: float) -> float:
    """The largest. Where a variance is below `floor`, as between two sites at one place, it is relative to that."""
    return float((np.abs(found - true) / np.maximum(true, max(floor, 1e-300))).max(initial=0.0))


def in_chunks(function: Callable[[Shared, Separations], Array], shared: Shared, rows: Separations) -> Floats:
    """A compiled elementwise function of millions of rows, in one of two sizes so that there is little to compile."""
    count = len(jax.tree.leaves(rows)[0])
    size, result = _FEW if count <= 4 * _FEW else _MANY, np.empty(count)
    for start in range(0, count, size):
        part = slice(start, start + size) if start + size <= count else np.minimum(start + np.arange(size), count - 1)
        chunk = jax.tree.map(lambda leaf, part=part: leaf[part], rows)
        result[start : start + size] = np.asarray(function(shared, chunk))[: count - start]
    return result


@quick_jit(effort="most")
def _link(dependence: Dependence, separations: Separations) -> Array:
    return dependence.link(separations)
