"""The empirical level-dependent extremal coefficient."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.diagnostics.inputs import checked_frame, checked_levels, diagnosed, joint_rows, uniform_values
from maxid_jax.margins.result import critical_value
from maxid_jax.simulation.sources import Source


def empirical_extremal_coefficient(
    data: Source, *, u: ArrayLike | None = None, ranks: bool = True, missing: str = "drop", confidence: float = 0.95
) -> pd.DataFrame:
    """θ_D(u) = log P(every site ≤ u) / log u of all columns, with pointwise delta-method bands.

    This is equation (1) of the paper on the uniform scale. It is constant in u for max-stable data.

    Args:
        data: Replicates by sites, on any scale; or a fit, a selection or an analysis, for its uniform values.
        u: The levels; by default 0.05 to 0.98.
        ranks: Rank the data at each site. If False they must be uniform already.
        missing: "drop" leaves out rows with a gap; "ignore" takes their other sites, which makes θ too small.
        confidence: The level of the bands.

    Returns:
        The columns `u`, `theta`, `stderr`, `lower`, `upper` and `n`, the rows used. θ is NaN where no row or every row
        lies below u, and where u lies in a pile at some site's lowest value, which `attrs["notes"]` then names.

    Examples:
        >>> data = np.random.default_rng(0).normal(size=(2000, 3))
        >>> mx.empirical_extremal_coefficient(data, u=0.8)["theta"].round().tolist()
        [3.0]
    """
    levels = np.arange(5, 99) / 100 if u is None else checked_levels(u)
    reach = critical_value(confidence)
    uniform = uniform_values(joint_rows(checked_frame(diagnosed(data)[0]), missing), ranks=ranks)
    maxima, hidden = np.sort(np.nanmax(uniform.values, axis=1)), levels < uniform.piles.max()
    below = np.searchsorted(maxima, levels, side="right") / len(maxima)
    below = np.where((below > 0) & (below < 1) & ~hidden, below, np.nan)
    theta = np.log(below) / np.log(levels)
    error = np.sqrt((1 - below) / (len(maxima) * below)) / -np.log(levels)
    table = pd.DataFrame({"u": levels, "theta": theta, "stderr": error})
    table = table.assign(lower=np.maximum(theta - reach * error, 0.0), upper=theta + reach * error, n=len(maxima))
    return uniform.noted(table, in_vain=u is not None and bool(hidden.any()))
