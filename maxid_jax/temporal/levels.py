"""Levels in the data's unit as uniform ones, date by date."""

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError
from maxid_jax.margins.result import Margins, TimeCovariates
from maxid_jax.simulation.data_scale import sites_for
from maxid_jax.spatial.sites import Sites


def uniform_levels(
    margins: Margins, sites: Sites, levels: Floats, dates: pd.Index, time_covariates: TimeCovariates = None
) -> Floats:
    """Dates by sites; and first by cases, if `levels` are cases by sites."""
    cases = np.atleast_2d(levels)
    rows = dates[np.tile(np.arange(len(dates)), len(cases))]
    table = pd.DataFrame(cases.repeat(len(dates), axis=0), rows, sites.names)
    y = margins.reduced(table, sites_for(margins, sites), time_covariates)
    if np.isnan(y).any():
        raise InputError("The margins have no estimate at some of these sites. See margins.notes.")
    with np.errstate(over="ignore"):
        return np.exp(-np.exp(-y)).reshape(*np.shape(levels)[:-1], len(dates), len(sites))
