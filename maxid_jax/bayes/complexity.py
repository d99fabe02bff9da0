"""Penalised-complexity priors: an exponential law on the distance √(2 KLD) from the max-stable base."""

import math
from collections.abc import Mapping
from functools import lru_cache
from numbers import Real
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from scipy.interpolate import CubicHermiteSpline, CubicSpline
from scipy.optimize import brentq

from maxid_jax.arrays import Floats
from maxid_jax.bayes.base_models import departure_label, departures
from maxid_jax.bayes.divergence import divergences, reference_model
from maxid_jax.errors import InputError, list_some, unknown_name
from maxid_jax.models.catalogue import make_model
from maxid_jax.models.family import Family
from maxid_jax.models.model import Model, model_of
from maxid_jax.models.spectral.kappa import Kappa
from maxid_jax.numerics.compiling import quick_jit
from maxid_jax.parameters import Domain, as_leaf, declared
from maxid_jax.precision import require_float64
from maxid_jax.progress import Progress, reporting
from maxid_jax.simulation.sources import Source

_PROBABILITY, _CORRELATION = 0.1, 0.5
_KNOTS = 40
# Smaller distances are lost in the densities' rounding; the curve goes on as a power law.
_SMALLEST_DISTANCE = 1e-6
# A power this near 1 is the linear growth of a regular parameter, whose density at the base is finite.
_LINEAR = 0.01


class DistanceCurve(NamedTuple):
    """log d as an increasing, piecewise cubic function of log t, where t is β or 1/c; linear below the first knot."""

    knots: Floats
    cubics: Floats  # highest power first, a column for each piece
    largest: np.float64  # the end of the support
    farthest: np.float64  # d there

    def log_distance_and_slope(self, log_t: Array) -> tuple[Array, Array]:
        knots = jnp.asarray(self.knots)
        piece = jnp.clip((log_t[..., None] >= knots).sum(axis=-1) - 1, 0, len(knots) - 2)
        offset = log_t - knots[piece]
        s, (a, b, c, d) = jnp.maximum(offset, 0.0), jnp.asarray(self.cubics)[:, piece]
        return (a * s + b) * s**2 + c * offset + d, (3 * a * s + 2 * b) * s + c


class PCPrior(Distribution):
    """The law of t, which is β or 1/c, when its distance d(t) from the base is exponential. `pc_prior` builds one.

    The distance is bounded, so the exponential law is cut at d(largest) and normalised.

    Attributes:
        parameter: What t is: "beta", or "1/c".
        above, probability: The statement P(t > above) = probability.
        rate: The rate of the exponential law that meets it.

    Examples:
        >>> prior = mx.bayes.pc_prior("general")
        >>> prior.parameter, round(float(prior.cdf(1.0)), 3)
        ('beta', 0.9)
    """

    pytree_data_fields = ("curve", "rate", "above", "probability")
    pytree_aux_fields = ("parameter",)

    def __init__(self, curve: DistanceCurve, parameter: str, above: float, probability: float) -> None:
        self.curve, self.parameter, self.above, self.probability = curve, parameter, above, probability
        beyond = _most_above(curve, above)

        def excess(log_rate: float) -> float:
            """log P(t > above) less its target, for a rate in units of the farthest distance."""
            rate = math.exp(log_rate)
            return -rate * (1 - beyond) + math.log(math.expm1(-rate * beyond) / math.expm1(-rate) / probability)

        self.rate = math.exp(brentq(excess, -20, 200, xtol=1e-13)) / curve.farthest
        super().__init__(batch_shape=())

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return constraints.interval(0.0, self.curve.largest)

    def distance(self, value: ArrayLike) -> Array:
        """√(2 KLD) from the base; NaN outside the support."""
        return _distance(self, jnp.asarray(value, dtype=float))

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        return _log_prob(self, jnp.asarray(value, dtype=float))

    def cdf(self, value: ArrayLike) -> Array:
        distance = self.distance(jnp.clip(jnp.asarray(value, dtype=float), 0.0, self.curve.largest))
        return jnp.expm1(-self.rate * distance) / jnp.expm1(-self.rate * self.curve.farthest)

    def icdf(self, q: ArrayLike) -> Array:
        return _quantile(self, jnp.asarray(q, dtype=float))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:  # type: ignore[override]
        return self.icdf(jax.random.uniform(key, sample_shape, dtype=float))

    def __repr__(self) -> str:
        if isinstance(self.rate, jax.core.Tracer):
            return f"PCPrior({self.parameter})"
        return f"PCPrior(P({self.parameter} > {float(self.above):g}) = {float(self.probability):g})"


