"""The search for one model's dependence in time, among structures of growing richness."""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from maxid_jax.arrays import Flags, Floats
from maxid_jax.inference.search.optimiser import Objective, Point, lbfgs_ascent
from maxid_jax.temporal import likelihood
from maxid_jax.temporal.counts import STRETCHES, Counts
from maxid_jax.temporal.likelihood import IN_LOGS, PairLaws
from maxid_jax.temporal.memory import Memory

_FOREVER = 1e12
# The gain, doubled, at which a search stops. Each value is in about a hundred terms, so it is far below the noise.
_TOLERANCE = 0.5


class MemoryStructure(NamedTuple):
    """Which parts a model has, besides a fast memory of its broad patterns and a memory of the rest."""

    lifetimes: bool
    slow: bool
    motion: bool

    def __str__(self) -> str:
        memory = "a fast and a slow memory" if self.slow else "a fast memory"
        others = " and ".join([*["lifetimes"] * self.lifetimes, *["motion"] * self.motion])
        return f"{memory}, with {others}" if others else memory

    @property
    def free(self) -> Flags:
        long = self.slow and self.lifetimes
        return np.array([True] * 3 + [self.lifetimes] + [self.slow] * 2 + [long] * 2 + [self.motion] * 2)


class MemoryEstimate(NamedTuple):
    """A maximum in the coordinates of the search, with each stretch's log-likelihood and half of CLIC's penalty."""

    structure: MemoryStructure
    w: Floats
    logliks: Floats
    scores: Floats
    penalty: float


def coordinates(memory: Memory) -> Floats:
    values = np.minimum(np.array(memory, dtype=float), _FOREVER)
    return np.where(IN_LOGS, np.log(np.where(IN_LOGS, values, 1.0)), values)


