"""The one loop over the terms of a pairwise likelihood."""

from collections.abc import Callable
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from maxid_jax.arrays import Floats
from maxid_jax.inference.likelihoods.base import Sums
from maxid_jax.inference.likelihoods.blocks import TracedTerms
from maxid_jax.inference.likelihoods.distinct import DistinctTerms, TermBatch
from maxid_jax.inference.likelihoods.placement import Kernel, Results
from maxid_jax.numerics.compiling import is_traced

# From a batch, and the kernel's arrays with its terms on their last axis, to some sums by replicate or by value.
Spread = Callable[[TermBatch, list[Floats]], list[Any]]


def sum_terms(
    kernel: Kernel, terms: DistinctTerms | TracedTerms, spread: Spread | None = None, *, most_blocks: int | None = None
) -> tuple[Sums, list[Any]]:
    """The kernel's sums over all blocks, and the total of what `spread` makes of each batch.

    Traced, it is one compiled loop, which reverse mode can differentiate if `most_blocks` bounds its length. Otherwise
    the host queues the blocks and waits once for the sums; with `spread`, once for each batch of 2 million terms.
    """
    if isinstance(terms, TracedTerms) or is_traced(kernel):
        return _traced(kernel, terms if isinstance(terms, TracedTerms) else terms.traceable, most_blocks), []
    sums: list[Sums] = []
    spread_total: list[Any] = []
    with jax.core.eval_context(), np.errstate(all="ignore"):
        for number, batch in enumerate(terms.batches):
            results = terms.placed.run(kernel, number, spread is not None)
            sums += [part for part, _ in results]
            if spread is not None:
                parts = spread(batch, _by_term(batch, results))
                spread_total = list(map(add, spread_total, parts)) if number else parts
        return jax.tree.map(lambda *parts: np.sum(parts, axis=0), *jax.device_get(sums)), spread_total


def _traced(kernel: Kernel, terms: TracedTerms, most_blocks: int | None) -> Sums:
    # One jitted function, so that finding the shapes of the sums and the loop share one trace.
    of_block = jax.jit(lambda number: kernel(terms.block(number))[0])

    def add_block(number: Array, total: Sums) -> Sums:
        part = of_block(jnp.minimum(number, terms.blocks - 1).astype(int))
        return jax.tree.map(lambda old, new: old + jnp.where(number < terms.blocks, new, 0.0), total, part)

    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), of_block.eval_shape(np.array(0)))
    return lax.fori_loop(0, terms.blocks if most_blocks is None else most_blocks, add_block, zeros)


def _by_term(batch: TermBatch, results: Results) -> list[Floats]:
    """Each of the kernel's arrays for the whole batch, without padding."""
    size, joined = len(batch.listings[0].steps), []
    for parts in zip(*jax.device_get([arrays for _, arrays in results]), strict=True):
        blocks = [part[..., start : start + size] for part in parts for start in range(0, part.shape[-1], size)]
        used = [block[..., : listing.used] for block, listing in zip(blocks, batch.listings, strict=False)]
        joined.append(np.concatenate(used, axis=-1))
    return joined
