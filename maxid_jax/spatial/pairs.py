"""The pairs of sites that enter a pairwise likelihood, and their weights."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from maxid_jax.arrays import Floats, Indices
from maxid_jax.errors import InputError, positive_integer
from maxid_jax.frames import in_pandas
from maxid_jax.notes import Note
from maxid_jax.spatial.matching import column_names, positions_by_name
from maxid_jax.spatial.sites import Sites

if TYPE_CHECKING:
    from scipy.sparse import sparray
    from scipy.spatial import KDTree

MAX_PAIRS = 30_000_000

Weights: TypeAlias = "pd.DataFrame | ArrayLike | sparray | Callable[[Floats], ArrayLike] | None"


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs of positions among some sites, `first` < `second`, with positive weights."""

    first: Indices
    second: Indices
    weight: Floats
    distance: Floats

    def __len__(self) -> int:
        return len(self.first)

    @classmethod
    def between(cls, sites: Sites, first: ArrayLike, second: ArrayLike, weight: ArrayLike = 1.0) -> "Pairs":
        first, second = np.asarray(first, dtype=np.intp), np.asarray(second, dtype=np.intp)
        distance = np.linalg.norm(sites.coords[first] - sites.coords[second], axis=-1)
        return cls(first, second, np.broadcast_to(np.asarray(weight, dtype=float), first.shape), distance)

    def where(self, keep: NDArray[np.bool_] | Indices) -> "Pairs":
        return Pairs(self.first[keep], self.second[keep], self.weight[keep], self.distance[keep])

    @property
    def typical_distance(self) -> float:
        """The geometric mean of the distances that are not 0."""
        apart = self.distance[self.distance > 0]
        return float(np.exp(np.log(apart).mean())) if len(apart) else 1.0


def select_pairs(
    sites: Sites,
    *,
    cutoff: float | None = None,
    weights: Weights = None,
    neighbours: int | None = None,
    random_pairs: int | None = None,
    seed: int = 0,
) -> Pairs:
    """The pairs that meet every condition given; all pairs if none is.

    Args:
        cutoff: Keep pairs closer than this.
        weights: A symmetric matrix, sites by sites (dense, sparse, or a DataFrame matched by name); a vector for
            the pairs (0, 1), (0, 2), ..., (1, 2), ...; or a function from distances to weights.
        neighbours: Keep a pair if either site is among this many nearest to the other.
        random_pairs: Keep this many, drawn with `seed` from those that remain.
    """
    if len(sites) < 2:
        raise InputError("A pairwise likelihood needs at least 2 sites.")
    if cutoff is not None and not (isinstance(cutoff, int | float | np.number) and cutoff > 0):
        raise InputError(f"cutoff must be a positive distance; got {cutoff!r}.")
    wanted = None if random_pairs is None else positive_integer("random_pairs", random_pairs)
    rng = np.random.default_rng(seed)
    if weights is not None and not callable(weights):
        pairs = _weighted(sites, weights)
        if neighbours is not None:
            pairs = pairs.where(np.isin(pairs.first * len(sites) + pairs.second, _nearest(sites, neighbours)))
    elif neighbours is not None:
        pairs = Pairs.between(sites, *np.divmod(_nearest(sites, neighbours), len(sites)))
    elif cutoff is not None:
        pairs = _within(sites, cutoff)
    else:
        pairs = _among_all(sites, None if callable(weights) else wanted, rng)
    if cutoff is not None:
        pairs = pairs.where(pairs.distance < cutoff)
        if not len(pairs):
            raise _no_pair_within(sites, cutoff)
    if callable(weights):
        pairs = _positive(sites, pairs.first, pairs.second, weights(pairs.distance))
    if wanted is not None and wanted < len(pairs):
        pairs = pairs.where(np.sort(rng.choice(len(pairs), wanted, replace=False)))
    return pairs


def _tree(sites: Sites) -> "KDTree":
    from scipy.spatial import KDTree

    return KDTree(sites.coords)


def _require_few_enough(count: int) -> None:
    if count > MAX_PAIRS:
        text = f"That makes {count:,} pairs; the limit is {MAX_PAIRS:,}. Give a smaller {{cutoff}}, or {{neighbours}}."
        raise InputError(
            Note(
                "too_many_pairs",
                f"{text} Or give {{random_pairs}} alone.",
                cutoff=("cutoff", "--cutoff"),
                neighbours=20,
                random_pairs=100_000,
            )
        )


