"""The compiled stages of a pairwise likelihood.

The costly one, `sum_block`, differentiates each term in its own few directions, the family's parameters and the
pair's link, and turns those into derivatives in θ. The stages compile apart, so that a change to one leaves the others.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from maxid_jax.inference.likelihoods.base import Sums
from maxid_jax.inference.likelihoods.blocks import Block, ListedTerms, Numbers, Terms, block_size, chunk_size, take
from maxid_jax.models.family import Family, PairLaw, PairValues
from maxid_jax.numerics.compiling import is_traced, quick_jit
from maxid_jax.numerics.fusion import stored
from maxid_jax.numerics.tables import as_function_of, with_derivative_columns
from maxid_jax.numerics.taylor import Jet, derivatives, multi_indices, stacked_partials
from maxid_jax.spatial.dependence import Separations

CHECKED_TERMS = 128


class TabulatedModel(NamedTuple):
    """A model at one θ, with derivatives. `stretch` multiplies the two x and the link, for finite differences."""

    tables: PairLaw
    links: Array
    stretch: Numbers = np.ones(3)


def log_terms(pair_values: Callable[[Array, Array], PairValues], x: Array, link: Array, low: Array | None) -> Array:
    """Each term's log-likelihood. A value that is `low` counts only as being at or below its x's level."""
    values = pair_values(x, link)
    if low is None:
        return values.logpdf
    if_first_low = jnp.where(low[1], -values.exponent, values.log_conditional[1])
    return jnp.where(low[0], if_first_low, jnp.where(low[1], values.log_conditional[0], values.logpdf))


@quick_jit("structure")
def plan_tables(structure: PyTreeDef, theta: Array) -> object:
    """`Family.table_plan`, for the family of this structure."""
    return structure.unflatten(list(theta)).table_plan()


@quick_jit("structure", "order", "data_moves")
def tabulate(structure: PyTreeDef, theta: Array, plan: object, order: int, data_moves: bool) -> PairLaw:
    """The family's tables with their derivatives in its parameters."""
    stacked = stacked_partials(lambda moved: structure.unflatten(list(moved)).tabulated(plan), theta, order)
    return with_derivative_columns(stacked, len(theta), order, data_moves=data_moves)


@quick_jit("structure", "order")
def link_pairs(structure: PyTreeDef, theta: Array, separations: Separations, order: int) -> Array:
    """Each pair's link with its derivatives in the dependence's parameters, which end `theta`."""
    family, dependence = structure.unflatten(list(theta))
    leaves, layout = jax.tree.flatten(dependence)
    own = theta[len(theta) - len(leaves) :]
    return stacked_partials(lambda moved: family.link(jax.tree.unflatten(layout, list(moved)), separations), own, order)


def prepare(
    structure: PyTreeDef, theta: Numbers, separations: Separations, order: int, *, data_moves: bool = False
) -> tuple[PairLaw, Array]:
    """The tables and the links of the model `structure.unflatten(theta)`."""
    family = structure.children()[0]
    own = theta[: family.num_leaves]
    tables = tabulate(family, own, plan_tables(family, own), order, data_moves)
    return tables, link_pairs(structure, theta, separations, order)


def chunk_terms(
    tables: PairLaw, links: Array, split: int, order: int, low: Array | None, theta: Array, x: Array
) -> Array:
    """The terms as a function of `theta` and `x`, given `tabulate` and the rows of `link_pairs` at `theta`."""
    law = as_function_of(tables, tuple(theta[:split]), order)
    return log_terms(law.pair_values, x, Jet(links, tuple(theta[split:]), order).value(), low)


