"""Drawing from the posterior of any model."""

from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from maxid_jax.arrays import Floats
from maxid_jax.bayes import evidence
from maxid_jax.bayes.adjustment import checked_adjustment
from maxid_jax.bayes.complexity import PCPrior, require_share
from maxid_jax.bayes.convergence import convergence_notes
from maxid_jax.bayes.nuts import DEEPEST_TREE, SAMPLERS, Settings
from maxid_jax.bayes.posterior import Posterior, PriorCurve
from maxid_jax.bayes.priors import LogDensity, Priors, describe
from maxid_jax.bayes.problem import Problem, fit_for
from maxid_jax.bayes.target import Density, Target, values_at
from maxid_jax.errors import InputError, positive_integer, unknown_name
from maxid_jax.inference.bootstrap.samples import generator_of
from maxid_jax.notes import Note, warn
from maxid_jax.precision import require_float64
from maxid_jax.progress import Progress, reporting
from maxid_jax.simulation.sources import Source
from maxid_jax.spatial.sites import Sites

_OPTIONS = ("priors", "adjustment", "point_mass", "chains", "draws", "warmup", "target_accept", "max_tree_depth")
_CURVE_POINTS = 100
# The share of draws within a tenth of a standard deviation of a cut, when it takes about 10% off a normal law.
_PILED_UP = 0.02


def sample(
    key: Array,
    model: Source,
    u: ArrayLike | None = None,
    sites: Sites | None = None,
    *,
    priors: Priors | None = None,
    adjustment: str | None = "auto",
    point_mass: float | None = None,
    chains: int = 4,
    draws: int = 500,
    warmup: int = 100,
    target_accept: float = 0.8,
    max_tree_depth: int = 8,
    sampler: str = "surrogate",
    progress: Progress = True,
    **fit_options: Any,
) -> Posterior:
    """Draw from the posterior with NUTS, started at the fit and with a mass matrix from its sandwich.

    A pairwise likelihood is adjusted as in Ribatet, Cooley and Davison (2012), so that the posterior is as wide as the
    sandwich. Draws that should not be trusted are returned with a warning; their `notes` say why, and what to try.

    Args:
        key: A JAX random key.
        model: A name or a model, with `u` and `sites`; or alone, a fit or any source that has one.
        u: Uniform data, replicates by sites.
        sites: Their places.
        priors: NumPyro distributions by parameter name, in place of `default_priors`. "1/c" names a reciprocal.
        adjustment: "curvature", "magnitude" or "none". "auto" is the first, or the last for a full likelihood.
        point_mass: A prior probability of max-stability. The result's `max_stability` is then the posterior one,
            and the draws are those given that the model is not max-stable.
        chains: The number of chains.
        draws: The draws that each chain keeps.
        warmup: The transitions of each chain that tune the sampler and are dropped.
        target_accept: The mean acceptance rate to which the step size is tuned.
        max_tree_depth: The most doublings of a trajectory.
        sampler: With "surrogate", trajectories follow a polynomial and the true likelihood corrects every one.
            "numpyro" is plain `numpyro.infer.NUTS`, which is slower. Both draw from the same posterior.
        progress: Show long work on standard error; or a function of the numbers of transitions done and wanted.
        **fit_options: Those of `fit`, such as `cutoff`, `fixed`, `censor`, `lags` and `likelihood`.

    Returns:
        The draws with their diagnostics.

    Examples:
        >>> sites = mx.Sites.from_xy([0.0, 0.2, 0.5, 1.0])
        >>> u = mx.simulate(jax.random.key(0), mx.make_model("gaussian_copula"), sites, n=100)
        >>> fit = mx.fit("gaussian_copula", u, sites, fixed={"smoothness": 1.0})
        >>> posterior = mx.bayes.sample(jax.random.key(1), fit, chains=1, draws=50, warmup=10, progress=False)
        >>> list(posterior.summary().index)
        ['range']
    """
    require_float64()
    rng = generator_of(key)
    settings = checked_settings(chains, draws, warmup, target_accept, max_tree_depth)
    checked_adjustment(adjustment)
    if not isinstance(sampler, str) or sampler not in SAMPLERS:
        raise unknown_name("sampler", sampler, SAMPLERS)
    if point_mass is not None:
        require_share("point_mass", point_mass)
    fit = fit_for(model, u, sites, fit_options, (*_OPTIONS, "sampler", "progress"), progress)
    if point_mass is not None:
        evidence.require_departure(fit)
    with reporting(progress, f"NUTS, {fit.label}") as report:
        problem = Problem.of(fit, priors, beside_point_mass=point_mass is not None)
        adjustment = checked_adjustment(adjustment, problem.likelihood.composite)
        target = Target.of(problem, problem.sandwich.adjustment(adjustment))
        z, stats, step_size = SAMPLERS[sampler](Density(target, problem.likelihood), settings, rng, report)
    values = values_at(target, z)
    samples, rows = {name: values[..., i] for i, name in enumerate(fit.free)}, values.reshape(-1, len(fit.free))
    verdict = None
    if point_mass is not None:
        # A function given as `progress` counts transitions, so it is not called again here.
        with reporting(False if callable(progress) else progress, evidence.TASK) as report:
            verdict = evidence.weigh(problem, adjustment, point_mass, evidence.DRAWS, rng, report)
    notes = [
        *convergence_notes(samples, stats.diverging, stats.tree_depth >= max_tree_depth),
        *problem.fit_notes(),
        *_limit_notes(problem, rows),
        *problem.accuracy_notes(rows),
        *(verdict.notes if verdict else ()),
    ]
    if notes:
        warn(Note("doubtful_posterior", f"The posterior of {fit.label} is in doubt."), *notes)
    return Posterior(
        samples=samples,
        fit=fit,
        adjustment=adjustment,
        priors={name: describe(prior) for name, prior in problem.priors.items()},
        prior_curves={name: _prior_curve(problem, target, i, rows[:, i]) for i, name in enumerate(fit.free)},
        sample_stats=stats._asdict(),
        step_size=step_size,
        warmup=settings.warmup,
        max_stability=verdict,
        notes=tuple(notes),
    )


