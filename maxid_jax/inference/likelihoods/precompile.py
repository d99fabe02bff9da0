"""Compiling a fit's stages side by side, where one after another would keep a core idle."""

from concurrent.futures import ThreadPoolExecutor
from threading import Lock
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from maxid_jax.arrays import Floats
from maxid_jax.inference.likelihoods import pairwise_terms as kernel
from maxid_jax.inference.likelihoods.blocks import HARMLESS_X, Block
from maxid_jax.inference.likelihoods.evaluator import thread_count
from maxid_jax.numerics.compiling import QuickJit
from maxid_jax.spatial.dependence import Separations

_compiled: set[object] = set()
# Fits on two threads would otherwise each compile the same code.
_compiling = Lock()


def precompile(structure: PyTreeDef, theta: Floats, separations: Separations, censored: bool) -> None:
    """Compile the costly stages for these shapes, by running each on zeros and on no terms."""
    leaves, layout = jax.tree.flatten(separations)
    key = (structure, layout, tuple(leaf.shape for leaf in leaves), censored)
    with _compiling:
        if key not in _compiled and thread_count() > 1:
            _run_stages(structure, theta, separations, censored)
            _compiled.add(key)


def _run_stages(structure: PyTreeDef, theta: Floats, separations: Separations, censored: bool) -> None:
    family = structure.children()[0]
    own = theta[: family.num_leaves]

    def like(function: QuickJit, *arguments: object) -> Any:
        shapes = function.eval_shape(*arguments)
        return jax.device_put(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes))

    none = np.zeros((2, 0))
    block = jax.device_put(Block.padded(none, none if censored else None, none[0], none[0]))
    pool = ThreadPoolExecutor(thread_count())
    plan = like(kernel.plan_tables, family, own)
    jobs = [pool.submit(kernel.plan_tables, family, own)]
    tables = like(kernel.tabulate, family, own, plan, 1, False)
    jobs.append(pool.submit(kernel.tabulate, family, own, plan, 1, False))
    law = kernel.TabulatedModel(tables, kernel.link_pairs(structure, theta, separations, 1))
    jobs.append(pool.submit(kernel.sum_block, law, block, structure, 1))
    if plan is not None:
        # Only the check at the end needs this, so the search does not wait for it.
        x, pair = np.full((2, kernel.CHECKED_TERMS), HARMLESS_X), np.zeros(kernel.CHECKED_TERMS, dtype=int)
        pool.submit(kernel.plain_terms, family, own, law.links, x, x < 0, pair)
    pool.shutdown(wait=False)
    for job in jobs:
        job.result()
