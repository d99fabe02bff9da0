"""Tables of a spectral model's integrals, over the level x = -log u (rows) and b (columns)."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from maxid_jax.models.kappa import Kappa
from maxid_jax.models.spectral_integrals import log_margin
from maxid_jax.models.spectral_pairs import LARGEST_B, PlainSpectralPairs, SpectralPairs
from maxid_jax.numerics.special import asinh
from maxid_jax.numerics.splines import Axis, Spline

# log x, from the last float below u = 1 to a little beyond SMALLEST_UNIFORM.
_LOWEST, _HIGHEST = -37.0, 4.55
# Columns are v/(v + _COLUMN_BEND) with v = log(1 + _COLUMN_SCALE b): they crowd where b is near 1/w.
_COLUMN_SCALE, _COLUMN_BEND = 1.5, 3.0
_LARGEST_V = math.log1p(_COLUMN_SCALE * LARGEST_B)
_LAST_COLUMN = _LARGEST_V / (_LARGEST_V + _COLUMN_BEND)
# Above every log(density / -zV'), so that their difference has a log.
_DENSITY_CEILING = 3.0


class Rows(eqx.Module):
    """Maps x to [0, 1], evenly in asinh{(log x - centre)/width}."""

    layout: Array  # centre, width, and the asinh at both ends

    @classmethod
    def around_bend(cls, kappa: Kappa) -> "Rows":
        """Rows that crowd where log V bends most sharply, from a power law in z to a faster decay."""
        log_z = np.sinh(np.linspace(-4.0, 3.0, 32))
        log_x, slope = log_margin(lax.stop_gradient(kappa), jnp.asarray(log_z), kappa.table_nodes)
        growth = jnp.abs(jnp.diff(jnp.log(-slope))) / np.diff(log_z)
        middle = (log_x[1:] + log_x[:-1]) / 2
        centres = jnp.clip(middle, _LOWEST, _HIGHEST)
        widths = jnp.sqrt(slope[1:] * slope[:-1]) / growth + jnp.abs(middle - centres)
        # A smooth minimum, so that the rows move without jumps; the last entry serves a power law.
        widths = jnp.append(jnp.where(widths < 1e6, widths, 1e6), 12.0)
        centres = jnp.append(jnp.nan_to_num(centres), _HIGHEST)
        weights = widths**-8 / (widths**-8).sum()
        centre, width = weights @ centres, 0.7 * weights @ widths
        ends = asinh((np.array([_LOWEST, _HIGHEST]) - centre) / width)
        return cls(jnp.stack([centre, width, ends[0], ends[1]]))

    def position(self, x: Array) -> Array:
        centre, width, low, high = lax.stop_gradient(self.layout)
        return (asinh((jnp.log(x) - centre) / width) - low) / (high - low)

    def levels(self, position: np.ndarray) -> Array:
        centre, width, low, high = self.layout
        return jnp.exp(centre + width * jnp.sinh(low + (high - low) * position))


class TabulatedSpectralPairs(SpectralPairs):
    """The logs of the tails fall exponentially along the columns, so the table holds their logs in turn."""

    rows: Rows
    margins: Spline
    tails: Spline

    @classmethod
    def of(cls, kappa: Kappa) -> "TabulatedSpectralPairs":
        plain, rows = PlainSpectralPairs(kappa, kappa.table_nodes), Rows.around_bend(kappa)
        row_axis = Axis(0.0, 1.0, kappa.table_rows, cells=2 * kappa.table_rows)
        margin_axis = Axis(0.0, 1.0, kappa.table_rows, cells=6 * kappa.table_rows)
        columns = Axis(0.0, _LAST_COLUMN, kappa.table_columns, cells=kappa.table_columns * 9 // 4)
        x = rows.levels(row_axis.points)
        b = jnp.asarray(np.expm1(_COLUMN_BEND * columns.points / (1 - columns.points)) / _COLUMN_SCALE)
        log_z, log_rate = plain.margin(x)
        mass, log_slope, log_density = plain.shares(x[:, None], log_z[:, None], log_rate[:, None], b)
        tails = [mass, jnp.log(-log_slope), jnp.log(_DENSITY_CEILING - log_density)]
        return cls(rows, Spline.through([log_z, log_rate], margin_axis), Spline.through(tails, row_axis, columns))

    def margin(self, x: Array) -> tuple[Array, Array]:
        log_z, log_rate = self.margins(self.rows.position(x))
        return log_z, log_rate

    def shares(self, x: Array, log_z: Array, log_rate: Array, b: Array) -> tuple[Array, Array, Array]:
        v = jnp.log(1 + _COLUMN_SCALE * b)
        mass, slope, density = self.tails(self.rows.position(x), v / (v + _COLUMN_BEND))
        return mass, -jnp.exp(slope), _DENSITY_CEILING - jnp.exp(density)
