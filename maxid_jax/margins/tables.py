"""Users' tables of replicates by sites: checking them, matching their columns, and giving results in kind."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, list_some
from maxid_jax.frames import Table as Table
from maxid_jax.frames import as_frame, in_pandas
from maxid_jax.frames.calendars import show_date
from maxid_jax.frames.times import is_numbered as is_numbered
from maxid_jax.notes import Note, warn
from maxid_jax.spatial.grid import Grid
from maxid_jax.spatial.matching import column_names, positions_by_name

InKind = TypeVar("InKind", pd.DataFrame, pd.Series, Floats)
Names: TypeAlias = tuple[str, ...] | None

FEWEST_MAXIMA = 5


def labels_of(names: Names, count: int) -> tuple[str, ...]:
    return names or tuple(str(position) for position in range(count))


def positions_of(wanted: Sequence[str], known: Sequence[str]) -> NDArray[np.intp]:
    return np.array(positions_by_name(wanted, known), dtype=np.intp)


def match_columns(frame: pd.DataFrame, names: Names, count: int) -> NDArray[np.intp]:
    """Which of `count` sites each column is: by name where both sides have names, else by position."""
    columns, labels = column_names(frame), labels_of(names, count)
    if columns and (names or set(columns) <= set(labels)):
        return positions_of(columns, labels)
    if frame.shape[1] != count:
        raise InputError(
            f"The data have {frame.shape[1]} columns but there are {count} sites. Data are replicates by sites; "
            "to use only some sites, give a DataFrame with their names as columns."
        )
    return np.arange(count)


def frame_for(data: Table, labels: Sequence[str]) -> pd.DataFrame:
    """`data` as replicates by sites. One dimension is one site's series if it can be, and else one replicate."""
    if not (hasattr(data, "dims") and np.ndim(data) == 1):
        data = in_pandas(data)
    if np.ndim(data) == 0 and not isinstance(data, str):
        data = np.full((1, len(labels)), data)
    elif np.ndim(data) == 1 and len(labels) > 1:
        if not isinstance(data, pd.Series):
            data = np.ma.asanyarray(data)[None, :]
        elif str(data.name).strip() not in labels or (len(data) == len(labels) and str(data.index[0]) in labels):
            data = data.to_frame().T
    return as_frame(data)


def in_kind(values: Floats, frame: pd.DataFrame, data: InKind, units: str | None = None) -> InKind:
    """`values` in the type and shape of `data`, of which `frame` is the table."""
    if (grid := Grid.of(data)) is not None:
        return grid.like(data, pd.DataFrame(values, frame.index, frame.columns), units)
    if isinstance(data, pd.Series):
        return pd.Series(values.ravel(), index=data.index, name=data.name)
    if isinstance(data, pd.DataFrame) or (hasattr(data, "to_pandas") and np.ndim(data) != 1):
        result = pd.DataFrame(values, index=frame.index, columns=frame.columns)
        # These describe the values as they were.
        result.attrs.update({key: one for key, one in frame.attrs.items() if key not in ("minima", "censor", "units")})
        return result
    return values if np.ndim(data) == 2 else values.ravel()


def by_site(
    name: str, given: ArrayLike | Mapping[str, float] | pd.Series, labels: Sequence[str], *, missing: bool = False
) -> Floats:
    """One number, a list, or numbers by name, as a number for each site. With `missing`, some may be NaN."""
    values = np.full(len(labels), np.nan)
    try:
        if isinstance(given, Mapping) or (isinstance(given, pd.Series) and not is_numbered(given.index)):
            named = pd.Series(given)
            values[positions_of([str(site).strip() for site in named.index], labels)] = named.to_numpy(dtype=float)
        elif not isinstance(given, bool):
            values[:] = np.asarray(given, dtype=float)
    except InputError:
        raise
    except (TypeError, ValueError):
        values[:] = np.inf
    if np.isinf(values).any() or np.isnan(values).all() or (np.isnan(values).any() and not missing):
        raise InputError(
            f"{name} must be one number, or a number for each of the {len(labels)} sites, in order or by name."
        )
    return values


def are_minima(data: Table, minima: bool | None) -> bool:
    """What the user said; or else what `block_maxima` left on the table."""
    left = getattr(data, "attrs", {}).get("minima")
    if minima is None and left:
        text = "These are block minima, so low values are taken as the extremes. Say so with minima=True; "
        warn(Note("minima", text + "or if you have negated them, pass minima=False."), depth=2)
    return bool(left if minima is None else minima)


def first_place(frame: pd.DataFrame, where: NDArray[np.bool_]) -> str:
    """The first of these cells and how many there are, for a message."""
    cells = np.argwhere(where)
    row, column = cells[0]
    others = f" (and {len(cells) - 1} more)" if len(cells) > 1 else ""
    site = str(frame.columns[column])
    return f"{frame.iloc[row, column]:.10g} at site {site!r}, row {show_date(frame.index[row])}{others}"


def require_samples(
    values: Floats, labels: Sequence[str], *, fewest: int = FEWEST_MAXIMA, pooled: bool = False
) -> None:
    """Refuse an empty, short or constant site. Where the sites are `pooled`, a short one does no harm."""

    def named(which: NDArray[np.bool_]) -> str:
        return list_some(repr(labels[site]) for site in np.flatnonzero(which).tolist())

    if len(values) < fewest:
        raise InputError(f"Too few replicates: there are {len(values)} rows, and at least {fewest} are needed.")
    counts = np.isfinite(values).sum(axis=0)
    if (counts == 0).any():
        raise InputError(f"Site {named(counts == 0)} is empty: all its values are missing. Drop it.")
    if (counts < fewest).any() and not pooled:
        raise InputError(
            f"Too few replicates at site {named(counts < fewest)}: at least {fewest} values are needed. "
            "Drop the site or use shorter blocks."
        )
    if (constant := (np.nanmin(values, axis=0) == np.nanmax(values, axis=0)) & (counts >= fewest)).any():
        raise InputError(
            f"Site {named(constant)} is constant: all its values are equal. Drop it; or mask such cells of a grid, "
            'with data.where(data.max("time") > data.min("time")).'
        )


def require_uniform(frame: pd.DataFrame) -> None:
    values = frame.to_numpy()
    if (invalid := (values <= 0) | (values >= 1)).any():
        raise InputError(f"Uniform values must lie strictly between 0 and 1; got {first_place(frame, invalid)}.")
