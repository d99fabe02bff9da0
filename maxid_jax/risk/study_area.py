"""Each cell's weight in a risk over an area."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, list_some
from maxid_jax.frames import site_labels
from maxid_jax.spatial.sites import Sites

Weights: TypeAlias = ArrayLike | Mapping[str, float] | pd.Series | None


def cell_weights(weights: Weights, sites: Sites) -> Floats:
    """The given weights in the order of the sites. By default, each cell's share of the area."""
    if weights is None:
        return (areas := _areas(sites)) / areas.sum()
    if type(weights).__module__.startswith("xarray"):
        labels = site_labels(weights)  # type: ignore[arg-type]
        weights = pd.Series(np.ravel(weights.transpose(*labels.dims)), np.ravel(labels))  # type: ignore[union-attr]
    if isinstance(weights, Mapping | pd.Series):
        named = pd.Series(weights).rename(str)
        weights = named[~named.index.duplicated()].reindex(sites.labels)
    try:
        values = np.asarray(weights, dtype=float)
    except (TypeError, ValueError):
        raise InputError("weights must be numbers, one for each site.") from None
    if values.shape != (len(sites),):
        raise InputError(f"weights needs a value for each of the {len(sites):,} sites; its shape is {values.shape}.")
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise InputError(f"The weight of site {list_some(np.array(sites.labels)[bad])} is missing or negative.")
    if not values.any():
        raise InputError("All the weights are 0.")
    return values


def _areas(sites: Sites) -> Floats:
    """Cells of a grid in longitude and latitude shrink towards the poles. All other sites count alike."""
    if sites.lonlat is not None:
        meridians, parallels = (len(np.unique(axis)) for axis in sites.lonlat.T)
        if 2 * max(meridians, parallels) <= len(sites) and meridians * parallels <= 20 * len(sites):
            return np.maximum(np.cos(np.radians(sites.lonlat[:, 1])), 1e-9)
    return np.ones(len(sites))
