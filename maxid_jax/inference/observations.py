"""The data of a likelihood, checked once."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, list_some, unknown_name
from maxid_jax.models.family import SMALLEST_UNIFORM
from maxid_jax.saving import Fields, plain
from maxid_jax.spatial.dependence import Dependence
from maxid_jax.spatial.matching import match_sites
from maxid_jax.spatial.pairs import Pairs, select_pairs
from maxid_jax.spatial.sites import Sites

FEWEST_REPLICATES = 5
# One level, or one for each site: by name, or in the order of the sites. A site with 0 is not censored.
Censor = ArrayLike | Mapping[str, float] | None


@dataclass(frozen=True, eq=False)
class Observations:
    """Uniform data (replicates by sites, NaN where missing), their sites and pairs, and the censoring level."""

    u: Floats
    sites: Sites
    pairs: Pairs
    censor: float | Floats | None = None  # an array, in the order of the columns, only where the levels differ

    @classmethod
    def of(cls, u: object, sites: Sites, *, censor: Censor = None, **selection: Any) -> "Observations":
        """From a user's arguments; `selection` goes to `select_pairs`."""
        values, ordered = match_sites(u, sites)
        require_uniform_table(values, ordered, u.index if isinstance(u, pd.DataFrame) else None)
        return cls(values, ordered, pairs_for(ordered, sites, **selection), checked_censor(censor, ordered, sites))

    def to_dict(self) -> Fields:
        pairs = {name: getattr(self.pairs, name) for name in ("first", "second", "weight")}
        return plain({"censor": self.censor, "sites": self.sites, "pairs": pairs, "u": self.u})

    @classmethod
    def from_dict(cls, saved: Fields) -> "Observations":
        sites = Sites.from_dict(saved["sites"])
        data = cls(np.array(saved["u"], dtype=float), sites, Pairs.between(sites, **saved["pairs"]))
        return data.with_censor(saved["censor"])

    def with_censor(self, censor: Censor) -> "Observations":
        """With these levels; a plain list follows the columns."""
        return replace(self, censor=checked_censor(censor, self.sites, self.sites))

    @property
    def levels(self) -> Floats:
        """Each column's censoring level; 0 where there is none."""
        return np.broadcast_to(0.0 if self.censor is None else self.censor, len(self.sites))

    def with_values(self, u: Floats) -> "Observations":
        require_uniform_table(u, self.sites)
        return replace(self, u=u)

    @property
    def largest_x(self) -> float:
        """-log of the lowest value at which a density is needed."""
        used = np.union1d(self.pairs.first, self.pairs.second)
        return float(-np.log(np.nanmin(np.maximum(self.u, self.levels)[:, used], initial=1.0)))

    @property
    def repeats(self) -> float:
        """C, how often the pairs count a value on average."""
        return float(2 * self.pairs.weight.sum() / len(self.sites))

    def terms_by_replicate(self) -> np.ndarray:
        """How many pairs are complete in each replicate."""
        from scipy import sparse

        present = ~np.isnan(self.u)
        if present.all():
            return np.full(len(self.u), len(self.pairs))
        ends = (self.pairs.first, self.pairs.second)
        adjacent = sparse.csr_array((np.ones(len(self.pairs)), ends), shape=(len(self.sites),) * 2)
        return ((adjacent @ present.T) * present.T).sum(axis=0).astype(int)

    def same_as(self, other: "Observations") -> bool:
        """Whether likelihoods of the two can be compared, whatever the order of their sites."""
        if self.u.shape != other.u.shape or len(self.pairs) != len(other.pairs):
            return False
        mine, theirs = self._canonical(), other._canonical()
        return all(np.allclose(a, b, rtol=1e-9, atol=0, equal_nan=True) for a, b in zip(mine, theirs, strict=True))

    def _canonical(self) -> list[np.ndarray]:
        order = np.lexsort(self.sites.coords.T)
        ends = np.sort(np.argsort(order)[np.stack([self.pairs.first, self.pairs.second])], axis=0)
        by_ends = np.lexsort(ends)
        return [self.u[:, order], ends[:, by_ends], self.pairs.weight[by_ends], self.levels[order]]

    def require_fittable(self, parameters: int) -> None:
        """Refuse data from which this many parameters cannot be estimated."""
        needed, labels = max(FEWEST_REPLICATES, parameters + 1), np.array(self.sites.labels)
        if len(self.u) < needed:
            raise InputError(f"Too few replicates: there are {len(self.u)} rows, and this fit needs at least {needed}.")
        if (empty := np.isnan(self.u).all(axis=0)).any():
            raise InputError(f"Site {list_some(labels[empty])} is empty: it has no values. Drop its column.")
        if (constant := np.nanmin(self.u, axis=0) == np.nanmax(self.u, axis=0)).any():
            raise InputError(f"Site {list_some(labels[constant])} is constant: it has only one value. Drop its column.")
        if (usable := np.count_nonzero(self.terms_by_replicate())) < needed:
            raise InputError(
                f"Too few replicates: {usable} rows have values at both sites of a pair, and this fit needs {needed}."
            )
        if not (self.u > self.levels).any():
            raise InputError(f"Every value is at or below censor={list_some(np.unique(self.levels))}.")


