"""The pairwise likelihood over distances and lags.

Each value counts by the class that it falls in, between a few high levels, as in the histogram composite likelihood of
Whitaker, Beranger and Sisson (2020). The cost then does not grow with the record, and ties do no harm. If the share p
of the storms lives through the lag, and C is the family's copula at the correlation of their fields, a pair has the law

    C^p (u₁u₂)^(1 - p)  in a max-id model,      p C + (1 - p) u₁u₂  in a copula.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist

from maxid_jax.arrays import Floats, Indices
from maxid_jax.errors import InputError
from maxid_jax.models.family import Family
from maxid_jax.numerics.compiling import quick_jit
from maxid_jax.spatial.sites import Sites
from maxid_jax.temporal.memory import KNOTS, Memory, Patterns

LEVELS = 5
STRETCHES = 30
# The parameters that are searched as logs; the others are shares and speeds.
IN_LOGS = np.array([not name.endswith("share") and not name.startswith("drift") for name in Memory._fields])
# Each site is paired with itself and with its neighbours of these ranks, so that each scale of distance counts alike.
_RANKS = (0, 1, 3, 9, 27)
_PAIRS = 256
# √(1 - ρ), in which the law is smooth at ρ = 1.
_ROOTS = np.linspace(0.0, 1.38, 256)
_LEAST_CHANCE = 1e-13


class Counts(NamedTuple):
    """How often `first` was in one class and `second` in another, some lag later."""

    tails: Floats  # 1 - u at the levels, falling
    lags: Indices
    first: Indices
    second: Indices
    table: np.ndarray  # stretches of time, classes, classes, lags, pairs

    @classmethod
    def of(cls, u: Floats, positions: Indices, sites: Sites, tails: Floats, longest: int) -> "Counts":
        lags, (first, second), classes = lags_up_to(longest), _pairs(sites), LEVELS + 2
        order = np.argsort(positions)
        positions, u = positions[order], u[order]
        # The last class is that of missing values.
        coded = np.where(np.isnan(u), classes - 1, np.searchsorted(1 - tails, u)).T.astype(np.int32)
        stretch = (np.arange(len(u)) * STRETCHES // len(u) * classes**2).astype(np.int32)
        table = np.zeros((len(lags), _PAIRS, STRETCHES * classes**2), dtype=np.float32)
        for place, lag in enumerate(lags):
            later = np.searchsorted(positions, positions + lag).clip(max=len(u) - 1)
            rows = np.flatnonzero(positions[later] == positions + lag)
            before, after = coded[:, rows] * classes + stretch[rows], coded[:, later[rows]]
            for pair, (i, j) in enumerate(zip(first, second, strict=True)):
                table[place, pair] = np.bincount(before[i] + after[j], minlength=table.shape[2])
        table = table.reshape(*table.shape[:2], STRETCHES, classes, classes)[..., :-1, :-1]
        ends = (np.pad(end, (0, _PAIRS - len(end))) for end in (first, second))
        return cls(tails, lags, *ends, np.ascontiguousarray(table.transpose(2, 3, 4, 0, 1)))

    def summed(self, weights: Floats) -> Floats:
        """With a weight for each stretch of time."""
        return np.tensordot(weights.astype(np.float32), self.table, 1).astype(float)


def lags_up_to(longest: int) -> Indices:
    """1, 2, 3, 4, 6, 8, 12 and so on: each is the sum of two before it."""
    doublings = max(6, round(np.log2(longest)))
    return np.append(1, np.outer(2 ** np.arange(doublings), [2, 3]).ravel()[:-1])


def _pairs(sites: Sites) -> tuple[Indices, Indices]:
    """Each in both orders, since motion shows in the difference."""
    nearest = np.argsort(cdist(sites.coords, sites.coords) - np.eye(len(sites)), axis=1, kind="stable")
    found = [(i, int(row[rank])) for rank in _RANKS if rank < len(sites) for i, row in enumerate(nearest)]
    both = list(dict.fromkeys(pair for i, j in found for pair in ((i, j), (j, i))))[:_PAIRS]
    return np.array(both)[:, 0], np.array(both)[:, 1]


class PairLaws(NamedTuple):
    """A model of one day, as the likelihood needs it. The same code then serves every family."""

    patterns: Patterns
    tails: Floats
    cubics: Floats  # of log{C/(u₁u₂)} along `_ROOTS`: powers, levels, levels, cells
    max_id: np.ndarray
    first: Indices
    second: Indices

    @classmethod
    def of(cls, family: Family, patterns: Patterns, counts: Counts) -> "PairLaws":
        x = -np.log1p(-counts.tails)
        upper = np.triu_indices(LEVELS)
        ends = np.stack([np.tile(x[end], len(_ROOTS)) for end in upper])
        exponent = np.asarray(_exponent(family, ends, np.repeat(np.maximum(_ROOTS**2, 1e-13), len(upper[0]))))
        if not np.isfinite(exponent).all():
            raise InputError("its law cannot be computed at the levels of the fit in time")
        gains = np.empty((len(_ROOTS), LEVELS, LEVELS))
        gains[:, *upper] = gains[:, *upper[::-1]] = (ends.sum(axis=0) - exponent).reshape(len(_ROOTS), -1)
        cubics = np.moveaxis(CubicSpline(_ROOTS, gains).c, 1, -1)
        return cls(_padded(patterns), counts.tails, cubics, np.array(family.max_id), counts.first, counts.second)


@quick_jit(effort="least")
def _exponent(family: Family, x: Array, link: Array) -> Array:
    return family.pair_values(x, link).exponent


def _padded(patterns: Patterns) -> Patterns:
    def pad(array: Floats, axes: int) -> Floats:
        return np.pad(
            array, [(0, KNOTS - size if at >= array.ndim - axes else 0) for at, size in enumerate(array.shape)]
        )

    parts = pad(patterns.correlation, 2), pad(patterns.loadings, 2), pad(patterns.variances, 1)
    return Patterns(*parts, pad(patterns.advection, 2), np.float64(patterns.mean_link))


def memory_at(w: Floats) -> Memory:
    """From the coordinates of the search."""
    return Memory(*np.where(IN_LOGS, np.exp(w), w).tolist())


def _pair_terms(w: Array, laws: PairLaws, count: int) -> Array:
    """1 - ρ(h, τ) and p(τ), each by lags and pairs."""
    memory = Memory(*jnp.where(IN_LOGS, jnp.exp(w), w))
    lags = lags_up_to(2 ** (count // 2))
    loadings, rotation = laws.patterns.broad(memory, jnp)

    def doubled(powers: Array, _: None) -> tuple[Array, Array]:
        """From M^k, the powers 2k and 3k."""
        square = powers @ powers
        return square, jnp.stack([square, square @ powers])

    later = jax.lax.scan(doubled, rotation, length=count // 2)[1].reshape(-1, *rotation.shape)
    moved = (loadings @ jnp.concatenate([rotation[None], later[:-1]]) @ loadings.T)[:, laws.second, laws.first]
    broad = (loadings @ loadings.T)[laws.second, laws.first]
    rest = laws.patterns.correlation[laws.second, laws.first] - broad
    fast, slow, local = (jnp.exp(-lags[:, None] / time) for time in (memory.fast, memory.slow, memory.local))
    correlation = (1 - memory.slow_share) * fast * moved + memory.slow_share * slow * broad + local * rest
    return jnp.stack([1 - correlation, jnp.broadcast_to(memory.survival(lags[:, None], jnp), correlation.shape)])


def _log_chances(terms: Array, laws: PairLaws) -> Array:
    """Of each pair of classes, by lags and pairs."""
    root, survival = jnp.sqrt(jnp.clip(terms[0], 1e-12, _ROOTS[-1] ** 2)), terms[1]
    cell = jnp.minimum((root / _ROOTS[1]).astype(int), len(_ROOTS) - 2)
    t, c = root - cell * _ROOTS[1], laws.cubics[..., cell]
    gain = ((c[0] * t + c[1]) * t + c[2]) * t + c[3]
    inner, outer = jnp.where(laws.max_id, survival, 1.0), jnp.where(laws.max_id, 1.0, survival)
    below = 1 - laws.tails
    excess = jnp.outer(below, below)[..., None, None] * outer * jnp.expm1(inner * gain)
    # C - u₁u₂ is 0 on the edges of the unit square.
    excess = jnp.diff(jnp.diff(jnp.pad(excess, ((1, 1), (1, 1), (0, 0), (0, 0))), axis=0), axis=1)
    widths = -jnp.diff(jnp.concatenate([jnp.ones(1), laws.tails, jnp.zeros(1)]))
    return jnp.log(jnp.maximum(jnp.outer(widths, widths)[..., None, None] + excess, 0.0) + _LEAST_CHANCE)


@quick_jit()
def log_chances_and_slopes(w: Array, laws: PairLaws, table: Array) -> tuple[Array, Array, Array]:
    """`_log_chances`, their derivatives in the two `_pair_terms`, and those of the two in the parameters."""
    jacobian, terms = jax.jacfwd(lambda at: (_pair_terms(at, laws, table.shape[2]),) * 2, has_aux=True)(w)
    logs, linear = jax.linearize(lambda at: _log_chances(at, laws), terms)
    return logs, jnp.stack([linear(jnp.zeros_like(terms).at[k].set(1.0)) for k in range(2)]), jacobian


@quick_jit()
def hessian(w: Array, laws: PairLaws, table: Array) -> Array:
    return jax.hessian(lambda at: jnp.sum(table * _log_chances(_pair_terms(at, laws, table.shape[2]), laws)))(w)


def sums(w: Floats, laws: PairLaws, table: Floats) -> tuple[float, Floats, Floats]:
    """The log-likelihood, its gradient, and the summed outer product of the terms' gradients."""
    logs, slopes, jacobian = map(np.asarray, log_chances_and_slopes(w, laws, table))
    slopes, jacobian = slopes.reshape(2, (LEVELS + 1) ** 2, -1), jacobian.reshape(2, -1, len(w))
    weighted = slopes * table.reshape(slopes.shape[1:])
    squares = np.einsum("act,bct->abt", weighted, slopes)
    outer = sum((jacobian[a].T * squares[a, b]) @ jacobian[b] for a in range(2) for b in range(2))
    return float(np.vdot(table, logs)), np.tensordot(weighted.sum(axis=1), jacobian, 2), np.asarray(outer)


def by_stretch(w: Floats, laws: PairLaws, counts: Counts) -> tuple[Floats, Floats]:
    """The log-likelihood and the score of each stretch of time."""
    logs, slopes, jacobian = map(np.asarray, log_chances_and_slopes(w, laws, counts.table[0].astype(float)))
    scores = np.einsum("aijlp,alpk->ijlpk", slopes, jacobian).reshape(logs.size, -1)
    found = counts.table.reshape(STRETCHES, -1) @ np.column_stack([logs.ravel(), scores])
    return found[:, 0], found[:, 1:]
