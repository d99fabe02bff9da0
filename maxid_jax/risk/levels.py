"""The levels of a joint probability, as users give them."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, list_some
from maxid_jax.margins.result import Margins, TimeCovariates, Times
from maxid_jax.margins.tables import is_numbered
from maxid_jax.models.family import SMALLEST_UNIFORM
from maxid_jax.simulation.data_scale import require_margins, sites_for
from maxid_jax.spatial.matching import column_names, positions_by_name
from maxid_jax.spatial.sites import Sites

Given: TypeAlias = ArrayLike | Mapping[str, float] | pd.Series | pd.DataFrame | None


class Levels(NamedTuple):
    """Some cases, each with a level for every site."""

    table: pd.DataFrame
    shape: tuple[int, ...]  # of a result

    @classmethod
    def of(
        cls, sites: Sites, u: Given, level: Given, margins: Margins | None, time: Times, time_covariates: TimeCovariates
    ) -> "Levels":
        if (u is None) == (level is None):
            raise InputError("Give either u, on the uniform scale, or level, on the data's scale with margins=.")
        if (level is None) != (margins is None):
            raise InputError("level= and margins= go together: margins turn a level on the data's scale into u.")
        require_margins(margins, time, time_covariates)
        name = "level" if u is None else "u"
        values, shape, index = _by_site(name, level if u is None else u, sites)
        if np.isnan(values).any():
            raise InputError(f"{name} has a missing value. To leave sites out, use sites.select(...).")
        for value in values[(u is not None) & ((values < SMALLEST_UNIFORM) | (values >= 1))][:1]:
            raise InputError(f"u must lie strictly between 0 and 1, from {SMALLEST_UNIFORM:g} up; got {value:g}.")
        if time is not None:
            if np.ndim(time) and np.shape(time) != (len(values),):
                raise InputError(f"time must be one time, or one for each of the {len(values)} levels.")
            index = pd.Index(time if np.ndim(time) else [time] * len(values))
        elif index is None and margins is not None and margins.has_trend:
            raise InputError("These margins change with time. Say when, with time=.")
        return cls(pd.DataFrame(values, index=index, columns=sites.names), shape)

    def exponents(self, sites: Sites, margins: Margins | None, time_covariates: TimeCovariates) -> Floats:
        """-log u, cases by sites: 0 above the upper end of a site's law, and inf below its lower end.

        For minima, to exceed a level is to fall below it.
        """
        values = self.table.to_numpy()
        if margins is None:
            return -np.log(values)
        y = margins.reduced(self.table, sites_for(margins, sites), time_covariates)
        if np.isnan(y).any():
            raise InputError("The margins have no estimate at some of these sites. See margins.notes.")
        return exponents_at(y)


def exponents_at(y: Floats) -> Floats:
    """-log u at these reduced values."""
    with np.errstate(over="ignore"):
        e = np.exp(-y)
    # Beyond these a level is never or always exceeded, to float64 and to the models' tables.
    return np.where(e < 1e-20, 0.0, np.where(e > -np.log(SMALLEST_UNIFORM), np.inf, e))


def _by_site(name: str, given: Given, sites: Sites) -> tuple[Floats, tuple[int, ...], pd.Index | None]:
    """Cases by sites, the shape of a result, and the cases' own index."""
    named = isinstance(given, Mapping) or (isinstance(given, pd.Series) and not is_numbered(given.index))
    if named:
        given = pd.DataFrame({str(site): [value] for site, value in pd.Series(given).items()})
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers; got {given!r}.") from None
    if values.ndim > 2 or not values.size:
        raise InputError(f"{name} must be a number, a list, or a table of cases by sites; its shape is {values.shape}.")
    if values.ndim < 2:
        return np.repeat(values.reshape(-1, 1), len(sites), axis=1), values.shape, None
    columns = column_names(given)
    if columns is not None and (named or sites.names is not None):
        positions = positions_by_name(columns, sites.labels)
        if len(positions) < len(sites):
            lacking = list_some(np.delete(np.array(sites.labels), positions))
            raise InputError(f"{name} has no value for site {lacking}. To leave sites out, use sites.select(...).")
        values = values[:, np.argsort(positions)]
    if values.shape[1] != len(sites):
        raise InputError(f"{name} has {values.shape[1]} columns but there are {len(sites)} sites.")
    index = given.index if isinstance(given, pd.DataFrame) and not is_numbered(given.index) else None
    return values, () if named else (len(values),), index
