"""Chains of NumPyro's No-U-Turn transitions.

NumPyro's own driver compiles the likelihood several times over, and again for each data set. Here one transition is
compiled, with the data as arguments, and the chains warm up together, which takes far fewer steps. Where a polynomial
fits the log-likelihood, trajectories follow that, and a Metropolis step with the likelihood itself corrects each one
(Liu's surrogate transitions; Christen and Fox, 2005). `run_numpyro` is NumPyro's driver, with none of this.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count, pairwise
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax
from numpyro.infer import MCMC, NUTS
from numpyro.infer.hmc_util import (
    IntegratorState,
    build_tree,
    dual_averaging,
    euclidean_kinetic_energy,
    velocity_verlet,
)

from maxid_jax.arrays import Floats
from maxid_jax.bayes.surrogate import Surrogate, fit_surrogate
from maxid_jax.bayes.target import Density, DensityParts, Target, ValueAndScore, parts_and_slopes
from maxid_jax.numerics.compiling import quick_jit
from maxid_jax.numerics.threads import side_by_side
from maxid_jax.progress import Report

DEEPEST_TREE = 12
# The normal approximation counts as this many draws when warm-up revises the mass matrix.
_TRUST = 100
# Chains start this much more widely than the approximation, so that R-hat can see a failure to mix.
_SPREAD = 1.5
# A surrogate whose log density is further than this from the true one, at any point visited, is given up.
_LARGEST_ERROR = 2.0


class PhasePoint(NamedTuple):
    z: Floats
    potential: Floats
    gradient: Floats


class Stats(NamedTuple):
    """What a transition reports, under ArviZ's names."""

    diverging: np.ndarray
    n_steps: np.ndarray
    tree_depth: np.ndarray
    acceptance_rate: np.ndarray
    energy: np.ndarray
    lp: np.ndarray


@dataclass(frozen=True)
class Settings:
    chains: int
    draws: int
    warmup: int
    target_accept: float
    max_tree_depth: int

    @property
    def transitions(self) -> int:
        return self.chains * (self.warmup + self.draws)


def _potential(target: Target, score: ValueAndScore, z: Array) -> Array:
    """Minus the log density: exact in its value and its gradient, which is all that the integrator takes."""
    at = lax.stop_gradient(z)
    parts, slopes = parts_and_slopes(target, at)
    value, gradient = target.chain_rule(parts, slopes, *score(parts.theta))
    return -value - gradient @ (z - at)


@quick_jit()
def _transition(
    target: Target,
    score: ValueAndScore,
    point: PhasePoint,
    momentum: Array,
    seed: Array,
    covariance: Array,
    step: Array,
    depth: Array,
) -> tuple[PhasePoint, Stats, DensityParts]:
    leapfrog = velocity_verlet(partial(_potential, target, score), euclidean_kinetic_energy)[1]
    state, key = IntegratorState(point.z, momentum, point.potential, point.gradient), jax.random.key(seed)
    tree = build_tree(
        leapfrog, euclidean_kinetic_energy, state, covariance, step, key, max_tree_depth=(depth, DEEPEST_TREE)
    )
    acceptance = tree.sum_accept_probs / tree.num_proposals
    stats = Stats(
        tree.diverging, tree.num_proposals, tree.depth, acceptance, tree.z_proposal_energy, -tree.z_proposal_pe
    )
    return PhasePoint(tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad), stats, target.parts(tree.z_proposal)


_start_averaging, _average = map(jax.jit, dual_averaging(t0=10, gamma=0.2))


def run_chains(
    density: Density, settings: Settings, rng: np.random.Generator, progress: Report
) -> tuple[Floats, Stats, float]:
    """z and the statistics after warm-up, by chain and draw, and the step size."""
    approximation = density.normal_approximation()
    if (surrogate := fit_surrogate(density, *approximation, rng)) is not None:
        with suppress(_PoorSurrogate):
            return Chains(density, approximation, surrogate, settings, rng).run(progress)
    return Chains(density, approximation, None, settings, rng).run(progress)


def run_numpyro(
    density: Density, settings: Settings, rng: np.random.Generator, progress: Report
) -> tuple[Floats, Stats, float]:
    """The same from `numpyro.infer.MCMC`, with the likelihood at every step and each chain's own warm-up."""
    mode, covariance = density.normal_approximation()
    kernel = NUTS(
        potential_fn=partial(_potential, *jax.device_put((density.target, density.likelihood.value_and_score()))),
        inverse_mass_matrix=jax.device_put(covariance),
        dense_mass=True,
        target_accept_prob=settings.target_accept,
        max_tree_depth=settings.max_tree_depth,
    )
    driver = MCMC(kernel, num_warmup=settings.warmup, num_samples=settings.draws, progress_bar=False)
    fields, chains = ("z", "diverging", "num_steps", "accept_prob", "energy", "potential_energy"), []
    for done, own in enumerate(rng.spawn(settings.chains), start=1):
        start = jax.device_put(_spread_start(density, mode, covariance, own))
        driver.run(jax.random.key(own.integers(2**62)), init_params=start, extra_fields=fields[1:])
        kept = {"z": driver.get_samples(), **driver.get_extra_fields()}
        chains.append([*(np.asarray(kept[name]) for name in fields), driver.last_state.adapt_state.step_size])
        progress(done * (settings.warmup + settings.draws), settings.transitions)
    z, diverging, steps, acceptance, energy, potential, step_sizes = map(np.array, zip(*chains, strict=True))
    depth = np.ceil(np.log2(steps + 1)).astype(int)
    return z, Stats(diverging, steps, depth, acceptance, energy, -potential), float(step_sizes.mean())


