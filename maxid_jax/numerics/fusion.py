"""Telling XLA where to store a result.

XLA copies a cheap expression into each of its users. In a differentiated formula that repeats most of the work many
times over, in loops too large to vectorise.
"""

from typing import TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

Tree = TypeVar("Tree")

_barrier_call = jax.jit(lax.optimization_barrier)


def stored(arrays: Tree) -> Tree:
    """The same arrays, computed once for all their users; and so are their derivatives."""
    if jax.__version_info__ >= (0, 12) or jax.default_backend() != "cpu":
        return lax.optimization_barrier(arrays)
    # Older CPU compilers drop the barrier before they fuse, but they keep a call.
    with set_xla_metadata(inlineable="false"):
        return _barrier_call(arrays)
