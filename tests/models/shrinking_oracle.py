"""The magnitude-dependent model from its defining integrals, without the integration by parts."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, logsumexp, ndtr, owens_t

# Gauss-Legendre panels in t = log r: fine near 0, and wider in the tails.
_EDGES = 2 * np.sinh(np.linspace(-5.0, 6.0, 1500))
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
T = (_EDGES[:-1, None] + np.diff(_EDGES)[:, None] * (_NODES + 1) / 2).ravel()
LOG_DT = np.log(np.diff(_EDGES)[:, None] * _WEIGHTS / 2).ravel()


def _log_normal(w):
    return -(w**2) / 2 - np.log(2 * np.pi) / 2


def exponent_and_logpdf(u1, u2, link_of_factor, alpha, beta, delta):
    """`link_of_factor` gives the pair's 1 - ρ when its distance is multiplied by a factor."""
    with np.errstate(all="ignore"):
        growth = np.expm1(np.minimum(beta * T, 500)) / beta if beta else T
        log_f = -beta * T - alpha * growth + np.log(beta + alpha * (1 + beta * growth)) + LOG_DT

        def scaled(log_z):
            return np.exp(np.clip(log_z - T, -300, 300))

        def quantile(x):
            return brentq(lambda at: logsumexp(log_f + log_ndtr(-scaled(at))) - np.log(x), -100, 200, xtol=1e-14)

        x1, x2 = -np.log([u1, u2])
        w1, w2 = scaled(quantile(x1)), scaled(quantile(x2))
        link = link_of_factor(np.exp(np.minimum(delta * np.logaddexp(0, T), 100)))
        s = np.sqrt(link * (2 - link))
        b1, b2 = (w2 - w1 + link * w1) / s, (w1 - w2 + link * w2) / s
        # Owen's formula for 1 - Φ₂ at positive arguments.
        either_above = (ndtr(-w1) + ndtr(-w2)) / 2 + owens_t(w1, b1 / w1) + owens_t(w2, b2 / w2)
        exponent = np.exp(logsumexp(log_f + np.log(np.maximum(either_above, 0))))
        log_g1, log_g2 = (log_f + np.log(w) + _log_normal(w) for w in (w1, w2))
        slopes = logsumexp(log_g1 + log_ndtr(b1)) + logsumexp(log_g2 + log_ndtr(b2))
        cross = logsumexp(log_g1 + np.log(w2 / s) + _log_normal(b1))
        return exponent, x1 + x2 - exponent + np.logaddexp(slopes, cross) - logsumexp(log_g1) - logsumexp(log_g2)
