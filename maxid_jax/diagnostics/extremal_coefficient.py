"""The empirical level-dependent extremal coefficient."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.diagnostics.inputs import (
    AskedLevels,
    checked_frame,
    diagnosed,
    in_their_unit,
    joint_rows,
    uniform_values,
)
from maxid_jax.margins.result import critical_value
from maxid_jax.simulation.sources import Source


def empirical_extremal_coefficient(
    data: Source,
    *,
    u: ArrayLike | None = None,
    level: ArrayLike | None = None,
    period: ArrayLike | None = None,
    ranks: bool = True,
    missing: str = "drop",
    confidence: float = 0.95,
) -> pd.DataFrame:
    """θ_D(u) = log P(every site ≤ u) / log u of all columns, with pointwise delta-method bands.

    This is equation (1) of the paper on the uniform scale. It is constant in u for max-stable data.

    Args:
        data: Replicates by sites, on any scale; or a fit, a selection or an analysis, for its uniform values.
        u: The levels; by default 0.05 to 0.98.
        level: In place of `u`, levels in the data's unit. The mean over the sites of log u, as counted, then
            stands for log u.
        period: In place of `u`, each site's own return periods in years. Rows without dates count as years.
        ranks: Rank the data at each site. If False they must be uniform already.
        missing: "drop" leaves out rows with a gap; "ignore" takes their other sites, which makes θ too small.
        confidence: The level of the bands.

    Returns:
        The columns `u` (or `level` or `period`), `theta`, `stderr`, `lower`, `upper` and `n`, the rows used.
        θ is NaN where no row or every row
        lies below u, and where u lies in a pile at some site's lowest value, which `attrs["notes"]` then names.

    Examples:
        >>> data = np.random.default_rng(0).normal(size=(2000, 3))
        >>> mx.empirical_extremal_coefficient(data, u=0.8)["theta"].round().tolist()
        [3.0]
    """
    by_default = u is level is period is None
    asked = AskedLevels.of(data, np.arange(5, 99) / 100 if by_default else u, level, period)
    levels, reach = asked.u, critical_value(confidence)
    if levels is None:
        frame, _, levels = in_their_unit(data, None, asked.given)
        uniform = uniform_values(rows := joint_rows(frame, missing), ranks=None)
        shares = np.array([(rows <= high).sum() / rows.count() for high in levels])
        log_u = np.log(np.where(shares > 0, shares, np.nan)).mean(axis=1)
    else:
        uniform = uniform_values(joint_rows(checked_frame(diagnosed(data)[0]), missing), ranks=ranks)
        log_u = np.log(levels)
    maxima, hidden = np.sort(np.nanmax(uniform.values, axis=1)), levels < uniform.piles.max()
    below = np.searchsorted(maxima, levels, side="right") / len(maxima)
    below = np.where((below > 0) & (below < 1) & ~hidden, below, np.nan)
    theta = np.log(below) / log_u
    error = np.sqrt((1 - below) / (len(maxima) * below)) / -log_u
    table = pd.DataFrame({asked.name: asked.given, "theta": theta, "stderr": error})
    table = table.assign(lower=np.maximum(theta - reach * error, 0.0), upper=theta + reach * error, n=len(maxima))
    return uniform.noted(table, in_vain=not by_default and bool(hidden.any()))
