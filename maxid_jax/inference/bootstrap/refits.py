"""Refits that share their tables.

For small data nearly all the time of a fit goes into the model's tables, which depend only on the parameters. So a
refit nears its optimum on a lattice, whose tables are kept, and takes its Hessian from the nearest lattice point. The
last steps and the check use the exact gradient. A refit that fails the check is made again in the ordinary way.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.inference.fitting import fit_at, refit
from maxid_jax.inference.likelihoods.base import Sums
from maxid_jax.inference.likelihoods.catalogue import likelihood_named
from maxid_jax.inference.likelihoods.pairwise import PairwiseLikelihood, tables_for
from maxid_jax.inference.result import Fit, estimates_at
from maxid_jax.inference.sandwich import inverse, variability
from maxid_jax.inference.search.convergence import judge
from maxid_jax.inference.search.optimiser import TOLERANCE, Point, lbfgs_ascent
from maxid_jax.inference.search.search import Optimum, Search

# In the search's coordinates, where a Hessian changes by about this share from one lattice point to the next.
_WIDEST_SPACING = 1 / 32
# The lattice is left when a step promises less than this, doubled, in log-likelihood.
_NEAR_ENOUGH = 0.2


_kept_tables = lru_cache(maxsize=256)(tables_for)


class _ScoredLikelihood(PairwiseLikelihood):
    """Any step of a refit may be its last, so each gives the replicates' scores."""

    def totals(self, theta: Floats, order: int, moving: Sequence[int] | None = None) -> Sums:
        return self.sums_in(theta, order, moving, by_replicate=True)


def quick_refit(original: Fit, u: Floats) -> tuple[Fit, Floats]:
    """`refit` to the same tolerance but with only a rough J, and its `studentising_errors`."""
    if likelihood_named(original.likelihood).has_pair_terms and not original.model.family.floors(1.0):
        data = original.data.with_values(u)
        data.require_fittable(len(original.free))
        likelihood = _ScoredLikelihood(original.model, data)
        search = Search(likelihood, original.model, original.free)
        point = _LatticeClimb(search, likelihood, original).summit()
        if np.isfinite(point.value):
            optimum = Optimum(point, judge(search.problem, point, search.coordinates))
            result = fit_at(search, optimum, original.lags)
            if result.converged or ran_to_a_limit(result):
                back = estimates_at(search.model, search.coordinates, point.w)[1]
                return result, _errors(
                    result, likelihood.unit * back.T @ point.outer @ back, likelihood.unit * point.scores @ back
                )
    result = refit(original, u)
    return result, studentising_errors(result)


def studentising_errors(fit: Fit) -> Floats:
    """Sandwich errors with known margins, and with the outer products of the terms' scores for J.

    Unlike the Hessian, these need no second-order tables, are steady along a ridge, and do not jump at a boundary.
    """
    likelihood, theta, places = likelihood_named(fit.likelihood)(fit.model, fit.data), fit.model.vector(), fit.places
    if likelihood.has_pair_terms and isinstance(likelihood, PairwiseLikelihood):
        sums = likelihood.sums_in(theta, 1, places, by_replicate=True)
    else:
        sums = likelihood.sums(theta, 1)
    return _errors(fit, sums.outer[np.ix_(places, places)], sums.scores[:, places])


def _errors(fit: Fit, outer: Floats, scores: Floats) -> Floats:
    bread = inverse(outer)
    return np.sqrt(fit.n_replicates * np.diag(bread @ variability(scores, fit.lags) @ bread))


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
    def __init__(self, search: Search, likelihood: PairwiseLikelihood, original: Fit) -> None:
        self.problem, self.lattice = search.problem, search.objective(likelihood.changed(tables=_kept_tables))
        self.start, places = search.start_at(original.params), search.coordinates.places
        slopes = search.coordinates.chain(self.start)[0][places]
        curvature = np.abs(np.diag(slopes.T @ original.J @ slopes)) * original.n_replicates / likelihood.unit
        # A step of the lattice costs little in likelihood; powers of two let different fits share its points.
        self.spacing = np.minimum(2 ** np.floor(np.log2(np.maximum(curvature, 1.0) ** -0.5)), _WIDEST_SPACING)
        self.shared = np.array(places) < original.model.structure.tree.children()[0].num_leaves
        self.anchor: Point

    def summit(self) -> Point:
        near = lbfgs_ascent(self.lattice._replace(evaluate=self._on_lattice), self.start, _NEAR_ENOUGH)
        self.anchor = self._on_lattice(near.w, 2)
        return lbfgs_ascent(self.problem._replace(evaluate=self._with_anchors_hessian), self.anchor.w, 5 * TOLERANCE)

    def _on_lattice(self, w: Floats, order: int) -> Point:
        snapped = np.where(self.shared, np.round(w / self.spacing) * self.spacing, w)
        snapped = np.where((w <= self.problem.lower) | (w >= self.problem.upper), w, snapped)
        return self.lattice.evaluate(np.clip(snapped, self.problem.lower, self.problem.upper), order)

    def _with_anchors_hessian(self, w: Floats, order: int) -> Point:
        if np.abs(w - self.anchor.w).max() > 1.5 * _WIDEST_SPACING:
            self.anchor = self._on_lattice(w, 2)
        point = self.anchor if np.array_equal(w, self.anchor.w) else self.problem.evaluate(w, order)
        return point._replace(information=self.anchor.information, sensitivity=self.anchor.information)
