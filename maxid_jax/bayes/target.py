"""The posterior as a density on all of Euclidean space, where it is close to a standard normal one."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import log_sigmoid, softplus
from scipy.optimize import minimize

from maxid_jax.arrays import Floats
from maxid_jax.bayes.adjustment import Adjustment
from maxid_jax.bayes.chart import LARGEST_LOG_RANGE, Chart, Values
from maxid_jax.bayes.priors import LogDensity, support_of
from maxid_jax.bayes.problem import Problem
from maxid_jax.errors import InputError
from maxid_jax.inference.likelihoods.base import Likelihood
from maxid_jax.numerics.batching import map_rows
from maxid_jax.numerics.compiling import quick_jit

ValueAndScore = Callable[[Array], tuple[Array, Array]]

# Stands in for the priors when whitening, so that a flat direction has a finite scale.
_PRIOR_PRECISION = 0.25


class Whitening(eqx.Module):
    """Maps z to the coordinates w, one after another.

    Each is normal given the earlier ones under the sandwich, and is then bent to stay within its limits. Far from
    them the map is linear; near one, the later coordinates follow the bend, so ridges stay straight.
    """

    order: np.ndarray
    centre: Floats
    factor: Floats  # of the covariance; its columns are in `order`
    lower: Floats  # the priors' limits, as `Chart.own` coordinates
    upper: Floats

    def __call__(self, chart: Chart, z: Array) -> tuple[Array, Array]:
        """w, and log |∂w/∂z|."""

        def settle(w: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            place, column, free = step
            exponent = chart.exponents(chart.values(jnp.clip(w, chart.lower, chart.upper)))[place]
            lower = jnp.maximum(chart.lower[place], exponent * self.lower[place])
            upper = jnp.minimum(chart.upper[place], exponent * self.upper[place])
            a, b = (lower - w[place]) / column[place], (upper - w[place]) / column[place]
            bent = free + softplus(a - free) - softplus(free - b)
            log_slope = log_sigmoid(free - a) + log_sigmoid(b - free) + jnp.log(-jnp.expm1(a - b) * column[place])
            return w + column * bent, log_slope

        w, log_slopes = lax.scan(settle, *jax.tree.map(jnp.asarray, (self.centre, (self.order, self.factor.T, z))))
        return jnp.clip(w, chart.lower, chart.upper), log_slopes.sum()


class DensityParts(NamedTuple):
    """The log density at z is `rest` plus the adjustment's scale times the raw log-likelihood at `theta`."""

    rest: Array
    theta: Array
    values: Array


class Target(eqx.Module):
    chart: Chart
    adjustment: Adjustment
    whitening: Whitening
    densities: tuple[LogDensity, ...]
    supports: Floats

    @classmethod
    def of(cls, problem: Problem, adjustment: Adjustment) -> "Target":
        fit, chart, domains = problem.fit, problem.sandwich.chart, problem.fit.model.domains
        priors = [(name, *problem.prior_of(name)) for name in fit.free]
        supports = np.array([support_of(key, prior, domains[name], fit.params[name]) for name, key, prior in priors]).T
        with np.errstate(all="ignore"):
            ends = np.sort([chart.own(end) for end in np.clip(supports, -1e200, 1e200)], axis=0)
        # Finite limits keep derivatives finite.
        reach = np.where(chart.distance, LARGEST_LOG_RANGE, 1e200)
        lower, upper = np.clip(ends, -reach, reach)
        exponents = chart.exponents(chart.values(adjustment.centre))
        low, high = np.maximum(chart.lower, exponents * lower), np.minimum(chart.upper, exponents * upper)
        for i in np.flatnonzero(~((low < high) & (supports[0] < supports[1]))):
            allowed = sorted(
                chart.values(np.where(np.arange(len(low)) == i, end, adjustment.centre))[i]
                for end in (chart.lower, chart.upper)
            )
            raise InputError(
                f"The prior of {priors[i][1]} has no mass between {allowed[0]:.4g} and {allowed[1]:.4g}, where the "
                f"model and the data allow {fit.free[i]} to lie."
            )
        # A distance's limits depend on its power, so distances come last.
        order = problem.sandwich.by_nearness_to_limits()
        order = order[np.argsort(chart.distance[order], kind="stable")]
        covariance = np.linalg.inv(adjustment.precision + _PRIOR_PRECISION * np.eye(len(order)))
        factor = np.linalg.cholesky(covariance[np.ix_(order, order)])[np.argsort(order)]
        whitening = Whitening(order, np.clip(adjustment.centre, low, high), factor, lower, upper)
        densities = tuple(LogDensity.of(key, prior, domains[name]) for name, key, prior in priors)
        return cls(chart, adjustment, whitening, densities, supports)

    def parts(self, z: Array) -> DensityParts:
        w, log_slope = self.whitening(self.chart, z)
        values, log_jacobian = self.chart.values_and_log_jacobian(w)
        # Rounding must not carry a value out of its prior's support.
        values = jnp.clip(values, *self.supports)
        log_prior = sum(density(value) for density, value in zip(self.densities, values, strict=True))
        theta, remainder = self.adjustment.move(self.chart, w)
        return DensityParts(log_prior + log_jacobian + log_slope + remainder, theta, values)

    def chain_rule(
        self, parts: DensityParts, slopes: DensityParts, loglik: Array | float, score: Values
    ) -> tuple[Values, Values]:
        """The log density and its gradient, from the raw log-likelihood and its gradient in θ."""
        xp: ModuleType = np if isinstance(score, np.ndarray) else jnp
        # A derivative in a fixed parameter need not be finite.
        score = xp.where(self.chart.slot >= 0, score, 0.0)
        value = parts.rest + self.adjustment.scale * loglik
        gradient = slopes.rest + self.adjustment.scale * score @ slopes.theta
        finite = xp.isfinite(value) & xp.isfinite(gradient).all()
        return xp.where(finite, value, -xp.inf), xp.where(finite, gradient, 0.0)


