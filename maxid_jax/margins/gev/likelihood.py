"""The GEV log-likelihood with closed-form derivatives, in NumPy, so that fitting margins compiles nothing.

Parameters run along the last axis: location, log scale, shape. Everything goes through the reduced value
y = -log(-log G(x)), which is standard Gumbel.
"""

import numpy as np
from numpy.polynomial.polynomial import polyval

from maxid_jax.arrays import Floats

_SERIES_BELOW = 0.02
_POWERS = np.arange(10.0)
# The first two derivatives of log1p(w) / w, and the first of expm1(w) / w, as series in w.
_LOG_SLOPE = -((-1) ** _POWERS) * (_POWERS + 1) / (_POWERS + 2)
_LOG_BEND = (-1) ** _POWERS * (_POWERS + 1) * (_POWERS + 2) / (_POWERS + 3)
_EXP_SLOPE = (_POWERS + 1) / np.cumprod(_POWERS + 2)


def reduced(x: Floats, params: Floats) -> Floats:
    """y at x: -inf below the support and inf above it."""
    with np.errstate(all="ignore"):
        z = (x - params[..., 0]) * np.exp(-params[..., 1])
        w = params[..., 2] * z
        return z * np.where(w == 0, 1.0, np.log1p(np.maximum(w, -1.0)) / w)


def unreduced(y: Floats, params: Floats) -> Floats:
    """The x whose reduced value is y."""
    with np.errstate(all="ignore"):
        w = params[..., 2] * y
        return params[..., 0] + np.exp(params[..., 1]) * y * np.where(w == 0, 1.0, np.expm1(w) / w)


def unreduced_gradient(y: Floats, params: Floats) -> Floats:
    """The derivatives of `unreduced` in the parameters."""
    w, scale = params[..., 2] * y, np.exp(params[..., 1])
    with np.errstate(all="ignore"):
        slope = np.where(np.abs(w) < _SERIES_BELOW, polyval(w, _EXP_SLOPE), (np.exp(w) - np.expm1(w) / w) / w)
    return np.stack([np.ones_like(w), unreduced(y, params) - params[..., 0], scale * y**2 * slope], axis=-1)


def log_density(x: Floats, params: Floats, log_power: Floats | float = 0.0) -> Floats:
    """The log density of G^power: 0 where x is missing, -inf outside the support."""
    y = reduced(x, params)
    with np.errstate(all="ignore"):
        terms = log_power - params[..., 1] - (1 + params[..., 2]) * y - np.exp(log_power - y)
    return np.where(np.isnan(x), 0.0, np.where(np.isfinite(terms), terms, -np.inf))


def reduced_derivatives(x: Floats, params: Floats) -> tuple[Floats, Floats]:
    """The first (3, ...) and second (3, 3, ...) derivatives of `reduced` in the parameters."""
    shape, per_scale = params[..., 2], np.exp(-params[..., 1])
    z = (x - params[..., 0]) * per_scale
    w = shape * z
    with np.errstate(all="ignore"):
        inverse = 1 / (1 + w)
        slope = (inverse - np.log1p(w) / w) / w
        bend = -(inverse**2 + 2 * slope) / w
        small = np.abs(w) < _SERIES_BELOW
        slope[small], bend[small] = polyval(w[small], _LOG_SLOPE), polyval(w[small], _LOG_BEND)
        by_loc, by_scale = per_scale * inverse, z * inverse
        dy = (-by_loc, -by_scale, z * z * slope)
        ddy = (
            (-shape * by_loc**2,),
            (by_loc * inverse, by_scale * inverse),
            (by_loc * by_scale, by_scale**2, z * z * z * bend),
        )
    return np.array(dy), np.array([[ddy[max(i, j)][min(i, j)] for j in range(3)] for i in range(3)])


def derivatives(x: Floats, params: Floats, log_power: Floats | None = None) -> tuple[Floats, Floats]:
    """Scores (P, ...) and second derivatives (P, P, ...) of `log_density` inside the support, 0 where x is missing.

    P is 3, or 4 with `log_power` as the last parameter.
    """
    seen = ~np.isnan(x)
    x = np.where(seen, x, params[..., 0])
    shape, y = params[..., 2], reduced(x, params)
    dy, ddy = reduced_derivatives(x, params)
    with np.errstate(all="ignore"):
        exponent = np.exp(-y if log_power is None else log_power - y)
        by_y = exponent - 1 - shape

        size = 3 if log_power is None else 4
        scores, second = np.empty((size, *y.shape)), np.empty((size, size, *y.shape))
        for i in range(3):
            scores[i] = by_y * dy[i]
            for j in range(i + 1):
                entry = by_y * ddy[i][j] - exponent * dy[i] * dy[j]
                second[i, j] = second[j, i] = entry - (1 + (j == 2)) * dy[j] if i == 2 else entry
        scores[1] -= 1
        scores[2] -= y
        if log_power is not None:
            scores[3], second[3, 3] = 1 - exponent, -exponent
            for i in range(3):
                second[3, i] = second[i, 3] = exponent * dy[i]
        scores *= seen
        second *= seen
    return scores, second
