"""The kernel of a pairwise likelihood: a pure function from parameters and a block to its terms and their sums.

Each term is differentiated, in forward mode, in its own few directions: the family's parameters and the pair's link.
The chain rule then gives the derivatives in θ. Tables and links are made once for each θ, in stages that compile apart.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from maxid_jax.inference.likelihoods.base import Sums
from maxid_jax.inference.likelihoods.blocks import Block, Numbers, chunk_size, nothing_censored, take
from maxid_jax.models.family import Family, PairLaw, PairValues
from maxid_jax.numerics.compiling import is_traced, quick_jit
from maxid_jax.numerics.fusion import stored
from maxid_jax.numerics.tables import as_function_of, with_derivative_columns
from maxid_jax.numerics.taylor import Jet, derivatives, multi_indices, stacked_partials
from maxid_jax.spatial.dependence import Separations

CHECKED_TERMS = 128


class Wanted(NamedTuple):
    """The order of the derivatives in θ. With `in_data` it is 1, and the gradient is differentiated in the data."""

    order: int
    in_data: bool = False


def log_terms(pair_values: Callable[[Array, Array], PairValues], x: Array, link: Array, low: Array | None) -> Array:
    """Each term's log-likelihood. A value that is `low` counts only as being at or below its x's level."""
    values = pair_values(x, link)
    if low is None:
        return values.logpdf
    if_first_low = jnp.where(low[1], -values.exponent, values.log_conditional[1])
    return jnp.where(low[0], if_first_low, jnp.where(low[1], values.log_conditional[0], values.logpdf))


@quick_jit("family")
def plan_tables(family: PyTreeDef, own: Array) -> object:
    """`Family.table_plan`, for the family of this structure."""
    return family.unflatten(list(own)).table_plan()


@quick_jit("family", "order")
def sample_tables(family: PyTreeDef, own: Array, plan: object, order: int) -> PairLaw:
    """The functions that the family tabulates, with their derivatives in its parameters."""
    return stacked_partials(lambda moved: family.unflatten(list(moved)).tabulated(plan), own, order)


@quick_jit("count", "wanted")
def fit_splines(samples: PairLaw, count: int, wanted: Wanted) -> PairLaw:
    return with_derivative_columns(samples, count, wanted.order, data_moves=wanted.in_data)


def has_closed_form(family: PyTreeDef) -> bool:
    """Whether the family of this structure needs no tables."""
    return family.node_data()[0].tabulated is Family.tabulated  # type: ignore[index]


def tables_at(family: PyTreeDef, own: Numbers, wanted: Wanted) -> PairLaw:
    """The family's law at its parameters `own`, cheap to read, with the derivatives that the kernel will take."""
    if has_closed_form(family) and not len(own):
        return family.unflatten([])
    return fit_splines(sample_tables(family, own, plan_tables(family, own), wanted.order), len(own), wanted)


def _links(structure: PyTreeDef, theta: Array, separations: Separations, order: int) -> Array:
    """Each pair's link, with its derivatives in the dependence's parameters, which end θ, on a last axis."""
    family, dependence = structure.unflatten(list(theta))
    leaves, layout = jax.tree.flatten(dependence)
    own = theta[len(theta) - len(leaves) :]
    return stacked_partials(lambda moved: family.link(jax.tree.unflatten(layout, list(moved)), separations), own, order)


link_pairs = quick_jit("structure", "order")(_links)


def separations_by_term(separations: Separations, pair: Numbers, covariates: Numbers | None) -> Separations:
    """A dependence that changes with covariates of the replicates takes a pair's separations beside their values."""
    own = jax.tree.map(lambda leaf: take(leaf, pair), separations)
    return own if covariates is None else (own, covariates.T)


@quick_jit("structure", "order")
def _link_terms(
    structure: PyTreeDef, theta: Array, separations: Separations, pair: Array, covariates: Array, order: int
) -> tuple[Array, Array]:
    """A link for each term of a block, and its place. A table of all groups by pairs could outgrow the memory."""
    links = _links(structure, theta, separations_by_term(separations, pair, covariates), order)
    return links, jnp.arange(len(pair), dtype=jnp.int32)


