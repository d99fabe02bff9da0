"""The given values, and many draws of the storms that are extremal for them.

A storm is extremal if it reaches the observed value at some given site. Each is held with its values at all the given
sites, so that no move needs a multivariate normal probability. The partition of the sites is implied by the values.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp

from maxid_jax.arrays import Floats, Indices
from maxid_jax.numerics.special import LOG_2PI

_SMALLEST_STEP, _LARGEST_STEP = 3.0, 300.0


class Nodes(NamedTuple):
    """Storms are shift + scale × W for a standard Gaussian field W. Each node of a fine grid has its mean number."""

    shift: Floats
    scale: Floats
    log_mass: Floats

    def log_joint(self, node: Indices | slice, forms: Floats, count: int | Indices) -> Floats:
        """The log intensity of a node with `count` values y, up to the determinant, from yᵀQy, 1ᵀQy and 1ᵀQ1."""
        shift, scale = self.shift[node], self.scale[node]
        square = forms[0] - 2 * shift * forms[1] + shift**2 * forms[2]
        return self.log_mass[node] - count * (np.log(scale) + LOG_2PI / 2) - square / (2 * scale**2)

    def nearby(self, rng: Generator, node: Indices) -> Indices:
        """A symmetric proposal, with steps of many sizes."""
        steps = _SMALLEST_STEP * (_LARGEST_STEP / _SMALLEST_STEP) ** rng.random(len(node)) * rng.normal(size=len(node))
        moved = node + np.rint(steps).astype(int)
        return np.where((moved >= 0) & (moved < len(self.scale)), moved, node)


class NodeLaw(NamedTuple):
    """The law of the node of a storm with known values at some sites, and the log intensity of such storms."""

    cumulative: Floats
    log_rate: float

    def draw(self, rng: Generator, count: int) -> Indices:
        return np.searchsorted(self.cumulative, rng.random(count) * self.cumulative[-1])


@dataclass(frozen=True)
class Conditions:
    """The given values on the storms' scale. The first `exact` are observed; the others are upper limits."""

    values: Floats
    exact: int
    correlation: Floats
    nodes: Nodes
    one_storm: bool

    def __len__(self) -> int:
        return len(self.values)

    def first(self, count: int) -> "Conditions":
        correlation = self.correlation[:count, :count]
        return Conditions(self.values[:count], min(self.exact, count), correlation, self.nodes, self.one_storm)

    @cached_property
    def root(self) -> np.ndarray:
        return np.linalg.cholesky(self.correlation)

    @cached_property
    def precision(self) -> np.ndarray:
        return np.linalg.inv(self.correlation)

    @cached_property
    def _laws(self) -> dict[tuple[int, ...], NodeLaw]:
        return {}

    def node_law(self, block: tuple[int, ...]) -> NodeLaw:
        """For storms that equal the given values at these sites."""
        if block not in self._laws:
            within, sides = self.correlation[np.ix_(block, block)], np.ones((len(block), 2))
            sides[:, 0] = self.values[list(block)]
            forms = (sides.T @ np.linalg.solve(within, sides))[[0, 0, 1], [0, 1, 1]]
            logs = self.nodes.log_joint(slice(None), forms, len(block)) - np.linalg.slogdet(within)[1] / 2
            self._laws[block] = NodeLaw(np.cumsum(np.exp(logs - logs.max())), float(logsumexp(logs)))
        return self._laws[block]


@dataclass
class Population:
    """A row for each storm of `size` draws. A row whose `draw` is `size` is spare."""

    size: int
    draw: Indices
    node: Indices
    values: Floats
    hits: Indices  # how many observed values the storm reaches

    def take(self, chosen: Indices) -> "Population":
        """These draws, which may repeat, with their storms in order."""
        order, counts = np.argsort(self.draw, kind="stable"), np.bincount(self.draw, minlength=self.size + 1)
        draw = np.repeat(np.arange(len(chosen)), counts[chosen])
        rows = order[np.arange(len(draw)) + (np.cumsum(counts)[chosen] - np.cumsum(counts[chosen]))[draw]]
        return Population(len(chosen), draw, self.node[rows], self.values[rows], self.hits[rows])

    def add(self, draw: Indices, node: Indices, values: Floats) -> None:
        """Storms that reach one value each."""
        if np.count_nonzero(self.draw == self.size) < len(draw):
            more = len(draw) + len(self.draw) // 20
            self.draw = np.append(self.draw, np.full(more, self.size))
            self.node, self.hits = (np.append(part, np.zeros(more, dtype=int)) for part in (self.node, self.hits))
            self.values = np.concatenate([self.values, np.zeros((more, self.values.shape[1]))])
        rows = np.flatnonzero(self.draw == self.size)[: len(draw)]
        self.draw[rows], self.node[rows], self.hits[rows] = draw, node, 1
        self.values[rows, : values.shape[1]] = values


def resampled(rng: Generator, log_weights: Floats, count: int) -> Indices:
    """Systematic resampling, which repeats as few rows as it can."""
    cumulative = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.searchsorted(cumulative, (np.arange(count) + rng.random()) / count * cumulative[-1])
