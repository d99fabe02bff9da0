"""Divergences from the defining formulas, in NumPy and SciPy, on the models' own scales."""

import numpy as np
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.special import ndtr, roots_legendre


def legendre(low, high, count):
    nodes, weights = roots_legendre(count)
    return low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2


def extremal_t_log_copula(x1, x2, df, rho):
    """At x = -log u."""
    scale = np.sqrt((df + 1) / (1 - rho**2))
    ratio = (x1 / x2) ** (1 / df)
    first, second = stats.t.cdf(scale * (ratio - rho), df + 1), stats.t.cdf(scale * (1 / ratio - rho), df + 1)
    cross = stats.t.pdf(scale * (ratio - rho), df + 1) * scale * ratio / (df * x2)
    return x1 + x2 - x1 * first - x2 * second + np.log(first * second + cross)


def general_log_copula(x1, x2, alpha, beta, rho):
    """From V(z₁, z₂) = ∫ {1 - Φ₂(z₁/r, z₂/r)} κ(dr), whose derivatives need no Φ₂."""
    log_r, step = np.linspace(-9, 8, 680, retstep=True)
    r, s = np.exp(log_r), np.sqrt(1 - rho**2)
    mass = step * (beta + alpha * r**beta) * r**-beta * np.exp(-alpha * (r**beta - 1) / beta)
    grid = np.exp(np.linspace(-4, 7, 580))
    margin = ndtr(-grid[:, None] / r) @ mass
    grid, margin = grid[margin > 1e-30], margin[margin > 1e-30]
    quantile = CubicSpline(np.log(margin[::-1]), np.log(grid[::-1]), extrapolate=False)
    a, b = (np.exp(quantile(np.log(x)))[:, None] / r for x in (x1, x2))
    normal = stats.norm.pdf
    rates = [normal(w) / r @ mass for w in (a, b)]
    slopes = [normal(w) * ndtr((other - rho * w) / s) / r @ mass for w, other in ((a, b), (b, a))]
    cross = normal(a) * normal((b - rho * a) / s) / (s * r**2) @ mass
    # 1 - Φ₂ is its value for independent sites, less the integral of the density over the correlation.
    joint = sum(
        weight * np.exp(-(a**2 - 2 * t * a * b + b**2) / (2 - 2 * t**2)) / (2 * np.pi * np.sqrt(1 - t**2))
        for t, weight in zip(*legendre(0, rho, 8), strict=True)
    )
    exponent = (ndtr(-a) + ndtr(a) * ndtr(-b) - joint) @ mass
    return x1 + x2 - exponent + np.log((slopes[0] * slopes[1] + cross) / (rates[0] * rates[1]))


def conditioned_log_copula(x1, x2, c, df, rho):
    """The copula of (G - e⁻ᶜ)/(1 - e⁻ᶜ) with G = exp{-c(1 - H)}; H is Gaussian if df is None."""
    law, shape = stats.norm() if df is None else stats.t(df), [[1, rho], [rho, 1]]
    joint = stats.multivariate_normal(cov=shape) if df is None else stats.multivariate_t(shape=shape, df=df)
    plain = [-np.log1p(np.expm1(-x) * -np.expm1(-c)) for x in (x1, x2)]
    z1, z2 = (law.isf(x / c) for x in plain)

    def conditional(other, given):
        if df is None:
            return ndtr((other - rho * given) / np.sqrt(1 - rho**2))
        return stats.t.cdf((other - rho * given) / np.sqrt((1 - rho**2) * (df + given**2) / (df + 1)), df + 1)

    # P(both above), by integrating over the rarer exceedance.
    shares, weights = legendre(0, 1, 24)
    tail, low = np.minimum(*plain)[:, None] / c, np.minimum(z1, z2)[:, None]
    both = tail[:, 0] * ((1 - conditional(low, law.isf(tail * shares**3))) @ (3 * shares**2 * weights))
    ratio = joint.pdf(np.column_stack([z1, z2])) / (law.pdf(z1) * law.pdf(z2))
    return c * both + np.log((conditional(z2, z1) * conditional(z1, z2) + ratio / c) * -np.expm1(-c))


def divergence(log_density, log_base):
    """∬ c log(c/c₀) by Gauss-Legendre in the logs of x₁ > x₂."""
    (log_x, outer), (root_gap, inner) = legendre(-11, 2.7, 44), legendre(0, 4, 36)
    x1, x2 = np.exp(log_x)[:, None] + 0 * root_gap, np.exp(log_x[:, None] - root_gap**2)
    weight = (4 * outer[:, None] * inner * root_gap * x1 * x2 * np.exp(-x1 - x2)).ravel()
    own, base = (function(x1.ravel(), x2.ravel()) for function in (log_density, log_base))
    return weight @ (np.exp(own) * (own - base) - np.exp(own) + np.exp(base))
