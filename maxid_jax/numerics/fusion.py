"""Telling XLA where to store a result.

XLA copies a cheap expression into each of its users. In a differentiated formula that repeats most of the work many
times over, in loops too large to vectorise. `lax.optimization_barrier` is the remedy, but before JAX 0.12 the CPU
compiler drops it too early. Nothing here changes a value.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")


def _barrier_holds() -> bool:
    return jax.__version_info__ >= (0, 12) or jax.default_backend() != "cpu"


def stored(arrays: Tree) -> Tree:
    """The same float arrays, computed once for all their users; and so are their derivatives."""
    if _barrier_holds():
        return lax.optimization_barrier(arrays)
    # Nothing is fused into a branch.
    return lax.cond(lax.optimization_barrier(True), lambda kept: kept, _never, arrays)


def reused(array: Array) -> Array:
    """A cheaper `stored`, for an array that is read many times and not differentiated."""
    if _barrier_holds():
        return lax.optimization_barrier(array)
    # A division is never copied, and this one by 1 is not seen through.
    return array / jnp.where(jnp.isnan(array), 2.0, 1.0)


def _never(arrays: Tree) -> Tree:
    return jax.tree.map(jnp.negative, arrays)
