"""The distinct terms of a pairwise likelihood, each with the number of replicates that share it.

Station data are rounded, so a pair meets the same two values again and again; and all the terms of a pair in which
both values are censored are one. The terms are listed once, a batch of pairs at a time.
"""

from collections.abc import Iterator
from functools import cache, cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from maxid_jax.arrays import Floats, Indices
from maxid_jax.inference.likelihoods.blocks import Listing, PaddedData, TracedTerms, block_size, chunk_size, filled
from maxid_jax.inference.likelihoods.placement import Mesh, OneDevice, SeveralDevices
from maxid_jax.inference.observations import Observations

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Terms in a batch before they are merged.
_BATCH = 1 << 21
# A traced function holds its lists as constants, which slow its compiling.
_MOST_TRACED_TERMS = 1 << 18


class TermBatch(NamedTuple):
    """The distinct terms of some pairs. The last `censored` have both values censored, and are one for each pair."""

    listings: list[Listing]
    censored: int = 0
    # If equal terms were merged: the replicates of each, one term after another, and where each term's start.
    merged: tuple[np.ndarray, np.ndarray] | None = None
    complete: slice | None = None  # the pairs, if each has a term in every replicate, in order

    @property
    def numbers(self) -> Indices:
        """Each term's number, pair × replicates + replicate."""
        return np.concatenate([one.steps[: one.used].astype(int) + one.start for one in self.listings])