class PairKernel(eqx.Module):
    """A model at one θ. Called on a block it gives the block's `Sums`, with one row of scores, and for each term:

    - its value;
    - from order 1, its gradient in θ, followed with `in_data` by that in its two Gumbel values y = -log x;
    - with `in_data`, the derivative of that whole gradient in each y.
    """

    tables: PairLaw
    links: Array | None  # by pair; None if they differ between replicates, and are found for each block
    theta: Numbers
    separations: Separations
    structure: PyTreeDef = eqx.field(static=True)
    wanted: Wanted = eqx.field(static=True)

    @classmethod
    def at(
        cls,
        structure: PyTreeDef,
        theta: Numbers,
        separations: Separations,
        wanted: Wanted,
        grouped: bool = False,
        tables: Callable[[PyTreeDef, Numbers, Wanted], PairLaw] = tables_at,
    ) -> "PairKernel":
        """For the model `structure.unflatten(theta)`; `grouped` says that its blocks will have covariates."""
        family = structure.children()[0]
        links = None if grouped else link_pairs(structure, theta, separations, wanted.order)
        return cls(tables(family, theta[: family.num_leaves], wanted), links, theta, separations, structure, wanted)

    def links_of(self, block: Block) -> tuple[Array, Numbers]:
        """Links with their derivatives, and each term's place among them."""
        if self.links is not None:
            return self.links, block.pair
        return _link_terms(
            self.structure, self.theta, self.separations, block.pair, block.covariates, self.wanted.order
        )

    def __call__(self, block: Block) -> tuple[Sums, list[Array]]:
        (links, place), structure = self.links_of(block), self.structure
        block = block._replace(pair=place, covariates=None)
        closed_form = isinstance(self.tables, Family)
        if block.low is None and not closed_form and not is_traced((links, block)):
            # The code that can censor is only 5% slower here, so it serves all data and is compiled once.
            block = block._replace(low=nothing_censored(len(place)))
        # Quadrature for each term, and formulas without tables, repay the slower compiler.
        stage = _from_formulas if links.ndim > 2 or closed_form else _from_tables
        return stage(self.tables, links, block, structure.children()[0].num_leaves, structure.num_leaves, self.wanted)


def _sum_block(
    tables: PairLaw, links: Array, block: Block, split: int, count: int, wanted: Wanted
) -> tuple[Sums, list[Array]]:
    """Of the `count` parameters the first `split` are the family's."""
    size, order = chunk_size(len(block.pair)), wanted.order

    def add(number: Array, state: tuple[Sums, list[Array]]) -> tuple[Sums, list[Array]]:
        x, low, pair, weight = _chunk(block, number * size)
        x, own_links = stored((x, take(links, pair)))
        local = _local_derivatives(tables, own_links, x, low, split, count, wanted)
        parts = stored([jnp.where(weight > 0, part, 0.0) for part in local])
        if own_links.ndim == 2:
            parts = stored(_through_links(parts, own_links.T, split, count, wanted))
        sums = Sums(parts[0] * weight)
        if order:
            scores = parts[1][:count]
            outer = (scores * weight)[:, None] * scores
            sums = Sums(sums.value, (scores * weight)[None], outer, parts[2] * weight if order > 1 else None)
        written = [
            lax.dynamic_update_slice_in_dim(*both, number * size, -1) for both in zip(state[1], parts, strict=False)
        ]
        return jax.tree.map(jnp.add, state[0], sums), written

    # Each place in a chunk keeps its own running sum, so that the loop holds no reduction.
    running = jax.tree.map(lambda zero: jnp.zeros((*zero.shape, size)), no_sums(count, order))
    shapes = [(), (count + 2,), (2, count + 2)] if wanted.in_data else [(), (count,)][: order + 1]
    empty = [jnp.zeros((*shape, len(block.pair))) for shape in shapes]
    sums, parts = lax.fori_loop(0, (block.used + size - 1) // size, add, (running, empty))
    return jax.tree.map(lambda total: total.sum(axis=-1), sums), parts


_from_tables = quick_jit("split", "count", "wanted")(_sum_block)
_from_formulas = quick_jit("split", "count", "wanted", effort="most")(_sum_block)


def _chunk(block: Block, start: Array) -> tuple:
    size = chunk_size(len(block.pair))
    return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size, -1), tuple(block[:4]))


