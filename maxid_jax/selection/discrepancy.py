"""How far a record's joint exceedances lie from a model's, against how far they would by chance.

Records simulated from the model give the counts' mean and covariance, for independent rows and known parameters. The
real record then says how much serial dependence adds to that covariance, and the fit what its estimate adds or takes.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from maxid_jax.arrays import Flags, Floats
from maxid_jax.inference.sandwich import variability
from maxid_jax.selection.events import Events
from maxid_jax.selection.forecast import Forecast, steadied, unsteadied

# An event that is expected to occur, or to fail to, less often is not judged.
_FEWEST_EXPECTED = 2.0
_NORMAL_DRAWS = 10_000


class Discrepancy(NamedTuple):
    """For each event, by level, share and size of region. Counts are means over the regions of that size."""

    rows: Floats  # in which a region has values
    observed: Floats
    predicted: Floats
    centre: Floats  # the mean and the standard deviation of `steadied(observed)`, if the model is right
    deviation: Floats
    judged: Flags
    largest: Floats  # draws of the largest |z| among the judged events, if the model is right

    @property
    def z(self) -> Floats:
        return np.where(self.judged, (steadied(self.observed, self.rows) - self.centre) / self.deviation, np.nan)

    @property
    def p_value(self) -> float:
        return float((1 + np.sum(self.largest >= np.nanmax(np.abs(self.z)))) / (1 + len(self.largest)))

    def band(self, critical: float) -> Floats:
        """The counts at which z is -`critical` and `critical`."""
        ends = self.centre + np.multiply.outer([-critical, critical], self.deviation)
        return np.where(self.judged, unsteadied(ends, self.rows), np.nan)


def discrepancy(forecast: Forecast, events: Events, levels: Flags, in_sample: bool) -> Discrepancy:
    """At those of the events' `levels` that are flagged. `in_sample` says that their record is the fit's own."""
    rows, predicted, stretch = events.rows.ravel(), forecast.predicted, np.sqrt(_serial_inflation(events))
    covariance = forecast.covariance * np.outer(stretch, stretch)
    by_row = np.hstack([forecast.pulls, events.net_by_row]) if in_sample else None
    covariance = _with_estimate(covariance, forecast.slopes, by_row, events.lags) + forecast.noise * forecast.covariance
    # A tenth of a count, for an event that the simulation found never to vary.
    covariance += np.diag((steadied(predicted + 0.1, rows + 0.1) - steadied(predicted, rows + 0.1)) ** 2)

    judged = (np.minimum(predicted, rows - predicted) >= _FEWEST_EXPECTED) & np.repeat(levels, events.rows[0].size)
    deviation = np.sqrt(np.diag(covariance))
    correlation = (covariance / np.outer(deviation, deviation))[np.ix_(judged, judged)]
    normals = _normals(len(rows))[:, judged] @ np.linalg.cholesky(correlation).T
    largest = np.abs(normals).max(axis=1, initial=0)
    if in_sample and forecast.pulls.size:
        freedom = _freedom(forecast.pulls)
        largest /= np.sqrt(np.random.default_rng(0).chisquare(freedom, _NORMAL_DRAWS) / freedom)
    parts = (rows, events.by_row.sum(axis=0), predicted, forecast.centre, deviation, judged)
    shaped = [np.reshape(part, events.rows.shape) for part in parts]
    return Discrepancy._make([*shaped, largest])


@lru_cache(maxsize=1)
def _normals(dimensions: int) -> Floats:
    return np.random.default_rng(0).standard_normal((_NORMAL_DRAWS, dimensions))


def _freedom(pulls: Floats) -> float:
    """Few rows make up the estimate's share of the variance, so z is Student's, with Satterthwaite's (1946) degrees."""
    squares = pulls**2
    return float(len(pulls) * min(np.median(2 * squares.mean(axis=0) ** 2 / (squares.var(axis=0) + 1e-300)), 1.0))


def _serial_inflation(events: Events) -> Floats:
    """By what factor serial dependence raises each count's variance. The events of a level share one estimate."""
    plain, serial = (
        np.diag(variability(events.net_by_row, lags)).reshape(len(events.levels), -1) for lags in (0, events.lags)
    )
    factors = serial.sum(axis=1) / (plain.sum(axis=1) + 1e-300)
    # A record that by chance has few events at one level shows too little of their clusters there too. So no level
    # gets less than the mean factor.
    return np.repeat(np.maximum(factors, max(factors.mean(), 1.0)), plain.shape[1])


def _with_estimate(covariance: Floats, slopes: Floats, by_row: Floats | None, lags: int) -> Floats:
    """The covariance of observed less predicted, where the estimate has unit variance and moves these by `slopes`.

    On the fit's own data the two go together. `by_row` then holds each row's pull on the estimate, and its counts.
    """
    total, axes = covariance + slopes.T @ slopes, len(slopes)
    if by_row is None:
        return total
    joint = variability(by_row, lags)
    scale = np.sqrt(np.diag(joint)) + 1e-150
    shared = slopes.T @ ((joint / np.outer(scale, scale))[:axes, axes:] * np.sqrt(np.diag(covariance)))
    values, vectors = np.linalg.eigh(total - shared - shared.T)
    return (vectors * np.maximum(values, 0.0)) @ vectors.T
