"""Storms that shrink as they strengthen: a spectral model whose W has the range λ(1 + R)^-δ."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from maxid_jax.models.family import PairLaw, PairValues
from maxid_jax.models.layout import GaussianField, Layout
from maxid_jax.models.link_curves import LARGEST_SHRINKAGE, link_curves
from maxid_jax.models.shrinking_pairs import CAREFUL, QUICK, ShrinkingPairs
from maxid_jax.models.spectral import Spectral
from maxid_jax.models.spectral_pairs import PlainSpectralPairs
from maxid_jax.models.spectral_tables import TablePlan, TabulatedSpectralPairs
from maxid_jax.numerics.tables import Table
from maxid_jax.parameters import parameter
from maxid_jax.spatial.dependence import Dependence


class ShrinkingFields(eqx.Module):
    layout: Layout
    delta: Array

    def at(self, log_amplitude: Array) -> GaussianField:
        factor = jnp.exp(jnp.minimum(self.delta * jax.nn.softplus(log_amplitude), LARGEST_SHRINKAGE))
        links = self.layout.dependence.reduced(self.layout.lags).stretched(factor).link()
        return self.layout.field(self.layout.matrix(links))


class _TabulatedPairs(eqx.Module):
    """Only the margins have a table: a pair's law depends on its whole curve."""

    margins: TabulatedSpectralPairs
    family: "MagnitudeDependent"

    def pair_values(self, x: Array, link: Array) -> PairValues:
        # A table that has been given its derivatives as columns is read in forward mode only.
        reversible = isinstance(self.margins.margins, Table)
        return ShrinkingPairs(self.margins, self.family.kappa, self.family.delta, QUICK, reversible).pair_values(
            x, link
        )


class MagnitudeDependent(Spectral):
    """At δ = 0 it is the spectral model of the same κ, whose margins it has at every δ."""

    delta: Array = parameter(closed=(True, False), search=(0.0, 20.0), start=0.5, neutral=0.0, max_stable_at=0.0)

    @staticmethod
    def link(dependence: Dependence, lags: Any) -> Array:
        return link_curves(dependence, lags)

    def pair_values(self, x: Array, link: Array) -> PairValues:
        margins = PlainSpectralPairs(self.kappa, self.nodes)
        return ShrinkingPairs(margins, self.kappa, self.delta, CAREFUL, reversible=True).pair_values(x, link)

    def tabulated(self, plan: TablePlan) -> PairLaw:
        return _TabulatedPairs(replace(TabulatedSpectralPairs.of(self.kappa, plan), tails=None), self)  # type: ignore[arg-type]

    def fields(self, layout: Layout) -> ShrinkingFields:
        return ShrinkingFields(layout, self.delta)
