"""A range that varies from site to site with covariates."""

from typing import Self, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from maxid_jax.arrays import Floats, Indices
from maxid_jax.errors import InputError, unknown_name
from maxid_jax.notes import Note, warn
from maxid_jax.parameters import parameter
from maxid_jax.spatial.dependence import Correlation, Dependence, Reduced, Separations
from maxid_jax.spatial.sites import Sites
from maxid_jax.spatial.wrappers import Wrapper, innermost


def slope_name(covariate: str) -> str:
    return f"range_{covariate}"


def reason_not_to_vary(dependence: Dependence) -> str:
    """Why its range cannot differ between sites; nothing if it can."""
    plain = innermost(dependence)
    if not isinstance(plain, Correlation):
        return (
            "A range that depends on covariates of the sites needs a model with a correlation function; this one has "
            "a variogram. Only covariates of time apply to it."
        )
    return (
        f"A varying range is positive definite only around a function that is so in every dimension. If "
        f"{type(plain).__name__} is, give it the class attribute valid_in_all_dimensions = True."
    ) * (not plain.valid_in_all_dimensions)


class VaryingRange(Wrapper, Correlation):
    """Site i has the range multiplied by mᵢ = exp{Σ range_c (cᵢ - reference)}, summed over covariates c.

    With m² = (mᵢ² + mⱼ²)/2 and d coordinates, the correlation is (mᵢ mⱼ / m²)^(d/2) ρ(h/m). This is Paciorek and
    Schervish's construction: positive definite whenever ρ is so in every dimension.
    """

    slopes: dict[str, Array] = parameter(low=-np.inf, start=0.0, neutral=0.0)
    references: tuple[tuple[str, float | None], ...] = eqx.field(default=(), static=True)

    def __check_init__(self) -> None:
        if reason := reason_not_to_vary(self.base):
            raise InputError(reason)

    def anchored(self, sites: Sites) -> Self:
        east = sites.lonlat[:, 0] if sites.lonlat is not None and "lon" in dict(self.references) else np.zeros(1)
        if np.ptp(east % 360) < np.ptp(east) / 2:
            text = "These sites lie on both sides of 180 degrees, where lon jumps by 360, and the range with it. "
            warn(Note("date_line", text + "Give the sites a covariate such as lon % 360, and use that."), depth=2)
        return super().anchored(sites)

    def lags(self, sites: Sites, first: Indices, second: Indices) -> Separations:
        """The base's separations, the covariates at both ends, and the number of coordinates."""
        values = np.column_stack([_covariate(sites, name) - (at or 0.0) for name, at in self.references])
        dimension = np.full(np.shape(first), float(sites.coords.shape[1]))
        return self.base.lags(sites, first, second), values[first], values[second], dimension

    def lags_at(self, distance: Array) -> Separations:
        """Two sites whose covariates have their reference values."""
        usual = jnp.zeros((*jnp.shape(distance), len(self.references)))
        return self.base.lags_at(distance), usual, usual, jnp.ones_like(distance)

    def reduced(self, lags: Separations) -> Reduced:
        inner, first, second, dimension = cast(tuple[Separations, Array, Array, Array], lags)
        slopes = jnp.stack([self.slopes[slope_name(name)] for name, _ in self.references])
        # log(m² / mᵢmⱼ) = log cosh(log mᵢ - log mⱼ), kept to relative precision.
        mismatch = jnp.log1p(2 * jnp.sinh((first - second) @ slopes / 2) ** 2)
        reduced = self.base.reduced(inner).stretched(jnp.exp(-((first + second) @ slopes + mismatch) / 2))
        return reduced.raised(-jnp.expm1(-dimension / 2 * mismatch))


def _covariate(sites: Sites, name: str) -> Floats:
    if name not in (known := sites.variables):
        unknown = unknown_name("covariate of the sites:", name, known)
        raise InputError(f"{unknown} If it is a covariate of time, take model.at({{{name!r}: value}}).")
    values = np.asarray(pd.to_numeric(known[name], errors="coerce"), dtype=float)
    for site in np.flatnonzero(~np.isfinite(values))[:1]:
        raise InputError(
            f"The range depends on {name!r}, which must be a number at every site; "
            f"site {sites.labels[site]!r} has {known[name][site]}."
        )
    return values
