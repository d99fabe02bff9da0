"""The pairwise likelihood over distances and lags.

A pair of values counts by whether neither, one or both exceed a level, as in the composite likelihood of Heagerty and
Lele (1998), and the terms of a few high levels are summed. That is what makes an event last. It does not depend on how
a peak rises and falls, ties do no harm, and the cost does not grow with the record. If the share p of the storms lives
through the lag, and C is the family's copula at the correlation of their fields, a pair has the law

    C^p (u₁u₂)^(1 - p)  in a max-id model,      p C + (1 - p) u₁u₂  in a copula.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.interpolate import CubicSpline

from maxid_jax.arrays import Floats, Indices
from maxid_jax.errors import InputError
from maxid_jax.models.family import Family
from maxid_jax.numerics.compiling import quick_jit
from maxid_jax.temporal.counts import LEVELS, STRETCHES, Counts, lags_up_to
from maxid_jax.temporal.memory import KNOTS, PATTERNS, Memory, Patterns

# The parameters that are searched as logs; the others are shares and speeds.
IN_LOGS = np.array([not name.endswith("share") and not name.startswith("drift") for name in Memory._fields])
# √(1 - ρ), in which the law is smooth at ρ = 1.
_ROOTS = np.linspace(0.0, 1.38, 256)
_LEAST_CHANCE = 1e-13


class PairLaws(NamedTuple):
    """A model of one day, as the likelihood needs it. The same compiled code then serves every family."""

    patterns: Patterns
    tails: Floats
    cubics: Floats  # of log{C(u, u)/u²} along `_ROOTS`: powers, levels, cells
    max_id: np.ndarray
    first: Indices
    second: Indices

    @classmethod
    def of(cls, family: Family, patterns: Patterns, counts: Counts) -> "PairLaws":
        x = np.tile(-np.log1p(-counts.tails), len(_ROOTS))
        exponent = np.asarray(_exponent(family, np.stack([x, x]), np.repeat(np.maximum(_ROOTS**2, 1e-13), LEVELS)))
        if not np.isfinite(exponent).all():
            raise InputError("its law cannot be computed at the levels of the fit in time")
        cubics = CubicSpline(_ROOTS, (2 * x - exponent).reshape(-1, LEVELS)).c.swapaxes(1, 2).copy()
        return cls(_padded(patterns), counts.tails, cubics, np.array(family.max_id), counts.first, counts.second)


@quick_jit(effort="least")
def _exponent(family: Family, x: Array, link: Array) -> Array:
    return family.pair_values(x, link).exponent


def _padded(patterns: Patterns) -> Patterns:
    """To one size for all data, so that the likelihood compiles once."""

    def pad(array: Floats, *shape: int) -> Floats:
        return np.pad(array, [(0, wanted - size) for wanted, size in zip(shape, array.shape, strict=True)])

    return Patterns(
        pad(patterns.correlation, KNOTS, KNOTS),
        pad(patterns.loadings, KNOTS, PATTERNS),
        pad(patterns.variances, PATTERNS),
        pad(patterns.advection, 2, PATTERNS, PATTERNS),
        np.float64(patterns.mean_link),
    )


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


def _both_exceed(terms: Array, laws: PairLaws) -> Array:
    """Its chance, by levels, lags and pairs."""
    root, survival = jnp.sqrt(jnp.clip(terms[0], 1e-12, _ROOTS[-1] ** 2)), terms[1]
    cell = jnp.minimum((root / _ROOTS[1]).astype(int), len(_ROOTS) - 2)
    t, c, tail = root - cell * _ROOTS[1], laws.cubics[..., cell], laws.tails[:, None, None]
    gain = ((c[0] * t + c[1]) * t + c[2]) * t + c[3]
    inner, outer = jnp.where(laws.max_id, survival, 1.0), jnp.where(laws.max_id, 1.0, survival)
    return outer * jnp.expm1(inner * gain) * (1 - tail) ** 2 + tail**2


def _log_chances(both: Array, laws: PairLaws) -> Array:
    """That neither, one or both exceed."""
    tail = laws.tails[:, None, None]
    return jnp.log(jnp.maximum(jnp.stack([1 - 2 * tail + both, 2 * (tail - both), both]), 0.0) + _LEAST_CHANCE)


@quick_jit()
def _terms_and_slopes(w: Array, laws: PairLaws, table: Array) -> tuple[Array, Array]:
    """The derivatives of the two `_pair_terms` in the parameters, and the terms."""
    return jax.jacfwd(lambda at: (_pair_terms(at, laws, table.shape[2]),) * 2, has_aux=True)(w)


@quick_jit()
def _chances_and_slopes(terms: Array, laws: PairLaws) -> tuple[Array, Array, Array]:
    """`_log_chances`, their derivatives in `_both_exceed`, and those of that in the two `_pair_terms`."""
    both, linear = jax.linearize(lambda at: _both_exceed(at, laws), terms)
    logs, in_both = jax.jvp(lambda at: _log_chances(at, laws), (both,), (jnp.ones_like(both),))
    return logs, in_both, jnp.stack([linear(jnp.zeros_like(terms).at[k].set(1.0)) for k in range(2)])


def chain(w: Floats, laws: PairLaws, table: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The log chances, and the three factors of their derivatives in the parameters. Lags and pairs share one axis."""
    jacobian, terms = _terms_and_slopes(w, laws, table)
    logs, in_both, in_terms = (
        np.asarray(one).reshape(len(one), LEVELS, -1) for one in _chances_and_slopes(terms, laws)
    )
    return logs, in_both, in_terms, np.asarray(jacobian).reshape(2, -1, len(w))


@quick_jit()
def hessian(w: Array, laws: PairLaws, table: Array) -> Array:
    def loglik(at: Array) -> Array:
        return jnp.sum(table * _log_chances(_both_exceed(_pair_terms(at, laws, table.shape[2]), laws), laws))

    return jax.hessian(loglik)(w)


def sums(w: Floats, laws: PairLaws, table: Floats) -> tuple[float, Floats, Floats]:
    """The log-likelihood, its gradient, and the summed outer product of the terms' gradients."""
    logs, in_both, in_terms, jacobian = chain(w, laws, table)
    weighted = in_both * table.reshape(logs.shape)
    gradient = np.tensordot((weighted.sum(axis=0) * in_terms).sum(axis=1), jacobian, 2)
    squares = np.einsum("alt,blt->abt", (weighted * in_both).sum(axis=0) * in_terms, in_terms)
    outer = sum((jacobian[a].T * squares[a, b]) @ jacobian[b] for a in range(2) for b in range(2))
    return float(np.vdot(table, logs)), gradient, np.asarray(outer)


def by_stretch(w: Floats, laws: PairLaws, counts: Counts) -> tuple[Floats, Floats]:
    """The log-likelihood and the score of each stretch of time."""
    logs, in_both, in_terms, jacobian = chain(w, laws, counts.table[0])
    scores = in_both[..., None] * np.einsum("alt,atk->ltk", in_terms, jacobian)
    found = counts.table.reshape(STRETCHES, -1) @ np.column_stack([logs.ravel(), scores.reshape(logs.size, -1)])
    return found[:, 0], found[:, 1:]
