"""Recognising a pile at a site's lowest value, such as dry blocks or a detection limit, and telling it from rounding.

Rounding ties the next few values about as often as the lowest, or more often. A pile stands out from them.
"""

from collections.abc import Mapping, Sequence
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.errors import InputError, list_some
from maxid_jax.frames import as_frame
from maxid_jax.frames.dimensions import is_xarray, site_labels
from maxid_jax.margins.floors import Floors
from maxid_jax.margins.tables import Table, by_site
from maxid_jax.notes import Note
from maxid_jax.spatial.grid import Grid

Pile: TypeAlias = str | ArrayLike | Mapping[str, float] | pd.Series | None

CAPPED = Note(
    "pile_at_extreme",
    "the most extreme values pile up, as at an instrument's limit or when a river runs dry; no extreme-value law "
    "describes that, so its levels cannot be trusted",
)
_NEIGHBOURS = 10
_ABOVE_A_GAP = 0.2


class CensoringLevels(dict[str, float]):
    """Levels by column, in the `attrs` of uniform data. pandas copies those at each step, which this makes free."""

    def __deepcopy__(self, memo: object) -> Self:
        return self


def marked(u: pd.DataFrame | object, levels: Floats) -> None:
    """Leave the columns' censoring levels on uniform data, for `pile_levels` to find."""
    if isinstance(u, pd.DataFrame) and levels.any():
        u.attrs["censor"] = CensoringLevels(zip(map(str, u.columns), levels.tolist(), strict=True))
    elif is_xarray(u) and levels.any() and (grid := Grid.of(u)) is not None:
        # As a coordinate, the levels outlast a choice of cells and a NetCDF file.
        u.coords["censor"] = grid.dims, grid.array(pd.Series(levels, as_frame(u).columns)).to_numpy()


def pile_levels(u: Table) -> Floats:
    """For each column of uniform or ranked data, the level at or below which it must be censored; 0 for none.

    That is the top of a pile at its lowest value, or a level that `to_uniform` or `rank_transform` left in `u.attrs`.
    """
    frame = as_frame(u)
    values, left = frame.to_numpy(), getattr(u, "attrs", {}).get("censor", {})
    if is_xarray(u) and "censor" in u.coords:
        cells = site_labels(u)
        left = dict(zip(cells.values.flat, u["censor"].transpose(*cells.dims).values.flat, strict=True))
    levels = np.array([left.get(str(name), 0.0) for name in frame.columns], dtype=float)
    distinct, counts = _lowest_values(values)
    sites = np.flatnonzero(_stands_out(counts) & (levels == 0))
    (tied, following), size, total = distinct[:2, sites], counts[0, sites], np.isfinite(values[:, sites]).sum(axis=0)
    share = (size + 0.5) / (total + 1)
    # A fitted law puts the pile at its top already. Ranks put it in its middle, and other transforms anywhere.
    ranked = np.abs(tied - (size + 1) / 2 / (total + 1)) < 1e-5
    at_top = ~ranked & (np.abs(tied - share) < 3 * np.sqrt(tied * (1 - tied) / total))
    levels[sites] = np.where(at_top, tied, np.clip(share, tied, np.nan_to_num(following, nan=1.0) * (1 - 1e-9)))
    return levels


def pile_note(levels: Floats, labels: Sequence[str]) -> tuple[Note, ...]:
    """What to say of these results of `pile_levels`."""
    if not (sites := np.flatnonzero(levels)).size:
        return ()
    named = list_some(repr(labels[site]) for site in sites.tolist())
    low, high = (f"{level:.2g}" for level in (levels[sites].min(), levels[sites].max()))
    text = (
        f"Site {named} has ties at its lowest value, or a threshold, and "
        f"is censored there: at {low if low == high else f'{low} to {high}'} on the uniform scale."
    )
    return (Note("pile", text),)


def piled_sites(values: Floats) -> Flags:
    """Which columns have a pile at their lowest value. On the data's scale, sites that share it are evidence too."""
    distinct, counts = _lowest_values(values)
    piled, lowest = _stands_out(counts), distinct[0]
    at_bottom = lowest == np.nanmin(lowest)
    bottom = counts[:, at_bottom]
    zeros = np.nanmin(lowest) == 0 and _are_absences(bottom)
    return piled | np.isin(lowest, lowest[piled & (counts[0] > 2)]) | (at_bottom & bool(zeros or _in_common(bottom)))


