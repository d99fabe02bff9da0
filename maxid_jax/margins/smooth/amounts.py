"""Choosing the amount of smoothing from the data, with the sites' dependence allowed for.

Each site's own estimate of a parameter is the truth plus an error. Neighbours share their weather, so their errors are
correlated, and would pass for a pattern in the climate. The replicates show that correlation, and restricted maximum
likelihood then tells the two apart.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.optimize import least_squares, minimize
from scipy.spatial.distance import cdist

from maxid_jax.arrays import Floats, Indices
from maxid_jax.margins.smooth.smoother import Smoother, Variation, patterns

# Larger networks are judged on a few random groups of sites, whose likelihoods add up.
_GROUP_SIZE = 450
_MOST_GROUPS = 4
_DISTANCE_CLASSES = 14
_LEAST_INFLATION = 0.05
# The prior density of each deviation grows like this power of it. Data that cannot tell a small one from none then
# give a small one, and the intervals keep that doubt.
_AWAY_FROM_ZERO = 0.5


@dataclass(frozen=True)
class UnpooledEstimates:
    """One parameter's estimate at each site from that site's data alone.

    Attributes:
        shares: Each replicate's share of each estimate's error, replicates by sites.
        expected: The errors' variances under the fitted law.
        columns: The parameter's formula at the sites, averaged over time.
        large: A large variation for this parameter; inf where only the data can say.
    """

    coords: Floats
    seen: NDArray[np.bool_]
    values: Floats
    shares: Floats
    expected: Floats
    columns: Floats
    large: float

    @cached_property
    def variances(self) -> Floats:
        """Those of the law, raised if the replicates vary more. A site with a wild value counts for less."""
        own, spare = (self.shares**2).sum(axis=0), self.seen.sum(axis=0) - 1
        level = np.average(own / self.expected, weights=spare + 1e-9)
        return np.maximum(max(level, 1.0) * self.expected, own / 3)

    @cached_property
    def standard(self) -> Floats:
        """The shares, scaled so that their squares add up to 1 at an average site."""
        shares = self.shares / np.sqrt(self.variances)
        return shares / np.sqrt((shares**2).sum(axis=0).mean())

    @property
    def common_inflation(self) -> float:
        """How many times the variance of the sites' mean exceeds that for independent sites."""
        return max(float((self.standard.sum(axis=1) ** 2).sum()) / len(self.values), 1.0)


def choose_smoother(estimates: UnpooledEstimates, last: Variation) -> Smoother:
    """The smoother that these estimates ask for, with the search begun at `last` if that has a surface."""
    variation = _variation(estimates, last)
    smoother = Smoother(variation, variation.knots(estimates.coords, float(np.median(estimates.variances))))
    basis, own = smoother.basis(estimates.coords, estimates.coords)
    sizes, weights = patterns(basis)
    sizes = np.maximum(sizes, 1e-14 * sizes[0])
    units = basis @ (weights / np.sqrt(sizes))
    along = estimates.standard @ units
    # Patterns of about one width have about one factor, so each is averaged with its neighbours in rank.
    rank, sums = np.arange(len(sizes)), np.append(0.0, np.cumsum((along**2).sum(axis=0)))
    low, high = rank * 2 // 3, np.minimum(rank * 3 // 2 + 2, len(sizes))
    inflation = np.maximum((sums[high] - sums[low]) / (high - low), _LEAST_INFLATION)
    # The sites' effects answer for whatever the formula's constant and the surface leave.
    taken = sizes / (sizes + own.mean() + inflation * np.median(estimates.variances))
    left = estimates.standard - (along * taken) @ units.T
    room = len(own) - (1 - (1 - taken) ** 2).sum()
    site_inflation = max(float(left.var(axis=1).sum() * len(own) / room), _LEAST_INFLATION)
    return replace(smoother, inflation=inflation, site_inflation=site_inflation)


