"""The calibrated interval for β, which holds 0 unless a likelihood ratio test rejects max-stability.

Max-stable data owe most of their variance to rare large storms. A sample without one gives both a large β and a small
K, so the sandwich at the estimate is smallest just when it is most wrong. The variance at β = 0 is not. This step
measures the evidence there, and `Fit.confint` widens the one interval to match. No error or covariance changes.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri, stdtr

from maxid_jax.inference.likelihoods.catalogue import likelihood_named
from maxid_jax.inference.margins.scores import margin_scores, margins_of
from maxid_jax.inference.result import Calibration, Fit, MaxStableCase, two_sided_z
from maxid_jax.inference.sandwich import inflation, inverse, variability
from maxid_jax.inference.search.coordinates import Scale
from maxid_jax.notes import Note

# Estimated margins raise the mean of the test's root by about this over √n. The figure is empirical, from simulated
# max-stable samples; `benchmarks.simulated.beta_interval` measures the coverage that results.
_ROOT_BIAS = 3.0


def calibrated(fit: Fit) -> Fit:
    """The fit with its `calibration`, if β is free and its margins were estimated in a step of their own."""
    case = fit.max_stable_case
    if case is None or fit.margin_share is None or not fit.converged or not fit.stderr[case.name] > 0:
        return fit
    value, null = fit.params[case.name], case.theta[fit.places[fit.free.index(case.name)]]
    scale = Scale.of(fit.model.domains[case.name])
    wald = abs(scale.coordinate(value) - scale.coordinate(null)) * scale.slope(value) / fit.stderr[case.name]
    # Within one standard error of 0 the estimate claims nothing.
    if fit.calibration is not None or wald <= 1 or not (tested := max(_ratio_root(fit, case), 1.0)) < wald:
        return fit
    calibration = Calibration(case.name, wald, tested)
    factor = calibration.widening(two_sided_z(0.95))
    text = (
        f"The interval of {case.name} is {factor:.2g} times as wide as its standard error implies, which is too small "
        "for these data: the interval is matched to the likelihood ratio test of max-stability."
    )
    return replace(fit, calibration=calibration, notes=(*fit.notes, *[Note("widened_error", text)] * (factor > 1.5)))


def _ratio_root(fit: Fit, case: MaxStableCase) -> float:
    """The evidence against max-stability as a standard normal value, with J and K taken under that hypothesis."""
    likelihood = likelihood_named(fit.likelihood)(fit.model, fit.data)
    i, places, sums = fit.free.index(case.name), fit.places, likelihood.sums(case.theta, 1)
    scores = sums.scores[:, places] + margin_scores(likelihood, case.theta, places, margins_of(fit))
    outer = sums.outer[np.ix_(places, places)] / fit.n_replicates
    # A parameter may have no effect at β = 0.
    kept = np.flatnonzero((np.diag(outer) > 1e-10 * np.abs(np.diag(fit.J))) & fit.inverse_sensitivity()[0])
    kept = np.append(i, kept[kept != i])
    row = inverse(outer[np.ix_(kept, kept)])[0]
    root = np.sqrt(2 * max(fit.loglik - case.loglik, 0.0) / inflation(row, 0, variability(scores[:, kept], fit.lags)))
    # Few replicates make up most of K, so the root is Student's, with Satterthwaite's degrees of freedom.
    squares = ((scores[:, kept] - scores[:, kept].mean(axis=0)) @ row) ** 2
    freedom = min(2 * squares.mean() ** 2 / squares.var(), 1.0) * len(squares)
    return float(min(-ndtri(stdtr(freedom, -root)), root) - _ROOT_BIAS / np.sqrt(len(squares)))
