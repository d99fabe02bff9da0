"""Tables of a spectral model's integrals, over the level x = -log u (rows) and b (columns)."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from maxid_jax.models.spectral import integrals
from maxid_jax.models.spectral.kappa import Kappa
from maxid_jax.models.spectral.pairs import LARGEST_B, SpectralPairs
from maxid_jax.numerics import quick
from maxid_jax.numerics.fusion import stored
from maxid_jax.numerics.special import asinh
from maxid_jax.numerics.splines import Axis
from maxid_jax.numerics.tables import Table

# log x, from the last float below u = 1 to a little beyond SMALLEST_UNIFORM.
_LOWEST, _HIGHEST = -37.0, 4.55
# Columns are v/(v + _COLUMN_BEND) with v = log(1 + _COLUMN_SCALE b): they crowd where b is near 1/w.
_COLUMN_SCALE, _COLUMN_BEND = 1.5, 3.0
_LARGEST_V = math.log1p(_COLUMN_SCALE * LARGEST_B)
# Above every log(density / -zV'), so that their difference has a log.
_DENSITY_CEILING = 3.0


class Rows(eqx.Module):
    """Maps x to [0, 1], evenly in asinh{(log x - centre)/width}."""

    layout: Array  # centre, width, and the asinh at both ends

    @classmethod
    def for_kappa(cls, kappa: Kappa) -> "Rows":
        centre, width = kappa.table_bend or _sharpest_bend(kappa)
        ends = np.array([_LOWEST, _HIGHEST])
        return cls(jnp.concatenate([jnp.asarray([centre, width]), asinh((ends - centre) / width)]))

    def position(self, x: Array) -> Array:
        centre, width, low, high = lax.stop_gradient(self.layout)
        return (asinh((quick.log(x) - centre) * (1 / width)) - low) * (1 / (high - low))

    def log_levels(self, position: np.ndarray) -> Array:
        centre, width, low, high = self.layout
        return centre + width * jnp.sinh(low + (high - low) * position)


def _sharpest_bend(kappa: Kappa) -> tuple[Array, Array]:
    """The log x at which log V turns most sharply from a power law in z to a faster decay, and the turn's width."""
    log_z = jnp.asarray(np.sinh(np.linspace(-4.0, 3.0, 32)))
    log_x, slope = integrals.log_margin(kappa, log_z, integrals.peak_rule(kappa, log_z, kappa.table_nodes))
    growth = jnp.abs(jnp.diff(jnp.log(-slope))) / jnp.diff(log_z)
    middle = (log_x[1:] + log_x[:-1]) / 2
    centres = jnp.clip(middle, _LOWEST, _HIGHEST)
    widths = jnp.sqrt(slope[1:] * slope[:-1]) / growth + jnp.abs(middle - centres)
    # A smooth minimum, so that the rows move without jumps; the last entry serves a power law.
    widths = jnp.append(jnp.where(widths < 1e6, widths, 1e6), 12.0)
    centres = jnp.append(jnp.nan_to_num(centres), _HIGHEST)
    weights = widths**-8 / (widths**-8).sum()
    return weights @ centres, 0.7 * weights @ widths


class TablePlan(NamedTuple):
    """The part of a table that is constant to differentiation. Rules have a first column for b = 0."""

    rows: Rows
    log_x: Array
    log_z: Array
    rule: integrals.Rule
    factors: tuple[Array, Array]


def _axes(kappa: Kappa) -> tuple[Axis, Axis, Array]:
    """The rows, the columns, and the columns' b after a first b = 0."""
    rows = Axis(0.0, 1.0, kappa.table_rows, cells=2 * kappa.table_rows, holds_data=True)
    columns = Axis(0.0, _LARGEST_V / (_LARGEST_V + _COLUMN_BEND), kappa.table_columns, kappa.table_columns * 9 // 4)
    b = np.expm1(_COLUMN_BEND * columns.points / (1 - columns.points)) / _COLUMN_SCALE
    return rows, columns, jnp.asarray(np.append(0.0, b))


def plan_table(kappa: Kappa) -> TablePlan:
    kappa = lax.stop_gradient(kappa)
    row_axis, _, b = _axes(kappa)
    rows = Rows.for_kappa(kappa)
    log_x = rows.log_levels(row_axis.points)
    log_z = integrals.log_quantile(kappa, log_x, kappa.table_nodes)
    nodes = kappa.table_nodes + kappa.extra_table_nodes
    rule = integrals.peak_rule(kappa, log_z[:, None] + integrals.log_stretch(b), nodes)
    return TablePlan(rows, log_x, log_z, rule, integrals.node_factors(b, rule))


class TabulatedSpectralPairs(SpectralPairs):
    """The logs of the tails fall exponentially along the columns, so the table holds their logs in turn."""

    rows: Rows
    margins: Table
    tails: Table

    @classmethod
    def of(cls, kappa: Kappa, plan: TablePlan) -> "TabulatedSpectralPairs":
        rows, columns, b = _axes(kappa)
        margin_rule = jax.tree.map(lambda leaf: leaf[:, 0], plan.rule)

        def newton(_: int, log_z: Array) -> Array:
            """From the root itself, n steps give its derivatives in κ's parameters exactly to order 2ⁿ - 1."""
            value, slope = integrals.log_margin(kappa, log_z, margin_rule)
            return log_z - (value - plan.log_x) / slope

        log_z = lax.fori_loop(0, 3, newton, plan.log_z)
        # Row by row, the work stays in the cache.
        mass, slope, density = lax.map(
            lambda row: integrals.log_integrals(kappa, row[0], b, row[1], row[2]), (log_z, plan.rule, plan.factors)
        )
        log_rate = slope[:, :1] + math.log(2)
        tails = [
            jnp.exp(mass[:, 1:] - mass[:, :1]) / 2,
            jnp.log(log_rate - slope[:, 1:]),
            jnp.log(_DENSITY_CEILING + log_rate - density[:, 1:]),
        ]
        fine_rows = Axis(0.0, 1.0, rows.samples, 6 * rows.samples, holds_data=True)
        return cls(plan.rows, Table.through([log_z, log_rate[:, 0]], fine_rows), Table.through(tails, rows, columns))

    def level(self, x: Array) -> Array:
        return self.rows.position(x)

    def margin(self, level: Array) -> tuple[Array, Array]:
        log_z, log_rate = self.margins(level)
        return log_z, log_rate

    def shares(self, level: Array, log_z: Array, log_rate: Array, b: Array) -> tuple[Array, Array, Array]:
        v = quick.log(1 + _COLUMN_SCALE * b)
        mass, slope, density = stored(self.tails(level, 1 - _COLUMN_BEND * quick.reciprocal(v + _COLUMN_BEND)))
        return mass, -jnp.exp(slope), _DENSITY_CEILING - jnp.exp(density)
