"""What estimating the margins adds to each replicate's score.

A replicate moves the margins, these move every uniform value, and those move the gradient. A censored value moves with
its level: the threshold on the data's scale may be taken as fixed, since the mean score is 0 at any threshold.
"""

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError
from maxid_jax.inference.likelihoods.base import Likelihood
from maxid_jax.inference.observations import Observations
from maxid_jax.inference.result import Fit
from maxid_jax.margins.gev.law import GEV
from maxid_jax.margins.law import CensoredLaw
from maxid_jax.margins.result import Margins


def margins_of(fit: Fit) -> str:
    """One of "given" (with the fit), "ranks", "gev" and "known"."""
    if fit.margin_share is not None:
        return "ranks" if fit.margin_share.as_ranks else "given"
    return fit.apparent_margins if fit.data.origin == "uniform" else "ranks"


def margin_scores(likelihood: Likelihood, theta: Floats, places: list[int], kind: str) -> Floats:
    """Each replicate's effect, by way of margins of this kind, on the gradient in the parameters at these places."""
    data, slopes = likelihood.data, value_slopes(likelihood, theta, places)
    if kind == "given" and data.margins is not None:
        if isinstance(influence := data.source.influence, InputError):
            raise influence
        return influence @ slopes_in_coefficients(data.margins, data.record.frame, data, slopes)
    return through_each_site(data, slopes, kind)


def value_slopes(likelihood: Likelihood, theta: Floats, places: list[int]) -> Floats:
    """∂²ℓ/∂y∂θ for each value's y = -log(-log u): replicates by sites by the parameters at these places."""
    return likelihood.value_slopes(theta, places)[..., places]


def slopes_in_coefficients(margins: Margins, maxima: pd.DataFrame, data: Observations, slopes: Floats) -> Floats:
    """∂²ℓ/∂coefficients∂θ, from `value_slopes`."""
    law, design = margins.law_at(maxima), margins.design(maxima)
    params = np.stack([matrix @ margins.coefficients for matrix in design], axis=-1)
    # A censored value stands at its level, and a coarsely rounded one at the middle of its probability.
    values = maxima.to_numpy().ravel()
    raised = (data.u < data.levels).ravel() | ((law.width > 0) & ~np.isnan(values) & ~law.censored(values))
    if raised.any():
        y = -np.log(-np.log(np.fmax(data.u, np.maximum(data.levels, 1e-300)))).ravel()
        values = np.where(raised, law.unreduced(y, params), values)
    by_params, flat = law.reduced_derivatives(values, params)[0], slopes.reshape(len(values), -1)
    return np.sum([matrix.T @ (row[:, None] * flat) for matrix, row in zip(design, by_params, strict=True)], axis=0)


def through_each_site(data: Observations, slopes: Floats, kind: str) -> Floats:
    """The scores that "ranks" add, or a "gev" law fitted at each site."""
    total, through = np.zeros((len(slopes), slopes.shape[-1])), _through_ranks if kind == "ranks" else _through_gev
    for site in np.union1d(data.pairs.first, data.pairs.second):
        present = ~np.isnan(data.u[:, site])
        total[present] += through(data.u[present, site], data.levels[site], slopes[present, site])
    return total


def _through_ranks(u: Floats, level: float, slopes: Floats) -> Floats:
    """A value raises the rank of every value above it, and by half that of its ties."""
    order, at = np.argsort(u), np.maximum(u, level)
    by_u = (slopes / (-at * np.log(at))[:, None])[order]
    from_here_up = np.append(np.cumsum(by_u[::-1], axis=0)[::-1], np.zeros((1, by_u.shape[1])), axis=0)
    below, to_ties = (np.where(u <= level, 0, np.searchsorted(u[order], u, side)) for side in ("left", "right"))
    effects = (from_here_up[below] + from_here_up[to_ties]) / 2
    return (effects - effects.mean(axis=0)) / len(u)


def _through_gev(u: Floats, level: float, slopes: Floats) -> Floats:
    """The data's shape is unknown here and matters little, so the law is taken at shape 0."""
    y, standard = -np.log(-np.log([u, np.maximum(u, level)])), np.zeros(3)
    law = CensoredLaw(GEV(), y[0].min() if level >= u.min() and np.sum(u == u.min()) > 1 else -np.inf)
    scores = law.derivatives(y[0], standard)[0]
    return scores.T @ np.linalg.pinv(scores @ scores.T) @ law.reduced_derivatives(y[1], standard)[0] @ slopes
