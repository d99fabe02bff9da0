"""Levels in the data's unit as uniform ones, date by date."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from maxid_jax.arrays import Flags, Floats
from maxid_jax.errors import InputError
from maxid_jax.margins.result import Margins, TimeCovariates
from maxid_jax.risk.levels import Levels
from maxid_jax.simulation.data_scale import sites_for
from maxid_jax.spatial.sites import Sites
from maxid_jax.temporal.clock import DAY, Clock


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


class LevelsInYear(NamedTuple):
    """A user's levels through one year. `dates` are those of its steps that are `in_season`."""

    levels: Levels
    sites: Sites
    clock: Clock
    dates: pd.Index
    in_season: Flags
    time_covariates: TimeCovariates

    def under(self, margins: Margins | None, days: int = 1) -> Floats:
        """Uniform levels by cases, steps and sites; 1 outside the season. One day stands for so many `days`."""
        values = self.levels.table.to_numpy()
        found = np.ones((len(values), len(self.in_season), len(self.sites)))
        if not self.levels.on_data_scale or margins is None:
            found[:, self.in_season] = values[:, None]
            return found
        # A return level lies between the steps of rounded values, and must not be moved to one.
        margins = margins if self.levels.absolute else margins.unrounded
        step, day = np.arange(len(self.dates)), self.clock.steps_in(1)
        middle = (step // (day * days) * days + days // 2) * day + step % day if self.clock.step <= DAY else step
        rows, places = np.unique(np.where(middle < len(step), middle, step), return_inverse=True)
        coarse = uniform_levels(margins, self.sites, values, self.dates[rows], self.time_covariates)
        found[:, self.in_season] = coarse[:, places]
        return found
