"""A small weighted sample of a likelihood's terms, whose sums are close to those of them all."""

from itertools import count
from math import gcd

import numpy as np

from maxid_jax.inference.likelihoods.distinct import DistinctTerms, TermBatch, in_blocks

# A term this many times heavier than the median one is all but sure to be taken, and sets no others' chances.
_HEAVY = 20


class ThinnedTerms(DistinctTerms):
    """About `share` of the terms. They belong to no replicate, so they serve for totals alone.

    A stratified sample is the closer, but takes as long to draw as five evaluations of `cheap` terms.
    """

    def __init__(self, terms: DistinctTerms, share: float, cheap: bool = False) -> None:
        self.data, self.covariates, self.mesh, self.cells = terms.data, terms.covariates, None, terms.cells
        self.batches = [
            (_systematic if cheap and batch.complete else _stratified)(terms, batch, share)
            for batch in terms.batches
            if batch.listings[0].used
        ]


def _systematic(terms: DistinctTerms, batch: TermBatch, share: float) -> TermBatch:
    """Every k-th term, with a k that is prime to the number of replicates, so that each has its turn."""
    step = next(step for step in count(round(1 / share)) if gcd(step, len(terms.data.u)) == 1)
    start = int(batch.listings[0].start)
    steps = np.arange(-start % step, sum(int(listing.used) for listing in batch.listings), step)
    return TermBatch(in_blocks(start, steps, np.full(len(steps), float(step))))


def _stratified(terms: DistinctTerms, batch: TermBatch, share: float) -> TermBatch:
    """Evenly spaced in the order of pair, censoring, level and discord, which all but settle a term's score."""
    data, numbers = terms.data, batch.numbers
    counts = np.concatenate([listing.repeats[: listing.used] for listing in batch.listings])
    pair, row = np.divmod(numbers, len(data.u))
    cells = np.stack([data.pairs.first[pair], data.pairs.second[pair]]) + row * len(data.sites)
    logs, weight = np.log(-np.log(np.maximum(data.u, data.levels))).take(cells), counts * data.pairs.weight[pair]
    low = None if data.censor is None else (data.u <= data.levels).take(cells)
    discord = np.abs(logs[0] - logs[1]) + 1e-9
    discord *= np.bincount(pair)[pair] / np.bincount(pair, discord)[pair]
    kind = 3.0 * pair + (0 if low is None else low.sum(axis=0))
    order = np.argsort(100 * kind + np.floor(logs.mean(axis=0)) + discord / (1 + discord))
    # Terms whose two values differ much have the largest scores, so more of them are taken, with less weight.
    size = (weight * (1 + discord))[order]
    chance = np.minimum(share * size / np.minimum(size, _HEAVY * np.median(size)).mean(), 1.0)
    taken = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0))
    at = order[taken]
    return TermBatch(in_blocks(numbers.min(), numbers[at] - numbers.min(), counts[at] / chance[taken]))
