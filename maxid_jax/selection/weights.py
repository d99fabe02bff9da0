"""The candidates' weights: by the likelihood where its model passes the check, and else by the held-out tail.

Among models that can be compared, the weights are Akaike's, averaged over a bootstrap of the stretches of time
(Buckland, Burnham and Augustin, 1997; "pseudo-BMA+" in Yao, Vehtari, Simpson and Gelman, 2018).
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats
from maxid_jax.selection.scoring import Score

# Trust in a model rises from none, where it fails its check, to full at twice that p-value. A step in its place would
# let the noise of the check's simulation decide.
FAILS, TRUSTED = 0.05, 0.10
# Each member costs time in every later step. So this much is taken off each weight, or more to leave so few members.
NEGLIGIBLE, _MOST_MEMBERS = 0.02, 4
# If all fail, their p-values still count, but for differences below this, which are mostly the simulation's noise.
_SMALLEST_P = 0.01
# A candidate is ruled out if it is worse than another by more than so many standard errors.
_PLAUSIBLE = 2.0
_RESAMPLES = 4000


class Evidence(NamedTuple):
    """On one candidate. Likelihoods can be compared only between fits that are censored at the same `level`."""

    level: float
    likelihood: Score
    held_out: Score
    p_value: float
    inflation: float = 1.0  # the mean ratio of the sandwich variance to that which `likelihood` implies

    @property
    def passed(self) -> bool:
        return self.p_value > FAILS

    @property
    def trust(self) -> float:
        return float(np.clip((self.p_value - FAILS) / (TRUSTED - FAILS), 0.0, 1.0))


def by_likelihood(evidence: Mapping[str, Evidence]) -> pd.Series:
    """The weights that the likelihoods settle. What an untrusted model would get goes on to the next higher level."""
    weights = pd.Series(0.0, list(evidence))
    for level in sorted({one.level for one in evidence.values()}):
        alike = {label: one for label, one in evidence.items() if one.level == level}
        # A composite likelihood is too sharp by this factor (Pauli, Racugno and Ventura, 2011).
        sharpness = max(float(np.mean([one.inflation for one in alike.values()])), 1.0)
        scores = [Score(one.likelihood.total / sharpness, one.likelihood.parts / sharpness) for one in alike.values()]
        shares = _akaike(scores) * [one.trust for one in alike.values()]
        weights[list(alike)] = max(1 - weights.sum(), 0.0) * shares
    return weights


def weigh(evidence: Mapping[str, Evidence]) -> pd.DataFrame:
    """Each candidate's `weight`, the part of it that is `by_likelihood`, and whether it is `plausible`."""
    settled, found = by_likelihood(evidence), list(evidence.values())
    prior = np.array([one.trust for one in found])
    if not prior.any():
        prior = np.array([one.p_value + _SMALLEST_P for one in found])
    whole = settled + max(1 - settled.sum(), 0.0) * _akaike([one.held_out for one in found], prior)
    cut = np.sort(whole)[:-_MOST_MEMBERS].max(initial=NEGLIGIBLE)
    kept = (whole - min(cut, whole.max() / 2)).clip(lower=0.0)
    kept = kept.where(kept >= NEGLIGIBLE / 2 * kept.sum(), 0.0)
    weights = kept / kept.sum()
    plausible = (weights > 0) | np.array([not _ruled_out(one, found) for one in found])
    return pd.DataFrame({"weight": weights, "by_likelihood": weights * (settled / whole).fillna(0.0)}).assign(
        plausible=plausible
    )


def _akaike(scores: Sequence[Score], prior: Floats | float = 1.0) -> Floats:
    """The mean of weights in proportion to prior × exp(-score), over a multiplier bootstrap of the scores' parts."""
    parts = np.array([score.parts - score.parts.mean() for score in scores])
    multipliers = np.random.default_rng(0).standard_normal((_RESAMPLES // 2, parts.shape[1]))
    with np.errstate(divide="ignore"):
        logs = np.log(prior) - [score.total for score in scores] + np.vstack([multipliers, -multipliers]) @ parts.T
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    return (weights / weights.sum(axis=1, keepdims=True)).mean(axis=0)


def _ruled_out(one: Evidence, found: Sequence[Evidence]) -> bool:
    """By the check, the held-out tail, or the likelihood of a model that passes."""
    passing = [other for other in found if other.passed]
    if passing and not one.passed:
        return True
    rivals = [(one.held_out, min((other.held_out for other in passing or found), key=lambda score: score.total))]
    rivals += [(one.likelihood, other.likelihood) for other in passing if other.level == one.level]
    return any(own.total - other.total > _PLAUSIBLE * own.stderr(other) for own, other in rivals)
