"""The empirical level-dependent extremal coefficient."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.diagnostics.inputs import checked_frame, checked_levels, joint_rows, uniform_values
from maxid_jax.margins.result import critical_value
from maxid_jax.margins.tables import Table


def empirical_extremal_coefficient(
    data: Table, *, u: ArrayLike | None = None, ranks: bool = True, missing: str = "drop", confidence: float = 0.95
) -> pd.DataFrame:
    """theta_D(u) = log P(every site <= u) / log u of all columns, with pointwise delta-method bands.

    The data are ranked at each site; with `ranks=False` they must be uniform already. Rows with a gap are dropped;
    `missing="ignore"` takes their other sites instead, which makes theta too small.

    The columns are `u` (by default 0.05 to 0.98), `theta`, `stderr`, `lower`, `upper` and `n`, the rows used.
    Where no row or every row lies below u, theta is NaN.
    """
    levels = np.arange(5, 99) / 100 if u is None else checked_levels(u)
    reach = critical_value(confidence)
    maxima = np.sort(np.nanmax(uniform_values(joint_rows(checked_frame(data), missing), ranks=ranks), axis=1))
    below = np.searchsorted(maxima, levels, side="right") / len(maxima)
    below = np.where((below > 0) & (below < 1), below, np.nan)
    theta = np.log(below) / np.log(levels)
    error = np.sqrt((1 - below) / (len(maxima) * below)) / -np.log(levels)
    table = pd.DataFrame({"u": levels, "theta": theta, "stderr": error})
    return table.assign(lower=np.maximum(theta - reach * error, 0.0), upper=theta + reach * error, n=len(maxima))
