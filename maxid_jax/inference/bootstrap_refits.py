"""Refits that share their tables.

For small data nearly all the time of a fit goes into the model's tables, which depend only on the parameters. So a
refit nears its optimum on a lattice, whose tables are kept, and takes its Hessian from the nearest lattice point. The
last steps and the check use the exact gradient. A refit that fails the check is made again in the ordinary way.
"""

from functools import lru_cache
from typing import Any

import jax
import numpy as np

from maxid_jax.inference import terms as kernel
from maxid_jax.inference.fitting import _result, refit
from maxid_jax.inference.observations import Observations
from maxid_jax.inference.optimiser import TOLERANCE, Point, climb
from maxid_jax.inference.pairwise import PairwiseLikelihood
from maxid_jax.inference.result import Fit
from maxid_jax.inference.sandwich import inverse
from maxid_jax.inference.search import Optimum, Search
from maxid_jax.inference.verdict import judge
from maxid_jax.models.model import Model
from maxid_jax.spatial.sites import Floats

# In the search's coordinates, where a Hessian changes by about this share from one lattice point to the next.
_WIDEST_SPACING = 1 / 32
# The lattice is left when a step promises less than this, doubled, in log-likelihood.
_NEAR_ENOUGH = 0.2


@lru_cache(maxsize=128)
def _kept_tables(family: Any, values: tuple[float, ...], order: int) -> Any:
    own = np.array(values)
    return kernel.tabulate(family, own, kernel.plan_tables(family, own), order, False)


class _SharingLikelihood(PairwiseLikelihood):
    """It keeps its tables while `on_lattice`."""

    def __init__(self, model: Model, data: Observations) -> None:
        super().__init__(model, data)
        self.on_lattice, self._afresh = False, self._evaluate
        self._on_device = jax.device_put((self.lags, kernel.Terms.of(-np.log(data.u), data.pairs, data.censor)))
        self._evaluate = lambda theta, order: (self._from_kept if self.on_lattice else self._afresh)(theta, order)

    def _from_kept(self, theta: Floats, order: int) -> Any:
        family, (lags, terms) = self.structure.children()[0], self._on_device
        tables = _kept_tables(family, tuple(theta[: family.num_leaves]), order)
        links = kernel.link_pairs(self.structure, theta, lags, order)
        return kernel.sum_terms(tables, links, theta, terms, family.num_leaves, order)


def quick_refit(original: Fit, u: Floats) -> Fit:
    """`refit`, to the same tolerance. Its J, and so its standard errors, are good to a few per cent."""
    if original.likelihood != "pairwise" or original.model.family.floors(1.0):
        return refit(original, u)
    data = original.data.with_values(u)
    data.require_fittable(len(original.free))
    likelihood = _SharingLikelihood(original.model, data)
    search = Search(likelihood, original.model, original.free)
    point = _LatticeClimb(search, likelihood, original).summit()
    verdict = judge(search.problem, point, search.coordinates)
    if np.isfinite(point.value):
        result = _result(search, Optimum(point, verdict), original.lags, original.likelihood, None)
        if result.converged or ran_to_a_limit(result):
            return result
    return refit(original, u)


def ran_to_a_limit(fit: Fit) -> bool:
    """Whether a fit failed only in that a parameter reached a limit of its search, with the others at their optimum.

    Such an estimate belongs to the tail of the estimator's law, and leaving it out would bias what remains.
    """
    if fit.converged or fit.unidentified or not fit.at_boundary:
        return False
    domains, values, floors = fit.model.domains, fit.params, fit.model.family.floors(fit.data.largest_x)
    if any(domains[name].distance or values[name] < 1.01 * floors.get(name, -np.inf) for name in fit.at_boundary):
        return False
    inner = np.array([name not in fit.at_boundary for name in fit.free])
    gradient = fit.scores.sum(axis=0)[inner]
    gain = gradient @ inverse(fit.J[np.ix_(inner, inner)]) @ gradient / fit.n_replicates
    return bool(gain <= 10 * TOLERANCE * fit.data.pairs.weight.mean())


class _LatticeClimb:
    def __init__(self, search: Search, likelihood: _SharingLikelihood, original: Fit) -> None:
        self.problem, self.likelihood = search.problem, likelihood
        self.start, places = search.start_at(original.params), search.coordinates.places
        slopes = search.coordinates.chain(self.start)[0][places]
        curvature = np.abs(np.diag(slopes.T @ original.J @ slopes)) * original.n_replicates / likelihood.unit
        # A step of the lattice costs little in likelihood; powers of two let different fits share its points.
        self.spacing = np.minimum(2 ** np.floor(np.log2(np.maximum(curvature, 1.0) ** -0.5)), _WIDEST_SPACING)
        self.shared = np.array(places) < likelihood.structure.children()[0].num_leaves
        self.anchor: Point

    def summit(self) -> Point:
        near = climb(self.problem._replace(evaluate=self._on_lattice), self.start, _NEAR_ENOUGH)
        self.anchor = self._on_lattice(near.w, 2)
        return climb(self.problem._replace(evaluate=self._with_anchors_hessian), self.anchor.w, 5 * TOLERANCE)

    def _on_lattice(self, w: Floats, order: int) -> Point:
        snapped = np.where(self.shared, np.round(w / self.spacing) * self.spacing, w)
        snapped = np.where((w <= self.problem.lower) | (w >= self.problem.upper), w, snapped)
        self.likelihood.on_lattice = True
        point = self.problem.evaluate(np.clip(snapped, self.problem.lower, self.problem.upper), order)
        self.likelihood.on_lattice = False
        return point

    def _with_anchors_hessian(self, w: Floats, order: int) -> Point:
        if np.abs(w - self.anchor.w).max() > 1.5 * _WIDEST_SPACING:
            self.anchor = self._on_lattice(w, 2)
        point = self.anchor if np.array_equal(w, self.anchor.w) else self.problem.evaluate(w, order)
        return point._replace(outer=self.anchor.information, information=self.anchor.information)
