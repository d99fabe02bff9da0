"""Gaussian fields at any sites, by Vecchia's approximation.

Sites are ordered from coarse to fine, and each is drawn given only its nearest earlier ones. The first sites span the
whole region, so long ranges need nothing special. The covariance that this implies is compared with the true one.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial import KDTree

from maxid_jax.arrays import Floats, Indices
from maxid_jax.simulation.fields.covariance import Covariance, GaussianFields, Singles, normal_rows, relative_error

# So many of the first sites are drawn given all before them, which makes the largest scales exact.
_HEAD = 256
_PROBES = 48
# Added to the diagonal, as a share of the neighbours' spread: smooth fields have singular matrices.
_JITTER = 1e-9


class SparseFields(GaussianFields):
    def __init__(self, covariance: Covariance, neighbours: int) -> None:
        super().__init__(covariance)
        self.method = f"each site's {neighbours} nearest neighbours"
        order = _coarse_to_fine(covariance.sites.coords)
        count, head = len(order), min(max(_HEAD, 4 * neighbours), len(order))
        earlier = _earlier_neighbours(covariance, order, head, neighbours)
        weights, scales = _regressions(covariance, order, head, earlier)
        root = dense_root(covariance, order[:head])
        rows = np.append(np.zeros(head, dtype=np.intp), neighbours * np.arange(count - head + 1))
        matrix = sparse.csr_array((weights.ravel(), earlier.ravel(), rows), shape=(count, count))
        self.error = _measured_error(covariance, order, matrix, root, scales, earlier)

        # Sites of one generation depend only on older ones, so one product draws them all.
        generation = np.zeros(count, dtype=np.intp)
        for site, parents in enumerate(earlier, head):
            generation[site] = generation[parents].max() + 1
        by_age = np.argsort(generation, kind="stable")
        matrix = matrix[by_age][:, by_age].astype(np.float32)
        ends = np.cumsum(np.bincount(generation))
        self.generations = [(slice(start, stop), matrix[start:stop]) for start, stop in pairwise(ends)]
        self.root, self.scales = root.astype(np.float32), np.append(np.ones(head), scales)[by_age].astype(np.float32)
        self.places = np.argsort(order[by_age])

    def smooth(self, streams: Sequence[Generator], counts: Sequence[int]) -> Singles:
        noise = normal_rows(streams, counts, len(self.places))
        values = np.multiply(noise.T, self.scales[:, None], order="C")
        values[: len(self.root)] = self.root @ values[: len(self.root)]
        for rows, matrix in self.generations:
            values[rows] += matrix @ values
        values = values.take(self.places, axis=0)
        # Transposing in strips stays in the processor's cache.
        for start in range(0, len(values), 512):
            noise[:, start : start + 512] = values[start : start + 512].T
        return noise


def dense_root(covariance: Covariance, members: Indices) -> Floats:
    """The symmetric root, which unlike the eigenvectors is the same on every platform."""
    values, vectors = np.linalg.eigh(covariance.among(members, int(members[0])))
    if values[0] < -1e-9 * np.abs(values).max():
        raise covariance.invalid()
    return (vectors * np.sqrt(np.where(values > 1e-15 * values[-1], values, 0.0))) @ vectors.T


def _coarse_to_fine(coords: Floats) -> Indices:
    """Ever smaller boxes are laid over the sites, and each box without a site so far takes its most central one."""
    rng = np.random.default_rng(0)
    unit = (coords - coords.min(axis=0)) / (np.ptp(coords, axis=0).max() or 1.0)
    level, boxes = np.full(len(coords), 99), 1.0
    for depth in range(32):
        whole, part = np.divmod(unit * (boxes - 1e-9), 1)
        box = np.ravel_multi_index(tuple(whole.T.astype(np.intp)), (int(boxes) + 1,) * unit.shape[1])
        ranked = np.lexsort((((part - 0.5) ** 2).sum(axis=1), level, box))
        chosen = ranked[np.diff(box[ranked], prepend=-1) > 0]
        level[chosen], boxes = np.minimum(level[chosen], depth), np.ceil(1.45 * boxes)
        if level.max() < 99:
            break
    return np.lexsort((rng.random(len(coords)), level))


def _earlier_neighbours(covariance: Covariance, order: Indices, head: int, wanted: int) -> Indices:
    """For each site after the head, by position in the order. Of the nearest, those most like it are taken."""
    coords, parts, start = covariance.sites.coords[order], [np.zeros((0, wanted), dtype=np.intp)], head
    while start < len(order):
        stop = min(start + min(start // 4, 20_000), len(order))
        tree, own = KDTree(coords[:stop]), np.arange(start, stop)[:, None]
        for doublings in range(1, 32):
            near = tree.query(coords[start:stop], min(wanted << doublings, stop))[1]
            if ((near < own).sum(axis=1) >= wanted).all():
                break
        unlike = np.where(near < own, covariance.spread(order[own], order[near]), np.inf)
        parts.append(np.take_along_axis(near, np.argsort(unlike, axis=1, kind="stable")[:, :wanted], axis=1))
        start = stop
    return np.concatenate(parts)


def _regressions(covariance: Covariance, order: Indices, head: int, earlier: Indices) -> tuple[Floats, Floats]:
    """Each site's kriging weights on its neighbours, and the standard deviation that remains."""
    size = earlier.shape[1]
    weights, variances, step = np.empty(earlier.shape), np.empty(len(earlier)), max(2**21 // size**2, 1)
    members = order[np.column_stack([earlier, head + np.arange(len(earlier))])]
    for start in range(0, len(earlier), step):
        part = slice(start, start + step)
        matrix = covariance.among(members[part], int(order[0]))
        own, across = matrix[:, -1, -1], matrix[:, :-1, -1]
        spread = np.abs(matrix[:, :-1, :-1].diagonal(axis1=1, axis2=2) - across).max(axis=1)
        jitter = _JITTER * spread + 1e-14 * (own + spread) + 1e-200
        matrix[:, np.arange(size), np.arange(size)] += jitter[:, None]
        weights[part] = np.linalg.solve(matrix[:, :-1, :-1], across[..., None])[..., 0]
        variances[part] = own - (weights[part] * across).sum(axis=1)
        if (variances[part] < -1e-4 * spread - 1e-9 * own).any():
            raise covariance.invalid()
    return weights, np.sqrt(np.maximum(variances, 0.0))


def _measured_error(
    covariance: Covariance, order: Indices, matrix: sparse.csr_array, root: Floats, scales: Floats, earlier: Indices
) -> float:
    """Over all pairs among some random sites and the nearest neighbour of each."""
    count, head = len(order), len(root)
    if count == head:
        return 0.0
    chosen = np.random.default_rng(0).integers(count - head, size=_PROBES)
    probes = np.unique(np.append(head + chosen, earlier[chosen, 0]))
    loadings = np.zeros((count, len(probes)))
    loadings[probes, np.arange(len(probes))] = 1
    system = sparse.eye_array(count, format="csr") - matrix
    # SciPy 1.15's solver refuses 64-bit indices.
    system.indices, system.indptr = system.indices.astype(np.intc), system.indptr.astype(np.intc)
    loadings = spsolve_triangular(system.T, loadings, lower=False)
    loadings[:head] = root @ loadings[:head]
    loadings[head:] *= scales[:, None]
    found = loadings.T @ loadings
    variances, white = found.diagonal(), covariance.white
    true = covariance.spread(order[probes][:, None], order[probes]) + white
    error = relative_error((variances[:, None] + variances) / 2 - found + white, true, 1e-7 * true.max() + 1e-13)
    return max(error, float(np.abs(variances + white - 1).max())) if covariance.stationary else error
