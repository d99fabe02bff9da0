"""Fitting a model to uniform data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import maxid_jax as mx
from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError
from maxid_jax.frames import Table
from maxid_jax.frames.times import TimeCovariates
from maxid_jax.inference.likelihoods.base import Devices
from maxid_jax.inference.likelihoods.catalogue import likelihood_named
from maxid_jax.inference.likelihoods.pairwise import require_above_floors
from maxid_jax.inference.observations import Censor, Observations
from maxid_jax.inference.observing import censored_at, observe
from maxid_jax.inference.result import Fit, MaxStableCase, estimates_at
from maxid_jax.inference.sandwich import automatic_lags, checked_lags, variability
from maxid_jax.inference.search.convergence import cautions, floor_cautions
from maxid_jax.inference.search.rivals import against_rivals
from maxid_jax.inference.search.search import Optimum, Search, better_of
from maxid_jax.margins.piles.detection import pile_levels
from maxid_jax.margins.result import Margins
from maxid_jax.models.catalogue import make_model
from maxid_jax.models.model import Model
from maxid_jax.notes import Note, warn
from maxid_jax.precision import require_float64
from maxid_jax.progress import Progress, reporting
from maxid_jax.spatial.catalogue import DependenceChoice
from maxid_jax.spatial.changing_range import changing_with, require_varying, row_values, spelt_out
from maxid_jax.spatial.sites import Sites
from maxid_jax.spatial.varying_range import slope_name


def fit(
    model: str | Model,
    u: Table,
    sites: Sites,
    *,
    cutoff: float | None = None,
    weights: ArrayLike | Callable[[Floats], ArrayLike] | None = None,
    neighbours: int | None = None,
    random_pairs: int | None = None,
    seed: int = 0,
    fixed: Mapping[str, float] | None = None,
    correlation: DependenceChoice = None,
    conditioned: bool = False,
    censor: Censor = None,
    lags: int | str = 0,
    likelihood: str = "pairwise",
    margins: Margins | str | None = None,
    time_covariates: TimeCovariates = None,
    one_step: bool = False,
    devices: Devices = None,
    label: str | None = None,
    progress: Progress = True,
) -> Fit:
    """Maximise the pairwise likelihood, check the optimum, and give sandwich standard errors.

    The likelihood is equation (20) of the paper. A fit that did not converge is returned with a
    warning; its `notes` say why, and what to try.

    Args:
        model: A name, or a model to start from. The start that the data suggest is tried as well.
        u: Uniform data, replicates by sites, NaN where missing. With `margins`, the data on their own scale.
        sites: Matched to the columns by name where both have names.
        cutoff: Use the pairs closer than this.
        weights: A weight for each pair: a matrix in the order of `sites`, or a function of distance.
        neighbours: Use each site's pairs with this many nearest sites.
        random_pairs: Use this many pairs, drawn at random.
        seed: Fixes that draw.
        fixed: Parameters to hold at given values.
        correlation: With a model's name, a correlation function in place of the powered exponential, or a dict of
            options. `{"range_covariates": {"altitude": 0, "time": 1968}}` lets the range vary and change.
        conditioned: With a finite-measure model's name, condition on at least one event.
        censor: Take values at or below this level as known only to be so: one level, or one for each site. A pile at
            a site's lowest value and the threshold of `margins` are censored in any case, unless this is False.
        lags: The lags of serial dependence that K allows for; "auto" chooses them, and takes none where it finds
            none. Rows must be in time order.
        likelihood: "pairwise", or "full" for a few sites.
        margins: Margins fitted to these data, or "ranks" to rank them. The standard errors then include the
            uncertainty of that step.
        time_covariates: Values by date or year, such as global temperature, for `range_covariates` to name. By default
            those in the formulas of `margins`.
        one_step: Go on to fit margins and dependence together; without `margins`, a GEV law for each site.
        devices: Split the likelihood's terms over JAX devices: "all", a number, or a list.
        label: The fit's name in comparisons and plots; by default, the model's.
        progress: Show long work on standard error; or a function of the steps done and wanted.

    Returns:
        The estimates, their uncertainty, the verdict on convergence and the data.

    Examples:
        >>> sites = mx.Sites.from_xy(np.random.default_rng(0).uniform(size=(6, 2)))
        >>> u = mx.simulate(jax.random.key(0), mx.make_model("padoan"), sites, n=100)
        >>> result = mx.fit("padoan", u, sites, margins="ranks", lags="auto")
        >>> result.converged, list(result.stderr)
        (True, ['range', 'smoothness'])
    """
    require_float64()
    if isinstance(model, Model) and (correlation is not None or conditioned):
        raise InputError("With a model as the start, give correlation= and conditioned= to make_model, not to fit.")
    start = model if isinstance(model, Model) else make_model(model, correlation=correlation, conditioned=conditioned)
    selection: dict[str, Any] = {
        "cutoff": cutoff,
        "weights": weights,
        "neighbours": neighbours,
        "random_pairs": random_pairs,
    }
    kind = likelihood_named(likelihood)
    if one_step and isinstance(margins, str) and margins == "ranks":
        raise InputError('one_step=True fits a law to the margins, so it cannot go with margins="ranks".')
    if one_step and margins is None:
        # By way of the package, which imports the fitting of margins only on use.
        margins = mx.fit_margins(u)
    data = observe(
        u,
        sites,
        margins,
        time_covariates=time_covariates,
        censor=censor,
        can_censor=kind.censors,
        seed=seed,
        **selection,
    )
    if one_step and data.margins is not None:
        from maxid_jax.inference.margins.one_step import fit_in_one_step, require_joint_fit

        require_joint_fit(data.margins, data, kind)
    with reporting(progress, f"Fitting {label or start.name}") as report:
        options: dict[str, Any] = {"fixed": fixed, "lags": lags, "likelihood": likelihood, "devices": devices}
        result = fit_observations(start, data, use_start=start is model, piles=False, **options)
        report(3, 4)
        if one_step and data.margins is not None:
            result = fit_in_one_step(result, data.margins)
        elif margins is not None:
            result = with_margins_errors(result, choose_lags=lags == "auto")
        report(4, 4)
    result = replace(result, label=label or result.label)
    if not result.converged:
        warn(Note("not_converged", f"The fit of {result.label} did not converge."), *result.notes)
    return result


def fit_observations(
    model: Model,
    data: Observations,
    *,
    fixed: Mapping[str, float] | None = None,
    lags: int | str = 0,
    likelihood: str = "pairwise",
    devices: Devices = None,
    use_start: bool = False,
    quick: bool = False,
    piles: bool = True,
) -> Fit:
    """`fit` for checked data, without its warning of a failure to converge.

    `quick` is for refits of like data: the optimum is checked as ever, but the model's values are trusted as the
    start, and there is no search for other maxima and no check of the tables. `piles` looks for piles to censor,
    which `observe` has done already.
    """
    if fixed is not None and not isinstance(fixed, Mapping):
        raise InputError(f'fixed must map names to values, as in fixed={{"smoothness": 1.0}}; got {fixed!r}.')
    kind, fixed = likelihood_named(likelihood), dict(fixed or {})
    model = model._with_dependence(data.anchored(model.dependence)).replace(**fixed)
    free = [name for name in model.names if name not in fixed]
    data.require_fittable(len(free))
    changing = [name for name in model.dependence.row_covariates if slope_name(name) in free]
    if changing:
        require_varying(changing, row_values(changing, data.record.index, data.record.time_covariates))
    if piles:
        data = censored_at(data, pile_levels(data.u), kind.censors)
    require_above_floors(model, data, fixed)
    lags = checked_lags(lags, len(data.u))
    search = Search(kind(model, data, devices), model, free)
    start = {name: float(value) for name, value in model.all_params.items()}
    optimum = search.best(start if use_start or quick else None, trust_start=quick)
    case = None
    if not quick:
        optimum, case = _compare_with_max_stable(search, optimum)
        optimum = against_rivals(search, optimum)
        error = search.likelihood.error(search.coordinates.theta(optimum.point.w))
        if not error <= search.likelihood.tolerance:
            optimum.verdict.fail(
                "inaccurate",
                f"At these parameters the likelihood's terms are accurate only to {error:.0e}. Fix the most extreme "
                "parameter at a milder value; for a κ of your own, enlarge its tables.",
            )
    result = fit_at(search, optimum, lags, case)
    trends: list[Note] = []
    if changing and not quick:
        from maxid_jax.inference.trends import marginal_trend_note

        trends += filter(None, [marginal_trend_note(data, changing, result.lags)])
        warn(*trends)
    return replace(result, notes=(*result.notes, *data.notes, *trends))


def with_margins_errors(result: Fit, *, choose_lags: bool = False) -> Fit:
    """The two steps after the sandwich: the margins' influence, and then the calibrated interval for β."""
    # Imported here, like the one-step fit and the test for trends, since a plain fit then needs none of SciPy.
    from maxid_jax.inference.calibration import calibrated
    from maxid_jax.inference.margins.propagation import propagate_margins

    return calibrated(propagate_margins(result, choose_lags=choose_lags))


