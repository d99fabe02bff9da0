"""The uniform values and levels that the diagnostics work on."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, list_some, unknown_name
from maxid_jax.frames import Table, as_frame
from maxid_jax.inference.observations import Observations
from maxid_jax.inference.result import fit_of
from maxid_jax.margins.piles.detection import pile_levels, pile_note
from maxid_jax.margins.ranks import rank_transform
from maxid_jax.margins.tables import require_samples, require_uniform
from maxid_jax.notes import Note, warn
from maxid_jax.saving import Saved
from maxid_jax.simulation.sources import Source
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


def uniform_values(frame: pd.DataFrame, *, ranks: bool) -> Uniform:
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


def checked_levels(u: ArrayLike) -> Floats:
    try:
        levels = np.ravel(np.asarray(u, dtype=float))
    except (TypeError, ValueError):
        levels = np.array([])
    if not levels.size or not ((levels > 0) & (levels < 1)).all():
        raise InputError(f"The levels u must lie strictly between 0 and 1; got {u!r}.")
    return levels
