"""What a model says of a record's joint exceedances. The check and the held-out score both come from this."""

from typing import NamedTuple

import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.data.record import Record
from maxid_jax.inference.margins.propagation import propagate_margins
from maxid_jax.inference.result import Fit
from maxid_jax.inference.sandwich import automatic_lags, variability
from maxid_jax.models.model import Model
from maxid_jax.risk.surroundings import Surroundings
from maxid_jax.selection.events import Events
from maxid_jax.selection.high_values import HighValues
from maxid_jax.spatial.changing_range import row_values

# The work on one model, in storms times sites, sets how many records' worth of storms are drawn, within these limits.
_WORK, _DRAWN_RECORDS = 1_200_000, (8, 48)
# The storms are dealt again until there are so many records: more if they are short, and so cheap to count.
_COUNTED_ROWS, _RECORDS = 40_000, (128, 800)
# Slopes come from steps of so many standard errors, from this share of the storms, and from at most so many deals.
_STEP, _SHARE_FOR_SLOPES, _DEALS_FOR_SLOPES = 2.0, 1 / 4, 24


class Forecast(NamedTuple):
    """Of the counts of the events, which lie on one axis. All but `predicted` are of the `steadied` counts."""

    predicted: Floats
    centre: Floats
    covariance: Floats  # for independent rows and known parameters
    noise: float  # at most this share of the covariance is that of the simulation's own error in `centre`
    slopes: Floats  # the change for one standard error along each axis of the estimate's error
    pulls: Floats  # each fitted row's share of the estimate's error, on those axes


def steadied(counts: Floats, rows: Floats) -> Floats:
    """Anscombe's transform, after which counts near 0 or near `rows` are nearly normal too."""
    return np.arcsin(np.sqrt((counts + 3 / 8) / (rows + 3 / 4)))


def unsteadied(angles: Floats, rows: Floats) -> Floats:
    return np.clip(np.sin(np.clip(angles, 0.0, np.pi / 2)) ** 2 * (rows + 3 / 4) - 3 / 8, 0.0, rows)


def typical_model(model: Model, record: Record) -> Model:
    """A model whose dependence changes in time, at the mean of its covariates in the record; any other as it is."""
    if not (names := model.dependence.row_covariates):
        return model
    return model.at(dict(zip(names, row_values(names, record.index, record.time_covariates).mean(axis=0), strict=True)))


def forecast(model: Model, events: Events, record: Record, fit: Fit | None, seed: int) -> Forecast:
    """From records simulated like that of the `events`. `fit` is that of the model, if it has one."""
    n, rows, model = len(events.u), events.rows.ravel(), typical_model(model, record)
    high = HighValues.of(model, events.sites, events.lowest_needed)
    drawn = int(np.clip(_WORK / (n * high.storms_per_row * len(events.sites)), *_DRAWN_RECORDS))
    deals = int(np.ceil(np.clip(_COUNTED_ROWS / n, *_RECORDS) / drawn))

    def counts(some: Model, records: int, deals: int) -> Floats:
        found = [events.simulated_counts(one) for one in high.deals(some, records * n, deals, seed)]
        return np.reshape(found, (deals, records, -1))

    def level(some: Model) -> Floats:
        found = counts(some, int(_SHARE_FOR_SLOPES * drawn), min(deals, _DEALS_FOR_SLOPES))
        return steadied(found.mean(axis=(0, 1)), rows)

    simulated = steadied(plain := counts(model, drawn, deals), rows)
    # The records of one deal are independent, and those of different deals are not.
    residuals = (simulated - simulated.mean(axis=1, keepdims=True)).reshape(-1, len(rows))
    covariance = residuals.T @ residuals / (deals * (drawn - 1))
    slopes, pulls = np.zeros((0, len(rows))), np.zeros((n, 0))
    if fit is not None and fit.converged and fit.free:
        models, lengths, pulls = _steps_around(fit)
        here = level(model)
        changes = [level(typical_model(one, record)) - here for one in models]
        slopes = np.reshape(changes, (len(models), len(rows))) / lengths[:, None]
    return Forecast(plain.mean(axis=(0, 1)), simulated.mean(axis=(0, 1)), covariance, 1 / drawn, slopes, pulls)


def _steps_around(fit: Fit) -> tuple[list[Model], Floats, Floats]:
    """A model along each axis of the estimate's error, its distance in standard errors, and each row's pull there."""
    if fit.margin_share is None and fit.data.are_ranks:
        fit = propagate_margins(fit)
    around = Surroundings(fit)
    influence = np.nan_to_num(fit.influence) @ around.jacobian.T
    lags = min(2 * automatic_lags(influence), len(influence) // 10)
    variances, axes = np.linalg.eigh(len(influence) * variability(influence, lags))
    models, lengths, pulls = [], [], []
    for error, axis in zip(np.sqrt(np.maximum(variances, 0.0)), axes.T, strict=True):
        step = max((around.clipped(side * min(_STEP * error, 0.5) * axis) for side in (1, -1)), key=np.linalg.norm)
        if abs(step @ axis) > 1e-6:
            models.append(around.model_at(step))
            lengths.append(step @ axis / error)
            pulls.append(influence @ axis / error)
    return models, np.array(lengths), np.reshape(pulls, (-1, len(influence))).T
