"""The NumPyro model and its likelihood factor, for use in models of your own."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from maxid_jax.bayes.adjustment import Sandwich, checked_adjustment
from maxid_jax.bayes.priors import LogDensity, Priors, complete_priors, nearest_turn, parameter_of, support_of
from maxid_jax.bayes.problem import likelihood_of
from maxid_jax.errors import InputError, list_some
from maxid_jax.inference.likelihoods.base import Likelihood
from maxid_jax.inference.result import Fit, fit_of
from maxid_jax.precision import require_float64
from maxid_jax.progress import Progress, reporting
from maxid_jax.simulation.sources import Source

_TASK = "Preparing the posterior"


def _prepared(fit: Fit, progress: Progress) -> tuple[Likelihood, Sandwich]:
    with reporting(progress, _TASK) as report:
        likelihood = likelihood_of(fit)
        sandwich = Sandwich.of(fit, likelihood)
        report(1, 1)
    return likelihood, sandwich


def adjusted_loglik(
    fit: Source, *, adjustment: str | None = "auto", progress: Progress = True
) -> Callable[[Mapping[str, Array | float]], Array]:
    """The adjusted log-likelihood as a pure function of a dict of the free parameters, for `numpyro.factor`.

    It is -inf beyond the limits that `sample` keeps to. The adjustments are those of Ribatet, Cooley and Davison
    (2012).

    Args:
        fit: A fit; or any source that has one, for its heaviest.
        adjustment: As in `sample`.
        progress: Show long work on standard error.

    Returns:
        A function from a dict, with one number for each free parameter, to the log-likelihood.

    Examples:
        >>> sites = mx.Sites.from_xy([0.0, 0.2, 0.5, 1.0])
        >>> u = mx.simulate(jax.random.key(0), mx.make_model("gaussian_copula"), sites, n=100)
        >>> fit = mx.fit("gaussian_copula", u, sites, fixed={"smoothness": 1.0})
        >>> loglik = mx.bayes.adjusted_loglik(fit)
        >>> bool(loglik({"range": fit.params["range"]}) > loglik({"range": 20.0}))
        True
    """
    require_float64()
    fit = fit_of(fit)
    (likelihood, sandwich), domains = _prepared(fit, progress), fit.model.domains
    adjusted = sandwich.adjustment(checked_adjustment(adjustment, likelihood.composite))

    @jax.jit
    def of_values(given: list[Array | float]) -> Array:
        chart = jax.tree.map(jnp.asarray, sandwich.chart)
        turned = [
            value if (period := domains[name].period) is None else nearest_turn(value, fit.params[name], period)
            for name, value in zip(fit.free, given, strict=True)
        ]
        w = chart.coordinates(jnp.array(turned, dtype=float))
        inside = ((w >= chart.lower - 1e-12) & (w <= chart.upper + 1e-12)).all()
        theta, remainder = adjusted.move(chart, jnp.where(inside, w, sandwich.centre))
        return jnp.where(inside, adjusted.scale * likelihood.loglik(theta) + remainder, -jnp.inf)

    def loglik(params: Mapping[str, Array | float]) -> Array:
        if not isinstance(params, Mapping) or set(params) != set(fit.free) or any(map(np.ndim, params.values())):
            raise InputError(f"Give a dict with one number for each of {list_some(fit.free, 99)}; got {params!r}.")
        return of_values([params[name] for name in fit.free])

    return loglik


def numpyro_model(
    fit: Source, *, priors: Priors | None = None, adjustment: str | None = "auto", progress: Progress = True
) -> Callable[[], dict[str, Array]]:
    """The posterior of `sample` as a NumPyro model without arguments, which returns the free parameters.

    It has a site for each of them, and the factor "loglik". Start it at `start_values(fit)`.

    Args:
        fit: A fit; or any source that has one, for its heaviest.
        priors: As in `sample`.
        adjustment: As in `sample`.
        progress: Show long work on standard error.

    Returns:
        A function for NumPyro's samplers and handlers.

    Examples:
        >>> sites = mx.Sites.from_xy([0.0, 0.2, 0.5, 1.0])
        >>> u = mx.simulate(jax.random.key(0), mx.make_model("gaussian_copula"), sites, n=100)
        >>> fit = mx.fit("gaussian_copula", u, sites, fixed={"smoothness": 1.0})
        >>> from numpyro import handlers
        >>> list(handlers.trace(handlers.seed(mx.bayes.numpyro_model(fit), 0)).get_trace())
        ['range', 'loglik']
    """
    fit = fit_of(fit)
    with reporting(progress, _TASK) as report:
        chosen, loglik = complete_priors(fit, priors), adjusted_loglik(fit, adjustment=adjustment)
        report(1, 1)
    floors = fit.model.family.floors(fit.data.largest_x)
    draws: dict[str, tuple[dist.Distribution, LogDensity | None]] = {}
    for key, prior in chosen.items():
        name = parameter_of(key)
        domain = fit.model.domains[name]
        low, high = support_of(key, prior, domain, fit.params[name])
        low = max(low, floors.get(name, low))
        own = [getattr(prior.support, end, side * np.inf) for end, side in (("lower_bound", -1), ("upper_bound", 1))]
        if key == name and (domain.period is not None or [low, high] == own):
            draws[name] = prior, None
        else:
            # A prior that reaches beyond the limits would make NUTS meet a wall there.
            limits = dist.constraints.interval(low, high) if high < np.inf else dist.constraints.greater_than(low)
            draws[name] = dist.ImproperUniform(limits, (), ()), LogDensity.of(key, prior, domain)

    def model() -> dict[str, Array]:
        params = {}
        for name, (law, density) in draws.items():
            params[name] = numpyro.sample(name, law)
            if density is not None:
                numpyro.factor(f"{name}_prior", density(params[name]))
        numpyro.factor("loglik", loglik(params))
        return params

    return model


def start_values(fit: Source, *, progress: Progress = True) -> dict[str, float]:
    """The estimates, moved just inside any limit that they rest on, for `numpyro.infer.init_to_value`.

    Args:
        fit: A fit; or any source that has one, for its heaviest.
        progress: Show long work on standard error.

    Returns:
        A value for each free parameter.

    Examples:
        >>> sites = mx.Sites.from_xy([0.0, 0.2, 0.5, 1.0])
        >>> u = mx.simulate(jax.random.key(0), mx.make_model("gaussian_copula"), sites, n=100)
        >>> fit = mx.fit("gaussian_copula", u, sites, fixed={"smoothness": 1.0})
        >>> list(mx.bayes.start_values(fit))
        ['range']
    """
    fit = fit_of(fit)
    sandwich = _prepared(fit, progress)[1]
    chart = sandwich.chart
    margin = np.minimum(0.1 * np.sqrt(np.diag(sandwich.covariance)), 0.01 * (chart.upper - chart.lower))
    inside = np.clip(sandwich.centre, chart.lower + margin, chart.upper - margin)
    return dict(zip(fit.free, chart.values(inside).tolist(), strict=True))
