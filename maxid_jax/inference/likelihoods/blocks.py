"""The terms of a pairwise likelihood, cut into blocks of one size, so that one compiled kernel serves every data set.

There is a term for each pair and replicate, and its number is pair × replicates + replicate.
"""

from functools import cache
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from maxid_jax.arrays import Floats
from maxid_jax.numerics.batching import capacity, pad_rows
from maxid_jax.numerics.compiling import is_traced, quick_jit
from maxid_jax.spatial.pairs import Pairs

# Stands in for a missing value: every model has a density there.
HARMLESS_X = 0.005
# A block is one call of the kernel, which loops over chunks: what fits a CPU's cache, or enough to fill an accelerator.
CPU_BLOCK, ACCELERATOR_BLOCK = 1 << 14, 1 << 19
_CHUNKS = {CPU_BLOCK: 1 << 9, ACCELERATOR_BLOCK: 1 << 16}

Numbers = Array | np.ndarray


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def block_size() -> int:
    return CPU_BLOCK if on_cpu() else ACCELERATOR_BLOCK


def chunk_size(block: int) -> int:
    return _CHUNKS[block]


def pair_capacity(pairs: Pairs) -> int:
    return capacity(len(pairs), 1024)


def take(array: Numbers, index: Numbers) -> Array:
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def filled(values: np.ndarray, filler: float, kind: type) -> np.ndarray:
    """The values, lengthened to a block on their last axis."""
    whole: np.ndarray = np.empty((*values.shape[:-1], block_size()), kind)
    whole[..., : values.shape[-1]], whole[..., values.shape[-1] :] = values, filler
    return whole


@cache
def nothing_censored(size: int) -> Array:
    with jax.core.eval_context():
        return jax.device_put(np.zeros((2, size), bool))


class Block(NamedTuple):
    """Terms on the last axis. Those from `used` on are padding, and any with the weight 0 do not count."""

    x: Numbers  # -log u at both ends; for a censored value, -log of its level
    low: Numbers | None  # which values are censored
    pair: Numbers
    weight: Numbers
    used: Numbers
    covariates: Numbers | None = None  # of each term's replicate, if the links depend on them

    @classmethod
    def padded(cls, x: Floats, low: np.ndarray | None, pair: np.ndarray, covariates: Floats | None = None) -> "Block":
        """A few terms of weight 1."""
        return cls(
            filled(x, HARMLESS_X, float),
            None if low is None else filled(low, False, bool),
            filled(pair, 0, np.int32),
            filled(np.ones(len(pair)), 0.0, float),
            np.array(len(pair)),
            None if covariates is None else filled(covariates, 0.0, float),
        )


class Listing(NamedTuple):
    """Names the terms of a block: the first `used` of those numbered `start + steps`, each taken `repeats` times."""

    start: Numbers
    steps: Numbers
    repeats: Numbers
    used: Numbers


class PaddedData(NamedTuple):
    """The data from which blocks are read, padded to a few sizes."""

    x: Numbers  # -log u, site by site; NaN where missing
    ends: Numbers  # the two sites of each pair
    weight: Numbers
    replicates: Numbers
    largest_x: Numbers | None  # for each end of each pair, the x from which values are censored
    covariates: Numbers | None  # a row for each replicate

    @classmethod
    def of(cls, x: Numbers, pairs: Pairs, censor: float | Floats | None, covariates: Floats | None) -> "PaddedData":
        module, size = jnp if is_traced(x) else np, pair_capacity(pairs)
        ends = pad_rows(np.stack([pairs.first, pairs.second], axis=1).astype(np.int32), size)
        levels = None if censor is None else np.broadcast_to(censor, x.shape[1])[ends]
        return cls(
            module.pad(x.T.ravel(), (0, capacity(x.size, 1 << 17) - x.size), constant_values=np.nan),
            ends,
            pad_rows(pairs.weight, size),
            np.array(len(x)),
            None if levels is None else -np.log(np.maximum(levels, 1e-300)),
            None if covariates is None else pad_rows(covariates, capacity(len(x), 2048)),
        )


@quick_jit()
def read_block(cells: PaddedData, listing: Listing) -> Block:
    """The listed terms, gathered on the device."""
    listed = jnp.arange(len(listing.steps)) < listing.used
    number = jnp.where(listed, listing.start + listing.steps, 0)
    pair = lax.div(number, cells.replicates)
    row = number - pair * cells.replicates
    x = take(cells.x, take(cells.ends, pair).T * cells.replicates + row)
    present, low = listed & ~jnp.isnan(x[0] + x[1]), None
    if cells.largest_x is not None:
        largest_x = take(cells.largest_x, pair).T
        low = x >= largest_x
        x = jnp.where(low, largest_x, x)
    weight = jnp.where(present, take(cells.weight, pair) * listing.repeats, 0.0)
    covariates = None if cells.covariates is None else take(cells.covariates, row).T
    return Block(jnp.where(present, x, HARMLESS_X), low, pair.astype(jnp.int32), weight, listing.used, covariates)


class TracedTerms(eqx.Module):
    """Terms as a pytree, for traced code: those that are listed or, without a list, all `count` of them."""

    cells: PaddedData
    count: Numbers  # of terms; with a list, of blocks
    listings: Listing | None  # stacked on a first axis
    size: int = eqx.field(static=True)  # of a block

    @classmethod
    def every(cls, cells: PaddedData, pairs: Pairs) -> "TracedTerms":
        return cls(cells, np.array(cells.replicates * len(pairs)), None, block_size())

    @classmethod
    def listed(cls, cells: PaddedData, listings: list[Listing]) -> "TracedTerms":
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *listings)
        return cls(cells, np.array(len(listings)), pad_rows(stacked, capacity(len(listings), 2)), block_size())

    @property
    def blocks(self) -> Numbers:
        return -(-self.count // self.size) if self.listings is None else self.count

    def block(self, number: Array) -> Block:
        if self.listings is not None:
            return read_block(self.cells, jax.tree.map(lambda leaf: take(leaf, number), self.listings))
        start = number * self.size
        used = jnp.minimum(self.count - start, self.size)
        return read_block(self.cells, Listing(start, jnp.arange(self.size), jnp.ones(self.size), used))
