"""A small weighted sample of a likelihood's terms, whose sums are close to those of them all."""

from collections.abc import Iterator

import numpy as np

from maxid_jax.inference.likelihoods.distinct import DistinctTerms, TermBatch, in_blocks

# A term this many times heavier than the median one is all but sure to be taken, and sets no others' chances.
_HEAVY = 20


class ThinnedTerms(DistinctTerms):
    """About `share` of the terms. They belong to no replicate, so they serve for totals alone."""

    def __init__(self, terms: DistinctTerms, share: float) -> None:
        self.data, self._batches = terms.data, [_thinned(batch, share) for batch in terms if len(batch.pair)]

    def __iter__(self) -> Iterator[TermBatch]:
        return iter(self._batches)


def _thinned(batch: TermBatch, share: float) -> TermBatch:
    """Evenly spaced in the order of pair, censoring, level and discord, which all but settle a term's score."""

    def joined(name: str) -> np.ndarray:
        parts = zip(batch.blocks, batch.sizes, strict=True)
        return np.concatenate([np.asarray(getattr(block, name))[..., :size] for block, size in parts], axis=-1)

    x, weight, pair = joined("x"), joined("weight"), batch.pair
    logs, low = np.log(x), None if batch.blocks[0].low is None else joined("low")
    discord = np.abs(logs[0] - logs[1]) + 1e-9
    discord *= np.bincount(pair)[pair] / np.bincount(pair, discord)[pair]
    kind = 3.0 * pair + (0 if low is None else low.sum(axis=0))
    order = np.argsort(100 * kind + np.floor(logs.mean(axis=0)) + discord / (1 + discord))
    # Terms whose two values differ much have the largest scores, so more of them are taken, with less weight.
    size = (weight * (1 + discord))[order]
    chance = np.minimum(share * size / np.minimum(size, _HEAVY * np.median(size)).mean(), 1.0)
    taken = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0))
    at = order[taken]
    blocks = in_blocks(x[:, at], low if low is None else low[:, at], pair[at], weight[at] / chance[taken])
    return TermBatch(*blocks, pair[at], batch.rows[:0], at[:0])
