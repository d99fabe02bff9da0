"""How far a record's joint exceedances lie from a model's, against how far they would by chance.

Records simulated from the model give the counts' mean and covariance, for independent rows and known parameters. The
real record then says how much serial dependence adds to that covariance, and the fit what its estimate adds or takes.
"""

from typing import NamedTuple

import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.inference.bootstrap.samples import are_ranks
from maxid_jax.inference.margins.propagation import propagate_margins
from maxid_jax.inference.result import Fit
from maxid_jax.inference.sandwich import automatic_lags, variability
from maxid_jax.models.model import Model
from maxid_jax.risk.draws import Surroundings
from maxid_jax.selection.events import SHARES, Events
from maxid_jax.selection.high_values import high_values

_RECORDS = 200
# The simulated rows from which the records are drawn: so many times the real ones, within these limits.
_POOL_FACTOR, _POOL_LIMITS = 25, (5_000, 100_000)
# An event that is expected to occur, or to fail to, less often is not judged.
_FEWEST_EXPECTED = 2.0
_NORMAL_DRAWS = 20_000


class Discrepancy(NamedTuple):
    """For each event, by level, share and size of region. Counts are means over the regions of that size."""

    rows: Floats  # in which a region has values
    observed: Floats
    predicted: Floats
    centre: Floats  # the mean and the standard deviation of `steadied(observed)`, if the model is right
    deviation: Floats
    judged: np.ndarray
    largest: Floats  # draws of the largest |z| among the judged events, if the model is right

    @property
    def z(self) -> Floats:
        return np.where(self.judged, (steadied(self.observed, self.rows) - self.centre) / self.deviation, np.nan)

    def band(self, critical: float) -> Floats:
        """The counts at which z is -`critical` and `critical`."""
        ends = np.clip(self.centre + np.multiply.outer([-critical, critical], self.deviation), 0.0, np.pi / 2)
        return np.where(self.judged, np.clip(np.sin(ends) ** 2 * (self.rows + 3 / 4) - 3 / 8, 0.0, self.rows), np.nan)


def steadied(counts: Floats, rows: Floats) -> Floats:
    """Anscombe's transform, after which counts near 0 or near `rows` are nearly normal too."""
    return np.arcsin(np.sqrt((counts + 3 / 8) / (rows + 3 / 4)))


def discrepancy(model: Model, events: Events, fit: Fit | None, in_sample: bool, seed: int) -> Discrepancy:
    """`fit` is that of the model, if it has one; `in_sample` says that the events' record is the fit's own."""
    rng, n = np.random.default_rng(seed), len(events.u)
    size = n * max(int(np.clip(_POOL_FACTOR * n, *_POOL_LIMITS)) // n, 2)

    def pool_of(some: Model) -> np.ndarray:
        return high_values(some, events.sites, size, events.lowest_needed, seed)

    def counted(record: np.ndarray) -> Floats:
        return events.counts(events.exceeding(record)).ravel()

    def mean_in(pool: np.ndarray) -> Floats:
        return np.mean([counted(record) for record in pool.reshape(-1, n, pool.shape[1])], axis=0)

    pool, by_row = pool_of(model), np.zeros((n, len(events.levels), len(SHARES), len(events.sizes)))
    rows = np.resize(events.covered.sum(axis=0) @ events.averaging, by_row[0].size)
    simulated = steadied(np.array([counted(pool[rng.choice(size, n, replace=False)]) for _ in range(_RECORDS)]), rows)
    for level, (active, hits) in enumerate(events.occurrences(events.observed)):
        by_row[active, level] = hits @ events.averaging
    predicted, net = mean_in(pool), events.net_of_margins(by_row, np.arange(n)).reshape(n, -1)

    # Bartlett's weights shrink the autocovariances, so they are given twice the usual reach.
    lags = min(2 * automatic_lags(net), n // 10)
    stretch = np.sqrt(_serial_inflation(net, lags, len(events.levels)) / (1 - n / size))
    covariance = np.cov(simulated, rowvar=False).reshape(len(stretch), -1) * np.outer(stretch, stretch)
    # The simulation's own error; and a tenth of a count, for an event that it found never to vary.
    noise = covariance * (n / size + 1 / _RECORDS) + np.diag(
        (steadied(predicted + 0.1, rows + 0.1) - steadied(predicted, rows + 0.1)) ** 2
    )
    if fit is not None and fit.converged and fit.free:
        models, lengths, influence = _steps_around(fit, lags if in_sample else None)
        changes = [steadied(mean_in(pool_of(one)), rows) - steadied(predicted, rows) for one in models]
        slopes = np.reshape(changes, (len(models), len(predicted))) / lengths[:, None]
        covariance = _with_estimate(covariance, slopes, np.hstack([influence, net]) if in_sample else None, lags)
    covariance += noise

    judged, deviation = np.minimum(predicted, rows - predicted) >= _FEWEST_EXPECTED, np.sqrt(np.diag(covariance))
    correlation = (covariance / np.outer(deviation, deviation))[np.ix_(judged, judged)]
    normals = rng.standard_normal((_NORMAL_DRAWS, judged.sum())) @ np.linalg.cholesky(correlation).T
    parts = (rows, by_row.sum(axis=0), predicted, simulated.mean(axis=0), deviation, judged)
    shaped = [np.reshape(part, by_row.shape[1:]) for part in parts]
    return Discrepancy._make([*shaped, np.abs(normals).max(axis=1, initial=0)])


def _serial_inflation(net: Floats, lags: int, levels: int) -> Floats:
    """By what factor serial dependence raises each count's variance. The events of a level share one estimate."""
    plain, serial = (np.diag(variability(net, reach)).reshape(levels, -1) for reach in (0, lags))
    return np.repeat(np.maximum(serial.sum(axis=1) / (plain.sum(axis=1) + 1e-300), 1.0), plain.shape[1])


def _steps_around(fit: Fit, lags: int | None) -> tuple[list[Model], Floats, Floats]:
    """A model along each axis of the estimate's error, its distance in standard errors, and each row's pull there."""
    if fit.margin_share is None and are_ranks(fit.data.u):
        fit = propagate_margins(fit)
    around = Surroundings(fit)
    influence = np.nan_to_num(fit.influence) @ around.jacobian.T
    lags = min(2 * automatic_lags(influence), len(influence) // 10) if lags is None else lags
    variances, axes = np.linalg.eigh(len(influence) * variability(influence, lags))
    models, lengths, pulls = [], [], []
    for error, axis in zip(np.sqrt(np.maximum(variances, 0.0)), axes.T, strict=True):
        step = max((around.clipped(side * min(error, 1.0) * axis) for side in (1, -1)), key=np.linalg.norm)
        if abs(step @ axis) > 1e-6:
            models.append(around.model_at(step))
            lengths.append(step @ axis / error)
            pulls.append(influence @ axis / error)
    return models, np.array(lengths), np.reshape(pulls, (-1, len(influence))).T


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
