"""Dependence within pairs of sites. Each pair uses the rows in which both its sites have a value."""

from collections.abc import Iterator
from numbers import Integral

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.arrays import Floats
from maxid_jax.diagnostics.inputs import (
    FEWEST_ROWS,
    AskedLevels,
    checked_frame,
    diagnosed,
    in_their_unit,
    uniform_values,
)
from maxid_jax.errors import InputError
from maxid_jax.margins.result import critical_value
from maxid_jax.simulation.sources import Source
from maxid_jax.spatial.matching import match_sites
from maxid_jax.spatial.pairs import select_pairs
from maxid_jax.spatial.sites import Sites

_VALUES_AT_ONCE = 200_000


def empirical_chi(
    data: Source,
    sites: Sites | None = None,
    *,
    u: ArrayLike | None = None,
    level: ArrayLike | None = None,
    period: ArrayLike | None = None,
    cutoff: float | None = None,
    ranks: bool = True,
    confidence: float = 0.95,
) -> pd.DataFrame:
    """χ(u) = P(U₁ > u | U₂ > u) for each pair and level: the joint exceedances over the mean of the sites' own.

    This is equation (8) of the paper.

    Args:
        data: Replicates by sites, on any scale; or a fit, a selection or an analysis, for its uniform values.
        sites: For the pairs' distances.
        u: One uniform level or several; by default 0.9.
        level: In place of `u`, levels in the data's unit.
        period: In place of `u`, each site's own return periods in years. Rows without dates count as years.
        cutoff: Use the pairs closer than this.
        ranks: Rank the data at each site. If False they must be uniform already.
        confidence: The level of Wilson's interval.

    Returns:
        The columns `site1`, `site2`, `distance` (with `sites`), `u` (or `level` or `period`), `chi`,
        `lower`, `upper` and `n`. χ is NaN where
        there are no exceedances, and where u lies in a pile at either site's lowest value.

    Examples:
        >>> mx.empirical_chi(np.arange(200.0).reshape(100, 2), u=0.9)["chi"].tolist()
        [1.0]
    """
    asked = AskedLevels.of(data, 0.9 if u is level is period is None else u, level, period)
    levels, reach = asked.u, critical_value(confidence)
    if levels is None:
        data, sites, levels = in_their_unit(data, sites, asked.given)
    pairs = _PairedValues(data, sites, cutoff, None if asked.u is None else ranks)
    joint, own = np.empty((2, len(pairs.table), len(levels)))
    for rows, first, second in pairs.chunks():
        for column, high in enumerate(levels):
            one, other = first > high, second > high
            joint[rows, column] = (one & other).sum(axis=1)
            own[rows, column] = (one.sum(axis=1) + other.sum(axis=1)) / 2
    hidden = levels < pairs.piles[:, None]
    joint, own = joint.ravel(), np.where((own > 0) & ~hidden, own, np.nan).ravel()
    centre = (joint + reach**2 / 2) / (own + reach**2)
    half = reach * np.sqrt(joint * (1 - joint / own) + reach**2 / 4) / (own + reach**2)
    table = pairs.table.loc[pairs.table.index.repeat(len(levels))].reset_index(drop=True)
    counts = table.pop("n")
    table = table.assign(**{asked.name: np.tile(asked.given, len(pairs.table))}, chi=joint / own)
    lower, upper = np.clip(centre - half, 0, table.chi), np.clip(centre + half, table.chi, 1)
    return pairs.uniform.noted(table.assign(lower=lower, upper=upper, n=counts), in_vain=bool(hidden.any()))


def madogram(
    data: Source,
    sites: Sites | None = None,
    *,
    cutoff: float | None = None,
    bins: ArrayLike | None = None,
    ranks: bool = True,
) -> pd.DataFrame:
    """The F-madogram ν = E|U₁ - U₂| / 2 of Cooley, Naveau and Poncet against distance, and θ = (1 + 2ν) / (1 - 2ν).

    θ is the pair's extremal coefficient if the data are max-stable. A pair with a pile at a site's lowest value is
    censored there, and gets the ν of the max-stable pair that has its censored madogram.

    Args:
        data: Replicates by sites, on any scale; or a fit, a selection or an analysis, for its uniform values.
        sites: For the pairs' distances.
        cutoff: Use the pairs closer than this.
        bins: A number of equally full bins of distance, or their edges.
        ranks: Rank the data at each site. If False they must be uniform already.

    Returns:
        The columns `site1`, `site2`, `distance`, `n`, `madogram` and `theta`. With `bins` there is a row for each bin:
        its mean `distance`, its number of `pairs`, and `madogram` and `theta` with pairs weighted by their rows.

    Examples:
        >>> mx.madogram(np.arange(200.0).reshape(100, 2), mx.Sites.from_xy([0.0, 1.0]))["theta"].tolist()
        [1.0]
    """
    data, sites = diagnosed(data, sites)
    if sites is None:
        raise InputError("The madogram needs sites, for their distances.")
    pairs = _PairedValues(data, sites, cutoff, ranks)
    total = np.concatenate(
        [
            np.nansum(np.abs(np.subtract(*np.maximum([first, second], pairs.piles[rows, None]))), axis=1)
            for rows, first, second in pairs.chunks()
        ]
    )
    censored = (total / (2 * pairs.table.n.where(pairs.table.n >= FEWEST_ROWS))).to_numpy()
    table = pairs.table.assign(madogram=_uncensored(censored, pairs.piles))
    if bins is not None:
        table = _binned(table.dropna(), bins)
    return pairs.uniform.noted(table.assign(theta=(1 + 2 * table.madogram) / (1 - 2 * table.madogram)))


