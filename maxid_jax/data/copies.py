"""Columns that copy another, also with other gaps, in another unit or with an offset.

A change of unit, an offset, rounding and a transform to the uniform scale all keep the order of the values. So copies
are sought among columns that never move in opposite directions, and then confirmed on their values.
"""

from collections.abc import Sequence

import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.errors import list_some
from maxid_jax.notes import Note

# Limits on the work: multiplications in the search, sites compared each with each, and pairs confirmed.
_MOST_PRODUCTS, _MOST_SITES, _MOST_CANDIDATES = 1e9, 2000, 500
# The rows above the lowest value that rule out chance, if the two agree to many digits, exactly, or up to rounding.
_ROWS_IF_FINE, _ROWS_IF_EXACT, _ROWS_IF_ROUNDED = 6, 15, 30
_FEWEST_DISTINCT = 5
# Values may have passed through float32.
_PRECISION = 1e-6


def copied_columns(values: Floats, *, uniform: bool = False) -> list[tuple[int, int]]:
    """Pairs (original, copy) of columns, with each copy listed once."""
    found: dict[int, int] = {}
    for first, second in _candidates(values)[:_MOST_CANDIDATES].tolist():
        if second not in found and _are_copies(values[:, first], values[:, second], uniform):
            found[second] = first
    return sorted((first, second) for second, first in found.items())


def copies_note(values: Floats, labels: Sequence[str], *, uniform: bool = False) -> Note | None:
    """A warning that names the `copied_columns`, if there are any."""
    if not (pairs := copied_columns(values, uniform=uniform)):
        return None
    named = list_some(f"{labels[second]!r} copies {labels[first]!r}" for first, second in pairs)
    text = (
        f"Site {named}: wherever both have values, they are the same but for a unit, an offset or rounding. A copy "
        "counts one record twice and passes for perfect dependence, which biases the fit. Drop one of the two."
    )
    return Note("copied_column", text)


def _candidates(values: Floats) -> np.ndarray:
    """The pairs of columns that never move in opposite directions, those that most often move together first."""
    rows, sites = values.shape
    lags = range(1, min(rows, max(3, 300 // max(rows, 1))))
    if rows < _ROWS_IF_FINE:
        return np.empty((0, 2), dtype=int)
    stride = max(1, int(rows * len(lags) // max(_MOST_PRODUCTS / sites**2, 250)))
    steps = np.vstack([values[lag::stride] - values[:-lag:stride] for lag in lags])
    moves = (steps > 0).astype(np.int8) - (steps < 0)
    if sites > _MOST_SITES:
        # Too many to compare each with each: only copies with the same gaps and ties are found.
        seen: dict[bytes, int] = {}
        firsts = [seen.setdefault(column.tobytes(), site) for site, column in enumerate(moves.T)]
        pairs = [(first, site) for site, first in enumerate(firsts) if first != site and moves[:, site].any()]
        return np.array(pairs, dtype=int).reshape(-1, 2)
    signs = moves.astype(np.float32)
    net, both = signs.T @ signs, np.abs(signs).T @ np.abs(signs)
    alike = np.argwhere(np.triu((net == both) & (both >= 3), 1))
    return alike[np.argsort(-both[alike[:, 0], alike[:, 1]], kind="stable")]


def _are_copies(first: Floats, second: Floats, uniform: bool) -> bool:
    common = ~np.isnan(first + second)
    order = np.lexsort((second[common], first[common]))
    x, y = first[common][order], second[common][order]
    if (np.diff(y) < 0).any() or min(len(np.unique(x)), len(np.unique(y))) < _FEWEST_DISTINCT:
        return False
    rows = np.count_nonzero((x > x[0]) & (y > y[0]))
    if uniform:
        # Only the order is left to go by, since other gaps give a copy other uniform values.
        return bool(rows >= (_ROWS_IF_EXACT if np.allclose(x, y, rtol=0, atol=_PRECISION) else _ROWS_IF_ROUNDED))
    slope, offset = np.polyfit(x, y, 1)
    miss = np.abs(y - slope * x - offset).max() - _PRECISION * (np.abs(y).max() + slope * np.abs(x).max())
    rounding = _decimal_step(y) + slope * _decimal_step(x)
    needed = _ROWS_IF_FINE if np.ptp(y) > 200 * rounding else _ROWS_IF_EXACT if miss <= 0 else _ROWS_IF_ROUNDED
    return bool(miss <= rounding and rows >= needed)


def _decimal_step(values: Floats) -> float:
    """The last decimal place that the values use, from 1 to 0.0001; 0 if they use more."""
    slack = _PRECISION * np.abs(values).max() / 4
    return next((10.0**-digits for digits in range(5) if np.abs(values - values.round(digits)).max() <= slack), 0.0)
