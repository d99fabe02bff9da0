"""Ranking fits by CLIC*."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from maxid_jax.errors import InputError, list_some
from maxid_jax.inference.observations import Observations
from maxid_jax.inference.result import Fit, fit_of, fits_of
from maxid_jax.notes import Note, kind_of, warn
from maxid_jax.simulation.sources import Source


def compare(fits: Iterable[Source] | Mapping[str, Source] | Source) -> pd.DataFrame:
    """Rank fits by CLIC*, the information criterion that goes with the sandwich of equation (28) of the paper.

    Args:
        fits: Fits that share their data, pairs, censoring and kind of likelihood. A dict's keys replace their labels.
            A selection or an analysis in the list stands for its best fit, and by itself for all of its candidates
            that are censored as that one is.

    Returns:
        A row for each fit, the best (lowest CLIC*) first. `above_best` is its CLIC* less the best, and NaN for a
        fit whose likelihood is unbounded, which comes last. A parameter of your own
        that is named like another column gets the suffix `_estimate`.

    Examples:
        >>> sites = mx.Sites.from_xy(np.random.default_rng(0).uniform(size=(6, 2)))
        >>> u = mx.simulate(jax.random.key(0), mx.make_model("padoan"), sites, n=100)
        >>> result = mx.fit("padoan", u, sites)
        >>> held = mx.fit("padoan", u, sites, fixed={"range": 50.0})
        >>> mx.compare({"held": held, "free": result})["model"].tolist()
        ['free', 'held']
    """
    if isinstance(fits, Fit):
        raise InputError("compare takes a list of fits.")
    if isinstance(fits, Iterable):
        listed = [fit_of(one) for one in (fits.values() if isinstance(fits, Mapping) else fits)]
    else:
        best = fit_of(fits)
        listed = [fit for fit in fits_of(fits) if fit.data.same_as(best.data)]
    require_comparable(listed)
    if isinstance(fits, Mapping):
        listed = [replace(fit, label=str(label)) for label, fit in zip(fits, listed, strict=True)]
    columns = ("clic_star", "loglik", "trace", "clic", "converged")
    criteria = pd.DataFrame({"model": fit.label} | {name: getattr(fit, name) for name in columns} for fit in listed)
    ranked = criteria["clic_star"].mask(unbounded := np.array(list(map(is_unbounded, listed))))
    criteria.insert(2, "above_best", ranked - ranked.min())
    if unbounded.any():
        names = list_some(criteria["model"][unbounded])
        warn(Note("unbounded", f"The likelihood of {names} has no upper bound, so it is not ranked. See its notes."))
    estimates = pd.DataFrame(fit.params for fit in listed)
    table = criteria.join(estimates.rename(columns={name: f"{name}_estimate" for name in criteria}))
    return table.sort_values(["above_best", "clic_star"], kind="stable", ignore_index=True)


def is_unbounded(fit: Fit) -> bool:
    """Whether the likelihood grows without limit at the estimate, so that its value there means nothing."""
    return "unbounded" in map(kind_of, fit.notes)


def _explained(fit: Fit) -> Observations:
    """The data whose likelihood `loglik` is: the maxima for a one-step fit."""
    maxima = fit.margin_share.maxima if fit.margin_share and fit.one_step else None
    return fit.data if maxima is None else replace(fit.data, u=maxima)


def require_comparable(fits: list[Fit]) -> None:
    if not fits:
        raise InputError("There are no fits to compare.")
    for fit in fits:
        alike = (fit.likelihood, fit.one_step) == (fits[0].likelihood, fits[0].one_step)
        if not alike or not (fit is fits[0] or _explained(fit).same_as(_explained(fits[0]))):
            raise InputError(
                f"The fits of {fits[0].label} and {fit.label} differ in their data, pairs, weights, censoring or kind "
                "of likelihood, so their likelihoods cannot be compared."
            )
