"""Newton's method on many small likelihoods at once, with a check of each optimum."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from maxid_jax.arrays import Flags, Floats, Indices

_MAX_STEPS = 200
_MAX_HALVINGS = 40
_LONGEST_STEP = 0.5
# Newton decrements: the squared distance to the optimum, in standard errors.
_STOP_BELOW = 1e-14
_OPTIMUM_BELOW = 1e-8
_SINGULAR_BELOW = 1e-10


class Likelihoods(Protocol):
    """A batch of problems with parameters of order 1. `params` has a row for each problem in `which`."""

    def value(self, params: Floats, which: Indices) -> Floats: ...

    def slopes(self, params: Floats, which: Indices) -> tuple[Floats, Floats]:
        """The gradients and the observed information matrices."""

    def is_lost(self, params: Floats) -> Flags:
        """Whether the search has gone where the likelihood has no maximum."""


class NewtonResult(NamedTuple):
    params: Floats
    loglik: Floats
    converged: Flags


class Ascent(NamedTuple):
    """For each problem: an uphill step, its decrement, the share of it to try first, and whether it is near a peak."""

    step: Floats
    decrement: Floats
    length: Floats
    definite: Flags


def maximise(likelihoods: Likelihoods, start: Floats, which: Indices) -> NewtonResult:
    """Climb from each start. `converged` means a zero gradient and a positive definite information matrix."""

    def ascent(params: Floats, which: Indices) -> Ascent:
        return _newton_step(*likelihoods.slopes(params, which))

    return climb(likelihoods.value, ascent, likelihoods.is_lost, start, which)


def climb(
    value_at: Callable[[Floats, Indices], Floats],
    ascent_at: Callable[[Floats, Indices], Ascent],
    is_lost: Callable[[Floats], Flags],
    start: Floats,
    which: Indices,
    tolerance: float | None = None,
) -> NewtonResult:
    """The same for problems that solve for their own steps. A `tolerance` is the decrement at which a peak will do."""
    params, loglik = start.copy(), value_at(start, which)
    converged = np.zeros(len(start), dtype=bool)
    active = np.flatnonzero(np.isfinite(loglik))
    for _ in range(_MAX_STEPS):
        if not active.size:
            break
        step, decrement, length, definite = ascent_at(params[active], which[active])
        converged[active] = definite & (decrement <= (tolerance or _OPTIMUM_BELOW))
        going = decrement > np.where(definite, tolerance or _STOP_BELOW, _STOP_BELOW)
        active, step, decrement, length = active[going], step[going], decrement[going], length[going]
        waiting = np.arange(len(active))
        for _ in range(_MAX_HALVINGS):
            if not waiting.size:
                break
            rows = active[waiting]
            trial = params[rows] + length[waiting, None] * step[waiting]
            value = value_at(trial, which[rows])
            rounding = 1e-14 * np.abs(loglik[rows])
            better = value >= loglik[rows] + 1e-4 * length[waiting] * decrement[waiting] - rounding
            params[rows[better]], loglik[rows[better]] = trial[better], value[better]
            waiting = waiting[~better]
            length[waiting] /= 2
        active = np.delete(active, waiting)
        active = active[~is_lost(params[active])]
    return NewtonResult(params, loglik, converged & ~is_lost(params))


def is_optimum(gradient: Floats, information: Floats) -> Flags:
    """The check that `maximise` makes, with room for the rounding of a change of units."""
    _, decrement, _, definite = _newton_step(gradient, information)
    return definite & (decrement < 100 * _OPTIMUM_BELOW)


def _newton_step(gradient: Floats, information: Floats) -> Ascent:
    finite = np.isfinite(information.sum(axis=(1, 2)) + gradient.sum(axis=1))
    gradient = np.where(finite[:, None], gradient, 0.0)
    information = np.where(finite[:, None, None], information, 0.0)
    unit = np.sqrt(np.abs(np.diagonal(information, axis1=1, axis2=2)))
    unit = np.where(unit > 0, unit, 1.0)
    curvature, axes = np.linalg.eigh(information / unit[:, :, None] / unit[:, None, :])
    along = np.einsum("bij,bi->bj", axes, gradient / unit)
    scaled = along / np.maximum(np.abs(curvature), _SINGULAR_BELOW)
    step = np.einsum("bij,bj->bi", axes, scaled) / unit
    length = _LONGEST_STEP / np.maximum(np.abs(step).max(axis=1), _LONGEST_STEP)
    return Ascent(step, (along * scaled).sum(axis=1), length, curvature[:, 0] > _SINGULAR_BELOW)
