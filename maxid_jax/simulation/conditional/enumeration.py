"""The extremal storms of a few given sites, by listing every partition of them.

A partition's probability is proportional to the product, over its blocks, of the intensity of storms that equal the
given values on the block and lie below them elsewhere (Dombry and Eyi-Minko, 2013).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import log_ndtr, logsumexp, softmax

from maxid_jax.arrays import Floats, Indices
from maxid_jax.simulation.conditional.moves import normal_below
from maxid_jax.simulation.conditional.population import Conditions, Population, resampled

Block = tuple[int, ...]

MOST_SITES = 5
_POOL, _POOL_A_DRAW = 4096, 8
# A likely block whose weights amount to less than this share of their number is left to the sequential sampler.
_LEAST_EFFECTIVE, _LIKELY = 0.05, 1e-3


class _Pool(NamedTuple):
    node: Indices
    values: Floats
    log_weights: Floats  # their mean is the block's intensity


def partitions(sites: Block) -> Iterator[list[Block]]:
    if not sites:
        yield []
        return
    for others in partitions(sites[1:]):
        yield [sites[:1], *others]
        yield from ([sites[:1] + block, *others[:i], *others[i + 1 :]] for i, block in enumerate(others))


def enumerated(rng: Generator, given: Conditions, size: int) -> Population | None:
    """Independent draws; or None if the intensities cannot be found well enough."""
    observed = tuple(range(given.exact))
    listed = [[observed]] if given.one_storm else list(partitions(observed))
    blocks = sorted({block for partition in listed for block in partition})
    contains = np.array([[block in partition for block in blocks] for partition in listed])
    log_weights = np.array([block_pool(rng, given, block, _POOL).log_weights for block in blocks])
    chances = softmax(contains @ (logsumexp(log_weights, axis=1) - np.log(_POOL)))
    effective = 1 / (_POOL * (softmax(log_weights, axis=1) ** 2).sum(axis=1))
    if (effective[chances @ contains > _LIKELY] < _LEAST_EFFECTIVE).any():
        return None
    parts = []
    for block, used in zip(blocks, contains[rng.choice(len(listed), size, p=chances)].T, strict=True):
        if count := int(used.sum()):
            pool = block_pool(rng, given, block, count if len(block) == len(given) else _POOL + _POOL_A_DRAW * count)
            rows = rng.permutation(resampled(rng, pool.log_weights, count))
            parts.append((np.flatnonzero(used), pool.node[rows], pool.values[rows], np.full(count, len(block))))
    return Population(size, *map(np.concatenate, zip(*parts, strict=True))).take(np.arange(size))


def block_pool(rng: Generator, given: Conditions, block: Block, count: int) -> _Pool:
    """Weighted storms of one block, drawn below each other site in turn, from the lowest."""
    order = [*block, *(site for site in np.argsort(given.values) if site not in block)]
    root, law = np.linalg.cholesky(given.correlation[np.ix_(order, order)]), given.node_law(block)
    node, log_weights = law.draw(rng, count), np.full(count, law.log_rate)
    shift, scale = given.nodes.shift[node, None], given.nodes.scale[node, None]
    limits, normals = (given.values[order] - shift) / scale, np.zeros((count, len(order)))
    for i in range(len(order)):
        normals[:, i] = (limits[:, i] - normals[:, :i] @ root[i, :i]) / root[i, i]
        if i >= len(block):
            log_chance = log_ndtr(normals[:, i])
            normals[:, i] = normal_below(rng, log_chance)
            log_weights += log_chance
    values = np.minimum((shift + scale * (normals @ root.T))[:, np.argsort(order)], np.nextafter(given.values, -np.inf))
    values[:, block] = given.values[list(block)]
    return _Pool(node, values, log_weights)
