"""The composite likelihood ratio test of nested models.

Twice the gain in a pairwise log-likelihood is not χ². In the limit it is a quadratic form in the estimate of the
tested parameters, which is normal with the sandwich's covariance, after that estimate is projected on the side of
each boundary that the larger model allows.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import chdtrc, ndtri

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, list_some
from maxid_jax.hypotheses.change import change_test
from maxid_jax.inference.comparison import is_unbounded, require_comparable
from maxid_jax.inference.likelihoods.base import Likelihood, Sums
from maxid_jax.inference.likelihoods.catalogue import likelihood_named
from maxid_jax.inference.margins.scores import margin_scores, margins_of
from maxid_jax.inference.result import Fit, fit_of
from maxid_jax.inference.sandwich import inverse, variability
from maxid_jax.inference.trends import marginal_trend_note
from maxid_jax.models.model import Model
from maxid_jax.notes import warn
from maxid_jax.progress import Progress, reporting
from maxid_jax.simulation.sources import Source
from maxid_jax.spatial.varying_range import slope_name

# Statistics below this, in units of a term's weight, are the optimiser's rounding.
_ZERO = 2e-3


@dataclass(frozen=True, repr=False)
class RatioTest:
    """`statistic` is twice the gain in log-likelihood. Under the null hypothesis it is a sum of χ²₁ variables times
    `weights`; a parameter in `on_boundary` contributes only half of the time. `margins` is what K allows for:
    "known", "ranks", "gev" or "given". It is "detrended" where a trend in the margins would mislead a test for a change
    of the range, which then has the p-value of `change_test`."""

    hypothesis: dict[str, float]
    statistic: float
    p_value: float
    weights: tuple[float, ...]
    on_boundary: tuple[str, ...]
    margins: str

    def __repr__(self) -> str:
        claim = ", ".join(f"{name} = {value:g}" for name, value in self.hypothesis.items())
        edge = f" ({list_some(self.on_boundary)} on the boundary)" if self.on_boundary else ""
        weights = ", ".join(f"{weight:.3g}" for weight in self.weights)
        return (
            f"Composite likelihood ratio test of {claim}{edge}, margins: {self.margins}\n"
            f"statistic {self.statistic:.2f}   chi-squared weights {weights}   p-value {self.p_value:.3g}"
        )


def likelihood_ratio_test(null: Source, alternative: Source, *, progress: Progress = True) -> RatioTest:
    """Test a model against a larger one that contains it, as `extremal_t` against `general` (is it max-stable?).

    J and K are taken under the null hypothesis, with the larger fit's `lags`. K allows for margins that were given to
    the fits, and for ranks and GEV laws fitted by site, which it recognises in the data; other margins count as
    known, and if they are not, the p-value is too small.

    Args:
        null: The fit of the smaller model.
        alternative: That of the larger, to the same data. The two may come in either order.
        progress: Show long work on standard error; or a function of the steps done and wanted.

    Returns:
        The hypothesis, the statistic, its χ² weights and the `p_value`.

    Examples:
        >>> sites = mx.Sites.from_xy(np.random.default_rng(0).uniform(size=(6, 2)))
        >>> u = mx.simulate(jax.random.key(0), mx.make_model("padoan"), sites, n=100)
        >>> result = mx.fit("padoan", u, sites)
        >>> held = mx.fit("padoan", u, sites, fixed={"range": 50.0})
        >>> mx.likelihood_ratio_test(held, result).p_value < 0.01
        True
    """
    with reporting(progress, "Testing the likelihood ratio") as report:
        test = _ratio_test(fit_of(null), fit_of(alternative))
        report(1, 1)
    return test


def _ratio_test(null: Fit, alternative: Fit) -> RatioTest:
    require_comparable([null, alternative])
    if null.one_step:
        raise InputError("The test is not available for one-step fits. Test the two-step fits, given with margins=.")
    if len(null.free) > len(alternative.free):
        null, alternative = alternative, null
    for fit in (null, alternative):
        if not fit.converged:
            raise InputError(f"The fit of {fit.label} did not converge, so the test would mislead. {fit.notes[0]}")
        if is_unbounded(fit):
            raise InputError(f"The likelihood of {fit.label} has no upper bound, so it has no ratio. See its notes.")
    likelihood = likelihood_named(alternative.likelihood)(alternative.model, alternative.data)
    hypothesis, restricted, sums = _restrictions(null, alternative, likelihood)
    domains = alternative.model.domains
    sides = np.array([int(value == domains[n].low) - int(value == domains[n].high) for n, value in hypothesis.items()])
    on_boundary = tuple(name for name, side in zip(hypothesis, sides, strict=True) if side)
    statistic = 2 * (alternative.loglik - null.loglik)
    if statistic < -10 * _ZERO * likelihood.unit:
        raise InputError(f"{alternative.label} fits worse than {null.label}, which it contains. Refit it from there.")
    margins, scores = margins_of(alternative), np.array(sums.scores)
    if statistic < _ZERO * likelihood.unit:
        return RatioTest(hypothesis, 0.0, 1.0, (), on_boundary, margins)
    changing = [name for name in restricted.dependence.row_covariates if slope_name(name) in hypothesis]
    if changing and (trend := marginal_trend_note(alternative.data, changing, alternative.lags)):
        if len(changing) < len(hypothesis) or any(hypothesis.values()):
            raise InputError(trend)
        warn(trend, "The p-value is that of change_test.")
        return RatioTest(hypothesis, statistic, change_test(alternative, changing).p_value, (), (), "detrended")
    if margins != "known":
        scores[:, alternative.places] += margin_scores(likelihood, restricted.vector(), alternative.places, margins)
    # The Hessian need not be definite away from the optimum; under the hypothesis the outer product estimates J too.
    places = [list(domains).index(name) for name in (*hypothesis, *null.free) if name not in null.at_boundary]
    rows = inverse(sums.outer[np.ix_(places, places)] / len(scores))[: len(hypothesis)]
    if np.isnan(rows).any():
        raise InputError(f"J is singular under {null.label}, so the likelihood ratio cannot be calibrated.")
    scale = np.outer(*[np.sqrt(np.diag(rows))] * 2)
    naive = rows[:, : len(rows)] / scale
    robust = rows @ variability(scores[:, places], alternative.lags) @ rows.T / scale
    weights = np.sort(np.linalg.eigvals(np.linalg.solve(naive, robust)).real)[::-1]
    p_value = quadratic_tail(statistic, naive, robust, sides)
    return RatioTest(hypothesis, statistic, p_value, tuple(weights.tolist()), on_boundary, margins)


def _restrictions(null: Fit, alternative: Fit, likelihood: Likelihood) -> tuple[dict[str, float], Model, Sums]:
    """The values at which the larger model is the smaller, checked on the likelihood itself; that model; its sums."""
    not_nested = InputError(f"{null.label} is not nested in {alternative.label}. Use `compare` for such models.")
    domains, known = alternative.model.domains, {name: float(value) for name, value in null.model.all_params.items()}
    tested = [name for name in alternative.free if name not in null.free]
    if not tested or not set(null.free) <= set(alternative.free):
        raise not_nested
    candidates = {name: known.get(name, domains[name].neutral) for name in alternative.free}
    restricted = alternative.model.replace(
        **{name: value for name, value in candidates.items() if value is not None and domains[name].contains(value)}
    )
    sums = likelihood.sums(restricted.vector(), 1)
    if not abs(sums.value - null.loglik) < 1e-2 * likelihood.unit + 1e-6 * abs(null.loglik):
        raise not_nested
    for name in tested:
        place, at = list(domains).index(name), alternative.free.index(name)
        if sums.outer[place, place] < 1e-8 * abs(alternative.J[at, at]):
            raise InputError(f"{name} has no effect under {null.label}, so the test's theory fails. Fix it in both.")
    return {name: float(restricted.params[name]) for name in tested}, restricted, sums


def quadratic_tail(statistic: float, naive: Floats, robust: Floats, sides: np.ndarray) -> float:
    """P(W ≥ statistic), where W = max over allowed t of 2 t'Az - t'At, A = naive⁻¹ and z is N(0, robust).

    `sides` is 1 or -1 where t must have that sign, and 0 where it is free. W grows with the square of z's length,
    whose law is χ², so only z's direction is averaged over, and the smallest p-values keep their digits.
    """
    count = len(sides)
    if count == 1:
        directions = np.array([[1.0], [-1.0]])
    else:
        from scipy.stats import qmc

        normal = ndtri(qmc.Sobol(count, rng=0).random_base2(15).clip(1e-12))
        directions = normal / np.linalg.norm(normal, axis=1, keepdims=True)
    sizes, axes = np.linalg.eigh(robust)
    precision = np.linalg.inv(naive)
    pull = directions @ (axes * np.sqrt(np.abs(sizes))).T @ precision
    best = np.zeros(len(pull))
    for choice in product(*[(True, False) if side else (True,) for side in sides]):
        moving = np.array(choice)
        t = pull[:, moving] @ np.linalg.inv(precision[np.ix_(moving, moving)])
        allowed = (t * sides[moving] >= 0).all(axis=1)
        best = np.maximum(best, np.where(allowed, (t * pull[:, moving]).sum(axis=1), 0.0))
    return float(chdtrc(count, statistic / best[best > 0]).sum() / len(best))
