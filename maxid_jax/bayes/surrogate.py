"""A polynomial that stands in for the raw log-likelihood while NUTS builds a trajectory.

It only proposes: a Metropolis step with the true density follows, so its error costs efficiency and not correctness.
"""

import math
from itertools import combinations_with_replacement

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from maxid_jax.arrays import Floats
from maxid_jax.bayes.chart import Chart
from maxid_jax.bayes.target import Density
from maxid_jax.numerics.compiling import quick_jit
from maxid_jax.numerics.threads import side_by_side

_DEGREES, _MOST_TERMS = (6, 5, 4, 3), 500
# The points lie up to this many times as widely as the posterior, and some are kept back for a test.
_WIDEST, _TESTED = 2.0, 30
# In the log density: the root mean square at the test points.
_LARGEST_ERROR = 0.1


class Surrogate(eqx.Module):
    chart: Chart
    places: np.ndarray  # of the free parameters in θ
    centre: Floats
    whitening: Floats
    powers: np.ndarray  # terms by coordinates
    coefficients: Floats

    def __call__(self, theta: Array) -> tuple[Array, Array]:
        """The value and its gradient in θ."""
        return _value_and_score(self, theta)

    def value(self, theta: Array) -> Array:
        x = (self.chart.coordinates(theta[self.places]) - self.centre) @ self.whitening
        raised = jnp.stack([x**power for power in range(max(_DEGREES) + 1)])
        return math.prod(raised[column, i] for i, column in enumerate(self.powers.T)) @ jnp.asarray(self.coefficients)


@quick_jit()
def _value_and_score(surrogate: Surrogate, theta: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(surrogate.value)(theta)


def fit_surrogate(density: Density, mode: Floats, covariance: Floats, rng: np.random.Generator) -> Surrogate | None:
    """By least squares on values and gradients around the mode; None if no polynomial is near enough."""
    chart, count = density.target.chart, len(mode)
    degree = next((degree for degree in _DEGREES if math.comb(count + degree, degree) <= _MOST_TERMS), None)
    if degree is None:
        return None
    choices = combinations_with_replacement(range(count + 1), degree)
    powers = np.array([np.bincount(choice, minlength=count + 1)[1:] for choice in choices])
    size = _TESTED + max(40, 3 * len(powers) // (count + 1))
    offsets = rng.uniform(1, _WIDEST, (size, 1)) * rng.normal(size=(size, count))
    thetas = np.array([density.parts(z)[0].theta for z in mode + offsets @ np.linalg.cholesky(covariance).T])
    places = np.argsort(chart.slot)[-count:]
    values, scores = map(np.array, zip(*side_by_side(density.raw, list(thetas)), strict=True))
    w = np.array([chart.coordinates(theta[places]) for theta in thetas])
    slopes = np.array([score[places] @ chart.jacobian(at) for score, at in zip(scores, w, strict=True)])
    sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(w.T)))
    if not (np.isfinite(values).all() and np.isfinite(slopes).all() and sizes[0] > 0):
        return None

    centre, whitening = w.mean(axis=0), axes / np.sqrt(sizes)
    x = ((w - centre) @ whitening)[:, None, :]
    lowered = [powers[:, i] * (x ** np.maximum(powers - step, 0)).prod(axis=2) for i, step in enumerate(np.eye(count))]
    design = np.array([(x**powers).prod(axis=2), *lowered])
    observed = np.vstack([values - np.median(values), (slopes @ axes * np.sqrt(sizes)).T])
    # Far points, which a chain seldom reaches, must not spoil the fit in the middle.
    squares = (offsets**2).sum(axis=1)
    weight = np.minimum(1, (2 * count + 6) / squares) ** 3
    design, observed = design * weight[:, None], observed * weight
    coefficients = np.linalg.lstsq(design[:, _TESTED:].reshape(-1, len(powers)), observed[:, _TESTED:].ravel())[0]
    errors = density.target.adjustment.scale * (design[0] @ coefficients - observed[0])
    if not np.sqrt(np.mean(errors[:_TESTED] ** 2)) < _LARGEST_ERROR:
        return None
    coefficients[0] += np.median(values)
    return Surrogate(chart, places, centre, whitening, powers, coefficients)
