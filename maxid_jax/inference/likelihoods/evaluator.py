"""A pairwise likelihood at the parameters that a search asks for, a block of distinct terms at a time."""

import os
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache, partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from maxid_jax.arrays import Floats
from maxid_jax.inference.likelihoods import pairwise_terms as kernel
from maxid_jax.inference.likelihoods.base import Sums
from maxid_jax.inference.likelihoods.blocks import Block
from maxid_jax.inference.likelihoods.differences import STEP, step_within, stretch, summed_differences
from maxid_jax.inference.likelihoods.distinct import DistinctTerms, TermBatch
from maxid_jax.inference.likelihoods.pairwise_terms import TabulatedModel
from maxid_jax.models.family import PairLaw
from maxid_jax.parameters import Domain
from maxid_jax.spatial.dependence import Separations

Result = TypeVar("Result")
Values = tuple[float, ...]
# The most blocks whose gradients are kept for the Hessian that may be asked for next.
_REMEMBERED = 128


@cache
def thread_count() -> int:
    """The cores of this process, unless the variable by which XLA's own threads are limited says fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("PJRT_NPROC", "")
    return max(1, min(cores, int(limit) if limit.isdigit() else 8)) if jax.default_backend() == "cpu" else 1


def side_by_side(function: Callable[..., Result], *arguments: list) -> list[Result]:
    """`map`, on threads. Compiled code runs without Python's lock."""
    threads = min(thread_count(), len(arguments[0]))
    if threads < 2:
        return list(map(function, *arguments))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, *arguments))


def tables_at(family: PyTreeDef, own: Values, order: int) -> PairLaw:
    return kernel.tabulate(family, np.array(own), kernel.plan_tables(family, np.array(own)), order, False)


class Nudges(NamedTuple):
    """For each of the terms' directions, the law a step away (None if it is held), and the step."""

    laws: list[TabulatedModel | None]
    steps: Floats
    links: Array  # with second derivatives, if a link is one number


class Evaluator:
    """For models of one `structure`. It may be called from several threads."""

    def __init__(
        self,
        structure: PyTreeDef,
        domains: list[Domain],
        separations: Separations,
        terms: DistinctTerms,
        tables: Callable[[PyTreeDef, Values, int], PairLaw] = tables_at,
    ) -> None:
        self.structure, self.domains, self.terms = structure, domains, terms
        self.family, self.separations = structure.children()[0], jax.device_put(separations)
        self.split, self.others = (part.num_leaves for part in structure.children())
        # While only the dependence's parameters move, the tables stay.
        self._tables = lru_cache(maxsize=self.split + 1)(tables)
        self._last: tuple[Values, dict[int, tuple[Sums, Array]]] = ((), {})

    def law(self, theta: Floats, order: int = 1) -> TabulatedModel:
        links = kernel.link_pairs(self.structure, theta, self.separations, order)
        return TabulatedModel(self._tables(self.family, tuple(theta[: self.split]), order), links)

    def nudges(self, theta: Floats, law: TabulatedModel, moving: Collection[int]) -> Nudges:
        count = len(theta) if law.links.ndim > 2 else self.split
        steps = np.array([step_within(self.domains[i], theta[i]) for i in range(count)])
        moved = theta + np.eye(count, len(theta)) * steps[:, None]
        laws = [self.law(moved[i]) if i in moving else None for i in range(count)]
        if law.links.ndim > 2:
            return Nudges(laws, steps, law.links)
        links = kernel.link_pairs(self.structure, theta, self.separations, 2)
        return Nudges([*laws, law._replace(stretch=stretch(2))], np.append(steps, np.expm1(-STEP)), links)

    def sums(self, theta: Floats, order: int, moving: Collection[int], by_replicate: bool) -> Sums:
        """The Hessian is right only among the parameters at the places in `moving`."""
        law, key, last = self.law(theta, min(order, 1)), tuple(theta), self._last
        nudges = self.nudges(theta, law, moving) if order > 1 else None
        known = last[1] if order and last[0] == key else {}

        def of_block(number: int, block: Block) -> tuple[Sums, Array]:
            if (found := known.get(number)) is None:
                sums, parts = kernel.sum_block(law, block, self.structure, min(order, 1))
                found = jax.tree.map(np.asarray, sums), parts[-1]
                if number < _REMEMBERED:
                    known[number] = found
            if nudges is None:
                return found
            sums, gradient = found
            moved = [gradient if at is None else self._gradient(at, block) for at in nudges.laws]
            hessian = summed_differences(gradient, moved, nudges.steps, nudges.links, block, self.others)
            return sums._replace(hessian=np.asarray(hessian)), gradient

        total, scores, done = kernel.no_sums(len(theta), order), np.zeros((len(self.terms.data.u), len(theta))), 0
        with np.errstate(all="ignore"):
            for batch in self.terms:
                numbers = list(range(done, done := done + len(batch.blocks)))
                results = side_by_side(of_block, numbers, batch.blocks)
                total = jax.tree.map(lambda *parts: sum(parts), total, *(sums for sums, _ in results))
                if by_replicate and order:
                    scores += self.terms.by_replicate(batch, self._in_theta(law, batch, (at for _, at in results)))
        if order:
            self._last = key, known
        return total._replace(scores=scores) if by_replicate and order else total

    def value_slopes(self, theta: Floats) -> Floats:
        """By central differences: at a tie the two ends' slopes nearly cancel, and one-sided errors would not."""
        law, slopes = self.law(theta), np.zeros((*self.terms.data.u.shape, len(theta)))
        for batch in self.terms:
            for end in range(2):
                up, down = (
                    self._in_theta(law, batch, side_by_side(partial(self._gradient, at), batch.blocks))
                    for at in (law._replace(stretch=stretch(end) ** sign) for sign in (1, -1))
                )
                slopes += self.terms.by_cell(batch, (up - down) / (2 * STEP), end)
        return slopes

    def tabulated_and_plain(
        self, theta: Floats, x: Floats, low: np.ndarray | None, pair: np.ndarray
    ) -> tuple[Floats, Floats]:
        """A few terms from the tables, and from plain quadrature."""
        law, block = self.law(theta), Block.padded(x, low, pair, np.ones(len(pair)))
        tabulated = np.asarray(kernel.sum_block(law, block, self.structure, 1)[1][0])[: len(pair)]
        if jax.tree.structure(law.tables) == self.family:
            return tabulated, tabulated
        low = x < 0 if low is None else low
        return tabulated, np.asarray(kernel.plain_terms(self.family, theta[: self.split], law.links, x, low, pair))

    def _gradient(self, law: TabulatedModel, block: Block) -> Array:
        return jax.block_until_ready(kernel.sum_block(law, block, self.structure, 1)[1][1])

    def _in_theta(self, law: TabulatedModel, batch: TermBatch, gradients: Iterable[Array]) -> Floats:
        """A row for each distinct term."""
        local = np.hstack([np.asarray(part)[:, :size] for part, size in zip(gradients, batch.sizes, strict=True)])
        slopes = None if law.links.ndim > 2 else np.asarray(law.links)[:, 1:].T.take(batch.pair, axis=1)
        return np.asarray(kernel.in_theta(local, slopes)).T
