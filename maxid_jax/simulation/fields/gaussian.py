"""The choice of a way to draw Gaussian fields."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from maxid_jax.arrays import Floats, Indices
from maxid_jax.simulation.fields.covariance import Covariance, GaussianFields, Singles, normal_rows
from maxid_jax.simulation.fields.sparse import SparseFields, dense_root
from maxid_jax.simulation.fields.torus import on_torus
from maxid_jax.spatial.dependence import Dependence
from maxid_jax.spatial.sites import Sites

TOLERANCE = 1e-3
# The largest relative error found in a variance may be this many times the tolerance.
VARIANCE_ALLOWANCE = 20
MOST_DENSE_SITES = 1000
_NEIGHBOURS = (30, 60, 120)
# Sites times neighbours squared: some minutes.
_MOST_SETUP = 2e9


class DenseFields(GaussianFields):
    def __init__(self, covariance: Covariance) -> None:
        super().__init__(covariance)
        everywhere = np.arange(len(covariance.sites))
        self.root, self.links = dense_root(covariance, everywhere).astype(np.float32), super().links_from(everywhere)

    def smooth(self, streams: Sequence[Generator], counts: Sequence[int]) -> Singles:
        return normal_rows(streams, counts, len(self.root)) @ self.root

    def links_from(self, origins: Indices) -> Floats:
        return self.links[origins]


def gaussian_fields(dependence: Dependence, sites: Sites, tolerance: float = TOLERANCE) -> GaussianFields:
    """Exact at a few sites and on most grids. Elsewhere it has as many neighbours as the tolerance needs, if it can."""
    covariance, most_error = Covariance(dependence, sites), VARIANCE_ALLOWANCE * tolerance
    if len(sites) <= MOST_DENSE_SITES:
        return DenseFields(covariance)
    best: GaussianFields | None = on_torus(covariance, most_error)
    for neighbours in _NEIGHBOURS:
        if best is not None and (best.error <= most_error or len(sites) * neighbours**2 > _MOST_SETUP):
            break
        fields = SparseFields(covariance, neighbours)
        best = fields if best is None or fields.error < best.error else best
    assert best is not None
    return best
