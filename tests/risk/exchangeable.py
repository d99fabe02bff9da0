"""An oracle for equally correlated sites, from the models' constructions and plain sums.

Given its amplitude and a common factor, a storm exceeds at each site independently. The number of covered sites is then
a Markov chain in time, whose series has no negative term, so the rarest event keeps its digits.
"""

import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import maxid_jax as mx


class Equal(mx.Correlation):
    rho: float = mx.parameter(low=-1.0, high=1.0, closed=(True, True), start=0.5)

    def correlation(self, distance):
        return self.rho + jnp.zeros_like(distance)


def in_line(count):
    return mx.Sites.from_xy(np.arange(count), [f"s{n}" for n in range(count)])


def equal_model(name, rho, **values):
    return mx.make_model(name, correlation=Equal(), rho=rho, **values)


def amplitudes(values):
    """Nodes and masses of R."""
    log_r, step = np.linspace(-6, 24, 1500, retstep=True)
    if "df" in values:
        square = values["df"] * np.exp(-2 * log_r)
        return np.exp(log_r), values.get("c", 1) * step * 2 * square * stats.chi2.pdf(square, values["df"])
    if "alpha" not in values:
        return np.ones(1), np.array([values.get("c", 1.0)])
    alpha, beta = values["alpha"], values["beta"]
    power = np.expm1(beta * log_r) / beta if beta else log_r
    return np.exp(log_r), step * np.exp(-beta * log_r - alpha * power) * (beta + alpha * np.exp(beta * log_r))


def masses_by_size(values, rho, count, x):
    """The measure of the storms that exceed at 0, 1, ... sites, where each site has x."""
    r, mass = amplitudes(values)
    r, mass = r[mass > 1e-60], mass[mass > 1e-60]
    z = optimize.brentq(lambda z: mass @ stats.norm.sf(z / r) - x, 0.02 if "alpha" in values else -20, 1e8, xtol=1e-14)
    t, step = np.linspace(-9, 12, 120 + 4 * count, retstep=True)
    chance = stats.norm.sf((z / r[:, None] - np.sqrt(rho) * t) / np.sqrt(1 - rho))
    weight = mass[:, None] * stats.norm.pdf(t) * step
    chance, weight = np.clip(chance, 1e-200, 1 - 1e-16)[chance * weight > 1e-40], weight[chance * weight > 1e-40]
    sizes = np.arange(count + 1)[:, None]
    logs = stats.binom.logpmf(sizes, count, 0.5) + sizes * np.log(2 * chance) + (count - sizes) * np.log(2 - 2 * chance)
    return np.exp(logs) @ weight


def at_least(name, values, rho, count, u, k):
    if "copula" in name:
        return masses_by_size(values, rho, count, 1 - u)[k:].sum()
    kept = -np.expm1(-values["c"]) if values.get("conditioned") else 1.0
    masses = masses_by_size(values, rho, count, -np.log1p((u - 1) * kept))[1:]
    if k == 1:
        return -np.expm1(-masses.sum()) / kept
    covered = np.arange(count + 1)
    gains = covered[None, :, None] - covered[:, None, None]
    rates = stats.hypergeom.pmf(gains, count, count - covered[:, None, None], covered[1:]) @ masses
    term, total = np.eye(count + 1)[0], 0.0
    for storms in range(1, 200):
        term = term @ rates / storms
        total += term[k:].sum()
    return total * np.exp(-masses.sum()) / kept