def _groups(coords: Floats) -> list[Indices]:
    """Drawn from the sites in the order of their coordinates, so that the order of the columns does not matter."""
    order = np.lexsort(coords.T)[np.random.default_rng(0).permutation(len(coords))]
    return np.array_split(order, -(-len(order) // _GROUP_SIZE))[:_MOST_GROUPS]


def _error_covariances(estimates: UnpooledEstimates, groups: list[Indices], distances: list[Floats]) -> list[Floats]:
    """Errors correlate by a powered exponential of distance, times the share of replicates that two sites share."""
    overlaps, pairs = [], []
    for group, distance in zip(groups, distances, strict=True):
        seen, shares = estimates.seen[:, group].astype(float), estimates.standard[:, group]
        overlaps.append(seen.T @ seen / np.sqrt(np.outer(seen.sum(axis=0), seen.sum(axis=0))))
        squares, upper = (shares**2).T @ seen, np.triu_indices(len(group), 1)
        pairs.append([one[upper] for one in (distance, shares.T @ shares, np.sqrt(squares * squares.T))])
    apart, products, sizes = np.concatenate(pairs, axis=1)
    # Classes grow from the nearest pairs outwards: those tell a site's own effect from the weather's.
    edges = np.quantile(apart, np.geomspace(min(20 / len(apart), 0.3), 1, _DISTANCE_CLASSES)[:-1])
    which = np.searchsorted(edges, apart)
    weight = np.bincount(which, sizes) + 1e-300
    middle, observed = np.bincount(which, sizes * apart) / weight, np.bincount(which, products) / weight
    trust = np.sqrt(np.minimum(weight, len(groups[0]))) / (1.1 - np.clip(observed, 0, 1))

    def correlation(w: Floats, distance: Floats) -> Floats:
        return w[0] * np.exp(-((distance / np.exp(w[1])) ** w[2]))

    bounds = [0.0, -8.0, 0.3], [0.99, 5.0, 2.0]
    fitted = least_squares(lambda w: trust * (correlation(w, middle) - observed), [0.5, -1.0, 1.0], bounds=bounds).x
    covariances = []
    for group, distance, overlap in zip(groups, distances, overlaps, strict=True):
        matrix, deviations = correlation(fitted, distance) * overlap, np.sqrt(estimates.variances[group])
        np.fill_diagonal(matrix, 1.0)
        covariances.append(matrix * np.outer(deviations, deviations))
    return covariances


def _variation(estimates: UnpooledEstimates, last: Variation) -> Variation:
    """The mode of the restricted likelihood times weak priors, in units of the network's width and a site's error."""
    coords, unit = estimates.coords, float(np.sqrt(np.median(estimates.variances)))
    width, groups = float(np.linalg.norm(np.ptp(coords, axis=0))), _groups(coords)
    distances = [cdist(coords[group], coords[group]) / width for group in groups]
    parts = [
        _Group(np.log(np.maximum(distance, 1e-100)), noise / unit**2, estimates.values[group] / unit, columns)
        for group, distance, noise in zip(
            groups, distances, _error_covariances(estimates, groups, distances), strict=True
        )
        for columns in [_independent(estimates.columns[group])]
    ]
    spread = float(np.std(estimates.values)) / unit
    large = min(estimates.large / unit, 2 * spread + 1)

    def cost(w: Floats) -> tuple[float, Floats]:
        value, gradient = (sum(one) for one in zip(*(part.cost(w) for part in parts), strict=True))
        deviations, away = np.exp(w[:2]) / large, (w[2:] - [np.log(0.4), 1.5]) / [1.2, 0.5]
        value += (deviations - _AWAY_FROM_ZERO * w[:2]).sum() + away @ away / 2
        return value, gradient + np.append(deviations - _AWAY_FROM_ZERO, away / [1.2, 0.5])

    start = np.array([np.log(0.3), np.log(min(spread + 0.1, large)), np.log(0.4), 1.5])
    if last.sd:
        start = np.append(np.log([last.site_sd / unit, last.sd / unit, last.range / width]), last.smoothness)
    top = np.log(50 * large + 1)
    bounds = [(-5.0, top), (-5.0, top), (-6.0, 2.0), (0.5, 2.0)]
    w = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"gtol": 0.02, "ftol": 1e-7}).x
    return Variation(*map(float, (*np.exp(w[:3]) * [unit, unit, width], w[3])))


def _independent(columns: Floats) -> Floats:
    """Orthonormal columns with the same span. A trend is one value at all sites, as the constant is."""
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > 1e-8 * sizes.max(initial=0.0)]


@dataclass(frozen=True)
class _Group:
    log_distance: Floats
    noise: Floats
    values: Floats
    columns: Floats

    def cost(self, w: Floats) -> tuple[float, Floats]:
        """Minus the restricted log-likelihood and its gradient, in log site_sd, log sd, log range and smoothness."""
        logs = self.log_distance - w[2]
        power = np.exp(w[3] * logs)
        surface = np.exp(2 * w[1] - np.minimum(power, 200.0))
        covariance = surface + self.noise
        covariance.flat[:: len(covariance) + 1] += np.exp(2 * w[0]) + 1e-12 * np.exp(2 * w[1])
        factor = np.linalg.cholesky(covariance)
        lower = lapack.dpotri(factor, lower=True)[0]
        inverse = lower + np.tril(lower, -1).T
        weighted = inverse @ self.columns
        information = self.columns.T @ weighted
        inverse -= weighted @ np.linalg.solve(information, weighted.T)
        centred = self.values - self.columns @ (self.columns.T @ self.values)
        residual = inverse @ centred
        value = np.log(np.diag(factor)).sum() + (np.linalg.slogdet(information)[1] + centred @ residual) / 2
        inverse -= np.outer(residual, residual)
        by_site, by_surface = np.exp(2 * w[0]) * np.trace(inverse), inverse * surface
        by_power = by_surface * power
        return value, np.array([by_site, by_surface.sum(), w[3] * by_power.sum() / 2, -np.vdot(by_power, logs) / 2])
