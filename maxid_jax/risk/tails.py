"""The tail dependence of two sites."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from maxid_jax.errors import InputError
from maxid_jax.margins.result import Margins, TimeCovariates, Times, reduced_levels
from maxid_jax.models.family import Family
from maxid_jax.models.model import Model
from maxid_jax.models.tail_limits import TailLimits
from maxid_jax.notes import warn
from maxid_jax.numerics.batching import map_rows
from maxid_jax.risk.probabilities import Result, exceedance_probability, joint_exponent
from maxid_jax.risk.subject import Subject, model_at, models_of, rows_in_a_year
from maxid_jax.simulation.sources import ModelSet, Source
from maxid_jax.spatial.dependence import Dependence
from maxid_jax.spatial.sites import Sites


def chi(
    model: Source,
    distance: ArrayLike | Sites,
    u: ArrayLike | None = None,
    *,
    level: ArrayLike | None = None,
    period: ArrayLike | None = None,
    margins: Margins | None = None,
    time: Times = None,
    time_covariates: TimeCovariates = None,
) -> Result:
    """χ(u) = P(U₁ > u | U₂ > u) for two sites this far apart; without `u`, its limit χ as u tends to 1.

    The limit is the paper's equation (8).

    Args:
        model: Any source. A selection or an analysis gives the weighted mean over its members.
        distance: A number or an array. Where direction or place matters, give the two `Sites` in its place.
        u: The levels on the uniform scale, which broadcast with `distance`.
        level: In place of `u`, for two `Sites`, a level on the data's scale. The result is then the chance that the
            first exceeds it, given that the second does.
        period: In place of `u`, each site's return period in years. With a distance in place of two `Sites`, the
            blocks are taken as independent.
        margins: The margins for `level`; by default, the source's.
        time: When, if the margins or the dependence change.
        time_covariates: The covariates at that time.

    Returns:
        A number or an array.

    Examples:
        >>> round(mx.chi(mx.make_model("gaussian_copula"), 99.0, u=0.9), 2)
        0.1
    """
    models = models_of(model, None, margins, distance, u)
    if sum(one is not None for one in (u, level, period)) > 1:
        raise InputError("Give at most one of u, level and period.")
    if level is not None or (period is not None and isinstance(distance, Sites)):
        if not isinstance(distance, Sites):
            raise InputError("A level on the data's scale needs the two Sites in place of their distance.")
        event: dict[str, Any] = {"level": level, "period": period, "time": time, "time_covariates": time_covariates}
        both = np.asarray(exceedance_probability(models, _two(distance), at_least=2, **event))
        second = -np.expm1(-Subject.of(models, distance, **event).exponents()[..., 1]).mean(axis=1)
        if not second.all():
            raise InputError("The second site never exceeds that level, which lies beyond the end of its fitted law.")
        return _plain(np.minimum(both / second.reshape(both.shape), 1.0))
    if period is not None:
        u = np.exp(-np.exp(-reduced_levels(period, rows_in_a_year(models))[1])).reshape(np.shape(period))
    if u is None:
        return _weighted(lambda one: _limits(one, distance)[0], models, time, time_covariates)
    return _weighted(lambda one: _chi_at(one, distance, u), models, time, time_covariates)


def eta(
    model: Source, distance: ArrayLike | Sites, *, time: Times = None, time_covariates: TimeCovariates = None
) -> Result:
    """The coefficient of tail dependence η: P(U₁ > u, U₂ > u) falls like (1 - u)^(1/η).

    It is the η of the paper's equation (31), after Ledford and Tawn (1996).

    Args:
        model: Any source. A selection or an analysis gives the weighted mean over its members.
        distance: A number or an array, or the two `Sites`.
        time: When, if the dependence changes.
        time_covariates: The covariates at that time.

    Returns:
        A number or an array: 1/2 for independent sites, and 1 for asymptotically dependent ones.

    Examples:
        >>> round(mx.eta(mx.make_model("gaussian_copula"), 99.0), 2)
        0.5
    """
    return _weighted(
        lambda one: _limits(one, distance)[1], models_of(model, None, None, distance), time, time_covariates
    )


def _weighted(function: Callable[[Model], Result], models: ModelSet, time: Times, covariates: TimeCovariates) -> Result:
    warn(*models.failed_checks)
    values = np.array([one.weight * function(model_at(one.model, time, covariates)) for one in models.members])
    return _plain(values.sum(axis=0))


def _chi_at(model: Model, distance: ArrayLike | Sites, u: ArrayLike) -> Result:
    if not isinstance(distance, Sites):
        exponent = np.asarray(model.pair_exponent(u, u, distance))  # type: ignore[arg-type]
    elif (exponent := np.asarray(joint_exponent(model, _two(distance), u))).shape != np.shape(u):
        raise InputError("χ(u) has one level for both sites: u must be a number or a list.")
    return _plain(np.clip(2 + np.expm1(-exponent) / (1 - np.asarray(u, dtype=float)), 0.0, 1.0))


def _limits(model: Model, distance: ArrayLike | Sites) -> tuple[Result, Result]:
    if isinstance(distance, Sites):
        shape: tuple[int, ...] = ()
        separations = model.dependence.lags(_two(distance), np.array([0]), np.array([1]))
    else:
        try:
            values = np.asarray(distance, dtype=float)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if not (values.size and np.all(np.isfinite(values) & (values >= 0))):
            raise InputError(f"A distance must be a finite number that is not negative; got {distance!r}.")
        shape, separations = values.shape, model.dependence.lags_at(values.ravel())  # type: ignore[arg-type]
    limits = map_rows(_tail_limits, (model.family, model.dependence), separations)
    return _plain(np.reshape(np.asarray(limits.chi), shape)), _plain(np.reshape(np.asarray(limits.eta), shape))


def _tail_limits(parts: tuple[Family, Dependence], separations: Array) -> TailLimits:
    return parts[0].tail_limits(parts[0].link(parts[1], separations))


def _two(sites: Sites) -> Sites:
    if len(sites) != 2:
        raise InputError(f"χ and η concern two sites; got {len(sites)}. Choose them with sites.select([a, b]).")
    return sites


def _plain(values: np.ndarray) -> Result:
    return values if values.ndim else float(values)