class MemorySearch:
    """`needs_lifetimes` unless the storms have no amplitude of their own, which would otherwise never be forgotten."""

    def __init__(self, laws: PairLaws, counts: Counts, needs_lifetimes: bool) -> None:
        self.laws, self.counts, self.table = laws, counts, counts.summed(np.ones(STRETCHES))
        self.structures = [
            MemoryStructure(*one) for one in product([True] if needs_lifetimes else [False, True], *[[False, True]] * 2)
        ]
        # The likelihood cannot tell a memory far beyond its longest lag from an endless one, so memories end there.
        # Lifetimes end them in a max-id model, where the time to draw a path grows with them.
        longest = float(counts.lags[-1])
        lifetime, time = (longest, 1e6) if laws.max_id else (4 * longest, 4 * longest)
        self.lower = coordinates(Memory(0.05, 0.05, 0.01, 0.05, 1.0, 0.0, 1.0, 0.0, -5.0, -5.0))
        self.upper = coordinates(Memory(time, time, 30.0, lifetime, time, 0.98, lifetime, 0.98, 5.0, 5.0))

    def objective(self, structure: MemoryStructure, table: Floats) -> Objective:
        def evaluate(w: Floats, _: int) -> Point:
            value, gradient, outer = likelihood.sums(w, self.laws, table)
            finite = np.isfinite(value) and np.isfinite(outer).all()
            return Point(w, value if finite else -np.inf, gradient, outer, gradient[None])

        held = coordinates(Memory())
        return Objective(
            evaluate, np.where(structure.free, self.lower, held), np.where(structure.free, self.upper, held)
        )

    def maximum(self, structure: MemoryStructure, groups: list[list[Memory]]) -> Point:
        """The likelihood has ridges and local maxima, so the search runs from the best start of each group."""
        problem, ends = self.objective(structure, self.table), []
        for group in groups:
            starts = [np.clip(coordinates(start), problem.lower, problem.upper) for start in group]
            start = max(starts, key=lambda w: problem.evaluate(w, 1).value) if len(starts) > 1 else starts[0]
            ends.append(lbfgs_ascent(problem, start, _TOLERANCE))
        return max(ends, key=lambda point: point.value)

    def estimates(self) -> list[MemoryEstimate]:
        """Of each structure, starting from the simpler ones."""
        points: dict[MemoryStructure, Point] = {}
        for structure in self.structures:
            found = {one: likelihood.memory_at(point.w) for one, point in points.items()}
            points[structure] = self.maximum(structure, self._starts(structure, found))
        return [self._estimate(structure, point) for structure, point in points.items()]

    def _starts(self, structure: MemoryStructure, found: dict[MemoryStructure, Memory]) -> list[list[Memory]]:
        longest = float(self.counts.lags[-1])
        if structure.motion:
            return [[found[structure._replace(motion=False)]]]
        # Where sites are much alike, so are successive days, and the correlation must fall more slowly.
        times = np.geomspace(0.5, longest / self.laws.patterns.mean_link, 5)
        lifetimes = np.geomspace(1.5, longest / 2, 3) if structure.lifetimes else [np.inf]
        plain = [Memory(time, time / 2, lifetime=life) for time, life in product(times, lifetimes)]
        if not structure.slow:
            return [plain]
        simpler = found[structure._replace(slow=False)]
        slow = {"slow_share": 0.2, "long_lifetime": longest / 2, "long_share": 0.2}
        near = [
            simpler._replace(fast=simpler.fast / 2, slow=longest, lifetime=simpler.lifetime / part, **slow)
            for part in (1, 4)
        ]
        return [near, [one._replace(slow=max(8 * one.fast, longest / 2), **slow) for one in plain]]

    def inner(self, structure: MemoryStructure, w: Floats) -> Flags:
        """The parameters that are estimated and not on a limit."""
        return structure.free & (w > self.lower) & (w < self.upper)

    def _estimate(self, structure: MemoryStructure, point: Point) -> MemoryEstimate:
        logliks, scores = likelihood.by_stretch(point.w, self.laws, self.counts)
        inner = self.inner(structure, point.w)
        # Each pair's likelihood is a true one, so the outer product estimates J, and it is never indefinite.
        sensitivity = point.outer[np.ix_(inner, inner)] + np.eye(inner.sum())
        centred = (scores - scores.mean(axis=0))[:, inner]
        return MemoryEstimate(
            structure, point.w, logliks, scores, np.trace(np.linalg.solve(sensitivity, centred.T @ centred))
        )

    def stderr(self, estimate: MemoryEstimate) -> Floats:
        """From the sandwich with the exact Hessian, in natural units; NaN on a limit or where it is flat."""
        information = -np.asarray(likelihood.hessian(estimate.w, self.laws, self.table))
        inner = self.inner(estimate.structure, estimate.w) & (np.diag(information) > 1e-3)
        errors, block = np.full(len(inner), np.nan), information[np.ix_(inner, inner)]
        if inner.any() and np.linalg.eigvalsh(block)[0] > 0:
            influence = np.linalg.solve(block, (estimate.scores - estimate.scores.mean(axis=0))[:, inner].T)
            errors[inner] = np.sqrt((influence**2).sum(axis=1) * STRETCHES / (STRETCHES - 1))
        return errors * np.where(IN_LOGS, np.exp(estimate.w), 1.0)

    def replicate(self, estimates: list[MemoryEstimate], rng: Generator) -> Floats:
        """The choice of structure and its fit again, on a Bayesian bootstrap of the stretches (Rubin, 1981)."""
        weights = rng.dirichlet(np.ones(STRETCHES)) * STRETCHES
        chosen = best_of(estimates, weights)
        # A replicate lies about one penalty below its maximum, so a small part of that is near enough.
        problem = self.objective(chosen.structure, self.counts.summed(weights))
        return lbfgs_ascent(problem, chosen.w, max(chosen.penalty / 20, _TOLERANCE)).w


def best_of(estimates: list[MemoryEstimate], weights: Floats) -> MemoryEstimate:
    """By the composite likelihood information criterion (Varin and Vidoni, 2005)."""
    return max(estimates, key=lambda one: one.logliks @ weights - one.penalty)
