"""A small weighted sample of a likelihood's terms, whose sums are close to those of them all."""

import numpy as np

from maxid_jax.inference.likelihoods.distinct import DistinctTerms, TermBatch, in_blocks

# A term this many times heavier than the median one is all but sure to be taken, and sets no others' chances.
_HEAVY = 20


class ThinnedTerms(DistinctTerms):
    """About `share` of the terms. They belong to no replicate, so they serve for totals alone."""

    def __init__(self, terms: DistinctTerms, share: float) -> None:
        self.data, self.covariates, self.mesh, self.cells = terms.data, terms.covariates, None, terms.cells
        self.batches = [_thinned(terms, batch, share) for batch in terms.batches if batch.listings[0].used]


def _thinned(terms: DistinctTerms, batch: TermBatch, share: float) -> TermBatch:
    """Evenly spaced in the order of pair, censoring, level and discord, which all but settle a term's score."""
    data, numbers = terms.data, batch.numbers
    count = np.concatenate([listing.count[: listing.used] for listing in batch.listings])
    pair, row = np.divmod(numbers, len(data.u))
    cells = np.stack([data.pairs.first[pair], data.pairs.second[pair]]) + row * len(data.sites)
    logs, weight = np.log(-np.log(np.maximum(data.u, data.levels))).take(cells), count * data.pairs.weight[pair]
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
    return TermBatch(in_blocks(numbers.min(), numbers[at] - numbers.min(), count[at] / chance[taken]))
