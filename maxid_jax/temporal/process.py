"""A model in space and time at some sites, from which paths are drawn."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from maxid_jax.arrays import Floats, Indices
from maxid_jax.errors import InputError
from maxid_jax.frames.times import TimeCovariates
from maxid_jax.models.model import Model
from maxid_jax.spatial.changing_range import SEASON
from maxid_jax.spatial.sites import Sites
from maxid_jax.temporal.amplitudes import Amplitudes, elliptical_form
from maxid_jax.temporal.memory import Memory, Patterns

MOST_SITES = 5_000
Singles = NDArray[np.float32]


def generator(*seed: int) -> Generator:
    return np.random.Generator(np.random.SFC64(list(seed)))


def model_in(model: Model, time: float | None, time_covariates: TimeCovariates = None) -> Model:
    """The model of one year, if it changes."""
    if set(model.dependence.row_covariates) & set(SEASON):
        raise InputError("its range follows the seasons")
    return model.at(time, time_covariates) if model.changes_in_time else model


def _root(covariance: Floats) -> np.ndarray:
    """Times its transpose, it is the covariance. The nugget, for sites that coincide, is lost in single precision."""
    try:
        return np.linalg.cholesky(covariance + 1e-10 * np.eye(len(covariance)))
    except np.linalg.LinAlgError:
        raise InputError("The model's correlations at these sites are not those of any Gaussian field.") from None


class Field:
    """The Gaussian field of a storm, as `state @ loadings`. A state is standard normal, and an autoregression.

    Single precision halves the time, and its error is far below that of any estimate.
    """

    def __init__(self, patterns: Patterns, memory: Memory) -> None:
        broad, rotation = patterns.broad(memory)
        parts = [
            (broad * np.sqrt(1 - memory.slow_share), memory.fast),
            (_root(patterns.correlation - broad @ broad.T), memory.local),
            *[(broad * np.sqrt(memory.slow_share), memory.slow)] * (memory.slow_share > 0),
        ]
        self.loadings = np.vstack([part.T for part, _ in parts]).astype(np.float32)
        times = np.concatenate([np.full(part.shape[1], float(time)) for part, time in parts])
        self.decay = np.exp(-1 / times).astype(np.float32)
        self.innovation = np.sqrt(-np.expm1(-2 / times)).astype(np.float32)
        self.rotation = rotation.T.astype(np.float32) if memory.drift_x or memory.drift_y else None

    @cached_property
    def showing(self) -> tuple[Singles, Singles]:
        """An orthonormal basis of the states that show in the field, and the field of each."""
        basis, root = np.linalg.qr(self.loadings.astype(float))
        return basis.astype(np.float32), root.astype(np.float32)

    def fresh(self, rng: Generator, count: int) -> Singles:
        return rng.standard_normal((count, len(self.decay)), dtype=np.float32)

    def expected(self, state: Singles, direction: int = 1) -> Singles:
        """The mean state one step later, or earlier if `direction` is -1."""
        state = state * self.decay
        if self.rotation is not None:
            moving = state[:, : len(self.rotation)]
            moving[...] = moving @ (self.rotation if direction > 0 else self.rotation.T)
        return state

    def step(self, rng: Generator, state: Singles, direction: int = 1) -> Singles:
        noise = self.fresh(rng, len(state))
        noise *= self.innovation
        noise += self.expected(state, direction)
        return noise

    def covariances(self, weights: Singles, before: int, after: int) -> Singles:
        """Between each row's weighted sum of the field and the field around that time: rows, times, sites."""
        states = [weights @ self.loadings.T]
        for _ in range(before):
            states.append(self.expected(states[-1], -1))
        states.reverse()
        for _ in range(after):
            states.append(self.expected(states[-1]))
        return np.stack(states, axis=1) @ self.loadings


class Paths(NamedTuple):
    """One storm after another, for each of some paths."""

    fields: Singles  # paths, times, sites
    storms: Indices  # paths, times; numbered from 0 over all paths


class Process:
    """The storms of one model, with their lifetimes and their evolving fields."""

    def __init__(self, model: Model, memory: Memory, sites: Sites, knots: Sites, *, rough: bool = False) -> None:
        """`rough` is as in `Amplitudes.of`."""
        if len(sites) > MOST_SITES:
            raise InputError(f"Paths in time are limited to {MOST_SITES:,} sites; got {len(sites):,}.")
        if (sites.lonlat is None, sites.coords.shape[1]) != (knots.lonlat is None, knots.coords.shape[1]):
            raise InputError("These sites have another kind of coordinates than those that the model was fitted to.")
        family, scale = elliptical_form(model)
        self.amplitudes, self.size = Amplitudes.of(family, rough=rough), len(sites)
        self.field = Field(Patterns.of(model.dependence, sites, knots, scale), memory)
        self.deaths = -np.expm1(-1 / np.array([memory.lifetime, memory.long_lifetime]))
        self.long_share = float(memory.long_share)

    def death_rates(self, rng: Generator, count: int, *, newborn: bool = False) -> Floats:
        """Each storm's chance of ending at a step. Long storms are commoner among the living than among the newborn."""
        odds = np.array([1 - self.long_share, self.long_share]) * (self.deaths if newborn else 1.0)
        return self.deaths[(rng.random(count) * odds.sum() > odds[0]).astype(np.intp)]

    def paths(self, rng: Generator, count: int, length: int) -> Paths:
        """Stationary paths, in which a storm that ends gives way to an independent one."""
        field, deaths = self.field, self.death_rates(rng, count * length, newborn=True).reshape(count, length)
        deaths[:, 0] = self.death_rates(rng, count)
        births = np.cumsum(rng.geometric(np.maximum(deaths, 1e-12)).clip(max=length), axis=1)
        born = np.zeros((length + 1, count), dtype=bool)
        born[0] = born[births.clip(max=length), np.arange(count)[:, None]] = True
        states, surviving = field.fresh(rng, length * count).reshape(length, count, -1), ~born[:length, :, None]
        np.multiply(states, field.innovation, out=states, where=surviving)
        for earlier, state, survives in zip(states, states[1:], surviving[1:], strict=False):
            np.add(state, field.expected(earlier), out=state, where=survives)
        fields = (states.reshape(length * count, -1) @ field.loadings).reshape(length, count, -1).swapaxes(0, 1)
        return Paths(np.ascontiguousarray(fields), np.cumsum(born[:length].T).reshape(count, length) - 1)

    def copula_heights(self, rng: Generator, paths: Paths) -> Floats:
        return self.amplitudes.any(rng, paths.storms[-1, -1] + 1)[paths.storms][..., None] * paths.fields
