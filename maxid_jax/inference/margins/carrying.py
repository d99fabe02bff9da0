"""Two-step fits whose standard errors carry the margins' uncertainty.

J stays the copula likelihood's, and each replicate gets the score that would move the estimate as far as that replicate
really does once the margins move too. J⁻¹KJ⁻¹ is then the dependence's block of the sandwich over both steps.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtri, stdtr

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError
from maxid_jax.frames import Table, as_frame
from maxid_jax.inference.likelihoods.base import Likelihood
from maxid_jax.inference.likelihoods.catalogue import likelihood_named
from maxid_jax.inference.margins.scores import slopes_in_coefficients, through_each_site, value_slopes
from maxid_jax.inference.result import Fit, MarginShare, MaxStableCase, two_sided_z
from maxid_jax.inference.sandwich import automatic_lags, inflation, inverse, variability
from maxid_jax.inference.search.convergence import serial_cautions
from maxid_jax.inference.search.coordinates import Scale
from maxid_jax.margins.result import Margins
from maxid_jax.notes import Note

# Beyond these the margins' own derivatives would take gigabytes.
_MOST_VALUES, _MOST_INFLUENCES = 5_000_000, 50_000_000
# Estimated margins raise the ratio test's root by about this over √n, in simulated max-stable samples.
_ROOT_BIAS = 3.0
# From `value_slopes` to what the margins add to each replicate's score.
_Through = Callable[[Floats], Floats]


def carry_ranks(fit: Fit, *, choose_lags: bool = False) -> Fit:
    """The fit to ranks, with standard errors that include the error of ranking (Genest, Ghoudi and Rivest)."""
    share = MarginShare(None, None, as_ranks=True)
    return _carried(fit, lambda slopes: through_each_site(fit.data, slopes, "ranks"), share, choose_lags)


def carry_margins(fit: Fit, maxima: Table, margins: Margins, *, choose_lags: bool = False) -> Fit:
    """The fit to `margins.to_uniform(maxima)`, with standard errors that include the margins' uncertainty.

    Where that cannot be had, the uncertainty of ranks stands in, with a note.
    """
    frame = as_frame(maxima)
    share = MarginShare(margins, frame.to_numpy())
    try:
        if frame.size > _MOST_VALUES or len(frame) * len(margins.coefficients) > _MOST_INFLUENCES:
            raise InputError(f"{frame.size:,} values and {len(margins.coefficients):,} coefficients are too many.")
        influence = margins.influence(frame)
    except InputError as reason:
        text = (
            "The standard errors allow for the margins as if the data were ranks, which is approximate, and risk "
            f"intervals on the data's scale take the margins as known. Their exact share cannot be had: {reason}"
        )
        ranked = carry_ranks(fit, choose_lags=choose_lags)
        share = replace(share, as_ranks=True, trace=ranked.margin_share.trace if ranked.margin_share else 0.0)
        return replace(ranked, notes=(*ranked.notes, Note("margins_as_ranks", text)), margin_share=share)

    def through(slopes: Floats) -> Floats:
        return influence @ slopes_in_coefficients(margins, frame, fit.data, slopes)

    return _carried(fit, through, share, choose_lags)


def _carried(fit: Fit, through: _Through, share: MarginShare, choose_lags: bool) -> Fit:
    if fit.margin_share is not None:
        raise InputError(f"The errors of {fit.label} carry the margins' uncertainty already.")
    likelihood = likelihood_named(fit.likelihood)(fit.model, fit.data)
    scores = fit.scores + through(value_slopes(likelihood, fit.model.vector(), fit.places))
    lags = max(fit.lags, automatic_lags(scores)) if choose_lags else fit.lags
    notes = [note for note in fit.notes if note.kind != "serial_dependence"]
    notes += serial_cautions(scores, lags) or serial_cautions(fit.scores, lags)
    carried = replace(fit, scores=scores, K=variability(scores, lags), lags=lags, notes=tuple(notes))
    carried = _widened_towards_max_stability(carried, likelihood, through)
    # CLIC stays that of the copula with its margins given, so that it compares with fits to uniform data.
    return replace(carried, margin_share=replace(share, trace=fit.trace - carried.trace))


def _widened_towards_max_stability(fit: Fit, likelihood: Likelihood, through: _Through) -> Fit:
    """The fit with an error of β whose 95% interval holds 0 unless the ratio test, calibrated there, rejects it.

    Max-stable data owe most of their variance to rare large storms. A sample without one gives both a large β and a
    small K, so the sandwich at the estimate is smallest just when it is most wrong. The variance at β = 0 is not.
    """
    case = fit.max_stable_case
    if case is None or not fit.converged or not fit.stderr[case.name] > 0:
        return fit
    i, value, z = fit.free.index(case.name), fit.params[case.name], two_sided_z(0.95)
    scale = Scale.of(fit.model.domains[case.name])
    distance = abs(scale.coordinate(value) - scale.coordinate(case.theta[fit.places[i]]))
    own = distance * scale.slope(value) / fit.stderr[case.name]
    # Within one error of 0 the estimate claims nothing.
    if own <= 1 or not (tested := max(_ratio_root(fit, case, likelihood, through), 1.0)) < own:
        return fit
    # The interval ends z errors away, with the error taken there: linear between its values at β and at 0.
    factor = own / tested if tested < z else 1 / (1 - z / tested + z / own)
    covariance = np.nan_to_num(fit.covariance.to_numpy())
    along = fit.n_replicates * fit.J @ covariance[i] / covariance[i, i]
    scores = fit.scores + (factor - 1) * np.outer(fit.influence[:, i], along)
    text = (
        f"The standard error of {case.name} is {factor:.2g} times the sandwich's, which is too small for these data: "
        "it is matched to the likelihood ratio test of max-stability."
    )
    notes = [Note("widened_error", text)] if factor > 1.5 else []
    return replace(fit, scores=scores, K=variability(scores, fit.lags), notes=(*fit.notes, *notes))


def _ratio_root(fit: Fit, case: MaxStableCase, likelihood: Likelihood, through: _Through) -> float:
    """The evidence against max-stability as a standard normal value, with J and K taken under that hypothesis."""
    i, places, sums = fit.free.index(case.name), fit.places, likelihood.sums(case.theta, 1)
    scores = sums.scores[:, places] + through(value_slopes(likelihood, case.theta, places))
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