@jax.tree_util.register_static
class DistinctTerms:
    """Replicates share terms only if their `covariates`, a row for each, are the same."""

    def __init__(self, data: Observations, covariates: Floats | None = None, mesh: Mesh | None = None) -> None:
        self.data, self.covariates, self.mesh = data, covariates, mesh
        # Sites by replicates, so that a pair's terms lie side by side.
        u, levels = np.ascontiguousarray(data.u.T), data.levels[:, None]
        self._low, self._missing, self._x = u <= levels, np.isnan(u), -np.log(np.maximum(u, levels))
        # A value at its level must not escape censoring by the rounding of the two logs, nor one above it be caught.
        largest = -np.log(np.maximum(levels, 1e-300))
        self._x = np.where(self._low, largest, np.minimum(self._x, np.nextafter(largest, 0)))

    @cached_property
    def cells(self) -> PaddedData:
        return PaddedData.of(self._x.T, self.data.pairs, self.data.censor, self.covariates)

    @cached_property
    def batches(self) -> list[TermBatch]:
        return list(self._listed())

    @cached_property
    def placed(self) -> OneDevice | SeveralDevices:
        listings = [batch.listings for batch in self.batches]
        with jax.core.eval_context():
            return (
                OneDevice(self.cells, listings)
                if self.mesh is None
                else SeveralDevices(self.mesh, self.cells, listings)
            )

    @property
    def count(self) -> int:
        return sum(int(listing.used) for batch in self.batches for listing in batch.listings)

    @cached_property
    def traceable(self) -> TracedTerms:
        """The terms as a pytree: the distinct ones if they are few."""
        if self.data.censor is not None or self._codes is not None:
            listings: list[Listing] = []
            for batch in self._listed():
                listings += batch.listings
                if sum(int(listing.used) for listing in listings) > _MOST_TRACED_TERMS:
                    break
            else:
                return TracedTerms.listed(self.cells, listings)
        return TracedTerms.every(self.cells, self.data.pairs)

    @cached_property
    def _codes(self) -> np.ndarray | None:
        """Each value's place among its site's distinct ones; None if too few are tied to repay merging them."""
        if self.covariates is None:
            values = np.where(self._low, np.nan, self._x)
        else:
            group = np.unique(self.covariates, axis=0, return_inverse=True)[1].ravel()
            values = np.where(self._missing, np.nan, _places(self._x) + group * len(group))
        ordered = np.sort(values, axis=1)
        if np.count_nonzero(ordered[:, 1:] == ordered[:, :-1]) < 0.5 * np.isfinite(ordered).sum():
            return None
        return _places(values)

    def _listed(self) -> Iterator[TermBatch]:
        width = max(1, _BATCH // len(self.data.u))
        return (self._batch(start, start + width) for start in range(0, len(self.data.pairs), width))

    def _batch(self, start: int, stop: int) -> TermBatch:
        replicates, first, second = (
            len(self.data.u),
            self.data.pairs.first[start:stop],
            self.data.pairs.second[start:stop],
        )
        both_low = self._low[first] & self._low[second] & (self.covariates is None)
        listed, low_counts = ~(both_low | self._missing[first] | self._missing[second]), both_low.sum(axis=1)
        if self._codes is None and listed.all():
            steps = np.arange(listed.size, dtype=np.int32)
            return TermBatch(in_blocks(start * replicates, steps, None), complete=slice(start, stop))
        # These are places in the table of the batch's pairs by replicates.
        terms, counts, merged = np.flatnonzero(listed), None, None
        if (codes := self._codes) is not None:
            pair_start = np.repeat(np.arange(len(first)) * replicates, listed.sum(axis=1))
            keys = (pair_start + codes[first].take(terms)) * replicates + codes[second].take(terms)
            order = np.argsort(keys)
            starts = np.flatnonzero(np.diff(keys[order], prepend=-1, append=-2)).astype(np.int32)
            merged = (terms - pair_start)[order].astype(np.int32), starts
            terms, counts = terms[order[starts[:-1]]], np.diff(starts)
        if len(censored := np.flatnonzero(low_counts)):
            counts = np.append(np.ones(len(terms)) if counts is None else counts, low_counts[censored])
            terms = np.append(terms, censored * replicates + both_low[censored].argmax(axis=1))
        return TermBatch(in_blocks(start * replicates, terms, counts), len(censored), merged)

    def _occurrences(self, batch: TermBatch) -> tuple[Indices, Indices, Indices]:
        """Each term's pair; and, but for those with both values censored, their replicates and where these start."""
        pair, row = np.divmod(batch.numbers, len(self.data.u))
        listed = len(pair) - batch.censored
        rows, starts = batch.merged or (row[:listed], np.arange(listed + 1))
        return pair, rows, starts

    def by_replicate(self, batch: TermBatch, values: Floats) -> Floats:
        """The weighted sum, in each replicate, of numbers that have a row for each distinct term."""
        replicates, weight = len(self.data.u), self.data.pairs.weight
        if batch.complete is not None:
            return np.einsum("kpr,p->rk", values.T.reshape(values.shape[1], -1, replicates), weight[batch.complete])
        pair, rows, starts = self._occurrences(batch)
        listed, weighted = len(starts) - 1, values.T * weight[pair]
        total = np.einsum("pr,kp->rk", self._both_low(pair[listed:]), weighted[:, listed:])
        repeats, rows = np.diff(starts), rows.astype(np.intp, copy=False)
        for column, one in enumerate(weighted[:, :listed]):
            total[:, column] += np.bincount(rows, one if batch.merged is None else one.repeat(repeats), replicates)
        return total

    def by_cell(self, batch: TermBatch, values: Floats) -> Floats:
        """The same sum for each replicate and site, of numbers for each end (first axis) of each distinct term."""
        from scipy import sparse

        pairs, (replicates, sites), (pair, rows, starts) = self.data.pairs, self.data.u.shape, self._occurrences(batch)
        listed, total = len(starts) - 1, np.zeros((replicates, sites, values.shape[-1]))
        both_low = self._both_low(pair[listed:])
        for site, weighted in zip(
            (pairs.first[pair], pairs.second[pair]), values * pairs.weight[pair, None], strict=True
        ):
            cells = rows.astype(int) * sites + np.repeat(site[:listed], np.diff(starts))
            incidence = sparse.csc_array((np.ones(len(cells)), cells, starts), (replicates * sites, listed))
            total += (incidence @ weighted[:listed]).reshape(total.shape)
            present, place = np.unique(site[listed:], return_inverse=True)
            for column, one in enumerate(weighted[listed:].T):
                to_sites = sparse.csr_array((one, (place, np.arange(len(place)))), (len(present), len(place)))
                total[:, present, column] += (to_sites @ both_low).T
        return total

    def between_cells(self, batch: TermBatch, values: Floats) -> "csr_array":
        """A number for each distinct term, weighted and put at its two cells of the flattened data."""
        from scipy import sparse

        pairs, sites, (pair, rows, starts) = self.data.pairs, len(self.data.sites), self._occurrences(batch)
        listed = len(starts) - 1
        low_terms, low_rows = np.nonzero(self._both_low(pair[listed:]))
        term = np.append(np.repeat(np.arange(listed), np.diff(starts)), listed + low_terms)
        cells = np.append(rows, low_rows) * sites + np.stack([pairs.first, pairs.second])[:, pair[term]]
        return sparse.csr_array(((values * pairs.weight[pair])[term], tuple(cells)), (self.data.u.size,) * 2)

    def _both_low(self, pair: Indices) -> Floats:
        """For each of these pairs, which replicates have both values censored."""
        return (self._low[self.data.pairs.first[pair]] & self._low[self.data.pairs.second[pair]]).astype(float)


def _places(values: Floats) -> Indices:
    """Each value's place among the distinct ones of its row."""
    return np.array([np.unique(row, return_inverse=True)[1] for row in values])


def in_blocks(start: int, steps: np.ndarray, counts: np.ndarray | None) -> list[Listing]:
    """The terms numbered `start + steps`; without `counts` the steps increase, and each term counts once."""
    in_order, ones = _plain_block(block_size())

    def listing(at: slice) -> Listing:
        own = steps[at]
        if counts is None and len(own) and own[-1] - own[0] == len(own) - 1:
            # Complete data need no memory for their lists.
            return Listing(np.array(start + int(own[0])), in_order, ones, np.array(len(own)))
        count = ones if counts is None else filled(counts[at], 0.0, float)
        return Listing(np.array(start), filled(own, 0, np.int32), count, np.array(len(own)))

    return [listing(slice(*ends)) for ends in pairwise(_even_cuts(len(steps)))]


@cache
def _plain_block(size: int) -> tuple[np.ndarray, Floats]:
    return np.arange(size, dtype=np.int32), np.ones(size)


def _even_cuts(count: int) -> list[int]:
    """Where blocks end. They are about equally full and, unless the terms are very few, even in number, for threads."""
    chunk = chunk_size(block_size())
    chunks = -(-count // chunk)
    blocks = 1 if chunks < 8 else 2 * -(-count // (2 * block_size()))
    return [min(count, -(-chunks * number // blocks) * chunk) for number in range(blocks + 1)]
