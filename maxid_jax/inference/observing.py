"""The edge of inference: from a user's table, sites and margins to `Observations`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.data.copies import copies_note
from maxid_jax.data.overlap import overlap_note
from maxid_jax.data.record import Record
from maxid_jax.errors import InputError, list_some
from maxid_jax.frames import Table
from maxid_jax.frames.times import TimeCovariates, covariates_at, is_numbered
from maxid_jax.inference.observations import (
    Censor,
    Observations,
    Provenance,
    checked_censor,
    pairs_for,
    require_uniform_table,
)
from maxid_jax.margins.piles.detection import pile_levels, pile_note
from maxid_jax.margins.ranks import rank_transform
from maxid_jax.margins.result import Margins
from maxid_jax.margins.tables import are_minima
from maxid_jax.notes import Note, warn
from maxid_jax.spatial.pairs import Pairs
from maxid_jax.spatial.sites import Sites


def observe(
    table: "Record | Table",
    sites: Sites | None = None,
    margins: Margins | str | None = None,
    *,
    time_covariates: TimeCovariates = None,
    censor: Censor = None,
    can_censor: bool = True,
    pairs: Callable[[Sites, int], Pairs] | None = None,
    drop_unusable: bool = False,
    **selection: Any,
) -> Observations:
    """The data on the uniform scale, with their pairs and censoring. It warns once of faults, which `notes` keep.

    Args:
        table: The values; without `margins`, uniform ones.
        sites: Not needed with a `Record`.
        margins: Fitted margins, "ranks", or None.
        time_covariates: Covariates of the rows. By default the record's, or else those that the margins were given.
        censor: Levels at which to censor, beside piles and thresholds. False censors nothing.
        can_censor: If False, a pile gets a note in place of censoring.
        pairs: Chooses the pairs, from the sites and the number of rows.
        drop_unusable: Leave out sites that are empty or constant, with a note.
        **selection: Without `pairs`, the options of `select_pairs`.
    """
    require_margins_choice(margins)
    record = _record(table, sites, margins, time_covariates)
    given, warnings = sites or record.sites, []
    piles = pile_levels(table) if margins is None and not isinstance(table, Record) and len(record) else None
    varies = np.fmin.reduce(record.values, initial=np.inf) < np.fmax.reduce(record.values, initial=-np.inf)
    if drop_unusable and not isinstance(margins, Margins) and varies.sum() >= 2 and not varies.all():
        text = f"Left out, as empty or constant: site {list_some(np.array(record.sites.labels)[~varies])}."
        warnings.append(Note("sites_left_out", text))
        record, piles = record.select(varies), None if piles is None else piles[varies]
    u, piles = (np.array(record.values), piles) if piles is not None else _uniform(record, margins)
    ordered, labels = record.sites, record.sites.labels
    chosen = pairs_for(ordered, given, **selection) if pairs is None else pairs(ordered, len(u))
    source = Provenance(record, margins) if isinstance(margins, Margins) else Provenance(record, ranked=bool(margins))
    data = Observations(u, ordered, chosen, checked_censor(None if censor is False else censor, ordered, given), source)
    require_uniform_table(u, ordered, record.index)
    if censor is not False:
        data = censored_at(data, piles, can_censor)
    faults = copies_note(record.values, labels, uniform=margins is None), overlap_note(~np.isnan(u), labels)
    warnings += filter(None, faults)
    warn(*warnings)
    return replace(data.examined(), notes=(*data.notes, *warnings))


def require_margins_choice(margins: object) -> None:
    if not (margins is None or isinstance(margins, Margins) or (isinstance(margins, str) and margins == "ranks")):
        got = repr(margins) if isinstance(margins, str) else type(margins).__name__
        hint = " Give its `for_block(...)`." if hasattr(margins, "for_block") else ""
        raise InputError(f'margins must be the result of fit_margins for these maxima, or "ranks"; got {got}.{hint}')


def censored_at(data: Observations, piles: Floats, can_censor: bool = True) -> Observations:
    """The data with each site censored at its pile or threshold, unless it is censored higher up; and a note."""
    binding = np.where(piles >= data.levels, piles, 0.0)
    if not binding.any():
        return data
    if not can_censor:
        text = (
            f"The data pile up at the lowest value of {np.count_nonzero(binding)} sites, and this likelihood cannot "
            "censor them, so the estimates are biased. Use {likelihood}."
        )
        return replace(data, notes=(*data.notes, Note("uncensored_pile", text, likelihood="pairwise")))
    censored = data.with_censor(np.maximum(data.levels, piles))
    # For margins of peaks over a threshold, censoring is the method and needs no remark.
    notes = () if hasattr(data.margins, "peaks") else pile_note(binding, data.sites.labels)
    return replace(censored, notes=(*data.notes, *notes))


def _record(table: "Record | Table", sites: Any, margins: Margins | str | None, covariates: TimeCovariates) -> Record:
    if isinstance(table, Record):
        record = table
    else:
        minima = margins.minima if isinstance(margins, Margins) else bool(margins) and are_minima(table, None)
        record = Record.of(table, sites, minima=minima)
    if not len(record):
        raise InputError("Too few replicates: the data have no rows.")
    if covariates is None and record.time_covariates is None and isinstance(margins, Margins):
        return replace(record, time_covariates=_covariates_of(margins, record))
    return record if covariates is None else replace(record, time_covariates=covariates_at(record.index, covariates))


def _covariates_of(margins: Margins, record: Record) -> Any:
    """The covariates of time in the margins' formulas, if they were fitted to these rows."""
    fitted = getattr(getattr(margins, "model", None), "times", None)
    if fitted is None or not margins.has_trend or len(fitted) != len(record):
        return None
    if is_numbered(record.index):
        return fitted.set_axis(record.index)
    same_rows = np.array_equal(fitted["time"], record.times, equal_nan=True)
    return fitted.drop(columns="time").set_axis(record.index) if same_rows and fitted.shape[1] > 1 else None


def _uniform(record: Record, margins: Margins | str | None) -> tuple[Floats, Floats]:
    """The uniform values, and each site's level at or below which they must be censored."""
    frame = record.frame
    if isinstance(margins, Margins):
        u = margins.to_uniform(frame)
        return u.to_numpy(), np.maximum(pile_levels(u), margins.censoring_levels(frame))
    u = frame if margins is None else rank_transform(frame, minima=record.minima)
    return u.to_numpy(), pile_levels(u)