def _local_derivatives(
    tables: PairLaw, links: Array, x: Array, low: Array | None, split: int, count: int, wanted: Wanted
) -> list[Array]:
    """Derivatives in the family's parameters and the link; or in all of θ, if a link is a whole curve."""
    curves = links.ndim > 2
    directions = count if curves else split + 1

    def terms(moved: Array, x: Array) -> Array:
        # Tables and links hold their own derivatives, so only the directions matter and not the point.
        law = as_function_of(tables, tuple(moved[:split]), wanted.order)
        link = Jet(links, tuple(moved[split:]), wanted.order).value() if curves else stored(links[:, 0]) + moved[split]
        return log_terms(law.pair_values, x, link, low)

    if not wanted.in_data:
        return derivatives(lambda moved: terms(moved, x), jnp.zeros(directions), wanted.order)

    def with_gradient(y: Array) -> list[Array]:
        return derivatives(lambda at: terms(at[:-2], x * jnp.exp(-y - at[-2:])[:, None]), jnp.zeros(directions + 2), 1)

    (value, gradient), (_, second) = derivatives(with_gradient, jnp.zeros(2), 1)
    return [value, gradient, second]


def _through_links(local: list[Array], jets: Array, split: int, count: int, wanted: Wanted) -> list[Array]:
    """The chain rule from the link, which is direction `split`, to the dependence's parameters."""
    others = count - split

    def along(part: Array, axis: int) -> Array:
        before, link, after = jnp.split(jnp.moveaxis(part, axis, -2), [split, split + 1], axis=-2)
        return jnp.moveaxis(jnp.concatenate([before, link * jets[1 : others + 1], after], axis=-2), -2, axis)

    parts = [local[0], *(along(part, -2) for part in local[1:])]
    if wanted.order > 1:
        indices = multi_indices(others, 2)
        places = np.array([indices.index((min(i, j), max(i, j))) for i, j in np.ndindex(others, others)], dtype=int)
        bends = take(jets, places.reshape(others, others))
        parts[2] = along(parts[2], 0) + jnp.pad(bends * local[1][split], ((split, 0), (split, 0), (0, 0)))
    return parts


def no_sums(count: int, order: int) -> Sums:
    return Sums(*map(np.zeros, [(), (1, count), (count, count), (count, count)][: order + 2 if order else 1]))


def open_kernel(structure: PyTreeDef, theta: Array, separations: Separations) -> Callable[[Block], tuple[Sums, list]]:
    """The value alone, from tables that hold no derivatives: slower to differentiate, but open to every derivative."""
    family, dependence = structure.unflatten(list(theta))
    law = family.tabulated(family.table_plan())

    def of_block(block: Block) -> tuple[Sums, list]:
        links = family.link(dependence, separations_by_term(separations, block.pair, block.covariates))
        block = block._replace(pair=jnp.arange(len(block.pair)))

        def of_chunk(start: Array) -> Array:
            x, low, place, weight = _chunk(block, start)
            return log_terms(law.pair_values, x, take(links, place), low) @ weight

        def if_used(start: Array) -> Array:
            return lax.cond(start < block.used, of_chunk, lambda _: jnp.zeros(()), start)

        starts = jnp.arange(0, len(block.pair), chunk_size(len(block.pair)))
        return Sums(lax.map(jax.checkpoint(if_used), starts).sum()), []

    return jax.checkpoint(of_block)


@quick_jit("family", effort="least")
def plain_terms(family: PyTreeDef, own: Array, links: Array, x: Array, low: Array) -> Array:
    """Some terms from plain quadrature."""
    return log_terms(family.unflatten(list(own)).pair_values, x, links, low)
