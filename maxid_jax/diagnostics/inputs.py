"""The uniform values and levels that the diagnostics work on."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, list_some, unknown_name
from maxid_jax.frames import Table, as_frame
from maxid_jax.frames.times import as_times
from maxid_jax.inference.observations import Observations
from maxid_jax.inference.result import fit_of
from maxid_jax.margins.piles.detection import pile_levels, pile_note
from maxid_jax.margins.ranks import rank_transform
from maxid_jax.margins.result import reduced_levels
from maxid_jax.margins.tables import require_samples, require_uniform
from maxid_jax.notes import Note, warn
from maxid_jax.saving import Saved
from maxid_jax.simulation.sources import ModelSet, Source
from maxid_jax.spatial.sites import Sites

FEWEST_ROWS = 5
_MISSING = ("drop", "ignore")


def diagnosed(data: Source, sites: Sites | None = None) -> tuple[Table, Sites | None]:
    """A table as it is. For a fit, a selection or an analysis, its uniform values, and its sites unless given."""
    if isinstance(data, Saved):
        data = fit_of(data).data
    if not isinstance(data, Observations):
        return data, sites
    frame = pd.DataFrame(data.u, data.record.index, data.sites.names)
    return frame, data.sites if sites is None else sites


def checked_frame(data: Table) -> pd.DataFrame:
    frame = as_frame(data)
    frame.attrs.update({key: value for key, value in getattr(data, "attrs", {}).items() if key in ("minima", "censor")})
    if frame.shape[1] < 2:
        raise InputError("Dependence needs at least 2 sites. Data are replicates by sites.")
    require_samples(frame.to_numpy(), [str(name) for name in frame.columns], fewest=FEWEST_ROWS)
    return frame


class Uniform(NamedTuple):
    values: Floats
    piles: Floats  # each site's level at or below which its values say nothing; 0 for none
    notes: tuple[Note, ...]

    def noted(self, table: pd.DataFrame, *, in_vain: bool = False) -> pd.DataFrame:
        """The table with the notes; and a warning, if the user asked for a level that lies in a pile."""
        table.attrs["notes"] = self.notes
        if in_vain:
            warn(*self.notes, "Estimates at lower levels are missing.", depth=2)
        return table


def uniform_values(frame: pd.DataFrame, *, ranks: bool | None) -> Uniform:
    """With `ranks` None the values stay in their own unit."""
    if ranks is None:
        return Uniform(frame.to_numpy(), np.full(frame.shape[1], -np.inf), ())
    if not ranks:
        require_uniform(frame)
    u = rank_transform(frame) if ranks else frame
    piles = pile_levels(u)
    if ranks and frame.attrs.get("censor"):
        piles = np.maximum(piles, pile_levels(frame))
    return Uniform(u.to_numpy(), piles, pile_note(piles, [str(name) for name in frame.columns]))


def joint_rows(frame: pd.DataFrame, missing: str) -> pd.DataFrame:
    """The rows whose maximum over all sites is to be used."""
    if missing not in _MISSING:
        raise unknown_name("choice of missing", missing, _MISSING)
    rows = frame.dropna(how="any" if missing == "drop" else "all")
    if len(rows) < FEWEST_ROWS:
        gaps = frame.isna().sum().sort_values(ascending=False)
        raise InputError(
            f"Only {len(rows)} rows have a value at every site, and at least {FEWEST_ROWS} are needed. Leave out the "
            f'sites with most gaps ({list_some(gaps.index[gaps > 0])}), or pass missing="ignore".'
        )
    return rows


class AskedLevels(NamedTuple):
    """What a diagnostic was asked for: `given` under the argument `name`, and the same as uniform `u` or None."""

    name: str
    given: Floats
    u: Floats | None

    @classmethod
    def of(cls, data: Source, u: ArrayLike | None, level: ArrayLike | None, period: ArrayLike | None) -> "AskedLevels":
        asked = {name: one for name, one in (("u", u), ("level", level), ("period", period)) if one is not None}
        if len(asked) != 1:
            raise InputError("Give one of u, level and period.")
        ((name, one),) = asked.items()
        given = checked_levels(one) if name == "u" else _numbers(one)
        if not given.size or not np.isfinite(given).all():
            raise InputError(f"{name} must be a number or a list of numbers; got {one!r}.")
        if name == "period":
            return cls(name, given, np.exp(-np.exp(-reduced_levels(given, _rows_a_year(data))[1])))
        return cls(name, given, given if name == "u" else None)


def checked_levels(u: ArrayLike) -> Floats:
    if not (levels := _numbers(u)).size or not ((levels > 0) & (levels < 1)).all():
        raise InputError(f"The levels u must lie strictly between 0 and 1; got {u!r}.")
    return levels


def _numbers(given: ArrayLike) -> Floats:
    try:
        return np.ravel(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        return np.array([])


def _rows_a_year(data: Source) -> float:
    """As the source knows them, or else as the dates show them. Rows without dates are years."""
    if isinstance(data, Saved) and (known := ModelSet.of(data).blocks_per_year()) != 1:
        return known
    times = as_times(as_frame(diagnosed(data)[0]).index)
    return (
        1.0 if np.isnan(times).any() else len(times) / min(len(np.unique(np.floor(times))), np.floor(np.ptp(times)) + 1)
    )


def in_their_unit(data: Source, sites: Sites | None, levels: Floats) -> tuple[pd.DataFrame, Sites | None, Floats]:
    """The values as they were measured, their sites and these levels. Minima are negated, and so are the levels."""
    if isinstance(data, Saved):
        observations = fit_of(data).data
        if observations.origin == "uniform":
            raise InputError("This source was fitted to uniform values, so it has no levels in a unit. Give u.")
        record = observations.record
        frame, minima = pd.DataFrame(record.values, record.index, record.sites.names), record.minima
        sites = record.sites if sites is None else sites
    else:
        frame, minima = checked_frame(data), bool(getattr(data, "attrs", {}).get("minima"))
    return (-frame, sites, -levels) if minima else (frame, sites, levels)
