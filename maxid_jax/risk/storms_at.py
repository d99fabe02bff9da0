"""A model's storms at some sites, for NumPy arrays of any length. Each family compiles only one size of each call."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from maxid_jax.arrays import Floats, Indices
from maxid_jax.models.joint.layout import Layout
from maxid_jax.models.joint.storms import Storms
from maxid_jax.models.model import Model
from maxid_jax.numerics.compiling import quick_jit
from maxid_jax.simulation.exact import prepare_storms, unusable
from maxid_jax.spatial.sites import Sites

BATCH = 1024
# For storms that each have a matrix of their own.
_COSTLY_BATCH = 64
# Beyond so many sites, eigenvectors would take most of the time.
_MOST_FOR_EIGENVECTORS = 256


class _TriangularLayout(Layout):
    """With Cholesky's root. The nugget of 1e-10 lets it through a singular matrix."""

    def root(self, covariance: Array) -> Array:
        real = jnp.where(self.present[:, None] & self.present[None, :], covariance, 0.0)
        return jnp.linalg.cholesky(real + 1e-10 * jnp.diag(real).max() * jnp.eye(self.size), symmetrize_input=False)


class StormsAt(NamedTuple):
    model: Model
    storms: Storms
    sites: int
    size: int  # the sites with their padding, which is how many normal variables a storm takes

    @classmethod
    def of(cls, model: Model, sites: Sites) -> "StormsAt":
        layout = (Layout if len(sites) <= _MOST_FOR_EIGENVECTORS else _TriangularLayout).of(model.dependence, sites)
        return cls(model, prepare_storms(model.family, layout), len(sites), layout.size)

    def levels(self, x: Floats) -> tuple[Floats, Floats]:
        """The height above which a site has x > 0 storms on average, and the time by which all of them have come."""
        batches = np.resize(x, (-(-x.size // BATCH), BATCH))
        heights, times = np.concatenate([np.asarray(_levels(self.storms, batch)) for batch in batches], axis=1)
        return heights[: x.size].reshape(x.shape), times[: x.size].reshape(x.shape)

    def seen_from(self, site: Indices, time: Floats, uniforms: Floats, normals: np.ndarray) -> Floats:
        """The heights, storms by sites, of storms that arrive at these sites at these times, in whole batches."""
        batch = _COSTLY_BATCH if self.storms.costly else BATCH
        parts = [
            _seen_from(self.storms, *(part[start : start + batch] for part in (site, time, uniforms, normals)))
            for start in range(0, len(site), batch)
        ]
        heights = np.concatenate([np.asarray(part)[:, : self.sites] for part in parts])
        if np.isnan(heights[np.arange(len(site)), site]).any():
            raise unusable(self.model)
        return heights


@quick_jit()
def _levels(storms: Storms, x: Array) -> Array:
    return jnp.stack([storms.height(x), storms.last_arrival(x)])


@quick_jit()
def _seen_from(storms: Storms, site: Array, time: Array, uniforms: Array, normals: Array) -> Array:
    return jax.vmap(storms.storm)(site, time, uniforms, normals.astype(jnp.float64))