SAMPLERS = {"surrogate": run_chains, "numpyro": run_numpyro}


def _spread_start(density: Density, mode: Floats, covariance: Floats, rng: np.random.Generator) -> Floats:
    offset = _SPREAD * np.linalg.cholesky(covariance) @ rng.normal(size=len(mode))
    height = density(mode)[0]
    while density(mode + offset)[0] < height - 10 * len(mode):
        offset = offset / 2
    return mode + offset


class _PoorSurrogate(Exception):
    """The chains have met a place where the surrogate is far from the likelihood, and might explore it badly."""


class Chains:
    """Several chains with one step size and one mass matrix."""

    def __init__(
        self,
        density: Density,
        approximation: tuple[Floats, Floats],
        surrogate: Surrogate | None,
        settings: Settings,
        rng: np.random.Generator,
    ) -> None:
        self.density, self.surrogate, self.settings = density, surrogate, settings
        self.arguments = jax.device_put((density.target, surrogate or density.likelihood.value_and_score()))
        mode, self.covariance = approximation
        self.step = 1.3 * len(mode) ** -0.25
        self.generators = rng.spawn(settings.chains)
        self.points = [self._start(mode, own) for own in self.generators]
        self.errors = [self._error(point, density.parts(point.z)[0]) for point in self.points]

    def _start(self, mode: Floats, rng: np.random.Generator) -> PhasePoint:
        z = _spread_start(self.density, mode, self.covariance, rng)
        value, gradient = self.density(z, self.surrogate)
        return PhasePoint(z, np.array(-value), -gradient)

    def _error(self, point: PhasePoint, parts: DensityParts) -> float:
        """The true log density less that which the trajectories follow."""
        error = 0.0 if self.surrogate is None else self.density.value_from(parts) + float(point.potential)
        if not abs(error) < _LARGEST_ERROR:
            raise _PoorSurrogate
        return error

    def _advance(self, chain: int) -> tuple[Floats, Stats]:
        rng, point = self.generators[chain], self.points[chain]
        momentum = np.linalg.solve(np.linalg.cholesky(self.covariance).T, rng.normal(size=len(point.z)))
        proposed, stats, parts = self._move(point, momentum, rng.integers(2**62), self.settings.max_tree_depth)
        # A transition is reversible for the surrogate's posterior, and a Metropolis step makes it so for the true one.
        error = self._error(proposed, parts)
        if self.errors[chain] - error <= rng.standard_exponential():
            self.points[chain], self.errors[chain] = proposed, error
        lp = self.errors[chain] - self.points[chain].potential
        return self.points[chain].z, stats._replace(lp=lp, energy=stats.energy + stats.lp - lp)

    def _move(
        self, point: PhasePoint, momentum: Floats, seed: int | np.int64, depth: int
    ) -> tuple[PhasePoint, Stats, DensityParts]:
        tuning = self.covariance, np.float64(self.step), np.int64(depth)
        return jax.device_get(_transition(*self.arguments, point, momentum, np.int64(seed), *tuning))

    def run(self, progress: Report) -> tuple[Floats, Stats, float]:
        chains, warmup, sweeps = range(self.settings.chains), self.settings.warmup, count(1)

        def sweep() -> tuple[Floats, Stats]:
            z, stats = zip(*side_by_side(self._advance, chains), strict=True)
            progress(next(sweeps) * len(chains), self.settings.transitions)
            return np.array(z), Stats(*map(np.array, zip(*stats, strict=True)))

        # Compile before the threads start, or each might do it.
        self._move(self.points[0], self.points[0].z, 0, 0)
        # Each window but the last revises the mass matrix. A short warm-up tunes the step alone.
        ends = [0, warmup // 5, 3 * warmup // 5, warmup] if warmup >= 50 else [0, warmup]
        for first, last in pairwise(ends):
            visited = self._tune_step(sweep, last - first)
            if last < warmup:
                self._tune_mass(visited[len(visited) // 5 :])
        z, stats = zip(*(sweep() for _ in range(self.settings.draws)), strict=True)
        joined = Stats(*(np.stack(part, axis=1) for part in zip(*stats, strict=True)))
        if self.surrogate is not None and joined.diverging.any():
            raise _PoorSurrogate
        return np.stack(z, axis=1), joined, self.step

    def _tune_step(self, sweep: Callable[[], tuple[Floats, Stats]], length: int) -> Floats:
        state, visited = _start_averaging(np.float64(math.log(self.step))), []
        for done in range(1, length + 1):
            z, stats = sweep()
            visited.append(z)
            state = _average(self.settings.target_accept - stats.acceptance_rate.mean(), state)
            self.step = math.exp(state[1] if done == length else state[0])
        return np.reshape(visited, (-1, len(self.covariance)))

    def _tune_mass(self, visited: Floats) -> None:
        centred = visited - visited.mean(axis=0)
        self.covariance = (_TRUST * self.covariance + centred.T @ centred) / (_TRUST + len(visited) - 1)