def _log_inside(prior: PCPrior, value: Array) -> tuple[Array, Array]:
    """log t, harmless outside the support, and where that is."""
    outside = (value < 0) | (value > prior.curve.largest)
    return jnp.log(jnp.maximum(jnp.where(outside, prior.curve.largest, value), 1e-150)), outside


@jax.jit
def _distance(prior: PCPrior, value: Array) -> Array:
    log_t, outside = _log_inside(prior, value)
    distance = jnp.exp(prior.curve.log_distance_and_slope(log_t)[0])
    return jnp.where(outside, jnp.nan, jnp.where(value == 0, 0.0, distance))


@jax.jit
def _log_prob(prior: PCPrior, value: Array) -> Array:
    log_t, outside = _log_inside(prior, value)
    log_d, slope = prior.curve.log_distance_and_slope(log_t)
    log_rate = jnp.log(prior.rate / -jnp.expm1(-prior.rate * prior.curve.farthest))
    return jnp.where(outside, -jnp.inf, log_rate - prior.rate * jnp.exp(log_d) + log_d - log_t + jnp.log(slope))


@jax.jit
def _quantile(prior: PCPrior, q: Array) -> Array:
    curve = prior.curve
    log_d = jnp.log(-jnp.log1p(q * jnp.expm1(-prior.rate * curve.farthest)) / prior.rate)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        short = curve.log_distance_and_slope(middle)[0] < log_d
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    log_t = lax.fori_loop(0, 62, halve, (jnp.full_like(q, -700.0), jnp.full_like(q, jnp.log(curve.largest))))[0]
    return jnp.where((q >= 0) & (q <= 1), jnp.where(q == 0, 0.0, jnp.exp(log_t)), jnp.nan)


def pc_prior(
    model: Source,
    *,
    above: float | None = None,
    probability: float = _PROBABILITY,
    parameter: str | None = None,
    correlation: float = _CORRELATION,
    reference: Mapping[str, float] | None = None,
    progress: Progress = True,
) -> PCPrior:
    """The penalised-complexity prior on β, or on 1/c, with P(β > above) or P(1/c > above) = probability.

    It is exponential in the distance √(2 KLD) from the max-stable base, after Simpson et al. (2017).

    Args:
        model: A name, a `Kappa`, a model or any source of one. Its parameter values are not used.
        above: By default 1 for β, and 0.1 for 1/c.
        probability: The prior probability of values beyond `above`.
        parameter: Which one, if several take the model away from max-stability.
        correlation: The ρ of the pair of sites whose copula gives the divergence.
        reference: Values of the family's other parameters for the divergence; by default α = 2 for `general`,
            α = 0.5 for `kappa1`, and df = 7.
        progress: Show long work on standard error; or a function of the steps done and wanted.

    Returns:
        A NumPyro distribution, for `priors=`.

    Examples:
        >>> mx.bayes.pc_prior("general", above=0.5, probability=0.2)
        PCPrior(P(beta > 0.5) = 0.2)
    """
    require_float64()
    require_share("probability", probability)
    require_share("correlation", correlation)
    model = make_model(model) if isinstance(model, str | Kappa | Family) else model_of(model)
    name = _departure(model, parameter)
    with reporting(progress, "Deriving the prior") as report:
        curve, label = _curve_of(model, name, correlation, reference or {})
        report(1, 1)
    above = _usual_threshold(model.domains[name], curve) if above is None else above
    if not (isinstance(above, Real) and 0 < above < curve.largest):
        raise InputError(f"above must lie between 0 and {curve.largest:.4g}, the end of the prior; got {above!r}.")
    if probability >= 0.999 * (most := _most_above(curve, float(above))):
        raise InputError(
            f"A prior that shrinks {label} has P({label} > {above:g}) below {most:.3f}; got {probability:g}."
        )
    return PCPrior(curve, label, float(above), float(probability))


def default_pc_prior(model: Model, name: str, beside_point_mass: bool) -> PCPrior:
    """Beside a point mass, which does the shrinking, the prior is wider: if it crowded at the base too, no data
    could tell the two apart."""
    curve, label = _curve_of(model, name, _CORRELATION, {})
    above = _usual_threshold(model.domains[name], curve)
    attainable = float(f"{0.8 * _most_above(curve, above):.2g}")
    return PCPrior(curve, label, above, min(0.5 if beside_point_mass else _PROBABILITY, attainable))


def _usual_threshold(domain: Domain, curve: DistanceCurve) -> float:
    return float(min(0.1 if domain.max_stable_at == math.inf else domain.unit, curve.largest / 2))


def _most_above(curve: DistanceCurve, above: float) -> float:
    """P(t > above) as the rate falls to 0."""
    log_distance = _log_distance(curve, np.log(above))
    return 1 - math.exp(log_distance) / float(curve.farthest)


