"""Compiling a fit's stages side by side, where one after another would keep a core idle."""

from concurrent.futures import ThreadPoolExecutor
from threading import Lock
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from maxid_jax.arrays import Floats
from maxid_jax.inference.likelihoods import kernel
from maxid_jax.inference.likelihoods.blocks import HARMLESS_X, Block
from maxid_jax.inference.likelihoods.kernel import PairKernel, Wanted
from maxid_jax.numerics.compiling import QuickJit
from maxid_jax.numerics.threads import thread_count, with_these_settings
from maxid_jax.spatial.dependence import Separations

_started: set[object] = set()
_starting = Lock()


def precompile(structure: PyTreeDef, theta: Floats, separations: Separations, censored: bool) -> None:
    """Start to compile the costly stages for these shapes, by running each on zeros and on no terms.

    Nothing waits here: a search that needs a stage which is being compiled waits for that stage alone.
    """
    leaves, layout = jax.tree.flatten(separations)
    family = structure.children()[0]
    key = (structure, layout, tuple(leaf.shape for leaf in leaves), censored and kernel.has_closed_form(family))
    with _starting:
        if key in _started or thread_count() < 2:
            return
        _started.add(key)
    own, none = theta[: family.num_leaves], np.zeros((2, 0))
    block = jax.device_put(Block.padded(none, none if censored else None, none[0]))

    def samples(order: int) -> Any:
        return _like(kernel.sample_tables, family, own, _like(kernel.plan_tables, family, own), order)

    def tables(order: int) -> None:
        kernel.sample_tables(family, own, _like(kernel.plan_tables, family, own), order)

    def terms(order: int) -> None:
        splines = kernel.fit_splines(samples(order), len(own), Wanted(order))
        PairKernel.at(structure, theta, separations, Wanted(order), tables=lambda *_: splines)(block)

    def check() -> None:
        if kernel.plan_tables.eval_shape(family, own) is not None:
            links = np.asarray(kernel.link_pairs(structure, theta, separations, 1))[: kernel.CHECKED_TERMS, ..., 0]
            x = np.full((2, kernel.CHECKED_TERMS), HARMLESS_X)
            kernel.plain_terms(family, own, links, x, x < 0)

    def formulas(order: int) -> None:
        PairKernel.at(structure, theta, separations, Wanted(order))(block)

    # The search's own thread takes the stages from the first on, so these threads leave it the first few.
    pool = ThreadPoolExecutor(thread_count())
    jobs: list[Any] = (
        [(formulas, 2)] if kernel.has_closed_form(family) else [(terms, 1), (tables, 2), (terms, 2), (check,)]
    )
    for job, *arguments in jobs:
        pool.submit(with_these_settings(job), *arguments)
    pool.shutdown(wait=False)


def _like(function: QuickJit, *arguments: object) -> Any:
    """Zeros in the shape of the result."""
    return jax.device_put(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), function.eval_shape(*arguments)))