def _among_all(sites: Sites, wanted: int | None, rng: np.random.Generator) -> Pairs:
    total = len(sites) * (len(sites) - 1) // 2
    count = total if wanted is None else min(wanted, total)
    _require_few_enough(count)
    numbers = np.arange(total) if count == total else np.sort(rng.choice(total, count, replace=False))
    row_starts = np.concatenate([[0], np.cumsum(np.arange(len(sites) - 1, 0, -1))])
    first = np.searchsorted(row_starts, numbers, side="right") - 1
    return Pairs.between(sites, first, numbers - row_starts[first] + first + 1)


def _within(sites: Sites, cutoff: float) -> Pairs:
    tree = _tree(sites)
    if len(sites) ** 2 > 2 * MAX_PAIRS:
        probes = sites.coords[:: len(sites) // 500]
        near = tree.query_ball_point(probes, cutoff, return_length=True).mean() - 1
        _require_few_enough(int(near * len(sites) / 2))
    found = tree.query_pairs(cutoff, output_type="ndarray")
    return Pairs.between(sites, *found[np.lexsort(found.T[::-1])].T)


def _nearest(sites: Sites, neighbours: int) -> Indices:
    """The sorted codes, first * sites + second, of each site's pairs with its nearest neighbours."""
    count = min(positive_integer("neighbours", neighbours), len(sites) - 1)
    _require_few_enough(count * len(sites) // 2)
    others = _tree(sites).query(sites.coords, count + 1)[1]
    own = np.broadcast_to(np.arange(len(sites))[:, None], others.shape)
    return np.unique((np.minimum(own, others) * len(sites) + np.maximum(own, others))[own != others])


def _no_pair_within(sites: Sites, cutoff: float) -> InputError:
    distances, others = _tree(sites).query(sites.coords, 2)
    site = int(distances[:, 1].argmin())
    return InputError(
        f"No pair of sites that may be used lies within the cut-off of {cutoff:g} {sites.distance_unit}. The closest "
        f"two, {sites.labels[site]!r} and {sites.labels[others[site, 1]]!r}, are {distances[site, 1]:.4g} apart."
    )


def _weighted(sites: Sites, weights: "pd.DataFrame | sparray") -> Pairs:
    from scipy import sparse

    count = len(sites)
    weights = weights.to_pandas() if hasattr(weights, "dims") else in_pandas(weights)
    if (columns := column_names(weights)) is not None and sites.names is not None:
        rows = columns if isinstance(weights.index, pd.RangeIndex) else [str(name) for name in weights.index]
        weights = weights.iloc[positions_by_name(sites.names, rows), positions_by_name(sites.names, columns)]
    if not sparse.issparse(weights):
        try:
            weights = np.asarray(weights, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"weights must be numbers: {error}") from None
    if weights.shape == (count * (count - 1) // 2,):
        return _positive(sites, *np.triu_indices(count, 1), weights)
    if weights.shape != (count, count):
        raise InputError(
            f"weights must be a {count} x {count} matrix or a vector for the {count * (count - 1) // 2} pairs; "
            f"its shape is {weights.shape}."
        )
    matrix = sparse.csr_array(weights, dtype=float)
    upper, lower = sparse.triu(matrix, 1, format="csr"), sparse.triu(matrix.T, 1, format="csr")
    entries = (upper if upper.count_nonzero() else lower).tocoo()
    pairs = _positive(sites, entries.row, entries.col, entries.data)
    if upper.count_nonzero() and lower.count_nonzero():
        gaps = (upper - lower).tocoo()
        for at in np.flatnonzero(~(np.abs(gaps.data) <= 1e-12 * pairs.weight.max()))[:1]:
            first, second = sites.labels[gaps.row[at]], sites.labels[gaps.col[at]]
            raise InputError(f"weights must be symmetric or triangular, but differ for sites {first!r} and {second!r}.")
    return pairs


def _positive(sites: Sites, first: Indices, second: Indices, weight: ArrayLike) -> Pairs:
    pairs = Pairs.between(sites, first, second, weight)
    for at in np.flatnonzero(~(np.isfinite(pairs.weight) & (pairs.weight >= 0)))[:1]:
        raise InputError(
            f"Weights must be finite and not negative; that of sites {sites.labels[first[at]]!r} and "
            f"{sites.labels[second[at]]!r} is {pairs.weight[at]:g}."
        )
    if not pairs.weight.any():
        raise InputError("No pair has a positive weight.")
    return pairs.where(pairs.weight > 0)
