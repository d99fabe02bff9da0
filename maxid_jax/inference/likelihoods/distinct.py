"""The distinct terms of a pairwise likelihood, each with the number of replicates that share it.

Station data are rounded, so a pair meets the same two values again and again; and all the terms of a pair in which
both values are censored are one. Pairs are taken in batches, which are kept as far as memory allows.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from maxid_jax.arrays import Floats
from maxid_jax.inference.likelihoods.blocks import Block, ListedTerms, Terms, block_size, chunk_size
from maxid_jax.inference.observations import Observations

# Terms in a batch before they are merged, and the most that are kept (about 35 bytes each).
_BATCH, _KEPT = 1 << 21, 1 << 23
# A traced function holds its blocks as constants, which slow its compiling.
_MOST_TRACED_BLOCKS = 16


class TermBatch(NamedTuple):
    """The distinct terms of some pairs. Those with both values censored come last, and have no list of rows."""

    blocks: list[Block]
    sizes: list[int]
    pair: np.ndarray
    rows: np.ndarray  # the replicates of each term, one term after another
    starts: np.ndarray  # where each term's replicates start, and where the last end


class DistinctTerms:
    def __init__(self, data: Observations) -> None:
        self.data, self._width = data, max(1, _BATCH // len(data.u))
        self._kept: dict[int, TermBatch] = {}
        # Sites by replicates, so that a pair's terms lie side by side.
        u, levels = np.ascontiguousarray(data.u.T), data.levels[:, None]
        self._low, self._missing, self._x = u <= levels, np.isnan(u), -np.log(np.maximum(u, levels))

    @cached_property
    def _codes(self) -> np.ndarray | None:
        """Each value's place among its site's distinct ones; None if too few are tied to repay merging them."""
        ordered = np.sort(np.where(self._low, np.nan, self._x), axis=1)
        if np.count_nonzero(ordered[:, 1:] == ordered[:, :-1]) < 0.5 * np.isfinite(ordered).sum():
            return None
        return np.array([np.unique(row, return_inverse=True)[1] for row in np.where(self._low, np.inf, self._x)])

    @property
    def count(self) -> int:
        """Of distinct terms; where there are several batches, as estimated from the first."""
        return int(len(next(iter(self)).pair) * max(1.0, len(self.data.pairs) / self._width))

    def __iter__(self) -> Iterator[TermBatch]:
        for start in range(0, len(self.data.pairs), self._width):
            batch = self._kept.get(start) or self._batch(start)
            if start not in self._kept and sum(len(kept.rows) for kept in list(self._kept.values())) < _KEPT:
                self._kept[start] = batch
            yield batch

    def _batch(self, start: int) -> TermBatch:
        pairs, replicates = self.data.pairs, len(self.data.u)
        first, second = pairs.first[start : start + self._width], pairs.second[start : start + self._width]
        both_low = self._low[first] & self._low[second]
        listed, low_counts = ~(both_low | self._missing[first] | self._missing[second]), both_low.sum(axis=1)
        # A term is numbered by its place in the table of these pairs by replicates.
        terms = np.flatnonzero(listed)
        place = np.repeat(np.arange(len(first), dtype=np.int32), listed.sum(axis=1))
        rows, starts = terms - place * replicates, np.arange(len(terms) + 1, dtype=np.int32)
        if (codes := self._codes) is not None:
            keys = (place.astype(np.int64) * replicates + codes[first].take(terms)) * replicates + codes[second].take(
                terms
            )
            order = np.argsort(keys)
            starts = np.flatnonzero(np.diff(keys[order], prepend=-1, append=-2)).astype(np.int32)
            rows, terms, place = rows[order], terms[order[starts[:-1]]], place[starts[:-1]]
        counts = np.diff(starts)
        if len(censored := np.flatnonzero(low_counts)):
            terms = np.append(terms, censored * replicates + both_low[censored].argmax(axis=1))
            place, counts = np.append(place, censored.astype(np.int32)), np.append(counts, low_counts[censored])
        ends, pair = np.stack([first, second]), start + place
        x, weight = self._x[ends].reshape(2, -1).take(terms, axis=1), counts * pairs.weight.take(pair)
        low = None if self.data.censor is None else self._low[ends].reshape(2, -1).take(terms, axis=1)
        return TermBatch(*in_blocks(x, low, pair, weight), pair, rows.astype(np.int32), starts)

    def by_replicate(self, batch: TermBatch, values: Floats) -> Floats:
        """The weighted sum, in each replicate, of numbers that have a row for each distinct term."""
        listed, weighted = len(batch.starts) - 1, values * self.data.pairs.weight[batch.pair, None]
        incidence = sparse.csc_array((np.ones(len(batch.rows)), batch.rows, batch.starts), (len(self.data.u), listed))
        return incidence @ weighted[:listed] + np.einsum("pr,pk->kr", self._both_low(batch), weighted[listed:]).T

    def by_cell(self, batch: TermBatch, values: Floats, end: int) -> Floats:
        """The same sum for each replicate and site, of the terms whose pair has that site at this end."""
        pairs, (replicates, sites), listed = self.data.pairs, self.data.u.shape, len(batch.starts) - 1
        weighted, site = values * pairs.weight[batch.pair, None], (pairs.first, pairs.second)[end][batch.pair]
        cells = batch.rows.astype(int) * sites + np.repeat(site[:listed], np.diff(batch.starts))
        incidence = sparse.csc_array((np.ones(len(cells)), cells, batch.starts), (replicates * sites, listed))
        total = (incidence @ weighted[:listed]).reshape(replicates, sites, -1)
        present, place = np.unique(site[listed:], return_inverse=True)
        both_low, terms = self._both_low(batch), np.arange(len(place))
        for column, one in enumerate(weighted[listed:].T):
            to_sites = sparse.csr_array((one, (place, terms)), (len(present), len(terms)))
            total[:, present, column] += (to_sites @ both_low).T
        return total

    def _both_low(self, batch: TermBatch) -> Floats:
        """For each term with both values censored, which replicates have it."""
        pairs, pair = self.data.pairs, batch.pair[len(batch.starts) - 1 :]
        return (self._low[pairs.first[pair]] & self._low[pairs.second[pair]]).astype(float)

    def traceable(self) -> Terms | ListedTerms:
        """The terms as a pytree: the distinct ones if they are few."""
        data, blocks = self.data, []
        if data.censor is not None or self._codes is not None:
            for batch in self:
                blocks += batch.blocks
                if len(blocks) > _MOST_TRACED_BLOCKS:
                    break
            else:
                return ListedTerms.of(blocks)
        return Terms.of(-np.log(data.u), data.pairs, data.censor)


def in_blocks(x: Floats, low: np.ndarray | None, pair: np.ndarray, weight: Floats) -> tuple[list[Block], list[int]]:
    """These terms on the device, and the number in each block."""
    parts = [slice(*ends) for ends in pairwise(_even_cuts(len(pair)))]
    blocks = [Block.padded(x[:, at], low if low is None else low[:, at], pair[at], weight[at]) for at in parts]
    with jax.core.eval_context():
        return jax.device_put(blocks), [at.stop - at.start for at in parts]


def _even_cuts(count: int) -> list[int]:
    """Where blocks end. They are about equally full and, unless the terms are very few, even in number, for threads."""
    chunks = -(-count // chunk_size())
    blocks = 1 if chunks < 8 else 2 * -(-count // (2 * block_size()))
    return [min(count, -(-chunks * number // blocks) * chunk_size()) for number in range(blocks + 1)]