def checked_settings(chains: int, draws: int, warmup: int, target_accept: float, max_tree_depth: int) -> Settings:
    require_share("target_accept", target_accept)
    if positive_integer("max_tree_depth", max_tree_depth) > DEEPEST_TREE:
        raise InputError(f"max_tree_depth can be at most {DEEPEST_TREE}; got {max_tree_depth}.")
    counts = [("chains", chains, 1), ("draws", draws, 4), ("warmup", warmup, 0)]
    chains, draws, warmup = (positive_integer(*count) for count in counts)
    return Settings(chains, draws, warmup, float(target_accept), int(max_tree_depth))


def _limit_notes(problem: Problem, rows: Floats) -> list[Note]:
    """The posterior is cut where a fit's search or a penalised-complexity prior ends. Say so if the draws get there."""
    fit, chart, notes = problem.fit, problem.sandwich.chart, []
    w = np.array([chart.coordinates(row) for row in rows])
    floors = fit.model.family.floors(fit.data.largest_x)
    for i, name in enumerate(fit.free):
        domain, (key, prior) = fit.model.domains[name], problem.prior_of(name)
        if domain.search is None or domain.period is not None:
            continue
        ends = [(chart.lower[i], domain.search[0], domain.low), (chart.upper[i], domain.search[1], domain.high)]
        cuts = [
            end
            for end, limit, natural in ends
            if domain.distance or not (abs(limit - natural) < 2e-3 or natural == domain.max_stable_at or name in floors)
        ]
        if isinstance(prior, PCPrior):
            far = prior.curve.largest if key == name else 1 / prior.curve.largest
            cuts.append(chart.coordinates(np.where(np.arange(len(fit.free)) == i, far, rows[0]))[i])
        near = (np.abs(w[:, i, None] - np.array(cuts)) < 0.1 * w[:, i].std()).any(axis=1)
        if near.mean() > _PILED_UP:
            text = (
                f"The draws of {name} reach about {np.median(rows[near, i]):.3g}, where its search or its prior ends "
                "and the posterior is cut off. Give it a prior of your own, or fix it."
            )
            notes.append(Note("cut_off", text))
    return notes


def _prior_curve(problem: Problem, target: Target, place: int, draws: Floats) -> PriorCurve:
    """The prior's density around the draws, which can be saved where a user's distribution cannot."""
    domain = problem.fit.model.domains[problem.fit.free[place]]
    logarithmic = bool(domain.distance or (domain.low == 0 and not domain.closed[0] and draws.max() > 30 * draws.min()))
    low, high = np.quantile(np.log(draws) if logarithmic else draws, [0.001, 0.999])
    ends = np.array([low, high]) + 0.6 * (high - low) * np.array([-1, 1])
    if domain.max_stable_at == domain.low and not logarithmic:
        ends[0] = domain.low
    ends = np.clip(np.exp(ends) if logarithmic else ends, *target.supports[:, place])
    grid = (np.geomspace if logarithmic else np.linspace)(ends[0], ends[1], 2 * _CURVE_POINTS + 1)[1::2]
    return PriorCurve(grid, np.exp(_log_density(target.densities[place], grid)), logarithmic)


@jax.jit
def _log_density(density: LogDensity, grid: Array) -> Array:
    return jax.vmap(density)(grid)
