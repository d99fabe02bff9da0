"""The record's own events, found as the simulated ones are."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from maxid_jax.arrays import Floats, Indices
from maxid_jax.events.contents import Observed
from maxid_jax.events.seasons import Blocks
from maxid_jax.events.trigger import Trigger, peaks, rows_within
from maxid_jax.frames import row_members
from maxid_jax.frames.calendars import Timeline
from maxid_jax.risk.levels import Levels
from maxid_jax.simulation.sources import ModelSet
from maxid_jax.spatial.sites import Sites
from maxid_jax.temporal.clock import Clock

# A year counts if it has this share of its rows, as a block does in `block_maxima`.
_COVERAGE = 0.8
# By default, the record has an event on this share of its rows: some 18 days in a year.
_EVENT_SHARE, _WITHOUT_RECORD, _RAREST = 0.05, 0.01, 1e-4


def default_chance(models: ModelSet, at_least: int) -> float:
    """The chance of exceeding a site's level at which enough sites do so on a twentieth of the record's rows."""
    if models.record is None:
        return _WITHOUT_RECORD
    values, columns = models.record.values, _columns(models)
    count = at_least if columns is not None else int(np.ceil(at_least * values.shape[1] / len(models.sites)))
    values = values if columns is None else values[:, columns]
    ranks = pd.DataFrame(values).rank(ascending=not models.record.minima, pct=True).to_numpy()
    ranks = np.partition(np.nan_to_num(ranks), -count, axis=1)[:, -count]
    if not ranks.any():
        return _WITHOUT_RECORD
    return max(1 - float(np.quantile(ranks[ranks > 0], 1 - _EVENT_SHARE)), _RAREST)


def observed_events(
    models: ModelSet, timing: Clock | Blocks, trigger: Trigger, levels: Levels | None
) -> Observed | None:
    """None if the source has no record at these sites. Without `levels` every row is an event."""
    record, fit, columns = models.record, models.fit, _columns(models)
    if record is None or fit is None or columns is None:
        return None
    uniform = fit.data.u if fit.data.u.shape == record.values.shape else None
    on_scale = models.margins is not None
    # A fit to uniform values has no record in the data's unit, and ranks have no unit.
    values = (record.values if fit.margins is not None else None) if on_scale else uniform
    compared = values if levels is None or levels.on_data_scale else uniform
    if values is None or compared is None:
        return None
    minima = on_scale and record.minima
    positions = timing.positions(record.index) if isinstance(timing, Clock) else np.arange(len(record))
    order = np.argsort(positions)
    values, compared = values[order][:, columns], compared[order][:, columns]
    present = np.isfinite(values).mean(axis=1) >= 0.5
    active = present
    if levels is not None:
        sign = -1 if minima and levels.on_data_scale else 1
        active = np.count_nonzero(sign * compared > sign * levels.table.to_numpy(), axis=1) >= trigger.at_least
    first, last = trigger.spans(active, positions[order])

    year, rows_in_a_year = _years(record.index, timing)
    complete = np.bincount(year[order], present) >= _COVERAGE * rows_in_a_year
    kept = complete[year[order][first]]
    if not complete.any() or np.isnan(values).all(axis=0).any():
        return None
    rows, begins = rows_within(first[kept], last[kept])
    footprints = _filled(peaks(values[rows], begins, minima), values, models.sites)
    return Observed(int(complete.sum()), np.cumsum(complete.astype(np.intp))[year[order][first[kept]]], footprints)


def _columns(models: ModelSet) -> Indices | None:
    """The sites' places in the record, if it has them all."""
    if (record := models.record) is None:
        return None
    columns = pd.Index(record.sites.labels).get_indexer(models.sites.labels)
    return (
        columns if (columns >= 0).all() and np.array_equal(record.sites.coords[columns], models.sites.coords) else None
    )


def first_month(months: Indices) -> int:
    """That of a year, from 0: January, or the month after the longest pause."""
    present = np.unique(months % 12)
    return int(present[np.diff(present, prepend=present[-1] - 12).argmax()])


def _years(index: pd.Index, timing: Clock | Blocks) -> tuple[Indices, float]:
    """Each row's year, numbered from 0 over all the members of an ensemble; and the rows in a year."""
    rows = timing.years(2001)[1].sum() if isinstance(timing, Clock) else timing.per_year
    if rows == 1 or (timeline := Timeline.of(index)) is None:
        return (np.arange(len(index)) // rows).astype(np.intp), rows
    opening = timing.first_day // 31 if isinstance(timing, Clock) else first_month(timeline.month)
    keys = np.column_stack([row_members(index), (timeline.month - opening) // 12])
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel(), rows


def _filled(footprints: Floats, values: Floats, sites: Sites) -> Floats:
    """A site without a value gets the one that ranks in its record as the nearest site's value does in that site's."""
    if not (missing := np.isnan(footprints)).any():
        return footprints
    ordered, counts = np.sort(values, axis=0), np.isfinite(values).sum(axis=0)
    shares = np.transpose([np.searchsorted(own, found) for own, found in zip(ordered.T, footprints.T, strict=True)])
    shares = np.minimum((shares + 0.5) / counts, 1 - 1e-9)
    for event in np.flatnonzero(missing.any(axis=1)):
        known, lacking = np.flatnonzero(~missing[event]), np.flatnonzero(missing[event])
        nearest = known[KDTree(sites.coords[known]).query(sites.coords[lacking])[1]]
        footprints[event, lacking] = ordered[(shares[event, nearest] * counts[lacking]).astype(np.intp), lacking]
    return footprints
