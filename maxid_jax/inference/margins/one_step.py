"""The one-step fit, of margins and dependence together.

J, K and the scores are the dependence's own. The margins' share of a replicate's score is what moves the estimate as
far as that replicate really does once the margins move too, so the fit's covariance is a block of the whole sandwich.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError
from maxid_jax.inference.likelihoods.base import Likelihood
from maxid_jax.inference.margins.terms import JointPart, MarginTerms
from maxid_jax.inference.observations import Observations
from maxid_jax.inference.result import MAX_COEFFICIENTS, Fit, MarginShare, estimates_at
from maxid_jax.inference.sandwich import inverse, variability
from maxid_jax.inference.search.convergence import Convergence, cautions, judge
from maxid_jax.inference.search.coordinates import Coordinates
from maxid_jax.inference.search.optimiser import TOLERANCE, Objective, Point, newton_ascent
from maxid_jax.margins.result import Margins
from maxid_jax.notes import joined


def require_joint_fit(margins: Margins, data: Observations, likelihood: type[Likelihood]) -> None:
    if not likelihood.has_pair_terms or data.censor is not None:
        raise InputError(
            "one_step=True needs the pairwise likelihood without censoring, and so without piles or thresholds. "
            "Leave it out: the errors still carry the margins' uncertainty."
        )
    if not margins.one_step_ready:
        raise InputError("one_step=True would undo the penalty, smoothing or L-moments of these margins. Leave it out.")
    if len(margins.coefficients) > MAX_COEFFICIENTS:
        raise InputError(
            f"The margins have {len(margins.coefficients):,} coefficients, and the limit of a one-step fit is "
            f"{MAX_COEFFICIENTS:,}. Describe them by formulas, or leave out one_step=True."
        )


class _JointSearch:
    """Over the dependence's coordinates, followed by the margins' coefficients in units of a large change."""

    def __init__(self, start: Fit, maxima: pd.DataFrame, margins: Margins) -> None:
        design = margins.design(maxima)
        self.terms = MarginTerms(start.model, start.data, maxima.to_numpy(), margins.law_at(maxima), design)
        # The lowest u moves with the margins, so no floor is fixed; the likelihood vanishes beyond it.
        self.coordinates = Coordinates(start.model, start.free, start.data, with_floors=False)
        self.origin, self.count = margins.coefficients, len(start.free)
        self.unit = float(start.data.pairs.weight.mean())
        named = dict(zip(margins.law.parameters, design, strict=True))
        if {"loc", "log_scale"} <= named.keys():
            named["loc"] = named["loc"].multiply(np.exp(-(named["log_scale"] @ self.origin))[:, None])
        scaled = [matrix.multiply(self.terms.present.reshape(-1, 1)) for matrix in named.values()]
        stacked = sparse.vstack(scaled, format="csr")
        sizes, axes = np.linalg.eigh((stacked.T @ stacked).toarray() / len(maxima))
        self.basis = axes / np.sqrt(sizes) @ axes.T
        unbounded = np.full(len(self.origin), np.inf)
        lower, upper = np.append(self.coordinates.lower, -unbounded), np.append(self.coordinates.upper, unbounded)
        self.problem = Objective(self._evaluate, lower, upper)
        self.evaluations = 0

    def coefficients(self, w: Floats) -> Floats:
        return self.origin + self.basis @ w[self.count :]

    def _evaluate(self, w: Floats, order: int) -> Point:
        self.evaluations += 1
        theta, coefficients = self.coordinates.theta(w[: self.count]), self.coefficients(w)
        first, second = self.coordinates.chain(w[: self.count])
        with np.errstate(all="ignore"):
            parts = [self.terms.densities(len(theta), coefficients)]
            if np.isfinite(parts[0].value):
                parts.append(self.terms.copula(theta, coefficients))
            total = JointPart._make(sum(entries) / self.unit for entries in zip(*parts, strict=True))
            chain = block_diag(first, self.basis)
            scores, information = total.scores @ chain, -chain.T @ total.hessian @ chain
            sensitivity = information.copy()
            information[: self.count, : self.count] -= np.tensordot(total.scores.sum(axis=0)[: len(theta)], second, 1)
        finite = np.isfinite(total.value) and np.isfinite(information).all()
        return Point(
            w, total.value if finite else -np.inf, scores.sum(axis=0), information, scores, information, sensitivity
        )


def fit_in_one_step(start: Fit, margins: Margins) -> Fit:
    """Maximise the pairwise likelihood of the maxima over margins and dependence, from the two-step fit."""
    frame = start.data.record.frame
    values, search = frame.to_numpy(), _JointSearch(start, frame, margins)
    coordinates, own, rest = search.coordinates, slice(0, search.count), slice(search.count, None)
    w = np.append(coordinates.of(start.params), np.zeros(len(search.origin)))
    point = newton_ascent(search.problem, search.problem.evaluate(w, 2))
    if point.information is None or point.sensitivity is None or not np.isfinite(point.value):
        raise InputError("The joint likelihood is not finite at the two-step estimate. Check that fit's notes.")
    information, coefficients = point.information, search.coefficients(point.w)
    verdict = _judge_jointly(search, point)

    regular = np.array([name not in verdict.at_boundary + verdict.unidentified for name in start.free], dtype=bool)
    kept = np.append(regular, np.ones(len(coefficients), dtype=bool))
    bread = inverse(information[np.ix_(kept, kept)])
    influence = np.zeros(point.scores.shape)
    influence[:, kept] = point.scores[:, kept] @ bread
    total = np.where(regular, influence[:, own] @ point.sensitivity[own, own], point.scores[:, own])
    model, back = estimates_at(start.model, coordinates, point.w[own])
    scores, total = (search.unit * part @ back for part in (point.scores[:, own], total))
    data = start.data.with_values(np.exp(-search.terms.x(coefficients)).reshape(values.shape))
    rivals = [joined(note.kind, "From the two-step fit:", note) for note in start.notes if note.kind == "other_maximum"]
    fit = replace(
        start,
        model=model,
        loglik=point.value * search.unit,
        converged=verdict.converged,
        notes=(*verdict.notes, *rivals, *cautions(data, point.scores[:, own], start.lags), *start.data.notes),
        at_boundary=tuple(verdict.at_boundary),
        unidentified=tuple(verdict.unidentified),
        J=search.unit * back.T @ point.sensitivity[own, own] @ back / len(values),
        K=variability(scores, start.lags),
        scores=scores,
        data=data,
        max_stable_loglik=None,
        max_stable_case=None,
        evaluations=start.evaluations + search.evaluations,
        margin_share=MarginShare(margins, values, True, scores=total - scores),
    )
    covariance = fit.covariance_with(influence[:, rest] @ search.basis)
    trace = search.unit * len(values) * np.sum(bread * variability(point.scores[:, kept], start.lags))
    fitted = margins.with_coefficients(coefficients, covariance[rest, rest], converged=verdict.converged)
    margin_loglik = search.terms.densities(0, coefficients).value
    share = MarginShare(fitted, values, True, margin_loglik, trace - fit.trace, covariance, scores=total - scores)
    return replace(fit, margin_share=share, data=replace(data, source=replace(start.data.source, margins=fitted)))


def _judge_jointly(search: _JointSearch, point: Point) -> Convergence:
    """Check the margins with the dependence given, and the dependence with the margins profiled out."""
    own, rest = slice(0, search.count), slice(search.count, None)
    information = np.asarray(point.information)
    given = inverse(information[rest, rest])
    if not point.gradient[rest] @ given @ point.gradient[rest] <= 10 * TOLERANCE:
        verdict = Convergence()
        verdict.fail(
            "not_converged",
            "The margins reached no optimum in the one-step fit. Try simpler margins, such as a common shape.",
        )
        return verdict
    through = information[own, rest] @ given
    profiled = point._replace(
        w=point.w[own],
        gradient=point.gradient[own] - through @ point.gradient[rest],
        information=information[own, own] - through @ information[rest, own],
    )
    box = search.problem._replace(lower=search.coordinates.lower, upper=search.coordinates.upper)
    return judge(box, profiled, search.coordinates)