def _sum_block(law: TabulatedModel, block: Block, split: int, count: int, order: int) -> tuple[Sums, list[Array]]:
    size, curves = chunk_size(), law.links.ndim > 2
    directions = count if curves else split + 1

    def add(number: Array, state: tuple[Sums, list[Array]]) -> tuple[Sums, list[Array]]:
        start = number * size
        x, low, pair, weight = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size, -1), block[:4])
        x, links = stored((x * law.stretch[:2, None], take(law.links, pair)))

        # Tables and links hold their own derivatives, so only the directions matter and not the point.
        def terms(moved: Array) -> Array:
            if curves:
                return chunk_terms(law.tables, links, split, order, low, moved, x)
            family = as_function_of(law.tables, tuple(moved[:split]), order)
            return log_terms(family.pair_values, x, stored(links[:, 0] * law.stretch[2]) + moved[split], low)

        parts = derivatives(terms, jnp.zeros(directions), order)
        value, *parts = stored([jnp.where(weight > 0, part, 0.0) for part in parts])
        sums = Sums(value * weight)
        if order:
            scores = stored(in_theta(parts[0], None if curves else links.T[1 : count - split + 1]))
            sums = Sums(sums.value, (scores * weight)[None], (scores * weight)[:, None] * scores)
        written = [
            lax.dynamic_update_slice_in_dim(*both, start, -1) for both in zip(state[1], [value, *parts], strict=True)
        ]
        return jax.tree.map(jnp.add, state[0], sums), written

    # Each place in a chunk keeps its own running sum, so that the loop holds no reduction.
    running = jax.tree.map(lambda zero: jnp.zeros((*zero.shape, size)), no_sums(count, min(order, 1)))
    empty = [jnp.zeros((*[directions] * n, len(block.pair))) for n in range(order + 1)]
    sums, parts = lax.fori_loop(0, (block.used + size - 1) // size, add, (running, empty))
    return jax.tree.map(lambda total: total.sum(axis=-1), sums), parts


_from_tables = quick_jit("split", "count", "order")(_sum_block)
_from_formulas = quick_jit("split", "count", "order", effort="most")(_sum_block)


def sum_block(law: TabulatedModel, block: Block, structure: PyTreeDef, order: int) -> tuple[Sums, list[Array]]:
    """The block's sums without a Hessian, and each term with its derivatives up to `order` in its own directions.

    Those are the family's parameters and the link. A link that is a whole curve is differentiated in the
    dependence's parameters.
    """
    # Quadrature for each term, and formulas without tables, repay the slower compiler.
    stage = _from_formulas if law.links.ndim > 2 or isinstance(law.tables, Family) else _from_tables
    return stage(law, block, structure.children()[0].num_leaves, structure.num_leaves, order)


def in_theta(local: Numbers, slopes: Numbers | None) -> Numbers:
    """Derivatives on the first axis in the terms' own directions, turned into those in θ by the links' `slopes`."""
    if slopes is None:
        return local
    module = jnp if is_traced(local) else np
    return module.concatenate([local[:-1], local[-1] * (slopes if local.ndim == 2 else slopes[:, None])])


@quick_jit("others")
def sum_hessians(gradient: Array, hessian: Array, links: Array, block: Block, others: int) -> Array:
    """The Hessian in θ from the terms' own. The dependence has `others` parameters."""
    if links.ndim > 2:
        return hessian @ block.weight
    jets, indices = take(links, block.pair).T, multi_indices(others, 2)
    slopes, bends = jets[1 : others + 1], jets @ (gradient[-1] * block.weight)
    total = in_theta(in_theta(hessian, slopes).swapaxes(0, 1), slopes) @ block.weight
    places = np.array([indices.index((min(i, j), max(i, j))) for i, j in np.ndindex(others, others)], dtype=int)
    return total + jnp.pad(bends[places].reshape(others, others), (len(gradient) - 1, 0))


@quick_jit()
def _block(terms: Terms, number: Array) -> Block:
    return terms.block(number)


def evaluate(
    structure: PyTreeDef, theta: Numbers, separations: Separations, terms: Terms | ListedTerms, order: int
) -> Sums:
    """The pairwise log-likelihood and its derivatives, with one row of scores."""
    law, others = TabulatedModel(*prepare(structure, theta, separations, order)), structure.children()[1].num_leaves

    def add(number: Array | np.integer, total: Sums) -> Sums:
        block = _block(terms, number)
        sums, parts = sum_block(law, block, structure, order)
        if order > 1:
            sums = sums._replace(hessian=sum_hessians(parts[1], parts[2], law.links, block, others))
        return jax.tree.map(lambda a, b: a + b, total, sums)

    total = no_sums(len(theta), order)
    if is_traced((law, terms)):
        return lax.fori_loop(0, terms.blocks, add, total)
    with jax.core.eval_context():
        for number in np.arange(int(terms.blocks)):
            total = add(number, total)
    return total


def no_sums(count: int, order: int) -> Sums:
    return Sums(*map(np.zeros, [(), (1, count), (count, count), (count, count)][: order + 2 if order else 1]))


@quick_jit("family", effort="least")
def plain_terms(family: PyTreeDef, own: Array, links: Array, x: Array, low: Array, pair: Array) -> Array:
    """Some terms from plain quadrature."""
    return log_terms(family.unflatten(list(own)).pair_values, x, take(links, pair)[..., 0], low)


@quick_jit("structure", "count")
def traced_sum(
    structure: PyTreeDef, theta: Array, separations: Separations, terms: Terms | ListedTerms, count: int
) -> Array:
    """The value of `evaluate` for at most `count` terms, open to every derivative."""
    family, dependence = structure.unflatten(list(theta))
    law, links, size = family.tabulated(family.table_plan()), family.link(dependence, separations), chunk_size()
    listed = isinstance(terms, ListedTerms)
    blocks = len(terms.stacked.used) if isinstance(terms, ListedTerms) else -(-count // block_size())

    def total(number: Array) -> Array:
        block = terms.block(number)

        def of_chunk(start: Array) -> Array:
            x, low, pair, weight = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size, -1), block[:4])
            return log_terms(law.pair_values, x, take(links, pair), low) @ weight

        sums = lax.map(
            jax.checkpoint(of_chunk), jnp.arange(0, block_size() if listed else min(count, block_size()), size)
        )
        return jnp.where(number < terms.blocks, sums.sum(), 0.0)

    return lax.map(jax.checkpoint(total), jnp.arange(blocks)).sum()
