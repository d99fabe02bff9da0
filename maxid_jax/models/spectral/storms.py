"""The storms R·W of a spectral model. Their heights are log z."""

from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from maxid_jax.models.joint.layout import GaussianField
from maxid_jax.models.joint.storms import Storms
from maxid_jax.models.spectral.amplitudes import AmplitudeSampler
from maxid_jax.models.spectral.integrals import log_margin, log_quantile, peak_rule
from maxid_jax.models.spectral.kappa import Kappa
from maxid_jax.models.spectral.tables import Rows
from maxid_jax.numerics import quick
from maxid_jax.numerics.fusion import stored
from maxid_jax.numerics.monotone import Monotone


class Fields(Protocol):
    """A pytree that gives the Gaussian field W of a storm from its amplitude R."""

    def at(self, log_amplitude: Array) -> GaussianField: ...


class SpectralStorms(Storms):
    fields: Fields
    margin: Monotone  # -log x against log z
    peak: Array
    amplitudes: AmplitudeSampler

    @classmethod
    def of(cls, kappa: Kappa, fields: Fields) -> "SpectralStorms":
        targets = Rows.for_kappa(kappa).log_levels(np.linspace(1.0, 0.0, 4 * kappa.table_rows))
        # A coarse rule will do to place the knots.
        log_z = log_quantile(kappa, targets, kappa.table_nodes // 2)
        rule = peak_rule(kappa, log_z, 2 * kappa.table_nodes)
        log_x, slope = log_margin(kappa, log_z, rule)
        # The rule ends about 7 beyond the peak.
        peak = jnp.exp(rule.log_w[:, -1].max()) - 6
        amplitudes = AmplitudeSampler.of(kappa, log_z[::-1], peak, 1, share=0.5)
        return cls(fields, Monotone(log_z, -log_x, -slope), peak, amplitudes)

    def storm(self, site: Array, time: Array, uniforms: Array, normals: Array) -> Array:
        log_r, w, kept = stored(self.amplitudes.point(time, uniforms))
        field = self.fields.at(log_r).given(site, w, normals)
        return log_r + jnp.where((field <= 0) | (~kept & (field > 0)), -jnp.inf, quick.log(field))

    def height(self, x: Array) -> Array:
        return self.margin.inverse(-jnp.log(x))

    def exponent(self, height: Array) -> Array:
        return jnp.exp(-self.margin(height))

    def ceiling(self, time: Array) -> Array:
        return self.amplitudes.ceiling(time)

    def last_arrival(self, x: Array) -> Array:
        return self.amplitudes.last_arrival(self.height(x))

    @property
    def costly(self) -> bool:
        return not isinstance(self.fields, GaussianField)

    def radii(self, dimensions: Array) -> AmplitudeSampler:
        """The points R·|ε|, where ε are the normal variables behind W at so many sites."""
        return AmplitudeSampler.of(self.amplitudes.kappa, self.amplitudes.levels[1:], self.peak, dimensions)