@quick_jit()
def parts_and_slopes(target: Target, z: Array) -> tuple[DensityParts, DensityParts]:
    slopes, parts = jax.jacfwd(lambda at: (target.parts(at),) * 2, has_aux=True)(z)
    return parts, slopes


def values_at(target: Target, z: Floats) -> Floats:
    """The free parameters at each z, which lies along the last axis."""
    return np.asarray(map_rows(_values, jax.device_put(target), z.reshape(-1, z.shape[-1]))).reshape(z.shape)


def _values(target: Target, rows: Array) -> Array:
    return lax.map(lambda z: target.parts(z).values, rows)


class Density:
    """A target evaluated step by step, with the likelihood's code that the fit has already compiled."""

    def __init__(self, target: Target, likelihood: Likelihood) -> None:
        self.target, self.likelihood, self._on_device = target, likelihood, jax.device_put(target)
        self._free = np.flatnonzero(target.chart.slot >= 0).tolist()

    def parts(self, z: Floats) -> tuple[DensityParts, DensityParts]:
        return jax.device_get(parts_and_slopes(self._on_device, z))

    def raw(self, theta: Floats) -> tuple[float, Floats]:
        """The log-likelihood, and its gradient as far as the free parameters go."""
        sums = self.likelihood.totals(theta, 1, self._free)
        return sums.value, sums.scores.sum(axis=0)

    def value(self, z: Floats) -> float:
        """The log density alone, which is cheaper."""
        return self.value_from(self.parts(z)[0])

    def value_from(self, parts: DensityParts) -> float:
        loglik = self.likelihood.totals(np.asarray(parts.theta), 0, self._free).value
        value = float(parts.rest + self.target.adjustment.scale * loglik)
        return value if np.isfinite(value) else -np.inf

    def __call__(self, z: Floats, surrogate: ValueAndScore | None = None) -> tuple[float, Floats]:
        """The log density and its gradient, with the true likelihood or with one that stands in for it."""
        parts, slopes = self.parts(z)
        loglik, score = jax.device_get(surrogate(parts.theta)) if surrogate else self.raw(np.asarray(parts.theta))
        with np.errstate(all="ignore"):
            value, gradient = self.target.chain_rule(parts, slopes, loglik, score)
        return float(value), gradient

    def normal_approximation(self) -> tuple[Floats, Floats]:
        """The mode and a covariance: about 0 and the identity, unless a limit is near or a prior is strong."""
        start = np.zeros(len(self.target.densities))
        height = self(start)[0]
        if not np.isfinite(height):
            raise InputError("The posterior density is 0 or not finite at the fit. Check that the priors allow it.")

        def depth(z: Floats) -> tuple[float, Floats]:
            value, gradient = self(z)
            return min(height - value, 1e6), -gradient

        found = minimize(depth, start, jac=True, method="BFGS", options={"gtol": 0.02, "maxiter": 100})
        # Differences over half a standard deviation see more of the density than its curvature at the mode.
        steps = 0.5 * np.sqrt(np.clip(np.diag(found.hess_inv), 1e-12, 1.0))
        moves = np.diag(steps)
        hessian = np.array([self(found.x - move)[1] - self(found.x + move)[1] for move in moves]) / (2 * steps[:, None])
        sizes, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        return found.x, (axes / np.maximum(np.abs(sizes), 0.05)) @ axes.T