def pairs_for(ordered: Sites, given: Sites, *, weights: Any = None, **selection: Any) -> Pairs:
    """The pairs among `ordered`. Weights without names follow the order of the sites as `given`."""
    positional = weights is not None and not callable(weights)
    if not positional or given.names is None or ordered.names == given.names:
        return select_pairs(ordered, weights=weights, **selection)
    from scipy import sparse

    weighted = select_pairs(given, weights=weights)
    matrix = sparse.csr_array((weighted.weight, (weighted.first, weighted.second)), shape=(len(given),) * 2)
    place = {name: index for index, name in enumerate(given.names)}
    rows = [place[name] for name in ordered.labels]
    return select_pairs(ordered, weights=(matrix + matrix.T)[rows][:, rows], **selection)


def checked_censor(censor: Censor, ordered: Sites, given: Sites) -> float | Floats | None:
    """The levels of the sites in `ordered`, as `Observations` holds them. A site that is not named has none."""
    if censor is None:
        return None
    named = dict(censor.items()) if isinstance(censor, Mapping | pd.Series) else None
    levels = np.asarray(censor if named is None else list(named.values()))
    if (
        levels.dtype.kind != "f"
        or not ((levels > SMALLEST_UNIFORM) & (levels < 1) | (levels == 0) & (levels.ndim > 0)).all()
    ):
        raise InputError(f"censor must be a level on the uniform scale, between 0 and 1; got {censor!r}.")
    if named is not None:
        known = list(dict.fromkeys([*ordered.labels, *(given.names or ())]))
        if strangers := [name for name in map(str, named) if name not in known]:
            raise unknown_name("site in censor:", strangers[0], known[:20])
        by_name = dict(zip(map(str, named), levels, strict=True))
        levels = np.array([by_name.get(name, 0.0) for name in ordered.labels])
    elif levels.ndim and (levels.shape != (len(ordered),) or given.names not in (None, ordered.names)):
        raise InputError(
            "A list for censor needs a level for each site, and columns in the sites' order. Or give a dict."
        )
    return levels.astype(float) if np.ptp(levels) else float(levels.max()) or None


def require_uniform_table(u: Floats, sites: Sites, rows: pd.Index | None = None) -> None:
    if not len(u):
        raise InputError("Too few replicates: the data have no rows.")
    for row, column in np.argwhere((u < SMALLEST_UNIFORM) | (u >= 1))[:1]:
        value = u[row, column]
        place = f"site {sites.labels[column]!r} has {value:g} in row {row if rows is None else rows[row]}"
        if 0 < value < 1:
            raise InputError(f"Uniform values below {SMALLEST_UNIFORM:g} mean that the margins do not fit: {place}.")
        raise InputError(
            f"The data must be uniform, strictly between 0 and 1, but {place}. "
            "Transform them with fit_margins(maxima).to_uniform(maxima) or rank_transform(maxima)."
        )


def require_apart(sites: Sites, pairs: Pairs, dependence: Dependence) -> None:
    """Refuse two sites at one place, unless the dependence tells them apart."""
    if dependence.separates_coincident_sites:
        return
    for at in np.flatnonzero(pairs.distance <= 1e-14 * np.abs(sites.coords).max())[:1]:
        raise InputError(
            f"Sites {sites.labels[pairs.first[at]]!r} and {sites.labels[pairs.second[at]]!r} are at the same place. "
            "Drop one, or use a correlation function with a nugget."
        )
