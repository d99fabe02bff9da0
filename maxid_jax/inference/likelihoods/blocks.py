"""The terms of a pairwise likelihood, cut into blocks of one size, so that one compiled loop serves every data set."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from maxid_jax.arrays import Floats
from maxid_jax.numerics.batching import capacity, pad_rows
from maxid_jax.numerics.compiling import is_traced
from maxid_jax.spatial.pairs import Pairs

# Stands in for a missing value: every model has a density there.
HARMLESS_X = 0.005

Numbers = Array | np.ndarray


def chunk_size() -> int:
    """Terms at a time: what fits a CPU's cache, or enough to fill an accelerator."""
    return 512 if jax.default_backend() == "cpu" else 1 << 16


def block_size() -> int:
    """Terms for one call of compiled code."""
    return (32 if jax.default_backend() == "cpu" else 8) * chunk_size()


def pair_capacity(pairs: Pairs) -> int:
    return capacity(len(pairs), 1024)


def take(array: Numbers, index: Numbers) -> Array:
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Block(NamedTuple):
    """Terms on the last axis. Those from `used` on are padding, and any with the weight 0 do not count."""

    x: Numbers  # -log u at both ends; for a censored value, -log of its level
    low: Numbers | None  # which values are censored
    pair: Numbers
    weight: Numbers
    used: Numbers

    @classmethod
    def padded(cls, x: Floats, low: np.ndarray | None, pair: np.ndarray, weight: Floats) -> "Block":
        def filled(values: np.ndarray, filler: float, kind: type) -> np.ndarray:
            whole: np.ndarray = np.empty((*values.shape[:-1], block_size()), kind)
            whole[..., : len(pair)], whole[..., len(pair) :] = values, filler
            return whole

        parts = filled(x, HARMLESS_X, float), None if low is None else filled(low, False, bool)
        return cls(*parts, filled(pair, 0, np.int32), filled(weight, 0.0, float), np.array(len(pair)))


class Terms(eqx.Module):
    """A term for each replicate and pair, pairs running fastest. It takes no more memory than the data do."""

    x: Numbers  # -log u, row by row; NaN where missing
    ends: Numbers  # the two sites of each pair
    weight: Numbers
    counts: Numbers  # replicates, sites, pairs
    largest_x: Numbers | None  # for each end of each pair, the x from which values are censored

    @classmethod
    def of(cls, x: Numbers, pairs: Pairs, censor: float | Floats | None = None) -> "Terms":
        module = jnp if is_traced(x) else np
        size = pair_capacity(pairs)
        ends = pad_rows(np.stack([pairs.first, pairs.second], axis=1).astype(np.int32), size)
        levels = None if censor is None else np.broadcast_to(censor, x.shape[1])[ends]
        return cls(
            module.pad(x.ravel(), (0, capacity(x.size, 1 << 17) - x.size), constant_values=np.nan),
            ends,
            pad_rows(pairs.weight, size),
            np.array([*x.shape, len(pairs)]),
            None if levels is None else -np.log(np.maximum(levels, 1e-300)),
        )

    @property
    def blocks(self) -> Numbers:
        return -(-self.counts[0] * self.counts[2] // block_size())

    def rows(self, number: Array) -> Array:
        index = number * block_size() + jnp.arange(block_size())
        return jnp.minimum(lax.div(index, self.counts[2]), self.counts[0] - 1)

    def block(self, number: Array) -> Block:
        replicates, sites, pairs = self.counts
        start, places = number * block_size(), jnp.arange(block_size())
        used, pair = jnp.minimum(replicates * pairs - start, block_size()), lax.rem(start + places, pairs)
        x = take(self.x, self.rows(number) * sites + take(self.ends, pair).T)
        present, low = (places < used) & ~jnp.isnan(x[0] + x[1]), None
        if self.largest_x is not None:
            largest_x = take(self.largest_x, pair).T
            low = x >= largest_x
            x = jnp.where(low, largest_x, x)
        weight = jnp.where(present, take(self.weight, pair), 0.0)
        return Block(jnp.where(present, x, HARMLESS_X), low, pair.astype(jnp.int32), weight, used)


class ListedTerms(eqx.Module):
    """Blocks that were made beforehand, stacked on a first axis."""

    stacked: Block
    blocks: Numbers

    @classmethod
    def of(cls, blocks: list[Block]) -> "ListedTerms":
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *blocks)
        return cls(pad_rows(stacked, capacity(len(blocks), 2)), np.array(len(blocks)))

    def block(self, number: Array) -> Block:
        return jax.tree.map(lambda leaf: take(leaf, number), self.stacked)
