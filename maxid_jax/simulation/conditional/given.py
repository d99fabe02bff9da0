"""A user's given values, checked and brought to the uniform scale."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, list_some
from maxid_jax.margins.result import Margins, TimeCovariates, Times
from maxid_jax.models.family import SMALLEST_UNIFORM
from maxid_jax.simulation.data_scale import sites_for
from maxid_jax.spatial.matching import column_names, positions_by_name, require_sites
from maxid_jax.spatial.sites import Sites

BySite: TypeAlias = Mapping[str, float] | Mapping[int, float] | pd.Series | pd.DataFrame | ArrayLike

MOST_GIVEN = 500


@dataclass(frozen=True)
class Given:
    """Uniform values `u` at `sites`. Where `censored`, the value is known only to be at most u."""

    sites: Sites
    values: Floats  # on the user's scale
    u: Floats
    censored: NDArray[np.bool_]
    as_given: Floats  # what stands for each site in the draws
    places: NDArray[np.intp] | None  # of `sites` among those to be drawn; None if they are apart from those

    @classmethod
    def of(
        cls,
        given: BySite,
        sites: Sites,
        given_sites: Sites | None = None,
        censor: BySite | None = None,
        margins: Margins | None = None,
        times: Times = None,
        time_covariates: TimeCovariates = None,
    ) -> "Given":
        known = sites if given_sites is None else given_sites
        require_sites(known)
        values = values_by_site("given", given, known)
        places = np.flatnonzero(~np.isnan(values))
        if not 0 < len(places) <= MOST_GIVEN:
            raise InputError(f"given needs values at 1 to {MOST_GIVEN} sites; it has {len(places)}.")
        chosen, u, censored = known.select(places), values[places], np.zeros(len(places), dtype=bool)
        labels = np.array(known.labels)[places]
        if margins is not None:
            u, censored = _to_uniform(u, labels, chosen, margins, times, time_covariates)
        as_given = np.where(censored, u / 2, u)
        if censor is not None:
            levels = np.nan_to_num(values_by_site("censor", censor, known, one_for_all=True))[places]
            if ((levels < 0) | (levels >= 1)).any():
                raise InputError(f"censor must be a level on the uniform scale, between 0 and 1; got {censor!r}.")
            low = (u <= levels) & (u >= 0) & (levels > 0)
            u, censored = np.where(low, levels, u), censored | low
        for site in np.flatnonzero((u < SMALLEST_UNIFORM) | (u >= 1))[:1]:
            advice = "Check it" if margins else "For values on the data's scale, give margins="
            raise InputError(
                f"The given value {values[places[site]]:g} at site {str(labels[site])!r} has no probability strictly "
                f"between 0 and 1. {advice}."
            )
        if censored.all():
            raise InputError("Every given value is censored. At least one must lie above its pile or censoring level.")
        return cls(
            Sites(chosen.coords, tuple(map(str, labels)), chosen.lonlat, chosen.covariates),
            values[places],
            u,
            censored,
            as_given,
            places if given_sites is None else None,
        )


def values_by_site(name: str, given: BySite, sites: Sites, one_for_all: bool = False) -> Floats:
    """A value for each site, NaN where there is none."""
    if one_for_all and isinstance(given, Real):
        return np.full(len(sites), float(given))
    if hasattr(given, "to_pandas"):
        given = given.to_pandas()
    if isinstance(given, Mapping):
        given = pd.Series(list(given.values()), list(map(str, given)), dtype=object)
    if isinstance(given, pd.Series):
        given = given.to_frame().T
    try:
        numbers = given.astype("Float64").to_numpy(float, na_value=np.nan) if isinstance(given, pd.DataFrame) else given
        values: Floats = np.atleast_2d(np.ma.filled(np.ma.asarray(numbers, dtype=float), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold one number for each site that it names: {error}") from None
    names = column_names(given) if values.size else ()
    if values.ndim > 2 or len(values) != 1 or (names is None and values.size != len(sites)):
        raise InputError(
            f"{name} must be one event: a dict or Series by site name, or a list with a value or NaN for each of the "
            f"{len(sites)} sites. Its shape is {np.shape(given)}."
        )
    result = np.full(len(sites), np.nan)
    try:
        result[slice(None) if names is None else positions_by_name(names, sites.labels)] = values[0]
    except InputError as error:
        hint = " Places that are not to be drawn go in given_sites=." * (name == "given")
        raise InputError(f"In {name}: {error}{hint}") from None
    return result


def _to_uniform(
    values: Floats, labels: np.ndarray, sites: Sites, margins: Margins, times: Times, covariates: TimeCovariates
) -> tuple[Floats, NDArray[np.bool_]]:
    """The uniform values, and which lie in a pile at the site's lowest value. Those get the level of its top."""
    index = pd.RangeIndex(1) if times is None else pd.Index(times)
    names = labels if sites.names or margins.by_site else None

    def through(transform: Callable[..., pd.DataFrame], row: Floats) -> Floats:
        frame = pd.DataFrame(np.tile(row, (len(index), 1)), index=index, columns=names)
        rows = transform(frame, sites_for(margins, sites), time_covariates=covariates).to_numpy()
        if not np.allclose(rows, rows[0], rtol=1e-12, atol=0):
            raise InputError(
                f"The given values belong to one time, but there are several: {list_some(index.unique())}."
            )
        return rows[0]

    u = through(margins.to_uniform, values)
    lowest = through(margins.from_uniform, u * 1e-12)
    piled = (through(margins.from_uniform, u * (1 - 1e-9)) == lowest) & (margins.floors is not None)
    # Below a threshold the margins are empirical, and put a pile at its middle.
    low, high = u * (1 - 1e-9), np.ones(len(u))
    for _ in range(30 * piled.any()):
        middle = np.minimum((low + high) / 2, np.nextafter(1.0, 0.0))
        inside = through(margins.from_uniform, middle) == lowest
        low, high = np.where(inside, middle, low), np.where(inside, high, middle)
    return np.where(piled, low, u), piled
