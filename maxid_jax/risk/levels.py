"""The levels and the count of a joint event, as users give them."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, list_some
from maxid_jax.margins.result import Margins, TimeCovariates, Times, reduced_levels
from maxid_jax.margins.tables import is_numbered
from maxid_jax.models.family import SMALLEST_UNIFORM
from maxid_jax.simulation.data_scale import sites_for
from maxid_jax.spatial.matching import column_names, positions_by_name
from maxid_jax.spatial.sites import Sites

Given: TypeAlias = ArrayLike | Mapping[str, float] | pd.Series | pd.DataFrame | None


def checked_count(at_least: object, sites: int) -> int:
    """How many of so many sites make the event. Half of an odd number is rounded up."""
    k = {"any": 1, "half": (sites + 1) // 2, "all": sites}.get(at_least) if isinstance(at_least, str) else at_least
    if isinstance(k, bool) or not isinstance(k, Integral) or not 1 <= int(k) <= sites:
        raise InputError(
            f'at_least must be "any", "half", "all" or a number of sites from 1 to {sites}; got {at_least!r}.'
        )
    return int(k)


class Levels(NamedTuple):
    """Some cases, each with a level for every site."""

    table: pd.DataFrame
    shape: tuple[int, ...]  # of a result
    cases: pd.Index  # labels the rows of a result, and is named after the argument that was given
    on_data_scale: bool  # else `table` is uniform
    # Whether the user named values in the data's unit, so that the margins' error is the event's too. A site's own
    # quantile or return level is as rare as its name says, whatever its value.
    absolute: bool

    @classmethod
    def parse(
        cls,
        sites: Sites,
        margins: Margins | None,
        *,
        u: Given = None,
        level: Given = None,
        period: Given = None,
        time: Times = None,
        time_covariates: TimeCovariates = None,
        blocks_per_year: float = 1.0,
    ) -> "Levels":
        """From exactly one of `u`, `level` and `period`, which is each site's own return period in years."""
        given = {name: one for name, one in (("u", u), ("level", level), ("period", period)) if one is not None}
        if len(given) != 1:
            raise InputError(
                "Give either u, on the uniform scale; or level, on the data's scale with margins=; or period, each "
                "site's return period in years."
            )
        ((name, asked),) = given.items()
        if name == "level" and margins is None:
            raise InputError("level= and margins= go together: margins turn a level on the data's scale into u.")
        values, shape, index = _by_site(name, asked, sites)
        if np.isnan(values).any():
            raise InputError(f"{name} has a missing value. To leave sites out, use sites.select(...).")
        cases, on_data_scale = _cases(asked, name, len(values)), name == "level"
        if time is not None:
            if np.ndim(time) and np.shape(time) != (len(values),):
                raise InputError(f"time must be one time, or one for each of the {len(values)} levels.")
            index = pd.Index(time if np.ndim(time) else [time] * len(values))
        if name == "period":
            y = reduced_levels(values, blocks_per_year)[1].reshape(values.shape)
            # Where exceedances cluster or have seasons, only the margins know the level of a period.
            if margins is not None and hasattr(margins, "peaks"):
                values = _return_levels(margins, sites, values, index, time_covariates, blocks_per_year)
                on_data_scale = True
            else:
                values = np.exp(-np.exp(-y))
        for value in values[(not on_data_scale) & ((values < SMALLEST_UNIFORM) | (values >= 1))][:1]:
            raise InputError(f"u must lie strictly between 0 and 1, from {SMALLEST_UNIFORM:g} up; got {value:g}.")
        if on_data_scale and index is None and margins is not None and margins.has_trend:
            raise InputError("These margins change with time. Say when, with time=.")
        return cls(pd.DataFrame(values, index, sites.names), shape, cases, on_data_scale, name == "level")

    def exponents(self, sites: Sites, margins: Margins | None, time_covariates: TimeCovariates) -> Floats:
        """-log u, cases by sites: 0 above the upper end of a site's law, and inf below its lower end.

        For minima, to exceed a level is to fall below it.
        """
        values = self.table.to_numpy()
        if margins is None or not self.on_data_scale:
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


def _cases(given: Given, name: str, count: int) -> pd.Index:
    if isinstance(given, pd.DataFrame):
        return given.index
    common = not isinstance(given, Mapping) and np.ndim(values := np.asarray(given)) < 2 and values.size == count
    return pd.Index(values.ravel(), name=name) if common else pd.RangeIndex(count)


def _return_levels(
    margins: Margins, sites: Sites, periods: Floats, times: pd.Index | None, covariates: TimeCovariates, rows: float
) -> Floats:
    """The margins' own return levels, cases by sites."""
    if margins.has_trend and times is None:
        raise InputError("These margins change with time. Say when, with time=.")
    where = sites_for(margins, sites) or sites.names
    # The margins may know the rows in each site's year, which is better than their number in the table's.
    options: dict = {} if rows == margins.blocks_per_year else {"blocks_per_year": rows}
    levels = np.empty(periods.shape)
    for case, own in enumerate(periods):
        if margins.has_trend and times is not None:
            options |= {"times": times[case : case + 1], "time_covariates": covariates}
        distinct, place = np.unique(own, return_inverse=True)
        found = replace(margins, grid=None).return_level(distinct, where, **options)["level"].to_numpy()
        if len(found) != len(sites) * len(distinct):
            raise InputError(f"The margins are of {len(margins.labels)} sites. Name the {len(sites)} of the event.")
        levels[case] = found.reshape(len(sites), -1)[np.arange(len(sites)), place]
    return levels
