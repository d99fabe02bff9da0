"""The log density of each replicate at all its sites: exp(-V) times a sum, over partitions, of products of partials.

A censored value stands at its level and takes no derivative, so the partitions are those of the other sites.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from maxid_jax.inference.likelihoods.blocks import HARMLESS_X
from maxid_jax.inference.likelihoods.kernel import log_terms
from maxid_jax.models.family import Family
from maxid_jax.models.joint.intensity import Intensity, Subset, log_sum
from maxid_jax.models.joint.layout import Layout
from maxid_jax.models.joint.storms import OneStorm, StormCount
from maxid_jax.numerics.compiling import quick_jit
from maxid_jax.numerics.orthants import Lattice
from maxid_jax.numerics.taylor import derivatives

_IMPOSSIBLE = -1e100


class FullData(NamedTuple):
    x: Any  # -log u, padded in both directions with NaN, which also marks missing values
    count: Any
    largest_x: Any  # for each site, the x from which values are censored
    layout: Layout  # its dependence is replaced by the model's
    points: Lattice


@quick_jit("structure", "order")
def log_densities(structure: PyTreeDef, theta: Array, data: FullData, order: int) -> list[Array]:
    """For each replicate on the first axis, the log density and its derivatives in θ up to `order`."""

    def add(row: Array, results: list[Array]) -> list[Array]:
        def at(moved: Array) -> Array:
            family, dependence = structure.unflatten(list(moved))
            return _log_density(family, replace(data.layout, dependence=dependence), data.x[row], data)

        return [result.at[row].set(part) for result, part in zip(results, derivatives(at, theta, order), strict=True)]

    return lax.fori_loop(0, data.count, add, [jnp.zeros((len(data.x), *theta.shape * n)) for n in range(order + 1)])


@quick_jit("structure")
def score_slopes(structure: PyTreeDef, theta: Array, data: FullData, direction: Array) -> Array:
    """The derivative of each replicate's score as the sites' y = -log x, and their levels, move in this direction."""

    def scores(step: Array) -> Array:
        factor = jnp.exp(-step * direction)
        return log_densities(structure, theta, data._replace(x=data.x * factor, largest_x=data.largest_x * factor), 1)[
            1
        ]

    return jax.jvp(scores, (jnp.zeros(()),), (jnp.ones(()),))[1]


def _log_density(family: Family, layout: Layout, x: Array, data: FullData) -> Array:
    missing, low = jnp.isnan(x), x >= data.largest_x
    observed, filled = (~missing).sum(), jnp.where(missing, HARMLESS_X, jnp.where(low, data.largest_x, x))
    alone, intensity = -jnp.where(low, filled, 0.0).sum(), family.intensity(layout)
    if intensity is None:
        link = family.link(layout.dependence, layout.separations)[:1]
        return jnp.where(observed == 2, log_terms(family.pair_values, filled[:2, None], link, low[:2, None])[0], alone)
    # The lowest value binds most, so it is integrated first. This also makes the result ignore the columns' order.
    ranking = jnp.argsort(jnp.where(missing, jnp.inf, -filled))
    law, exact = family.count, ~(missing | low)
    above, rest = law.measures_at(filled)
    inside = rest > 0
    levels = intensity.levels(jnp.where(inside, above, HARMLESS_X), jnp.where(inside, rest, law.mass - HARMLESS_X))
    exponent, log_partials = _partials(intensity, levels, ranking, observed, exact[ranking], law, data.points)
    total = law.log_slope(exponent) + log_sum(_partitions(len(x)) @ log_partials)
    total -= jnp.where(exact, law.log_slope(above), 0.0).sum()
    total = jnp.where(exact.any(), total, jnp.log(law.uniform(exponent, law.mass - exponent)))
    # In a point mass there is no density.
    return jnp.where(inside.all(), jnp.where(observed > 1, total, alone), -jnp.inf)


def _partials(
    intensity: Intensity,
    levels: tuple[Array, Array],
    ranking: Array,
    observed: Array,
    exact: Array,
    law: StormCount,
    points: Lattice,
) -> tuple[Array, Array]:
    """V, and the log partial of each subset of the `exact` sites, numbered by its bits. Sites count from the lowest."""
    size = len(ranking)
    members = np.arange(1 << size)[:, None] >> np.arange(size) & 1
    orders, sizes = jnp.asarray(np.argsort(-members, axis=1, kind="stable")), jnp.asarray(members.sum(axis=1))
    within = (sizes > 0) & ~(members.astype(bool) & ~exact).any(axis=1)
    subsets, shares = within, jnp.arange(size) < observed
    if isinstance(law, OneStorm):
        subsets, shares = within & (sizes == exact.sum()), shares & ~exact.any()
    # After the subsets come the shares of V.
    needed = jnp.append(subsets, shares) & (observed > 1)
    numbers = jnp.flatnonzero(needed, size=len(needed))

    def add(turn: Array, results: Array) -> Array:
        share, site = numbers[turn] >= 1 << size, jnp.maximum(numbers[turn] - (1 << size), 0)
        bits = jnp.where(share, 1 << site, numbers[turn])
        subset = Subset(ranking[orders[bits]], sizes[bits], observed, share, site)
        return results.at[numbers[turn]].set(intensity.log_partial(levels, subset, points))

    # A missing or censored site stands alone in every partition, with the factor 1.
    start = jnp.append(jnp.where((sizes == 1) & ~within, 0.0, _IMPOSSIBLE), jnp.full(size, _IMPOSSIBLE))
    results = lax.fori_loop(0, needed.sum(), add, start)
    return jnp.exp(results[1 << size :]).sum(), results[: 1 << size]


@cache
def _partitions(size: int) -> np.ndarray:
    """A row for each partition of the sites, with 1 in the columns of its blocks."""

    def blocks(count: int) -> Iterator[list[int]]:
        if not count:
            yield []
            return
        new = 1 << (count - 1)
        for smaller in blocks(count - 1):
            yield [*smaller, new]
            yield from ([block | new * (block == joined) for block in smaller] for joined in smaller)

    return np.array([np.bincount(partition, minlength=1 << size) for partition in blocks(size)], dtype=float)
