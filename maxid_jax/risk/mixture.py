"""The one distribution of a risk: its members by weight, each with draws that carry the errors of its fit."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from maxid_jax.arrays import Floats

SOURCES = ("model", "parameters", "margins", "map")
# Draws further than this from their centre, in logs, count as this far in a variance. Some are infinitely far.
_FURTHEST = 5.0


class RiskDistribution(NamedTuple):
    """Of the rate -log(1 - p), whose log has no bounds, and which is p itself for a rare event."""

    weights: Floats  # by member
    centres: Floats  # members by cases: the rate at each member's estimates
    errors: Floats  # the numerical standard errors of their probabilities
    draws: Floats  # members by draws by cases
    parts: dict[str, Floats]  # the change in the log of each draw that is due to each source

    def quantiles(self, shares: ArrayLike) -> Floats:
        """Of the probability: shares by cases."""
        return chance_of(weighted_quantiles(self.draws, self.weights, shares))

    @property
    def estimate(self) -> Floats:
        """The median probability. Of one member it is that at its estimates, on which its draws are centred."""
        return chance_of(self.centres[0]) if len(self.weights) == 1 else self.quantiles([0.5])[0]

    @property
    def error(self) -> Floats:
        """The estimate's numerical standard error. A member moves the median only as far as it lies near it."""
        nearness = np.minimum(self.estimate / np.maximum(chance_of(self.centres), 1e-300), 1.0)
        return self.weights @ (self.errors * np.maximum(nearness, 1e-300))

    def shares(self) -> dict[str, Floats]:
        """Each source's share of the variance of the log. That of the model is the variance among the members."""
        with np.errstate(divide="ignore", invalid="ignore"):
            between = _bounded(np.log(self.centres / rate_of(self.estimate)))
        variances = {name: self.weights @ _bounded(part).var(axis=1) for name, part in self.parts.items()}
        variances["model"] = self.weights @ (between - self.weights @ between) ** 2
        total = np.sum(list(variances.values()), axis=0)
        return {name: variances.get(name, 0.0) / np.where(total > 1e-20, total, np.nan) for name in SOURCES}


def rate_of(chance: Floats) -> Floats:
    return -np.log1p(-np.minimum(chance, np.nextafter(1.0, 0.0)))


def chance_of(rate: Floats) -> Floats:
    return np.where(rate > 36, 1.0, -np.expm1(-rate))


def period_of(chance: Floats, blocks_per_year: float | Floats) -> Floats:
    """The reciprocal of the chance in a year of independent blocks."""
    with np.errstate(divide="ignore"):
        return np.abs(1 / np.expm1(blocks_per_year * np.log1p(-chance)))


def risk_columns(found: Floats, blocks_per_year: float) -> dict[str, Floats]:
    """From the rows of the estimate, its numerical error and its interval."""
    value, error, lower, upper = found
    periods = period_of(np.array([value, upper, lower]), blocks_per_year)
    names = ("probability", "numerical_error", "lower", "upper", "return_period", "period_lower", "period_upper")
    return dict(zip(names, (value, error, lower, upper, *periods), strict=True))


def centred_on(centres: Floats, draws: Floats) -> Floats:
    """The draws (on the first axis) scaled so that their median is the rate at the estimates.

    Draws add their noise to estimates that have that noise already. At many sites this moves their median: up for
    "any site", and down for "all". Near the end of a site's law the factor has no bound, so above the median it is
    kept between 1/2 and 2: an event that the estimates make all but impossible keeps its upper limit.
    """
    median = np.median(draws, axis=0)
    factor = np.divide(centres, median, out=np.ones(len(median)), where=median > 0)
    return np.where(draws < median, draws * factor, centres + (draws - median) * np.clip(factor, 0.5, 2.0))


def weighted_quantiles(draws: Floats, weights: Floats, shares: ArrayLike) -> Floats:
    """Shares by cases, from members by draws by cases. NaN is left out, and infinite draws are kept."""
    flat, each = draws.reshape(-1, draws.shape[-1]), np.repeat(weights, draws.shape[1])
    found = np.full((np.size(shares), flat.shape[1]), np.nan)
    for case, values in enumerate(flat.T):
        order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
        # Where nine draws in ten have no value, the rest tell nothing.
        if (total := each[order].sum()) >= 0.1 * each.sum():
            places = np.searchsorted(np.cumsum(each[order]), np.asarray(shares) * total)
            found[:, case] = values[order[np.minimum(places, len(order) - 1)]]
    return found


def _bounded(logs: Floats) -> Floats:
    return np.clip(np.nan_to_num(logs), -_FURTHEST, _FURTHEST)
