"""Losses by return period from a sample of years, and their Monte Carlo error."""

from typing import NamedTuple

import numpy as np

from maxid_jax.arrays import Floats, Indices


def by_year(losses: Floats, year: Indices, years: int) -> Floats:
    """The largest loss and the total of each year, which counts from 0, as two rows. A year without an event has 0."""
    largest = np.full(years, -np.inf)
    np.maximum.at(largest, year, losses)
    return np.array([np.where(np.isinf(largest), 0.0, largest), np.bincount(year, losses, years)])


class Curve(NamedTuple):
    """Some years' losses, the largest first, and the share of all years that each stands for."""

    losses: Floats
    shares: Floats

    @classmethod
    def of(cls, losses: Floats, weights: Floats | None = None) -> "Curve":
        order, weights = np.argsort(-losses, kind="stable"), np.ones(len(losses)) if weights is None else weights
        return cls(losses[order], weights[order] / weights.sum())

    @property
    def mean(self) -> float:
        return float(self.losses @ self.shares)

    def level(self, chance: Floats) -> Floats:
        """The loss that a year exceeds with this chance, at Hazen's plotting positions."""
        return np.interp(chance, np.cumsum(self.shares) - self.shares / 2, self.losses)

    def mean_beyond(self, chance: Floats) -> Floats:
        """The mean of this share of the worst years."""
        chance = np.minimum(chance, 1.0)
        shares, totals = (np.append(0.0, np.cumsum(one)) for one in (self.shares, self.shares * self.losses))
        return np.interp(chance, shares, totals) / chance

    def level_error(self, chance: Floats) -> Floats:
        """The standard error, from the distribution-free 95% interval between two order statistics."""
        reach = 1.96 * np.sqrt(chance * (1 - chance) / len(self.losses))
        return (self.level(chance - reach) - self.level(chance + reach)) / (2 * 1.96)

    def mean_beyond_error(self, chance: Floats) -> Floats:
        """The standard error sd((L - level)⁺) / (chance √n), of Manistre and Hancock (2005)."""
        spreads = [np.maximum(self.losses - level, 0.0).std() for level in self.level(chance)]
        return np.array(spreads) / (chance * np.sqrt(len(self.losses)))
