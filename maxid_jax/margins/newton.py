"""Newton's method on many small likelihoods at once, with a check of each optimum."""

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


def maximise(likelihoods: Likelihoods, start: Floats, which: Indices) -> NewtonResult:
    """Climb from each start. `converged` means a zero gradient and a positive definite information matrix."""
    params, loglik = start.copy(), likelihoods.value(start, which)
    converged = np.zeros(len(start), dtype=bool)
    active = np.flatnonzero(np.isfinite(loglik))
    for _ in range(_MAX_STEPS):
        if not active.size:
            break
        step, decrement, definite = _newton_step(*likelihoods.slopes(params[active], which[active]))
        converged[active] = definite & (decrement < _OPTIMUM_BELOW)
        going = decrement > _STOP_BELOW
        active, step, decrement = active[going], step[going], decrement[going]
        length = np.minimum(1.0, _LONGEST_STEP / np.abs(step).max(axis=1))
        waiting = np.arange(len(active))
        for _ in range(_MAX_HALVINGS):
            if not waiting.size:
                break
            rows = active[waiting]
            trial = params[rows] + length[waiting, None] * step[waiting]
            value = likelihoods.value(trial, which[rows])
            rounding = 1e-14 * np.abs(loglik[rows])
            better = value >= loglik[rows] + 1e-4 * length[waiting] * decrement[waiting] - rounding
            params[rows[better]], loglik[rows[better]] = trial[better], value[better]
            waiting = waiting[~better]
            length[waiting] /= 2
        active = np.delete(active, waiting)
        active = active[~likelihoods.is_lost(params[active])]
    return NewtonResult(params, loglik, converged & ~likelihoods.is_lost(params))


def is_optimum(gradient: Floats, information: Floats) -> Flags:
    """The check that `maximise` makes, with room for the rounding of a change of units."""
    _, decrement, definite = _newton_step(gradient, information)
    return definite & (decrement < 100 * _OPTIMUM_BELOW)


def _newton_step(gradient: Floats, information: Floats) -> tuple[Floats, Floats, Flags]:
    """An uphill step, its decrement, and whether the information is positive definite."""
    finite = np.isfinite(information.sum(axis=(1, 2)) + gradient.sum(axis=1))
    gradient = np.where(finite[:, None], gradient, 0.0)
    information = np.where(finite[:, None, None], information, 0.0)
    unit = np.sqrt(np.abs(np.diagonal(information, axis1=1, axis2=2)))
    unit = np.where(unit > 0, unit, 1.0)
    curvature, axes = np.linalg.eigh(information / unit[:, :, None] / unit[:, None, :])
    along = np.einsum("bij,bi->bj", axes, gradient / unit)
    scaled = along / np.maximum(np.abs(curvature), _SINGULAR_BELOW)
    step = np.einsum("bij,bj->bi", axes, scaled) / unit
    return step, (along * scaled).sum(axis=1), curvature[:, 0] > _SINGULAR_BELOW
