"""Rank-normalised R-hat and effective sample sizes, as ArviZ and Stan define them, and plain words on them."""

from collections.abc import Mapping

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri
from scipy.stats import rankdata

from maxid_jax.arrays import Floats
from maxid_jax.notes import Note

LARGEST_R_HAT, SMALLEST_SIZE, MOST_DIVERGENT = 1.01, 400, 0.005


def _halves(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    return ndtri((rankdata(draws).reshape(draws.shape) - 0.375) / (draws.size + 0.25))


def _effective_size(draws: Floats) -> float:
    with np.errstate(all="ignore"):
        time = draws.size / effective_sample_size(draws)
    # Antithetic chains can give an autocorrelation time near 0, or below.
    return float(draws.size / np.maximum(time, 1 / np.log10(draws.size)))


def r_hat(draws: Floats) -> float:
    """The worse of split R-hat for location and for scale."""
    halves = _halves(draws)
    with np.errstate(all="ignore"):
        return float(np.max([gelman_rubin(_normal_scores(x)) for x in (halves, np.abs(halves - np.median(halves)))]))


def bulk_size(draws: Floats) -> float:
    return _effective_size(_normal_scores(_halves(draws)))


def tail_size(draws: Floats) -> float:
    """The smaller of the effective sizes for the 5% and the 95% quantile."""
    return float(np.min([_effective_size(1.0 * (_halves(draws) <= end)) for end in np.quantile(draws, [0.05, 0.95])]))


def convergence_notes(samples: Mapping[str, Floats], diverging: np.ndarray, at_deepest: np.ndarray) -> list[Note]:
    notes = []
    if bad := [f"{name} ({value:.3f})" for name, x in samples.items() if not (value := r_hat(x)) < LARGEST_R_HAT]:
        text = (
            f"The chains disagree: R-hat is not below {LARGEST_R_HAT} for {', '.join(bad)}. Do not rely on these "
            "draws; raise draws= and warmup=."
        )
        notes.append(Note("chains_disagree", text))
    if bad := [f"{name} ({value:.0f})" for name, x in samples.items() if not (value := bulk_size(x)) > SMALLEST_SIZE]:
        text = (
            f"The effective sample size is not above {SMALLEST_SIZE} for {', '.join(bad)}, so the intervals are "
            "noisy. Raise draws= or chains=."
        )
        notes.append(Note("few_effective_draws", text))
    if diverging.mean() >= MOST_DIVERGENT:
        text = (
            f"{diverging.sum()} of {diverging.size} transitions were divergent, so part of the posterior may have "
            "been missed. Try target_accept=0.95, or narrower priors."
        )
        notes.append(Note("divergences", text))
    if at_deepest.mean() > 0.1:
        text = f"{at_deepest.mean():.0%} of the transitions reached max_tree_depth. Raise it, or warmup=."
        notes.append(Note("tree_depth", text))
    return notes