def pile_floors(values: Floats, labels: Sequence[str], pile: Pile = "auto", sign: float = 1.0) -> Floors | None:
    """The floors of `sign * values`, for a user's `pile`; None if there are none."""
    if pile is None or pile is False:
        return None
    if not isinstance(pile, str):
        levels = np.nan_to_num(sign * by_site("pile", pile, labels, missing=True), nan=-np.inf, neginf=-np.inf)
        return Floors.of_piles(levels, levels) if np.isfinite(levels).any() else None
    if pile != "auto":
        raise InputError(f'pile must be "auto", None, or the value at which to censor; got {pile!r}.')
    if not (piled := piled_sites(sign * values)).any():
        return None
    distinct = _lowest_values(values := sign * values)[0]
    levels = np.where(piled, distinct[0], -np.inf)
    gaps = np.nan_to_num((distinct[1] - distinct[0]) / (distinct[6] - distinct[1]) * 5, nan=1.0)
    # The first step is compared with the next five: over many sites by its median, which is then sure, or else singly.
    apart = piled & (np.median(gaps[piled]) > 2 if piled.sum() > 9 else gaps > 10) & ~np.isnan(distinct[2])
    if not apart.any():
        return Floors.of_piles(levels, levels)
    # Dry blocks far below the wet ones are not the lower tail of their law, so a GEV law fits only higher up.
    wet = np.where(values[:, apart] > levels[apart], values[:, apart], np.nan)
    levels[apart] = np.minimum(
        np.nanquantile(wet, _ABOVE_A_GAP, axis=0), (np.nanmax(wet, axis=0) + distinct[1, apart]) / 2
    )
    return Floors.of_bulk(levels, values)


def _lowest_values(values: Floats) -> tuple[Floats, Indices]:
    """Each column's lowest distinct values, and how often each occurs: NaN and 0 where they run out."""
    ordered = np.sort(values.T, axis=1)
    rank = np.cumsum(np.diff(ordered, axis=1, prepend=-np.inf) != 0, axis=1, dtype=np.int32)
    rank[np.isnan(ordered)] = 0
    counts = np.array([(rank == place + 1).sum(axis=1) for place in range(_NEIGHBOURS + 1)])
    return np.where(counts > 0, ordered[np.arange(len(ordered)), counts.cumsum(axis=0) - 1], np.nan), counts


def _chance(counts: Indices, axis: int | None) -> Floats:
    """That of so many ties at the lowest value, if each of the lowest values is as likely to be tied.

    Up to the expected number of ties it is at least a half, and is given as 1, which spares most fits SciPy's import.
    """
    ties, places = np.maximum(counts - 1, 0), counts > 0
    first, total = ties[:1].sum(axis=axis), ties.sum(axis=axis)
    share = places[:1].sum(axis=axis) / np.maximum(places.sum(axis=axis), 1)
    if np.all(first <= total * share):
        return np.ones(np.shape(first))
    from scipy.special import bdtrc

    return bdtrc(first - 1, total, share)


def _are_absences(counts: Indices) -> bool:
    """Whether the zeros of these sites, which have nothing lower, are too many for small amounts that were rounded.

    Rounding gives 0 only half a step, so it is enough that they are nearly as common as the next value.
    """
    from scipy.special import bdtrc

    ties = np.maximum(counts - 1, 0).sum(axis=1)
    alone = (counts[0].sum() > 2 and counts[1:].max() <= 1) or (
        _chance(counts, None) < 0.01 and ties[0] > 3 * ties[1:].max()
    )
    return bool(alone or bdtrc(ties[0] - 1, ties[0] + ties[1], 1 / 3) < 1e-4)


def _stands_out(counts: Indices) -> Flags:
    alone = counts[0] > 2 * counts[1:3].max(axis=0)
    alone[alone] = _chance(counts[:, alone], 0) < min(1e-3, 0.01 / counts.shape[1])
    return alone | ((counts[0] > np.maximum(counts[1], 1)) & _in_common(counts))


def _in_common(counts: Indices) -> bool:
    """Whether these sites show piles together. One near tie of two replicates can tie many dependent sites at once."""
    ties = np.maximum(counts - 1, 0)
    first, usual = ties[0].sum(), ties[1:].sum(axis=1).max()
    deep = first >= 2 * (ties[0] > 0).sum()
    return bool(_chance(counts, None) < 1e-4 and first > (2 if deep else 20) * usual)
