"""The linear algebra of pooled margins, in time and memory proportional to the number of sites.

The unknowns are the shared ones (the formulas' coefficients, then each surface's weights) and each site's own effects.
The latter meet no other site's, so they are eliminated site by site. n counts sites, P parameters, p coefficients.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from maxid_jax.arrays import Floats


class Unknowns(NamedTuple):
    """Values, steps or gradients. Any leading axes are a batch."""

    shared: Floats
    own: Floats  # (n, P)


class Information(NamedTuple):
    """A symmetric form in the sites' parameters and the formulas' coefficients."""

    sites: Floats  # (n, P, P)
    cross: Floats  # (n, P, p)
    formulas: Floats  # (p, p)


class Loadings(NamedTuple):
    """How P quantities at each site depend on the surfaces there and on the formulas' coefficients."""

    surfaces: Floats  # (n, P, P)
    formulas: Floats  # (n, P, p)


@dataclass(frozen=True)
class Surfaces:
    """Each parameter's basis at some sites, after `count` coefficients of the formulas."""

    count: int
    bases: list[Floats]

    @cached_property
    def parts(self) -> list[tuple[Floats, slice]]:
        ends = self.count + np.cumsum([basis.shape[1] for basis in self.bases])
        return [(basis, slice(end - basis.shape[1], end)) for basis, end in zip(self.bases, ends, strict=True)]

    def at(self, shared: Floats) -> Floats:
        """The surfaces' values, (..., n, P)."""
        return np.stack([shared[..., part] @ basis.T for basis, part in self.parts], axis=-1)

    def collect(self, by_formulas: Floats, by_sites: Floats) -> Floats:
        """A gradient in the shared unknowns, from those in the coefficients and in the surfaces' values."""
        by_weights = (np.ascontiguousarray(by_sites[..., k]) @ basis for k, basis in enumerate(self.bases))
        return np.concatenate([by_formulas, *by_weights], axis=-1)

    def gram(self, form: Information) -> Floats:
        """The form's matrix in the shared unknowns."""
        size, first = self.parts[-1][1].stop, slice(0, self.count)
        matrix = np.empty((size, size))
        matrix[first, first] = form.formulas
        for k, (basis, part) in enumerate(self.parts):
            matrix[part, first] = basis.T @ form.cross[:, k]
            matrix[first, part] = matrix[part, first].T
            for j, (other, before) in enumerate(self.parts[: k + 1]):
                matrix[part, before] = basis.T @ (form.sites[:, k, j, None] * other)
                matrix[before, part] = matrix[part, before].T
        return matrix

    def spread(self, covariance: Floats) -> Information:
        """From a covariance of the shared unknowns, that of the surfaces' values at each site and the coefficients."""
        sites = np.empty((len(self.bases[0]), len(self.bases), len(self.bases)))
        for k, (basis, part) in enumerate(self.parts):
            for j, (other, before) in enumerate(self.parts[: k + 1]):
                sites[:, k, j] = sites[:, j, k] = np.einsum("ij,ij->i", basis @ covariance[part, before], other)
        cross = np.stack([basis @ covariance[part, : self.count] for basis, part in self.parts], axis=1)
        return Information(sites, cross, covariance[: self.count, : self.count])


def covariances(left: Loadings, spread: Information, right: Loadings) -> tuple[Floats, Floats]:
    """At each site, the covariance of the `left` quantities with the `right` ones, and with the coefficients."""
    with_formulas = left.surfaces @ spread.cross + left.formulas @ spread.formulas
    with_surfaces = left.surfaces @ spread.sites + left.formulas @ spread.cross.mT
    return with_surfaces @ right.surfaces.mT + with_formulas @ right.formulas.mT, with_formulas


class Curvature:
    """The information plus the penalties, factorised. Raises LinAlgError if it is not positive definite."""

    def __init__(self, surfaces: Surfaces, information: Information, penalty: Unknowns) -> None:
        self.surfaces, self.information = surfaces, information
        sites, cross, formulas = information
        self.inverse = np.linalg.inv(sites + penalty.own[:, :, None] * np.eye(sites.shape[1])).astype(float)
        # How far a site's effects undo a change in the shared unknowns, and what is left of a change in a surface.
        self.undone = Loadings(self.inverse @ sites, self.inverse @ cross)
        self.left = self.inverse * penalty.own[:, None, :]
        taken = np.tensordot(cross, self.undone.formulas, ((0, 1), (0, 1)))
        reduced = Information(self.left.mT @ sites, self.left.mT @ cross, formulas - taken)
        self.factor = cho_factor(surfaces.gram(reduced) + penalty.shared, check_finite=False)

    def solve(self, gradient: Unknowns) -> Unknowns:
        """The steps for a batch of gradients."""
        sites, cross, _ = self.information
        alone = _each(self.inverse, gradient.own)
        through = self.surfaces.collect(np.tensordot(alone, cross, 2), _each(sites, alone))
        shared = cho_solve(self.factor, (gradient.shared - through).T, check_finite=False).T
        by_formulas = np.tensordot(shared[..., : self.surfaces.count], self.undone.formulas, (-1, -1))
        return Unknowns(shared, alone - by_formulas - _each(self.undone.surfaces, self.surfaces.at(shared)))

    def inverse_at_sites(self, columns: Floats) -> Floats:
        """The inverse's block for each site's parameters, given the formulas' columns (n, P, p) there."""
        net = Loadings(self.left, columns - self.undone.formulas)
        return covariances(net, self.surfaces.spread(self.shared_inverse), net)[0] + self.inverse

    @cached_property
    def shared_inverse(self) -> Floats:
        return cho_solve(self.factor, np.eye(len(self.factor[0])), check_finite=False)

    def propagate(self, noise: Unknowns) -> tuple[Floats, Floats, Floats]:
        """Covariances of the step for a random gradient, whose shared part and own entries are independent.

        They are those of the shared unknowns; of each site's surfaces plus effects; and of these with the coefficients.
        """
        undone, inverse = self.undone, self.shared_inverse
        weighted = Loadings(*(noise.own[:, :, None] * one for one in undone))
        formulas = np.tensordot(undone.formulas, weighted.formulas, ((0, 1), (0, 1)))
        form = Information(undone.surfaces.mT @ weighted.surfaces, undone.surfaces.mT @ weighted.formulas, formulas)
        shared = inverse @ (noise.shared + self.surfaces.gram(form)) @ inverse
        net = Loadings(self.left, -undone.formulas)
        sites, cross = covariances(net, self.surfaces.spread(shared), net)
        direct = Loadings(*(self.inverse @ one for one in weighted))
        both, with_formulas = covariances(direct, self.surfaces.spread(inverse), net)
        sites += self.inverse @ (noise.own[:, :, None] * self.inverse) - both - both.mT
        return shared, sites, cross - with_formulas


def _each(matrices: Floats, vectors: Floats) -> Floats:
    """Each site's matrix times its vectors."""
    return np.einsum("nij,...nj->...ni", matrices, vectors)
