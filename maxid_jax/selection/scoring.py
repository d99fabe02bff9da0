"""Scoring a fit's joint exceedances on stretches of time that it was not fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from maxid_jax.arrays import Floats, Indices
from maxid_jax.inference.fitting import refit
from maxid_jax.inference.result import Fit
from maxid_jax.models.model import Model
from maxid_jax.selection.events import Events
from maxid_jax.selection.high_values import high_values
from maxid_jax.spatial.deformation import Deformation

FOLDS = 3

# Long stretches keep a storm's days on one side; many of them give each fold all seasons and decades.
_STRETCHES = 24
# The simulated rows behind a fold's chances: so many times the real ones, within these limits.
_POOL_FACTOR, _POOL_LIMITS = 8, (2_000, 40_000)
_TINY = 1e-12


def stretches_of(rows: int) -> Indices:
    """Each row's stretch of time. The stretches are dealt in turn to the folds."""
    return np.arange(rows) * min(_STRETCHES, rows) // rows


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The events in each stretch of the rows, and the chances that a fit to the other folds gives them."""

    events: Events
    seed: int

    @cached_property
    def stretches(self) -> Indices:
        return stretches_of(len(self.events.u))

    @cached_property
    def _observed(self) -> Floats:
        return self.events.counts(self.events.observed, self.stretches)

    @cached_property
    def _rows(self) -> Floats:
        """In which a region has values, shaped like the counts."""
        covered = np.eye(self.stretches[-1] + 1)[self.stretches].T @ self.events.covered
        return (covered @ self.events.averaging)[:, None, None]

    def chances(self, fit: Fit, maps: Sequence[Deformation] = ()) -> Floats:
        """The events' chances in each stretch, by the fit to the other folds, on their own `maps` if it has one.

        They are given the number of single exceedances in the fold, which is a matter of the margins. Otherwise a
        stormy fold would reward whichever candidate's chances happen to be high there.
        """
        folds, found = self.stretches % FOLDS, np.empty(self._observed.shape)
        singles = self.events.observed.sum(axis=2)
        for fold in range(FOLDS):
            if maps:
                fit = replace(fit, model=fit.model._with_dependence(maps[fold].applied_to(fit.model.dependence)))
            model = refit(fit, _without(fit.data.u, folds == fold)).model
            overall = self._expected(model, self.seed * FOLDS + fold) / self._rows.sum(axis=0)
            storminess = singles[:, folds == fold].mean(axis=1) / np.maximum(singles.mean(axis=1), _TINY)
            found[fold::FOLDS] = 1 - np.maximum(1 - overall, _TINY) ** storminess[:, None, None]
        return np.clip(found, _TINY, 1 - _TINY)

    def _expected(self, model: Model, seed: int) -> Floats:
        """The counts in a record like the real one."""
        events, rows = self.events, len(self.events.u)
        records = -(-int(np.clip(_POOL_FACTOR * rows, *_POOL_LIMITS)) // rows)
        pool = high_values(model, events.sites, records * rows, events.lowest_needed, seed)
        total = sum(events.counts(events.exceeding(record))[0] for record in np.split(pool, records))
        # The half keeps an event that no simulated row has, or every one, from being called certain.
        return (total + 0.5) / (records + 1 / self._rows.sum(axis=0))

    def score(self, chances: Floats) -> float:
        """The negative log score of the events, summed over the rows. Lower is better."""
        return -self._weighted(
            self._observed * np.log(chances) + (self._rows - self._observed) * np.log1p(-chances)
        ).sum()

    def stderr(self, chances: Floats, other: Floats) -> float:
        """That of the difference between two scores, from its variation among the stretches."""
        log_odds = np.log(chances / (1 - chances)) - np.log(other / (1 - other))
        parts = self._weighted(self.events.net_of_margins(self._observed, self.stretches) * log_odds)
        return float(np.sqrt(len(parts)) * parts.std(ddof=1))

    def _weighted(self, terms: Floats) -> Floats:
        """The mean over the events for each stretch. Without weights the common events would decide alone."""
        weights = (1 - np.array(self.events.levels)) ** -0.5
        return terms.mean(axis=(2, 3)) @ (weights / weights.sum())


def _without(u: Floats, held_out: np.ndarray) -> Floats:
    """The values with some rows missing. A site that would be left with nothing to fit keeps its own."""
    rest = np.where(held_out[:, None], np.nan, u)
    varies = np.fmin.reduce(rest, axis=0) < np.fmax.reduce(rest, axis=0)
    return np.where(varies, rest, u)
