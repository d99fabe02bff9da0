"""Recognising estimated margins in values that are given as uniform.

A program may rank its data or fit its margins itself, and pass on only the result. Tests that took those margins as
known would reject far too often, so such values are examined once, where they enter the package.
"""

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats

# The digits that a text file keeps.
_ROUNDING = 1e-5


def recognise_margins(u: Floats, levels: Floats) -> str:
    """One of "ranks", "nearly ranks" (threshold margins), "gev" (fitted site by site) and "known"."""
    seen = ~np.isnan(u)
    if not (counts := seen.sum(axis=0)).all():
        return "known"
    # At every site the mean of ranks is exactly 1/2.
    if np.abs(np.nansum(u, axis=0) / counts - 0.5).max() < _ROUNDING:
        return "ranks"
    # Threshold margins are nearly the ranks below the threshold, from which known ones differ by about 0.3/√n.
    if levels.any() and len(u) >= 200:
        ranks = pd.DataFrame(u).rank().to_numpy() / (counts + 1)
        if np.nanmedian(np.abs(u - ranks)) < 1 / len(u) + 0.05 / np.sqrt(len(u)):
            return "nearly ranks"
    # By the likelihood equations of a GEV law, -log u sums to the number of values above the level at which the law
    # was censored, if any. Most sites suffice: where a GEV fit finds no optimum, its site has other estimates.
    x = -np.log(np.where(seen, u, 1.0))
    caps = np.full(len(counts), np.inf), x.max(axis=0), -np.log(np.maximum(levels, 1e-300))
    gaps = [np.abs(np.minimum(x, cap).sum(axis=0) - (seen & (x < cap)).sum(axis=0)) for cap in caps]
    return "gev" if np.median(np.min(gaps, axis=0) / counts) < 2 * _ROUNDING else "known"
