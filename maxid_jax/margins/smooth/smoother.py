"""How one parameter may vary over space, and the basis in which its surface is written."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from maxid_jax.arrays import Floats, Indices

MOST_KNOTS = 400
_MISSED = 0.1
_LEAST_PIVOT = 1e-8


@dataclass(frozen=True)
class Variation:
    """A surface with covariance sd² exp{-(h/range)^smoothness}, plus independent effects with deviation `site_sd`."""

    site_sd: float
    sd: float = 0.0
    range: float = 1.0
    smoothness: float = 1.0

    def correlation(self, first: Floats, second: Floats) -> Floats:
        return np.exp(-((cdist(first, second) / self.range) ** self.smoothness))

    def knots(self, coords: Floats, noise: float) -> Indices:
        """The pivots of a Cholesky factor: each is the site that those before it predict worst.

        Knots are added until they miss little beside the sites' own effects, or a site's error variance `noise`.
        """
        missed, factor = np.ones(len(coords)), np.empty((min(MOST_KNOTS, len(coords)), len(coords)))
        enough = max(_MISSED * (self.site_sd**2 + noise * min(0.2, 50 / len(coords))) / self.sd**2, _LEAST_PIVOT)
        chosen = [int(np.linalg.norm(coords - coords.mean(axis=0), axis=1).argmin())]
        for row in range(len(factor) - 1):
            last = chosen[-1]
            left = self.correlation(coords[[last]], coords)[0] - factor[:row, last] @ factor[:row]
            factor[row] = left / np.sqrt(missed[last])
            missed -= factor[row] ** 2
            if missed.max() < min(enough, _MISSED):
                break
            chosen.append(int(missed.argmax()))
        return np.array(chosen, dtype=np.intp)


@dataclass(frozen=True)
class Smoother:
    """A variation, with the sites that carry its surface and the weights of its penalties.

    The likelihood takes the sites as independent. So it overstates what they say of broad patterns, which a year's
    weather moves together, and understates what they say of neighbours' differences. Each penalty is multiplied by
    that factor: `inflation` for the surface's patterns from the broadest on, `site_inflation` for the sites' effects.
    """

    variation: Variation
    knots: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    inflation: Floats = field(default_factory=lambda: np.zeros(0))
    site_inflation: float = 1.0

    def basis(self, fitted: Floats, coords: Floats) -> tuple[Floats, Floats]:
        """At `coords`: columns whose weights are standard normal beforehand, and the variance that they leave out."""
        variation, knots = self.variation, fitted[self.knots]
        columns = variation.correlation(coords, knots)
        if len(knots):
            factor = np.linalg.cholesky(variation.correlation(knots, knots))
            columns = solve_triangular(factor, columns.T, lower=True, overwrite_b=True, check_finite=False).T
        missed = np.maximum(1 - np.einsum("ij,ij->i", columns, columns), 0.0)
        columns *= variation.sd
        return columns, variation.site_sd**2 + variation.sd**2 * missed


def patterns(basis: Floats) -> tuple[Floats, Floats]:
    """The squared sizes of a basis's principal patterns, largest first, and their weights as columns."""
    sizes, weights = np.linalg.eigh(basis.T @ basis)
    return sizes[::-1], weights[:, ::-1]