@quick_jit()
def _log_distance(curve: DistanceCurve, log_t: Array) -> Array:
    return curve.log_distance_and_slope(log_t)[0]


def require_share(name: str, value: object) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise InputError(f"{name} must lie strictly between 0 and 1; got {value!r}.")


def _departure(model: Model, parameter: str | None) -> str:
    limits = departures(model)
    if not limits:
        raise InputError(f"Model {model.name!r} has no parameter, such as beta or c, that leads from max-stability.")
    if parameter is None and len(limits) > 1:
        raise InputError(f"Say which of {list_some(limits)} the prior is for, with parameter=.")
    for name, limit in limits.items():
        if parameter in (None, name, departure_label(name, limit)):
            return name
    raise unknown_name("parameter with a max-stable base", parameter, limits)


def _curve_of(model: Model, name: str, correlation: float, reference: Mapping[str, float]) -> tuple[DistanceCurve, str]:
    """The distance, and the name of the quantity that it is a function of."""
    values = _reference_values(model, name, reference)
    curve = _distance_curve(jax.tree.structure(reference_model(model.family)), values, name, float(correlation))
    return curve, departure_label(name, departures(model)[name])


def _reference_values(model: Model, name: str, given: Mapping[str, float]) -> tuple[tuple[str, float], ...]:
    """The values of the family's other parameters."""
    values = {}
    for other, domain in declared(model.family):
        usual = (dict(model.pinned).get(other), domain.max_stable_at, domain.neutral, domain.start, 1.0)
        if other != name:
            values[other] = next(value for value in usual if value is not None and math.isfinite(value))
    adjustable = [other for other in values if other in model.names and other not in departures(model)]
    for other, value in given.items():
        if other not in adjustable:
            raise unknown_name("reference parameter", other, adjustable)
        model.domains[other].check(other, value)
    return tuple((other, float(value)) for other, value in {**values, **given}.items())


def _knots(name: str, domain: Domain) -> np.ndarray:
    """Values of log t, from near the base to the far end of a fit's search."""
    if domain.search is None or domain.max_stable_at not in (domain.low, math.inf) or domain.low != 0:
        raise InputError(
            f"A penalised-complexity prior needs {name} to be positive, with search= limits and max_stable_at 0 or "
            "infinity. Declare it so, or give its prior yourself."
        )
    if math.isinf(domain.max_stable_at):
        centre, ends = -math.log(domain.start or 1.0), np.log([1e-8, 1 / domain.search[0]])
    else:
        centre, ends = math.log(domain.unit), np.log([1e-4 * domain.unit, domain.search[1]])
    low, high = np.arcsinh((ends - centre) / 3)
    return centre + 3 * np.sinh(np.linspace(low, high, _KNOTS))


@lru_cache(maxsize=64)
def _distance_curve(
    layout: PyTreeDef, values: tuple[tuple[str, float], ...], name: str, correlation: float
) -> DistanceCurve:
    model = layout.unflatten([as_leaf(1.0)] * layout.num_leaves).replace(**dict(values))
    knots = _knots(name, model.domains[name])
    sign = -1 if math.isinf(departures(model)[name]) else 1
    distances = np.sqrt(2 * divergences(model, name, np.exp(sign * knots), correlation))
    first = int(np.argmax(distances > _SMALLEST_DISTANCE))
    # The prior ends where the distance stops growing.
    growing = np.append(distances[first + 1 :] > distances[first:-1] * (1 + 1e-6), False)
    last = first + int(np.argmin(growing))
    if distances[first] <= _SMALLEST_DISTANCE or last - first < 4:
        raise InputError(
            f"The copula of {model.name} does not move away from its base as {name} does, at {dict(values)}."
        )
    return _through(knots[first : last + 1], np.log(distances[first : last + 1]))


def _through(log_t: np.ndarray, log_d: np.ndarray) -> DistanceCurve:
    """A spline whose slopes are limited so that it increases."""
    secants = np.diff(log_d) / np.diff(log_t)
    gentler = np.minimum(np.append(secants, np.inf), np.append(np.inf, secants))
    slopes = np.clip(CubicSpline(log_t, log_d)(log_t, 1), 0.05 * gentler, 2.9 * gentler)
    slopes[0] = 1.0 if abs(slopes[0] - 1) < _LINEAR else slopes[0]
    cubics = CubicHermiteSpline(log_t, log_d, slopes).c
    return DistanceCurve(log_t, cubics, np.float64(f"{math.exp(log_t[-1]):.12g}"), np.exp(log_d[-1]))
