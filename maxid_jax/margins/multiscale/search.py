"""The likelihood of the multi-scale model, its maximum and its errors."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.margins.gev import likelihood as gev
from maxid_jax.margins.gev.law import GEV, from_l_moments, from_quartiles, inside_support
from maxid_jax.margins.law import Law
from maxid_jax.margins.newton import NewtonResult, maximise
from maxid_jax.margins.piles.detection import piled_sites
from maxid_jax.margins.sitewise.search import SiteLikelihoods

FEWEST_GROUPS = 4
_CENSORED_SHARE = 0.7
_FEWEST_UNCENSORED = 100


@dataclass(frozen=True)
class Powers(Law):
    """G^size for each value. A fourth parameter, the log extremal index, multiplies the sizes above 1."""

    sizes: Floats
    parameters = (*GEV.parameters, "log_extremal_index")

    def among(self, chosen: Flags) -> "Powers":
        return Powers(np.broadcast_to(self.sizes, chosen.shape)[chosen])

    def _log_power(self, params: Floats) -> Floats:
        return np.log(self.sizes) + params[..., 3:].sum(axis=-1) * (self.sizes > 1)

    def reduced(self, x: Floats, params: Floats) -> Floats:
        return gev.reduced(x, params) - self._log_power(params)

    def unreduced(self, y: Floats, params: Floats) -> Floats:
        return gev.unreduced(y + self._log_power(params), params)

    def log_density(self, x: Floats, params: Floats) -> Floats:
        return gev.log_density(x, params, self._log_power(params))

    def derivatives(self, x: Floats, params: Floats) -> tuple[Floats, Floats]:
        (scores, second), size = gev.derivatives(x, params, self._log_power(params)), params.shape[-1]
        scores[3] *= self.sizes > 1
        second[3] *= self.sizes > 1
        second[:3, 3] = second[3, :3]
        return scores[:size], second[:size, :size]

    def reduced_derivatives(self, x: Floats, params: Floats) -> tuple[Floats, Floats]:
        (first, second), size = gev.reduced_derivatives(x, params), params.shape[-1]
        first = np.concatenate([first, [-1.0 * (self.sizes > 1) * np.ones_like(first[0])]])
        return first[:size], np.pad(second, [(0, size - 3)] * 2 + [(0, 0)] * (second.ndim - 2))

    def tail_index(self, params: Floats) -> Floats:
        return params[..., 2]


def floor_levels(parts: list[Floats]) -> Floats:
    """Where to censor the sites that have a pile.

    The small amounts just above it follow no GEV law, and would outnumber the large ones and set the shape.
    """
    shortest, levels = parts[0], np.full(parts[0].shape[1], -np.inf)
    for site in np.flatnonzero(piled_sites(shortest)):
        column = shortest[np.isfinite(shortest[:, site]), site]
        others = np.sort(column[column > column.min()])
        share = min(_CENSORED_SHARE, 1 - _FEWEST_UNCENSORED / len(others))
        levels[site] = others[int(share * len(others))] if share > 0 else column.min()
    return levels


def search(likelihoods: SiteLikelihoods, base_count: int) -> NewtonResult:
    """The optimum with an extremal index of at most 1."""
    samples = likelihoods.samples
    best = NewtonResult(np.zeros((len(samples), 4)), np.zeros(len(samples)), np.zeros(len(samples), dtype=bool))
    base = samples[:, :base_count]
    for start in (from_l_moments(base), *(from_quartiles(base, shape) for shape in (0.0, 0.5))):
        which = np.flatnonzero(~best.converged)
        start[:, 2] = np.maximum(start[:, 2], -0.8)
        start = np.column_stack([inside_support(samples, start), np.full(len(samples), np.log(0.7))])
        for kept, new in zip(best, maximise(likelihoods, start[which], which), strict=True):
            kept[which] = new
    above = np.flatnonzero(best.params[:, 3] >= 0)
    held = maximise(likelihoods, best.params[above, :3], above)
    best.params[above, :3], best.params[above, 3] = held.params, 0.0
    pushes_on_bound = likelihoods.slopes(best.params[above], above)[0][:, 3] > -1e-6
    best.converged[above] = held.converged & pushes_on_bound
    return best


def jackknife_sandwich(
    likelihoods: SiteLikelihoods, params: Floats, on_bound: NDArray[np.bool_], groups: Indices, which: Indices
) -> tuple[Floats, NDArray[np.int64]]:
    """Covariances from leaving out each group by one Newton step, and each site's number of groups.

    With few groups the plain sandwich is too small, because the fit has absorbed part of each group's score.
    """
    member = np.eye(groups.max() + 1)[groups]
    seen = (np.isfinite(likelihoods.samples) @ member > 0).sum(axis=1)
    covariances = np.full((len(params), 4, 4), np.nan)
    which = which[seen[which] >= FEWEST_GROUPS]
    for part in likelihoods.parts(len(which)):
        sites = which[part]
        scores, second = (
            np.moveaxis(terms @ member, (-2, -1), (0, 1)) for terms in likelihoods.terms(params[sites], sites)
        )
        free = np.where(on_bound[sites, None], [1.0, 1.0, 1.0, 0.0], 1.0)[:, None]
        without = (second - second.sum(axis=1, keepdims=True)) * free[..., None] * free[..., None, :]
        shifts = (np.linalg.pinv(without, hermitian=True) @ (scores * free)[..., None])[..., 0] * free
        covariances[sites] = (1 - 1 / seen[sites, None, None]) * shifts.mT @ shifts
    return covariances, seen
