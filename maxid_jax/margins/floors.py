"""What lies where a fitted law does not reach: a pile of equal values, or the bulk of the data below a threshold."""

from dataclasses import dataclass

import numpy as np

from maxid_jax.arrays import Floats, Indices
from maxid_jax.margins.law import CensoredLaw
from maxid_jax.saving import Fields, plain

_KNOTS = 128


@dataclass(frozen=True, eq=False)
class Floors:
    """Each site's floor, at or below which its law is censored, with the empirical law of the values there.

    For minima all of these are of the negated data.

    Attributes:
        levels: The floors, with -inf for none.
        lowest: The lowest value, which is the pile if there is one.
        shares: The share of the lowest value among those at or below the floor.
        knots: Evenly spaced quantiles of the others, a row for each site. There are no columns if all is pile.
    """

    levels: Floats
    lowest: Floats
    shares: Floats
    knots: Floats

    @classmethod
    def of_piles(cls, levels: Floats, piles: Floats) -> "Floors":
        return cls(levels, piles, np.ones(len(levels)), np.empty((len(levels), 0)))

    @classmethod
    def of_bulk(cls, levels: Floats, values: Floats) -> "Floors":
        """From the values, replicates by sites."""
        lowest, shares = levels.copy(), np.ones(len(levels))
        knots = np.repeat(levels[:, None], min(_KNOTS, len(values)), axis=1)
        for site, column in enumerate(values.T):
            if (below := np.sort(column[column <= levels[site]])).size:
                piled = np.searchsorted(below, below[0], side="right")
                lowest[site], shares[site] = below[0], piled / len(below)
                if piled < len(below):
                    knots[site] = np.interp(
                        np.linspace(piled, len(below) - 1, knots.shape[1]), np.arange(len(below)), below
                    )
        return cls(levels, lowest, shares, knots)

    @classmethod
    def from_dict(cls, saved: Fields, count: int) -> "Floors":
        levels, lowest, shares, knots = (np.array(saved[key], dtype=float) for key in cls.__dataclass_fields__)
        if any(part.shape != (count,) for part in (levels, lowest, shares)) or knots.shape[:-1] != (count,):
            raise ValueError(f"there should be floors for {count} sites")
        return cls(*(np.where(np.isnan(part), -np.inf, part) for part in (levels, lowest, shares, knots)))

    def to_dict(self) -> Fields:
        return plain(vars(self))

    def at(self, sites: Indices, *, thresholds: bool = False) -> "Floors":
        """Those of some sites. A new one, at -1, gets the pile or the threshold that the others share, or no floor."""
        parts = [part[sites] for part in vars(self).values()]
        if (new := sites < 0).any():
            known = np.isfinite(self.levels)
            for part, whole in zip(parts, vars(self).values(), strict=True):
                part[new] = np.median(whole[known], axis=0)
            shared = (self.levels if thresholds else self.lowest)[known]
            if np.ptp(shared):
                parts[0][new] = -np.inf
        return Floors(*parts)

    def share_below(self, x: Floats, site: int | np.intp) -> Floats:
        """The distribution function among the values at or below the floor. Ties but the pile get their middle."""
        if self.shares[site] == 1:
            return np.ones_like(x)
        knots, grid = self.knots[site], self._grid(site)
        middle = (np.interp(x, knots, grid) + np.interp(-x, -knots[::-1], grid[::-1])) / 2
        return np.where(x <= self.lowest[site], self.shares[site], middle)

    def value_at(self, share: Floats, site: int | np.intp) -> Floats:
        """The inverse of `share_below`."""
        if self.shares[site] == 1:
            return np.full_like(share, self.lowest[site])
        others = np.interp(share, self._grid(site), self.knots[site])
        return np.where(share <= self.shares[site] * (1 + 1e-9), self.lowest[site], others)

    def _grid(self, site: int | np.intp) -> Floats:
        return self.shares[site] + (1 - self.shares[site]) * np.linspace(1e-4, 1, self.knots.shape[1])


def levels_of(floors: Floors | None, count: int) -> Floats:
    return np.full(count, -np.inf) if floors is None else floors.levels


def reduced_values(law: CensoredLaw, floors: Floors | None, x: Floats, params: Floats, as_levels: bool) -> Floats:
    """-log(-log F(x)), rows by floors. Below the lowest value, data count as that value and levels are passed."""
    y = law.reduced(x, params)
    if floors is not None and (floors.knots.size or as_levels):
        for site in np.flatnonzero((censored := law.censored(x)).any(axis=0)):
            rows = censored[:, site]
            below = law.sign * x[rows, site]
            with np.errstate(over="ignore", divide="ignore"):
                own = -np.log(np.exp(-y[rows, site]) - np.log(floors.share_below(below, site)))
            y[rows, site] = np.where(as_levels & (below < floors.lowest[site]), -np.inf, own)
    return np.where(np.isinf(x), law.sign * x, y)


def quantiles(law: CensoredLaw, floors: Floors | None, y: Floats, params: Floats) -> Floats:
    """The inverse of `reduced_values`."""
    x = law.unreduced(y, params)
    if floors is not None:
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = np.broadcast_to(np.exp(-np.exp(-y)) / _tops(law, params), x.shape)
        for site in np.flatnonzero((below := shares <= 1 + 1e-9).any(axis=0)):
            x[below[:, site], site] = law.sign * floors.value_at(shares[below[:, site], site], site) + 0.0
    return x


def censoring_levels(law: CensoredLaw, floors: Floors | None, params: Floats) -> Floats:
    """One level for each floor on the uniform scale, or a single 0 without floors."""
    if floors is None:
        return np.zeros(1)
    tops = np.atleast_2d(_tops(law, params))
    # Where a floor's level changes with time, one level must lie above the whole pile, and near a threshold's.
    return np.maximum(tops.mean(axis=0), tops.max(axis=0) * floors.shares) * (1 + 1e-12)


def _tops(law: CensoredLaw, params: Floats) -> Floats:
    """The chance of a value at or below the floor."""
    with np.errstate(over="ignore"):
        tops = np.exp(-np.exp(-law.reduced(law.sign * np.asarray(law.floor), params)))
    return np.where(np.isfinite(law.floor), tops, 0.0)
