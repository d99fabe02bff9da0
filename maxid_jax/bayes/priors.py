"""Default priors from each parameter's domain, and checks of a user's."""

import math
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.tree_util import Partial

from maxid_jax.bayes.base_models import departures
from maxid_jax.bayes.complexity import PCPrior, default_pc_prior
from maxid_jax.errors import InputError, unknown_name
from maxid_jax.inference.result import Fit, fit_of
from maxid_jax.parameters import Domain
from maxid_jax.progress import Progress, reporting
from maxid_jax.simulation.sources import Source

Priors = Mapping[str, dist.Distribution]


def default_priors(
    fit: Source, *, beside_point_mass: bool = False, progress: Progress = True
) -> dict[str, dist.Distribution]:
    """The prior of each free parameter, under its name or, as "1/c", under that of its reciprocal.

    Args:
        fit: A fit; or any source that has one, for its heaviest.
        beside_point_mass: Give the prior of β or 1/c that goes with a point mass at max-stability. It shrinks less.
        progress: Show long work on standard error.

    Returns:
        NumPyro distributions: `pc_prior` for β and 1/c, and weak ones that follow from the others' limits.

    Examples:
        >>> sites = mx.Sites.from_xy([0.0, 0.2, 0.5, 1.0])
        >>> u = mx.simulate(jax.random.key(0), mx.make_model("gaussian_copula"), sites, n=100)
        >>> fit = mx.fit("gaussian_copula", u, sites, fixed={"smoothness": 1.0})
        >>> type(mx.bayes.default_priors(fit)["range"]).__name__
        'LogNormal'
    """
    with reporting(progress, "Deriving the priors") as report:
        priors = complete_priors(fit_of(fit), None, beside_point_mass)
        report(1, 1)
    return priors