def refit(original: Fit, u: Floats) -> Fit:
    """The same fit, with its censoring, to other uniform values at the same sites, quickly, from its estimate."""
    if original.one_step:
        raise InputError("A one-step fit cannot be refitted to uniform values. Bootstrap the two-step fit instead.")
    data = original.data.with_values(np.asarray(u, dtype=float))
    lags = min(original.lags, len(data.u) // 3)
    result = fit_observations(
        original.model, data, fixed=original.fixed, lags=lags, likelihood=original.likelihood, quick=True, piles=False
    )
    return replace(result, label=original.label)


def with_changing_range(
    original: Fit, covariates: str | Sequence[str] = "time", time_covariates: TimeCovariates = None
) -> Fit:
    """The same fit, with its pairs, censoring, map and label, but with a range that changes with these covariates."""
    if original.one_step:
        raise InputError("Give range_covariates to `fit` itself for a one-step fit.")
    data = original.data.with_covariates(time_covariates)
    columns = () if data.record.time_covariates is None else tuple(data.record.time_covariates)
    names = spelt_out([covariates] if isinstance(covariates, str) else covariates, columns)
    model = original.model._with_dependence(changing_with(original.model.dependence, names))
    result = fit_observations(
        model, data, fixed=original.fixed, lags=original.lags, likelihood=original.likelihood, piles=False
    )
    result = result if original.margin_share is None else with_margins_errors(result)
    return replace(result, label=original.label)


def _compare_with_max_stable(search: Search, optimum: Optimum) -> tuple[Optimum, MaxStableCase | None]:
    """Maximise at β = 0 as well, and search again from there if that is higher."""
    departures = search.coordinates.departures_from_max_stable
    name, value = next(iter(departures.items()), ("", np.inf))
    if len(departures) != 1 or name not in search.coordinates.free or not np.isfinite(value):
        return optimum, None
    face = search.on_face(name, value, optimum.point)
    if face.value > optimum.point.value:
        optimum = better_of([optimum, search.from_start(face.w)])
    case = MaxStableCase(name, search.coordinates.theta(face.w), face.value * search.likelihood.unit)
    return optimum, case if np.isfinite(face.value) else None


def fit_at(search: Search, optimum: Optimum, lags: int | str, case: MaxStableCase | None = None) -> Fit:
    (point, verdict), coordinates = optimum, search.coordinates
    data, unit = search.likelihood.data, search.likelihood.unit
    values = coordinates.values(point.w)
    lag_count = automatic_lags(point.scores) if isinstance(lags, str) else lags
    model, back = estimates_at(search.model, coordinates, point.w)
    scores = unit * point.scores @ back
    result = Fit(
        model=model,
        free=coordinates.free,
        loglik=point.value * unit,
        converged=verdict.converged,
        notes=(),
        at_boundary=tuple(verdict.at_boundary),
        unidentified=tuple(verdict.unidentified),
        J=unit * back.T @ np.asarray(point.sensitivity) @ back / len(data.u),
        K=variability(scores, lag_count),
        scores=scores,
        lags=lag_count,
        data=data,
        likelihood=search.likelihood.name,
        repeats=search.likelihood.repeats,
        max_stable_loglik=None if case is None else case.loglik,
        max_stable_case=case,
        evaluations=search.evaluations,
        label=search.model.name,
    )
    doubts = floor_cautions(coordinates, values, result.stderr) + cautions(data, point.scores, lag_count)
    return replace(result, notes=(*verdict.notes, *doubts))
