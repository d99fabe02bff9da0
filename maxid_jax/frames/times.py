"""The times of a table's rows: as decimal years, with the covariates at them, and as saved."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.arrays import Floats, Indices
from maxid_jax.errors import InputError
from maxid_jax.frames import row_times
from maxid_jax.frames.calendars import Timeline
from maxid_jax.saving import Fields, plain

TimeCovariates: TypeAlias = pd.DataFrame | pd.Series | Mapping[str, ArrayLike] | None
_CLOCK = ("year", "month", "day", "hour", "minute", "second", "microsecond")


def is_numbered(index: pd.Index) -> bool:
    """Whether the labels are only pandas' own 0, 1, 2, ..."""
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def as_index(given: Any) -> pd.Index:
    """One time or several, as an index."""
    return given if isinstance(given, pd.Index) else pd.Index([*np.asarray(given)] if np.ndim(given) else [given])


def as_times(given: Any) -> Floats:
    """Numbers as they are, and dates as decimal years. Other labels give NaN."""
    index = row_times(as_index(given))
    if index.dtype.kind in "iuf":
        return index.to_numpy(dtype=float)
    if (timeline := Timeline.of(index)) is None:
        return np.full(len(index), np.nan)
    year = timeline.month // 12
    start, end = timeline.first_day(12 * year), timeline.first_day(12 * year + 12)
    return (timeline.day - start) / (end - start) + year.astype(float)


def covariates_at(index: pd.Index, covariates: TimeCovariates) -> pd.DataFrame | None:
    """The covariates in each of these rows, with NaN where they have no value.

    One with an index of its own is looked up: by year if it is yearly, by month if monthly, and else by date. Any
    other is taken in the order of the rows.
    """
    if covariates is None:
        return None
    if isinstance(covariates, pd.Series) and isinstance(covariates.name, str):
        covariates = covariates.to_frame()
    if not isinstance(covariates, pd.DataFrame | Mapping):
        raise InputError("time_covariates must be a DataFrame, or a dict from name to values.")
    return pd.DataFrame({str(name): _in_rows(str(name), values, index) for name, values in covariates.items()}, index)


def _in_rows(name: str, values: Any, index: pd.Index) -> np.ndarray:
    if isinstance(values, pd.Series) and not is_numbered(values.index):
        if values.index.equals(index) or np.array_equal(as_times(values.index), as_times(index)):
            return values.to_numpy()
        return pd.Series(values.to_numpy()).reindex(_positions(name, values.index, index)).to_numpy()
    if np.ndim(values) > 1 or np.size(values) not in (1, len(index)):
        raise InputError(f"The time covariate {name!r} has {np.size(values)} values for {len(index)} times.")
    return np.broadcast_to(values, len(index))


def _positions(name: str, own: pd.Index, wanted: pd.Index) -> Indices:
    """Where each wanted time stands among a covariate's `own`; -1 where it does not."""
    if isinstance(own, pd.MultiIndex) and isinstance(wanted, pd.MultiIndex) and own.is_unique:
        return own.get_indexer(wanted)
    have, need = as_times(own), as_times(wanted)
    if not pd.Index(have).is_unique or np.isnan(have).any():
        raise InputError(f"The time covariate {name!r} needs one value at each time, indexed by date or year.")
    lines = Timeline.of(own), Timeline.of(wanted)
    if pd.Index(np.floor(have)).is_unique:
        have, need = np.floor(have), np.floor(need)
    elif lines[0] is not None and lines[1] is not None and lines[0].spacing() == (1, 0):
        return pd.Index(lines[0].month).get_indexer(pd.Index(lines[1].month))
    return pd.Index(have).get_indexer(pd.Index(need))


def index_to_saved(index: pd.Index) -> Fields:
    """The labels of the rows, for JSON. Dates keep their time zone or calendar, and an ensemble its members."""
    if isinstance(index, pd.MultiIndex):
        return {"kind": "levels", "labels": [index_to_saved(index.get_level_values(i)) for i in range(index.nlevels)]}
    saved: Fields = {"name": None if index.name is None else str(index.name)}
    if is_numbered(index):
        return {**saved, "kind": "numbered", "labels": len(index)}
    if isinstance(index, pd.DatetimeIndex):
        zone, clock = index.tz and str(index.tz), index.tz_convert(None) if index.tz else index
        return {**saved, "kind": "dates", "labels": clock.astype(str).tolist(), "unit": index.unit, "zone": zone}
    if isinstance(index, pd.PeriodIndex):
        return {**saved, "kind": "periods", "labels": [one.ordinal for one in index], "frequency": index.freqstr}
    if len(index) and hasattr(index[0], "calendar"):
        labels = [[getattr(date, part) for part in _CLOCK] for date in index]
        return {**saved, "kind": "model_dates", "labels": labels, "calendar": index[0].calendar}
    return {**saved, "kind": "plain", "labels": plain(index) if index.dtype.kind in "iuf" else list(map(str, index))}


def index_from_saved(saved: Fields) -> pd.Index:
    """The inverse of `index_to_saved`."""
    kind, labels, name = saved["kind"], saved["labels"], saved.get("name")
    if kind == "levels":
        return pd.MultiIndex.from_arrays([index_from_saved(level) for level in labels])
    if kind == "numbered":
        return pd.RangeIndex(labels, name=name)
    if kind == "dates":
        dates = pd.DatetimeIndex(np.array(labels, dtype=f"M8[{saved['unit']}]"), name=name)
        return dates.tz_localize("UTC").tz_convert(saved["zone"]) if saved["zone"] else dates
    if kind == "periods":
        return pd.PeriodIndex.from_ordinals(labels, freq=saved["frequency"], name=name)
    if kind == "model_dates":
        import cftime

        labels = [cftime.datetime(**dict(zip(_CLOCK, one, strict=True)), calendar=saved["calendar"]) for one in labels]
    return pd.Index(labels, name=name)
