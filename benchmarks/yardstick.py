"""The baselines that the package is measured against."""

import numpy as np
from scipy import integrate, optimize, special


def extremal_t_loglik(u, first, second, distance, alpha=4.31, log_range=12.614, smoothness=0.423):
    """The closed-form extremal-t pairwise log-likelihood in NumPy. The time of one call is the unit Y."""
    x = -np.log(u)
    x1, x2 = x[:, first], x[:, second]
    rho = np.exp(-((distance / np.exp(log_range)) ** smoothness))
    df = alpha + 1
    scale = np.sqrt(df / (1 - rho**2))
    ratio = (x1 / x2) ** (1 / alpha)
    t1, t2 = scale * (ratio - rho), scale * (1 / ratio - rho)
    p1, p2 = special.stdtr(df, t1), special.stdtr(df, t2)
    peak = np.exp(special.gammaln((df + 1) / 2) - special.gammaln(df / 2)) / np.sqrt(df * np.pi)
    cross = peak * (1 + t1**2 / df) ** (-(df + 1) / 2) * scale * ratio / (alpha * x2)
    return np.nansum(x1 * (1 - p1) + x2 * (1 - p2) + np.log(p1 * p2 + cross))


def adaptive_general_logpdf(u1, u2, rho, alpha, beta):
    """One term of the general model as the paper computes it: adaptive quadrature over the storm's amplitude."""
    s = np.sqrt(1 - rho**2)

    def over_r(integrand):
        def weighted(r):
            return integrand(r) * (beta * r ** (-beta - 1) + alpha / r) * np.exp(-alpha * (r**beta - 1) / beta)

        return integrate.quad(weighted, 0, np.inf)[0]

    def phi(w):
        return np.exp(-(w**2) / 2) / np.sqrt(2 * np.pi)

    def quantile(u):
        return optimize.brentq(lambda z: over_r(lambda r: special.ndtr(-z / r)) + np.log(u), 0.05, 30)

    def either_above(h, k):
        owen = special.owens_t(h, (k / h - rho) / s) + special.owens_t(k, (h / k - rho) / s)
        return (special.ndtr(-h) + special.ndtr(-k)) / 2 + owen

    def slope(z, other):
        return over_r(lambda r: phi(z / r) * special.ndtr((other - rho * z) / (s * r)) / r)

    z1, z2 = quantile(u1), quantile(u2)
    exponent = over_r(lambda r: either_above(z1 / r, z2 / r))
    cross = over_r(lambda r: phi(z1 / r) * phi((z2 - rho * z1) / (s * r)) / (s * r**2))
    margins = u1 * slope(z1, np.inf) * u2 * slope(z2, np.inf)
    return np.log((slope(z1, z2) * slope(z2, z1) + cross) / margins) - exponent