def _uncensored(censored: Floats, level: Floats) -> Floats:
    """Solves censored = (1 - level²)/2 - (1 - level^(θ + 1))/(θ + 1), in which 1/(θ + 1) is 1/2 - ν."""
    if not level.any():
        return censored
    low, high = np.zeros(len(level)), np.full(len(level), 0.5)
    for _ in range(50):
        middle = (low + high) / 2
        short = (1 - level**2) / 2 - (1 - level ** (1 / (0.5 - middle))) * (0.5 - middle) < censored
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.where((level > 0) & ~np.isnan(censored), low, censored)


class _PairedValues:
    """The pairs as a table, and their uniform values on the rows that they share."""

    def __init__(self, data: Source, sites: Sites | None, cutoff: float | None, ranks: bool | None) -> None:
        data, sites = diagnosed(data, sites)
        frame = checked_frame(data)
        if sites is None and cutoff is not None:
            raise InputError("A cutoff needs sites, for their distances.")
        places = match_sites(frame, Sites.from_xy(np.arange(frame.shape[1])) if sites is None else sites)[1]
        self.pairs = select_pairs(places, cutoff=cutoff)
        self.uniform = uniform_values(frame, ranks=ranks)
        self.values = np.ascontiguousarray(self.uniform.values.T)
        self.piles = np.maximum(self.uniform.piles[self.pairs.first], self.uniform.piles[self.pairs.second])
        self.ranks = ranks
        seen, labels = np.isfinite(self.values), np.array(places.labels, dtype=object)
        self.counts = seen.sum(axis=1)
        self.table = pd.DataFrame({"site1": labels[self.pairs.first], "site2": labels[self.pairs.second]})
        if sites is not None:
            self.table["distance"] = self.pairs.distance
        shared = [(seen[self.pairs.first[rows]] & seen[self.pairs.second[rows]]).sum(axis=1) for rows in self._runs()]
        self.table["n"] = np.concatenate(shared)

    def _runs(self) -> list[slice]:
        size = max(1, _VALUES_AT_ONCE // self.values.shape[1])
        return [slice(start, start + size) for start in range(0, len(self.pairs), size)]

    def chunks(self) -> Iterator[tuple[slice, Floats, Floats]]:
        """Runs of pairs with both sites' values, a row for each pair. A pair that shares too few rows has none."""
        from scipy.stats import rankdata

        counts = self.table["n"].to_numpy()
        for rows in self._runs():
            ends, shared = (self.pairs.first[rows], self.pairs.second[rows]), counts[rows, None]
            both = self.values[np.stack(ends)]
            both[:, np.isnan(both).any(axis=0) | (shared < FEWEST_ROWS)] = np.nan
            if self.ranks:
                # Ranks from different periods are not comparable, so a site that lost rows is ranked again.
                for values, site in zip(both, ends, strict=True):
                    lost = self.counts[site] > shared[:, 0]
                    if lost.any():
                        ranked = rankdata(np.nan_to_num(values[lost], nan=2.0), axis=1) / (shared[lost] + 1)
                        values[lost] = np.where(np.isnan(values[lost]), np.nan, ranked)
            yield rows, both[0], both[1]


def _binned(table: pd.DataFrame, bins: ArrayLike) -> pd.DataFrame:
    if table.empty:
        raise InputError(f"No pair of sites shares {FEWEST_ROWS} rows.")
    if isinstance(bins, Integral) and bins > 0:
        inner = np.quantile(table.distance, np.linspace(0, 1, int(bins) + 1))[1:-1]
        edges = np.unique([-np.inf, *inner, np.inf])
    else:
        edges = np.asarray(bins)
        if edges.dtype.kind not in "iuf" or edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
            raise InputError(f"bins must be a positive whole number or increasing edges; got {bins!r}.")
    groups = table.assign(total=table.madogram * table.n).groupby(
        pd.cut(table.distance, edges, include_lowest=True), observed=True
    )
    binned = {
        "distance": groups.distance.mean(),
        "pairs": groups.size(),
        "madogram": groups.total.sum() / groups.n.sum(),
    }
    return pd.DataFrame(binned).reset_index(drop=True)
