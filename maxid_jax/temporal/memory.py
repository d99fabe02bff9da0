"""The parameters of dependence in time, and the correlation that they give the Gaussian field of a storm.

A day of any default family is a storm R·W, or the highest of many: an amplitude R times a Gaussian field W. Here a
storm keeps its R for a random lifetime (Schlather, 2002; Huser and Davison, 2014), during which W evolves.

W is split into its broad patterns and a local rest, as in the dynamic models of Wikle and Cressie (1999). The broad
part is the kriging of W from noisy values at some knots. Each part is an autoregression, so their sum keeps the
correlation that W has on one day, at any sites. The broad part has a fast memory, which may move, and a slow one.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from maxid_jax.arrays import Floats, Indices
from maxid_jax.models.joint.layout import Layout
from maxid_jax.numerics.compiling import quick_jit
from maxid_jax.spatial.dependence import Dependence
from maxid_jax.spatial.sites import Sites, farthest_first

KNOTS = 32
# The broad part has at most so many patterns, the leading ones.
PATTERNS = 12


class Memory(NamedTuple):
    """Times are in steps: after that many, a correlation or a chance of survival has fallen to 1/e."""

    fast: Any = 1.0
    local: Any = 1.0
    noise: Any = 1.0  # of the knots, over their mean 1 - ρ: the more, the fewer patterns count as broad
    lifetime: Any = np.inf
    slow: Any = 30.0
    slow_share: Any = 0.0  # of the broad part's variance
    long_lifetime: Any = 30.0
    long_share: Any = 0.0  # of the storms that are alive on a day
    drift_x: Any = 0.0  # towards the east, in typical distances between knots per step, up to a factor near 1
    drift_y: Any = 0.0

    def survival(self, lags: Any, xp: ModuleType = np) -> Any:
        """p(τ), the share of today's storms that are alive so many steps on."""
        short, long = xp.exp(-lags / self.lifetime), xp.exp(-lags / self.long_lifetime)
        return short + self.long_share * (long - short)


class Patterns(NamedTuple):
    """A model's correlation at some sites, and its eigenvectors at the knots."""

    correlation: Any  # sites by sites
    loadings: Any  # each site's covariance with each pattern
    variances: Any  # of the patterns
    advection: Any  # for each direction, how a shift of the field turns patterns into each other
    mean_link: Any

    @classmethod
    def of(cls, dependence: Dependence, sites: Sites, knots: Sites, scale: float | None = None) -> "Patterns":
        """With a `scale`, the dependence is a variogram γ and the correlation is exp(-γ/scale)."""
        both, at = _joined(sites, knots)
        links = np.asarray(_links(Layout.of(dependence, both)))[: len(both), : len(both)]
        correlation = 1 - links if scale is None else np.exp(-links / scale)
        among = correlation[np.ix_(at, at)]
        variances, vectors = (part[..., -PATTERNS:] for part in np.linalg.eigh(among))
        offsets = (plane := _plane(knots)).T[:, :, None] - plane.T[:, None, :]
        squares = (offsets**2).sum(axis=0)
        typical = np.sqrt(np.median(squares[squares > 0])) if squares.any() else 1.0
        # Minus the gradient of ρ = exp(-h/range). Any antisymmetric matrix gives a valid model.
        slopes = -among * np.log(np.maximum(among, 1e-300)) * offsets * typical / np.where(squares > 0, squares, 1.0)
        own = slice(len(sites))
        return cls(
            correlation[own, own],
            correlation[own, at] @ vectors,
            np.maximum(variances, 0.0),
            vectors.T @ slopes @ vectors,
            max(float(np.mean(1 - among)), 1e-9),
        )

    def broad(self, memory: Memory, xp: ModuleType = np) -> tuple[Any, Any]:
        """The sites' loadings on patterns of variance 1, and the rotation of those patterns in one step."""
        whitening = (self.variances + memory.noise * self.mean_link) ** -0.5
        half = (memory.drift_x * self.advection[0] + memory.drift_y * self.advection[1]) / 2
        half, identity = half * whitening * whitening[:, None], xp.eye(len(whitening))
        # The Cayley transform of an antisymmetric matrix is orthogonal, so motion changes no variance.
        return self.loadings * whitening, xp.linalg.solve(identity - half, identity + half)


def spread_out(sites: Sites, count: int = KNOTS) -> Indices:
    """The positions of up to so many sites, each in turn the furthest from those before it."""
    return np.arange(len(sites)) if len(sites) <= count else np.sort(farthest_first(sites.coords, count))


@quick_jit(effort="least")
def _links(layout: Layout) -> Array:
    return layout.links()


def _joined(sites: Sites, knots: Sites) -> tuple[Sites, Indices]:
    """The sites followed by the knots that are not among them, and where each knot then is."""
    same = (knots.coords[:, None] == sites.coords).all(axis=2)
    if (namesakes := same & (np.array(knots.labels)[:, None] == np.array(sites.labels))).any():
        same = np.where(namesakes.any(axis=1, keepdims=True), namesakes, same)
    new = ~same.any(axis=1)

    def stacked(own: Any, others: Any) -> Any:
        return None if own is None or others is None else np.concatenate([own, others[new]])

    shared = sites.covariates.keys() & knots.covariates.keys()
    covariates = {name: stacked(sites.covariates[name], knots.covariates[name]) for name in shared}
    both = Sites(stacked(sites.coords, knots.coords), None, stacked(sites.lonlat, knots.lonlat), covariates)
    return both, np.where(new, len(sites) + np.cumsum(new) - 1, same.argmax(axis=1))


def _plane(sites: Sites) -> Floats:
    """Coordinates towards the east and the north, or x and y."""
    if sites.lonlat is None:
        return np.pad(sites.coords, ((0, 0), (0, 1)))[:, :2]
    up = sites.coords.mean(axis=0) + np.array([1e-9, 0, 0])
    east = np.cross([0, 0, 1], up)
    axes = np.array([east, np.cross(up, east)])
    return sites.coords @ (axes / np.linalg.norm(axes, axis=1, keepdims=True)).T