def complete_priors(fit: Fit, given: Priors | None, beside_point_mass: bool = False) -> dict[str, dist.Distribution]:
    """The given priors, checked, with the defaults for the other free parameters."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f'priors must map names to distributions, as in {{"beta": Exponential(2)}}; got {given!r}.')
    chosen: dict[str, tuple[str, dist.Distribution]] = {}
    for key, prior in (given or {}).items():
        name = parameter_of(str(key))
        if name in fit.model.all_params and name not in fit.free:
            raise InputError(f"{name} is fixed at {float(fit.model.all_params[name]):g}, so it takes no prior.")
        if name not in fit.free:
            raise unknown_name(f"parameter of {fit.label!r}:", key, fit.free)
        if name in chosen:
            raise InputError(f"Give a prior for {name} or for 1/{name}, not for both.")
        chosen[name] = _checked(key, prior, fit.model.domains[name]), prior
    return dict(chosen.get(name) or _default(fit, name, beside_point_mass) for name in fit.free)


def parameter_of(key: str) -> str:
    return key.removeprefix("1/")


def require_scalar_prior(key: str, prior: object) -> None:
    if not isinstance(prior, dist.Distribution):
        hint = f" To hold it at a value, use fixed={{{key!r}: {prior}}}." if isinstance(prior, int | float) else ""
        raise InputError(f"The prior of {key} must be a NumPyro distribution; got {prior!r}.{hint}")
    if prior.batch_shape or prior.event_shape or prior.support is None or prior.is_discrete:
        raise InputError(f"The prior of {key} must be a continuous distribution of one number, with a support.")


def _checked(key: str, prior: dist.Distribution, domain: Domain) -> str:
    """The key under which the prior belongs."""
    require_scalar_prior(key, prior)
    if isinstance(prior, PCPrior):
        if parameter_of(prior.parameter) != parameter_of(key):
            raise InputError(f"The prior given for {key} was derived for {prior.parameter}.")
        key = prior.parameter
    if key != parameter_of(key) and domain.low < 0:
        raise InputError(f"{parameter_of(key)} can be negative, so give a prior for it and not for {key}.")
    return key


def _default(fit: Fit, name: str, beside_point_mass: bool) -> tuple[str, dist.Distribution]:
    if name in departures(fit.model):
        prior = default_pc_prior(fit.model, name, beside_point_mass)
        return prior.parameter, prior
    return name, _weak_prior(fit.model.domains[name], fit.data.pairs.typical_distance)


def _weak_prior(domain: Domain, distance: float) -> dist.Distribution:
    if domain.distance:
        # Rough fields with strong dependence, as real data have, put the range far beyond the sites.
        return dist.LogNormal(math.log(10 * distance), 6.0)
    if domain.period is not None:
        return dist.Uniform(-domain.period / 2, domain.period / 2)
    if math.isinf(domain.low):
        return dist.Normal(domain.neutral or 0.0, 2.5 * domain.unit)
    if math.isfinite(domain.high):
        return dist.Uniform(float(domain.low), float(domain.high))
    if domain.closed[0]:
        excess: dist.Distribution = dist.Exponential(0.5 / domain.unit)
    else:
        excess = dist.LogNormal(0.0 if domain.start is None else math.log(domain.start - domain.low), 1.5)
    if domain.low == 0:
        return excess
    shift = dist.transforms.AffineTransform(float(domain.low), 1.0, domain=dist.constraints.positive)
    return dist.TransformedDistribution(excess, shift)


def support_of(key: str, prior: dist.Distribution, domain: Domain, estimate: float) -> tuple[float, float]:
    """The least and the greatest value that the prior allows; for an angle, in the turn nearest the estimate."""
    low, high = _ends(prior)
    if key != parameter_of(key):
        low, high = 1 / high if high > 0 else math.inf, 1 / low if low > 0 else math.inf
    if domain.period is None:
        return max(low, domain.low), min(high, domain.high)
    if high - low > 0.999 * domain.period:
        return -math.inf, math.inf
    turns = domain.period * round((estimate - (low + high) / 2) / domain.period)
    return low + turns, high + turns


def _ends(prior: dist.Distribution) -> tuple[float, float]:
    support = prior.support
    return float(getattr(support, "lower_bound", -math.inf)), float(getattr(support, "upper_bound", math.inf))


def nearest_turn(angle: Array | float, centre: float, period: float) -> Array:
    return angle - period * jnp.round((angle - centre) / period)


class LogDensity(eqx.Module):
    """A parameter's log prior density, as a pytree: compiled code then serves every prior of the same kind."""

    log_prob: Partial
    middle: np.float64 | None  # of an angle's prior
    reciprocal: bool = eqx.field(static=True)
    period: float | None = eqx.field(static=True)

    @classmethod
    def of(cls, key: str, prior: dist.Distribution, domain: Domain) -> "LogDensity":
        rebuilt = jax.tree.map(lambda leaf: leaf, prior)
        numeric = all(isinstance(leaf, int | float | np.ndarray | np.number | Array) for leaf in jax.tree.leaves(prior))
        # A user's class may keep attributes that it did not declare to NumPyro, which a pytree would lose.
        whole = numeric and set(vars(prior)) <= set(vars(rebuilt))
        log_prob, middle = Partial(_log_prob, prior) if whole else Partial(prior.log_prob), None
        if domain.period is not None:
            bounded = math.isfinite(sum(_ends(prior))) and prior.support is not dist.constraints.circular
            middle = np.float64(sum(_ends(prior)) / 2 if bounded else prior.mean)
        return cls(log_prob, middle, key != parameter_of(key), domain.period)

    def __call__(self, value: Array) -> Array:
        if self.period is not None and self.middle is not None:
            value = nearest_turn(value, self.middle, self.period)
        return self.log_prob(1 / value) - 2 * jnp.log(value) if self.reciprocal else self.log_prob(value)


def _log_prob(prior: dist.Distribution, value: Array) -> Array:
    return prior.log_prob(value)


def describe(prior: dist.Distribution) -> str:
    """The prior's class and numbers, for a summary and a saved file."""
    if isinstance(prior, PCPrior):
        return repr(prior)
    parts = [describe(prior.base_dist)] if hasattr(prior, "base_dist") and "loc" not in prior.arg_constraints else []
    parts += [f"{name}={float(value):.4g}" for name, value in prior.get_args().items() if np.ndim(value) == 0]
    return f"{type(prior).__name__}({', '.join(parts)})"
