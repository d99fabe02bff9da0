"""Scoring a fit on stretches of time that it was not fitted to."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from maxid_jax.arrays import Floats, Indices
from maxid_jax.inference.likelihoods.pairwise import PairwiseLikelihood
from maxid_jax.inference.result import Fit
from maxid_jax.selection.events import Events
from maxid_jax.selection.forecast import Forecast, steadied, unsteadied

# Long stretches keep a storm's days together, and many of them show how much a score varies.
_STRETCHES = 24
SCORED_LEVELS = 4
_TINY = 1e-12


class Score(NamedTuple):
    """A negative log score, so lower is better, and each stretch's share of its deviation from its expected value."""

    total: float
    parts: Floats

    def stderr(self, other: "Score") -> float:
        """That of the difference between the two."""
        return float(np.sqrt(len(self.parts)) * (self.parts - other.parts).std(ddof=1))


def stretches_of(rows: int) -> Indices:
    """Each row's stretch of time."""
    return np.arange(rows) * min(_STRETCHES, rows) // rows


def by_stretch(values: Floats) -> Floats:
    """Sums over the first axis."""
    return np.add.reduceat(values, np.unique(stretches_of(len(values)), return_index=True)[1])


def likelihood_score(fit: Fit) -> tuple[Score, float]:
    """Half of the information criterion, and by how much its scale overstates the evidence for each parameter.

    The criterion is CLIC* (Varin and Vidoni, 2005) with two changes to its penalty: tr(J⁻¹K) includes the margins'
    error, and it has Hannan and Quinn's (1979) factor log log n, so that a needless parameter loses in a long record.
    """
    values = PairwiseLikelihood(fit.model, fit.data).by_replicate(fit.model.vector(), fit.places)
    regular, bread = fit.inverse_sensitivity()
    trace = float(np.sum(bread * fit.total_K[np.ix_(regular, regular)])) / fit.repeats
    total = trace * np.log(np.log(fit.n_replicates)) - fit.loglik / fit.repeats
    if not np.isfinite(total):
        raise ArithmeticError("Its information criterion is not finite.")
    return Score(total, -by_stretch(values) / fit.repeats), trace / max(regular.sum(), 1)


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The events in each stretch of the rows, and the chances that a fit to the other stretches gives them."""

    events: Events

    @cached_property
    def _observed(self) -> Floats:
        return by_stretch(self.events.by_row)

    @cached_property
    def _rows(self) -> Floats:
        """In which a region has values, shaped like the counts."""
        return by_stretch(self.events.covered @ self.events.averaging)[:, None, None]

    def chances(self, forecast: Forecast) -> Floats:
        """The events' chances in each stretch, by the fit without it, which is one Newton step from the whole fit.

        They are given the number of single exceedances in the stretch, which is a matter of the margins. Otherwise a
        stormy stretch would reward whichever candidate's chances happen to be high there.
        """
        rows, lengths = self.events.rows.ravel(), by_stretch(np.ones((len(self.events.u), 1)))
        steps = -by_stretch(forecast.pulls) / (1 - lengths / lengths.sum())
        counts = unsteadied(steadied(forecast.predicted, rows) + steps @ forecast.slopes, rows)
        # This keeps an event that no simulated row has, or every one, from being called certain.
        overall = ((counts + 0.05) / (rows + 0.1)).reshape(self._observed.shape)
        singles = by_stretch(self.events.observed.sum(axis=2).T)[:, :, None, None]
        storminess = singles / np.maximum(singles.sum(axis=0), 1) * self.events.rows / np.maximum(self._rows, _TINY)
        return np.clip(1 - (1 - overall) ** storminess, _TINY, 1 - _TINY)

    def score(self, chances: Floats) -> Score:
        """The log score of the events, summed over the rows."""
        terms = self._observed * np.log(chances) + (self._rows - self._observed) * np.log1p(-chances)
        return Score(-self._weighted(terms).sum(), -self._weighted(terms))

    def _weighted(self, terms: Floats) -> Floats:
        """The mean over the events for each stretch. Without weights the common events would decide alone."""
        weights = (1 - np.array(self.events.levels[-SCORED_LEVELS:])) ** -0.5
        return terms[:, -SCORED_LEVELS:].mean(axis=(2, 3)) @ (weights / weights.sum())
