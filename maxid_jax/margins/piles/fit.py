"""How far above a pile a GEV law starts to hold.

Maxima of rain over short or dry blocks have many small amounts that no GEV law describes. Fitted with the rest, they
make the shape much too large. If the law holds, censoring more of the values changes the shape only by chance.
"""

import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.margins.floors import Floors
from maxid_jax.margins.gev.law import GEV
from maxid_jax.margins.sitewise.fit import by_likelihood

_FEWEST_UNCENSORED = 30
_MOST_HALVINGS = 5
_SITES_TRIED = 24
# The sites depend on each other, so they count as no more than this many.
_INDEPENDENT_SITES = 10
_ERRORS, _LEAST_CHANGE = 2.5, 0.04


def raised(floors: Floors, values: Floats) -> Floors:
    """The floors, moved up to the median of the values above them for as long as that changes the shapes."""
    levels, fitted = floors.levels, None
    piled = np.flatnonzero(np.isfinite(levels))
    enough = piled[(values[:, piled] > levels[piled]).sum(axis=0) >= 2 * _FEWEST_UNCENSORED]
    tried = enough[:: max(1, len(enough) // _SITES_TRIED)]
    for _ in range(_MOST_HALVINGS * bool(tried.size)):
        higher = levels.copy()
        higher[enough] = _halfway(values[:, enough], levels[enough])
        if not (moved := (higher > levels)[tried]).any():
            break
        before = fitted or by_likelihood(values.T[tried], GEV(), levels[tried], None)
        fitted = by_likelihood(values.T[tried], GEV(), higher[tried], None)
        if not (usable := moved & fitted.converged).any():
            break
        change = np.mean((fitted.estimates - before.estimates)[usable, 2])
        variance = np.mean((fitted.covariances - np.nan_to_num(before.covariances))[usable, 2, 2])
        if abs(change) < max(_LEAST_CHANGE, _ERRORS * np.sqrt(abs(variance) / min(usable.sum(), _INDEPENDENT_SITES))):
            break
        levels = higher
    return floors if levels is floors.levels else Floors.of_bulk(levels, values)


def _halfway(values: Floats, levels: Floats) -> Floats:
    """A point between two values, just below the median of those above each level; or the level, if they are few."""
    above = np.sort(np.where(values > levels, values, np.inf), axis=0)
    count = np.isfinite(above).sum(axis=0)
    median = above[count // 2, np.arange(len(levels))]
    previous = np.where(above < median, above, -np.inf).max(axis=0)
    return np.where(count >= 2 * _FEWEST_UNCENSORED, np.maximum((previous + median) / 2, levels), levels)
