"""The posterior probability of max-stability, under a prior with a point mass at β = 0 or 1/c = 0.

Both marginal likelihoods come from importance sampling, which resolves a probability of 1e-12 as well as one of 1/2.
The base may lie in another family, where no curvature adjustment reaches. So both log-likelihoods are multiplied by
one factor, the raw over the sandwich variance of the tested parameter. In the limit this gives the Bayes factor of
the curvature adjustment.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy.special import expit, logit, logsumexp, softmax
from scipy.stats import multivariate_t

from maxid_jax.arrays import Floats
from maxid_jax.bayes.adjustment import checked_adjustment
from maxid_jax.bayes.base_models import base_of, departure_label, departures
from maxid_jax.bayes.complexity import require_share
from maxid_jax.bayes.priors import Priors
from maxid_jax.bayes.problem import Problem, fit_for
from maxid_jax.bayes.target import Density, Target
from maxid_jax.errors import InputError, positive_integer
from maxid_jax.inference.bootstrap.samples import generator_of
from maxid_jax.inference.fitting import fit_observations
from maxid_jax.inference.result import Fit
from maxid_jax.notes import Note, warn
from maxid_jax.numerics.threads import side_by_side
from maxid_jax.precision import require_float64
from maxid_jax.progress import Progress, Report, part_of, reporting
from maxid_jax.simulation.sources import Source
from maxid_jax.spatial.sites import Sites

DRAWS = 800
TASK = "Weighing max-stability"
# The proposal's degrees of freedom: its tails must be heavier than the posterior's.
_DF = 5
_PILOT, _PILOT_ROUNDS, _FEWEST_EFFECTIVE = 150, 4, 50
_REPORTED_EVERY = 50


@dataclass(frozen=True, repr=False)
class MaxStability:
    """The answer to "is it max-stable?".

    Attributes:
        hypothesis: Where the point mass lies, as "beta = 0" or "1/c = 0 (extremal_t)".
        log_bayes_factor: In favour of max-stability; `log_error` is its Monte Carlo standard error.
        scale: The factor on both log-likelihoods.

    Examples:
        >>> answer = mx.bayes.MaxStability("beta = 0", 0.5, log_bayes_factor=-2.2, log_error=0.05, scale=0.1)
        >>> round(answer.probability, 2)
        0.1
    """

    hypothesis: str
    prior_probability: float
    log_bayes_factor: float
    log_error: float
    scale: float
    notes: tuple[Note, ...] = ()

    @property
    def probability(self) -> float:
        """The posterior probability of max-stability."""
        return float(expit(self.log_bayes_factor + logit(self.prior_probability)))

    @property
    def mc_error(self) -> float:
        """The Monte Carlo standard error of `probability`."""
        log_odds = self.log_bayes_factor + logit(self.prior_probability)
        return float(expit(log_odds) * expit(-log_odds) * self.log_error)

    def __repr__(self) -> str:
        return (
            f"P(max-stable: {self.hypothesis}) = {self.probability:.3g} ± {self.mc_error:.1g} "
            f"(prior {self.prior_probability:g}; log Bayes factor {self.log_bayes_factor:.2f} ± {self.log_error:.2f})"
        )


class MarginalLikelihood(NamedTuple):
    log_value: float
    variance: float = 0.0
    effective: float = math.inf


def max_stability(
    key: Array,
    model: Source,
    u: ArrayLike | None = None,
    sites: Sites | None = None,
    *,
    point_mass: float = 0.5,
    priors: Priors | None = None,
    adjustment: str | None = "auto",
    draws: int = DRAWS,
    progress: Progress = True,
    **fit_options: Any,
) -> MaxStability:
    """The posterior probability that β = 0, or 1/c = 0, with its Monte Carlo error. It needs no chains.

    Margins that were estimated count as exact, which makes the probability too low, unless `margins=` carries them.

    Args:
        key: A JAX random key.
        model: A name or a model, with `u` and `sites`; or alone, a fit or any source that has one.
        u: Uniform data, replicates by sites.
        sites: Their places.
        point_mass: The prior probability of max-stability. The rest is spread by the parameter's own prior.
        priors: As in `sample`.
        adjustment: As in `sample`.
        draws: Importance draws for each of the two models.
        progress: Show long work on standard error; or a function of the steps done and wanted.
        **fit_options: Those of `fit`.

    Returns:
        The probability and the Bayes factor, from importance sampling of both marginal likelihoods.

    Examples:
        >>> sites = mx.Sites.from_xy([0.0, 0.2, 0.5, 1.0])
        >>> u = mx.simulate(jax.random.key(0), mx.make_model("parsimonious"), sites, n=100)
        >>> fit = mx.fit("parsimonious", u, sites, fixed={"smoothness": 1.0})
        >>> mx.bayes.max_stability(jax.random.key(1), fit, draws=100).hypothesis
        'beta = 0'
    """
    require_float64()
    rng, draws = generator_of(key), positive_integer("draws", draws, least=20)
    require_share("point_mass", point_mass)
    fit = fit_for(model, u, sites, fit_options, ("point_mass", "priors", "adjustment", "draws", "progress"), progress)
    require_departure(fit)
    with reporting(progress, TASK) as report:
        problem = Problem.of(fit, priors, beside_point_mass=True)
        adjustment = checked_adjustment(adjustment, problem.likelihood.composite)
        result = weigh(problem, adjustment, point_mass, draws, rng, report)
    if notes := [*problem.fit_notes(), *result.notes]:
        warn(Note("doubtful_posterior", f"Max-stability of {fit.label}:"), *notes)
    return replace(result, notes=tuple(notes))


def require_departure(fit: Fit) -> None:
    if not departures(fit.model, fit.free):
        raise InputError(
            f"{fit.label} has no free parameter, such as beta or c, that leads to max-stability, so a point mass "
            "has no place. Use a model such as 'general' or 'student_maxid'."
        )
    for name, limit in departures(fit.model, fit.model.all_params).items():
        if name not in fit.free and fit.model.all_params[name] != limit:
            raise InputError(f"{fit.label} cannot be max-stable, since {name} is fixed away from {limit:g}.")


def weigh(
    problem: Problem, adjustment: str, point_mass: float, draws: int, rng: np.random.Generator, report: Report
) -> MaxStability:
    fit, tested = problem.fit, departures(problem.fit.model, problem.fit.free)
    places = [fit.free.index(name) for name in tested] if adjustment == "curvature" else None
    scale = 1.0 if adjustment == "none" else problem.sandwich.magnitude(places)
    base = _base_evidence(problem, scale, draws, rng, part_of(report, 0.0, 0.4))
    whole = _evidence(problem, scale, draws, rng, part_of(report, 0.4, 1.0))
    notes = []
    if (effective := min(base.effective, whole.effective)) < _FEWEST_EFFECTIVE:
        text = (
            f"The importance weights amount to only {effective:.0f} draws, so the probability of max-stability and "
            "its error are unreliable. Raise draws= in max_stability."
        )
        notes.append(Note("few_effective_draws", text))
    limit = base_of(fit.model).model
    place = ", ".join(f"{departure_label(name, at)} = {0 if math.isinf(at) else at:g}" for name, at in tested.items())
    base_name = "independence" if limit is None else limit.name
    return MaxStability(
        hypothesis=place if base_name == fit.model.name else f"{place} ({base_name})",
        prior_probability=float(point_mass),
        log_bayes_factor=base.log_value - whole.log_value,
        log_error=math.sqrt(base.variance + whole.variance),
        scale=scale,
        notes=tuple(notes),
    )


def _base_evidence(
    problem: Problem, scale: float, draws: int, rng: np.random.Generator, report: Report
) -> MarginalLikelihood:
    """The other parameters keep their priors at the base."""
    fit, (model, sources) = problem.fit, base_of(problem.fit.model)
    if model is None:
        return MarginalLikelihood(scale * problem.likelihood.independent_loglik())
    free = [name for name, source in sources.items() if source in fit.free]
    if not free:
        return MarginalLikelihood(scale * type(problem.likelihood)(model, fit.data).sums(model.vector(), 1).value)
    fixed = {name: float(value) for name, value in model.params.items() if name not in free}
    base = fit_observations(model, fit.data, fixed=fixed, likelihood=fit.likelihood, quick=True)
    priors = {}
    for name in free:
        key, prior = problem.prior_of(sources[name])
        priors[key.replace(sources[name], name)] = prior
    return _evidence(Problem.of(base, priors), scale, draws, rng, report)


def _evidence(
    problem: Problem, scale: float, draws: int, rng: np.random.Generator, report: Report
) -> MarginalLikelihood:
    """∫ prior × likelihood^scale, from a Student-t proposal that pilot rounds fit to the integrand."""
    density = Density(Target.of(problem, problem.sandwich.scaled(scale)), problem.likelihood)
    centre, shape = density.normal_approximation()

    def weighted(count: int, report: Report = lambda done, total: None) -> tuple[Floats, Floats, float]:
        proposal = multivariate_t(centre, shape, df=_DF, seed=rng)
        z = proposal.rvs(count).reshape(count, -1)
        heights: list[float] = []
        for start in range(0, count, _REPORTED_EVERY):
            heights += side_by_side(density.value, list(z[start : start + _REPORTED_EVERY]))
            report(len(heights), count)
        log_weights = np.array(heights) - proposal.logpdf(z)
        return z, log_weights, float(1 / (softmax(log_weights) ** 2).sum())

    for _ in range(_PILOT_ROUNDS):
        z, log_weights, effective = weighted(_PILOT)
        weights, trust = softmax(log_weights), effective / (effective + 20)
        mean = weights @ z
        centre = trust * mean + (1 - trust) * centre
        shape = trust * ((z - mean).T * weights) @ (z - mean) + (1 - trust) * shape
        if effective > _PILOT / 2:
            break
    _, log_weights, effective = weighted(draws, report)
    return MarginalLikelihood(
        float(logsumexp(log_weights)) - math.log(draws), (draws / effective - 1) / (draws - 1), effective
    )
